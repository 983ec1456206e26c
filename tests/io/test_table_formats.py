"""Table formats whose metadata determines the live files: Delta, Iceberg, Hudi and Hive."""

import json
import sys

import deltalake
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq
import pytest

from hitspark import InputError, load_graph
from hitspark.filesystem.files import Location
from hitspark.io.formats import table_formats
from tests.support.reference import to_named_rows
from tests.support.stores import read_file_rows

ROWS = pa.table({"day": ["a", "a", "b"], "src": [1, 2, 3], "dst": [2, 3, 1]})


def write_file(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, str):
        path.write_text(content)
    else:
        pq.write_table(content, path)


@pytest.fixture
def delta_table(tmp_path):
    """The path of a Delta table of ROWS from which the row with src = 2 was deleted."""
    deltalake.write_deltalake(tmp_path / "t", ROWS, partition_by=["day"])
    deltalake.DeltaTable(tmp_path / "t").delete("src = 2")
    return tmp_path / "t"


def test_deleted_delta_rows_are_excluded_for_every_path(delta_table):
    assert len(list(delta_table.glob("day=a/*.parquet"))) == 2
    for path in (
        delta_table,
        delta_table / "*/*.parquet",
        delta_table / "day=*",
        delta_table.parent,
    ):
        assert sorted(read_file_rows(path)) == [(1, 2), (3, 1)]
    assert read_file_rows(delta_table / "day=a") == [(1, 2)]


@pytest.mark.both_runners
def test_delta_partition_endpoint_and_schema_evolution(tmp_path):
    old_rows = pa.table({"src": ["a b/c", "x%y"], "dst": ["p", "q"]})
    deltalake.write_deltalake(tmp_path, old_rows, partition_by=["src"])
    new_rows = pa.table({"note": ["n"], "dst": ["x%y"], "src": ["p"]})
    deltalake.write_deltalake(tmp_path, new_rows, mode="append", schema_mode="merge")
    actual = to_named_rows(load_graph(tmp_path).hitting_from(source="a b/c"))
    assert [row.target for row in actual] == ["p", "x%y", "q"]


def test_remote_delta_log_is_read_from_last_checkpoint(delta_table):
    deltalake.DeltaTable(delta_table).create_checkpoint()
    deltalake.write_deltalake(delta_table, ROWS[:1], mode="append")
    local = Location.from_path(delta_table)
    remote = Location(local.filesystem, local.path, prefix="mock://")
    actual, expected = (
        [file.path for file, _ in table_formats.read_delta_snapshot(location)[1]]
        for location in (remote, local)
    )
    assert actual == expected
    assert len(actual) == 3


@pytest.mark.parametrize("feature", ["deletionVectors", "columnMapping", "somethingNew"])
def test_unsupported_delta_features_are_rejected(delta_table, feature):
    actions = [
        json.loads(line)
        for line in min((delta_table / "_delta_log").glob("*.json")).read_text().splitlines()
    ]
    add_action, metadata = (
        next(action[action_type] for action in actions if action_type in action)
        for action_type in ("add", "metaData")
    )
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    new_actions = [{"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features}]
    if feature == "deletionVectors":
        vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 1}
        new_actions += [
            {"add": add_action | {"deletionVector": vector | {"sizeInBytes": 34, "cardinality": 1}}}
        ]
    if feature == "columnMapping":
        new_actions += [
            {"metaData": metadata | {"configuration": {"delta.columnMapping.mode": "name"}}}
        ]
    write_file(
        delta_table / "_delta_log" / f"{2:020}.json", "\n".join(map(json.dumps, new_actions))
    )
    with pytest.raises(InputError, match="table:NAME"):
        read_file_rows(delta_table)


def test_delta_table_requires_deltalake_package(delta_table, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(InputError, match=r"pip install deltalake"):
        read_file_rows(delta_table / "day=a")


@pytest.mark.parametrize("subpath", ["", "data", "data/day=a/*.parquet"])
@pytest.mark.parametrize("marker", ["metadata/v1.metadata.json", ".hoodie/hoodie.properties"])
def test_iceberg_and_hudi_require_catalog(tmp_path, marker, subpath):
    write_file(tmp_path / "t/data/day=a/0.parquet", ROWS)
    write_file(tmp_path / "t" / marker, "{}")
    with pytest.raises(InputError, match=r"(Iceberg|Hudi) table.*table:NAME"):
        read_file_rows(tmp_path / "t" / subpath)


def test_hive_acid_requires_catalog(tmp_path):
    names = ["operation", "originalTransaction", "bucket", "rowId", "currentTransaction"]
    pa.orc.write_table(pa.table({name: [0] for name in names}), tmp_path / "bucket_00000")
    write_file(tmp_path / "t/delta_0000001_0000001_0000/000000_0", "1,2\n")
    for path in ("bucket_00000", "t"):
        with pytest.raises(InputError, match=r"Hive ACID table.*table:NAME"):
            read_file_rows(tmp_path / path)


def test_incomplete_files_are_skipped(tmp_path, caplog):
    write_file(tmp_path / "copy/a.csv", "1,2\n")
    write_file(tmp_path / "copy/b.csv._COPYING_", "2,3\n")
    write_file(tmp_path / "stream/part-0.parquet", ROWS[:1])
    write_file(tmp_path / "stream/part-1.parquet", ROWS[1:])
    write_file(tmp_path / "stream/_spark_metadata/0", 'v1\n{"path": "file:///old/part-0.parquet"}')
    for path in ("copy", "copy/*", "stream", "stream/*.parquet"):
        assert read_file_rows(tmp_path / path) == [(1, 2)]
    assert "1 file still being copied" in caplog.text
    assert "1 file not committed by the stream" in caplog.text


@pytest.mark.parametrize(
    "content", [pa.table({"dst": [2], "amount": [5]}), "dst,amount\n2,5\n", '{"dst": 2}\n'], ids=str
)
def test_partition_key_can_be_endpoint(tmp_path, content):
    write_file(tmp_path / "t/day=mon/src=1/part", content)
    write_file(tmp_path / "t/day=tue/src=3/part", content)
    assert read_file_rows(tmp_path / "t") == [(1, 2), (3, 2)]
    assert read_file_rows(tmp_path / "t", src="day") == [("mon", "2"), ("tue", "2")]


def test_partition_key_does_not_override_file_column(tmp_path):
    write_file(tmp_path / "t/source=app/from=2025/to=2026/part", "ann,bob\n")
    assert read_file_rows(tmp_path / "t") == [("ann", "bob")]


def test_partition_name_may_start_with_underscore(tmp_path):
    rows = ROWS.rename_columns([name.replace("day", "_day") for name in ROWS.column_names])
    deltalake.write_deltalake(tmp_path / "delta", rows, partition_by=["_day"])
    pq.write_to_dataset(rows, tmp_path / "hive", partition_cols=["_day"])
    write_file(tmp_path / "hive/_temporary/_day=a/part.parquet", rows)
    for path in ("delta", "hive", "hive/*"):
        assert sorted(read_file_rows(tmp_path / path)) == [(1, 2), (2, 3), (3, 1)]


def test_shallow_clone_reads_source_table_files(tmp_path, command):
    deltalake.write_deltalake(original := tmp_path / "a b", ROWS, partition_by=["day"])
    log = (original / (log_path := "_delta_log/00000000000000000000.json")).read_text()
    write_file(
        tmp_path / "clone" / log_path, log.replace('"path":"', f'"path":"{original.as_uri()}/')
    )
    assert sorted(read_file_rows(tmp_path / "clone")) == [(1, 2), (2, 3), (3, 1)]
    assert command("info", tmp_path / "clone")[0] == 0


@pytest.mark.parametrize("suffix", ["", "day=a", "*/*.parquet"])
def test_storage_error_is_not_treated_as_missing_log(delta_table, monkeypatch, command, suffix):
    fail_on_delta_log(monkeypatch, delta_table, "AWS Error SLOW_DOWN during HeadObject operation")
    exit_code, stdout, stderr = command("info", delta_table / suffix)
    assert (exit_code, stdout) == (1, "")
    assert "SLOW_DOWN" in stderr


def test_access_denied_is_tolerated_only_for_parent_directories(tmp_path, monkeypatch):
    write_file(tmp_path / "team/part.parquet", ROWS)
    fail_on_delta_log(monkeypatch, tmp_path, "AWS Error ACCESS_DENIED during HeadObject operation")
    assert len(read_file_rows(tmp_path / "team")) == 3
    with pytest.raises(OSError, match="ACCESS_DENIED"):
        read_file_rows(tmp_path)


def fail_on_delta_log(monkeypatch, root, message):
    """Make the check for `root`/_delta_log raise an OSError with `message`."""
    original_is_directory = Location.is_directory

    def check_directory(location):
        if location.path == f"{root}/_delta_log":
            raise OSError(message)
        return original_is_directory(location)

    monkeypatch.setattr(Location, "is_directory", check_directory)


def test_only_files_that_databricks_committed_are_read(tmp_path):
    directory = tmp_path / "day=a"
    names = {
        1: "part-0-tid-11-uuid-1-c000.csv",  # VACUUM has deleted its markers
        2: "part-0-tid-22-uuid-1-c000.csv",  # removed by transaction 33
        3: "part-0-tid-33-uuid-1-c000.csv",
        4: "part-0-tid-33-uuid-2-c000.csv",  # from a failed task attempt
        5: "part-0-tid-44-uuid-1-c000.csv",  # never committed
        6: "legacy.csv",  # removed by transaction 33
        7: "upload.csv",
    }
    for src, name in names.items():
        write_file(directory / name, f"src,dst\n{src},0\n")
    commits = {
        "22": {"added": [names[2]], "removed": []},
        "33": {"added": [names[3]], "removed": [names[2], names[6]]},
        "vacuum55": {"added": [], "removed": ["_committed_11"]},
    }
    for transaction_id, commit in commits.items():
        write_file(directory / f"_committed_{transaction_id}", json.dumps(commit))
    for transaction_id in (33, 44):
        write_file(directory / f"_started_{transaction_id}", "")
    for path in (tmp_path, directory, tmp_path / "*/*.csv"):
        assert sorted(read_file_rows(path)) == [(1, 0), (3, 0), (7, 0)]
    write_file(directory / "_committed_44", '{"added": [')
    with pytest.raises(InputError, match="_committed_44 is incomplete"):
        read_file_rows(tmp_path)

"""Validation and durability: input that would lose data or never finish is rejected early."""

import datetime
import gzip
import os
import pickle
import stat
import zipfile

import networkx as nx
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark import InputError
from hitspark.filesystem import locks
from hitspark.filesystem.files import Location
from hitspark.kernels import jit
from hitspark.runners.catalog import CatalogTable
from hitspark.store.store import Store
from tests.support.stores import read_store_times


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "edges").mkdir()
    (tmp_path / "edges/a.csv").write_text("src,dst\n1,2\n2,3\n3,1\n3,4\n")
    graph = hitspark.load_graph(hitspark.prepare("edges", "store", undirected=True))
    graph.fit_links("shop")
    graph.embed("model")
    return tmp_path


def read_files(directory):
    return {file: file.read_bytes() for file in directory.rglob("*") if file.is_file()}


@pytest.mark.parametrize(
    "command_line",
    [
        "similar shop --all --out shop/_arrays.bin",
        "distance model --pairs edges/a.csv --out model/_arcs.bin",
        "pagerank store --out store/edges",
        "pagerank store --out store/manifest.json",
        "pagerank edges --out edges/a.csv",
        "pagerank edges/*.csv --out edges/a.csv",
        "explain store --query 1 --seed 4 --plot store/paths.png",
    ],
)
def test_output_must_not_overlap_input(workspace, command, command_line):
    before = read_files(workspace)
    exit_code, _, stderr = command(*command_line.split(), "--overwrite")
    assert (exit_code, "input" in stderr, read_files(workspace)) == (2, True, before)


@pytest.mark.parametrize("name", ["`../../out`", "db.`..`", "`a/b`", "`${env:HOME}`", "`s3:x`"])
def test_table_name_rejects_paths_and_variables(name):
    with pytest.raises(InputError, match=r"taken for a path|for a variable"):
        CatalogTable.from_name(name, overwrite=True)


def test_invalid_table_name_is_rejected_before_spark_sees_it(spark, workspace, command):
    warehouse = Location.from_path(spark.conf.get("spark.sql.warehouse.dir"))
    before = warehouse.list_file_sizes()
    exit_code, _, stderr = command("pagerank", "store", "--out", "table:`my recs`")
    assert (exit_code, "use only the letters" in stderr, "plan:" in stderr) == (2, True, False)
    assert warehouse.list_file_sizes() == before
    assert "for a variable" in command("info", "table:`${spark.app.name}`")[2]


def test_new_store_is_synced_before_old_store_is_deleted(workspace, monkeypatch):
    old_inode, sync_states, original = (
        (workspace / "store/manifest.json").stat().st_ino,
        {},
        os.fsync,
    )

    def record_fsync(descriptor):
        inodes = {file.stat().st_ino for file in workspace.rglob("manifest.json")}
        is_published = (workspace / "store/manifest.json").stat().st_ino != old_inode
        sync_states[os.fstat(descriptor).st_ino] = old_inode in inodes, is_published
        original(descriptor)

    monkeypatch.setattr(os, "fsync", record_fsync)
    hitspark.prepare([(7, 8)], "store", overwrite=True)
    for path in (workspace / "store", *(workspace / "store").rglob("*")):
        assert sync_states[path.stat().st_ino] == (True, False), path
    assert sync_states[workspace.stat().st_ino] == (True, True)


def test_locking_works_without_directory_locks(workspace, monkeypatch):
    """Simulate two NFS hosts, on which locking a directory always succeeds."""
    original = locks.lock_file
    monkeypatch.setattr(
        locks,
        "lock_file",
        lambda descriptor, wait=True: (
            stat.S_ISDIR(os.fstat(descriptor).st_mode) or original(descriptor, wait)
        ),
    )
    first, second = workspace / "draft-0a", workspace / "draft-0b"
    (first / "rows").mkdir(parents=True)
    lock_descriptors = locks.lock_directory(str(first))
    second.mkdir()
    locks.lock_directory(str(second))
    assert first.exists()
    for descriptor in lock_descriptors:
        os.close(descriptor)
    (third := workspace / "draft-0c").mkdir()
    locks.lock_directory(str(third))
    assert (first.exists(), second.exists()) == (False, True)
    with (
        locks.acquire_writer_lock(Location.from_path("store")),
        open(".store.lock", "r+") as lock_file,
    ):
        assert not original(lock_file.fileno(), wait=False)
    assert not (workspace / ".store.lock").exists()


def test_command_retries_when_store_is_replaced(workspace, command, monkeypatch):
    original = Store.iter_arc_groups

    def replace_store_then_read(*arguments, **options):
        monkeypatch.setattr(Store, "iter_arc_groups", original)
        hitspark.prepare([(1, 9)], "store", overwrite=True)
        return original(*arguments, **options)

    monkeypatch.setattr(Store, "iter_arc_groups", replace_store_then_read)
    exit_code, stdout, _ = command("hitting-from", "store", "--source", 1)
    assert (exit_code, stdout.split()[3:]) == (0, ["1", "9", "1.000000"])


def test_pickled_recommender_reloads_replaced_model(workspace):
    pickled = pickle.dumps(hitspark.load_recommender("shop"))
    hitspark.fit_links(nx.path_graph("abc"), "shop", overwrite=True)
    assert pickle.loads(pickled).recommend("a") == hitspark.load_recommender("shop").recommend("a")


def test_int96_timestamps_do_not_overflow(tmp_path):
    times = [datetime.datetime(1500, 1, 1), datetime.datetime(9999, 12, 31)]
    table = pa.table({"src": [1, 2], "dst": [2, 3], "t": times})
    pq.write_table(
        table, tmp_path / "log", use_deprecated_int96_timestamps=True, store_schema=False
    )
    actual = read_store_times(hitspark.prepare(tmp_path / "log", tmp_path / "store", time="t"))
    seconds = [(time - datetime.datetime(1970, 1, 1)).total_seconds() for time in times]
    assert [first for first, _ in actual.values()] == seconds


@pytest.mark.parametrize("name", ["a%20b", "a b", "a#b"])
def test_delta_path_may_contain_special_characters(workspace, command, name):
    for top in (2, 1):
        arguments = "--top", top, "--out", f"delta:{name}", "--overwrite"
        exit_code, _, stderr = command("hitting-to", "store", "--target", 4, *arguments)
        assert exit_code == 0, stderr
    assert hitspark.load_graph(workspace / name).info().arcs[0] == 1
    assert [path.name for path in workspace.glob("a*") if path.is_dir()] == [name]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"configuration": {"delta.appendOnly": "true"}}, "is append-only"),
        ({"partition_by": "day"}, "is partitioned by 'day', which the result lacks"),
        ({"configuration": {"delta.columnMapping.mode": "name"}}, "maps its columns"),
    ],
)
def test_irreplaceable_delta_table_is_rejected_early(workspace, command, options, message):
    from deltalake import write_deltalake

    write_deltalake("lake", pa.table({"day": [1], "target": [2]}), **options)
    exit_code, _, stderr = command("pagerank", "store", "--out", "delta:lake", "--overwrite")
    assert (exit_code, message in stderr, "plan:" in stderr) == (2, True, False)


def test_empty_jit_cache_file_is_recompiled(tmp_path, monkeypatch):
    def double_number(number):
        return 2 * number

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    assert jit.compile_kernel(double_number)(2) == 4
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(b"")
    assert jit.compile_kernel(double_number)(3) == 6
    assert file.stat().st_size


def test_workbook_row_beyond_limit_is_rejected(tmp_path):
    workbook = openpyxl.Workbook()
    for row in ((1, 2), (2, 3)):
        workbook.active.append(row)
    workbook.save(tmp_path / "plain.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "plain.xlsx") as original,
        zipfile.ZipFile(tmp_path / "far.xlsx", "w") as modified,
    ):
        for name in original.namelist():
            modified.writestr(
                name, original.read(name).replace(b'<row r="2"', b'<row r="2000000000"')
            )
    with pytest.raises(InputError, match="has a row beyond the 1,048,576"):
        hitspark.load_graph(tmp_path / "far.xlsx")


@pytest.mark.parametrize("compression", ["zip", "gz"])
def test_excessive_compression_ratio_is_rejected(tmp_path, compression):
    content = b"<graphml><graph>" + b'<edge source="a" target="b"/>' * 1_000_000
    if compression == "zip":
        with zipfile.ZipFile(tmp_path / "graph.zip", "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("graph.graphml", content)
    else:
        (tmp_path / "graph.gz").write_bytes(gzip.compress(content))
    with pytest.raises(InputError, match="decompresses to over 50 times its size"):
        hitspark.load_graph(tmp_path / f"graph.{compression}")


def test_oversized_walk_output_is_rejected(workspace, command):
    graph = hitspark.load_graph(nx.cycle_graph(5242))
    with pytest.raises(InputError, match="beyond the limit of 10,000,000,000,000 vertices"):
        graph.walks(length=100_000, walks=100_000)
    with pytest.raises(InputError, match="would not fit in memory"):
        graph.walks(length=100_000, walks=1000)
    exit_code, _, stderr = command("walks", "store", "--length", 100_000, "--walks", 20_000_000)
    assert (exit_code, "would take at least 2,000.0 GB" in stderr) == (2, True)


def test_model_directory_is_recognized_by_commands(workspace, command):
    assert command("info", "shop")[1].split() == [
        "kind",
        '"recommender"',
        "users",
        "4",
        "items",
        "4",
    ]
    assert command("info", "model")[1].split()[:4] == ["kind", '"model"', "measure", '"hitting"']
    assert "shop is a recommender, which fit-links wrote" in command("pagerank", "shop")[2]


def test_errors_name_the_provided_input(workspace, command):
    stderr = command("prepare", "--relation", "edges/a.csv:a:b:-2", "other")[2]
    assert "the weight at the end of --relation 'edges/a.csv:a:b:-2' must be above 0" in stderr
    log = pd.DataFrame({"src": [1, 2, 1, 3], "dst": [2, 3, 2, 1], "t": [1, 2, 3, 4]})
    graph = hitspark.load_graph(log, time="t", half_life=2)
    with pytest.raises(InputError, match=r"^the prepared graph cannot reproduce the rows"):
        graph.evaluate_links(split_at=3)
    with pytest.raises(InputError, match=r"^the graph is already prepared"):
        graph.pagerank(bipartite=True)

"""List the live data files of a directory that a table format or a streaming sink wrote."""

import json
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from urllib.parse import unquote

import pyarrow as pa

from hitspark.errors import InputError, format_count
from hitspark.filesystem.delta import DELTA_LOG
from hitspark.filesystem.files import Location, is_access_denied
from hitspark.ids import TEXT, try_parse_integers
from hitspark.io.schema.column_mapping import PartitionValues
from hitspark.logs import log_warning

_INCOMPLETE_FILE = re.compile(r"\._COPYING_$|\.inprogress(\.|$)")
_ACID_DIRECTORY = re.compile(r"/((delete_)?delta_\d{7,}_\d{7,}|base_\d{7,})[^/]*/[^/]*$")
_STREAM_LOG = "_spark_metadata"
_TRANSACTION_ID = re.compile(r"-tid-(\d+)-")  # in the name of a file that Databricks wrote

# Delta reader features that do not affect ids or weights. Column mapping and deletion vectors
# are also supported while they are unused.
_SUPPORTED_DELTA_FEATURES = {
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "typeWidening",
    "variantType",
}


class DataFile(NamedTuple):
    """One file of a table, with the values of its partition columns."""

    file: Location
    partition_values: PartitionValues
    table_columns: list[str] | None = None  # the names of its table's columns, if a log has them


def make_catalog_required_error(location: Location, table_description: str) -> InputError:
    """Return the error for a table that can be read correctly only through Spark's catalog."""
    return InputError(
        f"{location} belongs to {table_description}, whose files also hold rows that were "
        "deleted or never committed; register the table in Spark's catalog, "
        "and read it as table:NAME"
    )


def list_live_files(location: Location, files: list[Location]) -> list[DataFile]:
    """Return the data files with current rows, given the listing `files` of `location`.

    If `location` is a single file, it is returned even if its table has removed it.
    """
    if files == [location]:
        if table := _find_table_root(location, location, {}):
            log_warning(
                "single-table-file",
                f"reading one file of the table {table[0]}; its rows may since have been deleted",
            )
        return [DataFile(location, _parse_partition_values(location))]
    complete_files = [file for file in files if not _INCOMPLETE_FILE.search(file.name)]
    _warn_skipped_files(len(files) - len(complete_files), "still being copied")
    files_by_table: dict[tuple[str, str], list[Location]] = defaultdict(list)
    roots = {location.path: location}
    format_by_path = {
        location.path: _detect_table_format(location, input_root=location, may_be_iceberg=True)
    }
    live_files = []
    if not files:  # a shallow clone's data files belong to another table
        files_by_table[location.path, "Delta"] = []
    for file in complete_files:
        if _ACID_DIRECTORY.search(file.path):
            raise make_catalog_required_error(file.parent, "a Hive ACID table")
        root, table_format = _find_table_root(file, location, format_by_path) or (location, "")
        roots[root.path] = root
        files_by_table[root.path, table_format].append(file)
    for (path, table_format), table_files in files_by_table.items():
        root = roots[path]
        if table_format == "Delta":
            live_files += _list_snapshot_files(
                root, table_files, include_all=root.is_within(location)
            )
        elif table_format in ("", "stream"):
            table_files = (
                _filter_stream_files(root, table_files)
                if table_format
                else _filter_databricks_files(table_files)
            )
            live_files += [DataFile(file, _parse_partition_values(file)) for file in table_files]
        else:
            raise make_catalog_required_error(root, f"an Apache {table_format} table")
    if not live_files:
        raise InputError(f"{location} holds no finished file with current rows; check the path")
    return live_files


def _find_table_root(
    file: Location, input_root: Location, format_by_path: dict[str, str]
) -> tuple[Location, str] | None:
    """Return (root, format) of the nearest table that contains `file`, or None.

    `format_by_path` caches the format of each directory that was checked, and is updated.
    """
    directory = file.parent
    while directory.path.strip("/"):
        if directory.path not in format_by_path:
            is_in_data = file.path.startswith(f"{directory.path}/data/")
            format_by_path[directory.path] = (
                ""
                if "=" in directory.name
                else _detect_table_format(directory, input_root, is_in_data)
            )
        table_format = format_by_path[directory.path]
        # Other files, such as documentation and exports, may be next to a table's data files.
        if table_format and (
            table_format == "stream" or re.search(r"\.(parquet|orc|avro)$", file.name)
        ):
            return directory, table_format
        directory = directory.parent
    return None


def _detect_table_format(directory: Location, input_root: Location, may_be_iceberg: bool) -> str:
    """Return the format of the table whose root is `directory`, or "" if there is none.

    Storage errors propagate, except for denied access outside `input_root`, the input's path: a
    role may be restricted to its own prefix.
    """
    try:
        for marker, table_format in {
            DELTA_LOG: "Delta",
            ".hoodie": "Hudi",
            _STREAM_LOG: "stream",
        }.items():
            if (directory / marker).is_directory():
                return table_format
        if (
            may_be_iceberg
            and (directory / "metadata").is_directory()
            and any(
                re.search(r"\.metadata\.json(\.gz)?$", name)
                for name in (directory / "metadata").list_file_sizes()
            )
        ):
            return "Iceberg"
    except OSError as error:
        if directory.is_within(input_root) or not is_access_denied(error):
            raise
    return ""


def _list_snapshot_files(
    root: Location, files: list[Location], include_all: bool
) -> list[DataFile]:
    """Return the Delta table's live files: all if `include_all`, and else those in `files`."""
    columns, live_files = read_delta_snapshot(root)
    requested_paths = {file.path for file in files}
    return [
        DataFile(file, partition_values, columns)
        for file, partition_values in live_files
        if include_all or file.path in requested_paths
    ]


def _filter_stream_files(root: Location, files: list[Location]) -> list[Location]:
    """Return the `files` that the log of Spark's streaming file sink lists as committed.

    The sink logs a batch's files, one per line, once all of them are written.
    """
    names = set()
    for entry in (root / _STREAM_LOG).list_data_files():
        with entry.open() as stream:
            version, *lines = stream.read().splitlines() or [b""]
        try:
            names |= {unquote(json.loads(line)["path"]).rpartition("/")[2] for line in lines}
        except ValueError, KeyError, TypeError:
            version = b""
        if version != b"v1":
            raise make_catalog_required_error(root, "a stream's output")
    committed_files = [file for file in files if file.name in names]
    _warn_skipped_files(len(files) - len(committed_files), "not committed by the stream")
    return committed_files


def _filter_databricks_files(files: list[Location]) -> list[Location]:
    """Return the `files` that are visible under Databricks' commit protocol (DBIO).

    A write creates `_started_ID` in each directory, then its data files, then `_committed_ID`.
    VACUUM deletes old markers, so a file whose transaction has neither marker is visible.
    """
    by_directory: dict[str, list[Location]] = defaultdict(list)
    for file in files:
        by_directory[file.parent.path].append(file)
    hidden_paths = set()
    for siblings in by_directory.values():
        directory = siblings[0].parent
        markers = {
            name: match[2]
            for name in directory.list_names()
            if (match := re.fullmatch(r"_(started|committed)_((?:vacuum)?\d+)", name))
        }
        commits = [
            _read_commit(directory / name) for name in markers if name.startswith("_committed")
        ]
        added = {name for names, _ in commits for name in names}
        removed = {name for _, names in commits for name in names}
        transaction_ids = set(markers.values())
        for file in siblings:
            is_tracked = not transaction_ids.isdisjoint(_TRANSACTION_ID.findall(file.name))
            if file.name in removed or (is_tracked and file.name not in added):
                hidden_paths.add(file.path)
    _warn_skipped_files(len(hidden_paths), "that Databricks did not commit, or has since removed")
    return [file for file in files if file.path not in hidden_paths]


def _read_commit(marker: Location) -> tuple[set[str], set[str]]:
    """Return the added and the removed file names of the `_committed_ID` file `marker`."""
    with marker.open() as stream:
        content = stream.read()
    try:
        commit = json.loads(content)
        return set(commit["added"]), set(commit["removed"])
    except ValueError, KeyError, TypeError:
        raise InputError(
            f"the Databricks commit marker {marker} is incomplete or corrupt; retry once the write "
            "has finished, or read the table from Spark's catalog as table:NAME"
        ) from None


def _warn_skipped_files(count: int, reason: str) -> None:
    """Warn that `count` files were skipped for `reason`, unless `count` is 0."""
    if count:
        log_warning("skipped-files", f"skipped {format_count(count, 'file')} {reason}")


def _parse_partition_values(file: Location) -> PartitionValues:
    """Return the Hive partition values in the path of `file`. Integer strings become integers."""

    def parse_value(text: str) -> str | int | None:
        if text == "__HIVE_DEFAULT_PARTITION__":
            return None
        return try_parse_integers(pa.array([unquote(text)], TEXT))[0][0].as_py()

    matches = re.findall(r"/([^/=]+)=([^/]*)(?=/)", file.path)
    return {unquote(key): parse_value(text) for key, text in matches}


def read_delta_snapshot(root: Location) -> tuple[list[str], list[tuple[Location, PartitionValues]]]:
    """Return a Delta table's column names, and its live files with their partition values."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise InputError(
            f"{root} is a Delta table; pip install deltalake to read it, or read it from "
            "Spark's catalog as table:NAME"
        ) from None
    try:
        with _stage_delta_log(root) as directory:
            table = DeltaTable(directory)
            if not (features := _list_unsupported_features(table)):
                files = _list_delta_files(root, table)
                return [field.name for field in table.schema().fields], files
        reason = f"it uses {' and '.join(features)}, which hitspark does not support"
    except Exception as error:  # the package's errors have no common class
        reason = str(error).strip().partition("\n")[0]
    raise InputError(
        f"cannot read the Delta table {root} from its files: {reason}; "
        "read it from Spark's catalog as table:NAME"
    )


def _list_delta_files(root: Location, table: Any) -> list[tuple[Location, PartitionValues]]:
    """Return the live files of the `DeltaTable` with their partition values, sorted by path."""
    keys = table.metadata().partition_columns
    add_actions = pa.table(table.get_add_actions(flatten=True))
    rows = add_actions.select(["path", *(f"partition.{key}" for key in keys)]).to_pylist()
    files = [
        (
            _resolve_file(root, row["path"]),
            {key: _convert_partition_value(row[f"partition.{key}"]) for key in keys},
        )
        for row in rows
    ]
    return sorted(files, key=lambda file: file[0].path)


def _list_unsupported_features(table: Any) -> list[str]:
    """Return the reader features that the `DeltaTable` uses and hitspark does not support."""
    features = (
        set(table.protocol().reader_features or []) - _SUPPORTED_DELTA_FEATURES - {"columnMapping"}
    )
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        features.add("columnMapping")
    if features == {"deletionVectors"} and not _may_have_deletion_vectors(table):
        return []
    return sorted(features)


def _may_have_deletion_vectors(table: Any) -> bool:
    """Return whether the `DeltaTable` has deletion vectors, or True if they cannot be read."""
    try:
        return any(batch.num_rows for batch in table.deletion_vectors())
    except Exception:  # a local copy of a remote log lacks the vector files
        return True


@contextmanager
def _stage_delta_log(root: Location) -> Iterator[str]:
    """Yield a local directory that contains the Delta log of `root`.

    A remote log is copied from its last single-file checkpoint on, with the credentials that tasks
    use.
    """
    if root.is_local and "%" not in root.path:  # deltalake would parse % as a URL escape
        yield root.path
        return
    names = [name for name in (root / DELTA_LOG).list_file_sizes() if name != "_last_checkpoint"]
    checkpoint_versions = [
        name[:20] for name in names if re.fullmatch(r"\d{20}\.checkpoint\.parquet", name)
    ]
    with tempfile.TemporaryDirectory() as directory:
        for name in (name for name in names if name >= max(checkpoint_versions, default="")):
            copy = Location.from_path(directory) / DELTA_LOG / name
            copy.parent.make_directory()
            (root / DELTA_LOG / name).copy(copy)
        yield directory


def _resolve_file(root: Location, path: str) -> Location:
    """Resolve a Delta log's `path` against `root`. A shallow clone's paths are absolute."""
    return Location.from_path(path) if re.match(r"\w+:/|/", path) else root / unquote(path)


def _convert_partition_value(value: object) -> str | int | None:
    """Return `value` unchanged if it is None or an integer, and otherwise as a string."""
    return value if value is None or type(value) is int else str(value)

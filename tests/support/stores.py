"""Helpers that read stores and edge files in tests."""

import pyarrow.parquet as pq

from hitspark.filesystem.files import Location
from hitspark.io.options import ReadOptions
from hitspark.io.paths import divide_text_splits, open_path_source, read_splits_locally
from hitspark.io.roles import EDGE_ROLES


def read_store_arcs(store):
    """Return {(src, dst): weight}, read directly from the store's Parquet files."""
    location = store if isinstance(store, Location) else Location.from_path(store)
    vertices = pq.read_table(f"{location.path}/vertices", filesystem=location.filesystem)
    ids = dict(zip(vertices["index"].to_pylist(), vertices["id"].to_pylist(), strict=True))
    rows = pq.read_table(f"{location.path}/edges", filesystem=location.filesystem).to_pylist()
    arcs = {(ids[row["src"]], ids[row["dst"]]): row.get("weight", 1) for row in rows}
    assert len(arcs) == len(rows)
    return arcs


def read_store_times(store):
    """Return {(src, dst): (first time, last time)}."""
    times = pq.read_table(f"{store}/edges", columns=["first_time", "last_time"]).to_pylist()
    return {
        arc: tuple(row.values()) for arc, row in zip(read_store_arcs(store), times, strict=True)
    }


def read_file_rows(path, cores=1, **options):
    """Return the edges of the file at `path` as Spark tasks would read them, but in process."""
    read_options = ReadOptions(**options)
    source = open_path_source([path], EDGE_ROLES, read_options)
    tables, read_stats = read_splits_locally(divide_text_splits(source.splits, cores))
    read_stats.validate_rows(read_options)
    id_type = str if read_stats.text_id is not None else int
    return [
        (id_type(row["src"]), id_type(row["dst"]), *([row["weight"]] if "weight" in row else []))
        for table in tables
        for row in table.to_pylist()
    ]


def get_read_warnings(path, **options):
    return " ".join(open_path_source([path], EDGE_ROLES, ReadOptions(**options)).warnings)

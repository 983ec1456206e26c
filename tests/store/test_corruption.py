"""A stored file with a flipped bit is rejected or gives the same result."""

import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark import InputError
from hitspark.filesystem.checksummed_parquet import (
    CORRUPTION_ERRORS,
    open_checksummed,
    read_checksummed,
    write_checksummed,
)
from hitspark.filesystem.files import Location
from hitspark.store.store import Store, open_store, write_manifest
from hitspark.store.writer import write_arcs
from tests.support.processes import ROOT
from tests.support.reference import TEXT_IDS


def iter_bit_flips(file, step=1):
    """Flip one bit in every `step`-th byte of `file` in turn, yielding after each, then restore."""
    content = file.read_bytes()
    for offset in range(0, len(content), step):
        corrupted = bytearray(content)
        corrupted[offset] ^= 1 << (offset % 8)
        file.write_bytes(corrupted)
        yield
    file.write_bytes(content)


def test_checksum_detects_every_bit_flip(tmp_path):
    table, file = pa.table({"id": ["a", "b"], "x": [0.5, 2]}), Location.from_path(tmp_path / "file")
    write_checksummed(file, table.schema, [table])
    assert pq.read_table(file.path) == read_checksummed(file) == table
    readable_tables = []
    for _ in iter_bit_flips(tmp_path / "file"):
        try:
            readable_tables.append(read_checksummed(file))
        except CORRUPTION_ERRORS:
            continue
    # A flip in the "hitspark" marker leaves a valid Parquet file without checksums.
    assert readable_tables == [table] * len("hitspark")


def test_row_group_is_verified_independently(tmp_path):
    row_groups = [
        pa.table({"x": values}) for values in np.random.default_rng(0).random((3, 30_000))
    ]
    write_checksummed(
        file := Location.from_path(tmp_path / "file"), row_groups[0].schema, row_groups
    )
    with open(file.path, "r+b") as stream:
        stream.seek(100)
        stream.write(b"damage")
    with open_checksummed(file) as (parquet, has_checksums):
        assert (parquet.read_row_group(2, use_threads=False), has_checksums) == (
            row_groups[2],
            True,
        )
        with pytest.raises(OSError, match="do not match their checksum"):
            parquet.read_row_group(0, use_threads=False)


@pytest.mark.parametrize("name", ["edges/part-00000.parquet", "vertices/part-00001.parquet"])
def test_corrupt_store_is_rejected_or_gives_same_result(stored, tmp_path, name):
    store = shutil.copytree(stored(TEXT_IDS), tmp_path / "store")
    expected, rejection_count = hitspark.load_graph(store).hitting_to(target=TEXT_IDS.ids[0]), 0
    for _ in iter_bit_flips(store / name, step=17):
        try:
            assert hitspark.load_graph(store).hitting_to(target=TEXT_IDS.ids[0]).equals(expected)
        except InputError as error:
            rejection_count += "is damaged" in str(error)
    assert rejection_count > 50


def test_format_1_rows_are_verified_against_digest(tmp_path):
    store = shutil.copytree(ROOT / "tests/formats/store-1", tmp_path / "store")
    arcs = pq.read_table(part := store / "edges/part-00000.parquet")
    pq.write_table(arcs.set_column(2, "weight", [2 * arcs["weight"].to_numpy()]), part)
    with pytest.raises(InputError, match="rows do not match their checksum"):
        list(Store(Location.from_path(store), read_format_1_manifest()).iter_arc_groups(0))


def read_format_1_manifest():
    return open_store(Location.from_path(ROOT / "tests/formats/store-1")).manifest


@pytest.mark.parametrize("endpoints", [([0], [10**9]), ([0], [-1]), ([10**9], [0])])
def test_out_of_range_arc_indices_are_rejected(stored, tmp_path, endpoints):
    directory = Location.from_path(shutil.copytree(stored(TEXT_IDS), tmp_path / "store"))
    manifest = open_store(directory).manifest
    columns = [*map(np.array, endpoints), np.ones(1)][: 2 + manifest.weighted]
    manifest.parts["edges"][0] = write_arcs(
        directory, 0, [columns], ["src", "dst", "weight"][: len(columns)]
    )
    write_manifest(directory, manifest)
    with pytest.raises(InputError, match="is damaged"):
        hitspark.load_graph(directory.path).pagerank()

"""Vertices that a file's header declares, including those with no arcs."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError
from hitspark.io.read_stats import ReadStats
from hitspark.io.source import ROWS_PER_BATCH, InputSplit
from hitspark.io.tables import make_vertex_rows
from hitspark.limits import MAX_UNLISTED_VERTICES

ESTIMATED_BYTES_PER_VERTEX = 24  # in memory, for the row of a declared vertex


@dataclass(frozen=True)
class _VertexRangeSplit:
    """A split that adds a range of declared vertices, and no arcs."""

    vertex_ids: range

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        ids = pa.array(np.arange(self.vertex_ids.start, self.vertex_ids.stop))
        yield make_vertex_rows(ids, ids, read_stats)


def check_declared_vertex_count(origin: object, vertex_count: int, byte_count: int) -> None:
    """Raise `InputError` if `vertex_count` is implausible for a file of `byte_count` bytes."""
    if vertex_count > byte_count + MAX_UNLISTED_VERTICES:
        raise InputError(
            f"{origin} declares {vertex_count:,} vertices, far more than its "
            f"{byte_count:,} bytes can link; "
            "check its size line"
        )


def make_vertex_range_splits(vertex_count: int) -> list[InputSplit]:
    """Return the splits that add the vertices 1 to `vertex_count`."""
    vertex_ids = range(1, vertex_count + 1)
    return [
        _VertexRangeSplit(vertex_ids[start : start + ROWS_PER_BATCH])
        for start in range(0, vertex_count, ROWS_PER_BATCH)
    ]

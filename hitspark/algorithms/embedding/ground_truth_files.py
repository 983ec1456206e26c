"""Scratch files that pass the ground truth from the solving tasks to the fitting tasks.

The column of landmark l is K_il for hitting and commute times, and ppr(i, l) / degree(l) for
PageRank.
"""

from dataclasses import dataclass

import numpy as np

from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import require_shared_path
from hitspark.store.blocks import Block
from hitspark.store.store import Store

_MAX_RANGE_SIZE = 1 << 16  # limits a fitting task's memory
_MIN_RANGE_SIZE = 1024  # smaller ranges do not justify a task


def split_vertex_ranges(store: Store, core_count: int) -> list[range]:
    """Return the vertex range of each fitting task. No range crosses a block boundary."""
    balanced_size = -(-store.vertex_count // (2 * core_count))
    size = min(max(balanced_size, _MIN_RANGE_SIZE), _MAX_RANGE_SIZE)
    bounds = zip(store.block_starts[:-1].tolist(), store.block_starts[1:].tolist(), strict=True)
    return [
        range(offset, min(offset + size, stop))
        for start, stop in bounds
        for offset in range(start, stop, size)
    ]


@dataclass(frozen=True)
class GroundTruthFiles:
    """The ground truth, as one file per vertex range and batch of columns."""

    directory: Location
    vertex_ranges: list[range]

    def write(self, block: Block, columns: range, values: np.ndarray) -> None:
        """Write `values`, with a row per vertex of `block`, as the ground truth's `columns`."""
        require_shared_path(self.directory)
        for vertex_range in self.vertex_ranges:
            if block.start <= vertex_range.start < block.start + block.size:
                rows = values[
                    vertex_range.start - block.start : vertex_range.stop - block.start,
                    : len(columns),
                ]
                with self._get_path(vertex_range, columns.start).create_atomically() as stream:
                    np.save(stream, rows, allow_pickle=False)

    def read(self, vertex_range: range, column_count: int) -> np.ndarray:
        """Return the first `column_count` columns for `vertex_range`."""
        parts: list[np.ndarray] = []
        while (first_column := sum(part.shape[1] for part in parts)) < column_count:
            with self._get_path(vertex_range, first_column).open() as stream:
                parts.append(np.load(stream, allow_pickle=False))
        return np.hstack(parts)[:, :column_count]

    def _get_path(self, vertex_range: range, first_column: int) -> Location:
        """Return the path of the file for `vertex_range` that starts at `first_column`."""
        return self.directory / f"{vertex_range.start}-{first_column}.npy"

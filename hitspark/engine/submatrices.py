"""A block's arcs as tiled submatrices, one for each block that they lead to.

Suppose block 0 holds vertices 0-2, block 1 holds 3-7, and the arcs out of block 0 are 0>1, 0>2,
1>0, 1>4 and 2>4. The submatrix for block 0 touches every vertex, so it produces a dense array of
three sums. The submatrix for block 1 touches only vertex 4, so it produces one sum and that
vertex's position, 1. The arc count therefore bounds the shuffle size, for any number of blocks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.engine.operator import Direction
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.sparse_product import (
    Tiles,
    add_product,
    add_rows,
    allocate_aligned_zeros,
    build_tiles,
)
from hitspark.store.cache import NamedArrays
from hitspark.store.store import Store

_MIN_DENSE_FRACTION = 2 / 3  # above this, positions would cost more than the zeros that they save
_DENSITY_SAMPLE_ROWS = 512


class PartialSums(NamedTuple):
    """One input block's contribution to one output block of a product."""

    sums: np.ndarray
    positions: np.ndarray | None  # None: a sum for every vertex of the block

    def add_to(self, total: np.ndarray) -> None:
        """Add the sums to `total`, of shape (block vertices, columns), in place."""
        if self.positions is None:
            total += self.sums
        else:
            add_rows(total, as_read_only(self.positions), as_read_only(self.sums))

    def drop_zeros(self) -> PartialSums:
        """Return the sums without their zero rows if those dominate, as in a walk's first steps."""
        sample = self.sums[:: max(1, len(self.sums) // _DENSITY_SAMPLE_ROWS)]
        if sample.any(axis=1).mean() > _MIN_DENSE_FRACTION / 2:
            return self
        nonzero_rows = np.flatnonzero(self.sums.any(axis=1)).astype(np.int32)
        return PartialSums(
            self.sums[nonzero_rows],
            nonzero_rows if self.positions is None else self.positions[nonzero_rows],
        )


class Submatrix(NamedTuple):
    """The arcs from one block to another, in tiles."""

    output_block: int
    tiles: Tiles
    output_size: int
    positions: np.ndarray | None

    def multiply_vector(self, x: np.ndarray) -> PartialSums:
        """Return the product with `x`, of shape (input block vertices, columns)."""
        sums = allocate_aligned_zeros(self.output_size, x.shape[1])
        add_product(self.tiles, x, sums)
        return PartialSums(sums, self.positions)


def iter_submatrices(store: Store, block_index: int, direction: Direction) -> Iterator[Submatrix]:
    """Yield the submatrices that map a block's rows of x into A'x (forward) or Ax (backward)."""
    reverse = direction is Direction.BACKWARD and not store.manifest.symmetric
    name = f"routes-{'in' if reverse else 'out'}-{block_index}"
    arrays = store.get_derived_arrays(
        name, lambda: _build_submatrix_arrays(store, block_index, reverse)
    )
    for output_block in arrays["destinations"].tolist():
        bounds, *arcs = (arrays[f"{output_block}.{field}"] for field in Tiles._fields)
        positions = arrays.get(f"{output_block}.positions")
        size = (
            store.block_starts[output_block + 1] - store.block_starts[output_block]
            if positions is None
            else len(positions)
        )
        yield Submatrix(output_block, Tiles(bounds.reshape(-1, 4), *arcs), size, positions)


def _build_submatrix_arrays(store: Store, block_index: int, reverse: bool) -> NamedArrays:
    """Return the tiles of a block's outgoing arcs, or incoming if `reverse`, as flat arrays."""
    arrays = {}
    destinations = []
    for output_block, arcs in store.iter_arc_groups(block_index, incoming=reverse):
        input_column, output_column = ("dst", "src") if reverse else ("src", "dst")
        inputs = _to_block_offsets(arcs[input_column], store, block_index)
        outputs = _to_block_offsets(arcs[output_column], store, output_block)
        weights = np.array(arcs["weight"]) if store.manifest.weighted else np.empty(0)
        is_touched = np.zeros(
            store.block_starts[output_block + 1] - store.block_starts[output_block], bool
        )
        is_touched[outputs] = True
        if is_touched.mean() < _MIN_DENSE_FRACTION:
            arrays[f"{output_block}.positions"] = np.flatnonzero(is_touched).astype(np.int32)
            outputs = (np.cumsum(is_touched, dtype=np.int32) - 1)[outputs]
        tiles = build_tiles(inputs, outputs, weights)
        arrays |= {
            f"{output_block}.{field}": array.ravel() for field, array in tiles._asdict().items()
        }
        destinations.append(output_block)
    return arrays | {"destinations": np.array(destinations, np.int64)}


def _to_block_offsets(indices: pa.ChunkedArray, store: Store, block_index: int) -> np.ndarray:
    """Return the global vertex `indices` as int32 offsets within a block."""
    start = store.block_starts[block_index]
    return np.concatenate([(chunk.to_numpy() - start).astype(np.int32) for chunk in indices.chunks])

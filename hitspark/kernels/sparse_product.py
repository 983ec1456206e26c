"""Sparse matrix products over cache-blocked tiles of arcs.

A tile holds the arcs from one range of 65,536 inputs to one range of 65,536 outputs. Both ranges
stay in the CPU cache while the tile is processed, and an arc needs only two 16-bit offsets. The
loop has no row boundaries to mispredict, which is what slows CSR on graphs with skewed degrees.

Dense operands are C-contiguous, and their width is 1 or a multiple of LANES.
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import (
    LANES,
    fill_lanes,
    has_nonzero_above,
    load_lanes,
    multiply_add,
    prefetch,
    store_lanes,
)

_TILE_BITS = 16
_PREFETCH_DISTANCE = 24  # in arcs
_CACHE_LINE_BYTES = 64


class Tiles(NamedTuple):
    """Arcs grouped by tile. `inputs` and `outputs`, of shape (arcs,), are offsets in the tile."""

    bounds: np.ndarray  # of shape (tiles, 4): first arc, end arc, first input, first output
    inputs: np.ndarray
    outputs: np.ndarray
    weights: np.ndarray  # empty when every weight is 1


def allocate_aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Return zeros of shape (`rows`, `columns`), aligned to a cache line unless `columns` is 1."""
    if columns == 1:
        return np.zeros((rows, 1))
    buffer = np.zeros(rows * columns + LANES)
    offset = -buffer.ctypes.data % _CACHE_LINE_BYTES // buffer.itemsize
    return buffer[offset : offset + rows * columns].reshape(rows, columns)


def build_tiles(inputs: np.ndarray, outputs: np.ndarray, weights: np.ndarray) -> Tiles:
    """Group arcs by tile, stably. All arrays have shape (arcs,), but `weights` may be empty."""
    # NumPy functions stay outside the kernels: loading a kernel that has one imports scipy.linalg.
    tile_row_count = (int(outputs.max()) >> _TILE_BITS) + 1
    tile_column_count = (int(inputs.max()) >> _TILE_BITS) + 1
    counts = np.zeros((tile_row_count, tile_column_count), np.int64)
    _count_arcs(inputs, outputs, counts)
    starts = np.cumsum(counts).reshape(counts.shape) - counts
    rows, columns = np.nonzero(counts)
    first_arcs = starts[rows, columns]
    end_arcs = first_arcs + counts[rows, columns]
    bounds = np.column_stack([first_arcs, end_arcs, columns << _TILE_BITS, rows << _TILE_BITS])
    input_offsets, output_offsets = np.empty((2, len(inputs)), np.uint16)
    tiles = Tiles(bounds.astype(np.uint64), input_offsets, output_offsets, np.empty(len(weights)))
    _scatter_arcs(inputs, outputs, weights, starts, tiles.inputs, tiles.outputs, tiles.weights)
    return tiles


def add_product(tiles: Tiles, x: np.ndarray, y: np.ndarray) -> None:
    """Compute y[output] += weight * x[input] for each arc.

    `x` has shape (inputs, width) and `y` (outputs, width). Modifies only `y`.
    """
    width = x.shape[1]
    if width != y.shape[1] or (width > 1 and width % LANES) or not y.flags.c_contiguous:
        raise ValueError(f"cannot multiply shape {x.shape} into {y.shape}")
    if width == 1:
        _add_column(*tiles, x.ravel(), y.ravel())
    else:
        _add_columns(*tiles, x.ravel(), y.ravel(), width)


@compile_kernel
def _count_arcs(inputs: np.ndarray, outputs: np.ndarray, counts: np.ndarray) -> None:
    """Add each tile's arc count to `counts`, of shape (output ranges, input ranges).

    `inputs` and `outputs` have shape (arcs,). Modifies only `counts`.
    """
    for arc in range(len(inputs)):
        counts[outputs[arc] >> _TILE_BITS, inputs[arc] >> _TILE_BITS] += 1


@compile_kernel
def _scatter_arcs(
    inputs: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray,
    cursors: np.ndarray,
    input_offsets: np.ndarray,
    output_offsets: np.ndarray,
    tiled_weights: np.ndarray,
) -> None:
    """Copy each arc to its tile's cursor, with its endpoints as 16-bit offsets in the tile.

    `cursors` has shape (output ranges, input ranges), and the other arrays (arcs,); the weights may
    be empty. Modifies `cursors`, `input_offsets`, `output_offsets` and `tiled_weights`.
    """
    for arc in range(len(inputs)):
        tile = outputs[arc] >> _TILE_BITS, inputs[arc] >> _TILE_BITS
        index = cursors[tile]
        cursors[tile] += 1
        input_offsets[index] = inputs[arc]  # keeps the low 16 bits
        output_offsets[index] = outputs[arc]
        if len(weights):
            tiled_weights[index] = weights[arc]


@compile_kernel
def _add_column(
    bounds: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    """Compute y[output] += weight * x[input], for `x` of shape (inputs,) and `y` (outputs,).

    The first four arguments are the fields of `Tiles`. Modifies only `y`.
    """
    for first_arc, end_arc, first_input, first_output in bounds:
        x_tile = x[first_input:]
        y_tile = y[first_output:]
        if len(weights):
            for arc in range(first_arc, end_arc):
                y_tile[outputs[arc]] += weights[arc] * x_tile[inputs[arc]]
        else:
            for arc in range(first_arc, end_arc):
                y_tile[outputs[arc]] += x_tile[inputs[arc]]


@compile_kernel(allocates=False)
def _add_columns(
    bounds: np.ndarray,
    inputs: np.ndarray,
    outputs: np.ndarray,
    weights: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    width: int,
) -> None:
    """Compute y[output] += weight * x[input], for rows whose `width` is a multiple of LANES.

    The first four arguments are the fields of `Tiles`. `x` has shape (inputs * width,) and `y`
    (outputs * width,). Modifies only `y`.
    """
    for first_arc, end_arc, first_input, first_output in bounds:
        arcs = inputs[first_arc:end_arc], outputs[first_arc:end_arc]
        tile_weights = weights[first_arc:end_arc]
        x_tile = x[np.int64(first_input) * width :]
        y_tile = y[np.int64(first_output) * width :]
        # With constant arguments, the loop for one cache line takes a third less time.
        if width > LANES:
            _add_tile(arcs, tile_weights, len(weights) > 0, x_tile, y_tile, width)
        elif len(weights):
            _add_tile(arcs, tile_weights, True, x_tile, y_tile, LANES)
        else:
            _add_tile(arcs, tile_weights, False, x_tile, y_tile, LANES)


@compile_kernel(inline=True, allocates=False)
def _add_tile(
    arcs: tuple[np.ndarray, np.ndarray],
    weights: np.ndarray,
    has_weights: bool,
    x: np.ndarray,
    y: np.ndarray,
    width: int,
) -> None:
    """Do `_add_columns` for the (inputs, outputs) of one tile, whose rows start `x` and `y`."""
    inputs, outputs = arcs
    for arc in range(len(inputs)):
        weight = fill_lanes(weights[arc] if has_weights else 1.0)
        input_offset = inputs[arc] * width
        output_offset = outputs[arc] * width
        for lane in range(0, width, LANES):
            term = load_lanes(x, input_offset + lane)
            total = load_lanes(y, output_offset + lane)
            store_lanes(y, output_offset + lane, multiply_add(weight, term, total))


@compile_kernel
def add_rows(total: np.ndarray, rows: np.ndarray, sums: np.ndarray) -> None:
    """Compute total[rows] += sums in one pass, where NumPy takes three.

    `total` has shape (outputs, width), `rows` (k,) and `sums` (k, width). Modifies only `total`.
    """
    flat_total = total.ravel()
    flat_sums = sums.ravel()
    width = sums.shape[1]
    if width == 1:
        for index in range(len(rows)):
            flat_total[np.uint32(rows[index])] += flat_sums[index]
        return
    for index in range(len(rows)):
        for lane in range(0, width, LANES):
            output_offset = np.int64(rows[index]) * width + lane
            store_lanes(
                flat_total,
                output_offset,
                multiply_add(
                    load_lanes(flat_sums, index * width + lane),
                    fill_lanes(1.0),
                    load_lanes(flat_total, output_offset),
                ),
            )


@compile_kernel
def push_rows(arcs: Csr, factors: np.ndarray, x: np.ndarray, y: np.ndarray) -> None:
    """Compute y[v] += weight(row, v) * factors[row] * x[row], skipping the zero rows of `x`.

    `factors` has shape (rows,), `x` (rows, LANES) and `y` (outputs, LANES). Modifies only `y`.
    """
    indptr, indices, weights = arcs
    inputs = x.ravel()
    outputs = y.ravel()
    last_arc = len(indices) - 1
    for row in range(len(factors)):
        term = load_lanes(inputs, row * LANES)
        if has_nonzero_above(term, fill_lanes(-np.inf)):
            term = multiply_add(term, fill_lanes(factors[row]), fill_lanes(0.0))
            for arc in range(indptr[row], indptr[row + 1]):
                prefetch(outputs, indices[min(arc + _PREFETCH_DISTANCE, last_arc)] * LANES)
                weight = fill_lanes(weights[arc] if len(weights) else 1.0)
                output_offset = indices[arc] * LANES
                store_lanes(
                    outputs,
                    output_offset,
                    multiply_add(weight, term, load_lanes(outputs, output_offset)),
                )


@compile_kernel
def scale_rows(x: np.ndarray, factors: np.ndarray) -> None:
    """Compute x *= factors[:, None] in place, which NumPy does slowly for short rows.

    `x` has shape (rows, width) and `factors` (rows,).
    """
    flat_x = x.ravel()
    width = x.shape[1]
    if width == 1:
        for row in range(len(factors)):
            flat_x[row] *= factors[row]
        return
    for row in range(len(factors)):
        for offset in range(row * width, (row + 1) * width, LANES):
            store_lanes(
                flat_x,
                offset,
                multiply_add(load_lanes(flat_x, offset), fill_lanes(factors[row]), fill_lanes(0.0)),
            )


@compile_kernel
def add_scaled_rows(total: np.ndarray, x: np.ndarray, factors: np.ndarray) -> None:
    """Compute total += x * factors[:, None] in one pass.

    `total` and `x` have shape (rows, columns), and `factors` (rows,). Modifies only `total`.
    """
    for row in range(x.shape[0]):
        for column in range(x.shape[1]):
            total[row, column] += x[row, column] * factors[row]

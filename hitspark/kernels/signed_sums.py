"""Linear combinations of a few vectors, whose weights may be negative.

`stack` holds the vectors, and has shape (vectors, rows, columns).
"""

import numpy as np

from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import (
    LANES,
    fill_lanes,
    has_nonzero_above,
    load_lanes,
    multiply_add,
    store_lanes,
)

_SPLITTER = 2.0**29 + 1  # Veltkamp splitting constant, which rounds a float64 to 24 bits


@compile_kernel(inline=True)
def _replace_heap_root(values: np.ndarray, rows: np.ndarray, value: float, row: int) -> None:
    """Replace the root of a min-heap with (`value`, `row`). Among ties, the root is the last row.

    `values` and `rows`, of shape (top,), hold the heap, and both are modified.
    """
    parent = 0
    child = 1
    while child < len(values):
        sibling = child + 1
        if sibling < len(values) and (values[sibling], rows[child]) < (
            values[child],
            rows[sibling],
        ):
            child = sibling
        if values[child] >= value:
            break
        values[parent] = values[child]
        rows[parent] = rows[child]
        parent = child
        child = 2 * child + 1
    values[parent] = value
    rows[parent] = row


@compile_kernel
def select_top_sums(
    stack: np.ndarray,
    weights: np.ndarray,
    scale: np.ndarray,
    scale_indices: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Select the rows with the largest sums, for each mixture m and column.

        sum(row) = scale[row, scale_indices[m]] Σ_v weights[m, v] stack[v, row, column].

    `weights` has shape (mixtures, vectors), `scale` (rows, scales) and `scale_indices` (mixtures,).
    Overwrites `values` and `rows`, of shape (mixtures, columns, top), with the unordered result.
    Zero sums are omitted. Sums are rounded so that equal ones tie, and ties keep the earlier row.
    """
    vector_count, row_count, width = stack.shape
    flat_stack = stack.ravel()
    sums = np.empty(LANES)
    heap_minimums = np.full(len(weights) * width, -np.inf)
    values[:] = -np.inf
    rows[:] = 0
    for row in range(row_count):
        for first_column in range(0, width, LANES):
            for mixture in range(len(weights)):
                if width == 1:
                    sums[0] = 0
                    for vector in range(vector_count):
                        sums[0] += weights[mixture, vector] * flat_stack[vector * row_count + row]
                    sums[0] *= scale[row, scale_indices[mixture]]
                else:
                    total = fill_lanes(0.0)
                    for vector in range(vector_count):
                        term = load_lanes(
                            flat_stack, (vector * row_count + row) * width + first_column
                        )
                        total = multiply_add(fill_lanes(weights[mixture, vector]), term, total)
                    total = multiply_add(
                        total, fill_lanes(scale[row, scale_indices[mixture]]), fill_lanes(0.0)
                    )
                    if not has_nonzero_above(
                        total, load_lanes(heap_minimums, mixture * width + first_column)
                    ):
                        continue
                    store_lanes(sums, 0, total)
                for column in range(first_column, min(first_column + LANES, width)):
                    scaled = sums[column - first_column] * _SPLITTER
                    value = scaled - (scaled - sums[column - first_column])
                    if value != 0 and value > heap_minimums[mixture * width + column]:
                        _replace_heap_root(
                            values[mixture, column], rows[mixture, column], value, row
                        )
                        heap_minimums[mixture * width + column] = values[mixture, column, 0]


@compile_kernel(fastmath=True)
def accumulate_gram_matrices(
    stack: np.ndarray, scale: np.ndarray, column_weights: np.ndarray, out: np.ndarray
) -> None:
    """Add the lower triangles of the weighted Gram matrices of `stack` to `out`.

        out[m, a, b] += Σ scale[row, m]² column_weights[column] stack[a] stack[b],   for b <= a.

    `scale` has shape (rows, scales), `column_weights` (columns,), and `out` at least (scales,
    vectors, vectors). Modifies only `out`.
    """
    vector_count, row_count, width = stack.shape
    for row in range(row_count):
        for a in range(vector_count):
            for b in range(a + 1):
                total = 0.0
                for column in range(width):
                    total += column_weights[column] * stack[a, row, column] * stack[b, row, column]
                for m in range(len(out)):
                    out[m, a, b] += scale[row, m] ** 2 * total

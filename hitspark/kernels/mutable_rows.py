"""Updating the rows of a sparse matrix in place.

Row v has the sorted columns indices[starts[v] : stops[v]], and may grow up to limits[v]. A row that
is full moves to the end of the pool. `values` has shape (fields, pool size), and its fields are a
weight, a first and a last time, or both in that order.
"""

import numpy as np

from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.selection import bisect_range

SUM, MAXIMUM, REPLACE, REMOVE = range(4)  # what happens to the weight of an existing entry


@compile_kernel(inline=True)
def _move_entries(
    indices: np.ndarray, values: np.ndarray, start: int, stop: int, shift: int
) -> None:
    """Move the entries from `start` up to `stop` by `shift` positions, which may overlap them."""
    first, last, step = (stop - 1, start - 1, -1) if shift > 0 else (start, stop, 1)
    for entry in range(first, last, step):
        indices[np.uint64(entry + shift)] = indices[np.uint64(entry)]
    for field in range(len(values)):
        for entry in range(first, last, step):
            values[field, np.uint64(entry + shift)] = values[field, np.uint64(entry)]


@compile_kernel
def find_entries(
    bounds: np.ndarray, indices: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return the position of each entry (`rows`, `columns`), or -1.

    `bounds` has the rows starts, stops and limits. Modifies no argument.
    """
    positions = np.empty(len(rows), np.int64)
    for index, row in enumerate(rows):
        position = bisect_range(indices, bounds[0, row], bounds[1, row], columns[index])
        is_found = position < bounds[1, row] and indices[position] == columns[index]
        positions[index] = position if is_found else -1
    return positions


@compile_kernel(allocates=False)
def update_entries(
    bounds: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    pool_end: int,
    rows: np.ndarray,
    columns: np.ndarray,
    new_values: np.ndarray,
    mode: int,
) -> tuple[int, int, int]:
    """Apply `mode` to each entry (`rows`, `columns`), until the pool is full.

    SUM and MAXIMUM insert a missing entry, and extend an existing one's times. `new_values` has the
    shape (fields, entries). Returns the entries handled, the new `pool_end`, and the change in the
    entry count. Modifies the first three arguments.
    """
    starts, stops, limits = bounds[0], bounds[1], bounds[2]
    field_count = len(values)
    count_change = 0
    for index in range(len(rows)):
        row = rows[index]
        position = bisect_range(indices, starts[row], stops[row], columns[index])
        if position < stops[row] and indices[position] == columns[index]:
            if mode == REMOVE:
                _move_entries(indices, values, position + 1, stops[row], -1)
                stops[row] -= 1
                count_change -= 1
                continue
            if field_count % 2:
                old, new = values[0, position], new_values[0, index]
                values[0, position] = (
                    old + new if mode == SUM else max(old * (mode == MAXIMUM), new)
                )
            if field_count >= 2 and mode != REPLACE:
                values[-2, position] = min(values[-2, position], new_values[-2, index])
                values[-1, position] = max(values[-1, position], new_values[-1, index])
        elif mode in (SUM, MAXIMUM):
            if stops[row] == limits[row]:
                length = stops[row] - starts[row]
                if pool_end + 2 * length + 4 > len(indices):
                    return index, pool_end, count_change
                shift = pool_end - starts[row]
                _move_entries(indices, values, starts[row], stops[row], shift)
                position += shift
                starts[row], stops[row] = pool_end, pool_end + length
                limits[row] = pool_end = pool_end + 2 * length + 4
            _move_entries(indices, values, position, stops[row], 1)
            stops[row] += 1
            count_change += 1
            indices[position] = columns[index]
            for field in range(field_count):
                values[field, position] = new_values[field, index]
    return len(rows), pool_end, count_change


@compile_kernel
def repack_rows(
    bounds: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    new_indices: np.ndarray,
    new_values: np.ndarray,
) -> int:
    """Copy the rows in order to a new pool, each with a quarter more space, and return its end.

    Modifies `bounds`, `new_indices` and `new_values`.
    """
    end = 0
    for row in range(bounds.shape[1]):
        start, length = bounds[0, row], bounds[1, row] - bounds[0, row]
        for offset in range(length):
            new_indices[end + offset] = indices[start + offset]
        for field in range(len(values)):
            for offset in range(length):
                new_values[field, end + offset] = values[field, start + offset]
        bounds[0, row], bounds[1, row] = end, end + length
        bounds[2, row] = end = end + length + (length + 3) // 4
    return end


@compile_kernel(allocates=False)
def update_totals(
    bounds: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    totals: np.ndarray,
    out_degrees: np.ndarray,
) -> float:
    """Recompute the totals of `rows`, which may repeat, and return their largest degree.

    `totals`, of shape (3, n), has each row's degree, its inverse weight and its loop probability.
    `weights` is empty if all are 1. Modifies `totals` and `out_degrees`.
    """
    for row in rows:
        totals[0, row] = -1
    max_degree = 0
    for row in rows:
        if totals[0, row] < 0:
            start, stop = bounds[0, row], bounds[1, row]
            weight = 0.0 if len(weights) else float(stop - start)
            for entry in range(start, stop if len(weights) else start):
                weight += weights[entry]
            totals[0, row] = out_degrees[row] = stop - start
            totals[1, row] = 1 / weight if weight else 0.0
            position = bisect_range(indices, start, stop, row)
            has_loop = position < stop and indices[position] == row
            loop_weight = weights[position] if has_loop and len(weights) else 1.0 * has_loop
            totals[2, row] = loop_weight * totals[1, row]
            max_degree = max(max_degree, stop - start)
    return max_degree

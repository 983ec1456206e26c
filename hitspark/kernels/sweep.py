"""Propagate walks from LANES vertices at once over the full graph, with fused reductions.

Vectors are flat, of shape (n * LANES,). For each vertex j, a step computes

    sum(j) = Σ_k weight(j, k) x(k) over row j,   and then   x(j) = sum(j) / out_weight(j).

With outgoing arcs as rows, x is the probability of being at the lane's vertex t steps after leaving
j. With incoming arcs as rows, sum is the probability of being at j, t steps after leaving the
lane's vertex. On a symmetric graph, one pass computes both.
"""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import LANES, fill_lanes, load_lanes, multiply_add, store_lanes

_SPARSE_ARC_RATIO = 6  # use sparse steps while the frontier has under 1/6 of the arcs


@compile_kernel
def _push_frontier(
    columns: Csr, frontier: np.ndarray, x: np.ndarray, sums: np.ndarray, is_reached: np.ndarray
) -> np.ndarray:
    """Compute sums(row) += weight * x(vertex) over the `frontier`'s arcs; return the rows reached.

    `frontier` has shape (frontier,). Modifies `sums`, and `is_reached`, of shape (n,), which is all
    False before and after.
    """
    indptr, indices, weights = columns
    reached = np.empty(len(is_reached) + 1, np.int64)
    count = 0
    for vertex in frontier:
        value = load_lanes(x, vertex * LANES)
        for arc in range(indptr[vertex], indptr[vertex + 1]):
            row = indices[arc]
            weight = fill_lanes(weights[arc] if len(weights) else 1.0)
            store_lanes(
                sums, row * LANES, multiply_add(weight, value, load_lanes(sums, row * LANES))
            )
            reached[count] = row
            count += not is_reached[row]
            is_reached[row] = True
    is_reached[reached[:count]] = False
    return reached[:count]


@compile_kernel
def sweep_lanes(
    rows: Csr,
    columns: Csr,
    inverse_out_weight: np.ndarray,
    starts: np.ndarray,
    amounts: np.ndarray,
    vertex_gains: np.ndarray,
    lane_gains: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    score: np.ndarray,
) -> np.ndarray:
    """Run one step per row of `lane_gains`, starting from x = `amounts` at `starts`.

    If `score` is not empty, step t adds sum(j) vertex_gains[t, j] + x(j) lane_gains[t] to it.
    Otherwise the result, of shape (steps, 3, LANES), holds Σ sum x_previous, Σ sum x, and x at each
    lane's start.

    `columns` is the transpose of `rows`. `inverse_out_weight` has shape (n,), `starts` and
    `amounts` (lanes,), `lane_gains` (steps, LANES), and `vertex_gains` (k, n), whose last row is
    repeated if k < steps. Modifies `score`, and the scratch vectors `x` and `y`.
    """
    indptr, indices, weights = rows
    vertex_count = len(inverse_out_weight)
    zero = fill_lanes(0.0)
    x[:] = y[:] = 0
    for lane, vertex in enumerate(starts):
        x[vertex * LANES + lane] = amounts[lane]
    is_reached = np.zeros(vertex_count, np.bool_)
    is_reached[starts] = True
    frontier = np.flatnonzero(is_reached)  # np.unique would compile a sort
    is_reached[frontier] = False
    is_sparse = True
    reductions = np.zeros((len(lane_gains), 3, LANES))

    for step in range(len(lane_gains)):
        if is_sparse:
            frontier_arc_count = (columns.indptr[frontier + 1] - columns.indptr[frontier]).sum()
            is_sparse = frontier_arc_count * _SPARSE_ARC_RATIO < len(indices)
        reached = _push_frontier(columns, frontier, x, y, is_reached) if is_sparse else frontier
        lane_gain = load_lanes(lane_gains[step], 0)
        cross_products = zero
        squares = zero
        gains = vertex_gains[min(step, len(vertex_gains) - 1)]
        for index in range(len(reached) if is_sparse else vertex_count):
            row = np.uint64(reached[index] if is_sparse else index)
            offset = np.int64(row) * LANES
            total = zero
            row_start = np.uint64(indptr[row])
            row_end = np.uint64(indptr[row + np.uint64(1)])
            if is_sparse:
                total = load_lanes(y, offset)
            elif len(weights):
                for arc in range(row_start, row_end):
                    total = multiply_add(
                        fill_lanes(weights[arc]), load_lanes(x, indices[arc] * LANES), total
                    )
            else:
                for arc in range(row_start, row_end):
                    total = multiply_add(
                        fill_lanes(1.0), load_lanes(x, indices[arc] * LANES), total
                    )
            value = multiply_add(total, fill_lanes(inverse_out_weight[row]), zero)
            store_lanes(y, offset, value)
            if len(score):
                partial_score = multiply_add(
                    total, fill_lanes(gains[row]), load_lanes(score, offset)
                )
                store_lanes(score, offset, multiply_add(value, lane_gain, partial_score))
            else:
                cross_products = multiply_add(total, load_lanes(x, offset), cross_products)
                squares = multiply_add(total, value, squares)
        store_lanes(reductions[step, 0], 0, cross_products)
        store_lanes(reductions[step, 1], 0, squares)
        for lane, vertex in enumerate(starts):
            reductions[step, 2, lane] = y[vertex * LANES + lane]
        if is_sparse:
            for vertex in frontier:
                store_lanes(x, vertex * LANES, zero)
        x, y = y, x
        frontier = reached
    return reductions


@compile_kernel
def select_lane_top_k(
    score: np.ndarray,
    is_allowed: np.ndarray,
    labels: np.ndarray,
    max_time: float,
    resolution: float,
    times: np.ndarray,
    top_labels: np.ndarray,
) -> None:
    """Select each lane's smallest times, rint((max_time - max(score, resolution)) / resolution).

    `is_allowed` and `labels` have shape (n,). Writes the times in ascending order to `times`, and
    their vertices' labels to `top_labels`, both of shape (lanes, top). Ties go to the lower label,
    and an empty slot has an infinite time. Also zeroes `score`.
    """
    top = times.shape[1]
    times[:] = np.inf
    min_scores = np.zeros(LANES)
    for row in range(len(labels)):
        is_candidate = False
        for lane in range(LANES):
            is_candidate |= score[row * LANES + lane] > min_scores[lane]
        if is_candidate and is_allowed[row]:
            for lane in range(len(times)):
                closeness = score[row * LANES + lane]
                if closeness <= min_scores[lane]:
                    continue
                entry = (np.rint((max_time - max(closeness, resolution)) / resolution), labels[row])
                rank = top
                while rank and entry < (times[lane, rank - 1], top_labels[lane, rank - 1]):
                    rank -= 1
                    if rank + 1 < top:
                        times[lane, rank + 1] = times[lane, rank]
                        top_labels[lane, rank + 1] = top_labels[lane, rank]
                if rank < top:
                    times[lane, rank], top_labels[lane, rank] = entry
                    min_scores[lane] = max(max_time - (times[lane, top - 1] + 2) * resolution, 0.0)
        store_lanes(score, row * LANES, fill_lanes(0.0))

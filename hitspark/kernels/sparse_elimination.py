"""Gaussian elimination without subtraction on a sparse Markov chain, exact or sampled.

Eliminating vertex k adds the fill R_ik R_kj / t_k to each R_ij, and R_ik e_k / t_k to each exit
rate e_i. The pivot t_k = e_k + Σ_j R_kj is a sum of the ways out, so nothing cancels (Grassmann,
Taksar and Heyman, 1985). With a_i = R_ik / √t_k and b_j = R_kj / √t_k, the fill is a bᵀ.

Sampling replaces a bᵀ by as few arcs as the pivot had, with the same expected value, which gives a
preconditioner. On a symmetric graph that is approximate Cholesky (Gao, Kyng and Spielman, 2023).
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.hashing import hash_uint64
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.rate_lists import (
    DEGREE,
    ELIMINATED,
    LENGTH,
    START,
    RateLists,
    append_rate,
    compact_list,
    has_pool_space,
)

_MAX_MERGE_RATIO = 8  # a list that is so many times longer than the fill is appended to, not merged
_SAMPLING_WORK = 8  # for each arc of a pivot, in exact updates


class EliminationState(NamedTuple):
    """A chain during elimination. If it is symmetric, `incoming` is `outgoing`."""

    outgoing: RateLists
    incoming: RateLists
    is_symmetric: bool
    exit_rates: np.ndarray  # (vertices,)
    visits: np.ndarray  # (vertices,): see `estimate_visits`; only for directed sampling
    positions: np.ndarray  # (vertices,): the workspace of the lists
    buffer: np.ndarray  # (vertices + 1,): all zeros between pivots
    counters: np.ndarray  # (3,): the pivots, the random numbers drawn, and the entries that remain


class Factor(NamedTuple):
    """The pivots of an elimination, in order. If it is symmetric, `lower` is `upper`."""

    order: np.ndarray  # (steps,): the vertex k of each step
    scales: np.ndarray  # (steps,): 1 / √t_k, or 0 for the last vertex of a closed class
    lower: Csr  # row s is a
    upper: Csr  # row s is b


@compile_kernel(allocates=False)
def eliminate_vertices(
    state: EliminationState,
    factor: Factor,
    candidates: np.ndarray,
    max_cost: int,
    max_exact_cost: float,
    max_work: int,
) -> tuple[int, int, bool]:
    """Eliminate each of `candidates` whose cost is at most `max_cost`, and extend `factor`.

    A vertex's cost is its in-degree times its out-degree. Above `max_exact_cost` the fill is
    sampled. Returns the candidates handled, the work done, and whether the arrays are full. It
    returns early once the work exceeds `max_work`.
    """
    outgoing, incoming, is_symmetric, exit_rates, _, positions, buffer, counters = state
    work = 0
    for index in range(len(candidates)):
        pivot = np.int64(candidates[index])
        if np.int64(outgoing.headers[pivot, DEGREE]) * incoming.headers[pivot, DEGREE] > max_cost:
            continue
        if work > max_work:
            return index, work, False
        step = counters[0]
        compact_list(outgoing, pivot, positions)
        fits = _copy_list(outgoing, pivot, factor.upper, step)
        if not is_symmetric:
            compact_list(incoming, pivot, positions)
            fits &= _copy_list(incoming, pivot, factor.lower, step)
        if not fits:
            return index, work, True
        successors, b = _get_step_row(factor.upper, step)
        predecessors, a = _get_step_row(factor.lower, step)
        if not (
            has_pool_space(outgoing, predecessors, len(b))
            and (is_symmetric or has_pool_space(incoming, successors, len(a)))
        ):
            return index, work, True

        total_rate = exit_rates[pivot] + b.sum()
        scale = 1 / np.sqrt(total_rate) if total_rate > 0 else 0.0
        factor.order[step] = pivot
        factor.scales[step] = scale
        counters[0] += 1
        positions[pivot] = ELIMINATED
        counters[2] -= len(b) + _sum_degrees(outgoing, predecessors)
        _detach_pivot(incoming, successors, b, scale)
        if not is_symmetric:
            _detach_pivot(outgoing, predecessors, a, scale)
        for entry in range(len(a)):
            exit_rates[predecessors[entry]] += a[entry] * (exit_rates[pivot] * scale)

        if len(a) * len(b) <= max_exact_cost or min(len(a), len(b)) <= 1:
            work += len(a) * len(b) + 1
            _add_outer_product(outgoing, predecessors, a, successors, b, positions, buffer)
            if not is_symmetric:
                _add_outer_product(incoming, successors, b, predecessors, a, positions, buffer)
        else:
            work += _SAMPLING_WORK * (len(a) + len(b))
            if is_symmetric:
                _add_random_tree(state, successors, b)
            else:
                _add_random_coupling(state, predecessors, a, successors, b)
        counters[2] += _sum_degrees(outgoing, predecessors)
    return len(candidates), work, False


@compile_kernel(inline=True)
def _copy_list(lists: RateLists, vertex: np.int64, rows: Csr, step: int) -> bool:
    """Copy the list of `vertex` to row `step` of `rows`, and return whether it fits."""
    source = np.uint64(lists.headers[vertex, START])
    length = np.int64(lists.headers[vertex, LENGTH])
    if rows.indptr[step] + length > len(rows.indices):
        return False
    target = np.uint64(rows.indptr[step])
    for offset in range(np.uint64(length)):
        rows.indices[target + offset] = lists.neighbors[source + offset]
        rows.data[target + offset] = lists.rates[source + offset]
    rows.indptr[step + 1] = rows.indptr[step] + length
    return True


@compile_kernel(inline=True)
def _get_step_row(rows: Csr, step: int) -> tuple[np.ndarray, np.ndarray]:
    """Return views of the indices and the values of row `step`."""
    start, stop = rows.indptr[step], rows.indptr[step + 1]
    return rows.indices[start:stop], rows.data[start:stop]


@compile_kernel(inline=True)
def _sum_degrees(lists: RateLists, vertices: np.ndarray) -> int:
    """Return the sum of the degrees of `vertices`."""
    total = 0
    for vertex in vertices:
        total += lists.headers[vertex, DEGREE]
    return total


@compile_kernel(inline=True)
def _detach_pivot(lists: RateLists, neighbors: np.ndarray, rates: np.ndarray, scale: float) -> None:
    """Lower the degrees of a pivot's `neighbors`, and multiply its `rates` by `scale`."""
    for entry in range(len(neighbors)):
        lists.headers[neighbors[entry], DEGREE] -= 1
        rates[entry] *= scale


@compile_kernel(allocates=False)
def _add_outer_product(
    lists: RateLists,
    rows: np.ndarray,
    row_values: np.ndarray,
    columns: np.ndarray,
    column_values: np.ndarray,
    positions: np.ndarray,
    pending: np.ndarray,
) -> None:
    """Add row_values[i] * column_values[j] to the rate rows[i] → columns[j], but for loops."""
    headers, neighbors, rates, _ = lists
    for row_index in range(len(rows)):
        row = rows[row_index]
        value = row_values[row_index]
        for index in range(len(columns)):
            pending[columns[index]] = column_values[index]
        pending[row] = 0
        if headers[row, LENGTH] <= _MAX_MERGE_RATIO * (len(columns) + 1):
            start = np.uint64(headers[row, START])
            stop = start
            for entry in range(start, start + np.uint64(headers[row, LENGTH])):
                neighbor = neighbors[entry]
                neighbors[stop] = neighbor
                rates[stop] = rates[entry] + value * pending[neighbor]
                pending[neighbor] = 0
                stop += np.uint64(positions[neighbor] != ELIMINATED)
            headers[row, LENGTH] = headers[row, DEGREE] = stop - start
        for column in columns:
            if pending[column] != 0:
                append_rate(lists, np.int64(row), column, value * pending[column], positions)
                pending[column] = 0


@compile_kernel(inline=True)
def _draw_uniform(counters: np.ndarray) -> float:
    """Return the next number of a fixed random sequence in [0, 1)."""
    counters[1] += 1
    return (hash_uint64(np.uint64(counters[1])) >> np.uint64(11)) * 2.0**-53


@compile_kernel(allocates=False)
def _add_random_tree(state: EliminationState, neighbors: np.ndarray, b: np.ndarray) -> None:
    """Link each neighbor, by increasing b, to one later neighbor that is drawn by b.

    The link of neighbor i has the rate b[i] * (b[i + 1] + b[i + 2] + ...).
    """
    lists, positions, tail_sums = state.outgoing, state.positions, state.buffer
    _sort_by_value(neighbors, b)
    for index in range(len(b) - 1, -1, -1):
        tail_sums[index] = tail_sums[index + 1] + b[index]
    for index in range(len(b) - 1):
        threshold = _draw_uniform(state.counters) * tail_sums[index + 1]
        partner = index + 1
        span = len(b) - partner
        while span > 1:  # a binary search without branches
            half = span >> 1
            partner += half * (tail_sums[partner + half] > threshold)
            span -= half
        rate = b[index] * tail_sums[index + 1]
        append_rate(lists, np.int64(neighbors[index]), neighbors[partner], rate, positions)
        append_rate(lists, np.int64(neighbors[partner]), neighbors[index], rate, positions)
    tail_sums[: len(b)] = 0


@compile_kernel(allocates=False)
def _add_random_coupling(
    state: EliminationState,
    predecessors: np.ndarray,
    a: np.ndarray,
    successors: np.ndarray,
    b: np.ndarray,
) -> None:
    """Match a pivot's inflows to its outflows in random order, by the northwest corner rule.

    Each predecessor keeps its total rate, and each successor its inflow under `state.visits`.
    """
    _shuffle_pairs(predecessors, a, state.counters)
    _shuffle_pairs(successors, b, state.counters)
    outflow = b.sum()
    inflow = 0.0
    for index in range(len(a)):
        inflow += a[index] * state.visits[predecessors[index]]
    column = 0
    demand = b[0] / outflow
    for index in range(len(a)):
        source = predecessors[index]
        supply = a[index] * state.visits[source] / inflow
        unmatched = 1.0  # the fraction of this predecessor's rate
        while unmatched > 0:
            target = successors[column]
            if column < len(b) - 1 and unmatched * supply > demand:
                fraction = max(demand, 0.0) / supply
                column += 1
                demand = b[column] / outflow
            else:
                fraction = unmatched
                demand -= unmatched * supply
            unmatched -= fraction
            if target != source and fraction > 0:
                rate = a[index] * outflow * fraction
                append_rate(state.outgoing, np.int64(source), target, rate, state.positions)
                append_rate(state.incoming, np.int64(target), source, rate, state.positions)


@compile_kernel(allocates=False)
def _shuffle_pairs(keys: np.ndarray, values: np.ndarray, counters: np.ndarray) -> None:
    """Apply one random permutation to `keys` and `values`."""
    for index in range(len(keys) - 1):
        other = index + int(_draw_uniform(counters) * (len(keys) - index))
        keys[index], keys[other] = keys[other], keys[index]
        values[index], values[other] = values[other], values[index]


@compile_kernel(allocates=False)
def _sort_by_value(keys: np.ndarray, values: np.ndarray) -> None:
    """Sort `keys` and `values` by increasing value, by Shellsort, which allocates nothing."""
    gap = 1
    while 9 * gap < len(values):
        gap = 3 * gap + 1
    while gap:
        for index in range(gap, len(values)):
            key, value = keys[index], values[index]
            position = index
            while position >= gap and values[position - gap] > value:
                keys[position], values[position] = keys[position - gap], values[position - gap]
                position -= gap
            keys[position], values[position] = key, value
        gap //= 3


@compile_kernel
def eliminate_dense_panel(rates: np.ndarray, scales: np.ndarray, start: int, stop: int) -> None:
    """Eliminate the vertices from `start` up to `stop` of a dense chain, in place.

    `rates` is [R e], of shape (n, n + 1), and its diagonal is ignored. Row k becomes b right of the
    diagonal, and column k becomes a below it. The caller adds the fill to rates[stop:, stop:].
    """
    for vertex in range(start, len(rates)):
        row = rates[vertex]
        width = len(row) if vertex < stop else stop
        for pivot in range(start, min(vertex, stop)):
            row[pivot] *= scales[pivot]
            value = row[pivot]
            target, source = row[pivot + 1 : width], rates[pivot, pivot + 1 : width]
            for index in range(len(target)):
                target[index] += value * source[index]
        if vertex < stop:
            total_rate = row[vertex + 1 :].sum()
            scales[vertex] = 1 / np.sqrt(total_rate) if total_rate > 0 else 0.0
            for index in range(vertex + 1, width):
                row[index] *= scales[vertex]

"""Random walk steps. Each depends only on the walk's key and the step number, on any executor."""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.hashing import hash_uint64
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import prefetch

TERMINATED = -1  # the position of a walk that has ended
_MAX_COIN = 2**31 - 1  # the alias method's coin is a uniform 31-bit integer
_HIGH_WORD_SHIFT = np.uint64(32)
_BATCH_SIZE = 256  # walks advanced together, to overlap their cache misses


class AliasTable(NamedTuple):
    """Each vertex's outgoing arcs, in a layout from which one is sampled in constant time."""

    indptr: np.ndarray
    choices: np.ndarray  # per arc: its target or, if weighted, its row of `build_alias_rows`
    is_weighted: bool


@compile_kernel
def build_alias_rows(indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return Walker's alias table for each row of a CSR matrix, built by Vose's method.

    `indptr` has shape (rows + 1,), `indices` and `weights` (arcs,), and the result (3 * arcs,).
    Each arc has a threshold, its own target, and the alias to take if the coin is >= the threshold.
    Modifies no argument.
    """
    table = np.empty((len(indices), 3), indices.dtype)
    for arc in range(len(indices)):
        table[arc, 0] = _MAX_COIN
        table[arc, 1] = table[arc, 2] = indices[arc]
    for row in range(len(indptr) - 1):
        row_start = indptr[row]
        degree = indptr[row + 1] - indptr[row]
        scaled_weights = (
            weights[row_start : row_start + degree]
            / weights[row_start : row_start + degree].sum()
            * degree
        )
        # Two stacks share one array: arcs below the mean weight on the left, others on the right.
        stacks = np.empty(degree, np.int64)
        small_top = 0
        large_top = degree
        for arc in range(degree):
            if scaled_weights[arc] < 1:
                stacks[small_top] = arc
                small_top += 1
            else:
                large_top -= 1
                stacks[large_top] = arc
        while small_top > 0 and large_top < degree:
            small_top -= 1
            small, large = stacks[small_top], stacks[large_top]
            table[row_start + small, 0] = np.int64(scaled_weights[small] * _MAX_COIN)
            table[row_start + small, 2] = indices[row_start + large]
            scaled_weights[large] -= 1 - scaled_weights[small]
            if scaled_weights[large] < 1:
                large_top += 1
                stacks[small_top] = large
                small_top += 1
    return table.ravel()


@compile_kernel
def advance_walks(
    table: AliasTable, first_vertex: int, positions: np.ndarray, keys: np.ndarray, step: int
) -> None:
    """Move each walk from u to v with probability P(u, v), or to TERMINATED if u is dangling.

    `positions` and `keys` have shape (walks,). Row 0 of `table` is `first_vertex`. Modifies only
    `positions`.
    """
    indptr, choices, is_weighted = table
    salt = hash_uint64(np.uint64(step))
    stride = 3 if is_weighted else 1
    arcs = np.empty(_BATCH_SIZE, np.int64)
    coins = np.empty(_BATCH_SIZE, np.int64)
    # Short branchless loops overlap the cache misses of many walks.
    for batch_offset in range(0, len(positions), _BATCH_SIZE):
        batch_positions = positions[batch_offset : batch_offset + _BATCH_SIZE]
        batch_keys = keys[batch_offset : batch_offset + _BATCH_SIZE]
        for walk in range(len(batch_positions)):
            prefetch(indptr, batch_positions[walk] - first_vertex)
        for walk in range(len(batch_positions)):
            row = np.uint64(max(batch_positions[walk] - first_vertex, 0))
            degree = np.uint64(indptr[row + np.uint64(1)] - indptr[row])
            random_bits = hash_uint64(batch_keys[walk] ^ salt)
            arc = (
                indptr[row]
                + np.int64((random_bits >> _HIGH_WORD_SHIFT) * degree >> _HIGH_WORD_SHIFT)
            ) * stride
            prefetch(choices, arc)
            arcs[walk] = arc if (degree > 0) & (batch_positions[walk] != TERMINATED) else TERMINATED
            coins[walk] = random_bits & np.uint64(_MAX_COIN)
        for walk in range(len(batch_positions)):
            arc = arcs[walk]
            if arc != TERMINATED and is_weighted:
                arc += 1 + (coins[walk] >= choices[np.uint64(arc)])
            batch_positions[walk] = TERMINATED if arc == TERMINATED else choices[np.uint64(arc)]


@compile_kernel
def accumulate_path_gains(
    paths: np.ndarray,
    previous_walk_count: int,
    stale_walk_count: int,
    gains: np.ndarray,
    totals: np.ndarray,
    visited: np.ndarray,
    visited_count: int,
) -> int:
    """Add `gains[t]` to the total of each vertex that a path first visits at step t >= 1.

    `gains` has shape (steps,), and `paths` (walks, steps), with TERMINATED where a walk is at none
    of these vertices. `totals` has shape (vertices, 2 or 3): the 1-based number of the last walk to
    visit, the total, and optionally the sum of squares. Rows last visited by a walk numbered up to
    `stale_walk_count` count as zero, which avoids clearing them.

    Modifies `totals`, and appends new vertices to `visited`, of shape (vertices + 1,), from index
    `visited_count`. Returns the new count.
    """
    flat_totals = totals.ravel()
    width = np.uint64(totals.shape[1])
    for walk in range(len(paths)):
        walk_number = np.float64(previous_walk_count + walk + 1)
        for step in range(np.uint64(1), np.uint64(len(gains))):
            vertex = paths[np.uint64(walk), step]
            if vertex == TERMINATED:
                continue
            last_walk_index = width * np.uint64(vertex)
            total_index = last_walk_index + np.uint64(1)
            square_index = last_walk_index + np.uint64(2)
            gain = gains[step] * (flat_totals[last_walk_index] != walk_number)
            is_current = flat_totals[last_walk_index] > np.float64(stale_walk_count)
            visited[np.uint64(visited_count)] = vertex
            visited_count += not is_current
            flat_totals[last_walk_index] = walk_number
            flat_totals[total_index] = flat_totals[total_index] * is_current + gain
            if width > 2:
                flat_totals[square_index] = flat_totals[square_index] * is_current + gain * gain
    return visited_count


@compile_kernel
def accumulate_walk_gains(
    table: AliasTable,
    starts: np.ndarray,
    keys: np.ndarray,
    previous_walk_count: int,
    stale_walk_count: int,
    gains: np.ndarray,
    totals: np.ndarray,
    visited: np.ndarray,
    visited_count: int,
) -> int:
    """Simulate walks on the full graph in cache-sized batches, and apply `accumulate_path_gains`.

    `starts` and `keys` have shape (walks,). The other arguments and the result are those of that
    function. Modifies `totals` and `visited`.
    """
    paths = np.empty((_BATCH_SIZE, len(gains)), np.int64)
    flat_totals = totals.ravel()
    for batch_offset in range(0, len(starts), _BATCH_SIZE):
        positions = starts[batch_offset : batch_offset + _BATCH_SIZE].copy()
        for step in range(1, len(gains)):
            advance_walks(
                table, 0, positions, keys[batch_offset : batch_offset + _BATCH_SIZE], step
            )
            for walk in range(len(positions)):
                paths[np.uint64(walk), np.uint64(step)] = positions[np.uint64(walk)]
                prefetch(flat_totals, totals.shape[1] * positions[np.uint64(walk)])
        walk_offset = previous_walk_count + batch_offset
        visited_count = accumulate_path_gains(
            paths[: len(positions)],
            walk_offset,
            stale_walk_count,
            gains,
            totals,
            visited,
            visited_count,
        )
    return visited_count


@compile_kernel
def estimate_first_passage_times(
    table: AliasTable, start: int, keys: np.ndarray, slots: np.ndarray
) -> np.ndarray:
    """Return the mean first-passage time from `start` to each destination, by Leo's method.

    Two walks in three stop after visiting 90% of the destinations. The third continues until it has
    visited all, and its extra steps count for all three, which keeps the mean unbiased.

    `keys` has shape (walks,). `slots`, of shape (n,), holds each destination's index in the result,
    of shape (destinations,), and -1 for other vertices. Modifies no argument.
    """
    destination_count = slots.max() + 1
    totals = np.zeros(destination_count)
    cutoff = -(-9 * destination_count // 10)
    tail_weight = len(keys) / -(-len(keys) // 3)
    for batch_offset in range(0, len(keys), _BATCH_SIZE):
        batch_keys = keys[batch_offset : batch_offset + _BATCH_SIZE]
        positions = np.full(len(batch_keys), start)
        is_visited = np.zeros((len(batch_keys), destination_count), np.bool_)
        visited_counts = np.zeros(len(batch_keys), np.int64)
        cutoff_steps = np.zeros(len(batch_keys))
        step = 0
        active_count = len(batch_keys)
        while active_count:
            for walk in range(len(batch_keys)):
                slot = -1 if positions[walk] == TERMINATED else slots[positions[walk]]
                if slot < 0 or is_visited[walk, slot]:
                    continue
                is_visited[walk, slot] = True
                visited_counts[walk] += 1
                totals[slot] += (
                    step
                    if visited_counts[walk] <= cutoff
                    else tail_weight * (step - cutoff_steps[walk])
                )
                if visited_counts[walk] == cutoff:
                    cutoff_steps[walk] = step
                    totals += step * ~is_visited[walk]
                if visited_counts[walk] == (
                    cutoff if (batch_offset + walk) % 3 else destination_count
                ):
                    positions[walk] = TERMINATED
                    active_count -= 1
            step += 1
            advance_walks(table, 0, positions, batch_keys, step)
    return totals / len(keys)

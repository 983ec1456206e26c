"""Compute the closeness to a target from nearby vertices, by reverse push.

With g(t) the gain of being at the target after t steps, and T the horizon, the recursion is

    x_T = g(T) e,   x_t = P x_(t+1) + g(t) e,

where e is the target's indicator vector. For hitting times the target is absorbing, so x_t is g(t)
there. This is the reverse push of Andersen et al. (2007), applied one step at a time.

Sums cover only the visited vertices, which get local indices so that later steps stay in the CPU
cache. A vertex is expanded, meaning that its arcs are read, once its value reaches a threshold. On
a symmetric graph an expanded vertex also pulls from its unexpanded neighbors, which recovers most
of the thresholding error. Every value is a lower bound on the true one.

In the row of a vertex u, the *forward* score of v is c(u, v), and the *reverse* score is c(v, u).
"""

from typing import Any, NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr, Rows
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.pruned_rows import HISTOGRAM_BINS, MAX_PACKED_COLUMNS, select_largest
from hitspark.kernels.selection import find_arc
from hitspark.kernels.simd import prefetch

_COLUMN_MASK = np.uint64(MAX_PACKED_COLUMNS)
_VALUE_SHIFT = np.uint64(32)
# Counts are unsigned, so that Numba does not check an index for being negative.
_ZERO = np.uint64(0)
_ONE = np.uint64(1)
_PREFETCH_DISTANCE = np.uint64(12)  # in arcs
_MAX_ATTEMPTS = 8  # pushes per target, with decreasing thresholds
_HUB_DEGREE = 4096  # above this, a vertex below the unscaled threshold is only sampled
_HUB_SAMPLE_SIZE = 64  # leading arcs that are read from a sampled row


class ReverseArcs(NamedTuple):
    """The arrays of a graph that a reverse push reads."""

    incoming: Rows
    inverse_out_weight: np.ndarray  # of shape (n,)
    out_degrees: np.ndarray  # of shape (n,)
    is_symmetric: bool


class PushSchedule(NamedTuple):
    """The gains and thresholds of the recursion, from a walk's last step to its first."""

    gains: np.ndarray  # of shape (steps,): the gain at the target, last step first
    thresholds: np.ndarray  # of shape (steps,): the value at which a vertex is expanded
    is_absorbing: bool  # whether only a first visit gains


class PushWorkspace(NamedTuple):
    """One thread's arrays for the reverse push.

    `local_indices` has shape (n,). `indptr`, `indices` and `weights` are a CSR matrix with one row
    per entry of `expanded`; the last two have shape (arc capacity,). The other arrays have shape
    (vertex capacity,), and `vertices` to `is_expanded` are indexed by local index.
    """

    local_indices: np.ndarray  # by graph vertex: its local index + 1, or 0 if unvisited
    vertices: np.ndarray
    inverse_out_weight: np.ndarray
    values: np.ndarray
    sums: np.ndarray
    is_expanded: np.ndarray
    expanded: np.ndarray  # local indices in order of expansion
    indptr: np.ndarray
    candidates: np.ndarray
    indices: np.ndarray  # local indices of the expanded vertices' in-neighbors
    weights: np.ndarray

    @staticmethod
    def from_capacity(vertex_count: int, arc_capacity: int, weighted: bool) -> PushWorkspace:
        """Allocate a workspace. Pages that no push touches use no physical memory."""
        size = min(vertex_count, 2 * arc_capacity) + 2  # there may be as many targets as arcs
        return PushWorkspace(
            local_indices=np.zeros(vertex_count, np.int32),
            vertices=np.empty(size, np.uint32),
            inverse_out_weight=np.empty(size),
            values=np.empty(size),
            sums=np.empty(size),
            is_expanded=np.empty(size, np.uint8),
            expanded=np.empty(size, np.uint32),
            indptr=np.empty(size, np.int64),
            candidates=np.empty(size, np.uint64),
            indices=np.empty(arc_capacity, np.uint32),
            weights=np.empty(arc_capacity if weighted else 0),
        )


class EntryFilter(NamedTuple):
    """The criteria that select which entries of a pushed column are kept."""

    min_forward_score: float  # to emit a forward entry; infinity emits none
    typical_degree: float  # above this degree, a vertex's forward scores are scaled up
    reverse_count: int  # reverse entries to keep in the target's row
    reverse_threshold: float  # on a directed graph, also keep reverse entries from this value
    is_bidirectional: bool  # whether forward and reverse scores will be summed
    top: int
    threshold_margin: float  # the k-th score should exceed the push threshold by this factor
    is_allowed: np.ndarray  # mask of shape (n,), or empty to allow all vertices
    excluded: Csr  # per vertex, the neighbors to omit from its row; may be empty


@compile_kernel
def push_column(
    arcs: ReverseArcs,
    schedule: PushSchedule,
    targets: np.ndarray,
    threshold_scale: float,
    workspace: PushWorkspace,
    returns: np.ndarray,
) -> tuple[int, float]:
    """Compute x_0 of the module's recursion, and return (visited count, error bound).

    The visited count is -1 if `workspace` has too little arc capacity. `threshold_scale` multiplies
    the thresholds. A hub that is expanded only because of it contributes just its first few arcs,
    and the error bound omits the rest. `targets` has shape (targets,).

    Modifies `workspace`, whose `values` then hold x_0 for its `vertices`, targets first; call
    `reset_workspace` before the next push. Overwrites `returns`, of shape (steps,), with the value
    that returns to the first target at each step.
    """
    starts, stops, sources, arc_weights = arcs.incoming
    (
        local_indices,
        vertices,
        inverse_out_weight,
        values,
        sums,
        is_expanded,
        expanded,
        local_indptr,
        _,
        local_sources,
        weights,
    ) = workspace
    is_weighted = len(arc_weights) > 0
    visited_count = target_count = np.uint64(len(targets))
    expanded_count = _ZERO
    arc_count = _ZERO
    error_bound = 0.0
    for index in range(len(targets)):
        local_indices[targets[index]] = index + 1
        vertices[index] = targets[index]
        inverse_out_weight[index] = arcs.inverse_out_weight[targets[index]]
        values[index] = schedule.gains[0]
        sums[index] = 0
        is_expanded[index] = 1
        expanded[index] = index
    local_indptr[0] = 0
    returns[0] = 0
    pulled = workspace.candidates.view(np.float64)
    for step in range(1, len(schedule.gains)):
        # Expand the vertices that reached the threshold, and copy their arcs to the workspace.
        threshold = schedule.thresholds[step - 1]
        previous_expanded = expanded_count
        expanded_count = max(expanded_count, target_count)
        scaled_threshold = threshold * threshold_scale
        max_unexpanded = 0.0
        for index in range(visited_count):
            if (values[index] >= scaled_threshold) > is_expanded[index]:
                expanded[expanded_count] = index
                is_expanded[index] = 1
                expanded_count += _ONE
                prefetch(starts, vertices[index])
            max_unexpanded = max(max_unexpanded, values[index] * (is_expanded[index] == 0))
        # P never increases the maximum norm, so this bounds the error.
        error_bound += max_unexpanded
        for index in range(previous_expanded, expanded_count):
            prefetch(sources, starts[vertices[expanded[index]]])
            prefetch(sources, stops[vertices[expanded[index]]] - 1)
        for index in range(previous_expanded, expanded_count):
            local_index = expanded[index]
            row_start, row_end = starts[vertices[local_index]], stops[vertices[local_index]]
            if (
                index >= target_count
                and values[local_index] < threshold
                and row_end - row_start > _HUB_DEGREE
            ):
                row_end = row_start + _HUB_SAMPLE_SIZE
            if arc_count + np.uint64(row_end - row_start) > len(local_sources):
                reset_workspace(workspace, int(np.int64(visited_count)))
                return -1, error_bound
            for arc in range(np.uint64(row_start), np.uint64(row_end)):
                local_sources[arc_count] = sources[arc]
                if is_weighted:
                    weights[arc_count] = arc_weights[arc]
                arc_count += _ONE
            local_indptr[index + _ONE] = arc_count
        # Convert the new arcs to local indices, assigning one to each newly visited vertex.
        previous_visited = visited_count
        for arc in range(np.uint64(local_indptr[previous_expanded]), arc_count):
            prefetch(local_indices, local_sources[min(arc + _PREFETCH_DISTANCE, arc_count - _ONE)])
            vertices[visited_count] = vertex = local_sources[arc]
            local_index = np.uint64(local_indices[vertex])
            is_new = np.uint64(local_index == 0)
            visited_count += is_new
            local_index += visited_count * is_new
            local_indices[vertex] = local_index
            local_sources[arc] = local_index - _ONE
        for index in range(previous_visited, visited_count):
            inverse_out_weight[index] = arcs.inverse_out_weight[vertices[index]]
            values[index] = 0
            sums[index] = 0
            is_expanded[index] = 0

        # Multiply by P over the expanded rows, and add this step's gain at the targets.
        for index in range(expanded_count):
            value = values[expanded[index]]
            total = 0.0
            if is_weighted:
                for arc in range(
                    np.uint64(local_indptr[index]), np.uint64(local_indptr[index + _ONE])
                ):
                    sums[local_sources[arc]] += weights[arc] * value
                    total += weights[arc] * values[local_sources[arc]]
            else:
                for arc in range(
                    np.uint64(local_indptr[index]), np.uint64(local_indptr[index + _ONE])
                ):
                    sums[local_sources[arc]] += value
                    total += values[local_sources[arc]]
            pulled[index] = total
        for index in range(expanded_count if arcs.is_symmetric else _ZERO):
            sums[expanded[index]] = max(sums[expanded[index]], pulled[index])
        for index in range(visited_count):
            values[index] = sums[index] * inverse_out_weight[index]
        sums[:visited_count] = 0.0
        returns[step] = values[0]
        for index in range(len(targets)):
            values[index] = schedule.gains[step] + (0.0 if schedule.is_absorbing else values[index])
    return int(np.int64(visited_count)), error_bound


@compile_kernel
def reset_workspace(workspace: PushWorkspace, visited_count: int) -> None:
    """Zero `workspace.local_indices` for the visited vertices, to prepare for another push."""
    for index in range(visited_count):
        workspace.local_indices[workspace.vertices[index]] = 0


@compile_kernel(inline=True)
def _pack_entry(value: Any, vertex: int | np.int64) -> np.uint64:
    """Return |`value`| and `vertex` packed into one 64-bit entry, as in `pruned_rows`."""
    bits = np.uint64(np.float32(abs(value)).view(np.uint32))
    return bits << _VALUE_SHIFT | _COLUMN_MASK - np.uint64(vertex)


@compile_kernel
def _collect_reverse_candidates(
    arcs: ReverseArcs,
    entry_filter: EntryFilter,
    target: int,
    workspace: PushWorkspace,
    visited_count: int,
) -> int:
    """Collect a packed entry for each vertex eligible for the row of `target`; return the count.

    An entry's value is the reverse score, plus the estimated forward score if the graph is
    symmetric and the filter bidirectional. Overwrites `candidates` and `is_expanded` of
    `workspace`.
    """
    local_indices, vertices, inverse_out_weight, values, _, is_excluded, _, _, candidates, _, _ = (
        workspace
    )
    is_excluded[:visited_count] = 0  # reused to flag the excluded vertices
    count = 0
    if len(entry_filter.excluded.indptr):
        for arc in range(
            entry_filter.excluded.indptr[target], entry_filter.excluded.indptr[target + 1]
        ):
            is_excluded[max(local_indices[entry_filter.excluded.indices[arc]] - 1, 0)] = 1
    # On a symmetric graph, forward score ≈ reverse score * the ratio of the weighted degrees.
    ratio = inverse_out_weight[0] * (entry_filter.is_bidirectional & arcs.is_symmetric)
    for index in range(1, visited_count):
        if not is_excluded[index] and (
            not len(entry_filter.is_allowed) or entry_filter.is_allowed[vertices[index]]
        ):
            candidates[count] = _pack_entry(
                values[index] + values[index] * ratio / inverse_out_weight[index], vertices[index]
            )
            count += candidates[count] >> _VALUE_SHIFT > 0
    return count


@compile_kernel
def push_targets(
    arcs: ReverseArcs,
    schedule: PushSchedule,
    entry_filter: EntryFilter,
    targets: np.ndarray,
    workspace: PushWorkspace,
    forward_rows: np.ndarray,
    forward_entries: np.ndarray,
    reverse_entries: np.ndarray,
    reverse_ends: np.ndarray,
    max_pruned: np.ndarray,
    returns: np.ndarray,
) -> tuple[int, int, bool]:
    """Push from each target; return (targets finished, forward entries, workspace overflowed).

    A push computes the closeness c(v, target) for many v, which yields two kinds of entries:

    - Forward, for row v. `forward_rows` receives v, and `forward_entries` the value packed with the
      target. Both have shape (forward capacity,).
    - Reverse, for the target's row. `reverse_entries`, of shape (reverse capacity,), receives the
      value packed with v. `reverse_ends` and `max_pruned`, of shape (targets,) like `targets`,
      receive each target's end offset and its largest pruned value.

    Modifies those five arrays, `workspace`, and `returns`, of shape (targets or 1, steps), as in
    `push_column`. Stops early if an output array is full. A push is repeated with finer thresholds
    until its top-k exceeds them by `threshold_margin`.
    """
    vertices = workspace.vertices
    inverse_out_weight = workspace.inverse_out_weight
    values = workspace.values
    candidates = workspace.candidates
    histogram = np.zeros(HISTOGRAM_BINS, np.int32)
    forward_count = 0
    reverse_offset = 0
    for target_index in range(len(targets)):
        target = targets[target_index]
        threshold_scale = 1.0
        visited_count = 0
        count = 0
        for attempt in range(_MAX_ATTEMPTS):
            single_target = targets[target_index : target_index + 1]
            visited_count, _ = push_column(
                arcs,
                schedule,
                single_target,
                threshold_scale,
                workspace,
                returns[target_index % len(returns)],
            )
            if visited_count < 0:
                return target_index, forward_count, True
            max_unexpanded = 0.0
            confident_count = 0
            for index in range(visited_count * (entry_filter.reverse_count > 0)):
                max_unexpanded = max(
                    max_unexpanded, values[index] * (workspace.is_expanded[index] == 0)
                )
            count = (
                _collect_reverse_candidates(arcs, entry_filter, target, workspace, visited_count)
                if entry_filter.reverse_count
                else 0
            )
            min_confident_entry = _pack_entry(
                entry_filter.threshold_margin * threshold_scale * schedule.thresholds[-1],
                MAX_PACKED_COLUMNS,
            )
            for index in range(count):
                confident_count += candidates[index] > min_confident_entry
            if (
                confident_count >= entry_filter.top
                or max_unexpanded == 0
                or attempt == _MAX_ATTEMPTS - 1
            ):
                break
            reset_workspace(workspace, visited_count)
            threshold_scale = min(threshold_scale / 4, max_unexpanded / schedule.thresholds[-1] / 2)
        if forward_count + visited_count > len(
            forward_rows
        ) or reverse_offset + visited_count >= len(reverse_entries):
            reset_workspace(workspace, visited_count)
            return target_index, forward_count, False

        # Write the reverse entries.
        above_threshold_count = 0
        for index in range(count * (entry_filter.reverse_threshold < np.inf)):
            above_threshold_count += candidates[index] >= _pack_entry(
                entry_filter.reverse_threshold, MAX_PACKED_COLUMNS
            )
        count, max_pruned[target_index] = select_largest(
            candidates[:count],
            max(entry_filter.reverse_count, above_threshold_count),
            histogram,
            reverse_entries[reverse_offset:],
        )
        for index in range(reverse_offset, reverse_offset + count):
            vertex = np.int64(_COLUMN_MASK - (reverse_entries[index] & _COLUMN_MASK))
            reverse_entries[index] = _pack_entry(
                values[workspace.local_indices[vertex] - 1], vertex
            )
        reverse_ends[target_index] = reverse_offset = reverse_offset + count

        # Write the forward entries.
        if entry_filter.min_forward_score < np.inf and (
            not len(entry_filter.is_allowed) or entry_filter.is_allowed[target]
        ):
            ratio = inverse_out_weight[0] * (entry_filter.is_bidirectional & arcs.is_symmetric)
            for index in range(
                1 if schedule.is_absorbing or len(entry_filter.excluded.indptr) else 0,
                visited_count,
            ):
                value = values[index]
                vertex = vertices[index]
                if ratio:
                    score = value + value * ratio / inverse_out_weight[index]
                else:
                    score = value * max(1.0, arcs.out_degrees[vertex] / entry_filter.typical_degree)
                if score >= entry_filter.min_forward_score and not (
                    len(entry_filter.excluded.indptr)
                    and find_arc(
                        entry_filter.excluded.indptr, entry_filter.excluded.indices, vertex, target
                    )
                    >= 0
                ):
                    forward_rows[forward_count] = vertex
                    forward_entries[forward_count] = _pack_entry(value, target)
                    forward_count += 1
        reset_workspace(workspace, visited_count)
    return len(targets), forward_count, False


@compile_kernel
def merge_top_entries(
    forward: Csr, reverse: Csr, marks: np.ndarray, top_entries: np.ndarray, directions: np.ndarray
) -> None:
    """Write the top-k of `forward` + `reverse` for each row to `top_entries`.

    Both matrices hold packed entries in `indices`. Overwrites `top_entries`, of shape
    (rows, top + 1) with a spare last column, and `directions`, of shape (rows, top): 1 for a
    forward entry, 2 for a reverse entry and 3 for both. `marks`, of shape (n,), is all zeros before
    and after; meanwhile it holds -(index + 1) for a reverse entry, or 3 once that is merged.
    """
    max_length = 1
    for row in range(len(top_entries)):
        forward_length = forward.indptr[row + 1] - forward.indptr[row]
        max_length = max(max_length, forward_length + reverse.indptr[row + 1] - reverse.indptr[row])
    candidates = np.empty(max_length, np.uint64)
    histogram = np.zeros(HISTOGRAM_BINS, np.int32)
    for row in range(len(top_entries)):
        forward_entries = forward.indices[forward.indptr[row] : forward.indptr[row + 1]]
        reverse_entries = reverse.indices[reverse.indptr[row] : reverse.indptr[row + 1]]
        count = len(reverse_entries)
        for index in range(count):
            candidates[index] = reverse_entries[index]
            marks[~reverse_entries[index] & _COLUMN_MASK] = -(index + 1)
        for entry in forward_entries:
            index = -marks[~entry & _COLUMN_MASK] - 1 if len(reverse_entries) else -1
            if index < 0:
                candidates[count] = entry
                count += 1
            else:
                forward_value = np.uint32(entry >> _VALUE_SHIFT).view(np.float32)
                reverse_value = np.uint32(candidates[index] >> _VALUE_SHIFT).view(np.float32)
                candidates[index] = _pack_entry(
                    forward_value + reverse_value, np.int64(~entry & _COLUMN_MASK)
                )
                marks[~entry & _COLUMN_MASK] = 3
        kept_count, _ = select_largest(
            candidates[:count], top_entries.shape[1] - 1, histogram, top_entries[row]
        )
        top_entries[row, kept_count:] = 0
        for index in range(kept_count):
            mark = marks[~top_entries[row, index] & _COLUMN_MASK] if len(reverse_entries) else 0
            directions[row, index] = 2 if mark < 0 else max(mark, 1)
        for entry in reverse_entries:
            marks[~entry & _COLUMN_MASK] = 0


@compile_kernel
def group_by_key(
    keys: np.ndarray,
    shift: int,
    entries: np.ndarray,
    cursors: np.ndarray,
    sorted_keys: np.ndarray,
    sorted_entries: np.ndarray,
) -> None:
    """Counting-sort `keys` and `entries`, of shape (entries,), by `keys >> shift`.

    Group g is written from `cursors[g]`, of shape (groups,). Modifies `cursors`, and `sorted_keys`
    and `sorted_entries`, which have shape (entries,), or are empty for the counting pass.
    """
    for index in range(len(keys)):
        group = keys[index] >> shift
        if len(sorted_entries):
            sorted_keys[cursors[group]] = keys[index]
            sorted_entries[cursors[group]] = entries[index]
        cursors[group] += 1


@compile_kernel
def find_max_degree_neighbors(arcs: Csr, hubs: np.ndarray) -> None:
    """Set `hubs[row]` to the vertex of highest degree among `row` and its leading neighbors.

    Reads at most `_HUB_SAMPLE_SIZE` neighbors per row. Modifies only `hubs`, of shape (rows,).
    """
    indptr, indices, _ = arcs
    for row in range(len(hubs)):
        hubs[row] = row
        max_degree = indptr[row + 1] - indptr[row]
        for neighbor in indices[indptr[row] : min(indptr[row + 1], indptr[row] + _HUB_SAMPLE_SIZE)]:
            if indptr[neighbor + 1] - indptr[neighbor] > max_degree:
                hubs[row] = neighbor
                max_degree = indptr[neighbor + 1] - indptr[neighbor]

"""Bounds on the closeness to a target, from its neighborhood (Sarkar and Moore, 2007).

The neighborhood is `members[:count]`, and begins with the target vertices. `slots`, of shape (n,),
holds each member's index in `members`, and -1 for every other vertex.
"""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel

_SEARCH_COST = 16  # cost of a binary search in a hub's row, in arcs scanned linearly


@compile_kernel
def _extract_transitions(
    outgoing: Csr, inverse_out_weight: np.ndarray, slots: np.ndarray, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return (indptr, indices, probabilities, exit probabilities) of P restricted to `members`.

        P(u, v) = weight(u, v) inverse_out_weight[u],   exit(u) = 1 - Σ_(v in members) P(u, v).

    Rows and columns are slots. `inverse_out_weight` has shape (n,), and `members` and the exit
    probabilities (members,). Modifies no argument.
    """
    indptr, indices, weights = outgoing
    count = len(members)
    capacity = 1
    for vertex in members:
        capacity += min(indptr[vertex + 1] - indptr[vertex], count)
    local_indptr = np.zeros(count + 1, np.uint64)
    exit_probabilities = np.zeros(count)
    local_indices = np.empty(capacity, np.uint32)
    probabilities = np.empty(capacity)
    entry_count = 0
    for slot, vertex in enumerate(members):
        row_start = indptr[vertex]
        row_end = indptr[vertex + 1]
        first_entry = entry_count
        if row_end - row_start > _SEARCH_COST * count:
            for other in range(count):
                arc = row_start + np.searchsorted(indices[row_start:row_end], members[other])
                if arc < row_end and indices[arc] == members[other]:
                    local_indices[entry_count] = other
                    probabilities[entry_count] = weights[arc] if len(weights) else 1.0
                    entry_count += 1
        else:
            for arc in range(row_start, row_end):
                other = slots[indices[arc]]
                local_indices[entry_count] = other
                probabilities[entry_count] = weights[arc] if len(weights) else 1.0
                entry_count += other >= 0
        stay_probability = 0.0
        for arc in range(first_entry, entry_count):
            probabilities[arc] *= inverse_out_weight[vertex]
            stay_probability += probabilities[arc]
        if entry_count - first_entry < row_end - row_start:
            exit_probabilities[slot] = max(1 - stay_probability, 0.0)
        local_indptr[slot + 1] = entry_count
    return local_indptr, local_indices[:entry_count], probabilities, exit_probabilities


@compile_kernel
def bound_closeness(
    outgoing: Csr,
    incoming: Csr,
    inverse_out_weight: np.ndarray,
    slots: np.ndarray,
    members: np.ndarray,
    target_count: int,
    gains: np.ndarray,
    tail_gain: float,
) -> tuple[np.ndarray, float, np.ndarray]:
    """Return (member bounds, upper bound for non-members, boundary slots).

    This is Algorithm 1 of Sarkar's thesis. A first visit to a target at step t gains `gains[t]`,
    and one after the last step at most `tail_gain`. A walk that exits gains 0 at worst; at best it
    re-enters immediately at the best boundary member. Backward from the last step:

        lower = P lower,   upper = P upper + exit * outside_bound,   both gains[t] at a target.

    `gains` has shape (steps,), `inverse_out_weight` (n,) and `members` (members,). The bounds have
    shape (members, 2), as (lower, upper). Modifies no argument.
    """
    local_indptr, local_indices, probabilities, exit_probabilities = _extract_transitions(
        outgoing, inverse_out_weight, slots, members
    )
    external_in_degree = incoming.indptr[members + 1] - incoming.indptr[members]
    for slot in local_indices:
        external_in_degree[slot] -= 1
    boundary = np.flatnonzero(external_in_degree)

    bounds = np.zeros((len(members), 2))
    previous_bounds = np.zeros((len(members), 2))
    bounds[:, 1] = outside_bound = tail_gain
    for step in range(len(gains) - 1, 0, -1):
        bounds, previous_bounds = previous_bounds, bounds
        previous_bounds[:target_count] = gains[step]
        for slot in range(target_count, len(members)):
            lower = 0.0
            upper = exit_probabilities[slot] * outside_bound
            for arc in range(local_indptr[slot], local_indptr[slot + 1]):
                lower += probabilities[arc] * previous_bounds[local_indices[arc], 0]
                upper += probabilities[arc] * previous_bounds[local_indices[arc], 1]
            bounds[slot, 0] = lower
            bounds[slot, 1] = upper
        for slot in boundary:
            outside_bound = max(outside_bound, previous_bounds[slot, 1])
    bounds[:target_count] = gains[0]
    return bounds, outside_bound if len(boundary) else 0.0, boundary


@compile_kernel
def add_members(slots: np.ndarray, members: np.ndarray, count: int, vertices: np.ndarray) -> int:
    """Append the `vertices` that are not yet members, up to capacity, and return the new count.

    `members` has shape (capacity,) and `vertices` (candidates,). Modifies `slots` and `members`.
    """
    for vertex in vertices:
        if slots[vertex] < 0 and count < len(members):
            slots[vertex] = count
            members[count] = vertex
            count += 1
    return count


@compile_kernel
def add_in_neighbors(
    incoming: Csr, slots: np.ndarray, members: np.ndarray, count: int, selected_slots: np.ndarray
) -> int:
    """Add the in-neighbors of the members in `selected_slots`, and return the new count.

    `members` has shape (capacity,) and `selected_slots` (selected,). Modifies `slots` and
    `members`.
    """
    for slot in selected_slots:
        vertex = members[slot]
        count = add_members(
            slots,
            members,
            count,
            incoming.indices[incoming.indptr[vertex] : incoming.indptr[vertex + 1]],
        )
    return count

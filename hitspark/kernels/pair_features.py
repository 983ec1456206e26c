"""Link prediction features of vertex pairs, computed from the neighborhoods of both endpoints.

`sources` and `targets` have shape (pairs,), and the indices in each adjacency row are sorted. P is
the transition matrix and d the degree. `workspace` has shape (n, 8). `reached`, of shape (steps,
capacity), lists the vertices reached at each step, and `reached_counts`, of shape (steps,), counts
them. `hidden_edge` is an edge to treat as absent, or (-1, -1).
"""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.selection import bisect_range

# Columns of `compute_walk_features`. The first five are the source's; add 1 for the target's.
DEGREE, MEAN_DEGREE, RETURN_2, RETURN_3, RETURN_4 = range(0, 10, 2)
COMMON_NEIGHBORS = 10
MEETING_PROBABILITIES = 11  # P^t(u, v) / d(v), for t from 2 to 6
PAIR_FEATURE_COUNT = 16

# Columns of the workspace, whose row for a vertex fits in one cache line.
_FROM_SOURCE = 0  # P^t(source, vertex), in three columns for t = 1, 2, 3
_INVERSE_DEGREE = 3
_FROM_TARGET = 4  # P^t(target, vertex), in two columns for t = 1, 2
_WORKSPACE_COLUMNS = 8


@compile_kernel(inline=True)
def _sum_common_neighbors(arcs: Csr, vertex_weights: np.ndarray, u: int, v: int) -> float:
    """Return Σ vertex_weights[z] over the common neighbors z of `u` and `v`.

    `vertex_weights` has shape (n,), or is empty for unit weights. Modifies no argument.
    """
    indptr, indices, _ = arcs
    if indptr[u + 1] - indptr[u] > indptr[v + 1] - indptr[v]:
        u, v = v, u
    total = 0.0
    position = indptr[v]
    stop = indptr[v + 1]
    for arc in range(indptr[u], indptr[u + 1]):
        position = bisect_range(indices, position, stop, indices[arc])
        if position < stop and indices[position] == indices[arc]:
            total += vertex_weights[indices[position]] if len(vertex_weights) else 1.0
    return total


@compile_kernel
def score_common_neighbors(
    arcs: Csr, vertex_weights: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Return Σ_z A(u, z) vertex_weights[z] A(z, v) for each pair (u, v), with shape (pairs,).

    The graph is unweighted. `vertex_weights` has shape (n,), or is empty for unit weights. Modifies
    no argument.
    """
    totals = np.empty(len(sources))
    for pair in range(len(sources)):
        totals[pair] = _sum_common_neighbors(arcs, vertex_weights, sources[pair], targets[pair])
    return totals


@compile_kernel(inline=True)
def _add_two_step_probabilities(
    outgoing: Csr,
    inverse_out_weight: np.ndarray,
    start: int,
    probabilities: np.ndarray,
    scale: float,
) -> None:
    """Add P²(start, ·) to `probabilities` if `scale` is 1, or zero those entries if it is 0.

    Both arrays have shape (n,). Modifies only `probabilities`.
    """
    indptr, indices, weights = outgoing
    for first_arc in range(indptr[start], indptr[start + 1]):
        middle = indices[first_arc]
        first_probability = inverse_out_weight[start] * (
            weights[first_arc] if len(weights) else 1.0
        )
        for arc in range(indptr[middle], indptr[middle + 1]):
            second_probability = inverse_out_weight[middle] * (
                weights[arc] if len(weights) else 1.0
            )
            probabilities[indices[arc]] = scale * (
                probabilities[indices[arc]] + first_probability * second_probability
            )


@compile_kernel
def compute_three_step_probabilities(
    outgoing: Csr,
    incoming: Csr,
    inverse_out_weight: np.ndarray,
    sources: np.ndarray,
    targets: np.ndarray,
) -> np.ndarray:
    """Return P³(source, target) for each pair, with shape (pairs,).

    `inverse_out_weight` has shape (n,). Consecutive pairs with the same source reuse the first two
    steps. Modifies no argument.
    """
    indptr, indices, weights = incoming
    probabilities = np.zeros(len(inverse_out_weight))
    totals = np.zeros(len(sources))
    for pair in range(len(sources)):
        if pair == 0 or sources[pair] != sources[pair - 1]:
            if pair:
                _add_two_step_probabilities(
                    outgoing, inverse_out_weight, sources[pair - 1], probabilities, 0.0
                )
            _add_two_step_probabilities(
                outgoing, inverse_out_weight, sources[pair], probabilities, 1.0
            )
        for arc in range(indptr[targets[pair]], indptr[targets[pair] + 1]):
            last_probability = inverse_out_weight[indices[arc]] * (
                weights[arc] if len(weights) else 1.0
            )
            totals[pair] += probabilities[indices[arc]] * last_probability
    return totals


@compile_kernel(inline=True)
def _get_hidden_neighbor(vertex: int, hidden_edge: tuple[int, int]) -> int:
    """Return the other endpoint of `hidden_edge` if `vertex` is one of them, and otherwise -1."""
    if vertex == hidden_edge[0]:
        return hidden_edge[1]
    return hidden_edge[0] if vertex == hidden_edge[1] else -1


@compile_kernel
def _propagate_walk(
    arcs: Csr,
    start: int,
    hidden_edge: tuple[int, int],
    arc_budget: int,
    workspace: np.ndarray,
    column: int,
    reached: np.ndarray,
    reached_counts: np.ndarray,
) -> None:
    """Write P^t(start, ·) to `workspace[:, column + t - 1]`, for t from 1 to len(reached_counts).

    Each step reads at most about `arc_budget` arcs: the first takes a strided sample of a hub's
    row, and later ones skip vertices with a mass per arc below 1 / `arc_budget`. Modifies
    `workspace`, `reached` and `reached_counts`.
    """
    indptr, indices, _ = arcs
    stride = 1 + (indptr[start + 1] - indptr[start]) // arc_budget
    hidden_neighbor = _get_hidden_neighbor(start, hidden_edge)
    count = 0
    for arc in range(indptr[start], indptr[start + 1], stride):
        if indices[arc] != hidden_neighbor:
            workspace[indices[arc], column] = stride * workspace[start, _INVERSE_DEGREE]
            reached[0, count] = indices[arc]
            count += 1
    reached_counts[0] = count
    for step in range(1, len(reached_counts)):
        count = 0
        for vertex in reached[step - 1, : reached_counts[step - 1]]:
            mass_per_arc = workspace[vertex, column + step - 1] * workspace[vertex, _INVERSE_DEGREE]
            if mass_per_arc * arc_budget < 1:
                continue
            hidden_neighbor = _get_hidden_neighbor(vertex, hidden_edge)
            for neighbor in indices[indptr[vertex] : indptr[vertex + 1]]:
                if neighbor != hidden_neighbor:
                    reached[step, count] = neighbor
                    count += workspace[neighbor, column + step] == 0
                    workspace[neighbor, column + step] += mass_per_arc
        reached_counts[step] = count


@compile_kernel(inline=True)
def _clear_probabilities(
    workspace: np.ndarray, column: int, reached: np.ndarray, reached_counts: np.ndarray
) -> None:
    """Zero the entries of `workspace` that `_propagate_walk` wrote. Modifies nothing else."""
    for step in range(len(reached_counts)):
        for vertex in reached[step, : reached_counts[step]]:
            workspace[vertex, column + step] = 0


@compile_kernel
def _compute_endpoint_features(
    workspace: np.ndarray,
    endpoint: int,
    column: int,
    reached: np.ndarray,
    reached_counts: np.ndarray,
    features: np.ndarray,
) -> None:
    """Compute the degree, mean neighbor degree and return probabilities of `endpoint`.

        P^(a+b)(u, u) = d(u) Σ_x P^a(u, x) P^b(u, x) / d(x),   by symmetry.

    Modifies only `features`, a view of the pair's feature row that is offset by 1 for the target.
    """
    degree = (
        np.rint(1 / workspace[endpoint, _INVERSE_DEGREE])
        if workspace[endpoint, _INVERSE_DEGREE]
        else 0.0
    )
    features[DEGREE] = degree
    for vertex in reached[0, : reached_counts[0]]:
        probability = workspace[vertex, column]
        inverse_degree = workspace[vertex, _INVERSE_DEGREE]
        features[MEAN_DEGREE] += probability / inverse_degree
        features[RETURN_2] += degree * probability * probability * inverse_degree
        features[RETURN_3] += degree * probability * workspace[vertex, column + 1] * inverse_degree
    for vertex in reached[1, : reached_counts[1]]:
        features[RETURN_4] += (
            degree * workspace[vertex, column + 1] ** 2 * workspace[vertex, _INVERSE_DEGREE]
        )


@compile_kernel
def _compute_meeting_probabilities(
    arcs: Csr,
    hidden_edge: tuple[int, int],
    arc_budget: int,
    workspace: np.ndarray,
    reached: np.ndarray,
    reached_counts: np.ndarray,
    meeting: np.ndarray,
) -> None:
    """Add P^t(u, v) / d(v) to `meeting[t - 2]`, for t from 2 to 6, source u and target v.

        P^(a+b)(u, v) / d(v) = Σ_x P^a(u, x) P^b(v, x) / d(x),   over the x that v reached.

    An odd t averages its two most balanced splits, so that the result is symmetric in u and v.
    Modifies only `meeting`, of shape (5,).
    """
    indptr, indices, _ = arcs
    for vertex in reached[0, : reached_counts[0]]:
        target_mass = workspace[vertex, _FROM_TARGET] * workspace[vertex, _INVERSE_DEGREE]
        meeting[0] += target_mass * workspace[vertex, _FROM_SOURCE]
        meeting[1] += target_mass * workspace[vertex, _FROM_SOURCE + 1] / 2
    for vertex in reached[1, : reached_counts[1]]:
        target_mass = workspace[vertex, _FROM_TARGET + 1] * workspace[vertex, _INVERSE_DEGREE]
        meeting[1] += target_mass * workspace[vertex, _FROM_SOURCE] / 2
        meeting[2] += target_mass * workspace[vertex, _FROM_SOURCE + 1]
        meeting[3] += target_mass * workspace[vertex, _FROM_SOURCE + 2] / 2
        if target_mass * arc_budget < 1:
            continue
        # The target's third step is used immediately, and is not stored.
        hidden_neighbor = _get_hidden_neighbor(vertex, hidden_edge)
        two_step_sum = 0.0
        three_step_sum = 0.0
        for neighbor in indices[indptr[vertex] : indptr[vertex + 1]]:
            inverse_degree = workspace[neighbor, _INVERSE_DEGREE] * (neighbor != hidden_neighbor)
            two_step_sum += inverse_degree * workspace[neighbor, _FROM_SOURCE + 1]
            three_step_sum += inverse_degree * workspace[neighbor, _FROM_SOURCE + 2]
        meeting[3] += target_mass * two_step_sum / 2
        meeting[4] += target_mass * three_step_sum


@compile_kernel(inline=True)
def _set_inverse_degree(
    arcs: Csr, workspace: np.ndarray, vertex: int, hidden_arc_count: int
) -> None:
    """Store 1 / (degree - `hidden_arc_count`) for `vertex` in `workspace`; 0 if no arcs remain."""
    degree = arcs.indptr[vertex + 1] - arcs.indptr[vertex] - hidden_arc_count
    workspace[vertex, _INVERSE_DEGREE] = 1 / degree if degree else 0


@compile_kernel
def allocate_feature_workspace(arcs: Csr) -> np.ndarray:
    """Return a workspace for `compute_walk_features`, of shape (n, 8), with inverse degrees set."""
    workspace = np.zeros((len(arcs.indptr) - 1, _WORKSPACE_COLUMNS), np.float32)
    for vertex in range(len(workspace)):
        _set_inverse_degree(arcs, workspace, vertex, 0)
    return workspace


@compile_kernel
def compute_walk_features(
    arcs: Csr, arc_budget: int, workspace: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the features, of shape (pairs, PAIR_FEATURE_COUNT), and adjacency flags, (pairs,).

    The graph is symmetric and unweighted. A pair's own edge is hidden from its features.
    Consecutive non-adjacent pairs with the same source reuse the source's probabilities. Modifies
    only `workspace`, and restores it before returning.
    """
    indptr, indices, _ = arcs
    features = np.zeros((len(sources), PAIR_FEATURE_COUNT))
    is_linked = np.zeros(len(sources), np.bool_)
    # Rows 0 to 2 are for the source's three steps, and rows 3 and 4 for the target's two.
    reached = np.empty((5, min(len(workspace), 4 * arc_budget) + 1), np.int64)
    reached_counts = np.zeros(5, np.int64)
    unit_weights = np.empty(0)
    for pair in range(len(sources)):
        source = sources[pair]
        target = targets[pair]
        row = features[pair]
        position = bisect_range(indices, indptr[source], indptr[source + 1], target)
        is_linked[pair] = position < indptr[source + 1] and indices[position] == target
        hidden_edge = (source, target) if is_linked[pair] else (-1, -1)
        for endpoint in (source, target):
            _set_inverse_degree(arcs, workspace, endpoint, is_linked[pair])

        if pair and source == sources[pair - 1] and not (is_linked[pair] or is_linked[pair - 1]):
            row[:COMMON_NEIGHBORS:2] = features[pair - 1, :COMMON_NEIGHBORS:2]
        else:
            _clear_probabilities(workspace, _FROM_SOURCE, reached[:3], reached_counts[:3])
            _propagate_walk(
                arcs,
                source,
                hidden_edge,
                arc_budget,
                workspace,
                _FROM_SOURCE,
                reached[:3],
                reached_counts[:3],
            )
            _compute_endpoint_features(
                workspace, source, _FROM_SOURCE, reached[:3], reached_counts[:3], row
            )
        _propagate_walk(
            arcs,
            target,
            hidden_edge,
            arc_budget,
            workspace,
            _FROM_TARGET,
            reached[3:],
            reached_counts[3:],
        )
        _compute_endpoint_features(
            workspace, target, _FROM_TARGET, reached[3:], reached_counts[3:], row[1:]
        )
        _compute_meeting_probabilities(
            arcs,
            hidden_edge,
            arc_budget,
            workspace,
            reached[3:],
            reached_counts[3:],
            row[MEETING_PROBABILITIES:],
        )
        row[COMMON_NEIGHBORS] = _sum_common_neighbors(arcs, unit_weights, source, target)
        for endpoint in (source, target):
            # An endpoint with a self-loop is a common neighbor only through the hidden edge.
            position = bisect_range(indices, indptr[endpoint], indptr[endpoint + 1], endpoint)
            row[COMMON_NEIGHBORS] -= (
                is_linked[pair]
                and position < indptr[endpoint + 1]
                and indices[position] == endpoint
            )
            _set_inverse_degree(arcs, workspace, endpoint, 0)
        row[COMMON_NEIGHBORS] = max(row[COMMON_NEIGHBORS], 0)
        _clear_probabilities(workspace, _FROM_TARGET, reached[3:], reached_counts[3:])
    _clear_probabilities(workspace, _FROM_SOURCE, reached[:3], reached_counts[:3])
    return features, is_linked

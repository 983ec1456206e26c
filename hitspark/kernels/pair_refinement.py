"""Refine an embedding's hitting times between nearby vertices by a local forward push.

The model's heights are accurate for a walk that mixes before it hits its target. So probability
mass is pushed from the source, with the target absorbing, and each push adds its mass to the
expected step count. The residual mass is charged the model's estimate from its vertex:

    h(i, j) = Σ pushed mass + Σ_v residual(v) * model(v, j).

`points`, of shape (n, dimensions + 2), is the embedding, as in `coordinates`. It holds commute
times if `commute` is true, and otherwise hitting times.
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.elimination import solve_by_elimination
from hitspark.kernels.jit import compile_kernel

# The affinity is the probability of arriving within two steps. A vertex is pushed while its mass
# per arc exceeds a threshold fraction of the residual mass, and a stronger affinity gets a finer
# threshold. These were tuned on ca-GrQc and wiki-Vote, and their scaling with the graph's size on
# ca-CondMat, as-caida and com-dblp.
_MIN_AFFINITY = 1.5e-3
_STRONG_AFFINITY = 1e-2
_COARSE_THRESHOLD = 1e-3
_FINE_THRESHOLD = 1.5e-4
# Above this size, exact solves cost more, so the thresholds shrink in proportion.
_REFERENCE_ARC_COUNT = 150_000
_MAX_REFINEMENT = 16
_WORK_BUDGET_FACTOR = 8  # a push traverses about this / threshold arcs at most
_MIN_RESIDUAL_MASS = 1e-9  # a push stops once less mass than this is unabsorbed
_MAX_ASYMMETRY = 0.5  # of |h(i, j) - h(j, i)|, as a fraction of the commute time's lower bound

# Values of `RefinementWorkspace.state`. An unreached vertex has 0.
_REACHED = 1
_QUEUED = 2
_ABSORBING = 3  # the target, which is never queued


class ModelGraph(NamedTuple):
    """A model's copy of the graph, with arrays of shape (vertices,)."""

    arcs: Csr
    degree: np.ndarray  # weighted degree
    diagonal: np.ndarray  # K(j, j), which splits a commute time into its two hitting times
    volume: np.ndarray  # the sum of the degrees in each vertex's component


class RefinementWorkspace(NamedTuple):
    """One thread's arrays for refining pairs.

    `mass` and `state` have shape (n,), and are all zeros between calls. `reached` and `queue` have
    shape (n + 1,).
    """

    mass: np.ndarray
    state: np.ndarray  # 0, _REACHED, _QUEUED or _ABSORBING
    reached: np.ndarray
    queue: np.ndarray

    @staticmethod
    def from_size(size: int) -> RefinementWorkspace:
        """Allocate a workspace for `size` vertices."""
        return RefinementWorkspace(
            mass=np.zeros(size),
            state=np.zeros(size, np.uint8),
            reached=np.empty(size + 1, np.int32),
            queue=np.empty(size + 1, np.int32),
        )


@compile_kernel(inline=True)
def _bisect_left(indices: np.ndarray, low: int, high: int, value: int) -> int:
    """Return the first index in the sorted `indices[low:high]` whose element is >= `value`."""
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if indices[middle] < value else (low, middle)
    return low


@compile_kernel(inline=True)
def _compute_affinity(graph: ModelGraph, i: int, j: int) -> float:
    """Return d(i) (P + P²)(i, j), which is symmetric in `i` and `j` on an undirected graph."""
    indptr, indices, weights = graph.arcs
    total = 0.0
    if indptr[i + 1] - indptr[i] > indptr[j + 1] - indptr[j]:
        i, j = j, i
    j_arc, j_row_end = indptr[j], indptr[j + 1]
    for arc in range(indptr[i], indptr[i + 1]):
        middle = indices[arc]
        weight = weights[arc] if len(weights) else 1.0
        total += weight if middle == j else 0.0
        j_arc = _bisect_left(indices, j_arc, j_row_end, middle)
        if j_arc < j_row_end and indices[j_arc] == middle:
            total += weight * (weights[j_arc] if len(weights) else 1.0) / graph.degree[middle]
    return total


@compile_kernel
def _bound_resistance(graph: ModelGraph, i: int, j: int) -> tuple[float, float]:
    """Return (lower, upper) bounds on the effective resistance between `i` and `j`.

    By Rayleigh's monotonicity law, it decreases if all other vertices are merged into one, and
    increases if only the paths of one and two arcs are kept. The bounds coincide in a clique, where
    a push converges slowest. Modifies no argument.
    """
    indptr, indices, weights = graph.arcs
    if indptr[i + 1] - indptr[i] > indptr[j + 1] - indptr[j]:
        i, j = j, i
    direct_conductance = two_hop_conductance = 0.0
    j_arc, j_row_end = indptr[j], indptr[j + 1]
    for arc in range(indptr[i], indptr[i + 1]):
        middle = indices[arc]
        first_weight = weights[arc] if len(weights) else 1.0
        j_arc = _bisect_left(indices, j_arc, j_row_end, middle)
        if middle == j:
            direct_conductance = first_weight
        elif middle != i and j_arc < j_row_end and indices[j_arc] == middle:
            two_hop_conductance += 1 / (
                1 / first_weight + 1 / (weights[j_arc] if len(weights) else 1.0)
            )
    i_conductance = max(graph.degree[i] - direct_conductance, 0.0)
    j_conductance = max(graph.degree[j] - direct_conductance, 0.0)
    return 1 / (direct_conductance + 1 / (1 / i_conductance + 1 / j_conductance)), 1 / (
        direct_conductance + two_hop_conductance
    )


@compile_kernel(inline=True)
def _estimate_hitting_time(
    points: np.ndarray, diagonal: np.ndarray, commute: bool, i: int, j: int
) -> float:
    """Return the model's hitting time from `i` to `j`, which is at least 1.

    It is d(i, j), or (d(i, j) + diagonal[j] - diagonal[i]) / 2 if `commute`. `diagonal` has shape
    (n,). Modifies no argument.
    """
    squared_length = 0.0
    dimensions = points.shape[1] - 2
    for axis in range(dimensions):
        squared_length += (points[i, axis] - points[j, axis]) ** 2
    time = points[i, dimensions] + np.sqrt(squared_length) + points[j, dimensions + 1]
    return max((time + diagonal[j] - diagonal[i]) / 2 if commute else time, 1.0)


@compile_kernel
def _push_hitting_time(
    graph: ModelGraph,
    points: np.ndarray,
    commute: bool,
    i: int,
    j: int,
    workspace: RefinementWorkspace,
    threshold: float,
) -> float:
    """Return h(i, j) by the module's formula.

    A vertex is pushed while its mass per arc exceeds `threshold` times the unabsorbed mass.
    Modifies only `workspace`, and leaves it ready for reuse.
    """
    indptr, indices, weights = graph.arcs
    mass, state, reached, queue = workspace
    mass[i] = 1.0
    state[i] = _QUEUED
    reached[0] = i
    queue[0] = i
    state[j] = _ABSORBING
    reached_count = 1
    head = 0
    tail = 1
    expected_steps = 0.0
    work = 0
    last_scan_residual = 1.0
    while (
        head != tail and work < _WORK_BUDGET_FACTOR / threshold and 1 - mass[j] > _MIN_RESIDUAL_MASS
    ):
        vertex = queue[head]
        head = (head + 1) % len(queue)
        pushed_mass = mass[vertex]
        min_mass = threshold * (1 - mass[j])
        expected_steps = expected_steps + pushed_mass
        mass[vertex] = 0.0
        state[vertex] = _REACHED
        pushed_mass /= graph.degree[vertex]
        work += indptr[vertex + 1] - indptr[vertex]
        for arc in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
            neighbor = np.uint32(indices[arc])
            mass[neighbor] += pushed_mass * weights[arc] if len(weights) else pushed_mass
            reached[reached_count] = neighbor
            reached_count += state[neighbor] == 0
            state[neighbor] = max(state[neighbor], _REACHED)
            # This cheap test usually avoids loading the neighbor's degree.
            is_candidate = mass[neighbor] > min_mass and state[neighbor] == _REACHED
            if is_candidate and mass[neighbor] > min_mass * (
                indptr[neighbor + 1] - indptr[neighbor]
            ):
                queue[tail] = neighbor
                state[neighbor] = _QUEUED
                tail = (tail + 1) % len(queue)
        # Once the residual mass has halved, more vertices exceed the relative threshold.
        if head == tail and 1 - mass[j] < last_scan_residual / 2:
            last_scan_residual = 1 - mass[j]
            for neighbor in reached[:reached_count]:
                if mass[neighbor] > threshold * last_scan_residual * (
                    indptr[neighbor + 1] - indptr[neighbor]
                ):
                    queue[tail] = neighbor
                    state[neighbor] = _QUEUED
                    tail = (tail + 1) % len(queue)

    for neighbor in reached[:reached_count]:
        if mass[neighbor] > 0:
            expected_steps += mass[neighbor] * _estimate_hitting_time(
                points, graph.diagonal, commute, neighbor, j
            )
        mass[neighbor] = 0.0
        state[neighbor] = 0
    mass[j] = 0.0
    state[j] = 0
    return max(expected_steps, 1.0)


@compile_kernel
def refine_time(
    graph: ModelGraph,
    points: np.ndarray,
    commute: bool,
    i: int,
    j: int,
    workspace: RefinementWorkspace,
) -> float:
    """Return the refined hitting or commute time between the distinct vertices `i` and `j`.

    The result of `_push_hitting_time` is clipped to the bounds that the effective resistance
    implies. Returns 0 if the affinity is too low for a push to matter. Modifies only `workspace`.
    """
    refinement = min(max(len(graph.arcs.indices) / _REFERENCE_ARC_COUNT, 1.0), _MAX_REFINEMENT)
    affinity = _compute_affinity(graph, i, j) * refinement
    if affinity < _MIN_AFFINITY * (
        min(graph.degree[i], graph.degree[j]) if commute else graph.degree[i]
    ):
        return 0.0
    # A commute time is the component's volume times the resistance.
    min_resistance, max_resistance = _bound_resistance(graph, i, j)
    asymmetry = graph.diagonal[j] - graph.diagonal[i]  # h(i, j) - h(j, i)
    total = 0.0
    for _ in range(1 + commute):
        probability = affinity / graph.degree[i]
        if probability < _MIN_AFFINITY:
            total += _estimate_hitting_time(points, graph.diagonal, commute, i, j)
        else:
            # A commute time needs two pushes, but is larger and tolerates coarser ones.
            threshold = (
                _FINE_THRESHOLD if probability > _STRONG_AFFINITY else _COARSE_THRESHOLD
            ) * (1 + 2 * commute)
            total += _push_hitting_time(
                graph, points, commute, i, j, workspace, threshold / refinement
            )
        i, j = j, i
    if commute:
        return min(max(total, graph.volume[i] * min_resistance), graph.volume[i] * max_resistance)
    # The asymmetry splits those bounds by direction, unless the diagonal's error dominates.
    if abs(asymmetry) < _MAX_ASYMMETRY * graph.volume[i] * min_resistance:
        total = max(total, (graph.volume[i] * min_resistance + asymmetry) / 2)
        total = min(total, (graph.volume[i] * max_resistance + asymmetry) / 2)
    return max(min(total, graph.volume[i] * max_resistance - 1), 1.0)


@compile_kernel
def refine_times(
    graph: ModelGraph,
    points: np.ndarray,
    commute: bool,
    sources: np.ndarray,
    targets: np.ndarray,
    workspace: RefinementWorkspace,
    times: np.ndarray,
) -> None:
    """Replace the model's `times` by the result of `refine_time`, for the nearby pairs.

    `sources`, `targets` and `times` have shape (pairs,). Modifies `times` and `workspace`.
    """
    for pair in range(len(times)):
        i = sources[pair]
        j = targets[pair]
        if i != j and _compute_affinity(graph, i, j) > 0:
            times[pair] = refine_time(graph, points, commute, i, j, workspace) or times[pair]


@compile_kernel
def _run_bfs(
    arcs: Csr, start: int, target: int | np.int64, workspace: RefinementWorkspace
) -> tuple[int, int]:
    """Search breadth-first from `start`, and return (final depth, reached vertex count).

    Stops on reaching `target`, unless it is -1. Modifies only `workspace`, whose `reached` then
    lists the vertices in order of discovery.
    """
    is_visited = workspace.state
    reached = workspace.reached
    reached[0] = start
    is_visited[start] = 1
    count = 1
    depth = 0
    head = 0
    level_end = 0
    while head < count and not (target >= 0 and is_visited[target]):
        if head == level_end:
            depth += 1
            level_end = count
        vertex = reached[head]
        head += 1
        for arc in range(arcs.indptr[vertex], arcs.indptr[vertex + 1]):
            if not is_visited[arcs.indices[arc]]:
                reached[count] = arcs.indices[arc]
                is_visited[arcs.indices[arc]] = 1
                count += 1
    for index in range(count):
        is_visited[reached[index]] = 0
    return depth, count


@compile_kernel
def bound_diameter(arcs: Csr, roots: np.ndarray, workspace: RefinementWorkspace) -> int:
    """Return 2 * max(depth of a search from a root), an upper bound on each component's diameter.

    `roots`, of shape (components,), has one vertex per component. Modifies only `workspace`.
    """
    bound = 0
    for root in roots:
        bound = max(bound, 2 * _run_bfs(arcs, root, np.int64(-1), workspace)[0])
    return bound


@compile_kernel
def count_hops(
    arcs: Csr, sources: np.ndarray, targets: np.ndarray, workspace: RefinementWorkspace
) -> np.ndarray:
    """Return the shortest path length, in arcs, of each pair, which must be in one component.

    `sources`, `targets` and the result have shape (pairs,). Modifies only `workspace`.
    """
    hops = np.empty(len(sources))
    for pair in range(len(hops)):
        hops[pair] = _run_bfs(arcs, sources[pair], targets[pair], workspace)[0]
    return hops


@compile_kernel
def _solve_component(graph: ModelGraph, target: int, workspace: RefinementWorkspace) -> np.ndarray:
    """Return the exact hitting times h = 1 + Q h to `target`, of shape (component size - 1, 1).

    Q is P restricted to the component's other vertices. Modifies only `workspace`, whose `queue[v]`
    is then the result row of vertex v.
    """
    indptr, indices, weights = graph.arcs
    row_by_vertex = workspace.queue
    size = _run_bfs(graph.arcs, target, np.int64(-1), workspace)[1] - 1
    for index in range(size + 1):
        row_by_vertex[workspace.reached[index]] = size - index  # farthest first, to reduce fill-in
    rows = np.zeros((size, size + 1))
    exit_probabilities = np.zeros(size)
    for index in range(size):
        vertex = workspace.reached[size - index]
        for arc in range(indptr[vertex], indptr[vertex + 1]):
            weight = weights[arc] if len(weights) else 1.0
            rows[index, row_by_vertex[indices[arc]]] = weight / graph.degree[vertex]
        exit_probabilities[index] = rows[index, size]
        rows[index, size] = 1.0
    return solve_by_elimination(rows, exit_probabilities)


@compile_kernel
def solve_hitting_times(
    graph: ModelGraph, sources: np.ndarray, targets: np.ndarray, workspace: RefinementWorkspace
) -> np.ndarray:
    """Return the exact hitting time of each pair of distinct vertices in one small component.

    `sources`, `targets` and the result have shape (pairs,). Consecutive pairs with the same target
    share one solve. Modifies only `workspace`.
    """
    times = np.empty(len(sources))
    pair = 0
    while pair < len(times):
        target = targets[pair]
        solution = _solve_component(graph, target, workspace)
        while pair < len(times) and targets[pair] == target:
            times[pair] = solution[workspace.queue[sources[pair]], 0]
            pair += 1
    return times

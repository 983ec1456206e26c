"""Local forward and reverse push for one top-k query, with adaptive early stopping.

Both pushes run in rounds with decreasing thresholds. With Δ the change of the scores in the latest
round, the top-k is *stable* if it is the same set for

    scores + margin Δ   and   scores - margin Δ.

Queries with small score gaps therefore get more work. A push stops when its top-k has been stable
for several consecutive rounds, or when its error bound meets a tolerance.

Δ carries no information about mass that has not moved. So a round of the forward push lasts until
it has moved a minimum fraction of the residual mass, and its top-k is not stable while the sources
that were never pushed hold enough mass to change it.
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Rows
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.reverse_push import (
    PushSchedule,
    PushWorkspace,
    ReverseArcs,
    push_column,
    reset_workspace,
)
from hitspark.kernels.selection import replace_heap_min
from hitspark.kernels.simd import prefetch

_TIE_FACTOR = 1 - 1e-11  # scores within this ratio differ only by rounding
_MIN_THRESHOLD = 1e-16  # below float64 precision, so a finer push changes nothing
_MIN_POSITIVE_FLOAT = 5e-324  # the smallest subnormal float64
# A forward sweep's threshold is this fraction of the previous sweep's mean mass per arc.
# It was tuned together with the constants of `algorithms/local/pagerank.py`.
_THRESHOLD_FRACTION = 0.5
_ROUND_GROWTH = 1.5  # factor by which the work grows between convergence checks
_FIRST_CHECK_WORK = 2000  # arcs
_MIN_ROUND_MASS = 0.01  # that a round must move, as a fraction of the residual mass after it


class StoppingCriteria(NamedTuple):
    """The conditions under which a push stops. Work is measured in arcs."""

    top: int  # k, or 0 for all visited vertices
    tolerance: float  # if positive, the error bound replaces the stability test
    margin: float
    stable_round_count: int  # consecutive rounds for which the top-k must be stable
    min_work: int
    max_work: int


class BackgroundEstimate(NamedTuple):
    """An estimate of where residual mass ends up if it is distributed uniformly over all arcs.

    With d the out-degrees and Π the personalized PageRank matrix, dΠ ≈ `visits`, and dΠ ≤
    bound_factor * visits + bound_offset is guaranteed.
    """

    visits: np.ndarray  # of shape (vertices,)
    max_visits: float
    bound_factor: float
    bound_offset: float
    survival: np.ndarray  # row sums of Π, of shape (n,); empty if no walk reaches a sink
    survival_error: float
    loop_probability: np.ndarray  # P(v, v), of shape (n,); empty if there are no self-loops


class ForwardWorkspace(NamedTuple):
    """One thread's arrays for the forward push.

    `local_indices` has shape (n,) and the others (n + 1,). Those are indexed by local index, which
    a push assigns in order of discovery so that its sweeps stay in the CPU cache.
    """

    local_indices: np.ndarray  # by graph vertex: its local index + 1, or 0 if unvisited
    vertices: np.ndarray
    push_queue: np.ndarray  # per vertex that a sweep pushes: 2 * vertex, + 1 on its first push
    degrees: np.ndarray
    retained_fractions: np.ndarray  # of its residual, certain to end at the vertex; 0 if excluded
    background_arrivals: np.ndarray  # background visits that arrive by an arc; 0 if excluded
    push_amounts: np.ndarray  # per entry of `push_queue`: the mass sent per unit of arc weight
    estimates: np.ndarray
    residuals: np.ndarray
    scores: np.ndarray
    previous_scores: np.ndarray  # of the previous round

    @staticmethod
    def from_size(vertex_count: int) -> ForwardWorkspace:
        """Allocate a workspace. Pages that no push touches use no physical memory."""
        size = vertex_count + 1  # with a spare element for branchless appends
        return ForwardWorkspace(
            local_indices=np.zeros(vertex_count, np.int32),
            vertices=np.empty(size, np.int64),
            push_queue=np.empty(size, np.int64),
            degrees=np.empty(size, np.float32),
            retained_fractions=np.empty(size),
            background_arrivals=np.empty(size, np.float32),
            push_amounts=np.empty(size),
            estimates=np.empty(size),
            residuals=np.empty(size),
            scores=np.empty(size),
            previous_scores=np.empty(size),
        )


@compile_kernel
def _get_kth_score(scores: np.ndarray, top: int) -> float:
    """Return the `top`-th largest of the vector `scores`, without modifying it.

    Returns 0 if `top` is 0 or fewer than `top` scores are positive.
    """
    if not 0 < top <= len(scores):
        return 0.0
    heap = np.zeros(top)
    for score in scores:
        if score > heap[0]:
            replace_heap_min(heap, score)
    return heap[0]


@compile_kernel
def is_top_k_stable(
    scores: np.ndarray, previous_scores: np.ndarray, criteria: StoppingCriteria
) -> bool:
    """Return whether the top-k has k entries and is stable, as the module defines it.

    Both arrays have shape (visited,); an unvisited vertex scores 0. Modifies no argument.
    """
    kth_score = _get_kth_score(scores, criteria.top) * _TIE_FACTOR
    if kth_score == 0:
        return False
    margin = criteria.margin
    min_extrapolated = min_reverted = np.inf
    for index in range(len(scores)):
        if scores[index] >= kth_score:
            change = margin * (scores[index] - previous_scores[index])
            min_extrapolated = min(min_extrapolated, scores[index] + change)
            min_reverted = min(min_reverted, scores[index] - change)
    overtaking_count = 0
    for index in range(len(scores)):
        change = margin * (scores[index] - previous_scores[index])
        overtakes = (scores[index] + change > min_extrapolated) | (
            scores[index] - change > min_reverted
        )
        overtaking_count += overtakes & (scores[index] < kth_score)
    return overtaking_count == 0 and min(min_extrapolated, min_reverted) >= 0


@compile_kernel
def select_top_k_candidates(
    vertices: np.ndarray, scores: np.ndarray, top: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (vertices, scores) for the positive scores in the top-k, including ties.

    `vertices` and `scores` have shape (visited,). Modifies no argument.
    """
    min_score = max(_get_kth_score(scores, top) * _TIE_FACTOR, _MIN_POSITIVE_FLOAT)
    count = 0
    for score in scores:
        count += score >= min_score
    top_vertices = np.empty(count, np.int64)
    top_scores = np.empty(count)
    count = 0
    for index in range(len(scores)):
        if scores[index] >= min_score:
            top_vertices[count] = vertices[index]
            top_scores[count] = scores[index]
            count += 1
    return top_vertices, top_scores


@compile_kernel
def _push_residuals(
    arcs: Rows,
    inverse_out_weight: np.ndarray,
    restart: float,
    threshold: float,
    visited_count: int,
    workspace: ForwardWorkspace,
) -> tuple[int, int, float]:
    """Run one sweep: push each vertex u whose residual r(u) exceeds `threshold` * degree(u).

        estimate(u) += restart r(u),   r(v) += (1 - restart) r(u) P(u, v),   r(u) = 0.

    Returns (visited vertices, arcs traversed, mass pushed). All residuals are removed before any is
    propagated, so that equivalent vertices keep equal scores. `inverse_out_weight` has shape (n,).
    Modifies `local_indices`, `vertices`, `push_queue`, `push_amounts`, `estimates` and `residuals`
    of `workspace`.
    """
    starts, stops, indices, weights = arcs
    local_indices = workspace.local_indices
    vertices = workspace.vertices
    residuals = workspace.residuals
    push_queue = workspace.push_queue
    amounts = workspace.push_amounts
    degrees = workspace.degrees
    queue_length = 0
    for index in range(visited_count):
        push_queue[np.uint64(queue_length)] = index
        queue_length += residuals[index] > threshold * degrees[index]
    pushed_mass = 0.0
    for position in range(queue_length):
        index = push_queue[position]
        pushed_mass += residuals[index] * (degrees[index] > 0)
        amounts[position] = (1 - restart) * residuals[index] * inverse_out_weight[vertices[index]]
        is_first_push = workspace.estimates[index] == 0
        workspace.estimates[index] += restart * residuals[index]
        residuals[index] = 0
        push_queue[position] = 2 * vertices[index] + is_first_push
        prefetch(indices, starts[vertices[index]])

    pushed_arc_count = 0
    next_index = np.uint64(visited_count)
    for position in range(queue_length):
        row_start = starts[push_queue[position] >> 1]
        row_end = stops[push_queue[position] >> 1]
        pushed_arc_count += row_end - row_start
        if push_queue[position] & 1:  # only a vertex's first push can discover new vertices
            for arc in range(np.uint64(row_start), np.uint64(row_end)):
                # Branchless: whether the neighbor is new is unpredictable.
                neighbor = np.uint64(indices[arc])
                vertices[next_index] = neighbor
                residuals[next_index] = 0.0
                local_index = np.uint64(local_indices[neighbor])
                is_new = np.uint64(local_index == 0)
                next_index += is_new
                local_indices[neighbor] = local_index + next_index * is_new
        amount = amounts[position]
        if len(weights):
            for arc in range(np.uint64(row_start), np.uint64(row_end)):
                residuals[np.uint32(local_indices[np.uint32(indices[arc])] - 1)] += (
                    amount * weights[arc]
                )
        else:
            for arc in range(np.uint64(row_start), np.uint64(row_end)):
                residuals[np.uint32(local_indices[np.uint32(indices[arc])] - 1)] += amount
    return int(np.int64(next_index)), pushed_arc_count, pushed_mass


@compile_kernel
def _initialize_vertices(
    arcs: Rows,
    background: BackgroundEstimate,
    restart: float,
    is_allowed: np.ndarray,
    start: int,
    stop: int,
    workspace: ForwardWorkspace,
) -> None:
    """Initialize the newly visited vertices, whose local indices are in [`start`, `stop`).

        retained_fraction = restart / (1 - (1 - restart) P(v, v)),
        background_arrivals = max(visits - restart degree, 0).

    `is_allowed` has shape (n,), or is empty to allow all vertices. Modifies those two arrays of
    `workspace`, and its `degrees`, `estimates` and `scores`.
    """
    for index in range(start, stop):
        vertex = np.uint64(workspace.vertices[index])
        degree = arcs.stops[vertex] - arcs.starts[vertex]
        is_eligible = is_allowed[vertex] if len(is_allowed) else True
        retained_fraction = restart
        if len(background.loop_probability) and background.loop_probability[vertex]:
            retained_fraction /= 1 - (1 - restart) * background.loop_probability[vertex]
        workspace.degrees[index] = degree
        workspace.retained_fractions[index] = is_eligible * retained_fraction
        workspace.background_arrivals[index] = is_eligible * max(
            background.visits[vertex] - restart * degree, 0.0
        )
        workspace.estimates[index] = 0.0
        workspace.scores[index] = 0.0


@compile_kernel(fastmath=True)
def _sum_values(values: np.ndarray) -> float:
    """Return the sum of the vector `values`, in an unspecified order of addition."""
    total = 0.0
    for index in range(len(values)):
        total += values[index]
    return total


@compile_kernel
def _estimate_scores(arc_count: int, visited_count: int, workspace: ForwardWorkspace) -> None:
    """Copy `workspace.scores` to `workspace.previous_scores`, and recompute them.

        score = estimate + residual retained_fraction + background_arrivals Σ residuals / arc_count.

    An excluded vertex scores 0. Modifies only those two arrays.
    """
    _, _, _, _, retained, arrivals, _, estimates, residuals, scores, previous_scores = workspace
    residual_per_arc = _sum_values(residuals[:visited_count]) / max(arc_count, 1)
    for index in range(visited_count):
        previous_scores[index] = scores[index]
    for index in range(visited_count):
        score = (
            estimates[index]
            + residuals[index] * retained[index]
            + residual_per_arc * arrivals[index]
        )
        scores[index] = score * (retained[index] > 0)


@compile_kernel
def _are_sources_pushed(
    source_weights: np.ndarray,
    visited_count: int,
    criteria: StoppingCriteria,
    workspace: ForwardWorkspace,
) -> bool:
    """Return whether margin * (the weight of the never-pushed sources) <= the k-th score.

    `source_weights` has shape (sources,), and the sources have the first local indices in
    `workspace`. Modifies no argument.
    """
    unpushed_mass = 0.0
    for index in range(len(source_weights)):
        unpushed_mass += source_weights[index] * (workspace.estimates[index] == 0)
    return unpushed_mass == 0 or (
        criteria.margin * unpushed_mass
        <= _get_kth_score(workspace.scores[:visited_count], criteria.top)
    )


@compile_kernel
def _compute_normalizer_and_error(
    background: BackgroundEstimate,
    restart: float,
    threshold: float,
    top: int,
    visited_count: int,
    workspace: ForwardWorkspace,
) -> tuple[float, float]:
    """Return the normalizer of the scores, and an error bound for the normalized scores.

    For any θ, the mass that a vertex has yet to receive is at most θ dΠ + Σ max(residual - θ d, 0).
    This takes the minimum over θ = 0, `threshold` and max(residual / d). The bound covers the
    top-k, or all vertices if fewer than k have a score. The normalizer compensates for walks that
    reach a sink. Modifies no argument.
    """
    residuals = workspace.residuals[:visited_count]
    residual_mass = _sum_values(residuals)
    normalizer = _sum_values(workspace.estimates[:visited_count]) + residual_mass
    excess_mass = max_residual_per_arc = 0.0
    for index in range(visited_count):
        degree = workspace.degrees[index]
        if residuals[index] > max_residual_per_arc * degree and degree:
            max_residual_per_arc = residuals[index] / degree
        if residuals[index] > threshold * degree and degree:
            excess_mass += residuals[index] - threshold * degree
    for index in range(visited_count if len(background.survival) else 0):
        normalizer -= residuals[index] * (1 - background.survival[workspace.vertices[index]])

    def bound_remaining_mass(visits: float) -> float:
        visit_bound = background.bound_factor * visits + background.bound_offset
        return min(
            residual_mass, threshold * visit_bound + excess_mass, max_residual_per_arc * visit_bound
        )

    kth_score = _get_kth_score(workspace.scores[:visited_count], top) * _TIE_FACTOR
    error = bound_remaining_mass(background.max_visits) if kth_score == 0 else 0.0
    max_upper = error
    for index in range(visited_count):
        score = workspace.scores[index]
        if score > 0 and score >= kth_score:
            lower = workspace.estimates[index] + restart * workspace.residuals[index]
            upper = lower + bound_remaining_mass(background.visits[workspace.vertices[index]])
            error = max(error, upper - score, score - lower)
            max_upper = max(max_upper, upper)
    normalizer_error = residual_mass * background.survival_error
    error += max_upper * normalizer_error / max(normalizer - normalizer_error, restart)
    return normalizer, min(error / normalizer, 1.0)


@compile_kernel
def push_pagerank(
    arcs: Rows,
    arc_count: int,
    inverse_out_weight: np.ndarray,
    background: BackgroundEstimate,
    restart: float,
    sources: np.ndarray,
    source_weights: np.ndarray,
    is_allowed: np.ndarray,
    criteria: StoppingCriteria,
    workspace: ForwardWorkspace,
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Approximate the top-k of p = restart s + (1 - restart) p P by forward push.

    Returns (vertices, PageRank values, error bound, whether `max_work` stopped it). `sources` and
    `source_weights`, of shape (sources,), are the start distribution s. `inverse_out_weight` has
    shape (n,), and so has the mask `is_allowed`, unless it is empty to allow all vertices. Modifies
    only `workspace`, and leaves it ready for reuse.
    """
    visited_count = len(sources)
    for index in range(visited_count):
        workspace.local_indices[sources[index]] = index + 1
        workspace.vertices[index] = sources[index]
        workspace.residuals[index] = source_weights[index]
    _initialize_vertices(
        arcs, background, restart, is_allowed, int(np.int64(0)), visited_count, workspace
    )
    threshold = 1.0
    work = stable_rounds = 0
    last_estimate_work = -1  # work at the latest score estimate
    next_check_work = _FIRST_CHECK_WORK if criteria.top or criteria.tolerance else criteria.min_work
    round_mass = 0.0
    is_done = False
    while not is_done and work < criteria.max_work:
        previous_count = visited_count
        visited_count, pushed_arc_count, pushed_mass = _push_residuals(
            arcs, inverse_out_weight, restart, threshold, visited_count, workspace
        )
        _initialize_vertices(
            arcs, background, restart, is_allowed, previous_count, visited_count, workspace
        )
        # Scanning a vertex costs a quarter of an arc.
        work += 1 + pushed_arc_count + previous_count // 4
        # Track the mean mass per arc, so that the core converges before the frontier grows.
        target_threshold = _THRESHOLD_FRACTION * pushed_mass / max(pushed_arc_count, 1)
        threshold = min(max(target_threshold, threshold / 2), threshold)
        is_done = threshold < _MIN_THRESHOLD
        round_mass += pushed_mass
        if is_done or work < next_check_work:
            continue
        if not criteria.tolerance and round_mass < _MIN_ROUND_MASS * _sum_values(
            workspace.residuals[:visited_count]
        ):
            continue
        round_mass = 0.0
        next_check_work = int(work * _ROUND_GROWTH)
        _estimate_scores(arc_count, visited_count, workspace)
        last_estimate_work = work
        if criteria.tolerance:
            _, error = _compute_normalizer_and_error(
                background, restart, 3 * threshold, criteria.top, visited_count, workspace
            )
            is_done = error <= criteria.tolerance
        else:
            is_stable = is_top_k_stable(
                workspace.scores[:visited_count],
                workspace.previous_scores[:visited_count],
                criteria,
            )
            stable_rounds = (
                stable_rounds + 1
                if is_stable
                and _are_sources_pushed(source_weights, visited_count, criteria, workspace)
                else 0
            )
            is_done = work >= criteria.min_work and (
                stable_rounds >= criteria.stable_round_count or not criteria.top
            )

    if last_estimate_work != work:
        _estimate_scores(arc_count, visited_count, workspace)
    normalizer, error = _compute_normalizer_and_error(
        background, restart, 3 * threshold, criteria.top, visited_count, workspace
    )
    for index in range(visited_count):
        workspace.local_indices[workspace.vertices[index]] = 0
    vertices, values = select_top_k_candidates(
        workspace.vertices[:visited_count], workspace.scores[:visited_count], criteria.top
    )
    for index in range(len(values)):
        values[index] /= normalizer
    return vertices, values, error, not is_done


@compile_kernel
def _build_schedule(gains: np.ndarray, threshold: float) -> tuple[PushSchedule, float]:
    """Return the schedule of the steps with gain > threshold * gains[0] / 2, and the next gain.

    `gains`, of shape (steps + 1,), decreases from step 0, and its last entry bounds the gain of any
    later step. Modifies no argument.
    """
    step_count = 1
    while step_count < len(gains) - 1 and gains[step_count] > threshold / 2 * gains[0]:
        step_count += 1
    reversed_gains = np.empty(step_count)
    thresholds = np.empty(step_count)
    for step in range(step_count):
        reversed_gains[step] = gains[step_count - 1 - step]
        thresholds[step] = threshold * reversed_gains[step]
    return PushSchedule(reversed_gains, thresholds, True), gains[step_count]


@compile_kernel
def push_closeness(
    arcs: ReverseArcs,
    gains: np.ndarray,
    targets: np.ndarray,
    is_allowed: np.ndarray,
    threshold: float,
    decay: float,
    criteria: StoppingCriteria,
    workspace: PushWorkspace,
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Approximate the top-k by closeness to `targets`, by rounds of `push_column`.

    Returns (vertices, closeness, error bound, whether `max_work` stopped it). The error bound is -1
    if `workspace` is too small. Each round restarts with `threshold` multiplied by `decay`. The
    tolerance is relative to the smallest hitting time, gains[0] - max(closeness).

    `targets` has shape (targets,), `gains` is as in `_build_schedule`, and `is_allowed` as in
    `push_pagerank`. Modifies only `workspace`, and leaves it ready for reuse.
    """
    returns = np.empty(len(gains))
    visited = np.empty(0, np.int64)
    scores = np.empty(0)
    work = stable_rounds = 0
    while True:
        schedule, tail_gain = _build_schedule(gains, threshold)
        visited_count, threshold_error = push_column(
            arcs, schedule, targets, 1.0, workspace, returns
        )
        if visited_count < 0:
            return visited, scores, -1.0, False
        previous_scores = np.zeros(visited_count)
        for index in range(len(visited)):
            if workspace.local_indices[visited[index]]:
                previous_scores[workspace.local_indices[visited[index]] - 1] = scores[index]
        visited = np.empty(visited_count, np.int64)
        scores = np.zeros(visited_count)
        max_score = 0.0
        for index in range(visited_count):
            visited[index] = workspace.vertices[index]
            if index >= len(targets) and (not len(is_allowed) or is_allowed[visited[index]]):
                scores[index] = workspace.values[index]
                max_score = max(max_score, scores[index])
        reset_workspace(workspace, visited_count)

        error = threshold_error + tail_gain
        work += visited_count * len(schedule.gains)
        # At gains[-1], the error is only that of truncating the walk, which no push reduces.
        is_done = error <= gains[-1] or threshold < _MIN_THRESHOLD
        if criteria.tolerance:
            is_done |= error <= criteria.tolerance * max(gains[0] - max_score - error, 1.0)
        else:
            stable_rounds = (
                stable_rounds + 1 if is_top_k_stable(scores, previous_scores, criteria) else 0
            )
            is_done |= work >= criteria.min_work and (
                stable_rounds >= criteria.stable_round_count or not criteria.top
            )
        if is_done or work >= criteria.max_work:
            vertices, values = select_top_k_candidates(visited, scores, criteria.top)
            return vertices, values, error, not is_done
        # Ensures that the next round does more.
        threshold = min(threshold * decay, error / gains[0])

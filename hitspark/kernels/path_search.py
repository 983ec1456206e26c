"""Local searches for the most probable path to a seed, and sparse steps of a random walk."""

from heapq import heappop, heappush
from typing import Any

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel

BLOCKED = 1  # flags a vertex that the path must not contain
BLOCKED_FIRST_STEP = 2  # flags a vertex that must not be the first step


@compile_kernel(inline=True)
def _get_traversal_time(
    times: np.ndarray, arc: int, time: float, has_continuous_times: bool
) -> float:
    """Return the earliest time >= `time` at which `arc` can be traversed, or infinity.

    `times`, of shape (arcs, 2), holds each arc's first and last time; if it is empty, any time is
    valid. With `has_continuous_times`, the arc also exists between the two. Modifies no argument.
    """
    if not len(times):
        return time
    first_time = times[arc, 0]
    last_time = times[arc, 1]
    if last_time < time:
        return np.inf
    return (
        max(first_time, time)
        if first_time >= time or has_continuous_times or last_time == np.inf
        else last_time
    )


@compile_kernel(inline=True)
def _is_dominated(
    labels: list[Any], label_times: list[float], label: Any, steps: int, time: float
) -> bool:
    """Return whether `label` or an earlier one of its vertex has <= `steps` and <= `time`."""
    while label:
        if labels[label][1] <= steps and label_times[label] <= time:
            return True
        label = labels[label][3]
    return False


@compile_kernel
def find_max_probability_path(
    arcs: tuple[Csr, Csr],
    inverse_out_weight: np.ndarray,
    start: int,
    seeds: np.ndarray,
    flags: np.ndarray,
    max_steps: int,
    min_probability: float,
    latest_labels: np.ndarray,
    times: tuple[np.ndarray, np.ndarray],
    time_range: tuple[float, float],
    has_continuous_times: bool,
) -> list[int]:
    """Return the vertices of the path from `start` to a seed that maximizes Π P(u, v).

    The path has at most `max_steps` steps and a probability above `min_probability`; the result is
    empty if there is none. This is bidirectional Dijkstra search over the (outgoing, incoming)
    `arcs`. The side that will have scanned fewer arcs goes next, so the searches meet at a hub
    without expanding it. A vertex gets another label for a less probable but shorter path.

    With `times`, two arrays of shape (arcs, 2) from `time_order.get_arc_times`, the steps must be
    in chronological order within `time_range`. A vertex then also gets another label for a path
    that leaves more time.

    `seeds` has shape (seeds,), and `inverse_out_weight` and `flags` (n,). Modifies only
    `latest_labels`, of shape (2, n), which holds each side's latest label per vertex during the
    search, and is all zeros before and after.
    """
    # A label is (vertex, step count, parent label, the vertex's previous label). Label 0 is null.
    labels: list[Any] = [(-1, 0, 0, 0), (start, 0, 0, 0)]
    probabilities = [0.0, 1.0]
    label_times = [0.0, time_range[0]]
    # Min-heaps of (-probability, label). An empty comprehension lets Numba infer a list's type.
    heaps = ([(-1.0, 1)], [(-1.0, 0) for _ in range(0)])
    latest_labels[0, start] = 1
    for seed in seeds:
        latest_labels[1, seed] = len(labels)
        heaps[1].append((-1.0, len(labels)))
        labels.append((seed, 0, 0, 0))
        probabilities.append(1.0)
        label_times.append(-time_range[1])
    scanned_arcs = np.zeros(2, np.int64)
    meeting_labels = np.zeros(2, np.int64)
    while len(heaps[0]) and len(heaps[1]) and heaps[0][0][0] * heaps[1][0][0] > min_probability:
        forward = labels[heaps[0][0][1]][0]
        backward = labels[heaps[1][0][1]][0]
        out_degree = arcs[0].indptr[forward + 1] - arcs[0].indptr[forward]
        in_degree = arcs[1].indptr[backward + 1] - arcs[1].indptr[backward]
        side = np.int64(scanned_arcs[0] + out_degree > scanned_arcs[1] + in_degree)
        label = heappop(heaps[side])[1]
        vertex, step_count, parent, _ = labels[label]
        if step_count:
            previous_label = np.int64(latest_labels[side, vertex])
            if _is_dominated(labels, label_times, previous_label, step_count, label_times[label]):
                continue
            labels[label] = (vertex, step_count, parent, previous_label)
            latest_labels[side, vertex] = label
        scanned_arcs[side] += in_degree if side else out_degree
        indptr, indices, weights = arcs[side]
        for arc in range(indptr[vertex], indptr[vertex + 1]):
            neighbor = np.int64(indices[arc])
            tail, head = (neighbor, vertex) if side else (vertex, neighbor)
            if flags[neighbor] == BLOCKED or (tail == start and flags[head] == BLOCKED_FIRST_STEP):
                continue
            time = _get_traversal_time(times[side], arc, label_times[label], has_continuous_times)
            if time == np.inf or time > (-time_range[0] if side else time_range[1]):
                continue
            neighbor_label = np.int64(latest_labels[side, neighbor])
            if _is_dominated(labels, label_times, neighbor_label, step_count + 1, time):
                continue
            probability = (
                probabilities[label]
                * inverse_out_weight[tail]
                * (weights[arc] if len(weights) else 1.0)
            )
            opposite_label = np.int64(latest_labels[1 - side, neighbor])
            can_extend = step_count + 1 < max_steps
            while (
                opposite_label
            ):  # join with each label that the opposite search has at this neighbor
                is_feasible = (
                    step_count + labels[opposite_label][1] < max_steps
                    and time + label_times[opposite_label] <= 0
                )
                if is_feasible and probability * probabilities[opposite_label] > min_probability:
                    min_probability = probability * probabilities[opposite_label]
                    meeting_labels[side] = label
                    meeting_labels[1 - side] = opposite_label
                can_extend = can_extend and labels[opposite_label][1] > 0
                opposite_label = labels[opposite_label][3]
            if can_extend and -probability * heaps[1 - side][0][0] > min_probability:
                heappush(heaps[side], (-probability, len(labels)))
                labels.append((neighbor, step_count + 1, label, 0))
                probabilities.append(probability)
                label_times.append(time)
    for vertex, _, _, _ in labels[1:]:
        latest_labels[0, vertex] = latest_labels[1, vertex] = 0
    path = [0 for _ in range(0)]
    for path_label in meeting_labels:
        path.reverse()
        while path_label:
            path.append(labels[path_label][0])
            path_label = labels[path_label][2]
    return path


@compile_kernel
def scatter_along_arcs(
    arcs: Csr, vertices: np.ndarray, amounts: np.ndarray, sums: np.ndarray, reached: np.ndarray
) -> int:
    """Compute sums[v] += amounts[i] weight(vertices[i], v), and return the count of new nonzeros.

    `vertices` and `amounts` have shape (frontier,), `sums` (n,) and `reached` (n + 1,). Modifies
    `sums` and `reached`, which receives the indices of the new nonzeros.
    """
    indptr, indices, weights = arcs
    count = 0
    for index in range(len(vertices)):
        for arc in range(
            np.uint64(indptr[vertices[index]]), np.uint64(indptr[vertices[index] + 1])
        ):
            neighbor = np.uint64(indices[arc])
            amount = amounts[index] * weights[arc] if len(weights) else amounts[index]
            reached[np.uint64(count)] = neighbor
            count += (sums[neighbor] == 0) & (amount > 0)
            sums[neighbor] += amount
    return count


@compile_kernel
def gather_along_arcs(
    arcs: Csr, vertices: np.ndarray, amounts: np.ndarray, sums: np.ndarray
) -> None:
    """Set sums[i] = Σ_v weight(vertices[i], v) amounts[v].

    `vertices` and `sums` have shape (frontier,), and `amounts` (n,). Modifies only `sums`.
    """
    indptr, indices, weights = arcs
    for index in range(len(vertices)):
        total = 0.0
        for arc in range(
            np.uint64(indptr[vertices[index]]), np.uint64(indptr[vertices[index] + 1])
        ):
            total += amounts[np.uint64(indices[arc])] * (weights[arc] if len(weights) else 1.0)
        sums[index] = total

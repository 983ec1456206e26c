"""Bounds on hitting times from a source, and on a target's mean return times."""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel


@compile_kernel
def accumulate_closeness_bounds(
    p: np.ndarray,
    peak: np.ndarray,
    remaining: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    steps_left: float,
) -> None:
    """Add one step's distribution `p` to the bounds on the closeness.

        lower += steps_left max(p - peak, 0),      peak = max(peak, p),
        upper += steps_left min(p, remaining),     remaining -= min(p, remaining).

    All arrays are contiguous, of shape (vertices, queries). Modifies all but `p`.
    """
    p = p.ravel()
    peak = peak.ravel()
    remaining = remaining.ravel()
    lower = lower.ravel()
    upper = upper.ravel()
    for index in range(len(p)):
        increase = max(p[index] - peak[index], 0.0)
        lower[index] += steps_left * increase
        peak[index] += increase
    for index in range(len(p)):
        first_visit_bound = min(p[index], remaining[index])
        upper[index] += steps_left * first_visit_bound
        remaining[index] -= first_visit_bound


@compile_kernel
def bound_return_probabilities(
    outgoing: Csr,
    incoming: Csr,
    inverse_out_weight: np.ndarray,
    targets: np.ndarray,
    thresholds: np.ndarray,
    workspace: np.ndarray,
    returned: np.ndarray,
) -> None:
    """Set `returned[i, k]` to a lower bound on the probability of a return within k steps.

    A reverse push from `targets[i]` estimates G_k(u), the probability of reaching it from u within
    k steps, and defers residuals of at most `thresholds[i]`. Every step after the first adds at
    most that threshold to the error of G. The return probability is Σ_u P(target, u) G_(k-1)(u),
    so its error is at most max(k - 2, 0) thresholds.

    `targets` and `thresholds` have shape (targets,), and `returned` (targets, steps), whose column
    0 is not written. `workspace`, of shape (vertices, 2), holds G and the residual, and is zero
    before and after. Modifies `returned`.
    """
    vertex_count = len(inverse_out_weight)
    touched = np.empty(vertex_count, np.int64)
    queue = np.empty(vertex_count, np.int64)
    frontier = np.empty(vertex_count, np.int64)
    amounts = np.empty(vertex_count)
    step_count = returned.shape[1]
    for index in range(len(targets)):
        target = targets[index]
        threshold = thresholds[index]
        workspace[target, 0] = workspace[target, 1] = 1.0
        touched[0] = queue[0] = target
        touched_count = queue_size = 1
        for step in range(1, step_count):
            total = 0.0
            for arc in range(outgoing.indptr[target], outgoing.indptr[target + 1]):
                weight = outgoing.data[arc] if len(outgoing.data) else 1.0
                total += weight * inverse_out_weight[target] * workspace[outgoing.indices[arc], 0]
            returned[index, step] = total
            if step == step_count - 1:
                break

            frontier, queue = queue, frontier
            frontier_size, queue_size = queue_size, 0
            for position in range(frontier_size):
                amounts[position] = workspace[frontier[position], 1]
                workspace[frontier[position], 1] = 0.0
            for position in range(frontier_size):
                vertex = frontier[position]
                for arc in range(incoming.indptr[vertex], incoming.indptr[vertex + 1]):
                    neighbor = incoming.indices[arc]
                    weight = incoming.data[arc] if len(incoming.data) else 1.0
                    amount = weight * inverse_out_weight[neighbor] * amounts[position]
                    if neighbor == target or amount == 0:
                        continue
                    if workspace[neighbor, 0] == 0:
                        touched[touched_count] = neighbor
                        touched_count += 1
                    residual = workspace[neighbor, 1]
                    workspace[neighbor, 0] += amount
                    workspace[neighbor, 1] = residual + amount
                    if residual <= threshold < residual + amount:
                        queue[queue_size] = neighbor
                        queue_size += 1
        for position in range(touched_count):
            workspace[touched[position], 0] = workspace[touched[position], 1] = 0.0

"""Per-vertex updates for hitting times, each fused into one pass over the vectors."""

import numpy as np

from hitspark.kernels.jit import compile_kernel


@compile_kernel
def accumulate_first_visits(
    hazard: np.ndarray, unvisited: np.ndarray, closeness: np.ndarray, steps_left: float
) -> None:
    """Add one step's first visits to `closeness`, and remove them from `unvisited`.

        first = min(hazard, 1) unvisited,   closeness += steps_left first,   unvisited -= first.

    All three arrays are contiguous, of shape (vertices, queries). Modifies `unvisited` and
    `closeness`.
    """
    hazard = hazard.ravel()
    unvisited = unvisited.ravel()
    closeness = closeness.ravel()
    for index in range(len(hazard)):
        first_visit_probability = min(hazard[index], 1.0) * unvisited[index]
        closeness[index] += steps_left * first_visit_probability
        unvisited[index] -= first_visit_probability


@compile_kernel
def compute_arrival_hazard(
    current: np.ndarray, previous: np.ndarray, loop_probability: np.ndarray
) -> np.ndarray:
    """Return the probability of being at a vertex, given that the walk was elsewhere a step ago.

        hazard = (current - previous loop_probability) / (1 - previous),   or 0 if not positive.

    `current`, `previous` and the result have shape (vertices, queries), and `loop_probability`
    (vertices,). Modifies no argument.
    """
    hazard = np.zeros_like(current)
    for row in range(current.shape[0]):
        for column in range(current.shape[1]):
            absent_probability = 1.0 - previous[row, column]
            arrivals = current[row, column] - previous[row, column] * loop_probability[row]
            if absent_probability > 0 and arrivals > 0:
                hazard[row, column] = arrivals / absent_probability
    return hazard


@compile_kernel
def average_masked_columns(x: np.ndarray, column_masks: np.ndarray, means: np.ndarray) -> None:
    """Set `means[row]` to the mean of `x[row]` over the columns whose bit is set in its mask.

    `x` has shape (rows, columns), and `column_masks` and `means` (rows,). Modifies only `means`.
    """
    for row in range(len(x)):
        total = 0.0
        count = 0
        for column in range(x.shape[1]):
            bit = column_masks[row] >> column & 1
            total = total + x[row, column] * bit
            count = count + bit
        means[row] = total / count

"""Solve a small absorbing Markov chain by GTH elimination (Grassmann, Taksar and Heyman, 1985).

Gaussian elimination computes the probability of leaving a vertex as 1 minus that of staying, which
cancels catastrophically where walks are long. Summing the outgoing probabilities needs no
subtraction, so each value is accurate to rounding error for any weights.
"""

import numpy as np

from hitspark.kernels.jit import compile_kernel


@compile_kernel(inline=True)
def _add_scaled_row(total: np.ndarray, factor: float, row: np.ndarray) -> None:
    """Add `factor * row` to `total` in place, for vectors of equal length and `factor` >= 0."""
    if factor > 0:
        for column in range(len(row)):
            total[column] += factor * row[column]


@compile_kernel
def solve_by_elimination(rows: np.ndarray, exit_probabilities: np.ndarray) -> np.ndarray:
    """Return the solution X of X = B + Q X, of shape (size, columns), as a view of `rows`.

    `rows` is the nonnegative matrix [Q B], of shape (size, size + columns). `exit_probabilities`,
    of shape (size,), is 1 minus each row sum of Q. Overwrites both arguments.
    """
    size = len(rows)
    for pivot in range(size):
        row = rows[pivot, pivot + 1 :]
        leave_probability = exit_probabilities[pivot]
        for column in range(size - pivot - 1):
            leave_probability += row[column]
        for column in range(len(row)):
            row[column] /= leave_probability
        for other in range(pivot + 1, size):
            _add_scaled_row(rows[other, pivot + 1 :], rows[other, pivot], row)
            exit_probabilities[other] += rows[other, pivot] * (
                exit_probabilities[pivot] / leave_probability
            )
    for pivot in range(size - 1, -1, -1):
        for other in range(pivot + 1, size):
            _add_scaled_row(rows[pivot, size:], rows[pivot, other], rows[other, size:])
    return rows[:, size:]


@compile_kernel
def solve_small_system(
    indptr: np.ndarray,
    indices: np.ndarray,
    probabilities: np.ndarray,
    losses: np.ndarray,
    is_free: np.ndarray,
    b: np.ndarray,
) -> np.ndarray:
    """Return x = b + P x at the states `is_free`, of shape (n, 1), and 0 at the others.

    The first three arguments are P in CSR form, and `losses` is 1 minus its row sums. `b` has shape
    (n, columns). Modifies no argument.
    """
    size, width = b.shape
    rows, exit_probabilities = np.zeros((size, size + width)), np.ones(size)
    for state in range(size):
        if is_free[state, 0]:
            exit_probabilities[state] = losses[state]
            for entry in range(indptr[state], indptr[state + 1]):
                rows[state, indices[entry]] = probabilities[entry]
            for column in range(width):
                rows[state, size + column] = b[state, column]
    return solve_by_elimination(rows, exit_probabilities).copy()

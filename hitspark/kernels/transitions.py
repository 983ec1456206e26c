"""Converting a caller's matrix to the transition probabilities of a chain."""

import numpy as np

from hitspark.kernels.jit import compile_kernel


@compile_kernel
def compress_dense_rows(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the CSR arrays of the nonzero entries of `matrix`, faster than SciPy for few rows."""
    entry_count = 0
    for value in matrix.flat:
        entry_count += value != 0
    indptr = np.zeros(len(matrix) + 1, np.int64)
    indices, data = np.empty(entry_count, np.uint32), np.empty(entry_count)
    entry = 0
    for row in range(len(matrix)):
        for column in range(matrix.shape[1]):
            if matrix[row, column] != 0:
                indices[entry], data[entry] = column, matrix[row, column]
                entry += 1
        indptr[row + 1] = entry
    return indptr, indices, data


@compile_kernel
def normalize_rows(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, has_rates: bool, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the CSR arrays of P, each row's loss and total weight, and the first bad row or -1.

    A row must sum to at most 1, or with `has_rates` to at most 0. A deficit is a loss, unless it is
    within the relative `tolerance`. A rate matrix with no diagonal at all loses nothing, and its
    empty rows get self loops. Modifies no argument.
    """
    size = len(indptr) - 1
    new_indptr = np.zeros(size + 1, np.int64)
    new_indices, probabilities = np.empty(len(data) + size, np.uint32), np.empty(len(data) + size)
    losses, totals = np.zeros(size), np.zeros(size)
    has_diagonal = False
    for row in range(size):
        for entry in range(indptr[row], indptr[row + 1]):
            has_diagonal |= indices[entry] == row and data[entry] != 0
    end = 0
    for row in range(size):
        row_sum, expected_sum = 0.0, 0.0 if has_rates else 1.0
        is_valid = True
        for entry in range(indptr[row], indptr[row + 1]):
            if has_rates and indices[entry] == row:
                expected_sum = -data[entry]
            elif data[entry] != 0:
                is_valid &= data[entry] > 0
                row_sum += data[entry]
                new_indices[end], probabilities[end] = indices[entry], data[entry]
                end += 1
        if has_rates and not has_diagonal:
            expected_sum = row_sum
        if not (is_valid and row_sum <= (1 + tolerance) * expected_sum < np.inf):
            return indptr, indices, data, losses, totals, row
        totals[row] = expected_sum if row_sum < (1 - tolerance) * expected_sum else row_sum
        if totals[row]:
            losses[row] = (totals[row] - row_sum) / totals[row]
            for entry in range(new_indptr[row], end):
                probabilities[entry] /= totals[row]
        else:
            new_indices[end], probabilities[end] = row, 1.0
            end += 1
        new_indptr[row + 1] = end
    return new_indptr, new_indices[:end], probabilities[:end], losses, totals, -1

"""Validating a caller's transition matrix or rate matrix, and converting it to a chain."""

from typing import Any

import numpy as np
import scipy  # loads scipy.sparse, which is slow, only when it is used

from hitspark.algorithms.markov.matrix_chain import MatrixChain
from hitspark.errors import InputError
from hitspark.kernels.csr import Csr
from hitspark.kernels.transitions import compress_dense_rows, normalize_rows
from hitspark.optional_types import SparseArray, SparseMatrix

# A row sum this close to its target is taken for rounding, as in a file with seven digits.
_ROW_SUM_TOLERANCE = 5e-7
_FLOAT32_ROW_SUM_TOLERANCE = 1e-5


def build_matrix_chain(matrix: Any, has_rates: bool) -> MatrixChain:
    """Return the chain of the dense or sparse `matrix`, or raise InputError for an invalid row."""
    is_sparse = not isinstance(matrix, np.ndarray) and isinstance(
        matrix, SparseArray | SparseMatrix
    )
    try:
        matrix = matrix if is_sparse else np.asarray(matrix)
    except ValueError:
        raise InputError("the rows of the matrix differ in length") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"the matrix must be square and not empty, but has shape {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"the matrix must hold real numbers, not {matrix.dtype}")
    tolerance = _FLOAT32_ROW_SUM_TOLERANCE if matrix.dtype == np.float32 else _ROW_SUM_TOLERANCE
    if is_sparse:
        rows = scipy.sparse.csr_array(matrix, dtype=float, copy=True)
        rows.sum_duplicates()
        arrays = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data
    else:
        arrays = compress_dense_rows(np.array(matrix, float, order="C"))
    indptr, indices, data, losses, totals, bad_row = normalize_rows(*arrays, has_rates, tolerance)
    if bad_row >= 0:
        raise _make_row_error(Csr(*arrays), bad_row, has_rates, tolerance)
    return MatrixChain(Csr(indptr, indices, data), losses, totals[:, None], has_rates)


def _make_row_error(matrix: Csr, row: int, has_rates: bool, tolerance: float) -> InputError:
    """Return the error that names the fault of `row`, or the likely cause of it."""
    size = len(matrix.indptr) - 1
    entries = slice(*matrix.indptr[row : row + 2])
    columns, values = matrix.indices[entries], matrix.data[entries]
    is_diagonal = columns == row
    is_invalid = ~np.isfinite(values) | ((values < 0) & ~(is_diagonal & has_rates))
    if is_invalid.any():
        index = is_invalid.argmax()
        is_rate = is_diagonal[index] and values[index] < 0 and not has_rates
        hint = (
            "for a rate matrix, pass rates=True" if is_rate else "it must be finite and at least 0"
        )
        return InputError(
            f"row {row} of the matrix has {values[index]:g} in column {columns[index]}; {hint}"
        )
    expected = int(not has_rates)
    cause = f"row {row} of the matrix sums to {values.sum():.9g}, which is more than {expected}"
    if _has_valid_columns(matrix, size, has_rates, tolerance):
        return InputError(f"{cause}, but each column sums to {expected}; pass its transpose")
    hint = "set the diagonal to minus the other rates" if has_rates else "divide it by that sum"
    return InputError(f"{cause}; {hint}")


def _has_valid_columns(matrix: Csr, size: int, has_rates: bool, tolerance: float) -> bool:
    """Return whether the columns of `matrix` have the sums that its rows should have."""
    sums = np.bincount(matrix.indices, matrix.data, size)
    scales = np.bincount(matrix.indices, np.abs(matrix.data), size)
    return bool((np.abs(sums - (not has_rates)) <= tolerance * scales).all())

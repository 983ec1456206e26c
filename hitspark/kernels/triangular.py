"""Entries of the inverse G of a symmetric matrix, from its factorization L D Lᵀ.

    xᵀ G y = Σ_i (L⁻¹ x)_i (L⁻¹ y)_i / D_i

So forward substitution suffices, and from a unit vector it reaches only a few columns of L.
"""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import LANES, fill_lanes, load_lanes, multiply_add, store_lanes

_PAIRS_PER_BATCH = LANES // 2


@compile_kernel
def compute_inverse_forms(
    columns: Csr, pivots: np.ndarray, first_indices: np.ndarray, second_indices: np.ndarray
) -> np.ndarray:
    """Return xᵀ G x and xᵀ G e_second, with x = e_second - e_first, as shape (2, pairs).

    `columns` has one row per column of -L, below the diagonal. `pivots`, of shape (size,), is D.
    `first_indices` and `second_indices` have shape (pairs,), and -1 selects the zero vector.
    Modifies no argument.
    """
    indptr, rows, values = columns
    forms = np.zeros((2, len(first_indices)))
    solution = np.zeros(len(pivots) * LANES)  # half the lanes for x, and half for e_second
    is_reached = np.zeros(len(pivots), np.bool_)
    for start in range(0, len(first_indices), _PAIRS_PER_BATCH):
        count = min(_PAIRS_PER_BATCH, len(first_indices) - start)
        for lane in range(count):
            first = first_indices[start + lane]
            second = second_indices[start + lane]
            if first >= 0:
                solution[first * LANES + lane] -= 1
                is_reached[first] = True
            if second >= 0:
                solution[second * LANES + lane] += 1
                solution[second * LANES + _PAIRS_PER_BATCH + lane] = 1
                is_reached[second] = True
        for column in range(len(pivots)):
            if not is_reached[column]:
                continue
            offset = column * LANES
            lanes = load_lanes(solution, offset)
            for entry in range(np.uint64(indptr[column]), np.uint64(indptr[column + 1])):
                row = np.uint32(rows[entry])
                is_reached[row] = True
                updated = multiply_add(
                    fill_lanes(values[entry]), lanes, load_lanes(solution, row * LANES)
                )
                store_lanes(solution, row * LANES, updated)
            for lane in range(count):
                scaled = solution[offset + lane] / pivots[column]
                forms[0, start + lane] += scaled * solution[offset + lane]
                forms[1, start + lane] += scaled * solution[offset + _PAIRS_PER_BATCH + lane]
            store_lanes(solution, offset, fill_lanes(0.0))
            is_reached[column] = False
    return forms

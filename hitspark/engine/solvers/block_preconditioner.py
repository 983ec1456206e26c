"""A preconditioner for distributed CG: each block's approximate Cholesky factor of its own arcs.

It serves a slowly mixing graph whose core does not fit one task. The factor is cached as flat
arrays, so that all tasks on a machine share it.
"""

import numpy as np

from hitspark.engine.solvers.block_matrices import build_block_matrix, make_matrix_key
from hitspark.engine.solvers.factorization.preconditioner import (
    factorize_by_sampling,
    solve_with_factor,
)
from hitspark.kernels.csr import Csr
from hitspark.kernels.sparse_elimination import Factor
from hitspark.store.blocks import Block
from hitspark.store.cache import ArrayCache, NamedArrays


def apply_block_preconditioner(
    cache: ArrayCache, block: Block, is_free: np.ndarray, residual: np.ndarray
) -> np.ndarray:
    """Return an approximate solution of (I - P) x = `residual`, with x = 0 outside the block.

    `is_free` has shape (vertices,), and `residual` (vertices, 1) or (vertices, LANES).
    """
    arrays = cache.get_arrays(
        make_matrix_key(block, is_free), lambda: _factorize_block(block, is_free)
    )
    rows = Csr(*(arrays[field] for field in Csr._fields))
    factor = Factor(arrays["order"], arrays["scales"], lower=rows, upper=rows)
    values = residual[is_free] * arrays["row_scales"][:, None]
    solve_with_factor(factor, values.ravel() if values.shape[1] == 1 else values)
    x = np.zeros(residual.shape)
    x[is_free] = values
    return x


def _factorize_block(block: Block, is_free: np.ndarray) -> NamedArrays:
    """Return the sampled factor of the block's matrix, in which its cross arcs are exits."""
    matrix, cross_arcs, row_scales = build_block_matrix(block, is_free)
    cross_rates = np.bincount(cross_arcs.rows, cross_arcs.rates, matrix.vertex_count)
    factor = factorize_by_sampling(
        matrix._replace(exit_rates=matrix.exit_rates + cross_rates), np.ones(matrix.vertex_count)
    )
    arrays = {"order": factor.order, "scales": factor.scales, "row_scales": row_scales.ravel()}
    return arrays | factor.upper._asdict()

"""The rate matrices of a block's part of the system x = b + (1 - restart) P x."""

import hashlib
from typing import NamedTuple

import numpy as np

from hitspark.engine.solvers.factorization.rate_matrix import RateMatrix
from hitspark.kernels.csr import Csr
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block


class CrossArcs(NamedTuple):
    """The arcs that leave a block from its free vertices."""

    rows: np.ndarray  # in the block's matrix
    targets: np.ndarray  # vertices of the graph
    rates: np.ndarray


class BlockMatrix(NamedTuple):
    """A block's rows of G (I - (1 - restart) P), for the diagonal matrix G of `row_scales`."""

    matrix: RateMatrix  # among the free vertices, without `cross_arcs`
    cross_arcs: CrossArcs
    row_scales: np.ndarray  # (free vertices, 1): the degrees if that makes it symmetric, else 1


def build_block_matrix(block: Block, is_free: np.ndarray, restart: float = 0) -> BlockMatrix:
    """Return the matrix of the vertices in the mask `is_free`, of shape (block size,)."""
    manifest = block.store.manifest
    rows = np.flatnonzero(is_free)
    arcs = get_adjacency(block)
    column_indices = np.where(is_free, np.cumsum(is_free) - 1, -1)
    cross_arcs = CrossArcs(rows[:0], rows[:0], np.empty(0))
    if block.index is not None:
        sources = arcs.row_indices
        weights = arcs.data if manifest.weighted else np.ones(len(sources))
        is_internal = block.contains_vertices(arcs.indices)
        is_cross = ~is_internal & is_free[sources]
        cross_arcs = CrossArcs(
            column_indices[sources[is_cross]], arcs.indices[is_cross], weights[is_cross]
        )
        indptr = np.append(0, np.cumsum(is_internal))[arcs.indptr]
        arcs = Csr(indptr, arcs.indices[is_internal] - block.start, weights[is_internal])
    rates, exit_rates, _ = RateMatrix.from_arcs(arcs, rows, column_indices, manifest.symmetric)

    degrees = block.out_weight[rows]
    if manifest.symmetric:
        # Centering the weights on 1 keeps their products with the solution in range.
        weight_scales = np.full(len(rows), 1 / np.sqrt(manifest.weight_range or [1, 1]).prod())
        row_scales = np.where(degrees > 0, degrees * weight_scales, 1)
    else:
        weight_scales = block.inverse_out_weight[rows]
        row_scales = np.ones(len(rows))
    weight_scales = (1 - restart) * weight_scales
    rates.data[:] *= weight_scales.repeat(np.diff(rates.indptr))
    # A walk ends at a dangling vertex.
    exit_rates = np.where(degrees > 0, weight_scales * exit_rates + restart * row_scales, 1)
    return BlockMatrix(
        matrix=RateMatrix(rates, exit_rates, manifest.symmetric),
        cross_arcs=cross_arcs._replace(rates=cross_arcs.rates * weight_scales[cross_arcs.rows]),
        row_scales=row_scales[:, None],
    )


def make_matrix_key(block: Block, is_free: np.ndarray, restart: float = 0) -> str:
    """Return a cache key that identifies the result of `build_block_matrix`."""
    digest = hashlib.sha256(np.packbits(is_free).tobytes()).hexdigest()[:16]
    return f"{block.store.fingerprint}-{block.cache_key}-{digest}-{restart}"

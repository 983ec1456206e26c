"""A sampled factor of a core matrix, which two threads compute and apply.

A vertex separator splits the matrix into two halves with no arc between them. Each half is
eliminated down to its own copy of the separator, and the sum of those copies is eliminated last.
The split does not depend on the number of cores, and so neither do the results.
"""

from typing import NamedTuple

import numpy as np

from hitspark.engine.solvers.factorization.elimination import (
    concatenate_stages,
    eliminate_by_sampling,
)
from hitspark.engine.solvers.factorization.rate_matrix import MIN_ENTRIES_FOR_THREADS, RateMatrix
from hitspark.kernels.row_vectors import put_rows, take_rows
from hitspark.kernels.sparse_elimination import Factor
from hitspark.kernels.substitution import substitute_backward, substitute_forward
from hitspark.kernels.traversal import mark_separator
from hitspark.runners.machine import get_core_count
from hitspark.runners.threads import map_on_threads, run_two_tasks

_MAX_SEPARATOR_FRACTION = 0.6  # of the entries; beyond that, too little work is parallel


class _Half(NamedTuple):
    """The elimination of one half."""

    vertices: np.ndarray  # the half's own, and then the separator's
    factor: Factor  # numbered by position in `vertices`


class Preconditioner(NamedTuple):
    """An approximate inverse of a `RateMatrix`. Without `halves`, `separator` is every vertex."""

    halves: list[_Half]
    separator: np.ndarray
    separator_factor: Factor

    def solve_into(self, b: np.ndarray, out: np.ndarray, is_transposed: bool = False) -> None:
        """Set `out` to about A⁻¹ `b`, or A⁻ᵀ `b`, of shape (vertices,) or (vertices, LANES)."""
        if not self.halves:
            out[:] = b
            solve_with_factor(self.separator_factor, out, is_transposed)
            return

        def reduce_half(index: int) -> np.ndarray:
            vertices, (order, scales, lower, upper) = self.halves[index]
            vector = np.empty((len(vertices), *b.shape[1:]))
            take_rows(b, vertices, vector)
            vector[len(order) :] /= 2
            substitute_forward(order, scales, upper if is_transposed else lower, vector)
            return vector

        def expand_half(index: int) -> None:
            vertices, (order, scales, lower, upper) = self.halves[index]
            vectors[index][len(order) :] = separator_x
            substitute_backward(order, scales, lower if is_transposed else upper, vectors[index])
            put_rows(vectors[index], vertices, out)

        vectors = run_two_tasks(reduce_half)
        separator_x = np.add(*(vector[len(vector) - len(self.separator) :] for vector in vectors))
        solve_with_factor(self.separator_factor, separator_x, is_transposed)
        run_two_tasks(expand_half)


def solve_with_factor(factor: Factor, x: np.ndarray, is_transposed: bool = False) -> None:
    """Replace the right-hand side `x` by the solution, for a `factor` of every vertex."""
    order, scales, lower, upper = factor
    substitute_forward(order, scales, upper if is_transposed else lower, x)
    substitute_backward(order, scales, lower if is_transposed else upper, x)


def factorize_by_sampling(matrix: RateMatrix, visits: np.ndarray) -> Factor:
    """Return an approximate factor of all of `matrix`, with about as many entries as it has."""
    stages = eliminate_by_sampling(matrix, visits, matrix.vertex_count).stages
    return concatenate_stages(stages, matrix.is_symmetric)


def build_preconditioner(matrix: RateMatrix, visits: np.ndarray) -> Preconditioner:
    """Return a sampled factor of `matrix`, whose neighbors should be close in its numbering."""
    middle = matrix.middle_row
    is_separator = np.ones(matrix.vertex_count, bool)
    if matrix.entry_count >= MIN_ENTRIES_FOR_THREADS:
        is_separator = mark_separator(matrix.rates, middle)
    separator = np.flatnonzero(is_separator)
    separator_entry_count = np.diff(matrix.rates.indptr)[separator].sum()
    if separator_entry_count >= _MAX_SEPARATOR_FRACTION * matrix.entry_count:
        return Preconditioner(
            [], np.arange(matrix.vertex_count), factorize_by_sampling(matrix, visits)
        )
    interior = np.flatnonzero(~is_separator)
    interiors = np.split(interior, [interior.searchsorted(middle)])

    def eliminate_half(index: int) -> tuple[_Half, RateMatrix]:
        vertices = np.append(interiors[index], separator)
        count = len(interiors[index])
        half_matrix = _extract_half(matrix, vertices, count)
        elimination = eliminate_by_sampling(half_matrix, visits[vertices], count)
        factor = concatenate_stages(elimination.stages, matrix.is_symmetric)
        return _Half(vertices, factor), elimination.core

    (first, first_core), (second, second_core) = map_on_threads(eliminate_half, 2, get_core_count())
    core = RateMatrix.from_scipy(
        first_core.to_scipy() + second_core.to_scipy(),
        first_core.exit_rates + second_core.exit_rates,
        matrix.is_symmetric,
    )
    factor = factorize_by_sampling(core, visits[separator])
    return Preconditioner([first, second], separator, factor)


def _extract_half(matrix: RateMatrix, vertices: np.ndarray, interior_count: int) -> RateMatrix:
    """Return the matrix among `vertices`, in which the separator has half of its own rates."""
    rates = matrix.select_vertices(vertices).rates
    start = rates.indptr[interior_count]
    rates.data[start:][rates.indices[start:] >= interior_count] /= 2
    exit_rates = matrix.exit_rates[vertices]
    exit_rates[interior_count:] /= 2
    return RateMatrix(rates, exit_rates, matrix.is_symmetric)

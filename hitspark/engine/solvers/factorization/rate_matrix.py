"""The matrix of a Markov chain's linear systems, in a form that needs no subtraction."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy  # loads scipy.sparse, which is slow, only when it is used

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.substitution import multiply_differences, multiply_fluxes, select_free_rates
from hitspark.runners.threads import run_two_tasks

MIN_ENTRIES_FOR_THREADS = 200_000


class RateMatrix(NamedTuple):
    """The matrix A = diag(exit_rates + R 1) - R, for the rates R between different vertices."""

    rates: Csr  # R, with int64 `indptr` and uint32 `indices`
    exit_rates: np.ndarray  # (vertices,): the rates of leaving the system
    is_symmetric: bool

    @staticmethod
    def from_arcs(
        arcs: Csr, rows: np.ndarray, column_indices: np.ndarray, is_symmetric: bool
    ) -> RateMatrix:
        """Return the system of the vertices `rows` of the adjacency matrix `arcs`.

        `column_indices` maps each column of `arcs` to its position in `rows`, or else to -1, and
        then its arcs are exits. Self loops are dropped, since they cancel in A.
        """
        indptr = as_read_only(arcs.indptr.astype(np.int64, copy=False))
        indices = as_read_only(arcs.indices.astype(np.uint32, copy=False))
        weights = as_read_only(arcs.data.astype(float, copy=False))
        rates, exit_rates = select_free_rates(Csr(indptr, indices, weights), rows, column_indices)
        return RateMatrix(rates, exit_rates, is_symmetric)

    @staticmethod
    def from_scipy(rates: Any, exit_rates: np.ndarray, is_symmetric: bool) -> RateMatrix:
        """Return the system of the SciPy CSR matrix `rates`, which has no diagonal entry."""
        arrays = rates.indptr.astype(np.int64), rates.indices.astype(np.uint32), rates.data
        return RateMatrix(Csr(*arrays), exit_rates, is_symmetric)

    @property
    def vertex_count(self) -> int:
        return len(self.exit_rates)

    @property
    def entry_count(self) -> int:
        return len(self.rates.indices)

    @property
    def middle_row(self) -> int:
        """The row that divides the entries in half."""
        return int(self.rates.indptr.searchsorted(self.entry_count // 2))

    def select_vertices(self, vertices: np.ndarray) -> RateMatrix:
        """Return the system of `vertices`, in that order, where arcs to the others are exits."""
        positions = np.full(self.vertex_count, -1)
        positions[vertices] = np.arange(len(vertices))
        matrix = RateMatrix.from_arcs(self.rates, vertices, positions, self.is_symmetric)
        return matrix._replace(exit_rates=matrix.exit_rates + self.exit_rates[vertices])

    def to_scipy(self) -> scipy.sparse.csr_array:
        """Return R. Its values are not copied."""
        indptr, indices, data = self.rates
        index_type = np.int32 if len(indices) < 2**31 else np.int64
        arrays = data, indices.astype(index_type), indptr.astype(index_type)
        return scipy.sparse.csr_array(arrays, (self.vertex_count, self.vertex_count))

    def transpose_rates(self) -> Csr:
        """Return Rᵀ."""
        if self.is_symmetric:
            return self.rates
        return RateMatrix.from_scipy(self.to_scipy().tocsc(), self.exit_rates, False).rates

    def sum_rates(self) -> np.ndarray:
        """Return the diagonal of A."""
        return self.exit_rates + self.to_scipy() @ np.ones(self.vertex_count)

    def multiply_into(self, x: np.ndarray, out: np.ndarray, incoming: Csr | None = None) -> None:
        """Set `out` to A x, or with `incoming` = Rᵀ to Aᵀ x, for an `x` of shape (vertices,)."""
        if incoming is None:
            multiply_rows = partial(multiply_differences, self.rates, self.exit_rates, x, out)
        else:
            multiply_rows = partial(multiply_fluxes, self.rates, incoming, self.exit_rates, x, out)
        if self.entry_count < MIN_ENTRIES_FOR_THREADS:
            multiply_rows(0, len(x))
        else:
            bounds = 0, self.middle_row, len(x)
            run_two_tasks(lambda index: multiply_rows(bounds[index], bounds[index + 1]))

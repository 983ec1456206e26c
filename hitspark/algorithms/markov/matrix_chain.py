"""The `Chain` of a matrix in this process's memory, whose vectors are NumPy arrays."""

from dataclasses import dataclass

import numpy as np
import scipy  # loads scipy.sparse, which is slow, only when it is used

from hitspark import defaults
from hitspark.algorithms.markov.chain import ArrayFunction
from hitspark.algorithms.markov.closed_classes import label_closed_classes
from hitspark.engine.operator import Direction
from hitspark.engine.solvers.factorization.rate_matrix import RateMatrix
from hitspark.engine.solvers.factorization.refinement import Tolerance
from hitspark.engine.solvers.factorization.solver import FactorizedSolver
from hitspark.engine.solvers.solve import IterationResult, check_convergence, make_overflow_error
from hitspark.engine.solvers.substructuring import MAX_VALUE
from hitspark.kernels.csr import Csr
from hitspark.kernels.elimination import solve_small_system
from hitspark.kernels.traversal import mark_reachable, mark_reaching, solve_detailed_balance
from hitspark.lazy import cached_property
from hitspark.runners.machine import get_array_memory_budget

_MAX_SMALL_STATES = 150  # up to this, one dense kernel is faster than a sparse factorization


@dataclass
class MatrixChain:
    """A `Chain` that keeps its latest factorization. An absorbing state has a self loop."""

    transitions: Csr  # P, with int64 `indptr`, uint32 `indices` and no zero entry
    losses: np.ndarray  # (states,): 1 minus each row sum of P
    out_weights: np.ndarray  # (states, 1)
    has_rates: bool
    _latest_factors: tuple[bytes, FactorizedSolver] | None = None

    def __reduce__(self) -> tuple[type[MatrixChain], tuple[object, ...]]:
        return MatrixChain, (self.transitions, self.losses, self.out_weights, self.has_rates)

    @cached_property
    def _matrix(self) -> scipy.sparse.csr_array:
        return RateMatrix(self.transitions, self.losses, False).to_scipy()

    @cached_property
    def _transposed_matrix(self) -> scipy.sparse.csc_array:
        return self._matrix.T

    @cached_property
    def _incoming(self) -> Csr:
        return RateMatrix(self.transitions, self.losses, False).transpose_rates()

    def get_out_weights(self) -> np.ndarray:
        return self.out_weights

    def map_rows(self, function: ArrayFunction, *vectors: np.ndarray) -> np.ndarray:
        return function(*vectors)

    map_all_rows = map_rows

    def reduce_rows(
        self, reducer: np.ufunc, function: ArrayFunction, *vectors: np.ndarray
    ) -> np.ndarray:
        return function(*vectors)

    def multiply_vector(self, x: np.ndarray, direction: Direction) -> np.ndarray:
        return (self._matrix if direction is Direction.BACKWARD else self._transposed_matrix) @ x

    def find_reached(
        self, is_start: np.ndarray, is_blocked: np.ndarray, direction: Direction
    ) -> np.ndarray:
        is_forward = direction is Direction.FORWARD
        if not is_forward and len(self.losses) <= _MAX_SMALL_STATES:  # needs no transposition
            return mark_reaching(*self.transitions[:2], is_start, is_blocked)
        is_visited = is_start | is_blocked
        arcs = self.transitions if is_forward else self._incoming
        mark_reachable(arcs, 0, np.flatnonzero(is_start), is_visited[:, 0])
        return is_start | (is_visited & ~is_blocked)

    def find_closed_classes(self, is_stop: np.ndarray) -> np.ndarray:
        return label_closed_classes(self.transitions, is_stop[:, 0], self.losses > 0)[:, None]

    def find_balanced_visits(self, classes: np.ndarray) -> np.ndarray | None:
        tolerance = defaults.MOMENTS_RTOL / len(classes)
        visits = solve_detailed_balance(self.transitions, classes[:, 0], tolerance)
        return visits[:, None] if len(visits) else None

    def solve_system(
        self, is_free: np.ndarray, b: np.ndarray, direction: Direction, name: str
    ) -> np.ndarray:
        is_transposed = direction is Direction.FORWARD
        if len(self.losses) <= _MAX_SMALL_STATES and not is_transposed:
            x = solve_small_system(*self.transitions, self.losses, is_free, b)
        else:
            x = np.zeros(b.shape)
            if len(rows := np.flatnonzero(is_free)):
                x[rows] = _solve_checked(self._get_solver(is_free), b[rows], is_transposed, name)
        if not x.max() < MAX_VALUE:
            raise make_overflow_error(name)
        return x

    def solve_resolvent(self, b: np.ndarray, restart: float) -> np.ndarray:
        rates = RateMatrix(self.transitions, self.losses + restart, False)
        solver = FactorizedSolver(
            rates.select_vertices(np.arange(len(b))), get_array_memory_budget()
        )
        return _solve_checked(solver, b, True, "the most probable states")

    def _get_solver(self, is_free: np.ndarray) -> FactorizedSolver:
        """Return the factorization among the states `is_free`."""
        key = is_free.tobytes()
        latest = self._latest_factors
        if latest is None or latest[0] != key:
            rates = RateMatrix(self.transitions, self.losses, False)
            matrix = rates.select_vertices(np.flatnonzero(is_free))
            self._latest_factors = latest = key, FactorizedSolver(matrix, get_array_memory_budget())
        return latest[1]


def _solve_checked(
    solver: FactorizedSolver, b: np.ndarray, is_transposed: bool, name: str
) -> np.ndarray:
    """Return the solution to the default tolerance, or raise ConvergenceError."""
    tolerance = Tolerance(defaults.MOMENTS_RTOL, defaults.MAX_ITERATIONS, name=name)
    x, iteration_count, error = solver.solve_system(b, tolerance, is_transposed=is_transposed)
    is_precision_limited = iteration_count < tolerance.max_iterations
    check_convergence(
        IterationResult(iteration_count, error, is_precision_limited), tolerance.rtol, name
    )
    return np.maximum(x, 0)

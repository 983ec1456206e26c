"""A solver that eliminates more vertices exactly whenever iteration on the core falls short."""

import math
import threading
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hitspark.engine.solvers.factorization.elimination import (
    Elimination,
    ExactLimits,
    eliminate_exactly,
    renumber_vertices,
)
from hitspark.engine.solvers.factorization.krylov import iterate_cg
from hitspark.engine.solvers.factorization.rate_matrix import RateMatrix
from hitspark.engine.solvers.factorization.refinement import PreconditionedCore, Solution, Tolerance
from hitspark.kernels.row_vectors import compute_column_dots
from hitspark.kernels.simd import LANES

MACHINE_EPSILON = float(np.finfo(float).eps)

# The first attempt's limits of exact elimination.
_WORK_PER_ENTRY = 60
_GROWTH = 1.0
_MAX_SYMMETRIC_COST = 36  # sampling gives a symmetric graph a good preconditioner much sooner
_WORK_PER_SOLVED_ENTRY = 3  # a third of what an iterative solve costs, in exact updates
_BYTES_PER_SOLVED_ENTRY = 800  # a larger exact factor is slower to apply than iteration is
_MIN_WORK = 1e6  # a few milliseconds, so small systems are always solved exactly
_EXTRA_ENTRY_COUNT = 20_000
_LEVEL_FACTOR = 8  # by which the limits grow from one attempt to the next
_MAX_CYCLE_ITERATIONS = 300  # beyond that, a more exact factor is likely to be cheaper
_ENERGY_WINDOW = 3  # CG iterations, whose gain in energy estimates the error before them


class _Level(NamedTuple):
    """One attempt: an exact elimination, and its core if any vertices remain."""

    depth: int
    elimination: Elimination
    core: PreconditionedCore | None


def get_exact_limits(matrix: RateMatrix, depth: int, byte_count: float) -> ExactLimits:
    """Return the limits of exact elimination for the attempt `depth`, counted from 0."""
    factor = float(_LEVEL_FACTOR) ** depth
    prefers_sampling = matrix.is_symmetric and not depth and matrix.entry_count > _EXTRA_ENTRY_COUNT
    return ExactLimits(
        work=factor * max(_WORK_PER_ENTRY * matrix.entry_count, _MIN_WORK),
        cost=_MAX_SYMMETRIC_COST if prefers_sampling else math.inf,
        growth=factor * _GROWTH,
        extra_entry_count=factor * _EXTRA_ENTRY_COUNT,
        byte_count=byte_count,
    )


def estimate_rounding_error(vertex_count: int) -> float:
    """Return the relative error of exact elimination, which grows along a chain of pivots."""
    return MACHINE_EPSILON * (32 + vertex_count)


class FactorizedSolver:
    """A solver of A x = b for one `RateMatrix`, which keeps its factors. Threads may share it.

    If A is singular, since a class has no exit, then `b` must sum to 0 over that class.
    """

    def __init__(self, matrix: RateMatrix, byte_count: float, column_count: int = 1) -> None:
        """Factorize `matrix` within `byte_count` of memory, for `column_count` right-hand sides.

        Many of those pay for an exact factorization, after which each needs no iteration.
        """
        self._byte_count = byte_count
        self._lock = threading.Lock()
        limits = get_exact_limits(matrix, 0, byte_count)
        elimination = eliminate_exactly(renumber_vertices(matrix), limits)
        if column_count > LANES:
            work = _WORK_PER_SOLVED_ENTRY * column_count * elimination.core.entry_count
            max_bytes = elimination.byte_count + _BYTES_PER_SOLVED_ENTRY * matrix.entry_count
            limits = ExactLimits(
                work, math.inf, 0, math.inf, min(byte_count, max_bytes), must_finish=True
            )
            complete = eliminate_exactly(elimination, limits)
            elimination = elimination if complete.core.vertex_count else complete
        self._level = _build_level(0, elimination)
        self.rounding_error = estimate_rounding_error(matrix.vertex_count)

    @property
    def elimination(self) -> Elimination:
        """The exact part of the current factorization."""
        return self._level.elimination

    def solve_system(
        self,
        b: np.ndarray,
        tolerance: Tolerance,
        residual_scale: np.ndarray | None = None,
        guess: np.ndarray | None = None,
        is_transposed: bool = False,
    ) -> Solution:
        """Solve A x = `b`, or Aᵀ x = `b`, for a `b` of shape (vertices, columns).

        The error is relative to each entry of x, and `b` must have no negative entry. With a
        `residual_scale`, shaped like `b`, it is the largest |residual| / `residual_scale` instead.
        `guess` is about a multiple of the solution of a single column. The error of the result
        exceeds rtol only if the iterations or the memory ran out.
        """
        is_transposed = is_transposed and not self.elimination.core.is_symmetric
        width = 1 if is_transposed or b.shape[1] == 1 else LANES
        parts = []
        for start in range(0, b.shape[1], width):
            # The last batch repeats a column, so that it needs no special case for zeros.
            columns = np.minimum(start + np.arange(width), b.shape[1] - 1)
            batch, scale, initial = (
                None if array is None else _take_columns(array, columns)
                for array in (b, residual_scale, guess)
            )
            assert batch is not None
            with np.errstate(all="ignore"):
                parts.append(self._solve_batch(batch, tolerance, scale, initial, is_transposed))
        return Solution(
            x=np.column_stack([part.x for part in parts])[:, : b.shape[1]],
            iteration_count=sum(part.iteration_count for part in parts),
            error=float(np.max([part.error for part in parts])),
        )

    def compute_energies(self, b: np.ndarray, tolerance: Tolerance) -> Solution:
        """Return bᵀ A⁻¹ b for each column of `b`, of shape (vertices, LANES), for a symmetric A.

        CG's estimate rises to that value, and its error is the square of the solution's. So this
        takes half the iterations of a solve. The error is estimated, not bounded.
        """
        _, elimination, core = self._level
        vectors = elimination.reduce_rhs(b)
        energies = np.zeros(LANES)
        for stage, vector in zip(elimination.stages, vectors, strict=False):
            vector[stage.remaining] = 0
            energies += compute_column_dots(vector, vector)[0]
        if core is None:
            return Solution(energies, 0, self.rounding_error)
        x = np.zeros_like(vectors[-1])
        history = [energies]
        for _ in iterate_cg(core.multiply_into, core.precondition_into, x, vectors[-1].copy()):
            history.append(energies + compute_column_dots(x, vectors[-1])[0])
            gains = np.abs(history[-1] - history[-1 - _ENERGY_WINDOW :][0])
            error = float(np.max(gains / np.where(history[-1] == 0, 1, np.abs(history[-1]))))
            if not error > tolerance.rtol or len(history) > _MAX_CYCLE_ITERATIONS:
                break
        return Solution(history[-1], len(history) - 1, error)

    def _solve_batch(
        self,
        b: np.ndarray,
        tolerance: Tolerance,
        residual_scale: np.ndarray | None,
        guess: np.ndarray | None,
        is_transposed: bool,
    ) -> Solution:
        """Solve for a `b` of shape (vertices,) or (vertices, LANES), at one level after another."""
        iteration_count = 0
        max_cycle_iterations: float = _MAX_CYCLE_ITERATIONS
        while True:
            level = self._level
            elimination = level.elimination
            vectors = elimination.reduce_rhs(b.copy(), is_transposed)
            solution = Solution(vectors[-1], 0, self.rounding_error)
            if level.core is not None:
                solution = replace(level.core, is_transposed=is_transposed).solve_system(
                    vectors[-1],
                    tolerance._replace(
                        max_iterations=tolerance.max_iterations - iteration_count,
                        max_cycle_iterations=max_cycle_iterations,
                    ),
                    None if residual_scale is None else elimination.select_core(residual_scale),
                    None if guess is None else elimination.select_core(guess),
                )
            iteration_count += solution.iteration_count
            is_final = max_cycle_iterations == math.inf or level.core is None
            is_exhausted = iteration_count >= tolerance.max_iterations
            if solution.error <= tolerance.rtol or is_final or is_exhausted:
                x = elimination.expand_solution(vectors, solution.x, is_transposed)
                if residual_scale is None and elimination.has_zero_pivot:
                    x[:] = np.inf
                return Solution(x, iteration_count, max(solution.error, self.rounding_error))
            if not self._advance_level(level):
                max_cycle_iterations = math.inf

    def _advance_level(self, failed: _Level) -> bool:
        """Replace the level `failed` by a more exact one, and return whether memory allowed it."""
        with self._lock:
            if self._level is failed:
                depth = failed.depth + 1
                limits = get_exact_limits(failed.elimination.core, depth, self._byte_count)
                elimination = eliminate_exactly(failed.elimination, limits)
                if elimination is not failed.elimination:
                    self._level = _build_level(depth, elimination)
            return self._level is not failed


def _build_level(depth: int, elimination: Elimination) -> _Level:
    """Return the level of `elimination`, with a sampled factor of its core."""
    matrix = elimination.core
    core = PreconditionedCore.from_matrix(matrix) if matrix.vertex_count else None
    return _Level(depth, elimination, core)


def _take_columns(array: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a C-contiguous copy of some `columns`, which is flat if there is only one."""
    return array[:, columns[0]].copy() if len(columns) == 1 else array.take(columns, axis=1)

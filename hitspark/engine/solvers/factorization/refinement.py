"""Iterative refinement on the core of an elimination, with a bound on the error.

Each cycle solves A δ = r by a Krylov method, and then sets x += δ and r -= A δ. The residual is
never recomputed from the rounded x, so it can fall far below the rounding error of x.

A⁻¹ has no negative entry. So |r| <= ε s in every entry gives |error| <= ε A⁻¹ s:

- Where b > 0, s = b bounds each entry's relative error by ε.
- Where b has zeros, s = diag(A) min_i(x_i / t_i) does, for the mean times t = A⁻¹ diag(A).
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hitspark.engine.solvers.factorization.elimination import estimate_visit_rates
from hitspark.engine.solvers.factorization.krylov import iterate_bicgstab, iterate_cg
from hitspark.engine.solvers.factorization.preconditioner import (
    Preconditioner,
    build_preconditioner,
)
from hitspark.engine.solvers.factorization.rate_matrix import RateMatrix
from hitspark.engine.solvers.progress import ConvergenceMonitor
from hitspark.kernels.csr import Csr
from hitspark.kernels.substitution import find_max_ratio
from hitspark.kernels.traversal import mark_reachable

MIN_VALUE = 1e-290  # a double holds too few digits of the residual of a smaller value

_CYCLE_REDUCTION = 1e-10  # of the residual, in a cycle that cannot yet reach the tolerance
_ROUGH_RTOL = 0.5
_MAX_STALLED_CYCLES = 3


class Solution(NamedTuple):
    """A solution, the Krylov iterations that it took, and the bound on its error."""

    x: np.ndarray
    iteration_count: int
    error: float


class Tolerance(NamedTuple):
    """When a solve stops."""

    rtol: float
    max_iterations: int
    max_cycle_iterations: float = math.inf  # a cycle that needs more ends the solve
    name: str = "a linear system"  # for progress messages


@dataclass(frozen=True)
class PreconditionedCore:
    """A core matrix, or its transpose, with an approximate factor."""

    matrix: RateMatrix
    preconditioner: Preconditioner
    diagonal: np.ndarray
    incoming: Csr  # the transposed rates
    is_transposed: bool = False

    @staticmethod
    def from_matrix(matrix: RateMatrix) -> PreconditionedCore:
        """Return `matrix` with a sampled factor."""
        diagonal, incoming = matrix.sum_rates(), matrix.transpose_rates()
        diagonal[diagonal == 0] = 1  # all that remains of a closed class
        preconditioner = build_preconditioner(matrix, estimate_visit_rates(matrix, incoming))
        return PreconditionedCore(matrix, preconditioner, diagonal, incoming)

    def multiply_into(self, x: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to A x."""
        self.matrix.multiply_into(x, out, self.incoming if self.is_transposed else None)

    def precondition_into(self, residual: np.ndarray, out: np.ndarray) -> None:
        """Set `out` to about A⁻¹ `residual`."""
        self.preconditioner.solve_into(residual, out, self.is_transposed)

    def solve_system(
        self,
        b: np.ndarray,
        tolerance: Tolerance,
        residual_scale: np.ndarray | None = None,
        guess: np.ndarray | None = None,
    ) -> Solution:
        """Solve A x = `b` until |residual| <= rtol * `residual_scale`.

        Without a `residual_scale`, `b` must have no negative entry, and the error bound is
        relative to each entry of x. The best multiple of `guess` is the initial x.
        """
        is_relative = residual_scale is None
        iteration_count = 0
        if residual_scale is not None:
            get_scale = partial(_get_constant, residual_scale)
        elif (b > 0).all():
            get_scale = partial(_get_constant, b)
        else:
            times = self.solve_system(self.diagonal, tolerance._replace(rtol=_ROUGH_RTOL))
            iteration_count = times.iteration_count
            if not times.error <= _ROUGH_RTOL:
                return Solution(b, iteration_count, math.inf)
            time_bounds = times.x / (1 - times.error)
            get_scale = partial(self._compute_relative_scale, time_bounds, self._find_support(b))

        x, residual, product = np.zeros_like(b), b.copy(), np.empty_like(b)
        if guess is not None:
            self.multiply_into(guess, product)
            multiple = np.vdot(guess, b) / np.vdot(guess, product)
            if np.isfinite(multiple):
                x, residual = multiple * guess, b - multiple * product
        best_norm, stall_count = math.inf, 0
        while True:
            scale = get_scale(x)
            error = _measure_residual(residual, scale)
            if error <= tolerance.rtol or stall_count >= _MAX_STALLED_CYCLES:
                return Solution(x, iteration_count, error)
            correction, monitor = self._run_cycle(residual, scale, tolerance, iteration_count)
            iteration_count += monitor.iteration_count
            if correction is None:
                return Solution(x, iteration_count, error)
            if is_relative:
                # A value that is still unknown is left for a later cycle if it drowns in this
                # one's noise, which the sum x += δ could not cancel to a small relative error.
                correction[(x == 0) & (correction < _CYCLE_REDUCTION * correction.max(axis=0))] = 0
            self.multiply_into(correction, product)
            x += correction
            residual -= product
            norm = float(np.abs(residual.T / self.diagonal).max())
            stall_count = 0 if norm < best_norm / 2 else stall_count + 1
            best_norm = min(norm, best_norm)

    def _run_cycle(
        self, residual: np.ndarray, scale: np.ndarray, tolerance: Tolerance, iteration_count: int
    ) -> tuple[np.ndarray | None, ConvergenceMonitor]:
        """Return δ with A δ ≈ `residual`, or None if the limits of `tolerance` do not allow it."""
        # Each column is normalized, so that the dot products neither underflow nor overflow.
        norms = np.abs(residual.T / self.diagonal).max(axis=-1)
        norms = np.where(norms > 0, norms, 1)
        floor = np.multiply.outer(self.diagonal, np.full(norms.shape, _CYCLE_REDUCTION))
        inverse_scale = 1 / np.maximum(scale / norms, floor / tolerance.rtol / 100).ravel()
        correction, remainder = np.zeros_like(residual), residual / norms
        iterate = iterate_cg if self.matrix.is_symmetric else iterate_bicgstab
        limit = tolerance.max_cycle_iterations
        monitor = ConvergenceMonitor(tolerance.name, tolerance.rtol, limit, first_check=64)
        for _ in iterate(self.multiply_into, self.precondition_into, correction, remainder):
            error = find_max_ratio(remainder.ravel(), inverse_scale)
            monitor.record_error(error)
            if error <= 0.9 * tolerance.rtol:  # the true residual differs by rounding
                return correction * norms, monitor
            is_exhausted = iteration_count + monitor.iteration_count >= tolerance.max_iterations
            if is_exhausted or monitor.is_slow or error == math.inf:
                break
        return None, monitor

    def _find_support(self, b: np.ndarray) -> np.ndarray:
        """Return the mask of the entries of A⁻¹ `b` that are not 0."""
        arcs = self.matrix.rates if self.is_transposed else self.incoming
        is_positive = np.atleast_2d(b.T > 0).copy()
        for column in is_positive:
            mark_reachable(arcs, 0, np.flatnonzero(column), column)
        return is_positive.T.reshape(b.shape)

    def _compute_relative_scale(
        self, time_bounds: np.ndarray, is_positive: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Return the residual scale that bounds the error relative to each positive entry of x."""
        ratios = np.maximum(x, MIN_VALUE).T / time_bounds
        return np.multiply.outer(self.diagonal, np.where(is_positive.T, ratios, np.inf).min(-1))


def _get_constant(scale: np.ndarray, _: np.ndarray) -> np.ndarray:
    """Return `scale`, whatever the solution is."""
    return scale


def _measure_residual(residual: np.ndarray, scale: np.ndarray) -> float:
    """Return the largest |`residual`| / `scale`, where 0 / 0 is 0."""
    ratios = np.divide(np.abs(residual), scale, out=np.zeros_like(residual), where=residual != 0)
    return float(ratios.max())

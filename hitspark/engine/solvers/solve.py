"""The solver's outer loop, which chooses the method from the convergence that it observes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hitspark.engine.operator import Direction, DistributedState, VectorState, apply_product
from hitspark.engine.partitioned import PartitionedState
from hitspark.engine.solvers.bicgstab import run_bicgstab
from hitspark.engine.solvers.cg import run_cg
from hitspark.engine.solvers.factorization.refinement import Tolerance
from hitspark.engine.solvers.factorization.solver import MACHINE_EPSILON
from hitspark.engine.solvers.progress import ConvergenceMonitor
from hitspark.engine.solvers.substructuring import (
    FactorCache,
    FactorizationRequest,
    Outcome,
    can_factorize_block,
    solve_by_factorization,
)
from hitspark.engine.solvers.system import LinearSystem
from hitspark.errors import ConvergenceError, ValueOverflowError, format_count, format_option
from hitspark.kernels.simd import LANES
from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.runners.reports import FACTORIZATION, SolveReport, report_message, send_report
from hitspark.store.blocks import Block
from hitspark.store.cache import ArrayCache, MemoryCache
from hitspark.store.store import Store

_ROUNDING_ERROR = 32 * MACHINE_EPSILON  # of a computed residual, relative to x
_MAX_ACCEPTED_ERROR = 0.01  # when rounding error prevents reaching rtol
_INITIAL_FIXED_POINT_STEPS = 32
# A solve by factorization costs about as much as this many products with the graph.
_FACTORIZATION_PRODUCTS = 300
_SYMMETRIC_FACTORIZATION_PRODUCTS = 150
_SHARED_FACTOR_PRODUCTS = 100  # the same, where many solves share the factors
_MIN_ITERATIONS = 20  # before a forecast; a Krylov residual rises at first
_MIN_ARC_VISITS = 1_000_000  # before a forecast, which spares a small graph the compilation
# On a larger graph, an error this close to rtol is reported, since a factorization would take long.
_MAX_ARCS_FOR_LAST_DIGITS = 5_000_000
_LAST_DIGITS = 100


class IterationResult(NamedTuple):
    """The iteration count and final error of an iterative solve."""

    iteration_count: int
    error: float
    is_precision_limited: bool  # whether more iterations would gain nothing


type Iterate[S] = Callable[
    [Solver, DistributedState[LinearSystem[S]], str],
    tuple[DistributedState[LinearSystem[S]], IterationResult],
]


@dataclass(frozen=True)
class Solver:
    """A solver that stops at |residual| <= rtol * max(|b|, 1) in every entry.

    Where b >= 1, as for hitting times, that bounds each entry's relative error by `rtol`. It starts
    with Krylov iteration, which is fastest where walks mix quickly. It changes to a factorization
    if that is forecast to be faster, or if rounding stops the iteration, and if it fits in memory.
    """

    is_symmetric: bool
    arc_count: int
    rtol: float
    max_iterations: int
    memory_limit: int  # for one task's factorization, in bytes
    is_singular: bool = False  # whether whole components are free; otherwise b must be >= 0
    column_count: int = 1  # the right-hand sides that will be solved with one mask
    is_known_slow: bool = False  # whether an earlier solve of this matrix needed its factors
    can_factorize: bool = True
    direction: Direction = Direction.BACKWARD  # FORWARD solves x = b + Pᵀ x, and not by CG
    _factors: FactorCache = field(default_factory=FactorCache, compare=False)
    _block_factors: ArrayCache = field(
        default_factory=lambda: MemoryCache("block-factors"), compare=False
    )

    @staticmethod
    def from_store(store: Store, rtol: float, max_iterations: int, memory_limit: int) -> Solver:
        """Return a solver for the graph of `store`."""
        return Solver(store.manifest.symmetric, store.arc_count, rtol, max_iterations, memory_limit)

    @property
    def iteration_budget(self) -> int:
        """The limit of an iteration without a forecast, which is lower if factors may follow."""
        if self.can_factorize:
            return min(self.max_iterations, _FACTORIZATION_PRODUCTS)
        return self.max_iterations

    def make_request(self, name: str, used_iterations: int = 0) -> FactorizationRequest:
        """Return the request for a factorization that finishes the solve `name`."""
        tolerance = Tolerance(self.rtol, self.max_iterations - used_iterations, name=name)
        return FactorizationRequest(
            tolerance,
            self.memory_limit,
            is_relative=not self.is_singular,
            column_count=self.column_count,
            is_transposed=self.direction is Direction.FORWARD,
            cache=self._factors,
        )

    def solve_system[S](
        self,
        states: DistributedState[S],
        build_system: Callable[[Block, S], tuple[np.ndarray, np.ndarray]],
        name: str,
    ) -> tuple[DistributedState[VectorState[S]], SolveReport]:
        """Solve x = b + P x, and return each block's state paired with its rows of x.

        `build_system` returns a block's mask of free vertices and its b. `name` identifies the
        unknown in messages and in the report.
        """
        systems = states.convert_states(LinearSystem.make_initializer(build_system))
        if self.is_known_slow and (
            solved := self.try_factorization(systems, self.make_request(name), used_iterations=0)
        ):
            return solved
        return self.run_solve(systems, name)

    def solve_with_next_guess[S](
        self,
        states: DistributedState[S],
        build_system: Callable[[Block, S], tuple[np.ndarray, np.ndarray]],
        name: str,
    ) -> tuple[DistributedState[VectorState[VectorState[S]]], SolveReport]:
        """Solve like `solve_system`, and also estimate the y for which y = x + P y.

        The outer vector of each state is x, and the inner vector is the estimate. The estimate
        costs no extra product. It is 0 where CG produced none, and inaccurate near heavy
        self-loops.
        """
        systems = states.convert_states(LinearSystem.make_initializer(build_system))
        systems, result = self.refine_solution(systems.map(_allocate_next_guess), name)
        return self._finish_solve(systems.convert_states(_attach_next_guess), result, name)

    def solve_from_guess[S](
        self,
        guesses: DistributedState[VectorState[S]],
        build_system: Callable[[Block, S], tuple[np.ndarray, np.ndarray]],
        name: str,
    ) -> tuple[DistributedState[VectorState[S]], SolveReport]:
        """Solve like `solve_system`, starting from the vectors in `guesses`.

        A guess that already meets the tolerance costs only one residual check. If the solver
        `is_known_slow`, any multiple of the solution is a good guess.
        """

        def initialize_system(block: Block, guess: VectorState[S]) -> LinearSystem[S]:
            system = LinearSystem.make_initializer(build_system)(block, guess.state)
            system.x += guess.vector
            return system

        systems = guesses.convert_states(initialize_system)
        if self.is_known_slow:
            request = replace(self.make_request(name), has_guess=True)
            if solved := self.try_factorization(systems, request, used_iterations=0):
                return solved
        systems = update_residual(systems, self.direction)
        residual, excess_residual = np.max(systems.gather_results(_measure_residual), axis=0)
        if excess_residual <= self.rtol:
            return self._finish_solve(systems, IterationResult(0, float(residual), True), name)
        if not residual < 1:  # worse than starting from x = 0
            systems = systems.convert_states(
                lambda block, system: LinearSystem.make_initializer(build_system)(
                    block, system.caller_state
                )
            )
        return self.run_solve(systems, name)

    def run_solve[S](
        self,
        systems: DistributedState[LinearSystem[S]],
        name: str,
        iterate: Iterate[S] | None = None,
    ) -> tuple[DistributedState[VectorState[S]], SolveReport]:
        """Solve `systems` by `iterate`, which defaults to `refine_solution`, or by factors."""
        systems, result = (iterate or Solver.refine_solution)(self, systems, name)
        return self._finish_solve(systems, result, name, iterate)

    def refine_solution[S](
        self, systems: DistributedState[LinearSystem[S]], name: str
    ) -> tuple[DistributedState[LinearSystem[S]], IterationResult]:
        """Run Krylov cycles until they converge, stagnate, or are forecast to be too slow."""
        monitor = self.create_monitor(systems, name)
        run_cycle: Callable[..., tuple[DistributedState[LinearSystem[S]], int, bool]]
        run_cycle = partial(run_bicgstab, direction=self.direction)
        if self.is_symmetric:
            uses_block_factors = not self.can_factorize and all(
                systems.gather_results(partial(can_factorize_block, self.make_request(name)))
            )
            cache = self._block_factors if uses_block_factors else None
            run_cycle = partial(run_cg, factor_cache=cache)
        iteration_count = 0
        fixed_point_steps = _INITIAL_FIXED_POINT_STEPS
        residual = np.inf
        budget = self.max_iterations
        while True:
            systems, cycle_iterations, has_improved = run_cycle(
                systems, self.rtol / 2, budget - iteration_count, monitor
            )
            iteration_count += cycle_iterations
            # BiCGSTAB can fail, as on a long directed path; x <- b + P x is slow but converges.
            if not (has_improved or monitor.is_slow):
                step_count = min(fixed_point_steps, budget - iteration_count)
                systems = run_fixed_point_steps(systems, step_count, self.direction)
                iteration_count = iteration_count + step_count
                fixed_point_steps = 2 * fixed_point_steps
            systems = update_residual(systems, self.direction)
            previous_residual = residual
            residual, excess_residual = np.max(systems.gather_results(_measure_residual), axis=0)
            if not has_improved:
                monitor.record_error(residual, fixed_point_steps // 2)
            # Long sums, as at a hub, can exceed _ROUNDING_ERROR. A cycle then converges by its
            # recursive residual without reducing the true residual.
            is_stalled = (
                has_improved
                and previous_residual / 2 < residual <= _MAX_ACCEPTED_ERROR
                and iteration_count < budget
                and not monitor.is_slow
            )
            is_precision_limited = bool(
                excess_residual <= self.rtol or is_stalled or not np.isfinite(residual)
            )
            if is_precision_limited or monitor.is_slow or iteration_count >= budget:
                return systems, IterationResult(
                    iteration_count, float(residual), is_precision_limited
                )

    def try_factorization[S](
        self,
        systems: DistributedState[LinearSystem[S]],
        request: FactorizationRequest,
        used_iterations: int,
    ) -> tuple[DistributedState[VectorState[S]], SolveReport] | None:
        """Solve `systems` by factorization, or return None if that would not fit in memory."""
        name = request.tolerance.name
        solved = solve_by_factorization(systems, request)
        if solved is None:
            report_message(
                f"{name} converges slowly, and a factorization would not fit a task's "
                f"{self.memory_limit >> 20:,} MB, so iterating on"
            )
            return None
        return solved[0], self.check_outcome(solved[1], name, used_iterations)

    def check_outcome(self, outcome: Outcome, name: str, used_iterations: int) -> SolveReport:
        """Return the report of a solve by factorization, or raise `ConvergenceError`."""
        iteration_count = used_iterations + outcome.iteration_count
        if outcome.has_overflow:
            raise make_overflow_error(name)
        is_precision_limited = iteration_count < self.max_iterations
        result = IterationResult(iteration_count, outcome.error, is_precision_limited)
        check_convergence(result, self.rtol, name)
        return SolveReport(name, iteration_count, outcome.error, FACTORIZATION)

    def create_monitor(self, systems: DistributedState[Any], name: str) -> ConvergenceMonitor:
        """Return a monitor that finds iteration slow where a factorization would be faster."""
        iteration_products = 1 if self.is_symmetric else 2
        # A partitioned step costs a round of tasks, however small the graph is.
        arc_visits = 0 if isinstance(systems, PartitionedState) else _MIN_ARC_VISITS
        products = min(arc_visits // (self.arc_count + 1), _FACTORIZATION_PRODUCTS)
        solve_cost = _FACTORIZATION_PRODUCTS
        if self.column_count > LANES:
            solve_cost = _SHARED_FACTOR_PRODUCTS
        elif self.is_symmetric:
            solve_cost = _SYMMETRIC_FACTORIZATION_PRODUCTS
        max_products = solve_cost if self.can_factorize else math.inf
        return ConvergenceMonitor(
            name,
            self.rtol,
            max_remaining=max_products / iteration_products,
            first_check=max(products // iteration_products, _MIN_ITERATIONS),
        )

    def _finish_solve[S](
        self,
        systems: DistributedState[LinearSystem[S]],
        result: IterationResult,
        name: str,
        iterate: Iterate[S] | None = None,
    ) -> tuple[DistributedState[VectorState[S]], SolveReport]:
        """Return the solution that iteration found, or else solve by the next method.

        Raises `ConvergenceError` if no method reaches an acceptable error.
        """
        iteration_count, error, is_precision_limited = result
        is_large = self.arc_count > _MAX_ARCS_FOR_LAST_DIGITS
        accepted_error = self.rtol * (_LAST_DIGITS if is_precision_limited and is_large else 1)
        if (
            self.can_factorize
            and iteration_count < self.max_iterations
            and not error <= accepted_error
        ):
            request = self.make_request(name, iteration_count)
            if solved := self.try_factorization(systems, request, iteration_count):
                return solved
            if not is_precision_limited:
                solver = replace(
                    self, can_factorize=False, max_iterations=request.tolerance.max_iterations
                )
                solutions, report = solver.run_solve(systems, name, iterate)
                return solutions, report._replace(iterations=iteration_count + report.iterations)
        check_convergence(result, self.rtol, name)
        return systems.convert_states(_extract_solution), SolveReport(name, iteration_count, error)


def check_convergence(result: IterationResult, rtol: float, name: str) -> None:
    """Raise `ConvergenceError` unless `result` meets `rtol`, or nearly does despite rounding."""
    iteration_count, error, is_precision_limited = result
    if not (error <= rtol or is_precision_limited):
        raise ConvergenceError(
            f"{name} did not converge in {format_count(iteration_count, 'iteration')}: "
            f"its error is still {error:.1e}, above {format_option('rtol')} "
            f"{rtol:g}; raise {format_option('max_iterations')}"
        )
    if not error <= max(rtol, _MAX_ACCEPTED_ERROR):
        raise make_overflow_error(name, error)


def report_solve[T](solved: tuple[T, SolveReport], rtol: float) -> T:
    """Report a solve's iteration count and error, and return its solutions."""
    solutions, report = solved
    name = report.name
    method = " by factorization," if report.method == FACTORIZATION else ""
    report_message(
        f"solved for {name}{method} in {format_count(report.iterations, 'iteration')}, with a "
        f"remaining error of {report.residual:.1e}"
    )
    send_report(report)
    if report.residual > rtol:
        report_message(
            f"for {name}, walks are so long that rounding limits its relative accuracy to "
            f"about {report.residual:.0e}",
            warning_code="rounding-limit",
        )
    return solutions


def make_overflow_error(name: str, error: float | None = None) -> ValueOverflowError:
    """Return the exception for a solution `name` that exceeds the precision of float64."""
    error_detail = "" if error is None else f", and its error stays at {error:.1e}"
    return ValueOverflowError(
        f"{name} did not converge: walks are so long that the values are too large for 64-bit "
        f"numbers{error_detail}; narrow the range of the weights"
    )


def _allocate_next_guess(_: Block, system: LinearSystem[Any]) -> None:
    """Request the estimate of y by allocating `system.next_guess`."""
    system.next_guess = allocate_aligned_zeros(*system.x.shape)


def _attach_next_guess[S](_: Block, system: LinearSystem[S]) -> LinearSystem[VectorState[S]]:
    """Return `system` with its `next_guess`, or zeros, moved into its caller state."""
    guess = np.zeros(system.x.shape) if system.next_guess is None else system.next_guess
    caller_state = VectorState(guess, system.caller_state)
    return LinearSystem(system.is_free, system.b, system.x, system.residual, caller_state)


def update_residual[S](
    systems: DistributedState[LinearSystem[S]], direction: Direction
) -> DistributedState[LinearSystem[S]]:
    """Recompute the true residual b + P x - x, with one product."""
    return apply_product(systems, direction, lambda _, system: system.x.copy(), _set_residual)


def _set_residual(_: Block, system: LinearSystem[Any], product: np.ndarray) -> None:
    """Set the residual from `product`, which is P x."""
    system.residual = (product - system.x + system.b) * system.is_free[:, None]


def _measure_residual(_: Block, system: LinearSystem[Any]) -> tuple[float, float]:
    """Return the largest scaled residual, and its largest excess over rounding error.

    A residual below one unit of roundoff in x is coincidental, so it is raised to that level.
    """
    magnitude = np.maximum(np.abs(system.residual), MACHINE_EPSILON * np.abs(system.x))
    scale = system.residual_scale
    excess = magnitude - _ROUNDING_ERROR * np.abs(system.x)
    return (magnitude / scale).max(initial=0), (excess / scale).max(initial=0)


def _extract_solution[S](_: Block, system: LinearSystem[S]) -> VectorState[S]:
    """Return x after one fixed-point step, paired with the caller's state.

    The step needs no product, and is exact where all arcs lead to fixed vertices.
    """
    system.x += system.residual
    return VectorState(system.x, system.caller_state)


def run_fixed_point_steps[S](
    systems: DistributedState[LinearSystem[S]], step_count: int, direction: Direction
) -> DistributedState[LinearSystem[S]]:
    """Apply x <- b + P x `step_count` times, without updating the residual."""

    def add_right_hand_side(_: Block, system: LinearSystem[S]) -> None:
        system.x = (system.x + system.b) * system.is_free[:, None]

    for _ in range(step_count):
        systems = systems.multiply_field("x", direction).map(add_right_hand_side)
    return systems

"""Solve to a small relative error when the solution spans hundreds of orders of magnitude.

A Krylov method leaves a uniform absolute error, which dominates the small values. Fixed-point
steps, x <- b + P x, have no cancellation and so find each value's magnitude. BiCGSTAB then
continues with each vertex's residual scaled by its own value.

A small residual does not imply a small error, since it accumulates over the steps of a walk. So a
second, low-accuracy solve finds the mean length of the absorbed walks, and the error is at most
that length times the residual.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from hitspark.engine.operator import DistributedState, VectorState
from hitspark.engine.solvers.bicgstab import run_bicgstab
from hitspark.engine.solvers.factorization.refinement import MIN_VALUE
from hitspark.engine.solvers.progress import ConvergenceMonitor
from hitspark.engine.solvers.solve import (
    MACHINE_EPSILON,
    IterationResult,
    Solver,
    run_fixed_point_steps,
    update_residual,
)
from hitspark.engine.solvers.system import LinearSystem
from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.runners.reports import SolveReport
from hitspark.store.blocks import Block

_TYPICAL_MAX_WALK_LENGTH = 1e5  # steps; the residual tolerance is rtol divided by this
_ROUNDING_ERROR = 1e-14  # the smallest attainable relative residual
_INITIAL_TOLERANCE = 1e-10  # absolute, for the first BiCGSTAB run
_MIN_RELIABLE_VALUE = 1e-7  # smaller values from that run are treated as noise
_MAX_KRYLOV_RESIDUAL = 0.2  # scaled BiCGSTAB starts only below this relative residual
_INITIAL_STEPS = 4  # fixed-point steps before the first residual check
_WALK_LENGTH_RTOL = 0.5  # an error bound needs only the magnitude of the walk length


def solve_to_relative_error[S](
    solver: Solver,
    states: DistributedState[S],
    build_system: Callable[[Block, S], tuple[np.ndarray, np.ndarray]],
    name: str,
) -> tuple[DistributedState[VectorState[S]], SolveReport]:
    """Solve like `Solver.solve_system`, bounding each entry's relative error.

    It requires one column b >= 0.
    """
    systems = states.convert_states(LinearSystem.make_initializer(build_system))
    if solver.is_known_slow and (
        solved := solver.try_factorization(systems, solver.make_request(name), used_iterations=0)
    ):
        return solved
    # CG cannot scale the residual.
    return replace(solver, is_symmetric=False).run_solve(systems, name, _iterate_to_relative_error)


def _iterate_to_relative_error[S](
    solver: Solver, systems: DistributedState[LinearSystem[S]], name: str
) -> tuple[DistributedState[LinearSystem[S]], IterationResult]:
    """Shrink the relative residual, and return the systems with the bound on their error."""
    systems, result = _shrink_residual(solver, systems, solver.create_monitor(systems, name))
    if result.is_precision_limited:
        length_systems, length_result = replace(solver, rtol=_WALK_LENGTH_RTOL).refine_solution(
            systems.convert_states(_build_walk_length_system), name
        )
        error = np.inf
        if length_result.error <= _WALK_LENGTH_RTOL:
            max_walk_length = max(length_systems.gather_results(_get_max_walk_length)) / (
                1 - length_result.error
            )
            error = max(result.error, 2 * MACHINE_EPSILON) * max_walk_length
        result = IterationResult(
            result.iteration_count + length_result.iteration_count,
            error,
            length_result.is_precision_limited,
        )
        systems = length_systems.convert_states(lambda _, system: system.caller_state)
    else:
        result = result._replace(error=max(result.error, 1))  # no better bound is known
    return systems, result


def _shrink_residual[S](
    solver: Solver, systems: DistributedState[LinearSystem[S]], monitor: ConvergenceMonitor
) -> tuple[DistributedState[LinearSystem[S]], IterationResult]:
    """Alternate fixed-point steps and scaled BiCGSTAB until the relative residual is small."""
    tolerance = max(solver.rtol / _TYPICAL_MAX_WALK_LENGTH, _ROUNDING_ERROR)
    budget, direction = solver.iteration_budget, solver.direction
    systems, iteration_count, _ = run_bicgstab(
        systems, _INITIAL_TOLERANCE, budget, monitor, direction
    )
    systems = systems.map(_clear_unreliable_values)
    if monitor.is_slow:
        return update_residual(systems, direction), IterationResult(iteration_count, np.inf, False)
    monitor = ConvergenceMonitor(monitor.name, tolerance)  # the scale of the errors changes
    fixed_point_steps = _INITIAL_STEPS
    residual = np.inf
    has_improved = False
    while True:
        step_count = min(fixed_point_steps, budget - iteration_count)
        systems = run_fixed_point_steps(systems, step_count, direction)
        systems = update_residual(systems, direction).map(_set_error_scale)
        iteration_count = iteration_count + step_count
        previous_residual = residual
        residual = max(systems.gather_results(_compute_relative_residual))
        # Long sums, as at a hub, can exceed _ROUNDING_ERROR.
        is_stalled = has_improved and previous_residual / 2 < residual <= solver.rtol / 100
        is_done = residual <= tolerance or is_stalled
        if is_done or iteration_count >= budget:
            return systems, IterationResult(iteration_count, residual, is_done)
        has_improved = False
        if residual < _MAX_KRYLOV_RESIDUAL:
            systems, step_count, has_improved = run_bicgstab(
                systems, tolerance / 2, budget - iteration_count, monitor, direction
            )
            systems = systems.map(_clip_solution)
            iteration_count = iteration_count + step_count
        fixed_point_steps = (
            1 if has_improved and residual < previous_residual else 2 * fixed_point_steps
        )


def _build_walk_length_system[S](
    _: Block, system: LinearSystem[S]
) -> LinearSystem[LinearSystem[S]]:
    """Return the system z = x + P z, for which z / x is the mean length of the absorbed walks."""
    b = system.residual_scale * system.is_free[:, None]
    return LinearSystem(
        system.is_free, b, allocate_aligned_zeros(*b.shape), b.copy(), system, system.error_scale
    )


def _get_max_walk_length(_: Block, system: LinearSystem[Any]) -> float:
    """Return the block's largest z / x in the solved walk-length system."""
    return float(np.max(system.x / system.residual_scale, initial=1))


def _clear_unreliable_values(_: Block, system: LinearSystem[Any]) -> None:
    """Zero the values that the absolute error dominates."""
    system.x = np.where(system.x > _MIN_RELIABLE_VALUE, system.x, 0)


def _set_error_scale(_: Block, system: LinearSystem[Any]) -> None:
    """Set each vertex's error scale to its current estimate of x."""
    system.error_scale = np.maximum(np.maximum(system.x, system.x + system.residual), MIN_VALUE)


def _compute_relative_residual(_: Block, system: LinearSystem[Any]) -> float:
    """Return the block's largest scaled residual."""
    return float(np.max(np.abs(system.residual) / system.residual_scale, initial=0))


def _clip_solution(_: Block, system: LinearSystem[Any]) -> None:
    """Raise the negative entries of x to 0."""
    np.maximum(system.x, 0, out=system.x)

"""Conjugate gradients (CG) on the operator, for symmetric graphs."""

from functools import partial

from hitspark.engine.operator import Direction, DistributedState
from hitspark.engine.partitioned import PartitionedState
from hitspark.engine.solvers.cg_steps import (
    CgCoefficients,
    CgState,
    apply_cg_step,
    compute_cg_sums,
    initialize_cg,
)
from hitspark.engine.solvers.pipelined import run_pipelined_cg
from hitspark.engine.solvers.progress import ConvergenceMonitor
from hitspark.engine.solvers.system import LinearSystem
from hitspark.store.blocks import Block
from hitspark.store.cache import ArrayCache

_RESTART_INTERVAL = 40  # iterations between recomputations of pipelined CG's recurrences


def run_cg[S](
    systems: DistributedState[LinearSystem[S]],
    tolerance: float,
    max_iterations: int,
    monitor: ConvergenceMonitor,
    factor_cache: ArrayCache | None = None,
) -> tuple[DistributedState[LinearSystem[S]], int, bool]:
    """Improve x from its residual, and return (systems, iteration count, True), as BiCGSTAB does.

    It ends early if `monitor` finds it slow. With a `factor_cache`, the preconditioner is each
    block's approximate factor, and otherwise the diagonal.
    """
    states = systems.convert_states(partial(initialize_cg, factor_cache))
    coefficients = CgCoefficients(tolerance)
    while coefficients.iteration_count < max_iterations and not (
        coefficients.is_last or monitor.is_slow
    ):
        if isinstance(states, PartitionedState) and not factor_cache:
            stop_iteration = min(coefficients.iteration_count + _RESTART_INTERVAL, max_iterations)
            states, coefficients = run_pipelined_cg(states, coefficients, stop_iteration, monitor)
            continue
        states = states.multiply_field("u", Direction.BACKWARD)
        coefficients = coefficients.compute_next(states.gather_results(compute_cg_sums))
        monitor.record_error(coefficients.error)
        if coefficients.alpha.any():
            states = states.map(partial(apply_cg_step, factor_cache, coefficients))
    return states.convert_states(_get_system), coefficients.iteration_count, True


def _get_system[S](_: Block, state: CgState) -> LinearSystem[S]:
    """Return the linear system of `state`."""
    return state.system

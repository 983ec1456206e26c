"""Pipelined CG for the partitioned plan: one stage per iteration (Ghysels and Vanroose, 2014).

Standard CG needs one stage for the product, and another to reduce its inner products on the driver.
Here P u follows from a recurrence, so the inner products are known before the product and are sent
in the same shuffle. With S the preconditioner and u = S residual,

    slope = P S (u - P u) + beta slope,   P u -= alpha slope.

Every block computes the same coefficients. The driver checks convergence only periodically.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hitspark.engine.operator import Direction
from hitspark.engine.partitioned import CHECKPOINT_INTERVAL, PartitionedState
from hitspark.engine.solvers.cg_steps import (
    CgCoefficients,
    CgState,
    apply_cg_step,
    compute_cg_sums,
    compute_jacobi_scale,
)
from hitspark.engine.solvers.progress import ConvergenceMonitor
from hitspark.store.blocks import Block

_INITIAL_STEPS = 8  # before the driver's first convergence check
_EMPTY = np.empty((0, 1))


@dataclass(slots=True)
class _PipelineState:
    """A block's state between stages. `cg_state.u` holds P u."""

    cg_state: CgState
    coefficients: CgCoefficients
    slope: np.ndarray  # P S (I - P) direction
    vector: np.ndarray  # the input of the current product, and then its output


def run_pipelined_cg(
    states: PartitionedState[CgState],
    coefficients: CgCoefficients,
    stop_iteration: int,
    monitor: ConvergenceMonitor,
) -> tuple[PartitionedState[CgState], CgCoefficients]:
    """Run pipelined CG until it converges or the total count reaches `stop_iteration`.

    Both recurrences start from true products, so rounding error does not carry over between calls.
    """
    pipelines = states.multiply_field("u", Direction.BACKWARD).convert_states(
        partial(_initialize_state, coefficients)
    )
    if coefficients.iteration_count:
        pipelines = pipelines.multiply_field("slope", Direction.BACKWARD)
    step_count = stop_iteration if coefficients.iteration_count else _INITIAL_STEPS
    while coefficients.iteration_count < stop_iteration and not coefficients.is_last:
        for _ in range(min(step_count, stop_iteration - coefficients.iteration_count)):
            pipelines = pipelines.map(_prepare_product_input).multiply_and_allgather(
                "vector", Direction.BACKWARD, _compute_sums, _apply_step
            )
        previous = coefficients
        coefficients = pipelines.gather_results(lambda _, pipeline: pipeline.coefficients)[0]
        monitor.record_error(
            coefficients.error, coefficients.iteration_count - previous.iteration_count
        )
        step_count = _estimate_remaining_steps(previous, coefficients)
    return pipelines.convert_states(_finalize_state), coefficients


def _estimate_remaining_steps(previous: CgCoefficients, current: CgCoefficients) -> int:
    """Return the number of steps until the next convergence check, from the observed rate.

    Each unnecessary step wastes a stage, and so does each check.
    """
    previous_error = previous.error if previous.iteration_count else 1
    if current.is_last or not (current.fast_convergence_rate or previous_error > current.error):
        return CHECKPOINT_INTERVAL
    # The error rises in the first steps, so the mean rate so far is too slow for a fast solve.
    rate = current.fast_convergence_rate or (current.error / previous_error) ** (
        1 / (current.iteration_count - previous.iteration_count)
    )
    remaining_steps = math.log(current.tolerance / current.error) / math.log(rate)
    return int(np.clip(remaining_steps, 2, CHECKPOINT_INTERVAL))


def _initialize_state(
    coefficients: CgCoefficients, block: Block, cg_state: CgState
) -> _PipelineState:
    """Return a block's pipeline state. Its `slope` still needs a multiplication by P."""
    scale = compute_jacobi_scale(block, cg_state.system)[:, None]
    return _PipelineState(cg_state, coefficients, scale * cg_state.direction_product, _EMPTY)


def _prepare_product_input(block: Block, pipeline: _PipelineState) -> None:
    """Set `pipeline.vector` to S (u - P u), or to zeros after convergence."""
    cg_state = pipeline.cg_state
    if pipeline.coefficients.is_last:  # zeros cost no product
        pipeline.vector = np.zeros(cg_state.u.shape)
        return
    scale = compute_jacobi_scale(block, cg_state.system)[:, None]
    pipeline.vector = scale * cg_state.system.residual
    pipeline.vector -= cg_state.u
    pipeline.vector *= scale


def _compute_sums(block: Block, pipeline: _PipelineState) -> np.ndarray:
    """Return the block's inner products for the next coefficients."""
    return compute_cg_sums(block, pipeline.cg_state)


def _apply_step(block: Block, pipeline: _PipelineState, sums: list[np.ndarray]) -> None:
    """Apply one CG step and both recurrences, given the `sums` of all blocks."""
    product, pipeline.vector = pipeline.vector, _EMPTY
    if pipeline.coefficients.is_last:
        return
    coefficients = pipeline.coefficients = pipeline.coefficients.compute_next(sums)
    pipeline.slope *= coefficients.beta
    pipeline.slope += product
    np.multiply(pipeline.slope, -coefficients.alpha, out=product)
    product += pipeline.cg_state.u
    apply_cg_step(None, coefficients, block, pipeline.cg_state)
    pipeline.cg_state.u = product


def _finalize_state(block: Block, pipeline: _PipelineState) -> CgState:
    """Return the block's CG state, with u restored to the preconditioned residual."""
    cg_state = pipeline.cg_state
    cg_state.u = compute_jacobi_scale(block, cg_state.system)[:, None] * cg_state.system.residual
    return cg_state

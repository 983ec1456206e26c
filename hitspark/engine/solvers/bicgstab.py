"""Van der Vorst's BiCGSTAB, for one system on a directed graph.

It may break down or diverge, so its correction accumulates separately and is added to x only if it
reduces the residual.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hitspark.engine.operator import Direction, DistributedState, apply_product
from hitspark.engine.solvers.progress import ConvergenceMonitor
from hitspark.engine.solvers.system import LinearSystem
from hitspark.kernels.hashing import hash_rows
from hitspark.store.blocks import Block

_MAX_RESIDUAL_GROWTH = 1e8  # beyond this, rounding error dominates the correction
# Stop after this many iterations without a new best residual, or after as many as the best took.
_MAX_STALLED_ITERATIONS = 100
_EMPTY_VECTOR = np.empty((0, 1))


@dataclass(slots=True)
class _BicgstabState:
    """A block's vectors in BiCGSTAB, each of shape (vertices, 1)."""

    system: LinearSystem[Any]
    shadow: np.ndarray
    direction: np.ndarray
    correction: np.ndarray
    v: np.ndarray  # (I - P) direction
    t: np.ndarray  # (I - P) r

    @property
    def r(self) -> np.ndarray:
        """The current residual."""
        return self.system.residual


def run_bicgstab[S](
    systems: DistributedState[LinearSystem[S]],
    tolerance: float,
    max_iterations: int,
    monitor: ConvergenceMonitor,
    direction: Direction,
) -> tuple[DistributedState[LinearSystem[S]], int, bool]:
    """Improve x from its residual, and return (systems, iteration count, has improved).

    The last item is True if the largest scaled residual was halved or reached `tolerance`.
    """
    states = systems.convert_states(_initialize_state)
    rho, initial_error = _reduce_inner_products(states, lambda state: [(state.shadow, state.r)])
    error = initial_error
    best_error = initial_error
    best_iteration = 0
    iteration_count = 0
    while (
        iteration_count < max_iterations
        and tolerance < error < _MAX_RESIDUAL_GROWTH * initial_error
    ):
        if iteration_count - best_iteration > max(_MAX_STALLED_ITERATIONS, best_iteration):
            break
        states = apply_product(states, direction, lambda _, state: state.direction.copy(), _set_v)
        iteration_count += 1
        with np.errstate(all="ignore"):
            shadow_dot_v, _ = _reduce_inner_products(
                states, lambda state: [(state.shadow, state.v)], with_error=False
            )
            alpha = rho / shadow_dot_v
        if not np.isfinite(alpha) or alpha == 0:
            break
        states = states.map(partial(_apply_bicg_step, alpha))
        states = apply_product(states, direction, lambda _, state: state.r.copy(), _set_t)
        t_dot_r, t_dot_t, shadow_dot_r, shadow_dot_t, error = _reduce_inner_products(
            states,
            lambda state: [
                (state.t, state.r),
                (state.t, state.t),
                (state.shadow, state.r),
                (state.shadow, state.t),
            ],
        )
        if error < best_error:
            best_error = error
            best_iteration = iteration_count
        monitor.record_error(error)
        if monitor.is_slow or not (
            error > tolerance and t_dot_r and np.isfinite(t_dot_r / t_dot_t)
        ):
            break
        omega = t_dot_r / t_dot_t
        beta = (shadow_dot_r - omega * shadow_dot_t) / rho * alpha / omega
        rho = shadow_dot_r - omega * shadow_dot_t
        states = states.map(partial(_apply_stabilizing_step, beta, omega))
    (error,) = _reduce_inner_products(states, lambda _: [])
    has_improved = bool(error <= max(initial_error / 2, tolerance))
    return (
        states.convert_states(partial(_finalize_state, bool(error < initial_error))),
        iteration_count,
        has_improved,
    )


def _initialize_state(block: Block, system: LinearSystem[Any]) -> _BicgstabState:
    """Return a block's initial state, with a pseudorandom shadow residual."""
    # The usual choice, the residual itself, is often constant and would break down immediately.
    shadow = hash_rows(block.start + np.arange(block.size))[:, None] / 2.0**64
    shadow *= 1 if system.error_scale is None else system.error_scale
    residual = system.residual
    return _BicgstabState(
        system, shadow, residual.copy(), np.zeros_like(residual), _EMPTY_VECTOR, _EMPTY_VECTOR
    )


def _set_v(_: Block, state: _BicgstabState, product: np.ndarray) -> None:
    """Set v = (I - P) direction, from `product` = P direction."""
    state.v = (state.direction - product) * state.system.is_free[:, None]


def _set_t(_: Block, state: _BicgstabState, product: np.ndarray) -> None:
    """Set t = (I - P) r, from `product` = P r."""
    state.t = (state.r - product) * state.system.is_free[:, None]


def _reduce_inner_products(
    states: DistributedState[_BicgstabState],
    get_pairs: Callable[[_BicgstabState], list[tuple[np.ndarray, np.ndarray]]],
    with_error: bool = True,
) -> list[np.float64]:
    """Return the global inner product of each pair from `get_pairs`, then the largest residual.

    The residual is scaled, and is reported as 0 unless `with_error` is set.
    """

    def compute_block_sums(_: Block, state: _BicgstabState) -> np.ndarray:
        errors = np.abs(state.r) / state.system.residual_scale if with_error else 0
        scale = state.system.error_scale
        vector_pairs = get_pairs(state)
        vector_pairs = (
            vector_pairs
            if scale is None
            else [(left / scale, right / scale) for left, right in vector_pairs]
        )
        return np.append([np.vdot(*pair) for pair in vector_pairs], np.max(errors, initial=0))

    block_sums = np.array(states.gather_results(compute_block_sums))
    return [*block_sums[:, :-1].sum(axis=0), block_sums[:, -1].max()]


def _apply_bicg_step(alpha: float, _: Block, state: _BicgstabState) -> None:
    """Apply the BiCG half of an iteration, with step length `alpha`."""
    state.correction += alpha * state.direction
    state.system.residual -= alpha * state.v


def _apply_stabilizing_step(beta: float, omega: float, _: Block, state: _BicgstabState) -> None:
    """Apply the stabilizing half of an iteration, and compute the next direction."""
    state.correction += omega * state.r
    state.system.residual -= omega * state.t
    state.direction = state.r + beta * (state.direction - omega * state.v)
    state.v = state.t = _EMPTY_VECTOR


def _finalize_state(should_apply: bool, _: Block, state: _BicgstabState) -> LinearSystem[Any]:
    """Return the system, with the correction added to x if `should_apply`."""
    if should_apply:
        state.system.x += state.correction
    return state.system

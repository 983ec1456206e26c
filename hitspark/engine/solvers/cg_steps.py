"""One step of conjugate gradients (CG), in Chronopoulos and Gear's single-reduction form.

On a symmetric graph, I - P is self-adjoint in the degree-weighted inner product, so this is CG on
the Laplacian. The preconditioner is Jacobi, or each block's own factor.

The same products also solve (I - P) y = x, which the second moment needs. CG's residual and
direction are polynomials in I - P, applied to b. `residual_slope` is minus the slope of the first
at 0, and `direction_intercept` is the value of the second at 0. With x += alpha direction,

    direction_intercept = 1 + beta direction_intercept,
    residual_slope += alpha direction_intercept,

and `update_second_solution` maintains (I - P) y = x - residual_slope residual. This is the
derivative of CG for shifted systems (Jegerlehner, 1996). It holds only without a preconditioner.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hitspark.engine.solvers.block_preconditioner import apply_block_preconditioner
from hitspark.engine.solvers.system import LinearSystem
from hitspark.kernels.krylov import (
    compute_inner_products,
    update_cg_vectors,
    update_second_solution,
)
from hitspark.kernels.simd import LANES
from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.store.blocks import Block
from hitspark.store.cache import ArrayCache

_MAX_FAST_RATE = 0.4  # an error ratio per step below this is steady enough to extrapolate
# Leaving a lighter self-loop unscaled at most doubles the iterations, which solving for y repays.
_HEAVY_LOOP_PROBABILITY = 0.75


@dataclass(frozen=True)
class CgCoefficients:
    """The coefficients of the latest step, shared by all blocks. Arrays have shape (systems,)."""

    tolerance: float
    iteration_count: int = 0
    alpha: np.ndarray = field(default_factory=lambda: np.zeros(1))  # 0 where a system is done
    beta: np.ndarray = field(default_factory=lambda: np.zeros(1))
    rho: np.ndarray = field(default_factory=lambda: np.zeros(1))  # (residual, u)
    initial_rho: float = 0
    error: float = np.inf  # before the step
    direction_intercept: float = 0
    residual_slope: float = 0
    is_last: bool = False

    @property
    def fast_convergence_rate(self) -> float | None:
        """The error ratio per step, or None if it is too large to extrapolate."""
        rate = float(np.sqrt(self.beta.max()))
        return rate if 0 < rate < _MAX_FAST_RATE else None

    def compute_next(self, block_sums: list[np.ndarray]) -> CgCoefficients:
        """Return the next step's coefficients, from each block's `compute_cg_sums`."""
        sums = np.array(block_sums)
        rho, curvature = sums[:, :2].sum(axis=0)
        errors = np.sqrt(sums[:, 2].max(axis=0))
        was_active = self.alpha > 0
        with np.errstate(all="ignore"):
            beta = np.where(was_active, rho / self.rho, 0)
            alpha = rho / (curvature - beta * rho / np.where(was_active, self.alpha, 1))
        is_active = (errors > self.tolerance) & np.isfinite(alpha) & (alpha > 0)
        alpha = np.where(is_active, alpha, 0)
        beta = np.where(is_active, beta, 0)
        direction_intercept = 1 + beta[0] * self.direction_intercept
        updated = replace(
            self,
            iteration_count=self.iteration_count + 1,
            alpha=alpha,
            beta=beta,
            rho=rho,
            initial_rho=self.initial_rho or rho.sum(),
            error=errors.max(),
            direction_intercept=direction_intercept,
            residual_slope=self.residual_slope + alpha[0] * direction_intercept,
        )
        # If this step should reach the tolerance, stop; the caller checks the true residual.
        will_converge = (
            updated.fast_convergence_rate is not None
            and updated.error * updated.fast_convergence_rate < self.tolerance
        )
        return replace(updated, is_last=bool(will_converge or not is_active.any()))


@dataclass(slots=True)
class CgState:
    """A block's vectors in conjugate gradients, each of shape (vertices, systems)."""

    system: LinearSystem[Any]
    u: np.ndarray  # the preconditioned residual, and after each product P times it
    direction: np.ndarray
    direction_product: np.ndarray  # (I - P) direction
    previous_u: np.ndarray | None = None  # with block factors, u before the product
    # If y is solved for: (I - P) second_direction = direction - direction_intercept residual.
    second_direction: np.ndarray | None = None
    second_error: float = 0  # the largest scaled residual of the system for y


def compute_jacobi_scale(block: Block, system: LinearSystem[Any]) -> np.ndarray:
    """Return the Jacobi preconditioner 1 / (1 - P[v, v]) at free vertices, and 0 elsewhere."""
    if not block.store.manifest.self_loops:
        return system.is_free.astype(float)
    loop_probability = block.loop_probability
    if system.next_guess is not None:
        loop_probability = np.where(loop_probability > _HEAVY_LOOP_PROBABILITY, loop_probability, 0)
    return system.is_free / np.maximum(1 - loop_probability, 1e-300)


def initialize_cg(
    factor_cache: ArrayCache | None, block: Block, system: LinearSystem[Any]
) -> CgState:
    """Return a block's initial CG state. `factor_cache` selects block factors over Jacobi."""
    shape = system.residual.shape
    if shape[1] not in (1, LANES):
        raise ValueError(f"CG takes 1 or {LANES} systems at once, not {shape[1]}")
    u = system.residual * compute_jacobi_scale(block, system)[:, None]
    state = CgState(system, u, allocate_aligned_zeros(*shape), allocate_aligned_zeros(*shape))
    if factor_cache:
        system.next_guess = None
        _apply_preconditioner(factor_cache, block, state)
    elif system.next_guess is not None and not system.x.any():  # a later cycle only refines x
        state.second_direction = allocate_aligned_zeros(*shape)
    return state


def _apply_preconditioner(factor_cache: ArrayCache, block: Block, state: CgState) -> None:
    """Set `state.u` and `state.previous_u` to the preconditioned residual."""
    state.previous_u = apply_block_preconditioner(
        factor_cache, block, state.system.is_free, state.system.residual
    )
    state.u = state.previous_u.copy()


def compute_cg_sums(block: Block, state: CgState) -> np.ndarray:
    """Return the block's (residual, u), ((I - P) u, u) and largest squared error.

    The result has shape (3, systems). `state.u` must already hold P u.
    """
    system = state.system
    u = state.previous_u
    if u is not None:
        products = (
            np.einsum("v,vc,vc->c", block.out_weight, u, v) for v in (system.residual, u - state.u)
        )
        max_squared_error = np.max((system.residual / system.residual_scale) ** 2, 0, initial=0)
        return np.array([*products, max_squared_error])
    scale = compute_jacobi_scale(block, system)
    sums = compute_inner_products(system.residual, state.u, system.b, scale, block.out_weight)
    sums[2] = np.maximum(sums[2], state.second_error**2)
    return sums


def apply_cg_step(
    factor_cache: ArrayCache | None, coefficients: CgCoefficients, block: Block, state: CgState
) -> None:
    """Update the direction, x and the residual in place, and compute the next u."""
    system = state.system
    alpha = coefficients.alpha
    beta = coefficients.beta
    if factor_cache and state.previous_u is not None:
        state.direction = state.previous_u + beta * state.direction
        u_product = (state.previous_u - state.u) * system.is_free[:, None]  # (I - P) u
        state.direction_product = u_product + beta * state.direction_product
        system.x += alpha * state.direction
        system.residual -= alpha * state.direction_product
        _apply_preconditioner(factor_cache, block, state)
        return
    vectors = system.x, system.residual, state.direction, state.direction_product, state.u
    x, r, direction, direction_product, u = (vector.ravel() for vector in vectors)
    update_cg_vectors(
        x, r, direction, direction_product, u, compute_jacobi_scale(block, system), alpha, beta
    )
    if state.second_direction is not None and system.next_guess is not None:
        y = system.next_guess.ravel()
        second_direction = state.second_direction.ravel()
        gain = alpha[0] * coefficients.direction_intercept
        state.second_error = update_second_solution(
            y,
            second_direction,
            direction,
            x,
            r,
            alpha[0],
            beta[0],
            coefficients.residual_slope,
            gain,
        )

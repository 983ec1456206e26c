"""Fused vector operations of the iterative solvers.

Conjugate gradient (CG) is in the form of Chronopoulos and Gear (1989), which needs two passes over
the vectors per iteration. Vectors are contiguous, of shape (rows, systems), with 1 or LANES
systems. `scale`, of shape (rows,), is the Jacobi preconditioner at the unknowns, and 0 elsewhere.
With u = scale * residual, `product` is P u.
"""

import numpy as np

from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import (
    LANES,
    divide_lanes,
    fill_lanes,
    load_lanes,
    multiply_add,
    store_lanes,
    take_maximum,
)


@compile_kernel(fastmath=True)
def compute_inner_products(
    residual: np.ndarray,
    product: np.ndarray,
    rhs: np.ndarray,
    scale: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    """Return (r, u), (u - P u, u) and max(r² / max(b², 1)), with shape (3, systems).

    r is `residual` and b is `rhs`. The inner products are weighted by `weight`, of shape (rows,).
    Modifies no argument.
    """
    sums = np.zeros((3, residual.shape[1]))
    r = residual.ravel()
    p = product.ravel()
    b = rhs.ravel()
    if residual.shape[1] == 1:
        squared_norm = curvature = max_error = 0.0
        for row in range(len(scale)):
            u = scale[row] * r[row]
            squared_norm += weight[row] * u * r[row]
            curvature += weight[row] * u * (u - p[row])
            if r[row] * r[row] > max_error:
                max_error = max(max_error, r[row] * r[row] / max(b[row] * b[row], 1.0))
        sums[0, 0] = squared_norm
        sums[1, 0] = curvature
        sums[2, 0] = max_error
        return sums

    zero = squared_norms = curvatures = max_errors = fill_lanes(0.0)
    for row in range(len(scale)):
        r_lanes = load_lanes(r, row * LANES)
        b_lanes = load_lanes(b, row * LANES)
        u_lanes = multiply_add(r_lanes, fill_lanes(scale[row]), zero)
        weighted = multiply_add(u_lanes, fill_lanes(weight[row]), zero)
        squared_norms = multiply_add(weighted, r_lanes, squared_norms)
        curvatures = multiply_add(
            weighted,
            multiply_add(fill_lanes(-1.0), load_lanes(p, row * LANES), u_lanes),
            curvatures,
        )
        denominator = take_maximum(multiply_add(b_lanes, b_lanes, zero), fill_lanes(1.0))
        max_errors = take_maximum(
            max_errors, divide_lanes(multiply_add(r_lanes, r_lanes, zero), denominator)
        )
    store_lanes(sums[0], 0, squared_norms)
    store_lanes(sums[1], 0, curvatures)
    store_lanes(sums[2], 0, max_errors)
    return sums


@compile_kernel
def update_cg_vectors(
    x: np.ndarray,
    r: np.ndarray,
    direction: np.ndarray,
    direction_product: np.ndarray,
    product: np.ndarray,
    scale: np.ndarray,
    alpha: np.ndarray,
    beta: np.ndarray,
) -> None:
    """Run one CG iteration, and write the next u to `product`.

        direction = u + beta direction,   direction_product = (u - P u) + beta direction_product,
        x += alpha direction,             r -= alpha direction_product.

    The five vectors are flattened to shape (rows * systems,), and all are modified. `alpha` and
    `beta` have shape (systems,).
    """
    if len(alpha) == 1:
        for row in range(len(scale)):
            u = scale[row] * r[row]
            direction[row] = u + beta[0] * direction[row]
            direction_product[row] = (u - product[row]) * (scale[row] != 0) + beta[
                0
            ] * direction_product[row]
            x[row] += alpha[0] * direction[row]
            r[row] -= alpha[0] * direction_product[row]
            product[row] = scale[row] * r[row]
        return

    zero = fill_lanes(0.0)
    alphas = load_lanes(alpha, 0)
    negative_alphas = load_lanes(-alpha, 0)
    betas = load_lanes(beta, 0)
    for row in range(len(scale)):
        offset = row * LANES
        scales = fill_lanes(scale[row])
        u_lanes = multiply_add(scales, load_lanes(r, offset), zero)
        operator_u = multiply_add(
            fill_lanes(-1.0 * (scale[row] != 0)), load_lanes(product, offset), u_lanes
        )
        store_lanes(direction, offset, multiply_add(betas, load_lanes(direction, offset), u_lanes))
        store_lanes(
            direction_product,
            offset,
            multiply_add(betas, load_lanes(direction_product, offset), operator_u),
        )
        store_lanes(
            x, offset, multiply_add(alphas, load_lanes(direction, offset), load_lanes(x, offset))
        )
        store_lanes(
            r,
            offset,
            multiply_add(
                negative_alphas, load_lanes(direction_product, offset), load_lanes(r, offset)
            ),
        )
        store_lanes(product, offset, multiply_add(scales, load_lanes(r, offset), zero))


@compile_kernel(fastmath=True)
def update_second_solution(
    y: np.ndarray,
    second_direction: np.ndarray,
    direction: np.ndarray,
    x: np.ndarray,
    r: np.ndarray,
    alpha: float,
    beta: float,
    residual_slope: float,
    direction_gain: float,
) -> float:
    """Apply the step of `update_cg_vectors` to the second system, (I - P) y = x.

        y += alpha (beta second_direction + residual_slope direction),
        second_direction = beta second_direction + direction_gain direction.

    That system's residual is then residual_slope r. Returns residual_slope max(|r| / max(x, 1)).
    All vectors have shape (rows,). Modifies `y` and `second_direction`.
    """
    max_error = 0.0
    for row in range(len(y)):
        scaled_direction = beta * second_direction[row]
        y[row] += alpha * (scaled_direction + residual_slope * direction[row])
        second_direction[row] = scaled_direction + direction_gain * direction[row]
        if abs(r[row]) > max_error:
            max_error = max(max_error, abs(r[row]) / max(x[row], 1.0))
    return residual_slope * max_error


@compile_kernel
def apply_chebyshev_step(
    product: np.ndarray, previous: np.ndarray, damping: float, omega: float
) -> None:
    """Run one step of Chebyshev iteration on y = damping * product.

        y = previous + omega (damping product - previous).

    Overwrites both `product` and `previous`, of shape (rows, systems), with y.
    """
    flat_product = product.ravel()
    flat_previous = previous.ravel()
    for index in range(len(flat_product)):
        flat_previous[index] += omega * (damping * flat_product[index] - flat_previous[index])
        flat_product[index] = flat_previous[index]

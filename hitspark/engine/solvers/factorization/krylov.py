"""Preconditioned Krylov methods on arrays of shape (vertices,) or (vertices, LANES).

Each method starts from x = 0. It overwrites `residual`, adds to `x`, and yields after each
iteration, so that its caller decides when to stop.
"""

from collections.abc import Callable, Iterator

import numpy as np

from hitspark.kernels.row_vectors import add_scaled_columns, compute_column_dots

# Writes the product of a matrix and its first argument to its second.
type LinearMap = Callable[[np.ndarray, np.ndarray], None]


def iterate_cg(
    multiply: LinearMap, precondition: LinearMap, x: np.ndarray, residual: np.ndarray
) -> Iterator[None]:
    """Run conjugate gradients (Hestenes and Stiefel, 1952) on a symmetric system."""
    direction, preconditioned, product = (np.empty_like(x) for _ in range(3))
    precondition(residual, direction)
    rho = compute_column_dots(residual, direction)
    while True:
        multiply(direction, product)
        alpha = _divide_or_zero(rho, compute_column_dots(direction, product))
        add_scaled_columns(x, alpha, direction)
        add_scaled_columns(residual, -alpha, product)
        yield
        precondition(residual, preconditioned)
        previous_rho, rho = rho, compute_column_dots(residual, preconditioned)
        add_scaled_columns(preconditioned, _divide_or_zero(rho, previous_rho), direction)
        direction, preconditioned = preconditioned, direction


def iterate_bicgstab(
    multiply: LinearMap, precondition: LinearMap, x: np.ndarray, residual: np.ndarray
) -> Iterator[None]:
    """Run BiCGSTAB (van der Vorst, 1992). Each of its two half steps counts as an iteration."""
    # A shadow residual like the residual, which is often sparse, would soon break down.
    shadow = np.random.default_rng(0).random(x.shape)
    direction = residual.copy()
    preconditioned, v, t = (np.empty_like(x) for _ in range(3))
    rho = compute_column_dots(shadow, residual)
    while True:
        precondition(direction, preconditioned)
        multiply(preconditioned, v)
        alpha = _divide_or_zero(rho, compute_column_dots(shadow, v))
        add_scaled_columns(x, alpha, preconditioned)
        add_scaled_columns(residual, -alpha, v)
        yield
        precondition(residual, preconditioned)
        multiply(preconditioned, t)
        omega = _divide_or_zero(compute_column_dots(t, residual), compute_column_dots(t, t))
        add_scaled_columns(x, omega, preconditioned)
        add_scaled_columns(residual, -omega, t)
        yield
        previous_rho, rho = rho, compute_column_dots(shadow, residual)
        beta = _divide_or_zero(rho * alpha, previous_rho * omega)
        add_scaled_columns(direction, -omega, v)
        direction *= beta
        direction += residual


def _divide_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Return the quotients, with 0 for a column that has converged or broken down."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator != 0)

"""Fit graph coordinates to distances from anchors, and compute distances between points.

A point is a row of coordinates followed by heights. As in Vivaldi (Dabek et al., 2004) and the Leo
paper, the distance from u to v is

    d(u, v) = height_out(u) + |x(u) - x(v)| + height_in(v).
"""

import numpy as np

from hitspark.kernels.jit import compile_kernel

_CONVERGENCE_TOLERANCE = 1e-3  # stop when a step reduces the cost by less than this fraction
_MIN_SQUARED_LENGTH = 1e-24  # avoids division by zero where a point coincides with an anchor
_INITIAL_DAMPING = 1e-3  # Levenberg-Marquardt damping, as a fraction of Σ weight²
_MIN_DAMPING = 1e-12  # in the same unit; keeps the normal equations positive definite
_INITIAL_SCALE = 0.7  # a point starts at this multiple of its nearest anchor's coordinates


@compile_kernel
def _compute_errors(
    point: np.ndarray,
    anchors: np.ndarray,
    target_distances: np.ndarray,
    weights: np.ndarray,
    jacobian: np.ndarray,
    errors: np.ndarray,
) -> float:
    """Compute the weighted errors of `point` and their Jacobian, and return Σ errors².

        errors[a] = weights[a] (|x - x(a)| + height + height(a) - target_distances[a]).

    `point` has shape (dimensions + 1,), `anchors` and `jacobian` (dimensions + 1, anchors), and
    `target_distances`, `weights` and `errors` (anchors,). Overwrites `jacobian` and `errors`.
    """
    dimensions = len(point) - 1
    anchor_count = len(target_distances)
    errors.fill(_MIN_SQUARED_LENGTH)
    for axis in range(dimensions):
        for anchor in range(anchor_count):
            difference = point[axis] - anchors[axis, anchor]
            jacobian[axis, anchor] = difference
            errors[anchor] += difference * difference
    for anchor in range(anchor_count):
        length = np.sqrt(errors[anchor])
        jacobian[dimensions, anchor] = weights[anchor] / length
        heights = point[dimensions] + anchors[dimensions, anchor]
        errors[anchor] = weights[anchor] * (length + heights - target_distances[anchor])
    for axis in range(dimensions):
        for anchor in range(anchor_count):
            jacobian[axis, anchor] *= jacobian[dimensions, anchor]
    _copy_vector(weights, jacobian[dimensions])
    return _compute_dot_product(errors, errors)


@compile_kernel
def _copy_vector(source: np.ndarray, destination: np.ndarray) -> None:
    """Set `destination[:] = source`, for vectors of equal length.

    Numba takes seconds to compile the slice assignment.
    """
    for index in range(len(source)):
        destination[index] = source[index]


@compile_kernel(fastmath=True)
def _compute_dot_product(a: np.ndarray, b: np.ndarray) -> float:
    """Return Σ a[i] b[i], for vectors of equal length."""
    total = 0.0
    for index in range(len(a)):
        total += a[index] * b[index]
    return total


@compile_kernel
def _solve_cholesky(matrix: np.ndarray, rhs: np.ndarray) -> None:
    """Solve `matrix` x = `rhs` in place, by Cholesky factorization.

    `matrix`, of shape (size, size), is small and positive definite; only its lower triangle is
    read, and is overwritten with the factor. `rhs`, of shape (size,), is overwritten with x.
    """
    size = len(rhs)
    for row in range(size):
        for column in range(row + 1):
            for k in range(column):
                matrix[row, column] -= matrix[row, k] * matrix[column, k]
            if column < row:
                matrix[row, column] /= matrix[column, column]
                rhs[row] -= matrix[row, column] * rhs[column]
        matrix[row, row] = np.sqrt(matrix[row, row])
        rhs[row] /= matrix[row, row]
    for row in range(size - 1, -1, -1):
        for k in range(row + 1, size):
            rhs[row] -= matrix[k, row] * rhs[k]
        rhs[row] /= matrix[row, row]


@compile_kernel
def fit_point(
    point: np.ndarray,
    anchors: np.ndarray,
    target_distances: np.ndarray,
    weights: np.ndarray,
    with_height: bool,
    regularization: float,
    iterations: int,
) -> None:
    """Fit `point` to `target_distances` by damped Gauss-Newton iteration.

        cost = Σ errors² + regularization Σ weights² |x|².

    The errors and shapes are those of `_compute_errors`. Without the ridge term, a distant point
    with a negative height could fit equally well, with wrong distances to all nearby points. The
    height stays fixed unless `with_height`. Modifies `point`.
    """
    dimensions = len(point) - 1
    parameter_count = dimensions + with_height
    total_weight = _compute_dot_product(weights, weights)
    jacobian = np.empty(anchors.shape)
    errors = np.empty(len(target_distances))
    normal_matrix = np.empty((parameter_count, parameter_count))
    step = np.empty(parameter_count)
    candidate = point.copy()
    cost = np.inf
    damping = _INITIAL_DAMPING * total_weight
    ridge = regularization * total_weight
    for _ in range(iterations + 1 if total_weight > 0 else 0):
        candidate_cost = _compute_errors(
            candidate, anchors, target_distances, weights, jacobian, errors
        )
        candidate_cost += ridge * _compute_dot_product(
            candidate[:dimensions], candidate[:dimensions]
        )
        if not candidate_cost < cost:
            for axis in range(parameter_count):
                candidate[axis] = (candidate[axis] + point[axis]) / 2
            damping *= 4
            continue
        _copy_vector(candidate, point)
        if candidate_cost > cost * (1 - _CONVERGENCE_TOLERANCE):
            break
        cost = candidate_cost
        damping = damping / 3 + _MIN_DAMPING * total_weight
        for row in range(parameter_count):
            for column in range(row + 1):
                normal_matrix[row, column] = _compute_dot_product(jacobian[row], jacobian[column])
            normal_matrix[row, row] += damping + ridge * (row < dimensions)
            step[row] = (
                _compute_dot_product(jacobian[row], errors)
                + ridge * (row < dimensions) * point[row]
            )
        _solve_cholesky(normal_matrix, step)
        for axis in range(parameter_count):
            candidate[axis] -= step[axis]


@compile_kernel
def fit_anchors(
    anchors: np.ndarray,
    target_distances: np.ndarray,
    weights: np.ndarray,
    with_height: bool,
    sweep_count: int,
) -> None:
    """Fit each anchor in turn to its distances from the others, `sweep_count` times.

    `anchors` has shape (dimensions + 1, anchors), and `target_distances` and `weights` (anchors,
    anchors). The cost is that of `fit_point`, with no regularization. Modifies `anchors`.
    """
    for _ in range(sweep_count):
        for anchor in range(len(target_distances)):
            point = anchors[:, anchor].copy()
            fit_point(
                point, anchors, target_distances[anchor], weights[anchor], with_height, 0.0, 2
            )
            _copy_vector(point, anchors[:, anchor])


@compile_kernel
def fit_points(
    anchors: np.ndarray,
    target_distances: np.ndarray,
    weights: np.ndarray,
    with_height: bool,
    regularization: float,
    iterations: int,
) -> np.ndarray:
    """Return the result of `fit_point` for each row, with shape (points, dimensions + 1).

    `anchors` has shape (dimensions + 1, anchors), and `target_distances` and `weights` (points,
    anchors). Each point is initialized near its nearest anchor. Modifies no argument.
    """
    points = np.zeros((len(target_distances), len(anchors)))
    for row in range(len(points)):
        point = points[row]
        nearest = np.argmin(target_distances[row] - anchors[-1])
        for axis in range(len(point) - 1):
            point[axis] = _INITIAL_SCALE * anchors[axis, nearest]
        fit_point(
            point,
            anchors,
            target_distances[row],
            weights[row],
            with_height,
            regularization,
            iterations,
        )
    return points


@compile_kernel(fastmath=True)
def compute_pair_distances(
    points: np.ndarray, sources: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """Return d(source, target), as the module defines it, for each pair.

    `points` has shape (n, dimensions + 2), and `sources`, `targets` and the result (pairs,).
    Modifies no argument.
    """
    distances = np.empty(len(sources))
    dimensions = points.shape[1] - 2
    for pair in range(len(sources)):
        source = points[sources[pair]]
        target = points[targets[pair]]
        squared_length = 0.0
        for axis in range(dimensions):
            squared_length += (source[axis] - target[axis]) ** 2
        distances[pair] = source[dimensions] + np.sqrt(squared_length) + target[dimensions + 1]
    return distances

"""Fitting coordinates and heights to the ground truth: landmarks jointly, then each other vertex.

Each measure is a symmetric part, which is fitted, plus known offsets for the source and target:

    hitting   -K_ij         + K_jj
    commute   -2 K_ij       + K_ii + K_jj
    ppr       -log G_ij     - log degree(j),   which is -log ppr(i, j)

The fit takes Gauss-Newton steps. Heights may be negative.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hitspark.kernels.coordinates import fit_anchors, fit_points

_ANCHOR_SWEEPS = 60  # passes over a component's landmarks
_POINT_ITERATIONS = 12  # Gauss-Newton steps per non-landmark
_REGULARIZATION = 1e-3  # of a non-landmark's fit, in a model with heights
_MIN_PAGERANK = 1e-40  # keeps the logarithm finite
_INITIAL_NOISE = 0.01  # the standard deviation of the noise in the initial coordinates
_INITIAL_HEIGHT_QUANTILE = 0.02  # the quantile of the target distances that sets the initial height
_MAX_WEIGHT_RATIO = 3  # a pair's weight over the median weight of its row


class Anchors(NamedTuple):
    """One component's fitted landmarks, in units of `scale`."""

    points: np.ndarray  # of shape (dimensions + 1, landmarks), with the heights last
    offsets: np.ndarray  # as from `CoordinateFitter.compute_offsets`
    scale: float


@dataclass(frozen=True)
class CoordinateFitter:
    """Fits `dimension_count` coordinates per vertex, and optionally heights, to `measure`."""

    measure: str
    has_heights: bool
    dimension_count: int

    def compute_offsets(self, diagonal: np.ndarray, degree: np.ndarray) -> np.ndarray:
        """Return each vertex's offset as the source and as the target, of shape (vertices, 2)."""
        if self.measure == "ppr":
            return np.column_stack([0 * degree, -np.log(np.where(degree > 0, degree, 1))])
        return np.column_stack([diagonal * (self.measure == "commute"), diagonal])

    def compute_exact_distances(
        self, truth: np.ndarray, source_offsets: np.ndarray, target_offsets: np.ndarray
    ) -> np.ndarray:
        """Return the distance from each row's vertex of `truth` to each column's vertex."""
        if self.measure == "ppr":
            symmetric = -np.log(np.maximum(truth, _MIN_PAGERANK * np.exp(target_offsets[:, 1])))
        else:
            symmetric = truth * (-2 if self.measure == "commute" else -1)
        return symmetric + source_offsets[:, :1] + target_offsets[:, 1]

    def fit_anchors(self, truth: np.ndarray, offsets: np.ndarray, random_seed: int) -> Anchors:
        """Fit one component's landmarks to `truth`, of shape (landmarks, landmarks)."""
        if len(truth) == 1:
            return Anchors(np.zeros((self.dimension_count + 1, 1)), offsets, 1.0)
        targets, weights = self._compute_targets((truth + truth.T) / 2, offsets, offsets)
        is_off_diagonal = ~np.eye(len(truth), dtype=bool)
        median_target = np.median(targets[is_off_diagonal])
        scale = (
            (np.abs(targets[is_off_diagonal] - median_target).mean() if self.has_heights else 0)
            or abs(median_target)
            or 1
        )
        targets = targets * is_off_diagonal / scale
        weights = weights * is_off_diagonal

        points = self._initialize_points(targets, is_off_diagonal, random_seed)
        fit_anchors(points, targets, weights, self.has_heights, _ANCHOR_SWEEPS)
        points[:-1] -= points[:-1].mean(axis=1, keepdims=True)
        return Anchors(points, offsets, float(scale))

    def _initialize_points(
        self, targets: np.ndarray, is_off_diagonal: np.ndarray, random_seed: int
    ) -> np.ndarray:
        """Return starting points by classical MDS of `targets` minus a common height."""
        height = 0
        if self.has_heights:
            height = (np.quantile(targets[is_off_diagonal], _INITIAL_HEIGHT_QUANTILE) - 1) / 2
        squares = (np.maximum(targets - 2 * height, 0) * is_off_diagonal) ** 2
        centered = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
        eigenvalues, eigenvectors = np.linalg.eigh(-centered / 2)
        points = np.random.default_rng(random_seed).normal(
            0, _INITIAL_NOISE, (self.dimension_count + 1, len(targets))
        )
        rank = min(self.dimension_count, len(targets))
        coordinates = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))).T[::-1][:rank]
        # Eigenvector signs differ between processors, so align with the noise (Procrustes).
        left, _, right = np.linalg.svd(points[:rank] @ coordinates.T)
        points[:rank] += left @ right @ coordinates
        points[-1] = height
        return points

    def fit_non_landmarks(
        self, truth: np.ndarray, offsets: np.ndarray, anchors: Anchors
    ) -> np.ndarray:
        """Return a row of coordinates and height per vertex, fitted against fixed `anchors`.

        `truth` has the shape (vertices, landmarks).
        """
        targets, weights = self._compute_targets(truth, offsets, anchors.offsets)
        regularization = _REGULARIZATION if self.has_heights else 0.0
        return fit_points(
            anchors.points,
            targets / anchors.scale,
            weights,
            self.has_heights,
            regularization,
            _POINT_ITERATIONS,
        )

    def build_model_rows(self, points: np.ndarray, offsets: np.ndarray, scale: float) -> np.ndarray:
        """Return the model's rows: the coordinates, the outgoing height and the incoming height."""
        heights = points[:, -1:] * scale + offsets * self.has_heights
        return np.hstack([points[:, :-1] * scale, heights])

    def _compute_targets(
        self, truth: np.ndarray, row_offsets: np.ndarray, column_offsets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the value to fit for each pair, and the weight that makes its error relative."""
        forward = self.compute_exact_distances(truth, row_offsets, column_offsets)
        symmetric = forward - row_offsets[:, :1] - column_offsets[:, 1]
        reverse = symmetric + row_offsets[:, 1:] + column_offsets[:, 0]
        if self.measure == "ppr":
            targets = symmetric if self.has_heights else (forward + reverse) / 2
            return targets, np.ones(truth.shape)
        forward = np.maximum(forward, 1)
        reverse = np.maximum(reverse, 1)
        if self.has_heights:
            # The cap keeps an adjacent landmark from outweighing all the others.
            weights = np.hypot(1 / forward, 1 / reverse)
            max_weight = _MAX_WEIGHT_RATIO * np.median(weights, axis=1, keepdims=True)
            return symmetric, np.minimum(weights, max_weight)
        inverse_squares = 1 / forward**2 + 1 / reverse**2
        return (1 / forward + 1 / reverse) / inverse_squares, np.sqrt(inverse_squares)

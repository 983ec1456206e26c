"""The lognormal mixture of Foss et al. (2020, section 3), fitted by EM on sufficient statistics.

A vertex's m pseudo-samples enter only through the mean and the variance of their logarithms. Each
block accumulates those in fine bins. EM then runs on the bins, whose number does not grow with the
graph, and each vertex gets its own posterior at the end.

It differs from the paper in two ways:

- Unless `sample_count` is given, the samples are replaced by their expected values. These have the
  weight of m draws, where m is ten times the log time's within-vertex variance over its
  between-vertex variance.
- BIC counts one observation per vertex, since counting m would always favor five groups. More than
  two groups are selected only if the nearest group is then a separate mode.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from hitspark.algorithms.markov.moments import HittingMoments
from hitspark.engine.operator import DistributedState
from hitspark.ids import get_id_hash_keys
from hitspark.kernels.hashing import hash_rows
from hitspark.store.blocks import Block

AUTO_GROUP_COUNTS = (2, 3, 4, 5)
_BINS_PER_STDDEV = 200
_SHARPNESS = 10  # the default m makes the between-vertex variance this multiple of a sample mean's
_MAX_ITERATIONS = 500
_EM_TOLERANCE = 1e-7
_MAX_VALLEY_RATIO = 0.25  # two modes are separate if the density falls below this fraction of both
_MIN_STDDEV = 1e-7  # of the log means; anything smaller is solver error
_MIN_WEIGHT = 1e-300  # keeps an empty group from dividing by zero
# Floors on a group's spread, relative to that of all log means, so that no group collapses.
_EM_VARIANCE_FLOOR_DIVISOR = 100
_BIC_STDDEV_FLOOR_DIVISOR = 20
_VALLEY_GRID_POINTS = 50  # at which the density between two modes is evaluated


@dataclass(slots=True)
class Lognormals:
    """The mean and the variance of log T, for each vertex that reaches the seeds."""

    times: HittingMoments
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True)
class Bins:
    """The vertices' lognormal statistics in fine bins, each of shape (bins,)."""

    count: np.ndarray
    mean: np.ndarray  # of the vertices' log means
    between_variance: np.ndarray  # the variance of those
    variance: np.ndarray  # the mean of the vertices' log variances


@dataclass(frozen=True)
class LognormalMixture:
    """A mixture whose groups are sorted by mean, so that the first is the seeds' group."""

    sample_count: float
    weights: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    bic: float = 0.0
    is_nearest_separated: bool = False  # whether the first two groups are separate modes

    def compute_log_joint(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Return log weight + log density of each vertex's samples, of shape (groups, vertices).

        `mean` and `variance` are those of each vertex's log samples.
        """
        mean_square = variance + (mean - self.mean[:, None]) ** 2
        log_density = -(np.log(self.variance)[:, None] + mean_square / self.variance[:, None]) / 2
        return np.log(self.weights)[:, None] + self.sample_count * log_density

    def compute_membership(self, lognormals: Lognormals) -> np.ndarray:
        """Return each block vertex's posterior probability of the first group."""
        log_joint = self.compute_log_joint(lognormals.mean, lognormals.variance)
        is_reaching = lognormals.times.reachability.is_reaching_non_seed
        probability = np.zeros(len(is_reaching))
        probability[is_reaching] = special.softmax(log_joint, axis=0)[0]
        return probability


def fit_lognormals(
    states: DistributedState[HittingMoments], sample_count: int | None, random_seed: int
) -> DistributedState[Lognormals]:
    """Return the lognormal that matches each vertex's hitting-time mean and variance.

    With `sample_count`, return the mean and variance of that many random log samples instead.
    """

    def fit_block(block: Block, times: HittingMoments) -> Lognormals:
        is_reaching = times.reachability.is_reaching_non_seed
        mean_time = times.mean[is_reaching]
        variance = np.log1p(times.variance[is_reaching] / mean_time**2)
        mean = np.log(mean_time) - variance / 2
        if sample_count:
            # The sample mean is normal and the sample variance is gamma, so draw those directly.
            keys = hash_rows(
                np.full(len(mean_time), random_seed), get_id_hash_keys(block.ids)[is_reaching]
            )
            mean = mean + np.sqrt(variance / sample_count) * special.ndtri(
                _draw_uniform(keys, stream=0)
            )
            gamma = special.gammaincinv((sample_count - 1) / 2, _draw_uniform(keys, stream=1))
            variance = variance * 2 * gamma / sample_count
        return Lognormals(times, mean, variance)

    return states.convert_states(fit_block)


def _draw_uniform(keys: np.ndarray, stream: int) -> np.ndarray:
    """Return a uniform number in (0, 1) per key, from the top 52 bits of its hash with `stream`."""
    return ((hash_rows(keys, np.full_like(keys, stream)) >> 12) + 0.5) / 2.0**52


def fit_lognormal_mixtures(
    states: DistributedState[Lognormals], group_counts: tuple[int, ...], sample_count: int | None
) -> dict[int, LognormalMixture]:
    """Return the best mixture by group count, for 1 and each feasible one of `group_counts`."""

    def sum_statistics(_: Block, lognormals: Lognormals) -> tuple[int, float, float]:
        mean = lognormals.mean
        return len(mean), mean.sum(), mean.var() * len(mean) if len(mean) else 0.0

    counts, sums, scatters = np.array(states.gather_results(sum_statistics)).T
    if not counts.sum():
        return {}
    center = sums.sum() / counts.sum()
    between_blocks = (sums - counts * center) ** 2 / np.maximum(counts, 1)
    stddev = max(np.sqrt((scatters + between_blocks).sum() / counts.sum()), _MIN_STDDEV)
    bins = _merge_bins(states.gather_results(partial(_build_block_bins, center, stddev)), center)
    within_variance = max(np.average(bins.variance, weights=bins.count), stddev**2)
    m = sample_count or _SHARPNESS * within_variance / stddev**2
    feasible_counts = [
        count for count in group_counts if count <= len(bins.count) and stddev > _MIN_STDDEV
    ]
    return {count: _fit_mixture(bins, count, m, stddev) for count in (1, *feasible_counts)}


def _build_block_bins(
    center: float, stddev: float, _: Block, lognormals: Lognormals
) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's occupied bin keys, and their sums of 1, offset, offset² and variance."""
    offset = lognormals.mean - center
    variance = lognormals.variance
    # Bins widen in the tails.
    keys = np.rint(np.arcsinh(offset / stddev) * _BINS_PER_STDDEV).astype(int)
    min_key = keys.min(initial=0)
    sums = np.array(
        [np.bincount(keys - min_key, weights) for weights in (None, offset, offset**2, variance)]
    )
    used = np.flatnonzero(sums[0])
    return used + min_key, sums[:, used]


def _merge_bins(parts: list[tuple[np.ndarray, np.ndarray]], center: float) -> Bins:
    """Merge the blocks' results of `_build_block_bins`."""
    bin_indices = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)[1]
    count, offset, square, variance = (
        np.bincount(bin_indices, weights) for weights in np.hstack([sums for _, sums in parts])
    )
    scatter = np.maximum(square / count - (offset / count) ** 2, 0)
    return Bins(count, center + offset / count, scatter, variance / count)


def _fit_mixture(
    bins: Bins, group_count: int, sample_count: float, stddev: float
) -> LognormalMixture:
    """Return the better of two EM runs, started from equal vertex counts and equal bin counts."""
    by_count = (np.cumsum(bins.count) - bins.count / 2) / bins.count.sum()
    by_bin = (np.arange(len(bins.count)) + 0.5) / len(bins.count)
    starts = [
        np.eye(group_count)[:, (quantiles * group_count).astype(int)]
        for quantiles in (by_count, by_bin)
    ]
    fits = [
        _run_em(bins, start, sample_count, stddev) for start in starts if start.any(axis=1).all()
    ]
    _, mixture, responsibilities = max(fits, key=lambda fit: fit[0])
    order = np.argsort(mixture.mean, kind="stable")
    mixture = LognormalMixture(
        sample_count, mixture.weights[order], mixture.mean[order], mixture.variance[order]
    )
    return _evaluate_mixture(mixture, bins, responsibilities[order], stddev)


def _run_em(
    bins: Bins, responsibilities: np.ndarray, sample_count: float, stddev: float
) -> tuple[float, LognormalMixture, np.ndarray]:
    """Run EM from `responsibilities`, of shape (groups, bins).

    Returns the mean log-likelihood, the mixture and the final responsibilities.
    """
    previous_likelihood = -np.inf
    within_variance = bins.variance + bins.between_variance
    for _ in range(_MAX_ITERATIONS):
        weights = responsibilities * bins.count + _MIN_WEIGHT
        sizes = weights.sum(axis=1)
        mean = weights @ bins.mean / sizes
        mean_squares = within_variance + (bins.mean - mean[:, None]) ** 2
        variance = (weights * mean_squares).sum(axis=1) / sizes
        mixture = LognormalMixture(
            sample_count,
            sizes / sizes.sum(),
            mean,
            np.maximum(variance, stddev**2 / _EM_VARIANCE_FLOOR_DIVISOR),
        )
        log_joint = mixture.compute_log_joint(bins.mean, within_variance)
        peak = log_joint.max(axis=0)
        responsibilities = np.exp(log_joint - peak)
        log_likelihood = np.average(peak + np.log(responsibilities.sum(axis=0)), weights=bins.count)
        responsibilities /= responsibilities.sum(axis=0)
        if log_likelihood - previous_likelihood < _EM_TOLERANCE:
            break
        previous_likelihood = log_likelihood
    return log_likelihood, mixture, responsibilities


def _evaluate_mixture(
    mixture: LognormalMixture, bins: Bins, responsibilities: np.ndarray, stddev: float
) -> LognormalMixture:
    """Return `mixture` with `bic` and `is_nearest_separated` set.

    The BIC has one observation per vertex, its log mean, and lower is better. Counting all m
    pseudo-samples would always favor the most groups.
    """
    weights = responsibilities * bins.count + _MIN_WEIGHT
    centers = mixture.mean[:, None]
    min_variance = (stddev / _BIC_STDDEV_FLOOR_DIVISOR) ** 2
    variance = (weights * ((bins.mean - centers) ** 2 + bins.between_variance)).sum(axis=1)
    variance = np.maximum(variance / weights.sum(axis=1), min_variance)[:, None]

    def compute_log_density(means: np.ndarray) -> np.ndarray:
        group_densities = -(np.log(2 * np.pi * variance) + (means - centers) ** 2 / variance) / 2
        return special.logsumexp(group_densities, axis=0, b=mixture.weights[:, None])

    parameter_count = 3 * len(mixture.weights) - 1
    bic = (
        parameter_count * np.log(bins.count.sum()) - 2 * compute_log_density(bins.mean) @ bins.count
    )
    grid = np.linspace(mixture.mean[0], mixture.mean[:2].max(), _VALLEY_GRID_POINTS)
    grid_density = compute_log_density(grid)
    is_separated = grid_density.min() < min(grid_density[0], grid_density[-1]) + np.log(
        _MAX_VALLEY_RATIO
    )
    return replace(mixture, bic=bic, is_nearest_separated=bool(is_separated))


def select_group_count(fits: dict[int, LognormalMixture]) -> int:
    """Return the group count of lowest BIC, among the fits that do not split the nearest mode.

    The smallest count above 1 is always eligible.
    """
    min_count = min((count for count in fits if count > 1), default=1)
    eligible = [
        count for count, fit in fits.items() if count == min_count or fit.is_nearest_separated
    ]
    return min(eligible, key=lambda count: fits[count].bic)

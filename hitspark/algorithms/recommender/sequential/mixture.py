"""A mixture's weights, and fitting them to predict held-out baskets.

With s the weighted sum over the tables and decays, a candidate j has the utility

    sharpness * log(lift(j) s + trend(j) + floor).

The lift is a product of powers of j's two popularity counts, and the trend is a weighted sum of
j's fractions of those counts. The floor absorbs unexplained choices, and does not affect the rank.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from hitspark.algorithms.recommender.sequential import item_tables
from hitspark.algorithms.recommender.softmax import MIN_SHARPNESS, fit_softmax

# The prior means of the log weights.
_PRIOR_LOG_WEIGHTS = {
    item_tables.NEXT_ITEM: 0.5,
    item_tables.SHARED_USERS: -1.0,
    item_tables.SAME_ITEM: -1.0,
    item_tables.SHARED_ATTRIBUTES: -1.0,
}
_DEFAULT_PRIOR_LOG_WEIGHT = -2.0
_PRIOR_LOG_TREND = -4.0
_PRIOR_LOG_FLOOR = -5.0
_MAX_DEVIATION = 12  # of any parameter from its prior mean
_MAX_LOG_LIFT = 2 * _MAX_DEVIATION

_COUNT_SMOOTHING = np.array([1, 0.1])  # is added to the two counts before taking logarithms
_PADDING_UTILITY = -1e9  # gives a padding entry probability 0

# The layout of the parameter vector.
_LOG_WEIGHTS = slice(None, -6)
_POWERS = slice(-6, -4)
_LOG_TRENDS = slice(-4, -2)
_LOG_FLOOR = -2
_SHARPNESS = -1


class MixtureDesign(NamedTuple):
    """A mixture's hyperparameters: its table names, and its decays per basket of age."""

    tables: tuple[str, ...]
    decays: tuple[float, ...]


class PopularityFeatures(NamedTuple):
    """Item popularity. The last axis of each array has the all-time and the recent value."""

    log_counts: np.ndarray  # centered on their popularity-weighted mean
    fractions: np.ndarray  # of the total count

    @staticmethod
    def from_counts(counts: np.ndarray) -> PopularityFeatures:
        """Build the features from the `ItemTables.counts` of all items."""
        fractions = counts / np.maximum(counts.sum(axis=0), 1e-30)
        log_counts = np.log(counts + _COUNT_SMOOTHING)
        centered = log_counts - fractions[:, 0] @ log_counts
        return PopularityFeatures(centered.astype(np.float32), fractions.astype(np.float32))

    def take_rows(self, items: np.ndarray | slice) -> PopularityFeatures:
        """Return the features of `items`."""
        return PopularityFeatures(self.log_counts[items], self.fractions[items])


class MixtureExamples(NamedTuple):
    """Training examples from held-out baskets. Shapes begin with (users, candidates)."""

    users: np.ndarray  # of shape (users,)
    is_filled: np.ndarray  # False for padding
    relevance: np.ndarray  # 1 / (basket size) for a candidate in the held-out basket, else 0
    table_sums: np.ndarray  # the last axis has one sum per (table, decay)
    log_counts: np.ndarray  # as in `PopularityFeatures`
    fractions: np.ndarray

    @staticmethod
    def from_parts(parts: Iterable[MixtureExamples]) -> MixtureExamples:
        """Concatenate `parts` along the user axis."""
        return MixtureExamples(*map(np.concatenate, zip(*parts, strict=True)))

    def take_rows(self, rows: np.ndarray) -> MixtureExamples:
        """Return the examples selected by `rows`, a mask or an index array."""
        return MixtureExamples(*(array[rows] for array in self))


class MixtureWeights(NamedTuple):
    """The fitted parameters of a mixture."""

    log_weights: np.ndarray  # of shape (tables, decays)
    powers: np.ndarray  # the exponents of the two counts in the lift
    log_trends: np.ndarray  # the log weights of the two fractions in the trend

    @staticmethod
    def average_weights(mixtures: Iterable[MixtureWeights]) -> MixtureWeights:
        """Return the elementwise mean of the parameters of `mixtures`."""
        return MixtureWeights(*(np.mean(arrays, axis=0) for arrays in zip(*mixtures, strict=True)))

    def compute_lift(self, log_counts: np.ndarray) -> np.ndarray:
        """Return the factor that multiplies each item's walk score."""
        return np.exp(np.clip(log_counts @ self.powers, -_MAX_LOG_LIFT, _MAX_LOG_LIFT))

    def compute_trend(self, fractions: np.ndarray) -> np.ndarray:
        """Return the term that is added to each item's score."""
        return fractions @ np.exp(self.log_trends)

    def compute_walk_scores(self, examples: MixtureExamples) -> np.ndarray:
        """Return each candidate's weighted sum over the tables and decays."""
        return examples.table_sums @ np.exp(self.log_weights.ravel()).astype(np.float32)

    def compute_scores(self, examples: MixtureExamples) -> np.ndarray:
        """Return each candidate's final score, and 0 for padding."""
        walk_scores = self.compute_lift(examples.log_counts) * self.compute_walk_scores(examples)
        return (walk_scores + self.compute_trend(examples.fractions)) * examples.is_filled


def fit_mixture(design: MixtureDesign, examples: MixtureExamples) -> MixtureWeights:
    """Return the maximum a posteriori weights, or the prior means if there are no `examples`."""
    shape = len(design.tables), len(design.decays)

    def unpack_weights(parameters: np.ndarray) -> MixtureWeights:
        return MixtureWeights(
            parameters[_LOG_WEIGHTS].reshape(shape), parameters[_POWERS], parameters[_LOG_TRENDS]
        )

    def compute_utilities(
        parameters: np.ndarray,
    ) -> tuple[np.ndarray, Callable[[np.ndarray], list[float]]]:
        mixture = unpack_weights(parameters)
        floor = np.exp(parameters[_LOG_FLOOR])
        sharpness = parameters[_SHARPNESS]
        lift = mixture.compute_lift(examples.log_counts)
        walk_scores = lift * mixture.compute_walk_scores(examples)
        total = walk_scores + mixture.compute_trend(examples.fractions) + floor
        log_total = np.log(total)

        def compute_gradient(errors: np.ndarray) -> list[float]:
            """Return the gradient in the order of the parameter vector."""
            total_errors = errors * sharpness / total  # the loss's derivative in `total`
            sum_errors = (total_errors * lift).astype(np.float32)
            weight_gradient = np.tensordot(sum_errors, examples.table_sums, 2)
            return [
                *weight_gradient * np.exp(mixture.log_weights.ravel()),
                *np.tensordot(total_errors * walk_scores, examples.log_counts, 2),
                *np.tensordot(total_errors, examples.fractions, 2) * np.exp(mixture.log_trends),
                total_errors.sum() * floor,
                np.vdot(errors, log_total),
            ]

        utilities = np.where(examples.is_filled, sharpness * log_total, _PADDING_UTILITY)
        return utilities, compute_gradient

    table_priors = [
        _PRIOR_LOG_WEIGHTS.get(name, _DEFAULT_PRIOR_LOG_WEIGHT) for name in design.tables
    ]
    log_weights = np.repeat(table_priors, len(design.decays))
    prior = np.array([*log_weights, 0, 0, _PRIOR_LOG_TREND, _PRIOR_LOG_TREND, _PRIOR_LOG_FLOOR, 1])
    if not len(examples.users):
        return unpack_weights(prior)
    bounds = [(mean - _MAX_DEVIATION, mean + _MAX_DEVIATION) for mean in prior]
    bounds[_SHARPNESS] = MIN_SHARPNESS, _MAX_DEVIATION
    fitted = fit_softmax(compute_utilities, examples.relevance, prior, bounds, ftol=1e-5)
    # Rounding makes the result independent of the machine's summation order.
    return unpack_weights(fitted.round(2))

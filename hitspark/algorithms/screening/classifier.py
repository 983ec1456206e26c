"""A logistic regression that separates the held-out seeds from the other vertices.

Its prior uses only the first input, so with few seeds the score stays close to that input.
"""

from typing import NamedTuple

import numpy as np

from hitspark.algorithms.logistic import apply_sigmoid, fit_logistic_folds

CLASSIFIER_FOLD_COUNT = 8  # each fold of the vertices is scored by weights fitted to the others
# These two were selected on Tolokers, Cora and email-Eu-core.
_RIDGE = 30.0
_PRIOR_WEIGHT = 1.5


class SeedClassifier(NamedTuple):
    """The weights for each fold of the vertices."""

    weights: np.ndarray  # of shape (folds, inputs + 1); the last column is the intercept

    def predict_probabilities(self, inputs: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """Return each vertex's probability of being a seed. `inputs` is (inputs, vertices)."""
        log_odds = self.weights[folds, -1]
        for weights, values in zip(self.weights.T, inputs, strict=False):
            log_odds += weights[folds] * values
        return apply_sigmoid(log_odds)


def fit_seed_classifier(
    inputs: np.ndarray, folds: np.ndarray, is_seed: np.ndarray, sample_weights: np.ndarray
) -> SeedClassifier:
    """Fit the classifier to the seeds and a weighted sample of the other vertices.

    `inputs` has shape (inputs, vertices), and the other arrays (vertices,).
    """
    prior = np.zeros(len(inputs) + 1)
    prior[0] = _PRIOR_WEIGHT
    prior[-1] = np.log(is_seed.sum() / sample_weights.sum())
    return SeedClassifier(
        fit_logistic_folds(
            inputs, is_seed, sample_weights, folds, CLASSIFIER_FOLD_COUNT, _RIDGE, prior
        )
    )

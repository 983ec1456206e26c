"""Refitting a walk to its own top-k candidates, with a conditional logit model.

Least squares weights every candidate, though only the top-k are ever shown. Here a shortlisted
candidate's probability of being the held-out link is proportional to a power of its score. With x
the log of its popularity, and s the weighted sum of its metapath probabilities, its utility is

    sharpness * asinh(s / threshold)  +  a x  +  b x².

asinh acts as a logarithm that stays defined for s <= 0. The walk's lift then has
beta = -a / sharpness and curvature = b / sharpness. Sarkar's thesis proposes such a meta-learner
in section 8.3. The form was selected on CondMat, ca-GrQc, as-caida and facebook.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hitspark.algorithms.recommender.metapath_walks import Shortlists, WalkWeights
from hitspark.algorithms.recommender.softmax import MIN_SHARPNESS, fit_softmax

_LINEAR_THRESHOLD = 0.02  # of a query's largest sum; below it, asinh is nearly linear
_PADDING_UTILITY = -1e9  # gives a padding entry probability 0

# The layout of the parameter vector.
_WEIGHTS = slice(None, -3)
_POPULARITY_COEFFICIENTS = slice(-3, -1)  # a and b
_SHARPNESS = -1


def refit_walk(
    walk: WalkWeights, metapaths: tuple[str, ...], shortlists: Shortlists, relevance: np.ndarray
) -> WalkWeights:
    """Return the maximum a posteriori weights of `metapaths` and lift, with `walk` as the prior.

    `relevance`, of shape (queries, ranks), is the weight of each held-out link in `shortlists`.
    """
    has_link = relevance.any(axis=1)
    if not has_link.any():
        return walk
    scores, _, popularity, probabilities = (array[has_link] for array in shortlists)
    is_filled = np.isfinite(scores)
    log_popularity = np.log(_round_mantissa(popularity / walk.popularity_unit))
    popularity_features = np.dstack([log_popularity, log_popularity**2])
    weights = np.pad(walk.weights, (0, len(metapaths) - len(walk.weights)))
    features, scales = _normalize_features(_round_mantissa(probabilities), weights, is_filled)

    def compute_utilities(
        parameters: np.ndarray,
    ) -> tuple[np.ndarray, Callable[[np.ndarray], list[float]]]:
        sums = features @ parameters[_WEIGHTS]
        log_sums = np.arcsinh(sums)
        sharpness = parameters[_SHARPNESS]

        def compute_gradient(errors: np.ndarray) -> list[float]:
            return [
                *np.tensordot(errors * sharpness / np.hypot(1, sums), features, 2),
                *np.tensordot(errors, popularity_features, 2),
                np.vdot(errors, log_sums),
            ]

        popularity_terms = popularity_features @ parameters[_POPULARITY_COEFFICIENTS]
        utilities = sharpness * log_sums + popularity_terms
        return np.where(is_filled, utilities, _PADDING_UTILITY), compute_gradient

    prior = np.array([*weights * scales, -walk.beta, 0, 1])
    bounds = [*[(None, None)] * (len(prior) - 1), (MIN_SHARPNESS, None)]
    fitted = fit_softmax(compute_utilities, relevance[has_link], prior, bounds, ftol=1e-9)

    # Rounding makes the result independent of the plan's summation order.
    slope, curvature = (fitted[_POPULARITY_COEFFICIENTS] / fitted[_SHARPNESS]).round(3).tolist()
    weights = fitted[_WEIGHTS] / scales
    weights /= abs(weights[0]) or 1
    rounded = tuple(float(f"{weight:.5g}") for weight in weights)
    return replace(walk, metapaths=metapaths, weights=rounded, beta=-slope, curvature=curvature)


def _normalize_features(
    probabilities: np.ndarray, weights: np.ndarray, is_filled: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the normalized `probabilities` (queries, ranks, metapaths), and each metapath's scale.

    Each query is divided by its largest weighted sum. With these scales, a change of 1 in any
    scaled weight changes the sums by about their own magnitude.
    """
    max_sums = (np.abs(probabilities @ weights) * is_filled).max(axis=1)
    features = probabilities * is_filled[..., None] / max_sums[:, None, None]
    scales = np.abs(features).mean(axis=(0, 1)) / np.abs(features @ weights).mean()
    scales[scales == 0] = 1
    return features / scales / _LINEAR_THRESHOLD, scales


def _round_mantissa(values: np.ndarray) -> np.ndarray:
    """Round to 24 bits, so that the optimizer's input is the same for any plan and weight unit."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(float), exponents)

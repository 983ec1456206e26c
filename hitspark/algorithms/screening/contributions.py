"""Decompose each score into Shapley contributions, one for each factor (a group of features).

Let f(S) be a vertex's score with the features of all factors outside S replaced by their means over
the graph. Of k factors, the contribution of g is its Shapley value,

    Σ_{S without g} (f(S + g) - f(S)) / (k * C(k - 1, |S|)).

The contributions add up to f(all) - f(none): the score minus that of the average vertex. Where f is
an increasing function of a sum of one term per factor, they have those terms' signs and order.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import comb

import numpy as np
import pyarrow as pa

from hitspark.ids import TEXT

# The factors, whose names are part of the result columns.
ACTIVITY = "activity"
CLOSENESS = "closeness"
AGE = "age"
TRUSTED = "trusted"
MAIN_FACTOR = "main_factor"
SCORE_DIGITS = 9  # significant digits

_NO_FACTOR = "none"
_MIN_MAGNITUDE = 1e-290  # keeps the rounding scale finite where every score is 0


def compute_contributions(
    compute_scores: Callable[[frozenset[str]], np.ndarray], factors: Sequence[str]
) -> np.ndarray:
    """Return the Shapley value of each of `factors`, with shape (factors, vertices).

    `compute_scores` is the module's f, and returns scores >= 0 with shape (vertices,).
    """
    factor_count = len(factors)
    scores = {
        subset: compute_scores(subset)
        for size in range(factor_count + 1)
        for subset in map(frozenset, combinations(factors, size))
    }
    contributions = np.zeros((factor_count, len(scores[frozenset()])))
    for contribution, factor in zip(contributions, factors, strict=True):
        for subset in (subset for subset in scores if factor not in subset):
            divisor = factor_count * comb(factor_count - 1, len(subset))
            contribution += (scores[subset | {factor}] - scores[subset]) / divisor
    # Round at the scores' precision, so that cancellation error becomes exactly 0 on every plan.
    magnitude = np.max(list(scores.values()), axis=0, initial=_MIN_MAGNITUDE)
    scale = 10.0 ** (SCORE_DIGITS - 1 - np.floor(np.log10(magnitude)))
    return np.rint(contributions * scale) / scale + 0.0  # adding 0.0 turns -0.0 into 0.0


def list_contribution_columns(factors: Sequence[str]) -> list[str]:
    """Return the names of the result columns for `factors`."""
    return [MAIN_FACTOR, *(f"{factor}_contribution" for factor in factors)]


def build_contribution_columns(
    contributions: np.ndarray, factors: Sequence[str]
) -> dict[str, pa.Array | np.ndarray]:
    """Return the result columns for `contributions`, which has shape (factors, vertices).

    The main factor has the largest contribution, and is "none" if no contribution is positive.
    """
    indices = np.where(contributions.max(axis=0) > 0, contributions.argmax(axis=0), len(factors))
    main_factors = pa.array([*factors, _NO_FACTOR], TEXT).take(indices)
    names = list_contribution_columns(factors)
    return dict(zip(names, [main_factors, *contributions], strict=True))

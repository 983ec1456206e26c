"""Weighting a history by recency, for a mixture's table.

A history entry has the column age * item_count + item, where the age is the number of later
baskets. The table has one row group per decay d, where the entry's coefficient is weight * d^age.
"""

from collections.abc import Sequence

import numpy as np

from hitspark.algorithms.recommender.model.format import (
    BACKWARD_GROUP,
    FORWARD_GROUP,
    MAX_BASKET_AGE,
)
from hitspark.kernels.csr import Csr

# The table's row group for each decay.
DECAY_GROUPS = np.array([FORWARD_GROUP, BACKWARD_GROUP, BACKWARD_GROUP + 1])


def compute_decayed_weights(histories: Csr, item_count: int, decays: Sequence[float]) -> Csr:
    """Return each history's table rows and coefficients, with its largest weight scaled to 1."""
    indptr, columns, weights = histories
    ages, items = np.divmod(columns, item_count)
    if len(indptr) == 2:  # a fast path for serving one query
        max_weights = weights.max(initial=0)
    else:
        max_weights = np.zeros(len(indptr))
        np.maximum.at(max_weights, histories.row_indices, weights)
        max_weights = max_weights[histories.row_indices]
    scaled_weights = (ages < MAX_BASKET_AGE) * weights / max_weights
    # Both have the shape (entries, decays).
    coefficients = np.power(decays, ages[:, None]) * scaled_weights[:, None]
    table_rows = items[:, None] + item_count * DECAY_GROUPS[: len(decays)]
    nonzero = np.flatnonzero(coefficients)
    indptr = nonzero.searchsorted(indptr * len(decays))
    return Csr(indptr, table_rows.take(nonzero), coefficients.take(nonzero))


def encode_ages(
    queries: np.ndarray, items: np.ndarray, times: np.ndarray, item_count: int
) -> np.ndarray:
    """Return each entry's history column. Entries with the same query and time form one basket."""
    # Complex numbers sort lexicographically, by query and then by time.
    baskets, basket_indices = np.unique(queries + 1j * times, return_inverse=True)
    ages = baskets.real.searchsorted(queries, "right") - 1 - basket_indices
    return ages * item_count + items

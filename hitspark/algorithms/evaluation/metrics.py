"""Ranking metrics (recall, NDCG, MRR, AUC), from the ranks of the held-out links.

Each is computed per query, as the expected value over all orders of tied candidates.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow parts only when they are used
from scipy.sparse import csr_array

from hitspark.algorithms.evaluation.scoring import HeldOutRanks

CONFIDENCE_LEVEL = 0.95
MIN_SIGNIFICANCE_QUERIES = 30  # with fewer, Student's t interval is unreliable for skewed recalls
_MIN_DIFFERING_QUERIES = 6  # the minimum for which a sign test can reach CONFIDENCE_LEVEL
_ROUNDING_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Evaluation:
    """The ranks that one measure or prediction table gives to held-out links, and their metrics.

    A per-query metric has shape (queries,), and `top` is the k of metric@k.
    """

    ranks: HeldOutRanks
    held_out: csr_array  # of shape (queries, vertices), with at least one link in each row
    seconds: float = 0.0
    # For each held-out link. A link that a prediction table omits earns no credit.
    is_recommended: np.ndarray | bool = True

    def compute_recalls(self, top: int) -> np.ndarray:
        """Return each query's recall: the fraction of its held-out links in the `top`."""
        hit_probabilities = np.clip((top - self.ranks.higher_counts) / self.ranks.tie_counts, 0, 1)
        return self._sum_per_query(hit_probabilities * self.is_recommended) / self._relevant_counts

    def compute_mean_recall(self, top: int) -> float:
        """Return the mean of recall@`top` over the queries."""
        return float(self.compute_recalls(top).mean())

    def compute_ndcgs(self, top: int) -> np.ndarray:
        """Return each query's NDCG: Σ 1 / log2(rank + 1) over its hits, divided by the ideal."""
        higher_counts, tie_counts, candidate_counts, _ = self.ranks
        top = min(top, int(candidate_counts.max()))
        cumulative_gains = np.append(0, np.cumsum(compute_rank_discounts(top)))
        link_gains = (
            cumulative_gains[np.minimum(higher_counts + tie_counts, top)]
            - cumulative_gains[np.minimum(higher_counts, top)]
        ) / tie_counts
        ideal_gains = cumulative_gains[np.minimum(self._relevant_counts, top)]
        return self._sum_per_query(link_gains * self.is_recommended) / ideal_gains

    def compute_reciprocal_ranks(self, top: int) -> np.ndarray:
        """Return 1 / rank of each query's best held-out link, or 0 if it is outside the `top`."""
        higher_counts = np.where(self.is_recommended, self.ranks.higher_counts, top)
        min_higher_counts = np.minimum.reduceat(higher_counts, self.held_out.indptr[:-1])
        is_best = higher_counts == min_higher_counts.repeat(self._relevant_counts)
        best_link_counts = self._sum_per_query(is_best.astype(int))
        tie_counts = self._sum_per_query(is_best * self.ranks.tie_counts) // best_link_counts
        # Many queries have the same three counts, so each distinct case is computed once.
        cases, case_indices = np.unique(
            np.array([min_higher_counts, tie_counts, best_link_counts]), axis=1, return_inverse=True
        )
        values = np.array([_compute_expected_reciprocal_rank(top, *case) for case in cases.T])
        return values[case_indices.ravel()]

    def compute_auc(self) -> float:
        """Return the mean over queries of the Mann-Whitney AUC, or NaN if there is no negative.

        That is the probability that a held-out link scores above another candidate.
        """
        positive_counts = self._relevant_counts
        negative_counts = self.ranks.candidate_counts[self.held_out.indptr[:-1]] - positive_counts
        rank_sums = self._sum_per_query(self.ranks.higher_counts + (self.ranks.tie_counts + 1) / 2)
        inversions = rank_sums - positive_counts * (positive_counts + 1) / 2
        if not negative_counts.any():
            return np.nan
        has_negatives = negative_counts > 0
        pair_counts = positive_counts * negative_counts
        return float(1 - np.mean(inversions[has_negatives] / pair_counts[has_negatives]))

    @property
    def _relevant_counts(self) -> np.ndarray:
        """The number of held-out links of each query."""
        return np.diff(self.held_out.indptr)

    def _sum_per_query(self, values: np.ndarray) -> np.ndarray:
        """Sum `values`, which has an entry for each held-out link, by query."""
        return np.add.reduceat(values, self.held_out.indptr[:-1])


def compute_rank_discounts(top: int) -> np.ndarray:
    """Return the NDCG weight 1 / log2(rank + 1) of the ranks 1 to `top`."""
    return 1 / np.log2(np.arange(top) + 2)


def compute_binary_auc(scores: np.ndarray, is_positive: np.ndarray) -> float:
    """Return the Mann-Whitney AUC of `scores`, with a tie as 0.5, or 0.5 if a class is empty."""
    positives = scores[is_positive]
    negatives = np.sort(scores[~is_positive])
    if not (len(positives) and len(negatives)):
        return 0.5
    u_statistic = (
        sum(negatives.searchsorted(positives, side).sum() for side in ("left", "right")) / 2
    )
    return float(u_statistic / (len(negatives) * len(positives)))


def _compute_expected_reciprocal_rank(
    top: int, higher_count: int, tie_count: int, link_count: int
) -> float:
    """Return the expected reciprocal rank of the first of `link_count` links in a shuffled tie.

    The tie has `tie_count` candidates and follows `higher_count`. A rank beyond `top` counts as 0.
    """
    offsets = np.arange(max(min(tie_count - link_count + 1, top - higher_count), 0))
    hazard = link_count / (tie_count - offsets)
    survival = np.cumprod(np.append(1, 1 - hazard))[:-1]
    return float(np.sum(survival * hazard / (higher_count + offsets + 1)))


class ConfidenceInterval(NamedTuple):
    """A mean over the queries, with its Student's t interval at CONFIDENCE_LEVEL."""

    mean: float
    low: float
    high: float

    @staticmethod
    def from_samples(
        values: np.ndarray, min_value: float = 0, max_value: float = 1
    ) -> ConfidenceInterval:
        """Return the interval for the mean of `values`, clipped to [`min_value`, `max_value`]."""
        mean = float(values.mean())
        if len(values) < 2:
            return ConfidenceInterval(mean, min_value, max_value)
        if np.ptp(values) < _ROUNDING_TOLERANCE:
            # The t interval would have zero width. By the Clopper-Pearson bound, this fraction of
            # the population may have any other value.
            fraction = 1 - ((1 - CONFIDENCE_LEVEL) / 2) ** (1 / len(values))
            return ConfidenceInterval(
                mean, mean - fraction * (mean - min_value), mean + fraction * (max_value - mean)
            )
        t_quantile = scipy.special.stdtrit(len(values) - 1, (1 + CONFIDENCE_LEVEL) / 2)
        margin = float(t_quantile * values.std(ddof=1) / np.sqrt(len(values)))
        return ConfidenceInterval(
            mean, max(mean - margin, min_value), min(mean + margin, max_value)
        )


def compare_paired(recalls: np.ndarray, baseline: np.ndarray) -> ConfidenceInterval:
    """Return the interval of the mean of `recalls - baseline`. Pairing cancels query difficulty."""
    return ConfidenceInterval.from_samples(recalls - baseline, min_value=-1)


def is_significantly_better(recalls: np.ndarray, baseline: np.ndarray) -> bool:
    """Return whether `recalls` are significantly above `baseline`, over enough queries to test."""
    differing_count = np.count_nonzero(np.abs(recalls - baseline) > _ROUNDING_TOLERANCE)
    return bool(
        len(recalls) >= MIN_SIGNIFICANCE_QUERIES
        and differing_count >= _MIN_DIFFERING_QUERIES
        and compare_paired(recalls, baseline).low > 0
    )


def compute_gain_lower_bound(gains: np.ndarray, z_score: float = 1) -> float:
    """Return the mean of the paired differences `gains`, minus `z_score` standard errors.

    Model selection uses this normal approximation. Reported intervals use `compare_paired`.
    """
    return gains.mean() - z_score * gains.std() / np.sqrt(len(gains))


def evaluate_ranked_lists(
    lists: csr_array, held_out: csr_array, candidate_counts: np.ndarray, top: int
) -> Evaluation:
    """Return the evaluation of precomputed `lists` against the `held_out` links.

    `lists` has each query's predictions, with scores above 0, and all other candidates tie below
    them. Both matrices have shape (queries, vertices), and `candidate_counts` (queries,).
    """
    lengths = np.diff(lists.indptr)
    entry_queries = np.arange(len(lengths)).repeat(lengths)
    order = np.lexsort((lists.indices, -lists.data, entry_queries))
    # Complex numbers sort by real part and then imaginary part, so these keys are (query, -score).
    sorted_keys = entry_queries - 1j * lists.data[order]

    link_queries = np.arange(len(lengths)).repeat(np.diff(held_out.indptr))
    link_scores = np.asarray(lists[link_queries, held_out.indices]).ravel()
    link_keys = link_queries - 1j * link_scores
    tie_starts = sorted_keys.searchsorted(link_keys, "left")
    tie_stops = sorted_keys.searchsorted(link_keys, "right")
    unlisted_counts = (candidate_counts - lengths)[link_queries]
    is_in_top = np.arange(len(order)) - lists.indptr[entry_queries] < top
    ranks = HeldOutRanks(
        higher_counts=tie_starts - lists.indptr[link_queries],
        tie_counts=np.where(link_scores > 0, tie_stops - tie_starts, unlisted_counts),
        candidate_counts=candidate_counts[link_queries],
        recommended_vertices=lists.indices[order][is_in_top],
    )
    return Evaluation(ranks, held_out, is_recommended=link_scores > 0)

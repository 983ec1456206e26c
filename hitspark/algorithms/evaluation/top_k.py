"""Top-k candidate lists, and their validation metrics for model selection."""

from typing import NamedTuple

import numpy as np

from hitspark.algorithms.evaluation.metrics import compute_rank_discounts
from hitspark.algorithms.evaluation.queries import HeldOutQueries

VALIDATION_TOP_K = 20  # the k of recall@k and NDCG@k


class TopKLists(NamedTuple):
    """Candidate lists, as arrays of shape (..., queries, k). An empty slot scores -infinity."""

    scores: np.ndarray
    vertices: np.ndarray

    def argsort_top_k(self, count: int) -> np.ndarray:
        """Return the positions of each list's `count` best entries. Lower vertices win ties."""
        return np.lexsort((self.vertices, -self.scores))[..., :count]


def mark_hits(queries: HeldOutQueries, lists: TopKLists) -> np.ndarray:
    """Return which entries of `lists` are held-out links, with shape (..., queries, k)."""
    held_out = queries.held_out
    vertex_count = held_out.shape[1]
    query_indices = np.arange(len(queries))
    link_keys = np.repeat(query_indices, np.diff(held_out.indptr)) * vertex_count + held_out.indices
    entry_keys = query_indices[:, None] * vertex_count + lists.vertices
    return np.isin(entry_keys, link_keys) & np.isfinite(lists.scores)


def compute_ndcg(hits: np.ndarray, relevant_counts: np.ndarray) -> np.ndarray:
    """Return NDCG@20 from the mask `hits`, in rank order, and each query's held-out link count."""
    gains = compute_rank_discounts(VALIDATION_TOP_K)
    ideal_gains = np.cumsum(gains)[np.minimum(relevant_counts, VALIDATION_TOP_K) - 1]
    return hits @ gains[: hits.shape[-1]] / ideal_gains


class RankingMetrics(NamedTuple):
    """Recall@20 and NDCG@20, each of shape (queries,)."""

    recall: np.ndarray
    ndcg: np.ndarray

    @staticmethod
    def from_lists(queries: HeldOutQueries, lists: TopKLists) -> RankingMetrics:
        """Return the metrics of `lists`, which need not be sorted."""
        hits = np.take_along_axis(
            mark_hits(queries, lists), lists.argsort_top_k(VALIDATION_TOP_K), -1
        )
        relevant_counts = np.diff(queries.held_out.indptr)
        recall = hits.sum(axis=-1) / relevant_counts
        return RankingMetrics(recall, compute_ndcg(hits, relevant_counts))

    @property
    def objective(self) -> np.ndarray:
        """The per-query value that model selection maximizes."""
        return self.recall + self.ndcg

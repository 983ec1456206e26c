"""Score the candidates of many queries on either plan, and collect only top-k lists or ranks.

A query's candidates are the vertices that it has no arc to. In a bipartite graph they must also be
on the opposite side. A set of (query, vertex) pairs is a sparse matrix with a row for each query.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from hitspark.algorithms.evaluation.queries import HeldOutQueries, LinkedQueries, map_query_batches
from hitspark.algorithms.evaluation.sides import get_opposite_side_mask
from hitspark.engine.operator import DistributedState, Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import ValueRanking, rank_within_queries
from hitspark.store.blocks import Block
from hitspark.store.store import Store

# Returns each block's scores, with shape (vertices, queries).
ScoreFunction = Callable[[Operator, Queries], DistributedState[np.ndarray]]
# Returns a mask of the allowed candidates in the full graph, with shape (vertices, queries).
CandidateFilter = Callable[[Operator, Queries], np.ndarray]

MIN_SCORE = -1e300  # the lowest score that a candidate may have

_EXCLUDED_SCORE = -np.inf
_TIE_TOLERANCE = 1e-11  # relative; scores this close differ only by rounding


class HeldOutRanks(NamedTuple):
    """For each held-out link, the numbers of candidates that score higher, that tie, and in all."""

    higher_counts: np.ndarray
    tie_counts: np.ndarray  # including the link itself
    candidate_counts: np.ndarray
    recommended_vertices: np.ndarray  # not per link: the vertices in any query's top-k

    @staticmethod
    def from_parts(parts: list[HeldOutRanks]) -> HeldOutRanks:
        """Concatenate the ranks of several batches."""
        return HeldOutRanks(*map(np.concatenate, zip(*parts, strict=True)))


def build_link_schema(store: Store) -> pa.Schema:
    """Return the schema of a table of predicted links."""
    types = store.id_type, pa.int64(), store.id_type, pa.float64()
    return pa.schema(zip(("query", "rank", "neighbor", "score"), types, strict=True))


def find_top_candidates(
    plan: Plan, name: str, compute_scores: ScoreFunction, queries: LinkedQueries, count: int
) -> pa.Table:
    """Return each query's `count` best candidates, in the columns query, rank, vertex and score."""
    return pa.concat_tables(
        map_query_batches(plan, name, queries, partial(_select_top_k, compute_scores, count))
    )


def compute_held_out_ranks(
    plan: Plan,
    name: str,
    compute_scores: ScoreFunction,
    queries: HeldOutQueries,
    candidate_filter: CandidateFilter | None,
    top: int,
) -> HeldOutRanks:
    """Return the rank of each held-out link among its query's candidates.

    Scores may be negative, down to MIN_SCORE. `top` is the k for `recommended_vertices`.
    """
    rank_batch = partial(_rank_batch, compute_scores, candidate_filter, top)
    return HeldOutRanks.from_parts(map_query_batches(plan, name, queries, rank_batch))


def _score_candidates(
    compute_scores: ScoreFunction,
    candidate_filter: CandidateFilter | None,
    operator: Operator,
    queries: LinkedQueries,
) -> DistributedState[np.ndarray]:
    """Return scores of shape (vertices, queries), with -infinity for every non-candidate."""
    filter_mask = candidate_filter(operator, queries) if candidate_filter else None

    def mask_excluded(block: Block, scores: np.ndarray) -> np.ndarray:
        scores = np.ascontiguousarray(scores[:, : len(queries)])
        scores[queries.get_cells(block)] = _EXCLUDED_SCORE
        scores[_get_cells(queries.excluded, block)[0]] = _EXCLUDED_SCORE
        for is_allowed in (filter_mask, get_opposite_side_mask(block, queries)):
            if is_allowed is not None:
                scores[~is_allowed[:, : len(queries)]] = _EXCLUDED_SCORE
        return scores

    return compute_scores(operator, queries).convert_states(mask_excluded)


def _get_cells(pairs: csr_array, block: Block) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return the (rows, columns) of `pairs` in a block's scores, and the mask of those pairs."""
    is_in_block = block.contains_vertices(pairs.indices)
    columns = np.repeat(np.arange(pairs.shape[0]), np.diff(pairs.indptr))
    return (pairs.indices[is_in_block] - block.start, columns[is_in_block]), is_in_block


def gather_pair_scores(states: DistributedState[np.ndarray], pairs: csr_array) -> np.ndarray:
    """Return the score of each stored entry of `pairs`, which has shape (queries, vertices)."""

    def read_scores(block: Block, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells, is_in_block = _get_cells(pairs, block)
        return np.flatnonzero(is_in_block), scores[cells]

    values = np.empty(pairs.nnz)
    for positions, block_values in states.gather_results(read_scores):
        values[positions] = block_values
    return values


def _select_top_k(
    compute_scores: ScoreFunction, count: int, operator: Operator, queries: LinkedQueries
) -> pa.Table:
    """Return the rows of `find_top_candidates` for one batch of queries."""
    ranking = ValueRanking(count, is_descending=True)
    states = _score_candidates(compute_scores, None, operator, queries)
    best = ranking.merge_top_k(states.gather_results(ranking.select_top_k))
    query_indices = best["query"].to_numpy()
    return pa.table(
        {
            "query": queries.labels.take(query_indices),
            "rank": rank_within_queries(query_indices),
            "vertex": best["vertex"],
            "score": best["value"],
        }
    )


def _rank_batch(
    compute_scores: ScoreFunction,
    candidate_filter: CandidateFilter | None,
    top: int,
    operator: Operator,
    queries: HeldOutQueries,
) -> HeldOutRanks:
    """Return the ranks of the held-out links of one batch of queries."""
    states = _score_candidates(compute_scores, candidate_filter, operator, queries)
    link_scores = gather_pair_scores(states, queries.held_out)
    margin = np.abs(link_scores) * _TIE_TOLERANCE
    thresholds = np.array(
        [
            np.nextafter(link_scores + margin, np.inf),  # reached by higher candidates
            link_scores - margin,  # by higher and tied candidates
            np.full(len(link_scores), 2 * MIN_SCORE),  # by all candidates
        ]
    )
    ranking = ValueRanking(top, is_descending=True)

    def select_top_vertices(block: Block, scores: np.ndarray) -> pa.Table:
        query_indices, rows = ranking.find_candidates(scores, top)
        return ranking.select_from_cells(
            block, query_indices, rows, scores[rows, query_indices], index=block.start + rows
        )

    def count_above_thresholds(block: Block, scores: np.ndarray) -> np.ndarray:
        """Return how many scores reach each threshold, with shape (3, held-out links)."""
        sorted_scores = np.ascontiguousarray(scores.T)
        sorted_scores.sort()
        query_thresholds = np.hsplit(thresholds, queries.held_out.indptr[1:-1])
        lower_counts = list(map(np.searchsorted, sorted_scores, query_thresholds, strict=True))
        return block.size - np.hstack(lower_counts)

    def summarize_block(block: Block, scores: np.ndarray) -> tuple[pa.Table, np.ndarray]:
        return select_top_vertices(block, scores), count_above_thresholds(block, scores)

    top_tables, counts = zip(*states.gather_results(summarize_block), strict=True)
    higher_counts, higher_or_tied_counts, candidate_counts = np.sum(counts, axis=0)
    return HeldOutRanks(
        higher_counts=higher_counts,
        tie_counts=higher_or_tied_counts - higher_counts,
        candidate_counts=candidate_counts,
        recommended_vertices=np.unique(ranking.merge_top_k(top_tables)["index"].to_numpy()),
    )

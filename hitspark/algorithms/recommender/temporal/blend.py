"""A blend of short walks with recent popularity, fitted to predict the links after a cutoff.

    score(q, j) = lift(j) * (degree(q) / 10)^degree_exponent * Σ_t weight_t P^t(q, j)  +  trend(j)
    lift(j)     = Π_c count_c(j)^power_c
    trend(j)    = lift(j) * exp(trend_level) * links(j)^trend_exponent

A walk has up to three steps, and follows arcs in both directions. Unless the graph is bipartite,
one variant prefers recent arcs, with a half-life of 1/8 of the time span. The training examples
come from snapshots of the graph at 90% and at 95% of its arcs.

The counts are j's link counts under several half-lives. The trend scores vertices that no walk
reaches. The score is a sum over paths, so it can be saved as an item-item table. A candidate's
probability of being a next link is modeled as proportional to a power of its score, which
`softmax` fits. The constants were tuned on windows that end at 90% of MovieTweetings, CollegeMsg
and MathOverflow.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.algorithms.evaluation.popularity import find_popular_items, is_unlinked
from hitspark.algorithms.evaluation.queries import HeldOutQueries, LinkedQueries, map_query_batches
from hitspark.algorithms.evaluation.top_k import TopKLists, mark_hits
from hitspark.algorithms.recommender.model.tables import REFERENCE_DEGREE
from hitspark.algorithms.recommender.softmax import MIN_SHARPNESS, fit_softmax
from hitspark.algorithms.recommender.temporal.history import (
    COUNT_DECAYS,
    DEFAULT_DECAY_INDEX,
    NO_DECAY_INDEX,
    Cutoff,
    GraphHistory,
    get_decayed_count,
)
from hitspark.engine.operator import Direction, DistributedState, Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries, build_subset_mask
from hitspark.engine.ranking import ValueRanking, rank_within_queries
from hitspark.kernels.hashing import hash_rows, sum_row_hashes
from hitspark.store.blocks import Block
from hitspark.store.cache import NamedArrays

BLEND_STEP_COUNT = 3

# The training candidates per query. The random ones are weighted to represent all other vertices
# (negative sampling), or the fit could favor a kind of vertex that is never a negative example.
_WALK_CANDIDATES = 100
_TRENDING_CANDIDATES = 160
_RANDOM_CANDIDATES = 40

_COUNT_SMOOTHING = 0.01  # is added to a count before its logarithm is taken
_MAX_LOG_FACTOR = 25  # keeps a product of two factors within the range of float32
_MIN_SAMPLE_WEIGHT = 1e-300  # gives padding a finite log weight

# The prior means of the last parameters. Those of the powers and log weights are 0.
_PRIOR_SCALARS = {"sharpness": 0.5, "degree_exponent": 0, "trend_level": -8, "trend_exponent": 0}


class TemporalBlend(NamedTuple):
    """The fitted parameters of the module's formula.

    Its methods take `counts` whose last axis has one entry for each of `COUNT_DECAYS`.
    """

    powers: np.ndarray  # the exponent of each count in the lift
    weights: np.ndarray  # of the walks of each length, of shape (BLEND_STEP_COUNT,)
    degree_exponent: float
    trend_level: float  # log(trend / lift) of a vertex with one link
    trend_exponent: float  # the exponent of the link count in trend / lift
    decay_rate: int = 0  # of the arc weights, as in `GraphHistory.open_snapshot`

    def compute_lift(self, counts: np.ndarray) -> np.ndarray:
        """Return the factor that multiplies each vertex's walk score."""
        return _compute_clipped_exp(_compute_log_counts(counts) @ self.powers)

    def compute_trend(self, counts: np.ndarray) -> np.ndarray:
        """Return the term that is added to each vertex's score; 0 for a vertex without links."""
        link_counts = counts[..., NO_DECAY_INDEX]
        ratio = _compute_clipped_exp(
            self.trend_level + self.trend_exponent * _compute_log_counts(link_counts)
        )
        return self.compute_lift(counts) * ratio * (link_counts > 0)

    def compute_degree_scale(self, degrees: np.ndarray) -> np.ndarray:
        """Return the factor that multiplies the walk scores of queries with these `degrees`."""
        return _compute_clipped_exp(self.degree_exponent * _compute_log_degrees(degrees))


def _compute_log_counts(counts: np.ndarray) -> np.ndarray:
    """Return the logarithms of the smoothed `counts`."""
    return np.log(counts + _COUNT_SMOOTHING)


def _compute_log_degrees(degrees: np.ndarray) -> np.ndarray:
    """Return the logarithms of `degrees` relative to `REFERENCE_DEGREE`."""
    return np.log(np.maximum(degrees, 1) / REFERENCE_DEGREE)


def _compute_clipped_exp(logarithms: np.ndarray) -> np.ndarray:
    """Return exp(`logarithms`), with the argument clipped to ±`_MAX_LOG_FACTOR`."""
    return np.exp(np.clip(logarithms, -_MAX_LOG_FACTOR, _MAX_LOG_FACTOR))


@dataclass(slots=True)
class _StepDistributions:
    """One block's walk distributions, each of shape (vertices, queries)."""

    current: np.ndarray
    by_step: list[np.ndarray]  # after each step so far


def _compute_step_distributions(
    operator: Operator, queries: Queries
) -> tuple[DistributedState[_StepDistributions], np.ndarray]:
    """Return the walk distributions after each step, and the out-degrees of `queries`."""
    states = operator.create_state(
        lambda block: _StepDistributions(queries.build_start_vector(block), [])
    )
    degrees = np.concatenate(
        states.gather_results(lambda block, _: block.out_degree[queries.get_cells(block)[0]])
    )
    for step in range(BLEND_STEP_COUNT):
        states = states.multiply_field("current", Direction.FORWARD, sparse=step < 2)
        states = states.map(
            lambda _, state: state.by_step.append(state.current[:, : len(queries)].copy())
        )
    return states, degrees


def compute_blend_scores(
    history: GraphHistory,
    cutoff: Cutoff,
    blend: TemporalBlend,
    operator: Operator,
    queries: Queries,
) -> DistributedState[np.ndarray]:
    """Return each block's scores (vertices, queries). `operator` has the snapshot at `cutoff`."""

    def score_block(block: Block, state: _StepDistributions) -> np.ndarray:
        total = sum(
            weight * distribution
            for weight, distribution in zip(blend.weights, state.by_step, strict=True)
        )
        factors = get_blend_factors(history, cutoff, blend, block)
        total *= blend.compute_degree_scale(degrees)
        total *= factors["lift"][:, None]
        return total + factors["trend"][:, None]

    states, degrees = _compute_step_distributions(operator, queries)
    return states.convert_states(score_block)


def get_blend_factors(
    history: GraphHistory, cutoff: Cutoff, blend: TemporalBlend, block: Block
) -> NamedArrays:
    """Return the cached arrays "lift" and "trend" of the vertices of `block` at `cutoff`."""

    def build_arrays() -> NamedArrays:
        counts = history.get_decayed_counts(cutoff, block)
        return {"lift": blend.compute_lift(counts), "trend": blend.compute_trend(counts)}

    parameter_hash = sum_row_hashes(*np.hstack([cutoff.time, *blend])[:, None])
    return history.store.cache.get_arrays(f"blend-{parameter_hash}-{block.cache_key}", build_arrays)


def find_top_unlinked[S](
    states: DistributedState[S],
    get_scores: Callable[[S], np.ndarray],
    queries: LinkedQueries,
    among: range,
    count: int,
) -> np.ndarray:
    """Return each query's top `count` unlinked vertices in `among`, in order and padded with -1.

    `get_scores` maps a block's state to its scores, of shape (vertices, queries).
    """
    ranking = ValueRanking(count, is_descending=True, digits=9)
    link_queries, link_targets = queries.links.nonzero()

    def select_block_top_k(block: Block, state: S) -> pa.Table:
        scores = get_scores(state) * build_subset_mask(block, among)[:, None]
        is_in_block = block.contains_vertices(link_targets)
        scores[queries.get_cells(block)] = 0
        scores[link_targets[is_in_block] - block.start, link_queries[is_in_block]] = 0
        columns, rows = ranking.find_candidates(scores, count)
        return ranking.select_from_cells(
            block, columns, rows, scores[rows, columns], index=block.start + rows
        )

    top_k = ranking.merge_top_k(states.gather_results(select_block_top_k))
    query_indices = top_k["query"].to_numpy()
    vertices = np.full((len(queries), count), -1)
    vertices[query_indices, rank_within_queries(query_indices) - 1] = top_k["index"].to_numpy()
    return vertices


class BlendExamples(NamedTuple):
    """Training examples at a cutoff. Shapes begin with (queries, candidates)."""

    sample_weights: np.ndarray  # how many vertices a candidate represents; 0 for padding
    relevance: np.ndarray  # positive for a next link; sums to 1 per query, as in the recall
    probabilities: np.ndarray  # of being at the candidate after each step
    counts: np.ndarray  # the candidate's link count under each of `COUNT_DECAYS`
    degrees: np.ndarray  # of shape (queries,)

    @staticmethod
    def from_cutoff(
        plan: Plan, history: GraphHistory, cutoff: Cutoff, queries: HeldOutQueries, among: range
    ) -> BlendExamples:
        """Build the examples of `queries`. The store of `plan` is the snapshot at `cutoff`."""
        get_recent_count = partial(get_decayed_count, history, cutoff, DEFAULT_DECAY_INDEX)
        trending = find_popular_items(
            plan.runner, plan.store, get_recent_count, among, _TRENDING_CANDIDATES
        ).vertices
        build_batch = partial(
            _build_examples, history=history, cutoff=cutoff, among=among, trending=trending
        )
        return BlendExamples.from_parts(map_query_batches(plan, "learned", queries, build_batch))

    @staticmethod
    def from_parts(parts: Iterable[BlendExamples]) -> BlendExamples:
        """Concatenate `parts` along the query axis."""
        return BlendExamples(*map(np.concatenate, zip(*parts, strict=True)))

    def take_rows(self, query_indices: np.ndarray) -> BlendExamples:
        """Return the examples of the queries at `query_indices`."""
        return BlendExamples(*(array[query_indices] for array in self))


def _select_candidates(
    states: DistributedState[_StepDistributions],
    queries: HeldOutQueries,
    among: range,
    trending: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each query's training candidates sorted by vertex, and which were drawn at random.

    A row may have duplicates, of which a random draw comes last, and is padded with -1.
    """
    query_count = len(queries)
    by_walk = find_top_unlinked(
        states, lambda state: np.sum(state.by_step, axis=0), queries, among, _WALK_CANDIDATES
    )
    padded = np.pad(trending, (0, _TRENDING_CANDIDATES - len(trending)), constant_values=-1)
    by_trend = np.tile(padded, (query_count, 1))
    hashes = hash_rows(
        queries.vertices.repeat(_RANDOM_CANDIDATES),
        np.tile(np.arange(_RANDOM_CANDIDATES), query_count),
    )
    sampled = among.start + (hashes % np.uint64(len(among))).astype(int).reshape(query_count, -1)

    candidates = np.hstack([by_walk, by_trend, sampled])
    order = np.argsort(candidates, axis=1, kind="stable")
    is_random = order >= candidates.shape[1] - _RANDOM_CANDIDATES
    return np.take_along_axis(candidates, order, 1), is_random


def _build_examples(
    operator: Operator,
    queries: HeldOutQueries,
    *,
    history: GraphHistory,
    cutoff: Cutoff,
    among: range,
    trending: np.ndarray,
) -> BlendExamples:
    """Return the training examples of one query batch. `trending` has the top trending vertices."""
    states, degrees = _compute_step_distributions(operator, queries)
    candidates, is_random = _select_candidates(states, queries, among, trending)

    def read_features(block: Block, state: _StepDistributions) -> tuple[np.ndarray, np.ndarray]:
        is_in_block = block.contains_vertices(candidates)
        rows = candidates[is_in_block] - block.start
        query_indices = np.nonzero(is_in_block)[0]
        probabilities = [distribution[rows, query_indices] for distribution in state.by_step]
        counts = history.get_decayed_counts(cutoff, block)[rows]
        return is_in_block, np.column_stack([*probabilities, counts])

    # Rounding to float32 makes the features the same under every plan.
    features = np.zeros((*candidates.shape, BLEND_STEP_COUNT + len(COUNT_DECAYS)), np.float32)
    for is_in_block, block_features in states.gather_results(read_features):
        features[is_in_block] = block_features
    counts = features[..., BLEND_STEP_COUNT:]

    is_distinct = np.diff(candidates, prepend=-1) > 0  # also false for padding
    has_appeared = counts[..., NO_DECAY_INDEX] > 0
    is_filled = is_distinct & is_unlinked(queries, candidates) & has_appeared
    is_hit = mark_hits(queries, TopKLists(np.where(is_filled, 0, -np.inf), candidates))
    random_weight = max(len(among) / _RANDOM_CANDIDATES, 1)
    return BlendExamples(
        sample_weights=np.where(is_random & ~is_hit, random_weight, 1) * is_filled,
        relevance=is_hit / np.maximum(is_hit.sum(axis=1, keepdims=True), 1),
        probabilities=features[..., :BLEND_STEP_COUNT],
        counts=counts,
        degrees=degrees,
    )


def _split_parameters(parameters: np.ndarray) -> list[np.ndarray]:
    """Split a parameter vector into the powers, the log weights and the `_PRIOR_SCALARS` fields."""
    return np.split(parameters, [len(COUNT_DECAYS), -len(_PRIOR_SCALARS)])


def fit_blend(examples: BlendExamples) -> TemporalBlend:
    """Return the maximum a posteriori blend. The prior is a plain walk with a weak trend."""
    examples = examples.take_rows(np.flatnonzero(examples.relevance.any(axis=1)))
    probabilities = examples.probabilities.astype(float)
    log_counts = _compute_log_counts(examples.counts.astype(float))
    log_links = log_counts[..., NO_DECAY_INDEX].copy()
    log_degrees = _compute_log_degrees(examples.degrees)[:, None]
    log_sample_weights = np.log(np.maximum(examples.sample_weights, _MIN_SAMPLE_WEIGHT))

    def compute_utilities(
        parameters: np.ndarray,
    ) -> tuple[np.ndarray, Callable[[np.ndarray], list[float]]]:
        powers, log_weights, scalars = _split_parameters(parameters)
        sharpness, degree_exponent, trend_level, trend_exponent = scalars
        degree_scale = _compute_clipped_exp(degree_exponent * log_degrees)
        trend = _compute_clipped_exp(trend_level + trend_exponent * log_links)
        walk_scores = probabilities @ np.exp(log_weights) * degree_scale
        total = walk_scores + trend
        log_total = np.log(total)

        def compute_gradient(errors: np.ndarray) -> list[float]:
            """Return the gradient in the order of the parameter vector."""
            total_errors = errors * sharpness / total  # the loss's derivative in `total`
            return [
                *np.tensordot(errors, log_counts, 2),
                *np.tensordot(total_errors * degree_scale, probabilities, 2) * np.exp(log_weights),
                np.vdot(errors, log_total),
                np.vdot(total_errors * walk_scores, np.broadcast_to(log_degrees, total.shape)),
                np.vdot(total_errors, trend),
                np.vdot(total_errors * trend, log_links),
            ]

        return log_counts @ powers + sharpness * log_total + log_sample_weights, compute_gradient

    prior = np.array([*np.zeros(len(COUNT_DECAYS) + BLEND_STEP_COUNT), *_PRIOR_SCALARS.values()])
    bounds = [(mean - _MAX_LOG_FACTOR, mean + _MAX_LOG_FACTOR) for mean in prior]
    bounds[-len(_PRIOR_SCALARS)] = MIN_SHARPNESS, _MAX_LOG_FACTOR
    fitted = fit_softmax(compute_utilities, examples.relevance, prior, bounds, ftol=1e-7)

    # Rounding makes the result independent of the machine's summation order.
    powers, log_weights, scalars = _split_parameters(fitted)
    sharpness = scalars[0]
    degree_exponent, trend_level, trend_exponent = scalars[1:].round(3).tolist()
    return TemporalBlend(
        powers=(powers / sharpness).round(3),
        weights=np.exp(log_weights.round(3)),
        degree_exponent=degree_exponent,
        trend_level=trend_level,
        trend_exponent=trend_exponent,
    )

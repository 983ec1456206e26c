"""Selecting a temporal blend, the trend alone or a static walk by a backtest on new links."""

from functools import partial
from typing import NamedTuple

import numpy as np

from hitspark.algorithms.evaluation.metrics import compute_gain_lower_bound
from hitspark.algorithms.evaluation.popularity import (
    compute_mean_popularity,
    evaluate_popular_items,
)
from hitspark.algorithms.evaluation.queries import HeldOutQueries, map_query_batches
from hitspark.algorithms.evaluation.sides import Side
from hitspark.algorithms.evaluation.top_k import VALIDATION_TOP_K, RankingMetrics, TopKLists
from hitspark.algorithms.recommender.metapath.model_selection import (
    choose_training_query_count,
    evaluate_walks,
    get_default_walk,
    has_enough_edges,
)
from hitspark.algorithms.recommender.metapath_walks import WalkWeights
from hitspark.algorithms.recommender.model.format import TRENDING
from hitspark.algorithms.recommender.report import FitReport
from hitspark.algorithms.recommender.temporal.blend import (
    BlendExamples,
    TemporalBlend,
    compute_blend_scores,
    find_top_unlinked,
    fit_blend,
)
from hitspark.algorithms.recommender.temporal.history import (
    DEFAULT_DECAY_INDEX,
    NO_DECAY_INDEX,
    Cutoff,
    GraphHistory,
    get_decayed_count,
    select_trend_decay,
)
from hitspark.engine.operator import Operator
from hitspark.engine.plans import Plan
from hitspark.logs import log_warning

_MIN_QUERIES = 20  # per cutoff
_MAX_QUERIES = 2000
_DECAY_RATES = 0, 8  # of the arc weights, in half-lives per time span
_REQUIRED_STANDARD_ERRORS = 2  # by which another model must beat the blend
_NOTABLE_RECALL_RATIO = 1.05  # over the static walk; above it, the log says that time matters

# The names of the models in stored reports.
_BLEND = "walks and trends"
_TREND = TRENDING
_STATIC = "without times"


class TemporalSelection(NamedTuple):
    """The selected model. With neither `blend` nor `is_trending_only`, it is the static walk."""

    decay_index: int = DEFAULT_DECAY_INDEX  # of the count that best predicts the next links
    blend: TemporalBlend | None = None
    is_trending_only: bool = False


def select_temporal_model(
    plan: Plan,
    history: GraphHistory,
    side: Side,
    static_walk: WalkWeights | None,
    random_seed: int,
    report: FitReport,
) -> TemporalSelection:
    """Return the model that best predicts the links after the last cutoff, and report it.

    `static_walk` is the model that ignores timestamps, or None for the default walk.
    """
    runner = plan.runner
    store = plan.store
    candidates = side.candidates
    queries_by_cutoff = _sample_queries_by_cutoff(plan, history, side, random_seed)
    if not queries_by_cutoff:
        log_warning(
            "ignored-times",
            f"learned{side.message_suffix} ignores the times, since too few vertices gained links "
            "late in the log to learn from; trending still uses them",
        )
        return TemporalSelection()

    cutoff = max(queries_by_cutoff)
    queries = queries_by_cutoff[cutoff]
    static_walk = static_walk or get_default_walk(store, compute_mean_popularity(runner, store))
    blend_metrics, blend = _select_blend(plan, history, queries_by_cutoff, candidates)
    with history.open_snapshot(runner, cutoff, symmetrize=False) as snapshot:
        walk_metrics = evaluate_walks(plan.with_store(snapshot), candidates, [static_walk], queries)
    decay_index, trend_metrics = select_trend_decay(runner, history, cutoff, queries, candidates)
    metrics = {_BLEND: blend_metrics, _TREND: trend_metrics, _STATIC: walk_metrics[static_walk]}
    name = _choose_best_model(metrics)

    get_link_count = partial(get_decayed_count, history, cutoff, NO_DECAY_INDEX)
    metrics["popular"] = evaluate_popular_items(runner, store, get_link_count, queries, candidates)
    summary = _describe_selection(name, metrics, history.format_half_life(decay_index))
    report.record_temporal_model(side, name, summary, metrics)
    if name == _TREND:
        log_warning(
            "trending-fallback",
            f"learned{side.message_suffix} found no personalized model that beats the trending "
            "baseline, so every user gets the trending items, except those already seen",
        )
    return TemporalSelection(
        decay_index, blend=blend if name == _BLEND else None, is_trending_only=name == _TREND
    )


def _sample_queries_by_cutoff(
    plan: Plan, history: GraphHistory, side: Side, random_seed: int
) -> dict[Cutoff, HeldOutQueries]:
    """Return the sampled queries of each cutoff that has at least `_MIN_QUERIES`."""
    if not has_enough_edges(plan.store):
        return {}
    sample_size = min(choose_training_query_count(plan.store), _MAX_QUERIES)
    queries_by_cutoff = {}
    for cutoff in history.cutoffs:
        queries = history.sample_queries(
            plan.runner, cutoff, side.query_vertices, sample_size, ~random_seed
        )
        if len(queries) >= _MIN_QUERIES:
            queries_by_cutoff[cutoff] = queries
    return queries_by_cutoff


def _choose_best_model(metrics: dict[str, RankingMetrics]) -> str:
    """Return the best model's name. The blend nearly subsumes the others, so it is preferred."""

    def compute_gain_over_blend(name: str) -> float:
        gains = metrics[name].objective - metrics[_BLEND].objective
        return round(compute_gain_lower_bound(gains, _REQUIRED_STANDARD_ERRORS), 9)

    return max(metrics, key=compute_gain_over_blend)


def _select_blend(
    plan: Plan, history: GraphHistory, queries_by_cutoff: dict[Cutoff, HeldOutQueries], among: range
) -> tuple[RankingMetrics, TemporalBlend]:
    """Fit a blend for each arc decay rate, and return the best one's metrics and parameters."""
    # On a bipartite graph, a basket has no times but must get the same top-k as a user with the
    # same items, so the arcs do not decay.
    decay_rates = _DECAY_RATES[:1] if plan.store.manifest.sides else _DECAY_RATES
    results = [
        _fit_and_validate_blend(plan, history, queries_by_cutoff, among, decay_rate)
        for decay_rate in decay_rates
    ]
    return max(results, key=lambda result: round(result[0].objective.mean(), 9))


def _fit_and_validate_blend(
    plan: Plan,
    history: GraphHistory,
    queries_by_cutoff: dict[Cutoff, HeldOutQueries],
    among: range,
    decay_rate: int,
) -> tuple[RankingMetrics, TemporalBlend]:
    """Return the cross-validated metrics at the last cutoff, and a blend fitted to all examples."""
    examples = []
    for cutoff, queries in queries_by_cutoff.items():
        with history.open_snapshot(
            plan.runner, cutoff, symmetrize=True, decay_rate=decay_rate
        ) as snapshot:
            snapshot_plan = plan.with_store(snapshot)
            examples.append(
                BlendExamples.from_cutoff(snapshot_plan, history, cutoff, queries, among)
            )
            if cutoff == max(queries_by_cutoff):
                metrics = _validate_in_two_folds(
                    snapshot_plan, history, cutoff, examples, queries, among
                )
    return metrics, fit_blend(BlendExamples.from_parts(examples))._replace(decay_rate=decay_rate)


def _validate_in_two_folds(
    plan: Plan,
    history: GraphHistory,
    cutoff: Cutoff,
    examples: list[BlendExamples],
    queries: HeldOutQueries,
    among: range,
) -> RankingMetrics:
    """Evaluate each half of `queries` with a blend that is fitted to all the other examples.

    `examples` has one entry per cutoff, and the last is for `queries`.
    """

    def evaluate_batch(
        blend: TemporalBlend, operator: Operator, batch: HeldOutQueries
    ) -> np.ndarray:
        states = compute_blend_scores(history, cutoff, blend, operator, batch)
        top_k = find_top_unlinked(states, lambda scores: scores, batch, among, VALIDATION_TOP_K)
        rank_scores = np.where(top_k >= 0, -np.arange(VALIDATION_TOP_K), -np.inf)
        return np.array(RankingMetrics.from_lists(batch, TopKLists(rank_scores, top_k)))

    indices = np.arange(len(queries))
    even, odd = indices[::2], indices[1::2]
    metrics = np.empty((2, len(queries)))  # recall and NDCG
    *earlier_examples, last_examples = examples
    for validation, training in ((even, odd), (odd, even)):
        blend = fit_blend(
            BlendExamples.from_parts([*earlier_examples, last_examples.take_rows(training)])
        )
        batches = map_query_batches(
            plan, "learned", queries.take_queries(validation), partial(evaluate_batch, blend)
        )
        metrics[:, validation] = np.hstack(batches)
    return RankingMetrics(*metrics)


def _describe_selection(name: str, metrics: dict[str, RankingMetrics], half_life: str) -> str:
    """Return the log message for the selected model `name`, to follow the word "learned"."""
    if name == _STATIC:
        return "ignores the times, since it predicts the newest links better without them"
    recall = metrics[name].recall.mean()
    static_recall = metrics[_STATIC].recall.mean()
    if recall > _NOTABLE_RECALL_RATIO * static_recall:
        gain = f"{recall / static_recall - 1:.0%} higher" if static_recall else "higher"
        comparison = f"Time matters here: recall on the newest links is {gain} than without it"
    else:
        comparison = "Time matters little here: recall on the newest links is similar without it"
    if name == _TREND:
        return f"ranks by what is trending alone, with a half-life of {half_life}. {comparison}"
    return f"blends short walks with what is trending. {comparison}"

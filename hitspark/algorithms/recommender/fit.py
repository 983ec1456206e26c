"""Fitting the metapath or temporal model to one side of a graph, and saving the recommender."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hitspark.algorithms.evaluation.popularity import (
    PopularityPrior,
    compute_mean_popularity,
    get_in_degrees,
)
from hitspark.algorithms.evaluation.sides import Side
from hitspark.algorithms.recommender.metapath.item_rows import (
    WalkRowBuilder,
    create_similarity_row_builder,
    stage_exact_rows,
)
from hitspark.algorithms.recommender.metapath.model_selection import (
    get_default_walk,
    select_walk,
)
from hitspark.algorithms.recommender.metapath.pruned_selection import select_pruned_walk
from hitspark.algorithms.recommender.metapath_walks import WalkWeights
from hitspark.algorithms.recommender.model.format import (
    BACKWARD_GROUP,
    FORWARD_GROUP,
    SIMILAR_GROUP,
)
from hitspark.algorithms.recommender.model.tables import SavedRecommender
from hitspark.algorithms.recommender.model.writer import RecommenderWriter
from hitspark.algorithms.recommender.report import FitReport, SilentReport
from hitspark.algorithms.recommender.temporal.blend import (
    BLEND_STEP_COUNT,
    TemporalBlend,
    get_blend_factors,
)
from hitspark.algorithms.recommender.temporal.history import (
    NO_CUTOFF,
    GraphHistory,
    compute_recent_popularity,
)
from hitspark.algorithms.recommender.temporal.model_selection import select_temporal_model
from hitspark.engine.all_vertices.pruned.run import gather_top_rows
from hitspark.engine.all_vertices.pruned.sizing import RowBudget
from hitspark.engine.cost_model import warn_if_slow
from hitspark.engine.plans import Plan
from hitspark.engine.queries import build_subset_mask, is_in_subset
from hitspark.errors import format_count, format_option, quote_value
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.logs import log_warning
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.derive import remove_arcs
from hitspark.store.lookup import lookup_ids
from hitspark.store.store import Store

# The cost model, as measured by benchmarks/cost_model.py.
_EXACT_SECONDS_PER_ARC = 1.5e-9  # per query
_EXACT_SECONDS_PER_VERTEX = 2e-8  # per query
_PRUNED_SECONDS_PER_ENTRY = 2e-8  # per arc, over all the pruned runs of a fit

_MAX_ITEMS_PER_USER = 100_000  # a user with more is treated as a crawler
_MAX_CRAWLER_FRACTION = 0.1  # of the users; above it, such users are typical and are kept
_MAX_EXACT_SECONDS = 60  # a longer exact fit is replaced by a pruned one
_MAX_DENSE_EXACT_SECONDS = 3600  # the same limit for a dense graph
_DENSE_DEGREE = 50  # a graph with a higher mean degree is dense

# The entries per stored item row.
_DEFAULT_ROW_ENTRIES = 256
_DENSE_ROW_ENTRIES = 4096
_SIMILAR_ROW_ENTRIES = 128

_TIE_BREAK_SCALE = 1e-3  # of a walk that only breaks ties between equally trending items


def get_recommender_row_budget(store: Store, requested_keep: int | None) -> RowBudget:
    """Return the budget for pruned rows. It is independent of k, so one fit serves any top-k."""
    return RowBudget.from_store(store, requested_keep, top=1, excludes_linked=True)


def estimate_exact_fit_seconds(store: Store, query_count: int) -> float:
    """Return the estimated time of exact walks from `query_count` vertices."""
    return query_count * (
        store.arc_count * _EXACT_SECONDS_PER_ARC + store.vertex_count * _EXACT_SECONDS_PER_VERTEX
    )


@dataclass(frozen=True)
class _FittedWalk:
    """The selected model, from which the recommender's arrays are built."""

    graph: Store  # the graph that the walks traverse
    walk: WalkWeights
    lift: PopularityPrior  # multiplies each candidate's walk score
    prior: PopularityPrior  # ranks the items for a cold-start user
    trend: PopularityPrior | None = None  # is added to each candidate's score
    degree_exponent: float = 0.0  # scales a score by this power of the history's length


@dataclass(frozen=True)
class _RowSizes:
    """How the item rows are computed, and how many entries they keep."""

    is_exact: bool  # whether exact walks are affordable
    intermediate_entries: int  # per pruned row, between steps
    final_entries: int  # per stored row, if it is built from pruned rows
    exact_entries: int  # per stored row, if it is built from exact walks


def fit_recommender(
    plan: Plan,
    side: Side,
    requested_keep: int | None,
    random_seed: int,
    report: FitReport,
    output_directory: Location,
    with_similar: bool,
) -> SavedRecommender:
    """Fit a recommender for `side` and write it to `output_directory`.

    `plan` must have enough memory for the pruned rows. `requested_keep` is the entries per row, or
    None to choose it automatically. `with_similar` adds the rows of similar items.
    """
    runner = plan.runner
    with (
        _exclude_crawlers(plan, side) as training_store,
        create_temporary_directory(runner.make_scratch_path()) as staging_directory,
    ):
        writer = RecommenderWriter(staging_directory, plan.store, side)
        training_plan = plan.with_store(training_store)
        sizes = _choose_row_sizes(training_plan, side, requested_keep)
        keep = None if sizes.is_exact else sizes.intermediate_entries
        with _select_model(training_plan, side, keep, random_seed, report) as model:
            _stage_walk_rows(training_plan, writer, model, sizes)
            if with_similar:
                _stage_similar_rows(training_plan, writer, sizes.intermediate_entries)
            integer_ids = _stage_vertex_arrays(training_plan, writer, model)
            manifest = writer.write_model(
                runner,
                output_directory,
                integer_ids=integer_ids,
                reach=model.degree_exponent,
                fit=report.get_entries(side),
            )
            return SavedRecommender(output_directory, manifest)


def _exclude_crawlers(plan: Plan, side: Side) -> AbstractContextManager[Store]:
    """Open the graph without the arcs of users who have over `_MAX_ITEMS_PER_USER` items.

    Such a user carries no signal about any item, and would fill all of those items' rows.
    """
    store = plan.store

    def find_crawlers(block_index: int) -> np.ndarray:
        block = Block(store, block_index)
        is_crawler = build_subset_mask(block, side.query_vertices) & (
            block.out_degree > _MAX_ITEMS_PER_USER
        )
        return block.start + np.flatnonzero(is_crawler)

    def has_crawler(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        return is_in_subset(sources, crawlers) | is_in_subset(targets, crawlers)

    if not side.name or len(side.candidates) <= _MAX_ITEMS_PER_USER:
        return nullcontext(store)
    crawlers = np.concatenate(run_block_tasks(plan.runner, store, find_crawlers))
    if not 0 < len(crawlers) <= _MAX_CRAWLER_FRACTION * len(side.query_vertices):
        return nullcontext(store)
    first_id = quote_value(lookup_ids(plan.runner, store, crawlers[:1])[0].as_py())
    log_warning(
        "excluded-users",
        f"learned excludes {format_count(len(crawlers), 'user')} with over "
        f"{_MAX_ITEMS_PER_USER:,} items, such as {first_id}, since such a history carries no "
        "signal; these users get only the most popular items",
    )
    return remove_arcs(plan.runner, store, has_crawler)


def estimate_fit_seconds(store: Store, requested_keep: int | None) -> float:
    """Return the core-seconds of a fit's walks, as if every vertex were an item."""
    entries = get_recommender_row_budget(store, requested_keep).get_initial_keep(store)
    return _choose_walks(store, store.vertex_count, entries, requested_keep)[1]


def _choose_walks(
    store: Store, query_count: int, entries: int, requested_keep: int | None
) -> tuple[bool, float]:
    """Return whether the walks are exact, and not pruned to `entries`, and their core-seconds."""
    # Negative weights matter most on a dense graph, and pruned rows tolerate only one of them.
    max_seconds = _MAX_DENSE_EXACT_SECONDS if _is_dense(store) else _MAX_EXACT_SECONDS
    exact_seconds = estimate_exact_fit_seconds(store, query_count)
    if not requested_keep and exact_seconds <= max_seconds:
        return True, exact_seconds
    return False, store.arc_count * entries * _PRUNED_SECONDS_PER_ENTRY


def _is_dense(store: Store) -> bool:
    return store.arc_count > _DENSE_DEGREE * store.vertex_count


def _choose_row_sizes(plan: Plan, side: Side, requested_keep: int | None) -> _RowSizes:
    """Choose between exact and pruned walks, size the rows, and warn if the fit will be slow."""
    store = plan.store
    budget = get_recommender_row_budget(store, requested_keep)
    entries = min(
        budget.get_initial_keep(store), budget.get_max_keep(plan.runner, store, plan.is_broadcast)
    )
    is_dense = _is_dense(store)
    query_count = max(len(side.query_vertices), len(side.candidates))
    is_exact, seconds = _choose_walks(store, query_count, entries, requested_keep)
    warn_if_slow(seconds, plan.runner.core_count)

    # A stored row needs fewer entries than an intermediate one, unless its scores are flat.
    if requested_keep or is_exact or is_dense:
        final_entries = entries
    else:
        final_entries = min(entries, _DEFAULT_ROW_ENTRIES)
    return _RowSizes(
        is_exact=is_exact,
        intermediate_entries=entries,
        final_entries=final_entries,
        exact_entries=_DENSE_ROW_ENTRIES if is_dense else final_entries,
    )


def _stage_walk_rows(
    plan: Plan, writer: RecommenderWriter, model: _FittedWalk, sizes: _RowSizes
) -> None:
    """Stage one group of item rows for each direction in which a metapath starts."""
    walk = model.walk
    items = writer.side.candidates
    for first_step in sorted({metapath[0] for metapath in walk.metapaths}):
        group = FORWARD_GROUP if first_step == "f" else BACKWARD_GROUP
        walk_plan = plan.with_store(model.graph)
        if sizes.is_exact and min(walk.weights) < 0:
            stage_exact_rows(
                walk_plan,
                walk,
                first_step,
                items,
                keep=sizes.exact_entries,
                stage_rows=partial(writer.stage_rows, group),
            )
        else:
            builder = WalkRowBuilder(
                walk,
                model.lift,
                among=items,
                metapath_prefix=first_step,
                query_vertices=items,
                max_final_entries=sizes.final_entries,
            )
            stage_block = partial(writer.stage_block, group)
            gather_top_rows(walk_plan, builder, sizes.intermediate_entries, stage_block)


def _stage_similar_rows(plan: Plan, writer: RecommenderWriter, keep: int) -> None:
    """Stage the rows of similar items, pruning intermediate rows to `keep` entries."""
    builder = create_similarity_row_builder(
        plan.runner, plan.store, writer.side.candidates, top=min(keep, _SIMILAR_ROW_ENTRIES)
    )
    gather_top_rows(plan, builder, keep, partial(writer.stage_block, SIMILAR_GROUP))


def _stage_vertex_arrays(plan: Plan, writer: RecommenderWriter, model: _FittedWalk) -> list[bool]:
    """Stage the ids, histories and per-item arrays. Return whether each side has integer ids."""
    item_arrays = {"preference": model.walk.compute_preference, "worth": model.prior}
    if model.trend:
        item_arrays["trend"] = model.trend
    return writer.stage_vertices(
        plan.runner,
        history_graph=model.graph,
        with_incoming=any(metapath[0] == "b" for metapath in model.walk.metapaths),
        item_arrays=item_arrays,
    )


@contextmanager
def _select_model(
    plan: Plan, side: Side, keep: int | None, random_seed: int, report: FitReport
) -> Iterator[_FittedWalk]:
    """Yield the model that validates best: a metapath walk, a temporal blend or the trend alone.

    Metapath walks are validated exactly, or on pruned rows of `keep` entries if that is given.
    """
    store = plan.store
    # The arc weights of a heterogeneous graph depend on all times, so it has no valid snapshots.
    has_times = bool(store.manifest.times) and not store.manifest.types
    prior: PopularityPrior = get_in_degrees
    walk = None
    if not keep:
        walk = select_walk(plan, side, random_seed, SilentReport() if has_times else report)

    if has_times:
        history = GraphHistory.from_store(plan.runner, store)
        decay_index, blend, is_trending_only = select_temporal_model(
            plan, history, side, walk, random_seed, report
        )
        prior = partial(compute_recent_popularity, history, decay_index)
        _warn_if_weights_ignored(history, blend is not None, is_trending_only)
        if blend:
            with _open_blend_model(plan, history, blend, prior) as model:
                yield model
            return
        if is_trending_only:
            yield _build_trending_model(plan, prior)
            return

    if keep:
        walk = select_pruned_walk(plan, side, keep, random_seed, report)
    assert walk
    yield _FittedWalk(store, walk, lift=walk.compute_lift, prior=prior)


def _warn_if_weights_ignored(history: GraphHistory, is_blend: bool, is_trending_only: bool) -> None:
    """Warn if the selected temporal model ignores the half-life option or the edge weights."""
    if history.times.half_life and (is_blend or is_trending_only):
        log_warning(
            "ignored-option",
            f"{format_option('half_life')}, and any weights with it, had no effect, since learned "
            "fits its own decay to the times; omit it to use the weights",
        )
    elif history.store.manifest.weighted and is_trending_only:
        log_warning(
            "ignored-weights",
            "the weights had no effect, since trending items are ranked by link counts",
        )


@contextmanager
def _open_blend_model(
    plan: Plan, history: GraphHistory, blend: TemporalBlend, prior: PopularityPrior
) -> Iterator[_FittedWalk]:
    """Yield `blend` as a forward walk on a temporary symmetric graph with decayed weights."""
    metapaths = tuple("f" * length for length in range(1, BLEND_STEP_COUNT + 1))
    with history.open_snapshot(
        plan.runner, NO_CUTOFF, symmetrize=True, decay_rate=blend.decay_rate
    ) as graph:
        yield _FittedWalk(
            graph,
            WalkWeights(metapaths, tuple(blend.weights.tolist())),
            lift=partial(_get_blend_factor, history, blend, "lift"),
            prior=prior,
            trend=partial(_get_blend_factor, history, blend, "trend"),
            degree_exponent=blend.degree_exponent,
        )


def _build_trending_model(plan: Plan, recent_popularity: PopularityPrior) -> _FittedWalk:
    """Return a model that ranks by `recent_popularity`, and breaks ties with the default walk."""
    walk = get_default_walk(plan.store, compute_mean_popularity(plan.runner, plan.store))
    walk = replace(walk, weights=tuple(_TIE_BREAK_SCALE * weight for weight in walk.weights))
    return _FittedWalk(
        plan.store, walk, lift=walk.compute_lift, prior=recent_popularity, trend=recent_popularity
    )


def _get_blend_factor(
    history: GraphHistory, blend: TemporalBlend, name: str, block: Block
) -> np.ndarray:
    """Return the factor `name`, "lift" or "trend", of each vertex of `block`."""
    return get_blend_factors(history, NO_CUTOFF, blend, block)[name]

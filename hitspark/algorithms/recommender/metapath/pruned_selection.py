"""Selecting a metapath walk on a graph that is too large for exact scores.

The split and the objective are those of `model_selection`. Large weights of opposite signs would
cancel and leave mostly pruning error. So at most one weight is negative, and each walk is evaluated
by a real pruned run with half as many entries.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hitspark import defaults
from hitspark.algorithms.evaluation.popularity import (
    compute_mean_popularity,
    evaluate_popular_items,
    get_in_degrees,
    get_popularity,
)
from hitspark.algorithms.evaluation.queries import HeldOutQueries
from hitspark.algorithms.evaluation.sides import Side
from hitspark.algorithms.evaluation.top_k import (
    VALIDATION_TOP_K,
    RankingMetrics,
    TopKLists,
)
from hitspark.algorithms.recommender.metapath.item_rows import SHORTLIST_SIZE, WalkRowBuilder
from hitspark.algorithms.recommender.metapath.model_selection import (
    BETAS,
    GAMMAS,
    choose_best_walk,
    open_validation_split,
)
from hitspark.algorithms.recommender.metapath_walks import (
    WalkWeights,
    list_metapaths,
)
from hitspark.algorithms.recommender.report import FitReport
from hitspark.engine.all_vertices.pruned.run import gather_top_rows
from hitspark.engine.all_vertices.pruned.top_k import TopRows
from hitspark.engine.plans import Plan
from hitspark.kernels.pruned_rows import pack_entries, unpack_columns, unpack_values
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.store import Store

_PRUNED_QUERIES = 12_000  # queries add cost only to the last step of a run
_MIN_VALIDATION_ENTRIES = 192  # per row
_MIN_BETA_WITH_GAMMA = 0.25  # a walk that prefers popular vertices must penalize them at its end
_NEGATIVE_WEIGHT = -0.6  # of the five-step metapath
_STRONG_NEGATIVE_WEIGHT = -0.85
_MIN_GAIN_FOR_STRONG_WEIGHT = 1.1  # the objective with `_NEGATIVE_WEIGHT` over that without it


def select_pruned_walk(
    plan: Plan, side: Side, keep: int, random_seed: int, report: FitReport
) -> WalkWeights:
    """Return the best walk for pruned rows of `keep` entries, and report it."""
    baseline_name, baseline, longer_walks = _list_initial_pruned_walks(plan)
    validation_keep = min(keep, max(keep // 2, _MIN_VALIDATION_ENTRIES))
    with open_validation_split(plan, side, random_seed, _PRUNED_QUERIES) as split:
        if split is None:
            walk = longer_walks[0] if longer_walks else baseline
            report.record_fallback(side, walk)
            return walk
        training_plan, queries = split
        evaluate_walk = _WalkEvaluator(training_plan, queries, side, validation_keep).evaluate_walk
        walk, metrics = _search_pruned_walks(plan.store, evaluate_walk, baseline, longer_walks)
        popular_metrics = evaluate_popular_items(
            plan.runner, training_plan.store, get_in_degrees, queries, side.candidates
        )
    reported = {
        "learned": metrics[walk],
        baseline_name: metrics[baseline],
        "popular": popular_metrics,
    }
    report.record_walk(side, walk, reported, keep)
    return walk


def _list_initial_pruned_walks(plan: Plan) -> tuple[str, WalkWeights, list[WalkWeights]]:
    """Return the baseline's name, the baseline, and the longer walks to compare with it."""
    store = plan.store
    metapaths = list_metapaths(store)
    create_walk = partial(WalkWeights, popularity_unit=compute_mean_popularity(plan.runner, store))
    if store.manifest.sides:  # five steps help here only with a negative weight
        return "rp3beta", create_walk(metapaths[:1], (1.0,), beta=defaults.BETA), []
    longer_walks = [
        create_walk(("ff", "fff", "ffff"), (1.0, ratio, ratio**2)) for ratio in (0.5, 1.0)
    ]
    if not store.manifest.symmetric:
        longer_walks += [
            create_walk(metapaths[:3], (1.0, backward_weight, 1.0))
            for backward_weight in (0.01, 1.0)
        ]
    return "two plain steps", create_walk(("ff",), (1.0,)), longer_walks


def _search_pruned_walks(
    store: Store,
    evaluate_walk: Callable[[WalkWeights], RankingMetrics],
    baseline: WalkWeights,
    longer_walks: list[WalkWeights],
) -> tuple[WalkWeights, dict[WalkWeights, RankingMetrics]]:
    """Return the best walk by coordinate search, and the metrics of every evaluated walk.

    An evaluation can cost as much as building the table, so the search varies one hyperparameter
    at a time: the metapaths, gamma, beta, and on a bipartite graph a negative weight.
    """
    metrics = {baseline: evaluate_walk(baseline)}

    def try_walks(walks: list[WalkWeights]) -> WalkWeights:
        """Evaluate the new ones of `walks`, and return the best walk so far."""
        metrics.update({walk: evaluate_walk(walk) for walk in walks if walk not in metrics})
        return choose_best_walk(metrics, baseline)

    best = try_walks(longer_walks)
    # Pruned rows cannot scale gamma's preference relative to a single backward step.
    if "b" not in best.metapaths:
        raised_beta = max(best.beta, _MIN_BETA_WITH_GAMMA)
        best = try_walks(
            [
                replace(best, gamma=gamma, beta=raised_beta if gamma else best.beta)
                for gamma in GAMMAS
            ]
        )
    index = BETAS.index(best.beta)
    best = try_walks([replace(best, beta=beta) for beta in BETAS[max(index - 1, 0) : index + 2]])

    if store.manifest.sides:
        # Subtracting five steps also penalizes popular items, so a lower beta may be better.
        unsigned_objective = metrics[best].objective.mean()
        index = BETAS.index(best.beta)
        signed = replace(best, metapaths=list_metapaths(store)[:2], weights=(1.0, _NEGATIVE_WEIGHT))
        best = try_walks(
            [replace(signed, beta=beta) for beta in BETAS[max(index - 1, 0) : index + 1]]
        )
        if metrics[best].objective.mean() > _MIN_GAIN_FOR_STRONG_WEIGHT * unsigned_objective:
            best = try_walks([replace(best, weights=(1.0, _STRONG_NEGATIVE_WEIGHT))])
    return best, metrics


@dataclass(frozen=True)
class _WalkEvaluator:
    """Evaluates walks on `queries`, from pruned rows of `keep` entries.

    Beta only multiplies a candidate's score by popularity ** -beta. So walks that differ in nothing
    else share one run, whose top candidates are ranked again. Short rows are the exception, since
    beta then decides which candidates are pruned.
    """

    plan: Plan
    queries: HeldOutQueries
    side: Side
    keep: int
    # For each shared walk: the beta of its run, and `_compute_shortlists` of that run.
    runs: dict[WalkWeights, tuple[float, np.ndarray, np.ndarray]] = field(default_factory=dict)

    def evaluate_walk(self, walk: WalkWeights) -> RankingMetrics:
        """Return the metrics of `walk`."""
        key = replace(walk, beta=0.0) if self.keep >= _MIN_VALIDATION_ENTRIES else walk
        if key not in self.runs:
            self.runs[key] = walk.beta, *self._compute_shortlists(walk)
        run_beta, entries, popularity = self.runs[key]
        scores = unpack_values(entries) * popularity ** (run_beta - walk.beta)
        entries = pack_entries(unpack_columns(entries), scores)
        entries = np.partition(entries, -VALIDATION_TOP_K)[:, -VALIDATION_TOP_K:]
        scores = unpack_values(entries)
        top_k = TopKLists(np.where(scores, scores, -np.inf), unpack_columns(entries))
        return RankingMetrics.from_lists(self.queries, top_k)

    def _compute_shortlists(self, walk: WalkWeights) -> tuple[np.ndarray, np.ndarray]:
        """Return packed entries and their popularity, both of shape (queries, SHORTLIST_SIZE)."""
        store, queries = self.plan.store, self.queries

        def extract_entries(block: Block, top_rows: TopRows) -> np.ndarray:
            return top_rows.to_padded(queries.get_cells(block)[0], SHORTLIST_SIZE)

        def read_popularity(block_index: int) -> np.ndarray:
            block = Block(store, block_index)
            return get_popularity(block)[vertices[block.contains_vertices(vertices)] - block.start]

        builder = WalkRowBuilder(
            walk,
            walk.compute_lift,
            among=self.side.candidates,
            metapath_prefix="",
            query_vertices=queries.vertices,
            max_final_entries=self.keep - self.keep // 3,
        )
        entries = np.vstack(gather_top_rows(self.plan, builder, self.keep, extract_entries))
        columns = np.where(entries, unpack_columns(entries), 0)
        vertices, positions = np.unique(columns, return_inverse=True)
        return entries, np.hstack(run_block_tasks(self.plan.runner, store, read_popularity))[
            positions
        ]

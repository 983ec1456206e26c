"""Non-personalized baselines: link measures that rank candidates the same for every query."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hitspark.algorithms.evaluation.popularity import (
    find_block_top_k,
    find_popular_items,
    get_in_degrees,
    merge_top_k,
)
from hitspark.algorithms.evaluation.sides import Side
from hitspark.algorithms.link_prediction.base import FittedMeasure, PrunableMeasure, ScoringContext
from hitspark.algorithms.path_sums import (
    EndpointWeights,
    RowSelection,
    compute_top_path_sums,
    get_transition_factors,
)
from hitspark.algorithms.recommender.temporal.history import (
    DEFAULT_DECAY_INDEX,
    MIN_PRIOR,
    GraphHistory,
    compute_recent_popularity,
    select_trend_decay,
)
from hitspark.engine.all_vertices.pruned.rows import Pruner
from hitspark.engine.all_vertices.pruned.sizing import RowBudget
from hitspark.engine.all_vertices.pruned.top_k import TopRows
from hitspark.engine.cost_model import SHORT_RUNTIME_SECONDS
from hitspark.engine.operator import DistributedState, Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.kernels.pruned_rows import PrunedRows, pack_entries
from hitspark.logs import log
from hitspark.store.adjacency import get_known_pairs
from hitspark.store.blocks import Block
from hitspark.store.store import Store

_VALIDATION_QUERY_COUNT = 5000  # to select the half-life of `trending`


class Popular(PrunableMeasure):
    """The in-degree of the candidate."""

    name = "popular"
    step_count = 0
    is_local = True
    needs_edges = False
    max_exact_seconds = SHORT_RUNTIME_SECONDS

    def compute_popularity(self, block: Block) -> np.ndarray:
        """Return the score of each vertex of `block`."""
        return get_in_degrees(block)

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        return operator.create_state(
            lambda block: np.repeat(self.compute_popularity(block)[:, None], len(queries), 1)
        )

    def compute_local_scores(
        self, context: ScoringContext, full_graph: Block, sources: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        return self.compute_popularity(full_graph)[targets]

    def get_popular_items(self, plan: Plan, side: Side, top: int) -> np.ndarray:
        return find_popular_items(
            plan.runner, plan.store, self.compute_popularity, side.candidates, top
        ).vertices

    def get_row_budget(self, store: Store, top: int, requested_keep: int | None) -> RowBudget:
        return replace(super().get_row_budget(store, top, requested_keep), default_keep=top)

    def compute_top_rows(
        self, store: Store, selection: RowSelection, operator: Operator, pruner: Pruner
    ) -> DistributedState[TopRows]:
        """Return for each vertex a prefix of the global list, without its existing links."""
        empty_states = operator.create_state(lambda _: None)
        base_length = max(selection.top, pruner.keep) + 1  # the vertex itself is excluded too
        max_length = base_length + max(
            empty_states.gather_results(lambda block, _: _count_links(block).max(initial=0))
        )
        find_top_k = partial(find_block_top_k, self.compute_popularity, selection.among, max_length)
        scores, vertices = merge_top_k(
            empty_states.gather_results(lambda block, _: find_top_k(block)), max_length
        )
        entries = pack_entries(vertices[scores > MIN_PRIOR], scores[scores > MIN_PRIOR])

        def build_prefix_rows(block: Block, _: None) -> EndpointWeights:
            stops = np.minimum(_count_links(block) + base_length, len(entries))
            rows = PrunedRows(np.zeros_like(stops), stops, entries, np.zeros(block.size))
            return EndpointWeights(added_rows=rows)

        # Paths have weight 0, so this only excludes links from the added rows and truncates them.
        return compute_top_path_sums(
            empty_states.convert_states(build_prefix_rows),
            weights=[0, 0],
            factors=[get_transition_factors],
            selection=selection,
            pruner=pruner,
        )


def _count_links(block: Block) -> np.ndarray:
    """Return each vertex's number of existing links, including pairs of weight 0."""
    return np.diff(get_known_pairs(block).indptr)


@dataclass(frozen=True)
class RecentlyPopular(Popular):
    """The candidate's link count, with links decayed by age at the half-life `decay_index`."""

    name = "trending"
    history: GraphHistory
    decay_index: int

    def compute_popularity(self, block: Block) -> np.ndarray:
        return compute_recent_popularity(self.history, self.decay_index, block)


class Trending(FittedMeasure):
    """Time-decayed popularity, with the half-life that validates best at the last cutoff."""

    name = "trending"
    step_count = 0
    needs_edges = False
    needs_times = True
    max_exact_seconds = SHORT_RUNTIME_SECONDS

    def get_row_budget(self, store: Store, top: int, requested_keep: int | None) -> RowBudget:
        return Popular().get_row_budget(store, top, requested_keep)

    @contextmanager
    def fit_side(
        self, plan: Plan, context: ScoringContext, side: Side
    ) -> Iterator[RecentlyPopular]:
        history = GraphHistory.from_store(plan.runner, plan.store)
        decay_index = DEFAULT_DECAY_INDEX
        if history.cutoffs:
            cutoff = history.cutoffs[-1]
            queries = history.sample_queries(
                plan.runner,
                cutoff,
                side.query_vertices,
                _VALIDATION_QUERY_COUNT,
                ~context.random_seed,
            )
            if len(queries):
                decay_index, _ = select_trend_decay(
                    plan.runner, history, cutoff, queries, side.candidates
                )
        log.info(
            f"trending{side.message_suffix} uses a half-life of "
            f"{history.format_half_life(decay_index)}"
        )
        yield RecentlyPopular(history, decay_index)

"""Truncated hitting and commute times as link measures. A score is the horizon minus the time."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hitspark import defaults
from hitspark.algorithms.evaluation.sides import Side, get_opposite_side_mask
from hitspark.algorithms.hitting.corrected import compute_corrected_closeness
from hitspark.algorithms.hitting.monte_carlo import WalkSampler
from hitspark.algorithms.hitting.to_target import compute_closeness_to
from hitspark.algorithms.hitting.truncation import Truncation
from hitspark.algorithms.link_prediction.base import (
    Measure,
    PrunableMeasure,
    ScoringContext,
    build_link_format,
)
from hitspark.algorithms.neighbors.hybrid import open_hybrid_search
from hitspark.algorithms.neighbors.pruned import create_pruned_closeness_job
from hitspark.algorithms.neighbors.push import create_push_closeness_job
from hitspark.algorithms.neighbors.search import NeighborSearch
from hitspark.algorithms.neighbors.walk_sample import WalkBudget
from hitspark.engine.all_vertices.pruned.run import run_pruned_jobs
from hitspark.engine.all_vertices.pruned.sizing import RowBudget
from hitspark.engine.all_vertices.push.run import PushJob
from hitspark.engine.operator import DistributedState, Operator
from hitspark.engine.plans import BroadcastRequirement, Plan
from hitspark.engine.queries import Queries, build_subset_mask
from hitspark.engine.ranking import TimeRanking
from hitspark.engine.results import Result
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.limits import MAX_CORRECTED_HORIZON, MAX_WALKS, check_count
from hitspark.store.adjacency import get_known_pairs
from hitspark.store.blocks import Block

# No bounds are reported, so the hybrid search only has to run until its estimates converge.
_HYBRID_SLACK = 1.0
_HYBRID_DELTA = 0.05


@dataclass(frozen=True)
class TruncatedMeasure(Measure):
    """A measure whose walks are truncated after `horizon` steps."""

    horizon: int = defaults.HORIZON

    def __post_init__(self) -> None:
        prefix = f"for {self.name}, "
        check_count(
            "horizon", self.horizon, MAX_CORRECTED_HORIZON, minimum=2, message_prefix=prefix
        )

    def __str__(self) -> str:
        return f"{self.name}@{self.horizon}"


class CommuteTime(TruncatedMeasure, PrunableMeasure):
    """The hitting time from the query to the candidate, plus the hitting time back."""

    name = "commute"
    needs_outgoing = True  # the time from the query
    needs_incoming = True  # the time to the query

    @property
    def step_count(self) -> int:
        direction_count = self.needs_outgoing + self.needs_incoming
        return (self.horizon - 1) * direction_count

    @property
    def return_step_count(self) -> int:
        return max(self.horizon - 2, 2) if self.needs_outgoing else 0

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        incoming = None
        if self.needs_incoming:
            incoming = compute_closeness_to(operator, queries, truncation=Truncation(self.horizon))
            if not self.needs_outgoing:
                return incoming
        assert context.return_table
        return compute_corrected_closeness(
            operator,
            queries,
            horizon=self.horizon,
            table=context.return_table,
            incoming_closeness=incoming,
        )

    def create_push_job(self, context: ScoringContext, side: Side, top: int) -> PushJob:
        search = NeighborSearch(
            self.name,
            Truncation(self.horizon),
            top,
            among=context.get_candidates(side),
            exclude_linked=True,
        )
        return create_push_closeness_job(search, side.query_vertices, get_known_pairs)

    def predict_all(
        self, plan: Plan, context: ScoringContext, sides: list[Side], row_budget: RowBudget
    ) -> Result:
        top = row_budget.top
        search = NeighborSearch(self.name, Truncation(self.horizon), top, exclude_linked=True)
        with create_temporary_directory(plan.runner.make_scratch_path()) as directory:
            jobs = [
                create_pruned_closeness_job(
                    replace(search, among=context.get_candidates(side)),
                    side.query_vertices,
                    directory,
                    get_known_pairs,
                )
                for side in sides
            ]
            row_format = build_link_format(plan.store, top)
            return run_pruned_jobs(plan, jobs, row_format, row_budget, context.random_seed)


class HittingTimeFrom(CommuteTime):
    """The hitting time from the query."""

    name = "from"
    needs_incoming = False


class HittingTimeTo(CommuteTime):
    """The hitting time to the query."""

    name = "to"
    needs_outgoing = False


@dataclass(frozen=True)
class SampledHittingTime(TruncatedMeasure):
    """The hitting time from the query, estimated from `walks` Monte Carlo walks."""

    name = "sampled"
    step_count = 0
    is_randomized = True
    walks: int = defaults.LINK_WALKS

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("walks", self.walks, MAX_WALKS)

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        ranking = TimeRanking(None, self.horizon)
        sampler = WalkSampler(self.horizon, self.walks, context.random_seed, ranking)
        return sampler.estimate_closeness(operator, queries)


class HybridCommuteTime(SampledHittingTime):
    """The commute time, from sampled walks out of the query and bounds on the time back to it."""

    name = "hybrid"
    broadcast_requirement = BroadcastRequirement("hybrid", "choose another measure")

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        return operator.create_state(partial(self._estimate_closeness, context, queries))

    def _estimate_closeness(
        self, context: ScoringContext, queries: Queries, full_graph: Block
    ) -> np.ndarray:
        """Return scores of shape (vertices, queries), from one hybrid search for each query."""
        scores = queries.allocate_zeros(full_graph)
        is_allowed = get_opposite_side_mask(full_graph, queries)
        if context.among is not None:
            among_mask = build_subset_mask(full_graph, context.among)
            among_mask = np.repeat(among_mask[:, None], len(queries), 1)
            is_allowed = among_mask if is_allowed is None else is_allowed & among_mask
        walk_budget = WalkBudget(self.walks, _HYBRID_DELTA, context.random_seed)
        search = NeighborSearch(
            "commute",
            Truncation(self.horizon),
            context.top,
            exclude_linked=True,
            slack=_HYBRID_SLACK,
        )
        with open_hybrid_search(full_graph, search, walk_budget) as hybrid:
            for column, query in enumerate(queries.split_batches(1)):
                if is_allowed is not None:
                    hybrid.search = replace(search, among=np.flatnonzero(is_allowed[:, column]))
                hybrid.find_candidates(query)
                scores[:, column] = hybrid.estimate_closeness()
        return scores

"""The hybrid search of Sarkar, Moore and Prakash (2008): sampling plus neighborhood bounds.

The commute time is h(q, j) + h(j, q). Walks from the query q bound the first term, and a
neighborhood around q bounds the second. Both grow until the bounds determine the top-k.
"""

from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from hitspark.algorithms.hitting.walkers import FirstVisits
from hitspark.algorithms.neighbors.neighborhood import Neighborhood, NeighborhoodWorkspace
from hitspark.algorithms.neighbors.search import Candidates, NeighborSearch
from hitspark.algorithms.neighbors.walk_sample import WalkBudget, WalkSample
from hitspark.engine.queries import Queries
from hitspark.store.blocks import Block

MAX_NEIGHBORHOOD_SIZE = 200_000
_MAX_ROUNDS = 16
_MAX_WALK_FACTOR = 8  # the largest increase of the walk count in one round
_INITIAL_THRESHOLD = 1 / 32  # as a fraction of `max_time`
# The slack alone would allow distant neighbors in any order. So the search also continues until
# the standard error and the non-members' bound are within these fractions of the k-th closeness.
_MAX_RELATIVE_STANDARD_ERROR = 0.03
_MAX_RELATIVE_OUTSIDE_BOUND = 0.25


@contextmanager
def open_hybrid_search(
    full_graph: Block, search: NeighborSearch, walk_budget: WalkBudget
) -> Iterator[HybridSearch]:
    """Yield a `HybridSearch` with pooled workspaces, so that a single query allocates none."""
    with (
        full_graph.store.cache.acquire_workspace(
            "first-visits", partial(FirstVisits, full_graph.size)
        ) as visits,
        full_graph.store.cache.acquire_workspace(
            "members", partial(NeighborhoodWorkspace, full_graph.size)
        ) as members,
    ):
        yield HybridSearch(full_graph, search, walk_budget, visits, members)


class HybridSearch:
    """A search that is created once per task, and then reads only each query's neighborhood."""

    def __init__(
        self,
        full_graph: Block,
        search: NeighborSearch,
        walk_budget: WalkBudget,
        visits: FirstVisits,
        members: NeighborhoodWorkspace,
    ) -> None:
        self.full_graph = full_graph
        self.search = search
        self.schedule = walk_budget.schedule
        self.sample = (
            WalkSample(full_graph, search, walk_budget, visits) if search.needs_outgoing else None
        )
        self.neighborhood = (
            Neighborhood(full_graph, search.truncation, MAX_NEIGHBORHOOD_SIZE, members)
            if search.needs_incoming
            else None
        )

    def find_candidates(self, query: Queries) -> Candidates:
        """Raise the paper's T' and the walk count until the top-k of `query` is certain."""
        excluded = self.search.get_excluded(self.full_graph, query.vertices)
        threshold = self.search.truncation.max_time * _INITIAL_THRESHOLD  # the paper's T - T'
        if self.sample:
            self.sample.reset_walks()
            self.sample.extend_walks(query, self.schedule[0])
        if self.neighborhood:
            self.neighborhood.reset_to_targets(query.vertices)
        for _ in range(_MAX_ROUNDS):
            candidates = self._compute_bounds(threshold, excluded)
            walk_factor, should_grow = self._plan_refinement(candidates)
            if self.sample and walk_factor:
                index = bisect_left(self.schedule, walk_factor * self.sample.walk_count)
                self.sample.extend_walks(query, self.schedule[min(index, len(self.schedule) - 1)])
            if self.neighborhood and should_grow:
                threshold = min(threshold, self.neighborhood.outside_bound) / 2
            if not walk_factor and not should_grow:
                break
        return candidates

    def estimate_closeness(self) -> np.ndarray:
        """Return every vertex's estimated closeness to the last query, of shape (vertices,)."""
        vertices = np.arange(self.full_graph.size)
        return np.sum(
            [
                direction.get_bounds(vertices)[0]
                for direction in (self.sample, self.neighborhood)
                if direction
            ],
            axis=0,
        )

    def _plan_refinement(self, candidates: Candidates) -> tuple[float, bool]:
        """Return the factor for the walk count (0 for no more), and whether to add members."""
        sample = self.sample
        neighborhood = self.neighborhood
        selected, is_certain = self.search.select_top_k(candidates)
        kth_closeness = (
            candidates.estimate[selected[-1]] if len(selected) == self.search.top else 0.0
        )
        can_walk = sample is not None and sample.walk_count < self.schedule[-1]
        can_grow = neighborhood is not None and neighborhood.can_grow
        # The sampling error matters at the top-k boundary, so measure it on the last three.
        error = (
            sample.estimate_standard_error(candidates.vertices[selected[-3:]]) if sample else 0.0
        )
        outside_bound = neighborhood.outside_bound if neighborhood else 0.0
        is_noisy = can_walk and error > _MAX_RELATIVE_STANDARD_ERROR * kth_closeness
        is_loose = can_grow and outside_bound > _MAX_RELATIVE_OUTSIDE_BOUND * kth_closeness
        if is_noisy:
            if not kth_closeness:
                return _MAX_WALK_FACTOR, is_loose
            # The standard error falls as the square root of the walk count.
            walk_factor = (error / (_MAX_RELATIVE_STANDARD_ERROR * kth_closeness)) ** 2
            return min(walk_factor, _MAX_WALK_FACTOR), is_loose
        if is_certain or is_loose:
            return 0, is_loose
        # Narrow whichever direction has the wider bounds.
        max_width = (candidates.upper_bound - candidates.lower_bound)[selected].max(initial=0)
        sampling_is_wider = max_width >= 2 * outside_bound
        if can_walk and (sampling_is_wider or not can_grow):
            return 2, False
        return 0, can_grow

    def _compute_bounds(self, threshold: float, excluded: np.ndarray) -> Candidates:
        """Grow the neighborhood to `threshold`, and return both directions' summed bounds."""
        vertices = np.empty(0, int)
        outside_bound = 0.0
        if self.sample:
            vertices, outside_bound = self.sample.select_candidates(self.search, excluded)
        if self.neighborhood:
            # The paper's second expansion rule: add the vertices that the walks hit most.
            self.neighborhood.grow_to_threshold(threshold, extra_members=vertices)
            members = self.neighborhood.members
            vertices = np.append(vertices, members[self.search.is_allowed(members, excluded)])
            outside_bound += self.neighborhood.outside_bound
        vertices = np.unique(vertices)
        closeness = np.zeros((3, len(vertices)))  # the estimate, lower and upper bound
        if self.sample:
            closeness += self.sample.get_bounds(vertices)
        if self.neighborhood:
            # Few walks re-enter the neighborhood, so the lower bound is a good estimate.
            lower_bound, upper_bound = self.neighborhood.get_bounds(vertices)
            closeness += lower_bound, lower_bound, upper_bound
        return Candidates(vertices, closeness[0], closeness[1], closeness[2], outside_bound)

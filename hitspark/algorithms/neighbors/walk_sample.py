"""Random walks from one query, with confidence bounds on its closeness to every vertex."""

import math
from dataclasses import dataclass

import numpy as np

from hitspark.algorithms.hitting.walkers import FirstVisits, sample_walk_starts
from hitspark.algorithms.neighbors.neighborhood import TAIL_TOLERANCE
from hitspark.algorithms.neighbors.search import NeighborSearch
from hitspark.engine.queries import Queries
from hitspark.kernels.selection import find_kth_largest
from hitspark.store.adjacency import get_alias_table
from hitspark.store.blocks import Block

# Without a fixed count, the walk count grows geometrically from this value.
_INITIAL_WALK_COUNT = 8192
_MAX_DOUBLINGS = 6
_CHECKS_PER_DOUBLING = 4
_WALK_BATCH_SIZE = 1 << 16


@dataclass(frozen=True)
class WalkBudget:
    """The sampling options of the hybrid search."""

    walk_count: int | None  # None to increase it as needed
    delta: float  # the probability that any of a query's bounds fails
    random_seed: int

    @property
    def schedule(self) -> list[int]:
        """The walk counts at which a search may check its bounds."""
        checks = range(_MAX_DOUBLINGS * _CHECKS_PER_DOUBLING + 1)
        counts = [
            round(_INITIAL_WALK_COUNT * 2 ** (check / _CHECKS_PER_DOUBLING)) for check in checks
        ]
        return [self.walk_count] if self.walk_count else counts


class WalkSample:
    """The walks from one query at a time. Created once per task, like a `Neighborhood`."""

    def __init__(
        self,
        full_graph: Block,
        search: NeighborSearch,
        walk_budget: WalkBudget,
        visits: FirstVisits,
    ) -> None:
        self._alias_table = get_alias_table(full_graph, persist=True)
        self._seed = walk_budget.random_seed
        self._visits = visits
        self._gains, self._tail = search.truncation.compute_gains(TAIL_TOLERANCE)
        self._max_gain = float(self._gains[1:2].sum())  # that one walk can give one vertex
        # A union bound over both tails, all vertices and all checks.
        self._log_inverse_delta = math.log(
            2 * full_graph.size * len(walk_budget.schedule) / walk_budget.delta
        )

    @property
    def walk_count(self) -> int:
        """The number of walks since the last reset."""
        return self._visits.walk_count

    def reset_walks(self) -> None:
        """Discard the walks of the previous query."""
        self._visits.reset_totals()

    def extend_walks(self, query: Queries, walk_count: int) -> None:
        """Sample more walks from `query`, until there are `walk_count` in total."""
        while self.walk_count < walk_count:
            batch = range(self.walk_count, min(walk_count, self.walk_count + _WALK_BATCH_SIZE))
            self._visits.add_walks(
                self._alias_table, *sample_walk_starts(self._seed, query, batch), self._gains
            )

    def select_candidates(
        self, search: NeighborSearch, excluded: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the closest allowed vertices so far, and an upper bound for all others."""
        visited = self._visits.visited
        count = 4 * search.top + 32  # more than k, since the estimates are noisy
        if search.among is not None:
            visited = visited[search.is_allowed(visited, excluded)]
        cutoff = 0.0
        if len(visited) > count + len(excluded):
            totals = self._visits.get_visited_gains(visited)
            cutoff = find_kth_largest(totals[:, None], count + len(excluded))[0]
            visited = np.append(
                visited[totals > cutoff], np.sort(visited[totals == cutoff])[:count]
            )
        _, _, outside_bound = self._compute_interval(np.array(cutoff))
        return visited[search.is_allowed(visited, excluded)], float(outside_bound)

    def get_bounds(self, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the estimate, the lower bound and the upper bound of each vertex's closeness."""
        return self._compute_interval(self._get_total_gains(vertices))

    def estimate_standard_error(self, vertices: np.ndarray) -> float:
        """Return about the largest standard error among `vertices`, assuming at least one visit."""
        total = self._get_total_gains(vertices).max(initial=self._max_gain)
        return math.sqrt(total * self._max_gain) / self.walk_count

    def _get_total_gains(self, vertices: np.ndarray) -> np.ndarray:
        """Return the sum of the first-visit gains of each of `vertices`."""
        return self._visits.get_totals(vertices)[:, 0]

    def _compute_interval(self, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the mean, and bounds that hold for all vertices with probability 1 - delta.

        For small means, Chernoff bounds are far tighter than the Hoeffding bound that the paper
        uses, so this takes the tighter of the two.
        """
        mean = totals / self.walk_count
        unit = self._max_gain * self._log_inverse_delta / self.walk_count
        hoeffding = math.sqrt(self._max_gain * unit / 2)
        lower_margin = np.minimum(np.sqrt(2 * mean * unit), hoeffding)
        upper_margin = np.minimum(unit + np.sqrt(unit * unit + 2 * mean * unit), hoeffding)
        upper_bound = np.minimum(mean + upper_margin + self._tail, self._max_gain)
        return mean, np.maximum(mean - lower_margin, 0), upper_bound

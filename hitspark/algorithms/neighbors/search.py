"""The options of a neighbor search, top-k selection from bounds, and the result format."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.algorithms.hitting.truncation import Truncation
from hitspark.engine.queries import Queries, VertexSubset, is_in_subset
from hitspark.engine.ranking import TimeRanking
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block
from hitspark.store.store import Store

MEASURES = ("commute", "from", "to")


class Candidates(NamedTuple):
    """Vertices in ascending order, with estimates of and bounds on their closeness."""

    vertices: np.ndarray
    estimate: np.ndarray
    lower_bound: np.ndarray
    upper_bound: np.ndarray
    outside_bound: float  # an upper bound for every allowed vertex that is not in `vertices`


@dataclass(frozen=True)
class NeighborSearch:
    """The options of a top-k neighbor search."""

    measure: str  # one of `MEASURES`
    truncation: Truncation
    top: int
    among: VertexSubset | None = None  # the vertices that may be returned
    exclude_linked: bool = False  # whether to omit the query's out-neighbors
    slack: float = 0.0  # a neighbor's time may be 1 + slack times the true k-th time

    @property
    def needs_outgoing(self) -> bool:
        """Whether the measure includes the time from the query."""
        return self.measure != "to"

    @property
    def needs_incoming(self) -> bool:
        """Whether the measure includes the time to the query."""
        return self.measure != "from"

    @property
    def ranking(self) -> TimeRanking:
        """The ranking that converts this measure's closeness to times."""
        return TimeRanking(
            self.top, self.truncation.max_time * (self.needs_outgoing + self.needs_incoming)
        )

    def get_excluded(self, full_graph: Block, query: np.ndarray) -> np.ndarray:
        """Return the sorted vertices of `query`, and their out-neighbors if `exclude_linked`."""
        linked = map(get_adjacency(full_graph).get_row, query) if self.exclude_linked else ()
        return np.unique(np.concatenate([query, *linked]))

    def is_allowed(self, vertices: np.ndarray, excluded: np.ndarray) -> np.ndarray:
        """Return a mask of the `vertices` that are in `among` and not in `excluded`."""
        is_eligible = True if self.among is None else is_in_subset(vertices, self.among)
        return is_eligible & ~is_in_subset(vertices, excluded)

    def select_top_k(self, candidates: Candidates) -> tuple[np.ndarray, bool]:
        """Return the indices of the best candidates, and whether all are surely within the slack.

        The true k-th time is at least the k-th lower bound on time, so a neighbor is certain if its
        upper bound is within the slack of that. A missing neighbor counts as unreachable.
        """
        ranking = self.ranking
        selected = np.argsort(ranking.to_values(candidates.estimate), kind="stable")[: self.top]
        selected = selected[candidates.estimate[selected] > 0]
        kth_upper_bound = candidates.outside_bound
        if len(candidates.upper_bound) >= self.top:
            kth_upper_bound = max(
                kth_upper_bound, np.partition(candidates.upper_bound, -self.top)[-self.top]
            )
        min_lower_bound = candidates.lower_bound[selected].min() if len(selected) == self.top else 0
        time_limit = (1 + self.slack) * (ranking.max_time - kth_upper_bound) + ranking.resolution
        return selected, bool(ranking.max_time - min_lower_bound <= time_limit)

    def compute_time_bounds(
        self, min_closeness: np.ndarray, max_closeness: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Convert closeness bounds to lower and upper time bounds, rounded outward."""
        ranking = self.ranking
        lower = np.round(ranking.to_values(max_closeness) - ranking.resolution, ranking.decimals)
        upper = np.round(ranking.to_values(min_closeness) + ranking.resolution, ranking.decimals)
        return lower, upper

    def build_bounded_rows(
        self, full_graph: Block, query: Queries, candidates: Candidates, selected: np.ndarray
    ) -> pa.Table:
        """Return the result rows, with time bounds, for the candidate indices `selected`."""
        ranking = self.ranking
        lower, upper = self.compute_time_bounds(
            candidates.lower_bound[selected], candidates.upper_bound[selected]
        )
        neighbors = full_graph.ids.take(candidates.vertices[selected])
        times = ranking.to_values(candidates.estimate[selected])
        queries = query.labels.take(np.zeros(len(selected), int))
        return build_neighbor_rows(
            queries, np.arange(len(selected)) + 1, neighbors, times, lower, upper
        )


# Each result column, and the column of the ranking that fills it.
NEIGHBOR_COLUMNS = {
    "query": "query",
    "rank": "rank",
    "neighbor": "vertex",
    "distance": "value",
    "lower": "value",
    "upper": "value",
}


def build_neighbor_schema(store: Store) -> pa.Schema:
    """Return the schema of `NEIGHBOR_COLUMNS`, with the id type of `store`."""
    types = [store.id_type, pa.int64(), store.id_type, *[pa.float64()] * 3]
    return pa.schema(zip(NEIGHBOR_COLUMNS, types, strict=True))


def build_neighbor_rows(
    queries: pa.Array,
    ranks: np.ndarray,
    neighbors: pa.Array,
    times: np.ndarray,
    lower: np.ndarray | None = None,
    upper: np.ndarray | None = None,
) -> pa.Table:
    """Return a table of `NEIGHBOR_COLUMNS`. `lower` and `upper` default to the exact `times`."""
    bounds = [times if bound is None else bound for bound in (lower, upper)]
    return pa.table([queries, ranks, neighbors, times, *bounds], names=list(NEIGHBOR_COLUMNS))

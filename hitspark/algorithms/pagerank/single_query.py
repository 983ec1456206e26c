"""Power iteration for one query on a small graph, where a job's overhead would match the solve."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pyarrow as pa

from hitspark.algorithms.local.method import Accuracy, QueryResult
from hitspark.algorithms.local.pagerank import PageRankPush
from hitspark.algorithms.pagerank.power_iteration import compute_pagerank
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import ValueRanking
from hitspark.graph.memory import MemoryGraph
from hitspark.graph.protocol import PushGraph
from hitspark.runners.progress import NullCounter

MAX_SINGLE_QUERY_ARCS = 1_000_000  # larger graphs benefit from a job's threads and progress bar
_NO_LABEL = pa.nulls(1)


@dataclass(frozen=True)
class PageRankIteration:
    """The solver of `power_iteration.py`, as a `LocalMethod` on an in-memory graph."""

    columns: ClassVar = PageRankPush.columns

    restart: float
    top: int | None
    rtol: float
    max_iterations: int

    def run_query(
        self, graph: PushGraph, vertices: np.ndarray, weights: np.ndarray, allowed: np.ndarray
    ) -> QueryResult:
        """Return the top-k for a walk that restarts at `vertices` with probabilities `weights`."""
        assert isinstance(graph, MemoryGraph)  # an updated graph is compacted first
        states = compute_pagerank(
            BroadcastOperator(graph.store, NullCounter()),
            Queries(_NO_LABEL, np.zeros(len(vertices), int), vertices, weights),
            restart=self.restart,
            rtol=self.rtol,
            max_iterations=self.max_iterations,
            may_accelerate=True,
        )
        (ranks,) = states.gather_results(lambda _, ranks: ranks)
        if len(allowed):
            ranks *= allowed[:, None]
        ranking = ValueRanking(self.top, is_descending=True)
        _, candidates = ranking.find_candidates(ranks, self.top)
        values = ranking.to_values(ranks[candidates, 0])
        order = np.argsort(-values, kind="stable")[: self.top]
        return QueryResult(
            candidates[order], values[order], Accuracy(self.rtol, is_truncated=False)
        )

    def describe_error(self, error: str) -> str:
        return f"the errors add up to at most {error}"

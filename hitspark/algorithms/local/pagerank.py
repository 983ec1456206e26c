"""Personalized PageRank for one query, by the forward push of Andersen, Chung and Lang (2006).

With Π the matrix of personalized PageRanks, a push maintains the invariant

    pagerank = estimate + residuals Π,

and moves mass from the residuals to the estimate, starting with the largest residual per arc. The
remaining residual is spread thinly over many vertices, and accumulates at hubs. So it is
distributed as if it were uniform over all arcs, using the `visits` of `background.py`.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hitspark.algorithms.local.background import get_background
from hitspark.algorithms.local.full_passes import prefers_full_passes, run_full_passes
from hitspark.algorithms.local.method import Accuracy, QueryResult, compute_set_work
from hitspark.engine.ranking import ValueRanking
from hitspark.graph.protocol import PushGraph
from hitspark.kernels.local_push import ForwardWorkspace, StoppingCriteria, push_pagerank

# These were tuned on ca-CondMat, facebook, wiki-Vote, MathOverflow, Gowalla, MovieTweetings, Cora
# and a generated graph with communities. Work is counted in arcs.
_MARGIN = 5.0  # the safety factor of the top-k stability test
_STABLE_ROUNDS = 1  # rounds for which the top-k must be stable
_MIN_WORK = 10_000
_MAX_PASSES = 16  # the work limit on a small graph, in passes over its arcs
_MAX_WORK = 16_000_000  # the work limit on a large graph

_DEFAULT_WORK = 2_000_000  # if neither `top` nor `rtol` is set
_MAX_WORK_WITH_RTOL = 1 << 30
_ROUNDING_ERROR = 1e-12  # added to every error bound
_BASE_TOP = 10  # `_MAX_WORK` is for this k, and grows in proportion to a larger one


@dataclass(frozen=True)
class PageRankPush:
    """The `LocalMethod` for personalized PageRank."""

    columns: ClassVar = {"source": "query", "target": "vertex", "pagerank": "value"}

    restart: float
    top: int | None
    rtol: float | None  # the maximum error of any value; if None, stop once the top-k is stable

    def run_query(
        self, graph: PushGraph, vertices: np.ndarray, weights: np.ndarray, allowed: np.ndarray
    ) -> QueryResult:
        """Return the top-k for a walk that restarts at `vertices` with probabilities `weights`."""
        criteria = self._build_stopping_criteria(graph, compute_set_work(graph.outgoing, vertices))
        is_dense = len(vertices) > 1 and prefers_full_passes(graph, vertices)
        run = run_full_passes if is_dense else _run_push
        candidates, values, error, reached_work_limit = run(
            graph, self.restart, vertices, weights, allowed, criteria
        )
        values = ValueRanking(self.top).to_values(values)
        order = np.lexsort((graph.get_sort_keys(candidates), -values))[: self.top]
        is_incomplete = len(order) < (self.top or 0) if self.rtol is None else error > self.rtol
        return QueryResult(
            candidates[order],
            values[order],
            Accuracy(error + _ROUNDING_ERROR, reached_work_limit and is_incomplete),
        )

    def describe_error(self, error: str) -> str:
        return f"every value is within {error} of the true PageRank"

    def _build_stopping_criteria(self, graph: PushGraph, set_work: int) -> StoppingCriteria:
        """Return the criteria for `rtol` or `top`. `set_work` is added to the work limit."""
        top = min(self.top or 0, graph.vertex_count)
        if self.rtol is not None:
            tolerance, min_work, max_work = self.rtol, 0, _MAX_WORK_WITH_RTOL
        elif not top:
            tolerance = 0.0
            min_work = max_work = _DEFAULT_WORK + set_work
        else:
            tolerance, min_work = 0.0, _MIN_WORK
            small_graph_limit = _MAX_PASSES * graph.arc_count + 10 * _MIN_WORK
            max_work = min(small_graph_limit, _MAX_WORK * max(top // _BASE_TOP, 1)) + set_work
        return StoppingCriteria(top, tolerance, _MARGIN, _STABLE_ROUNDS, min_work, max_work)


def _run_push(
    graph: PushGraph,
    restart: float,
    vertices: np.ndarray,
    weights: np.ndarray,
    allowed: np.ndarray,
    criteria: StoppingCriteria,
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Return the result of `push_pagerank`, with this thread's workspace."""
    if "forward" not in graph.workspaces:
        graph.workspaces["forward"] = ForwardWorkspace.from_size(graph.vertex_count)
    return push_pagerank(
        graph.outgoing,
        graph.arc_count,
        graph.inverse_out_weight,
        get_background(graph, restart, needs_tight_bounds=criteria.tolerance > 0),
        restart,
        vertices,
        weights,
        allowed,
        criteria,
        graph.workspaces["forward"],
    )

"""Exact closeness for the candidates whose bounds straddle the top-k boundary."""

from functools import partial

import numpy as np
import pyarrow as pa

from hitspark.algorithms.hitting.to_target import compute_closeness_to
from hitspark.algorithms.neighbors.search import NeighborSearch
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.jobs import choose_batch_width, map_with_operator
from hitspark.engine.operator import Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.runners.protocol import ProgressCounter
from hitspark.store.blocks import Block


def resolve_boundary_scores(
    plan: Plan,
    search: NeighborSearch,
    sample: Queries,
    candidates: pa.Table,
    progress_counter: ProgressCounter,
    should_skip_zeros: bool = False,
) -> np.ndarray:
    """Return a score per row of `candidates` that selects each query's true top-k.

    `candidates` is sorted by query and then by descending upper bound. Its columns are "query",
    "index" (the vertex), "incoming_closeness", "lower_bound" and "value" (the upper bound). A score
    is exact if the bounds leave the candidate undecided, and otherwise is its lower bound.
    """
    queries, vertices, incoming, lower_bound, upper_bound = (
        candidates[name].to_numpy()
        for name in ("query", "index", "incoming_closeness", "lower_bound", "value")
    )
    is_undecided = (
        _find_undecided(queries, lower_bound, upper_bound, search.top) & search.needs_outgoing
    )
    targets, columns = np.unique(vertices[is_undecided], return_inverse=True)
    score = lower_bound.copy()
    if len(targets):
        batches = Queries.from_vertices(targets, pa.array(targets)).split_batches(
            choose_batch_width(plan)
        )
        compute_batch = partial(_compute_outgoing_closeness, search, sample, should_skip_zeros)
        outgoing = np.hstack(map_with_operator(plan, batches, compute_batch, progress_counter))
        rows = np.searchsorted(sample.vertices, queries[is_undecided])
        score[is_undecided] = incoming[is_undecided] + outgoing[rows, columns]
    return score


def _find_undecided(
    queries: np.ndarray, lower_bound: np.ndarray, upper_bound: np.ndarray, top: int
) -> np.ndarray:
    """Return a mask of the candidates that may be either inside or outside their query's top-k."""
    is_undecided = np.zeros(len(queries), bool)
    for rows in np.split(np.arange(len(queries)), np.flatnonzero(np.diff(queries)) + 1):
        if len(rows) > top:
            kth_lower_bound = np.sort(lower_bound[rows])[-top]
            next_upper_bound = upper_bound[rows[top]]
            is_undecided[rows] = (upper_bound[rows] >= kth_lower_bound) & (
                lower_bound[rows] <= next_upper_bound
            )
    return is_undecided


def _compute_outgoing_closeness(
    search: NeighborSearch,
    sample: Queries,
    should_skip_zeros: bool,
    operator: Operator,
    targets: Queries,
) -> np.ndarray:
    """Return the closeness from `sample` to `targets`, of shape (sample, targets)."""
    if isinstance(operator, BroadcastOperator):
        operator.should_skip_zeros = should_skip_zeros

    def get_sample_rows(block: Block, closeness: np.ndarray) -> np.ndarray:
        return closeness[sample.get_cells(block)[0], : len(targets)]

    states = compute_closeness_to(operator, targets, truncation=search.truncation)
    return np.vstack(states.gather_results(get_sample_rows))

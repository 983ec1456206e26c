"""The interface of a pair scorer, and its adapter for link measures."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from hitspark.algorithms.evaluation.scoring import gather_pair_scores
from hitspark.algorithms.evaluation.sides import Side, find_sides
from hitspark.algorithms.link_prediction.base import Measure, ScoringContext
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.jobs import choose_batch_width
from hitspark.engine.operator import Operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries, is_in_subset
from hitspark.runners.protocol import ProgressCounter
from hitspark.runners.reports import SolveReport, collect_reports
from hitspark.store.blocks import Block
from hitspark.store.store import Store


class PairBatch(NamedTuple):
    """Pairs of vertices, as two arrays of shape (pairs,)."""

    sources: np.ndarray
    targets: np.ndarray

    def take_rows(self, rows: np.ndarray | slice) -> PairBatch:
        """Return the pairs that `rows` selects: indices, a mask or a slice."""
        return PairBatch(self.sources[rows], self.targets[rows])


class TimedPairs(NamedTuple):
    """Pairs that each have their own cutoff. An unknown vertex is -1."""

    sources: np.ndarray
    targets: np.ndarray
    times: np.ndarray


class PairScorer(NamedTuple):
    """A function that computes one or more score columns."""

    column_names: list[str]
    store: Store  # the graph that its operator must be on
    # Takes a PairBatch, or TimedPairs if the pairs have times. It returns an array for each column,
    # and adds the number of pairs to the progress counter.
    score_batch: Callable[[Operator, Any, ProgressCounter], Sequence[np.ndarray]]
    # Whether pairs with the same source share work, and so should be in the same batch.
    needs_source_grouping: bool = True


def create_measure_scorer(
    stack: ExitStack,
    plan: Plan,
    context: ScoringContext,
    name: str,
    measure: Measure,
    source_range: range,
) -> PairScorer:
    """Return a scorer that computes the column `name` with `measure` and a prepared `context`.

    The measure is fitted to each side that overlaps `source_range`, and is valid until `stack`
    closes.
    """
    fitted_sides = [
        (stack.enter_context(measure.fit_side(plan, context, side)), side)
        for side in find_sides(plan.runner, plan.store)
        if side.query_vertices.start < source_range.stop
        and source_range.start < side.query_vertices.stop
    ]
    measure_plan = measure.select_plan(plan, context)
    score_batch = partial(_score_by_side, context, choose_batch_width(measure_plan), fitted_sides)
    return PairScorer(
        [name], measure_plan.store, score_batch, needs_source_grouping=not measure.is_local
    )


def _score_by_side(
    context: ScoringContext,
    batch_width: int,
    fitted_sides: list[tuple[Measure, Side]],
    operator: Operator,
    pairs: PairBatch,
    progress: ProgressCounter,
) -> list[np.ndarray]:
    """Return one column, in which each pair is scored by the measure of its source's side."""
    scores = np.zeros(len(pairs.sources))
    for measure, side in fitted_sides:
        rows = np.flatnonzero(is_in_subset(pairs.sources, side.query_vertices))
        side_pairs = pairs.take_rows(rows)
        if measure.is_local and isinstance(operator, BroadcastOperator):
            side_scores = measure.compute_local_scores(context, operator.full_graph, *side_pairs)
            progress.add(len(rows))
        else:
            side_scores = _score_by_source_batches(
                measure, context, batch_width, operator, side_pairs, progress
            )
        scores[rows] = np.maximum(side_scores, 0)
    return [scores]


def _score_by_source_batches(
    measure: Measure,
    context: ScoringContext,
    batch_width: int,
    operator: Operator,
    pairs: PairBatch,
    progress: ProgressCounter,
) -> np.ndarray:
    """Return the scores of `pairs`, by scoring all vertices for `batch_width` sources at a time."""
    order = np.argsort(pairs.sources, kind="stable")
    sources, source_starts = np.unique(pairs.sources[order], return_index=True)
    indptr = np.append(source_starts, len(order))
    queries = Queries.from_vertices(sources, _gather_ids(operator, sources))
    scores = np.empty(len(order))
    with collect_reports(SolveReport):  # discarded, since they are too many for the run record
        for start in range(0, len(sources), batch_width):
            batch = queries.take_queries(np.arange(start, min(start + batch_width, len(sources))))
            bounds = indptr[start : start + batch_width + 1]
            rows = order[bounds[0] : bounds[-1]]
            pair_matrix = csr_array(
                (np.ones(len(rows), bool), pairs.targets[rows], bounds - bounds[0]),
                shape=(len(batch), operator.store.vertex_count),
            )
            scores[rows] = gather_pair_scores(
                measure.compute_scores(context, operator, batch), pair_matrix
            )
            progress.add(len(rows))
    return measure.to_reported_scores(scores)


def _gather_ids(operator: Operator, vertices: np.ndarray) -> pa.Array:
    """Return the ids of `vertices`, which must be sorted."""

    def read_ids(block: Block, _: None) -> pa.Array:
        return block.ids.take(vertices[block.contains_vertices(vertices)] - block.start)

    return pa.concat_arrays(operator.create_state(lambda _: None).gather_results(read_ids))

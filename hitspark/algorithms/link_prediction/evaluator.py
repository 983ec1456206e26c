"""Evaluate a measure or external predictions on a split's warm-start and cold-start queries."""

import time
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse
from scipy.sparse import csr_array

from hitspark.algorithms.evaluation.holdout import TrainTestSplit
from hitspark.algorithms.evaluation.metrics import Evaluation, evaluate_ranked_lists
from hitspark.algorithms.evaluation.scoring import HeldOutRanks
from hitspark.algorithms.evaluation.sides import Side
from hitspark.algorithms.link_prediction.base import FittedMeasure, Measure, ScoringContext
from hitspark.engine.plans import Plan
from hitspark.engine.queries import is_in_subset
from hitspark.ids import TEXT

# Predictions count as leaked only with this many test links, and this precision or full recall.
_MIN_LEAKED_LINKS = 5
_LEAKED_PRECISION = 0.9


class EvaluationResult(NamedTuple):
    """The evaluations on the queries that are in the training graph, and on any that are not."""

    warm_start: Evaluation
    cold_start: Evaluation | None
    is_leaked: bool = False  # the predictions were evidently computed from the test links


class PredictionRows(NamedTuple):
    """The entries of recommendation lists, as arrays of shape (entries,)."""

    query_indices: np.ndarray  # into `LinkEvaluator.labels`
    vertices: np.ndarray  # -1 for an unknown item
    scores: np.ndarray  # higher is better


@dataclass(frozen=True)
class LinkEvaluator:
    """Evaluates every measure on one split. Query indices put warm-start before cold-start."""

    split: TrainTestSplit
    sides: list[Side]
    top: int

    @cached_property
    def labels(self) -> pa.Array:
        """The ids of all queries, as text."""
        return pa.concat_arrays(
            [self.split.queries.labels.cast(TEXT), self.split.cold_start.labels]
        )

    @cached_property
    def held_out(self) -> csr_array:
        """The held-out links of all queries, with shape (queries, vertices)."""
        return scipy.sparse.vstack(
            [self.split.queries.held_out, self.split.cold_start.held_out], "csr"
        )

    @cached_property
    def side_indices(self) -> np.ndarray:
        """Each query's index in `sides`, from its first link: a cold-start query has no vertex."""
        first_targets = self.held_out.indices[self.held_out.indptr[:-1]]
        return (~is_in_subset(first_targets, self.sides[0].candidates)).astype(int)

    def compute_coverage(self, evaluation: Evaluation) -> float:
        """Return the fraction of the candidates that are in any warm-start query's top-k."""
        side_indices = np.unique(self.side_indices[: len(self.split.queries)])
        candidate_count = sum(len(self.sides[index].candidates) for index in side_indices)
        return len(np.unique(evaluation.ranks.recommended_vertices)) / candidate_count

    def evaluate_measure(
        self, plan: Plan, context: ScoringContext, measure: Measure
    ) -> EvaluationResult:
        """Evaluate `measure` with a prepared `context`. Cold-start queries get popular items."""
        start_time = time.perf_counter()
        queries = self.split.queries
        is_fitted = isinstance(measure, FittedMeasure)
        ranks = [] if is_fitted else [measure.rank_held_out(plan, context, queries)]
        cold_start_rows = []
        for side_index in np.unique(self.side_indices):
            side = self.sides[side_index]
            indices = np.flatnonzero(self.side_indices == side_index)
            warm, cold = np.split(indices, [indices.searchsorted(len(queries))])
            with measure.fit_side(plan, context, side) as fitted:
                if is_fitted and len(warm):
                    ranks.append(fitted.rank_held_out(plan, context, queries.take_queries(warm)))
                items = fitted.get_popular_items(plan, side, self.top) if len(cold) else cold
            cold_start_rows.append(
                PredictionRows(
                    query_indices=cold.repeat(len(items)),
                    vertices=np.tile(items, len(cold)),
                    scores=np.tile(-np.arange(len(items)), len(cold)),
                )
            )
        seconds = time.perf_counter() - start_time
        cold_start = None
        if len(self.split.cold_start.labels):
            rows = PredictionRows(*map(np.concatenate, zip(*cold_start_rows, strict=True)))
            cold_start = self.evaluate_predictions(rows)[0].cold_start
        warm_start = Evaluation(HeldOutRanks.from_parts(ranks), queries.held_out, seconds)
        return EvaluationResult(warm_start, cold_start)

    def evaluate_predictions(
        self, rows: PredictionRows, seconds: float = 0
    ) -> tuple[EvaluationResult, int]:
        """Return the evaluation of `rows`, and the number of them that are not candidates.

        Those rows are dropped, so the rows below them move up. `seconds` is the runtime to report.
        """
        is_candidate, candidate_counts = self._find_candidate_rows(rows)
        lists = self._build_lists(rows, is_candidate)

        def evaluate_slice(indices: slice) -> Evaluation:
            return evaluate_ranked_lists(
                lists[indices], self.held_out[indices], candidate_counts[indices], self.top
            )

        warm_count = len(self.split.queries)
        has_cold_start = self.held_out.shape[0] > warm_count
        result = EvaluationResult(
            warm_start=replace(evaluate_slice(slice(warm_count)), seconds=seconds),
            cold_start=evaluate_slice(slice(warm_count, None)) if has_cold_start else None,
            is_leaked=self._detect_leak(lists[:warm_count], candidate_counts[:warm_count]),
        )
        return result, int((~is_candidate).sum())

    def _find_candidate_rows(self, rows: PredictionRows) -> tuple[np.ndarray, np.ndarray]:
        """Return which of `rows` are candidates of their query, and each query's candidate count.

        A candidate is in the side's range, and is neither the query nor one of its excluded links.
        """
        queries = self.split.queries
        query_count, vertex_count = self.held_out.shape
        bounds = np.array([(side.candidates.start, side.candidates.stop) for side in self.sides])
        starts, stops = bounds[self.side_indices].T

        def is_in_range(query_indices: np.ndarray, vertices: np.ndarray) -> np.ndarray:
            return (vertices >= starts[query_indices]) & (vertices < stops[query_indices])

        self_pairs = csr_array(
            (np.ones(len(queries), bool), (queries.query_indices, queries.vertices)),
            queries.links.shape,
        )
        excluded = (queries.excluded + self_pairs).tocoo()
        excluded_counts = np.bincount(
            excluded.row[is_in_range(excluded.row, excluded.col)], minlength=query_count
        )
        is_excluded = np.isin(
            rows.query_indices * vertex_count + rows.vertices,
            excluded.row.astype(np.int64) * vertex_count + excluded.col,
        )
        is_candidate = is_in_range(rows.query_indices, rows.vertices) & ~is_excluded
        return is_candidate, stops - starts - excluded_counts

    def _build_lists(self, rows: PredictionRows, is_candidate: np.ndarray) -> csr_array:
        """Return the candidate `rows` as a matrix of shape (queries, vertices).

        A duplicate pair keeps its best score. Scores are replaced by positive values in the same
        order.
        """
        query_indices, vertices, scores = rows
        pair_keys = query_indices * self.held_out.shape[1] + vertices
        order = np.flatnonzero(is_candidate)[np.argsort(-scores[is_candidate], kind="stable")]
        distinct = order[np.unique(pair_keys[order], return_index=True)[1]]
        positive_scores = 1.0 + np.unique(scores[distinct], return_inverse=True)[1]
        cells = query_indices[distinct], vertices[distinct]
        return csr_array((positive_scores, cells), self.held_out.shape)

    def _detect_leak(self, lists: csr_array, candidate_counts: np.ndarray) -> bool:
        """Return whether `lists`, of shape (queries, vertices), must derive from the test links.

        That is so if their new entries are nearly all test links, or if they contain every test
        link while they omit most candidates. Links of the training graph are ignored.
        """
        queries = self.split.queries
        predicted = (lists > 0) > queries.links  # on boolean matrices, > is the set difference
        held_out = queries.held_out > queries.links
        hit_count = predicted.multiply(held_out).count_nonzero()
        is_precise = hit_count >= _LEAKED_PRECISION * predicted.count_nonzero()
        is_complete = (
            hit_count == held_out.count_nonzero() and 2 * lists.nnz < candidate_counts.sum()
        )
        return bool(hit_count >= _MIN_LEAKED_LINKS and (is_precise or is_complete))

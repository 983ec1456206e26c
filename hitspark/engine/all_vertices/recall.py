"""Validate an approximation by its recall on a sample of queries.

    recall = Σ_q |returned(q) ∩ true(q)| / Σ_q min(top, the vertices that q reaches)

A vertex that ties with the k-th true neighbor counts as a true neighbor.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.errors import format_count
from hitspark.ids import TEXT
from hitspark.kernels.hashing import hash_rows
from hitspark.logs import log, log_warning, record_metadata
from hitspark.store.blocks import Block
from hitspark.store.lookup import lookup_ids, lookup_indices
from hitspark.store.store import Store

EXTRA_TIE_RANKS = 40  # requested beyond k in an exact result, to find ties at rank k

WARNING_RECALL = 0.95
_MIN_SAMPLE_SIZE = 16
_MAX_SAMPLE_SIZE = 256
_VALIDATION_ARC_BUDGET = 4e7
_TIE_TOLERANCE = 1e-6  # relative; approximate scores are float32

# A query and a vertex, either both as ids or both as indices.
QueryVertexPair = tuple[object, object]


class TieBreakPairs(NamedTuple):
    """(query, vertex) index pairs that win their ties, so that a truncated exact list has them."""

    queries: np.ndarray = np.empty(0, int)
    vertices: np.ndarray = np.empty(0, int)

    def adjust_scores(
        self,
        batch: Queries,
        block: Block,
        scores: np.ndarray,
        row_offset: int = 0,
        relative_boost: float = _TIE_TOLERANCE / 2,
    ) -> None:
        """Multiply these pairs' `scores` by 1 + `relative_boost`, in place.

        The last two axes of `scores` are the block's vertices from `row_offset`, and `batch`.
        """
        is_selected = block.contains_vertices(self.vertices) & np.isin(self.queries, batch.vertices)
        columns = np.searchsorted(batch.vertices, self.queries[is_selected])
        scores[..., self.vertices[is_selected] - block.start - row_offset, columns] *= (
            1 + relative_boost
        )


# Returns a sample's columns query, vertex and score, by descending score within each query.
ExactTopKFunction = Callable[[Plan, Queries, TieBreakPairs], pa.Table]


class Recall(NamedTuple):
    """The number of a sample's true neighbors that an approximation returned."""

    hit_count: int
    relevant_count: int
    query_count: int  # in the sample

    @property
    def fraction(self) -> float:
        """The recall, which is 1 if there are no true neighbors."""
        return self.hit_count / self.relevant_count if self.relevant_count else 1.0

    def format_summary(self) -> str:
        """Return the recall and the sample size, as part of a log message."""
        sample_description = format_count(self.query_count, "vertex", "vertices")
        return (
            f"{self.fraction:.1%} of the true neighbors, in an exact check of {sample_description}"
        )

    def log_summary(
        self, message_prefix: str, hint: str, target_recall: float, **settings: dict[str, float]
    ) -> None:
        """Log the recall, as a warning with `hint` if it is low, and add it to the run record.

        `settings` maps the run record's key to the approximation's parameters.
        """
        if self.fraction < min(WARNING_RECALL, target_recall):
            log_warning("low-recall", f"{message_prefix} {self.format_summary()}; {hint}")
        else:
            log.info(f"{message_prefix} {self.format_summary()}")
        outcome = {"checked": self.query_count, "found": round(self.fraction, 4)}
        record_metadata(**{name: setting | outcome for name, setting in settings.items()})


class GroundTruth:
    """The true top-k neighbors of each sampled query, and the vertices known to tie with them."""

    def __init__(self, rows: Iterable[tuple[object, object, float]], top: int) -> None:
        """Index the exact (query, vertex, score) `rows`, given by descending score per query."""
        by_query = defaultdict(list)
        for query, vertex, score in rows:
            by_query[query].append((vertex, score))
        self.relevant_count = 0
        self.neighbors: dict[object, set[object]] = {}
        for query, scored in by_query.items():
            count = min(top, len(scored))
            min_score = scored[count - 1][1] * (1 - _TIE_TOLERANCE)
            self.neighbors[query] = {vertex for vertex, score in scored if score >= min_score}
            self.relevant_count += count

    def compute_recall(self, returned_pairs: Iterable[QueryVertexPair], query_count: int) -> Recall:
        """Return the recall of `returned_pairs`, for a sample of `query_count` queries."""
        hits = sum(vertex in self.neighbors.get(query, ()) for query, vertex in returned_pairs)
        return Recall(hits, self.relevant_count, query_count)


@dataclass
class RecallValidator:
    """A sample of one job's queries, with its ground truth computed on first use."""

    plan: Plan
    compute_exact: ExactTopKFunction
    sample: Queries
    top: int
    ground_truth: GroundTruth | None = None

    def compute_recall(self, returned_pairs: Sequence[QueryVertexPair]) -> Recall:
        """Return the recall of `returned_pairs`, which are ids and may include other queries."""
        self.ground_truth = self.ground_truth or self._compute_ground_truth(
            self.sample, TieBreakPairs()
        )
        neighbors = self.ground_truth.neighbors
        # With this many ties, as on a star, the exact list may omit some. So recompute it with
        # the uncertain pairs winning their ties.
        saturation_size = self.top + EXTRA_TIE_RANKS // 2
        uncertain_pairs = [
            (query, vertex)
            for query, vertex in returned_pairs
            if len(neighbors.get(query, ())) >= saturation_size and vertex not in neighbors[query]
        ]
        if uncertain_pairs:
            texts = pa.array([*zip(*uncertain_pairs, strict=True)]).flatten().cast(TEXT)
            indices, _ = lookup_indices(self.plan.runner, self.plan.store, texts)
            tie_breaks = TieBreakPairs(*indices.reshape(2, -1))
            uncertain_queries = self.sample.take_queries(
                np.flatnonzero(np.isin(self.sample.vertices, tie_breaks.queries))
            )
            for query, tied in self._compute_ground_truth(
                uncertain_queries, tie_breaks
            ).neighbors.items():
                neighbors[query].update(tied)
        return self.ground_truth.compute_recall(returned_pairs, len(self.sample))

    def _compute_ground_truth(self, sample: Queries, tie_breaks: TieBreakPairs) -> GroundTruth:
        """Return the exact neighbors of `sample`, with ties resolved for `tie_breaks`."""
        exact_rows = self.compute_exact(self.plan, sample, tie_breaks)
        columns = (exact_rows[name].to_pylist() for name in ("query", "vertex", "score"))
        return GroundTruth(zip(*columns, strict=True), self.top)


def choose_sample_size(store: Store) -> int:
    """Return the number of queries to validate. Each costs a few passes over the arcs."""
    return int(
        np.clip(_VALIDATION_ARC_BUDGET // store.arc_count, _MIN_SAMPLE_SIZE, _MAX_SAMPLE_SIZE)
    )


def draw_sample(plan: Plan, query_vertices: range, sample_size: int, random_seed: int) -> Queries:
    """Return at most `sample_size` of `query_vertices`, drawn pseudorandomly, as queries."""
    draws = np.arange(
        len(query_vertices) if len(query_vertices) <= sample_size else sample_size // 8 * 8
    )
    if len(draws) < len(query_vertices):
        hashes = hash_rows(np.full(len(draws), random_seed), draws)
        draws = (hashes % np.uint64(len(query_vertices))).astype(int)
    vertices = query_vertices.start + np.unique(draws)
    return Queries.from_vertices(vertices, lookup_ids(plan.runner, plan.store, vertices))

"""The k most probable simple paths, by Yen's algorithm (1971) with Lawler's improvement (1972).

A path's probability is the product of P(u, v) over its arcs. Each accepted path partitions the
remaining ones by where they first deviate from it, and each such branch has its own best path.
"""

import math
from bisect import insort
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hitspark.algorithms.explanation.time_order import TimeSpan, find_step_times, get_arc_times
from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.path_search import BLOCKED, BLOCKED_FIRST_STEP, find_max_probability_path
from hitspark.lazy import cached_property
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block

_PROBABILITY_DIGITS = 13  # significant digits, so that rounding errors do not break ties
_TIE_FACTOR = 1 - 1e-11  # lowers the pruning threshold, so that tied paths are found
_MAX_EXTRA_TIES = 16  # tied paths to find beyond rank k, which are then ranked by id
_NO_TIMES = as_read_only(np.empty((0, 2)))


class WalkPath(NamedTuple):
    """A path's vertex indices, and the weight, probability and time span of each step."""

    vertices: list[int]
    weights: list[float]
    step_probabilities: list[float]
    time_spans: list[TimeSpan]  # empty if the graph has no times

    @property
    def probability(self) -> float:
        """The product of the step probabilities, rounded to `_PROBABILITY_DIGITS`."""
        return float(f"{math.prod(self.step_probabilities):.{_PROBABILITY_DIGITS}g}")


class _Branch(NamedTuple):
    """The paths that start with the first `prefix_length` vertices of `best_path`.

    They do not continue from that prefix to any of `excluded_successors`.
    """

    best_path: WalkPath
    prefix_length: int
    excluded_successors: list[int]


@dataclass(frozen=True)
class PathSearch:
    """A search for paths of at most `horizon` steps that end at the first seed they reach."""

    full_graph: Block
    seeds: np.ndarray
    horizon: int
    in_time_order: bool = False
    # As `between` in `find_step_times`. The search stops at the first path that depends on it.
    has_continuous_times: bool = False

    def find_top_paths(self, query: int, top: int) -> list[WalkPath]:
        """Return up to `top` paths from `query`, by descending probability and then by vertices."""
        paths: list[WalkPath] = []
        best = self._find_best_path([query], [], 0.0)
        branches = [_Branch(best, 1, [])] if best else []
        while branches and len(paths) < top + _MAX_EXTRA_TIES:
            if len(paths) >= top and branches[0].best_path.probability < paths[top - 1].probability:
                break
            best, prefix_length, excluded_successors = branches.pop(0)
            paths.append(best)
            if (
                self.has_continuous_times
                and len(paths) <= top
                and find_step_times(best.time_spans) is None
            ):
                break
            for deviation_index in range(prefix_length, len(best.vertices)):
                candidates = [*paths, *(branch.best_path for branch in branches[:top])]
                min_probability = (
                    candidates[top - 1].probability * _TIE_FACTOR if len(candidates) >= top else 0.0
                )
                inherited = excluded_successors if deviation_index == prefix_length else []
                excluded_successors = [*inherited, best.vertices[deviation_index]]
                if alternative := self._find_best_path(
                    best.vertices[:deviation_index], excluded_successors, min_probability
                ):
                    insort(
                        branches,
                        _Branch(alternative, deviation_index, excluded_successors),
                        key=lambda branch: _get_sort_key(branch.best_path),
                    )
        return sorted(paths, key=_get_sort_key)[:top]

    def _find_best_path(
        self, prefix: list[int], excluded_successors: list[int], min_probability: float
    ) -> WalkPath | None:
        """Return the most probable path that extends `prefix`, if it exceeds `min_probability`.

        The first step after `prefix` does not go to any of `excluded_successors`.
        """
        full_graph = self.full_graph
        cache = self.full_graph.store.cache
        prefix_path = self._build_path(prefix)
        if not (prefix_probability := math.prod(prefix_path.step_probabilities)):
            return None
        times = (_NO_TIMES, _NO_TIMES)
        time_window = -np.inf, np.inf
        if self.in_time_order:
            times = (
                as_read_only(get_arc_times(full_graph, False)),
                as_read_only(get_arc_times(full_graph, True)),
            )
            prefix_times = find_step_times(prefix_path.time_spans, self.has_continuous_times) or ()
            time_window = (
                float(np.nanmax([self._find_earliest_departure(prefix[-1]), *prefix_times])),
                self._latest_arrival,
            )
        workspace = cache.acquire_workspace(
            "path-search", lambda: _allocate_workspace(full_graph.size)
        )
        with workspace as (marks, last_labels):
            marks[excluded_successors] = BLOCKED_FIRST_STEP
            marks[prefix[:-1]] = BLOCKED
            max_steps = self.horizon + 1 - len(prefix)
            suffix = find_max_probability_path(
                get_adjacency_pair(full_graph),
                full_graph.inverse_out_weight,
                prefix[-1],
                self.seeds,
                marks,
                max_steps,
                min_probability / prefix_probability,
                last_labels,
                times,
                time_window,
                self.has_continuous_times,
            )
            marks[prefix + excluded_successors] = 0
        return self._build_path(prefix[:-1] + _remove_cycles(suffix)) if suffix else None

    def _find_earliest_departure(self, vertex: int) -> float:
        """Return the earliest time of any arc out of `vertex`."""
        indptr = get_adjacency(self.full_graph, persist=True).indptr
        spans = get_arc_times(self.full_graph, False)[indptr[vertex] : indptr[vertex + 1]]
        return float(spans[:, 0].min(initial=np.inf))

    @cached_property
    def _latest_arrival(self) -> float:
        """The latest time of any arc into a seed, beyond which the search need not continue."""
        incoming = get_adjacency_pair(self.full_graph)[1]._replace(
            data=get_arc_times(self.full_graph, True)[:, 0]
        )
        return -float(incoming.take_rows(self.seeds).data.min(initial=np.inf))

    def _build_path(self, vertices: list[int]) -> WalkPath:
        """Return the WalkPath through `vertices`, looking up each arc's weight and times."""
        arcs = get_adjacency(self.full_graph, persist=True)
        arc_positions = [
            arcs.indptr[src] + arcs.get_row(src).searchsorted(dst)
            for src, dst in pairwise(vertices)
        ]
        weights = arcs.data[arc_positions] if len(arcs.data) else np.ones(len(arc_positions))
        probabilities = weights / self.full_graph.out_weight[vertices[:-1]]
        has_times = self.full_graph.store.manifest.times
        spans = (
            list(map(tuple, get_arc_times(self.full_graph, False)[arc_positions].tolist()))
            if has_times
            else []
        )
        return WalkPath(vertices, weights.tolist(), probabilities.tolist(), spans)


def get_adjacency_pair(full_graph: Block) -> tuple[Csr, Csr]:
    """Return the persisted outgoing and incoming arcs of `full_graph`."""
    return get_adjacency(full_graph, persist=True), get_adjacency(
        full_graph, incoming=True, persist=True
    )


def _get_sort_key(path: WalkPath) -> tuple[float, list[int]]:
    """Return a key that sorts paths by descending probability, and then by vertices."""
    return -path.probability, path.vertices


def _allocate_workspace(vertex_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the zeroed marks and per-direction labels that `find_max_probability_path` uses."""
    return np.zeros(vertex_count, np.uint8), np.zeros((2, vertex_count), np.int32)


def _remove_cycles(walk: list[int]) -> list[int]:
    """Return `walk` without its cycles.

    The two halves of a bidirectional search can overlap where a cycle's probability rounds to 1.
    """
    path: list[int] = []
    for vertex in walk:
        if vertex in path:
            del path[path.index(vertex) :]
        path.append(vertex)
    return path

"""Refining a model's time estimates with its copy of the graph.

Heights are accurate for a walk that mixes before it hits its target, so a near pair's walk is first
propagated along the arcs. A walk is slow to hit one vertex of a large clique, so the time is also
clipped to the bounds that the pair's common neighbors give.
"""

from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import numpy as np

from hitspark.kernels.pair_refinement import (
    ModelGraph,
    RefinementWorkspace,
    bound_diameter,
    count_hops,
    refine_time,
    refine_times,
    solve_hitting_times,
)
from hitspark.lazy import cached_property
from hitspark.runners.machine import get_core_count
from hitspark.runners.threads import map_on_threads
from hitspark.store.cache import MemoryCache

# Pairs in a component of up to this many vertices are solved exactly, in at most a millisecond.
MAX_SOLVED_COMPONENT_SIZE = 200
_PAIRS_PER_CHUNK = 1 << 14  # the unit of work of a thread


class DistanceRefiner:
    """Refines the estimated times between two distinct vertices of one component."""

    def __init__(
        self, graph: ModelGraph, points: np.ndarray, component: np.ndarray, is_commute: bool
    ) -> None:
        self._graph = graph
        self._points = points
        self._component = component
        self._is_commute = is_commute
        self._min_time = 2 if is_commute else 1
        self._is_solved = np.bincount(component)[component] <= MAX_SOLVED_COMPONENT_SIZE
        self._workspace_pool = MemoryCache("")

    def __reduce__(self) -> tuple[Any, ...]:
        return DistanceRefiner, (self._graph, self._points, self._component, self._is_commute)

    def refine_pair(self, i: int, j: int, estimate: float, refine: bool) -> float:
        """Return the refined `estimate` from row `i` to row `j`; a fast path of `refine_pairs`."""
        if refine and self._is_solved[i]:
            return float(self._solve_times(np.array([i]), np.array([j]))[0])
        if refine:
            with self._acquire_workspace() as workspace:
                refined = refine_time(self._graph, self._points, self._is_commute, i, j, workspace)
            estimate = refined or estimate  # 0 means that the pair is not near
        if estimate >= self._max_lower_bound:
            return estimate
        return max(estimate, float(self._compute_lower_bounds(np.array([i]), np.array([j]))[0]))

    def refine_pairs(
        self, sources: np.ndarray, targets: np.ndarray, times: np.ndarray, refine: bool
    ) -> None:
        """Refine `times` in place, except those that are 0 or infinite.

        If `refine` is false, a time is only raised to the lower bound that the hop count gives.
        """

        def refine_chunk(chunk_index: int) -> None:
            chunk = slice(chunk_index * _PAIRS_PER_CHUNK, (chunk_index + 1) * _PAIRS_PER_CHUNK)
            self._refine_chunk(sources[chunk], targets[chunk], times[chunk], refine)

        map_on_threads(refine_chunk, -(-len(times) // _PAIRS_PER_CHUNK), get_core_count())

    def _refine_chunk(
        self, sources: np.ndarray, targets: np.ndarray, times: np.ndarray, refine: bool
    ) -> None:
        """Apply `refine_pairs` to one chunk, on the calling thread."""
        is_pending = (times > 0) & (times < np.inf)
        if refine and (is_solved := is_pending & self._is_solved[sources]).any():
            times[is_solved] = self._solve_times(sources[is_solved], targets[is_solved])
            is_pending &= ~is_solved
        if refine and is_pending.any():
            refined = times[is_pending]
            with self._acquire_workspace() as workspace:
                refine_times(
                    self._graph,
                    self._points,
                    self._is_commute,
                    sources[is_pending],
                    targets[is_pending],
                    workspace,
                    refined,
                )
            times[is_pending] = refined
        if (
            is_pending.any()
            and (may_be_too_low := is_pending & (times < self._max_lower_bound)).any()
        ):
            times[may_be_too_low] = np.maximum(
                times[may_be_too_low],
                self._compute_lower_bounds(sources[may_be_too_low], targets[may_be_too_low]),
            )

    def _solve_times(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the exact times of pairs in small components."""
        times = np.zeros(len(sources))
        directions = [(sources, targets)]
        if self._is_commute:
            directions.append((targets, sources))
        with self._acquire_workspace() as workspace:
            for origins, destinations in directions:
                order = np.argsort(destinations)
                times[order] += solve_hitting_times(
                    self._graph, origins[order], destinations[order], workspace
                )
        return times

    def _compute_lower_bounds(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the lower bound on each pair's time that its hop count gives."""
        with self._acquire_workspace() as workspace:
            return self._min_time * count_hops(self._graph.arcs, sources, targets, workspace)

    @cached_property
    def _max_lower_bound(self) -> int:
        """An upper limit on `_compute_lower_bounds`, which lets most pairs skip the search."""
        representatives = np.unique(self._component, return_index=True)[1]
        with self._acquire_workspace() as workspace:
            return self._min_time * bound_diameter(self._graph.arcs, representatives, workspace)

    def _acquire_workspace(self) -> AbstractContextManager[RefinementWorkspace]:
        """Return a context manager that borrows a workspace from the pool."""
        return self._workspace_pool.acquire_workspace(
            "", partial(RefinementWorkspace.from_size, len(self._points))
        )

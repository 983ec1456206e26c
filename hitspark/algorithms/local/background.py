"""Whole-graph estimates that a forward push uses for its residual mass, computed once.

Both quantities are fixed points, with a the restart probability and d the out-degrees:

    visits = a d + (1 - a) visits P,        survival = a + (1 - a) P survival.

On an unweighted undirected graph, visits equals d. Without dangling vertices, survival is 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # loads scipy.sparse, which is slow, only when it is used

from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.operator import Direction
from hitspark.graph.memory import MemoryGraph
from hitspark.graph.mutable import MutableGraph
from hitspark.graph.protocol import PushGraph
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.local_push import BackgroundEstimate
from hitspark.runners.machine import get_core_count
from hitspark.runners.progress import NullCounter
from hitspark.store.cache import MemoryCache, NamedArrays

_MAX_PASSES = 64
_MAX_ARCS = 20_000_000_000  # summed over all passes for one quantity
_MIN_PASSES = 4
_SLACK_TOLERANCE = 0.01  # as a fraction of the maximum of `visits`
_SURVIVAL_TOLERANCE = 1e-5
_EMPTY = as_read_only(np.empty(0))
_BOUND_FACTOR = 2.0  # the factor in the bound that `_compute_visits` derives
_MAX_CHANGED_FRACTION = 0.1  # of an updated graph's arcs, beyond which its estimate is recomputed
_MAX_SMALL_GRAPH_ARCS = 2000  # such a graph recomputes it after every update

type Product = Callable[[np.ndarray, Direction], np.ndarray]  # of a vector with P


class _UpdatedEstimate(NamedTuple):
    """The arrays of `_compute_background` for an updated graph, and when they were computed."""

    visits: np.ndarray
    survival: np.ndarray
    bounds: np.ndarray
    max_visits: float
    change_count: int


def get_background(
    graph: PushGraph, restart: float, needs_tight_bounds: bool
) -> BackgroundEstimate:
    """Return the background estimate for `restart`, whose bounds hold for the current arcs."""
    if isinstance(graph, MutableGraph):
        return _get_updated_background(graph, restart, needs_tight_bounds)
    assert isinstance(graph, MemoryGraph)
    return graph.get_or_create(("background", restart), lambda: _load_background(graph, restart))


def _get_updated_background(
    graph: MutableGraph, restart: float, needs_tight_bounds: bool
) -> BackgroundEstimate:
    """Return an estimate that may predate a few updates, in which case its bounds are trivial."""
    loops = graph.loop_probability
    if graph.is_symmetric and not graph.manifest.weighted:
        return BackgroundEstimate(
            graph.degrees, float(graph.max_degree), 1.0, 0.0, _EMPTY, 0.0, loops
        )
    is_strict = needs_tight_bounds or graph.arc_count <= _MAX_SMALL_GRAPH_ARCS
    max_changes = 0 if is_strict else _MAX_CHANGED_FRACTION * graph.arc_count
    estimate = graph.estimates.get(restart)
    if not estimate or graph.change_count - estimate.change_count > max_changes:
        estimate = graph.estimates[restart] = _compute_updated_estimate(graph, restart)
    factor, slack, survival_error = estimate.bounds.tolist()
    if estimate.change_count != graph.change_count:  # no entry of Π exceeds 1
        slack, survival_error = float(graph.arc_count), 0.0 if graph.is_symmetric else 1 - restart
    visits, survival = as_read_only(estimate.visits), as_read_only(estimate.survival)
    return BackgroundEstimate(
        visits, estimate.max_visits, factor, slack, survival, survival_error, loops
    )


def _compute_updated_estimate(graph: MutableGraph, restart: float) -> _UpdatedEstimate:
    """Compute the estimate from the current arcs of `graph`."""
    size = graph.vertex_count
    src, dst, positions = graph.arcs.list_entries(np.arange(size))
    weights = graph.arcs.weights[positions] if graph.manifest.weighted else 1.0
    indptr = np.append(0, graph.degrees.cumsum()).astype(np.int64)
    matrix = scipy.sparse.csr_array(
        (weights * graph.inverse_out_weight[src], dst, indptr), (size, size)
    )
    matrices = {Direction.FORWARD: matrix.T, Direction.BACKWARD: matrix}
    arrays = _compute_background(
        lambda vector, direction: matrices[direction] @ vector,
        graph.degrees.copy(),
        restart,
        has_dangling=not graph.is_symmetric,  # no undirected walk reaches an isolated vertex
    )
    max_visits = float(arrays["visits"].max())
    return _UpdatedEstimate(**arrays, max_visits=max_visits, change_count=graph.change_count)


def _load_background(graph: MemoryGraph, restart: float) -> BackgroundEstimate:
    """Return the estimate for a store, which caches any that needs iteration."""
    manifest = graph.store.manifest
    if manifest.symmetric and not (manifest.weighted or manifest.dangling):
        visits = graph.store.cache.get_arrays("degrees", lambda: {"d": _get_degrees(graph)})["d"]
        factor, slack = 1.0, 0.0
        survival, survival_error = _EMPTY, 0.0
    else:
        cache_key = f"background-{restart!r}"
        arrays = graph.store.cache.get_persisted_arrays(
            cache_key, lambda: _compute_store_background(graph, restart).items()
        )
        visits = arrays["visits"]
        survival = arrays["survival"]
        factor, slack, survival_error = arrays["bounds"].tolist()
    loop_probability = graph.full_graph.loop_probability if manifest.self_loops else _EMPTY
    return BackgroundEstimate(
        visits=visits,
        max_visits=float(visits.max()),
        bound_factor=factor,
        bound_offset=slack,
        survival=survival,
        survival_error=survival_error,
        loop_probability=loop_probability,
    )


def _get_degrees(graph: MemoryGraph) -> np.ndarray:
    """Return the out-degrees as floats."""
    return graph.full_graph.out_degree.astype(float)


def _compute_store_background(graph: MemoryGraph, restart: float) -> NamedArrays:
    """Return the arrays of `_compute_background` for a store."""
    is_in_process = isinstance(graph.store.cache, MemoryCache)  # a task on Spark has one core
    threads = get_core_count() if is_in_process else 1
    operator = BroadcastOperator(graph.store, NullCounter(), thread_count=threads)

    def multiply(vector: np.ndarray, direction: Direction) -> np.ndarray:
        return operator.multiply_dense(vector[:, None].copy(), direction).ravel()

    has_dangling = bool(graph.store.manifest.dangling)
    return _compute_background(multiply, _get_degrees(graph), restart, has_dangling)


def _compute_background(
    multiply: Product, degrees: np.ndarray, restart: float, has_dangling: bool
) -> dict[str, np.ndarray]:
    """Return `visits`, `survival` and their error bounds, as arrays for the cache."""
    max_passes = int(np.clip(_MAX_ARCS // max(degrees.sum(), 1), _MIN_PASSES, _MAX_PASSES))
    visits, slack = _compute_visits(multiply, degrees, restart, max_passes)
    survival, error = _EMPTY, 0.0
    if has_dangling:
        survival, error = _compute_survival(multiply, len(degrees), restart, max_passes)
    return {
        "visits": visits,
        "survival": survival,
        "bounds": np.array([_BOUND_FACTOR, slack, error]),
    }


def _compute_visits(
    multiply: Product, degrees: np.ndarray, restart: float, max_passes: int
) -> tuple[np.ndarray, float]:
    """Return the estimate y of visits, and a slack such that visits <= 2 y + slack.

    With s the next step's change and Π the personalized PageRank matrix,

        visits - 2 y = (2 s - a d) Π / a.

    No entry of Π exceeds 1, so the positive part of 2 s - a d bounds that. It vanishes long before
    y converges.
    """
    next_visits = degrees
    for pass_count in range(1, max_passes + 1):
        visits = next_visits
        product = multiply(visits, Direction.FORWARD)
        next_visits = restart * degrees + (1 - restart) * product
        slack = np.maximum(2 * (next_visits - visits) - restart * degrees, 0).sum() / restart
        if pass_count >= _MIN_PASSES and slack <= _SLACK_TOLERANCE * visits.max():
            break
    return visits, float(slack)


def _compute_survival(
    multiply: Product, vertex_count: int, restart: float, max_passes: int
) -> tuple[np.ndarray, float]:
    """Return each vertex's probability of restarting before a dangling vertex, and its error."""
    survival = np.ones(vertex_count)
    for _ in range(max_passes):
        previous = survival
        product = multiply(survival, Direction.BACKWARD)
        survival = restart + (1 - restart) * product
        error = np.abs(survival - previous).max() * (1 - restart) / restart
        if error <= _SURVIVAL_TOLERANCE:
            break
    return survival, min(float(error), 1.0)

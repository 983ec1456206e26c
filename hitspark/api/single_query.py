"""The low-latency path for a single query to a `Graph`, which bypasses the job machinery.

It accepts only what a service typically sends: ids exactly as stored, as built-in Python values.
Any other call falls back to the command, which handles every input type and error, and runs the
same algorithm.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.algorithms.local.method import LocalMethod, report_accuracy
from hitspark.algorithms.pagerank.single_query import MAX_SINGLE_QUERY_ARCS
from hitspark.api import hitting_to, pagerank
from hitspark.engine.id_lists.personalization import WeightVector
from hitspark.engine.results import build_pandas_frame
from hitspark.graph.protocol import PushGraph
from hitspark.optional_types import PandasFrame, PandasSeries

_WEIGHT_TYPES = {int, float, np.float32, np.float64, np.int64}
_MAX_WEIGHT = 1e30  # in the range of each of those float types


class _MethodSpec(NamedTuple):
    """A method with a fast path, for graphs of up to `max_arcs` arcs."""

    option_name: str  # the keyword of the query vertex
    factory: Callable[..., LocalMethod]
    option_names: set[str]  # the keywords of `factory`
    max_arcs: float = math.inf


# By (command, method).
_FAST_PATH_METHODS = {
    ("pagerank", "push"): _MethodSpec(
        "source", pagerank.create_pagerank_push, {"restart", "top", "rtol"}
    ),
    ("pagerank", "auto"): _MethodSpec(
        "source",
        pagerank.create_pagerank_iteration,
        {"restart", "top", "rtol", "max_iterations"},
        MAX_SINGLE_QUERY_ARCS,
    ),
    ("hitting_to", "push"): _MethodSpec(
        "target", hitting_to.create_hitting_push, {"horizon", "discount", "top", "rtol"}
    ),
}


class SingleQuery(NamedTuple):
    """One query vertex or weighted vertex set, and the method to run on it."""

    method: LocalMethod
    vertices: np.ndarray  # distinct
    weights: np.ndarray
    is_set: bool

    def run(self, graph: PushGraph, candidate_mask: np.ndarray) -> PandasFrame | None:
        """Return the result, or None if it is empty, so that the command can log the reason."""
        vertices, values, accuracy = self.method.run_query(
            graph, self.vertices, self.weights, candidate_mask
        )
        if not len(values):
            return None
        report_accuracy(self.method, [accuracy])
        columns = {"vertex": graph.get_ids(vertices), "value": values}
        if self.is_set:
            columns["query"] = pa.nulls(len(values), graph.id_type)
        else:
            columns["query"] = graph.get_ids(self.vertices.repeat(len(values)))
        return build_pandas_frame(
            {name: columns[role] for name, role in self.method.columns.items()}
        )


def parse_single_query(
    graph: PushGraph, command: str, keywords: dict[str, Any]
) -> SingleQuery | None:
    """Return the call of `command` with `keywords` as a SingleQuery, or None if ineligible.

    The caller resolves `among`.
    """
    method = keywords.get("method", "auto")
    spec = _FAST_PATH_METHODS.get((command, method)) if isinstance(method, str) else None
    if not spec or graph.arc_count > spec.max_arcs:
        return None
    options = {name: value for name, value in keywords.items() if value is not None}
    is_personalized = "personalization" in options
    is_set = is_personalized or bool(options.get("as_set"))
    id_names = {spec.option_name, f"{spec.option_name}s", "personalization"} & options.keys()
    other_names = options.keys() - id_names - spec.option_names
    if len(id_names) != 1 or not other_names <= {"method", "among", "as_set"}:
        return None
    ids = options[id_names.pop()]
    if spec.option_name in options and isinstance(ids, str | int | np.integer):
        ids = [ids]
    members: tuple[np.ndarray, np.ndarray] | None = None
    if is_personalized and WeightVector.accepts_value(ids):
        positions, weights = WeightVector(ids).select_positive(len(graph.sorted_vertices))
        members = graph.sorted_vertices[positions], weights
    elif is_personalized and isinstance(ids, PandasSeries):
        members = _resolve_members(graph, ids.index.tolist(), ids.tolist())
    elif type(ids) is dict and is_set and spec.option_name == "source":
        members = _resolve_members(graph, list(ids), list(ids.values()))
    elif type(ids) in (list, tuple) and (is_set or len(ids) == 1):
        members = _resolve_members(graph, ids, [1.0] * len(ids))
    if not members:
        return None
    vertices, weights = members
    if len(vertices) > 1:
        weights = weights / weights.max()  # as a job does, so that the results are bit-identical
    local_method = spec.factory(
        **{name: keywords[name] for name in keywords.keys() & spec.option_names}
    )
    return SingleQuery(local_method, vertices, weights / weights.cumsum()[-1], is_set)


def _resolve_members(
    graph: PushGraph, ids: Sequence[object], values: list[Any]
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the sorted vertices with a positive weight, and their weights.

    Returns None for an unknown or duplicate id, or an unusual weight.
    """
    if not ids or not set(map(type, values)) <= _WEIGHT_TYPES:
        return None
    vertices = graph.find_vertices(ids)
    if len(ids) == 1:  # the common case, for which sorting and masks would add latency
        return (vertices, np.ones(1)) if vertices[0] >= 0 and 0 < values[0] < _MAX_WEIGHT else None
    if not max(map(abs, values)) < _MAX_WEIGHT:
        return None
    order = vertices.argsort()
    vertices, weights = vertices[order], np.array(values, float)[order]
    if vertices[0] < 0 or not np.diff(vertices).all() or not weights.min() >= 0 < weights.max():
        return None
    return vertices[weights > 0], weights[weights > 0]

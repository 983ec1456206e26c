"""Conversion between NetworkX nodes of any hashable type and the text ids of a store."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np

from hitspark.io.frames import is_table
from hitspark.io.input_types import materialize_iterator
from hitspark.optional_types import NetworkxGraph, PandasFrame, PandasSeries, SparkFrame

_VERTEX_KEYWORDS = ("source", "target", "query", "seed")
_LIST_KEYWORDS = (
    "sources",
    "targets",
    "queries",
    "seeds",
    "among",
    "avoid",
    "trusted",
    "personalization",
)
# The indices of the vertices in each row of an argument that is a table.
_VERTEX_INDICES = {
    **dict.fromkeys(("source_sets", "target_sets", "seed_sets"), (1,)),
    **dict.fromkeys(("labels", "attributes"), (0,)),
    **dict.fromkeys(("pairs", "test", "predictions", "edges"), (0, 1)),
}
_NON_VERTEX_COLUMNS = ("label", "set", "measure", "times")


def needs_node_ids(graph: object) -> bool:
    """Return whether `graph` is a NetworkX graph whose nodes are not all int64 or all strings."""
    return isinstance(graph, NetworkxGraph) and not (
        all(isinstance(node, str) for node in graph) or all(map(_is_int64, graph))
    )


def _is_int64(node: object) -> bool:
    """Return whether `node` is an integer, other than a bool, that fits int64."""
    return isinstance(node, Integral) and type(node) is not bool and -(2**63) <= int(node) < 2**63


class NodeIds:
    """A bijection between `nodes` and text ids. A node's id is `str(node)` if that is unique."""

    def __init__(self, nodes: Iterable[Hashable]) -> None:
        texts = {node: str(node) for node in nodes}
        counts = Counter(texts.values())
        self._ids = {
            node: text if counts[text] == 1 or _is_int64(node) else f"{node!r} (node {index})"
            for index, (node, text) in enumerate(texts.items())
        }
        self._nodes = {id: node for node, id in self._ids.items()}

    def encode_graph(self, graph: Any) -> Any:
        """Return a copy of the NetworkX `graph` whose nodes are text ids."""
        import networkx as nx

        return nx.relabel_nodes(graph, lambda node: self._ids.get(node, str(node)))

    def encode_arguments(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Return a command's keyword `arguments` with each node replaced by its id."""
        return {name: self._encode_argument(name, value) for name, value in arguments.items()}

    def decode_frame(self, frame: PandasFrame, arguments: dict[str, Any]) -> PandasFrame:
        """Return `frame`, the result of a call with `arguments`, with nodes in place of ids."""
        import pandas as pd

        for name, column in frame.items():
            has_set_names = name != "vertex" and arguments.get(f"{name}_sets") is not None
            if column.dtype.kind == "O" and name not in _NON_VERTEX_COLUMNS and not has_set_names:
                frame[name] = pd.Series(map(self._decode_cell, column), frame.index, object)
        return frame

    def decode_ids(self, ids: Iterable[Any]) -> np.ndarray:
        """Return the nodes of `ids`."""
        return np.fromiter((self._nodes.get(id, id) for id in ids), object)

    def register_endpoints(self, edges: Any) -> Any:
        """Assign an id to each new node of `edges`, if they are tuples, and return them."""
        edges = materialize_iterator(edges)
        rows = edges if isinstance(edges, list | tuple | set) else ()
        for node in (node for row in rows if isinstance(row, tuple | list) for node in row[:2]):
            if node is not None and isinstance(node, Hashable) and node not in self._ids:
                id = str(node)
                while id in self._nodes:
                    id = f"{id} (node {len(self._ids)})"
                self._ids[node], self._nodes[id] = id, node
        return edges

    def _decode_cell(self, cell: Any) -> Any:
        """Return the node for an id, or a list of nodes for a list of ids."""
        if isinstance(cell, str):
            return self._nodes.get(cell, cell)
        return list(map(self._decode_cell, cell)) if isinstance(cell, Iterable) else cell

    def _encode_argument(self, name: str, value: Any) -> Any:
        """Return `value` with its nodes encoded, according to the type of the keyword `name`."""
        if name in _VERTEX_KEYWORDS:
            return self._encode_vertices(value)
        if name == "personalization" and isinstance(value, Mapping | PandasSeries):
            return self._encode_vertices(dict(value.items()))
        if name == "personalization" and not isinstance(value, PandasFrame):
            return value
        is_vertex_argument = name in _LIST_KEYWORDS or name in _VERTEX_INDICES
        if not is_vertex_argument or isinstance(value, str | SparkFrame):
            return value  # a string is a path
        if isinstance(value, PandasFrame):
            return value.apply(self._encode_column)
        if isinstance(value, NetworkxGraph) and name in _VERTEX_INDICES:
            return self.encode_graph(value)
        if is_table(value):
            return value
        if name in _LIST_KEYWORDS:
            encoded = self._encode_vertices(value)
            return [encoded] if isinstance(encoded, str) else encoded
        if isinstance(value, Mapping) and name.endswith("_sets"):
            return {key: self._encode_vertices(members) for key, members in value.items()}
        if isinstance(value, Mapping) and name in ("labels", "attributes"):
            return self._encode_vertices(value)
        if isinstance(value, Iterable) and not isinstance(value, Mapping):
            return [self._encode_row(row, _VERTEX_INDICES[name]) for row in value]
        return value

    def _encode_column(self, column: Any) -> Any:
        """Encode a pandas column, unless its dtype is not object."""
        return column.map(self._encode_node) if column.dtype.kind == "O" else column

    def _encode_row(self, row: Any, indices: tuple[int, ...]) -> Any:
        """Encode the cells of `row` at `indices`."""
        if not isinstance(row, tuple | list):
            return row
        return tuple(
            self._encode_node(cell) if i in indices else cell for i, cell in enumerate(row)
        )

    def _encode_vertices(self, value: Any) -> Any:
        """Encode one node, a mapping's keys or a collection. A tuple that is a node is one node."""
        if isinstance(encoded := self._encode_node(value), str):
            return encoded
        if isinstance(value, Mapping):
            return {self._encode_node(node): item for node, item in value.items()}
        if isinstance(value, Iterable) and getattr(getattr(value, "dtype", 0), "kind", "O") == "O":
            return list(map(self._encode_node, value))
        return value

    def _encode_node(self, value: Any) -> Any:
        """Return the id of `value`, or `value` itself if it is not a node."""
        with suppress(TypeError):  # an unhashable value cannot be a node
            return self._ids.get(value, value)
        return value

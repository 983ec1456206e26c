"""The common result of parsing any single-document graph format."""

from typing import Any, NamedTuple


class DocumentEdge(NamedTuple):
    """One edge, between the ids of two nodes."""

    source: Any
    target: Any
    is_directed: bool
    attributes: dict[Any, Any]


class GraphDocument(NamedTuple):
    """A parsed graph: the node attributes by node id, the edges, and the parser's warnings."""

    nodes: dict[Any, dict[Any, Any]]
    edges: list[DocumentEdge]
    warnings: list[str]

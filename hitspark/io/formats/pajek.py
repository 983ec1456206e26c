"""Pajek networks: a vertex list, followed by any number of edge sections."""

import re
import shlex
from collections.abc import Iterator

from hitspark.io.formats.graph_document import DocumentEdge, GraphDocument
from hitspark.io.text.dialect import is_number


def parse_pajek(text: str) -> GraphDocument:
    """Parse the Pajek network in `text`. Raise `ValueError` for an unsupported section."""
    uncommented = re.sub(r"(?m)^%.*", "", text.replace("\r", "\n"))
    parts = re.split(r"(?m)^\s*\*(\w+)(.*)", uncommented)[1:]
    nodes: dict[str, dict[str, str]] = {}
    edges: list[DocumentEdge] = []
    for section, heading, body in zip(
        map(str.lower, parts[::3]), parts[1::3], parts[2::3], strict=True
    ):
        rows = list(filter(None, map(shlex.split, body.split("\n"))))
        if section == "vertices" and not nodes:
            vertex_count = min(int(heading.split()[0]), len(text))
            nodes = {str(number): {"label": str(number)} for number in range(1, vertex_count + 1)}
            nodes |= {row[0]: {"label": row[1]} for row in rows if len(row) > 1}
        elif section in ("arcs", "edges", "arcslist", "edgeslist", "matrix"):
            edges += _parse_edges(section, rows, len(nodes))
        elif section not in ("network", "partition", "vector", "vertices"):
            raise ValueError(f"it has the section *{section}")
    # An edge may refer to its endpoints by label.
    number_by_label = {attributes["label"]: number for number, attributes in nodes.items()} | {
        number: number for number in nodes
    }
    edges = [
        DocumentEdge(number_by_label.get(u, u), number_by_label.get(v, v), is_directed, attributes)
        for u, v, is_directed, attributes in edges
    ]
    return GraphDocument(nodes, edges, [])


def _parse_edges(section: str, rows: list[list[str]], vertex_count: int) -> Iterator[DocumentEdge]:
    """Yield the edges in the tokenized `rows` of one `section`, such as "arcs" or "matrix"."""
    is_directed = not section.startswith("edges")
    if section == "matrix" and {len(rows), *map(len, rows)} != {vertex_count}:
        raise ValueError("its matrix lacks a row and a column for each vertex")
    for number, row in enumerate(rows, 1):
        if section == "matrix":
            cells = ((str(column), cell) for column, cell in enumerate(row, 1) if float(cell))
            yield from (
                DocumentEdge(str(number), target, True, {"weight": cell}) for target, cell in cells
            )
        elif section.endswith("list"):
            yield from (DocumentEdge(row[0], target, is_directed, {}) for target in row[1:])
        else:
            attributes = {"weight": row[2]} if row[2:] and is_number(row[2]) else {}
            yield DocumentEdge(row[0], row[1], is_directed, attributes)

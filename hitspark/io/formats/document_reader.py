"""Readers for single-document graph formats: GraphML, GEXF, GML, Pajek and node-link JSON."""

import io
import json
import re
from codecs import BOM_UTF8
from collections.abc import Callable
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.formats import graph_xml
from hitspark.io.formats.graph_document import DocumentEdge, GraphDocument
from hitspark.io.formats.pajek import parse_pajek
from hitspark.io.in_memory import has_ignored_parallel_edges, open_networkx_source
from hitspark.io.options import ReadOptions
from hitspark.io.source import InputSource
from hitspark.io.text.archives import reject_xml_entities
from hitspark.io.text.dialect import is_number
from hitspark.io.text.text_file import TextFile

_NON_WEIGHT_ATTRIBUTES = {"id", "key", "source", "target", "index", "label", "start", "end"}


def _parse_xml(text: TextFile, content: bytes) -> ElementTree.Element:
    """Return the root element of `content`, rejecting entity declarations."""
    reject_xml_entities(text.file, io.BytesIO(content))
    return ElementTree.fromstring(content)


def _parse_gml(text: TextFile, content: bytes) -> GraphDocument:
    """Parse GML as a multigraph, since many files have parallel edges without declaring them."""
    import networkx as nx

    gml_text = text.decode_bytes(content).encode("ascii", "xmlcharrefreplace").decode()
    if not re.search(r"\bmultigraph\s+\d", gml_text):
        gml_text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", gml_text, count=1)
    graph = nx.parse_gml(gml_text, label=None)
    edges = [
        DocumentEdge(u, v, graph.is_directed(), attributes)
        for u, v, attributes in graph.edges(data=True)
    ]
    return GraphDocument(dict(graph.nodes(data=True)), edges, [])


def _parse_node_link(text: TextFile, content: bytes) -> GraphDocument:
    """Parse the node-link JSON of NetworkX or D3. Older files refer to nodes by list index."""
    document = json.loads(text.decode_bytes(content))
    raw_edges = document.get("edges", document.get("links"))
    ids = [node.get("id", node.get("name", index)) for index, node in enumerate(document["nodes"])]
    endpoints = [(raw_edge["source"], raw_edge["target"]) for raw_edge in raw_edges]
    referenced_ids = {endpoint for pair in endpoints for endpoint in pair}
    warnings = []
    if not referenced_ids <= set(ids) and referenced_ids <= set(range(len(ids))):
        endpoints = [(ids[source], ids[target]) for source, target in endpoints]
    if len(set(ids)) < len(ids):
        warnings.append("nodes with the same id are merged into one vertex")
    is_directed = bool(document.get("directed"))
    edges = [
        DocumentEdge(u, v, is_directed, raw_edge)
        for (u, v), raw_edge in zip(endpoints, raw_edges, strict=True)
    ]
    return GraphDocument(dict(zip(ids, document["nodes"], strict=True)), edges, warnings)


_JSON = "node-link JSON"
_LABELED_FORMATS = ("GML", "Pajek")  # whose node ids are only sequence numbers
_SNIFF_BYTES = 4096  # read to detect the format
# For each format: a pattern that matches the start of a file, its name, and its parser.
_DOCUMENT_FORMATS: list[tuple[bytes, str, Callable[[TextFile, bytes], GraphDocument]]] = [
    (
        rb"\s*<(?s:.*)<?graphml",
        "GraphML",
        lambda text, content: graph_xml.parse_graphml(_parse_xml(text, content)),
    ),
    (
        rb"\s*<(?s:.*)<?gexf",
        "GEXF",
        lambda text, content: graph_xml.parse_gexf(_parse_xml(text, content)),
    ),
    (rb"([^\n]*\n){0,9}\s*graph\s*\[", "GML", _parse_gml),
    (
        rb"(?i)(\s*%.*\n)*\s*\*(vertices|network)\b",
        "Pajek",
        lambda text, content: parse_pajek(text.decode_bytes(content)),
    ),
    (
        rb'(?!\s*\{.*\}\s*\n\s*\{)\s*\{(?s:.*?)"(nodes|links|edges)"\s*:\s*\[\s*\{',
        _JSON,
        _parse_node_link,
    ),
]


def open_document_source(text: TextFile, read_options: ReadOptions) -> InputSource | None:
    """Return the input source of `text`, or None if it is in none of the document formats."""
    prefix = text.read_head(_SNIFF_BYTES)[:_SNIFF_BYTES].removeprefix(BOM_UTF8)
    for pattern, format_name, parse in _DOCUMENT_FORMATS:
        if not re.match(pattern, prefix):
            continue
        try:
            import networkx as nx
        except ImportError:
            raise InputError(
                f"{text.file} is {format_name}; to read it, run: pip install networkx"
            ) from None
        content = text.read_all().removeprefix(BOM_UTF8)
        if text.needs_transcoding:  # the declared encoding no longer applies
            content = re.sub(rb"^<\?xml[^>]*>", b"", content)
        try:
            document = parse(text, content)
        except InputError:
            raise
        except Exception as error:  # the parsers' errors have no common class
            raise InputError(
                f"cannot read {text.file} as {format_name} ({error!r}); export its edges as CSV"
            ) from None
        return _convert_document(nx, str(text.file), format_name, document, read_options)
    return None


def _convert_document(
    nx: Any, file: str, format_name: str, document: GraphDocument, read_options: ReadOptions
) -> InputSource:
    """Return the input source of `document`, choosing its vertex name and weight attributes.

    `nx` is the NetworkX module, which is imported lazily.
    """
    nodes, edges, warnings = document
    name_attribute = read_options.vertex_name
    if (
        name_attribute is None
        and format_name in _LABELED_FORMATS
        and any("label" in attributes for attributes in nodes.values())
    ):
        if _is_unique_attribute(nodes, "label"):
            name_attribute = "label"
        else:
            warnings.append(
                "its labels are not all distinct, so node numbers are used as vertex ids"
            )
    if name_attribute is not None and not _is_unique_attribute(nodes, name_attribute):
        candidates = ", ".join(map(quote_value, _list_name_attributes(nodes))) or "none"
        raise InputError(
            f"{format_option('vertex_name')} needs an attribute with a unique value on each node "
            f"of {file}, which {quote_value(name_attribute)} is not; "
            f"such attributes there: {candidates}"
        )
    graph = _build_multigraph(nx, document, name_attribute=name_attribute)

    numeric_attributes = _list_numeric_attributes(edges)
    if read_options.weight is None and not read_options.unweighted:
        weight_attributes = [name for name in numeric_attributes if name.lower() == "weight"]
        if weight_attributes and "weight" not in weight_attributes:
            read_options = replace(read_options, weight=weight_attributes[0])
        unused = [name for name in numeric_attributes if name != read_options.time]
        if unused and not weight_attributes:
            warnings.append(
                f"the edges' {quote_value(unused[0])} holds numbers and is not used; "
                f"for weights, add {format_option('weight', unused[0])}"
            )
    source = open_networkx_source(graph, read_options, from_text=format_name != _JSON)
    if has_ignored_parallel_edges(graph, source, read_options):
        source.warnings.append(
            "parallel edges count once here, where NetworkX adds them up; for that, give "
            + format_option("repeats", "sum")
        )
    source.warnings += [f"{file}: {warning}" for warning in warnings]
    source.vertex_name_attributes = [] if name_attribute else _list_name_attributes(nodes)
    return replace(source, name=file)


def _build_multigraph(nx: Any, document: GraphDocument, name_attribute: str | None) -> Any:
    """Return `document` as a NetworkX multigraph, with nodes renamed by `name_attribute`.

    If any edge is directed, each undirected edge becomes two arcs.
    """
    names = {
        node_id: node_id if name_attribute is None else attributes[name_attribute]
        for node_id, attributes in document.nodes.items()
    }
    is_directed = any(edge.is_directed for edge in document.edges)
    graph = nx.MultiDiGraph() if is_directed else nx.MultiGraph()
    graph.add_nodes_from(names.values())
    for edge in document.edges:
        arc = names.get(edge.source, edge.source), names.get(edge.target, edge.target)
        # The dictionary drops the reverse of a self-loop.
        arcs = [arc] if edge.is_directed or not is_directed else dict.fromkeys([arc, arc[::-1]])
        graph.add_edges_from((u, v, None, edge.attributes) for u, v in arcs)
    return graph


def _is_unique_attribute(nodes: dict[Any, dict[Any, Any]], key: str) -> bool:
    """Return whether every node has a distinct string or integer value for the attribute `key`."""
    values = {
        attributes[key]
        for attributes in nodes.values()
        if isinstance(attributes.get(key), str | int)
    }
    return len(values) == len(nodes)


def _list_name_attributes(nodes: dict[Any, dict[Any, Any]]) -> list[str]:
    """Return the unique node attributes that differ from the node ids, non-numeric ones first."""
    node_id, first_attributes = next(iter(nodes.items()), (None, {}))
    keys = [
        key
        for key in first_attributes
        if first_attributes[key] != node_id and _is_unique_attribute(nodes, key)
    ]
    return sorted(keys, key=lambda key: is_number(str(first_attributes[key])))


def _list_numeric_attributes(edges: list[DocumentEdge]) -> list[str]:
    """Return the edge attributes that may be weights: those whose first value is a number."""
    first_values = {key: value for edge in edges[::-1] for key, value in edge.attributes.items()}
    return [
        key
        for key, value in first_values.items()
        if key not in _NON_WEIGHT_ATTRIBUTES and is_number(str(value).strip())
    ]

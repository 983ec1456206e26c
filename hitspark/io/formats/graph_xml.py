"""Parsers for GraphML and GEXF, as Gephi, Neo4j and yEd write them, in any XML namespace."""

from typing import Any
from xml.etree.ElementTree import Element

from hitspark.io.formats.graph_document import DocumentEdge, GraphDocument


def parse_graphml(root: Element) -> GraphDocument:
    """Parse a GraphML document, merging nested and sibling graphs into one."""
    keys = root.findall("{*}key")
    names = {key.get("id"): key.get("attr.name") or key.get("id") for key in keys}

    def read_defaults(element_type: str) -> dict[Any, Any]:
        """Return the default attribute values for `element_type`, "node" or "edge"."""
        applicable_keys = (key for key in keys if key.get("for", "all") in (element_type, "all"))
        texts = ((names[key.get("id")], key.findtext("{*}default")) for key in applicable_keys)
        return {name: text for name, text in texts if text is not None}

    def read_attributes(element: Element, defaults: dict[Any, Any]) -> dict[Any, Any]:
        """Return the attributes of `element`, which override `defaults`."""
        attributes = dict(defaults)
        for data in element.findall("{*}data"):
            if label := data.findtext(".//{*}NodeLabel"):  # yEd's extension
                attributes["label"] = label.strip()
            elif (data.text or "").strip():
                attributes[names.get(data.get("key"), data.get("key"))] = data.text
        return attributes

    if root.find(".//{*}hyperedge") is not None:
        raise ValueError("it has hyperedges, which join more than two vertices")
    node_defaults, edge_defaults = map(read_defaults, ("node", "edge"))
    nodes = {
        node.attrib["id"]: read_attributes(node, node_defaults)
        for node in root.iterfind(".//{*}node")
    }
    edges = []
    for graph in root.iterfind(".//{*}graph"):
        default_directed = str(graph.get("edgedefault") == "directed").lower()
        for edge in graph.findall("{*}edge"):
            is_directed = edge.get("directed", default_directed) in ("true", "1")
            edges.append(
                DocumentEdge(
                    *_get_endpoints(edge), is_directed, read_attributes(edge, edge_defaults)
                )
            )
    graph_count = len(root.findall("{*}graph"))
    warnings = [f"its {graph_count} graphs are read as one"] if graph_count > 1 else []
    return GraphDocument(nodes, edges, warnings)


def parse_gexf(root: Element) -> GraphDocument:
    """Parse a GEXF document."""

    def read_attributes(element_type: str) -> dict[Element, dict[Any, Any]]:
        """Return the attributes of each element of `element_type`, "node" or "edge"."""
        declared = root.findall(f".//{{*}}attributes[@class='{element_type}']/{{*}}attribute")
        names = {
            declaration.get("id"): declaration.get("title") or declaration.get("id")
            for declaration in declared
        }
        texts = (
            (names[declaration.get("id")], declaration.findtext("{*}default"))
            for declaration in declared
        )
        defaults = {name: text for name, text in texts if text is not None}
        attributes_by_element = {}
        for element in root.iterfind(f".//{{*}}{element_type}"):
            attributes: dict[Any, Any] = {}
            for value in element.iterfind("{*}attvalues/{*}attvalue"):
                name = names.get(key := value.get("for", value.get("id")), key)
                # A time-varying attribute becomes a list, which is rejected if it is used.
                attributes[name] = (
                    [attributes[name], value.get("value")]
                    if name in attributes
                    else value.get("value")
                )
            attributes_by_element[element] = defaults | element.attrib | attributes
        return attributes_by_element

    graph = root.find("{*}graph")
    default_edge_type = (
        "undirected" if graph is None else graph.get("defaultedgetype", "undirected")
    )
    edges = [
        DocumentEdge(
            *_get_endpoints(edge), edge.get("type", default_edge_type) == "directed", attributes
        )
        for edge, attributes in read_attributes("edge").items()
    ]
    return GraphDocument(
        {node.attrib["id"]: attributes for node, attributes in read_attributes("node").items()},
        edges,
        [],
    )


def _get_endpoints(edge: Element) -> tuple[str, str]:
    """Return the source and target node ids of `edge`."""
    return edge.attrib["source"], edge.attrib["target"]

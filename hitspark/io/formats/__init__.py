"""Readers for graph file formats, and detection of the text formats that are not edge tables.

Each text format's module has `open_source(sniffer)` and, if it can be detected from a file's first
lines, `matches_format(sniffer)`.
"""

from hitspark.errors import format_option
from hitspark.io.formats import (
    adjacency_list,
    baskets,
    dense_matrix,
    dimacs,
    edge_index,
    metis,
    networkx_edge_list,
    sif,
)
from hitspark.io.source import InputSource
from hitspark.io.text.declarations import has_declaration
from hitspark.io.text.dialect import Sniffer
from hitspark.kernels.tokenizer import Separator

_FORMAT_MODULES = {
    "dimacs": dimacs,
    "matrix": dense_matrix,
    "metis": metis,
    "adjacency": adjacency_list,
    "sif": sif,
    "edge-index": edge_index,
    "baskets": baskets,
}


def open_graph_text_source(sniffer: Sniffer) -> InputSource | None:
    """Return the input source of a file in a graph text format, or None if it is an edge table."""
    read_options = sniffer.options
    if read_options.format in _FORMAT_MODULES:
        return _FORMAT_MODULES[read_options.format].open_source(sniffer)
    if read_options.format is None and read_options.src is None and dimacs.matches_format(sniffer):
        return dimacs.open_source(sniffer)
    if networkx_edge_list.matches_format(sniffer):
        return networkx_edge_list.open_source(sniffer)
    is_table = (
        read_options.format
        or read_options.header is not None
        or (read_options.src, read_options.dst, read_options.weight, read_options.time)
        != (None,) * 4
    )
    if is_table or has_declaration(sniffer):
        return None
    for name in ("edge-index", "matrix", "metis", "sif", "adjacency"):
        if _FORMAT_MODULES[name].matches_format(sniffer):
            source = _FORMAT_MODULES[name].open_source(sniffer)
            source.warnings.append(
                f"{sniffer.text_file.file}: read as {format_option('format', name)}; "
                "if each row is an edge, give " + format_option("format", "edges")
            )
            return source
    return None


def add_format_hints(sniffer: Sniffer, separator: Separator, source: InputSource) -> None:
    """Add hints to `source`, a headerless file read as a table, if it may be in another format."""
    rows = sniffer.split_rows(separator).rows
    adjacency_option = format_option("format", "adjacency")
    if adjacency_list.is_ragged(rows):
        source.format_hint = (
            f"The rows differ in length. If each has a vertex and then its neighbors, "
            f"add {adjacency_option}; "
            f"if each is a basket of items, add {format_option('format', 'baskets')}; "
            f"for a METIS file, add {format_option('format', 'metis')}"
        )
    elif sniffer.options.src is None and sniffer.options.weight is None:
        if dense_matrix.is_possible_matrix(sniffer):
            source.warnings.append(
                f"{source.name}: if this is a matrix, add {format_option('format', 'matrix')}"
            )
        if adjacency_list.is_possible_adjacency_list(sniffer):
            source.warnings.append(
                f"{source.name}: if each row has a vertex and then its neighbors, "
                f"add {adjacency_option}"
            )

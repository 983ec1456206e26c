"""Cytoscape's SIF: each line has a vertex, a relation type, and one or more target vertices."""

import re
from dataclasses import replace

from hitspark.io.formats import adjacency_list
from hitspark.io.source import InputSource
from hitspark.io.text.dialect import Sniffer, is_number


def matches_format(sniffer: Sniffer) -> bool:
    """Return whether the first rows look like SIF. Rows of equal width are read as a table."""
    rows = adjacency_list.sample_rows(sniffer)
    widths = {row.filled_count for row in rows}
    if len(widths) < 2 or 2 in widths:
        return False
    relation_types = [row.fields[1] for row in rows if row.filled_count > 2]
    vertex_ids = {field for row in rows for field in row.fields[:1] + row.fields[2:]}
    has_extension = re.search(r"\.sif(\.\w+)?$", sniffer.text_file.file.name)
    has_type_column = len(set(relation_types)) < len(relation_types) and vertex_ids.isdisjoint(
        relation_types
    )
    return bool(
        has_extension
        or (
            has_type_column
            and adjacency_list.is_ragged(rows)
            and not any(map(is_number, relation_types))
        )
    )


def open_source(sniffer: Sniffer) -> InputSource:
    """Return the input source of a SIF file, ignoring its relation types."""
    source = adjacency_list.open_source(sniffer, leading_field_count=2)
    return replace(source, endpoint_description="each line's first id and those after its type")

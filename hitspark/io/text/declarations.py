"""Formats whose header declares the graph's type: Matrix Market, KONECT and TNTP."""

import re
from typing import NamedTuple

from hitspark.errors import InputError, quote_value
from hitspark.io.text.dialect import RowSample, Sniffer, is_count
from hitspark.kernels.tokenizer import WHITESPACE_SEPARATOR

_MATRIX_MARKET = re.compile("%{1,2}matrixmarket", re.IGNORECASE)
_KONECT = re.compile(
    r"%\s*(sym|asym|bip)\s+(unweighted|positive|\w*weighted|\w*signed|dynamic)\b", re.IGNORECASE
)
_TNTP = re.compile(rb"\s*<[A-Z ]+>(?s:.*?)<END OF METADATA>.*(\s*~.*)*")


class GraphDeclaration(NamedTuple):
    """The graph properties that a file's header declares."""

    sample: RowSample  # the rows that are edges
    start: int  # their byte offset
    is_undirected: bool
    is_bipartite: bool
    is_weighted: bool
    row_count: int | None = None
    vertex_count: int | None = None


def has_declaration(sniffer: Sniffer) -> bool:
    """Return whether the file starts with a Matrix Market, KONECT or TNTP header."""
    line = sniffer.first_line
    return bool(_MATRIX_MARKET.match(line) or _KONECT.match(line) or _match_tntp_metadata(sniffer))


def _match_tntp_metadata(sniffer: Sniffer) -> re.Match[bytes] | None:
    """Match the metadata block at the start of a TNTP file."""
    return _TNTP.match(sniffer.content, sniffer.start)


def read_declaration(sniffer: Sniffer) -> GraphDeclaration | None:
    """Parse the file's declaration, or return None. For TNTP, `sniffer.start` moves past it."""
    line = sniffer.first_line
    if _MATRIX_MARKET.match(line):
        return _parse_matrix_market(sniffer, line.lower().split()[1:])
    if metadata := _match_tntp_metadata(sniffer):
        if not (link_count := re.search(rb"<NUMBER OF LINKS>\s*(\d{1,18})", metadata[0])):
            raise InputError(
                f"{sniffer.text_file.file} is TNTP, but lists no links; give the network's file"
            )
        sniffer.start = metadata.end()
        return GraphDeclaration(
            sniffer.split_rows(WHITESPACE_SEPARATOR),
            sniffer.start,
            is_undirected=False,
            is_bipartite=False,
            is_weighted=False,
            row_count=int(link_count[1]),
        )
    if not (konect := _KONECT.match(line)):
        return None
    graph_type = konect[1].lower()
    weight_type = konect[2].lower()
    if weight_type == "dynamic":
        raise InputError(
            f"{sniffer.text_file.file} lists changes to a graph; export its edges instead"
        )
    sample = sniffer.split_rows(WHITESPACE_SEPARATOR)
    weighted = weight_type not in ("unweighted", "positive")  # "positive" allows duplicate edges
    return GraphDeclaration(
        sample,
        sniffer.start,
        is_undirected=graph_type != "asym",
        is_bipartite=graph_type == "bip",
        is_weighted=weighted,
    )


def _parse_matrix_market(sniffer: Sniffer, banner_words: list[str]) -> GraphDeclaration:
    """Parse a Matrix Market header. `banner_words` follow '%%MatrixMarket', in lowercase."""
    file = sniffer.text_file.file
    _, layout, value_type, symmetry = (banner_words + [""] * 4)[:4]
    is_supported = value_type in ("pattern", "real", "double", "integer")
    if not (is_supported and layout == "coordinate" and symmetry in ("general", "symmetric")):
        raise InputError(
            f"{file} is a Matrix Market {quote_value(' '.join(banner_words))}; hitspark reads "
            "coordinate files that are pattern, integer or real, and general or symmetric"
        )
    sample = sniffer.split_rows(WHITESPACE_SEPARATOR)
    size_line = next(iter(sample.rows), None)
    sample = RowSample(WHITESPACE_SEPARATOR, [], sample.rows[1:])
    if not size_line or size_line.filled_count != 3 or not all(map(is_count, size_line.fields)):
        raise InputError(f"{file} lacks Matrix Market's size line: rows, columns and entries")
    row_count, column_count, entry_count = map(int, size_line.fields)
    is_bipartite = row_count != column_count
    return GraphDeclaration(
        sample,
        size_line.end,
        is_undirected=symmetry == "symmetric",
        is_bipartite=is_bipartite,
        is_weighted=value_type != "pattern",
        row_count=entry_count,
        vertex_count=row_count + column_count if is_bipartite else row_count,
    )

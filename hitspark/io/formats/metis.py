"""METIS: a line `VERTICES EDGES [FORMAT [CONSTRAINTS]]`, and then each vertex's neighbors."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError
from hitspark.io.formats.adjacency_list import index_trailing_fields
from hitspark.io.formats.declared_vertices import (
    ESTIMATED_BYTES_PER_VERTEX,
    check_declared_vertex_count,
    make_vertex_range_splits,
)
from hitspark.io.read_stats import ReadStats
from hitspark.io.source import InputSource
from hitspark.io.text.dialect import LINE_SEPARATOR, Sniffer
from hitspark.io.text.splits import ByteRange, LineNumberedSplit, TextChunk
from hitspark.io.values import clean_rows
from hitspark.kernels.tokenizer import (
    DATA_ROW,
    FILLED_FIELD_COUNT,
    ROW_KIND,
    ROW_START,
    WHITESPACE_SEPARATOR,
)
from hitspark.limits import MAX_LIST_LINE_BYTES

_HEADER_LINE = re.compile(
    rb"(?:%[^\r\n]*[\r\n]|[\r\n])*[ \t]*(\d{1,18})[ \t]+(\d{1,18})"
    rb"(?:[ \t]+([01]{1,3})(?:[ \t]+(\d{1,3}))?)?[ \t]*(?=\r?\n)"
)


def _parse_field_layout(header: re.Match[bytes]) -> tuple[int, int]:
    """Return (fields before a line's neighbors, fields per neighbor), from the `header` match."""
    has_size, has_weights, has_edge_weights = (
        digit == ord("1") for digit in (header[3] or b"").rjust(3)
    )
    return has_size + has_weights * int(header[4] or 1), 1 + has_edge_weights


def matches_format(sniffer: Sniffer) -> bool:
    """Return whether the sampled adjacency is symmetric and, if complete, matches the header."""
    if not (header := _HEADER_LINE.match(sniffer.content, sniffer.start)):
        return False
    leading_field_count, fields_per_neighbor = _parse_field_layout(header)
    vertex_count = int(header[1])
    lines = sniffer.content[header.end() :].split(b"\n")[1 : None if sniffer.is_complete else -1]
    neighbor_lists = [
        line.split()[leading_field_count::fields_per_neighbor]
        for line in lines
        if not line.startswith(b"%")
    ]
    if not all(
        neighbor.isdigit() and len(neighbor) < 19 and 0 < int(neighbor) <= vertex_count
        for neighbors in neighbor_lists
        for neighbor in neighbors
    ):
        return False
    arcs = {(src, int(dst)) for src, neighbors in enumerate(neighbor_lists, 1) for dst in neighbors}
    has_reverse_arc = [(dst, src) in arcs for src, dst in arcs if dst <= len(neighbor_lists)]
    has_extension = bool(re.search(r"\.(graph|metis|mgraph)(\.\w+)?$", sniffer.text_file.file.name))
    is_ragged = len({len(line.split()) for line in lines} - {0}) > 1
    if sniffer.is_complete:
        return (
            all(has_reverse_arc)
            and len(arcs) == 2 * int(header[2]) > 0
            and (has_extension or is_ragged)
        )
    return all(has_reverse_arc) and (len(has_reverse_arc) > 3 or (has_extension and is_ragged))


def open_source(sniffer: Sniffer) -> InputSource:
    """Return the input source of a METIS file, including its isolated vertices."""
    file = sniffer.text_file.file
    if not (header := _HEADER_LINE.match(sniffer.content, sniffer.start)):
        raise InputError(f"{file} lacks METIS's first line, with the numbers of vertices and edges")
    leading_field_count, fields_per_neighbor = _parse_field_layout(header)
    vertex_count = int(header[1])
    check_declared_vertex_count(file, vertex_count, sniffer.text_file.estimate_uncompressed_size())
    is_weighted = fields_per_neighbor == 2 and not sniffer.options.unweighted
    split = MetisSplit(
        byte_range=ByteRange(sniffer.text_file, header.end(), max_line_bytes=MAX_LIST_LINE_BYTES),
        line_offset=0,
        vertex_count=vertex_count,
        leading_field_count=leading_field_count,
        fields_per_neighbor=fields_per_neighbor,
        is_weighted=is_weighted,
    )
    source = InputSource(
        str(file),
        [split, *make_vertex_range_splits(vertex_count)],
        estimated_bytes=ESTIMATED_BYTES_PER_VERTEX * vertex_count,
    )
    source.endpoint_description = "each line's number and its ids"
    source.declared_row_count = 2 * int(header[2])
    source.weight_description = "the edges' weights" if is_weighted else None
    return source


def _compute_line_numbers(chunk: TextChunk) -> tuple[np.ndarray, int]:
    """Return each row's line index in `chunk`, and its line count.

    Blank lines count, since they are isolated vertices. Comment lines do not.
    """
    rows = chunk.fields.rows
    line_ends = np.flatnonzero(
        np.frombuffer(chunk.content, np.uint8, chunk.fields.consumed_bytes) == LINE_SEPARATOR
    )
    comment_counts = np.cumsum(np.append(0, rows[:, ROW_KIND] != DATA_ROW))
    return np.searchsorted(line_ends, rows[:, ROW_START]) - comment_counts[:-1], len(
        line_ends
    ) - int(comment_counts[-1])


@dataclass(frozen=True)
class MetisSplit(LineNumberedSplit):
    """A byte range of a METIS file."""

    vertex_count: int
    leading_field_count: int
    fields_per_neighbor: int
    is_weighted: bool

    def count_lines(self) -> int:
        """Return the number of non-comment lines in this split."""
        return sum(
            _compute_line_numbers(chunk)[1]
            for chunk in self.byte_range.iter_chunks(LINE_SEPARATOR, b"%", ReadStats())
        )

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        """Yield a table of arcs for each chunk. An arc's source is its line number."""
        text = self.byte_range.text_file
        line_offset = self.line_offset
        for chunk in self.byte_range.iter_chunks(WHITESPACE_SEPARATOR, b"%", read_stats):
            line_numbers, line_count = _compute_line_numbers(chunk)
            rows = chunk.fields.rows
            line_numbers = line_numbers + line_offset
            line_offset = line_offset + line_count
            neighbor_field_counts = rows[:, FILLED_FIELD_COUNT] - self.leading_field_count
            matches_header = neighbor_field_counts % self.fields_per_neighbor == 0
            matches_header &= line_numbers <= self.vertex_count
            is_valid = chunk.mask_valid_rows(
                text, matches_header, "the line does not match the METIS header", read_stats
            )
            row_indices, field_indices = (
                indices[:: self.fields_per_neighbor]
                for indices in index_trailing_fields(rows[is_valid], self.leading_field_count)
            )
            columns = {"src": pa.array(line_numbers[is_valid][row_indices])}
            for offset, role in enumerate(["dst", "weight"] if self.is_weighted else ["dst"]):
                columns[role] = text.decode_column(chunk.take_fields(field_indices + offset))
            format_error = chunk.make_error_formatter(text, rows[is_valid], row_indices)
            yield clean_rows(columns, format_error, read_stats, from_text=True)

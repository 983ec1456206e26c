"""DIMACS: a line `p KIND VERTICES EDGES`, and then `e U V` for an edge or `a U V W` for an arc."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa

from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.formats.declared_vertices import (
    ESTIMATED_BYTES_PER_VERTEX,
    check_declared_vertex_count,
    make_vertex_range_splits,
)
from hitspark.io.read_stats import ReadStats
from hitspark.io.source import InputSource
from hitspark.io.text.dialect import Sniffer, is_integer
from hitspark.io.text.splits import ByteRange, TextSplit
from hitspark.io.values import clean_rows
from hitspark.kernels.tokenizer import FILLED_FIELD_COUNT, FIRST_FIELD, WHITESPACE_SEPARATOR

_PROBLEM_LINE = re.compile(
    rb"(?:(?:c(?:[ \t][^\r\n]*)?)?[\r\n])*"
    rb"p[ \t]+(\w+)[ \t]+(\d{1,18})[ \t]+(\d{1,18})[ \t]*(?=[\r\n])"
)


def matches_format(sniffer: Sniffer) -> bool:
    """Return whether the file starts with a DIMACS problem line, after any comments."""
    return bool(_PROBLEM_LINE.match(sniffer.content, sniffer.start))


def open_source(sniffer: Sniffer) -> InputSource:
    """Return the input source of a DIMACS file, whose first edge line determines the layout."""
    file = sniffer.text_file.file
    read_options = sniffer.options
    if not (problem := _PROBLEM_LINE.match(sniffer.content, sniffer.start)):
        raise InputError(f"{file} lacks DIMACS's problem line, as in 'p edge 5 7'")
    problem_type = problem[1].decode()
    vertex_count = int(problem[2])
    edge_count = int(problem[3])
    check_declared_vertex_count(file, vertex_count, sniffer.text_file.estimate_uncompressed_size())
    content = sniffer.content + b"\n" if sniffer.is_complete else sniffer.content
    first_edge = re.search(rb"[\r\n]([ae][ \t][^\r\n]*)[\r\n]", content)
    first_fields = first_edge[1].decode(errors="replace").split() if first_edge else ["e", "1", "2"]
    weight_column = str(read_options.weight or 4)
    if read_options.weight is not None and not (
        is_integer(weight_column) and 3 < int(weight_column) <= len(first_fields)
    ):
        raise InputError(
            f"{file} has no column {quote_value(weight_column)} for {format_option('weight')}"
        )
    # In a shortest-path problem the value is a length, and a walk would favor the longest arcs.
    is_weighted = read_options.weight is not None or (
        len(first_fields) == 4 and problem_type != "sp" and not read_options.unweighted
    )
    positions = {"src": 1, "dst": 2}
    if is_weighted:
        positions["weight"] = int(weight_column) - 1
    split = DimacsSplit(
        ByteRange(sniffer.text_file, problem.end()),
        line_type=first_fields[0],
        field_count=len(first_fields),
        positions=positions,
    )
    source = InputSource(
        str(file),
        [split, *make_vertex_range_splits(vertex_count)],
        endpoint_description="columns 2 and 3",
    )
    source.weight_description = f"column {weight_column}" if is_weighted else None
    source.is_undirected = source.is_row_count_ambiguous = first_fields[0] == "e"
    source.declared_row_count = edge_count
    source.estimated_bytes = ESTIMATED_BYTES_PER_VERTEX * vertex_count
    if len(first_fields) > 3 and not is_weighted and not read_options.unweighted:
        source.warnings.append(
            f"column 4 holds lengths and is not used; for weights, add {format_option('weight', 4)}"
        )
    return source


@dataclass(frozen=True)
class DimacsSplit(TextSplit):
    """A byte range of a DIMACS file. `positions` maps each role to its field index."""

    line_type: str
    field_count: int
    positions: dict[str, int]

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        """Yield a table of edges for each chunk, skipping comment and vertex (`n`) lines."""
        text = self.byte_range.text_file
        reason = f"expected {self.line_type!r} followed by {self.field_count - 1} numbers"
        for chunk in self.byte_range.iter_chunks(WHITESPACE_SEPARATOR, b"c", read_stats):
            offsets, data, rows, _ = chunk.fields
            line_types = data.take(offsets[rows[:, FIRST_FIELD]], mode="clip")
            is_edge = (line_types == ord(self.line_type)) & (
                rows[:, FILLED_FIELD_COUNT] == self.field_count
            )
            is_vertex = line_types == ord("n")
            rows = rows[
                chunk.mask_valid_rows(text, is_edge | is_vertex, reason, read_stats) & is_edge
            ]
            columns = {
                role: text.decode_column(chunk.take_fields(rows[:, FIRST_FIELD] + position))
                for role, position in self.positions.items()
            }
            yield clean_rows(
                columns, chunk.make_error_formatter(text, rows), read_stats, from_text=True
            )

"""Adjacency lists: each line has a vertex, followed by its out-neighbors."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, format_option
from hitspark.io.options import ReadOptions
from hitspark.io.read_stats import ReadStats
from hitspark.io.source import InputSource
from hitspark.io.tables import make_vertex_rows
from hitspark.io.text.dialect import COMMA, LINE_SEPARATOR, TAB, SampleRow, Sniffer, is_integer
from hitspark.io.text.splits import ByteRange, TextChunk, TextSplit
from hitspark.io.values import clean_rows
from hitspark.kernels.tokenizer import (
    FILLED_FIELD_COUNT,
    FIRST_FIELD,
    PUNCTUATION_SEPARATOR,
    WHITESPACE_SEPARATOR,
    Separator,
)
from hitspark.limits import MAX_LIST_LINE_BYTES

_MIN_MODAL_WIDTH_FRACTION = 0.8  # in a table, at least this fraction of the rows share a width


def _detect_separator(sniffer: Sniffer) -> Separator:
    """Return the separator from the read options, or else infer it from the sampled lines."""
    if sniffer.options.separator:
        return sniffer.options.separator
    lines = [sniffer.get_line(row) for row in sniffer.split_rows(LINE_SEPARATOR).rows]
    is_keyed = all(re.match(r"[^\s:]+\s*:(\s|$)", line) for line in lines)
    if is_keyed or all(re.fullmatch(r"[-\d\s,:;\[\]]*", line) for line in lines[1:] or lines):
        return PUNCTUATION_SEPARATOR
    return next(
        (byte for byte in (TAB, COMMA) if any(chr(byte) in line for line in lines)),
        WHITESPACE_SEPARATOR,
    )


def sample_rows(sniffer: Sniffer) -> list[SampleRow]:
    """Return the file's first rows, split at the detected separator."""
    return sniffer.split_rows(_detect_separator(sniffer)).rows


def is_ragged(rows: list[SampleRow]) -> bool:
    """Return whether `rows` have more than two distinct widths, none of which is dominant."""
    widths = Counter(row.filled_count for row in rows)
    return len(widths) > 2 and max(widths.values()) < _MIN_MODAL_WIDTH_FRACTION * len(rows)


def _has_unique_integer_sources(rows: list[SampleRow]) -> bool:
    """Return whether all nonempty fields are integers and the first fields are distinct."""
    source_ids = {row.fields[0] for row in rows}
    return len(source_ids) == len(rows) and all(
        is_integer(field) for row in rows for field in row.fields if field
    )


def matches_format(sniffer: Sniffer) -> bool:
    """Return whether the file's extension or first rows identify an adjacency list."""
    rows = sample_rows(sniffer)
    if re.search(r"\.adjlist(\.\w+)?$", sniffer.text_file.file.name):
        return any(row.filled_count != 2 for row in rows)
    return is_ragged(rows) and _has_unique_integer_sources(rows)


def is_possible_adjacency_list(sniffer: Sniffer) -> bool:
    """Return whether rows of equal width may be an adjacency list instead of an edge table."""
    rows = sample_rows(sniffer)
    if (
        len(rows) < 3
        or max(row.filled_count for row in rows) < 3
        or not _has_unique_integer_sources(rows)
    ):
        return False
    source_ids = {row.fields[0] for row in rows}
    return rows[0].filled_count > 3 or all(set(row.fields) <= source_ids for row in rows)


def open_source(sniffer: Sniffer, leading_field_count: int = 1) -> InputSource:
    """Return the input source of a file whose neighbors follow `leading_field_count` fields."""
    rows = sample_rows(sniffer)
    has_header = sniffer.options.header
    if has_header is None and len(rows) > 1:
        has_header = _has_unique_integer_sources(rows[1:]) and not any(
            map(is_integer, rows[0].fields)
        )
    split = AdjacencyListSplit(
        *locate_list_rows(sniffer, bool(has_header)), sniffer.options, leading_field_count
    )
    return InputSource(
        str(sniffer.text_file.file),
        [split],
        endpoint_description="each line's first id and its others",
    )


def locate_list_rows(sniffer: Sniffer, has_header: bool) -> tuple[ByteRange, Separator]:
    """Return the byte range of the data rows, and the separator, of a file of id lists."""
    read_options = sniffer.options
    if (read_options.src, read_options.dst, read_options.weight) != (None, None, None):
        raise InputError(
            f"a file of id lists has no columns; omit {format_option('src')}, "
            f"{format_option('dst')} and {format_option('weight')}"
        )
    rows = sample_rows(sniffer)
    start = rows[0].end if has_header and rows else sniffer.start
    return ByteRange(
        sniffer.text_file, start, max_line_bytes=MAX_LIST_LINE_BYTES
    ), _detect_separator(sniffer)


def index_trailing_fields(
    rows: np.ndarray, leading_field_count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (row indices, field indices) of all fields after each row's `leading_field_count`.

    `rows` is in the layout of `TokenizedRows.rows`.
    """
    counts = np.maximum(rows[:, FILLED_FIELD_COUNT] - leading_field_count, 0)
    row_indices = np.repeat(np.arange(len(rows)), counts)
    row_offsets = np.cumsum(counts) - counts
    return row_indices, (rows[:, FIRST_FIELD] + leading_field_count - row_offsets)[
        row_indices
    ] + np.arange(len(row_indices))


@dataclass(frozen=True)
class AdjacencyListSplit(TextSplit):
    """A byte range of an adjacency list file."""

    separator: Separator
    options: ReadOptions
    leading_field_count: int

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        for chunk in self.byte_range.iter_chunks(
            self.separator, self.options.comment_chars, read_stats
        ):
            yield from self._parse_chunk(chunk, read_stats)

    def _parse_chunk(self, chunk: TextChunk, read_stats: ReadStats) -> Iterator[pa.Table]:
        """Yield the arcs of `chunk`, and then the vertices of its lines that have no neighbors."""
        text = self.byte_range.text_file
        rows = chunk.fields.rows[
            chunk.mask_valid_rows(text, True, "a quote is never closed", read_stats)
        ]
        row_indices, field_indices = index_trailing_fields(rows, self.leading_field_count)
        src = text.decode_column(chunk.take_fields(rows[row_indices, FIRST_FIELD]))
        dst = text.decode_column(chunk.take_fields(field_indices))
        format_error = chunk.make_error_formatter(text, rows, row_indices)
        yield clean_rows({"src": src, "dst": dst}, format_error, read_stats, from_text=True)
        is_isolated = rows[:, FILLED_FIELD_COUNT] <= self.leading_field_count
        isolated_vertices = text.decode_column(chunk.take_fields(rows[is_isolated, FIRST_FIELD]))
        if not self.options.bipartite:
            yield make_vertex_rows(isolated_vertices, isolated_vertices, read_stats)
        elif len(dst := dst.filter(pc.not_equal(dst, ""))):
            yield make_vertex_rows(
                isolated_vertices, pa.repeat(dst[0], len(isolated_vertices)), read_stats
            )

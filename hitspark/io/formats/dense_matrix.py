"""Dense adjacency matrices in text, with or without row and column labels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import dropwhile
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy

from hitspark.errors import InputError, format_option
from hitspark.ids import TEXT, factorize_ids
from hitspark.io.frames import is_probable_matrix, is_symmetric
from hitspark.io.options import ReadOptions
from hitspark.io.read_stats import ReadStats
from hitspark.io.source import InputSource
from hitspark.io.tables import make_vertex_rows
from hitspark.io.text.dialect import COMMA, TAB, RowSample, SampleRow, Sniffer, is_number
from hitspark.io.text.splits import ByteRange, LineNumberedSplit, TextChunk, make_binary_array
from hitspark.io.values import clean_rows
from hitspark.kernels.strings import find_nonzero_cells
from hitspark.kernels.tokenizer import (
    DATA_ROW,
    FIELD_COUNT,
    FILLED_FIELD_COUNT,
    FIRST_FIELD,
    ROW_KIND,
    WHITESPACE_SEPARATOR,
    Separator,
    split_fields,
)
from hitspark.limits import MAX_LIST_LINE_BYTES

_MIN_ASSUMED_SQUARE_WIDTH = 20  # columns, if the sample is too short to count the rows
_MIN_SEPARATOR_CONSISTENCY = 0.5  # of `RowSample.consistency`, to accept a separator
# An edge table has two id columns that are nonzero more often than this, and denser than the
# entire table by a margin.
_MIN_ID_DENSITY = 0.8
_ID_DENSITY_MARGIN = 0.3


def _sample_matrix(sniffer: Sniffer) -> RowSample:
    """Return the first rows, without leading title rows or a trailing separator on every row."""
    explicit_separator = sniffer.options.separator
    samples = [
        sniffer.split_rows(separator)
        for separator in (
            [explicit_separator]
            if explicit_separator
            else (TAB, ord(";"), COMMA, WHITESPACE_SEPARATOR)
        )
    ]
    sample = next(
        (sample for sample in samples if sample.consistency >= _MIN_SEPARATOR_CONSISTENCY),
        samples[-1],
    )
    rows = list(
        dropwhile(
            lambda row: row.filled_count < sample.width - 1 and not is_number(row.fields[0]),
            sample.rows,
        )
    )
    if rows and all(len(row.fields) > row.filled_count for row in rows):
        rows = [row._replace(fields=row.fields[:-1]) for row in rows]
    return RowSample(sample.separator, [], rows)


def _parse_values(rows: list[SampleRow], leading_field_count: int) -> np.ndarray | None:
    """Return the cells after `leading_field_count` as floats, or None if ragged or not numeric."""
    cells = [row.fields[leading_field_count:] for row in rows]
    if len({len(row) for row in cells}) != 1 or not all(
        is_number(cell) for cell in set().union(*cells) if cell
    ):
        return None
    return np.array([[float(cell.replace(",", ".") or 0) for cell in row] for row in cells])


def _has_matching_labels(sniffer: Sniffer, sample: RowSample) -> bool:
    """Return whether the row labels equal the column labels."""
    first_row, *other_rows = sample.rows
    if len(other_rows) < 2 or len(first_row.fields) - len(other_rows[0].fields) not in (0, -1):
        return False
    column_labels = first_row.fields[-(len(other_rows[0].fields) - 1) :]
    row_labels = [row.fields[0] for row in other_rows]
    if column_labels in (
        ["0", "1"],
        ["0", "1", "2"],
    ):  # also pandas' default header for an edge table
        return row_labels == column_labels and is_probable_matrix(_parse_values(other_rows, 1))
    has_header = not is_number(first_row.fields[0]) or len(first_row.fields) < len(
        other_rows[0].fields
    )
    return (
        has_header
        and len(column_labels) > 1
        and row_labels
        == (
            column_labels
            if sniffer.is_complete_sample(sample)
            else column_labels[: len(row_labels)]
        )
    )


def matches_format(sniffer: Sniffer) -> bool:
    """Return whether the first rows are a labeled matrix, or a square and plausible numeric one."""
    sample = _sample_matrix(sniffer)
    if not sample.rows:
        return False
    if _has_matching_labels(sniffer, sample):
        return True
    width = len(sample.rows[0].fields)
    is_square = (
        len(sample.rows) == width
        if sniffer.is_complete_sample(sample)
        else width >= _MIN_ASSUMED_SQUARE_WIDTH
    )
    if not is_square or (values := _parse_values(sample.rows, 0)) is None:
        return False
    # Edges with many attributes may be mostly zeros too, but their first two columns are not.
    has_ids = (
        len(values) > 4
        and (values[:, :2] != 0).mean() > _MIN_ID_DENSITY
        and (values != 0).mean() + _ID_DENSITY_MARGIN < _MIN_ID_DENSITY
    )
    return is_probable_matrix(values) and not has_ids


def is_possible_matrix(sniffer: Sniffer) -> bool:
    """Return whether the sampled rows are numeric and square, with more than two rows."""
    rows = _sample_matrix(sniffer).rows
    return len(rows) > 2 and len(rows) == len(rows[0].fields) and _parse_values(rows, 0) is not None


class _MatrixLayout(NamedTuple):
    """The labels and the extent of a matrix, as its first rows show them."""

    has_header: bool
    has_row_ids: bool
    column_names: list[str] | None
    column_count: int  # excluding the row labels
    data_offset: int  # in bytes


def _detect_layout(sniffer: Sniffer, sample: RowSample) -> _MatrixLayout:
    """Return the layout of the matrix whose first rows are the nonempty `sample`."""
    first_row, *other_rows = sample.rows
    first_fields = _read_all_fields(sniffer, first_row, sample.separator)
    if len(first_fields) == len(first_row.fields) + 1:  # a trailing separator
        first_fields = first_fields[: first_row.filled_count]
    has_header = sniffer.options.header
    if has_header is None:
        has_extra_row = (
            sniffer.is_complete_sample(sample)
            and len(other_rows) == len(first_fields)
            and not sniffer.options.bipartite
        )
        has_header = (
            has_extra_row
            or not all(map(is_number, first_row.fields))
            or _has_matching_labels(sniffer, sample)
        )
    if not (has_header and other_rows):
        return _MatrixLayout(
            has_header=has_header,
            has_row_ids=False,
            column_names=None,
            column_count=len(first_fields),
            data_offset=first_row.start,
        )
    # A header cell above the row labels.
    has_corner = len(other_rows[0].fields) == len(first_row.fields)
    has_row_ids = (
        not has_corner
        or first_row.fields[0] == ""
        or not is_number(other_rows[0].fields[0])
        or _has_matching_labels(sniffer, sample)
    )
    column_names = first_fields[1:] if has_row_ids and has_corner else first_fields
    return _MatrixLayout(
        has_header=has_header,
        has_row_ids=has_row_ids,
        column_names=column_names,
        column_count=len(column_names),
        data_offset=first_row.end,
    )


def open_source(sniffer: Sniffer) -> InputSource:
    """Return the input source of the matrix, with one arc per nonzero entry."""
    read_options = sniffer.options
    sample = _sample_matrix(sniffer)
    file = sniffer.text_file.file
    if not sample.rows:
        return InputSource(str(file), [])
    has_header, has_row_ids, column_names, width, data_offset = _detect_layout(sniffer, sample)
    values = _parse_values(sample.rows[1:] if has_header else sample.rows, has_row_ids)
    if (
        not read_options.bipartite
        and not has_row_ids
        and values is not None
        and sniffer.is_complete_sample(sample)
        and len(values) != width
    ):
        raise InputError(
            f"{file} has {len(values):,} rows and {width:,} columns; make it square, or add "
            + format_option("bipartite", True)
        )
    split = MatrixSplit(
        byte_range=ByteRange(sniffer.text_file, data_offset, max_line_bytes=MAX_LIST_LINE_BYTES),
        line_offset=0,
        separator=sample.separator,
        column_ids=pa.array(column_names or map(str, range(width)), TEXT),
        has_row_ids=has_row_ids,
        options=read_options,
    )
    source = InputSource(str(file), [split], endpoint_description="the matrix's rows and columns")
    is_binary = (
        sniffer.is_complete_sample(sample) and values is not None and np.isin(values, (0, 1)).all()
    )
    source.weight_description = (
        None if is_binary or read_options.unweighted else "the matrix's entries"
    )
    is_square = not has_row_ids or _has_matching_labels(sniffer, sample)
    source.declared_line_count = width if is_square and not read_options.bipartite else None
    if read_options.undirected and source.weight_description and not read_options.bipartite:
        source.splits = [replace(split, one_triangle=_has_symmetric_entries(split))]
    return source


def _has_symmetric_entries(split: MatrixSplit) -> bool:
    """Return whether the matrix is symmetric. This parses the whole file, on the driver."""
    read_stats = ReadStats()
    tables = list(split.read(read_stats))
    if read_stats.bad_row_count or not tables:
        return False
    endpoints = [
        chunk.cast(TEXT)
        for role in ("src", "dst")
        for table in tables
        for chunk in table[role].chunks
    ]
    ids, indices = factorize_ids(pa.chunked_array(endpoints, TEXT).combine_chunks())
    weights = np.concatenate([table["weight"].to_numpy() for table in tables])
    coordinates = tuple(indices.reshape(2, -1))
    return is_symmetric(scipy.sparse.csr_array((weights, coordinates), (len(ids), len(ids))))


def _read_all_fields(sniffer: Sniffer, row: SampleRow, separator: Separator) -> list[str]:
    """Return all fields of `row`, of which the sample retains only a limited number."""
    line = sniffer.content[row.start : row.end]
    fields = split_fields(line, separator, comment_chars=b"", stop=len(line), is_final=True)
    return list(
        map(
            sniffer.text_file.decode_bytes,
            make_binary_array(fields.offsets, fields.data).to_pylist(),
        )
    )


@dataclass(frozen=True)
class MatrixSplit(LineNumberedSplit):
    """A byte range of a dense matrix file."""

    separator: Separator
    column_ids: pa.Array
    has_row_ids: bool
    options: ReadOptions
    one_triangle: bool = False  # so that an undirected edge is read once

    def _iter_chunks(self, read_stats: ReadStats) -> Iterator[TextChunk]:
        """Iterate over the tokenized chunks of the byte range."""
        return self.byte_range.iter_chunks(self.separator, self.options.comment_chars, read_stats)

    def count_lines(self) -> int:
        """Return the number of matrix rows in this split."""
        return sum(
            int((chunk.fields.rows[:, ROW_KIND] == DATA_ROW).sum())
            for chunk in self._iter_chunks(ReadStats())
        )

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        """Yield the arcs and vertices of each chunk, and count its rows in `read_stats`."""
        text = self.byte_range.text_file
        width = len(self.column_ids) + self.has_row_ids
        line_offset = self.line_offset
        for chunk in self._iter_chunks(read_stats):
            rows = chunk.fields.rows
            row_numbers = line_offset + np.cumsum(rows[:, ROW_KIND] == DATA_ROW) - 1
            line_offset += int((rows[:, ROW_KIND] == DATA_ROW).sum())
            has_valid_width = (rows[:, FIELD_COUNT] >= width) & (
                rows[:, FILLED_FIELD_COUNT] <= width
            )
            is_valid = chunk.mask_valid_rows(
                text, has_valid_width, f"the row does not have {width:,} fields", read_stats
            )
            rows = rows[is_valid]
            row_numbers = row_numbers[is_valid]
            if self.has_row_ids:
                row_ids = text.decode_column(chunk.take_fields(rows[:, FIRST_FIELD]))
            elif self.options.bipartite:
                row_ids = pa.array(row_numbers).cast(TEXT)
            else:  # an extra row is reported later, by the line count
                row_ids = self.column_ids.take(np.minimum(row_numbers, len(self.column_ids) - 1))
            yield from self._parse_chunk(chunk, rows, row_ids, read_stats)
        read_stats.line_count += line_offset - self.line_offset

    def _parse_chunk(
        self, chunk: TextChunk, rows: np.ndarray, row_ids: pa.Array, read_stats: ReadStats
    ) -> Iterator[pa.Table]:
        """Yield an arc per nonzero cell of `rows`, and then all row and column ids as vertices."""
        text = self.byte_range.text_file
        offsets, data, _, _ = chunk.fields
        first_cells = rows[:, FIRST_FIELD] + self.has_row_ids
        row_indices, column_indices = find_nonzero_cells(
            offsets, data, first_cells, len(self.column_ids)
        )
        if self.one_triangle:
            is_upper = np.asarray(
                pc.less_equal(row_ids.take(row_indices), self.column_ids.take(column_indices))
            )
            row_indices, column_indices = row_indices[is_upper], column_indices[is_upper]
        weights = text.decode_column(chunk.take_fields(first_cells[row_indices] + column_indices))
        arcs = {
            "src": row_ids.take(row_indices),
            "dst": self.column_ids.take(column_indices),
            "weight": weights,
        }
        format_error = chunk.make_error_formatter(text, rows, row_indices)
        value_format = self.options.value_format
        yield clean_rows(arcs, format_error, read_stats, value_format=value_format, from_text=True)
        if len(row_ids):
            indices = np.arange(max(len(row_ids), len(self.column_ids)))
            endpoints = (
                row_ids.take(indices % len(row_ids)),
                self.column_ids.take(indices % len(self.column_ids)),
            )
            yield make_vertex_rows(*endpoints, read_stats)

"""Byte ranges of a text file, which tasks read in parallel."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow as pa

from hitspark.errors import quote_value
from hitspark.io.read_stats import ReadStats
from hitspark.io.text.dialect import make_line_length_error
from hitspark.io.text.text_file import TextFile
from hitspark.kernels import tokenizer as kernel
from hitspark.kernels.tokenizer import (
    ROW_END,
    ROW_KIND,
    ROW_START,
    Separator,
    TokenizedRows,
    split_fields,
)
from hitspark.limits import MAX_LINE_BYTES

CHUNK_BYTES = 8 << 20
END_OF_FILE = 2**62  # a `stop` offset beyond any file
_READ_AHEAD_BYTES = 1 << 16  # past the end of a range, for the rest of its last row


@dataclass(frozen=True)
class TextChunk:
    """A run of complete rows of a text file, and their tokenized fields."""

    content: bytes
    fields: TokenizedRows
    first_line: int | None  # unknown in the middle of a file

    def describe_location(self, text_file: TextFile, row: np.ndarray) -> str:
        """Return the file and, if it is known, the line of `row`, a row of `fields.rows`."""
        if self.first_line is None:
            return str(text_file.file)
        line = self.first_line + _count_lines(self.content, row[ROW_START])
        # A sheet's rows come after a line that names their separator.
        return (
            f"{text_file.file}, row {line - 1}"
            if text_file.content
            else f"{text_file.file}, line {line}"
        )

    def get_line(self, text_file: TextFile, row: np.ndarray) -> str:
        """Return the text of `row`, a row of `fields.rows`."""
        return text_file.decode_bytes(self.content[row[ROW_START] : row[ROW_END]])

    def take_fields(self, field_indices: np.ndarray) -> pa.Array:
        """Return the fields at `field_indices` as a binary array."""
        return make_binary_array(self.fields.offsets, self.fields.data).take(field_indices)

    def make_error_formatter(
        self, text_file: TextFile, rows: np.ndarray, parent_rows: np.ndarray | None = None
    ) -> Callable[[int, str], str]:
        """Return a function that formats the error of an edge, given its index and a reason.

        If a row has several edges, `parent_rows` has each edge's index into `rows`.
        """

        def format_error(edge_index: int, reason: str) -> str:
            row = rows[edge_index if parent_rows is None else parent_rows[edge_index]]
            line = quote_value(self.get_line(text_file, row))
            return f"{self.describe_location(text_file, row)}: {reason} in {line}"

        return format_error

    def mask_valid_rows(
        self,
        text_file: TextFile,
        is_well_formed: np.ndarray | bool,
        reason: str,
        read_stats: ReadStats,
    ) -> np.ndarray:
        """Return a mask of the well-formed data rows.

        Other non-comment rows are recorded as bad, with `reason`.
        """
        kinds = self.fields.rows[:, ROW_KIND]
        is_valid = is_well_formed & (kinds == kernel.DATA_ROW)
        bad_indices = np.flatnonzero(
            ~is_valid & np.isin(kinds, (kernel.DATA_ROW, kernel.OPEN_QUOTE_ROW))
        )
        if len(bad_indices):
            read_stats.record_bad_rows(
                len(bad_indices),
                self.make_error_formatter(text_file, self.fields.rows)(bad_indices[0], reason),
            )
        return is_valid


def make_binary_array(offsets: np.ndarray, data: np.ndarray) -> pa.Array:
    """Return the zero-copy binary array whose value i is `data[offsets[i]:offsets[i + 1]]`."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def _count_lines(content: bytes, end: int) -> int:
    """Return the number of line breaks in `content[:end]`: LF, or CR if there is no LF."""
    return content.count(b"\n", 0, end) or content.count(b"\r", 0, end)


@dataclass(frozen=True)
class ByteRange:
    """The rows of a file whose first byte is in [`start`, `stop`)."""

    text_file: TextFile
    start: int
    stop: int = END_OF_FILE
    is_first: bool = True  # of its file, so that `start` is known to begin a row
    max_line_bytes: int = MAX_LINE_BYTES

    def iter_chunks(
        self, separator: Separator, comment_chars: bytes, read_stats: ReadStats
    ) -> Iterator[TextChunk]:
        """Yield the rows in chunks, and append the bytes consumed to `read_stats.byte_spans`."""
        # A later range starts after the first line break from byte `start - 1`. If that is inside
        # quotes, `align_splits` detects it from the recorded span, and the range is read again.
        position = self.start if self.is_first else self.start - 1
        first_row_start = position if self.is_first else None
        line_number = (
            1 + _count_lines(self.text_file.read_head(position), position)
            if self.is_first
            else None
        )
        pending = b""
        read_size = min(CHUNK_BYTES, max(self.stop - self.start, 0) + _READ_AHEAD_BYTES)
        for block in chain(self.text_file.iter_chunks(position, read_size), [b""]):
            pending += block
            if first_row_start is None:
                line_end = re.search(b"[\r\n]", pending)
                if not line_end and block:
                    self._check_length(len(pending))
                    continue
                skipped_bytes = line_end.end() if line_end else len(pending)
                pending = pending[skipped_bytes:]
                position = position + skipped_bytes
                first_row_start = position
            while pending and position < self.stop:
                stop = min(self.stop - position, len(pending))
                fields = split_fields(pending, separator, comment_chars, stop, is_final=not block)
                if not fields.consumed_bytes:
                    if len(pending) <= self.max_line_bytes:
                        break
                    fields = split_fields(
                        pending, separator, comment_chars, 1, is_final=True
                    )  # open quote
                self._check_length(
                    np.max(fields.rows[:, ROW_END] - fields.rows[:, ROW_START], initial=0)
                )
                yield TextChunk(pending, fields, line_number)
                line_number = line_number and line_number + _count_lines(
                    pending, fields.consumed_bytes
                )
                pending = pending[fields.consumed_bytes :]
                position = position + fields.consumed_bytes
            if position >= self.stop:
                break
        read_stats.byte_spans.append(
            (position if first_row_start is None else first_row_start, position)
        )

    def _check_length(self, length: int) -> None:
        """Raise InputError if a line of `length` bytes exceeds the limit."""
        if length > self.max_line_bytes:
            raise make_line_length_error(self.text_file, self.max_line_bytes)


@dataclass(frozen=True)
class TextSplit(ABC):
    """A split that is a byte range of a text file, and so can be subdivided."""

    byte_range: ByteRange

    @abstractmethod
    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]: ...


@dataclass(frozen=True)
class LineNumberedSplit(TextSplit):
    """A split of a format in which a line's number identifies its vertex."""

    line_offset: int  # the sum of `count_lines` over the file's earlier splits

    @abstractmethod
    def count_lines(self) -> int:
        """Return the number of lines in this split that stand for a vertex."""

"""Reading delimited rows in a task."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import format_count
from hitspark.ids import TEXT
from hitspark.io.id_types import parse_lists
from hitspark.io.options import ReadOptions
from hitspark.io.read_stats import ReadStats
from hitspark.io.schema.column_mapping import PartitionValues
from hitspark.io.text.layout import DelimitedLayout
from hitspark.io.text.splits import TextChunk, TextSplit
from hitspark.io.values import clean_rows, make_partition_column
from hitspark.kernels import tokenizer as kernel
from hitspark.kernels.tokenizer import FIELD_COUNT, FILLED_FIELD_COUNT, FIRST_FIELD, ROW_KIND


@dataclass(frozen=True)
class DelimitedSplit(TextSplit):
    """A byte range of a delimited file, such as CSV."""

    layout: DelimitedLayout
    options: ReadOptions
    partition_values: PartitionValues  # by role

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        for chunk in self.byte_range.iter_chunks(
            self.layout.separator, self.options.comment_chars, read_stats
        ):
            yield self._parse_chunk(chunk, read_stats)

    def _parse_chunk(self, chunk: TextChunk, read_stats: ReadStats) -> pa.Table:
        """Return the valid rows of `chunk`, with a column for each role."""
        text_file = self.byte_range.text_file
        width = self.layout.width
        rows = chunk.fields.rows
        has_valid_width = (rows[:, FIELD_COUNT] >= width) & (rows[:, FILLED_FIELD_COUNT] <= width)
        is_valid = has_valid_width & (rows[:, ROW_KIND] == kernel.DATA_ROW)
        if not is_valid.all():
            if self.layout.columns.positions.get("label") == width - 1:  # a last label is optional
                has_valid_width |= rows[:, FIELD_COUNT] == width - 1
            self._record_malformed_rows(chunk, has_valid_width, read_stats)
            rows = rows[is_valid]

        columns = {
            role: text_file.decode_column(chunk.take_fields(rows[:, FIRST_FIELD] + index))
            for role, index in self.layout.columns.positions.items()
        }
        if self.layout.has_time_of_day_field:
            time_of_day = chunk.take_fields(
                rows[:, FIRST_FIELD] + self.layout.columns.positions["time"] + 1
            )
            parts = columns["time"], text_file.decode_column(time_of_day)
            columns["time"] = pc.binary_join_element_wise(*parts, pa.scalar(" ", TEXT))
        if b"\\N" in chunk.content:  # Hive's null
            columns = {
                role: pc.replace_substring_regex(column, r"^\\N$", "")
                for role, column in columns.items()
            }
        if (is_header := self._mask_repeated_headers(columns)) is not None:
            columns = {
                role: column.filter(pa.array(~is_header)) for role, column in columns.items()
            }
            rows = rows[~is_header]

        columns |= {
            role: make_partition_column(value, len(rows))
            for role, value in self.partition_values.items()
        }
        format_error = chunk.make_error_formatter(text_file, rows)
        if role := self.layout.list_role:
            columns[role] = parse_lists(columns[role])
        return clean_rows(
            columns,
            format_error,
            read_stats,
            value_format=self.options.value_format,
            from_text=True,
        )

    def _record_malformed_rows(
        self, chunk: TextChunk, has_valid_width: np.ndarray, read_stats: ReadStats
    ) -> None:
        """Record rows with a wrong field count or an open quote, and comments that may be rows."""
        text_file = self.byte_range.text_file
        rows = chunk.fields.rows
        possible_comments = rows[
            has_valid_width & (rows[:, ROW_KIND] == kernel.POSSIBLE_COMMENT_ROW)
        ]
        if len(possible_comments) and self.options.comment is None and not self.layout.declaration:
            read_stats.merge_stats(
                ReadStats(ambiguous_comment_row=chunk.get_line(text_file, possible_comments[0]))
            )
        malformed = rows[
            (~has_valid_width & (rows[:, ROW_KIND] == kernel.DATA_ROW))
            | (rows[:, ROW_KIND] == kernel.OPEN_QUOTE_ROW)
        ]
        if len(malformed):
            row = malformed[0]
            reason = (
                f"{format_count(row[FILLED_FIELD_COUNT], 'field')}, expected {self.layout.width}"
            )
            if row[ROW_KIND] == kernel.OPEN_QUOTE_ROW:
                reason = "a quote is never closed"
            read_stats.record_bad_rows(
                len(malformed), chunk.make_error_formatter(text_file, malformed)(0, reason)
            )

    def _mask_repeated_headers(self, columns: dict[str, pa.Array]) -> np.ndarray | None:
        """Return a mask of the header's copies, which `cat` leaves among the rows, or None."""
        names = self.layout.columns.names
        positions = self.layout.columns.positions
        if not names or len(columns) < 2 or names[positions[next(iter(columns))]].isdigit():
            return None
        is_header: np.ndarray = np.array(True)
        for role, column in columns.items():
            is_header = is_header & np.asarray(pc.equal(column, names[positions[role]]))
            if not is_header.any():
                return None
        return np.asarray(is_header)

"""Reading JSON Lines, which has one object on each line."""

import io
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from hitspark.errors import InputError
from hitspark.ids import INTEGER, TEXT
from hitspark.io.kept_columns import is_kept_role
from hitspark.io.options import ValueFormat
from hitspark.io.read_stats import ReadStats
from hitspark.io.roles import Roles
from hitspark.io.schema.column_mapping import ColumnMapping, PartitionValues, choose_columns
from hitspark.io.schema.value_inference import AssignmentCache, ColumnSample
from hitspark.io.text.dialect import LINE_SEPARATOR, Sniffer
from hitspark.io.text.splits import TextChunk, TextSplit
from hitspark.io.values import clean_rows, make_partition_column
from hitspark.kernels.tokenizer import DATA_ROW, OPEN_QUOTE_ROW, ROW_END, ROW_KIND, ROW_START

_NUMERIC_ROLES = ("weight", "time", "score")


def _parse_record(line: bytes | str) -> dict[str, Any] | None:
    """Return the JSON object in `line`, or None if it is invalid or another JSON value."""
    try:
        record = json.loads(line)
    except ValueError, RecursionError:
        return None
    return record if isinstance(record, dict) else None


def is_json_lines(sniffer: Sniffer) -> bool:
    """Return whether one of the first two lines starts like a JSON object."""
    rows = sniffer.split_rows(LINE_SEPARATOR).rows[:2]
    return any(row.fields[0].startswith(('{"', '{ "')) for row in rows)


def infer_json_columns(
    sniffer: Sniffer,
    roles: Roles,
    partition_values: PartitionValues,
    assignment_cache: AssignmentCache,
) -> tuple[ColumnMapping, pa.Schema, list[str], ColumnSample]:
    """Return the column mapping, its schema in the first rows, warnings, and a column sample."""
    lines = map(sniffer.get_line, sniffer.split_rows(LINE_SEPARATOR).rows)
    records = [record for line in lines if (record := _parse_record(line))]
    if not records:
        raise InputError(
            f"{sniffer.text_file.file} is not JSON Lines; write one complete object on each line"
        )
    names = list(dict.fromkeys(name for record in records for name in record))
    value_types = [{type(record.get(name)) for record in records} for name in names]
    column_sample = ColumnSample(
        lambda: [[record.get(name) for record in records] for name in names], assignment_cache
    )
    file_name = str(sniffer.text_file.file)
    columns = choose_columns(
        file_name,
        names,
        len(names),
        roles,
        sniffer.options,
        keys=partition_values,
        column_sample=column_sample,
    )

    def infer_type(role: str, values: list[Any]) -> pa.DataType:
        """Return the Arrow type in which to read the sampled `values` of `role`."""
        if is_kept_role(role):
            with suppress(pa.ArrowException, OverflowError, UnicodeError):
                data_type = pa.array(values).type
                return TEXT if data_type in (pa.string(), pa.null()) else data_type
            return TEXT
        if lists := [value for value in values if isinstance(value, list)]:
            return pa.list_(infer_type(role, [value for items in lists for value in items]))
        if str in map(type, values):
            return TEXT
        return pa.float64() if role in _NUMERIC_ROLES else INTEGER

    types = {  # a column's kept role is its last, and so decides its type
        index: infer_type(role, [record.get(names[index]) for record in records])
        for role, index in columns.positions.items()
    }
    schema = pa.schema((names[index], types[index]) for index in columns.positions.values())
    numeric_indices = [index for index, types in enumerate(value_types) if types <= {int, float}]
    return (
        columns,
        schema,
        columns.list_weight_hints(numeric_indices, sniffer.options),
        column_sample,
    )


@dataclass(frozen=True)
class JsonLinesSplit(TextSplit):
    """A byte range of a JSON Lines file. `schema` has a field for each of `roles`."""

    roles: list[str]
    schema: pa.Schema
    partition_values: PartitionValues  # by role
    value_format: ValueFormat

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        for chunk in self.byte_range.iter_chunks(LINE_SEPARATOR, b"#", read_stats):
            rows = chunk.fields.rows
            rows = rows[np.isin(rows[:, ROW_KIND], (DATA_ROW, OPEN_QUOTE_ROW))]
            if len(rows):
                yield self._parse_chunk(chunk, rows, read_stats)

    def _parse_chunk(self, chunk: TextChunk, rows: np.ndarray, read_stats: ReadStats) -> pa.Table:
        """Return the valid records among the `rows` of `chunk`, with a column for each role."""
        format_error = chunk.make_error_formatter(self.byte_range.text_file, rows)
        partition_columns = {
            role: make_partition_column(value, len(rows))
            for role, value in self.partition_values.items()
        }
        if (table := self._parse_with_arrow(chunk)) is not None:
            return clean_rows(
                dict(zip(self.roles, map(table.column, self.schema.names), strict=True))
                | partition_columns,
                format_error,
                read_stats,
                value_format=self.value_format,
            )

        # Arrow stops at a broken line or a change of type, so such a chunk is parsed by line.
        records = [_parse_record(chunk.content[row[ROW_START] : row[ROW_END]]) for row in rows]
        columns = {
            role: _build_text_column(role, [(record or {}).get(name) for record in records])
            for role, name in zip(self.roles, self.schema.names, strict=True)
        }
        row_errors = [(np.array([record is None for record in records]), "the JSON is invalid")]
        has_string_ids = any(
            field.type == TEXT
            for field, role in zip(self.schema, self.roles, strict=True)
            if role not in _NUMERIC_ROLES and not is_kept_role(role)
        )
        return clean_rows(
            columns | partition_columns,
            format_error,
            read_stats,
            value_format=self.value_format,
            from_text=not has_string_ids,
            row_errors=row_errors,
        )

    def _parse_with_arrow(self, chunk: TextChunk) -> pa.Table | None:
        """Parse all of `chunk` with Arrow, or return None unless it yields one record a row."""
        content = chunk.content[: chunk.fields.consumed_bytes]
        try:
            table = pa.json.read_json(
                io.BytesIO(content),
                pa.json.ReadOptions(use_threads=False, block_size=len(content) + 1),
                pa.json.ParseOptions(
                    pa.schema(dict.fromkeys(self.schema).keys()), unexpected_field_behavior="ignore"
                ),
            )
            table.validate(full=True)
        except pa.ArrowInvalid:
            return None
        return table if len(table) == len(chunk.fields.rows) else None


def _build_text_column(role: str, values: list[Any]) -> pa.Array:
    """Return the JSON `values` of `role` as text. Only a kept column may have other types."""
    if is_kept_role(role):
        values = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
    return pa.array(map(_format_value, values), TEXT)


def _format_value(value: object) -> str | None:
    """Return a JSON string or number as text, and any other `value` as None."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return None
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    return str(value).encode(errors="backslashreplace").decode()  # JSON allows lone surrogates

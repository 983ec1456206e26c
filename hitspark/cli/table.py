"""Formatting of results as aligned text tables for the terminal."""

import json
import unicodedata
from collections.abc import Iterable, Iterator

import pyarrow as pa

from hitspark.errors import escape_unprintable


def format_table(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[str]:
    """Yield the header and the rows as aligned lines.

    Column widths only grow from batch to batch, so a long result can be streamed.
    """
    widths = [len(name) for name in schema.names]
    is_numeric = [
        pa.types.is_integer(dtype) or pa.types.is_floating(dtype) for dtype in schema.types
    ]

    def format_row(cells: Iterable[str]) -> str:
        padded = []
        for cell, width, is_right_aligned in zip(cells, widths, is_numeric, strict=True):
            padding = " " * (width - _get_display_width(cell))
            padded.append(padding + cell if is_right_aligned else cell + padding)
        return "  ".join(padded).rstrip()

    is_header_written = False
    for batch in filter(len, batches):
        columns = list(map(_format_column, batch.columns))
        widths = [
            max(width, *map(_get_display_width, cells))
            for width, cells in zip(widths, columns, strict=True)
        ]
        if not is_header_written:
            is_header_written = True
            yield format_row(schema.names)
        yield from map(format_row, zip(*columns, strict=True))
    if not is_header_written:
        yield format_row(schema.names)


def _format_column(column: pa.Array) -> list[str]:
    """Return the cells of `column`. A null id, for a set or for all vertices, becomes "*"."""
    null_text = "null" if pa.types.is_floating(column.type) else "*"
    return [null_text if value is None else _format_cell(value) for value in column.to_pylist()]


def _format_cell(value: object) -> str:
    """Return the printable text of a non-null `value`."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return escape_unprintable(
            json.dumps(value, ensure_ascii=False, default=str, separators=(",", ":"))
        )
    if isinstance(value, float):
        return f"{value:.6f}" if value == 0 or 1e-3 <= abs(value) < 1e12 else f"{value:.3e}"
    return escape_unprintable(str(value))


def _get_display_width(text: str) -> int:
    """Return the terminal width of `text`. Wide characters count 2, and combining ones 0."""
    if text.isascii():
        return len(text)
    wide_count = sum(unicodedata.east_asian_width(char) in "WF" for char in text)
    return len(text) + wide_count - sum(unicodedata.combining(char) > 0 for char in text)

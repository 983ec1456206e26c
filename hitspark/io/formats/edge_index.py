"""PyTorch Geometric's edge index: one line of sources, and one line of targets."""

import re

import pyarrow as pa

from hitspark.errors import InputError
from hitspark.ids import TEXT
from hitspark.io.source import InputSource
from hitspark.io.tables import TableSplit
from hitspark.io.text.dialect import LINE_SEPARATOR, Sniffer

_MIN_EDGE_COUNT = 5  # with fewer, the two lines could be two edges with attributes
_CHECKED_FIELD_COUNT = 200  # per line, to detect the format
_INTEGER_PATTERN = r"\d+(\.0*|\.\d+e\+\d+)?"


def _split_lines(text: str) -> list[list[str]]:
    """Return the fields of each line of `text` that is neither blank nor a comment."""
    lines = (line.strip(" \t,;[]") for line in text.splitlines())
    return [re.split(r"[\s,;]+", line) for line in lines if line and line[0] not in "#%"]


def matches_format(sniffer: Sniffer) -> bool:
    """Return whether the entire file is two equally long lines of integers."""
    if not (sniffer.is_complete and len(rows := sniffer.split_rows(LINE_SEPARATOR).rows) == 2):
        return False
    lines = _split_lines("\n".join(map(sniffer.get_line, rows)))
    has_equal_lengths = len(lines) == 2 and len(lines[0]) == len(lines[1]) >= _MIN_EDGE_COUNT
    return has_equal_lengths and all(
        re.fullmatch(_INTEGER_PATTERN, cell)
        for line in lines
        for cell in line[:_CHECKED_FIELD_COUNT]
    )


def open_source(sniffer: Sniffer) -> InputSource:
    """Read the entire file, and return its edges as an input source with one split."""
    name = str(sniffer.text_file.file)
    lines = _split_lines(
        sniffer.text_file.decode_bytes(sniffer.text_file.read_all()[sniffer.start :])
    )
    if len(lines) != 2 or len(lines[0]) != len(lines[1]):
        raise InputError(f"{name} is not an edge index: expected two lines with equally many ids")
    table = pa.table({"src": pa.array(lines[0], TEXT), "dst": pa.array(lines[1], TEXT)})
    return InputSource(
        name,
        [TableSplit(name, table, is_from_text=True)],
        table.nbytes,
        endpoint_description="its two lines",
    )

"""NetworkX edge lists, whose endpoints may be tuples and whose rows may end in a dictionary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, format_option, quote_value
from hitspark.ids import TEXT
from hitspark.io.options import ValueFormat
from hitspark.io.read_stats import ReadStats
from hitspark.io.roles import EDGE_ROLES
from hitspark.io.schema.column_mapping import choose_columns
from hitspark.io.source import InputSource
from hitspark.io.text.dialect import LINE_SEPARATOR, Sniffer
from hitspark.io.text.splits import ByteRange, TextSplit, make_binary_array
from hitspark.io.values import clean_rows
from hitspark.kernels.python_literals import split_literals
from hitspark.kernels.tokenizer import FIRST_FIELD, WHITESPACE_SEPARATOR

_DICTIONARY_ROW = re.compile(r"[^{\"]+?([ \t,;|])\{(\'.*)?\}")
_TUPLE_ROW = re.compile(r"\(.*,.*\)([ ,;|])\(.*,.*\)(.\S+)?")
_MAX_TUPLE_ROW_LENGTH = 1000  # characters matched, which limits regex backtracking
_MIN_MATCHING_FRACTION = 0.8  # of the sampled lines, to detect the format


def _sample_lines(sniffer: Sniffer) -> list[str]:
    """Return the file's first lines, stripped."""
    return [sniffer.get_line(row).strip() for row in sniffer.split_rows(LINE_SEPARATOR).rows]


def _match_row(line: str) -> re.Match[str] | None:
    """Match `line` as a row with a dictionary or with tuple endpoints. Group 1 is the separator."""
    return _DICTIONARY_ROW.fullmatch(line) or _TUPLE_ROW.fullmatch(line[:_MAX_TUPLE_ROW_LENGTH])


def matches_format(sniffer: Sniffer) -> bool:
    """Return whether the first line and most sampled lines are NetworkX edge list rows."""
    is_match = [bool(_match_row(line)) for line in _sample_lines(sniffer)]
    return (
        bool(is_match)
        and is_match[0]
        and sum(is_match) >= _MIN_MATCHING_FRACTION * len(is_match)
        and not sniffer.options.header
    )


def open_source(sniffer: Sniffer) -> InputSource:
    """Return the input source of a NetworkX edge list, inferring its separator and weights."""
    read_options = sniffer.options
    lines = _sample_lines(sniffer)
    file = str(sniffer.text_file.file)
    first_match = _match_row(lines[0])
    assert first_match
    separator = (
        read_options.separator if isinstance(read_options.separator, int) else ord(first_match[1])
    )
    if "\t" in lines[0] and read_options.separator is None:
        separator = ord("\t")
    weight_key = "weight" if str(read_options.weight) in ("None", "3") else str(read_options.weight)
    is_weighted = read_options.weight is not None or any(
        f"'{weight_key}':" in line for line in lines
    )
    is_weighted &= not read_options.unweighted
    columns = choose_columns(file, None, 2, EDGE_ROLES, replace(read_options, weight=None))
    split = NetworkxEdgeListSplit(
        byte_range=ByteRange(sniffer.text_file, sniffer.start),
        separator=separator,
        positions=columns.positions,
        weight_key=weight_key,
        is_weighted=is_weighted,
        rejects_late_weights=not (is_weighted or read_options.unweighted),
        allows_dislikes=read_options.dislikes,
    )
    source = replace(InputSource.from_columns(file, columns, [], None), splits=[split])
    source.weight_description = f"the attribute {quote_value(weight_key)}" if is_weighted else None
    if separator == WHITESPACE_SEPARATOR and any(
        line.partition("{")[0].count(" ") > 2 and line[0] != "(" for line in lines
    ):
        source.format_hint = (
            "In NetworkX's edge lists a name must not contain the separator; "
            "write it with delimiter='\\t'"
        )
    if (
        read_options.weight is not None
        and sniffer.is_complete
        and lines[0].endswith("}")
        and f"'{weight_key}':".encode() not in sniffer.content
    ):
        raise InputError(
            f"no edge has the attribute {quote_value(weight_key)} that "
            f"{format_option('weight')} names"
        )
    return source


@dataclass(frozen=True)
class NetworkxEdgeListSplit(TextSplit):
    """A byte range of a NetworkX edge list."""

    separator: int
    positions: dict[str, int]
    weight_key: str
    is_weighted: bool
    rejects_late_weights: bool  # the sample had no weights, and `unweighted` is not set
    allows_dislikes: bool

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        """Yield a table of edges for each chunk."""
        text = self.byte_range.text_file
        key = np.frombuffer(self.weight_key.encode(), np.uint8)
        for chunk in self.byte_range.iter_chunks(LINE_SEPARATOR, b"#", read_stats):
            offsets, data, rows, _ = chunk.fields
            lines = np.minimum(rows[:, FIRST_FIELD], max(len(offsets) - 2, 0))
            if len(offsets) < 2:
                continue
            spans, is_well_formed = split_literals(offsets, data, lines, self.separator, key)
            is_valid = chunk.mask_valid_rows(
                text, is_well_formed, "expected a source, a target and their attributes", read_stats
            )
            # Each row yields six strings: its three fields, each followed by the gap to the next.
            segments = make_binary_array(np.append(spans[is_valid], offsets[-1]), data)
            positions = self.positions | ({"weight": 2} if self.is_weighted else {})
            columns = {
                role: text.decode_column(segments.take(np.arange(2 * position, len(segments), 6)))
                for role, position in positions.items()
            }
            if self.is_weighted:  # as in NetworkX, a missing weight is 1
                weights = columns["weight"]
                default_weight = pa.scalar("1", TEXT)
                columns["weight"] = pc.if_else(pc.equal(weights, ""), default_weight, weights)
            elif self.rejects_late_weights and b"'weight':" in chunk.content:
                raise InputError(
                    f"only some later rows of {text.file} have weights; add "
                    f"{format_option('weight', 'weight')} or {format_option('unweighted', True)}"
                )
            format_error = chunk.make_error_formatter(text, rows[is_valid])
            yield clean_rows(
                columns,
                format_error,
                read_stats,
                value_format=ValueFormat(".", self.allows_dislikes),
                from_text=True,
            )

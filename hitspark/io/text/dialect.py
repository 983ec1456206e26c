"""Sampling the first rows of a text file, and detecting its separator."""

import codecs
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.options import ReadOptions
from hitspark.io.roles import Roles
from hitspark.io.schema.column_mapping import is_known_header
from hitspark.io.schema.value_inference import MAX_SAMPLE_ROWS
from hitspark.io.text.text_file import TextFile
from hitspark.io.time_parsing import is_date
from hitspark.io.values import NUMBER_PATTERN
from hitspark.kernels.tokenizer import (
    DATA_ROW,
    ROW_KIND,
    WHITESPACE_SEPARATOR,
    Separator,
    split_fields,
)
from hitspark.lazy import cached_property
from hitspark.limits import MAX_LINE_BYTES

LINE_SEPARATOR = ord("\n")  # the separator of a file with one column
TAB = ord("\t")
COMMA = ord(",")
MAX_TITLE_ROWS = 10
_SEPARATORS = (1, TAB, ord(";"), ord("|"), COMMA, WHITESPACE_SEPARATOR)  # 1 is Hive's
_LONG_SEPARATORS = (b"::", b"|~|", b"~|~", b"<->", b"->", b"=>", b" -- ")
_HEAD_BYTES = 1 << 16  # the first read, which grows until it has two rows
_SAMPLE_ROWS = 200
_SAMPLE_COLUMNS = 4096
_MAX_NUMBER_LENGTH = 400  # characters of a field that are matched, which bounds the time
_MAX_COUNT_LENGTH = 18  # digits that always fit in int64
# Fractions of the sampled rows that must support a separator.
_MIN_SUPPORT = 0.5
_MIN_LONG_SEPARATOR_SUPPORT = 0.9


def is_number(field: str) -> bool:
    """Return whether `field` is a number, with a decimal point or a decimal comma."""
    return bool(re.fullmatch(NUMBER_PATTERN, field[:_MAX_NUMBER_LENGTH].replace(",", ".")))


def is_integer(field: str) -> bool:
    """Return whether `field` is ASCII digits, with an optional minus sign."""
    return bool(re.fullmatch(r"-?\d+", field, re.ASCII))


def is_count(field: str) -> bool:
    """Return whether `field` is an integer short enough for a size line."""
    return is_integer(field) and len(field) <= _MAX_COUNT_LENGTH


def make_line_length_error(text_file: TextFile, limit: int) -> InputError:
    """Return the error for a line of `text_file` that exceeds `limit` bytes."""
    format_hint = (
        f", or name its {format_option('format')}, such as adjacency or edge-index"
        if limit == MAX_LINE_BYTES
        else ""
    )
    return InputError(
        f"{text_file.file} has a line of more than {limit:,} bytes, the limit; "
        f"check that it holds one row a line{format_hint}"
    )


def format_separator(separator: Separator) -> str:
    """Return `separator` as a string."""
    return separator.decode() if isinstance(separator, bytes) else chr(separator)


class SampleRow(NamedTuple):
    """One sampled row, with its start and end byte offsets."""

    start: int
    end: int
    fields: list[str]
    filled_count: int  # fields up to the last that holds text
    kind: int  # a row kind of the tokenizer, such as DATA_ROW


@dataclass
class RowSample:
    """The first rows of a file, split by one separator."""

    separator: Separator
    preamble: list[SampleRow]  # the comments above the first row
    rows: list[SampleRow]

    @cached_property
    def regular_rows(self) -> list[SampleRow]:
        """The rows with the most common field count. Single-field rows count only if all are."""
        rows = [row for row in self.rows if row.filled_count > 1] or self.rows
        # Of counts that are equally common the later wins, as titles come first.
        counts = Counter(len(row.fields) for row in reversed(rows))
        modal_count = counts.most_common(1)[0][0] if rows else 0
        return [row for row in rows if len(row.fields) == modal_count]

    @property
    def width(self) -> int:
        """The number of columns, without trailing empty ones."""
        return max((row.filled_count for row in self.regular_rows), default=0)

    @property
    def consistency(self) -> float:
        """The fraction of rows that are regular, or 0 if there is only one column."""
        return len(self.regular_rows) / len(self.rows) if self.width > 1 else 0.0

    @property
    def integer_pair_fraction(self) -> float:
        """The fraction of rows that start with two integers."""
        pairs = [[field for field in row.fields if field][:2] for row in self.rows]
        return sum(len(pair) == 2 and all(map(is_integer, pair)) for pair in pairs) / len(pairs)

    def find_header_index(self, roles: Roles, read_options: ReadOptions) -> int | None:
        """Return the index of a header with known names, if only title rows precede it."""
        for index, row in enumerate(self.rows[:MAX_TITLE_ROWS]):
            if row.filled_count >= len(roles) and is_known_header(row.fields, roles, read_options):
                return index
            if len(roles) == 1 == self.width and not is_integer(self.rows[-1].fields[0]):
                break  # in a list of text ids, only the first line can be identified as a header
            if all(is_number(field) for field in row.fields[: max(2, len(roles))]):
                break
        return None

    def has_only_decimal_commas(self) -> bool:
        """Return whether every comma is in a number, in a column after the first two."""
        with_comma = [
            (index, field)
            for row in self.regular_rows
            for index, field in enumerate(row.fields)
            if "," in field
        ]
        return all(index >= 2 and is_number(field) for index, field in with_comma)


class Sniffer:
    """The first bytes of a text file, from which its format and separator are detected.

    `content` holds those bytes, `is_complete` says whether they are the entire file, and `start` is
    the offset after any byte order mark or other prefix.
    """

    def __init__(self, text_file: TextFile, read_options: ReadOptions) -> None:
        self.text_file = text_file
        self.options = read_options
        self._samples: dict[tuple[Separator, int], RowSample] = {}
        for size in (_HEAD_BYTES, 16 * MAX_LINE_BYTES, 2 * read_options.max_line_bytes):
            self._samples.clear()
            self.content = text_file.read_head(size)
            self.is_complete = len(self.content) < size
            self.start = len(codecs.BOM_UTF8) if self.content.startswith(codecs.BOM_UTF8) else 0
            if self.is_complete or len(self.split_rows(LINE_SEPARATOR).rows) >= 2:
                return
        raise make_line_length_error(text_file, read_options.max_line_bytes)

    @property
    def first_line(self) -> str:
        """The first non-blank line."""
        return self.text_file.decode_bytes(
            re.split(b"[\r\n]", self.content[self.start :].lstrip(), maxsplit=1)[0]
        )

    def split_rows(self, separator: Separator) -> RowSample:
        """Return the first rows, split by `separator`. The result is cached."""
        if (separator, self.start) not in self._samples:
            self._samples[separator, self.start] = self._tokenize_rows(separator)
        return self._samples[separator, self.start]

    def sample_columns(self, separator: Separator, start: int, width: int) -> list[list[str]]:
        """Return by column up to MAX_SAMPLE_ROWS rows of `width` fields, from byte `start`."""
        rows = [
            row.fields
            for row in self._tokenize_rows(separator, MAX_SAMPLE_ROWS).rows
            if row.start >= start
        ]
        return [[row[index] for row in rows if len(row) >= width] for index in range(width)]

    def _tokenize_rows(self, separator: Separator, max_rows: int = _SAMPLE_ROWS) -> RowSample:
        """Return up to `max_rows` data rows split by `separator`, and the comments above them."""
        body = self.content[self.start :]
        tokens = split_fields(
            body, separator, self.options.comment_chars, len(body), self.is_complete
        )

        def decode_row(
            start: int, end: int, first_field: int, field_count: int, filled_count: int, kind: int
        ) -> SampleRow:
            """Decode one row of the tokenizer's row table."""
            if end - start > self.options.max_line_bytes:
                raise make_line_length_error(self.text_file, self.options.max_line_bytes)
            offsets = tokens.offsets[
                first_field : first_field + min(field_count, _SAMPLE_COLUMNS) + 1
            ]
            fields = [
                self.text_file.decode_bytes(tokens.data[field_start:field_end].tobytes())
                for field_start, field_end in pairwise(offsets)
            ]
            return SampleRow(self.start + start, self.start + end, fields, filled_count, kind)

        is_data = tokens.rows[:, ROW_KIND] == DATA_ROW
        preamble_length = is_data.argmax() if is_data.any() else len(is_data)
        preamble = tokens.rows[:preamble_length][-_SAMPLE_ROWS:]
        return RowSample(
            separator,
            preamble=[decode_row(*row) for row in preamble.tolist()],
            rows=[decode_row(*row) for row in tokens.rows[is_data][:max_rows].tolist()],
        )

    def is_complete_sample(self, sample: RowSample) -> bool:
        """Return whether `sample` has every row of the file."""
        return self.is_complete and len(sample.rows) < _SAMPLE_ROWS

    def get_line(self, row: SampleRow) -> str:
        """Return the text of `row`."""
        return self.text_file.decode_bytes(self.content[row.start : row.end])

    def sniff_rows(self, roles: Roles) -> RowSample:
        """Return the first rows, split by the explicit separator or else by the detected one.

        Detection prefers a separator that yields a known header, then integer ids, and then a
        consistent field count.
        """
        excel_hint = re.match(
            rb'"?sep=([^\r\n"])"?[\r\n]', self.content[self.start :]
        )  # Excel's hint
        if excel_hint:
            self.start += excel_hint.end()
        if separator := self.options.separator or (excel_hint and excel_hint[1][0]):
            return self.split_rows(separator)

        samples = [sample for sample in map(self.split_rows, _SEPARATORS) if sample.consistency]
        if len(roles) > 1 and (long_sample := self._try_long_separators(samples, roles)):
            return long_sample
        with_header = [sample for sample in samples if self._has_header(sample, roles)]
        with_integers = [
            sample
            for sample in with_header or samples
            if sample.integer_pair_fraction >= _MIN_SUPPORT
        ]
        if with_integers:
            return max(with_integers, key=lambda sample: sample.integer_pair_fraction)
        if with_header:
            return with_header[0]
        if len(roles) == 1 and self.options.time is None:  # a text id may contain any separator
            samples = [sample for sample in samples if _is_list_with_columns(sample)]
        return self._select_sample(samples) if samples else self.split_rows(LINE_SEPARATOR)

    def _try_long_separators(
        self, single_byte_samples: list[RowSample], roles: Roles
    ) -> RowSample | None:
        """Return the rows split by a multi-byte separator such as '::', if one is convincing.

        Ids such as std::map contain these too, so a single-byte separator usually takes priority.
        """
        for separator in _LONG_SEPARATORS:
            if separator not in self.content:
                continue
            sample = self.split_rows(separator)
            if sample.consistency < _MIN_LONG_SEPARATOR_SUPPORT:
                continue
            alternatives = {
                other.separator
                for other in single_byte_samples
                if other.consistency >= _MIN_LONG_SEPARATOR_SUPPORT
            }
            if not alternatives or self._has_header(sample, roles):
                return sample
            # A space or a bar may be part of the long separator, as in 'a -> b' and 'a|~|b'.
            if alternatives <= {WHITESPACE_SEPARATOR, ord("|")}:
                is_second_word = all(
                    row.fields[1:2] == [separator.decode().strip()]
                    for row in self.split_rows(WHITESPACE_SEPARATOR).regular_rows
                )
                if (
                    is_second_word
                    or sample.integer_pair_fraction >= _MIN_SUPPORT
                    or b"|" in separator
                ):
                    return sample
        return None

    def _has_header(self, sample: RowSample, roles: Roles) -> bool:
        """Return whether the separator of `sample` yields a known header of several columns."""
        index = sample.find_header_index(roles, self.options)
        if index is None or sample.rows[index].filled_count < 2:
            return False
        return len(roles) > 1 or sample.separator != WHITESPACE_SEPARATOR or sample.consistency == 1

    def _select_sample(self, samples: list[RowSample]) -> RowSample:
        """Return the most consistent of `samples`. A tie raises InputError, unless tab is in it."""
        # Spaces are common inside ids, so they separate only where nothing else does.
        candidates = [
            sample
            for sample in samples
            if sample.separator != WHITESPACE_SEPARATOR and sample.consistency >= _MIN_SUPPORT
        ] or samples
        max_consistency = max(sample.consistency for sample in candidates)
        best, *tied = [sample for sample in candidates if sample.consistency == max_consistency]
        alternatives = [
            sample
            for sample in tied
            if sample.separator != COMMA or not best.has_only_decimal_commas()
        ]
        last = samples[-1]  # whitespace is last in _SEPARATORS
        if (
            best.separator == COMMA
            and last.separator == WHITESPACE_SEPARATOR
            and last.consistency >= best.consistency
            and last.has_only_decimal_commas()
        ):
            alternatives.append(last)  # as in 'a b 0,5'
        if alternatives and best.separator != TAB:
            choices = " or ".join(
                quote_value(format_separator(sample.separator))
                for sample in (best, alternatives[0])
            )
            raise InputError(
                f"{self.text_file.file}: the columns of "
                f"{quote_value(self.get_line(best.regular_rows[0]))} may be separated by "
                f"{choices}; name one with {format_option('delimiter')}"
            )
        return best


def _is_list_with_columns(sample: RowSample) -> bool:
    """Return whether the separator of `sample` delimits columns, and is not part of the ids."""
    if sample.separator == WHITESPACE_SEPARATOR or sample.consistency < _MIN_SUPPORT:
        return False
    rows = sample.regular_rows[1:] or sample.regular_rows
    has_numbers = any(all(is_number(row.fields[index]) for row in rows) for index in (0, 1))
    has_dates = any(
        all(is_date(row.fields[index]) for row in rows) for index in range(sample.width)
    )
    return has_numbers or has_dates or sample.separator == TAB

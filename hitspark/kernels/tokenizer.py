"""Split delimited text into rows and fields.

The CSV readers of Arrow and Spark cannot split on runs of whitespace, skip comments, or resume on
the line after an unbalanced quote. Edge files need all three, and each row's text for error
messages.
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.jit import compile_kernel

WHITESPACE_SEPARATOR = ord(" ")  # as a separator, any run of spaces and tabs
PUNCTUATION_SEPARATOR = -1  # also treats commas, colons, semicolons and square brackets as spaces
Separator = int | bytes  # one byte, or several
# Row kinds. A possible comment, such as '#x', may instead start with a vertex id.
DATA_ROW, COMMENT_ROW, POSSIBLE_COMMENT_ROW, OPEN_QUOTE_ROW = range(4)

_TAB, _LF, _CR, _QUOTE = (ord(c) for c in '\t\n\r"')
_PUNCTUATION_TO_SPACES = bytes.maketrans(b",:;[]", b"     ")
# Results of `_find_closing_quote` other than an offset.
_UNQUOTED = -1  # the opening quote is literal text
_NEVER_CLOSED = -2
_INCOMPLETE = -3  # the field may close in the next chunk


class TokenizedRows(NamedTuple):
    """Rows of text, split into fields."""

    offsets: np.ndarray  # all fields, unquoted and trimmed, in Arrow's layout
    data: np.ndarray
    rows: np.ndarray  # of shape (rows, 6), with the columns ROW_START to ROW_KIND
    consumed_bytes: int  # offset of the first row that was not consumed


# Columns of `TokenizedRows.rows`. FILLED_FIELD_COUNT counts up to the last nonempty field.
ROW_START, ROW_END, FIRST_FIELD, FIELD_COUNT, FILLED_FIELD_COUNT, ROW_KIND = range(6)


def split_fields(
    text: bytes, separator: Separator, comment_chars: bytes, stop: int, is_final: bool
) -> TokenizedRows:
    """Tokenize the rows of `text` that start before the offset `stop`, dropping blank rows.

    Each of `comment_chars` starts a comment. Unless `is_final`, a row that may continue past the
    end of `text` is left for the next call.
    """
    if isinstance(separator, bytes):
        # Replace it by a NUL byte, padded to the same length so that row offsets are preserved.
        placeholder = b"\0".ljust(len(separator))
        fields = split_fields(
            text.replace(separator, placeholder), 0, comment_chars, stop, is_final
        )
        if b'"' not in text:
            return fields
        restored = fields.data.tobytes().replace(placeholder, separator)
        return fields._replace(data=np.frombuffer(restored, np.uint8))
    if separator == PUNCTUATION_SEPARATOR:
        text = text.translate(_PUNCTUATION_TO_SPACES)
        separator = WHITESPACE_SEPARATOR
    is_comment_char = np.zeros(256, np.bool_)
    is_comment_char[list(comment_chars)] = True
    return TokenizedRows(
        *_tokenize_bytes(np.frombuffer(text, np.uint8), separator, is_comment_char, stop, is_final)
    )


@compile_kernel
def _is_line_end(byte: int) -> bool:
    """Return whether `byte` is a line feed or a carriage return."""
    return (byte == _LF) | (byte == _CR)


@compile_kernel
def _is_padding(byte: int, separator: int) -> bool:
    """Return whether `byte` is a space, or a tab that is not the `separator`."""
    return byte == WHITESPACE_SEPARATOR or (byte == _TAB and separator != _TAB)


@compile_kernel
def _is_field_end(byte: int, separator: int) -> bool:
    """Return whether `byte` terminates an unquoted field."""
    return (
        byte == separator
        or _is_line_end(byte)
        or (byte == _TAB and separator == WHITESPACE_SEPARATOR)
    )


@compile_kernel
def _find_closing_quote(text: np.ndarray, opening: int, separator: int, is_final: bool) -> int:
    """Return the offset of the quote that closes the field at `opening`, or a negative status.

    `text` has shape (bytes,), and is not modified.
    """
    position = opening + 1
    spans_lines = False
    while position < len(text):
        if text[position] != _QUOTE:
            spans_lines |= _is_line_end(text[position])
            position += 1
        elif position + 1 < len(text) and text[position + 1] == _QUOTE:
            position += 2
        else:
            next_position = position + 1
            while (
                separator != WHITESPACE_SEPARATOR
                and next_position < len(text)
                and _is_padding(text[next_position], separator)
            ):
                next_position += 1
            if next_position == len(text) or _is_field_end(text[next_position], separator):
                return position
            return _NEVER_CLOSED if spans_lines else _UNQUOTED  # as in: "Weird Al" Yankovic
    return _NEVER_CLOSED if is_final else _INCOMPLETE


@compile_kernel
def _tokenize_bytes(
    text: np.ndarray, separator: int, is_comment_char: np.ndarray, stop: int, is_final: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the four fields of `TokenizedRows` for `text`, as `split_fields` describes.

    `text` has shape (bytes,), and the mask `is_comment_char` (256,). Modifies no argument.
    """
    size = len(text)
    max_rows = 1
    max_fields = 2
    for byte in text:
        max_rows += _is_line_end(byte)
        max_fields += _is_field_end(byte, separator)
    rows = np.empty((max_rows, 6), np.int32)
    offsets = np.empty(max_fields, np.int64)
    data = np.empty(size, np.uint8)
    offsets[0] = position = row_count = field_count = 0

    while position < min(stop, size):
        row_start = position
        first_field = field_count
        filled_count = 0
        kind = DATA_ROW
        data_size = offsets[field_count]
        while True:
            while position < size and _is_padding(text[position], separator):
                position += 1
            if separator == WHITESPACE_SEPARATOR and (
                position == size or _is_line_end(text[position])
            ):
                break
            if position < size and is_comment_char[text[position]]:
                is_standalone = (
                    position + 1 == size
                    or text[position + 1] <= WHITESPACE_SEPARATOR
                    or is_comment_char[text[position + 1]]
                )
                if field_count == first_field:
                    kind = COMMENT_ROW if is_standalone else POSSIBLE_COMMENT_ROW
                if kind == COMMENT_ROW or (
                    is_standalone and separator == WHITESPACE_SEPARATOR and kind == DATA_ROW
                ):
                    break
            closing = _UNQUOTED
            if position < size and text[position] == _QUOTE and kind == DATA_ROW:
                closing = _find_closing_quote(text, position, separator, is_final)
            if closing == _INCOMPLETE:
                position = size
                break
            if closing == _NEVER_CLOSED:
                kind = OPEN_QUOTE_ROW
                break
            if closing == _UNQUOTED:
                while position < size and not _is_field_end(text[position], separator):
                    data[data_size] = text[position]
                    data_size += 1
                    position += 1
                while data_size > offsets[field_count] and _is_padding(
                    data[data_size - 1], separator
                ):
                    data_size -= 1
            else:
                position += 1
                while position < closing:
                    data[data_size] = text[position]
                    data_size += 1
                    position += 2 if text[position] == _QUOTE else 1
                while position < size and not _is_field_end(text[position], separator):
                    position += 1
            field_count += 1
            offsets[field_count] = data_size
            if data_size > offsets[field_count - 1]:
                filled_count = field_count - first_field
            if position == size or _is_line_end(text[position]):
                break
            position += 1

        while position < size and not _is_line_end(text[position]):
            position += 1
        if position == size and not is_final:
            position = row_start
            field_count = first_field
            break
        if filled_count or kind != DATA_ROW:
            for column, value in enumerate(
                (row_start, position, first_field, field_count - first_field, filled_count, kind)
            ):
                rows[row_count, column] = value
            row_count += 1
        position += 1
    return offsets[: field_count + 1], data, rows[:row_count], min(position, size)

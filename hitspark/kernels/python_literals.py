"""Locate the fields of lines that contain Python literals, without evaluating them.

`data`, of shape (bytes,), is the text, and `key`, of shape (key length,), a dictionary key without
its quotes. No kernel here modifies an argument.
"""

import numpy as np

from hitspark.kernels.jit import compile_kernel

_SPACE, _TAB, _COMMA, _COLON, _ESCAPE, _BRACE, _PARENTHESIS = map(ord, " \t,:\\{(")
_DEPTH_CHANGE = np.array([(byte in b"([{") - (byte in b")]}") for byte in range(256)], np.int8)
_IS_SPECIAL = np.array([byte in b"([{)]}'\"\\ \t,:;|" for byte in range(256)])
_QUOTES = tuple(b"'\"")


@compile_kernel(inline=True)
def _is_separator(byte: int, separator: int) -> bool:
    """Return whether `byte` separates fields. A tab also does if `separator` is a space."""
    return byte == separator or (byte == _TAB and separator == _SPACE)


@compile_kernel(inline=True)
def _find_literal_end(data: np.ndarray, position: int, end: int, delimiter: int) -> int:
    """Return the offset of the first top-level `delimiter` or closing bracket from `position`.

    Returns `end` if there is none, or -1 if a bracket or quote is still open there.
    """
    depth = 0
    quote = 0
    while position < end:
        byte = data[np.uint64(position)]
        if not _IS_SPECIAL[byte] and byte != delimiter:
            pass
        elif quote:
            position += byte == _ESCAPE
            quote = 0 if byte == quote else quote
        elif depth == 0 and (_is_separator(byte, delimiter) or _DEPTH_CHANGE[byte] < 0):
            return position
        elif byte in _QUOTES:
            quote = byte
        else:
            depth += _DEPTH_CHANGE[byte]
        position += 1
    return -1 if depth or quote else end


@compile_kernel(inline=True)
def _find_dict_value(data: np.ndarray, position: int, end: int, key: np.ndarray) -> tuple[int, int]:
    """Return the (start, end) offsets of the value of `key` in the dictionary at `position`.

    A wrapper such as np.float64(...) is excluded. Returns (`end`, `end`) if `key` is missing.
    """
    while position < end:
        position += 1
        while data[position] == _SPACE and position < end:
            position += 1
        colon = _find_literal_end(data, position, end, _COLON)
        value_end = _find_literal_end(data, colon + 1, end, _COMMA) if 0 <= colon < end else -1
        if value_end < 0:
            break
        is_key = colon - position == len(key) + 2
        for offset in range(len(key) if is_key else 0):
            is_key &= data[position + 1 + offset] == key[offset]
        if is_key:
            value_start = colon + 1 + (data[colon + 1] == _SPACE)
            # Look for the parenthesis of a wrapper such as np.int8( or np.float64(.
            for offset in range(value_start + 4, min(value_start + 12, value_end)):
                if data[offset] == _PARENTHESIS and data[value_start + 2] == ord("."):
                    return offset + 1, value_end - 1
            return value_start, value_end
        position = value_end
    return end, end


@compile_kernel
def split_literals(
    offsets: np.ndarray, data: np.ndarray, lines: np.ndarray, separator: int, key: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spans of each line's source, target and value, and whether the line is valid.

    `offsets`, of shape (strings + 1,), and `data` are Arrow's string buffers, and `lines`, of shape
    (lines,), selects strings. The spans have shape (lines, 6), as three (start, end) pairs, and the
    flags (lines,). An endpoint may be a tuple. The value is the third field, or its entry for `key`
    if it is a dictionary.
    """
    spans = np.empty((len(lines), 6), np.int64)
    is_valid = np.zeros(len(lines), np.bool_)
    for row in range(len(lines)):
        position = offsets[lines[row]]
        end = offsets[lines[row] + 1]
        field_count = 0
        for column in range(6):
            spans[row, column] = end
        while position < end and field_count < 3:
            field_end = position
            if data[position] == _PARENTHESIS or data[position] == _BRACE:
                field_end = _find_literal_end(data, position, end, separator)
            else:
                while field_end < end and not _is_separator(data[np.uint64(field_end)], separator):
                    field_end += 1
            if field_end <= position:
                break
            spans[row, 2 * field_count] = position
            spans[row, 2 * field_count + 1] = field_end
            if data[position] == _BRACE:
                if field_count < 2:
                    break
                spans[row, 4], spans[row, 5] = _find_dict_value(data, position, field_end - 1, key)
            position = min(field_end + 1, end)
            field_count += 1
            while position < end and _is_separator(data[position], _SPACE):
                position += 1
        is_valid[row] = position == end and field_count >= 2
    return spans, is_valid

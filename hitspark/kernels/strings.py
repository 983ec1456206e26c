"""Parse and search strings in Arrow's layout: string i is data[offsets[i]:offsets[i + 1]].

`offsets` has shape (strings + 1,) and `data` (bytes,). No kernel here modifies an argument.
"""

import numpy as np

from hitspark.kernels.jit import compile_kernel

_MINUS, _PLUS, _POINT, _ZERO, _E = map(ord, "-+.0e")
_IS_NONZERO_BYTE = np.array([byte not in b"0.,e+" for byte in range(256)])
_MAX_EXACT_INTEGER = 2**53  # float64 represents every integer below this
_MAX_INT64_DIGITS = 19
_LOWERCASE_BIT = 32  # of an ASCII letter


@compile_kernel
def parse_integers(offsets: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, int]:
    """Return the strings as int64, of shape (strings,), and the first invalid index, or -1.

    A string is invalid unless its integer prints back identically. Parsing stops there.
    """
    values = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(values)):
        position, end = offsets[row], offsets[row + 1]
        is_negative = position < end and data[position] == _MINUS
        position += is_negative
        if not 1 <= end - position <= _MAX_INT64_DIGITS or (
            data[position] == _ZERO and (is_negative or end - position > 1)
        ):
            return values, row
        magnitude = np.uint64(0)
        for digit_position in range(position, end):
            digit = np.int64(data[digit_position]) - _ZERO
            if not 0 <= digit <= 9:
                return values, row
            magnitude = magnitude * np.uint64(10) + np.uint64(digit)
        if magnitude > np.uint64(2**63 - 1) + np.uint64(is_negative):
            return values, row
        values[row] = -np.int64(magnitude) if is_negative else np.int64(magnitude)
    return values, -1


@compile_kernel
def parse_integral_floats(offsets: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Parse the strings that are integers in float notation, such as 2.0 or 1.200e+02.

    Returns (int64 values, mask of those strings), both of shape (strings,).
    """
    values = np.zeros(len(offsets) - 1, np.int64)
    is_parsed = np.zeros(len(offsets) - 1, np.bool_)
    for row in range(len(values)):
        position = offsets[row]
        end = offsets[row + 1]
        exponent = -1
        is_negative = position < end and data[position] == _MINUS
        position += is_negative
        if end - position > 4 and data[end - 4] | _LOWERCASE_BIT == _E and data[end - 3] == _PLUS:
            tens = data[end - 2] - _ZERO
            ones = data[end - 1] - _ZERO
            if 0 <= tens <= 1 and 0 <= ones <= 9:
                end = end - 4
                exponent = 10 * tens + ones
        point = position
        while point < end and data[point] != _POINT:
            point += 1
        is_float = point < end - 1 or (point == end and exponent >= 0)
        if not is_float or point == position or (data[position] == _ZERO and point > position + 1):
            continue
        magnitude = 0
        last_integer_digit = point + max(exponent, 0)
        is_integral = True
        for digit_position in range(position, max(end, last_integer_digit + 1)):
            digit = data[digit_position] - _ZERO if digit_position < end else 0
            if digit_position != point:
                magnitude = (
                    magnitude * 10 + digit if digit_position <= last_integer_digit else magnitude
                )
                is_integral = (
                    0 <= digit <= (9 if digit_position <= last_integer_digit else 0)
                    and magnitude < _MAX_EXACT_INTEGER
                )
                if not is_integral:
                    break
        values[row] = -magnitude if is_negative else magnitude
        is_parsed[row] = is_integral
    return values, is_parsed


@compile_kernel
def find_nonzero_cells(
    offsets: np.ndarray, data: np.ndarray, first_cells: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (rows, columns), each of shape (nonzeros,), of the nonzero cells of a text matrix.

    Row r is the `width` strings from `first_cells[r]`, of shape (rows,). A cell is zero if it is
    empty or looks like 0, 0.0 or 0e+00.
    """
    rows, columns = np.empty((2, len(first_cells) * width + 1), np.int32)
    count = 0
    for row in range(len(first_cells)):
        for column in range(width):
            cell = np.uint64(first_cells[row] + column)
            is_nonzero = False
            for position in range(
                np.uint64(offsets[cell]), np.uint64(offsets[cell + np.uint64(1)])
            ):
                is_nonzero |= _IS_NONZERO_BYTE[data[position]]
            rows[count] = row
            columns[count] = column
            count += is_nonzero
    return rows[:count], columns[:count]


@compile_kernel
def bisect_strings(
    sorted_offsets: np.ndarray, sorted_data: np.ndarray, offsets: np.ndarray, data: np.ndarray
) -> np.ndarray:
    """Return, for each string, the count of sorted strings that are bytewise <= it.

    `sorted_offsets` and `sorted_data` have the same layout. The result has shape (strings,).
    """
    counts = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(counts)):
        low = 0
        high = len(sorted_offsets) - 1
        while low < high:
            middle = (low + high) // 2
            position, end = offsets[row], offsets[row + 1]
            sorted_position, sorted_end = sorted_offsets[middle], sorted_offsets[middle + 1]
            while (
                position < end
                and sorted_position < sorted_end
                and data[position] == sorted_data[sorted_position]
            ):
                position += 1
                sorted_position += 1
            if sorted_position == sorted_end or (
                position < end and data[position] > sorted_data[sorted_position]
            ):
                low = middle + 1
            else:
                high = middle
        counts[row] = low
    return counts

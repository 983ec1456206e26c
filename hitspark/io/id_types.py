"""Conversion of ids that are neither integers nor text: UUIDs, bytes, and lists of ids."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.ids import TEXT, combine_chunks, get_string_buffers

# Bytes that are printable UTF-8, by the table in RFC 3629.
_PRINTABLE_UTF8 = (
    r"^([\x20-\x7e]|([\xc2-\xdf]|\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|([\xe1-\xec\xee\xef]"
    r"|\xf0[\x90-\xbf]|[\xf1-\xf3][\x80-\xbf]|\xf4[\x80-\x8f])[\x80-\xbf])[\x80-\xbf])*$"
)


def decode_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return `column` as one array, without a dictionary encoding, extension type or view type."""
    column = combine_chunks(column)
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    view_types = {"string_view": TEXT, "binary_view": pa.large_binary()}
    if pa.types.is_dictionary(column.type):
        return decode_array(column.dictionary).take(column.indices)
    if is_list_type(column.type) and (data_type := view_types.get(str(column.type.value_type))):
        return column.cast(pa.large_list(data_type))
    return column.cast(view_types[str(column.type)]) if str(column.type) in view_types else column


def is_list_type(data_type: pa.DataType) -> bool:
    """Return whether `data_type` is a list, large list or fixed-size list."""
    return isinstance(data_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def is_binary_type(data_type: pa.DataType) -> bool:
    """Return whether `data_type` is binary, large binary or fixed-size binary."""
    return data_type in (pa.binary(), pa.large_binary()) or pa.types.is_fixed_size_binary(data_type)


def format_binary_ids(column: pa.Array) -> pa.Array:
    """Return binary ids as text: 16-byte ids as UUIDs, others as printable UTF-8 or else as hex."""
    raw = column.cast(pa.large_binary())
    offsets, content = get_string_buffers(raw)
    buffers = [None, pa.py_buffer(2 * offsets), pa.py_buffer(content.tobytes().hex().encode())]
    hex_digits = pc.if_else(raw.is_valid(), pa.Array.from_buffers(TEXT, len(raw), buffers), None)
    if column.type == pa.binary(16):
        return pc.replace_substring_regex(hex_digits, "(.{8})(.{4})(.{4})(.{4})", r"\1-\2-\3-\4-")
    is_text = pc.match_substring_regex(raw, _PRINTABLE_UTF8)
    return pc.if_else(is_text, raw, hex_digits.cast(pa.large_binary())).cast(TEXT)


def parse_lists(cells: pa.Array) -> pa.Array:
    """Parse text such as [1, 4] or ['a', 'b, c'], as pandas and JSON write it, into lists."""
    contents = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, r"^\[|\]$", ""))
    item_pattern = r"""\s*(?:'([^']*)'|"([^"]*)"|([^,]*[^,\s]))\s*(?:,|$)"""
    nul_terminated = pc.replace_substring_regex(contents, item_pattern, "\\1\\2\\3\0")
    lists = pc.split_pattern(pc.utf8_rtrim(nul_terminated, "\0"), "\0")
    return pc.if_else(pc.equal(contents, ""), pa.scalar(None, lists.type), lists)


def flatten_list_column(
    columns: Mapping[str, pa.Array], role: str
) -> tuple[dict[str, pa.Array], np.ndarray]:
    """Return `columns` with a row for each id in the lists of `role`, and each row's parent row.

    Another list column, such as the weights, is flattened too if its lists have the same lengths.
    """
    lengths = pc.list_value_length(columns[role]).fill_null(0)
    parent_rows = np.arange(len(lengths)).repeat(lengths.to_numpy())

    def expand_column(column: pa.Array) -> pa.Array:
        """Flatten `column` if its lists have the same lengths, and else repeat its values."""
        if is_list_type(column.type) and pc.list_value_length(column).fill_null(0).equals(lengths):
            return decode_array(column.flatten())
        return column.take(parent_rows)

    return {name: expand_column(column) for name, column in columns.items()}, parent_rows

"""Operations on Arrow arrays of vertex ids, which are all int64 or all strings."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from numbers import Integral
from uuid import UUID

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, quote_value
from hitspark.kernels.hashing import factorize_integers, hash_strings
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.strings import bisect_strings, parse_integers, parse_integral_floats

INTEGER = pa.int64()
TEXT = pa.large_string()

_MIN_IDS_FOR_KERNEL = 1_000_000  # fewer integers are factorized by Arrow
_MAX_SLOTS_PER_ID = 8  # the size limit of a direct-address table, per id that is looked up
_BINARY_SEARCH_COST = 8  # of one string, relative to hashing one string


def combine_chunks(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return `column` as one contiguous array."""
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def get_string_buffers(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Return zero-copy views of the offsets and the UTF-8 bytes of a large_string array."""
    _, offsets, data = texts.buffers()
    starts = np.frombuffer(offsets or bytes(8), np.int64)[texts.offset :][: len(texts) + 1]
    content = np.frombuffer(data or b"", np.uint8)
    return as_read_only(starts), as_read_only(content)


def try_parse_integers(texts: pa.Array) -> tuple[pa.Array, str | None]:
    """Return (integers, None) if all `texts` are canonical integers.

    Otherwise return (`texts`, the first string that does not round-trip through int64).
    """
    values, first_invalid_index = parse_integers(*get_string_buffers(texts))
    return (
        (pa.array(values), None)
        if first_invalid_index < 0
        else (texts, texts[first_invalid_index].as_py())
    )


def normalize_float_ids(texts: pa.Array) -> pa.Array:
    """Return `texts` with each integral float rewritten as an integer: "7.0" becomes "7"."""
    values, is_float = parse_integral_floats(*get_string_buffers(texts))
    if not is_float.any():
        return texts
    return pc.if_else(pa.array(is_float), pa.array(values).cast(TEXT), texts)


def add_prefix(prefix: str, ids: pa.Array) -> pa.Array:
    """Return `ids` as strings that start with `prefix`."""
    return pc.binary_join_element_wise(pa.scalar(prefix, TEXT), ids.cast(TEXT), pa.scalar("", TEXT))


def remove_prefix(prefix: str, ids: pa.Array) -> pa.Array:
    """Return `ids` without `prefix`, which each of them must start with."""
    return pc.utf8_replace_slice(ids, 0, len(prefix), "")


def get_id_hash_keys(ids: pa.Array) -> np.ndarray:
    """Return a 64-bit hash key for each id: the integer itself, or the hash of the string."""
    return ids.to_numpy() if ids.type == INTEGER else hash_strings(*get_string_buffers(ids))


def bisect_ids(boundaries: pa.Array, ids: pa.Array) -> np.ndarray:
    """Return, for each id, the number of sorted `boundaries` that are at most that id."""
    if ids.type == INTEGER:
        return np.searchsorted(boundaries.to_numpy(), ids.to_numpy(), side="right")
    return bisect_strings(*get_string_buffers(boundaries), *get_string_buffers(ids))


def factorize_sorted(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the sorted distinct ids, and the index of each of `ids` in them."""
    if ids.type == INTEGER and len(values := ids.to_numpy()):
        first_id = values.min()
        if (slot_count := int(values.max()) - int(first_id) + 1) <= len(values):
            offsets = values - first_id  # dense ids need neither hashing nor sorting
            is_present = np.zeros(slot_count, bool)
            is_present[offsets] = True
            ranks = np.cumsum(is_present, dtype=np.int32) - 1
            return pa.array(first_id + np.flatnonzero(is_present)), ranks[offsets]
    distinct, codes = factorize_ids(ids)
    if ids.type == INTEGER:
        order = _argsort_integers(distinct.to_numpy())
    else:
        order = pc.sort_indices(distinct).to_numpy()
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order), dtype=np.int32)
    return distinct.take(order), rank[codes]


def _argsort_integers(values: np.ndarray) -> np.ndarray:
    """Return `np.argsort(values)`.

    If a value and its index fit in 63 bits together, sorting the packed pairs is much faster.
    """
    index_bits = len(values).bit_length()
    if not len(values) or (int(values.max()) - int(values.min())).bit_length() + index_bits > 63:
        return np.argsort(values)
    packed = (values - values.min()) << index_bits | np.arange(len(values))
    packed.sort()
    return packed & ((1 << index_bits) - 1)


def argsort_codes(codes: np.ndarray) -> np.ndarray:
    """Return the stable order of 31-bit `codes`, several times faster than a stable argsort."""
    return np.sort(codes.astype(np.int64) << 32 | np.arange(len(codes))) & 0xFFFFFFFF


def group_by_code(codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each distinct value of the 31-bit `codes` in ascending order, with its positions."""
    counts = np.bincount(codes)
    if len(counts) <= 1 << 16:
        order = np.argsort(codes.astype(np.uint16), kind="stable")  # a radix sort
    else:
        order = argsort_codes(codes)
    distinct = np.flatnonzero(counts)
    return zip(distinct.tolist(), np.split(order, counts[distinct].cumsum()), strict=False)


def factorize_ids(ids: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """Return the distinct ids in order of first occurrence, and each id's index in them."""
    if ids.type == INTEGER and len(ids) >= _MIN_IDS_FOR_KERNEL:
        distinct, codes = factorize_integers(ids.to_numpy())
        return pa.array(distinct), codes
    encoded = ids.dictionary_encode()
    return encoded.dictionary, encoded.indices.to_numpy()


def find_positions(sorted_ids: pa.Array, ids: pa.Array) -> np.ndarray:
    """Return the index of each id in the sorted, distinct `sorted_ids`, or -1 if it is absent."""
    if not len(sorted_ids):
        return np.full(len(ids), -1)
    if ids.type != INTEGER:
        if len(ids) * _BINARY_SEARCH_COST > len(sorted_ids):
            return pc.index_in(ids, value_set=sorted_ids).fill_null(-1).to_numpy()
        positions = np.maximum(bisect_ids(sorted_ids, ids) - 1, 0)
        return np.where(pc.equal(sorted_ids.take(positions), ids), positions, -1)
    sorted_values = sorted_ids.to_numpy()
    query_values = ids.to_numpy()
    if int(sorted_values[-1]) - int(sorted_values[0]) < _MAX_SLOTS_PER_ID * len(query_values):
        # A direct-address table costs one cache miss per id, and a binary search many.
        slots = np.zeros(sorted_values[-1] - sorted_values[0] + 1, np.int64)
        slots[sorted_values - sorted_values[0]] = np.arange(len(sorted_values))
        positions = slots.take(query_values - sorted_values[0], mode="clip")
    else:
        positions = np.searchsorted(sorted_values, query_values)
    return np.where(sorted_values.take(positions, mode="clip") == query_values, positions, -1)


def parse_integers_or_null(texts: pa.Array) -> pa.Array:
    """Parse each canonical integer or integral float in `texts` as int64. The rest are null."""
    with suppress(pa.ArrowInvalid):
        integers = texts.cast(INTEGER)
        if integers.cast(texts.type).equals(texts):
            return integers  # the common case, and much faster to test
    texts = normalize_float_ids(texts)
    canonical = pc.if_else(pc.match_substring_regex(texts, r"^(0|-?[1-9]\d{0,18})$"), texts, None)
    # 19 digits can overflow int64, so the range is checked in decimal.
    decimals = canonical.cast(pa.decimal128(20))
    low, high = (pa.scalar(limit, pa.decimal128(20)) for limit in (-(2**63), 2**63 - 1))
    is_in_range = pc.and_(pc.greater_equal(decimals, low), pc.less_equal(decimals, high))
    return pc.if_else(is_in_range, canonical, None).cast(pa.int64())


def to_id_array(values: Iterable[object]) -> pa.Array:
    """Return `values` as an Arrow array of their common type, or else of strings."""
    values = values if hasattr(values, "__array__") else list(values)
    try:
        return pa.array(values, from_pandas=True)
    except pa.ArrowException, OverflowError, UnicodeError:
        return pa.array([_format_id(value) for value in values], TEXT)


def _format_id(value: object) -> str | None:
    """Return the id `value` as a string, or None for a missing value."""
    if isinstance(value, str | Integral | UUID):
        return str(value).encode(errors="backslashreplace").decode()
    if value is None or str(value) in ("nan", "<NA>"):
        return None
    raise InputError(f"an id must be an integer or text, not {quote_value(repr(value))}")

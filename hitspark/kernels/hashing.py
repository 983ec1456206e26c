"""Hash functions that are identical across machines and runs, and integer factorization."""

import numpy as np

from hitspark.kernels.jit import as_read_only, compile_kernel
from hitspark.kernels.simd import prefetch

_INITIAL_SLOT_COUNT = 1 << 10
_PREFETCH_DISTANCE = 16  # in values


@compile_kernel
def hash_uint64(value: np.uint64) -> np.uint64:
    """Return the SplitMix64 hash of `value` (Steele, Lea and Flood)."""
    value = value + np.uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


def hash_rows(*columns: np.ndarray) -> np.ndarray:
    """Return one hash per row of `columns`, which have shape (rows,) and 8-byte elements."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        _hash_column(hashes, as_read_only(column.view(np.uint64)))
    return hashes


def sum_row_hashes(*columns: np.ndarray) -> int:
    """Return an order-independent hash of the rows of `columns`.

    A graph is symmetric if swapping its source and target columns preserves this hash.
    """
    return int(hash_rows(*columns).sum())


@compile_kernel
def _hash_column(hashes: np.ndarray, bits: np.ndarray) -> None:
    """Set `hashes = hash_uint64(hashes ^ bits)` in place. Both arrays have shape (rows,)."""
    for row in range(len(hashes)):
        hashes[row] = hash_uint64(hashes[row] ^ bits[row])


@compile_kernel
def hash_strings(offsets: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return the 64-bit FNV-1a hash of each string, with shape (strings,).

    `offsets`, of shape (strings + 1,), and `data`, of shape (bytes,), are Arrow's string buffers.
    Modifies no argument.
    """
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(hashes)):
        value = np.uint64(0xCBF29CE484222325)
        for position in range(offsets[row], offsets[row + 1]):
            value = (value ^ np.uint64(data[position])) * np.uint64(0x100000001B3)
        hashes[row] = value
    return hashes


def factorize_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct `values` in order of first appearance, and each value's index in them.

    Hash table slots are prefetched. Arrow's implementation has a cache miss per value once its
    table outgrows the CPU cache.
    """
    distinct = np.empty_like(values)
    codes = np.empty(len(values), np.int32)
    slot_count = _INITIAL_SLOT_COUNT
    encoded_count = 0
    distinct_count = 0
    while encoded_count < len(values):
        table = np.zeros(2 * slot_count, np.int64)
        _insert_values(
            table,
            as_read_only(distinct[:distinct_count]),
            distinct,
            np.empty(distinct_count, np.int32),
            0,
        )
        batch_count, distinct_count = _insert_values(
            table,
            as_read_only(values[encoded_count:]),
            distinct,
            codes[encoded_count:],
            distinct_count,
        )
        slot_count = 2 * slot_count
        encoded_count = encoded_count + batch_count
    return distinct[:distinct_count], codes


@compile_kernel
def _insert_values(
    table: np.ndarray,
    values: np.ndarray,
    distinct: np.ndarray,
    codes: np.ndarray,
    distinct_count: int,
) -> tuple[int, int]:
    """Encode `values` until `table` is half full, and return (values encoded, distinct count).

    `table` has shape (2 * slots,): each slot is a value and its code + 1, or 0 if free. `values`
    and `codes` have shape (values,), and `distinct` (capacity,), of which `distinct_count` are in
    use. Modifies `table`, `distinct` and `codes`.
    """
    mask = len(table) - 2
    for row in range(len(values)):
        if row + _PREFETCH_DISTANCE < len(values):
            prefetch(
                table, np.int64(hash_uint64(np.uint64(values[row + _PREFETCH_DISTANCE]))) & mask
            )
        value = values[row]
        slot = np.int64(hash_uint64(np.uint64(value))) & mask
        while table[slot + 1] and table[slot] != value:
            slot = (slot + 2) & mask
        if not table[slot + 1]:
            if 4 * distinct_count >= len(table):
                return row, distinct_count
            distinct[distinct_count] = table[slot] = value
            distinct_count += 1
            table[slot + 1] = distinct_count
        codes[row] = table[slot + 1] - 1
    return len(values), distinct_count

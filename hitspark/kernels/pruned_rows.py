"""Aggregate sparse rows, and prune each to its largest entries.

A packed entry is one 64-bit word: a positive float32 in the high half, and the bitwise complement
of its column in the low half. So entries sort by value and then by descending column, no two are
equal, and a tie at the cutoff keeps the smallest column. Sums are accumulated in float64 in arc
order, so they do not depend on how rows are divided among blocks and threads. Signed rows may also
have negative entries, and are pruned by magnitude.

A row is accumulated in an open-addressing hash table: `keys` holds the complemented columns, with 0
in free slots, and `sums` the values. Both have shape (slots,).
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.simd import prefetch

MAX_PACKED_COLUMNS = 2**32 - 1
FLOAT32_EPSILON = 2.0**-23  # bound on the relative error of storing an entry

_COLUMN_MASK = np.uint64(MAX_PACKED_COLUMNS)
_VALUE_SHIFT = np.uint64(32)
_ONE = np.uint64(1)
_SIGN_SHIFT = np.uint64(63)
_FIBONACCI_MULTIPLIER = np.uint64(0x9E3779B9)  # for Fibonacci hashing
_BIN_SHIFT = np.uint64(52)  # keeps the exponent and 3 mantissa bits: 8 bins per power of two
HISTOGRAM_BINS = 2048
_MAX_LOW_LOAD_SLOTS = 1 << 15  # up to this size, the load factor is at most 1/8
_OFFSET_PREFETCH_DISTANCE = 6  # in arcs
_ENTRY_PREFETCH_DISTANCE = 2  # in arcs
_MAX_PREFETCHED_ENTRIES = 128  # per row
_ENTRIES_PER_CACHE_LINE = 8


Hashing = tuple[np.uint64, np.uint64]  # (multiplier, slot mask)


class PrunedRows(NamedTuple):
    """A sparse matrix with a bounded number of packed entries per row."""

    starts: np.ndarray  # row i is entries[starts[i] : ends[i]], in no order
    ends: np.ndarray
    entries: np.ndarray
    loss: np.ndarray  # per row, a bound on the pruning error of any one entry


class AggregationTerms(NamedTuple):
    """The optional terms of `aggregate_rows`. An empty array or table disables its term."""

    factors: np.ndarray  # per output row, the multiplier of the sum over its arcs
    scales: np.ndarray  # per input row, its multiplier
    addend: PrunedRows  # added row by row
    diagonal: np.ndarray  # per output row, added in column first_vertex + row
    is_absorbing: bool  # whether `diagonal` replaces the sum in that column
    excluded: Csr  # per output row, the columns to drop
    jaccard_degrees: np.ndarray  # per output row; converts common neighbors to Jaccard indices
    first_vertex: int
    is_signed: bool  # whether to keep negative sums


def pack_entries(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the packed entries for `columns` and `values`, which have the same shape."""
    bits = values.astype(np.float32).view(np.uint32).astype(np.uint64)
    return bits << _VALUE_SHIFT | _COLUMN_MASK - columns.astype(np.uint64)


def unpack_columns(entries: np.ndarray) -> np.ndarray:
    """Return the columns of the packed `entries`, as int64."""
    return (~entries.astype(np.uint32)).astype(np.int64)


def unpack_values(entries: np.ndarray) -> np.ndarray:
    """Return the values of the packed `entries`, as float64."""
    return (entries >> _VALUE_SHIFT).astype(np.uint32).view(np.float32).astype(float)


@compile_kernel
def count_terms(arcs: Csr, lengths: np.ndarray, counts: np.ndarray) -> None:
    """Compute counts[row] += Σ lengths[v], over the arcs (row, v).

    `lengths` has shape (input rows,) and `counts` (rows,). Modifies only `counts`.
    """
    for row in range(len(counts)):
        for arc in range(arcs.indptr[row], arcs.indptr[row + 1]):
            counts[row] += lengths[arcs.indices[arc]]


@compile_kernel(inline=True)
def _unpack_value(entry: np.uint64) -> float:
    """Return the value of the packed `entry`."""
    return float(np.uint32(entry >> _VALUE_SHIFT).view(np.float32))


@compile_kernel(inline=True)
def _hash_to_slot(key: np.uint64, hash_parameters: Hashing) -> np.uint64:
    """Return the first slot to probe for `key`."""
    return (key * hash_parameters[0] >> _VALUE_SHIFT) & hash_parameters[1]


@compile_kernel(inline=True)
def _is_collision(slot_key: np.uint64, key: np.uint64) -> bool:
    """Return whether `slot_key` is neither `key` nor 0, as one well-predicted comparison."""
    return bool(np.int64((slot_key - _ONE) | ((slot_key ^ key) - _ONE)) >= 0)


@compile_kernel(inline=True)
def _find_slot(keys: np.ndarray, key: np.uint64, hash_parameters: Hashing) -> np.uint64:
    """Return the slot of `key` in `keys`, or the free slot where it belongs. Modifies nothing."""
    slot = _hash_to_slot(key, hash_parameters)
    while _is_collision(keys[slot], key):
        slot = (slot + _ONE) & hash_parameters[1]
    return slot


@compile_kernel(inline=True)
def _choose_hash_parameters(term_count: int, column_count: int) -> Hashing:
    """Return the (multiplier, slot mask) of a hash table for a sum of `term_count` terms.

    The table is sized by the row, so it stays in the CPU cache for any `column_count`.
    """
    slot_count = 64
    while slot_count < column_count and slot_count < max(
        min(8 * term_count, _MAX_LOW_LOAD_SLOTS), 2 * term_count
    ):
        slot_count *= 2
    # With a slot for every column, the hash is the identity.
    multiplier = (
        np.uint64(slot_count) * _FIBONACCI_MULTIPLIER
        if slot_count < column_count
        else _ONE << _VALUE_SHIFT
    )
    return multiplier, np.uint64(slot_count - 1)


@compile_kernel
def aggregate_rows(
    arcs: Csr,
    table: PrunedRows,
    terms: AggregationTerms,
    term_counts: np.ndarray,
    capacities: np.ndarray,
    column_count: int,
    row_range: tuple[int, int],
    out: PrunedRows,
    returns: np.ndarray,
) -> None:
    """Write the largest entries of a weighted sum of `table` rows to each row of `out`.

        sum(row) = factors[row] Σ_v weight(row, v) scales[v] table(v) + addend(row) + diagonal.

    Processes the rows in `row_range`. `term_counts`, of shape (rows,), bounds each sum's entry
    count, and is 0 for a row to skip. `capacities`, of shape (rows,), is the number of entries to
    keep.

    Modifies `ends`, `entries` and `loss` of `out`, and `returns`, of shape (2, rows), which
    receives the sum in the row's own column and the bound on its pruning error.
    """
    max_term_count = 1
    for row in range(*row_range):
        max_term_count = max(max_term_count, min(term_counts[row], column_count))
    slot_count = np.int64(_choose_hash_parameters(max_term_count, column_count)[1]) + 1
    keys = np.zeros(slot_count, np.uint32)
    sums = np.zeros(slot_count)
    used_slots = np.empty(max_term_count + 1, np.uint32)
    candidates = np.empty(max_term_count + 1, np.uint64)
    histogram = np.zeros(HISTOGRAM_BINS, np.int32)
    addend = terms.addend
    last_arc = len(arcs.indices) - 1

    # A closure without slices, since Numba would otherwise update reference counts per arc.
    def accumulate_entries(
        entries: np.ndarray,
        start: int,
        end: int,
        weight: float,
        hash_parameters: Hashing,
        used_count: np.uint64,
    ) -> np.uint64:
        for index in range(np.uint64(start), np.uint64(end)):
            key = entries[index] & _COLUMN_MASK
            slot = _hash_to_slot(key, hash_parameters)
            while _is_collision(keys[slot], key):
                slot = (slot + _ONE) & hash_parameters[1]
            used_slots[used_count] = slot
            used_count += np.uint64(keys[slot] == 0)
            sums[slot] += weight * _unpack_value(entries[index])
            keys[slot] = key
        return used_count

    for row in range(*row_range):
        if not term_counts[row]:
            continue
        hash_parameters = _choose_hash_parameters(min(term_counts[row], column_count), column_count)
        used_count = np.uint64(0)
        loss = 0.0
        for arc in range(arcs.indptr[row], arcs.indptr[row + 1]):
            neighbor = arcs.indices[arc]
            weight = terms.factors[row] * (arcs.data[arc] if len(arcs.data) else 1.0)
            weight *= terms.scales[neighbor] if len(terms.scales) else 1.0
            loss += weight * table.loss[neighbor]
            # Rows are scattered in memory: prefetch their offsets first, and then their entries.
            far_neighbor, near_neighbor = (
                arcs.indices[min(arc + _OFFSET_PREFETCH_DISTANCE, last_arc)],
                arcs.indices[min(arc + _ENTRY_PREFETCH_DISTANCE, last_arc)],
            )
            prefetch(table.starts, far_neighbor)
            prefetch(table.ends, far_neighbor)
            prefetch(table.loss, far_neighbor)
            for index in range(
                table.starts[near_neighbor],
                min(
                    table.ends[near_neighbor], table.starts[near_neighbor] + _MAX_PREFETCHED_ENTRIES
                ),
                _ENTRIES_PER_CACHE_LINE,
            ):
                prefetch(table.entries, index)
            used_count = accumulate_entries(
                table.entries,
                table.starts[neighbor],
                table.ends[neighbor],
                weight,
                hash_parameters,
                used_count,
            )
        if len(addend.starts):
            loss += addend.loss[row]
            used_count = accumulate_entries(
                addend.entries,
                addend.starts[row],
                addend.ends[row],
                1.0,
                hash_parameters,
                used_count,
            )

        if len(terms.jaccard_degrees):
            _convert_to_jaccard(
                arcs, table, row, terms.jaccard_degrees[row], keys, sums, hash_parameters
            )
            for index in range(np.int64(used_count)):  # zero adjacent pairs with no common neighbor
                sums[used_slots[index]] = min(sums[used_slots[index]], 0.0)
        # Apply the diagonal term and the exclusions.
        diagonal_key = _COLUMN_MASK - np.uint64(terms.first_vertex + row)
        slot = _find_slot(keys, diagonal_key, hash_parameters)
        returns[0, row] = sums[slot]
        returns[1, row] = loss
        used_slots[used_count] = slot
        used_count += np.uint64(keys[slot] == 0)
        keys[slot] = diagonal_key
        sums[slot] = terms.diagonal[row] + (0.0 if terms.is_absorbing else sums[slot])
        if len(terms.excluded.indptr):
            for arc in range(terms.excluded.indptr[row], terms.excluded.indptr[row + 1]):
                sums[
                    _find_slot(
                        keys, _COLUMN_MASK - np.uint64(terms.excluded.indices[arc]), hash_parameters
                    )
                ] = 0

        # Pack the nonzero sums, clear the hash table, and keep the largest.
        candidate_count = np.uint64(0)
        for index in range(np.int64(used_count)):
            slot = np.uint64(used_slots[np.uint64(index)])
            total = (
                sums[slot]
                if terms.is_signed or len(terms.jaccard_degrees)
                else max(sums[slot], 0.0)
            )
            bits = np.uint64(np.float32(abs(total)).view(np.uint32))
            if terms.is_signed:  # store the sign in the lowest bit until after pruning
                bits = bits & ~_ONE | np.uint64(total < 0)
            candidates[candidate_count] = bits << _VALUE_SHIFT | np.uint64(keys[slot])
            candidate_count += np.uint64(bits > _ONE)
            keys[slot] = 0
            sums[slot] = 0.0
        kept_count, max_pruned = select_largest(
            candidates[:candidate_count], capacities[row], histogram, out.entries[out.starts[row] :]
        )
        out.ends[row] = out.starts[row] + kept_count
        out.loss[row] = loss + max_pruned
        for index in range(out.starts[row], out.starts[row] + kept_count * terms.is_signed):
            sign = out.entries[index] >> _VALUE_SHIFT & _ONE
            out.entries[index] ^= sign << _VALUE_SHIFT | sign << _SIGN_SHIFT


@compile_kernel
def _convert_to_jaccard(
    arcs: Csr,
    table: PrunedRows,
    row: int,
    degree: float,
    keys: np.ndarray,
    sums: np.ndarray,
    hash_parameters: Hashing,
) -> None:
    """Convert the `sums` of `row` in place to Jaccard indices.

        jaccard = common / (d(row) + d(column) - common).

    Each entry of `table` is 1 / d(column), so a sum is common / d(column). The index is stored
    negated, which marks it as converted. A degree with 0.25 added marks a self-loop, which enlarges
    the union unless the pair is adjacent. A sum with 2 added marks an adjacent pair.
    """
    for neighbor in arcs.indices[arcs.indptr[row] : arcs.indptr[row + 1]]:
        for entry in table.entries[table.starts[neighbor] : table.ends[neighbor]]:
            slot = _find_slot(keys, entry & _COLUMN_MASK, hash_parameters)
            if sums[slot] > 0:
                is_adjacent = sums[slot] > 2
                common_count = np.rint((sums[slot] - 2 * is_adjacent) / _unpack_value(entry))
                marked_degree = 1 / _unpack_value(entry)
                degree_sum = np.rint(degree) + np.rint(marked_degree)
                loop_count = (
                    0.0 if is_adjacent else np.rint(4 * (degree + marked_degree - degree_sum))
                )
                sums[slot] = -common_count / (degree_sum + loop_count - common_count)


@compile_kernel
def select_largest(
    candidates: np.ndarray, capacity: int, histogram: np.ndarray, kept: np.ndarray
) -> tuple[int, float]:
    """Copy the `capacity` largest entries to `kept`, and return (count, largest pruned value).

    A histogram locates the cutoff without unpredictable branches. `candidates`, of shape
    (candidates,), is overwritten. `kept` has shape (capacity + 1,) or more, with a spare element.
    `histogram`, of shape (HISTOGRAM_BINS,), is all zeros before and after.
    """
    if len(candidates) <= capacity:
        for index in range(len(candidates)):
            kept[index] = candidates[index]
        return len(candidates), 0.0
    min_entry, max_entry = candidates[0], candidates[0]
    for index in range(len(candidates)):
        min_entry = min(min_entry, candidates[np.uint64(index)])
        max_entry = max(max_entry, candidates[np.uint64(index)])
    for index in range(len(candidates)):
        histogram[candidates[np.uint64(index)] >> _BIN_SHIFT] += 1
    cutoff_bin = max_entry >> _BIN_SHIFT
    above_count = 0
    while above_count + histogram[cutoff_bin] <= capacity:
        above_count += histogram[cutoff_bin]
        cutoff_bin -= _ONE
    for bin_index in range(
        np.int64(min_entry >> _BIN_SHIFT), np.int64(max_entry >> _BIN_SHIFT) + 1
    ):
        histogram[np.uint64(bin_index)] = 0

    kept_count = cutoff_count = np.uint64(0)
    for index in range(len(candidates)):
        entry = candidates[np.uint64(index)]
        kept[kept_count] = candidates[cutoff_count] = entry
        kept_count += np.uint64(entry >> _BIN_SHIFT > cutoff_bin)
        cutoff_count += np.uint64(entry >> _BIN_SHIFT == cutoff_bin)
    _partition_descending(candidates[:cutoff_count], capacity - above_count)
    for index in range(capacity - above_count):
        kept[above_count + index] = candidates[index]
    return capacity, _unpack_value(candidates[capacity - above_count])


@compile_kernel(inline=True)
def _partition_descending(entries: np.ndarray, rank: int) -> None:
    """Quickselect the vector `entries` in place, so that the `rank` largest come first.

    `entries[rank]` is then the largest of the rest.
    """
    low = 0
    high = len(entries) - 1
    while low < high:
        pivot_index = low + np.int64(entries[low] * _FIBONACCI_MULTIPLIER & _COLUMN_MASK) % (
            high - low + 1
        )
        pivot = entries[pivot_index]
        boundary = low
        entries[pivot_index] = entries[high]
        for index in range(low, high):
            entry = entries[index]
            entries[index] = entries[boundary]
            entries[boundary] = entry
            boundary += entry > pivot
        entries[high] = entries[boundary]
        entries[boundary] = pivot
        if boundary == rank:
            return
        low, high = (boundary + 1, high) if boundary < rank else (low, boundary - 1)


@compile_kernel
def copy_rows(table: PrunedRows, rows: np.ndarray, entries: np.ndarray) -> None:
    """Concatenate the entries of the `rows` of `table` into `entries`.

    `rows` has shape (selected,) and `entries` (their total length,). Modifies only `entries`.
    """
    offset = 0
    for row in rows:
        source = table.entries[table.starts[row] : table.ends[row]]
        target = entries[offset:]
        for index in range(len(source)):
            target[np.uint64(index)] = source[np.uint64(index)]
        offset += len(source)


@compile_kernel
def sort_by_range(
    table: PrunedRows,
    row_range: tuple[int, int],
    first_vertex: int,
    range_starts: np.ndarray,
    range_lookup: np.ndarray,
    shift: int,
    cursors: np.ndarray,
    column_offsets: np.ndarray,
    transposed: np.ndarray,
) -> None:
    """Transpose the entries of the rows in `row_range`, and counting-sort them by column range.

    Range r starts at column `range_starts[r]`, of shape (ranges + 1,), and is written from
    `cursors[r]`, of shape (ranges,). `range_lookup[column >> shift]` is a range at or before that
    of a column. `column_offsets` receives each column's offset in its range, and `transposed` its
    entry, with `first_vertex + row` as the column. Both have shape (entries,), or are empty for the
    counting pass. Modifies those two and `cursors`.
    """
    for row in range(*row_range):
        key = _COLUMN_MASK - np.uint64(first_vertex + row)
        for entry_index in range(np.uint64(table.starts[row]), np.uint64(table.ends[row])):
            entry = table.entries[entry_index]
            column = np.int64(_COLUMN_MASK - (entry & _COLUMN_MASK))
            range_index = range_lookup[np.uint64(column >> shift)]
            while range_starts[np.uint64(range_index + 1)] <= column:
                range_index += 1
            position = np.uint64(cursors[np.uint64(range_index)])
            cursors[np.uint64(range_index)] += 1
            if len(column_offsets):
                column_offsets[position] = column - range_starts[np.uint64(range_index)]
                transposed[position] = entry & ~_COLUMN_MASK | key


@compile_kernel
def sort_by_offset(
    column_offsets: np.ndarray, transposed: np.ndarray, cursors: np.ndarray, entries: np.ndarray
) -> None:
    """Counting-sort `transposed` by `column_offsets` into `entries`, all of shape (entries,).

    Offset c is written from `cursors[c]`, of shape (columns in the range,). `entries` is empty for
    the counting pass. Modifies `cursors` and `entries`.
    """
    for index in range(len(column_offsets)):
        if len(entries):
            entries[np.uint64(cursors[column_offsets[index]])] = transposed[index]
        cursors[column_offsets[index]] += 1

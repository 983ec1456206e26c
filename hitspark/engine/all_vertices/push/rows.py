"""Convert pushed columns to rows: route each entry to its vertex range, and select the top k."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hitspark.engine.all_vertices.push.columns import PushedColumns
from hitspark.kernels.csr import Csr
from hitspark.kernels.pruned_rows import unpack_columns, unpack_values
from hitspark.kernels.reverse_push import group_by_key, merge_top_entries

MAX_RANGE_BITS = 16  # a range has at most 2**16 vertices, so that sorting it stays in cache

# The direction flags that `merge_top_entries` writes; an entry with both has their sum.
_FORWARD_ONLY = 1
_REVERSE_ONLY = 2


class RangeEntries(NamedTuple):
    """The part of `PushedColumns` for one vertex range. `rows` and `targets` are offsets in it."""

    rows: np.ndarray
    forward_entries: np.ndarray
    targets: np.ndarray
    reverse_counts: np.ndarray
    reverse_entries: np.ndarray
    reverse_cutoffs: np.ndarray


class RangeTopK(NamedTuple):
    """The top-k entries of a range, sorted by row and unordered within a row."""

    rows: np.ndarray
    columns: np.ndarray
    scores: np.ndarray
    has_forward: np.ndarray
    reverse_loss: np.ndarray  # the most that an omitted reverse entry could add


def group_entries(
    keys: np.ndarray, shift: int, entries: np.ndarray, group_count: int
) -> tuple[np.ndarray, ...]:
    """Counting-sort by `keys >> shift`, and return (indptr, sorted keys, sorted entries)."""
    indptr = np.zeros(group_count + 1, np.int64)
    sorted_keys = np.empty_like(keys)
    sorted_entries = np.empty_like(entries)
    group_by_key(keys, shift, entries, indptr[1:], keys[:0], entries[:0])  # only counts
    np.cumsum(indptr, out=indptr)
    group_by_key(keys, shift, entries, indptr[:-1].copy(), sorted_keys, sorted_entries)
    return indptr, sorted_keys, sorted_entries


def split_by_range(
    parts: list[PushedColumns], vertex_count: int, range_bits: int
) -> Iterator[tuple[int, RangeEntries]]:
    """Yield (range index, entries) for each nonempty range of 2**`range_bits` vertices."""
    range_count = -(-vertex_count >> range_bits)
    # All fields but `return_values`.
    targets, rows, forward_entries, reverse_counts, reverse_entries, reverse_cutoffs = map(
        np.concatenate, zip(*(part[:6] for part in parts), strict=True)
    )
    order = np.argsort(targets)
    starts = np.append(0, np.cumsum(reverse_counts, dtype=np.int64))
    reverse_entries = Csr(starts, reverse_entries, np.empty(0)).take_rows(order).indices
    targets = targets[order]
    reverse_counts = reverse_counts[order]
    reverse_cutoffs = reverse_cutoffs[order]
    forward_bounds, rows, forward_entries = group_entries(
        rows, range_bits, forward_entries, range_count
    )
    target_bounds = np.searchsorted(targets, np.arange(range_count + 1) << range_bits)
    if not len(reverse_entries):  # without reverse entries, no target needs to be sent
        target_bounds[:] = 0
    reverse_bounds = np.append(0, np.cumsum(reverse_counts, dtype=np.int64))[target_bounds]
    for range_index in np.flatnonzero(np.diff(forward_bounds) + np.diff(target_bounds)).tolist():
        forward_slice, target_slice, reverse_slice = (
            slice(*bounds[range_index : range_index + 2])
            for bounds in (forward_bounds, target_bounds, reverse_bounds)
        )
        entries = RangeEntries(
            rows=_to_range_offsets(rows[forward_slice], range_bits),
            forward_entries=forward_entries[forward_slice],
            targets=_to_range_offsets(targets[target_slice], range_bits),
            reverse_counts=reverse_counts[target_slice],
            reverse_entries=reverse_entries[reverse_slice],
            reverse_cutoffs=reverse_cutoffs[target_slice],
        )
        yield range_index, entries


def _to_range_offsets(vertices: np.ndarray, range_bits: int) -> np.ndarray:
    """Return each vertex's uint16 offset within its range."""
    return vertices.astype(np.uint16) & np.uint16((1 << range_bits) - 1)


def select_range_top_k(
    parts: Iterable[RangeEntries], range_index: int, range_bits: int, top: int, vertex_count: int
) -> RangeTopK:
    """Sum the forward and reverse entries of one range's `parts`, and keep each row's `top`."""
    range_size = min(1 << range_bits, vertex_count - (range_index << range_bits))
    rows, forward_entries, targets, reverse_counts, reverse_entries, reverse_cutoffs = map(
        np.concatenate, zip(*parts, strict=True)
    )
    indptr, _, forward_entries = group_entries(
        rows.astype(np.uint32), 0, forward_entries, range_size
    )
    forward_rows = Csr(indptr, forward_entries, np.empty(0))
    indptr, _, reverse_entries = group_entries(
        targets.astype(np.uint32).repeat(reverse_counts), 0, reverse_entries, range_size
    )
    max_row_length = int((np.diff(indptr) + np.diff(forward_rows.indptr)).max())
    top_entries = np.zeros((range_size, min(top, max_row_length) + 1), np.uint64)
    reverse_loss = np.zeros(range_size, np.float32)
    directions = np.zeros(top_entries.shape, np.uint8)
    merge_top_entries(
        forward_rows,
        Csr(indptr, reverse_entries, np.empty(0)),
        np.zeros(vertex_count, np.int32),
        top_entries,
        directions,
    )
    reverse_loss[targets] = reverse_cutoffs
    row_offsets = np.nonzero(top_entries)[0]
    entries = top_entries[top_entries > 0]
    directions = directions[top_entries > 0]
    return RangeTopK(
        (range_index << range_bits) + row_offsets,
        unpack_columns(entries),
        unpack_values(entries),
        directions != _REVERSE_ONLY,
        reverse_loss[row_offsets] * (directions == _FORWARD_ONLY),
    )

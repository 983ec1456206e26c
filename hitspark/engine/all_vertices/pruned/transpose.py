"""Distributed transpose of pruned rows: each column is sent to the block of its vertex."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hitspark.engine.all_vertices.pruned.join import MAX_MESSAGE_ENTRIES
from hitspark.engine.all_vertices.pruned.rows import Pruner, RowState, freeze_rows
from hitspark.engine.operator import DistributedState, StateMessage, extract_state
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.pruned_rows import PrunedRows, sort_by_offset, sort_by_range
from hitspark.runners.threads import map_on_threads
from hitspark.store.blocks import Block
from hitspark.store.store import Store

_RANGE_BITS = 13  # a range has at most 2**13 columns, so that sorting it stays in cache


class _ColumnRangeEntries(NamedTuple):
    """Entries whose columns lie in one range, which never spans two blocks."""

    first_column: int
    column_offsets: np.ndarray  # relative to `first_column`
    transposed: np.ndarray  # packed entries, with the original row as the column


def transpose_rows[W: RowState](
    states: DistributedState[W], pruner: Pruner, consume: Callable[[Block, W, PrunedRows], None]
) -> DistributedState[W]:
    """Transpose the rows in one shuffle, and pass each block's new rows to `consume`."""
    return states.exchange_messages(
        partial(_send_entries, pruner), partial(_receive_entries, pruner, consume)
    )


def _get_range_starts(store: Store) -> np.ndarray:
    """Return the first column of each range, followed by the column count."""
    return np.union1d(store.block_starts, np.arange(0, store.vertex_count, 1 << _RANGE_BITS))


def _send_entries(pruner: Pruner, block: Block, state: RowState) -> Iterator[tuple[int, Any]]:
    """Yield the block's state to itself, and its entries to the blocks that own their columns."""
    store = block.store
    table = freeze_rows(state.rows)
    range_starts = _get_range_starts(store)
    range_lookup = np.searchsorted(range_starts, np.arange(0, store.vertex_count, 1 << _RANGE_BITS))
    spans = pruner.split_work(table.ends - table.starts)

    def group_span(span_index: int) -> list[_ColumnRangeEntries]:
        """Counting-sort one span of rows by column range, in parts of bounded size."""
        span = spans[span_index]

        def sort_entries(cursors: np.ndarray, offsets: np.ndarray, entries: np.ndarray) -> None:
            sort_by_range(
                table,
                span,
                block.start,
                range_starts,
                range_lookup,
                _RANGE_BITS,
                cursors,
                offsets,
                entries,
            )

        counts = np.zeros(len(range_starts), np.int64)
        sort_entries(counts, np.empty(0, np.uint16), np.empty(0, np.uint64))  # only counts
        starts = np.cumsum(counts) - counts
        column_offsets = np.empty(starts[-1], np.uint16)
        transposed = np.empty(starts[-1], np.uint64)
        sort_entries(starts.copy(), column_offsets, transposed)
        bounds = pairwise(starts.tolist())
        return [
            _ColumnRangeEntries(
                first_column,
                column_offsets[offset:end][:MAX_MESSAGE_ENTRIES],
                transposed[offset:end][:MAX_MESSAGE_ENTRIES],
            )
            for first_column, (start, end) in zip(range_starts.tolist(), bounds, strict=False)
            for offset in range(start, end, MAX_MESSAGE_ENTRIES)
        ]

    by_owner: dict[int, list[_ColumnRangeEntries]] = {}
    for parts in map_on_threads(group_span, len(spans), pruner.thread_count):
        for part in parts:
            by_owner.setdefault(int(store.find_blocks([part.first_column])[0]), []).append(part)
    yield block.index or 0, StateMessage(state)
    for owner, parts in by_owner.items():
        yield from ((owner, message) for message in _iter_bundles(parts))


def _iter_bundles(parts: list[_ColumnRangeEntries]) -> Iterator[list[_ColumnRangeEntries]]:
    """Group `parts` into messages of about `MAX_MESSAGE_ENTRIES` entries."""
    bundle = []
    entry_count = 0
    for part in parts:
        bundle.append(part)
        entry_count += len(part.column_offsets)
        if entry_count >= MAX_MESSAGE_ENTRIES or part is parts[-1]:
            yield bundle
            bundle = []
            entry_count = 0


def _receive_entries[W: RowState](
    pruner: Pruner,
    consume: Callable[[Block, W, PrunedRows], None],
    block: Block,
    received: list[Any],
) -> W:
    """Sort the received entries into rows, pass them to `consume`, and return the state."""
    state, bundles = extract_state(received)
    by_range: dict[int, list[_ColumnRangeEntries]] = {}
    for part in (part for bundle in bundles for part in bundle):
        by_range.setdefault(part.first_column - block.start, []).append(part)
    range_starts = list(by_range)

    def sort_range(cursors: np.ndarray, entries: np.ndarray, range_index: int) -> None:
        for _, column_offsets, transposed in by_range[range_starts[range_index]]:
            sort_by_offset(
                as_read_only(column_offsets),
                as_read_only(transposed),
                cursors[range_starts[range_index] :],
                entries,
            )

    counts = np.zeros(block.size, np.int64)
    # With an empty output array, the first pass only counts.
    map_on_threads(
        partial(sort_range, counts, np.empty(0, np.uint64)), len(range_starts), pruner.thread_count
    )
    starts = np.cumsum(counts) - counts
    entries = np.empty(counts.sum(), np.uint64)
    map_on_threads(
        partial(sort_range, starts.copy(), entries), len(range_starts), pruner.thread_count
    )
    by_range.clear()
    bundles.clear()
    consume(block, state, PrunedRows(starts, starts + counts, entries, np.zeros(block.size)))
    return state

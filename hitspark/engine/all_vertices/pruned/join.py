"""The join of the edge table with the table of pruned rows.

A row is sent once to each block that has an arc to its vertex, however many such arcs there are.
Suppose block 0 has the arcs 0>4, 1>4 and 2>6, and block 1 holds vertices 3-7. Block 1 then exports
the rows of 4 and 6, and block 0's arcs refer to those imports as rows 0, 0 and 1.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hitspark.engine.all_vertices.pruned.rows import (
    JoinedRows,
    Pruner,
    RowState,
    freeze_rows,
    make_empty_rows,
)
from hitspark.engine.operator import DistributedState, StateMessage, extract_state
from hitspark.kernels.csr import Csr
from hitspark.kernels.pruned_rows import PrunedRows, copy_rows
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block
from hitspark.store.cache import NamedArrays

MAX_MESSAGE_ENTRIES = 1 << 19  # 4 MB, since Spark's JVM holds dozens of messages at once


class _PackedRows(NamedTuple):
    """Rows for another machine: 8 bytes an entry, and 12 or 20 for each row."""

    first_vertex: int  # the vertex of the first row
    lengths: np.ndarray
    loss: np.ndarray
    scales: np.ndarray
    entries: np.ndarray

    def copy_to(self, entries: np.ndarray) -> None:
        """Copy the packed entries to the start of `entries`."""
        entries[: len(self.entries)] = self.entries


class _RowSelection(NamedTuple):
    """Rows for a task on the same machine, as indices into a table that all receivers share."""

    first_vertex: int
    lengths: np.ndarray
    loss: np.ndarray
    scales: np.ndarray
    table: PrunedRows
    rows: np.ndarray

    def copy_to(self, entries: np.ndarray) -> None:
        """Copy the selected rows' entries to the start of `entries`."""
        copy_rows(freeze_rows(self.table), self.rows.astype(np.int64), entries)

    def pack_rows(self) -> _PackedRows:
        """Return a self-contained copy of the selected rows."""
        entries = np.empty(self.lengths.sum(), np.uint64)
        self.copy_to(entries)
        return _PackedRows(self.first_vertex, self.lengths, self.loss, self.scales, entries)

    def __deepcopy__(self, _: object) -> _RowSelection:
        return self  # immutable


def join_rows[W: RowState](
    states: DistributedState[W],
    pruner: Pruner,
    consume: Callable[[Block, W, JoinedRows], None],
    incoming: bool = False,
) -> DistributedState[W]:
    """Run one step: `consume` computes each block's new rows from the rows of its neighbors.

    With `incoming`, the join follows the arcs into the block, and each row's scale converts its arc
    weights to transition probabilities.
    """
    return states.exchange_messages(
        partial(_send_rows, pruner, incoming), partial(_receive_rows, incoming, consume)
    )


def _send_rows(
    pruner: Pruner, incoming: bool, block: Block, state: RowState
) -> Iterator[tuple[int, Any]]:
    """Yield the block's state to itself, and its rows to the blocks that need them."""
    if block.index is None:
        yield 0, StateMessage(state)
        return
    table = freeze_rows(state.rows)
    state.rows = make_empty_rows()
    yield block.index, StateMessage(state)
    lengths = (table.ends - table.starts).astype(np.uint32)
    rows_per_message = (
        block.size if pruner.is_local else MAX_MESSAGE_ENTRIES // lengths.max(initial=1) + 1
    )
    for destination, exported_rows in _get_exported_rows(block, incoming).items():
        for rows in (
            exported_rows[offset : offset + rows_per_message]
            for offset in range(0, len(exported_rows), rows_per_message)
        ):
            scales = block.inverse_out_weight[rows if incoming else rows[:0]]
            first_vertex = block.start + int(rows[0])
            selection = _RowSelection(
                first_vertex, lengths[rows], table.loss[rows], scales, table, rows
            )
            yield int(destination), selection if pruner.is_local else selection.pack_rows()


def _receive_rows[W: RowState](
    incoming: bool,
    consume: Callable[[Block, W, JoinedRows], None],
    block: Block,
    received: list[Any],
) -> W:
    """Join the received rows with the block's arcs, call `consume`, and return the state."""
    state, parts = extract_state(received)
    if block.index is None:
        scales = block.inverse_out_weight[: block.size if incoming else 0]
        joined = JoinedRows(get_adjacency(block, incoming), state.rows, scales)
    else:
        joined = JoinedRows(_get_arcs_to_imports(block, incoming), *_concatenate_parts(parts))
    consume(block, state, joined)
    return state


def _concatenate_parts(parts: list[_PackedRows | _RowSelection]) -> tuple[PrunedRows, np.ndarray]:
    """Return the rows of `parts` in vertex order, and their scales. Empties `parts`."""
    parts.sort(key=lambda part: part.first_vertex)
    lengths = np.concatenate([np.empty(0, np.int64), *(part.lengths for part in parts)])
    loss = np.concatenate([[], *(part.loss for part in parts)])
    scales = np.concatenate([[], *(part.scales for part in parts)])
    ends = np.cumsum(lengths)
    entries = np.empty(lengths.sum(), np.uint64)
    offset = 0
    while parts:
        parts[0].copy_to(entries[offset:])
        offset += int(parts.pop(0).lengths.sum())
    return PrunedRows(ends - lengths, ends, entries, loss), scales


def _get_arcs_to_imports(block: Block, incoming: bool) -> Csr:
    """Return the block's arcs, with each neighbor renumbered as its row among the imports."""
    arcs = get_adjacency(block, incoming)

    def build_arrays() -> NamedArrays:
        return {"rows": np.unique(arcs.indices, return_inverse=True)[1].astype(np.uint32)}

    imports = block.store.cache.get_arrays(
        f"imports-{_get_cache_key(block, incoming)}", build_arrays
    )
    return arcs._replace(indices=imports["rows"])


def _get_exported_rows(block: Block, incoming: bool) -> NamedArrays:
    """Return the offsets of the rows that each block needs, keyed by its index as a string."""
    store = block.store
    reverse = not incoming and not store.manifest.symmetric

    def build_arrays() -> NamedArrays:
        rows_by_block = {"none": np.empty(0, np.int32)}
        for destination, arcs in store.iter_arc_groups(block.index or 0, incoming=reverse):
            is_needed = np.zeros(block.size, bool)
            is_needed[arcs["dst" if reverse else "src"].to_numpy() - block.start] = True
            rows_by_block[str(destination)] = np.flatnonzero(is_needed).astype(np.int32)
        return rows_by_block

    return store.cache.get_arrays(f"exports-{_get_cache_key(block, incoming)}", build_arrays)


def _get_cache_key(block: Block, incoming: bool) -> str:
    """Return the cache key of `block` and the arc direction. Symmetric graphs use one direction."""
    return f"{'in' if incoming and not block.store.manifest.symmetric else 'out'}-{block.cache_key}"

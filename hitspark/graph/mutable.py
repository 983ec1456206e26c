"""The arcs of a graph that has been updated in memory. Its methods take vertex indices."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.graph.id_table import IdBatch, IdTable
from hitspark.graph.mutable_rows import MutableRows
from hitspark.ids import INTEGER
from hitspark.kernels.csr import Csr, Rows
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.mutable_rows import MAXIMUM, REMOVE, REPLACE, SUM, update_totals
from hitspark.kernels.reverse_push import ReverseArcs
from hitspark.lazy import cached_property
from hitspark.store.adjacency import read_arcs
from hitspark.store.blocks import Block
from hitspark.store.merge import decay_arc_weights
from hitspark.store.store import Store
from hitspark.store.update_rules import is_undirected, make_weighted, should_sum_weights

_VIEW_NAMES = ("outgoing", "incoming", "degrees", "inverse_out_weight", "loop_probability")


class MutableGraph:
    """A `PushGraph` that starts as a copy of a store. Its caller must serialize the updates."""

    def __init__(self, store: Store) -> None:
        self.manifest = store.manifest  # only its options stay current, and not its counts
        self.is_symmetric = is_undirected(store.manifest)
        self.id_table = IdTable(Block(store).ids)
        self.arcs = _read_rows(store)
        self.zero_weight_pairs = _read_rows(store.zero_weight_store, store.vertex_count)
        self._reverse_arcs = None if self.is_symmetric else _transpose_rows(self.arcs)
        self.change_count = 0  # of all the arcs that updates have named
        self.max_degree = 0.0  # an upper bound
        self.estimates: dict[float, Any] = {}  # by restart; see `algorithms/local/background.py`
        self._totals = np.zeros((3, store.vertex_count))
        self._out_degrees = np.zeros(store.vertex_count, np.int64)
        self._thread_local = threading.local()
        self._finish_update(np.arange(store.vertex_count))

    @property
    def vertex_count(self) -> int:
        return len(self._out_degrees)

    @property
    def arc_count(self) -> int:
        return self.arcs.entry_count

    @property
    def id_type(self) -> pa.DataType:
        return self.id_table.id_type

    @cached_property
    def outgoing(self) -> Rows:
        return self.arcs.get_view(np.int32)

    @cached_property
    def incoming(self) -> ReverseArcs:
        rows = (self._reverse_arcs or self.arcs).get_view(np.uint32)
        degrees = as_read_only(self._out_degrees)
        return ReverseArcs(rows, self.inverse_out_weight, degrees, self.is_symmetric)

    @cached_property
    def degrees(self) -> np.ndarray:
        """The out-degrees, as floats."""
        return as_read_only(self._totals[0])

    @cached_property
    def inverse_out_weight(self) -> np.ndarray:
        return as_read_only(self._totals[1])

    @cached_property
    def loop_probability(self) -> np.ndarray:
        """The transition probability of each vertex's self loop."""
        return as_read_only(self._totals[2])

    @property
    def workspaces(self) -> dict[str, Any]:
        return vars(self._thread_local)

    @property
    def sorted_vertices(self) -> np.ndarray:
        return self.id_table.sorted_indices

    def find_vertices(self, ids: Sequence[object]) -> np.ndarray:
        if not set(map(type, ids)) <= {int, str, np.int64}:  # True and 1.0 equal 1, but are no ids
            return np.full(len(ids), -1)
        return self.id_table.find_indices(ids)

    def get_ids(self, vertices: np.ndarray) -> np.ndarray | pa.Array:
        table = self.id_table
        return table.ids[vertices] if table.id_type == INTEGER else table.get_ids(vertices)

    def get_sort_keys(self, vertices: np.ndarray) -> np.ndarray:
        return self.id_table.ids[vertices]

    def add_vertices(self, ids: IdBatch) -> np.ndarray:
        """Return the index of each of `ids`, after adding those that are new."""
        vertices = self.id_table.add_ids(ids)
        if (capacity := len(self.id_table.ids)) > self.vertex_count:
            for rows in filter(None, (self.arcs, self._reverse_arcs, self.zero_weight_pairs)):
                rows.resize(capacity)
            self._totals = np.pad(self._totals, [(0, 0), (0, capacity - self.vertex_count)])
            self._out_degrees = np.pad(self._out_degrees, (0, capacity - self.vertex_count))
            self._thread_local = threading.local()
            self.estimates.clear()
        return vertices

    def add_edges(
        self, src: np.ndarray, dst: np.ndarray, weights: np.ndarray | None, times: np.ndarray | None
    ) -> None:
        """Add edges as further rows of the input. `weights` is None if the rows have none."""
        if weights is not None:
            self._make_weighted()
        metadata = self.manifest.times
        values = [] if times is None else [times, times]
        if self.manifest.weighted:
            weights = np.ones(len(src)) if weights is None else weights
            if not weights.all():
                self._add_zero_weight_pairs(src[weights == 0], dst[weights == 0])
                src, dst, *values, weights = (a[weights > 0] for a in (src, dst, *values, weights))
            if metadata and metadata.half_life and len(src):
                self._advance_decay(float(values[0].max()))
                weights = decay_arc_weights(weights, values[0], self.manifest.times)
            values.insert(0, weights)
        mode = SUM if should_sum_weights(self.manifest) else MAXIMUM
        self._update_edges(src, dst, np.array(values).reshape(len(values), len(src)), mode)

    def remove_edges(self, src: np.ndarray, dst: np.ndarray) -> None:
        """Remove the edges, and any rows of weight 0 for their pairs."""
        no_values = np.empty((0, len(src)))
        self._update_edges(src, dst, no_values, REMOVE)
        if self.zero_weight_pairs.entry_count:
            self.zero_weight_pairs.update_entries(*self._list_arcs(src, dst, no_values), REMOVE)

    def set_weights(self, src: np.ndarray, dst: np.ndarray, weights: np.ndarray) -> None:
        """Replace the weights of distinct, existing edges. A weight of 0 leaves only the pair."""
        self._make_weighted()
        if self.manifest.times and self.manifest.times.half_life:
            last_times = self.arcs.values[-1, self.arcs.find_entries(src, dst)]
            weights = decay_arc_weights(weights, last_times, self.manifest.times)
        self._update_edges(src, dst, np.array([weights]), REPLACE)
        if not weights.all():
            self.remove_edges(src[weights == 0], dst[weights == 0])
            self._add_zero_weight_pairs(src[weights == 0], dst[weights == 0])

    def remove_vertices(self, vertices: np.ndarray) -> None:
        """Remove the distinct `vertices` with their edges."""
        src, dst, _ = self.arcs.list_entries(vertices)
        self.remove_edges(src[::-1].copy(), dst[::-1].copy())  # a row's last entry moves nothing
        if self._reverse_arcs:
            dst, src, _ = self._reverse_arcs.list_entries(vertices)
            self.remove_edges(src[::-1].copy(), dst[::-1].copy())
        if self.zero_weight_pairs.entry_count:
            src, dst, _ = self.zero_weight_pairs.list_entries(np.arange(self.vertex_count))
            is_removed = np.isin(src, vertices) | np.isin(dst, vertices)
            self.remove_edges(src[is_removed], dst[is_removed])
        self.id_table.remove_indices(vertices)
        for estimate in self.estimates.values():  # so that a reused index inherits nothing
            estimate.visits[vertices] = 0

    def _list_arcs(
        self, src: np.ndarray, dst: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the arcs of the edges: on an undirected graph, also each reverse but a loop's."""
        if not self.is_symmetric:
            return src, dst, values
        if not len(values):  # nothing accumulates, so a loop may be listed twice
            return np.concatenate([src, dst]), np.concatenate([dst, src]), values
        edges = np.flatnonzero(src != dst)
        values = np.concatenate([values, values.take(edges, axis=1)], axis=1)
        return np.concatenate([src, dst[edges]]), np.concatenate([dst, src[edges]]), values

    def _update_edges(
        self, src: np.ndarray, dst: np.ndarray, values: np.ndarray, mode: int
    ) -> None:
        """Apply `mode` to the arcs of the edges, whose `values` have the shape (fields, edges)."""
        src, dst, values = self._list_arcs(src, dst, values)
        self.arcs.update_entries(src, dst, values, mode)
        if self._reverse_arcs:
            self._reverse_arcs.update_entries(dst, src, values, mode)
        self.change_count += len(src)
        self._finish_update(src)

    def _finish_update(self, sources: np.ndarray) -> None:
        """Recompute the totals of `sources`, and drop the views of arrays that may have moved."""
        arcs = self.arcs
        degree = update_totals(
            arcs.bounds, arcs.indices, arcs.weights, sources, self._totals, self._out_degrees
        )
        self.max_degree = max(self.max_degree, degree)
        for name in _VIEW_NAMES:
            vars(self).pop(name, None)

    def _add_zero_weight_pairs(self, src: np.ndarray, dst: np.ndarray) -> None:
        """Record pairs that are never proposed as links."""
        arcs = self._list_arcs(src, dst, np.empty((0, len(src))))
        self.zero_weight_pairs.update_entries(*arcs, MAXIMUM)

    def _make_weighted(self) -> None:
        """Turn an unweighted graph into one whose weights are all 1."""
        if not self.manifest.weighted:
            self.manifest = make_weighted(self.manifest)
            for rows in filter(None, (self.arcs, self._reverse_arcs)):
                rows.add_weights()
            self._thread_local = threading.local()

    def _advance_decay(self, time: float) -> None:
        """Decay all weights to `time`, if it is later than the time that they are decayed to."""
        times = self.manifest.times
        assert times
        if times.now is not None and time > times.now:
            self.manifest = replace(self.manifest, times=replace(times, now=time))
            for rows in filter(None, (self.arcs, self._reverse_arcs)):
                rows.weights[:] = decay_arc_weights(rows.weights, times.now, self.manifest.times)
            self._finish_update(np.arange(self.vertex_count))


def _read_rows(store: Store | None, vertex_count: int = 0) -> MutableRows:
    """Return the arcs of `store`, with their weights and times, or `vertex_count` empty rows."""
    if store is None:
        no_entries = Csr(np.zeros(vertex_count + 1, np.int64), np.empty(0), np.empty(0))
        return MutableRows(no_entries, np.empty((0, 0)))
    degrees, blocks = [np.zeros(1, np.int64)], []
    for block in range(store.block_count):
        arcs = read_arcs(store, block, incoming=False, with_times=bool(store.manifest.times))
        rows = arcs.pop("row")
        degrees.append(np.bincount(rows, minlength=Block(store, block).size))
        order = np.argsort(rows, kind="stable")  # merges the groups, which are sorted
        blocks.append([column[order] for column in arcs.values()])
    indices, *values = map(np.concatenate, zip(*blocks, strict=True))
    matrix = Csr(np.concatenate(degrees).cumsum(), indices, np.empty(0))
    return MutableRows(matrix, np.reshape(values, (len(values), len(indices))))


def _transpose_rows(arcs: MutableRows) -> MutableRows:
    """Return the transpose of `arcs`, with their weights but not their times."""
    size = arcs.bounds.shape[1]
    rows, columns, positions = arcs.list_entries(np.arange(size))
    order = np.argsort(columns, kind="stable")
    indptr = np.append(0, np.bincount(columns, minlength=size).cumsum())
    weights = arcs.values[: len(arcs.values) % 2].take(positions[order], axis=1)
    return MutableRows(Csr(indptr, rows[order], np.empty(0)), weights)

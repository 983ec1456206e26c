"""An event log in memory, from which the graph at any time can be read."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.ids import argsort_codes, combine_chunks
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES
from hitspark.io.time_scale import TimeScale, is_duration
from hitspark.kernels.csr import Rows
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.reverse_push import ReverseArcs
from hitspark.kernels.timeline import Timeline, accumulate_weights, compute_snapshot
from hitspark.lazy import cached_property
from hitspark.store.lookup import lookup_indices_in_task
from hitspark.store.merge import MIN_DECAYED_WEIGHT
from hitspark.store.prepare import convert_rows_to_arcs
from hitspark.store.store import Store

EVENT_SCHEMA = pa.schema({"src": "int32", "dst": "int32", "time": "double", "weight": "double"})
_NO_WEIGHTS = np.empty(0)


def convert_to_events(store: Store, _: int, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Yield the input rows of `store` that have a weight, as arcs between vertex indices."""
    for table in tables:
        arcs = convert_rows_to_arcs(store, table)
        weights = arcs["weight"].to_numpy() if "weight" in arcs.column_names else np.ones(len(arcs))
        ends = [lookup_indices_in_task(store, True, combine_chunks(arcs[r])) for r in EDGE_ROLES]
        yield pa.table([*ends, arcs["time"], weights], schema=EVENT_SCHEMA).filter(weights > 0)


class EventLog(NamedTuple):
    """The timelines of a log. They have one more vertex than its store, which has no event."""

    outgoing: Timeline
    incoming: Timeline
    simple: Timeline  # without weights and directions
    is_symmetric: bool

    def copy_cursors(self) -> EventLog:
        """Return a view of the log with its own cursors, which one thread may read."""
        outgoing, incoming, simple = (
            timeline._replace(cursors=timeline.cursors.copy()) for timeline in self[:3]
        )
        return EventLog(outgoing, incoming, simple, self.is_symmetric)

    @staticmethod
    def from_events(events: pa.Table, store: Store, options: ReadOptions) -> EventLog:
        """Index `events`, whose `store` was read with `options` apart from its decay and window."""
        assert store.manifest.times
        scale, is_symmetric = TimeScale(store.manifest.times.unit), store.manifest.times.both_ways
        window, half_life = (
            scale.parse_duration(name, str(value)) if is_set else math.inf
            for name, value, is_set in (
                ("since", options.since, is_duration(str(options.since))),
                ("half_life", options.half_life, options.half_life is not None),
            )
        )
        is_decayed = half_life < math.inf
        rule = (
            window,
            half_life,
            MIN_DECAYED_WEIGHT * is_decayed,
            options.should_sum_duplicates(store.manifest.weighted),
        )
        order = np.argsort(events["time"].to_numpy(), kind="stable")
        src, dst, times, weights = (column.to_numpy()[order] for column in events.columns)
        weights = weights if store.manifest.weighted or is_decayed else _NO_WEIGHTS
        size = store.vertex_count + 1
        outgoing = _build_timeline(size, src, dst, times, weights, rule)
        if is_symmetric:
            simple = outgoing._replace(weights=_NO_WEIGHTS, running_weights=_NO_WEIGHTS)
            return EventLog(outgoing, outgoing, simple, True)
        ends = np.column_stack([src, dst])
        undirected = ends.ravel(), ends[:, ::-1].ravel(), times.repeat(2), _NO_WEIGHTS
        incoming = _build_timeline(size, dst, src, times, weights, rule)
        return EventLog(outgoing, incoming, _build_timeline(size, *undirected, rule), False)


def _build_timeline(
    size: int, src: np.ndarray, dst: np.ndarray, times: np.ndarray, weights: np.ndarray, rule: Any
) -> Timeline:
    """Return the timeline of events in time order. `rule` has its last four fields."""
    # Arrow numbers the arcs by first appearance, which is the order of their first times.
    encoded = pa.array(src.astype(np.int64) * size + dst).dictionary_encode()
    arc_src, arc_dst = np.divmod(encoded.dictionary.to_numpy(), size)
    arc_order = argsort_codes(arc_src)
    arc_src, arc_dst = arc_src[arc_order], arc_dst[arc_order]
    positions = np.empty_like(arc_order)
    positions[arc_order] = np.arange(len(arc_order))
    event_arcs = positions[encoded.indices.to_numpy()]
    order = argsort_codes(event_arcs)
    event_indptr = np.append(0, np.bincount(event_arcs).cumsum())
    loop_arcs = np.full(size, -1)
    loop_arcs[arc_src[arc_src == arc_dst]] = np.flatnonzero(arc_src == arc_dst)
    times, weights = times[order], weights[order] if len(weights) else weights
    indptr = arc_src.searchsorted(np.arange(size + 1))
    timeline = Timeline(
        indptr,
        indptr[:-1],
        loop_arcs,
        arc_dst.astype(np.int32),
        times[event_indptr[:-1]],
        event_indptr,
        times,
        weights,
        np.empty_like(weights),
        *rule,
    )
    accumulate_weights(timeline)
    return timeline


class LogSnapshot:
    """The `WalkGraph` of the events before `time`."""

    def __init__(self, log: EventLog, time: float, workspaces: dict[str, Any]) -> None:
        self._log, self._time = log, time
        self.workspaces = workspaces
        self.is_symmetric = log.is_symmetric
        self.outgoing, self.out_weight = self._read_rows(log.outgoing)
        self.vertex_count = len(self.out_weight)
        inverse = np.divide(
            1, self.out_weight, np.zeros(self.vertex_count), where=self.out_weight > 0
        )
        self.inverse_out_weight = as_read_only(inverse)

    @cached_property
    def incoming(self) -> ReverseArcs:
        rows = self.outgoing if self.is_symmetric else self._read_rows(self._log.incoming)[0]
        rows = rows._replace(indices=rows.indices.view(np.uint32))
        degrees = as_read_only(self.outgoing.stops - self.outgoing.starts)
        return ReverseArcs(rows, self.inverse_out_weight, degrees, self.is_symmetric)

    def get_sort_keys(self, vertices: np.ndarray) -> np.ndarray:
        return vertices

    def _read_rows(self, timeline: Timeline) -> tuple[Rows, np.ndarray]:
        """Return the rows of `timeline`, in which an expired arc weighs 0, and their totals."""
        stops, weights, totals = compute_snapshot(timeline, self._time)
        arrays = timeline.indptr[:-1], stops, timeline.neighbors, weights
        return Rows(*map(as_read_only, arrays)), totals

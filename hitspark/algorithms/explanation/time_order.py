"""Checking that a path is time-respecting: that the times of its steps do not decrease.

A store records only the first and last time of each arc. A path is certainly feasible if those
times suffice, and certainly infeasible if no times between them would.
"""

from collections.abc import Sequence

import numpy as np

from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import read_arcs
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.cache import NamedArrays
from hitspark.store.store import TIME_COLUMNS, Store

TimeSpan = tuple[float, float]  # an arc's first and last time; (-inf, inf) if it has none


def get_arc_times(full_graph: Block, incoming: bool) -> np.ndarray:
    """Return each arc's time span, of shape (arcs, 2), in the order of `get_adjacency`.

    For `incoming` arcs time is reversed, so each span is (-last, -first).
    """

    def read_block_spans(block: int) -> np.ndarray:
        arcs = _read_timed_arcs(full_graph.store, block, incoming)
        order = np.argsort(arcs["row"] * full_graph.store.vertex_count + arcs["end"], kind="stable")
        spans = np.column_stack([arcs[cache_key][order] for cache_key in TIME_COLUMNS])
        return -spans[:, ::-1] if incoming else spans

    def build_arrays() -> NamedArrays:
        return {"times": np.vstack(list(map(read_block_spans, full_graph.block_indices))).ravel()}

    cache_key = f"times-{'in' if incoming else 'out'}-{full_graph.cache_key}"
    return full_graph.store.get_derived_arrays(cache_key, build_arrays)["times"].reshape(-1, 2)


def _read_timed_arcs(store: Store, block: int, incoming: bool) -> dict[str, np.ndarray]:
    """Read the arcs of `block` with their times, giving an untimed arc an infinite span."""
    assert store.manifest.times
    arcs = read_arcs(store, block, incoming, with_times=True)
    is_untimed = arcs["first_time"] < store.manifest.times.first  # from an untimed relation
    arcs["first_time"][is_untimed] = -np.inf
    arcs["last_time"][is_untimed] = np.inf
    return arcs


def find_step_times(spans: Sequence[TimeSpan], between: bool = False) -> list[float] | None:
    """Return the earliest feasible time of each step (NaN if untimed), or None if infeasible.

    With `between`, a step may use any time in its span, and otherwise only the first or the last.
    """
    current_time = -np.inf
    times = []
    for first, last in spans:
        if last < current_time:
            return None
        if not np.isfinite(last):
            times.append(np.nan)
            continue
        if first >= current_time:
            current_time = first
        elif not between:
            current_time = last
        times.append(current_time)
    return times


def has_time_order_violation(runner: Runner, store: Store) -> bool:
    """Return whether some vertex has an outgoing arc that ends before an incoming arc begins."""

    def has_violation(block: int) -> bool:
        size = Block(store, block).size
        incoming_arcs, outgoing_arcs = (
            _read_timed_arcs(store, block, incoming) for incoming in (True, False)
        )
        latest_first_times = np.full(size, -np.inf)
        np.maximum.at(latest_first_times, incoming_arcs["row"], incoming_arcs["first_time"])
        return bool((outgoing_arcs["last_time"] < latest_first_times[outgoing_arcs["row"]]).any())

    return store.cache.get_or_create(
        "runs-backwards", lambda: any(run_block_tasks(runner, store, has_violation))
    )

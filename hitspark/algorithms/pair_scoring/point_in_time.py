"""Scoring each pair on the events before its own time, as `until` that time would.

The neighborhood measures read only the rows near a pair. PageRank and the truncated times run on a
snapshot for each distinct time, which is a view of the log.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from hitspark.algorithms.hitting.both_ends import push_closeness_pairs
from hitspark.algorithms.hitting.truncation import Truncation
from hitspark.algorithms.link_prediction.base import RTOL_FOR_SCORES, Measure
from hitspark.algorithms.link_prediction.hitting import CommuteTime
from hitspark.algorithms.link_prediction.random_walks import PageRank, Rp3Beta
from hitspark.algorithms.local.full_passes import run_full_passes
from hitspark.algorithms.local.hitting_to import HittingPush
from hitspark.algorithms.local.method import ALL_VERTICES
from hitspark.algorithms.pair_scoring.both_ends import list_directions
from hitspark.algorithms.pair_scoring.edge_features import EDGE_FEATURES
from hitspark.algorithms.pair_scoring.scorer import PairBatch, PairScorer, TimedPairs
from hitspark.engine.operator import Operator
from hitspark.engine.plans import BroadcastRequirement, Plan
from hitspark.engine.results import open_result
from hitspark.errors import InputError, format_count, format_option
from hitspark.graph.protocol import WalkGraph
from hitspark.graph.timeline import EVENT_SCHEMA, EventLog, LogSnapshot, convert_to_events
from hitspark.ids import group_by_code
from hitspark.io.options import ReadOptions
from hitspark.io.temporal.window import EdgeRows
from hitspark.io.time_scale import is_duration
from hitspark.kernels import timeline as kernel
from hitspark.kernels.local_push import StoppingCriteria
from hitspark.limits import MIN_EMBEDDED_RESTART, check_restart
from hitspark.runners.protocol import Broadcast, ProgressCounter

AS_OF_REQUIREMENT = BroadcastRequirement(
    "point-in-time scoring", "score the pairs of each cutoff on their own"
)
# In the order of the rows of `score_shared_neighbors`.
_SHARED_NEIGHBOR_MEASURES = ("common-neighbors", "jaccard", "adamic-adar", "resource-allocation")
_SNAPSHOT_MEASURES = ("pagerank", "from", "to", "commute")
_SUPPORTED_MEASURES = (*_SHARED_NEIGHBOR_MEASURES, "rp3beta", *_SNAPSHOT_MEASURES, *EDGE_FEATURES)
_BYTES_PER_EVENT = 250  # the peak while the timelines of a directed log are built


def check_as_of_options(names: list[str], restart: float, options: ReadOptions) -> ReadOptions:
    """Reject what has no point-in-time form, and return the options for reading the whole log."""
    flag = format_option("as_of_column")
    for name in names:
        if name.partition("@")[0] not in _SUPPORTED_MEASURES:
            raise InputError(
                f"{name} cannot be computed with {flag}; give {format_option('measures')} some of "
                f"{', '.join(_SUPPORTED_MEASURES)}"
            )
    if options.time is None:
        raise InputError(
            f"{flag} needs the log of events, and not a store, with its {format_option('time')}"
        )
    for keyword in sorted(options.get_provided_names() & {"until", "session"}):
        raise InputError(f"{flag} gives each row its own cutoff; omit {format_option(keyword)}")
    if "pagerank" in names:
        check_restart(restart, MIN_EMBEDDED_RESTART, f"with {flag}, ")
    since = None if is_duration(str(options.since)) else options.since
    return replace(options, since=since, half_life=None)


@contextmanager
def open_as_of_scorer(
    plan: Plan,
    rows: EdgeRows,
    options: ReadOptions,
    names: list[str],
    measures: Mapping[str, Measure],
) -> Iterator[PairScorer]:
    """Yield a scorer of the columns `names` on the log `rows`, whose store is that of `plan`."""
    event_count = rows.stats.arc_count
    if event_count * _BYTES_PER_EVENT > plan.runner.memory.task_bytes:
        raise InputError(
            f"{format_option('as_of_column')} needs the log in each task, and its "
            f"{format_count(event_count, 'event')} take {event_count * _BYTES_PER_EVENT / 1e9:.1f} "
            f"GB; give the tasks more memory, or {format_option('since')} a date"
        )
    with open_result(plan.runner, EVENT_SCHEMA, event_count) as events:
        events.collect_partitions(
            rows.tables.map_partitions(partial(convert_to_events, plan.store))
        )
    log = EventLog.from_events(events.to_table(), plan.store, options)
    events.delete_files()
    uses_snapshots = any(measure.name in _SNAPSHOT_MEASURES for measure in measures.values())
    with plan.runner.broadcast(log) as shared_log:
        score_batch = partial(_score_batch, shared_log, names, measures)
        yield PairScorer(names, plan.store, score_batch, needs_source_grouping=uses_snapshots)


def _score_batch(
    shared_log: Broadcast[EventLog],
    names: list[str],
    measures: Mapping[str, Measure],
    operator: Operator,
    pairs: TimedPairs,
    progress: ProgressCounter,
) -> list[np.ndarray]:
    """Return the columns `names`. An unknown id is a vertex with no event."""
    log, no_vertex = shared_log.value.copy_cursors(), operator.store.vertex_count
    order = np.argsort(pairs.times)
    sources, targets = (np.where(ends < 0, no_vertex, ends)[order] for ends in pairs[:2])
    times = pairs.times[order]
    arguments = sources, targets, times
    needs_degrees = not {"adamic-adar", "resource-allocation"}.isdisjoint(names)
    get_shared = cache(
        partial(kernel.score_shared_neighbors, log.simple, *arguments, needs_degrees)
    )
    get_edges = cache(partial(kernel.score_edges, log.outgoing, *arguments))
    get_popularity = cache(partial(kernel.compute_degrees, log.incoming, targets, times))
    walk_measures = {name: m for name, m in measures.items() if m.name in _SNAPSHOT_MEASURES}
    columns = _score_snapshots(log, walk_measures, TimedPairs(*arguments), progress)
    for name in names:
        if name in _SHARED_NEIGHBOR_MEASURES:
            columns[name] = get_shared()[_SHARED_NEIGHBOR_MEASURES.index(name)]
        elif isinstance(measure := measures.get(name), Rp3Beta):
            penalties = np.where(get_popularity() > 0, get_popularity(), 1) ** -float(measure.beta)
            probabilities = kernel.score_three_steps(log.outgoing, log.incoming, *arguments)
            columns[name] = probabilities * penalties
        elif name in ("edge-weight", "edge-age"):
            columns[name] = get_edges()[int(name == "edge-age")]
        elif name == "source-degree":
            columns[name] = kernel.compute_degrees(log.outgoing, sources, times)
        elif name == "target-degree":
            columns[name] = get_popularity()
    progress.add(0 if walk_measures else len(times))
    positions = np.empty_like(order)
    positions[order] = np.arange(len(order))
    return [columns[name][positions] for name in names]


def _score_snapshots(
    log: EventLog, measures: Mapping[str, Measure], pairs: TimedPairs, progress: ProgressCounter
) -> dict[str, np.ndarray]:
    """Return the column of each of `measures`, from one snapshot for each distinct time."""
    columns = {name: np.zeros(len(pairs.sources)) for name in measures}
    if not measures:
        return columns
    has_events = np.logical_and.reduce(
        [kernel.compute_degrees(log.simple, ends, pairs.times) > 0 for ends in pairs[:2]]
    )
    progress.add(int((~has_events).sum()))
    active_rows = np.flatnonzero(has_events)
    workspaces: dict[str, Any] = {}
    times, time_codes = np.unique(pairs.times[active_rows], return_inverse=True)
    for code, positions in group_by_code(time_codes):
        graph = LogSnapshot(log, times[code], workspaces)
        rows = active_rows[positions]
        batch = PairBatch(pairs.sources[rows], pairs.targets[rows])
        for name, measure in measures.items():
            if isinstance(measure, PageRank):
                compute_ranks = partial(_compute_pagerank, graph, measure.restart)
                columns[name][rows] = _gather_entries(compute_ranks, *batch)
            else:
                assert isinstance(measure, CommuteTime)
                for walks in list_directions(measure, batch):
                    columns[name][rows] += _compute_pair_closeness(graph, measure.horizon, walks)
        progress.add(len(rows))
    return columns


def _compute_pair_closeness(graph: WalkGraph, horizon: int, pairs: PairBatch) -> np.ndarray:
    """Return each pair's closeness, by pushes from both ends unless one per target is cheaper."""
    pass_work = horizon * (graph.vertex_count + len(graph.outgoing.indices))
    max_work = pass_work * len(np.unique(pairs.targets)) / len(pairs.targets)
    if (
        closeness := push_closeness_pairs(graph, horizon, pairs.sources, pairs.targets, max_work)
    ) is not None:
        return closeness
    return _gather_entries(partial(_compute_closeness, graph, horizon), *pairs[::-1])


def _gather_entries(
    compute_vector: Callable[[int], np.ndarray], queries: np.ndarray, entries: np.ndarray
) -> np.ndarray:
    """Return `compute_vector(query)[entry]` for each pair, with one call for each query."""
    values = np.empty(len(queries))
    distinct, codes = np.unique(queries, return_inverse=True)
    for query, (_, rows) in zip(distinct.tolist(), group_by_code(codes), strict=True):
        values[rows] = compute_vector(query)[entries[rows]]
    return values


def _compute_pagerank(graph: WalkGraph, restart: float, source: int) -> np.ndarray:
    """Return the PageRank from `source`, of shape (vertices,), within RTOL_FOR_SCORES in total."""
    criteria = StoppingCriteria(0, RTOL_FOR_SCORES, 0.0, 0, 0, 0)
    vertices, values, _, _ = run_full_passes(
        graph, restart, np.array([source]), np.ones(1), ALL_VERTICES, criteria
    )
    return np.bincount(vertices, values, graph.vertex_count)


def _compute_closeness(graph: WalkGraph, horizon: int, target: int) -> np.ndarray:
    """Return `horizon` minus the truncated hitting time to `target`, and 0 at the target."""
    push = HittingPush(Truncation(horizon), None, RTOL_FOR_SCORES)
    vertices, times, _ = push.run_query(graph, np.array([target]), np.ones(1), ALL_VERTICES)
    return np.bincount(vertices, horizon - times, graph.vertex_count)

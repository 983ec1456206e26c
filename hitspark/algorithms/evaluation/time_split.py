"""Split an event log or a timed store into the graph before a cutoff and the links after it."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from hitspark.engine.opened_store import OpenedStore, open_graph, open_temporary_store
from hitspark.errors import InputError, format_option, make_missing_times_error, quote_value
from hitspark.filesystem.files import Location
from hitspark.ids import TEXT, parse_integers_or_null
from hitspark.io.edges import can_prepare_in_process, open_edge_source, read_edges
from hitspark.io.options import ReadOptions
from hitspark.io.read_stats import ReadStats
from hitspark.io.relations.relation import extract_relations
from hitspark.io.source import InputSource
from hitspark.io.temporal.window import EdgeRows, TimeWindow
from hitspark.io.time_scale import TimeScale, is_duration
from hitspark.logs import log, log_warning, record_metadata
from hitspark.runners.executors import require_executor_access
from hitspark.runners.launcher import Launcher
from hitspark.runners.protocol import Runner
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.merge import MIN_DECAYED_WEIGHT, MergeRule
from hitspark.store.prepare import build_store_from_rows, open_existing_store
from hitspark.store.rewrite import rewrite_stores
from hitspark.store.store import Store

# Writes a store to the directory that it is passed.
StoreFactory = Callable[[Location], Store]


def has_times(graph: object, read_options: ReadOptions) -> bool:
    """Return whether `graph` is a store with times, or rows for which a time column is named."""
    store = open_existing_store(graph, read_options)
    return bool(store.manifest.times) if store else read_options.time is not None


def has_relations(graph: object, read_options: ReadOptions) -> bool:
    """Return whether `graph` is a list of relations, or a store that was built from one."""
    store = open_existing_store(graph, read_options)
    return bool(store.manifest.types if store else extract_relations(graph))


@contextmanager
def open_time_split(
    launcher: Launcher,
    graph: object,
    read_options: ReadOptions,
    split_point: str,
    keeps_rows: bool = False,
    *,
    approximate: bool = False,
) -> Iterator[tuple[OpenedStore, OpenedStore]]:
    """Yield the graph before `split_point` and the links from then on, as two independent stores.

    `split_point` is a time, or a percentage of the rows. With `keeps_rows`, the first store also
    carries its input rows. A store that cannot reproduce its rows before `split_point` is rejected,
    unless `approximate` is set.
    """
    store = open_existing_store(graph, read_options)
    if not has_times(graph, read_options):
        raise make_missing_times_error(format_option("split_at"))
    if has_relations(graph, read_options):
        raise InputError(
            f"the weights of relations depend on all their rows, so {format_option('split_at')} "
            "needs a table of edges"
        )
    fraction = _parse_percentage(split_point)
    training_rows = None
    with ExitStack() as stack:
        if store:
            runner = OpenedStore(launcher, store).runner
            training, test = (
                stack.enter_context(open_temporary_store(runner, build))
                for build in _create_store_factories(runner, store, split_point, approximate)
            )
        else:
            # The last row comes after the cutoff, so a relative `since` must not count from it.
            lookback = _get_lookback(read_options) if fraction is None else None
            with ExitStack() as rows_stack:
                runner, source, rows = rows_stack.enter_context(
                    _open_rows(launcher, graph, read_options, lookback)
                )
                before, after = _split_rows(rows, split_point, "rows", lookback)
                test_options = replace(read_options, half_life=None, blocks=None)
                factories = (
                    partial(
                        build_store_from_rows, runner, source, before, read_options=read_options
                    ),
                    partial(
                        build_store_from_rows, runner, source, after, read_options=test_options
                    ),
                )
                training, test = (
                    stack.enter_context(open_temporary_store(runner, build)) for build in factories
                )
                if keeps_rows:
                    training_rows = before
                    stack.enter_context(rows_stack.pop_all())
        yield OpenedStore(launcher, training, training_rows), OpenedStore(launcher, test)


def iter_graphs_as_of(
    launcher: Launcher, graph: object, read_options: ReadOptions, times: Sequence[str]
) -> Generator[tuple[OpenedStore, float]]:
    """Yield the graph before each of `times`, with the parsed time. One is open at a time."""
    store = open_existing_store(graph, read_options)
    if extract_relations(graph):  # their rows are weighted while being read, so each is read anew
        for as_of in times:
            with open_graph(launcher, graph, replace(read_options, until=as_of)) as opened:
                time_info = opened.store.manifest.times
                yield opened, time_info.now if time_info and time_info.now else np.inf
        return
    if not has_times(graph, read_options):
        raise make_missing_times_error(format_option("as_of"))
    with ExitStack() as stack:
        lookback = None if store else _get_lookback(read_options)
        if store:
            runner = OpenedStore(launcher, store).runner
            rows = _read_link_times(runner, store)
        else:
            runner, source, rows = stack.enter_context(
                _open_rows(launcher, graph, read_options, lookback)
            )
        time_scale = rows.time_scale
        assert time_scale
        for as_of in times:
            until = min(time_scale.parse_time("as_of", as_of), rows.window.until)
            since = until - time_scale.parse_duration("since", lookback) if lookback else -np.inf
            before = rows.filter_window(TimeWindow(since, until))
            if not before.stats.arc_count:
                raise InputError(
                    f"no edge comes before {format_option('as_of', as_of)}; the times run from "
                    + " to ".join(map(time_scale.format_time, rows.time_range))
                )
            log.info(f"as of {time_scale.format_time(until)}")
            build: StoreFactory
            if store:
                if cause := _find_inexact_cause(runner, store, before):
                    raise InputError(_describe_inexact(format_option("as_of", as_of), cause))
                build = partial(_build_before, runner, store, before)
            else:
                build = partial(
                    build_store_from_rows, runner, source, before, read_options=read_options
                )
            with open_temporary_store(runner, build) as snapshot:
                yield OpenedStore(launcher, snapshot), until


def _get_lookback(read_options: ReadOptions) -> str | None:
    """Return the `since` option if it is a duration, and otherwise None."""
    since = str(read_options.since)
    return since if is_duration(since) else None


@contextmanager
def _open_rows(
    launcher: Launcher, graph: object, read_options: ReadOptions, lookback: str | None
) -> Iterator[tuple[Runner, InputSource, EdgeRows]]:
    """Yield the runner, source and undecayed rows of `graph`.

    With a `lookback`, the `since` option is not applied: the caller measures it from its cutoff.
    """
    source = open_edge_source(launcher, graph, read_options)
    runner = launcher.get_runner(can_prepare_in_process(source))
    require_executor_access(runner, *filter(None, [source.first_file]))
    options = replace(read_options, since=None if lookback else read_options.since, half_life=None)
    with read_edges(runner, source, options) as rows:
        yield runner, source, rows


def _parse_percentage(split_point: str) -> float | None:
    """Return the fraction for a value such as "80%", or None if it is not a percentage."""
    if not split_point.endswith("%"):
        return None
    if not (
        re.fullmatch(r"\d+\.?\d* ?%", split_point, re.ASCII) and 0 < float(split_point[:-1]) < 100
    ):
        raise InputError(
            f"{format_option('split_at')} must be above 0% and below 100%, not "
            f"{quote_value(split_point)}"
        )
    return float(split_point[:-1]) / 100


def _split_rows(
    rows: EdgeRows, split_point: str, row_label: str, lookback: str | None = None
) -> tuple[EdgeRows, EdgeRows]:
    """Return the rows before `split_point` and those from then on, and log the split.

    `row_label` is the log's word for the rows. The duration `lookback` limits the first part.
    """
    time_scale = rows.time_scale
    assert time_scale
    fraction = _parse_percentage(split_point)
    if fraction is None:
        cutoff = time_scale.parse_time("split_at", split_point)
    else:
        cutoff = rows.compute_time_quantile(fraction)
    since = -np.inf if lookback is None else cutoff - time_scale.parse_duration("since", lookback)
    before = rows.filter_window(TimeWindow(since, cutoff))
    after = rows.filter_window(TimeWindow(cutoff))
    cutoff_text = time_scale.format_time(cutoff)
    if not (before.stats.arc_count and after.stats.arc_count):
        raise InputError(
            f"no edge comes {'at or after' if before.stats.arc_count else 'before'} "
            f"{format_option('split_at', split_point)}, which is {cutoff_text}; the times run from "
            + " to ".join(map(time_scale.format_time, rows.time_range))
        )
    log.info(
        f"splitting at {cutoff_text}, with {before.stats.row_count:,} {row_label} before and "
        f"{after.stats.row_count:,} from then on"
    )
    record_metadata(split_at=cutoff_text)
    return before, after


def _create_store_factories(
    runner: Runner, store: Store, split_point: str, approximate: bool
) -> list[StoreFactory]:
    """Return factories of the graph before `split_point`, and of the links from then on."""
    before, _ = _split_rows(_read_link_times(runner, store), split_point, "links")
    is_percentage = _parse_percentage(split_point) is not None
    if cause := _find_inexact_cause(runner, store, before, is_percentage):
        message = _describe_inexact(format_option("split_at", split_point), cause)
        if not approximate:
            raise InputError(f"{message}, or add {format_option('approximate_split', True)}")
        if _has_repeats_after_cutoff(before):
            message += ". The training graph has no weights, and only the first time of each link"
        log_warning("approximate-split", message)
    return [
        partial(_build_before, runner, store, before),
        partial(_build_after, runner, store, before.window.until),
    ]


def _read_link_times(runner: Runner, store: Store) -> EdgeRows:
    """Return a row for each link of `store`, with its first `time` and its `last`."""
    times = store.manifest.times
    assert times

    def read_block(_: int, block_indices: Iterator[int]) -> Iterator[pa.Table]:
        for _, arcs in store.iter_arc_groups(next(block_indices), with_times=True):
            if times.both_ways:  # one input row produced both arcs
                arcs = arcs.filter(arcs["src"].to_numpy() <= arcs["dst"].to_numpy())
            yield arcs.select(["first_time", "last_time"]).rename_columns(["time", "last"])

    tables = runner.parallelize(range(store.block_count)).map_partitions(read_block)
    rows = EdgeRows(ReadStats(string_batch_count=1), tables, TimeScale(times.unit))
    rows = rows.filter_window(TimeWindow())  # computes the stats
    if times.now is not None and times.now > times.last:  # it was prepared with `until`
        return replace(rows, window=TimeWindow(until=times.now))
    return rows


def _has_matching_row(rows: EdgeRows, predicate: Callable[[pa.Table], np.ndarray]) -> bool:
    """Return whether the mask from `predicate` is true for any of `rows`."""
    matches = rows.tables.map_partitions(
        lambda _, tables: (predicate(table).any() for table in tables)
    )
    return any(matches.collect())


def _has_repeats_after_cutoff(before: EdgeRows) -> bool:
    """Return whether any link in `before` also has a row at or after the cutoff."""
    cutoff = before.window.until
    return _has_matching_row(before, lambda table: table["last"].to_numpy() >= cutoff)


def _find_inexact_cause(
    runner: Runner, store: Store, before: EdgeRows, is_percentage: bool = False
) -> str | None:
    """Return why `store` cannot reproduce the graph of its rows in `before`, or None if it can.

    `is_percentage` is whether the cutoff was specified as a percentage of the rows.
    """
    manifest = store.manifest
    times = manifest.times
    assert times
    cutoff = before.window.until
    if manifest.types:
        return "the weights of its relations depend on all their rows"
    if _has_repeats_after_cutoff(before):
        return "some of its arcs hold rows from both sides of that time"
    if is_percentage and _has_matching_row(
        _read_link_times(runner, store),
        lambda table: table["last"].to_numpy() > table["time"].to_numpy(),
    ):
        return "it has merged repeated rows, which a percentage would count"
    since = manifest.origin.reading.get("since") if manifest.origin else None
    if since is not None and is_duration(str(since)) and not is_percentage:
        return f"its window of {format_option('since', since)} ends at another time"
    if cutoff > times.last:
        return None
    if store.zero_weight_store:
        return "it has no times for its rows of weight 0"
    if times.half_life and (manifest.weight_range or [1])[0] <= MIN_DECAYED_WEIGHT:
        return "its oldest weights have decayed to the minimum"
    if (
        store.id_type == TEXT
        and not manifest.sides
        and _has_text_ids_only_after(runner, store, cutoff)
    ):
        return "its ids are text only because of later rows"
    return None


def _has_text_ids_only_after(runner: Runner, store: Store, cutoff: float) -> bool:
    """Return whether `store` has non-integer ids, but none in an arc before `cutoff`."""

    def get_text_mask(block_index: int) -> np.ndarray:
        return np.asarray(parse_integers_or_null(Block(store, block_index).ids).is_null())

    def find_first_text_time(source_block: int) -> float:
        first_time = np.inf
        source_mask = get_text_mask(source_block)
        for target_block, arcs in store.iter_arc_groups(source_block, with_times=True):
            mask = source_mask[arcs["src"].to_numpy() - store.block_starts[source_block]]
            if not mask.all():
                target_rows = arcs["dst"].to_numpy() - store.block_starts[target_block]
                mask |= get_text_mask(target_block)[target_rows]
            first_time = arcs["first_time"].to_numpy()[mask].min(initial=first_time)
        return first_time

    return cutoff <= min(run_block_tasks(runner, store, find_first_text_time)) < np.inf


def _describe_inexact(cutoff_option: str, cause: str) -> str:
    """Return the message for a store that cannot be split exactly at `cutoff_option`."""
    return (
        f"the prepared graph cannot reproduce the rows before {cutoff_option}, since {cause}; pass "
        "the input rows instead of a store or an open graph"
    )


def _build_before(runner: Runner, store: Store, before: EdgeRows, directory: Location) -> Store:
    """Write the arcs of `store` that began in `before`, with any decay measured at the cutoff.

    If any arc also has a later row, all weights and last times are dropped to avoid data leakage.
    """
    times = store.manifest.times
    assert times
    cutoff = before.window.until
    drops_repeats = _has_repeats_after_cutoff(before)

    def select_arcs(arcs: pa.Table) -> pa.Table:
        if drops_repeats:
            arcs = arcs.select(["src", "dst", "first_time"])
            arcs = arcs.append_column("last_time", arcs["first_time"])
        return arcs.filter(arcs["first_time"].to_numpy() < cutoff)

    def find_latest(_: int, tables: Iterator[pa.Table]) -> Iterator[float]:
        return (float(table["last"].to_numpy().max(initial=-np.inf)) for table in tables)

    first, last = before.time_range
    last = last if drops_repeats else max(before.tables.map_partitions(find_latest).collect())
    half_life = None if drops_repeats else times.half_life
    now = cutoff if half_life else None
    new_times = replace(times, first=first, last=last, half_life=half_life, now=now)
    weighted = store.manifest.weighted and not drops_repeats
    manifest = replace(store.manifest, weighted=weighted, times=new_times, origin=None)
    merge_rule = MergeRule(
        weighted, should_sum_duplicates=False, has_times=True, is_decayed=bool(half_life)
    )
    keeps_all = cutoff > times.last  # then rows of weight 0 are kept too
    return rewrite_stores(
        runner, [store], directory, manifest, merge_rule, None if keeps_all else select_arcs
    )


def _build_after(runner: Runner, store: Store, cutoff: float, directory: Location) -> Store:
    """Write the arcs of `store` that have a row at or after `cutoff`, without weights or times."""

    def select_arcs(arcs: pa.Table) -> pa.Table:
        return arcs.filter(arcs["last_time"].to_numpy() >= cutoff).select(["src", "dst"])

    manifest = replace(store.manifest, weighted=False, times=None, origin=None)
    merge_rule = MergeRule(is_weighted=False, should_sum_duplicates=False)
    return rewrite_stores(runner, [store], directory, manifest, merge_rule, select_arcs)

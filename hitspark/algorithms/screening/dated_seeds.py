"""Read seeds with the times at which they became known."""

from dataclasses import dataclass, replace

import numpy as np

from hitspark.algorithms.screening.snapshots import DatedSeeds
from hitspark.engine.id_lists.vertex_lists import VertexList, get_known_ids, resolve_ids
from hitspark.engine.opened_store import OpenedStore
from hitspark.errors import (
    InputError,
    format_count,
    format_option,
    make_missing_times_error,
    quote_value,
)
from hitspark.io.id_lists.reader import DeferredList, open_list
from hitspark.io.options import ReadOptions
from hitspark.io.roles import VERTEX_ROLES
from hitspark.io.source import InputSource
from hitspark.io.time_scale import TimeScale
from hitspark.logs import log, log_warning
from hitspark.runners.launcher import Launcher
from hitspark.store.store import Store


@dataclass(frozen=True)
class DatedSeedList:
    """The seeds' table. It is opened before the graph, so that input errors are raised early."""

    rows: DeferredList

    @staticmethod
    def read(
        launcher: Launcher,
        seed: object,
        seeds: object,
        time_column: str | int,
        options: ReadOptions,
    ) -> DatedSeedList:
        """Open the table `seeds`. The option `seed` must be None, since it has no time."""
        if seed is not None or seeds is None:
            raise InputError(
                f"{format_option('seed_time')} names a column of {format_option('seeds')}; pass "
                "all the seeds in that file or table"
            )
        keywords = {"time": "seed_time"}
        return DatedSeedList(
            open_list(launcher, seeds, VERTEX_ROLES, "seeds", options, keywords, time=time_column)
        )

    def resolve_before(self, opened: OpenedStore, until: float, skip_unknown: bool) -> DatedSeeds:
        """Return the seeds known before the time `until`. A repeated seed has its earliest time."""
        rows = self.rows.read({"vertex": get_known_ids(opened)})
        time_scale = get_store_time_scale(opened.store)
        assert rows.time_scale
        if rows.time_scale.is_counter != time_scale.is_counter:
            kinds = {False: "dates", True: "a plain counter"}
            raise InputError(
                f"the graph's times are {kinds[time_scale.is_counter]}, and those of "
                f"{format_option('seed_time')} are {kinds[rows.time_scale.is_counter]}; use the "
                "same format for both"
            )
        table = rows.table.filter(rows.table["time"].to_numpy() < until)
        if not len(table):
            raise InputError(
                f"no seed was known before {time_scale.format_time(until)}; choose a later time"
            )
        if later_count := len(rows.table) - len(table):
            log.info(
                f"excluded {format_count(later_count, 'seed')} from "
                f"{time_scale.format_time(until)} on"
            )
        resolved = resolve_ids(opened, table["vertex"], rows.id_column_name, skip_unknown)
        times = table["time"].to_numpy()[resolved.is_known]
        earliest_times = times[resolved.first_rows]
        np.minimum.at(earliest_times, resolved.inverse, times)
        return DatedSeeds(resolved.vertices, earliest_times)


def get_store_time_scale(store: Store) -> TimeScale:
    """Return the time scale of `store`. Raise InputError if it has no times."""
    if not store.manifest.times:
        raise make_missing_times_error(format_option("seed_time"))
    return TimeScale(store.manifest.times.unit)


def get_window_end(store: Store, options: ReadOptions) -> float:
    """Return the graph's `until` time, from when it was prepared or from `options`, or infinity."""
    manifest = store.manifest
    read_options = ReadOptions(**manifest.origin.reading) if manifest.origin else options
    if read_options.until is not None:
        time_scale = replace(get_store_time_scale(store), date_order=read_options.date_order)
        return time_scale.parse_time("until", str(read_options.until))
    end_time = manifest.times.now if manifest.types and manifest.times else None
    return np.inf if end_time is None else end_time


def warn_unused_time_column(seed_list: VertexList) -> None:
    """Warn if a table in `seed_list` has an unused column that appears to hold times."""
    for source in (part.deferred_source.source for part in seed_list.pending):
        if isinstance(source, InputSource) and (column := source.candidate_time_column) is not None:
            log_warning(
                "unused-time-column",
                f"column {quote_value(column)} of the seeds looks like times, and is not used; "
                f"with {format_option('seed_time', column)}, the score is fitted and tested on "
                "later seeds",
            )

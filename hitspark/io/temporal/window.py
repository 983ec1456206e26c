"""Filtering rows by a time window, and pruning the files and row groups outside it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, format_count, format_option
from hitspark.ids import TEXT, combine_chunks, try_parse_integers
from hitspark.io.append_state import AppendState
from hitspark.io.formats.columnar import ColumnarSplit
from hitspark.io.options import ReadOptions
from hitspark.io.read_stats import ReadStats
from hitspark.io.roles import EDGE_ROLES
from hitspark.io.source import InputSplit, TimeBounds
from hitspark.io.temporal.time_outliers import RowTimeRange, reject_time_outliers
from hitspark.io.time_parsing import TimeStats, parse_times
from hitspark.io.time_scale import MIN_UNIX_TIME, TimeScale, is_duration
from hitspark.io.values import make_partition_column
from hitspark.logs import log, log_warning
from hitspark.runners.protocol import Partitions

_RADIX_BITS = 16  # resolved by each pass of the radix selection
_MAX_PLAUSIBLE_SECONDS = 7.3e9  # from 1970, to the years 1738 and 2201
# The name in messages of each unit that is not a Unix time.
_UNIT_DESCRIPTIONS = {"dates": "dates", "day numbers": "dates", "counter": "a plain counter"}


class EmptyWindowError(InputError):
    """No row lies in the requested time window."""


class TimeWindow(NamedTuple):
    """The times from `since` up to, but not including, `until`."""

    since: float = -math.inf
    until: float = math.inf

    @staticmethod
    def from_options(
        read_options: ReadOptions, time_scale: TimeScale, latest_time: float
    ) -> TimeWindow:
        """Parse `since` and `until`. A duration counts back from `until`, or else `latest_time`."""
        since, until = (
            None if value is None else str(value)
            for value in (read_options.since, read_options.until)
        )
        end = math.inf if until is None else time_scale.parse_time("until", until)
        if since is None:
            return TimeWindow(until=end)
        if not is_duration(since):
            return TimeWindow(time_scale.parse_time("since", since), end)
        return TimeWindow(
            (latest_time if until is None else end) - time_scale.parse_duration("since", since), end
        )


def has_sliding_window(read_options: ReadOptions) -> bool:
    """Return whether `reading.since` counts back from the latest row."""
    return is_duration(str(read_options.since)) and read_options.until is None


@dataclass(frozen=True)
class EdgeRows:
    """The valid rows of an input and their statistics. With a `time_scale`, they have `time`."""

    stats: ReadStats
    tables: Partitions[pa.Table]
    time_scale: TimeScale | None = None
    window: TimeWindow = TimeWindow()  # noqa: RUF009 (it is a tuple)
    # The batch before a store's window expired some of it. Its digest is the same at each retry.
    rows_before_expiry: EdgeRows | None = None

    @property
    def time_range(self) -> tuple[float, float]:
        """The first and last time of the rows, or (inf, -inf) if there are none."""
        times = self.stats.time_stats.date_extremes
        return min(times, default=math.inf), max(times, default=-math.inf)

    def filter_window(self, window: TimeWindow) -> EdgeRows:
        """Return the rows in `window`, with new statistics. So only they decide the id type."""
        tables = self.tables
        if window != TimeWindow():
            tables = tables.map_partitions(
                lambda _, partition: map(partial(_filter_table, window), partition)
            )
        total_stats = ReadStats(string_batch_count=self.stats.string_batch_count)
        total_stats.float_roles = self.stats.float_roles
        total_stats.text_roles = self.stats.text_roles
        total_stats.kept_types = self.stats.kept_types
        is_bounded = window != TimeWindow()
        infer_id_type = is_bounded and not total_stats.string_batch_count
        for read_stats in tables.map_partitions(
            lambda _, partition: (_compute_table_stats(infer_id_type, table) for table in partition)
        ).collect():
            total_stats.merge_stats(read_stats)
        total_stats.text_id = total_stats.text_id if infer_id_type else self.stats.text_id
        intersection = TimeWindow(
            max(window.since, self.window.since), min(window.until, self.window.until)
        )
        return EdgeRows(total_stats, tables, self.time_scale, intersection)

    def compute_time_quantile(self, fraction: float) -> float:
        """Return the time that `fraction` of the rows precede, by distributed radix selection."""
        rank = min(int(fraction * self.stats.row_count + 1e-9), self.stats.row_count - 1)
        prefix = 0
        for shift in range(64 - _RADIX_BITS, -1, -_RADIX_BITS):
            counts = self.tables.map_partitions(
                partial(_count_radix_digits, prefix, shift)
            ).collect()
            cumulative_counts = np.append(0, np.cumsum(np.sum(counts, axis=0)))
            digit = int(np.searchsorted(cumulative_counts, rank, side="right")) - 1
            rank = rank - cumulative_counts[digit]
            prefix = prefix << _RADIX_BITS | digit
        # Invert the order-preserving key of `_count_radix_digits`.
        bits = prefix ^ (2**63 if prefix >= 2**63 else 2**64 - 1)
        return float(np.array(bits, np.uint64).view(float))


def apply_time_window(
    rows: EdgeRows,
    read_options: ReadOptions,
    source_name: str,
    pruned_bounds: list[TimeBounds],
    append_state: AppendState,
) -> EdgeRows:
    """Infer the time scale, convert the times, and return the rows between `since` and `until`.

    `pruned_bounds` describes the rows that `prune_splits_by_time` left unread.
    """
    if not (rows.stats.row_count or pruned_bounds):
        return rows
    time_stats = rows.stats.time_stats
    pruned_times = [_parse_bounds(bounds, time_stats) for bounds in pruned_bounds]
    time_scale = TimeScale.from_stats(time_stats, read_options.date_order)
    convert_table = partial(with_converted_times, time_scale)
    tables = rows.tables.map_partitions(lambda _, partition: map(convert_table, partition))
    pruned_ranges = [
        RowTimeRange(bounds.row_count or 1, *time_scale.convert_times(times).tolist())
        for bounds, times in zip(pruned_bounds, pruned_times, strict=True)
    ]
    input_unit = time_scale.unit
    store_unit = append_state.time_unit
    if read_options.date_order and input_unit != "dates" and not store_unit:
        log_warning(
            "ignored-option",
            f"{format_option('date_order')} had no effect, since the times are numbers",
        )
    if store_unit and time_scale.is_counter == TimeScale(store_unit).is_counter:
        time_scale = replace(time_scale, unit=store_unit)  # the store's options are in this unit

    all_rows = replace(rows, tables=tables, time_scale=time_scale).filter_window(TimeWindow())
    first_time = min([all_rows.time_range[0], *(pruned.first_time for pruned in pruned_ranges)])
    last_time = max([all_rows.time_range[1], *(pruned.last_time for pruned in pruned_ranges)])
    has_mixed_units = _warn_if_mixed_units(time_stats, input_unit)
    if not store_unit:  # `check_expiry` checks an appended batch against the store
        reject_time_outliers(
            tables, pruned_ranges, last_time, time_scale, read_options, source_name
        )

    window = TimeWindow.from_options(read_options, time_scale, last_time)
    kept = all_rows if window == TimeWindow() else all_rows.filter_window(window)
    is_late_batch = append_state.last_time > last_time and time_scale.unit == store_unit
    if has_sliding_window(read_options) and is_late_batch:
        window = TimeWindow.from_options(read_options, time_scale, append_state.last_time)
        kept = replace(kept.filter_window(window), rows_before_expiry=kept)
    is_bounded = window != TimeWindow()
    kept_count = kept.stats.row_count if store_unit else kept.stats.arc_count
    if is_bounded and not kept_count:
        raise _make_empty_window_error(window, time_scale, source_name, first_time, last_time)

    dropped_count = all_rows.stats.row_count - kept.stats.row_count if is_bounded else None
    _log_time_range(kept.time_range, time_scale, input_unit, dropped_count, pruned_bounds)
    if not has_mixed_units:
        _warn_if_implausible_times(kept.time_range, time_scale, input_unit)
    return kept


def _warn_if_mixed_units(time_stats: TimeStats, input_unit: str) -> bool:
    """Warn, and return True, if the smallest Unix time implies another unit than `input_unit`."""
    if input_unit in _UNIT_DESCRIPTIONS:
        return False
    min_time = min(time_stats.number_extremes, default=0)
    min_stats = TimeStats(number_extremes=[min_time], non_date_batch_count=1)
    min_unit = TimeScale.from_stats(min_stats, None).unit
    if min_unit in (input_unit, "counter"):
        return False
    log_warning(
        "mixed-time-units",
        f"the times seem to mix units: they are read as Unix {input_unit}, and "
        f"{min_time:.15g} looks like {min_unit}; write them all in one unit",
    )
    return True


def _make_empty_window_error(
    window: TimeWindow, time_scale: TimeScale, source_name: str, first_time: float, last_time: float
) -> EmptyWindowError:
    """Return the error for a `window` with no edge of an input that spans the given times."""
    start_clause = ""
    if window.since > last_time:
        start_clause = f", which starts at {time_scale.format_time(window.since)}"
    return EmptyWindowError(
        f"no edge lies in the window of {format_option('since')} and "
        f"{format_option('until')}{start_clause}; {source_name} runs from "
        f"{time_scale.format_time(first_time)} to {time_scale.format_time(last_time)}"
    )


def _log_time_range(
    time_range: tuple[float, float],
    time_scale: TimeScale,
    input_unit: str,
    dropped_count: int | None,
    pruned_bounds: list[TimeBounds],
) -> None:
    """Log the unit and range of the kept times, and what the window excluded.

    `dropped_count` counts the rows that were read and then excluded. It is None with no window.
    """
    unit_description = _UNIT_DESCRIPTIONS.get(input_unit, f"Unix {input_unit}")
    range_text = " to ".join(map(time_scale.format_time, time_range))
    message = f"the times are {unit_description}, from {range_text}"
    if dropped_count is not None:
        excluded_count = dropped_count + sum(bounds.row_count or 0 for bounds in pruned_bounds)
        message += f"; the window left out {format_count(excluded_count, 'row')}"
    if pruned_file_count := sum(bounds.row_count is None for bounds in pruned_bounds):
        message += f", and {format_count(pruned_file_count, 'file')} unread"
    log.info(message)


def _warn_if_implausible_times(
    time_range: tuple[float, float], time_scale: TimeScale, input_unit: str
) -> None:
    """Warn if a time is centuries from 1970, or is a Unix time before MIN_UNIX_TIME."""
    outliers = [time for time in time_range if abs(time) > _MAX_PLAUSIBLE_SECONDS]
    if outliers and not time_scale.is_counter:
        log_warning(
            "outlier-time",
            f"a row has the time {time_scale.format_time(outliers[0])}, which is centuries away; "
            "if the times are parsed wrongly, give their format with "
            f"{format_option('time_format')}",
        )
    elif input_unit not in _UNIT_DESCRIPTIONS and time_range[0] < MIN_UNIX_TIME:
        log_warning(
            "outlier-time",
            f"the first time is {time_scale.format_time(time_range[0])}; if such times mark "
            "missing values, or are in another unit, fix them or exclude them with "
            f"{format_option('since')}",
        )


def prune_splits_by_time(
    splits: list[InputSplit], read_options: ReadOptions
) -> tuple[list[InputSplit], list[TimeBounds]]:
    """Drop the splits and row groups that metadata places outside the time window.

    Return the remaining splits, and the time bounds of the dropped data.
    """
    if (read_options.since is None and read_options.until is None) or read_options.time_format:
        return splits, []
    time_stats = TimeStats()
    bounds_by_split = list(map(_get_time_bounds, splits))
    times_by_split = [
        [_parse_bounds(bounds, time_stats) for bounds in split_bounds]
        for split_bounds in bounds_by_split
    ]
    if (
        not (time_stats.number_extremes or time_stats.date_extremes)
        or time_stats.ambiguous_date_example
        or time_stats.month_first_example
    ):
        return splits, []
    time_scale = TimeScale.from_stats(time_stats, None)
    latest_time = time_scale.convert_times(
        np.array([max(time_stats.number_extremes + time_stats.date_extremes)])
    )[0]
    # A later row elsewhere would only make the window begin later.
    since, until = TimeWindow.from_options(read_options, time_scale, latest_time)
    kept = []
    pruned_bounds = []
    for split, split_bounds, split_times in zip(
        splits, bounds_by_split, times_by_split, strict=True
    ):
        is_outside = [
            last < since or first >= until
            for first, last in map(time_scale.convert_times, split_times)
        ]
        pruned_bounds += [
            bounds for bounds, outside in zip(split_bounds, is_outside, strict=True) if outside
        ]
        if not any(is_outside):
            kept.append(split)
        elif isinstance(split, ColumnarSplit) and not all(is_outside):
            row_groups = [
                group
                for group, outside in zip(split.row_groups, is_outside, strict=True)
                if not outside
            ]
            kept.append(replace(split, row_groups=row_groups))
    return kept, pruned_bounds


def _get_time_bounds(split: InputSplit) -> list[TimeBounds]:
    """Return the time bounds of each row group of `split`, or of its partition key, if known."""
    if isinstance(split, ColumnarSplit) and split.time_bounds:
        return split.time_bounds
    partition_values = getattr(split, "partition_values", {})
    return (
        [TimeBounds(make_partition_column(partition_values["time"], 2), None)]
        if "time" in partition_values
        else []
    )


def _parse_bounds(bounds: TimeBounds, time_stats: TimeStats) -> np.ndarray:
    """Return the parsed minimum and maximum of `bounds`, and update `time_stats`."""
    return parse_times(bounds.times, time_stats)["time"]


def with_converted_times(time_scale: TimeScale, table: pa.Table) -> pa.Table:
    """Return `table` with `time` converted by `time_scale`, and without the column `swapped`."""
    is_swapped = time_scale.date_order == "mdy" and "swapped" in table.column_names
    times = time_scale.convert_times(table["swapped" if is_swapped else "time"].to_numpy())
    other_names = [name for name in table.column_names if name not in ("time", "swapped")]
    return table.select(other_names).append_column("time", [times])


def _filter_table(window: TimeWindow, table: pa.Table) -> pa.Table:
    """Return the rows of `table` whose time is in `window`."""
    times = table["time"].to_numpy()
    return table.filter((times >= window.since) & (times < window.until))


def _compute_table_stats(infer_id_type: bool, table: pa.Table) -> ReadStats:
    """Return the counts and time range of `table`, and with `infer_id_type` a non-integer id."""
    read_stats = ReadStats(row_count=len(table))
    names = table.column_names
    times = table["time"].to_numpy()
    read_stats.arc_count = (
        int(np.count_nonzero(table["weight"])) if "weight" in names else len(table)
    )
    read_stats.undirected_row_count = (
        combine_chunks(table["mirror"]).true_count if "mirror" in names else 0
    )
    read_stats.time_stats.date_extremes = (
        [float(times.min()), float(times.max())] if len(table) else []
    )
    if infer_id_type and len(table):
        for role in EDGE_ROLES:
            if table[role].type == TEXT:
                _, text_id = try_parse_integers(combine_chunks(table[role]))
                read_stats.merge_stats(ReadStats(text_id=text_id))
    return read_stats


def _count_radix_digits(
    prefix: int, shift: int, _: int, tables: Iterator[pa.Table]
) -> list[np.ndarray]:
    """Return the histogram of the digit at bit `shift`, over the sort keys that have `prefix`."""
    counts = np.zeros(1 << _RADIX_BITS, np.int64)
    for table in tables:
        bits = table["time"].to_numpy().view(np.int64)
        # Flip the sign bit, or all bits of a negative float, so that the keys sort as the times do.
        keys = (bits ^ (bits >> 63 | np.int64(-(2**63)))).view(np.uint64) >> np.uint64(shift)
        digits = keys[keys >> np.uint64(_RADIX_BITS) == np.uint64(prefix)].astype(np.uint16)
        counts += np.bincount(digits, minlength=len(counts))
    return [counts]

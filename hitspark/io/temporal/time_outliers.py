"""Rejecting a time outlier, from which a window or a decay would count back past all other rows."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.io.options import ReadOptions
from hitspark.io.time_parsing import SECONDS_PER_DAY
from hitspark.io.time_scale import TimeScale, is_duration
from hitspark.runners.protocol import Partitions

_EFFECTIVE_HALF_LIVES = 50  # twice as many take a weight to its floor
_SPARSITY_RATIO = 1000  # of the outliers' mean spacing to that of the earlier rows
_LONG_GAP_SPARSITY_RATIO = 10
_LONG_GAP = 7 * SECONDS_PER_DAY  # longer than a night or a weekend
_MAX_GAPS = 8  # examined, from the latest time backward


class RowTimeRange(NamedTuple):
    """The count and time range of a set of rows. `latest_row` has the ids of the latest."""

    row_count: int = 0
    first_time: float = math.inf
    last_time: float = -math.inf
    latest_row: str = ""

    @staticmethod
    def merge_spans(parts: Iterable[RowTimeRange]) -> RowTimeRange:
        """Return the range of the union of `parts`."""
        ranges = [RowTimeRange(), *parts]
        last_time, latest_row = max((part.last_time, part.latest_row) for part in ranges)
        return RowTimeRange(
            row_count=sum(part.row_count for part in ranges),
            first_time=min(part.first_time for part in ranges),
            last_time=last_time,
            latest_row=latest_row,
        )


def reject_time_outliers(
    tables: Partitions[pa.Table],
    pruned_ranges: list[RowTimeRange],
    last_time: float,
    time_scale: TimeScale,
    read_options: ReadOptions,
    source_name: str,
) -> None:
    """Raise InputError if the rows that `since` or `half_life` would keep are outliers.

    `pruned_ranges` describes the unread rows, and `last_time` is the latest time of all rows.

    The kept rows are outliers if a gap longer than the window precedes them, they do not outnumber
    the earlier rows, and from the start of that gap they are 1,000 times sparser, or 10 times if
    the gap exceeds a week. So a log that resumes after a pause passes, and a mistyped year does
    not.
    """
    window_lengths = {}
    if is_duration(str(read_options.since)):
        window_lengths["since"] = time_scale.parse_duration("since", str(read_options.since))
    if read_options.half_life is not None:
        half_life = time_scale.parse_duration("half_life", str(read_options.half_life))
        window_lengths["half_life"] = _EFFECTIVE_HALF_LIVES * half_life
    if not window_lengths or read_options.until is not None or read_options.allow_gap:
        return
    keyword, window_length = min(window_lengths.items(), key=lambda item: item[1])
    window_end = last_time
    for _ in range(_MAX_GAPS):
        earlier, recent = _split_by_time(tables, pruned_ranges, window_end - window_length)
        if not earlier.row_count or recent.first_time - earlier.last_time <= window_length:
            return
        mean_spacing = (
            max(earlier.last_time - earlier.first_time, window_length) / earlier.row_count
        )
        is_long_gap = (
            not time_scale.is_counter and recent.first_time - earlier.last_time > _LONG_GAP
        )
        ratio = _LONG_GAP_SPARSITY_RATIO if is_long_gap else _SPARSITY_RATIO
        is_sparse = (last_time - earlier.last_time) / recent.row_count > ratio * mean_spacing
        if is_sparse and recent.row_count <= earlier.row_count:
            raise InputError(
                f"{source_name} has {format_count(recent.row_count, 'row')} far beyond the rest, "
                f"which end at {time_scale.format_time(earlier.last_time)}; the latest is "
                f"({recent.latest_row}), at {time_scale.format_time(last_time)}. "
                f"{format_option(keyword)} would count back from there, so that the other rows are "
                f"lost; fix the time, or add {format_option('allow_gap', True)} if the gap is "
                "intended"
            )
        window_end = earlier.last_time  # which may be an outlier itself


def describe_latest_row(tables: Partitions[pa.Table]) -> str:
    """Return the two ids of the row of `tables` that has the latest time."""
    return _split_by_time(tables, [], math.inf)[0].latest_row


def _split_by_time(
    tables: Partitions[pa.Table], pruned_ranges: list[RowTimeRange], cutoff: float
) -> tuple[RowTimeRange, RowTimeRange]:
    """Return the ranges of the rows before `cutoff`, and of those at or after it."""
    parts = tables.map_partitions(partial(_summarize_around_cutoff, cutoff)).collect()
    early = [
        *(early for early, _ in parts),
        *(pruned for pruned in pruned_ranges if pruned.last_time < cutoff),
    ]
    late = [
        *(late for _, late in parts),
        *(pruned for pruned in pruned_ranges if pruned.last_time >= cutoff),
    ]
    return RowTimeRange.merge_spans(early), RowTimeRange.merge_spans(late)


def _summarize_around_cutoff(
    cutoff: float, _: int, tables: Iterator[pa.Table]
) -> Iterator[tuple[RowTimeRange, RowTimeRange]]:
    """Yield for each table the ranges of its rows before `cutoff`, and at or after it."""
    for table in tables:
        is_late = table["time"].to_numpy() >= cutoff
        yield (
            _summarize_rows(table, np.flatnonzero(~is_late)),
            _summarize_rows(table, np.flatnonzero(is_late)),
        )


def _summarize_rows(table: pa.Table, row_indices: np.ndarray) -> RowTimeRange:
    """Return the time range of the rows of `table` at `row_indices`."""
    if not len(row_indices):
        return RowTimeRange()
    times = table["time"].to_numpy()[row_indices]
    latest_index = int(row_indices[times.argmax()])
    endpoints = ", ".join(quote_value(table[role][latest_index].as_py()) for role in ("src", "dst"))
    return RowTimeRange(len(row_indices), float(times.min()), float(times.max()), endpoints)

"""Rejecting an append after which a window or a half-life would discard most of the store."""

import math

from hitspark.errors import InputError, format_count, format_option
from hitspark.io.options import ReadOptions
from hitspark.io.temporal.time_outliers import describe_latest_row
from hitspark.io.temporal.window import EdgeRows, has_sliding_window
from hitspark.io.time_parsing import SECONDS_PER_DAY
from hitspark.io.time_scale import TimeScale
from hitspark.runners.protocol import Runner
from hitspark.store.blocks import run_block_tasks
from hitspark.store.store import Store

_MAX_HALF_LIVES = 10  # after which a thousandth of each weight is left
_HALF_LIVES_TO_FLOOR = 100  # after which a weight of 1 reaches MIN_DECAYED_WEIGHT
_MAX_PERIODS = 2  # between any two rows of consecutive periods
_MIN_RETAINED_FRACTION = 0.1


def check_expiry(
    runner: Runner, store: Store, rows: EdgeRows, read_options: ReadOptions, source_name: str
) -> None:
    """Raise InputError if appending `rows` would drop most arcs or decay all weights to near 0.

    A window of about a day, or a half-life of hours, expires most of the store with each regular
    batch. So a batch passes if it advances the latest time by under two periods and the store
    does not collapse. The period is a day, or the time that the store retains if that is shorter.
    """
    times = store.manifest.times
    if not times or read_options.until is not None or read_options.allow_gap:
        return
    latest_time = rows.time_range[1]
    advance = latest_time - times.last
    if advance <= 0:
        return
    time_scale = TimeScale(times.unit)
    half_life = times.half_life or math.inf
    since = rows.window.since if has_sliding_window(read_options) else -math.inf
    expired_count = _count_arcs_before(runner, store, since) if since > times.first else 0
    if 2 * expired_count > store.arc_count:
        loss = (
            f"{format_option('since', str(read_options.since))} would drop "
            f"{expired_count:,} of the store's {format_count(store.arc_count, 'arc')}"
        )
    elif advance >= _MAX_HALF_LIVES * half_life:
        loss = (
            f"{format_option('half_life', str(read_options.half_life))} would halve all of the "
            f"store's weights {advance / half_life:,.0f} times"
        )
    else:
        return
    period = min(SECONDS_PER_DAY, latest_time - since, _HALF_LIVES_TO_FLOOR * half_life)
    is_next_period = not time_scale.is_counter and advance < _MAX_PERIODS * period
    row_count = rows.stats.row_count * (2 if times.both_ways else 1)
    if (
        is_next_period
        and store.arc_count - expired_count + row_count >= _MIN_RETAINED_FRACTION * store.arc_count
    ):
        return
    raise InputError(
        f"cannot append to {store.location}: {loss}, since the store ends at "
        f"{time_scale.format_time(times.last)} and the latest row of {source_name} is "
        f"({describe_latest_row(rows.tables)}), at {time_scale.format_time(latest_time)}; "
        f"correct the times, or add {format_option('allow_gap', True)} if they are right"
    )


def _count_arcs_before(runner: Runner, store: Store, time: float) -> int:
    """Return the number of arcs whose latest row is before `time`."""

    def count_in_block(block: int) -> int:
        groups = store.iter_arc_groups(block, with_times=True)
        return sum(int((arcs["last_time"].to_numpy() < time).sum()) for _, arcs in groups)

    return sum(run_block_tasks(runner, store, count_in_block))

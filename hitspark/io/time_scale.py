"""The unit of an input's times, and the parsing of time and duration options in that unit."""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from numbers import Real

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, format_option, quote_value
from hitspark.ids import TEXT
from hitspark.io.time_parsing import SECONDS_PER_DAY, TimeStats, from_day_numbers, parse_times

TimePoint = str | float | date
Duration = str | float | timedelta

DATE_ORDERS = ("dmy", "mdy")
MIN_UNIX_TIME = 1e8  # March 1973; smaller numbers are counters
_TICKS_PER_SECOND = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_SECONDS_BY_SUFFIX = {
    "s": 1,
    "m": 60,
    "min": 60,
    "h": 3600,
    "d": SECONDS_PER_DAY,
    "w": 7 * SECONDS_PER_DAY,
    "y": 365.25 * SECONDS_PER_DAY,
}
_DURATION = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?|\.\d+) ?(min|[smhdwy])?", re.ASCII)


def serialize_time_option(keyword: str, value: object) -> str:
    """Return the time or duration `value` of option `keyword` as text, for a manifest."""
    if isinstance(value, timedelta):
        return f"{value.total_seconds()}s"
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, str | Real | np.datetime64) and not isinstance(value, bool):
        return str(value).strip()
    raise InputError(
        f"{format_option(keyword)} must be text, a number or a date, not {quote_value(value)}"
    )


def is_duration(text: str | None) -> bool:
    """Return whether `text` is a duration with a unit, such as 30d."""
    match = _DURATION.fullmatch(text or "")
    return bool(match and match[2])


def check_duration(keyword: str, text: str) -> None:
    """Raise InputError unless `text`, the value of option `keyword`, is a positive duration."""
    match = _DURATION.fullmatch(text)
    if not match or not 0 < float(match[1]) < 1e300:
        raise InputError(
            f"{format_option(keyword)} must be a duration above 0, such as 12h, 7d or 2w, or a "
            f"number in the unit of the times, not {quote_value(text)}"
        )


@dataclass(frozen=True)
class TimeScale:
    """The conversion of a time column's values to Unix seconds. A counter stays unchanged."""

    unit: str  # "dates", "day numbers", "counter", or a key of _TICKS_PER_SECOND
    date_order: str | None = None

    @staticmethod
    def from_stats(time_stats: TimeStats, date_order: str | None) -> TimeScale:
        """Infer the scale from `time_stats`. `date_order` is the option, 'dmy' or 'mdy', if set."""
        if time_stats.date_extremes and time_stats.number_extremes:
            raise InputError(
                "the times mix dates with plain numbers such as "
                f"{time_stats.number_extremes[0]:.15g}; use one format for all of them"
            )
        if time_stats.date_extremes:
            return TimeScale("dates", _resolve_date_order(time_stats, date_order))
        if time_stats.number_extremes and not time_stats.non_date_batch_count:
            return TimeScale("day numbers")
        return TimeScale(_infer_unit(max(map(abs, time_stats.number_extremes), default=0)))

    @property
    def is_counter(self) -> bool:
        """Whether the times are plain numbers with no calendar meaning."""
        return self.unit == "counter"

    def convert_times(self, values: np.ndarray) -> np.ndarray:
        """Convert `values` from this scale's unit to Unix seconds, unless it is a counter."""
        if self.unit == "day numbers":
            return from_day_numbers(values)
        return values / _TICKS_PER_SECOND[self.unit] if self.unit in _TICKS_PER_SECOND else values

    def restore_times(self, times: np.ndarray) -> pa.Array:
        """Return the results `times` of `convert_times` as numbers in this unit, or as dates."""
        if self.is_counter or self.unit in _TICKS_PER_SECOND:
            return pa.array(times * _TICKS_PER_SECOND.get(self.unit, 1))
        return pa.array(np.rint(times * 1e6).astype("datetime64[us]"))

    def parse_time(self, keyword: str, text: str) -> float:
        """Parse `text`, the value of option `keyword`, into a time comparable with `convert_times`.

        A year or a year and month, such as 2024-03, means its first day.
        """
        time_stats = TimeStats()
        full_text = text
        if not self.is_counter and (
            partial_date := re.fullmatch(r"(?:19|2[01])\d\d(-\d\d)?", text)
        ):
            full_text += "-01" if partial_date[1] else "-01-01"
        parsed = parse_times(pa.array([full_text], TEXT), time_stats)
        if np.isnan(parsed["time"][0]) or (self.is_counter and time_stats.date_extremes):
            expected = (
                "a plain number, as the times are" if self.is_counter else "such as 2024-01-31"
            )
            raise InputError(
                f"{format_option(keyword)} must be a time, {expected}, not {quote_value(text)}"
            )
        text_scale = TimeScale.from_stats(
            time_stats, self.date_order if time_stats.ambiguous_date_example else None
        )
        if self.is_counter or (text_scale.is_counter and self.unit in _TICKS_PER_SECOND):
            text_scale = self
        elif text_scale.is_counter:
            raise InputError(
                f"{format_option(keyword)} must be a date, as the times are, not {text}"
            )
        return float(
            text_scale.convert_times(
                parsed["swapped" if text_scale.date_order == "mdy" else "time"]
            )[0]
        )

    def parse_duration(self, keyword: str, text: str) -> float:
        """Parse `text`, the value of option `keyword`, into seconds or the counter's unit."""
        check_duration(keyword, text)
        number, unit = _DURATION.findall(text)[0]
        if unit and self.is_counter:
            raise InputError(
                f"{format_option(keyword)} {text} needs dates, and the times are a plain counter; "
                "give a number in the counter's own unit"
            )
        if not unit and self.unit == "dates":
            raise InputError(f"{format_option(keyword)} needs a unit for dates, as in {number}d")
        default_unit_seconds = (
            SECONDS_PER_DAY
            if self.unit == "day numbers"
            else 1 / _TICKS_PER_SECOND.get(self.unit, 1)
        )
        return float(number) * (_SECONDS_BY_SUFFIX[unit] if unit else default_unit_seconds)

    def format_time(self, time: float) -> str:
        """Return `time` as an ISO 8601 timestamp in UTC, or as a number for a counter."""
        if not self.is_counter:
            with suppress(OverflowError):
                return (datetime(1970, 1, 1) + timedelta(seconds=time)).isoformat() + "Z"
        return f"{time:.15g}"

    def format_duration(self, duration: float) -> str:
        """Return `duration` to three digits, in the largest unit of which it has at least two."""
        if self.is_counter:
            return f"{duration:.3g}"
        units = {"days": SECONDS_PER_DAY, "hours": 3600, "minutes": 60, "seconds": 1}
        name = next((name for name, size in units.items() if duration >= 2 * size), "seconds")
        return f"{float(f'{duration / units[name]:.3g}'):,g} {name}"


def _infer_unit(max_time: float) -> str:
    """Return the unit in which `max_time` is a Unix time from 1973 to 5138, or 'counter'."""
    if max_time < MIN_UNIX_TIME:
        return "counter"
    matching_units = (
        name for name, ticks in _TICKS_PER_SECOND.items() if max_time < 1e3 * MIN_UNIX_TIME * ticks
    )
    return next(matching_units, "nanoseconds")


def _resolve_date_order(time_stats: TimeStats, date_order: str | None) -> str | None:
    """Return the date order that the data or `date_order` implies, or None if none is needed.

    Raise InputError if they conflict, or if the dates are ambiguous and `date_order` is None.
    """
    example_by_order = dict(
        zip(
            DATE_ORDERS, (time_stats.day_first_example, time_stats.month_first_example), strict=True
        )
    )
    orders = [
        order for order, example in example_by_order.items() if example or order == date_order
    ]
    if len(orders) == 2:
        day_first, month_first = (
            quote_value(example_by_order[order])
            if example_by_order[order]
            else format_option("date_order", order)
            for order in orders
        )
        raise InputError(
            f"{day_first} has the day first, and {month_first} the month; use one date order"
        )
    if time_stats.ambiguous_date_example and not orders:
        raise InputError(
            f"the date {quote_value(time_stats.ambiguous_date_example)} may have the day or the "
            f"month first; add {format_option('date_order', 'dmy')} or "
            f"{format_option('date_order', 'mdy')}"
        )
    return next(iter(orders), None)

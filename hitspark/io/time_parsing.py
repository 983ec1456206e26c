"""Parsing a column of times into numbers. All patterns for dates in the data are here.

A date becomes Unix seconds. A plain number is unchanged, since its unit can only be inferred from
the entire input.

Arrow parses ISO dates, and pandas those with a month name or an explicit format. Other numeric
dates use one regular expression, since pandas infers no format for 1:05 PM, and does not report
that the day and the month are ambiguous.
"""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, format_option, quote_value
from hitspark.ids import INTEGER, TEXT

SECONDS_PER_DAY = 86_400
BAD_TIME_MESSAGE = "the time is missing, or is no date or number"
ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_ZONE = r"(?:Z|UTC|GMT|(?P<sign>[+-])(?P<zone_hour>\d\d):?(?P<zone_minute>\d\d)?)"
_DATE = (
    r"(?i)^(?P<a>\d{4}|\d\d?)[-/.](?P<b>\d\d?)[-/.](?P<c>\d{4}|\d\d?)"
    r"(?:(?:T|,? +)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?"
    rf" *(?P<half>[AP]M)? *{_ZONE}?(?:\[[\w/+-]+\])?)?$"
)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
# Only complete dates, since pandas would take missing parts from the current date.
_PANDAS_DATE = rf"(?i)^\d{{8}}T\d|{_MONTH}\D*\d+\D.*\d{{4}}|\d\W*{_MONTH}[a-z]*\W*\d\d"
_SHORT_YEAR = r"^\d\d?[/.]\d\d?[/.]\d\d\b"  # with dashes, the year may as well come first
_DATE_PREFIX = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?[/.]\d\d?[/.]\d\d)($|[T ,])"
)
_UNIX_TIME = re.compile(r"([6-9]|1\d)\d{8}(\d{3}){0,3}(\.\d*)?")
_LAST_SHORT_YEAR = 68  # two-digit years up to this are 20xx, as in strptime
_MINUTES_PER_DAY = 1440


@dataclass
class TimeStats:
    """Statistics of parsed times. They merge as `ReadStats` do, keeping the first example."""

    # The minimum and maximum of each batch, for plain numbers and for dates (in Unix seconds).
    number_extremes: list[float] = field(default_factory=list)
    date_extremes: list[float] = field(default_factory=list)
    non_date_batch_count: int = 0  # batches with a number unlike 20240131 and 20240131080509
    day_first_example: str | None = None  # such as 31/01/2024
    month_first_example: str | None = None
    ambiguous_date_example: str | None = None


def is_date(text: str) -> bool:
    """Return whether `text` starts with a numeric date, such as 2024-01-31 or 31/01/24."""
    return bool(_DATE_PREFIX.match(text))


def is_unix_time(text: str) -> bool:
    """Return whether `text` is a Unix time from 1989 to 2033, in seconds or a finer unit."""
    return bool(_UNIX_TIME.fullmatch(text))


def check_time_format(time_format: str) -> None:
    """Raise InputError unless `time_format` is a valid strptime format with a year."""
    try:
        if not re.search("%[Yy]", time_format):
            raise ValueError("it has no year")
        _parse_with_pandas(pa.array(["?"], TEXT), time_format)
    except (ValueError, TypeError, re.error) as error:
        raise InputError(
            f"{format_option('time_format')} takes strptime's codes, as in %d%b%Y:%H:%M, not "
            f"{quote_value(time_format)} ({error})"
        ) from None


def parse_times(
    column: pa.Array, time_stats: TimeStats, time_format: str | None = None
) -> dict[str, np.ndarray]:
    """Parse `column`, update `time_stats`, and return float arrays by column name.

    `time` is NaN where parsing fails, and reads an ambiguous date such as 03/04/2024 day first.
    `swapped` is present if a date can be read month first, and prefers that reading.
    """
    data_type = column.type
    if pa.types.is_date(data_type):
        data_type = pa.timestamp("ms")
        column = column.cast(data_type)
    if pa.types.is_timestamp(data_type):
        return {"time": _record_extremes(_to_unix_seconds(column), time_stats.date_extremes)}
    if time_format is not None:
        texts = pc.utf8_trim_whitespace(column.cast(TEXT))
        return {
            "time": _record_extremes(
                _parse_with_pandas(texts, time_format), time_stats.date_extremes
            )
        }
    if str(data_type) in ("string", "large_string", "string_view"):
        return _parse_text_times(column.cast(TEXT), time_stats)
    if not re.match("u?int|float|double|halffloat|decimal|null", str(data_type)):
        raise InputError(
            f"a time must be a date, a number or text, not {data_type}; cast the column"
        )
    return {"time": _parse_numeric_times(column, time_stats)}


def from_day_numbers(numbers: np.ndarray) -> np.ndarray:
    """Convert numbers of the form YYYYMMDD[hh[mm[ss]]] to Unix seconds, and others to NaN."""
    is_candidate = (numbers >= 1e7) & (numbers < 1e14) & (numbers % 1 == 0)
    digits = np.where(is_candidate, numbers, 0).astype(np.int64)
    for _ in range(3):  # pad with zeros to YYYYMMDDhhmmss
        digits = np.where(digits < 10**12, digits * 100, digits)
    year, month, day, hour, minute, second = (
        digits // 10**power % (100 if power < 10 else 10**4) for power in range(10, -1, -2)
    )
    is_valid = (year >= 1900) & (year < 2200) & (hour < 24) & (minute < 60) & (second < 60)
    time_of_day = np.where(is_valid, (hour * 60 + minute) * 60 + second, np.nan)
    return _compute_midnight_seconds(year, month, day) + time_of_day


def _record_extremes(times: np.ndarray, extremes: list[float]) -> np.ndarray:
    """Append the minimum and maximum of `times`, ignoring NaN, to `extremes`. Return `times`."""
    if len(times) and not np.isnan(minimum := np.fmin.reduce(times)):
        extremes += [float(minimum), float(np.fmax.reduce(times))]
    return times


def _parse_numeric_times(column: pa.Array, time_stats: TimeStats) -> np.ndarray:
    """Return `column` as floats, with NaN where it is not finite, and update `time_stats`."""
    numbers = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    is_finite = np.isfinite(numbers)
    finite = numbers[is_finite]
    # The first value alone usually decides, which saves converting the rest.
    time_stats.non_date_batch_count += any(
        np.isnan(from_day_numbers(values)).any() for values in (finite[:1], finite)
    )
    return _record_extremes(np.where(is_finite, numbers, np.nan), time_stats.number_extremes)


def _to_unix_seconds(timestamps: pa.Array) -> np.ndarray:
    """Return Unix seconds, with NaN for null. A timestamp without a zone is taken as UTC."""
    ticks = _TICKS_PER_SECOND[timestamps.type.unit]
    full_seconds, remainder = np.divmod(timestamps.cast(INTEGER).fill_null(0).to_numpy(), ticks)
    seconds = full_seconds + remainder / ticks
    if timestamps.null_count:
        seconds[np.asarray(timestamps.is_null())] = np.nan
    return seconds


def _parse_text_times(texts: pa.Array, time_stats: TimeStats) -> dict[str, np.ndarray]:
    """Parse text that may mix numbers and date formats, and return what `parse_times` does."""
    first = texts[0].as_py() or "" if len(texts) else ""
    with suppress(pa.ArrowInvalid):  # fast path: every time has the format of the first
        if re.match(_NUMBER, first):
            return {"time": _parse_numeric_times(texts, time_stats)}
        if ISO_DATE.match(first):
            zone = "UTC" if re.search(r":.*(Z|[+-][\d:]+)$", first) else None
            return {
                "time": _record_extremes(
                    _to_unix_seconds(texts.cast(pa.timestamp("ns", zone))), time_stats.date_extremes
                )
            }
    texts = pc.utf8_trim_whitespace(texts)
    numbers = _parse_numeric_times(
        pc.if_else(pc.match_substring_regex(texts, _NUMBER), texts, None), time_stats
    )
    parsed = {
        name: np.fmax(numbers, times)
        for name, times in _parse_numeric_dates(texts, time_stats).items()
    }
    if np.isnan(parsed["time"]).any():
        pandas_texts = pc.if_else(pc.match_substring_regex(texts, _PANDAS_DATE), texts, None)
        pandas_times = _record_extremes(
            _parse_with_pandas(pandas_texts, None), time_stats.date_extremes
        )
        parsed = {name: np.fmax(times, pandas_times) for name, times in parsed.items()}
    return parsed


def _parse_with_pandas(texts: pa.Array, time_format: str | None) -> np.ndarray:
    """Parse `texts` into Unix seconds with pandas, with NaN where that fails.

    Without `time_format`, pandas infers the format from the first text, so the texts that remain
    are parsed again until a pass parses none.
    """
    distinct = texts.drop_null().unique()
    seconds = np.full(len(distinct) + 1, np.nan)
    unparsed = np.arange(len(distinct))
    while len(unparsed):
        import pandas as pd

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas warns if it cannot infer a format
            unparsed_texts = distinct.take(unparsed).to_pylist()
            timestamps = pd.to_datetime(
                unparsed_texts, format=time_format, errors="coerce", utc=True
            )
        seconds[unparsed] = _to_unix_seconds(pa.array(timestamps.tz_localize(None).to_numpy()))
        if time_format or timestamps.isna().all():
            break
        unparsed = unparsed[timestamps.isna()]
    return seconds[pc.index_in(texts, value_set=distinct).fill_null(-1).to_numpy()]


def _parse_numeric_dates(texts: pa.Array, time_stats: TimeStats) -> dict[str, np.ndarray]:
    """Parse the `texts` that match _DATE, and return what `parse_times` does.

    The three numbers a, b, c of a date are tried as year first, day first and month first.
    """
    matches = pc.extract_regex(texts, _DATE)
    groups = dict(zip((group.name for group in matches.type), matches.flatten(), strict=True))

    def parse_group(name: str) -> np.ndarray:
        """Return the group `name` as numbers, with 0 where it is absent."""
        digits = pc.replace_substring(pc.utf8_lpad(groups[name].fill_null(""), 1, "0"), ",", ".")
        return digits.cast(pa.float64()).to_numpy()

    def match_group(name: str, expected: str) -> np.ndarray:
        return np.asarray(pc.equal(pc.utf8_upper(groups[name]), expected).fill_null(False))

    a, b, c, hour, minute, second = map(parse_group, ("a", "b", "c", "hour", "minute", "second"))
    has_short_year = np.asarray(pc.match_substring_regex(texts, _SHORT_YEAR).fill_null(False))
    c = c + has_short_year * np.where(c > _LAST_SHORT_YEAR, 1900, 2000)

    is_pm = match_group("half", "PM")
    is_12_hour = is_pm | match_group("half", "AM")
    zone_sign = np.where(match_group("sign", "-"), -1, 1)
    zone_minutes = (parse_group("zone_hour") * 60 + parse_group("zone_minute")) * zone_sign
    is_valid = (hour < np.where(is_12_hour, 13, 24)) & (minute < 60) & (second < 61)
    is_valid &= abs(zone_minutes) < _MINUTES_PER_DAY
    hour = np.where(is_12_hour, hour % 12 + 12 * is_pm, hour)
    time_of_day = np.where(is_valid, (hour * 60 + minute - zone_minutes) * 60, np.nan)

    year_first, day_first, month_first = (
        _compute_midnight_seconds(*(part.astype(np.int64) for part in order)) + time_of_day + second
        for order in ((a, b, c), (c, b, a), (c, a, b))
    )
    fits_day_first = ~np.isnan(day_first)
    fits_month_first = ~np.isnan(month_first)
    for field_name, is_example in {
        "day_first_example": fits_day_first & ~fits_month_first,
        "month_first_example": fits_month_first & ~fits_day_first,
        "ambiguous_date_example": fits_day_first & fits_month_first & (a != b),
    }.items():
        if is_example.any() and getattr(time_stats, field_name) is None:
            setattr(time_stats, field_name, texts[int(is_example.argmax())].as_py())

    times = np.fmax(year_first, np.where(fits_day_first, day_first, month_first))
    parsed = {"time": _record_extremes(times, time_stats.date_extremes)}
    if fits_month_first.any():
        parsed["swapped"] = np.where(fits_month_first, month_first, times)
    return parsed


def _compute_midnight_seconds(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return the Unix seconds at the start of each date.

    NaN if it is invalid or before year 1000.
    """
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    month_start, month_end = (
        boundary.astype("datetime64[D]").astype(np.int64)
        for boundary in (months, months + np.timedelta64(1, "M"))
    )
    is_valid = (
        (year >= 1000)
        & (month >= 1)
        & (month <= 12)
        & (day >= 1)
        & (day <= month_end - month_start)
    )
    return np.where(is_valid, (month_start + day - 1.0) * SECONDS_PER_DAY, np.nan)

"""The registry of link prediction measures, read by the help, the checks and the contract test."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hitspark.algorithms.link_prediction import classic, hitting, popularity_baselines, random_walks
from hitspark.algorithms.link_prediction.base import Measure, PrunableMeasure
from hitspark.algorithms.link_prediction.learned import Learned
from hitspark.errors import InputError, format_option, quote_value
from hitspark.limits import MAX_CORRECTED_HORIZON, check_choice, check_count, to_iterable
from hitspark.logs import log_warning
from hitspark.store.store import Store

_MEASURE_CLASSES: list[type[Measure]] = [
    hitting.HittingTimeFrom,
    hitting.HittingTimeTo,
    hitting.CommuteTime,
    hitting.SampledHittingTime,
    hitting.HybridCommuteTime,
    random_walks.PageRank,
    random_walks.Rp3Beta,
    classic.Katz,
    classic.AdamicAdar,
    classic.Jaccard,
    classic.CommonNeighbors,
    classic.ResourceAllocation,
    classic.Hops,
    classic.Random,
    popularity_baselines.Popular,
    popularity_baselines.Trending,
    Learned,
]
MEASURES = {cls.name: cls for cls in _MEASURE_CLASSES}
PRUNABLE_MEASURES = [cls.name for cls in _MEASURE_CLASSES if issubclass(cls, PrunableMeasure)]


def list_measures_with_option(keyword: str) -> list[str]:
    """Return the names of the measures that have the option `keyword`."""
    return [cls.name for cls in _MEASURE_CLASSES if keyword in cls.get_option_defaults()]


def split_measure_names(names: object) -> list[str]:
    """Return the names in `names`: a list, or a string separated by commas or spaces."""
    return " ".join(map(str, to_iterable(names))).replace(",", " ").split()


def parse_measures(
    keyword: str,
    names: object,
    horizons: Sequence[int],
    options: Mapping[str, Any],
    allow_empty: bool = False,
) -> dict[str, Measure]:
    """Return the measures in `names`, the value of the option `keyword`, by their reported names.

    A name may specify a horizon, as in "commute@5". Otherwise the measure is created for each of
    `horizons`, and its reported name includes the horizon if there are several. `options` has the
    values of the measures' other fields.
    """
    for horizon in horizons:
        check_count("horizon", horizon, MAX_CORRECTED_HORIZON, minimum=2)
    for cls in _MEASURE_CLASSES:  # validates every option, even those of unselected measures
        cls.from_options(options)
    measures: dict[str, Measure] = {}
    for spec in split_measure_names(names):
        name, separator, horizon_text = spec.partition("@")
        check_choice(keyword, name, MEASURES)
        if separator and name not in list_measures_with_option("horizon"):
            raise InputError(
                f"{format_option(keyword)} {quote_value(spec)}: {name} has no horizon; omit it"
            )
        measure_horizons: Iterable[int | str] = map(int, horizons)
        if separator:  # text that is not a number is rejected by the measure's own check
            measure_horizons = [int(horizon_text) if horizon_text.isdecimal() else horizon_text]
        has_several_horizons = not separator and len(horizons) > 1
        for value in measure_horizons:
            measure = MEASURES[name].from_options({**options, "horizon": value})
            measures[str(measure) if has_several_horizons else spec] = measure
    if not (measures or allow_empty):
        raise InputError(
            f"{format_option(keyword)} names no measure; choose from {', '.join(MEASURES)}"
        )
    return measures


def require_times(measures: Iterable[Measure], store: Store) -> None:
    """Raise InputError if any of `measures` needs link times and `store` has none."""
    for measure in measures:
        if measure.needs_times and not store.manifest.times:
            raise InputError(
                f"{measure} needs the time of each link; read the edges with "
                f"{format_option('time')}"
            )


def warn_ignored_measure_options(measures: Iterable[Measure], options: Mapping[str, Any]) -> None:
    """Warn of each of `options` that differs from its default and that none of `measures` uses."""
    used_keywords = {keyword for measure in measures for keyword in measure.get_option_defaults()}
    for keyword, value in options.items():
        if keyword in used_keywords:
            continue
        names = list_measures_with_option(keyword)
        if value != MEASURES[names[0]].get_option_defaults()[keyword]:
            log_warning(
                "ignored-option",
                f"{format_option(keyword)} is ignored, since it is only for {', '.join(names)}",
            )

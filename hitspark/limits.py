"""Upper and lower limits on arguments and input, and the checks that enforce them."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import cast

from hitspark.errors import InputError, format_option, quote_value

MAX_LINE_BYTES = 1 << 20
MAX_LIST_LINE_BYTES = 64 << 20  # for one line of an adjacency list
MAX_UNLISTED_VERTICES = 10_000_000  # that a file header may declare, beyond one per byte
MAX_HORIZON = 100_000
MAX_UNIFORMIZED_STEPS = 1_000_000  # the horizon times the largest rate
MAX_BLOCKS = 4096
MAX_LANDMARKS = 2000
MAX_DIMENSIONS = 200
MAX_ORDER = 16
MAX_GROUPS = 50
MAX_CLASSES = 1000
MAX_BIAS = 1e100  # for node2vec, whose sums of biases must stay finite
MAX_PATHS = 10_000  # for each query
MAX_WALKS = 100_000_000  # for each source
MAX_WALKED_VERTICES = 10**13  # summed over all walks of one call
MAX_RETURN_WALKS = 100_000  # for each vertex
MAX_CORRECTED_HORIZON = 1000  # the return table has a column for each step
MIN_FRACTION = 1e-300
MIN_RESTART = 1e-15  # below it, 1 - restart is within rounding error of 1
# Pruned PageRank and embeddings take more than 1 / restart steps.
MIN_PRUNED_RESTART = 1e-4
MIN_EMBEDDED_RESTART = 1e-3
MAX_WEIGHT_RATIO = 1e30  # the probability of ten minimum-weight steps does not underflow

_MAX_INT64 = 2**63 - 1
_DAMPING_HINT = "use restart = 1 - {keyword}, as in restart=0.15 for {keyword}=0.85"
# For keywords of NetworkX and igraph: the keywords that replace each one, and a hint template.
_FOREIGN_KEYWORD_HINTS = {
    "alpha": ({"restart"}, _DAMPING_HINT),
    "damping": ({"restart"}, _DAMPING_HINT),
    "personalization": (
        {"sources", "as_set"},
        "use sources={{vertex: weight, ...}} with as_set=True",
    ),
}


def check_count(
    keyword: str,
    value: object,
    maximum: int | None = None,
    minimum: int = 1,
    message_prefix: str = "",
) -> None:
    """Raise InputError unless `value` is an integer in [`minimum`, `maximum`].

    `keyword` names the option, and `message_prefix` states when this range applies.
    """
    is_integer = isinstance(value, Integral) and not isinstance(value, bool)
    if not (is_integer and minimum <= int(cast(int, value)) <= (maximum or _MAX_INT64)):
        valid_range = f"from {minimum} to {maximum:,}" if maximum else f"of {minimum} or more"
        raise InputError(
            f"{message_prefix}{format_option(keyword)} must be an integer {valid_range}, not "
            f"{quote_value(value)}"
        )


def check_open_unit_interval(keyword: str, value: object) -> None:
    """Raise InputError unless `value` is a number in (0, 1), and at least `MIN_FRACTION`."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise InputError(
            f"{format_option(keyword)} must be a number above 0 and below 1, not "
            f"{quote_value(value)}"
        )
    if float(value) < MIN_FRACTION:
        raise InputError(f"{format_option(keyword)} must be at least {MIN_FRACTION:g}, not {value}")


def check_restart(restart: float, minimum: float = MIN_RESTART, message_prefix: str = "") -> None:
    """Raise InputError unless the restart probability is in [`minimum`, 1)."""
    if isinstance(restart, Real) and 0 < restart < minimum:
        raise InputError(
            f"{message_prefix}{format_option('restart')} below {minimum:g} needs too many steps; "
            "raise it"
        )
    check_open_unit_interval("restart", restart)


def check_probability(keyword: str, value: object) -> None:
    """Raise InputError unless `value` is a number in [0, 1]."""
    if not (isinstance(value, Real) and 0 <= float(value) <= 1):
        raise InputError(
            f"{format_option(keyword)} must be a number from 0 to 1, not {quote_value(value)}"
        )


def check_non_negative(keyword: str, value: object) -> None:
    """Raise InputError unless `value` is a finite number of 0 or more."""
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise InputError(
            f"{format_option(keyword)} must be a finite number of 0 or more, not "
            f"{quote_value(value)}"
        )


def check_choice(keyword: str, value: object, choices: Collection[str]) -> None:
    """Raise InputError unless `value` is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{format_option(keyword)} must be one of {', '.join(choices)}, not "
            f"{quote_value(value)}"
        )


def check_keywords(
    function_name: str, keywords: Collection[str], valid_keywords: Collection[str]
) -> None:
    """Raise TypeError, as Python does but with a hint, if one of `keywords` is not valid."""
    if unknown := set(keywords).difference(valid_keywords):
        keyword = min(unknown)
        hint = _format_keyword_hint(keyword, valid_keywords)
        raise TypeError(f"{function_name} got an unexpected keyword argument {keyword!r}; {hint}")


def _format_keyword_hint(keyword: str, valid_keywords: Collection[str]) -> str:
    """Return a hint for an unknown `keyword`: its equivalent, the closest match, or the list."""
    if keyword in _FOREIGN_KEYWORD_HINTS:  # not a typo, so a close match would mislead
        replacements, template = _FOREIGN_KEYWORD_HINTS[keyword]
        if replacements.issubset(valid_keywords):
            return template.format(keyword=keyword)
    elif matches := difflib.get_close_matches(keyword.lower(), valid_keywords, 1):
        return f"did you mean {matches[0]!r}?"
    return f"it takes {', '.join(valid_keywords)}"


def to_iterable(value: object) -> Iterable[object]:
    """Return `value` if it is an iterable other than a string, and otherwise `[value]`."""
    return value if isinstance(value, Iterable) and not isinstance(value, str) else [value]

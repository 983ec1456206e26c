"""A sample of a table's first rows, and the types of its columns."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from hitspark.io.time_parsing import is_date, is_unix_time
from hitspark.lazy import cached_property

MAX_SAMPLE_ROWS = 2000
_NULLS = {"", "-", "\\n", "na", "n/a", "<na>", "nat", "nan", "none", "null"}
_FALSE = {"0", "-1", "0.0", "-1.0", "false", "no", "n", "f"}
_TRUE = {"1", "1.0", "true", "yes", "y", "t"}
_INTEGER = re.compile(r"-?\d+([.,]0*([eE].*)?)?|\d\.\d+[eE]\+\d+")
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|inf)")

# The column index of each role, by a table's column names and non-empty column indices.
AssignmentCache = dict[object, dict[str, int]]


@dataclass(frozen=True)
class SampledColumn:
    """The first values of one column, as text."""

    texts: list[str]

    @cached_property
    def distinct_values(self) -> set[str]:
        """The distinct values, without null markers such as 'NA'."""
        return {text for text in self.texts if text.lower() not in _NULLS}

    @cached_property
    def is_integer(self) -> bool:
        """Whether all values are integers, which may be written as 2.0."""
        return all(map(_INTEGER.fullmatch, self.distinct_values))

    @cached_property
    def is_numeric(self) -> bool:
        """Whether there are values, and all are numbers."""
        return bool(self.distinct_values) and all(map(_NUMBER.fullmatch, self.distinct_values))

    @property
    def is_unix_time(self) -> bool:
        """Whether all values are plausible Unix times."""
        return all(map(is_unix_time, self.distinct_values))

    @property
    def is_boolean(self) -> bool:
        """Whether there are values, and all spell true or false."""
        return (
            bool(self.distinct_values)
            and {text.lower() for text in self.distinct_values} <= _FALSE | _TRUE
        )

    @property
    def has_false(self) -> bool:
        """Whether a value is false, zero or negative."""
        if self.is_numeric:
            return any(float(text.replace(",", ".")) <= 0 for text in self.distinct_values)
        return self.is_boolean and any(text.lower() in _FALSE for text in self.distinct_values)

    @cached_property
    def is_id_candidate(self) -> bool:
        """False for a column of nulls, of dates, or of numbers with a fraction among them."""
        is_fractional = self.is_numeric and not self.is_integer
        return not (is_fractional or all(map(is_date, self.distinct_values)))


@dataclass
class ColumnSample:
    """A table's first rows by column, which `read` returns only when they are needed.

    The files of one input share an `assignment_cache`, so that those with the same column names get
    the same roles.
    """

    read: Callable[[], Sequence[Sequence[object]]]
    assignment_cache: AssignmentCache = field(default_factory=dict)

    @cached_property
    def columns(self) -> list[SampledColumn]:
        """The sampled columns, with an empty string for null."""
        return [
            SampledColumn(["" if value is None else str(value) for value in values])
            for values in self.read()
        ]

"""Statistics of parsed rows, which are merged across tasks and validated on the driver."""

from dataclasses import dataclass, field, fields

import pyarrow as pa

from hitspark.errors import BadRowsError, InputError, format_count, format_option, quote_value
from hitspark.io.options import ReadOptions
from hitspark.io.time_parsing import BAD_TIME_MESSAGE, TimeStats
from hitspark.logs import log_warning

MAX_WEIGHT_WORDS = 20  # the most distinct non-numeric weights for which `weight_map` is suggested


@dataclass
class ReadStats:
    """Counts and examples from parsed rows.

    Merging sums the counts, joins the sets and lists, and keeps the first of each example.
    """

    row_count: int = 0
    arc_count: int = 0  # rows whose weight is not 0
    undirected_row_count: int = 0  # rows whose Gephi Type is Undirected
    bad_row_count: int = 0
    negative_row_count: int = 0  # bad rows whose weight is negative
    empty_list_count: int = 0
    rounded_id: str | None = None  # such as 4.00012E+11
    null_id: str | None = None  # such as NULL, among integers
    first_error: str | None = None
    text_id: str | None = None  # an id that is not an integer
    text_roles: set[str] = field(default_factory=set)  # the columns that have such ids
    float_roles: set[str] = field(default_factory=set)  # and those that have ids such as 2.0
    line_count: int = 0  # of a format whose lines are not its rows
    ambiguous_comment_row: str | None = None  # such as '#a #b': a comment, or else an edge
    decimal_point_weight: str | None = None  # such as 0.5
    decimal_comma_weight: str | None = None  # such as 0,5
    ambiguous_comma_weight: str | None = None  # such as 1,500
    weight_words: set[str] = field(default_factory=set)  # non-numeric values in the weight column
    byte_spans: list[tuple[int, int]] = field(default_factory=list)  # read by each text split
    string_batch_count: int = 0  # id batches of a string type, which stay text even if numeric
    text_prefixes: set[str] = field(default_factory=set)  # of the entity types that have such ids
    kept_types: list[tuple[str, pa.DataType]] = field(
        default_factory=list
    )  # each batch's, with the role
    time_stats: TimeStats = field(default_factory=TimeStats)

    def merge_stats(self, other: ReadStats) -> None:
        """Merge `other` into these statistics."""
        _merge_fields(self, other)

    def record_bad_rows(self, count: int, first_error: str) -> None:
        """Add `count` bad rows, of which `first_error` describes the first."""
        self.merge_stats(ReadStats(bad_row_count=count, first_error=first_error))

    def validate_rows(self, read_options: ReadOptions, format_hint: str | None = None) -> None:
        """Reject bad or ambiguous rows, and warn of assumptions.

        `format_hint` suggests a format.
        """
        if self.ambiguous_comment_row is not None and (
            self.text_id is not None or not self.row_count
        ):
            raise InputError(
                f"the row {quote_value(self.ambiguous_comment_row)} may be a comment or may start "
                "with a name; add "
                f"{format_option('comment', self.ambiguous_comment_row.lstrip()[0])} to skip such "
                f"rows, or {format_option('comment', 'none')} to read them"
            )
        comma_weight = self.decimal_comma_weight or self.ambiguous_comma_weight
        if comma_weight and (self.decimal_point_weight or not self.decimal_comma_weight):
            raise InputError(
                f"the comma in the weight {quote_value(comma_weight)} may mark decimals or "
                f"thousands; name the decimal mark with {format_option('decimal', ',')} or "
                f"{format_option('decimal', '.')}"
            )
        self._report_bad_rows(read_options, format_hint)
        if self.ambiguous_comment_row is not None:
            log_warning(
                "comment-rows",
                f"skipped {quote_value(self.ambiguous_comment_row)}, and any rows like it, as "
                "comments",
            )
        if self.rounded_id is not None:
            log_warning(
                "rounded-ids",
                f"the id {quote_value(self.rounded_id)} looks as if a spreadsheet has rounded it, "
                "so different ids may have become one; export the column again as text",
            )
        if self.empty_list_count:
            log_warning(
                "empty-lists",
                f"skipped {format_count(self.empty_list_count, 'row')} whose list is empty",
            )

    def _report_bad_rows(self, read_options: ReadOptions, format_hint: str | None) -> None:
        """Raise BadRowsError if there are bad rows, or only warn with `skip_bad_rows`."""
        if not self.bad_row_count:
            return
        count_text = format_count(self.bad_row_count, "bad row")
        hint = self._select_bad_row_hint(read_options, format_hint)
        if read_options.skip_bad_rows:
            suffix = f". {hint}" if hint else ""
            log_warning("skipped-rows", f"skipped {count_text}; first: {self.first_error}{suffix}")
            return
        pronoun = "it" if self.bad_row_count == 1 else "them"
        default_hint = f"Fix {pronoun}, or add {format_option('skip_bad_rows', True)}"
        raise BadRowsError(f"{self.first_error}; {count_text} in all.", hint or default_hint)

    def _select_bad_row_hint(
        self, read_options: ReadOptions, format_hint: str | None
    ) -> str | None:
        """Return the remedy for the most probable cause of the bad rows, if there is one."""
        is_mostly_bad = self.bad_row_count > self.row_count
        first_error = self.first_error or ""
        if self.negative_row_count:
            return (
                "If a negative weight means seen but not liked, add "
                f"{format_option('dislikes', True)}; {format_option('unweighted', True)} treats "
                "every row as an edge"
            )
        if 0 < len(self.weight_words) <= MAX_WEIGHT_WORDS and is_mostly_bad:
            words = ", ".join(map(quote_value, sorted(self.weight_words)))
            return (
                f"The weights are words: {words}. Give each a number with "
                f"{format_option('weight_map')}, as in "
                f"{format_option('weight_map', 'view=1 buy=8')}"
            )
        if read_options.weight_map and "has no weight for" in first_error:
            return f"Add the name to the map, or add {format_option('skip_bad_rows', True)}"
        if BAD_TIME_MESSAGE in first_error and is_mostly_bad:
            return (
                f"Most times cannot be parsed, so check the column of {format_option('time')}, "
                f"or give their format with {format_option('time_format')}, as in %d%b%Y:%H:%M"
            )
        if format_hint:
            return format_hint
        if is_mostly_bad:
            return (
                f"Most rows are bad, so check {format_option('delimiter')} and the columns; a file "
                "that lists a vertex's neighbors on its line needs "
                f"{format_option('format', 'adjacency')}"
            )
        return None


def _merge_fields(total: ReadStats | TimeStats, other: ReadStats | TimeStats) -> None:
    """Merge each field of `other` into `total`, by the rule for its type."""
    for name in (item.name for item in fields(total)):
        value = getattr(total, name)
        other_value = getattr(other, name)
        if isinstance(value, set):
            value |= other_value
        elif isinstance(value, int | list):
            setattr(total, name, value + other_value)
        elif isinstance(value, TimeStats):
            _merge_fields(value, other_value)
        elif value is None:
            setattr(total, name, other_value)

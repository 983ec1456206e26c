"""The options for reading edges and id lists, and predicates on input arguments."""

import codecs
import json
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, TypedDict, TypeGuard

from hitspark.errors import InputError, format_option, quote_value
from hitspark.filesystem.files import DELTA_PREFIX, Location, PathLike
from hitspark.io.input_types import IdList
from hitspark.io.roles import KEPT_PREFIX, OPTION_BY_ROLE
from hitspark.io.time_parsing import check_time_format
from hitspark.io.time_scale import (
    DATE_ORDERS,
    Duration,
    TimePoint,
    check_duration,
    serialize_time_option,
)
from hitspark.io.weight_map import WeightMap, serialize_weight_map
from hitspark.kernels.tokenizer import Separator
from hitspark.limits import (
    MAX_BLOCKS,
    MAX_LINE_BYTES,
    MAX_LIST_LINE_BYTES,
    check_choice,
    check_count,
    to_iterable,
)

TABLE_PREFIX = "table:"
INPUT_FORMATS = ("edges", "adjacency", "matrix", "dimacs", "metis", "sif", "edge-index", "baskets")
TIME_OPTION_NAMES = ("since", "until", "half_life", "date_order", "allow_gap", "time_format")
LIST_OPTION_NAMES = ("encoding", "skip_unknown", "id_column", "label_column")
_SESSION_OPTION_NAMES = {"session", "state", "start_state", "end_state"}
_NON_SESSION_OPTION_NAMES = {"src", "dst", "weight", "weight_map", "dislikes", "bipartite"}
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


class ValueFormat(NamedTuple):
    """The notation of weights and times, and whether a negative weight is a dislike."""

    decimal: str | None = None
    allows_dislikes: bool = False
    weight_map: Mapping[str, float] | None = None
    time_format: str | None = None


DEFAULT_VALUE_FORMAT = ValueFormat()


class ReadKeywords(TypedDict, total=False):
    """The fields of `ReadOptions`, as the keyword arguments of a command."""

    undirected: bool
    src: str | int | None
    dst: str | int | None
    weight: str | int | None
    unweighted: bool
    dislikes: bool
    repeats: str | None
    bipartite: bool
    blocks: int | None
    delimiter: str | None
    header: bool | None
    comment: str | None
    encoding: str | None
    decimal: str | None
    skip_bad_rows: bool
    format: str | None
    time: str | int | None
    since: TimePoint | Duration | None
    until: TimePoint | None
    half_life: Duration | None
    date_order: str | None
    allow_gap: bool
    weight_map: WeightMap | None
    time_format: str | None
    sheet: str | None
    vertex_name: str | None
    session: str | int | None
    state: str | int | None
    start_state: str | int | None
    end_state: str | int | None
    vertices: IdList | None


class ListKeywords(ReadKeywords, total=False):
    """The keyword arguments of a command that also reads id lists."""

    skip_unknown: bool
    id_column: str | int | None
    label_column: str | int | None
    group_by: str | int | Sequence[str | int] | None


@dataclass(frozen=True)
class ReadOptions:
    """The validated options for reading edges and id lists."""

    undirected: bool = False
    src: str | int | None = None
    dst: str | int | None = None
    weight: str | int | None = None
    unweighted: bool = False
    repeats: str | None = None
    bipartite: bool = False
    blocks: int | None = None
    delimiter: str | None = None
    header: bool | None = None
    comment: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    skip_bad_rows: bool = False
    format: str | None = None
    skip_unknown: bool = False
    id_column: str | int | None = None
    label_column: str | int | None = None
    time: str | int | None = None
    since: TimePoint | Duration | None = None  # validation serializes this and the next two
    until: TimePoint | None = None
    half_life: Duration | None = None
    date_order: str | None = None
    dislikes: bool = False
    allow_gap: bool = False
    weight_map: WeightMap | None = None  # validation serializes it to JSON
    time_format: str | None = None
    sheet: str | None = None
    vertex_name: str | None = None
    session: str | int | None = None
    state: str | int | None = None
    start_state: str | int | None = None
    end_state: str | int | None = None
    vertices: IdList | None = None
    group_by: str | int | Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        self._check_times()
        self._check_sessions()
        if self.group_by is not None and not self.group_roles:
            raise InputError(f"{format_option('group_by')} names no column")
        if self.weight_map is not None:
            object.__setattr__(self, "weight_map", serialize_weight_map(self.weight_map))
        if self.format is not None:
            check_choice("format", self.format, INPUT_FORMATS)
        if self.repeats is not None:
            check_choice("repeats", self.repeats, ("once", "sum"))
        if self.blocks is not None:
            check_count("blocks", self.blocks, MAX_BLOCKS)
        if self.decimal not in (None, ".", ","):
            raise InputError(
                f"{format_option('decimal')} must be '.' or ',', not {quote_value(self.decimal)}"
            )
        if self.unweighted and self.weight is not None:
            raise InputError(
                f"{format_option('weight')} and {format_option('unweighted')} are mutually "
                "exclusive"
            )
        if self.delimiter is not None and not re.fullmatch(
            r'[^"\r\n\0]{1,16}', self._delimiter_text
        ):
            raise InputError(
                f"{format_option('delimiter')} must be tab, space, or up to 16 characters with no "
                f"quote, not {quote_value(self.delimiter)}"
            )
        if self.comment not in (None, "none") and not _is_one_byte(self.comment or ""):
            raise InputError(
                f"{format_option('comment')} must be one character or none, not "
                f"{quote_value(self.comment)}"
            )
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise InputError(
                f"{format_option('encoding')} {quote_value(self.encoding)} is not a known encoding"
            ) from None

    def _check_times(self) -> None:
        """Validate the time options, and replace times and durations by their text."""
        for keyword in ("since", "until", "half_life"):
            if (value := getattr(self, keyword)) is not None:
                object.__setattr__(self, keyword, serialize_time_option(keyword, value))
        if self.half_life is not None:
            check_duration("half_life", str(self.half_life))
        if self.date_order is not None:
            check_choice("date_order", self.date_order, DATE_ORDERS)
        if self.time_format is not None:
            check_time_format(self.time_format)

    def _check_sessions(self) -> None:
        """Validate the options for a table of events, whose repeats add up by default."""
        provided_names = self.get_provided_names()
        if not (session_names := provided_names & _SESSION_OPTION_NAMES):
            return
        if missing_names := {"session", "state"} - session_names:
            missing = " and ".join(map(format_option, sorted(missing_names)))
            raise InputError(f"{format_option(min(session_names))} also needs {missing}")
        for keyword in sorted(provided_names & _NON_SESSION_OPTION_NAMES):
            raise InputError(
                f"{format_option(keyword)} does not apply to the events of "
                f"{format_option('session')}; leave it out"
            )
        for keyword in ("start_state", "end_state"):
            if getattr(self, keyword) == "":
                raise InputError(f"{format_option(keyword)} is empty; give the state a name")
        object.__setattr__(self, "repeats", self.repeats or "sum")

    def require_time_column(self) -> None:
        """Raise InputError if an option that depends on times is set and `time` is not."""
        time_options = sorted(self.get_provided_names() & set(TIME_OPTION_NAMES))
        if time_options and self.time is None:
            raise InputError(
                f"{format_option(time_options[0])} needs a time column; select it with "
                f"{format_option('time')}"
            )

    @property
    def _delimiter_text(self) -> str:
        """`delimiter`, with a name such as 'tab' resolved. Empty if it is not set."""
        return _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter or "")

    @property
    def separator(self) -> Separator | None:
        """The tokenizer's form of `delimiter`: one byte as an int, several as bytes, or None."""
        text = self._delimiter_text.encode()
        return text[0] if len(text) == 1 else text or None

    @property
    def value_format(self) -> ValueFormat:
        """The options that the parsers of weights and times need."""
        weight_map = json.loads(str(self.weight_map)) if self.weight_map else None
        return ValueFormat(self.decimal, self.dislikes, weight_map, self.time_format)

    @property
    def max_line_bytes(self) -> int:
        """The line length limit, which is higher for formats with many edges on a line."""
        return MAX_LINE_BYTES if self.format in (None, "edges", "dimacs") else MAX_LIST_LINE_BYTES

    def get_keyword(self, role: str) -> str | None:
        """Return the option with which the caller names the column of `role`, if there is one."""
        return "group_by" if role in self.group_roles else OPTION_BY_ROLE[role]

    @property
    def group_roles(self) -> dict[str, str]:
        """The name or position of each column of `group_by`, by its role."""
        columns = () if self.group_by is None else to_iterable(self.group_by)
        return {f"{KEPT_PREFIX}{index}": str(column) for index, column in enumerate(columns)}

    def format_hint(self, hint: str) -> str:
        """Return `hint`, which names an option for reading edges, as the suffix of a message."""
        return f"; {hint}"

    @property
    def comment_chars(self) -> bytes:
        """The characters that start a comment line."""
        return b"" if self.comment == "none" else (self.comment or "#%").encode()

    def should_sum_duplicates(self, weighted: bool) -> bool:
        """Return whether the weights of duplicate edges are summed, instead of counted once."""
        by_default = weighted or self.half_life is not None
        return self.repeats == "sum" or (by_default and self.repeats is None)

    def get_provided_names(self) -> set[str]:
        """Return the names of the options that differ from their defaults."""
        return {
            item.name
            for item in fields(ReadOptions)
            if (value := getattr(self, item.name)) is not item.default
            and (item.default is None or value != item.default)  # a table has no truth value
        }


class EventReadOptions(ReadOptions):
    """The options for reading a table of events as pairs of a session and a state."""

    @staticmethod
    def from_options(options: ReadOptions) -> EventReadOptions:
        """Return `options` with their session and state as the source and target columns."""
        columns = {"src": options.session, "dst": options.state, "unweighted": True}
        values: dict[str, Any] = vars(options) | dict.fromkeys(_SESSION_OPTION_NAMES) | columns
        values["format"] = options.format or "edges"
        return EventReadOptions(**values)

    def get_keyword(self, role: str) -> str | None:
        return {"src": "session", "dst": "state"}.get(role) or super().get_keyword(role)


@dataclass(frozen=True)
class ListReadOptions(ReadOptions):
    """The options for reading an input other than the graph. Edge flags do not apply to it."""

    keyword: str = ""  # the option that gives the input, such as "seeds"
    column_keywords: Mapping[str, str] = field(default_factory=dict)  # the caller's, by role
    set_column: str | int | None = None
    score_column: str | int | None = None
    keeps_columns: bool = False  # whether every column is also passed through
    has_score: bool = False  # whether each pair has a number that ranks it
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the graph's column names
    known_ids: Mapping[str, frozenset[str]] = field(default_factory=dict)  # of the sampled values

    def get_keyword(self, role: str) -> str | None:
        return self.column_keywords.get(role)

    def format_hint(self, hint: str) -> str:
        return ""


def make_pair_options(
    encoding: str | None, source_column: str | int | None, target_column: str | int | None
) -> ListReadOptions:
    """Return the options for reading `pairs`."""
    return ListReadOptions(
        src=source_column,
        dst=target_column,
        unweighted=True,
        format="edges",
        encoding=encoding,
        column_keywords={"src": "source_column", "dst": "target_column"},
    )


def _is_one_byte(text: str) -> bool:
    """Return whether `text` is one ASCII character other than a quote or a line break."""
    return len(text) == 1 and text.isascii() and text not in '"\r\n'


def reject_text_format(origin: str, read_options: ReadOptions) -> None:
    """Raise InputError if `format` names a text format, since `origin` is a typed table."""
    if read_options.format not in (None, "edges"):
        raise InputError(
            f"{format_option('format', read_options.format)} is for text files, and {origin} is a "
            "table; give it a row for each edge"
        )


def is_table_name(source: object) -> TypeGuard[str]:
    """Return whether `source` is a catalog reference, `table:NAME`."""
    return isinstance(source, str) and source.startswith(TABLE_PREFIX)


def is_path(source: object) -> TypeGuard[PathLike]:
    """Return whether `source` is a file, directory or glob path."""
    return isinstance(source, str | os.PathLike) and not is_table_name(source)


def is_path_list(source: object) -> TypeGuard[Sequence[PathLike]]:
    """Return whether `source` is a non-empty list or tuple of paths."""
    return isinstance(source, list | tuple) and bool(source) and all(map(is_path, source))


def resolve_output_directory(output_kind: str, path: PathLike) -> Location:
    """Return the location of `path`, rejecting a table. `output_kind` is 'store' or 'model'."""
    if isinstance(path, str) and path.startswith((TABLE_PREFIX, DELTA_PREFIX)):
        raise InputError(
            f"a {output_kind} is a directory, and cannot be {quote_value(path)}; give a path"
        )
    return Location.from_path(path)

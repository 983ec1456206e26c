"""Reading lists of vertices, pairs and labels on the driver."""

import codecs
from collections.abc import Callable, Iterable, Mapping, Sized
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, format_option, quote_value
from hitspark.filesystem.files import Location
from hitspark.ids import TEXT, to_id_array
from hitspark.io.frames import is_table
from hitspark.io.id_lists.known_ids import DeferredSource, IdLookup
from hitspark.io.in_memory import open_memory_source
from hitspark.io.input_types import materialize_iterator
from hitspark.io.options import (
    LIST_OPTION_NAMES,
    ListReadOptions,
    ReadOptions,
    is_path,
    is_table_name,
)
from hitspark.io.paths import open_path_source, read_splits_locally
from hitspark.io.roles import SEED_SET_ROLES, VERTEX_ROLES, Roles
from hitspark.io.schema.column_names import is_measure_name, matches_role
from hitspark.io.schema.value_inference import MAX_SAMPLE_ROWS
from hitspark.io.source import InputSource
from hitspark.io.tables import TableSplit, load_catalog_table, open_dataframe_source
from hitspark.io.temporal.window import with_converted_times
from hitspark.io.text.text_file import read_first_bytes
from hitspark.io.time_scale import TimeScale
from hitspark.logs import log_warning
from hitspark.optional_types import PandasSeries, SparkFrame, is_weight_series
from hitspark.runners.frames import to_arrow
from hitspark.runners.launcher import Launcher

_ENCODING_SAMPLE_BYTES = 1 << 20
# The result columns of expand and screen, whose Boolean columns describe the listed vertices.
_RESULT_HEADERS = ({"vertex", "probability", "member"}, {"vertex", "rank", "score", "is_seed"})


@dataclass(frozen=True)
class ListTable:
    """The rows of a list of vertices, pairs or labels, and how to reread it with other options."""

    table: pa.Table  # a column for each role, and perhaps weights and times
    source: InputSource
    roles: Roles
    options: ListReadOptions
    time_scale: TimeScale | None
    reopen: Callable[[ListReadOptions], InputSource]

    @property
    def id_column_name(self) -> str:
        """The name of the id column, or an empty string."""
        return self.source.id_column_name

    def read_with_options(self, **changes: Any) -> ListTable:
        """Read the list again, with `changes` to the fields of its options."""
        read_options = replace(self.options, **changes)
        return _read_list(self.reopen, self.reopen(read_options), self.roles, read_options)


@dataclass(frozen=True)
class DeferredList:
    """A list that is opened before the graph, so that a wrong path or flag is reported early."""

    deferred_source: DeferredSource
    roles: Roles

    @property
    def needs_known_ids(self) -> bool:
        """False for Python values, which have no columns to choose from."""
        source = self.deferred_source.source
        return not isinstance(source, InputSource) or source.column_sample is not None

    def read(self, lookups: Mapping[str, IdLookup]) -> ListTable:
        """Read the rows, given the id `lookups` of each role, and log the source's warnings."""
        source, read_options = self.deferred_source.resolve_columns(lookups)
        if self.roles in (VERTEX_ROLES, SEED_SET_ROLES) and read_options.id_column is None:
            _reject_row_filters(source)
        for warning in source.warnings:
            log_warning("input-format", warning)
        return _read_list(self.deferred_source.reopen, source, self.roles, read_options)


def _reject_row_filters(source: InputSource) -> None:
    """Reject a list with a Boolean column, which may say that some rows are not members."""
    header = set(source.columns.names or ()) if source.columns else set()
    if any(header >= result for result in _RESULT_HEADERS):
        return
    for index, name, column in source.sample_unused_columns():
        is_amount = is_measure_name(name) and not matches_role("label", name)
        may_have_false = column.has_false or len(column.texts) >= MAX_SAMPLE_ROWS - 1
        if column.is_boolean and may_have_false and not is_amount:
            raise InputError(
                f"{source.name}: column {quote_value(name or index + 1)} is Boolean, and may mark "
                "the rows that belong to the list; remove the other rows, or give "
                f"{format_option('id_column')} to use every row"
            )


def open_list(
    launcher: Launcher,
    data: object,
    roles: Roles,
    keyword: str,
    options: ReadOptions | None = None,
    column_keywords: Mapping[str, str] | None = None,
    **column_options: Any,
) -> DeferredList:
    """Open `data`, which is a path, a table or Python values, and is the option `keyword`.

    Of `options`, only those for lists apply. `column_options` are the fields of `ListReadOptions`
    that select a column. `column_keywords` has the caller's option for each such role, which error
    messages name.
    """
    options = options or ReadOptions()
    keywords = {"vertex": "id_column", "label": "label_column"} if keyword != "attributes" else {}
    read_options = ListReadOptions(
        format="edges",
        keyword=keyword,
        column_keywords=keywords | dict(column_keywords or {}),
        date_order=None if column_options.get("time") is None else options.date_order,
        **{name: getattr(options, name) for name in LIST_OPTION_NAMES} | column_options,
    )
    if (
        read_options.encoding
        and is_path(data)
        and _is_utf8(Location.from_path(data), read_options.encoding)
    ):
        read_options = replace(read_options, encoding=None)
    reopen = partial(
        _open_list_source, launcher, materialize_iterator(data), roles, format_option(keyword)
    )
    deferred = DeferredSource.try_open(reopen, read_options)
    if isinstance(source := deferred.source, InputSource) and not source.splits:
        raise InputError(f"{source.name} is empty; a list needs at least one row")
    return DeferredList(deferred, roles)


def _read_list(
    reopen: Callable[[ListReadOptions], InputSource],
    source: InputSource,
    roles: Roles,
    read_options: ListReadOptions,
) -> ListTable:
    """Read and validate the rows of `source`. Ids become text if the splits' types differ."""
    if read_options.time is not None and source.splits and not source.time_description:
        raise InputError(
            f"{source.name} has no column {quote_value(read_options.time)}; give a table"
        )
    tables, read_stats = read_splits_locally(source.splits)
    if read_stats.bad_row_count:
        raise InputError(
            f"{read_stats.first_error}; fix it ({read_stats.bad_row_count:,} bad in all)"
        )
    if read_stats.ambiguous_comment_row is not None and (
        read_stats.text_id is not None or not read_stats.row_count
    ):
        raise InputError(
            f"{source.name}: {read_stats.ambiguous_comment_row!r} may be a comment or an id; "
            "put a space after the comment character, or double quotes around the id"
        )
    read_stats.validate_rows(read_options)
    if not read_stats.row_count:
        requirement = "row that has a label" if "label" in roles else "row"
        raise InputError(f"{source.name} is empty; a list needs at least one {requirement}")
    tables = list(filter(len, tables))
    time_scale = (
        None
        if read_options.time is None
        else TimeScale.from_stats(read_stats.time_stats, read_options.date_order)
    )
    tables = [with_converted_times(time_scale, table) for table in tables] if time_scale else tables
    if any(table.schema != tables[0].schema for table in tables):
        column_types = {
            field.name: field.type if field.name in ("weight", "time") else TEXT
            for field in tables[0].schema
        }
        tables = [
            table.select(list(column_types)).cast(pa.schema(column_types)) for table in tables
        ]
    return ListTable(pa.concat_tables(tables), source, roles, read_options, time_scale, reopen)


def _is_utf8(location: Location, edge_encoding: str) -> bool:
    """Return whether the list at `location` is clearly UTF-8, despite `edge_encoding`."""
    for file in location.list_data_files()[:1]:
        head = read_first_bytes(file, _ENCODING_SAMPLE_BYTES)
        with suppress(UnicodeError):
            text = codecs.getincrementaldecoder("utf-8")().decode(head)
            return "\0" not in text and (not text.isascii() or "a".encode(edge_encoding) != b"a")
    return False


def _warn_if_weight_series(series: Any, option_name: str) -> None:
    """Warn if `series` looks like weights by id, since its values are read as the ids."""
    if is_weight_series(series):
        log_warning(
            "series-as-ids",
            f"{option_name} is a Series, so its values are taken as the ids; if its index has the "
            "ids and its values are weights, pass a dict, as series.to_dict() gives",
        )


def _reject_dense_vector(data: object, option_name: str) -> None:
    """Raise InputError if `data` looks like a weight or a flag for every vertex, not like ids."""
    if not (isinstance(data, np.ndarray | list) and len(data) > 2):
        return
    if isinstance(data, list) and not all(isinstance(value, float | bool) for value in data):
        return
    values = np.asarray(data)
    if values.dtype.kind in "bf" or (
        values.dtype.kind in "iu" and len(values) > 3 and np.isin(values, (0, 1)).all()
    ):
        is_mask = values.dtype == bool
        values = values.astype(float)
        if is_mask or (values == 0).sum() > 1 or (values % 1 > 0).any() or (values == 1).all():
            raise InputError(
                f"{option_name} looks like a weight for each vertex, and not like ids; pass the "
                "ids, or a dict of their weights, as dict(enumerate(weights)) gives"
            )


def _open_list_source(
    launcher: Launcher, data: object, roles: Roles, option_name: str, read_options: ReadOptions
) -> InputSource:
    """Open `data` by its type. `option_name` names it in messages if it is Python values."""
    if is_table_name(data):
        data = load_catalog_table(launcher, data)
    if isinstance(data, SparkFrame):
        source = open_dataframe_source(data, roles, read_options)
        assert source.frame is not None
        return replace(source, splits=[TableSplit(source.name, to_arrow(source.frame))])
    if is_path(data):
        return open_path_source([data], roles, read_options)
    if is_table(data):
        return open_memory_source(data, roles, read_options)
    return _open_python_values(data if isinstance(data, Iterable) else [data], roles, option_name)


def _open_python_values(values: Iterable[Any], roles: Roles, option_name: str) -> InputSource:
    """Open a mapping, a sequence of ids, or a sequence of rows with a value for each role."""
    id_column_name = ""
    if isinstance(values, Mapping):
        value_role = "weight" if roles == VERTEX_ROLES else roles[1]
        columns = {roles[0]: to_id_array(values), value_role: to_id_array(values.values())}
    elif roles == VERTEX_ROLES:
        if isinstance(values, PandasSeries):
            _warn_if_weight_series(values, option_name)
            id_column_name = values.name if isinstance(values.name, str) else ""
        _reject_dense_vector(values, option_name)
        is_arrow = isinstance(values, pa.Array | pa.ChunkedArray)
        columns = {"vertex": values if is_arrow else to_id_array(values)}
    else:
        rows: list[Any] = list(values)
        if not all(
            isinstance(row, Sized) and not isinstance(row, str) and len(row) > 1 for row in rows
        ):
            raise InputError(f"{option_name} needs a {' and a '.join(roles)} in each row")
        columns = {
            role: to_id_array(row[index] for row in rows) for index, role in enumerate(roles)
        }
    split = TableSplit(option_name, pa.table(columns))
    return InputSource(option_name, [split], id_column_name=id_column_name)

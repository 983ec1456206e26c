"""Reading the edges and the ids of an update, in the forms that an open graph's own input had."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, format_option, quote_value
from hitspark.ids import TEXT, combine_chunks
from hitspark.io.append_state import AppendState
from hitspark.io.edges import collect_frame, open_edge_source, read_edges
from hitspark.io.frames import is_table
from hitspark.io.options import ReadOptions, is_path, is_path_list
from hitspark.io.schema.column_selection import AmbiguousColumnsError, NoSuchColumnError
from hitspark.io.source import InputSource
from hitspark.io.tables import VERTEX_ONLY
from hitspark.io.temporal.window import EmptyWindowError, has_sliding_window
from hitspark.optional_types import SparkFrame
from hitspark.runners.launcher import Launcher
from hitspark.runners.process import ProcessRunner
from hitspark.store.store import Manifest

MIN_WEIGHT, MAX_WEIGHT = 1e-290, 1e290  # so that a vertex's total stays in the range of `prepare`
_ID_TYPES = {int}, {str}
_NUMBER_TYPES = {int, float, np.float64}
# Options that give the rows their meaning, and so also apply to those of an update.
_ROW_OPTION_NAMES = ("dislikes", "weight_map", "decimal", "date_order", "time_format")


class EdgeBatch(NamedTuple):
    """Valid rows of edges. `ids` has their sources and then their targets."""

    ids: list[Any] | np.ndarray  # an array if all are integers
    weights: np.ndarray | None
    times: np.ndarray | None = None

    @property
    def columns(self) -> list[list[Any]]:
        """The sources and the targets. The ids of each share one type."""
        ids = self.ids if isinstance(self.ids, list) else self.ids.tolist()
        return [ids[: len(ids) // 2], ids[len(ids) // 2 :]]

    def describe_edge(self, row: int) -> str:
        """Return the edge `row`, for a message."""
        source, target = (quote_value(column[row]) for column in self.columns)
        return f"edge from {source} to {target}"


def add_side_prefixes(columns: list[list[Any]], sides: list[str] | None) -> list[list[Any]]:
    """Return the text sources and targets `columns`, each with a prefix of `sides`."""
    if not sides:
        return columns
    prefixes = tuple(sides)
    return [
        [id if id.startswith(prefixes) else side + id for id in column]
        for side, column in zip(sides, columns, strict=True)
    ]


def read_edge_batch(
    edges: Any, manifest: Manifest, needs_times: bool, encoding: str | None = None
) -> EdgeBatch:
    """Return the rows of `edges` for the graph of `manifest`, or raise InputError for a bad one.

    With `needs_times`, the rows of a graph with times must have them, and its window applies.
    """
    has_times = needs_times and manifest.times is not None
    stored = manifest.origin.reading if manifest.origin else {}
    if isinstance(edges, Iterator | set | frozenset) and not is_table(edges):
        edges = list(edges)
    if isinstance(edges, list | tuple) and not edges:
        return EdgeBatch([], None)
    batch = None if has_times or "weight_map" in stored else _read_plain_rows(edges)
    batch = batch or _read_any_rows(*_open_rows(edges, manifest, has_times, encoding), manifest)
    weights = batch.weights
    if (
        weights is not None
        and ((weights > MAX_WEIGHT) | ((weights < MIN_WEIGHT) & (weights > 0))).any()
    ):
        raise InputError(f"each weight must be 0, or from {MIN_WEIGHT:g} to {MAX_WEIGHT:g}")
    return batch


def _read_plain_rows(edges: Any) -> EdgeBatch | None:
    """Return `edges` if they are plainly valid tuples or integer pairs, which needs no reader."""
    if type(edges) is np.ndarray and edges.dtype.kind == "i" and edges.shape[1:] == (2,):
        return EdgeBatch(edges.T.astype(np.int64, order="C").ravel(), None)
    if type(edges) not in (list, tuple) or not set(map(type, edges)) <= {tuple, list}:
        return None
    if set(map(len, edges)) not in ({2}, {3}):
        return None
    values = list(chain.from_iterable(edges))
    width = len(edges[0])
    ids: Any = values[::width] + values[1::width]
    try:
        if set(map(type, ids)) == {int}:
            ids = np.fromiter(ids, np.int64, len(ids))
        else:
            for column in (values[::width], values[1::width]):
                types = set(map(type, column))
                if types not in _ID_TYPES or "" in column:
                    return None
                # Arrow rejects an integer beyond 64 bits, and a string that is not valid Unicode.
                pa.array(column, TEXT if types == {str} else pa.int64())
        if width == 2:
            return EdgeBatch(ids, None)
        if not set(map(type, values[2::3])) <= _NUMBER_TYPES:
            return None
        weights = np.array(values[2::3], float)
    except OverflowError, UnicodeError, pa.ArrowException:
        return None
    return EdgeBatch(ids, weights) if 0 <= weights.min() <= weights.max() < math.inf else None


def _read_any_rows(source: InputSource, options: ReadOptions, manifest: Manifest) -> EdgeBatch:
    """Read `source` as an append would."""
    times = manifest.times
    state = AppendState(time_unit=times.unit, last_time=times.last) if times else AppendState()
    tables = []
    with (
        suppress(EmptyWindowError),
        read_edges(ProcessRunner(), source, options, state, allow_empty=True) as rows,
    ):
        tables = [table for table in rows.tables.collect() if VERTEX_ONLY not in table.column_names]
    if not (tables := list(filter(len, tables))):
        return EdgeBatch([], None)
    endpoints = []
    for role in ("src", "dst"):
        columns = [combine_chunks(table[role]) for table in tables]
        if any(column.type == TEXT for column in columns):
            columns = [column.cast(TEXT) for column in columns]
        endpoints.append(pa.concat_arrays(columns).to_numpy(zero_copy_only=False))
    ids = np.concatenate(endpoints)

    def concatenate_column(name: str) -> np.ndarray:
        return np.concatenate([table[name].to_numpy() for table in tables])

    weights = concatenate_column("weight") if source.weight_description else None
    time_column = concatenate_column("time") if options.time else None
    return EdgeBatch(ids.tolist() if ids.dtype == object else ids, weights, time_column)


def _open_rows(
    edges: Any, manifest: Manifest, has_times: bool, encoding: str | None
) -> tuple[InputSource, ReadOptions]:
    """Open `edges` by the columns of the graph's own input, or else by the usual inference."""
    stored = ReadOptions(**manifest.origin.reading) if manifest.origin else ReadOptions()
    if has_times and has_sliding_window(stored):
        raise InputError(
            f"the graph's {format_option('since', str(stored.since))} is a sliding window, from "
            "which new edges would expire old ones; append them to its store instead"
        )
    names = _ROW_OPTION_NAMES + ("since", "until") * has_times
    values: dict[str, Any] = {name: getattr(stored, name) for name in names} | {
        "encoding": encoding
    }
    if not has_times:
        values |= {"date_order": None, "time_format": None}
    base = ReadOptions(**values, format="edges", time="time" if has_times else None)

    def open_source(options: ReadOptions) -> tuple[InputSource, ReadOptions]:
        if options.weight is None:
            options = replace(options, weight_map=None)
        return collect_frame(open_edge_source(Launcher(), edges, options), options), options

    if is_table(edges) or is_path(edges) or is_path_list(edges) or isinstance(edges, SparkFrame):
        time = (stored.time or "time") if has_times else None
        columns = replace(base, src=stored.src, dst=stored.dst, time=time)
        try:
            for options in (
                replace(columns, weight=stored.weight),
                columns,
                replace(base, time=time),
            ):
                with suppress(NoSuchColumnError):
                    return open_source(options)
            return open_source(base)
        except AmbiguousColumnsError as error:
            if any(error.names):
                raise InputError(
                    f"the update's endpoints could be any of the columns {list(error.names)}; name "
                    "them src and dst, and any weights weight"
                ) from None
            width = len(error.names)
    else:
        first_row = next(iter(edges), ()) if isinstance(edges, Iterable) else ()
        width = len(first_row) if isinstance(first_row, Sequence | np.ndarray) else 0
    # With no names, a row is (source, target), and then a weight, a time or both.
    if has_times and width < 3:
        raise InputError("the graph has times, so each edge must end with its time")
    weight = 3 if width > 2 + has_times else None
    return open_source(
        replace(base, src=1, dst=2, weight=weight, time=width if has_times else None)
    )

"""The types that the public functions accept as edges, ids and labels."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from hitspark.filesystem.files import PathLike
from hitspark.optional_types import (
    NetworkxGraph,
    PandasFrame,
    PandasSeries,
    SparkFrame,
    SparseArray,
    SparseMatrix,
)


class GraphFrame(Protocol):
    """A graph of GraphFrames, or anything else with a DataFrame of `edges`."""

    @property
    def edges(self) -> SparkFrame: ...


class RelationLike(Protocol):
    """A `hitspark.Relation`."""

    @property
    def table(self) -> Any: ...


class ArrowStream(Protocol):
    """A table that offers Arrow's stream interface, as those of Polars and DuckDB do."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Id = int | str | np.integer[Any]
# A string here is a file, a directory, a glob or "table:NAME".
type Table = PathLike | SparkFrame | PandasFrame | pa.Table | pa.RecordBatch | ArrowStream
Edges = (
    Table
    | GraphFrame
    | SparseArray
    | SparseMatrix
    | NetworkxGraph
    | np.ndarray
    | Iterable[RelationLike | PathLike | Sequence[Any]]
)
Ids = Id | Iterable[Id]  # a string here is an id
IdList = Table | Iterable[Id] | Mapping[Any, float]  # a mapping gives each id a weight
Pairs = Table | Iterable[tuple[Id, Id]]
# A mapping gives each table a name.
type Tables = Table | Sequence[Table] | Mapping[str, Table]
Personalization = Table | Mapping[Any, float] | PandasSeries | np.ndarray | Sequence[float]
Labels = Pairs | Mapping[Any, Id]
# A mapping inside gives each id a weight.
SeedSets = Pairs | Iterable[tuple[Id, Id, float]] | Mapping[Any, Ids | Mapping[Any, float]]


def materialize_iterator(value: Any) -> Any:
    """Return an iterator as a list, an Arrow stream as a table, and any other `value` unchanged."""
    if isinstance(value, pa.RecordBatchReader):
        return value.read_all()
    return list(value) if isinstance(value, Iterator) else value

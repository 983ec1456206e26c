"""Serving an embedding model from a plain Python process, without Spark or Java."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.algorithms.embedding.format import (
    EmbeddingManifest,
    get_value_columns,
    read_embedding_manifest,
    read_model_graph,
    read_vertices,
)
from hitspark.algorithms.embedding.refinement import DistanceRefiner
from hitspark.errors import InputError, quote_value
from hitspark.filesystem.files import Location, PathLike
from hitspark.filesystem.manifest_format import retry_read_if_replaced
from hitspark.filesystem.remote import resolve_committed
from hitspark.ids import INTEGER, TEXT, combine_chunks, parse_integers_or_null, to_id_array
from hitspark.io.input_types import Id
from hitspark.kernels.coordinates import compute_pair_distances
from hitspark.lazy import cached_property
from hitspark.limits import check_count
from hitspark.runners.reports import send_report

_HASH_JOIN_RATIO = 64  # with over this many vertices per id to find, a dict lookup is faster


def load_model(path: PathLike) -> Model:
    """Read a model into memory, to estimate distances in microseconds without Spark or Java.

    Parameters
    ----------
    path
        The directory that `embed` wrote.

    Returns
    -------
    Model
        It has the methods `distance` for one pair, `distances` for many, and `rank`.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> model = hitspark.load_model(hitspark.embed(path, "model", undirected=True))
    >>> [(vertex, round(time)) for vertex, time in model.rank("a")]
    [('b', 1), ('c', 4), ('d', 9)]
    """
    location = Location.from_path(path)
    return retry_read_if_replaced(location, lambda: Model(resolve_committed(location)))


class Model:
    """Estimates of one measure between any two vertices of a graph.

    `measure` is "hitting", "commute" or "ppr", and `error` is what `embed` measured. A time is 0
    from a vertex to itself, and infinite between components, where a PageRank is 0. An unknown
    vertex raises InputError. Unless `refine` is false, a time between near vertices is refined by a
    short walk, and one within a component of up to 200 vertices is exact.
    """

    def __init__(
        self,
        location: Location,
        description: EmbeddingManifest | None = None,
        *,
        mapped: bool = False,
    ) -> None:
        description = description or read_embedding_manifest(location)
        table = read_vertices(location, description)
        self.measure = description.measure
        self.error = description.error
        self._restart = description.restart or 0.0
        self._min_distance = {"hitting": 1.0, "commute": 2.0, "ppr": 0.0}[self.measure]
        self._ids = combine_chunks(table["id"])
        self._component = table["component"].to_numpy()
        self._points = np.column_stack(
            [table[name] for name in get_value_columns(description.dimensions)]
        )
        self._is_isolated = np.bincount(self._component)[self._component] == 1
        self._row_width = self._points.shape[1]
        self._refiner = None
        if description.arcs:
            graph = read_model_graph(location, self._component, description.arcs, mapped)
            self._refiner = DistanceRefiner(
                graph, self._points, self._component, self.measure == "commute"
            )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_index"}

    def __len__(self) -> int:
        return len(self._ids)

    def distance(self, source: Id, target: Id, *, refine: bool = True) -> float:
        """Return the estimate from `source` to `target`, which are vertex ids."""
        rows, components, cells = self._index
        i = rows.get(source)
        j = rows.get(target)
        width = self._row_width
        if i is None or j is None or i == j or components[i] != components[j]:
            return float(self.distances([source], [target], refine=refine)[0])
        source_offset = i * width
        target_offset = j * width
        # A row has the coordinates, then the outgoing and the incoming height.
        estimate = math.dist(
            cells[source_offset : source_offset + width - 2],
            cells[target_offset : target_offset + width - 2],
        )
        estimate = max(
            cells[source_offset + width - 2] + estimate + cells[target_offset + width - 1],
            self._min_distance,
        )
        if self._refiner:
            return self._refiner.refine_pair(i, j, estimate, refine)
        return math.exp(-estimate) if self._restart else estimate

    def distances(
        self, sources: Iterable[Id], targets: Iterable[Id], *, refine: bool = True
    ) -> np.ndarray:
        """Return the estimate for each pair of ids in the equally long `sources` and `targets`."""
        return self._estimate_distances(self._find_rows(sources), self._find_rows(targets), refine)

    def rank(
        self,
        source: Id,
        candidates: Iterable[Id] | None = None,
        *,
        top: int | None = None,
        refine: bool = True,
    ) -> list[tuple[Any, float]]:
        """Return (id, estimate) from `source` to each of `candidates`, nearest first.

        `candidates` defaults to all other vertices. `top` limits the length. Ties are ordered by
        id.
        """
        if top is not None:
            check_count("top", top)
        (row,) = self._find_rows([source])
        rows = (
            np.arange(len(self)) if candidates is None else np.unique(self._find_rows(candidates))
        )
        rows = rows[rows != row]
        values = self._estimate_distances(np.full(len(rows), row), rows, refine)
        order = np.argsort(-values if self._restart else values, kind="stable")[:top]
        return list(
            zip(self._ids.take(rows[order]).to_pylist(), values[order].tolist(), strict=True)
        )

    @cached_property
    def _index(self) -> tuple[dict[object, int], Any, Any]:
        """A dict from id to row, and memoryviews of the components and points for scalar access."""
        rows = dict(zip(self._ids.to_pylist(), range(len(self)), strict=True))
        return rows, self._component.data, self._points.ravel().data

    def _find_rows(self, ids: Iterable[Id], may_be_unknown: bool = False) -> np.ndarray:
        """Return the row of each of `ids`, matched by text regardless of type.

        An unknown id gives -1 if `may_be_unknown`, and otherwise raises InputError.
        """
        id_array = (
            combine_chunks(ids) if isinstance(ids, pa.Array | pa.ChunkedArray) else to_id_array(ids)
        )
        converted = id_array
        if id_array.type != self._ids.type:
            converted = id_array.cast(TEXT)
            converted = (
                parse_integers_or_null(converted) if self._ids.type == INTEGER else converted
            )
        if _HASH_JOIN_RATIO * len(converted) < len(self):
            rows = pa.array(map(self._index[0].get, converted.to_pylist()), pa.int32())
        else:
            rows = pc.index_in(converted, value_set=self._ids)
        if rows.null_count and not may_be_unknown:
            first_unknown = id_array.filter(rows.is_null())[0].as_py()
            other_count = rows.null_count - 1
            suffix = f" (and {other_count:,} more)" if other_count else ""
            raise InputError(
                f"unknown vertex {quote_value(first_unknown)}{suffix}: the model has no such id"
            )
        return rows.fill_null(-1).to_numpy().astype(np.int64)

    def _estimate_distances(
        self, sources: np.ndarray, targets: np.ndarray, refine: bool = True
    ) -> np.ndarray:
        """Return the estimate for each pair of rows in `sources` and `targets`."""
        if len(sources) != len(targets):
            raise InputError(
                "sources and targets must have the same length, "
                f"got {len(sources):,} sources and {len(targets):,} targets"
            )
        values = np.maximum(
            compute_pair_distances(self._points, sources, targets), self._min_distance
        )
        values[self._component[sources] != self._component[targets]] = np.inf
        self_pairs = np.flatnonzero(sources == targets)
        if not self._restart:
            values[self_pairs] = 0
            if self._refiner:
                self._refiner.refine_pairs(sources, targets, values, refine)
            return values
        values = np.exp(-values)
        values[self_pairs] = np.where(
            self._is_isolated[sources[self_pairs]], 1, np.maximum(values[self_pairs], self._restart)
        )
        return values


class SkippedPairs(NamedTuple):
    """A report of the number of pairs that were skipped for an unknown id."""

    pair_count: int


def has_ids(model: Model, ids: pa.Array) -> np.ndarray:
    """Return a mask of the `ids` that are in `model`."""
    return model._find_rows(ids, may_be_unknown=True) >= 0


def estimate_pair_distances(
    model: Model, pairs: pa.Table, refine: bool, skip_unknown: bool
) -> pa.Table:
    """Return result rows for the "src" and "dst" columns of `pairs`, in the model's id type."""
    sources, targets = (model._find_rows(pairs[name], skip_unknown) for name in ("src", "dst"))
    is_known = (sources >= 0) & (targets >= 0)
    if not is_known.all():
        send_report(SkippedPairs(int((~is_known).sum())))
        sources = sources[is_known]
        targets = targets[is_known]
    id_columns = {"source": model._ids.take(sources), "target": model._ids.take(targets)}
    return pa.table(id_columns | {"distance": model._estimate_distances(sources, targets, refine)})

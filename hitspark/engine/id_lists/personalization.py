"""Reading the `personalization` of PageRank: weights by id, or one weight for every vertex."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.engine.id_lists.vertex_lists import VertexList
from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.queries import Queries
from hitspark.errors import InputError
from hitspark.io.options import ReadOptions
from hitspark.optional_types import PandasSeries
from hitspark.runners.launcher import Launcher


@dataclass(frozen=True)
class WeightVector:
    """A weight for each vertex, in the order of the ids."""

    values: Any

    @staticmethod
    def accepts_value(value: object) -> bool:
        """Return whether `value` gives weights by position, and not by id."""
        return isinstance(value, np.ndarray | list | tuple | pa.Array | pa.ChunkedArray)

    def select_positive(self, vertex_count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions of the positive weights and those weights, or raise InputError."""
        try:
            weights = np.asarray(self.values, float)
        except TypeError, ValueError:
            raise InputError(
                "personalization must have numbers; give ids as a dict's keys"
            ) from None
        if weights.shape != (vertex_count,):
            raise InputError(
                f"personalization has the shape {weights.shape}, but needs one weight for each of "
                f"the graph's {vertex_count:,} ids; give a dict to name only some"
            )
        if not (is_valid := (weights >= 0) & (weights < np.inf)).all():
            position = is_valid.argmin()
            raise InputError(
                f"personalization[{position}] is {weights[position]}; weights must be finite and "
                "not negative"
            )
        if not len(positions := np.flatnonzero(weights > 0)):
            raise InputError("every weight in personalization is 0; give a vertex a positive one")
        return positions, weights[positions]

    def to_queries(self, opened: OpenedStore, as_set: bool) -> Queries:
        """Return the one query that restarts by these weights."""
        vertices, weights = self.select_positive(opened.store.vertex_count)
        name = pa.nulls(1, opened.store.id_type)
        return Queries.from_sets(name, np.zeros_like(vertices), vertices, weights / weights.max())


def read_personalization(
    launcher: Launcher, value: Any, options: ReadOptions
) -> VertexList | WeightVector:
    """Read `value`, which is an array, a mapping, a Series, a table or a path."""
    if WeightVector.accepts_value(value):
        return WeightVector(value)
    if isinstance(value, PandasSeries):
        value = value.rename_axis("vertex").reset_index(name="weight")
    keyword = "personalization"
    return replace(
        VertexList.read(launcher, keyword, keyword, None, value, options), is_one_set=True
    )

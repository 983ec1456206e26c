"""The two sides of a bipartite graph, which are identified by the prefixes of their ids."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.engine.queries import Queries
from hitspark.errors import InputError, format_option, quote_value
from hitspark.runners.protocol import Runner, run_tasks
from hitspark.store.blocks import Block
from hitspark.store.store import Store


def get_opposite_side_mask(block: Block, queries: Queries) -> np.ndarray | None:
    """Return whether each vertex is on the opposite side from each query.

    The mask has shape (vertices, queries), and is None if the graph is not bipartite.
    """
    if not (prefixes := block.store.manifest.sides):
        return None

    def is_first_side(ids: pa.Array) -> np.ndarray:
        return np.asarray(pc.starts_with(ids, prefixes[0])).astype(np.int8)

    vertex_sides = block.store.cache.get_arrays(
        f"sides-{block.cache_key}", lambda: {"side": is_first_side(block.ids)}
    )["side"]
    return vertex_sides[:, None] != is_first_side(queries.labels)


class Side(NamedTuple):
    """A range of query vertices and the range of their candidates.

    A graph that is not bipartite has one unnamed side, whose two ranges cover all vertices.
    """

    name: str | None
    query_vertices: range
    candidates: range

    @property
    def message_suffix(self) -> str:
        """The text that follows a model's name in messages, to identify its side."""
        return f" for the side {quote_value(self.name)}" if self.name else ""


def find_sides(runner: Runner, store: Store, name: str | None = None) -> list[Side]:
    """Return all sides in vertex order, or only the side called `name`."""
    all_vertices = range(store.vertex_count)
    if not (prefixes := sorted(store.manifest.sides or [])):
        if name is None:
            return [Side(None, all_vertices, all_vertices)]
        raise InputError(
            f"{format_option('side')} needs a bipartite graph; read the edges with "
            f"{format_option('bipartite', True)}"
        )

    def count_first_side(block_index: int) -> int:
        return pc.starts_with(Block(store, block_index).ids, prefixes[0]).true_count

    # A side's vertices are contiguous, since ids are sorted and share the side's prefix.
    boundary = sum(run_tasks(runner, range(store.block_count), count_first_side, runner.core_count))
    first_name, second_name = (prefix.removesuffix(":") for prefix in prefixes)
    first, second = all_vertices[:boundary], all_vertices[boundary:]
    sides = [Side(first_name, first, second), Side(second_name, second, first)]
    if name is None:
        return sides
    for side_names in ([first_name, second_name], [first_name.lower(), second_name.lower()]):
        if str(name) in side_names:
            return [sides[side_names.index(str(name))]]
    choices = (quote_value(prefix.removesuffix(":")) for prefix in store.manifest.sides or [])
    raise InputError(
        f"{format_option('side')} must be {' or '.join(choices)}, not {quote_value(name)}"
    )


def get_row_slice(block: Block, vertices: range) -> slice:
    """Return the rows of `block` whose vertices are in `vertices`."""
    bounds = np.clip([vertices.start - block.start, vertices.stop - block.start], 0, block.size)
    return slice(*bounds.tolist())

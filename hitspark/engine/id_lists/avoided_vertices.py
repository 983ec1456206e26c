"""The option `avoid`: vertices at which a walk is killed."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy.sparse import csr_array

from hitspark.engine.id_lists.vertex_lists import VertexList
from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.queries import build_subset_mask
from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.store.adjacency import read_matrix
from hitspark.store.blocks import Block
from hitspark.store.derive import derive_store
from hitspark.store.lookup import lookup_ids


def resolve_disjoint_vertices(
    opened: OpenedStore, keyword: str, vertex_list: VertexList | None, **other_lists: np.ndarray
) -> np.ndarray:
    """Return the vertex indices of `vertex_list`, which the option `keyword` provided.

    Raises `InputError` if they overlap `other_lists`, which maps option names to vertex indices.
    """
    if vertex_list is None:
        return np.empty(0, int)
    vertices = vertex_list.to_set(opened)
    for name, other in other_lists.items():
        if len(overlap := np.intersect1d(vertices, other)):
            example_id = quote_value(
                lookup_ids(opened.lookup_runner, opened.store, overlap[:1])[0].as_py()
            )
            raise InputError(
                f"{format_option(name)} and {format_option(keyword)} share "
                f"{format_count(len(overlap), 'vertex', 'vertices')}, such as {example_id}; "
                "keep each in one list"
            )
    return vertices


@contextmanager
def open_with_avoided(
    opened: OpenedStore, vertex_list: VertexList | None, **other_lists: np.ndarray
) -> Iterator[OpenedStore]:
    """Yield a temporary graph without the outgoing arcs of the vertices in `vertex_list`.

    A walk can still enter those vertices, and is then killed. They must not be in `other_lists`.
    """
    if vertex_list is None:
        yield opened
        return
    store = opened.store
    avoided = resolve_disjoint_vertices(opened, "avoid", vertex_list, **other_lists)

    def read_filtered_arcs(block_index: int) -> csr_array:
        arcs = read_matrix(store, block_index, incoming=False)
        is_avoided = build_subset_mask(Block(store, block_index), avoided)
        arcs.data[is_avoided.repeat(np.diff(arcs.indptr))] = 0
        arcs.eliminate_zeros()
        return arcs

    with derive_store(opened.runner, store, read_filtered_arcs, symmetric=False) as derived_store:
        yield OpenedStore(opened.launcher, derived_store)

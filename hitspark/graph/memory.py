"""The full graph's arrays, each built on first use or memory-mapped from the store."""

import threading
from bisect import bisect_left
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.ids import INTEGER, find_positions, get_string_buffers
from hitspark.kernels.csr import Rows
from hitspark.kernels.reverse_push import ReverseArcs
from hitspark.lazy import cached_property
from hitspark.store.adjacency import get_adjacency, get_reverse_arcs
from hitspark.store.blocks import Block
from hitspark.store.store import Store

_MAX_SCALAR_LOOKUPS = 64  # more ids than this are looked up as an Arrow column


class MemoryGraph:
    """One version of a store, as an open graph or a task accesses it.

    It is cheap to construct, since the arrays come from the store's cache. Threads may share it.
    """

    def __init__(self, store: Store) -> None:
        self.store = store
        self.full_graph = Block(store)
        self.vertex_count = store.vertex_count
        self.arc_count = store.arc_count
        self.is_symmetric = store.manifest.symmetric
        self.id_type = store.id_type
        self._derived: dict[Hashable, Any] = {}
        self._thread_local = threading.local()

    @cached_property
    def ids(self) -> pa.Array:
        """The id of each vertex, in ascending order, so that binary search finds its index."""
        return self.full_graph.ids

    @cached_property
    def outgoing(self) -> Rows:
        """The outgoing arcs of each vertex."""
        return get_adjacency(self.full_graph, persist=True).to_rows()

    @cached_property
    def incoming(self) -> ReverseArcs:
        """The incoming arcs of each vertex, in the form that a reverse push reads."""
        return get_reverse_arcs(self.full_graph)

    @cached_property
    def inverse_out_weight(self) -> np.ndarray:
        """The factor from arc weight to transition probability, or 0 for a dangling vertex."""
        return self.full_graph.inverse_out_weight

    def get_or_create[T](self, key: Hashable, factory: Callable[[], T]) -> T:
        """Return the value cached under `key`, from `factory` on first use. Do not modify it."""
        if key not in self._derived:
            self._derived[key] = factory()
        return self._derived[key]

    @property
    def workspaces(self) -> dict[str, Any]:
        """This thread's work arrays, by algorithm. Each algorithm resets its own after use."""
        return vars(self._thread_local)

    @cached_property
    def sorted_vertices(self) -> np.ndarray:
        return np.arange(self.vertex_count)

    def get_sort_keys(self, vertices: np.ndarray) -> np.ndarray:
        return vertices

    def find_vertices(self, ids: Sequence[object]) -> np.ndarray:
        """Return the index of exactly each of `ids`, or -1. `store/lookup.py` tries others."""
        python_type = int if self.id_type == INTEGER else str
        if len(ids) > _MAX_SCALAR_LOOKUPS and set(map(type, ids)) == {python_type}:
            with suppress(OverflowError, UnicodeError, pa.ArrowException):
                return find_positions(self.ids, pa.array(ids, self.id_type))
        return np.fromiter(map(self._find_vertex, ids), np.int64, len(ids))

    def _find_vertex(self, id: object) -> int:
        """Return the index of `id`, or -1, by binary search."""
        if self._integer_ids is not None:
            if isinstance(id, bool) or not isinstance(id, int | np.integer):
                return -1
            index = bisect_left(self._integer_ids, int(id))
            return index if index < self.vertex_count and self._integer_ids[index] == id else -1
        if not isinstance(id, str):
            return -1
        encoded_id = id.encode(errors="surrogatepass")
        index = bisect_left(range(self.vertex_count), encoded_id, key=self._get_id_bytes)
        return (
            index if index < self.vertex_count and self._get_id_bytes(index) == encoded_id else -1
        )

    def get_ids(self, vertices: np.ndarray) -> np.ndarray | pa.Array:
        """Return the ids of `vertices`. Integers use a NumPy array, which is faster to create."""
        if self._integer_ids is not None:
            return np.asarray(self._integer_ids)[vertices]
        return self.ids.take(vertices)

    def find_opposite_side(self, vertices: np.ndarray) -> str | None:
        """Return the prefix of the side that has none of the sorted `vertices`, or None."""
        for side in self.store.manifest.sides or ():
            if not any(
                self._get_id_bytes(vertex).startswith(side.encode()) for vertex in vertices[[0, -1]]
            ):
                return side
        return None

    @cached_property
    def _integer_ids(self) -> memoryview | None:
        """The ids as a memoryview, which is fast to index, or None if they are text."""
        return self.ids.to_numpy().data if self.ids.type == INTEGER else None

    @cached_property
    def _string_buffers(self) -> list[memoryview]:
        """The offsets and the UTF-8 bytes of text ids."""
        return [buffer.data for buffer in get_string_buffers(self.ids)]

    def _get_id_bytes(self, vertex: int) -> bytes:
        """Return the UTF-8 encoding of the text id of `vertex`."""
        offsets, content = self._string_buffers
        return bytes(content[offsets[vertex] : offsets[vertex + 1]])

"""A contiguous range of vertices, with their ids, degrees and total weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hitspark.ids import INTEGER, TEXT, combine_chunks, get_string_buffers
from hitspark.runners.protocol import Runner, run_tasks
from hitspark.store.cache import NamedArrays
from hitspark.store.store import Store


@dataclass(frozen=True)
class Block:
    """Block `index` of `store`, or the full graph if `index` is None.

    Each array property has shape (size,), and is read on first use and then cached.
    """

    store: Store
    index: int | None = None

    @property
    def block_indices(self) -> range:
        """The indices of the store's blocks that this covers."""
        if self.index is None:
            return range(self.store.block_count)
        return range(self.index, self.index + 1)

    @property
    def cache_key(self) -> str:
        """A key for cached arrays. In a store of one block, the full graph shares that block's."""
        return f"{self.block_indices.start}-{self.block_indices.stop}"

    @property
    def start(self) -> int:
        """The global index of the first vertex."""
        return int(self.store.block_starts[self.index or 0])

    @property
    def size(self) -> int:
        """The number of vertices."""
        if self.index is None:
            return self.store.vertex_count
        return int(self.store.block_starts[self.index + 1]) - self.start

    @property
    def ids(self) -> pa.Array:
        """The id of each vertex, in ascending order."""
        columns = self._get_columns()
        if "id" in columns:
            return pa.Array.from_buffers(INTEGER, self.size, [None, pa.py_buffer(columns["id"])])
        buffers = map(pa.py_buffer, (columns["id_starts"], columns["id_text"]))
        return pa.Array.from_buffers(TEXT, self.size, [None, *buffers])

    @property
    def out_weight(self) -> np.ndarray:
        """The total weight of each vertex's outgoing arcs."""
        return self._get_columns()["out_weight"]

    @property
    def out_degree(self) -> np.ndarray:
        """The number of each vertex's outgoing arcs."""
        return self._get_columns()["out_degree"]

    @property
    def inverse_out_weight(self) -> np.ndarray:
        """The factor from arc weight to transition probability, or 0 for a dangling vertex."""
        return self._get_columns()["inverse_out_weight"]

    @property
    def loop_probability(self) -> np.ndarray:
        """The transition probability of each vertex's self loop."""
        return self._get_columns()["loop_probability"]

    def contains_vertices(self, vertices: np.ndarray) -> np.ndarray:
        """Return a mask of the global indices in `vertices` that are in this block."""
        return (vertices >= self.start) & (vertices < self.start + self.size)

    def _get_columns(self) -> NamedArrays:
        """Return the cached result of `_read_columns`."""
        return self.store.get_derived_arrays(f"vertices-{self.cache_key}", self._read_columns)

    def _read_columns(self) -> NamedArrays:
        """Read the vertex table as flat arrays. Text ids become offsets and bytes."""
        table = pa.concat_tables(map(self.store.read_vertices, self.block_indices))
        out_weight = table["out_weight"].to_numpy()
        divisor = np.where(out_weight > 0, out_weight, np.inf)
        ids = combine_chunks(table["id"])
        id_columns = (
            zip(("id_starts", "id_text"), get_string_buffers(ids), strict=True)
            if ids.type == TEXT
            else [("id", ids.to_numpy())]
        )
        return dict(id_columns) | {
            "out_degree": table["out_degree"].to_numpy(),
            "out_weight": out_weight,
            "inverse_out_weight": 1 / divisor,
            "loop_probability": table["loop_weight"].to_numpy() / divisor,
        }


def run_block_tasks[T](runner: Runner, store: Store, function: Callable[[int], T]) -> list[T]:
    """Return `function(block_index)` for each block of `store`, running one task per block."""
    return run_tasks(runner, range(store.block_count), function)

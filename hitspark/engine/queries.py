"""A job's queries, each of which becomes one column of its vectors."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from hitspark.kernels.csr import concatenate_ranges
from hitspark.kernels.simd import LANES
from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.store.blocks import Block

VertexSubset = np.ndarray | range  # sorted vertex indices
CellIndex = tuple[np.ndarray, np.ndarray] | slice


def is_in_subset(vertices: np.ndarray, subset: VertexSubset) -> np.ndarray:
    """Return a Boolean mask of the `vertices` that are in `subset`."""
    if isinstance(subset, range):
        return (vertices >= subset.start) & (vertices < subset.stop)
    if not len(subset):
        return np.zeros(np.shape(vertices), bool)
    return subset.take(np.searchsorted(subset, vertices), mode="clip") == vertices


def build_subset_mask(block: Block, subset: VertexSubset | None) -> np.ndarray:
    """Return a mask of the block's vertices that are in `subset`. None selects all."""
    if subset is None:
        return np.ones(block.size, bool)
    if isinstance(subset, range):
        return is_in_subset(block.start + np.arange(block.size), subset)
    start, stop = np.searchsorted(subset, [block.start, block.start + block.size])
    mask = np.zeros(block.size, bool)
    mask[subset[start:stop] - block.start] = True
    return mask


@dataclass(frozen=True)
class Queries:
    """Start distributions, as a sparse matrix with a row per query and a column per vertex.

    Each row sums to 1, and a single-vertex query is a row with one entry. For example, vertex 7
    followed by the set {2, 5} weighted 1 to 3 has `query_indices` [0, 1, 1], `vertices` [7, 2, 5]
    and `weights` [1, ¼, ¾].
    """

    labels: pa.Array  # of shape (queries,): a vertex's id, a set's name, or null
    query_indices: np.ndarray  # of shape (entries,), as are the next two; ascending
    vertices: np.ndarray  # ascending within each query
    weights: np.ndarray
    has_sets: bool = False  # even if each has one member

    @staticmethod
    def from_vertices(vertices: np.ndarray, ids: pa.Array) -> Queries:
        """Return one query per vertex index in `vertices`, labeled by `ids`."""
        return Queries(ids, np.arange(len(vertices)), vertices, np.ones(len(vertices)))

    @staticmethod
    def from_sets(
        names: pa.Array,
        query_indices: np.ndarray,
        vertices: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> Queries:
        """Return one query per set in `names`, with `weights` normalized within each set.

        `query_indices` and `vertices` are distinct (set index, member) pairs, in any order.
        """
        order = np.lexsort((vertices, query_indices))
        query_indices = query_indices[order]
        weights = np.ones(len(order)) if weights is None else weights[order]
        entry_weights = weights / np.bincount(query_indices, weights)[query_indices]
        return Queries(names, query_indices, vertices[order], entry_weights, has_sets=True)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def has_single_vertices(self) -> bool:
        """Whether every query is one labeled vertex, as opposed to a set."""
        return len(self.vertices) == len(self) and not self.labels.null_count and not self.has_sets

    @property
    def padded_width(self) -> int:
        """The column count of a vector for these queries: 1, or a multiple of `LANES`."""
        return 1 if len(self) == 1 else -(-len(self) // LANES) * LANES

    def split_members(self) -> list[np.ndarray]:
        """Return the vertex indices of each query."""
        return np.split(self.vertices, np.searchsorted(self.query_indices, np.arange(1, len(self))))

    def split_weights(self) -> list[np.ndarray]:
        """Return the start weights of each query."""
        return np.split(self.weights, np.searchsorted(self.query_indices, np.arange(1, len(self))))

    def split_batches(self, width: int) -> list[Self]:
        """Split the queries into consecutive batches of at most `width`."""
        indices = np.arange(len(self))
        if len(self) == 1:
            return [self]
        return [
            self.take_queries(indices[start : start + width])
            for start in range(0, len(self), width)
        ]

    def take_queries(self, indices: np.ndarray) -> Self:
        """Return the queries at `indices`, renumbered from 0."""
        starts, stops = np.searchsorted(self.query_indices, [indices, indices + 1])
        query_indices = np.repeat(np.arange(len(indices)), stops - starts)
        entries = concatenate_ranges(starts, stops - starts)
        labels = self.labels.take(indices)
        vertices = self.vertices[entries]
        entry_weights = self.weights[entries]
        return replace(
            self,
            labels=labels,
            query_indices=query_indices,
            vertices=vertices,
            weights=entry_weights,
        )

    def get_cells(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return the (rows, columns), in the block's vector, of the entries that lie in `block`."""
        is_in_block = block.contains_vertices(self.vertices)
        return self.vertices[is_in_block] - block.start, self.query_indices[is_in_block]

    def allocate_zeros(self, block: Block) -> np.ndarray:
        """Return a zero vector of shape (block vertices, `padded_width`)."""
        return allocate_aligned_zeros(block.size, self.padded_width)

    def get_start_entries(self, block: Block) -> tuple[CellIndex, np.ndarray | float]:
        """Return the cells of the block's vector at which walks start, and their weights."""
        return self.get_cells(block), self.weights[block.contains_vertices(self.vertices)]

    def build_start_vector(self, block: Block) -> np.ndarray:
        """Return the block's rows of the start distributions, with one column per query."""
        start = self.allocate_zeros(block)
        cells, entry_weights = self.get_start_entries(block)
        start[cells] = entry_weights
        return start


class UniformStart(Queries):
    """One query whose start distribution is uniform over all vertices, stored implicitly."""

    def __init__(self, id_type: pa.DataType) -> None:
        super().__init__(pa.nulls(1, id_type), np.empty(0, int), np.empty(0, int), np.empty(0))

    def get_start_entries(self, block: Block) -> tuple[CellIndex, np.ndarray | float]:
        return slice(None), 1 / block.store.vertex_count

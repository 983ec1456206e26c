"""Landmark and validation vertices, whose distances are computed exactly."""

from dataclasses import dataclass, replace

import numpy as np

from hitspark.kernels.hashing import hash_rows
from hitspark.lazy import cached_property
from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.store import Store

VALIDATION_VERTEX_COUNT = 32
_MIN_VALIDATION_VERTICES = 3  # if fewer would remain, every vertex becomes a landmark

IndexPairs = tuple[tuple[int, int], ...]  # indices into the validation vertices


@dataclass(frozen=True)
class Landmarks:
    """The landmarks of each component, and the validation vertices of the largest one.

    Column c of the ground truth holds the c-th landmark of every component at once. The later
    columns are for validation vertices, whose exact distances are held out from the fit. The first
    of those are sampled at random, and the others form near pairs and linked pairs. If all vertices
    are landmarks, the model is fitted to every pair, and the landmarks serve as validation
    vertices.
    """

    component: np.ndarray  # of each vertex
    degree: np.ndarray  # the weighted degree of each vertex
    volume: np.ndarray  # the total degree of each component
    column: np.ndarray  # each vertex's ground-truth column, or -1
    landmark_count: int  # the number of landmark columns
    near_pairs: IndexPairs = ()  # a validation vertex and one that is one or two hops away
    linked_pairs: IndexPairs = ()

    @staticmethod
    def select_landmarks(
        component: np.ndarray, degree: np.ndarray, requested_count: int, random_seed: int
    ) -> Landmarks:
        """Sample up to `requested_count` landmarks per component, and the validation vertices."""
        size = len(component)
        order = np.lexsort((hash_rows(np.full(size, random_seed), np.arange(size)), component))
        rank = np.empty(size, int)
        rank[order] = np.arange(size) - np.searchsorted(component[order], component[order])
        sizes = np.bincount(component)
        count = (
            requested_count
            if sizes.max() >= requested_count + _MIN_VALIDATION_VERTICES
            else sizes.max()
        )
        validation_count = VALIDATION_VERTEX_COUNT * (component == sizes.argmax())
        column = np.where(rank < count + validation_count, rank, -1)
        return Landmarks(component, degree, np.bincount(component, degree), column, int(count))

    @property
    def column_count(self) -> int:
        """The number of ground-truth columns, including the validation columns."""
        return int(self.column.max()) + 1

    def is_landmark(self, vertices: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return a mask of the landmarks among `vertices`, by default all."""
        column = self.column[vertices]
        return (column >= 0) & (column < self.landmark_count)

    @cached_property
    def component_landmark_counts(self) -> np.ndarray:
        """The number of landmarks in each component."""
        return np.minimum(np.bincount(self.component), self.landmark_count)

    @cached_property
    def validation_columns(self) -> range:
        """The columns of the validation vertices, which are all columns if none is held out."""
        return range(
            self.landmark_count if self.column_count > self.landmark_count else 0, self.column_count
        )

    @cached_property
    def is_validation_vertex(self) -> np.ndarray:
        """A mask of the validation vertices."""
        in_largest = self.component == np.bincount(self.component).argmax()
        return in_largest & (self.column >= self.validation_columns.start)

    def get_validation_vertices(self) -> np.ndarray:
        """Return the validation vertices in column order."""
        vertices = np.flatnonzero(self.is_validation_vertex)
        return vertices[np.argsort(self.column[vertices])]

    def with_validation_pairs(self, runner: Runner, store: Store, random_seed: int) -> Landmarks:
        """Return a copy with near pairs around the validation vertices, and random linked pairs.

        The two samples differ: most links may lie in a few dense clusters that have few vertices.
        """
        random_vertices = self.get_validation_vertices()[:VALIDATION_VERTEX_COUNT]
        if len(random_vertices) < 2:
            return self
        partners = _sample_neighbors(runner, store, random_vertices, random_seed)
        partners[1::2] = _sample_neighbors(runner, store, partners[1::2], ~random_seed)
        cumulative_degree = np.cumsum(
            self.degree * (self.component == self.component[random_vertices[0]])
        )
        draws = np.random.default_rng(random_seed).random(VALIDATION_VERTEX_COUNT)
        link_sources = cumulative_degree.searchsorted(draws * cumulative_degree[-1], side="right")
        link_targets = _sample_neighbors(runner, store, link_sources, random_seed + 1)

        added = np.concatenate([partners, link_sources, link_targets])
        # Deduplicate, keeping the order of first occurrence.
        added = added[np.sort(np.unique(added, return_index=True)[1])]
        added = added[self.column[added] < 0]
        column = self.column.copy()
        column[added] = self.column_count + np.arange(len(added))

        def to_index_pairs(firsts: np.ndarray, seconds: np.ndarray) -> IndexPairs:
            indices = column[np.column_stack([firsts, seconds])] - self.validation_columns.start
            return tuple((i, j) for i, j in indices.tolist() if i != j and min(i, j) >= 0)

        near = to_index_pairs(random_vertices, partners)
        linked = to_index_pairs(link_sources, link_targets)
        return replace(self, column=column, near_pairs=near, linked_pairs=linked)

    def get_block_components(self, block: Block) -> np.ndarray:
        """Return the component of each vertex of `block`."""
        return self.component[block.start : block.start + block.size]

    def get_cells(self, block: Block, columns: range) -> tuple[np.ndarray, np.ndarray]:
        """Return the block rows of the vertices of `columns`, and their offsets in `columns`."""
        column = self.column[block.start : block.start + block.size]
        rows = np.flatnonzero((column >= columns.start) & (column < columns.stop))
        return rows, column[rows] - columns.start


def _sample_neighbors(
    runner: Runner, store: Store, vertices: np.ndarray, random_seed: int
) -> np.ndarray:
    """Return a random neighbor of each of `vertices`, none of which may be isolated."""
    hashes = hash_rows(np.full(len(vertices), random_seed), vertices)
    draws = (hashes >> np.uint64(1)).astype(np.int64)  # non-negative

    def sample_in_block(block_index: int) -> np.ndarray:
        neighbors = 0 * vertices
        block = Block(store, block_index)
        is_in_block = block.contains_vertices(vertices)
        if is_in_block.any():
            indptr, arc_targets, _ = get_adjacency(block)
            rows = vertices[is_in_block] - block.start
            neighbors[is_in_block] = arc_targets[
                indptr[rows] + draws[is_in_block] % block.out_degree[rows]
            ]
        return neighbors

    return np.sum(run_block_tasks(runner, store, sample_in_block), axis=0)

"""The connected components of a symmetric graph, and vertices with identical neighborhoods."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from hitspark.kernels.hashing import hash_rows
from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import get_internal_arcs, read_matrix
from hitspark.store.blocks import Block
from hitspark.store.cache import NamedArrays
from hitspark.store.store import Store

_FORESTS_PER_MERGE = 8


def find_components(runner: Runner, store: Store) -> np.ndarray:
    """Return each vertex's component label. Labels follow the order of their first vertices.

    Each block reduces its arcs to a spanning forest, and one task merges the forests. The driver
    therefore receives one integer per vertex, and nothing per arc.
    """

    def build_forest(block: int) -> tuple[int, np.ndarray]:
        """Return (partition 0, the block's (vertex, root) links of shape (2, links))."""
        arcs = read_matrix(store, block, incoming=False).tocoo()
        endpoints = np.array([store.block_starts[block] + arcs.row, arcs.col])
        vertices, local_indices = np.unique(endpoints, return_inverse=True)
        links = np.array(
            [vertices, vertices[_find_roots(len(vertices), local_indices.reshape(2, -1))]]
        )
        return 0, links.astype(np.int32 if store.vertex_count < 2**31 else np.int64)

    def merge_forests(_: int, forests: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the component labels of the union of `forests`."""
        roots = all_vertices = np.arange(store.vertex_count)
        while batch := list(islice(forests, _FORESTS_PER_MERGE)):
            roots = _find_roots(store.vertex_count, np.hstack([[all_vertices, roots], *batch]))
        yield np.unique(roots, return_inverse=True)[1]

    shuffled_forests = (
        runner.parallelize(range(store.block_count))
        .map_partitions(lambda _, blocks: map(build_forest, blocks))
        .partition_by(1)
    )
    try:
        return shuffled_forests.map_partitions(merge_forests).collect()[0]
    finally:
        shuffled_forests.unpersist()


def find_block_components(block: Block) -> np.ndarray:
    """Return each vertex's weak component label in the subgraph that `block` induces."""

    def build_arrays() -> NamedArrays:
        arcs = get_internal_arcs(block, weighted=False)
        _, labels = connected_components(arcs, directed=False)
        return {"parts": labels}

    return block.store.cache.get_arrays(f"parts-{block.cache_key}", build_arrays)["parts"]


def _find_roots(vertex_count: int, links: np.ndarray) -> np.ndarray:
    """Return the smallest vertex of each vertex's component. `links` has shape (2, links)."""
    if not vertex_count:
        return np.empty(0, int)
    graph = scipy.sparse.csr_array(
        (np.ones(links.shape[1], bool), tuple(links)), (vertex_count, vertex_count)
    )
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def hash_neighborhoods(block: Block) -> np.ndarray:
    """Return a hash per vertex, equal for vertices with the same outgoing and incoming arcs."""
    store = block.store

    def build_arrays() -> NamedArrays:
        directions = (False,) if store.manifest.symmetric else (False, True)
        hashes = (
            hash_rows(*(_hash_arcs(store, block_index, incoming) for incoming in directions))
            for block_index in block.block_indices
        )
        return {"classes": np.concatenate(list(hashes))}

    return store.cache.get_arrays(f"twins-{block.cache_key}", build_arrays)["classes"]


def _hash_arcs(store: Store, block: int, incoming: bool) -> np.ndarray:
    """Return, per vertex of `block`, the sum modulo 2**64 of its (neighbor, weight) hashes."""
    arcs = read_matrix(store, block, incoming)
    prefix_sums = np.cumsum(hash_rows(arcs.indices.astype(np.int64), arcs.data))
    return np.diff(np.append(np.uint64(0), prefix_sums)[arcs.indptr]).view(np.int64)

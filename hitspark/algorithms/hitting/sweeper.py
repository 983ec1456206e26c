"""Exact propagation from every vertex on the full graph, `LANES` start vertices at a time."""

from collections.abc import Iterator

import numpy as np
import scipy

from hitspark.kernels.csr import Csr
from hitspark.kernels.simd import LANES
from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.kernels.sweep import sweep_lanes
from hitspark.runners.protocol import Partitions, ProgressCounter, Runner
from hitspark.store.adjacency import as_csr, read_matrix
from hitspark.store.blocks import Block
from hitspark.store.cache import NamedArrays
from hitspark.store.store import Store

_MAX_VERTICES_PER_TASK = 16_384


class Sweeper:
    """The graph renumbered by descending degree, which makes row lengths predictable.

    Methods take and return these degree ranks, not the store's vertex indices. `x` and `y` are
    kernel workspace, and `score` is the output of `add_closeness`; each is a flattened (vertices,
    LANES) array.
    """

    def __init__(self, store: Store) -> None:
        self.full_graph = Block(store)
        self.is_symmetric = store.manifest.symmetric
        arrays = store.cache.get_arrays("rows-by-degree", self._relabel_by_degree)
        self.vertex_by_rank, self.rank_by_vertex = arrays["vertex"], arrays["place"]
        self.outgoing, self.incoming = (
            Csr(*(arrays[f"{direction}.{field}"] for field in Csr._fields))
            for direction in ("out", "out" if self.is_symmetric else "in")
        )
        self.out_weight = self.full_graph.out_weight[self.vertex_by_rank]
        self.inverse_out_weight = self.full_graph.inverse_out_weight[self.vertex_by_rank]
        self.x, self.y, self.score = (
            allocate_aligned_zeros(store.vertex_count, LANES).ravel() for _ in range(3)
        )

    def _relabel_by_degree(self) -> NamedArrays:
        """Return the permutation, its inverse and the permuted CSR arrays, for the cache."""
        store = self.full_graph.store
        parts = [read_matrix(store, block, incoming=False) for block in range(store.block_count)]
        matrix = scipy.sparse.vstack(parts, format="csr")
        vertex_by_rank = np.argsort(-np.diff(matrix.indptr), kind="stable")
        matrix = matrix[vertex_by_rank][:, vertex_by_rank]
        matrices = {"out": matrix} | ({} if self.is_symmetric else {"in": matrix.T.tocsr()})
        return {"vertex": vertex_by_rank, "place": np.argsort(vertex_by_rank)} | {
            f"{direction}.{field}": array
            for direction, rows in matrices.items()
            for field, array in as_csr(rows, store)._asdict().items()
        }

    def compute_returns(self, starts: np.ndarray, steps: int) -> np.ndarray:
        """Return P^t_jj for t = 1 to `steps` and each j in `starts`, of shape (steps, starts)."""
        # On a symmetric graph, two walks from the start that meet make one that returns.
        kernel_steps = (steps + 1) // 2 if self.is_symmetric else steps
        start_values = (
            self.inverse_out_weight[starts] if self.is_symmetric else np.ones(len(starts))
        )
        sums = sweep_lanes(
            self.outgoing,
            self.incoming,
            self.inverse_out_weight,
            starts,
            start_values,
            np.zeros((1, 0)),  # no vertex gains
            np.zeros((kernel_steps, LANES)),  # the lane gains, whose length sets the step count
            self.x,
            self.y,
            self.score[:0],  # an empty score makes the kernel return its per-step sums
        )
        if self.is_symmetric:
            return sums[:, :2].reshape(-1, LANES)[:steps, : len(starts)] * self.out_weight[starts]
        return sums[:, 2, : len(starts)]

    def add_closeness(
        self, starts: np.ndarray, gains: np.ndarray, needs_outgoing: bool, needs_incoming: bool
    ) -> None:
        """Add the closeness from and/or to each of `starts` to its lane of `score`.

        `gains`, of shape (steps, vertices), is the credit of a visit to each vertex at each step.
        """
        lane_gains = np.zeros((len(gains), LANES))
        zero_gains = np.zeros((1, len(self.vertex_by_rank)))
        if needs_incoming:
            lane_gains[:, : len(starts)] = gains[:, starts] * (
                self.out_weight[starts] if self.is_symmetric else 1
            )
        outgoing = self.outgoing
        incoming = self.incoming
        inverse_weight = self.inverse_out_weight
        buffers = (self.x, self.y, self.score)
        if self.is_symmetric:
            vertex_gains = gains if needs_outgoing else zero_gains
            sweep_lanes(
                outgoing,
                outgoing,
                inverse_weight,
                starts,
                inverse_weight[starts],
                vertex_gains,
                lane_gains,
                *buffers,
            )
            return
        if needs_outgoing:
            sweep_lanes(
                incoming,
                outgoing,
                inverse_weight,
                starts,
                inverse_weight[starts],
                gains,
                0 * lane_gains,
                *buffers,
            )
        if needs_incoming:
            sweep_lanes(
                outgoing,
                incoming,
                inverse_weight,
                starts,
                np.ones(len(starts)),
                zero_gains,
                lane_gains,
                *buffers,
            )


def partition_vertices(runner: Runner, vertices: np.ndarray) -> Partitions[np.ndarray]:
    """Split `vertices` into one contiguous chunk per task, in a multiple of the core count."""
    core_count = runner.core_count
    rounds = -(-len(vertices) // (_MAX_VERTICES_PER_TASK * core_count))
    return runner.parallelize(np.array_split(vertices, min(rounds * core_count, len(vertices))))


def compute_return_probabilities(
    runner: Runner, store: Store, steps: int, progress_counter: ProgressCounter
) -> np.ndarray:
    """Return P^t_jj, with a row for each step t from 1, and a column for each vertex j."""

    def sweep_chunk(_: int, chunks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        sweeper = Sweeper(store)
        ranks = sweeper.rank_by_vertex[next(chunks)]
        order = np.argsort(ranks)
        probabilities = np.empty((steps, len(ranks)))
        # Batching similar degrees together keeps most steps sparse.
        for offset in range(0, len(ranks), LANES):
            batch = order[offset : offset + LANES]
            probabilities[:, batch] = sweeper.compute_returns(ranks[batch], steps)
            progress_counter.add(len(batch))
        yield probabilities

    return np.hstack(
        partition_vertices(runner, np.arange(store.vertex_count))
        .map_partitions(sweep_chunk)
        .collect()
    )


def compute_first_returns(return_probabilities: np.ndarray) -> np.ndarray:
    """Return first-return probabilities from `return_probabilities`, of shape (steps, vertices).

    This is Lang and Henderson's Equation 3 from each vertex to itself:

        f_t = p_t - Σ_(s<t) f_s p_(t-s).
    """
    first_returns = return_probabilities.copy()
    for step in range(1, len(return_probabilities)):
        first_returns[step] -= np.einsum(
            "kj,kj->j", first_returns[:step], return_probabilities[step - 1 :: -1]
        )
    return first_returns

"""The classic link predictors (Liben-Nowell and Kleinberg, 2003), as sparse matrix products.

With A the adjacency matrix and d the degree, a pair's score is Σ_z A(u, z) f(z) A(z, v), where f is
1 for common neighbors, 1 / log d for Adamic-Adar, and 1 / d for resource allocation. The Katz score
is Σ_t decay^t A^t(u, v).

They use the graph without weights or directions, and agree with NetworkX. There z is never u or v,
so the common-neighbor measures run on the graph without self loops, which count only in degrees.

The operator multiplies by the transition matrix. Scaling its product's rows by the out-weights
gives the product with A.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from hitspark.algorithms.link_prediction.base import Measure, PrunableMeasure, ScoringContext
from hitspark.algorithms.path_sums import EndpointWeights, RowSelection, compute_top_path_sums
from hitspark.engine.all_vertices.pruned.rows import Pruner
from hitspark.engine.all_vertices.pruned.sizing import RowBudget
from hitspark.engine.all_vertices.pruned.top_k import TopRows
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.cost_model import SHORT_RUNTIME_SECONDS
from hitspark.engine.operator import Direction, DistributedState, Operator, VectorState
from hitspark.engine.queries import Queries
from hitspark.kernels.hashing import hash_rows
from hitspark.kernels.pair_features import score_common_neighbors
from hitspark.kernels.pruned_rows import PrunedRows, pack_entries
from hitspark.kernels.sparse_product import scale_rows
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block
from hitspark.store.store import Store

# Flags encoded in floats, which the Jaccard conversion in `kernels/pruned_rows.py` decodes.
_LOOP_MARK = 0.25  # added to the degree of a vertex that has a self loop
_ADJACENT_MARK = 2.0  # added to the sum of a candidate that is adjacent to its query
_KATZ_DECAY = 0.001  # as in Sarkar's thesis
_TWO_STEP_KEEP = 1024  # a row then holds a vertex's neighbors, so only hubs are truncated


class CommonNeighbors(PrunableMeasure):
    """The number of neighbors that a vertex shares with the query."""

    name = "common-neighbors"
    step_count = 2
    needs_simple_graph = True
    is_local = True
    needs_common_neighbors = True

    def compute_neighbor_weights(self, degrees: np.ndarray) -> np.ndarray:
        """Return f(z) for common neighbors with these `degrees`."""
        return np.ones(len(degrees))

    def _compute_block_weights(self, store: Store, block: Block) -> np.ndarray:
        """Return f(z) for the loopless `block`. A self loop in `store` adds 2 to a degree."""
        return self.compute_neighbor_weights(
            np.maximum(block.out_degree + 2 * _has_loop(store, block), 1)
        )

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        states = self._sum_common_neighbors(context, operator, queries)
        return states.convert_states(lambda _, counts: np.rint(counts))

    def compute_local_scores(
        self, context: ScoringContext, full_graph: Block, sources: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        simple_store = context.simple_store or full_graph.store
        weights = simple_store.cache.get_arrays(
            f"shared-credit-{self.name}",
            lambda: {"of": self._compute_block_weights(simple_store, full_graph)},
        )["of"]
        return score_common_neighbors(get_adjacency(full_graph), weights, sources, targets)

    def _sum_common_neighbors(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        """Return Σ_z A(u, z) f(z) A(z, v) for every vertex v and query u."""
        simple_store = context.simple_store or operator.store

        def apply_neighbor_weights(block: Block, state: VectorState[None]) -> None:
            weights = self._compute_block_weights(simple_store, block)
            scale_rows(state.vector, block.out_weight * weights)

        def finish_sums(block: Block, state: VectorState[None]) -> np.ndarray:
            scale_rows(state.vector, block.out_weight)
            return state.vector

        states = operator.create_state(
            lambda block: VectorState(queries.build_start_vector(block), None)
        )
        states = states.multiply_field("vector", Direction.BACKWARD).map(apply_neighbor_weights)
        return states.multiply_field("vector", Direction.BACKWARD).convert_states(finish_sums)

    def get_row_budget(self, store: Store, top: int, requested_keep: int | None) -> RowBudget:
        budget = super().get_row_budget(store, top, requested_keep)
        return replace(
            budget, default_keep=max(budget.default_keep, _TWO_STEP_KEEP), is_sparse=True
        )

    def compute_top_rows(
        self, store: Store, selection: RowSelection, operator: Operator, pruner: Pruner
    ) -> DistributedState[TopRows]:
        return compute_top_path_sums(
            operator.create_state(lambda _: EndpointWeights()),
            weights=[0, 0, 1],
            factors=[lambda _: 1.0, partial(self._compute_block_weights, store)],
            selection=selection,
            pruner=pruner,
            link_store=store,
        )


class AdamicAdar(CommonNeighbors):
    """The sum over common neighbors of 1 / log(degree)."""

    name = "adamic-adar"

    def compute_neighbor_weights(self, degrees: np.ndarray) -> np.ndarray:
        return 1 / np.log(np.maximum(degrees, 2))

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        return self._sum_common_neighbors(context, operator, queries)


class ResourceAllocation(AdamicAdar):
    """The sum over common neighbors of 1 / degree."""

    name = "resource-allocation"
    max_exact_seconds = SHORT_RUNTIME_SECONDS

    def compute_neighbor_weights(self, degrees: np.ndarray) -> np.ndarray:
        return 1 / degrees


def _has_loop(store: Store, block: Block) -> np.ndarray:
    """Return whether each vertex of `block` has a self loop in `store`, of the same blocks."""
    return Block(store, block.index).loop_probability > 0


class Jaccard(CommonNeighbors):
    """The number of common neighbors, divided by the size of the union of the neighborhoods."""

    name = "jaccard"

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        simple_store = context.simple_store or operator.store
        query_vertices = queries.vertices

        def get_query_sizes(block: Block, _: np.ndarray) -> np.ndarray:
            """Return the neighborhood size and loop flag of the block's queries, as two rows."""
            rows, columns = queries.get_cells(block)
            has_loop = _has_loop(simple_store, block)
            return np.array(
                [
                    np.bincount(columns, values[rows], queries.padded_width)
                    for values in (block.out_degree + has_loop, has_loop)
                ]
            )

        states = super().compute_scores(context, operator, queries)
        query_sizes, query_loops = np.sum(states.gather_results(get_query_sizes), axis=0)

        def divide_by_union(block: Block, common_counts: np.ndarray) -> None:
            has_loop = _has_loop(simple_store, block)
            union = query_sizes + (block.out_degree + has_loop)[:, None] - common_counts
            if simple_store.manifest.self_loops:  # a vertex with one may be in both neighborhoods
                rows, columns = _find_adjacent(block, query_vertices)
                union[rows, columns] -= query_loops[columns] + has_loop[rows]
                rows, columns = queries.get_cells(block)
                union[rows, columns] -= has_loop[rows]
            common_counts /= np.maximum(union, 1)

        return states.map(divide_by_union)

    def compute_local_scores(
        self, context: ScoringContext, full_graph: Block, sources: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        common_counts = super().compute_local_scores(context, full_graph, sources, targets)
        simple_graph = Block(context.simple_store or full_graph.store)
        intersection = common_counts
        if simple_graph.store.manifest.self_loops:
            intersection = score_common_neighbors(
                get_adjacency(simple_graph), np.ones(simple_graph.size), sources, targets
            )
        union = simple_graph.out_degree[sources] + simple_graph.out_degree[targets] - intersection
        return common_counts / np.maximum(union, 1)

    def compute_top_rows(
        self, store: Store, selection: RowSelection, operator: Operator, pruner: Pruner
    ) -> DistributedState[TopRows]:
        def get_marked_degrees(block: Block) -> np.ndarray:
            return np.maximum(block.out_degree, 1) + _LOOP_MARK * _has_loop(store, block)

        def get_endpoint_weights(block: Block) -> EndpointWeights:
            marks = None
            # Only in a directed graph can a candidate be adjacent to its query.
            if store.manifest.self_loops and not store.manifest.symmetric:
                indptr, neighbors, _ = get_adjacency(block)
                entries = pack_entries(neighbors, np.full(len(neighbors), _ADJACENT_MARK))
                bounds = indptr.astype(np.int64)
                marks = PrunedRows(bounds[:-1], bounds[1:], entries, np.zeros(block.size))
            return EndpointWeights(1 / get_marked_degrees(block), added_rows=marks)

        return compute_top_path_sums(
            operator.create_state(get_endpoint_weights),
            weights=[0, 0, 1],
            factors=[lambda _: 1.0] * 2,
            selection=selection,
            pruner=pruner,
            link_store=store,
            jaccard_degrees=get_marked_degrees,
        )


def _find_adjacent(block: Block, vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the row in `block` and the index in `vertices` of each arc between the two."""
    indptr, neighbors, _ = get_adjacency(block)
    shape = block.size, block.store.vertex_count
    adjacency = csr_array((np.ones(len(neighbors), bool), neighbors, indptr), shape)
    return adjacency[:, vertices].nonzero()


@dataclass(slots=True)
class _PathState:
    """A block's state in a sum over paths. Each array has shape (vertices, queries)."""

    path_weights: np.ndarray  # the total weight of the paths of the current length
    scores: np.ndarray  # accumulated over all lengths so far


def _initialize_paths(queries: Queries, block: Block) -> _PathState:
    """Return the state for paths of length 0."""
    return _PathState(queries.build_start_vector(block), queries.allocate_zeros(block))


class Katz(PrunableMeasure):
    """The sum over paths of decay^length. It is truncated at `step_count`, so it cannot diverge."""

    name = "katz"
    step_count = 12
    needs_simple_graph = True

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        def accumulate_paths(block: Block, state: _PathState) -> None:
            scale_rows(state.path_weights, _KATZ_DECAY * block.out_weight)
            state.scores += state.path_weights

        states = operator.create_state(partial(_initialize_paths, queries))
        for _ in range(self.step_count):
            states = states.multiply_field("path_weights", Direction.BACKWARD).map(accumulate_paths)
        return states.convert_states(lambda _, state: state.scores)

    def compute_top_rows(
        self, store: Store, selection: RowSelection, operator: Operator, pruner: Pruner
    ) -> DistributedState[TopRows]:
        return compute_top_path_sums(
            operator.create_state(lambda _: EndpointWeights()),
            weights=[1.0] * (self.step_count + 1),
            factors=[lambda _: _KATZ_DECAY] * self.step_count,
            selection=selection,
            pruner=pruner,
            link_store=store,
        )


class Hops(Measure):
    """The reciprocal of the shortest-path distance from the query, or 0 beyond five hops."""

    name = "hops"
    step_count = 5
    needs_simple_graph = True

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        return _compute_inverse_hops(operator, queries, self.step_count)


def _compute_inverse_hops(
    operator: Operator, queries: Queries, max_hops: int
) -> DistributedState[np.ndarray]:
    """Return 1 / distance from each query to each vertex, or 0 beyond `max_hops`."""

    def record_reached(step: int, _: Block, state: _PathState) -> None:
        np.sign(state.path_weights, out=state.path_weights)
        np.maximum(state.scores, state.path_weights / step, out=state.scores)

    states = operator.create_state(partial(_initialize_paths, queries))
    for step in range(1, max_hops + 1):
        states = states.multiply_field("path_weights", Direction.FORWARD)
        states = states.map(partial(record_reached, step))
    return states.convert_states(lambda _, state: state.scores)


def compute_hop_mask(
    store: Store, max_hops: int, operator: Operator, queries: Queries
) -> np.ndarray:
    """Return whether each vertex is within `max_hops` of each query, as (vertices, queries).

    Distances are measured in `store`, which has the same vertices as the graph of `operator`.
    """
    assert isinstance(operator, BroadcastOperator)
    store_operator = BroadcastOperator(store, operator.step_counter)
    states = _compute_inverse_hops(store_operator, queries, max_hops)
    return states.gather_results(lambda _, scores: scores > 0)[0]


class Random(Measure):
    """A uniform random score: the baseline that any other measure should beat."""

    name = "random"
    step_count = 0
    is_randomized = True
    is_local = True
    needs_edges = False

    def compute_scores(
        self, context: ScoringContext, operator: Operator, queries: Queries
    ) -> DistributedState[np.ndarray]:
        def draw_scores(block: Block) -> np.ndarray:
            sources, targets = np.meshgrid(queries.vertices, block.start + np.arange(block.size))
            scores = self.compute_local_scores(context, block, sources.ravel(), targets.ravel())
            return scores.reshape(sources.shape)

        return operator.create_state(draw_scores)

    def compute_local_scores(
        self, context: ScoringContext, full_graph: Block, sources: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        # The seed is complemented so that these hashes are independent of the holdout's.
        return hash_rows(np.full(len(sources), ~context.random_seed), sources, targets) / 2.0**64

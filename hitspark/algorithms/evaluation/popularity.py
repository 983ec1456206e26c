"""Vertex popularity, and the top-k list of the most popular vertices.

    popularity(j) = Σ_i weight(i, j), the weighted in-degree of j

Measures divide by a power of it to penalize popular vertices. The list is the baseline that any
measure should beat, and it fills the ranks that no walk reaches.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hitspark.algorithms.evaluation.queries import HeldOutQueries, LinkedQueries
from hitspark.algorithms.evaluation.top_k import VALIDATION_TOP_K, RankingMetrics, TopKLists
from hitspark.engine.queries import VertexSubset, build_subset_mask
from hitspark.engine.ranking import ValueRanking
from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import read_arcs, read_matrix
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.cache import NamedArrays
from hitspark.store.store import Store

# Returns a query-independent score for each vertex of a block.
PopularityPrior = Callable[[Block], np.ndarray]

_CELLS_PER_BATCH = 1 << 22  # bounds the size of a (queries, popular items) array
_SHORT_LIST_LENGTH = 3 * VALIDATION_TOP_K  # leaves most queries enough unlinked items


def get_in_weight(block: Block) -> np.ndarray:
    """Return each vertex's weighted in-degree, cached."""
    store = block.store

    def build_arrays() -> NamedArrays:
        matrices = (read_matrix(store, index, incoming=True) for index in block.block_indices)
        return {"values": np.hstack([matrix.sum(axis=1) for matrix in matrices])}

    if store.manifest.symmetric:
        return block.out_weight
    return store.cache.get_arrays(f"in-weight-{block.cache_key}", build_arrays)["values"]


def get_popularity(block: Block, power: float = 1.0) -> np.ndarray:
    """Return each vertex's weighted in-degree to `power`, cached. An in-degree of 0 counts as 1."""
    store = block.store

    def build_arrays() -> NamedArrays:
        if power != 1:
            return {"values": get_popularity(block) ** power}
        weight = get_in_weight(block)
        return {"values": np.where(weight > 0, weight, 1.0)}

    key = f"popularity{power + 0.0:+}-{block.cache_key}"  # adding 0.0 turns -0.0 into 0.0
    return store.cache.get_arrays(key, build_arrays)["values"]


def compute_mean_popularity(runner: Runner, store: Store) -> float:
    """Return the geometric mean of the positive out-weights, to 9 significant digits.

    Scaling by it keeps float32 entries independent of the unit of weight.
    """

    def sum_log_weights(block_index: int) -> tuple[float, int]:
        block = Block(store, block_index)
        weights = block.out_weight[block.out_degree > 0]
        return np.log(weights).sum(), len(weights)

    log_sum, count = np.sum(run_block_tasks(runner, store, sum_log_weights), axis=0)
    return float(f"{np.exp(log_sum / count):.9g}")


def get_in_degrees(block: Block) -> np.ndarray:
    """Return each vertex's unweighted in-degree as a float, cached."""

    def count_incoming(block_index: int) -> np.ndarray:
        rows = read_arcs(block.store, block_index, incoming=True)["row"]
        return np.bincount(rows, minlength=Block(block.store, block_index).size)

    def build_arrays() -> NamedArrays:
        if block.store.manifest.symmetric:
            return {"arcs": block.out_degree.astype(float)}
        counts = [count_incoming(index) for index in block.block_indices]
        return {"arcs": np.concatenate(counts).astype(float)}

    return block.store.cache.get_arrays(f"arcs-into-{block.cache_key}", build_arrays)["arcs"]


def find_block_top_k(
    prior: PopularityPrior, among: VertexSubset | None, count: int, block: Block
) -> TopKLists:
    """Return the `count` vertices of `block` in `among` with the highest positive `prior`."""
    rows = np.flatnonzero(build_subset_mask(block, among))
    scores = ValueRanking(None).to_values(prior(block)[rows])  # rounded, so that equal scores tie
    return merge_top_k([TopKLists(scores, block.start + rows)], count)


def merge_top_k(parts: list[TopKLists], count: int) -> TopKLists:
    """Return the `count` best entries of `parts` with a positive score, in descending order."""
    merged = TopKLists(*map(np.concatenate, zip(*parts, strict=True)))
    order = merged.argsort_top_k(min(count, int(np.count_nonzero(merged.scores > 0))))
    return TopKLists(merged.scores[order], merged.vertices[order])


def find_popular_items(
    runner: Runner, store: Store, prior: PopularityPrior, among: range, count: int
) -> TopKLists:
    """Return the `count` vertices in `among` with the highest positive `prior`."""
    find_top_k = partial(find_block_top_k, prior, among, count)
    parts = run_block_tasks(runner, store, lambda index: find_top_k(Block(store, index)))
    return merge_top_k(parts, count)


def evaluate_popular_items(
    runner: Runner, store: Store, prior: PopularityPrior, queries: HeldOutQueries, among: range
) -> RankingMetrics:
    """Return the metrics of recommending to each query the most popular items that it lacks."""
    max_length = VALIDATION_TOP_K + 1 + int(np.diff(queries.links.indptr).max())
    popular = find_popular_items(runner, store, prior, among, max_length)
    short_list = TopKLists(*(array[:_SHORT_LIST_LENGTH] for array in popular))
    lists = _select_unlinked(short_list, queries)
    # The few queries that are linked to most of the short list need the full one.
    incomplete = np.flatnonzero(np.isinf(lists.scores[:, -1]))
    if len(incomplete):
        batch_count = 1 + len(incomplete) * max_length // _CELLS_PER_BATCH
        for batch in np.array_split(incomplete, batch_count):
            lists.scores[batch], lists.vertices[batch] = _select_unlinked(
                popular, queries.take_queries(batch)
            )
    return RankingMetrics.from_lists(queries, lists)


def is_unlinked(queries: LinkedQueries, vertices: np.ndarray) -> np.ndarray:
    """Return which `vertices` are neither their query nor linked from it, with shape (queries, k).

    `vertices` has shape (queries, k), or (1, k) if all queries share it.
    """
    vertex_count = queries.links.shape[1]
    query_indices = np.arange(len(queries))
    link_queries = np.repeat(query_indices, np.diff(queries.links.indptr))
    link_keys = link_queries * vertex_count + queries.links.indices
    is_linked = np.isin(query_indices[:, None] * vertex_count + vertices, link_keys)
    return ~is_linked & (vertices != queries.vertices[:, None])


def _select_unlinked(popular: TopKLists, queries: LinkedQueries) -> TopKLists:
    """Return each query's first VALIDATION_TOP_K unlinked entries of the list `popular`."""
    scores = np.append(popular.scores, -np.inf)  # a sentinel, in case the list is empty
    vertices = np.append(popular.vertices, 0)
    is_allowed = is_unlinked(queries, vertices[None])
    positions = np.argsort(~is_allowed, axis=1, kind="stable")[:, :VALIDATION_TOP_K]
    top_scores = np.where(np.take_along_axis(is_allowed, positions, 1), scores[positions], -np.inf)
    return TopKLists(top_scores, vertices[positions])

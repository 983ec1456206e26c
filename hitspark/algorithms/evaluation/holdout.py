"""Random edge holdout, and sampling of the queries that lost an edge.

An unordered pair of vertices has one random draw, so both of its arcs are held out together.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from hitspark.algorithms.evaluation.queries import HeldOutQueries, attach_links
from hitspark.engine.queries import Queries, VertexSubset, is_in_subset
from hitspark.errors import InputError, format_count, format_option
from hitspark.ids import TEXT
from hitspark.kernels.hashing import hash_rows
from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import read_matrix
from hitspark.store.blocks import run_block_tasks
from hitspark.store.derive import derive_store
from hitspark.store.store import Store

MIN_SPLIT_EDGES = 3  # in each of the training and test sets
# Work is measured in queries * (arcs + vertices).
_MAX_UNSAMPLED_WORK = 2e11  # up to this, every eligible query is evaluated
_SAMPLED_WORK = 2e9  # the target for a sample of queries
_MIN_SAMPLE_SIZE, _MAX_SAMPLE_SIZE = 1000, 5000
_DRAW_BITS = 16
_LOOP_DRAW = 1 << _DRAW_BITS  # above every random draw, so a self loop is never held out


class ColdStartQueries(NamedTuple):
    """Queries that are not in the training graph, with their links to vertices that are."""

    labels: pa.Array  # as text, with the training graph's side prefixes
    held_out: csr_array  # of shape (cold-start queries, vertices)


@dataclass(frozen=True)
class TrainTestSplit:
    """A training graph, and queries with the links that were held out of it."""

    training: Store
    held_out_edge_count: int
    queries: HeldOutQueries  # a sample of the vertices that lost an arc
    eligible_count: int  # the size of the population that was sampled
    cold_start: ColdStartQueries


@contextmanager
def split_randomly(
    runner: Runner,
    store: Store,
    fraction: float,
    random_seed: int,
    *,
    sample_size: int,
    among: VertexSubset | None = None,
    with_times: bool = True,
) -> Iterator[TrainTestSplit]:
    """Yield a split that holds out a random `fraction` of the edges, excluding self loops.

    Up to `sample_size` queries are drawn from `among`. The training graph keeps the arcs' times
    only if `with_times` is set.
    """
    histograms = run_block_tasks(
        runner, store, lambda block_index: _count_draws(store, block_index, random_seed)
    )
    arcs_per_edge = 2 if store.manifest.symmetric else 1
    cumulative_counts = np.cumsum(np.sum(histograms, axis=0)) // arcs_per_edge
    target_count = round(fraction * cumulative_counts[-1])
    edge_count = int(cumulative_counts[-1])
    max_held_out_draw = int(np.searchsorted(cumulative_counts, target_count))
    if min(target_count, edge_count - cumulative_counts[max_held_out_draw]) < MIN_SPLIT_EDGES:
        raise InputError(
            f"too few edges to hold out: {fraction:.0%} of {format_count(edge_count, 'edge')} must "
            f"leave at least {MIN_SPLIT_EDGES} in each of the training and test sets; use a larger "
            f"graph, or another {format_option('holdout')}"
        )

    def select_training_arcs(block_index: int) -> csr_array:
        matrix = read_matrix(store, block_index, incoming=False)
        draws = _compute_arc_draws(store, block_index, matrix, random_seed)
        matrix.data[draws <= max_held_out_draw] = 0
        matrix.eliminate_zeros()
        return matrix

    times = store.manifest.times if with_times else None
    with split_by_training_arcs(
        runner, store, select_training_arcs, random_seed, sample_size, among, times=times
    ) as split:
        yield split


@contextmanager
def split_by_training_arcs(
    runner: Runner,
    store: Store,
    select_training_arcs: Callable[[int], csr_array],
    random_seed: int,
    sample_size: int,
    among: VertexSubset | None,
    **manifest_changes: Any,
) -> Iterator[TrainTestSplit]:
    """Yield a split that holds out every arc that `select_training_arcs` omits.

    `select_training_arcs` maps a block index to its training arcs. `manifest_changes` are passed to
    `derive_store`.
    """
    with derive_store(runner, store, select_training_arcs, **manifest_changes) as training:
        queries, eligible_count = _sample_queries(
            runner, store, training, random_seed, sample_size, among
        )
        before = attach_links(runner, store, queries)
        after = attach_links(runner, training, queries)
        arcs_per_edge = 2 if training.manifest.symmetric else 1
        yield TrainTestSplit(
            training=training,
            held_out_edge_count=(store.arc_count - training.arc_count) // arcs_per_edge,
            queries=HeldOutQueries(**vars(after), held_out=before.links > after.links),
            eligible_count=eligible_count,
            cold_start=ColdStartQueries(
                pa.array([], TEXT), csr_array((0, store.vertex_count), dtype=bool)
            ),
        )


def choose_query_count(store: Store, eligible_count: int) -> int:
    """Return how many queries to evaluate: all, as published metrics do, unless that is slow."""
    is_small = eligible_count * (store.arc_count + store.vertex_count) <= _MAX_UNSAMPLED_WORK
    return eligible_count if is_small else get_query_budget(store)


def get_query_budget(store: Store) -> int:
    """Return the query sample size. It falls with graph size, since a query costs full passes."""
    affordable_count = _SAMPLED_WORK // (store.arc_count + store.vertex_count)
    return int(np.clip(affordable_count, _MIN_SAMPLE_SIZE, _MAX_SAMPLE_SIZE))


def _compute_arc_draws(
    store: Store, block_index: int, matrix: csr_array, random_seed: int
) -> np.ndarray:
    """Return a random integer for each arc of the block's `matrix`, equal for both directions."""
    src = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    dst = matrix.indices.astype(np.int64)
    src += store.block_starts[block_index]
    hashes = hash_rows(np.full(len(src), random_seed), np.minimum(src, dst), np.maximum(src, dst))
    return np.where(src == dst, _LOOP_DRAW, (hashes >> np.uint64(64 - _DRAW_BITS)).astype(np.int32))


def _count_draws(store: Store, block_index: int, random_seed: int) -> np.ndarray:
    """Return the histogram of a block's arc draws, excluding self loops."""
    matrix = read_matrix(store, block_index, incoming=False)
    draws = _compute_arc_draws(store, block_index, matrix, random_seed)
    return np.bincount(draws, minlength=_LOOP_DRAW)[:_LOOP_DRAW].astype(np.int32)


def _sample_queries(
    runner: Runner,
    store: Store,
    training: Store,
    random_seed: int,
    sample_size: int,
    among: VertexSubset | None,
) -> tuple[Queries, int]:
    """Return a sample of the vertices in `among` that lost an arc, and the population's size."""

    def sample_block(block_index: int) -> tuple[pa.Table, int]:
        before = store.read_vertices(block_index)
        after = training.read_vertices(block_index)
        is_eligible = before["out_degree"].to_numpy() > after["out_degree"].to_numpy()
        if among is not None:
            is_eligible &= is_in_subset(before["index"].to_numpy(), among)
        eligible = before.select(["index", "id"]).filter(is_eligible)
        return sample_block_vertices(eligible, random_seed, sample_size), len(eligible)

    tables, counts = zip(*run_block_tasks(runner, store, sample_block), strict=True)
    block_samples = pa.concat_tables(tables)
    sample = block_samples.take(select_sample_rows(block_samples, sample_size))
    queries = Queries.from_vertices(sample["index"].to_numpy(), sample["id"].combine_chunks())
    return queries, sum(counts)


def sample_block_vertices(vertices: pa.Table, random_seed: int, sample_size: int) -> pa.Table:
    """Return the `sample_size` rows with the lowest hash of `index`, added as the column `draw`."""
    draws = hash_rows(np.full(len(vertices), random_seed), vertices["index"].to_numpy())
    rows = np.argsort(draws)[:sample_size]
    return vertices.take(rows).append_column("draw", [draws[rows]])


def select_sample_rows(block_samples: pa.Table, sample_size: int) -> np.ndarray:
    """Return the row indices of the global sample, in vertex order.

    `block_samples` concatenates the results of `sample_block_vertices` for all blocks.
    """
    rows = np.argsort(block_samples["draw"].to_numpy())[:sample_size]
    return rows[np.argsort(block_samples["index"].to_numpy()[rows])]

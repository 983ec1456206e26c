"""Balls: the small subgraph around each seed set, extracted on either plan.

A ball has the vertices that short walks from the seeds visit most. Walks do not continue through
hubs. Arcs count as undirected links, and self-loops are ignored.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy

from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.operator import Operator
from hitspark.engine.queries import is_in_subset
from hitspark.kernels.balls import (
    extract_ball_subgraphs,
    grow_balls,
    take_first_arcs,
)
from hitspark.kernels.csr import Csr, Rows, concatenate_ranges
from hitspark.store.adjacency import as_unsigned_csr, get_adjacency_view
from hitspark.store.blocks import Block

# A ball's maximum size after each step, tuned together with the weights of `networks.py`.
NARROW_BALL_SIZES = (112, 176, 192)
WIDE_BALL_SIZES = (300, 600, 768)
MAX_SEEDS_PER_BALL = 96
_LARGE_COMPONENT_SIZE = 50_000  # in vertices
_MAX_HOPS = 20  # of the search in `is_large_component`
_MAX_LINKS_PER_VERTEX = 1000  # limits the cost of a hub


@dataclass(frozen=True)
class Balls:
    """The disjoint union of several balls. Each array has one entry per ball member."""

    ball_index: np.ndarray  # the ball that the member is in
    vertex: np.ndarray
    ids: pa.Array
    is_seed: np.ndarray
    degree: np.ndarray  # in the full graph
    strength: np.ndarray  # the weighted degree, extrapolated for a hub
    weights: scipy.sparse.csr_array  # of the links inside a ball
    common_neighbor_counts: np.ndarray  # of the two endpoints, for each entry of `weights`

    def sum_per_ball(self, values: np.ndarray) -> np.ndarray:
        """Return, for each member, the sum of `values` over its ball."""
        return np.add.reduceat(values, self.starts[:-1]).repeat(np.diff(self.starts))

    @cached_property
    def starts(self) -> np.ndarray:
        """The first member of each ball, which has at least its seeds, and the member count."""
        return np.append(0, np.bincount(self.ball_index).cumsum())


class _Links(NamedTuple):
    """The undirected links of some vertices, with a row or an entry for each."""

    rows: Rows  # of at most `_MAX_LINKS_PER_VERTEX` arcs in each direction
    degree: np.ndarray
    ids: pa.Array | None


def extract_balls(
    operator: Operator, seed_sets: Sequence[np.ndarray], sizes: Sequence[int] = NARROW_BALL_SIZES
) -> Balls:
    """Grow a ball around each of `seed_sets`, to at most `sizes[t]` vertices after step t."""
    seed_counts = np.array([len(members) for members in seed_sets])
    is_seed = np.arange(sizes[-1]) < seed_counts[:, None]
    balls = np.full(is_seed.shape, -1)  # a row of vertices per ball, padded with -1
    mass = is_seed.astype(float)
    balls[is_seed] = np.concatenate(seed_sets)
    for size in sizes:
        links = _fetch_links(operator, balls[balls >= 0])
        grow_balls(balls, mass, links.rows, links.degree, size)

    is_member = balls >= 0
    links = _fetch_links(operator, members := balls[is_member], with_ids=True)
    subgraph, common_neighbor_counts, mean_weight = extract_ball_subgraphs(balls, links.rows)
    return Balls(
        ball_index=np.arange(len(balls)).repeat(is_member.sum(axis=1)),
        vertex=members,
        ids=links.ids,
        is_seed=is_seed[is_member],
        degree=links.degree,
        strength=links.degree * mean_weight,
        # Reversed, the subgraph's arrays are in SciPy's order: data, indices, indptr.
        weights=scipy.sparse.csr_array(subgraph[::-1], shape=(len(members), len(members))),
        common_neighbor_counts=common_neighbor_counts,
    )


def is_large_component(operator: Operator, seeds: np.ndarray) -> bool:
    """Return whether a BFS shows that `seeds` reach over `_LARGE_COMPONENT_SIZE` vertices.

    One such search, from the vertex of highest degree, is cached. Others end when they meet it.
    """

    def find_hub(block: Block, _: None) -> tuple[int, int]:
        row = int(block.out_degree.argmax()) if block.size else 0
        return -block.out_degree[row : row + 1].sum(), block.start + row

    def search_from_hub() -> dict[str, np.ndarray]:
        _, hub = min(operator.create_state(lambda _: None).gather_results(find_hub))
        *_, seen = _search_breadth_first(operator, np.array([hub]))
        return {"vertices": np.sort(seen if len(seen) > _LARGE_COMPONENT_SIZE else seen[:0])}

    if operator.store.vertex_count <= _LARGE_COMPONENT_SIZE:
        return False
    known_vertices = operator.store.cache.get_arrays("large-component", search_from_hub)["vertices"]
    return any(
        len(seen) > _LARGE_COMPONENT_SIZE or is_in_subset(seen, known_vertices).any()
        for seen in _search_breadth_first(operator, seeds)
    )


def _search_breadth_first(operator: Operator, seeds: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the vertices seen after each hop, until they are over `_LARGE_COMPONENT_SIZE`."""
    seen = frontier = seeds
    for _ in range(_MAX_HOPS):
        starts, stops, indices, _weights = _fetch_links(operator, frontier).rows
        arcs = concatenate_ranges(starts, stops - starts)
        # Arrow's unique() keeps the order of first occurrence, so the new vertices come last.
        visited = pa.array(np.append(seen, indices[arcs])).unique().to_numpy()
        seen, frontier = visited, visited[len(seen) :]
        yield seen
        if len(seen) > _LARGE_COMPONENT_SIZE or not len(frontier):
            return


def _fetch_links(operator: Operator, vertices: np.ndarray, with_ids: bool = False) -> _Links:
    """Return the links of `vertices`, which may repeat."""
    manifest = operator.store.manifest
    if isinstance(operator, BroadcastOperator):  # which rereads a row faster than it is sorted
        if manifest.symmetric and not manifest.self_loops:
            return _view_links(operator.full_graph, vertices, with_ids)
        distinct, rows = vertices, np.arange(len(vertices))
    else:
        distinct, rows = np.unique(vertices, return_inverse=True)
    parts = operator.create_state(lambda _: None).gather_results(
        partial(_read_block_links, distinct)
    )
    matrices, degrees, ids = zip(*parts, strict=True)
    matrix = scipy.sparse.vstack(matrices, format="csr") if len(parts) > 1 else matrices[0]
    indptr, indices, weights = as_unsigned_csr(Csr.from_scipy(matrix))
    return _Links(
        Rows(indptr[rows].astype(np.int64), indptr[rows + 1].astype(np.int64), indices, weights),
        np.concatenate(degrees)[rows],
        pa.concat_arrays(ids).take(rows) if with_ids else None,
    )


def _view_links(full_graph: Block, vertices: np.ndarray, with_ids: bool) -> _Links:
    """Return the links of `vertices` without a copy, in a graph whose arcs are its links."""
    indptr, indices, weights = as_unsigned_csr(get_adjacency_view(full_graph, incoming=False))
    starts = indptr[vertices]
    degree = indptr[vertices + 1] - starts
    rows = Rows(starts, starts + np.minimum(degree, _MAX_LINKS_PER_VERTEX), indices, weights)
    return _Links(rows, degree, full_graph.ids.take(vertices) if with_ids else None)


def _read_block_links(
    vertices: np.ndarray, block: Block, _: None
) -> tuple[scipy.sparse.csr_array, np.ndarray, pa.Array]:
    """Return the undirected links, the degrees and the ids of the `vertices` in `block`."""
    rows = vertices[block.contains_vertices(vertices)] - block.start
    links, unread_counts = _read_first_arcs(block, rows, incoming=False)
    if not block.store.manifest.symmetric:
        incoming, unread_incoming = _read_first_arcs(block, rows, incoming=True)
        links = links + incoming
        unread_counts = unread_counts + unread_incoming
    return links, np.diff(links.indptr) + unread_counts, block.ids.take(rows)


def _read_first_arcs(
    block: Block, rows: np.ndarray, incoming: bool
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Return up to `_MAX_LINKS_PER_VERTEX` arcs of each of `rows`, and the unread arc counts.

    Self-loops are dropped from the matrix.
    """
    arcs = get_adjacency_view(block, incoming)
    counts = arcs.indptr[rows + 1] - arcs.indptr[rows]
    read_counts = np.minimum(counts, _MAX_LINKS_PER_VERTEX)
    matrix = scipy.sparse.csr_array(
        take_first_arcs(arcs, rows, _MAX_LINKS_PER_VERTEX)[::-1],
        shape=(len(rows), block.store.vertex_count),
    )
    if block.store.manifest.self_loops:
        matrix.data[matrix.indices == np.repeat(rows + block.start, read_counts)] = 0
        matrix.eliminate_zeros()
    return matrix, counts - read_counts

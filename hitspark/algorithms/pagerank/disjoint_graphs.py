"""The global PageRank of many small graphs at once, by passes over their disjoint union.

With y = restart 1 + (1 - restart) Pᵀ y on the union, a graph's PageRank is its part of y, divided
by that part's sum. The number of passes bounds the error of each part.
"""

import numpy as np
import pyarrow as pa

from hitspark.algorithms.pagerank.power_iteration import compute_max_iterations
from hitspark.engine.ranking import ValueRanking, rank_within_queries
from hitspark.filesystem.memory import create_memory_directory
from hitspark.graph.memory import MemoryGraph
from hitspark.ids import combine_chunks, factorize_sorted
from hitspark.io.in_memory import open_memory_source
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES
from hitspark.kernels.pagerank_pass import run_pagerank_pass
from hitspark.runners.process import ProcessRunner
from hitspark.store.prepare import build_store


def compute_disjoint_pageranks(
    edges: pa.Table,
    graph_indices: np.ndarray,
    options: ReadOptions,
    restart: float,
    rtol: float,
    top: int | None,
) -> tuple[np.ndarray, pa.Table]:
    """Return the rows of `pagerank` for each graph, in order, and the graph of each of those rows.

    The first two columns of `edges` have the ids, and `graph_indices` has each row's graph.
    """
    ids, codes = factorize_sorted(pa.concat_arrays(list(map(combine_chunks, edges.columns[:2]))))
    src, dst = codes.reshape(2, -1) + graph_indices.astype(np.int64) * len(ids)
    union = pa.table([src, dst, *edges.columns[2:]], edges.column_names)
    source = open_memory_source(union, EDGE_ROLES, options)
    graph = MemoryGraph(build_store(ProcessRunner(), source, create_memory_directory(), options))
    vertex_graphs, vertex_codes = np.divmod(graph.ids.to_numpy(), len(ids))
    vectors = np.ones((4, graph.vertex_count))
    pass_count = compute_max_iterations(restart, rtol * restart / 2)  # normalizing adds error
    arrays = graph.outgoing, graph.inverse_out_weight, graph.is_symmetric
    for step in range(pass_count):
        run_pagerank_pass(*arrays, restart, 1.0, vectors, step % 2)
    ranks = vectors[pass_count % 2]
    ranks = ValueRanking(top).to_values(ranks / np.bincount(vertex_graphs, ranks)[vertex_graphs])
    order = np.lexsort((-ranks, vertex_graphs))
    order = order[rank_within_queries(vertex_graphs) <= (top or len(order))]
    columns = pa.nulls(len(order), ids.type), ids.take(vertex_codes[order]), ranks[order]
    return vertex_graphs[order], pa.table(list(columns), ["source", "target", "pagerank"])

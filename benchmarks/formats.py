"""In-process read throughput of each text format, against an edge list of the same arcs."""

import logging
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.harness import measure_median_seconds, start_table
from hitspark.io.edges import open_edge_source, read_edges
from hitspark.io.options import ReadOptions
from hitspark.runners.launcher import Launcher
from hitspark.runners.process import ProcessRunner

VERTICES, EDGES, DENSE_MATRIX_SIZE = 200_000, 2_000_000, 4000


def read_and_check(path, arcs, **options):
    read_options = ReadOptions(**options)
    with read_edges(
        ProcessRunner(), open_edge_source(Launcher(), path, read_options), read_options
    ) as edges:
        assert edges.stats.row_count == arcs


def generate_random_graph(vertices):
    endpoints = np.random.default_rng(0).integers(vertices, size=(2, EDGES))
    upper = scipy.sparse.triu(
        scipy.sparse.csr_array((np.ones(EDGES, int), endpoints), (vertices,) * 2), 1
    )
    return (upper + upper.T).tocsr()


def format_rows(graph, template):
    arcs = graph.tocoo()
    return "\n".join(map(template.format, arcs.row + 1, arcs.col + 1, arcs.data, strict=True))


def iter_formats():
    """Yield (format name, file text, graph, whether the text has weights)."""
    graph = generate_random_graph(VERTICES)
    adjacency_lists = [
        " ".join(map(str, endpoints))
        for endpoints in np.split(graph.indices + 1, graph.indptr[1:-1])
    ]
    yield "Two colons", format_rows(graph, "{}::{}"), graph, False
    yield "NetworkX's attributes", format_rows(graph, "{} {} {{'weight': {}}}"), graph, True
    yield (
        "Adjacency list",
        "\n".join(f"{index} {endpoints}" for index, endpoints in enumerate(adjacency_lists, 1)),
        graph,
        False,
    )
    yield (
        "DIMACS",
        f"p max {VERTICES} {graph.nnz}\n" + format_rows(graph, "a {} {} {}"),
        graph,
        True,
    )
    yield "METIS", "\n".join([f"{VERTICES} {graph.nnz // 2}", *adjacency_lists]), graph, False
    dense = generate_random_graph(DENSE_MATRIX_SIZE)
    yield (
        "Matrix, a fifth full",
        "\n".join(" ".join(map(str, print_row)) for print_row in dense.toarray()),
        dense,
        True,
    )


def main():
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    print_row = start_table(
        "Format", "MB", "Seconds", "Edge list (MB)", "Baseline (s)", "Relative throughput"
    )
    with tempfile.TemporaryDirectory() as directory:
        path, edge_list_path = Path(directory) / "big.graph", Path(directory) / "edges"
        for name, text, graph, weighted in iter_formats():
            path.write_text(text)
            size = edge_list_path.write_text(
                format_rows(graph, "{} {} {}" if weighted else "{} {}")
            )
            options = {"weight": 3} if weighted else {}
            hitspark_seconds, edge_list_seconds = measure_median_seconds(
                partial(read_and_check, path, graph.nnz),
                partial(read_and_check, edge_list_path, graph.nnz, **options),
            )
            print_row(
                name,
                len(text) >> 20,
                hitspark_seconds,
                size >> 20,
                edge_list_seconds,
                edge_list_seconds / hitspark_seconds,
            )


if __name__ == "__main__":
    main()

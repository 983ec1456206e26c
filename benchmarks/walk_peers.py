"""Baselines for `benchmarks.walks`, run by a Python with ensmallen, PecanPy and fastnode2vec.

Arguments: LIBRARY EDGES WALKS_PER_VERTEX, followed by either a corpus path to write, or P and Q
to print the seconds of walk generation alone.
"""

import sys
import time

import numpy as np

LENGTH = 80


def load_ensmallen(path, weighted, p, q):
    from ensmallen import Graph

    columns = {"sources_column_number": 0, "destinations_column_number": 1}
    columns |= {"weights_column_number": 2} if weighted else {}
    options = {"edge_list_header": False, "edge_list_separator": "\t", "verbose": False}
    graph = Graph.from_csv(edge_path=path, directed=False, **columns, **options)
    exact = {"max_neighbours": graph.get_maximum_node_degree() + 1}
    bias = {"return_weight": 1 / p, "explore_weight": 1 / q}
    return graph.get_node_names, lambda count: graph.complete_walks(
        walk_length=LENGTH, iterations=count, **bias, **exact
    )


def load_pecanpy(path, weighted, p, q):
    from pecanpy import pecanpy as models

    first_order_class = models.PreCompFirstOrder if weighted else models.FirstOrderUnweighted
    graph = (first_order_class if (p, q) == (1, 1) else models.SparseOTF)(p=p, q=q, workers=2)
    graph.read_edg(path, weighted, directed=False)
    graph._preprocess_transition_probs()
    # Its public call recompiles on each call, and then builds lists of names.
    moves = graph.get_has_nbrs(), graph.get_move_forward()

    def generate_walks(count):
        from numba_progress import ProgressBar

        starts = np.tile(np.arange(graph.num_nodes, dtype=np.uint32), count)
        with ProgressBar(total=len(starts), disable=True) as bar:
            return graph._random_walks(len(starts), LENGTH - 1, 0, starts, *moves, bar)[:, :LENGTH]

    return lambda: graph.nodes, generate_walks


def load_fastnode2vec(path, weighted, p, q):
    import numba
    from fastnode2vec.graph import Graph, _random_walk, _random_walk_weighted

    with open(path) as lines:
        rows = [(a, b, *map(float, weight)) for a, b, *weight in map(str.split, lines)]
    graph = Graph(rows, directed=False, weighted=weighted, verbose=False)
    step = _random_walk_weighted if weighted else _random_walk
    arrays = graph.indptr, graph.indices, *([graph.data] if weighted else [])

    @numba.njit(parallel=True)  # its own loop is in Python, and far slower
    def generate_walks(arrays, count):
        size = len(arrays[0]) - 1
        walks = np.empty((count * size, LENGTH), np.int32)
        for index in numba.prange(len(walks)):
            walks[index] = step(*arrays, LENGTH, p, q, index % size)
        return walks

    return lambda: graph.node_names, lambda count: generate_walks(arrays, count)


def main(library, path, count, *task_arguments):
    with open(path) as lines:
        weighted = len(next(lines).split()) == 3
    get_names, generate_walks = globals()[f"load_{library}"](
        path, weighted, *(map(float, task_arguments) if task_arguments[1:] else (1, 1))
    )
    if task_arguments[1:]:
        generate_walks(0 if library == "pecanpy" else 1)  # triggers JIT compilation
        start_time = time.perf_counter()
        generate_walks(int(count))
        print(time.perf_counter() - start_time)
        return
    vertex_names = np.array(get_names(), object)
    with open(task_arguments[0], "w") as corpus:
        for _ in range(int(count)):
            corpus.writelines(" ".join(vertex_names[row]) + "\n" for row in generate_walks(1))


if __name__ == "__main__":
    main(*sys.argv[1:])

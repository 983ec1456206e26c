"""Query latency on a loaded com-dblp, and batch queries in process against local Spark."""

import tempfile

import networkit as nk
import numpy as np
import scipy.sparse
from sknetwork.ranking import PageRank

import hitspark
from benchmarks.graphs import read_adjacency
from benchmarks.harness import (
    find_data_file,
    measure_median_seconds,
    open_benchmark_session,
    start_table,
    time_call,
)

QUERIES, RTOL = 1000, 1e-10


def measure_hybrid(graph, ids):
    queries = np.random.default_rng(0).choice(ids, QUERIES, replace=False).tolist()
    single_seconds, batch_seconds = measure_median_seconds(
        lambda: [graph.neighbors(query=query, method="hybrid") for query in queries],
        lambda: graph.neighbors(query=queries, method="hybrid"),
    )
    return single_seconds / QUERIES, batch_seconds / QUERIES, single_seconds / batch_seconds


def build_pagerank_baselines(adjacency, source):
    """Return functions, by name, that map an iteration count to the PageRank of `source`."""
    matrix, network = scipy.sparse.csr_matrix(adjacency), nk.Graph(adjacency.shape[0])
    network.addEdges(
        tuple(indices.astype(np.uint64) for indices in scipy.sparse.triu(matrix).nonzero())
    )

    def make_sknetwork_solver(solver):
        return lambda iteration_count: PageRank(
            0.85, solver, iteration_count, 10 ** (-iteration_count / 8)
        ).fit_predict(matrix, {source: 1})

    def run_networkit(iteration_count):  # it has no personalized form, so this is the global one
        ranks = nk.centrality.PageRank(network, 0.85, 0)
        ranks.maxIterations = iteration_count
        return np.array(ranks.run().scores())

    solvers = ("piteration", "diteration", "bicgstab", "lanczos")
    return {f"scikit-network, {s}": make_sknetwork_solver(s) for s in solvers} | {
        "NetworKit, global": run_networkit
    }


def measure_pagerank(graph, ids, adjacency, print_row):
    """Time each baseline at the minimum iteration count that meets hitspark's tolerance."""
    source = int(np.random.default_rng(0).integers(len(ids)))

    def compute_dense_pagerank(**options):
        actual = graph.pagerank(**options).set_index("target").pagerank
        return actual.reindex(ids, fill_value=0).to_numpy()

    personalized, global_ranks = (
        compute_dense_pagerank(source=ids[source], rtol=1e-14),
        compute_dense_pagerank(rtol=1e-14),
    )
    assert np.abs(compute_dense_pagerank(source=ids[source]) - personalized).sum() <= RTOL
    for name, baseline in build_pagerank_baselines(adjacency, source).items():
        expected, low, high = global_ranks if "global" in name else personalized, 8, 256
        if (error := np.abs(baseline(high) - expected).sum()) > RTOL:
            print_row(f"PageRank, against {name}", "", f"its error stays at {error:.0e}", "")
            continue
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (low, middle)
                if np.abs(baseline(middle) - expected).sum() <= RTOL
                else (middle, high)
            )
        hitspark_seconds, baseline_seconds = measure_median_seconds(
            lambda: graph.pagerank(source=ids[source], top=10),
            lambda baseline=baseline, iteration_count=high: baseline(iteration_count),
        )
        print_row(
            f"PageRank, against {name}",
            hitspark_seconds,
            baseline_seconds,
            hitspark_seconds / baseline_seconds,
        )


def measure_many_sources(store):
    graph, (ids, _) = hitspark.load_graph(store), read_adjacency(store)
    queries = np.random.default_rng(0).choice(ids, QUERIES, replace=False)
    in_process_seconds, spark_seconds = measure_median_seconds(
        lambda: graph.hitting_from(sources=queries, top=10, method="approx"),
        lambda: hitspark.hitting_from(store, sources=queries, top=10, method="approx").toArrow(),
    )
    return in_process_seconds, spark_seconds, in_process_seconds / spark_seconds


def main():
    if not (dblp := find_data_file("com-dblp.ungraph.txt.gz")):
        return
    print_row = start_table("Workload", "hitspark (s)", "Baseline (s)", "Ratio")
    with tempfile.TemporaryDirectory() as directory:
        store = hitspark.prepare(dblp, f"{directory}/dblp", undirected=True)
        graph, (ids, adjacency) = hitspark.load_graph(store), read_adjacency(store)
        first_seconds = time_call(lambda: graph.neighbors(query=ids[0], method="hybrid"))[0]
        print_row("The first `hybrid` query, which reads the store", first_seconds, "", "")
        print_row(
            "One `hybrid` query, against the mean in a batch of 1,000", *measure_hybrid(graph, ids)
        )
        measure_pagerank(graph, ids, adjacency, print_row)
    with open_benchmark_session(tune_malloc=False) as (_, directory):
        store = hitspark.prepare(
            find_data_file("ego-twitter.csv.gz"), directory / "twitter", undirected=True
        )
        print_row("1,000 sources on ego-twitter, against local Spark", *measure_many_sources(store))


if __name__ == "__main__":
    main()

"""The speed of `hitting-from`'s default method beside `approx`, and the error of both."""

import statistics
import tempfile
import time

import numpy as np

import hitspark
from benchmarks.graphs import read_adjacency
from benchmarks.harness import find_data_file, start_table

TOP = 10
CHECKED_SOURCE_COUNT = 8
METHODS = ("approx", "auto")
# (graph, file, undirected, sources per call, calls)
WORKLOADS = [
    ("com-dblp", "com-dblp.ungraph.txt.gz", True, 1, 30),
    ("ego-twitter", "ego-twitter.csv.gz", False, 1000, 2),
]


def measure_seconds(graph, batches):
    """Return each method's mean seconds per batch of sources. The methods alternate."""
    seconds = {method: [] for method in METHODS}
    for method in METHODS:
        graph.hitting_from(sources=batches[0][:16], top=TOP, method=method)  # warm-up
    for sources in batches:
        for method in METHODS:
            start = time.perf_counter()
            graph.hitting_from(sources=sources, top=TOP, method=method)
            seconds[method].append(time.perf_counter() - start)
    return [statistics.mean(seconds[method]) for method in METHODS]


def measure_worst_error(graph, sources, method):
    """Return the largest relative error of a listed time, against the exact `hitting_to`."""
    actual = graph.hitting_from(sources=sources, top=TOP, method=method)
    exact = graph.hitting_to(targets=actual.target.unique(), among=sources)
    pairs = actual.merge(exact, "left", ["source", "target"], suffixes=("", "_exact"))
    return float(np.abs(pairs.hitting_time / pairs.hitting_time_exact - 1).to_numpy().max())


def main():
    """Print one row per workload."""
    print_row = start_table(
        "Graph", "Sources", "approx, ms", "auto, ms", "Ratio", "approx, error %", "auto, error %"
    )
    for name, file_name, undirected, source_count, call_count in WORKLOADS:
        if not (path := find_data_file(file_name)):
            continue
        with tempfile.TemporaryDirectory() as directory:
            store = hitspark.prepare(path, f"{directory}/store", undirected=undirected)
            graph = hitspark.load_graph(store)
            ids, _ = read_adjacency(store)
            batches = np.random.default_rng(0).choice(
                ids, (call_count, source_count), replace=False
            )
            approx_seconds, auto_seconds = measure_seconds(graph, batches)
            sample = batches.ravel()[:CHECKED_SOURCE_COUNT]
            errors = [measure_worst_error(graph, sample, method) for method in METHODS]
        print_row(
            name,
            source_count,
            1000 * approx_seconds,
            1000 * auto_seconds,
            auto_seconds / approx_seconds,
            *(100 * error for error in errors),
        )


if __name__ == "__main__":
    main()

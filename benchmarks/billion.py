"""A billion arcs on one machine: `prepare`, a step against SciPy, and single-vertex top-10.

Needs about 55 GB of disk and 20 GB of memory. An optional directory argument reuses its store.
"""

import os
import statistics
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

import hitspark
from benchmarks.graphs import generate_power_law_edges, write_edges
from benchmarks.harness import (
    measure_directory_bytes,
    measure_median_seconds,
    poll_in_background,
    run_cli,
    start_table,
    time_call,
    track_peak_memory,
)
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.engine.operator import Direction
from hitspark.filesystem.files import Location
from hitspark.runners.machine import get_core_count
from hitspark.runners.progress import NullCounter
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block
from hitspark.store.store import open_store

VERTICES, ARCS = 25_000_000, 1_000_000_000
QUERY_COUNT, FULL_SOLVE_COUNT = 200, 3


def measure_prepare(directory, print_row):
    edges = write_edges(directory / "edges.parquet", generate_power_law_edges(VERTICES, ARCS))
    (work_directory := directory / "work").mkdir()
    sizes = [0]
    with (
        track_peak_memory() as peak,
        poll_in_background(lambda: sizes.append(measure_directory_bytes(work_directory)), 1),
    ):
        seconds, _ = time_call(
            lambda: run_cli(work_directory, "prepare", edges, work_directory / "store")
        )
    os.remove(edges)
    print_row(
        f"`prepare`, in {peak['all']:,} MB and {max(sizes) / ARCS:.1f} bytes per arc of disk",
        seconds,
        "",
        "",
        "",
    )


def measure_first_command(directory, path, print_row):
    source = Block(open_store(Location.from_path(path)), 0).ids[0]
    arguments = "pagerank", path, "--source", source, "--top", 10, "--method", "push"
    for label in ("The first push, which builds the adjacency cache", "A later push, end to end"):
        print_row(label, time_call(lambda: run_cli(directory, *arguments))[0], "", "", "")


def measure_queries(path, print_row):
    """Compare the median latency of push queries with that of full passes on the first few."""
    graph = hitspark.load_graph(path)
    ids = Block(store := open_store(Location.from_path(path)), store.block_count // 2).ids
    queries = np.random.default_rng(0).choice(ids, QUERY_COUNT).tolist()
    for name, query_column, result_column in (
        ("pagerank", "source", "target"),
        ("hitting_to", "target", "source"),
    ):
        run_query = partial(getattr(graph, name), top=10)
        pushes = [
            time_call(partial(run_query, method="push", **{query_column: vertex_id}))
            for vertex_id in queries
        ]
        passes = [
            time_call(partial(run_query, **{query_column: vertex_id}))
            for vertex_id in queries[:FULL_SOLVE_COUNT]
        ]
        hit_count = sum(
            expected[result_column].isin(pushed[result_column]).sum()
            for (_, pushed), (_, expected) in zip(pushes, passes, strict=False)
        )
        push_seconds, full_seconds = (
            statistics.median(s for s, _ in runs) for runs in (pushes, passes)
        )
        label = f"`{name}` by push, with {hit_count} of the true {10 * FULL_SOLVE_COUNT}"
        print_row(
            label,
            push_seconds,
            "Full passes",
            full_seconds,
            f"1/{full_seconds / push_seconds:,.0f}",
        )


def measure_step(path, print_row):
    store = open_store(Location.from_path(path))
    operator, full_graph = (
        BroadcastOperator(store, NullCounter(), thread_count=get_core_count()),
        Block(store),
    )
    indptr, endpoints, _ = get_adjacency(full_graph)
    # SciPy gets the arcs in its faster orientation.
    matrix = scipy.sparse.csr_array((store.vertex_count, store.vertex_count))
    matrix.indptr, matrix.indices, matrix.data = (
        indptr.astype(np.int32),
        endpoints,
        np.ones(len(endpoints)),
    )
    x = np.random.default_rng(0).random((store.vertex_count, 1))
    hitspark_seconds, baseline_seconds = measure_median_seconds(
        lambda: operator.multiply_dense(x.copy(), Direction.FORWARD),
        lambda: matrix @ x[:, 0],
        runs=2,
    )
    print_row(
        "A step",
        hitspark_seconds,
        "One thread of SciPy",
        baseline_seconds,
        hitspark_seconds / baseline_seconds,
    )


def main():
    print_row = start_table("Workload", "Seconds", "Baseline", "Baseline (s)", "Ratio")
    with tempfile.TemporaryDirectory() as name:
        directory = Path(sys.argv[1] if sys.argv[1:] else name)
        if not (path := directory / "work/store").exists():
            measure_prepare(directory, print_row)
        measure_first_command(directory, path, print_row)
        measure_queries(path, print_row)
        measure_step(path, print_row)


if __name__ == "__main__":
    main()

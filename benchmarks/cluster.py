"""The partitioned plan on standalone executors, which fetch shuffles over loopback.

Each driver is a separate process, and at most two run at once. Runs are interleaved with SciPy's.
"""

import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np

import hitspark
from benchmarks.graphs import (
    build_transition_matrix,
    generate_power_law_edges,
    read_adjacency,
    write_edges,
)
from benchmarks.harness import find_data_file, measure_median_seconds, start_table, tune_allocator
from benchmarks.planted_partition import (
    RTOL,
    build_laplacian,
    compute_scipy_moments,
    prepare_planted_store,
)
from benchmarks.step import STEPS, run_partitioned_steps, run_scipy_steps
from hitspark.cli.launch import FAST_STARTUP_JVM_SETTINGS
from hitspark.runners.session import connect_session, get_running_session, start_session
from tests.support.cluster import CLUSTER_SETTINGS, Cluster
from tests.support.connect_server import start_connect_server

ROUNDS = 100
BENCHMARK_CLUSTER_SETTINGS = CLUSTER_SETTINGS | {
    "spark.executor.memory": "1g",
    "spark.executor.cores": "1",
}


def initialize_driver(address, settings, scratch):
    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "HITSPARK_SCRATCH": str(scratch)}
    if address.startswith("sc://"):
        initialize_driver.session = connect_session(address)
    else:
        initialize_driver.session = start_session(address, settings)


def run_session_steps(store, count):
    return run_partitioned_steps(get_running_session(), store, count)


def run_moments(store, seeds):
    hitspark.moments(store, seeds=seeds, rtol=RTOL, plan="partitioned")


def run_empty_rounds():
    for _ in range(ROUNDS):
        get_running_session().sparkContext.parallelize(range(2), 2).map(abs).collect()


def stop_session():
    get_running_session().stop()


@contextmanager
def start_driver(address, settings, directory):
    """Start a driver process, and yield a function that runs `function(*arguments)` in it."""
    context, arguments = (
        multiprocessing.get_context("spawn"),
        (address, settings, directory / "shared"),
    )
    with ProcessPoolExecutor(1, context, initialize_driver, arguments) as pool:
        try:
            yield lambda *call: pool.submit(*call).result()
        finally:
            pool.submit(stop_session).result()


def main():
    tune_allocator()
    print_row = start_table("Workload", "Seconds", "Baseline", "Baseline (s)", "Ratio")
    with tempfile.TemporaryDirectory() as name, Cluster(Path(name)) as cluster:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](cluster, Path(name), print_row)


def prepare_stores(directory):
    edges = write_edges(directory / "e.parquet", generate_power_law_edges(1_800_000, 57_000_000))
    with start_driver("local[2]", {}, directory) as run_locally:
        store = run_locally(hitspark.prepare, edges, directory / "skewed")
        sixteen_block_store = run_locally(
            partial(hitspark.prepare, blocks=16), edges, directory / "sixteen"
        )
    return store, sixteen_block_store


def measure_moments(cluster, directory, print_row):
    planted, seeds, _ = prepare_planted_store(directory)
    system = build_laplacian(planted, seeds)[1:]
    with start_driver(
        cluster.url, BENCHMARK_CLUSTER_SETTINGS | FAST_STARTUP_JVM_SETTINGS, directory
    ) as run_on_cluster:
        if source := find_data_file("ca-GrQc.txt"):
            small = hitspark.prepare(
                source, directory / "small", undirected=True, repeats="once", blocks=2
            )
            seed = [int(hitspark.load_graph(small).pagerank(top=1).target[0])]
            hitspark_seconds, baseline_seconds = measure_median_seconds(
                partial(run_on_cluster, run_moments, small, seed),
                partial(run_on_cluster, run_empty_rounds),
                runs=2,
            )
            print_row(
                "`moments` on ca-GrQc",
                hitspark_seconds,
                "An empty round",
                baseline_seconds / ROUNDS,
                hitspark_seconds / baseline_seconds * ROUNDS,
            )
        # Second, so that the JVMs are warm, as they are in a long job.
        hitspark_seconds, baseline_seconds = measure_median_seconds(
            partial(run_on_cluster, run_moments, planted, seeds),
            partial(compute_scipy_moments, *system),
            runs=3,
        )
        print_row(
            "`moments`",
            hitspark_seconds,
            "SciPy's `cg`",
            baseline_seconds,
            hitspark_seconds / baseline_seconds,
        )


def measure_steps(cluster, directory, print_row):
    store, sixteen_block_store = prepare_stores(directory)
    transposed = build_transition_matrix(read_adjacency(store)[1]).T.tocsr()
    transposed.sort_indices()

    with start_driver(
        cluster.url, BENCHMARK_CLUSTER_SETTINGS | FAST_STARTUP_JVM_SETTINGS, directory
    ) as run_on_cluster:
        assert np.isclose(
            run_on_cluster(run_session_steps, store, 3), run_scipy_steps(transposed, 3), rtol=1e-12
        )
        on_cluster = partial(run_on_cluster, run_session_steps, store, STEPS)
        with start_driver("local[2]", FAST_STARTUP_JVM_SETTINGS, directory) as run_locally:
            baselines = (
                partial(run_scipy_steps, transposed, STEPS),
                partial(run_locally, run_session_steps, store, STEPS),
            )
            hitspark_seconds, *baseline_seconds = (
                np.array(measure_median_seconds(on_cluster, *baselines, runs=3)) / STEPS
            )
        for name, seconds in zip(("SciPy", "Local mode"), baseline_seconds, strict=True):
            print_row(
                "A step on 57M arcs", hitspark_seconds, name, seconds, hitspark_seconds / seconds
            )

        cluster.add_worker()  # for the server, since this driver holds the first two
        cluster.add_worker()
        (directory / "server").mkdir()
        with (
            start_connect_server(
                directory / "server", cluster.url, BENCHMARK_CLUSTER_SETTINGS
            ) as url,
            start_driver(url, None, directory) as run_through_connect,
        ):
            assert np.isclose(
                run_through_connect(run_session_steps, store, 3),
                run_scipy_steps(transposed, 3),
                rtol=1e-12,
            )
            hitspark_seconds, baseline_seconds = (
                np.array(
                    measure_median_seconds(
                        partial(run_through_connect, run_session_steps, store, STEPS),
                        on_cluster,
                        runs=1,
                    )
                )
                / STEPS
            )
        print_row(
            "That step through Connect",
            hitspark_seconds,
            "RDDs",
            baseline_seconds,
            hitspark_seconds / baseline_seconds,
        )

    existing_locks = set(directory.rglob("routes-out-*.lock"))
    with start_driver(
        cluster.url, BENCHMARK_CLUSTER_SETTINGS | {"spark.cores.max": "4"}, directory
    ) as run_on_cluster:
        run_on_cluster(run_session_steps, sixteen_block_store, 20)
        new_locks = set(directory.rglob("routes-out-*.lock")) - existing_locks
    executors = len({layout.parent for layout in new_locks})
    print(
        f"\n20 steps on {executors} executors built each of 16 blocks {len(new_locks) / 16} times."
    )


PARTS = {"moments": measure_moments, "steps": measure_steps}

if __name__ == "__main__":
    main()

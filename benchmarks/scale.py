"""The partitioned plan on 200M arcs, and on a graph with one huge hub, with a heap of 1 GB."""

import pickle
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import hitspark
from benchmarks.graphs import generate_power_law_edges, write_edges
from benchmarks.harness import (
    measure_directory_bytes,
    open_benchmark_session,
    start_table,
    time_call,
    track_peak_memory,
    track_peak_scratch,
)
from benchmarks.step import run_partitioned_steps
from hitspark.engine.operator import Direction
from hitspark.engine.partitioned import PartitionedOperator
from hitspark.engine.submatrices import iter_submatrices
from hitspark.filesystem.files import Location
from hitspark.runners.progress import NullCounter
from hitspark.runners.spark import SparkRunner
from hitspark.store.store import open_store

STEPS = 10


def measure_traffic(spark, store):
    """Return the bytes that a dense step sends between blocks, and the number of cut arcs."""

    def measure_block_traffic(block, x):
        remote_submatrices = [
            r
            for r in iter_submatrices(store, block.index, Direction.FORWARD)
            if r.output_block != block.index
        ]
        sizes = [
            len(pickle.dumps(submatrix.multiply_vector(x).drop_zeros()))
            for submatrix in remote_submatrices
        ]
        return sum(sizes), sum(len(submatrix.tiles.inputs) for submatrix in remote_submatrices)

    with PartitionedOperator(SparkRunner(spark.sparkContext), store, NullCounter()) as operator:
        return np.sum(
            operator.create_state(lambda block: np.ones((block.size, 1))).gather_results(
                measure_block_traffic
            ),
            axis=0,
        )


def measure_step(spark, path):
    store = open_store(Location.from_path(path))
    size, cut_arc_count = measure_traffic(spark, store)
    largest = max(part.rows for part in store.manifest.parts["edges"]) / store.arc_count
    seconds = time_call(lambda: run_partitioned_steps(spark, path, STEPS))[0] / STEPS
    dense = 8 * store.vertex_count * (store.block_count - 1)
    return (
        store.block_count,
        f"{largest:.0%}",
        seconds,
        f"{size / 1e6:.0f}",
        f"{dense / 1e6:.0f}",
        size / cut_arc_count,
    )


def measure_large_graph(spark, directory):
    print_row = start_table(
        "200M arcs, 5M vertices",
        "Seconds",
        "All processes (MB)",
        "Largest process (MB)",
        "Scratch (MB)",
    )
    edges = write_edges(
        directory / "edges.parquet", generate_power_law_edges(5_000_000, 100_200_000)
    )
    source_ids, store = (
        next(pq.ParquetFile(edges).iter_batches(1000))["src"].to_pylist(),
        directory / "large",
    )
    for name, run_job in {
        "prepare": lambda: hitspark.prepare(edges, store, undirected=True, repeats="once"),
        "hitting-from, first": lambda: hitspark.hitting_from(
            store, source=source_ids[0], top=10, method="approx", plan="partitioned"
        ),
        "hitting-from, next": lambda: hitspark.hitting_from(
            store, source=source_ids[1], top=10, method="approx", plan="partitioned"
        ),
        "moments": lambda: hitspark.moments(store, seeds=source_ids, plan="partitioned"),
    }.items():
        with track_peak_memory() as peaks, track_peak_scratch(spark) as disk:
            seconds = time_call(run_job)[0]
        print_row(name, seconds, *peaks.values(), disk["scratch"])
    size = measure_directory_bytes(store)
    print(f"\nThe store takes {size >> 20:,} MB.")
    return store


def main():
    with open_benchmark_session(heap="1g") as (spark, directory):
        large = measure_large_graph(spark, directory)
        traffic_columns = "Sent (MB)", "Dense equivalent (MB)", "Bytes per cut arc"
        print_row = start_table("Graph", "Blocks", "Largest block", "Step (s)", *traffic_columns)
        print_row("200M arcs", *measure_step(spark, large))
        vertex_ids = np.unique(
            np.concatenate([t["src"] for t in generate_power_law_edges(3_000_000, 9_000_000)])
        )
        spokes = pa.table({"src": np.full(2_250_000, -1), "dst": vertex_ids[:2_250_000]})
        edges = write_edges(
            directory / "edges.parquet",
            chain(generate_power_law_edges(3_000_000, 9_000_000), [spokes]),
        )
        for blocks in (2, 8, 32):
            store = hitspark.prepare(
                edges, directory / f"hub-{blocks}", undirected=True, blocks=blocks
            )
            print_row("22M arcs, 10% out of one hub", *measure_step(spark, store))


if __name__ == "__main__":
    main()

"""One step of the partitioned plan, against a DataFrame join and SciPy's product."""

import numpy as np
from pyspark.sql import functions

import hitspark
from benchmarks.graphs import build_transition_matrix, read_adjacency
from benchmarks.harness import (
    find_data_file,
    measure_median_seconds,
    open_benchmark_session,
    start_table,
)
from hitspark.engine.operator import Direction, VectorState
from hitspark.engine.partitioned import PartitionedOperator
from hitspark.filesystem.files import Location
from hitspark.runners.launcher import Launcher
from hitspark.runners.progress import NullCounter
from hitspark.store.store import open_store

STEPS = 40  # enough to include a lineage truncation
JOIN_STEPS = 2


def run_partitioned_steps(spark, store, steps):
    """Return the sum of an all-ones vector after `steps` steps. Every step is dense."""
    store = open_store(Location.from_path(store))
    with PartitionedOperator(
        Launcher.from_session(spark).get_runner(fits=True), store, NullCounter()
    ) as operator:
        distributed_state = operator.create_state(
            lambda block: VectorState(np.ones((block.size, 1)), None)
        )
        for _ in range(steps):
            distributed_state = distributed_state.multiply_field("vector", Direction.FORWARD)
        return sum(distributed_state.gather_results(lambda _, state: state.vector.sum()))


def run_scipy_steps(transposed, steps):
    x = np.ones(transposed.shape[0])
    for _ in range(steps):
        x = transposed @ x
    return x.sum()


def run_join_steps(arcs, vertices):
    x = vertices.select("src", functions.lit(1.0).alias("x"))
    for _ in range(JOIN_STEPS):
        x = (
            arcs.join(x, "src", how="inner")
            .groupBy(functions.col("dst").alias("src"))
            .agg(functions.sum(functions.col("p") * functions.col("x")).alias("x"))
        )
    return x.agg(functions.sum("x")).first()[0]


def measure_join_step(spark, store, transposed):
    vertices = spark.read.parquet(f"{store}/vertices").withColumnRenamed("index", "src")
    arcs = (
        spark.read.parquet(f"{store}/edges")
        .join(vertices, "src", how="inner")
        .select("src", "dst", (1 / functions.col("out_weight")).alias("p"))
        .repartition("src")
        .cache()
    )
    assert np.isclose(run_join_steps(arcs, vertices), run_scipy_steps(transposed, JOIN_STEPS))
    (seconds,) = measure_median_seconds(lambda: run_join_steps(arcs, vertices))
    arcs.unpersist()
    return seconds / JOIN_STEPS


def main():
    if not (twitter := find_data_file("ego-twitter.csv.gz")):
        return
    # The heap must hold the join's cached edges.
    with open_benchmark_session(heap="4g", sql_peer=True) as (spark, directory):
        store = hitspark.prepare(twitter, directory / "twitter", undirected=True)
        transposed = build_transition_matrix(
            read_adjacency(store)[1]
        ).T.tocsr()  # SciPy's faster form
        assert np.isclose(
            run_partitioned_steps(spark, store, 3), run_scipy_steps(transposed, 3), rtol=1e-12
        )
        hitspark_seconds, scipy_seconds = np.divide(
            measure_median_seconds(
                lambda: run_partitioned_steps(spark, store, STEPS),
                lambda: run_scipy_steps(transposed, STEPS),
            ),
            STEPS,
        )
        join_seconds = measure_join_step(spark, store, transposed)
    print_row = start_table("Workload", "Seconds", "Baseline", "Baseline (s)", "Ratio")
    for name, seconds in {
        "A DataFrame join and groupBy": join_seconds,
        "SciPy": scipy_seconds,
    }.items():
        print_row(
            "A step on ego-twitter, in local mode",
            hitspark_seconds,
            name,
            seconds,
            hitspark_seconds / seconds,
        )


if __name__ == "__main__":
    main()

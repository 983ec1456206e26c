"""`prepare` against Spark SQL reading, shuffling and writing the same edges."""

import pyarrow as pa

import hitspark
from benchmarks.graphs import generate_power_law_edges, write_edges
from benchmarks.harness import (
    find_data_file,
    measure_median_seconds,
    open_benchmark_session,
    start_table,
)
from hitspark.ids import add_prefix

VERTICES, ARCS = 1_000_000, 10_000_000


def add_text_ids(tables):
    for edges in tables:
        yield pa.table({n: add_prefix("user-", edges[n]) for n in edges.column_names})


def measure_prepare(spark, directory, edges, read_edges):
    def run_spark_baseline():
        read_edges().repartition("src").write.parquet(str(directory / "plain"), mode="overwrite")

    hitspark_seconds, baseline_seconds = measure_median_seconds(
        lambda: hitspark.prepare(edges, directory / "store", overwrite=True), run_spark_baseline
    )
    return hitspark_seconds, baseline_seconds, hitspark_seconds / baseline_seconds


def main():
    print_row = start_table("Edges", "prepare (s)", "Spark (s)", "Ratio")
    # The baseline can exhaust a heap of 1 GB.
    with open_benchmark_session(heap="4g", sql_peer=True) as (spark, directory):

        def make_csv_reader(path, id_type, header=True):
            return lambda: spark.read.csv(str(path), f"src {id_type}, dst {id_type}", header=header)

        path = write_edges(directory / "edges.csv", generate_power_law_edges(VERTICES, ARCS))
        print_row(
            "10M, CSV, integer ids",
            *measure_prepare(spark, directory, path, make_csv_reader(path, "long")),
        )
        path = write_edges(directory / "edges.parquet", generate_power_law_edges(VERTICES, ARCS))
        frame = spark.read.parquet(path)
        print_row(
            "10M, Parquet, integer ids", *measure_prepare(spark, directory, path, lambda: frame)
        )
        print_row(
            "10M, DataFrame, integer ids", *measure_prepare(spark, directory, frame, lambda: frame)
        )
        path = write_edges(
            directory / "edges.csv", add_text_ids(generate_power_law_edges(VERTICES, ARCS))
        )
        print_row(
            "10M, CSV, text ids",
            *measure_prepare(spark, directory, path, make_csv_reader(path, "string")),
        )
        if path := find_data_file("ego-twitter.csv.gz"):
            print_row(
                "ego-twitter",
                *measure_prepare(
                    spark, directory, path, make_csv_reader(path, "long", header=False)
                ),
            )


if __name__ == "__main__":
    main()

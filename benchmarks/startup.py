"""End-to-end latency of one CLI query, in process and on local Spark."""

import subprocess
import sys
import tempfile
from pathlib import Path

import hitspark
from benchmarks.harness import find_data_file, measure_median_seconds, start_table


def main():
    if not (path := find_data_file("ca-GrQc.txt")):
        return
    with tempfile.TemporaryDirectory() as directory:
        store = hitspark.prepare(path, Path(directory) / "store")
        arguments = [
            Path(sys.executable).parent / "hitspark",
            "neighbors",
            store,
            "--query",
            "3466",
        ]

        def run_query(*flags):
            return subprocess.run([*arguments, *flags], capture_output=True, check=True).stdout

        assert run_query() == run_query("--master", "local[2]")
        in_process_seconds, spark_seconds = measure_median_seconds(
            run_query, lambda: run_query("--master", "local[2]"), runs=5
        )
    print_row = start_table("Workload", "In process (s)", "Local Spark (s)", "Ratio")
    print_row(
        "`hitspark neighbors STORE --query V`, ca-GrQc",
        in_process_seconds,
        spark_seconds,
        in_process_seconds / spark_seconds,
    )


if __name__ == "__main__":
    main()

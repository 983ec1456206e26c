"""Run time and shuffle bytes of `push` and `pruned` on com-dblp, on two standalone executors."""

import json
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import pandas as pd

import hitspark
from benchmarks.cluster import BENCHMARK_CLUSTER_SETTINGS, start_driver
from benchmarks.harness import find_data_file, measure_median_seconds, run_cli, start_table
from tests.support.cluster import Cluster

BLOCKS = 16


def read_shuffle_bytes(events):
    """Return the shuffle bytes written by each stage, from Spark's event log."""
    bytes_written = Counter()
    for event in map(json.loads, events.read_text().splitlines()):
        if metrics := event.get("Task Metrics"):
            bytes_written[event["Stage ID"]] += metrics["Shuffle Write Metrics"][
                "Shuffle Bytes Written"
            ]
    return bytes_written


def run_on_cluster(cluster, directory, store, method):
    """Return the job's seconds, excluding Spark's startup, and its shuffle bytes."""
    (events := directory / f"events-{method}").mkdir()
    settings = {
        "spark.executor.memory": "1g",
        "spark.eventLog.enabled": "true",
        "spark.eventLog.dir": events,
        "spark.eventLog.compress": "false",
        "spark.eventLog.rolling.enabled": "false",
    }
    conf = [
        argument for key, value in settings.items() for argument in ("--conf", f"{key}={value}")
    ]
    arguments = (
        store,
        "--all",
        f"--method={method}",
        f"--out={method}",
        f"--scratch={directory}/scratch",
    )
    job = cluster.submit_job(*conf, directory / "jobs/neighbors.py", *arguments)
    output = job.communicate()[0]
    assert job.returncode == 0, output
    return read_run_seconds(directory / method), read_shuffle_bytes(*events.glob("app-*")).total()


def run_in_process(directory, store, method):
    output_path = directory / f"{method}-alone"
    run_cli(directory, "neighbors", store, "--all", f"--method={method}", f"--out={output_path}")
    return read_run_seconds(output_path)


def read_run_seconds(output_path):
    """Return the seconds from loaded graph to written result, from the run record."""
    seconds = json.loads(output_path.with_suffix(".run.json").read_text())["seconds"]
    return seconds["finished"] - seconds["graph_ready"]


def measure_warm_call(store):
    """Return the seconds of a repeated call in one session, with warm workers."""
    return measure_median_seconds(
        lambda: hitspark.neighbors(store, all=True, method="push"), runs=1
    )[0]


def main():
    if not (path := find_data_file("com-dblp.ungraph.txt.gz")):
        return
    print_row = start_table("Method", "Seconds", "In process", "Ratio", "Bytes shuffled per arc")
    with tempfile.TemporaryDirectory() as name:
        directory, cluster = Path(name), Cluster(Path(name))
        store = hitspark.prepare(path, directory / "store", undirected=True, blocks=BLOCKS)
        graph = hitspark.load_graph(store)
        try:
            cluster.start()
            (directory / "ring").write_text(
                "".join(f"{v} {(v + k) % 999}\n" for v in range(999) for k in (1, 2, 3))
            )
            for method in ("push", "pruned"):  # so that the executors have compiled the kernels
                arguments = (
                    "--all",
                    "--undirected",
                    "--blocks=2",
                    f"--method={method}",
                    f"--scratch={directory}/scratch",
                )
                code, output = cluster.run_job("neighbors", directory / "ring", *arguments)
                assert code == 0, output
            for method in ("push", "pruned"):
                seconds, shuffled = run_on_cluster(cluster, directory, store, method)
                in_process_seconds = run_in_process(directory, store, method)
                rows = (
                    pd.read_parquet(directory / output_path)
                    for output_path in (method, f"{method}-alone")
                )
                pd.testing.assert_frame_equal(*rows, check_exact=True)
                bytes_per_arc = int(shuffled // graph.info().arcs[0])
                print_row(
                    f"`{method}`",
                    seconds,
                    in_process_seconds,
                    seconds / in_process_seconds,
                    bytes_per_arc,
                )
            with start_driver(cluster.url, BENCHMARK_CLUSTER_SETTINGS, directory) as run:
                seconds = run(measure_warm_call, store)
            (in_process_seconds,) = measure_median_seconds(
                partial(graph.neighbors, all=True, method="push"), runs=1
            )
            print_row(
                "`push`, a later call",
                seconds,
                in_process_seconds,
                seconds / in_process_seconds,
                "",
            )
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()

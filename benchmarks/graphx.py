"""End-to-end global PageRank on two executors, against GraphX at the same accuracy."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import hitspark
from benchmarks.graphs import (
    build_transition_matrix,
    generate_power_law_edges,
    read_adjacency,
    write_edges,
)
from benchmarks.harness import start_table, time_call, track_peak_memory
from tests.support.cluster import CLUSTER_SETTINGS, Cluster

VERTICES, ARCS, ERROR, RESTART = 600_000, 20_000_000, 1e-6, 0.15
SCALA = """
import org.apache.spark.graphx._
val graph = GraphLoader.edgeListFile(sc, sys.env("EDGES"), numEdgePartitions = 2)
graph.staticPageRank(sys.env("STEPS").toInt).vertices.saveAsTextFile(sys.env("OUT"))
sys.exit(0)
"""


def compute_reference(transposed):
    """Return the exact PageRank, and the iterations that GraphX needs to reach ERROR."""
    ranks = [np.ones(transposed.shape[0])]
    for _ in range(100):
        ranks.append(RESTART + (1 - RESTART) * (transposed @ ranks[-1]))
    normalized = [iterate / iterate.sum() for iterate in ranks]
    return normalized[-1], next(
        index for index, s in enumerate(normalized) if abs(s - normalized[-1]).sum() < ERROR
    )


def run_graphx(cluster, directory, edges, steps):
    settings = CLUSTER_SETTINGS | {"spark.executor.memory": "4g"}
    settings["spark.serializer"] = "org.apache.spark.serializer.KryoSerializer"
    conf = [argument for item in settings.items() for argument in ("--conf", "=".join(item))]
    variables = {"EDGES": str(edges), "STEPS": str(steps), "OUT": str(directory / "graphx")}
    command = ["spark-shell", "--master", cluster.url, *conf]
    options = {
        "input": SCALA,
        "text": True,
        "capture_output": True,
        "check": True,
        "cwd": directory,
    }
    subprocess.run(command, env=cluster.environment | variables, **options)


def read_graphx_ranks(directory):
    rows = pd.concat(pd.read_csv(part, header=None) for part in directory.glob("graphx/part-*"))
    ranks = pd.Series(rows[1].str[:-1].astype(float).to_numpy(), rows[0].str[1:].astype(int))
    return ranks / ranks.sum()


def run_hitspark(cluster, directory, edges):
    flags = "--plan=partitioned", f"--rtol={ERROR}", "--out=ours", "--overwrite"
    code, output = cluster.run_job("pagerank", edges, *flags, f"--scratch={directory}/scratch")
    assert code == 0, output


def main():
    print_row = start_table("Library", "Seconds", "All processes (MB)", "Total error")
    with tempfile.TemporaryDirectory() as name:
        directory, cluster = Path(name), Cluster(Path(name), worker_memory="4g")
        raw = write_edges(directory / "e.parquet", generate_power_law_edges(VERTICES, ARCS))
        ids, arcs = read_adjacency(hitspark.prepare(raw, directory / "store"))
        expected, steps = compute_reference(build_transition_matrix(arcs).T.tocsr())
        # Both read the distinct arcs, since GraphX would count a repeated one twice.
        pairs = pa.table([ids[indices] for indices in arcs.nonzero()], ["src", "dst"])
        write_options = pa.csv.WriteOptions(include_header=False, delimiter="\t")
        pa.csv.write_csv(pairs, edges := directory / "edges.txt", write_options)
        pa.csv.write_csv(pairs[:9999], warmup_edges := directory / "few.txt", write_options)

        def report_run(library, run_job, read_ranks):
            with track_peak_memory(children_only=True) as peak:
                seconds, _ = time_call(run_job)
            print_row(
                library,
                seconds,
                peak["all"],
                float(abs(read_ranks()[ids].to_numpy() - expected).sum()),
            )

        try:
            cluster.start()
            run_hitspark(
                cluster, directory, warmup_edges
            )  # so that the executors have compiled the kernels
            report_run(
                "hitspark",
                lambda: run_hitspark(cluster, directory, edges),
                lambda: pd.read_parquet(directory / "ours").set_index("target").pagerank,
            )
            report_run(
                f"GraphX, {steps} iterations",
                lambda: run_graphx(cluster, directory, edges, steps),
                lambda: read_graphx_ranks(directory),
            )
        finally:
            cluster.stop()


if __name__ == "__main__":
    main()

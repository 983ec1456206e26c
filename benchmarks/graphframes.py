"""End-to-end jobs on com-dblp with two executors, against GraphFrames.

Run by `make platform-benchmark`. Each job reads the same text file and writes Parquet, and its
time includes Spark's startup.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq

import hitspark
from benchmarks.graphs import build_transition_matrix, read_adjacency
from benchmarks.harness import find_data_file, start_table, time_call, track_peak_memory
from tests.support import jars
from tests.support.cluster import Cluster
from tests.support.processes import BIN

SOURCES, CHECKED_SOURCES, ITERATIONS, RESTART = 100, 10, 33, 0.15
WALKS, LENGTH, BATCH = 2, 80, 10
GRAPHFRAMES_SETTINGS = [
    "spark.executor.memory=7g",
    "spark.serializer=org.apache.spark.serializer.KryoSerializer",
    "spark.sql.shuffle.partitions=4",
]


def compute_exact_pagerank(transposed, sources):
    """Return the personalized PageRank of each source as a column, by power iteration."""
    start = np.zeros((transposed.shape[0], len(sources)))
    start[sources, np.arange(len(sources))] = 1
    ranks = start
    for _ in range(80):
        ranks = RESTART * start + (1 - RESTART) * (transposed @ ranks)
    return ranks


class Comparison:
    def __init__(self, cluster, source):
        self.cluster = cluster
        self.directory = cluster.directory
        self.edges = self.directory / "edges.txt"
        rows = pd.read_csv(source, sep="\t", comment="#", header=None)
        rows.to_csv(self.edges, sep="\t", header=False, index=False)
        store = hitspark.prepare(self.edges, self.directory / "store", undirected=True)
        self.ids, self.arcs = read_adjacency(store)
        self.print_row = start_table(
            "Workload", "Library", "Seconds", "All processes (MB)", "Error"
        )

    def run_hitspark(self, subcommand, *flags):
        path_flags = f"--out=ours-{subcommand}", f"--scratch={self.directory}/scratch"
        code, output = self.cluster.run_job(
            subcommand, self.edges, "--undirected", *flags, *path_flags, ship=False
        )
        assert code == 0, output[-3000:]

    def run_graphframes(self, job_name, *numbers):
        options = ["--jars", ",".join(jars.fetch_jars(*jars.GRAPHFRAMES))]
        options += [
            argument for setting in GRAPHFRAMES_SETTINGS for argument in ("--conf", setting)
        ]
        script = Path(__file__).with_name("graphframes_job.py")
        output_path = self.directory / f"theirs-{job_name}"
        job = self.cluster.submit_job(
            *options, script, job_name, self.edges, output_path, *numbers, ship=False
        )
        output = job.communicate()[0]
        assert job.returncode == 0, output[-3000:]

    def report_run(self, job_name, library, run, compute_error):
        with track_peak_memory(children_only=True) as peak:
            seconds, _ = time_call(run)
        measured_error = float(compute_error())
        self.print_row(job_name, library, seconds, peak["all"], measured_error)
        return measured_error

    def compare_pagerank(self):
        """Compare PageRank. The error is the maximum L1 error over the checked sources.

        GraphFrames has no tolerance option, so it runs first and its error is hitspark's `--rtol`.
        """
        indices = np.sort(np.random.default_rng(0).choice(len(self.ids), SOURCES, replace=False))
        sources = self.ids[indices].tolist()
        expected = compute_exact_pagerank(
            build_transition_matrix(self.arcs).T.tocsr(), indices[:CHECKED_SOURCES]
        )

        def compute_hitspark_error():
            filters = [("source", "in", sources[:CHECKED_SOURCES])]
            rows = pd.read_parquet(self.directory / "ours-pagerank", filters=filters)
            ranks = rows.pivot(index="target", columns="source", values="pagerank")
            return abs(ranks.reindex(self.ids).fillna(0).to_numpy() - expected).sum(axis=0).max()

        def compute_graphframes_error():
            rows = pq.read_table(self.directory / "theirs-pagerank").sort_by("id")
            vectors = rows["pageranks"].combine_chunks()
            values, columns = vectors.field("values"), vectors.field("indices")
            ranks = np.zeros((len(self.ids), SOURCES))
            ranks[pc.list_parent_indices(values), columns.flatten()] = values.flatten()
            return abs(ranks[:, :CHECKED_SOURCES] - expected).sum(axis=0).max()

        error = self.report_run(
            "PageRank",
            f"GraphFrames, {ITERATIONS} iterations",
            lambda: self.run_graphframes("pagerank", ITERATIONS, *sources),
            compute_graphframes_error,
        )
        flags = "--source", *sources, "--plan=partitioned", f"--rtol={error}"
        self.report_run(
            "PageRank",
            "hitspark",
            lambda: self.run_hitspark("pagerank", *flags),
            compute_hitspark_error,
        )

    def compare_walks(self):
        """Compare walks. The error is the fraction of steps that are missing or follow no edge."""

        def compute_walk_error(name, column):
            walks = pq.read_table(self.directory / name)[column].combine_chunks()
            walk_indices = pc.list_parent_indices(walks).to_numpy()
            index = np.searchsorted(self.ids, walks.flatten().to_numpy())
            is_same_walk = walk_indices[1:] == walk_indices[:-1]
            valid_step_count = np.count_nonzero(
                self.arcs[index[:-1][is_same_walk], index[1:][is_same_walk]]
            )
            return max(1 - valid_step_count / (WALKS * len(self.ids) * (LENGTH - 1)), 0)

        max_degree = int(np.diff(self.arcs.indptr).max())  # so that no neighbor is dropped
        self.report_run(
            "Walks",
            "hitspark",
            lambda: self.run_hitspark("walks", f"--walks={WALKS}", f"--length={LENGTH}"),
            lambda: compute_walk_error("ours-walks", "vertices"),
        )
        self.report_run(
            "Walks",
            "GraphFrames",
            lambda: self.run_graphframes("walks", WALKS, LENGTH, BATCH, max_degree),
            lambda: compute_walk_error("theirs-walks", "random_walk"),
        )


def main():
    if not (source := find_data_file("com-dblp.ungraph.txt.gz")):
        return
    with tempfile.TemporaryDirectory() as name, Cluster(Path(name), worker_memory="7g") as cluster:
        cluster.environment["PYSPARK_PYTHON"] = str(BIN / "python")  # with the kernels compiled
        comparison = Comparison(cluster, source)
        for job_name in sys.argv[1:] or ["pagerank", "walks"]:
            getattr(comparison, f"compare_{job_name}")()


if __name__ == "__main__":
    main()

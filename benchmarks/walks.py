"""`walks` on com-dblp, against ensmallen, PecanPy and fastnode2vec on the same threads.

HITSPARK_PEERS is a Python with those three libraries, whose dependencies conflict with hitspark's.
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import hitspark
from benchmarks.harness import (
    find_data_file,
    measure_median_seconds,
    run_cli,
    start_table,
    time_call,
    track_peak_memory,
)

BASELINES, WALKS = ("ensmallen", "pecanpy", "fastnode2vec"), 2
CASES = {
    "Plain": (1, 1),
    "Weighted": (1, 1),
    "p = 0.5, q = 2": (0.5, 2),
    "p = 4, q = 0.25": (4, 0.25),
}


def run_baseline(*arguments):
    command = [os.environ["HITSPARK_PEERS"], Path(__file__).with_name("walk_peers.py"), *arguments]
    return subprocess.check_output(list(map(str, command)), text=True)


def main(path, directory):
    edges = pd.read_csv(path, sep="\t", comment="#", header=None)
    weighted = edges.assign(weight=np.random.default_rng(0).integers(1, 10, len(edges)))
    for name, rows in (("plain", edges), ("weighted", weighted)):
        rows.to_csv(directory / name, sep="\t", header=False, index=False)
    print_row = start_table("Walks", "hitspark", *BASELINES, "Ratio to the fastest")
    for name, (p, q) in CASES.items():
        edge_path, weight = (
            (directory / "weighted", 3) if name == "Weighted" else (directory / "plain", None)
        )
        graph = hitspark.load_graph(edge_path, undirected=True, weight=weight)
        (hitspark_seconds,) = measure_median_seconds(
            partial(graph.walks, walks=WALKS, p=p, q=q), runs=1
        )
        baseline_seconds = [
            float(run_baseline(library, edge_path, WALKS, p, q)) for library in BASELINES
        ]
        print_row(
            name, hitspark_seconds, *baseline_seconds, hitspark_seconds / min(baseline_seconds)
        )

    print_row, output_path = (
        start_table("To a written corpus", "Seconds", "MB"),
        directory / "corpus.txt",
    )
    arguments = "walks", directory / "plain", "--undirected", "--walks", WALKS, "--out", output_path
    jobs = {"hitspark": partial(run_cli, directory, *arguments)}
    jobs |= {
        library: partial(run_baseline, library, directory / "plain", WALKS, output_path)
        for library in BASELINES
    }
    for name, run_job in jobs.items():
        with track_peak_memory(children_only=True) as peak:
            seconds, _ = time_call(run_job)
        print_row(name, seconds, peak["all"])


if __name__ == "__main__" and (dblp := find_data_file("com-dblp.ungraph.txt.gz")):
    if "HITSPARK_PEERS" not in os.environ:
        print("(skipping walks: HITSPARK_PEERS is not set)")
        raise SystemExit
    with tempfile.TemporaryDirectory() as temporary:
        main(dblp, Path(temporary))

"""Print the seconds of each workload of `release.py` as JSON. It uses only released names."""

import json
import os
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import networkx as nx

import hitspark


def measure_best_seconds(function, run_count=5):
    """Return the shortest time of `run_count` calls, which excludes a first call's compilation."""
    return min(timeit.repeat(function, number=1, repeat=run_count))


def run_query_command(graph_path, *flags):
    command = [
        sys.executable,
        "-P",
        "-m",
        "hitspark",
        "pagerank",
        graph_path,
        *flags,
        "--top",
        "10",
    ]
    subprocess.run(command, check=True, capture_output=True)


def measure_workloads(data_directory, directory):
    dblp_path = data_directory / "com-dblp.ungraph.txt.gz"
    dblp = hitspark.load_graph(dblp_path, undirected=True)
    votes = hitspark.load_graph(data_directory / "wiki-Vote.txt")
    scale_free = hitspark.load_graph(nx.barabasi_albert_graph(50_000, 8, seed=0))
    store = hitspark.prepare(data_directory / "ca-GrQc.txt", directory / "store")
    workloads = {
        "`pagerank` command, raw com-dblp": lambda: run_query_command(
            dblp_path, "--undirected", "--source", "0"
        ),
        "`pagerank` command, store of ca-GrQc": lambda: run_query_command(
            store, "--source", "3466"
        ),
        "200 push queries, com-dblp": lambda: [
            dblp.pagerank(source=0, top=10, method="push") for _ in range(200)
        ],
        "`moments`, wiki-Vote": lambda: votes.moments(seed=6778),
        "`moments`, scale-free graph of 50,000 vertices": lambda: scale_free.moments(seed=0),
    }
    seconds = {name: measure_best_seconds(function) for name, function in workloads.items()}
    # Each call has another seed, so that none reuses a factorization.
    seeds = iter(range(3))
    seconds["`moments`, com-dblp"] = measure_best_seconds(lambda: dblp.moments(seed=next(seeds)), 3)
    for side in (30, 150):  # the first compiles the kernels
        grid = hitspark.load_graph(nx.convert_node_labels_to_integers(nx.grid_2d_graph(side, side)))
        seconds["`embed`, 150 by 150 grid"] = measure_best_seconds(
            lambda grid=grid: grid.embed(directory / "model", overwrite=True), 1
        )
    return seconds


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary_directory:
        data_path = Path(os.environ["HITSPARK_DATA"])
        print(json.dumps(measure_workloads(data_path, Path(temporary_directory))))

"""Recall@10 of `push` with default options, and its run time against `pruned`.

The reference is `exact`, on all vertices or a sample of 200.
"""

import logging
import sys

import numpy as np
import pandas as pd

import hitspark
from benchmarks import pruned_recall
from benchmarks.harness import collect_run_metadata, find_data_file, start_table, time_call

GRAPHS = pruned_recall.GRAPHS | {
    "ego-twitter": ("ego-twitter.csv.gz", True),
    "cnr-2000": ("cnr-2000.txt.gz", False),
}
SAMPLE = 200


def compute_recall(graph, actual, **options):
    if graph.info().vertices[0] < 30_000:
        return pruned_recall.compute_top_ten_recall(
            actual, graph.neighbors(all=True, top=40, **options)
        )
    queries = np.random.default_rng(1).choice(
        graph.pagerank(rtol=0.1).target, SAMPLE, replace=False
    )
    expected = graph.neighbors(queries=queries, top=14, **options)
    # If the reference is truncated within a tie, any vertex at the tied distance is a hit.
    tenth_distance = actual["query"].map(
        expected[expected["rank"] <= 10].groupby("query").distance.max()
    )
    last_distance = expected.groupby("query").distance.transform("max")
    is_truncated = actual["query"].isin(
        expected["query"][(expected["rank"] == 10) & (expected.distance == last_distance)]
    )
    tied = actual[is_truncated & (actual.distance <= tenth_distance + 1e-5)].assign(
        rank=99, distance=0.0
    )
    return pruned_recall.compute_top_ten_recall(
        actual, pd.concat([expected, tied]).drop_duplicates(["query", "neighbor"])
    )


def main():
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    print_row = start_table(
        "Graph",
        "Recall@10",
        "With `--exclude-linked`",
        "Threshold",
        "Seconds",
        "`pruned`'s",
        "Ratio",
    )
    for method in ("push", "pruned"):  # loads the kernels
        hitspark.load_graph(find_data_file("ca-GrQc.txt") or sys.exit()).neighbors(
            all=True, method=method
        )
    for name, (file_name, undirected) in GRAPHS.items():
        if name not in (sys.argv[1:] or GRAPHS):
            continue
        graph = hitspark.load_graph(find_data_file(file_name), undirected=undirected)
        with collect_run_metadata() as metadata:
            hitspark_seconds, actual = time_call(
                lambda g=graph: g.neighbors(all=True, method="push")
            )
        baseline_seconds, _ = time_call(lambda g=graph: g.neighbors(all=True, method="pruned"))
        unlinked = graph.neighbors(all=True, method="push", exclude_linked=True)
        recalls = (
            compute_recall(graph, actual),
            compute_recall(graph, unlinked, exclude_linked=True),
        )
        print_row(
            name,
            *(f"{s:.4f}" for s in recalls),
            metadata["pushing"]["threshold"],
            hitspark_seconds,
            baseline_seconds,
            hitspark_seconds / baseline_seconds,
        )


if __name__ == "__main__":
    main()

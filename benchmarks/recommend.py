"""Top-20 recommendations for all Gowalla users by RP3beta, in process, against similaripy.

Both start from the training edges in memory, and are evaluated on the published test split. The
baseline uses the smallest k that matches hitspark's recall.
"""

import numpy as np
import scipy.sparse
import similaripy

import hitspark
from benchmarks.graphs import read_user_items
from benchmarks.harness import (
    collect_run_metadata,
    find_data_file,
    measure_median_seconds,
    start_table,
)
from hitspark import defaults
from hitspark.runners.machine import get_core_count

TOP, RECALL_TOLERANCE = 20, 0.0005


def to_interaction_matrix(users, items, shape=None):
    return scipy.sparse.csr_array((np.ones(len(users), np.float32), (users, items)), shape)


def compute_mean_recall(recommended, test):
    relevant_counts = test.sum(axis=1)
    return float(
        np.mean(
            (recommended * test).sum(axis=1)[relevant_counts > 0]
            / relevant_counts[relevant_counts > 0]
        )
    )


def build_recommendation_matrix(rows, shape):
    users, items = (
        rows[column].str.partition(":")[2].astype(int) for column in ("query", "neighbor")
    )
    return to_interaction_matrix(users, items, shape)


def run_similaripy(train, keep):
    options = {"verbose": False, "num_threads": get_core_count(), "format_output": "csr"}
    similar = similaripy.rp3beta(train.T, alpha=1, beta=defaults.BETA, k=keep, **options)
    return similaripy.dot_product(train, similar, k=TOP, filter_cols=train, **options)


def main():
    if not (path := find_data_file("gowalla-train.txt.gz")):
        return
    edges = read_user_items(path)
    train = to_interaction_matrix(*edges.columns)
    test = to_interaction_matrix(
        *read_user_items(find_data_file("gowalla-test.txt.gz")).columns, train.shape
    )
    graph = hitspark.load_graph(edges, bipartite=True, undirected=True)
    recall_by_k = {
        keep: compute_mean_recall(run_similaripy(train, keep) > 0, test)
        for keep in (64, 128, 256, 512, 1024)
    }
    print_row = start_table(
        "Entries kept",
        "hitspark (s)",
        "Recall@20",
        "similaripy's k",
        "Baseline (s)",
        "Baseline Recall@20",
        "Ratio",
    )
    for keep in (None, 128):

        def run_hitspark(keep=keep):
            return graph.predict_links(all=True, side="user", measure="rp3beta", top=TOP, keep=keep)

        with collect_run_metadata() as metadata:
            recall = compute_mean_recall(
                build_recommendation_matrix(run_hitspark(), train.shape), test
            )
        baseline_k = min(
            (k for k in recall_by_k if recall_by_k[k] >= recall - RECALL_TOLERANCE),
            default=max(recall_by_k),
        )
        hitspark_seconds, baseline_seconds = measure_median_seconds(
            run_hitspark, lambda k=baseline_k: run_similaripy(train, k), runs=5
        )
        name = keep or f"{metadata['pruning']['keep']}, the default"
        print_row(
            name,
            hitspark_seconds,
            f"{recall:.4f}",
            baseline_k,
            baseline_seconds,
            f"{recall_by_k[baseline_k]:.4f}",
            hitspark_seconds / baseline_seconds,
        )


if __name__ == "__main__":
    main()

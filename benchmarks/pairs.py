"""`score-pairs`: the classifier's AUC, and the speed of a million pairs and of resistances."""

import sys

import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.stats

import hitspark
from benchmarks.harness import (
    collect_run_metadata,
    find_data_file,
    measure_median_seconds,
    start_table,
    time_call,
)

SPLIT_GRAPHS = ("USAir", "NS", "Power", "Yeast")
OTHER_GRAPHS = ("ca-GrQc.txt", "facebook_combined.txt", "as-caida20071105.txt", "wiki-Vote.txt")
MEASURES = ["classifier", "resource-allocation"]


def compute_auc(scores, positive_count):
    """Return the AUC of `scores`, whose first `positive_count` entries are the positives."""
    u_statistic = scipy.stats.mannwhitneyu(
        scores[:positive_count], scores[positive_count:]
    ).statistic
    return u_statistic / (positive_count * (len(scores) - positive_count))


def compute_aucs(size, train, positives, negatives):
    """Return each measure's AUC, then the backtest's. Matrix input keeps isolated vertices."""
    matrix = scipy.sparse.coo_array((np.ones(len(train)), tuple(train.T)), (size, size))
    graph = hitspark.load_graph(matrix, undirected=True, unweighted=True)
    with collect_run_metadata() as metadata:
        pairs = pd.DataFrame(np.vstack([positives, negatives]), columns=["src", "dst"])
        scores = graph.score_pairs(pairs=pairs, measures=MEASURES)
    return [
        *(compute_auc(scores[name], len(positives)) for name in MEASURES),
        metadata["classifier"]["auc"],
    ]


def iter_split_aucs(name, splits=10):
    rows = pd.read_csv(find_data_file(f"splits-{name}.csv.gz"))
    size = rows[["src", "dst"]].max().max() + 1
    for _, split in list(rows.groupby("split"))[:splits]:
        parts = ("train_pos", "test_pos", "test_neg")
        yield compute_aucs(
            size, *(split[split.part == part][["src", "dst"]].to_numpy() for part in parts)
        )


def read_simple_edges(name):
    """Return the distinct edges without self loops, numbered from 0, and the vertex count."""
    rows = pd.read_csv(find_data_file(name), sep=r"\s+", comment="#", header=None, usecols=[0, 1])
    endpoints = np.sort(np.unique(rows, return_inverse=True)[1].reshape(-1, 2), axis=1)
    return np.unique(endpoints[endpoints[:, 0] < endpoints[:, 1]], axis=0), endpoints.max() + 1


def measure_accuracy():
    print_row = start_table("Graph", *MEASURES, "Backtest", "On the last seven splits")
    for name in SPLIT_GRAPHS:
        aucs_by_split = np.array(list(iter_split_aucs(name)))
        print_row(
            name,
            *(f"{mean:.4f}" for mean in (*aucs_by_split.mean(axis=0), aucs_by_split[3:, 0].mean())),
        )
    for name in (*OTHER_GRAPHS, "com-dblp.ungraph.txt.gz"):
        edges, size = read_simple_edges(name)
        rng = np.random.default_rng(0)
        positives, train = np.split(rng.permutation(edges), [len(edges) // 10])
        negatives = np.sort(rng.integers(size, size=(len(positives), 2)), axis=1)
        is_new = ~np.isin(negatives @ [size, 1], edges @ [size, 1]) & (
            negatives[:, 0] < negatives[:, 1]
        )
        print_row(
            name,
            *(f"{value:.4f}" for value in compute_aucs(size, train, positives, negatives[is_new])),
            "",
        )


def measure_speed():
    print_row = start_table("Workload", "Seconds", "Baseline", "Baseline (s)", "Ratio")
    edges, size = read_simple_edges("com-dblp.ungraph.txt.gz")
    endpoints = np.random.default_rng(0).integers(size, size=(1_000_000, 2))
    pairs = pd.DataFrame(endpoints[endpoints[:, 0] != endpoints[:, 1]], columns=["src", "dst"])
    pair_list = pairs.to_numpy().tolist()
    graph, networkx_graph = hitspark.load_graph(edges, undirected=True), nx.Graph(edges.tolist())

    def score_with_networkx():
        return [score for *_, score in nx.adamic_adar_index(networkx_graph, pair_list)]

    def score_with_hitspark():
        return graph.score_pairs(pairs=pairs, measures="adamic-adar")["adamic-adar"]

    baseline_seconds, expected = time_call(score_with_networkx)
    assert np.allclose(score_with_hitspark(), expected)
    seeds = iter(range(9))  # a new seed bypasses the cached fit
    adamic_adar_seconds, classifier_seconds = measure_median_seconds(
        score_with_hitspark, lambda: graph.score_pairs(pairs=pairs, random_seed=next(seeds)), runs=1
    )
    print_row(
        "A million pairs by `adamic-adar`",
        adamic_adar_seconds,
        "NetworkX",
        baseline_seconds,
        adamic_adar_seconds / baseline_seconds,
    )
    print_row(
        "By `classifier`, with its fit",
        classifier_seconds,
        "Our `adamic-adar`",
        adamic_adar_seconds,
        classifier_seconds / adamic_adar_seconds,
    )

    edges, size = read_simple_edges("ca-GrQc.txt")
    endpoints = np.random.default_rng(0).choice(np.unique(edges), (10_000, 2))
    uncached_graphs = iter([hitspark.load_graph(edges, undirected=True) for _ in range(5)])

    def compute_resistances():
        pairs = pd.DataFrame(endpoints, columns=["src", "dst"])
        return next(uncached_graphs).score_pairs(pairs=pairs, measures="resistance").resistance

    assert np.allclose(
        compute_resistances(), compute_splu_resistances(edges, size, endpoints), rtol=1e-8
    )
    hitspark_seconds, baseline_seconds = measure_median_seconds(
        compute_resistances, lambda: compute_splu_resistances(edges, size, endpoints)
    )
    print_row(
        "10,000 resistances, with the factorization",
        hitspark_seconds,
        "SciPy's `splu`",
        baseline_seconds,
        hitspark_seconds / baseline_seconds,
    )


def compute_splu_resistances(edges, size, endpoints):
    """Compute resistances with one solve per distinct vertex, which is fewer than one per pair."""
    arcs = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), (size, size))
    arcs = (arcs + arcs.T).tocsr()
    component = scipy.sparse.csgraph.connected_components(arcs)[1]
    grounded = np.zeros(size)
    grounded[np.unique(component, return_index=True)[1]] = 1
    laplacian = (scipy.sparse.diags(arcs.sum(axis=1) + grounded) - arcs).tocsc()
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factors = scipy.sparse.linalg.splu(laplacian, "MMD_AT_PLUS_A", **options)
    is_connected = component[endpoints[:, 0]] == component[endpoints[:, 1]]
    diagonal, off_diagonal = np.zeros(size), np.zeros(len(endpoints))
    distinct = np.unique(endpoints[is_connected])
    for batch in np.array_split(distinct, len(distinct) // 32):
        units = np.zeros((size, len(batch)), order="F")
        units[batch, np.arange(len(batch))] = 1
        columns = factors.solve(units)
        diagonal[batch] = columns[batch, np.arange(len(batch))]
        in_batch = np.isin(endpoints[:, 1], batch)
        off_diagonal[in_batch] = columns[
            endpoints[in_batch, 0], batch.searchsorted(endpoints[in_batch, 1])
        ]
    return np.where(is_connected, diagonal[endpoints].sum(axis=1) - 2 * off_diagonal, np.inf)


if __name__ == "__main__" and find_data_file("ca-GrQc.txt"):
    for part in sys.argv[1:] or ["accuracy", "speed"]:
        {"accuracy": measure_accuracy, "speed": measure_speed}[part]()

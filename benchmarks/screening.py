"""Accuracy and speed of `screen` against single measures, and `explain` against NetworkX."""

import logging
import math
import sys
from itertools import islice, pairwise

import networkx as nx
import numpy as np
import pandas as pd

from benchmarks.graphs import read_labels
from benchmarks.harness import (
    collect_run_metadata,
    find_data_file,
    measure_median_seconds,
    start_table,
    time_call,
)
from hitspark import load_graph

DRAWS, PATHS = 5, 5


def compute_average_precision(scores, is_positive):
    is_positive = np.asarray(is_positive)[np.argsort(-np.asarray(scores), kind="stable")]
    return float((np.cumsum(is_positive) / np.arange(1, len(is_positive) + 1))[is_positive].mean())


def read_classes(path, min_size=1):
    labels = pd.Series(read_labels(path, int))
    return [
        values.index.to_numpy() for _, values in labels.groupby(labels) if len(values) >= min_size
    ]


def load_tolokers(directory):
    graph = load_graph(directory / "tolokers-edges.txt.gz", undirected=True)
    return graph, read_classes(directory / "tolokers-labels.txt.gz")[1:]


def iter_cases(directory, with_large=True):
    """Yield (name, graph, groups, fraction of each group to use as seeds)."""
    yield "Tolokers", *load_tolokers(directory), 0.2
    for variant, undirected in (("", True), (", directed", False)):
        cora = load_graph(directory / "cora.cites", undirected=undirected)
        yield f"Cora{variant}", cora, read_classes(directory / "cora.content.gz"), 0.1
        email = load_graph(directory / "email-Eu-core.txt.gz", undirected=undirected)
        departments = read_classes(directory / "email-Eu-core-department-labels.txt.gz", 40)
        yield f"email-Eu-core{variant}", email, departments, 0.25
    if not with_large:
        return
    lines = pd.read_csv(directory / "com-dblp.top5000.cmty.txt.gz", header=None)[0]
    groups = [np.array(line.split(), int) for line in lines if line.count("\t") >= 200]
    yield (
        "com-dblp",
        load_graph(directory / "com-dblp.ungraph.txt.gz", undirected=True),
        groups[:3],
        0.2,
    )


def compute_precisions(graph, group, seed_fraction, rng):
    seeds = rng.choice(group, round(seed_fraction * len(group)), replace=False)
    results = graph.screen(seeds=seeds).set_index("vertex")
    pagerank = graph.pagerank(sources=seeds, as_set=True, rtol=1e-6).set_index("target").pagerank
    scores = [
        results.score,
        graph.expand(seeds=seeds).set_index("vertex").probability,
        pagerank,
        pagerank / results.degree,
        10 - graph.hitting_to(targets=seeds, as_set=True).set_index("source").hitting_time,
        results.degree,
    ]
    candidates = pd.Index(rng.permutation(results.index[~results.is_seed]))  # breaks ties at random
    return [
        compute_average_precision(score.reindex(candidates).fillna(0), candidates.isin(group))
        for score in scores
    ]


def measure_accuracy(directory, with_large=True):
    column_names = "PageRank", "PageRank over degree", "`hitting-to`", "Degree"
    print_row = start_table("Graph", "`screen`", "`expand`", *column_names)
    for name, graph, groups, seed_fraction in iter_cases(directory, with_large):
        rng, draws = np.random.default_rng(1), 1 if name == "com-dblp" else DRAWS
        results = [compute_precisions(graph, group, seed_fraction, rng) for group in groups * draws]
        print_row(name, *(f"{mean:.3f}" for mean in np.mean(results, axis=0)))
    return graph


def measure_speed(graph, directory):
    print_row, rng = (
        start_table("Workload", "Seconds", "Baseline", "Baseline (s)", "Ratio"),
        np.random.default_rng(0),
    )
    edges = pd.read_csv(directory / "com-dblp.ungraph.txt.gz", sep="\t", comment="#", header=None)
    seeds = rng.choice(ids := np.unique(edges), 1000, replace=False)
    hitspark_seconds, baseline_seconds = measure_median_seconds(
        lambda: graph.screen(seeds=seeds), lambda: graph.pagerank(source=seeds[0])
    )
    print_row(
        "`screen`, 1,000 seeds",
        hitspark_seconds,
        "One personalized PageRank",
        baseline_seconds,
        hitspark_seconds / baseline_seconds,
    )

    networkx_graph = nx.from_pandas_edgelist(edges, 0, 1).to_directed()
    for vertex, endpoints in networkx_graph.adjacency():
        for arc in endpoints.values():
            arc["cost"] = math.log(len(networkx_graph[vertex]))
    graph.explain(query=ids[0], seed=ids[1])
    hitspark_seconds = baseline_seconds = 0
    for query, seed in rng.choice(ids, (10, 2)).tolist():
        seconds, results = time_call(
            lambda q=query, s=seed: graph.explain(query=q, seed=s, top=PATHS)
        )
        search = nx.shortest_simple_paths(networkx_graph, query, seed, "cost")
        networkx_seconds, paths = time_call(lambda search=search: list(islice(search, PATHS)))
        costs = [
            sum(networkx_graph.edges[a]["cost"] for a in pairwise(p)) for p in paths if len(p) <= 11
        ]
        np.testing.assert_allclose(results.probability[: len(costs)], np.exp(-np.array(costs)))
        hitspark_seconds, baseline_seconds = (
            hitspark_seconds + seconds / 10,
            baseline_seconds + networkx_seconds / 10,
        )
    print_row(
        "`explain`, five paths",
        hitspark_seconds,
        "NetworkX's `shortest_simple_paths`",
        baseline_seconds,
        hitspark_seconds / baseline_seconds,
    )


def evaluate_walk_forward(directory):
    """Evaluate by time. An account is positive from its first -10; ratings are not features."""
    rows = pd.read_csv(directory / "soc-sign-bitcoinalpha.csv.gz")
    rows.columns = ["src", "dst", "rating", "time"]
    bans = rows[rows.rating == -10].groupby("dst").time.min().rename_axis("id").reset_index()
    cutoffs = [*np.sort(rows.time)[len(rows) * np.arange(5, 10) // 10], np.inf]
    column_names = (
        "Without dates",
        "Backtest",
        "Degree",
        "Degree, half-life of 45 days",
        "At random",
    )
    print_row, results = (
        start_table("Split", "Positives", "`--seed-time`", "Backtest", *column_names),
        [],
    )
    for decile, (cutoff, next_cutoff) in enumerate(pairwise(cutoffs), 5):
        before = rows[rows.time < cutoff].drop(columns="rating")
        graph, seeds = load_graph(before, time="time"), bans[bans.time < cutoff]
        metrics = []
        for options in ({"seeds": seeds, "seed_time": "time"}, {"seeds": seeds.id}):
            with collect_run_metadata() as metadata:
                scores = graph.screen(**options).set_index("vertex")
            candidates = pd.Index(
                np.random.default_rng(0).permutation(scores.index[~scores.is_seed])
            )
            is_positive = candidates.isin(bans.id[bans.time < next_cutoff])
            backtest_precision = metadata["backtest"]["measures"][metadata["backtest"]["used"]][
                "average_precision"
            ]
            metrics += (
                compute_average_precision(scores.score[candidates], is_positive),
                backtest_precision,
            )
        endpoints = before.melt("time", value_name="id")
        recent = np.exp2((endpoints.time - cutoff) / (45 * 86400)).groupby(endpoints.id).sum()
        metrics += [
            compute_average_precision(values[candidates], is_positive)
            for values in (scores.degree, recent)
        ]
        results.append([*metrics, is_positive.mean()])
        print_row(
            f"{decile}0%", int(is_positive.sum()), *(f"{metric:.3f}" for metric in results[-1])
        )
    print_row("Mean", "", *(f"{mean:.3f}" for mean in np.mean(results, axis=0)))


def measure_temporal_paths(directory):
    rows = pd.read_csv(directory / "sx-mathoverflow.txt.gz", sep=" ", names=["src", "dst", "time"])
    graph, rng = load_graph(rows, time="time"), np.random.default_rng(0)
    queries, seeds = (rng.choice(rows[end].unique(), 40, False) for end in ("src", "dst"))
    print_row = start_table(
        "40 queries", "In time order (s)", "Without (s)", "Ratio", "Paths in order", "Without"
    )
    for values in (seeds[:1], seeds):
        variants = [
            {"query": queries, "seeds": values, "any_order": variant} for variant in (False, True)
        ]
        hitspark_seconds, baseline_seconds = measure_median_seconds(
            *(lambda variant=variant: graph.explain(**variant) for variant in variants), runs=1
        )
        counts = (len(graph.explain(**variant)) for variant in variants)
        print_row(
            f"To {len(values)} of the seeds",
            hitspark_seconds,
            baseline_seconds,
            hitspark_seconds / baseline_seconds,
            *counts,
        )


if __name__ == "__main__" and (data_directory := find_data_file("")):
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    parts = {
        "undated": lambda: measure_speed(measure_accuracy(data_directory), data_directory),
        "small": lambda: measure_accuracy(data_directory, with_large=False),
        "forwards": lambda: evaluate_walk_forward(data_directory),
        "paths": lambda: measure_temporal_paths(data_directory),
    }
    for part in sys.argv[1:] or ["undated", "forwards", "paths"]:
        parts[part]()

"""`expand` with default options on ground-truth communities, against NetworKit's local methods.

F1 excludes the seeds. Graphs are undirected and include their small components.
"""

import logging
from functools import partial

import networkit
import numpy as np
import pandas as pd

from benchmarks import community_datasets
from benchmarks.community_datasets import compute_f1
from benchmarks.harness import find_data_file, measure_median_seconds, start_table, time_call

MAX_GROUPS, SEED_SET_COUNT = 20, 100_000
BASELINES = {
    "GCE": lambda graph: networkit.scd.GCE(graph, "M"),
    "LTE": networkit.scd.LocalTightnessExpansion,
    "LFM": networkit.scd.LFMLocal,
    "Nibble": lambda graph: networkit.scd.PageRankNibble(graph, 0.1, 1e-4),
}
PROBABILITY_BINS = [(0.1, 0.3), (0.3, 0.5), (0.5, 0.7), (0.7, 0.9), (0.9, 1)]


def sample_seeds(groups, count):
    """Sample `count` seeds from each group, or a quarter of the group if `count` is None."""
    rng = np.random.default_rng(1)
    return [rng.choice(group, count or len(group) // 4, replace=False).tolist() for group in groups]


def build_set_table(seeds):
    sets = np.repeat(np.arange(len(seeds)), list(map(len, seeds)))
    return pd.DataFrame({"set": sets, "vertex": np.concatenate(seeds)})


def evaluate_methods(graph, groups, count, methods, calibration_data):
    seeds, loaded_graph, baseline = (
        sample_seeds(groups, count),
        graph.load_graph(),
        graph.to_networkit(),
    )
    results, predictions = (
        [loaded_graph.expand(seed_sets=build_set_table(seeds), method=m) for m in methods],
        [],
    )
    for rows in results:
        members = rows[rows.member].groupby("set").vertex.agg(list)
        predictions.append([members.get(index, []) for index in range(len(seeds))])
    predictions += [
        list(map(method(baseline).expandOneCommunity, seeds)) for method in BASELINES.values()
    ]
    true_pairs, rows = set(build_set_table(groups).itertuples(index=False, name=None)), results[0]
    is_member = [pair in true_pairs for pair in zip(rows.set, rows.vertex, strict=True)]
    calibration_data.append(np.array([rows.probability, is_member]))
    cells = [
        f"{np.mean(list(map(compute_f1, communities, groups, seeds, strict=True))):.3f}"
        for communities in predictions
    ]
    return cells[: len(methods)] + [""] * (2 - len(methods)) + cells[len(methods) :]


def measure_throughput(graph):
    """Time many seed sets. hitspark uses two cores, so its time per set is doubled."""
    loaded_graph, seeds = graph.load_graph(), sample_seeds(graph.groups, 3)
    baseline = BASELINES["LTE"](graph.to_networkit())
    hitspark_seconds, baseline_seconds = measure_median_seconds(
        partial(loaded_graph.expand, seed_sets=build_set_table(seeds)),
        lambda: list(map(baseline.expandOneCommunity, seeds)),
    )
    print_row = start_table("Workload", "hitspark", "LTE", "Ratio")
    milliseconds = 2000 * hitspark_seconds / len(seeds), 1000 * baseline_seconds / len(seeds)
    print_row(
        "One set, in milliseconds of one core", *milliseconds, milliseconds[0] / milliseconds[1]
    )
    seeds = sample_seeds((graph.groups * 100)[:SEED_SET_COUNT], 3)
    hitspark_seconds, _ = time_call(partial(loaded_graph.expand, seed_sets=build_set_table(seeds)))
    baseline_seconds, _ = time_call(lambda: list(map(baseline.expandOneCommunity, seeds)))
    print_row(
        f"{SEED_SET_COUNT:,} sets, in seconds; LTE has one core",
        hitspark_seconds,
        baseline_seconds,
        hitspark_seconds / baseline_seconds,
    )


def main():
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    real_graphs = []
    if find_data_file("cora.cites"):
        real_graphs = [
            community_datasets.load_email().filter_groups_by_size(20),
            community_datasets.load_cora(),
            community_datasets.load_football().filter_groups_by_size(8),
        ]
    print_row, calibration_data = (
        start_table("Graph", "Seeds", "`refined`", "`hitmix`", *BASELINES),
        {},
    )
    for graph in [
        *real_graphs,
        community_datasets.generate_lfr(0.45),
        community_datasets.generate_community_ring(),
    ]:
        groups = graph.groups[:MAX_GROUPS] * (20 if graph.name == "football" else 5)
        for count in (None, 3):
            runs = calibration_data.setdefault(graph.name, [])
            cells = evaluate_methods(graph, groups, count, ["refined", "hitmix"], runs)
            print_row(graph.name, count or "a quarter", *cells)
    if real_graphs:
        real_graphs.append(dblp := community_datasets.load_dblp()[1])
        print_row(
            dblp.name,
            3,
            *evaluate_methods(
                dblp, dblp.groups, 3, ["refined"], calibration_data.setdefault(dblp.name, [])
            ),
        )
        calibration_data["The real graphs together"] = [
            run for graph in real_graphs for run in calibration_data[graph.name]
        ]
    print_row = start_table(
        "Member fraction at probability", *(f"{low} to {high}" for low, high in PROBABILITY_BINS)
    )
    for name, runs in calibration_data.items():
        probabilities, is_member = np.hstack(runs)
        binned_labels = [
            is_member[(low < probabilities) & (probabilities <= high)]
            for low, high in PROBABILITY_BINS
        ]
        print_row(
            name, *(f"{labels.mean():.2f}" if len(labels) else "" for labels in binned_labels)
        )
    if real_graphs:
        measure_throughput(dblp)


if __name__ == "__main__":
    main()

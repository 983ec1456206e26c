"""Recall@10 of `pruned` with default options, on full graphs.

No constant was tuned on these graphs. The reference is `exact`, on all vertices or a sample of 300.
"""

import numpy as np

import hitspark
from benchmarks.harness import collect_run_metadata, find_data_file, start_table, time_call

GRAPHS = {
    "CondMat": ("CA-CondMat.txt", False),
    "as-caida": ("as-caida20071105.txt", True),
    "facebook": ("facebook_combined.txt", True),
    "wiki-Vote": ("wiki-Vote.txt", False),
    "com-dblp": ("com-dblp.ungraph.txt.gz", True),
}
CASES = {
    "`commute`": {},
    "`--exclude-linked`": {"exclude_linked": True},
    "`from`": {"measure": "from"},
    "`to`": {"measure": "to"},
}
SAMPLE = 300


def compute_top_ten_recall(actual, expected):
    """Return recall@10. `expected` has more than ten rows per query, so that ties count as hits."""
    top_ten = expected[expected["rank"] <= 10]
    tenth_distance = expected["query"].map(top_ten.groupby("query").distance.max())
    return len(
        actual.merge(expected[expected.distance <= tenth_distance + 1e-9][["query", "neighbor"]])
    ) / len(top_ten)


def measure_recall(graph, options):
    with collect_run_metadata() as metadata:
        seconds, actual = time_call(lambda: graph.neighbors(all=True, method="pruned", **options))
    if graph.info().vertices[0] < 100_000:
        expected = graph.neighbors(all=True, top=40, **options)
    else:
        queries = np.random.default_rng(1).choice(graph.pagerank().target, SAMPLE, replace=False)
        expected = graph.neighbors(queries=queries, top=14, **options)
    recall = compute_top_ten_recall(actual, expected)
    return f"{recall:.4f} ({metadata['pruning']['keep']}, {seconds:.1f} s)"


def main():
    print_row = start_table("Recall@10 (entries kept, time)", *CASES)
    for name, (file_name, undirected) in GRAPHS.items():
        if path := find_data_file(file_name):
            graph = hitspark.load_graph(path, undirected=undirected)
            print_row(name, *(measure_recall(graph, options) for options in CASES.values()))


if __name__ == "__main__":
    main()

"""How near the estimates come to exact answers on real graphs."""

import tempfile

import numpy as np

import hitspark
from benchmarks.graphs import read_adjacency
from benchmarks.harness import find_data_file, start_table

QUERIES, HORIZON = 300, 10
GRAPHS = {
    "CondMat": ("CA-CondMat.txt", False),
    "as-caida": ("as-caida20071105.txt", False),
    "facebook": ("facebook_combined.txt", True),
}


def pairs(frame, *columns):
    return {(a, b): value for a, b, value in frame[list(columns)].itertuples(index=False)}


def exact(graph, queries, measure, top):
    found = graph.neighbors(query=queries, measure=measure, top=top)
    return pairs(found, "query", "neighbor", "distance")


def error(graph, queries, truth, **options):
    """The mean error on each source's ten nearest, as a share of the horizon less the time."""
    found = graph.hitting_from(source=queries, top=200, **options)
    times = pairs(found, "source", "target", "hitting_time")
    return np.mean([abs(times.get(pair, HORIZON) - t) / (HORIZON - t) for pair, t in truth.items()])


def recall(graph, queries):
    """The share of the true ten nearest that `hybrid` finds; a tie with the tenth counts."""
    ten, many, tenth = (
        exact(graph, queries, "commute", 10),
        exact(graph, queries, "commute", 100),
        {},
    )
    for (query, _), time in ten.items():
        tenth[query] = max(time, tenth.get(query, 0))
    found = graph.neighbors(query=queries, method="hybrid").itertuples()
    return sum(
        many.get((r.query, r.neighbor), np.inf) <= tenth[r.query] + 1e-9 for r in found
    ) / len(ten)


def main():
    methods = "`approx`", "`sample`, 1,000 walks", "`corrected`", "`corrected` ÷ `approx`"
    row = start_table("Graph", *methods, "`hybrid`: true ten found")
    with tempfile.TemporaryDirectory() as folder:
        for name, (file, undirected) in GRAPHS.items():
            if not (path := find_data_file(file)):
                return
            store = hitspark.prepare(path, f"{folder}/{name}", undirected=undirected)
            graph, ids = hitspark.load_graph(store), read_adjacency(store)[0]
            queries = np.random.default_rng(0).choice(ids, QUERIES, replace=False)
            truth = exact(graph, queries, "from", 10)
            approx = error(graph, queries, truth, method="approx")
            sampled = error(graph, queries, truth, method="sample", walks=1000)
            corrected = error(graph, queries, truth, method="corrected")
            row(name, approx, sampled, corrected, corrected / approx, recall(graph, queries))


if __name__ == "__main__":
    main()

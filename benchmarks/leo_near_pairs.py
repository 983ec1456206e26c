"""Leo on near pairs, in process: the error with and without refinement, and its cost.

Models cover the full graph. Pairs are sampled in the largest component, where times are long.
"""

import tempfile
from functools import partial

import numpy as np
from scipy.sparse.csgraph import connected_components

import hitspark
from benchmarks.graphs import read_adjacency
from benchmarks.harness import find_data_file, measure_median_seconds, start_table
from benchmarks.leo_speed import solve_with_scipy
from hitspark.runners.machine import get_core_count
from hitspark.runners.threads import map_on_threads

GRAPHS = {  # and the number of sources, each of which costs three solves
    "CondMat": ("CA-CondMat.txt", 200),
    "as-caida": ("as-caida20071105.txt", 200),
    "com-dblp": ("com-dblp.ungraph.txt.gz", 50),
}
RANDOM_PAIRS = 1_000_000


def sample_near_triples(adjacency, count, rng):
    """Sample `count` triples of a vertex, a neighbor, and a vertex two hops away."""

    def sample_neighbors(vertices):
        degrees = np.diff(adjacency.indptr)[vertices]
        return adjacency.indices[adjacency.indptr[vertices] + rng.integers(degrees)]

    sources = rng.integers(adjacency.shape[0], size=20 * count)
    linked, two_hop = sample_neighbors(sources), sample_neighbors(sample_neighbors(sources))
    is_valid = (two_hop != sources) & (linked != sources) & (adjacency[sources, two_hop] == 0)
    return np.array([sources, linked, two_hop])[:, is_valid][:, :count]


def compute_hitting_times(graph, triple):
    """Return the hitting times within `triple` by `moments`, with sources as rows."""
    means = (
        graph.moments(seed=target, order=1, rtol=1e-4).set_index("vertex")["mean"]
        for target in triple
    )
    return np.column_stack([mean.reindex(triple, fill_value=0) for mean in means])


def measure_graph(print_row, name, path, count, directory):
    store, rng = (
        hitspark.prepare(
            path, f"{directory}/{name}", undirected=True, unweighted=True, repeats="once"
        ),
        np.random.default_rng(0),
    )
    ids, adjacency = read_adjacency(store)
    labels = connected_components(adjacency)[1]
    component = np.flatnonzero(labels == np.bincount(labels).argmax())
    adjacency = adjacency[component][:, component]
    triples = sample_near_triples(adjacency, count, rng)
    graph, triple_ids = hitspark.load_graph(store), ids[component[triples]]
    times = np.array(
        map_on_threads(
            lambda index: compute_hitting_times(graph, triple_ids[:, index]),
            count,
            get_core_count(),
        )
    )
    sources, *partners = triple_ids
    for measure, expected in {
        "hitting": times,
        "commute": times + times.transpose(0, 2, 1),
    }.items():
        model = hitspark.load_model(hitspark.embed(store, f"{store} {measure}", measure=measure))
        errors = [
            np.quantile(
                np.abs(model.distances(sources, near, refine=refine) / expected[:, 0, index] - 1),
                0.9,
            )
            for refine in (True, False)
            for index, near in enumerate(partners, 1)
        ]
        pairs, random_pairs = (
            (np.tile(sources, 2), np.hstack(partners)),
            rng.choice(ids, (2, RANDOM_PAIRS)),
        )
        near, solve, refined, unrefined = measure_median_seconds(
            partial(model.distances, *pairs),
            partial(solve_with_scipy, adjacency, triples[0, :1]),
            partial(model.distances, *random_pairs),
            partial(model.distances, *random_pairs, refine=False),
        )
        print_row(
            name, measure, *errors, f"1 / {solve / near * 2 * count:,.0f}", refined / unrefined
        )


def main():
    print_row = start_table(
        "Graph",
        "Time",
        "Linked",
        "Two hops",
        "Linked, unrefined",
        "Two hops, unrefined",
        "Near pair ÷ solve",
        "1M random pairs, refined ÷ unrefined",
    )
    with tempfile.TemporaryDirectory() as directory:
        for name, (file_name, count) in GRAPHS.items():
            if path := find_data_file(file_name):
                measure_graph(print_row, name, path, count, directory)


if __name__ == "__main__":
    main()

"""Lang and Henderson's Table 1: the error of `approx` on small random graphs.

The paper gives no horizon; this uses 10. Small graphs run together, as the components of one.
"""

import numpy as np
import scipy.sparse
import scipy.stats

import hitspark
from benchmarks.harness import start_table

GRAPHS, HORIZON = 30, 10
SPARSE_ARCS = {10: 20, 100: 1000, 1000: 10_000}
# Mean error, greatest error, mean inversions and greatest inversions, from the paper.
PAPER = {
    ("SP1", 10): (0.0433, 0.2863, 0.0153, 0.0422),
    ("SP1", 100): (0.0003, 0.0122, 0.0049, 0.0080),
    ("SP1", 1000): (0.0001, 0.0269, 0.0036, 0.0041),
    ("SP2", 10): (0.0423, 0.2621, 0.0163, 0.0430),
    ("SP2", 100): (0.0004, 0.0140, 0.0021, 0.0041),
    ("SP2", 1000): (0.0001, 0.0227, 0.0016, 0.0019),
    ("DEN", 10): (0.0134, 0.0420, 0.0512, 0.1156),
    ("DEN", 100): (0.0002, 0.0005, 0.0110, 0.0159),
    ("DEN", 1000): (0.0000, 0.0000, 0.0013, 0.0015),
}


def generate(kind, size, rng):
    if kind == "DEN":
        return rng.random((size, size)) * (1 - np.eye(size))
    arcs = set()
    for vertex in range(size):
        into, out_of = (vertex + rng.integers(1, size, 2)) % size
        arcs |= {(vertex, into), (out_of, vertex)}
    heads = [head for _, head in sorted(arcs)]  # drawing from these favours high in-degree
    while len(arcs) < SPARSE_ARCS[size]:
        head = heads[rng.integers(len(heads))] if kind == "SP2" else rng.integers(size)
        arc = rng.integers(size), head
        if arc[0] != head and arc not in arcs:
            arcs.add(arc)
            heads.append(head)
    adjacency = np.zeros((size, size))
    adjacency[tuple(zip(*arcs, strict=True))] = 1
    return adjacency


def exact_times(adjacency):
    transition, times = adjacency / adjacency.sum(axis=1, keepdims=True), np.zeros_like(adjacency)
    for _ in range(HORIZON):
        times = 1 + transition @ times
        np.fill_diagonal(times, 0)
    return times


def approximate_times(graphs):
    size = len(graphs[0])
    union = scipy.sparse.block_diag([scipy.sparse.csr_array(graph) for graph in graphs])
    found = hitspark.load_graph(union).hitting_from(
        sources=range(union.shape[0]), horizon=HORIZON, method="approx"
    )
    times = np.full((union.shape[0], size), float(HORIZON))
    times[found["source"], found["target"].to_numpy() % size] = found["hitting_time"]
    return np.split(times, len(graphs))


def inversions(exact, approximate):
    """The share of pairs of targets that the two put in opposite orders."""
    order = np.lexsort((approximate, exact.round(11)))  # pairs that tie in either are no inversion
    places = scipy.stats.rankdata(approximate[order].round(11), method="ordinal")
    return (1 - scipy.stats.kendalltau(np.arange(len(order)), places).statistic) / 2


def scores(adjacency, approximate):
    """One graph's mean error, greatest error, and mean share of inversions over its sources."""
    others = ~np.eye(len(adjacency), dtype=bool)
    exact, approximate = (
        t[others].reshape(len(t), -1) for t in (exact_times(adjacency), approximate)
    )
    errors = np.abs(approximate - exact) / exact
    return (
        errors.mean(),
        errors.max(),
        np.mean(list(map(inversions, exact, approximate, strict=True))),
    )


def main():
    names = "Mean error", "Greatest error", "Mean inversions", "Greatest inversions"
    row = start_table("Graphs", *(f"{name} (paper)" for name in names))
    for seed, ((kind, size), paper) in enumerate(PAPER.items()):
        rng, found = np.random.default_rng(seed), []
        together = 1 if size == 1000 else GRAPHS
        for _ in range(GRAPHS // together):
            graphs = [generate(kind, size, rng) for _ in range(together)]
            found += map(scores, graphs, approximate_times(graphs), strict=True)
        mean, greatest, inverted = np.array(found).T
        ours = mean.mean(), greatest.max(), inverted.mean(), inverted.max()
        row(f"{kind}, {size}", *(f"{a:.4f} ({b:.4f})" for a, b in zip(ours, paper, strict=True)))


if __name__ == "__main__":
    main()

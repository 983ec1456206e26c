"""The solver on slowly mixing graphs, beside approx-chol, SuperLU and PyAMG.

Every timed call of hitspark factorizes anew. An error is the largest relative one of a mean
time, beside hitspark's at rtol=1e-11, which the peers' own errors confirm.
"""

import sys

import approx_chol
import numpy as np
import pandas as pd
import pyamg
import scipy.sparse
from scipy.sparse.linalg import cg, splu

import hitspark
from benchmarks import slow_graphs
from benchmarks.harness import find_data_file, start_table, time_call
from hitspark.engine.solvers.substructuring import FactorCache

PEER_RTOL = 1e-9
PAIR_COUNT = 100
RUN_COUNT = 3


def read_adjacency(name, is_undirected):
    edges = pd.read_csv(find_data_file(name), sep=r"\s+", comment="#", header=None).to_numpy()
    adjacency = slow_graphs.build_adjacency(edges[:, 0], edges[:, 1])
    if is_undirected:
        adjacency = slow_graphs.symmetrize_adjacency(adjacency)
    return slow_graphs.keep_largest_component(adjacency)


UNDIRECTED_GRAPHS = {
    "Grid": lambda: slow_graphs.generate_grid(500),
    "Contrast": lambda: slow_graphs.generate_grid(500, log_weight_stddev=3),
    "Roads": lambda: slow_graphs.generate_roads(300_000),
    "kNN": lambda: slow_graphs.generate_knn(100_000),
    "com-dblp": lambda: read_adjacency("com-dblp.ungraph.txt.gz", is_undirected=True),
    "cnr-2000": lambda: read_adjacency("cnr-2000.txt.gz", is_undirected=True),
}
DIRECTED_GRAPHS = {
    "One-way roads": lambda: slow_graphs.generate_roads(100_000, dropped_arc_fraction=0.08),
    "Drift": lambda: slow_graphs.generate_knn(50_000, drift=0.2),
    "cnr-2000, directed": lambda: read_adjacency("cnr-2000.txt.gz", is_undirected=False),
}


def build_grounded_laplacian(adjacency):
    """Return the Laplacian without vertex 0, and the other vertices' degrees."""
    degrees = adjacency.sum(axis=1)
    return (scipy.sparse.diags_array(degrees) - adjacency).tocsr()[1:, 1:], degrees[1:]


def factorize_with_approx_chol(laplacian, rtol=PEER_RTOL):
    preconditioner = approx_chol.factorize(laplacian)
    return lambda b: cg(laplacian, b, rtol=rtol, M=preconditioner)[0]


def factorize_with_superlu(laplacian):
    return splu(laplacian.tocsc()).solve


def factorize_with_pyamg(laplacian):
    matrix = scipy.sparse.csr_matrix(laplacian)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    hierarchy = pyamg.smoothed_aggregation_solver(matrix, symmetry="nonsymmetric")
    return lambda b: hierarchy.solve(b, tol=PEER_RTOL, accel="bicgstab", maxiter=200)


# PyAMG is far slower than SuperLU on the first, and fails on the third; SuperLU is on the second.
DIRECTED_PEERS = {
    "One-way roads": ("splu", factorize_with_superlu),
    "Drift": ("PyAMG", factorize_with_pyamg),
    "cnr-2000, directed": ("splu", factorize_with_superlu),
}


def solve_peer_moments(factorize, adjacency):
    laplacian, degrees = build_grounded_laplacian(adjacency)
    solve = factorize(laplacian)
    means = solve(degrees)
    solve(degrees * (2 * means - 1))
    return means


def time_best_runs(*functions):
    """Return each function's shortest time and last result, over a few interleaved runs."""
    rounds = [[time_call(function) for function in functions] for _ in range(RUN_COUNT)]
    return [(min(run[0] for run in runs), runs[-1][1]) for runs in zip(*rounds, strict=True)]


def call_without_factors(graph, method, **options):
    graph._store.cache.get_or_create("factors", FactorCache).clear()
    return getattr(graph, method)(**options)


def compare_moments(add_row, name, adjacency, peer_name, factorize):
    """Add a row for both moments of the time to vertex 0, and return the ratio of the times."""
    graph = hitspark.load_graph(adjacency)
    reference = graph.moments(seed=0, order=1, rtol=1e-11).sort_values("vertex")["mean"].to_numpy()
    (seconds, rows), (peer_seconds, peer_means) = time_best_runs(
        lambda: call_without_factors(graph, "moments", seed=0),
        lambda: solve_peer_moments(factorize, adjacency),
    )
    means = rows.sort_values("vertex")["mean"].to_numpy()
    errors = [f"{np.abs(values / reference - 1).max():.0e}" for values in (means, peer_means)]
    add_row(name, seconds, peer_name, peer_seconds, seconds / peer_seconds, *errors)
    return seconds / peer_seconds


def solve_peer_resistances(adjacency, pairs):
    """A resistance's error is the square of the solution's, so the peer gets a loose tolerance."""
    solve = factorize_with_approx_chol(build_grounded_laplacian(adjacency)[0], rtol=1e-4)
    resistances = []
    for pair in pairs:
        current = np.zeros(adjacency.shape[0])
        current[pair] = 1, -1
        resistances.append(current[1:] @ solve(current[1:]))
    return resistances


def compare_resistances(add_row, name):
    adjacency = UNDIRECTED_GRAPHS[name]()
    graph = hitspark.load_graph(adjacency)
    pairs = np.random.default_rng(0).choice(adjacency.shape[0], (PAIR_COUNT, 2), replace=False)
    options = {"pairs": pd.DataFrame(pairs, columns=["src", "dst"]), "measures": "resistance"}
    [(seconds, rows)] = time_best_runs(
        lambda: call_without_factors(graph, "score_pairs", **options)
    )
    peer_seconds, peer_values = time_call(lambda: solve_peer_resistances(adjacency, pairs))
    difference = np.abs(rows.resistance / peer_values - 1).max()
    add_row(name, seconds, peer_seconds, seconds / peer_seconds, f"{difference:.0e}")


def main():
    parts = sys.argv[1:] or ["moments", "resistances"]
    if "moments" in parts:
        add_row = start_table("Graph", "Seconds", "Peer", "Seconds", "Ratio", "Error", "Peer's")
        ratios = [
            compare_moments(add_row, name, build(), "approx-chol", factorize_with_approx_chol)
            for name, build in UNDIRECTED_GRAPHS.items()
        ]
        add_row("Geometric mean", "", "", "", np.exp(np.log(ratios).mean()), "", "")
        for name, build in DIRECTED_GRAPHS.items():
            compare_moments(add_row, name, build(), *DIRECTED_PEERS[name])
    if "resistances" in parts:
        add_row = start_table("100 resistances", "Seconds", "approx-chol", "Ratio", "Difference")
        for name in ("com-dblp", "Roads"):
            compare_resistances(add_row, name)


if __name__ == "__main__":
    main()

"""The error of Leo's unrefined coordinates, and the paper's two applications."""

import tempfile
from pathlib import Path

import networkx as nx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.stats
from scipy.sparse.csgraph import connected_components

import hitspark
from benchmarks.graphs import read_adjacency
from benchmarks.harness import find_data_file, start_table
from hitspark.algorithms.embedding.landmarks import Landmarks

PAIRS, CANDIDATES, TOP, SOURCES = 1000, 2000, 100, 50
SYSTEMS = {"Leo": {}, "0 dimensions": {"dimensions": 0}, "Orion": {"system": "orion"}}


class ExactSolver:
    """Direct solves on a connected graph."""

    def __init__(self, adjacency):
        self.degree = adjacency.sum(axis=1)
        laplacian = scipy.sparse.diags_array(self.degree) - adjacency
        self.grounded = self._factorize(laplacian.tocsc()[1:, 1:])
        self.damped = self._factorize(scipy.sparse.diags_array(self.degree) - 0.85 * adjacency)

    @staticmethod
    def _factorize(matrix):
        symmetric = {"SymmetricMode": True}
        return scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options=symmetric)

    def _build_unit_vectors(self, vertices):
        units = np.zeros((len(self.degree), len(vertices)), order="F")
        units[vertices, np.arange(len(vertices))] = 1
        return units

    def compute_hitting_times(self, vertices):
        """Return the hitting times among `vertices`, with sources as rows."""
        columns = []
        for batch in np.array_split(vertices, len(vertices) // 200 + 1):
            right_hand_side = self.degree[:, None] - self.degree.sum() * self._build_unit_vectors(
                batch
            )
            potential = np.vstack([np.zeros(len(batch)), self.grounded.solve(right_hand_side[1:])])
            columns.append(potential[vertices] - potential[batch, np.arange(len(batch))])
        return np.hstack(columns)

    def compute_pagerank(self, sources):
        return 0.15 * self.damped.solve(self._build_unit_vectors(sources)).T * self.degree


def extract_largest_component(adjacency):
    labels = connected_components(adjacency)[1]
    vertices = np.flatnonzero(labels == np.bincount(labels).argmax())
    return adjacency[vertices][:, vertices]


def iter_graphs(directory):
    for name, file_name in (("CondMat", "CA-CondMat.txt"), ("as-caida", "as-caida20071105.txt")):
        if path := find_data_file(file_name):
            yield (
                name,
                extract_largest_component(
                    read_adjacency(hitspark.prepare(path, directory / name))[1]
                ),
            )
    for name, graph in (
        ("DGM, 9,843 vertices", nx.dorogovtsev_goltsev_mendes_graph(9)),
        ("grid, 100 by 100", nx.grid_2d_graph(100, 100)),
    ):
        yield name, nx.to_scipy_sparse_array(graph, dtype=float)


def sample_pairs_by_kind(adjacency, allowed, rng):
    def sample_neighbors(vertices):
        degrees = np.diff(adjacency.indptr)[vertices]
        return adjacency.indices[adjacency.indptr[vertices] + rng.integers(degrees)]

    sources = rng.choice(allowed, 4 * PAIRS)
    endpoints = {"random": rng.choice(allowed, len(sources)), "linked": sample_neighbors(sources)}
    for kind, targets in (endpoints | {"two hops": sample_neighbors(endpoints["linked"])}).items():
        is_valid = np.isin(targets, allowed) & (targets != sources)
        is_valid &= (adjacency[sources, targets] == 0) | (kind != "two hops")
        yield kind, sources[is_valid][:PAIRS], targets[is_valid][:PAIRS]


def compute_exact_distances(exact, sources, targets):
    vertices, indices = np.unique([sources, targets], return_inverse=True)
    times, (i, j) = exact.compute_hitting_times(vertices), indices.reshape(2, -1)
    return {"hitting": times[i, j], "commute": times[i, j] + times[j, i]}


def compute_top_k_recall(actual, expected):
    """Return the mean recall of each row's TOP smallest values. Ties count as hits."""
    selected = np.take_along_axis(expected, np.argsort(actual, axis=1)[:, :TOP], axis=1)
    kth_value = np.sort(expected, axis=1)[:, TOP - 1 : TOP]
    return np.mean(selected <= kth_value + 1e-9 * np.abs(kth_value))


def evaluate_ranking(exact, models, allowed, rng):
    vertices = rng.choice(allowed, SOURCES + CANDIDATES, replace=False)
    sources, candidates, times = (
        vertices[:SOURCES],
        vertices[SOURCES:],
        exact.compute_hitting_times(vertices),
    )
    expected_by_measure = {
        "hitting": times[:SOURCES, SOURCES:],
        "commute": (times + times.T)[:SOURCES, SOURCES:],
        "ppr": -exact.compute_pagerank(sources)[:, candidates],
    }
    endpoints = np.repeat(sources, CANDIDATES), np.tile(candidates, SOURCES)
    for measure, expected in expected_by_measure.items():
        actual = models[measure].distances(*endpoints, refine=False).reshape(expected.shape)
        yield compute_top_k_recall(-actual if measure == "ppr" else actual, expected)
    yield compute_top_k_recall(
        np.tile(-exact.degree[candidates], (SOURCES, 1)), expected_by_measure["ppr"]
    )


def evaluate_link_prediction(adjacency, directory, rng):
    """Yield the AUC of held-out edges against random pairs, for the model and for exact values."""
    upper = scipy.sparse.triu(adjacency, 1).tocoo()
    tree = scipy.sparse.csgraph.minimum_spanning_tree(upper)  # keeps the graph connected
    removable = np.flatnonzero(tree.tocsr()[upper.row, upper.col] == 0)
    is_held_out = np.isin(
        np.arange(upper.nnz), rng.choice(removable, upper.nnz // 10, replace=False)
    )
    training = scipy.sparse.csr_array(
        (upper.data[~is_held_out], (upper.row[~is_held_out], upper.col[~is_held_out])), upper.shape
    )
    positives = rng.choice(np.flatnonzero(is_held_out), PAIRS // 2, replace=False)
    sources = np.tile(upper.row[positives], 2)
    targets = np.append(upper.col[positives], rng.integers(upper.shape[0], size=PAIRS // 2))
    exact = ExactSolver(training + training.T)
    expected_by_measure = compute_exact_distances(exact, sources, targets)
    expected_by_measure["ppr"] = np.tile(exact.compute_pagerank(upper.row[positives]), (2, 1))[
        np.arange(PAIRS), targets
    ]
    for measure, expected in expected_by_measure.items():
        model = build_model(training + training.T, directory, measure=measure)
        u_statistics = [
            scipy.stats.mannwhitneyu(*np.split(s, 2)).statistic
            for s in (model.distances(sources, targets, refine=False), expected)
        ]
        aucs = np.array(u_statistics) / (PAIRS // 2) ** 2
        yield "{:.2f} ({:.2f})".format(*(aucs if measure == "ppr" else 1 - aucs))


def build_model(adjacency, directory, **options):
    return hitspark.load_model(
        hitspark.embed(adjacency, directory / "model", overwrite=True, **options)
    )


def main():
    print_row, application_rows = (
        start_table(
            "Graph", "Pairs", *(f"{m}: {s}" for m in ("Hitting", "Commute") for s in SYSTEMS)
        ),
        [],
    )
    with tempfile.TemporaryDirectory() as temporary:
        directory = Path(temporary)
        for name, adjacency in iter_graphs(directory):
            rng, exact = np.random.default_rng(0), ExactSolver(adjacency)
            landmarks = Landmarks.select_landmarks(
                np.zeros(adjacency.shape[0], int), exact.degree, 100, 0
            )
            allowed = np.flatnonzero(landmarks.column < 0)
            models = {
                (measure, system): build_model(adjacency, directory, measure=measure, **options)
                for measure in ("hitting", "commute")
                for system, options in SYSTEMS.items()
            }
            for kind, *endpoints in sample_pairs_by_kind(adjacency, allowed, rng):
                expected_by_measure = compute_exact_distances(exact, *endpoints)
                errors = [
                    np.abs(m.distances(*endpoints, refine=False) / expected_by_measure[key[0]] - 1)
                    for key, m in models.items()
                ]
                print_row(name, kind, *np.quantile(errors, 0.9, axis=1).tolist())
            leo = {measure: models[measure, "Leo"] for measure in ("hitting", "commute")}
            leo["ppr"] = build_model(adjacency, directory, measure="ppr")
            application_rows.append(
                [
                    name,
                    *evaluate_ranking(exact, leo, allowed, rng),
                    *evaluate_link_prediction(adjacency, directory, rng),
                ]
            )
    ranking = "Top 100: hitting", "commute", "PageRank", "PageRank by degree"
    print_row = start_table("Graph", *ranking, "Link AUC (truth): hitting", "commute", "PageRank")
    for cells in application_rows:
        print_row(*cells)


if __name__ == "__main__":
    main()

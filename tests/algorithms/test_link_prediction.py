"""Tests of `predict-links` and `evaluate-links` against dense and NetworkX references."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.stats import mannwhitneyu

import hitspark
from hitspark import defaults, load_graph
from hitspark.algorithms.evaluation.holdout import split_randomly
from hitspark.algorithms.hitting import return_table
from hitspark.algorithms.link_prediction import MEASURES
from hitspark.filesystem.files import Location
from hitspark.runners.process import ProcessRunner
from hitspark.store.store import open_store
from tests.support.reference import (
    HUGE_IDS,
    TEXT_IDS,
    UNDIRECTED,
    ReferenceGraph,
    compute_all_times,
    make_random_graph,
    to_named_rows,
)
from tests.support.stores import read_store_arcs

MEASURE_NAMES = tuple(MEASURES)
COMMON_NEIGHBOR_MEASURES = [
    name for name, measure in MEASURES.items() if measure.needs_common_neighbors
]

SPARSE = make_random_graph(7, 45, symmetric=True, density=0.1)
EXACT_MEASURES = [
    "from",
    "to",
    "commute",
    "pagerank",
    "rp3beta",
    "resource-allocation",
    "katz",
    "adamic-adar",
    "jaccard",
    "common-neighbors",
    "hops",
]


def compute_reference_scores(graph, measure, horizon=10):
    """Return scores[query, vertex] from dense algebra or NetworkX, with NaN for non-candidates."""
    size, linked = len(graph.ids), graph.adjacency > 0
    simple_graph, scores = nx.from_numpy_array((linked | linked.T) * 1), np.zeros((size, size))
    if measure in ("from", "to", "commute"):
        proximity = horizon - compute_all_times(graph.transition, horizon)
        scores = {"from": proximity, "to": proximity.T, "commute": proximity + proximity.T}[measure]
    elif measure == "pagerank":
        directed_graph = nx.from_numpy_array(graph.adjacency, create_using=nx.DiGraph)
        for query in directed_graph:
            ranks = nx.pagerank(directed_graph, 0.85, {query: 1}, 1000, 1e-14, {query: 1})
            scores[query] = list(ranks.values())
    elif measure == "rp3beta":
        popularity = np.where(linked.any(axis=0), graph.adjacency.sum(axis=0), 1)
        scores = np.linalg.matrix_power(graph.transition, 3) * popularity**-defaults.BETA
    elif measure == "popular":
        scores += linked.sum(axis=0)
    elif measure == "katz":
        for query in simple_graph:
            start = {vertex: float(vertex == query) for vertex in simple_graph}
            scores[query] = list(
                nx.katz_centrality_numpy(simple_graph, 0.001, start, False).values()
            )
    elif measure == "hops":
        for query, lengths in nx.all_pairs_shortest_path_length(simple_graph, 5):
            scores[query, list(lengths)] = 1 / np.maximum(list(lengths.values()), 1)
    else:
        similarity_function = {
            "adamic-adar": nx.adamic_adar_index,
            "jaccard": nx.jaccard_coefficient,
            "resource-allocation": nx.resource_allocation_index,
        }.get(
            measure,
            lambda g: ((u, v, len(nx.common_neighbors(g, u, v))) for u, v in nx.non_edges(g)),
        )
        for u, v, score in similarity_function(simple_graph):
            scores[u, v] = scores[v, u] = score
    return np.where(linked | np.eye(size, dtype=bool), np.nan, scores)


def to_score_matrix(frame, ids):
    scores = np.zeros((len(ids), len(ids)))
    for query, _, neighbor, score in to_named_rows(frame):
        scores[ids.index(query), ids.index(neighbor)] = score
    return scores


@pytest.mark.parametrize("measure", EXACT_MEASURES)
@pytest.mark.parametrize("graph", [SPARSE, HUGE_IDS], ids=["undirected", "directed"])
def test_scores_match_reference(stored, graph, measure):
    actual = to_score_matrix(
        load_graph(stored(graph)).predict_links(all=True, measure=measure, top=99), graph.ids
    )
    expected = np.nan_to_num(compute_reference_scores(graph, measure))
    if measure in COMMON_NEIGHBOR_MEASURES:  # NetworkX skips linked pairs
        actual[graph.adjacency.T > 0] = 0
    tolerance = {"pagerank": 1e-7, "katz": 1e-17}.get(measure, 1e-11)
    assert expected.any()
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=tolerance)


def test_rows_are_sorted_by_score_then_id(stored):
    rows = to_named_rows(
        load_graph(stored(TEXT_IDS)).predict_links(query="007", measure="hops", top=3)
    )
    scores = np.nan_to_num(compute_reference_scores(TEXT_IDS, "hops")[TEXT_IDS.ids.index("007")])
    best = sorted((-score, name) for name, score in zip(TEXT_IDS.ids, scores, strict=True) if score)
    expected = [("007", rank, name, -negated) for rank, (negated, name) in enumerate(best[:3], 1)]
    assert list(map(tuple, rows)) == expected


@pytest.mark.parametrize(("measure", "exact_measure"), [("sampled", "from"), ("hybrid", "commute")])
def test_sampled_measures_approximate_exact_measures(stored, measure, exact_measure):
    frame = load_graph(stored(SPARSE)).predict_links(all=True, measure=measure, walks=40_000, top=3)
    actual, expected = (
        to_score_matrix(frame, SPARSE.ids),
        compute_reference_scores(SPARSE, exact_measure),
    )
    assert (actual > 0).sum() > 100
    np.testing.assert_allclose(actual[actual > 0], expected[actual > 0], atol=0.08, rtol=0.1)


def test_return_table_is_sampled_above_work_limit(stored, monkeypatch):
    monkeypatch.setattr(return_table, "_MAX_EXACT_WORK", 0)
    frame = load_graph(stored(SPARSE, 1)).predict_links(all=True, measure="from", top=99)
    error = np.abs(
        to_score_matrix(frame, SPARSE.ids) - np.nan_to_num(compute_reference_scores(SPARSE, "from"))
    )
    assert 1e-6 < error.max() < 0.25


def split_store(path, seed=0):
    """Split the store at `path` and return (training arcs, held-out arcs of the queries)."""
    store = open_store(Location.from_path(path))
    with split_randomly(ProcessRunner(), store, 0.3, seed, sample_size=999) as split:
        query_indices, vertices = split.queries.held_out.nonzero()
        held_out = list(
            zip(split.queries.vertices[query_indices].tolist(), vertices.tolist(), strict=True)
        )
        return read_store_arcs(split.training.location), held_out


@pytest.mark.parametrize(
    "graph", [UNDIRECTED, make_random_graph(4, density=0.6)], ids=["undirected", "directed"]
)
def test_both_directions_are_held_out_together(stored, graph):
    all_arcs, (training_arcs, held_out) = read_store_arcs(stored(graph)), split_store(stored(graph))
    removed_arcs = all_arcs.keys() - training_arcs.keys()
    assert training_arcs.items() <= all_arcs.items()
    assert set(held_out) == removed_arcs
    assert any((v, u) in removed_arcs for u, v in removed_arcs)
    assert not [(u, v) for u, v in removed_arcs if (v, u) in training_arcs or u == v]
    assert len(removed_arcs) == pytest.approx(0.3 * sum(u != v for u, v in all_arcs), abs=2)
    assert split_store(stored(graph, 7)) == (training_arcs, held_out)
    assert split_store(stored(graph), seed=1)[1] != held_out


def compute_expected_metrics(scores, held_out, top):
    """Return the approximate mean (recall, AUC, NDCG), averaging over tied ranks."""
    recalls, aucs, ndcgs = [], [], []
    for query in sorted({u for u, _ in held_out}):
        row = np.array([float(f"{s:.9g}") for s in scores[query]])
        positives = [v for u, v in held_out if u == query]
        tied_ranks = [np.arange((row > s).sum(), (row >= s).sum()) for s in row[positives]]
        recalls.append(np.mean([(ranks < top).mean() for ranks in tied_ranks]))
        dcg = sum(((ranks < top) / np.log2(ranks + 2)).mean() for ranks in tied_ranks)
        ndcgs.append(dcg / sum(1 / np.log2(np.arange(min(len(positives), top)) + 2)))
        negative_scores = np.delete(row, positives)
        negative_scores = negative_scores[~np.isnan(negative_scores)]
        aucs.append(
            mannwhitneyu(row[positives], negative_scores).statistic
            / len(positives)
            / len(negative_scores)
        )
    return pytest.approx((np.mean(recalls), np.mean(aucs), np.mean(ndcgs)), abs=1e-9)


def make_training_graph(path, graph):
    (training_arcs, held_out), adjacency = split_store(path), 0 * graph.adjacency
    adjacency[tuple(zip(*training_arcs, strict=True))] = list(training_arcs.values())
    return ReferenceGraph("training", graph.ids, adjacency), held_out


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
def test_recall_auc_and_ndcg_match_reference(stored, plan):
    training, held_out = make_training_graph(stored(SPARSE), SPARSE)
    measures = ["commute", "to@3", "jaccard", "hops"]
    frame = load_graph(stored(SPARSE)).evaluate_links(
        measures=measures, horizon=[4, 6], top=4, plan=plan
    )
    rows = to_named_rows(frame)
    assert list(frame.columns[:5]) == ["measure", "recall", "auc", "seconds", "ndcg"]
    assert [row.measure for row in rows] == ["commute@4", "commute@6", *measures[1:]]
    for name, recall, auc, _, ndcg, *_ in rows:
        measure, _, horizon = name.partition("@")
        scores = compute_reference_scores(training, measure, int(horizon or 0)).round(12)
        assert (recall, auc, ndcg) == compute_expected_metrics(scores, held_out, 4)


def test_within_and_queries_restrict_candidates(stored):
    training, held_out = make_training_graph(stored(SPARSE), SPARSE)
    scores = compute_reference_scores(training, "adamic-adar")
    scores[compute_reference_scores(SPARSE, "hops") < 1 / 2] = np.nan
    (row,) = to_named_rows(
        load_graph(stored(SPARSE)).evaluate_links(
            measures="adamic-adar", within=2, queries=range(20), top=2
        )
    )
    assert (row.recall, row.auc, row.ndcg) == compute_expected_metrics(
        scores, [arc for arc in held_out if arc[0] < 20], 2
    )


@pytest.mark.parametrize(
    "graph",
    [SPARSE, make_random_graph(13, 90, symmetric=True, density=0.16)],
    ids=["fixed", "fitted"],
)
def test_learned_evaluation_matches_predictions_from_training_graph(stored, graph):
    """Predictions from the training arcs alone have the same recall, so nothing leaks."""
    training, held_out = make_training_graph(stored(graph), graph)
    frame = load_graph(nx.from_numpy_array(training.adjacency)).predict_links(all=True, top=90)
    scores = to_score_matrix(frame, graph.ids)
    # Popularity ranks the candidates whose score is 0.
    scores += 1e-30 * (scores == 0) * compute_reference_scores(training, "popular")
    (row,) = to_named_rows(load_graph(stored(graph)).evaluate_links(measures="learned", top=4))
    assert (row.recall, row.auc, row.ndcg) == compute_expected_metrics(scores, held_out, 4)


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
def test_explicit_test_set_excludes_and_counts_unpredictable_links(stored, tmp_path, caplog, plan):
    scores = compute_reference_scores(SPARSE, "adamic-adar")
    new_edges = np.argwhere(np.triu(~np.isnan(scores)))[::13].tolist()
    rows = [*new_edges, new_edges[0][::-1], (0, 3), (6, 3), (1, 999), ("x", "y"), (2, 2)]
    (tmp_path / "test.txt").write_text("".join(f"{u} {v}\n" for u, v in rows))
    (row,) = to_named_rows(
        load_graph(stored(SPARSE)).evaluate_links(
            test=tmp_path / "test.txt", measures="adamic-adar", top=4, plan=plan
        )
    )
    held_out = [*map(tuple, new_edges), *((v, u) for u, v in new_edges)]
    assert (row.recall, row.auc, row.ndcg) == compute_expected_metrics(
        scores.round(12), held_out, 4
    )
    assert (
        f"exclude 5 of the test's {len(new_edges) + 5} links, which no measure could predict: "
        "2 with an endpoint that is not in the graph, 2 already in the graph, "
        "1 from a vertex to itself"
    ) in caplog.text


@pytest.fixture(scope="module")
def purchases(tmp_path_factory):
    """A bipartite store of three clusters, in which user IDs and item IDs overlap."""
    rng = np.random.default_rng(0)
    rows = [(user, 3 * item + user % 3) for user in range(60) for item in rng.choice(10, 4, False)]
    table = pd.DataFrame(rows, columns=["user", "item"])
    return hitspark.prepare(
        table, tmp_path_factory.mktemp("store"), bipartite=True, undirected=True
    )


@pytest.mark.parametrize("measure", ["learned", "commute", "hybrid", "random"])
def test_bipartite_predictions_come_from_opposite_side(purchases, measure):
    rows = to_named_rows(
        load_graph(purchases).predict_links(query=["user:4", "item:5"], measure=measure, top=3)
    )
    sides = [(row.query, row.neighbor.partition(":")[0]) for row in rows]
    assert sides == [("item:5", "user")] * 3 + [("user:4", "item")] * 3
    assert not {(row.query, row.neighbor) for row in rows} & set(read_store_arcs(purchases))
    if measure != "random":
        assert [int(row.neighbor[5:]) % 3 for row in rows] == [2, 2, 2, 1, 1, 1]


@pytest.mark.parametrize("names", [("user", "item"), ("item", "user"), ("who", "what")])
def test_bipartite_test_columns_match_by_name_or_position(purchases, names):
    best = load_graph(purchases).predict_links(all=True, side="user", measure="rp3beta", top=1)
    pairs = best[["query", "neighbor"]].map(lambda name: int(name[5:]))
    test = pd.DataFrame(pairs.to_numpy()[:, :: -1 if names[0] == "item" else 1], columns=names)
    options = {"test": test, "measures": "rp3beta", "top": 4}
    users = to_named_rows(load_graph(purchases).evaluate_links(side="user", **options))[0]
    items = to_named_rows(load_graph(purchases).evaluate_links(side="item", **options))[0]
    assert users.recall == 1 > items.recall


def test_command_evaluates_and_plots_all_measures(command, purchases, tmp_path):
    output_path, plot_path = tmp_path / "scores.csv", tmp_path / "recall.png"
    exit_code, _, stderr = command(
        "evaluate-links", purchases, "--out", output_path, "--plot", plot_path
    )
    recall = pd.read_csv(output_path, index_col="measure").recall
    assert exit_code == 0
    assert list(recall.index) == [
        name for name in MEASURE_NAMES if name != "trending"
    ]  # No timestamps.
    assert min(recall[["from", "hybrid", "katz", "learned"]]) > 0.7 > 0.45 > recall["random"]
    assert "falls back to a fixed walk" in stderr
    assert len(np.unique(imread(plot_path).reshape(-1, 4), axis=0)) > len(MEASURE_NAMES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evaluate-links TINY", "too few edges to hold out: 30% of 3 edges"),
        ("evaluate-links TINY --test TINY", "no link to predict: of its 3 links, 3 already in the"),
        ("evaluate-links PURCHASES --test TINY --holdout 0.1", "leave out --holdout and --within"),
        ("evaluate-links TINY --side user", "--side needs a bipartite graph"),
        ("evaluate-links PURCHASES --holdout 0.999", "too few edges to hold out"),
        ("evaluate-links PURCHASES --holdout 1", "--holdout must be a number above 0 and below 1"),
        ("evaluate-links PURCHASES --measures katz,cats", "not 'cats'"),
        ("evaluate-links PURCHASES --measures katz@3", "katz has no horizon"),
        ("evaluate-links PURCHASES --measures to@x", "for to, --horizon must be an integer"),
        (
            "evaluate-links PURCHASES --measures hybrid --plan partitioned",
            "hybrid needs the whole graph",
        ),
        ("predict-links PURCHASES --query user:99", "unknown vertex 'user:99'"),
        ("predict-links PURCHASES --all --measure jaccard", "share no neighbors"),
        (
            "predict-links PURCHASES --all --horizon 4",
            "--horizon does not apply to --measure learned",
        ),
        ("predict-links PURCHASES", "name at least one query"),
    ],
)
def test_invalid_arguments_are_rejected(command, purchases, tmp_path, arguments, message):
    (tmp_path / "tiny.txt").write_text("1 2\n2 3\n3 4\n")
    paths = {"TINY": tmp_path / "tiny.txt", "PURCHASES": purchases}
    exit_code, stdout, stderr = command(*(paths.get(word, word) for word in arguments.split()))
    assert (exit_code, stdout) == (2, "")
    assert message in stderr

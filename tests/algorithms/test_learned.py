"""Tests of the `learned` link measure: metapath scores, weight fitting and model selection."""

import json
import logging

import numpy as np
import pandas as pd
import pytest

import hitspark
from benchmarks.graphs import generate_latent_purchases
from benchmarks.harness import collect_run_metadata
from hitspark import load_graph
from hitspark.algorithms.evaluation.sides import find_sides
from hitspark.algorithms.recommender.metapath import refit
from hitspark.algorithms.recommender.metapath.model_selection import (
    GAMMAS,
    open_validation_split,
    search_walk_grid,
)
from hitspark.algorithms.recommender.metapath_walks import (
    Shortlists,
    WalkWeights,
    build_shortlists,
    list_metapaths,
)
from hitspark.engine.jobs import map_with_operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.filesystem.files import Location
from hitspark.runners.process import ProcessRunner
from hitspark.runners.progress import NullCounter
from hitspark.store.lookup import lookup_ids
from hitspark.store.store import open_store
from tests.algorithms.test_link_prediction import to_score_matrix
from tests.support.reference import HUGE_IDS, UNDIRECTED, ReferenceGraph, make_random_graph
from tests.support.stores import read_store_arcs

FITTABLE = make_random_graph(11, 90, symmetric=True, density=0.1)
DIRECTED = make_random_graph(12, 90, density=0.12)


def compute_metapath_probabilities(adjacency, metapaths, gamma):
    """Return (probabilities[metapath, query, vertex], popularity). Non-candidates get 0."""
    popularity = np.where(adjacency.any(axis=0), adjacency.sum(axis=0), 1)

    def normalize_rows(matrix):
        return matrix / np.where(matrix.any(axis=1), matrix.sum(axis=1), 1)[:, None]

    steps, matrices = {"f": normalize_rows(adjacency), "b": normalize_rows(adjacency.T)}, []
    for metapath in metapaths:
        probabilities = np.eye(len(adjacency))
        for step_count, step in enumerate(metapath, 1):
            probabilities = probabilities @ steps[step]
            if (
                gamma
                and step_count < len(metapaths[0])
                and metapaths[0].startswith(metapath[:step_count])
            ):
                probabilities = normalize_rows(probabilities * popularity**gamma)
        matrices.append(probabilities * (adjacency == 0) * (1 - np.eye(len(adjacency))))
    return np.array(matrices), popularity


def compute_walk_scores(adjacency, walk):
    probabilities, popularity = compute_metapath_probabilities(
        adjacency, walk.metapaths, walk.gamma
    )
    log_popularity = np.log(popularity / walk.popularity_unit)
    return np.tensordot(walk.weights, probabilities, 1) * np.exp(
        walk.curvature * log_popularity**2 - walk.beta * log_popularity
    )


def parse_walk_weights(entry):
    """Return the `WalkWeights` of an `entry` of the run record."""
    metapaths = tuple("f" * int(name.split()[0]) for name in entry["weights"])
    return WalkWeights(
        metapaths,
        tuple(entry["weights"].values()),
        *(entry[name] for name in ("beta", "gamma", "bend", "unit")),
    )


def read_adjacency(store):
    adjacency = np.zeros((store.vertex_count, store.vertex_count))
    arcs = read_store_arcs(store.location)
    adjacency[tuple(zip(*arcs, strict=True))] = list(arcs.values())
    return adjacency


@pytest.mark.parametrize("width", [1, 8, 24])
@pytest.mark.parametrize("is_broadcast", [True, False])
@pytest.mark.parametrize("graph", [UNDIRECTED, HUGE_IDS], ids=["undirected", "directed"])
def test_shortlists_match_top_k_of_dense_signed_walk(stored, graph, is_broadcast, width):
    store = open_store(Location.from_path(stored(graph, 3)))
    runner, all_vertices = ProcessRunner(), range(24)
    metapaths = list_metapaths(store)
    walk = WalkWeights(
        metapaths, tuple(np.random.default_rng(0).normal(size=len(metapaths))), 0.25, 0.5, 0.1, 3
    )
    queries = Queries.from_vertices(
        np.array(all_vertices), lookup_ids(runner, store, np.array(all_vertices))
    )
    shortlists = map_with_operator(
        Plan(runner, store, is_broadcast),
        queries.split_batches(width),
        lambda operator, batch: build_shortlists(walk, all_vertices, 6, operator, batch),
        NullCounter(),
    )
    expected = compute_walk_scores(graph.adjacency, walk)
    expected[expected == 0] = -np.inf
    scores, vertices = map(np.vstack, zip(*(batch[:2] for batch in shortlists), strict=True))
    is_valid = np.isfinite(scores)
    assert (scores[is_valid] < 0).any()
    assert not is_valid.all()
    np.testing.assert_allclose(scores, -np.sort(-expected)[:, :6], rtol=1e-6)
    np.testing.assert_allclose(
        np.take_along_axis(expected, vertices, 1)[is_valid], scores[is_valid], rtol=1e-6
    )


def test_fitted_weights_match_dense_least_squares(stored):
    store, runner = open_store(Location.from_path(stored(FITTABLE))), ProcessRunner()
    (side,) = find_sides(runner, store)
    with open_validation_split(Plan(runner, store, True), side, 0, 999) as (plan, validation):
        metrics = search_walk_grid(plan, side.candidates, 1.0, validation, validation)
        adjacency = read_adjacency(plan.store)
    query_vertices, held_out, metapaths = (
        validation.vertices,
        validation.held_out.toarray(),
        list_metapaths(store)[:3],
    )
    sqrt_degree = np.sqrt(np.maximum((adjacency[query_vertices] > 0).sum(axis=1, keepdims=True), 1))
    for gamma in GAMMAS:
        probabilities, popularity = compute_metapath_probabilities(adjacency, metapaths, gamma)
        design = (
            (probabilities[:, query_vertices] * popularity**-0.4 * sqrt_degree).reshape(3, -1).T
        )
        weights = np.linalg.lstsq(design, (held_out / sqrt_degree).ravel(), rcond=None)[0]
        (walk,) = (
            candidate
            for candidate in metrics
            if (candidate.metapaths, candidate.beta, candidate.gamma) == (metapaths, 0.4, gamma)
        )
        np.testing.assert_allclose(walk.weights, weights / abs(weights[0]), rtol=1e-4)
        scores = compute_walk_scores(adjacency, walk)[query_vertices]
        top_k = np.argsort(-np.where(scores == 0, -np.inf, scores), kind="stable")[:, :20]
        hits = np.take_along_axis(held_out & (scores != 0), top_k, 1)
        np.testing.assert_allclose(metrics[walk].recall, hits.sum(axis=1) / held_out.sum(axis=1))


def test_refit_recovers_known_parameters():
    rng, metapaths = np.random.default_rng(0), ("ff", "fff")
    probabilities, popularity = (
        rng.random((8000, 8, 2)) ** 3 + 0.05,
        np.exp(rng.normal(size=(8000, 8))),
    )
    log_popularity, is_valid = np.log(popularity), np.arange(8) < rng.integers(4, 9, (8000, 1))
    utility = 2 * (np.log(probabilities @ [1, 3]) - 0.4 * log_popularity + 0.1 * log_popularity**2)
    selected = np.where(is_valid, utility + rng.gumbel(size=log_popularity.shape), -np.inf).argmax(
        axis=1
    )
    shortlists = Shortlists(np.where(is_valid, 1, -np.inf), is_valid, popularity, probabilities)
    walk = refit.refit_walk(
        WalkWeights(metapaths, (1, 1)), metapaths, shortlists, np.eye(8)[selected]
    )
    assert [*walk.weights, walk.beta, walk.curvature] == pytest.approx([1, 3, 0.4, 0.1], rel=0.15)


@pytest.mark.parametrize("keep", [None, 90], ids=["exact", "pruned"])
@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
@pytest.mark.parametrize("graph", [UNDIRECTED, HUGE_IDS], ids=["undirected", "directed"])
def test_predicted_scores_match_dense_signed_walk(stored, monkeypatch, graph, plan, keep):
    loaded_graph = load_graph(stored(graph, 3))
    metapaths = list_metapaths(loaded_graph._store)
    walk = WalkWeights(metapaths, (1, 0.5, -2, 3, -1, 2, -0.5)[: len(metapaths)], 0.25, 0.5, 0.1, 3)
    for name in ("select_walk", "select_pruned_walk"):
        monkeypatch.setattr(f"hitspark.algorithms.recommender.fit.{name}", lambda *_: walk)
    actual = to_score_matrix(
        loaded_graph.predict_links(all=True, top=99, plan=plan, keep=keep), graph.ids
    )
    expected = compute_walk_scores(graph.adjacency, walk)
    assert expected.min() < 0
    np.testing.assert_allclose(actual / (1 - actual), np.maximum(expected, 0), atol=2e-6)


@pytest.mark.parametrize("keep", [None, 30])
@pytest.mark.parametrize("graph", [FITTABLE, DIRECTED], ids=["undirected", "directed"])
@pytest.mark.long
def test_predictions_are_independent_of_plan_blocks_and_weight_scale(stored, graph, keep):
    def predict(path, **options):
        return load_graph(path).predict_links(all=True, top=5, keep=keep, **options)

    expected = predict(stored(graph))
    assert expected.score.between(0, 1, "right").all()
    score_decreases = -expected.groupby("query").score.diff().dropna()
    assert score_decreases.min() >= 0 < score_decreases.quantile(0.1)
    pd.testing.assert_frame_equal(
        predict(stored(graph, 5), plan="partitioned"), expected, rtol=1e-4
    )
    scaled = ReferenceGraph(graph.name + " scaled", graph.ids, graph.adjacency * 1e90)
    pd.testing.assert_frame_equal(predict(stored(scaled)), expected, rtol=1e-4)
    unweighted = ReferenceGraph(graph.name + " unweighted", graph.ids, 1.0 * (graph.adjacency > 0))
    assert not predict(stored(unweighted)).neighbor.equals(expected.neighbor)


@pytest.fixture(scope="module")
def purchase_split():
    """Dense purchases from latent factors: the training edges, and the test edges."""
    edges = generate_latent_purchases(900, 500, 60).to_pandas()
    is_test = np.random.default_rng(0).random(len(edges)) < 0.2
    return edges[~is_test], edges[is_test]


@pytest.mark.long
def test_negative_weights_match_ease_recall(purchase_split):
    train, test = (pd.crosstab(part.user, part.item) for part in purchase_split)
    test = test.reindex_like(train).fillna(0).to_numpy()
    train, ease_recalls = train.to_numpy(float), []
    for ridge in (100, 300, 1000):
        inverse = np.linalg.inv(train.T @ train + ridge * np.eye(train.shape[1]))
        top_k = np.argsort(train @ (inverse / np.diag(inverse)) + 1e9 * train)[:, :20]
        hit_counts = np.take_along_axis(test, top_k, 1).sum(axis=1)
        ease_recalls.append(
            np.mean(hit_counts[test.any(axis=1)] / test.sum(axis=1)[test.any(axis=1)])
        )
    graph = load_graph(purchase_split[0], bipartite=True, undirected=True)
    with collect_run_metadata() as metadata:
        scores = graph.evaluate_links(
            test=purchase_split[1], side="user", top=20, measures="learned,rp3beta"
        )
    assert min(metadata["weights"].values()) < 0
    assert scores.recall[0] > 0.97 * max(ease_recalls) > 1.2 * scores.recall[1]


def test_unpruned_rows_match_selected_walk(purchase_split, tmp_path):
    edges = purchase_split[0].assign(weight=lambda table: 1 + table.item % 3)
    path = hitspark.prepare(edges, tmp_path / "store", bipartite=True, undirected=True)
    with collect_run_metadata() as metadata:
        rows = load_graph(path).predict_links(all=True, side="user", keep=9999, top=4)
    (entry,) = metadata["learned"]
    ids = pd.Index(pd.read_parquet(f"{path}/vertices").id)
    adjacency = np.zeros((len(ids), len(ids)))
    adjacency[
        ids.get_indexer("user:" + edges.user.astype(str)),
        ids.get_indexer("item:" + edges.item.astype(str)),
    ] = edges.weight
    expected = compute_walk_scores(adjacency + adjacency.T, parse_walk_weights(entry))
    expected = -np.sort(-expected[ids.get_indexer(rows["query"].unique())])[:, :4]
    actual = (rows.score / (1 - rows.score)).to_numpy().reshape(-1, 4)
    np.testing.assert_allclose(actual / actual[:, :1], expected / expected[:, :1], rtol=1e-4)
    assert (entry["side"], entry["keep"], len(actual)) == ("user", len(ids), 900)
    assert entry["weights"]["5 steps"] < 0


def test_selected_walk_is_logged_and_recorded(command, stored, tmp_path):
    arguments = "predict-links", stored(FITTABLE), "--query", 5, "--overwrite", "--out"
    exit_code, _, stderr = command(*arguments, tmp_path / "links.csv")
    record = json.loads((tmp_path / "links.csv.run.json").read_text())
    (entry,) = record["learned"]
    scores = entry["holdout"]["scores"]
    assert exit_code == 0
    assert f"learned chose a walk with {parse_walk_weights(entry)}" in stderr
    assert f"two plain steps {scores['two plain steps']['recall']:.3f}" in stderr
    assert 0 < scores["learned"]["recall"] <= 1
    assert record["weights"] == entry["weights"]
    assert command(*arguments, tmp_path / "again.csv")[0] == 0
    assert (tmp_path / "again.csv").read_text() == (tmp_path / "links.csv").read_text()
    command(*arguments, tmp_path / "links.csv", "--random-seed", 1)
    assert json.loads((tmp_path / "links.csv.run.json").read_text())["learned"] != [entry]


@pytest.mark.parametrize("keep", [None, 24])
def test_small_graph_falls_back_to_fixed_walk(stored, caplog, keep):
    rows = load_graph(stored(UNDIRECTED)).predict_links(all=True, top=24, keep=keep)
    expected = compute_walk_scores(
        UNDIRECTED.adjacency, WalkWeights(("ff", "fff", "ffff"), (1, 0.5, 0.25))
    )
    assert "falls back to a fixed walk" in caplog.text
    assert len(rows) == np.count_nonzero(expected)
    for query, neighbors in rows.groupby("query").neighbor:
        assert list(neighbors) == list(np.argsort(-expected[query])[: len(neighbors)])


@pytest.mark.parametrize("options", [{}, {"keep": 50}, {"measure": "rp3beta"}], ids=str)
def test_users_without_edges_are_skipped_with_warning(purchase_split, caplog, options):
    zero_weight_rows = pd.DataFrame({"user": [1000, 1001], "item": 0, "weight": 0})
    edges = pd.concat([purchase_split[0].query("user < 40").assign(weight=1), zero_weight_rows])
    graph = load_graph(edges, bipartite=True, undirected=True)
    with caplog.at_level(logging.WARNING, "hitspark"):
        rows = graph.predict_links(all=True, side="user", **options)
    assert set(rows["query"]) == {f"user:{user}" for user in range(40)}
    assert "no rows for 2 queries with no edges" in caplog.text


@pytest.mark.long
def test_learned_outperforms_baselines_on_grqc(data):
    baselines = "from to commute pagerank katz adamic-adar resource-allocation jaccard rp3beta"
    frame = load_graph(data / "ca-GrQc.txt").evaluate_links(
        measures=f"{baselines} random learned", horizon=6
    )
    scores = frame.set_index("measure")
    assert scores.recall.idxmax() == scores.ndcg.idxmax() == "learned"
    assert scores.recall["random"] < 0.01 < 0.55 < scores.recall["commute"] < 0.65
    assert scores.auc["random"] == pytest.approx(0.5, abs=0.02)

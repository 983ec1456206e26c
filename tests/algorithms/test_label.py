"""Tests of label propagation against dense references and NetworkX's harmonic function."""

from functools import partial

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from networkx.algorithms.node_classification import harmonic_function

import hitspark
from benchmarks.labels import draw_labels, extract_labeled_component, load_labeled_cora
from hitspark import load_graph
from tests.support.reference import (
    EDGE_CASE_GRAPHS,
    compute_times_to,
    invert_laplacian,
    to_named_rows,
)


def compute_reference_scores(graph, classes, horizon):
    """Return {vertex ID: class scores} of `method="hitting"`, by dense linear algebra."""
    labeled = np.concatenate(classes)
    scores = np.column_stack(
        [horizon - compute_times_to(graph.transition, c, horizon) for c in classes]
    )
    scores[labeled], scores[scores < 1e-13] = 0, 0
    reached = scores.any(axis=1)
    scores /= np.maximum((graph.adjacency > 0).sum(axis=1) @ scores, 1e-300)
    scores[reached] /= scores[reached].sum(axis=1, keepdims=True)
    for _ in range(3):
        for column, members in enumerate(classes):
            scores[members] = np.eye(len(classes))[column]
        scores = graph.transition @ scores
    return {graph.ids[v]: scores[v] / scores[v].sum() for v in np.flatnonzero(reached)}


@pytest.mark.parametrize(("plan", "blocks"), [("broadcast", 7), ("partitioned", 2)])
@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
def test_hitting_scores_match_dense_reference(stored, graph, plan, blocks):
    classes = [[1, 22], [5], [10, 14]]
    labels = {
        graph.ids[vertex]: 10 * index for index, members in enumerate(classes) for vertex in members
    }
    rows = to_named_rows(
        load_graph(stored(graph, blocks)).label(
            labels=labels, horizon=5, plan=plan, method="hitting"
        )
    )
    expected = compute_reference_scores(graph, classes, 5)
    assert 0 < len(rows) == len(expected) < 16  # one component has no label
    for vertex, label, score in rows:
        assert score == pytest.approx(expected[vertex].max(), abs=1e-9)
        assert score == pytest.approx(expected[vertex][label // 10], abs=1e-9)
    assert [row.score for row in rows] == sorted((row.score for row in rows), reverse=True)


@pytest.mark.parametrize(("plan", "blocks"), [("broadcast", 7), ("partitioned", 2)])
@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
def test_poisson_scores_match_laplacian_pseudoinverse(stored, graph, plan, blocks):
    """One component has three classes, and the other has two of them."""
    adjacency = np.maximum(graph.adjacency, graph.adjacency.T)
    known_labels = {1: 0, 22: 0, 5: 1, 10: 2, 14: 2, 0: 0, 9: 1}
    degree, sources = adjacency.sum(axis=1), np.zeros((24, 3))
    sources[list(known_labels), list(known_labels.values())] = 1
    one_hot, scores = sources.copy(), np.zeros((24, 3))
    for component in (np.arange(24) % 3 == 0, np.arange(24) % 3 > 0):
        labeled = component & one_hot.any(axis=1)
        sources[labeled] -= sources[labeled].mean(axis=0)
        potential = (
            invert_laplacian((np.diag(degree) - adjacency)[component][:, component])
            @ sources[component]
        )
        scores[component] = np.maximum(
            potential - degree[component] @ potential / degree[component].sum(), 0
        )
    scores = scores**2 / (scores**2).sum(axis=1, keepdims=True)
    smoothing_rate = np.minimum(5 / (adjacency > 0).sum(axis=1, keepdims=True), 1)
    for _ in range(4):
        scores[list(known_labels)] = one_hot[list(known_labels)]
        scores += smoothing_rate * (adjacency @ scores / degree[:, None] - scores)
    labels = {graph.ids[vertex]: label for vertex, label in known_labels.items()}
    rows = to_named_rows(load_graph(stored(graph, blocks)).label(labels=labels, plan=plan))
    assert len(rows) == 24 - len(known_labels)
    for vertex, label, score in rows:
        expected = scores[graph.ids.index(vertex)]
        assert (score, score) == pytest.approx((expected.max(), expected[label]), abs=0.02)


@pytest.mark.parametrize("label_counts", [(3, 3), (19, 1), (57, 3)])
def test_imbalanced_classes_are_both_recovered(label_counts):
    graph = nx.stochastic_block_model([950, 50], [[0.012, 0.002], [0.002, 0.2]], seed=0)
    labels = dict.fromkeys(range(label_counts[0]), 0) | dict.fromkeys(
        range(950, 950 + label_counts[1]), 1
    )
    rows = load_graph(graph).label(labels=labels)
    assert (rows.label == (rows.vertex >= 950)).groupby(rows.vertex >= 950).mean().min() > 0.85


def test_path_is_split_at_midpoint(command, tmp_path):
    (tmp_path / "edges.txt").write_text("1 2\n2 3\n3 4\n4 5\n8 9\n")
    (tmp_path / "labels.csv").write_text("vertex,label\n1,left\n5,=right\n1,left\n")
    arguments = tmp_path / "edges.txt", "--undirected", "--labels", tmp_path / "labels.csv"
    exit_code, _, stderr = command("label", *arguments, "--out", tmp_path / "out.csv")
    rows = [line.split(",") for line in (tmp_path / "out.csv").read_text().splitlines()]
    assert exit_code == 0
    assert [row[:2] for row in rows[1:]] == [
        ["2", '"left"'],
        ["4", '"\'=right"'],
        ["3", '"\'=right"'],
    ]
    assert (rows[1][2], rows[3][2]) == (rows[2][2], "0.5")
    assert "no label for 2 vertices" in stderr


def test_numeric_labels_in_file_keep_their_type(tmp_path):
    (tmp_path / "labels.txt").write_text("".join(f"{6 * group} {group}\n" for group in range(11)))
    rows = to_named_rows(
        load_graph(nx.ring_of_cliques(11, 6)).label(labels=tmp_path / "labels.txt")
    )
    assert {row.vertex: row.label for row in rows} == {v: v // 6 for v in range(66) if v % 6}


def test_cora_accuracy_is_at_least_that_of_harmonic_function(data, tmp_path):
    graph, true_labels = extract_labeled_component(*load_labeled_cora(data))
    is_correct, is_baseline_correct = [], []
    store = hitspark.prepare(graph, tmp_path / "store")
    for random_seed in range(10):
        known_labels, labeled_graph = draw_labels(true_labels, 20, random_seed), graph.copy()
        nx.set_node_attributes(labeled_graph, known_labels, "label")
        actual = {
            row.vertex: row.label
            for row in to_named_rows(load_graph(store).label(labels=known_labels))
        }
        is_correct += [actual.get(v) == true_labels[v] for v in graph if v not in known_labels]
        baseline_predictions = zip(labeled_graph, harmonic_function(labeled_graph), strict=True)
        is_baseline_correct += [
            prediction == true_labels[v]
            for v, prediction in baseline_predictions
            if v not in known_labels
        ]
    assert np.mean(is_correct) >= np.mean(is_baseline_correct) > 0.7


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({1: "a", 2: "a"}, "a single class, 'a'"),
        ({1: "a", 99: "b"}, "unknown vertex '?99"),
        ([(1, "a"), (2, "b"), (1, "b")], "vertex 1 has the labels 'a' and 'b'"),
        ({1: "a", 2: None}, "a single class"),
        (dict(enumerate(range(1001))), "above the limit of 1,000"),
        ([1, 2], "^labels needs a vertex and a label in each row"),
    ],
)
def test_invalid_labels_are_rejected(stored, labels, message):
    with pytest.raises(hitspark.InputError, match=message):
        load_graph(stored(EDGE_CASE_GRAPHS[2])).label(labels=labels)


@pytest.mark.parametrize("method", ["poisson", "hitting"])
@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
def test_class_batching_does_not_change_scores(monkeypatch, method, plan):
    monkeypatch.setattr("hitspark.algorithms.label_propagation._CONVERGENCE_TOLERANCE", 0)
    graph = nx.disjoint_union(nx.connected_caveman_graph(17, 5), nx.path_graph(9))
    labels = {v: v // 5 for v in range(1, 85, 5)} | {85: 16, 93: 3}  # 89 is a tie
    predict_labels = partial(
        load_graph(graph, blocks=2).label, labels=labels, method=method, plan=plan
    )
    expected = predict_labels(horizon=6).set_index("vertex").sort_index()
    monkeypatch.setattr("hitspark.algorithms.label_propagation._CELLS_PER_BATCH", 1)
    pd.testing.assert_frame_equal(
        predict_labels(horizon=6).set_index("vertex").sort_index(), expected
    )
    assert (expected.label.nunique(), len(expected)) == (17, len(graph) - len(labels))


def test_partitioned_plan_is_selected_when_class_vectors_exceed_memory(monkeypatch, caplog):
    caplog.set_level("INFO", "hitspark")
    graph = load_graph(nx.path_graph(100))
    monkeypatch.setattr("hitspark.runners.machine.get_machine_memory", lambda: 4 * 100 * 120)
    graph.hitting_to(target=0)
    assert "plan: broadcast" in caplog.text
    assert len(graph.label(labels={0: "a", 99: "b"})) == 98
    assert "plan: partitioned (the graph and its vectors do not fit" in caplog.text

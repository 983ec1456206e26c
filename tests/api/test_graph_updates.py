"""Updates of an open graph, against dense algebra and a graph built afresh."""

import gc
import pickle
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse

import hitspark
from hitspark import InputError
from hitspark.api import graph_versions
from hitspark.runners.launcher import Launcher

PATH = [("a", "b"), ("b", "c"), ("c", "d")]


def compute_dense_pagerank(reference, weights, restart=0.15):
    nodes = sorted(reference)
    adjacency = nx.to_numpy_array(reference, nodes)
    totals = adjacency.sum(axis=1, keepdims=True)
    transitions = adjacency / np.where(totals > 0, totals, 1)
    start = [weights.get(node, 0) for node in nodes]
    ranks = np.linalg.solve(np.eye(len(nodes)) - (1 - restart) * transitions.T, start)
    return pd.Series(ranks / ranks.sum(), nodes)


def assert_push_within_bound(graph, reference, source, **options):
    frame = graph.pagerank(source=source, method="push", **options)
    expected = compute_dense_pagerank(reference, {source: 1})[frame.target]
    assert np.abs(frame.pagerank.to_numpy() - expected).max() <= frame.attrs["error_bound"]
    assert frame.attrs["error_bound"] <= options.get("rtol", 1)


def assert_same_results(graph, expected, source):
    np.testing.assert_array_equal(graph.ids, expected.ids)
    for name, options in (
        ("pagerank", {"source": source}),
        ("hitting_to", {"target": source}),
        ("hitting_to", {"target": source, "method": "push", "rtol": 1e-9}),
        ("moments", {"seed": source}),
    ):
        frames = (getattr(each, name)(**options) for each in (graph, expected))
        pd.testing.assert_frame_equal(*frames)


def apply_random_update(rng, graph, reference, ids, is_weighted):
    edges = list(reference.edges)
    chosen = [edges[index] for index in rng.permutation(len(edges))[:2]]
    operation = rng.choice(4, p=[0.5, 0.2, 0.15, 0.15])
    if operation == 0 or len(edges) < 8:
        rows = [(*rng.choice(ids, 2).tolist(), float(rng.integers(1, 9))) for _ in range(6)]
        for src, dst, weight in rows:
            previous = reference.get_edge_data(src, dst, {"weight": 0})["weight"]
            reference.add_edge(src, dst, weight=previous + weight if is_weighted else 1)
        rows = [row[: 2 + is_weighted] for row in rows]
        columns = ["src", "dst", "weight"][: 2 + is_weighted]
        graph.add_edges(pd.DataFrame(rows, columns=columns) if rng.random() < 0.3 else rows)
    elif operation == 1:
        graph.remove_edges(chosen)
        reference.remove_edges_from(chosen)
    elif operation == 2 and is_weighted:
        rows = [(*edge, rng.random() + 0.1) for edge in chosen]
        graph.set_weights(rows)
        reference.add_weighted_edges_from(rows)
    else:
        graph.remove_vertices([chosen[0][0]])
        reference.remove_node(chosen[0][0])


@pytest.mark.parametrize(
    ("undirected", "is_weighted", "id_type"),
    [(True, True, str), (True, False, int), (False, True, int), (False, False, str)],
)
def test_random_updates_match_fresh_graph(undirected, is_weighted, id_type):
    rng = np.random.default_rng(7)
    ids = [vertex if id_type is int else f"v{vertex}" for vertex in range(14)]
    reference = nx.Graph() if undirected else nx.DiGraph()
    rows = [(ids[9], ids[3], 1.0), (ids[3], ids[5], 1.0)]
    reference.add_weighted_edges_from(rows)
    rows = [row[: 2 + is_weighted] for row in rows]
    graph = hitspark.load_graph(
        rows, undirected=undirected, weight=3 if is_weighted else None, blocks=2
    )
    for step in range(60):
        apply_random_update(rng, graph, reference, ids, is_weighted)
        source = rng.choice(list(reference)).item()
        assert len(graph) == len(reference)
        assert [id in graph for id in ids] == [id in reference for id in ids]
        assert_push_within_bound(graph, reference, source, rtol=1e-7)
        if step % 20 == 19:
            assert_same_results(graph, hitspark.load_graph(reference), source)


@pytest.mark.parametrize("undirected", [True, False])
def test_push_bounds_hold_without_compaction_or_new_background(undirected, monkeypatch):
    rng = np.random.default_rng(1)
    reference = nx.gnm_random_graph(600, 2600, seed=1, directed=not undirected)
    nx.set_edge_attributes(reference, {e: rng.random() + 0.1 for e in reference.edges}, "weight")
    graph = hitspark.load_graph(reference)
    monkeypatch.delattr(graph_versions, "compact_graph")
    for _ in range(25):
        apply_random_update(rng, graph, reference, range(620), is_weighted=True)
        source = rng.choice(list(reference)).item()
        assert_push_within_bound(graph, reference, source, top=5, among=list(reference))


def test_timed_bipartite_updates_match_fresh_graph():
    rng = np.random.default_rng(3)
    log = pd.DataFrame(rng.integers(12, size=(90, 2)), columns=["user", "item"])
    log["time"] = np.arange(90)
    options = {"bipartite": True, "undirected": True, "time": "time", "half_life": 30}
    graph = hitspark.load_graph(log[:30], **options)
    graph.add_edges(log[30:60])
    graph.remove_vertices(["user:3"])
    graph.add_edges(list(log[60:].itertuples(index=False, name=None)))
    remaining = log[(log.user != 3) | (log.time >= 60)]
    expected = hitspark.load_graph(remaining, **options)
    assert "user:3" in expected
    assert_same_results(graph, expected, "user:3")
    pd.testing.assert_frame_equal(
        *(each.explain(query="user:3", seeds=["item:5"]) for each in (graph, expected))
    )
    with pytest.raises(InputError, match="could be 'user:4' or 'item:4'"):
        graph.remove_vertices([4])


@pytest.mark.parametrize(
    ("method", "argument", "message"),
    [
        ("add_edges", [("a", "x", 1), ("a", "y", -1)], "negative"),
        ("add_edges", [("a", "x"), ("a", None)], "missing|null|empty"),
        ("add_edges", [("a", "x", 1), ("a", "y", 1e300)], "weight"),
        ("remove_edges", [("a", "b"), ("a", "d")], "no edge from 'a' to 'd'"),
        ("set_weights", [("a", "b", 2), ("b", "a", 2)], "no edge from 'b' to 'a'"),
        ("set_weights", [("a", "b", 2), ("a", "b", 3)], "two different changes"),
        ("set_weights", [("a", "b")], "needs a weight"),
        ("remove_vertices", ["a", "x"], "no vertex 'x'"),
    ],
)
def test_bad_row_changes_nothing(method, argument, message):
    graph = hitspark.load_graph(PATH[:2])
    graph.add_edges(PATH[2:])
    with pytest.raises(InputError, match=message):
        getattr(graph, method)(argument)
    assert_same_results(graph, hitspark.load_graph(PATH), "c")


def test_readers_never_see_half_of_an_update():
    graph = hitspark.load_graph([(0, 1)])
    batch = [(0, vertex) for vertex in range(2, 400)]

    def update_repeatedly():
        for _ in range(150):
            graph.add_edges(batch)
            graph.remove_vertices(range(2, 400))

    def collect_row_counts(method):
        row_counts = set()
        while not writer.done():
            row_counts.add(len(graph.pagerank(source=0, method=method)))
        return row_counts

    graph.pagerank(source=0, method="push")
    with ThreadPoolExecutor(3) as pool:
        writer = pool.submit(update_repeatedly)
        row_counts = set().union(*pool.map(collect_row_counts, ["push", "auto"]))
    writer.result()
    assert row_counts == {2, 400}


def test_generator_of_edges_may_query_the_graph():
    graph = hitspark.load_graph(PATH[:1])
    graph.add_edges(PATH[1:2])
    graph.add_edges(edge for edge in PATH if edge[1] not in graph)
    assert graph.ids.tolist() == ["a", "b", "c", "d"]


def test_memory_stays_flat():
    graph = hitspark.load_graph([(0, 1)], undirected=True)

    def measure_after_churn(rounds):
        for first_id in rounds:
            ids = range(100 * first_id, 100 * first_id + 100)
            graph.add_edges([(0, id) for id in ids])
            graph.pagerank(source=0, method="push", top=1)
            graph.remove_vertices(ids)
        gc.collect()
        sys._clear_internal_caches()  # which retain the names of attributes
        return tracemalloc.get_traced_memory()[0]

    measure_after_churn(range(1, 3))
    tracemalloc.start()
    try:
        early_bytes, late_bytes = map(measure_after_churn, (range(3, 20), range(20, 170)))
    finally:
        tracemalloc.stop()
    assert late_bytes - early_bytes < 15_000 * 4  # less than an index for each id


def test_updated_graph_leaves_its_store_and_pickles_with_updates(tmp_path):
    store = hitspark.prepare(PATH[:2], tmp_path / "store", spark=Launcher())
    graph = hitspark.load_graph(store)
    graph.add_edges(PATH[2:])
    assert len(hitspark.load_graph(store)) == 3
    hitspark.prepare([("x", "y")], store, overwrite=True, spark=Launcher())
    copy = pickle.loads(pickle.dumps(graph))
    graph.remove_vertices(["a"])
    assert_same_results(copy, hitspark.load_graph(PATH), "c")
    assert graph.ids.tolist() == ["b", "c", "d"]


@pytest.mark.parametrize("is_updated", [True, False])
def test_saved_store_opens_and_appends(tmp_path, is_updated):
    rows = pd.DataFrame(PATH, columns=["src", "dst"]).assign(weight=2)
    graph = hitspark.load_graph(rows[: 2 - is_updated], undirected=True)
    if is_updated:
        graph.add_edges(rows[1:2])
    store = graph.save_store(tmp_path / "store")
    with pytest.raises(InputError, match="overwrite"):
        graph.save_store(store)
    hitspark.prepare(rows[2:], store, append=True, spark=Launcher())
    assert_same_results(hitspark.load_graph(store), hitspark.load_graph(rows, undirected=True), "c")


def test_small_inputs_need_no_directory(monkeypatch):
    monkeypatch.setattr("os.makedirs", None)
    monkeypatch.setattr("tempfile.mkdtemp", None)
    for edges in (pa.table({"src": [0], "dst": [1]}), scipy.sparse.csr_array([[0, 1], [0, 0]])):
        graph = pickle.loads(pickle.dumps(hitspark.load_graph(edges)))
        assert graph.hitting_to(target=1).hitting_time.tolist() == [1]


def test_graph_can_become_empty_and_change_id_type():
    graph = hitspark.load_graph([(1, 2)])
    graph.remove_vertices([1, 2])
    assert len(graph) == len(graph.ids) == 0
    assert graph.pagerank().empty
    with pytest.raises(InputError, match="empty graph"):
        graph.compute_stationary()
    graph.add_edges([(10, 9)])
    graph.add_edges([(9, "x")])
    assert graph.ids.tolist() == ["10", "9", "x"]
    assert graph.hitting_to(target="x").hitting_time.tolist() == [1, 2]


def test_networkx_nodes_can_be_updated():
    reference = nx.grid_2d_graph(2, 2)
    graph = hitspark.load_graph(reference)
    graph.add_edges([((1, 1), (5, 5))])
    graph.remove_vertices([(0, 0)])
    assert set(graph.ids) == {(0, 1), (1, 0), (1, 1), (5, 5)}
    assert (5, 5) in graph
    frame = graph.pagerank(personalization={(5, 5): 1}, restart=0.5, method="push", top=1)
    assert frame.target.tolist() == [(5, 5)]


@pytest.mark.parametrize("method", ["auto", "push"])
@pytest.mark.parametrize("directed", [True, False])
def test_personalization_forms_match_dense_algebra(method, directed, tmp_path):
    reference = nx.gnm_random_graph(300, 700, seed=2, directed=directed)
    graph = hitspark.load_graph(reference)
    if directed:
        graph.add_edges([(-1, 5)])
        reference.add_edge(-1, 5)
    weights = pd.Series(np.random.default_rng(0).integers(3, size=len(graph)) / 7, graph.ids)
    weights.rename_axis("vertex").rename("weight").to_csv(tmp_path / "weights.csv")
    expected = compute_dense_pagerank(reference, weights.to_dict())
    for form in (weights.to_numpy(), weights[::-1], weights.to_dict(), tmp_path / "weights.csv"):
        for job_options in ({}, {"plan": "broadcast"}):
            frame = graph.pagerank(personalization=form, method=method, rtol=1e-8, **job_options)
            actual = frame.set_index("target").pagerank.reindex(expected.index, fill_value=0)
            np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-8)
    top = graph.pagerank(personalization=weights.to_numpy(), method=method, top=5)
    assert set(top.target) == set(expected.nlargest(5).index)
    assert np.abs(top.pagerank.to_numpy() - expected[top.target]).max() <= top.attrs["error_bound"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"personalization": np.ones(3)}, "each of the graph's 4 ids"),
        ({"personalization": [1, -1, 0, 0]}, r"personalization\[1\] is -1"),
        ({"personalization": [1, np.nan, 0, 0]}, r"personalization\[1\] is nan"),
        ({"personalization": np.zeros(4)}, "every weight"),
        ({"personalization": ["a", "b"]}, "must have numbers"),
        ({"personalization": {"x": 1}}, "unknown vertex 'x'"),
        ({"personalization": {"a": 1}, "source": "b"}, "give no others"),
    ],
)
def test_bad_personalization_is_rejected(options, message):
    with pytest.raises(InputError, match=message):
        hitspark.load_graph(PATH).pagerank(**options)


def test_attrs_have_backtests_and_solves_and_survive_parquet(tmp_path):
    graph = hitspark.load_graph(nx.connected_caveman_graph(4, 30))
    frame = graph.screen(seeds=range(25))
    frame.to_parquet(tmp_path / "scores.parquet")
    assert pd.read_parquet(tmp_path / "scores.parquet").attrs["backtest"] == frame.attrs["backtest"]
    assert graph.moments(seed=0).attrs["solves"][0]["residual"] < 1e-5
    assert graph.pagerank(source=0, random_seed=5).attrs["warnings"] == ["ignored-option"]


def test_spark_frames_have_attrs(spark):
    frame = hitspark.pagerank(PATH, source="a", method="push", rtol=1e-3, spark=spark)
    assert 0 < frame.attrs["error_bound"] <= 1e-3

"""Single-query push methods against dense references, and their low-latency fast path."""

import logging
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hitspark
from hitspark import InputError, load_graph
from hitspark.algorithms.local import hitting_to, pagerank
from hitspark.engine.id_lists import vertex_lists
from tests.support.reference import (
    EDGE_CASE_GRAPHS,
    HUGE_IDS,
    TEXT_IDS,
    make_graph_from_edges,
    make_random_graph,
)

LARGER = [
    make_random_graph(3, 150, density=0.025),
    make_random_graph(4, 150, symmetric=True, density=0.02),
    make_graph_from_edges(
        "skewed", list(nx.powerlaw_cluster_graph(600, 2, 0.5, seed=1).to_directed().edges)
    ),
]
EVERY_GRAPH = pytest.mark.parametrize(
    "graph", [*EDGE_CASE_GRAPHS, *LARGER], ids=lambda graph: graph.name
)
LARGER_GRAPHS = pytest.mark.parametrize("graph", LARGER, ids=lambda graph: graph.name)
TRUNCATIONS = pytest.mark.parametrize("truncation", [{"horizon": 7}, {"discount": 0.8}], ids=str)


def compute_exact_pagerank(graph, weights, restart=0.15):
    start = pd.Series(weights).reindex(graph.ids, fill_value=0).to_numpy(float)
    ranks = np.linalg.solve(np.eye(len(start)) - (1 - restart) * graph.transition.T, start)
    return pd.Series(ranks / ranks.sum(), graph.ids)


def compute_exact_hitting_times(graph, targets, horizon=None, discount=None):
    """Return exact hitting times, via closeness: the maximum time minus the hitting time."""
    is_target = np.isin(np.array(graph.ids, object), np.array(targets, object))
    step = graph.transition * ~is_target[:, None]
    if discount:
        closeness = np.linalg.solve(np.eye(len(step)) - discount * step, is_target / (1 - discount))
        return pd.Series(1 / (1 - discount) - closeness, graph.ids)[~is_target]
    closeness = np.zeros(len(step))
    for steps_left in range(1, horizon + 1):
        closeness = step @ closeness + steps_left * is_target
    return pd.Series(horizon - closeness, graph.ids)[~is_target]


@pytest.fixture
def get_error_bound(caplog):
    """A function that returns the error bound logged by the most recent call."""
    caplog.set_level(logging.INFO, "hitspark")
    return lambda: float(re.findall(r"within (\S+) of the true", caplog.text)[-1])


@EVERY_GRAPH
@pytest.mark.parametrize("work_budget", [1, 300, 2_000_000])
@pytest.mark.parametrize("restart", [0.15, 0.01])
def test_pagerank_is_within_reported_error_bound(
    stored, monkeypatch, get_error_bound, graph, work_budget, restart
):
    monkeypatch.setattr(pagerank, "_DEFAULT_WORK", work_budget)
    loaded_graph = load_graph(stored(graph))
    for weights in [{vertex_id: 1} for vertex_id in graph.ids[:4]] + [
        {graph.ids[0]: 1, graph.ids[-1]: 4}
    ]:
        actual = loaded_graph.pagerank(sources=weights, as_set=True, method="push", restart=restart)
        actual = actual.set_index("target").pagerank.reindex(graph.ids, fill_value=0)
        assert (
            actual - compute_exact_pagerank(graph, weights, restart)
        ).abs().max() <= get_error_bound()
        assert get_error_bound() < 1e-7 or work_budget < 1000 or restart < 0.1


@EVERY_GRAPH
@TRUNCATIONS
@pytest.mark.parametrize("work_budget", [1, 10**9])
def test_hitting_time_overestimates_by_at_most_reported_bound(
    stored, monkeypatch, get_error_bound, graph, truncation, work_budget
):
    monkeypatch.setattr(hitting_to, "_DEFAULT_WORK", work_budget)
    loaded_graph = load_graph(stored(graph))
    max_time = truncation.get("horizon", 5)
    for targets in [[vertex_id] for vertex_id in graph.ids[:4]] + [[graph.ids[0], graph.ids[-1]]]:
        expected = compute_exact_hitting_times(graph, targets, **truncation)
        actual = loaded_graph.hitting_to(targets=targets, as_set=True, method="push", **truncation)
        assert set(actual.source) <= set(expected.index)
        errors = (
            actual.set_index("source").hitting_time.reindex(expected.index).fillna(max_time)
            - expected
        )
        assert errors.between(-1e-11, get_error_bound()).all()
        assert get_error_bound() < 1e-9 or work_budget == 1


def count_top_k_hits(returned_ids, exact_scores, top=10):
    """Return (number of `returned_ids` in the exact top-k, size of the exact top-k)."""
    top_scores = exact_scores[exact_scores > 1e-13].nlargest(top)
    return (exact_scores[list(returned_ids)] >= top_scores.min() * (1 - 1e-9)).sum(), len(
        top_scores
    )


@LARGER_GRAPHS
@pytest.mark.parametrize("among", [False, True])
def test_forward_and_reverse_push_recall_top_ten(stored, get_error_bound, graph, among):
    loaded_graph = load_graph(stored(graph))
    candidates = graph.ids[::5] if among else graph.ids
    options = {"method": "push", "top": 10, "among": candidates if among else None}
    forward_counts, reverse_counts = [], []
    for vertex_id in graph.ids[::7]:
        actual = loaded_graph.pagerank(source=vertex_id, **options).set_index("target").pagerank
        expected = compute_exact_pagerank(graph, {vertex_id: 1})[candidates]
        assert ((actual - expected[actual.index]).abs() <= get_error_bound()).all()
        forward_counts.append(count_top_k_hits(actual.index, expected))
        closeness = (10 - compute_exact_hitting_times(graph, [vertex_id], horizon=10)).reindex(
            candidates, fill_value=0
        )
        reverse_counts.append(
            count_top_k_hits(loaded_graph.hitting_to(target=vertex_id, **options).source, closeness)
        )
    for hit_count, relevant_count in (
        np.sum(forward_counts, axis=0),
        np.sum(reverse_counts, axis=0),
    ):
        assert hit_count >= 0.99 * relevant_count > 100


@pytest.fixture(scope="module")
def ring_graph():
    """20,000 vertices, each linked to the three on either side."""
    sources = np.arange(20_000).repeat(3)
    destinations = (sources + np.tile([1, 2, 3], 20_000)) % 20_000
    return load_graph(pd.DataFrame({"src": sources, "dst": destinations}), undirected=True)


@pytest.mark.parametrize(
    ("restart", "heavy_weight", "among"),
    [(0.5, 1, None), (0.15, 1, None), (0.15, 0.01, None), (0.5, 1e6, range(100, 300))],
)
def test_multi_source_push_matches_full_solve_top_k(
    ring_graph, get_error_bound, restart, heavy_weight, among
):
    weights = dict(enumerate(np.random.default_rng(0).uniform(0, 0.05, 20_000).tolist()))
    query = {"sources": weights | {5000: heavy_weight}, "as_set": True, "top": 7, "among": among}
    expected = ring_graph.pagerank(restart=restart, **query)
    actual = ring_graph.pagerank(restart=restart, method="push", **query)
    assert set(actual.target) == set(expected.target)
    assert actual.pagerank.tolist() == pytest.approx(
        expected.pagerank.tolist(), abs=get_error_bound()
    )


def test_many_sources_do_not_exhaust_work_budget(ring_graph, monkeypatch):
    monkeypatch.setattr(pagerank, "_DEFAULT_WORK", 20_000)
    weights = dict(enumerate(np.random.default_rng(0).random(20_000).tolist()))
    expected, actual = (
        ring_graph.pagerank(sources=weights, as_set=True, method=method)
        .set_index("target")
        .pagerank
        for method in ("auto", "push")
    )
    assert actual[expected.index].to_numpy() == pytest.approx(expected.to_numpy(), rel=0.01)


@pytest.mark.parametrize("top", [3, None])
def test_many_targets_do_not_exhaust_work_budget(ring_graph, monkeypatch, top):
    monkeypatch.setattr(hitting_to, "_MAX_WORK", 20_000)
    monkeypatch.setattr(hitting_to, "_DEFAULT_WORK", 20_000)
    query = {"targets": range(5000), "as_set": True, "among": [5012, 5015, 5018], "top": top}
    expected, actual = (
        ring_graph.hitting_to(method=method, **query) for method in ("exact", "push")
    )
    assert actual.source.tolist() == expected.source.tolist() == query["among"]
    assert actual.hitting_time.tolist() == pytest.approx(expected.hitting_time.tolist(), abs=1e-3)


@LARGER_GRAPHS
def test_rtol_controls_error_bound(stored, get_error_bound, graph):
    loaded_graph, source = load_graph(stored(graph)), graph.ids[3]
    expected, errors = compute_exact_pagerank(graph, {source: 1}), []
    for rtol in (0.1, 1e-5, 1e-10):  # 1e-10 is the default
        actual = loaded_graph.pagerank(source=source, method="push", top=5, rtol=rtol)
        assert (
            np.abs(actual.pagerank.to_numpy() - expected[actual.target]).max()
            <= get_error_bound()
            <= 1.2 * rtol
        )
        errors.append(get_error_bound())
    assert errors[0] > errors[1] > errors[2]
    expected, errors = compute_exact_hitting_times(graph, [source], discount=0.9), []
    for rtol in (0.3, 1e-7):
        actual = loaded_graph.hitting_to(target=source, method="push", discount=0.9, rtol=rtol)
        assert actual.hitting_time.tolist() == pytest.approx(
            expected[actual.source].tolist(), rel=rtol
        )
        errors.append(get_error_bound())
    assert errors[0] > 1000 * errors[1]


def test_rtol_flag_applies_when_equal_to_default(stored, command):
    arguments = "pagerank", stored(LARGER[2]), "--source", 3, "--method", "push", "--top", 3
    errors = [
        float(re.search(r"within (\S+)", command(*arguments, *flags)[2])[1])
        for flags in ([], ["--rtol", "1e-10"])
    ]
    assert errors[0] > 1e-7 > 1.2e-10 >= errors[1]


def test_push_warns_when_rtol_is_unreachable(stored, monkeypatch, caplog):
    monkeypatch.setattr(pagerank, "_MAX_WORK_WITH_RTOL", 100)
    load_graph(stored(LARGER[2])).pagerank(source=3, method="push", rtol=1e-6)
    assert "for 1 query the push reached its work limit and cannot reach rtol=1e-06" in caplog.text


def test_equivalent_vertices_tie_and_rank_by_id():
    graph = load_graph(nx.ring_of_cliques(30, 12))
    actual = graph.pagerank(source=5, method="push", top=8)
    assert actual.target.tolist() == graph.pagerank(source=5, top=8).target.tolist()
    assert actual.pagerank[3:].nunique() == 1
    assert graph.hitting_to(target=5, method="push", top=4).source.tolist() == [2, 3, 4, 6]


def test_workspace_grows_and_resets_between_queries(stored, monkeypatch):
    expected = load_graph(stored(LARGER[0])).hitting_to(target=[1, 2, 3], method="push")
    monkeypatch.setattr(hitting_to, "_INITIAL_CAPACITY", 1)
    graph = load_graph(stored(LARGER[0]))
    actual = [graph.hitting_to(target=target, method="push") for target in (1, 2, 3)]
    assert pd.concat(actual, ignore_index=True).equals(expected)


@pytest.mark.parametrize("graph", [HUGE_IDS, TEXT_IDS, LARGER[1]], ids=lambda graph: graph.name)
@pytest.mark.parametrize(
    ("name", "method"), [("pagerank", "push"), ("pagerank", "auto"), ("hitting_to", "push")]
)
def test_fast_path_equals_job_result(stored, monkeypatch, graph, name, method):
    run_query, ids = getattr(load_graph(stored(graph)), name), graph.ids
    keyword = "source" if name == "pagerank" else "target"
    members = {ids[2]: 0.3, ids[0]: 7, ids[1]: 1.1} if keyword == "source" else ids[:3]
    queries = [
        {keyword: ids[1]},
        {f"{keyword}s": members, "as_set": True, "top": 2, "among": ids[1:]},
    ]
    expected = [run_query(method=method, plan="broadcast", **query) for query in queries]
    # Every job calls this method, so only the fast path can succeed without it.
    monkeypatch.setattr("hitspark.engine.results.Result.collect_partitions", None)
    for query, frame in zip(queries, expected, strict=True):
        pd.testing.assert_frame_equal(run_query(method=method, **query), frame, check_exact=True)


def test_push_calls_into_few_modules(stored):
    graph, files = load_graph(stored(LARGER[1])), set()
    graph.pagerank(source=1, method="push", top=10)
    sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
    graph.pagerank(source=2, method="push", top=10)
    sys.setprofile(None)
    package_files = [file for file in files if file.is_relative_to(Path(hitspark.__file__).parent)]
    assert 5 < len(package_files) <= 17, package_files


def test_concurrent_pushes_match_sequential_results(stored):
    graph = load_graph(stored(LARGER[2]))

    def run_pushes(vertex):
        forward = graph.pagerank(source=vertex, method="push", top=10)
        return forward.to_csv() + graph.hitting_to(target=vertex, method="push", top=10).to_csv()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(run_pushes, range(90))) == list(map(run_pushes, range(90)))


@pytest.mark.parametrize(
    "container_type", [list, set, np.array, pd.Series, lambda ids: pd.DataFrame({"id": ids})]
)
def test_among_lookup_is_cached_until_mutation(monkeypatch, container_type):
    lookups, original = [], vertex_lists.find_vertices

    def record_lookup(*arguments):
        lookups.append(len(arguments[2]))
        return original(*arguments)

    monkeypatch.setattr(vertex_lists, "find_vertices", record_lookup)
    graph, among = load_graph(nx.path_graph(9)), container_type([2, 3, 4])
    for _ in range(2):
        assert set(graph.pagerank(source=0, method="push", among=among).target) == {2, 3, 4}
        assert set(graph.neighbors(query=0, among=among).neighbor) == {2, 3, 4}
    assert lookups.count(3) == 1
    if container_type is set:
        among ^= {2, 5}
    else:
        getattr(among, "iloc", among)[0] = 5
    assert set(graph.pagerank(source=0, method="push", among=among).target) == {3, 4, 5}


def test_push_and_among_cache_follow_replaced_store(tmp_path):
    among = [2, 3]
    graph = load_graph(hitspark.prepare(nx.DiGraph([(1, 2), (3, 1)]), tmp_path))
    assert graph.pagerank(source=1, method="push", among=among).target.tolist() == [2]
    hitspark.prepare(nx.DiGraph([(0, 2), (1, 3)]), tmp_path, overwrite=True)
    assert graph.pagerank(source=1, method="push", among=among).target.tolist() == [3]


def test_bipartite_among_resolves_to_opposite_side():
    rows = pd.DataFrame({"user": [1, 1, 2], "item": [1, 2, 2]})
    graph, among = load_graph(rows, bipartite=True, undirected=True), [1, 2]
    for source, side in (("user:1", "item"), ("item:1", "user")):
        actual = graph.pagerank(source=source, method="push", among=among)
        assert set(actual.target) == {f"{side}:1", f"{side}:2"}


@pytest.mark.parametrize("source", [99, True, 1.5, "x", [], {1: -1}, {1: float("nan")}], ids=repr)
def test_fast_path_rejects_invalid_source(source):
    with pytest.raises(InputError):
        load_graph(nx.path_graph(3)).pagerank(source=source, as_set=True, method="push")

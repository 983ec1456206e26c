"""Batch expansion of named seed sets, and the `local` expansion method."""

import logging

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hitspark
from hitspark import InputError
from hitspark.algorithms.expansion import balls
from hitspark.algorithms.expansion.networks import BallFeatures, load_networks
from hitspark.engine.broadcast import BroadcastOperator
from hitspark.filesystem.files import Location
from hitspark.runners.progress import NullCounter
from hitspark.store.store import open_store
from tests.support.reference import HUGE_IDS, UNDIRECTED

CAVEMAN_GRAPH = nx.connected_caveman_graph(12, 9)
CAVEMAN_GRAPH.add_node(500)


@pytest.fixture(scope="module")
def caveman_graph():
    return hitspark.load_graph(CAVEMAN_GRAPH, blocks=3)


def get_members_by_set(rows):
    return {
        name: sorted(group_rows.vertex[group_rows.member])
        for name, group_rows in rows.groupby("set")
    }


@pytest.mark.parametrize("method", ["refined", "local"])
def test_each_seed_set_recovers_its_clique(caveman_graph, method):
    seed_sets = {clique: [9 * clique + 3, 9 * clique + 4] for clique in range(12)}
    rows = caveman_graph.expand(seed_sets=seed_sets, method=method)
    assert list(rows.columns) == ["set", "vertex", "probability", "member"]
    assert get_members_by_set(rows) == {
        clique: sorted({*range(9 * clique, 9 * clique + 9)} - {*seeds})
        for clique, seeds in seed_sets.items()
    }
    assert caveman_graph.expand(seed_sets=seed_sets, top=2).set.tolist() == sorted(
        [*seed_sets, *seed_sets]
    )


@pytest.mark.parametrize("method", ["refined", "local", "hitmix"])
def test_batch_result_matches_single_set_result(method, caplog):
    graph = nx.disjoint_union(nx.planted_partition_graph(2, 100, 0.2, 0.03, seed=1), CAVEMAN_GRAPH)
    loaded_graph, seed_sets = hitspark.load_graph(graph), {"large": [1, 2, 3], "small": [203, 204]}
    caplog.set_level(logging.INFO, "hitspark")
    batch_result = loaded_graph.expand(seed_sets=seed_sets, method=method)
    global_solve_count = {"refined": 1, "local": 0, "hitmix": 2}[method]
    assert f"and {global_solve_count} on the whole graph" in caplog.text
    for name, seeds in seed_sets.items():
        single_result = loaded_graph.expand(seeds=seeds, method=method).query("probability > 0.1")
        group_rows = batch_result[batch_result.set == name]
        assert group_rows.vertex.tolist() == single_result.vertex.tolist()
        assert group_rows.probability.to_numpy() == pytest.approx(
            single_result.probability.to_numpy()
        )


def test_invalid_sets_are_reported_and_skipped(command, tmp_path):
    nx.write_edgelist(
        nx.compose(CAVEMAN_GRAPH, nx.Graph([(500, 500)])), tmp_path / "e.txt", data=False
    )
    (tmp_path / "sets.csv").write_text("vertex,set\n3,a\n4,a\n900,a\n901,unknown\n500,isolated\n")
    arguments = "--undirected", "--seed-sets", tmp_path / "sets.csv", "--out", tmp_path / "out.csv"
    exit_code, _, stderr = command("expand", tmp_path / "e.txt", *arguments)
    assert exit_code == 0
    assert get_members_by_set(pd.read_csv(tmp_path / "out.csv")) == {"a": [0, 1, 2, 5, 6, 7, 8]}
    assert "dropped 2 seeds not in the graph, such as '900', from 2 sets: 'a', 'unknown'" in stderr
    assert "has none of the seeds, and the result no rows, for 1 set: 'unknown'" in stderr
    assert "the seeds have no links, and the result no rows, for 1 set: 'isolated'" in stderr


def test_only_invalid_sets_yield_empty_result(caveman_graph, caplog):
    assert caveman_graph.expand(seed_sets={"a": [900]}).empty
    assert caveman_graph.expand(seed_sets={"a": range(100)}, method="local").empty
    assert "takes at most 96 seeds, so skipped 1 set: 'a'" in caplog.text


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
@pytest.mark.long
def test_spark_tasks_report_invalid_sets(spark, caveman_graph, caplog, plan):
    seed_sets = {"a": [3, 4], "isolated": [500]}
    actual = hitspark.expand(
        CAVEMAN_GRAPH, seed_sets=seed_sets, plan=plan, blocks=3, method="local"
    ).toPandas()
    expected = caveman_graph.expand(seed_sets={"a": [3, 4]}, method="local")
    pd.testing.assert_frame_equal(actual, expected, check_dtype=False)
    assert "no rows, for 1 set: 'isolated'" in caplog.text
    assert not hitspark.expand(CAVEMAN_GRAPH, seed_sets={"a": [900]}, plan=plan).count()


def test_result_is_invariant_to_other_components_and_weight_scale(caveman_graph):
    extended_graph = nx.compose(CAVEMAN_GRAPH, nx.path_graph(range(600, 900)))
    nx.set_edge_attributes(extended_graph, 1e-6, "weight")
    seed_sets = [(1, 3), (1, 20), (2, 50)]
    actual = (
        hitspark.load_graph(extended_graph).expand(seed_sets=seed_sets).set_index(["set", "vertex"])
    )
    expected = caveman_graph.expand(seed_sets=seed_sets).set_index(["set", "vertex"])
    pd.testing.assert_frame_equal(actual.sort_index(), expected.sort_index(), atol=1e-7)


@pytest.mark.parametrize("graph", [UNDIRECTED, HUGE_IDS], ids=lambda graph: graph.name)
def test_ball_weights_and_common_neighbors_match_dense_reference(stored, graph):
    store = open_store(Location.from_path(stored(graph)))
    actual = balls.extract_balls(BroadcastOperator(store, NullCounter()), [np.array([0, 4])])
    weights = graph.adjacency if store.manifest.symmetric else graph.adjacency + graph.adjacency.T
    weights = weights * (1 - np.eye(len(weights)))
    ball_weights = weights[np.ix_(actual.vertex, actual.vertex)]
    assert actual.weights.toarray() == pytest.approx(ball_weights)
    assert actual.strength == pytest.approx(weights.sum(axis=1)[actual.vertex])
    linked = (ball_weights > 0).astype(int)
    assert actual.common_neighbor_counts.tolist() == (linked @ linked)[ball_weights > 0].tolist()


def test_community_larger_than_small_ball_is_recovered():
    graph = hitspark.load_graph(nx.planted_partition_graph(12, 130, 0.15, 0.003, seed=1))
    rows = graph.expand(seeds=[0, 1, 2], method="local")
    assert len(set(rows.vertex[rows.member]) ^ set(range(3, 130))) < 6


def test_many_seeds_recover_entire_large_community():
    graph = hitspark.load_graph(nx.planted_partition_graph(5, 200, 0.15, 0.0125, seed=1))
    rows = graph.expand(seeds=range(20))
    assert sorted(rows.vertex[rows.member]) == list(range(20, 200))


def test_few_seeds_in_large_graph_need_no_global_solve(caplog):
    endpoints = np.random.default_rng(0).integers(60_000, size=(300_000, 2))
    caplog.set_level(logging.INFO, "hitspark")
    hitspark.load_graph(pd.DataFrame(endpoints), undirected=True).expand(seed_sets={1: [1, 2, 3]})
    assert "and 0 on the whole graph" in caplog.text


@pytest.mark.parametrize("has_loop", [False, True])
def test_is_large_component_matches_networkx_for_each_seed(tmp_path, monkeypatch, has_loop):
    monkeypatch.setattr(balls, "_LARGE_COMPONENT_SIZE", 60)
    graph = nx.disjoint_union_all(
        [nx.balanced_tree(4, 3), nx.cycle_graph(30), nx.balanced_tree(2, 5)]
    )
    graph.add_edges_from([(0, 0)] * has_loop)
    store = open_store(Location.from_path(hitspark.prepare(graph, tmp_path / "store")))
    operator = BroadcastOperator(store, NullCounter())
    for vertex in graph:
        is_large = len(nx.node_connected_component(graph, vertex)) > 60
        assert balls.is_large_component(operator, np.array([vertex])) == is_large


def test_local_expansion_does_not_traverse_hubs(caplog):
    graph = nx.compose(CAVEMAN_GRAPH, nx.star_graph([1000, *range(108), *range(1001, 3000)]))
    loaded_graph = hitspark.load_graph(graph)
    rows = loaded_graph.expand(seed_sets={"cave": [3, 4]})
    assert get_members_by_set(rows) == {"cave": [0, 1, 2, 5, 6, 7, 8]}
    assert loaded_graph.expand(seed=1000, method="local").empty
    caplog.set_level(logging.INFO, "hitspark")
    assert loaded_graph.expand(seed_sets={"hub": 1000}).empty  # the hub has no cohesive community
    assert "and 1 on the whole graph" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed_sets": {1: [2]}, "seed": 3}, "cannot be mixed"),
        ({"seed_sets": {1: [2]}, "plot": "plot.png"}, "plots one set's hitting times"),
        ({"seed": 1, "method": "local", "groups": 2}, "does not use groups"),
        ({"seeds": range(100), "method": "local"}, "at most 96 seeds"),
    ],
)
def test_expand_rejects_invalid_seed_set_options(caveman_graph, options, message):
    with pytest.raises(InputError, match=message):
        caveman_graph.expand(**options)


@pytest.mark.parametrize("graph", [UNDIRECTED, HUGE_IDS], ids=lambda graph: graph.name)
def test_group_features_match_dense_formulas(stored, graph):
    store = open_store(Location.from_path(stored(graph)))
    ball = balls.extract_balls(BroadcastOperator(store, NullCounter()), [np.array([0, 4])])
    belief, degree = np.random.default_rng(0).random(len(ball.vertex)), ball.degree
    features = BallFeatures(ball)
    actual = dict(zip(features.names, features.compute_features(belief), strict=True))
    transition = ball.weights.toarray() / ball.strength[:, None]
    linked = (transition > 0).astype(int)
    similarity = transition * (linked @ linked + 2) / np.sqrt(np.outer(degree + 1, degree + 1))
    share = transition @ belief
    cover = np.minimum(share * degree / np.maximum(belief.sum() - belief, 1), 2)
    expected = {
        "belief": belief,
        "log_size": np.log(belief.sum()),
        "share": share,
        "root_cover": np.sqrt(cover),
        "tight_share": similarity @ belief / similarity.sum(axis=1),  # no link leaves this ball
        "log_links": np.log1p(share * degree),
        "second_share": transition @ share,
        "triangles": transition * (linked @ linked) @ belief / np.maximum(degree - 1, 1),
    }
    for name in ("share", "root_cover", "tight_share"):
        expected[f"group_{name}"] = np.average(expected[name], weights=belief)
    for name, values in expected.items():
        assert actual[name][: len(belief)] == pytest.approx(values), name

    network = load_networks()[0]
    with pytest.raises(hitspark.HitsparkError, match="fitted to other features"):
        network._replace(feature_names=features.names[::-1]).predict_belief(features, belief)

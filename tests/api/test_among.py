"""`among` and `plain_ids`, for every command that ranks."""

import networkx as nx
import pandas as pd
import pytest

from hitspark import load_graph
from hitspark.runners.process import ProcessRunner

AMONG = [1, 3, 4, 7, 11, 12, 30]
CALLS = [
    ("hitting_from", {"source": [0, 9]}, "source", "target"),
    ("hitting_from", {"source": 0, "method": "sample", "walks": 99}, "source", "target"),
    ("hitting_from", {"source": 0, "method": "corrected"}, "source", "target"),
    ("hitting_to", {"target": [0, 9]}, "target", "source"),
    ("pagerank", {"source": [0, 9]}, "source", "target"),
    ("pagerank", {"all": True, "keep": 36}, "source", "target"),
    ("pagerank", {}, None, "target"),
    ("moments", {"seed": 0}, None, "vertex"),
    ("expand", {"seed": [0, 2]}, None, "vertex"),
    ("expand", {"seed": [0, 2], "method": "local"}, None, "vertex"),
    ("expand", {"seed_sets": {"a": [0, 2]}, "method": "hitmix"}, "set", "vertex"),
    ("label", {"labels": {0: "a", 20: "b"}}, None, "vertex"),
]


@pytest.fixture(scope="module")
def graph():
    return load_graph(nx.connected_caveman_graph(4, 9), blocks=3)


def assert_top_k_restricted(run_query, query_column, ranked_column):
    candidates = run_query(top=36).pipe(lambda rows: rows[rows[ranked_column].isin(AMONG)])
    expected = candidates.groupby(query_column).head(2) if query_column else candidates.head(2)
    assert len(expected)
    pd.testing.assert_frame_equal(run_query(top=2, among=AMONG), expected.reset_index(drop=True))


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
@pytest.mark.parametrize(("name", "options", "query_column", "ranked_column"), CALLS)
def test_top_k_is_restricted_to_among(graph, name, options, query_column, ranked_column, plan):
    assert_top_k_restricted(
        lambda **extra_options: getattr(graph, name)(**options, **extra_options, plan=plan),
        query_column,
        ranked_column,
    )


def test_push_method_respects_among(graph):
    assert_top_k_restricted(
        lambda **extra_options: graph.pagerank(source=0, method="push", **extra_options),
        "source",
        "target",
    )
    actual = graph.pagerank(all=True, method="push", among=AMONG, top=1).set_index("source").target
    assert set(actual) <= set(AMONG)
    assert actual[AMONG].tolist() == AMONG


PURCHASES = pd.DataFrame({"user": [1, 1, 2, 2, 3], "item": ["10", "9", "9", "294", "294"]})


@pytest.mark.parametrize("spill_to_files", [False, True])
def test_plain_ids_restores_type_of_single_side_column(monkeypatch, spill_to_files):
    if spill_to_files:
        monkeypatch.setattr(ProcessRunner, "max_result_bytes", 0)
    graph = load_graph(PURCHASES, bipartite=True, undirected=True)
    actual = graph.predict_links(query=1, measure="rp3beta", plain_ids=True)
    assert (actual["query"].tolist(), actual.neighbor.tolist()) == ([1], ["294"])
    assert len(actual.merge(PURCHASES, left_on="neighbor", right_on="item")) == 2


def test_plain_ids_keeps_prefixes_of_mixed_column(caplog):
    graph = load_graph(PURCHASES, bipartite=True, undirected=True)
    actual = graph.pagerank(source=1, top=2, plain_ids=True)
    assert (actual.source.tolist(), actual.target.tolist()) == ([1, 1], ["user:1", "item:9"])
    assert "the column target keeps its prefixes" in caplog.text
    assert graph.screen(seed=1, among=[2, 3], plain_ids=True).vertex.tolist() == [2, 3]

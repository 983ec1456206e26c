"""Batches of weighted vertex sets, compared with one call per set."""

import io

import networkx as nx
import pandas as pd
import pytest

from hitspark import InputError, load_graph
from tests.support.reference import make_random_graph

GRAPH = make_random_graph(5, 40, density=0.08)
SETS = {"b": {3: 1.0, 7: 4.0}, "a": {7: 2.0}} | {f"s{n}": {n: 1.0, n + 9: 0.5} for n in range(9)}
ROWS = [
    (name, vertex, weight) for name, members in SETS.items() for vertex, weight in members.items()
]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pagerank", {"plan": "broadcast"}),
        ("pagerank", {"plan": "partitioned", "restart": 0.6}),
        ("pagerank", {"method": "push", "top": 4}),
        ("hitting_from", {"plan": "partitioned", "horizon": 4}),
        ("hitting_from", {"method": "corrected", "walks": 20}),
        ("hitting_from", {"method": "sample", "walks": 200}),
        ("hitting_to", {"plan": "partitioned", "horizon": 4}),
        ("hitting_to", {"discount": 0.5, "among": range(20)}),
        ("hitting_to", {"method": "push", "top": 4}),
    ],
    ids=str,
)
def test_batched_sets_match_individual_calls(stored, name, options):
    run_query = getattr(load_graph(stored(GRAPH)), name)
    query_column, result_column = (
        ("target", "source") if name == "hitting_to" else ("source", "target")
    )
    sets = (
        {name: list(members) for name, members in SETS.items()}
        if query_column == "target"
        else SETS
    )
    actual = run_query(**{f"{query_column}_sets": sets}, **options)
    assert list(actual[query_column].unique()) == sorted(SETS)
    for label in ("a", "b", "s8"):
        expected = run_query(**{f"{query_column}s": sets[label]}, as_set=True, **options).drop(
            columns=query_column
        )
        set_rows = actual[actual[query_column] == label].drop(columns=query_column)
        set_rows, expected = (
            rows.set_index(result_column).sort_index() for rows in (set_rows, expected)
        )
        pd.testing.assert_frame_equal(set_rows, expected, rtol=0, atol=1e-10)


def test_set_input_formats_are_equivalent(stored, command, tmp_path):
    graph, table = (
        load_graph(stored(GRAPH)),
        pd.DataFrame(ROWS, columns=["set", "vertex", "weight"]),
    )
    expected = graph.pagerank(source_sets=SETS, top=3)
    table.to_csv(tmp_path / "sets.csv", index=False)
    rows_with_duplicates = [*ROWS[2:], ("b", 3), ("b", 7, 3.0), ("b", 7, 1.0), ("b", 9, 0)]
    for sets in (ROWS, rows_with_duplicates, table, tmp_path / "sets.csv"):
        pd.testing.assert_frame_equal(graph.pagerank(source_sets=sets, top=3), expected)
    arguments = "--source-sets", tmp_path / "sets.csv", "--top", 3
    printed = pd.read_csv(
        io.StringIO(command("pagerank", stored(GRAPH), *arguments)[1]), sep=r"\s+"
    )
    assert printed[["source", "target"]].equals(expected[["source", "target"]])


def test_set_name_keeps_type_and_prefix():
    rows = pd.DataFrame({"user": [1, 1, 2], "item": [5, 6, 6]})
    graph = load_graph(rows, bipartite=True, undirected=True)
    for name in (12, "user:1"):
        actual = graph.hitting_from(source_sets={name: [1, 2]}, among=[5, 6], plain_ids=True)
        assert (actual.source.tolist(), actual.target.tolist()) == ([name, name], [6, 5])


def test_invalid_sets_are_reported(caplog):
    graph, sets = load_graph(nx.path_graph(4)), {"a": [0, 99], "b": [98], "c": {1: 0}}
    with pytest.raises(InputError, match="unknown vertex '99'"):
        graph.pagerank(source_sets=sets)
    assert set(graph.pagerank(source_sets=sets, skip_unknown=True).source) == {"a"}
    assert "there are no rows for 2 sets: 'b', 'c'" in caplog.text
    with pytest.raises(InputError, match="makes one query per set; leave out source"):
        graph.hitting_from(source_sets=sets, source=1)
    with pytest.raises(InputError, match="every weight in the sets is 0"):
        graph.pagerank(source_sets={"c": {1: 0}})
    graph.hitting_to(target_sets={"a": {1: 2}})
    assert "the sets' weights are not used" in caplog.text

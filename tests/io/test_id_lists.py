"""Reading lists of vertices, pairs and labels, and resolving their ids."""

import gzip

import networkx as nx
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from hitspark import InputError, load_graph
from hitspark.io.id_lists.reader import open_list
from hitspark.io.roles import EDGE_ROLES, LABEL_ROLES, VERTEX_ROLES
from hitspark.runners.launcher import Launcher
from tests.support.reference import HUGE_IDS, TEXT_IDS, to_named_rows


@pytest.fixture
def read_list(tmp_path):
    """A function that returns the rows of a list; a single-column row becomes a scalar."""

    def read_rows(content, roles=VERTEX_ROLES):
        if isinstance(content, str | bytes):
            path = tmp_path / "list"
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
            content = path
        table = open_list(Launcher(), content, roles, "list").read({}).table
        rows = [tuple(row.values()) for row in table.to_pylist()]
        return [row[0] if len(row) == 1 else row for row in rows]

    return read_rows


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1\n2\n", [1, 2]),
        ("7", [7]),
        ("# seeds\r\n 1 \r\n\r\n2\r\n", [1, 2]),
        ("ID\r1\r2", [1, 2]),
        ("account\n1\n2\n", [1, 2]),
        ("My seeds\nvertex\n1\n2\n", [1, 2]),
        (gzip.compress("source\nZoë\n".encode("utf-16")), ["Zoë"]),
        ("Jon Snow\nArya Stark\n", ["Jon Snow", "Arya Stark"]),
        ("Apollo 11\nApollo 13\n", ["Apollo 11", "Apollo 13"]),
        ("Lee, Ann\nRoe, Bo\n", ["Lee, Ann", "Roe, Bo"]),
        ('"Lee, Ann"\n"#tag"\n', ["Lee, Ann", "#tag"]),
        ("ann\nname\nbob\n", ["ann", "name", "bob"]),
        ("ann\nname\n", ["ann", "name"]),
        ("007\n7\n", ["007", "7"]),
        (",0\n0,ann\n1,bob\n", ["ann", "bob"]),
        ("note,vertex\nx,1\ny,2\n", [1, 2]),
        ("node,name\n1,ann\n2,bob\n", [1, 2]),
        ("vertex;weight\nann;0,5\nbob;2\n", [("ann", 0.5), ("bob", 2)]),
        ('{"id": 1}\n{"id": 2}\n', [1, 2]),
        ([1, 2], [1, 2]),
        (np.array([1, 2], np.int32), [1, 2]),
        (pd.Series(["a", "b"]), ["a", "b"]),
        (pd.DataFrame({"x": [1, 2]}), [1, 2]),
    ],
    ids=repr,
)
def test_vertex_list_variants_yield_expected_ids(read_list, content, expected):
    assert read_list(content) == expected


def test_pair_and_label_lists(read_list):
    assert (
        read_list("Target;Source\r\n2;1\r\n", EDGE_ROLES)
        == read_list([(1, 2)], EDGE_ROLES)
        == [(1, 2)]
    )
    assert read_list("1\t2\n3\t4\n", EDGE_ROLES) == [(1, 2), (3, 4)]
    assert (
        read_list("class,node\nred,1\n", LABEL_ROLES)
        == read_list({1: "red"}, LABEL_ROLES)
        == [(1, "red")]
    )
    assert read_list("1 red\n2 blue\n", LABEL_ROLES) == [(1, "red"), (2, "blue")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2,3\n", "ids on one line"),
        ("ann\n#tag\n", "may be a comment or an id"),
        ("id,weight\n1,-2\n", "line 2: the weight is negative"),
    ],
)
def test_invalid_lists_are_rejected(read_list, content, message):
    with pytest.raises(InputError, match=message):
        read_list(content)


def test_id_is_resolved_regardless_of_type(stored, tmp_path):
    def resolve_sources(graph, **options):
        return {
            row.source
            for row in to_named_rows(load_graph(stored(graph)).hitting_from(top=1, **options))
        }

    assert resolve_sources(HUGE_IDS, source=[str(2**53 + 1), -(2**63)]) == {2**53 + 1, -(2**63)}
    assert resolve_sources(TEXT_IDS, source=7) == {"7"}
    pq.write_table(pa.table({"id": ["007", "NA", "007"]}), tmp_path / "ids.parquet")
    assert resolve_sources(TEXT_IDS, sources=tmp_path / "ids.parquet", source="v1") == {
        "007",
        "NA",
        "v1",
    }
    with pytest.raises(InputError, match=rf"vertex '-05' \(and 2 more: 'x', '{2**63}'\)"):
        resolve_sources(HUGE_IDS, source=["-05", -5, "x", 2**63])


WEIGHTED_EDGES = pd.DataFrame(
    [(1, 2, 2), (1, 3, 5), (2, 3, 1), (3, 1, 4), (3, 4, 3), (4, 5, 1), (5, 1, 2)],
    columns=["src", "dst", "weight"],
)


@pytest.mark.parametrize(
    ("content", "personalization"),
    [
        ("1\n4\n99\n", {1: 1, 4: 1}),
        ("1 0.75\n4 0.25\n", {1: 3, 4: 1}),
        ("1,0.75\n99,0.5\n4,0.25\n", {1: 3, 4: 1}),
        ("1.0\n4.0\n", {1: 1, 4: 1}),
    ],
)
def test_source_set_file_matches_networkx_pagerank(tmp_path, caplog, content, personalization):
    (path := tmp_path / "list").write_text(content)
    actual = load_graph(WEIGHTED_EDGES).pagerank(sources=path, as_set=True, skip_unknown=True)
    graph = nx.from_pandas_edgelist(WEIGHTED_EDGES, "src", "dst", True, nx.DiGraph)
    expected = nx.pagerank(graph, personalization=personalization, tol=1e-12, max_iter=999)
    assert dict(zip(actual.target, actual.pagerank, strict=True)) == pytest.approx(expected)
    assert ("skipped 1 unknown id of 3" in caplog.text) == ("99" in content)


def test_unknown_ids_are_rejected_unless_skip_unknown(tmp_path, command):
    graph = load_graph(WEIGHTED_EDGES, undirected=True)
    with pytest.raises(InputError, match="skip_unknown=True ignores unknown ids"):
        graph.neighbors(query=[1, 99])
    with pytest.raises(InputError, match="none of the list's 1 id"):
        graph.neighbors(query=[99], skip_unknown=True)
    labels = {1: "a", 4: "b", 99: "c"}
    assert set(graph.label(labels=labels, skip_unknown=True).label) <= {"a", "b"}
    (tmp_path / "pairs").write_text("1,2\n99,2\n")
    model = graph.embed(tmp_path / "model")
    exit_code, stdout, stderr = command(
        "distance", model, "--pairs", tmp_path / "pairs", "--skip-unknown"
    )
    assert exit_code == 0
    assert len(stdout.splitlines()) == 2
    assert "skipped 1 pair with an unknown id" in stderr


@pytest.mark.parametrize(
    "content",
    [
        "id,label\n1,a\n2,\n3,\\N\n4,b\n",
        "1 a\n2\n4 b\n",
        {1: "a", 2: None, 3: " ", 4: "b"},
        pd.DataFrame({"id": [1, 2, 4], "y": ["a", np.nan, "b"]}),
    ],
    ids=repr,
)
def test_blank_labels_are_dropped(read_list, content):
    assert read_list(content, LABEL_ROLES) == [(1, "a"), (4, "b")]


def test_encoding_applies_only_to_non_utf8_lists(tmp_path):
    graph = load_graph(nx.path_graph(6))
    for encoding in ("gbk", "utf-8"):
        (tmp_path / "labels").write_text("vertex,label\n1,\u7ea2\u961f\n4,\u84dd\u961f\n", encoding)
        actual = graph.label(labels=tmp_path / "labels", encoding="gbk")
        assert set(actual.label) == {"\u7ea2\u961f", "\u84dd\u961f"}


@pytest.mark.parametrize(
    "content", ["item\n1\n", "Item_ID\n1\n", "note,item_id\nx,1\n", "item\n1\nb\n"]
)
def test_header_selects_bipartite_side(tmp_path, content):
    edges = pd.DataFrame({"user": ["1", "2", "1"], "item": ["1", "1", "b"]})
    (tmp_path / "list").write_text(content)
    graph = load_graph(edges, bipartite=True, undirected=True)
    column_options = {"id_column": "item_id"} if "note" in content else {}
    assert set(graph.neighbors(queries=tmp_path / "list", **column_options)["query"]) - {
        "item:b"
    } == {"item:1"}


def test_empty_result_logs_reason(caplog):
    graph = load_graph(pd.DataFrame({"src": [1, 2], "dst": [2, 3]}))
    assert graph.label(labels={1: 0, 2: -1, 3: -1}).empty
    assert "every vertex has a label already; if one such as -1 stands for unknown" in caplog.text
    assert graph.hitting_from(source=3).empty
    assert "there are no rows, since no walk" in caplog.text


@pytest.mark.parametrize(
    ("options", "expected", "expects_warning"),
    [
        ({"queries": [1, 9]}, {"item:1", "item:9"}, False),
        ({"queries": [1, 3]}, {"user:1", "user:3"}, False),
        ({"queries": [1, 2]}, {"user:1", "user:2"}, True),
        ({"queries": [1, 3, 9]}, {"user:1", "user:3", "item:9"}, True),
        ({"query": 3, "among": [1, 2]}, {"item:1", "item:2"}, False),
        ({"query": 9, "among": [1, 2]}, {"user:1", "user:2"}, False),
        ({"query": 3, "among": [1, 3]}, {"user:1"}, False),
    ],
    ids=str,
)
def test_ambiguous_bipartite_ids_resolve_to_inferred_side(
    caplog, options, expected, expects_warning
):
    edges = pd.DataFrame({"user": [1, 1, 2, 2, 3], "item": [1, 2, 2, 9, 1]})
    actual = load_graph(edges, bipartite=True, undirected=True).neighbors(**options)
    assert set(actual["neighbor" if "among" in options else "query"]) == expected
    assert caplog.text.count("both sides have") == expects_warning

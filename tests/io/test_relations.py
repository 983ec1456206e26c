"""Heterogeneous graphs built from several `Relation` tables."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import hitspark
from benchmarks.graphs import read_adjacency
from hitspark import Relation
from hitspark.runners.launcher import Launcher

TITLE_WORDS = pd.DataFrame(
    [("the", 1), ("the", 2), ("the", 3), ("walk", 1), ("walk", 2), ("walk", 2), ("graph", 1)],
    columns=["word", "paper"],
)


def collect_weights(frame):
    rows = frame.collect()
    assert frame.columns == ["src", "dst", "weight"]
    assert len({row[:2] for row in rows}) == len(rows)
    return {(src, dst): weight for src, dst, weight in rows}


def add_reverse_arcs(arcs, reverse=1):
    """Return `arcs` and their reversals, whose weights are multiplied by `reverse`."""
    return arcs | {(dst, src): reverse * weight for (src, dst), weight in arcs.items()}


def test_entity_graph_weights_match_thesis(spark, tmp_path):
    (tmp_path / "authors.csv").write_text("src,dst\n1,1\n1,2\n2,1\n")
    citations = spark.createDataFrame([(1, 2), (1, 3)], "citing long, cited long")
    relations = [
        Relation.words(TITLE_WORDS, max_frequency=2),
        Relation.citations(citations),
        Relation.authors(tmp_path / "authors.csv"),
    ]
    word_arcs = {
        ("paper:1", "word:walk"): 1 / 3,
        ("paper:1", "word:graph"): 2 / 3,
        ("paper:2", "word:walk"): 1,
    }
    author_arcs = {
        ("paper:1", "author:1"): 5,
        ("paper:1", "author:2"): 5,
        ("paper:2", "author:1"): 10,
    }
    citation_arcs = add_reverse_arcs({("paper:1", "paper:2"): 5, ("paper:1", "paper:3"): 5}, 0.1)
    self_loops = {
        (leaf, leaf): weight
        for leaf, weight in {"word:graph": 20 / 3, "author:2": 50, "paper:3": 5}.items()
    }
    expected = add_reverse_arcs(word_arcs | author_arcs) | citation_arcs | self_loops
    assert collect_weights(hitspark.entity_graph(relations)) == pytest.approx(expected)


def test_overlapping_weighted_arcs_are_summed(spark):
    table = pa.table({"src": [1, 1, 1, 2, 2], "dst": [2, 2, 1, 1, 3], "weight": [1, 2, 1, 5, 0]})
    graph = hitspark.entity_graph([Relation(table, "a", "a", total=8, reverse=0.5)], leaf_loop=0)
    assert collect_weights(graph) == {
        ("a:1", "a:2"): 6 + 4,
        ("a:2", "a:1"): 8 + 3,
        ("a:1", "a:1"): 2,
    }


def test_keyword_search(spark):
    edges = hitspark.entity_graph([Relation.words(TITLE_WORDS)])
    papers = edges.select("src").where("src LIKE 'paper:%'")
    actual = hitspark.neighbors(
        edges, query=["word:walk", "word:graph"], as_set=True, measure="from", among=papers
    )
    assert [row.neighbor for row in actual.collect()] == ["paper:1", "paper:2", "paper:3"]


@pytest.mark.parametrize(
    ("make_relations", "message"),
    [
        (lambda: [], "one or more hitspark.Relation"),
        (lambda: [Relation(TITLE_WORDS, "a:b", "c")], "a name with no colon"),
        (lambda: [Relation.words(TITLE_WORDS, total=0)], "total must be above 0"),
        (
            lambda: [Relation.words(TITLE_WORDS, reverse=float("nan"))],
            "reverse must be a finite number",
        ),
        (
            lambda: [Relation.words(TITLE_WORDS, reading={"undirected": True})],
            "undirected does not apply",
        ),
        (lambda: [Relation.words(pa.table({"paper": [1], "word": [""]}))], "null or empty"),
    ],
)
def test_invalid_relations_are_rejected(spark_on_demand, make_relations, message):
    with pytest.raises(hitspark.InputError, match=message):
        hitspark.entity_graph(make_relations())


def read_adjacency_arcs(store):
    ids, arcs = read_adjacency(store)
    return {(ids[src], ids[dst]): arcs[src, dst] for src, dst in zip(*arcs.nonzero(), strict=True)}


@pytest.fixture
def relation_flags(tmp_path, monkeypatch):
    """The --relation flags for a payments file and a logins file in the working directory."""
    monkeypatch.chdir(tmp_path)
    Path("pay:ments.csv").write_text(
        "payer,payee,amount,day\n1,2,30,5\n1,3,10,6\n2,3,5,7\n9,1,1,0\n"
    )
    Path("logins.csv").write_text("device,account_id\n1,1\n1,3\n7,1\n7,2\n")
    return (
        "--relation",
        "pay:ments.csv:account:account",
        "--relation",
        "logins.csv:account:device:4",
    )


def test_prepare_command_joins_relations_without_spark(relation_flags, command):
    flags = "--weight", "amount", "--time", "day", "--since", 5, "--undirected"
    assert command("prepare", *relation_flags, "store", *flags)[0] == 0
    payment_weights = {(1, 2): 0.75, (1, 3): 0.25, (2, 3): 1}
    login_weights = {(1, 1): 2, (1, 7): 2, (3, 1): 4, (2, 7): 4}
    expected = {
        (f"account:{src}", f"account:{dst}"): weight
        for (src, dst), weight in payment_weights.items()
    }
    expected |= {
        (f"account:{src}", f"device:{dst}"): weight for (src, dst), weight in login_weights.items()
    }
    assert read_adjacency_arcs("store") == add_reverse_arcs(expected)

    graph = hitspark.load_graph("store")
    actual = graph.hitting_to(target=7, among=[1, 2], plain_ids=True)
    assert (actual.source.tolist(), actual.target.tolist()) == ([2, 1], [7, 7])
    assert graph.pagerank(sources=pd.DataFrame({"device": [1]})).source[0] == "device:1"
    with pytest.raises(hitspark.InputError, match="could be 'account:1' or 'device:1'"):
        graph.pagerank(source=1)


def test_half_life_decays_relation_rows():
    events = pd.DataFrame({"a": [1, 1, 1], "b": [2, 3, 3], "t": [10, 8, 8]})
    graph = hitspark.load_graph([Relation(events, "a", "b")], time="t", half_life=1)
    assert graph.explain(query="a:1", seeds=["b:2", "b:3"]).probability.tolist() == pytest.approx(
        [2 / 3, 1 / 3]
    )


def test_spark_and_process_runners_compute_same_weights(spark, tmp_path):
    relations = [
        Relation.words(TITLE_WORDS),
        Relation.citations(pd.DataFrame({"a": [1], "b": [2]})),
    ]
    local_store = hitspark.prepare(relations, tmp_path, spark=Launcher())
    assert collect_weights(hitspark.entity_graph(relations)) == read_adjacency_arcs(local_store)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--relation", "logins.csv:account"], "takes FILE:SOURCE:TARGET"),
        (["--relation", "nowhere.csv:a:b"], "does not exist"),
        (["--relation", "logins.csv:a=who:b"], "has no column 'who'"),
        (["--weight", "price"], "no relation has a column 'price'"),
        (["--bipartite"], "omit --bipartite"),
        (["--append"], "none can be appended"),
        (["logins.csv"], "takes EDGES and STORE, or --relation"),
    ],
)
def test_prepare_command_rejects_invalid_relation_arguments(
    relation_flags, command, arguments, message
):
    exit_code, _, stderr = command("prepare", *relation_flags, *arguments, "store")
    assert exit_code == 2, stderr
    assert message in stderr

"""Tests of `explain` against exhaustive path enumeration, and of its plot."""

import json
import logging
import math
from itertools import pairwise
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import collect_run_metadata
from hitspark import InputError, load_graph
from tests.support import reference


def enumerate_paths(graph, query, seeds, horizon):
    """Return {path: probability} for the simple paths from `query` to its first seed."""
    probabilities, arcs = graph.transition, graph.adjacency.copy()
    arcs[seeds] = 0
    paths = nx.all_simple_paths(nx.DiGraph(arcs), query, seeds, horizon)
    return {
        tuple(path): math.prod(probabilities[step] for step in pairwise(path)) for path in paths
    }


def compute_absorption_probabilities(graph, query, seeds, horizon):
    absorbing = graph.transition
    absorbing[seeds] = np.eye(len(absorbing))[seeds]
    return np.linalg.matrix_power(absorbing, horizon)[query, seeds]


@pytest.mark.parametrize("random_seed", range(12))
def test_explain_returns_most_probable_paths(random_seed):
    graph = reference.make_random_graph(
        random_seed,
        18,
        weighted=random_seed % 4 > 0,
        symmetric=random_seed % 2 == 0,
        density=0.15 + random_seed % 3 / 10,
    )
    seeds, horizon, top = [3, 10, 16][: 1 + random_seed % 3], 2 + random_seed % 5, 7
    with collect_run_metadata() as metadata:
        actual = load_graph(graph.to_table(), blocks=2).explain(
            query=graph.ids, seeds=seeds, horizon=horizon, top=top
        )
    assert list(actual.columns) == ["query", "rank", "seed", "path", "probability", "share"]
    assert len(actual)
    for query, arrivals in enumerate(metadata["arrivals"]):
        other_seeds = [seed for seed in seeds if seed != query]
        rows, paths = (
            actual[actual["query"] == query],
            enumerate_paths(graph, query, other_seeds, horizon),
        )
        expected_paths = sorted(paths, key=lambda path: (-float(f"{paths[path]:.13g}"), path))[:top]
        assert list(map(tuple, rows.path)) == expected_paths
        assert rows.seed.tolist() == [path[-1] for path in expected_paths]
        assert rows.probability.tolist() == pytest.approx(
            [paths[path] for path in expected_paths], rel=1e-11
        )
        probabilities = compute_absorption_probabilities(graph, query, other_seeds, horizon)
        assert (rows.share * probabilities.sum()).tolist() == pytest.approx(
            rows.probability.tolist()
        )
        assert {
            entry["seed"]: entry["share"] * arrivals["chance"] for entry in arrivals["seeds"]
        } == (
            pytest.approx(
                {seed: p for seed, p in zip(other_seeds, probabilities, strict=True) if p}
            )
        )


def test_clique_with_single_exit_has_one_path():
    edges = nx.to_pandas_edgelist(nx.lollipop_graph(60, 1))
    assert load_graph(edges, undirected=True).explain(query=59, seed=60).path.tolist() == [[59, 60]]


def test_paths_through_hub_are_found():
    edges = pd.DataFrame({"src": 0, "dst": np.arange(1, 200_001)})
    actual = load_graph(edges, undirected=True).explain(query=5, seeds=[9, 7], horizon=4)
    assert actual.path.tolist() == [[5, 0, 7], [5, 0, 9]]
    assert actual.share.tolist() == pytest.approx([1 / (4 - 2e-5)] * 2)


def test_absorption_is_sampled_above_arc_limit(monkeypatch, caplog):
    edges = pd.DataFrame(np.random.default_rng(0).integers(20_000, size=(200_000, 2)))
    graph, options = load_graph(edges, undirected=True), {"query": 0, "seeds": range(1, 200)}
    exact = graph.explain(**options)
    monkeypatch.setattr("hitspark.algorithms.explanation.first_passage.MAX_ARCS_PER_STEP", 100_000)
    sampled = graph.explain(**options)
    assert sampled.probability.equals(exact.probability)
    assert 0 < abs(sampled.share[0] / exact.share[0] - 1) < 0.05
    assert "by sampling, with a standard error of" in caplog.text


def test_log_reports_arrival_probabilities_and_unreachable_seeds(caplog):
    caplog.set_level(logging.INFO, "hitspark")
    edges = pd.DataFrame({"src": list("qqq"), "dst": list("abc"), "weight": [3, 1, 4]})
    load_graph(edges).explain(query=["q", "c"], seeds=["a", "b"])
    assert "probability 0.5; of those arrivals, 75.0% at 'a', 25.0% at 'b'" in caplog.text
    assert "no walk from 'c' reaches a seed within 10 steps; a larger horizon" in caplog.text


def test_special_characters_in_ids_are_preserved_in_csv_and_plot(command, tmp_path):
    ids = ["$x^2$", "<b>&\\frac", "=1+1,\x1b"]
    edges = pd.DataFrame({"src": ids[:2], "dst": ids[1:], "weight": [1200.5, 3]})
    edges.to_parquet(tmp_path / "edges")
    arguments = "explain", tmp_path / "edges", "--query", ids[0], "--seed", ids[2]
    assert command(*arguments, "--plot", tmp_path / "p.svg", "--out", tmp_path / "p.csv")[0] == 0
    assert json.loads(pd.read_csv(tmp_path / "p.csv").path[0]) == ids
    texts = {"".join(node.itertext()) for node in ElementTree.parse(tmp_path / "p.svg").iter()}
    assert {*ids[:2], "=1+1,\\x1b", "1,200.5", "100%"} <= texts
    assert command(*arguments, "--horizon", 1, "--plot", tmp_path / "none.png")[0] == 0
    assert (tmp_path / "none.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(InputError, match="draws the paths of one query"):
        load_graph(edges).explain(query=ids[:2], seed=ids[2], plot=tmp_path / "two.png")

"""Tests of global and personalized PageRank against NetworkX and closed forms."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from benchmarks.harness import collect_run_metadata
from hitspark import ConvergenceError, InputError, load_graph
from tests.support.reference import EDGE_CASE_GRAPHS, HUGE_IDS, UNDIRECTED, to_named_rows


def compute_networkx_pagerank(graph, restart=0.15, personalization=None):
    networkx_graph = nx.relabel_nodes(nx.DiGraph(graph.adjacency), dict(enumerate(graph.ids)))
    return nx.pagerank(networkx_graph, 1 - restart, personalization, max_iter=10_000, tol=1e-15)


def assert_ranks(rows, expected):
    actual = {row.target: row.pagerank for row in rows}
    assert {vertex: actual.get(vertex, 0) for vertex in expected} == pytest.approx(
        expected, abs=1e-10
    )
    assert rows == sorted(rows, key=lambda row: (-row.pagerank, row.target))


@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
def test_global_and_personalized_pagerank_match_networkx(stored, graph):
    rows = to_named_rows(load_graph(stored(graph)).pagerank())
    assert {row.source for row in rows} == {None}
    assert_ranks(rows, compute_networkx_pagerank(graph))
    rows = to_named_rows(load_graph(stored(graph)).pagerank(sources=graph.ids, restart=0.05))
    for source in graph.ids:
        assert_ranks(
            [row for row in rows if row.source == source],
            compute_networkx_pagerank(graph, 0.05, {source: 1}),
        )


@pytest.mark.parametrize("weights", [None, {-5: 1, 2**63 - 1: 2}])
def test_partitioned_plan_matches_networkx(stored, weights):
    options = {"sources": weights, "as_set": True, "restart": 0.5, "plan": "partitioned"}
    rows = to_named_rows(load_graph(stored(HUGE_IDS)).pagerank(**options))
    assert_ranks(rows, compute_networkx_pagerank(HUGE_IDS, 0.5, weights))
    assert to_named_rows(load_graph(stored(HUGE_IDS)).pagerank(top=3, **options)) == rows[:3]


def test_cycle_matches_closed_form():
    rows = to_named_rows(load_graph(nx.cycle_graph(5, nx.DiGraph)).pagerank(source=0, restart=0.2))
    assert [row.pagerank for row in rows] == pytest.approx(0.2 * 0.8 ** np.arange(5) / (1 - 0.8**5))


def test_nonconvergence_and_zero_restart_raise_errors(stored):
    with pytest.raises(ConvergenceError, match="PageRank did not converge in 3 iterations"):
        load_graph(stored(UNDIRECTED)).pagerank(max_iterations=3)
    with pytest.raises(InputError, match=r"^restart must be"):
        load_graph(stored(UNDIRECTED)).pagerank(restart=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"restart": 1e-300}, "restart below 1e-15"),
        ({"rtol": 5e-324}, "rtol must be at least 1e-300"),
        ({"all": True, "keep": 20, "restart": 1e-6}, "restart below 0.0001"),
    ],
)
def test_out_of_range_options_are_rejected(stored, options, message):
    with pytest.raises(InputError, match=message):
        load_graph(stored(UNDIRECTED)).pagerank(**options)


def test_extreme_options_converge_or_raise(stored):
    graph = load_graph(stored(UNDIRECTED))
    assert graph.pagerank(rtol=1e-300).pagerank.sum() == pytest.approx(1)
    with pytest.raises(ConvergenceError, match="in 9 iterations"):
        graph.pagerank(rtol=1e-300, restart=1e-15, max_iterations=9)


def solve_and_check_residual(graph, expected, **options):
    """Assert that the residual bounds the L1 error, and return (iterations, residual)."""
    with collect_run_metadata() as metadata:
        actual = graph.pagerank(source=0, **options).set_index("target").pagerank
    error = actual.sub(expected, fill_value=0).abs().sum()
    assert error <= metadata["solve"]["residual"] + 1e-12
    return metadata["solve"]["iterations"], metadata["solve"]["residual"]


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
def test_solver_stops_at_rtol(plan):
    """On a long cycle, each iteration multiplies the error by exactly 1 - `restart`."""
    graph = load_graph(nx.cycle_graph(200, nx.DiGraph), blocks=2)
    expected = pd.Series(0.15 * 0.85 ** np.arange(200) / (1 - 0.85**200))
    for rtol in (0.3, 1e-2, 1e-6):
        _, bound = solve_and_check_residual(graph, expected, rtol=rtol, plan=plan)
        assert 0.85 * rtol < bound <= rtol


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
@pytest.mark.parametrize(("restart", "max_iterations"), [(0.15, 60), (0.01, 220)])
def test_undirected_graph_converges_faster_than_power_iteration(plan, restart, max_iterations):
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(9, 9))
    adjacency = nx.to_numpy_array(grid)
    step = (1 - restart) * adjacency / adjacency.sum(axis=0)
    expected = pd.Series(restart * np.linalg.inv(np.eye(81) - step)[:, 0])
    iterations, bound = solve_and_check_residual(
        load_graph(grid, blocks=2), expected, restart=restart, plan=plan
    )
    assert bound <= 1e-10
    assert iterations <= max_iterations < np.log(1e-10) / np.log(1 - restart) / 2

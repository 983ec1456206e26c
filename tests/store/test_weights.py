"""Weights near the limits of the float64 range."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hitspark
from hitspark import ConvergenceError, load_graph
from tests.support.warning_codes import get_warnings

EDGES = nx.to_pandas_edgelist(nx.karate_club_graph())
EXTREME_WEIGHT_EDGES = EDGES.assign(
    weight=10.0 ** np.random.default_rng(0).choice([-200, 0, 200], len(EDGES))
)
QUERIES = [
    ("hitting_to", {"target": 0}),
    ("hitting_from", {"source": 0, "method": "corrected"}),
    ("pagerank", {"source": 0}),
    ("moments", {"seed": 0}),
    ("expand", {"seed": [0, 1], "method": "hitmix"}),
    ("expand", {"seed": [0, 1]}),
    ("label", {"labels": {0: "a", 33: "b"}}),
    ("neighbors", {"query": 0}),
    ("neighbors", {"query": 0, "method": "hybrid"}),
    ("neighbors", {"all": True}),
    ("neighbors", {"all": True, "method": "pruned"}),
    ("predict_links", {"query": 0, "measure": "commute"}),
]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("scale", [2.0**-900, 2.0**900])
def test_results_are_invariant_to_weight_scale(scale, caplog):
    unscaled, scaled = (
        load_graph(EDGES.assign(weight=EDGES.weight * factor), undirected=True)
        for factor in (1.0, scale)
    )
    for method_name, options in QUERIES:
        pd.testing.assert_frame_equal(
            *(getattr(graph, method_name)(**options) for graph in (unscaled, scaled))
        )
    assert not get_warnings(caplog, "weight-ratio-limit")


def test_extreme_weight_ratio_is_logged_when_store_is_queried(tmp_path, caplog):
    store = hitspark.prepare(EXTREME_WEIGHT_EDGES, tmp_path / "store", undirected=True)
    caplog.clear()
    load_graph(store).neighbors(query=0)
    assert "from 1e-200 to 1e+200, a ratio beyond the limit of 1e+30" in caplog.text


@pytest.mark.parametrize(
    "options", [{}, {"measure": "commute"}, {"measure": "rp3beta"}, {"keep": 34}], ids=str
)
def test_existing_links_are_excluded_regardless_of_weight(options):
    graph = load_graph(EXTREME_WEIGHT_EDGES, undirected=True)
    predictions = graph.predict_links(all=True, **options)
    neighbors = graph.neighbors(query=0, exclude_linked=True)
    for rows in (predictions, neighbors):
        assert len(rows)
        assert not any(
            map(nx.karate_club_graph().has_edge, rows["query"], rows.neighbor, strict=True)
        )


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("max_direct_vertices", [2000, 0])
def test_hitmix_returns_no_nan_or_raises_convergence_error(monkeypatch, max_direct_vertices):
    monkeypatch.setattr("hitspark.engine.solvers.direct.MAX_DIRECT_VERTICES", max_direct_vertices)
    graph, error_count = load_graph(EXTREME_WEIGHT_EDGES, undirected=True), 0
    for seed in range(0, 34, 3):
        try:
            actual = graph.expand(seed=seed, method="hitmix", max_iterations=300)
        except ConvergenceError:
            error_count += 1
        else:
            assert not actual.isna().any(axis=None)
    assert error_count

"""Components that are unreachable from a query do not affect its result."""

import networkx as nx
import pandas as pd
import pytest

import hitspark

SEEDS = [0, 2, 4]
CALLS = {
    "hitting_from": {"sources": SEEDS, "method": "order1"},
    "hitting_to": {"targets": SEEDS},
    "neighbors": {"queries": SEEDS},
    "pagerank": {"sources": SEEDS, "top": 30},
    "moments": {"seeds": SEEDS},
    "expand": {"seeds": SEEDS},
    "expand one": {"seed": 0},
    "expand groups": {"seeds": SEEDS, "groups": 2},
    "expand hitmix": {"seeds": SEEDS, "method": "hitmix", "samples": 20},
    "label": {"labels": {0: "a", 2: "a", 100: "b"}},
    "predict_links": {"queries": SEEDS, "measure": "commute"},
    "predict_links rp3beta": {"queries": SEEDS, "measure": "rp3beta"},
}


@pytest.fixture(scope="module", params=[False, True], ids=["undirected", "directed"])
def graphs(request):
    """A graph on even ids, and a copy with extra components (pairs, clique, path) on odd ids."""
    communities = nx.planted_partition_graph(4, 25, 0.3, 0.03, seed=1, directed=request.param)
    unreachable = nx.disjoint_union_all(
        [*[nx.path_graph(2)] * 150, nx.complete_graph(30), nx.path_graph(90)]
    )
    reachable = nx.relabel_nodes(communities, lambda vertex: 2 * vertex)
    combined = reachable.copy()
    combined.add_edges_from((2 * u + 1, 2 * v + 1) for u, v in unreachable.edges)
    return hitspark.load_graph(reachable), hitspark.load_graph(combined, blocks=3)


@pytest.mark.parametrize("name", CALLS)
def test_unreachable_components_do_not_change_result(graphs, name):
    expected, actual = (getattr(graph, name.split()[0])(**CALLS[name]) for graph in graphs)
    if "vertex" in actual:
        actual = actual[actual.vertex % 2 == 0]
        expected, actual = (
            rows.sort_values("vertex", ignore_index=True) for rows in (expected, actual)
        )
    assert len(expected) > 20
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-6, atol=1e-8)

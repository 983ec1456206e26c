"""Contract tests that every link measure in `MEASURES` must pass."""

import inspect

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import hitspark
from hitspark.algorithms.link_prediction import MEASURES, PRUNABLE_MEASURES
from tests.support.reference import ReferenceGraph, make_random_graph

GRAPH = make_random_graph(21, 45, density=0.15)
NON_DEFAULT_OPTIONS = {"horizon": 3, "restart": 0.6, "walks": 30, "beta": 0.9}

# Measures that need timestamps are covered by test_temporal_link_prediction.py.
pytestmark = pytest.mark.parametrize(
    "name",
    [name for name, measure_type in MEASURES.items() if not measure_type.needs_times],
)


@pytest.fixture
def predict(stored, name):
    def predict_links(graph=GRAPH, blocks=2, **options):
        query_options = {"all": True} if "keep" in options else {"query": graph.ids}
        loaded_graph = hitspark.load_graph(stored(graph, blocks))
        return loaded_graph.predict_links(measure=name, top=4, **query_options, **options)

    return predict_links


def test_predictions_are_new_links_sorted_by_score(predict):
    actual = predict()
    assert actual["query"].nunique() > 30
    assert (actual["query"] != actual.neighbor).all()
    assert not GRAPH.adjacency[actual["query"], actual.neighbor].any()
    assert (actual.score > 0).all()
    assert actual.score.nunique() > 1
    sorted_rows = actual.sort_values(["query", "score", "neighbor"], ascending=[True, False, True])
    assert sorted_rows.index.is_monotonic_increasing
    assert (actual["rank"] == actual.groupby("query").cumcount() + 1).all()


def test_predictions_are_independent_of_plan_and_blocks(predict, name):
    if MEASURES[name].broadcast_requirement:
        with pytest.raises(hitspark.InputError, match="needs the whole graph"):
            predict(plan="partitioned")
    plan = "broadcast" if MEASURES[name].broadcast_requirement else "partitioned"
    pd.testing.assert_frame_equal(predict(blocks=3, plan=plan), predict(blocks=1))


def test_weights_affect_only_weighted_measures(predict, name):
    unweighted = ReferenceGraph("unweighted", GRAPH.ids, 1.0 * (GRAPH.adjacency > 0))
    ignores_weights = MEASURES[name].needs_simple_graph or not MEASURES[name].needs_edges
    assert predict(unweighted).equals(predict()) == ignores_weights


def test_supported_options_change_result_and_others_warn(predict, name, caplog):
    default_result, supported_options = predict(), MEASURES[name].get_option_defaults()
    assert set(supported_options) <= set(NON_DEFAULT_OPTIONS)
    for keyword, value in NON_DEFAULT_OPTIONS.items():
        caplog.clear()
        if keyword == "horizon" and keyword not in supported_options:
            with pytest.raises(hitspark.InputError, match="horizon does not apply"):
                predict(horizon=value)
            continue
        is_same = predict(**{keyword: value}).equals(default_result)
        assert (
            is_same
            == (f"{keyword} is ignored" in caplog.text)
            == (keyword not in supported_options)
        )


def test_keep_equal_to_vertex_count_matches_exact_scores(predict, name):
    if name not in PRUNABLE_MEASURES:
        with pytest.raises(hitspark.InputError, match="keep does not apply"):
            predict(keep=45)
        return
    pruned, exact = predict(keep=45), predict()
    if name == "learned":  # With `keep`, it selects among fewer walks.
        assert len(pruned.merge(exact, on=["query", "neighbor"])) > len(exact) / 3
    else:
        np.testing.assert_allclose(pruned.score, exact.score, rtol=1e-4)


def test_auc_on_held_out_clique_edges(name):
    graph = hitspark.load_graph(nx.connected_caveman_graph(10, 8))
    (auc,) = graph.evaluate_links(measures=name).auc
    if MEASURES[name].needs_edges:
        assert auc > 0.9
    else:
        assert 0.3 < auc < 0.6


def test_measure_appears_in_help_docstring_and_signatures(name, command, capsys):
    with pytest.raises(SystemExit):
        command("predict-links", "--help")
    assert name in "".join(capsys.readouterr().out.split())
    assert f'"{name}"' in hitspark.predict_links.__doc__
    for function in (hitspark.predict_links, hitspark.evaluate_links):
        assert set(MEASURES[name].get_option_defaults()) <= set(
            inspect.signature(function).parameters
        )


@pytest.mark.parametrize("keep", [None, 45])
def test_among_filters_before_top_k(stored, name, keep):
    options = {"all": True, "measure": name, "keep": keep if name in PRUNABLE_MEASURES else None}
    graph, among = hitspark.load_graph(stored(GRAPH)), list(range(0, 45, 3))
    actual = graph.predict_links(among=among, top=2, **options)
    unfiltered = graph.predict_links(top=45, **options)
    expected = unfiltered[unfiltered.neighbor.isin(among)].groupby("query").head(2)
    assert actual.neighbor.isin(among).all()
    assert list(actual["query"]) == list(expected["query"])
    if name != "hybrid":  # Its search continues until the top-k is stable.
        np.testing.assert_allclose(actual.score, expected.score, rtol=1e-4)


@pytest.mark.parametrize("keep", [None, 45])
def test_zero_weight_edge_is_never_predicted(predict, name, keep):
    top_predictions = predict().query("rank == 1")
    zero_weight_edges = pd.DataFrame(
        {"src": top_predictions["query"], "dst": top_predictions.neighbor, "weight": 0.0}
    )
    graph = hitspark.load_graph(
        pd.concat([GRAPH.to_table().to_pandas(), zero_weight_edges]), blocks=3
    )
    actual = graph.predict_links(
        all=True, measure=name, top=3, keep=keep if name in PRUNABLE_MEASURES else None
    )
    assert actual["query"].nunique() > 30
    assert actual.merge(top_predictions, on=["query", "neighbor"]).empty

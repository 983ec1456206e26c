"""`hitting-from` by the sampling methods "sample" and "corrected"."""

import logging
import shutil
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import hitspark
from hitspark import InputError, load_graph
from hitspark.algorithms.hitting import monte_carlo, return_table
from hitspark.kernels.walks import build_alias_rows
from tests.support.reference import (
    EDGE_CASE_GRAPHS,
    HUGE_IDS,
    TEXT_IDS,
    UNDIRECTED,
    assert_times,
    compute_all_times,
    make_graph_from_edges,
    to_named_rows,
)

FORMAT_1_STORE = Path(__file__).parents[1] / "formats" / "store-1"


def compute_exact_times(graph, horizon):
    """Return the exact times by (source id, target id)."""
    times = compute_all_times(graph.transition, horizon)
    return {
        (source, target): times[i, j]
        for i, source in enumerate(graph.ids)
        for j, target in enumerate(graph.ids)
        if i != j
    }


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.long
def test_alias_table_matches_arc_probabilities(seed):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(0, rng.choice([0, 1, 8]), rng.integers(1, 40))
    neighbors = np.arange(len(weights), dtype=np.int32)
    threshold, primary, alias = (
        build_alias_rows(np.array([0, len(neighbors)]), neighbors, weights).reshape(-1, 3).T
    )
    # Each slot selects its primary with probability threshold / 2^31, and otherwise its alias.
    slot_probabilities = np.append(threshold, 2.0**31 - threshold) / 2**31
    probabilities = np.bincount([*primary, *alias], slot_probabilities)
    assert probabilities / len(neighbors) == pytest.approx(weights / weights.sum(), abs=1e-8)


@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
def test_sample_errors_match_standard_error(stored, graph):
    expected = compute_exact_times(graph, 6)
    actual = load_graph(stored(graph)).hitting_from(
        sources=graph.ids, horizon=6, method="sample", walks=20_000
    )
    assert_times(actual, expected, 6, tolerance=0.08)
    interior_rows = [row for row in to_named_rows(actual) if 1.5 < row.hitting_time < 5.9]
    z_scores = [
        (row.hitting_time - expected[row[:2]]) / row.standard_error for row in interior_rows
    ]
    assert abs(np.mean(z_scores)) < 0.25
    assert 0.8 < np.std(z_scores) < 1.2


@pytest.mark.parametrize(
    "source_options", [{"source": [-5, 2**31]}, {"sources": {-5: 1, 2**53 + 9: 3}, "as_set": True}]
)
def test_sample_depends_only_on_random_seed(stored, monkeypatch, source_options):
    def sample_rows(blocks, plan, seed=7):
        options = {
            "method": "sample",
            "walks": 300,
            "horizon": 5,
            "random_seed": seed,
            "plan": plan,
        }
        return to_named_rows(
            load_graph(stored(HUGE_IDS, blocks)).hitting_from(**source_options, **options)
        )

    expected = sample_rows(1, "broadcast")
    assert (
        sample_rows(7, "partitioned")
        == sample_rows(2, "broadcast")
        == expected
        != sample_rows(1, "broadcast", seed=8)
    )
    monkeypatch.setattr(monte_carlo, "_VISITS_PER_ROUND", 600)  # forces several rounds
    assert sample_rows(2, "partitioned") == sample_rows(2, "broadcast") == expected


def test_sampled_set_matches_weighted_mean_of_members(stored):
    times = compute_all_times(UNDIRECTED.transition)
    actual = load_graph(stored(UNDIRECTED)).hitting_from(
        sources={0: 1, 1: 3}, as_set=True, method="sample"
    )
    assert_times(
        actual, {(None, j): (times[0, j] + 3 * times[1, j]) / 4 for j in range(2, 24)}, 10, 0.1
    )


def test_epsilon_and_delta_determine_walk_count(stored, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    options = {"method": "sample", "epsilon": 0.05, "delta": 0.01}
    actual = load_graph(stored(TEXT_IDS)).hitting_from(sources=TEXT_IDS.ids, **options)
    assert "1,696 walks from each source" in caplog.text  # log(2 * 24 / 0.01) / (2 * 0.05 ** 2)
    assert_times(actual, compute_exact_times(TEXT_IDS, 10), 10, tolerance=0.05 * 10)


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
@pytest.mark.parametrize("method", ["sample", "corrected"])
def test_walks_terminate_at_dangling_vertex(stored, method, plan):
    store = stored(make_graph_from_edges("short path", [(0, 1), (1, 2)]), 5)
    options = {"method": method, "plan": plan, "walks": 3}
    rows = to_named_rows(load_graph(store).hitting_from(source=[0, 2], horizon=5, **options))
    assert [row[:3] for row in rows] == [(0, 1, 1), (0, 2, 2)]
    assert to_named_rows(load_graph(store).hitting_from(source=0, horizon=1, **options)) == []


@pytest.mark.parametrize("graph", EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
def test_corrected_is_exact_at_horizon_4_and_accurate_at_10(stored, graph):
    options = {"sources": graph.ids, "method": "corrected"}
    assert_times(
        load_graph(stored(graph)).hitting_from(horizon=4, **options),
        compute_exact_times(graph, 4),
        4,
    )
    actual = load_graph(stored(graph)).hitting_from(walks=50_000, **options)
    assert_times(actual, compute_exact_times(graph, 10), 10, tolerance=0.04)


def test_return_table_is_independent_of_plan(stored, monkeypatch):
    monkeypatch.setattr(return_table, "_WALKERS_PER_ROUND", 500)
    options = {"source": -5, "method": "corrected", "horizon": 6, "walks": 50, "random_seed": 3}
    broadcast_rows = to_named_rows(load_graph(stored(HUGE_IDS, 1)).hitting_from(**options))
    actual = load_graph(stored(HUGE_IDS, 2)).hitting_from(plan="partitioned", **options)
    assert_times(actual, {row[:2]: row[2] for row in broadcast_rows}, 6)


def test_return_table_is_cached_until_store_is_overwritten(tmp_path, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    store = hitspark.prepare(nx.karate_club_graph(), tmp_path / "store")
    for horizon in (10, 10, 7):
        load_graph(store).hitting_from(source=0, method="corrected", horizon=horizon)
    assert caplog.text.count("sampling a return") == 1
    assert caplog.text.count("using the store's") == 2
    hitspark.prepare(nx.path_graph(3), store, overwrite=True)
    assert not (Path(store) / "derived").exists()


def test_corrupt_return_table_is_rejected(tmp_path):
    store = shutil.copytree(FORMAT_1_STORE, tmp_path / "store")
    (table_file,) = store.glob("derived/*/from-000000000000.parquet")
    # Another seed gives a cache key that no earlier test has loaded.
    table_directory = table_file.parent.rename(str(table_file.parent).replace("seed0", "seed5"))
    (table_directory / table_file.name).write_bytes(b"PAR1")
    with pytest.raises(InputError, match="is damaged; delete it"):
        load_graph(store).hitting_from(source="a", method="corrected", random_seed=5)


def test_format_1_return_table_is_reused(tmp_path, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    store = shutil.copytree(FORMAT_1_STORE, tmp_path / "store")
    times = load_graph(store).hitting_from(source="a", method="corrected")
    assert to_named_rows(times)[-1] == ("a", "b", 3.25)
    assert "using the store's return table" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "approx", "walks": 10}, "walks does not apply to method='approx'"),
        ({"method": "corrected", "epsilon": 0.1}, "^epsilon does not apply"),
        ({"method": "corrected", "horizon": 5000}, "from 1 to 1,000"),
        ({"method": "sample", "walks": 10**12}, "from 1 to 100,000,000"),
        ({"method": "sample", "walks": 10, "epsilon": 0.1}, "leave out walks"),
        ({"method": "sample", "epsilon": 1e-300}, "needs over 100,000,000 walks"),
        ({"method": "sample", "delta": 0}, "^delta must be"),
    ],
)
def test_sampling_methods_reject_invalid_options(stored, options, message):
    with pytest.raises(InputError, match=message):
        load_graph(stored(UNDIRECTED)).hitting_from(source=0, **options)

"""Seed set expansion with the `refined` and `hitmix` methods."""

import logging
import re

import networkx as nx
import numpy as np
import pytest
from matplotlib import image

import hitspark
from hitspark import InputError, load_graph
from hitspark.algorithms.expansion import expander
from tests.support.reference import HUGE_IDS, UNDIRECTED, ReferenceGraph, to_named_rows
from tests.support.warning_codes import get_warnings

METHODS = pytest.mark.parametrize("method", ["refined", "hitmix"])


def make_planted_partition(name, group_count, group_size, p_in, p_out, directed=False):
    graph = nx.planted_partition_graph(
        group_count, group_size, p_in, p_out, seed=1, directed=directed
    )
    return ReferenceGraph(
        name, sorted(graph), nx.to_numpy_array(graph, sorted(graph)), is_weighted=False
    )


TWO_GROUPS = make_planted_partition("two groups", 2, 100, 0.25, 0.03)


def compute_f1_score(frame, expected_members):
    members = {row.vertex for row in to_named_rows(frame) if row.member}
    return 2 * len(members & set(expected_members)) / (len(members) + len(expected_members))


@METHODS
def test_both_plans_recover_planted_community(stored, method):
    options = {"seeds": range(10), "method": method}
    result = load_graph(stored(TWO_GROUPS, 1)).expand(**options)
    assert list(result.columns) == ["vertex", "probability", "member", "mean", "variance"]
    assert compute_f1_score(result, range(10, 100)) > 0.95
    broadcast = result.set_index("vertex")
    assert broadcast.probability.is_monotonic_decreasing
    assert broadcast.probability.iloc[0] > 0.9 > 0.1 > broadcast.probability.iloc[-1]
    assert sorted(broadcast.index) == list(range(10, 200))
    partitioned = load_graph(stored(TWO_GROUPS, 3)).expand(plan="partitioned", **options)
    partitioned = partitioned.set_index("vertex").loc[broadcast.index]
    assert np.allclose(partitioned.astype(float), broadcast.astype(float), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed_count", [1, 3, 10])
def test_refined_recovers_one_small_community_among_many(stored, seed_count):
    result = load_graph(stored(make_planted_partition("many groups", 20, 30, 0.4, 0.005))).expand(
        seeds=range(seed_count)
    )
    assert compute_f1_score(result, range(seed_count, 30)) > 0.95


def test_refined_uses_direction_and_weights(stored):
    directed = make_planted_partition("directed groups", 4, 50, 0.2, 0.01, directed=True)
    assert (
        compute_f1_score(load_graph(stored(directed)).expand(seeds=range(6)), range(6, 50)) > 0.95
    )
    is_same_group = np.arange(80)[:, None] // 20 == np.arange(80) // 20
    weighted = ReferenceGraph(
        "weighted communities",
        list(range(80)),
        np.where(is_same_group, 1e-3, 1e-4) * (1 - np.eye(80)),
    )
    assert compute_f1_score(load_graph(stored(weighted)).expand(seeds=range(4)), range(4, 20)) == 1


def test_hitmix_matches_reference_em(stored):
    result = load_graph(stored(TWO_GROUPS)).expand(seeds=range(10), method="hitmix", groups=2)
    log_variance = np.log1p(result["variance"] / result["mean"] ** 2).to_numpy()
    log_mean = np.log(result["mean"]).to_numpy() - log_variance / 2
    sample_count = 10 * log_variance.mean() / log_mean.var()
    responsibilities = np.array([log_mean < log_mean.mean(), log_mean >= log_mean.mean()])
    for _ in range(300):
        component_sizes = responsibilities.sum(axis=1, keepdims=True)
        squared_deviations = (
            log_variance + (log_mean - responsibilities @ log_mean[:, None] / component_sizes) ** 2
        )
        component_variances = (responsibilities * squared_deviations).sum(
            axis=1, keepdims=True
        ) / component_sizes
        log_joint = (
            np.log(component_sizes)
            - sample_count
            * (np.log(component_variances) + squared_deviations / component_variances)
            / 2
        )
        responsibilities = np.exp(log_joint - np.logaddexp(*log_joint))
    assert result.probability.to_numpy() == pytest.approx(responsibilities[0], abs=2e-3)


def test_pseudo_sampling_converges_and_is_reproducible(stored):
    def run_hitmix(samples, seed=0, blocks=2):
        options = {"method": "hitmix", "groups": 2, "samples": samples, "random_seed": seed}
        return load_graph(stored(TWO_GROUPS, blocks)).expand(seeds=range(10), **options)

    assert (
        compute_f1_score(run_hitmix(100_000), range(10, 100))
        > 0.95
        > compute_f1_score(run_hitmix(25), range(10, 100))
    )
    first, same_seed, other_seed = (
        run_hitmix(100, seed, blocks).sort_values("vertex").probability.to_numpy()
        for seed, blocks in ((0, 2), (0, 1), (1, 2))
    )
    assert first == pytest.approx(same_seed, abs=1e-6)
    assert first != pytest.approx(other_seed, abs=1e-2)


def test_hitmix_logs_mixture_components(stored, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    load_graph(stored(TWO_GROUPS)).expand(seeds=range(10), method="hitmix")
    assert re.search(r"where lower is better, is -?[\d.]+ with 1 group, ", caplog.text)
    assert "into 2 groups: 4" in caplog.text
    assert not get_warnings(caplog, "no-group")


@METHODS
def test_warns_when_no_community_is_significant(stored, caplog, method):
    result = load_graph(stored(make_planted_partition("no groups", 2, 100, 0.3, 0.3))).expand(
        seeds=range(40), method=method
    )
    assert get_warnings(caplog, "no-group")
    assert (len(result), result.member.sum()) == (160, 0)


@pytest.mark.parametrize("method", ["refined", "hitmix", "local"])
def test_seeds_from_unrelated_communities_yield_no_members(method):
    graph = load_graph(nx.planted_partition_graph(40, 25, 0.4, 0.001, seed=1))
    seed_sets = {"unrelated": [0, 200, 400, 600, 800], "related": [0, 1, 2, 3, 4]}
    assert not graph.expand(seeds=seed_sets["unrelated"], method=method).member.any()
    members = graph.expand(seed_sets=seed_sets, method=method).query("member")
    assert set(members["set"]) == {"related"}
    assert set(members.vertex) >= set(range(5, 25))


@pytest.mark.parametrize("seed_count", [3, 5, 30])
def test_graph_without_communities_yields_no_members(seed_count):
    graph = load_graph(nx.barabasi_albert_graph(1500, 3, seed=2))
    rng = np.random.default_rng(seed_count)
    seed_sets = {name: rng.choice(1500, seed_count, replace=False).tolist() for name in "abcd"}
    assert not graph.expand(seed_sets=seed_sets).member.any()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas")
def test_split_half_solves_preserve_result_rows_on_spark(stored, spark):
    query = {"seeds": [0, 1, 2, 100, 101, 102], "plan": "partitioned", "spark": spark}
    rows = hitspark.expand(stored(TWO_GROUPS, 2), **query).collect()
    assert (len(rows), sum(row.member for row in rows)) == (194, 0)


@pytest.mark.parametrize(("plan", "blocks"), [("broadcast", 1), ("partitioned", 3)])
def test_split_half_test_confirms_community_when_rank_test_fails(stored, monkeypatch, plan, blocks):
    monkeypatch.setattr(expander, "has_significant_ranks", lambda *_: False)
    graph = load_graph(stored(TWO_GROUPS, blocks))
    assert compute_f1_score(graph.expand(seeds=range(6), plan=plan), range(6, 100)) > 0.95
    assert not graph.expand(seeds=[0, 1, 2, 100, 101, 102], plan=plan).member.any()


@METHODS
def test_vertices_that_cannot_reach_seeds_have_zero_probability(stored, method):
    rows = to_named_rows(load_graph(stored(UNDIRECTED)).expand(seed=0, method=method, threshold=0))
    assert {row[1:] for row in rows if row.vertex % 3} == {(0, False, np.inf, np.inf)}
    assert any(row.member for row in rows)
    rows = to_named_rows(load_graph(nx.DiGraph([(0, 1), (1, 2)])).expand(seed=0, method=method))
    assert [row[:3] for row in rows] == [(1, 0, False), (2, 0, False)]


def test_isolated_component_is_the_community():
    graph = nx.disjoint_union(nx.complete_graph(6), nx.karate_club_graph())
    assert compute_f1_score(load_graph(graph).expand(seed=0), range(1, 6)) == 1


@METHODS
def test_probability_decreases_along_short_path(method):
    result = load_graph(nx.path_graph(4)).expand(seed=0, method=method).sort_values("vertex")
    first, second, third = result.probability
    assert 1 >= first > second > third >= 0
    assert first - third > 0.1


@METHODS
@pytest.mark.parametrize("leaves", [1, 5])
def test_leaves_of_seed_are_members_with_equal_probability(leaves, method):
    result = load_graph(nx.star_graph(leaves)).expand(seed=0, method=method)
    assert result.member.tolist() == [True] * leaves
    assert result.probability.nunique() == 1


def test_walks_that_cannot_reach_seeds_restart_uniformly(stored):
    graph, seed = HUGE_IDS, 4
    can_reach_seed = np.linalg.matrix_power(graph.transition + np.eye(24), 24)[:, seed] > 0
    transient = np.flatnonzero(can_reach_seed & (np.arange(24) != seed))
    transient_transition = graph.transition[np.ix_(transient, transient)]
    restart_probability = 1 - transient_transition.sum(axis=1) - graph.transition[transient, seed]
    assert restart_probability.max() > 0.01
    system = (
        np.eye(len(transient))
        - transient_transition
        - restart_probability[:, None] / len(transient)
    )
    mean = np.linalg.solve(system, np.ones(len(transient)))
    second_moment = np.linalg.solve(system, 2 * mean - 1)
    result = load_graph(stored(graph)).expand(seed=graph.ids[seed]).set_index("vertex")
    result = result.loc[[graph.ids[vertex] for vertex in transient]]
    assert result["mean"].to_numpy() == pytest.approx(mean, rel=1e-6)
    assert result["variance"].to_numpy() == pytest.approx(second_moment - mean**2, rel=1e-6)


def test_plot_distinguishes_members_from_nonmembers(command, stored, tmp_path):
    arguments = ["expand", stored(TWO_GROUPS), "--seed", 1, 2, 3, "--plot", tmp_path / "plot.png"]
    exit_code, stdout, _ = command(*arguments)
    assert (exit_code, len(stdout.splitlines())) == (0, 21)
    red, _, blue, _ = image.imread(tmp_path / "plot.png").transpose(2, 0, 1)
    columns = np.nonzero(blue - red > 0.4)[1]
    assert len(columns) > 1000
    assert np.median(columns) < 0.7 * red.shape[1]  # members have the lower means
    assert (command(*arguments)[0], command(*arguments, "--overwrite")[0]) == (2, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": 1}, "unless it is auto, groups must be"),
        ({"groups": "many"}, "groups must be"),
        ({"threshold": 2}, "threshold must be"),
        ({"plot": "plot.jpg"}, "must end in .png"),
        ({"rtol": 0}, "rtol must be"),
    ],
)
def test_expand_rejects_invalid_options(stored, options, message):
    with pytest.raises(InputError, match=message):
        load_graph(stored(UNDIRECTED)).expand(seed=0, **options)

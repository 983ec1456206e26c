"""`screen`: features against dense references, backtest metrics, and absence of label leakage."""

import json
import logging

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

from benchmarks.harness import collect_run_metadata
from benchmarks.screening import compute_average_precision, load_tolokers
from hitspark import InputError, load_graph
from hitspark.algorithms.screening.folds import SeedFolds
from tests.support import reference
from tests.support.warning_codes import get_warnings

PLANS = ["broadcast", "partitioned"]


def compute_dense_features(graph, seeds, horizon):
    symmetric_adjacency = graph.adjacency
    if (symmetric_adjacency != symmetric_adjacency.T).any():
        symmetric_adjacency = symmetric_adjacency + symmetric_adjacency.T
    degree, start = (
        symmetric_adjacency.sum(axis=1),
        np.isin(range(len(symmetric_adjacency)), seeds) / len(seeds),
    )
    transition = symmetric_adjacency / degree[:, None]
    pagerank = sum(
        0.15 * 0.85**t * start @ np.linalg.matrix_power(transition, t) for t in range(1, 25)
    )
    return {
        "degree": degree,
        "hitting_to": reference.compute_times_to(graph.transition, seeds, horizon),
        "pagerank": pagerank,
        "pagerank_over_degree": pagerank / degree * degree.sum(),
    }


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("seed_count", [10, 20])
@pytest.mark.parametrize("graph", reference.EDGE_CASE_GRAPHS, ids=lambda graph: graph.name)
def test_features_average_over_folds_that_hold_out_the_vertex(stored, graph, seed_count, plan):
    seeds = np.sort(np.random.default_rng(0).permutation(24)[:seed_count])
    result = load_graph(stored(graph, 3)).screen(
        seeds=[graph.ids[index] for index in seeds], horizon=6, plan=plan
    )
    assert list(result.columns[:4]) == ["vertex", "rank", "score", "is_seed"]
    assert result["rank"].tolist() == list(range(1, 25))
    assert result.equals(result.sort_values(["score", "vertex"], ascending=[False, True]))
    result = result.set_index("vertex").loc[graph.ids]
    assert np.flatnonzero(result.is_seed).tolist() == seeds.tolist()
    folds = SeedFolds(seeds, 0).get_fold_masks(np.arange(24)) >> np.arange(16)[:, None] & 1
    features_by_fold = [
        compute_dense_features(graph, seeds[is_held_out[seeds] == 0], 6) for is_held_out in folds
    ]
    for name in features_by_fold[0]:
        expected = np.average(
            [features[name] for features in features_by_fold], axis=0, weights=folds
        )
        assert result[name].to_numpy() == pytest.approx(expected, abs=1e-10), name
    if seed_count < 20:  # non-seed vertices then use all the seeds
        start = result.is_seed.to_numpy() / seed_count
        is_unlabeled, times = start == 0, reference.estimate_times_from(graph.transition, start, 6)
        assert result.hitting_from[is_unlabeled].to_numpy() == pytest.approx(times[is_unlabeled])
        times = reference.compute_times_to(graph.transition, seeds, 6)
        assert result.hitting_to[is_unlabeled].to_numpy() == pytest.approx(times[is_unlabeled])


def test_single_seed_ranks_path_with_unreachable_vertices_last(caplog):
    edges = pd.DataFrame(
        [(vertex, vertex + 1) for vertex in (0, 1, 2, 3, 7)], columns=["src", "dst"]
    )
    result = load_graph(edges, undirected=True).screen(seed=0)
    assert result.vertex.tolist() == [1, 2, 3, 4, 0, 7, 8]
    assert result.score.tolist()[-3:] == [0, 0, 0]
    assert "so the score is a fixed one" in caplog.text


@pytest.fixture(scope="module")
def community_edges():
    """Edges of 8 communities of 150 vertices; the first community is fraudulent."""
    graph = nx.planted_partition_graph(8, 150, 0.05, 0.003, seed=1)
    return nx.to_pandas_edgelist(graph)


@pytest.mark.parametrize("undirected", [True, False])
def test_features_do_not_leak_random_seed_labels(caplog, undirected):
    rng = np.random.default_rng(0)
    graph = load_graph(pd.DataFrame(rng.integers(12000, size=(60000, 2))), undirected=undirected)
    shuffled_vertices = rng.permutation(graph.pagerank().target)
    result = graph.screen(seeds=shuffled_vertices[:1500], trusted=shuffled_vertices[1500:2500])
    for flag in ("is_seed", "is_trusted"):
        for name, column in result.select_dtypes("number").drop(columns="vertex").items():
            labeled_values, unlabeled = column[result[flag]], column[~result[flag]]
            auc = (
                mannwhitneyu(labeled_values, unlabeled).statistic
                / len(labeled_values)
                / len(unlabeled)
            )
            assert auc == pytest.approx(0.5, abs=0.03), (flag, name)
    assert get_warnings(caplog, "no-signal")


def test_backtest_metrics_match_result_table(community_edges, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    with collect_run_metadata() as metadata:
        result = load_graph(community_edges, undirected=True).screen(seeds=range(40))
    backtest, seeds = metadata["backtest"], result[result.is_seed]
    higher_score_counts = np.array(
        [(result.score[~result.is_seed] > score).sum() for score in seeds.score]
    )
    assert backtest["measures"][backtest["used"]] == pytest.approx(
        {
            "average_precision": compute_average_precision(result.score, result.is_seed),
            "in_top_100": np.mean(higher_score_counts < 100),
            "in_top_1_percent": np.clip(
                (len(result) - 40) / 100 - higher_score_counts, 0, 1
            ).mean(),
        },
        abs=1e-3,
    )
    assert backtest["measures"]["degree alone"]["average_precision"] < 0.1
    assert {"PageRank", "the hitting time to the seeds", "the fitted mix"} < set(
        backtest["measures"]
    )
    assert "degree alone has an average precision of" in caplog.text
    assert not get_warnings(caplog, "no-signal")
    unlabeled = result[~result.is_seed]
    assert compute_average_precision(unlabeled.score, unlabeled.vertex < 150) > 0.85


def test_classifier_is_selected_when_seeds_are_not_a_community(community_edges):
    """Fraudulent accounts pay a few unlabeled mule accounts, and never each other."""
    rng, fraud_accounts = np.random.default_rng(0), np.arange(0, 1200, 10)
    mules = pd.DataFrame(
        {"source": fraud_accounts.repeat(2), "target": rng.integers(2000, 2030, 240)}
    )
    graph, scores = load_graph(pd.concat([community_edges, mules]), blocks=3), []
    for plan in PLANS:
        with collect_run_metadata() as metadata:
            result = graph.screen(seeds=fraud_accounts[::2], plan=plan)
        assert metadata["backtest"]["used"] == "the fitted mix"
        unlabeled = result[~result.is_seed]
        assert (
            compute_average_precision(unlabeled.score, unlabeled.vertex.isin(fraud_accounts)) > 0.7
        )  # random baseline: 0.05
        scores.append(result.set_index("vertex").score.sort_index().to_numpy())
    assert scores[0] == pytest.approx(scores[1], rel=1e-4)


def test_trusted_vertices_improve_precision(community_edges):
    graph = load_graph(community_edges, undirected=True)

    def compute_precision(**trusted):
        result = graph.screen(seeds=[*range(10), *range(150, 154)], **trusted)
        unlabeled = result[~result.is_seed]
        return compute_average_precision(unlabeled.score, unlabeled.vertex < 150)

    assert compute_precision(trusted=range(160, 190)) > compute_precision() + 0.02
    with pytest.raises(InputError, match="seeds and trusted share 1 vertex, such as 3"):
        graph.screen(seeds=[2, 3], trusted=[3, 4])


@pytest.mark.parametrize("plan", PLANS)
def test_top_and_among_filter_the_full_ranking(community_edges, plan):
    graph, among = load_graph(community_edges, undirected=True, blocks=4), range(100, 1200, 7)
    full_ranking = graph.screen(seeds=range(9)).query("vertex in @among")
    result = graph.screen(seeds=range(9), among=among, top=50, plan=plan)
    assert result.vertex.tolist() == full_ranking.vertex.tolist()[:50]
    assert result["rank"].tolist() == list(range(1, 51))


def test_command_applies_time_window_and_records_backtest(command, tmp_path):
    (tmp_path / "log.csv").write_text("src,dst,t\na,old,1\na,c,5\nb,c,6\nc,d,7\n")
    flags = "--time", "t", "--since", 5, "--seed", "a", "b", "--out", tmp_path / "out.csv"
    assert command("screen", tmp_path / "log.csv", *flags)[0] == 0
    assert sorted(pd.read_csv(tmp_path / "out.csv").vertex) == list("abcd")
    assert json.loads((tmp_path / "out.csv.run.json").read_text())["backtest"]["seeds"] == 2


def test_average_precision_on_tolokers(data):
    graph, (fraud_accounts,) = load_tolokers(data)
    result = graph.screen(
        seeds=np.random.default_rng(0).choice(
            fraud_accounts, len(fraud_accounts) // 5, replace=False
        )
    )
    unlabeled = result[~result.is_seed]
    assert compute_average_precision(unlabeled.score, unlabeled.vertex.isin(fraud_accounts)) > 0.38


def iter_account_graphs():
    """Yield edge arrays in which accounts have ids 0 to 299 and other vertices higher ids."""
    rng, accounts = np.random.default_rng(0), np.arange(300)
    yield np.column_stack([accounts, rng.integers(300, 400, 300)])  # one device per account
    yield np.column_stack([accounts, np.full(300, 300)])  # a star
    yield np.column_stack([accounts, np.roll(accounts, 1)])  # a cycle
    yield np.array(nx.barabasi_albert_graph(300, 2, seed=0).edges)


@pytest.mark.parametrize(
    "graph_index", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 3))]
)
def test_random_seeds_trigger_no_signal_warning(caplog, graph_index):
    graph = load_graph(list(iter_account_graphs())[graph_index], undirected=True)
    for random_seed in range(10):
        seeds = np.random.default_rng(random_seed).choice(300, 20 + 7 * random_seed, replace=False)
        graph.screen(seeds=seeds, among=range(300), random_seed=random_seed)
    assert len(get_warnings(caplog, "no-signal")) >= 9


@pytest.mark.parametrize("seed_count", [20, 21, 23])
def test_star_features_do_not_distinguish_seeds(seed_count):
    result = load_graph(list(iter_account_graphs())[1], undirected=True).screen(
        seeds=range(seed_count)
    )
    leaves = result.loc[result.vertex < 300, "degree":"pagerank_over_degree"]
    assert np.ptp(leaves.to_numpy(), axis=0) == pytest.approx(0, abs=1e-9)
    labeled_values, unlabeled = (
        result.score[(result.vertex < 300) & (result.is_seed == is_seed)] for is_seed in (1, 0)
    )
    assert (
        mannwhitneyu(labeled_values, unlabeled).statistic / len(labeled_values) / len(unlabeled)
        < 0.6
    )

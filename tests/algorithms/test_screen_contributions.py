"""The contribution columns of `screen`, against the terms of the scoring model."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from hitspark import load_graph
from hitspark.algorithms.screening import screener, walk_forward
from hitspark.algorithms.screening.backtest import evaluate_measures
from hitspark.algorithms.screening.contributions import compute_contributions
from hitspark.algorithms.screening.measures import CLASSIFIER_MEASURE, ScreeningMeasures
from hitspark.algorithms.screening.snapshots import Snapshot
from tests.algorithms.test_temporal_screening import PLANS, generate_fraud_cascade


def get_contributions(table):
    return table.filter(like="_contribution")


def test_contributions_preserve_additive_terms_and_split_products_equally():
    def compute_scores(factors):
        a, b, c = (name in factors for name in "abc")
        return np.array([7 + 2 * a - 3 * b + 0.5 * c, 6.0 * a * b * c, 0])

    expected = [[2, 2, 0], [-3, 2, 0], [0.5, 2, 0]]
    assert compute_contributions(compute_scores, "abc").tolist() == expected


@PLANS
def test_dated_contributions_match_regression_terms(monkeypatch, plan):
    weights, inputs = [], []
    original_fit, original_compute_features = (
        walk_forward._fit_classifier_weights,
        Snapshot.compute_features,
    )

    def record_weights(examples):
        weights.append(original_fit(examples))
        return weights[-1]

    def record_inputs(snapshot, operator):
        state = original_compute_features(snapshot, operator)
        inputs.append(np.hstack(state.gather_results(lambda _, values: values)))
        return state

    monkeypatch.setattr(walk_forward, "_fit_classifier_weights", record_weights)
    monkeypatch.setattr(Snapshot, "compute_features", record_inputs)
    monkeypatch.setattr(walk_forward, "MIN_FUTURE_SEEDS", np.inf)  # selects the classifier
    log, bans = generate_fraud_cascade()
    graph = load_graph(log, time="t", blocks=2)
    table = graph.screen(seeds=bans, seed_time="since", plan=plan).sort_values("vertex")

    coefficients, intercept, means = weights[-1][:-1], weights[-1][-1], inputs[-1].mean(axis=1)
    terms = coefficients[:, None] * (inputs[-1] - means[:, None])
    activity, closeness, age = terms[:8].sum(axis=0) + terms[9], terms[10:].sum(axis=0), terms[8]
    expected = np.column_stack([activity, closeness, age])
    baseline = coefficients @ means + intercept
    contributions = get_contributions(table).to_numpy()
    assert table.score.to_numpy() == pytest.approx(expit(baseline + expected.sum(axis=1)))
    assert contributions.sum(axis=1) == pytest.approx(table.score - expit(baseline), abs=1e-8)
    assert (np.sign(contributions) == np.sign(expected)).all()
    assert (contributions.argsort() == expected.argsort()).all()
    names = np.array(["activity", "closeness", "age"])[expected.argmax(axis=1)]
    assert table.main_factor.tolist() == np.where(expected.max(axis=1) > 0, names, "none").tolist()


def test_active_account_without_path_to_seed_ranks_by_activity():
    rows = [(0, 1, 0), (1, 2, 1), *((10, 11 + time, time) for time in range(20))]
    graph = load_graph(pd.DataFrame(rows, columns=["src", "dst", "t"]), time="t")
    seeds = pd.DataFrame({"account": [0], "since": [1]})
    table = graph.screen(seeds=seeds, seed_time="since")
    first = table.iloc[0]
    assert (first.vertex, first.main_factor, first.closeness_contribution) == (10, "activity", 0)
    assert graph.explain(query=10, seed=0, any_order=True).empty


@PLANS
def test_only_closeness_contributes_on_regular_graph(plan):
    ring = pd.DataFrame({"src": range(30), "dst": np.roll(range(30), 1)})
    table = load_graph(ring, undirected=True, blocks=2).screen(seeds=[0, 1], plan=plan)
    assert not table.activity_contribution.any()
    assert np.ptp(table.score - table.closeness_contribution) < 1e-7
    assert table.main_factor.iloc[[0, -1]].tolist() == ["closeness", "none"]


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        ("degree alone", [4, 0]),
        ("PageRank over degree", [0, 4]),
        ("the hitting time to the seeds", [0, 2]),
        # A product xy splits as (x - x0) (y + y0) / 2 and (y - y0) (x + x0) / 2.
        ("PageRank", [4 * 0.2, 0.2 * 4]),
        ("the hitting time from the seeds", [4 * 0.375, -0.25 * 4]),
    ],
)
def test_single_measure_contributions_match_formula(measure, expected):
    means = {"degree": 2, "pagerank": 0.1, "to": 1, "from": 1, "near": 1, "step_1": 0}
    values = {"degree": 6, "pagerank": 0.3, "to": 3, "from": 1.5, "near": 3, "step_1": 0}
    features = {name: np.array([value], float) for name, value in values.items()}
    measures = ScreeningMeasures(means, vertex_count=10, is_directed=False)
    contributions = compute_contributions(
        lambda factors: measures.compute_scores(measures.replace_with_means(features, factors))[
            measure
        ],
        ["activity", "closeness"],
    )
    assert contributions.ravel() == pytest.approx(expected)


def test_undated_classifier_attributes_high_degree_seeds_to_activity(monkeypatch):
    """Seeds are drawn by degree from a graph whose edges have no other structure."""
    monkeypatch.setattr(
        screener,
        "evaluate_measures",
        lambda *arguments: evaluate_measures(*arguments)._replace(
            selected_measure=CLASSIFIER_MEASURE
        ),
    )
    rng = np.random.default_rng(0)
    rates = rng.pareto(2, 2000) + 0.2
    edges = rng.choice(2000, (12_000, 2), p=rates / rates.sum())
    seeds = np.unique(rng.choice(edges.ravel(), 400))
    graph = load_graph(pd.DataFrame(edges), undirected=True, blocks=2)
    tables = []
    for plan in ("broadcast", "partitioned"):
        tables.append(graph.screen(seeds=seeds, plan=plan))
        assert (tables[-1].main_factor[:50] == "activity").all()
        baselines = tables[-1].score - get_contributions(tables[-1]).sum(axis=1)
        assert (np.diff(np.sort(baselines)) > 1e-7).sum() < 8  # one baseline for each of 8 fits
    broadcast, partitioned = (get_contributions(table.sort_values("vertex")) for table in tables)
    assert broadcast.to_numpy() == pytest.approx(partitioned.to_numpy(), abs=1e-5)


def test_closeness_to_trusted_vertex_contributes_negatively():
    ring = pd.DataFrame({"src": range(30), "dst": np.roll(range(30), 1)})
    table = load_graph(ring, undirected=True).screen(seed=10, trusted=[13]).set_index("vertex")
    assert table.trusted_contribution[12] < 0 < table.trusted_contribution[4]
    assert np.ptp(table.score - get_contributions(table).sum(axis=1)) < 1e-7


def test_contribution_columns_are_last_in_csv_and_stdout(command, tmp_path):
    log, bans = generate_fraud_cascade(600)
    log.to_csv(tmp_path / "log.csv", index=False)
    bans.to_csv(tmp_path / "bans.csv", index=False)
    arguments = "screen", tmp_path / "log.csv", "--time", "t", "--seeds", tmp_path / "bans.csv"
    arguments += "--seed-time", "since", "--as-of", 400, "--top", 5
    expected = load_graph(log, time="t", until=400).screen(
        seeds=bans[bans.since < 400], seed_time="since", top=5, skip_unknown=True
    )
    columns = ["main_factor", "activity_contribution", "closeness_contribution", "age_contribution"]
    assert command(*arguments, "--out", tmp_path / "scores.csv")[0] == 0
    table = pd.read_csv(tmp_path / "scores.csv")
    assert list(table.columns[-6:]) == ["pagerank_over_degree", "as_of", *columns]
    pd.testing.assert_frame_equal(table[columns], expected[columns], check_dtype=False)
    header, first_row, *_ = map(str.split, command(*arguments)[1].splitlines())
    assert (header[-4:], first_row[-4]) == (columns, expected.main_factor[0])

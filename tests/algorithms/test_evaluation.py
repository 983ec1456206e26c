"""Tests of `evaluate-links`: external predictions, per-query metrics and the quality gate."""

import itertools
import logging
import re

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import hitspark
from hitspark import InputError, load_graph
from hitspark.algorithms.evaluation.metrics import compare_paired, is_significantly_better
from hitspark.cli.gate import run_quality_gate
from hitspark.cli.marker import update_marker
from tests.algorithms.test_temporal_link_prediction import generate_purchases
from tests.support.warning_codes import get_warnings

BIPARTITE_OPTIONS = {"bipartite": True, "undirected": True}
METRICS = ["recall", "ndcg", "mrr"]


@pytest.fixture(scope="module")
def dataset():
    """(train, test, scored predictions). Users from 40 on occur only in the test rows."""
    rng = np.random.default_rng(0)
    pairs = pd.DataFrame(itertools.product(range(46), range(30)), columns=["user", "item"])
    draws = rng.random(len(pairs)) * (1 + pairs.item / 15)
    train = pairs[(draws < 0.4) & (pairs.user < 40)]
    test = pairs[(draws >= 0.4) & (draws < 0.55)]
    predictions = pairs.assign(score=rng.normal(size=len(pairs)) + pairs.index.isin(test.index))
    return train, test, predictions.drop(train.index)


def run_evaluation(dataset, tmp_path, **options):
    """Evaluate on `dataset` and return (summary by measure, per-query metrics)."""
    options = {"measures": "popular", "top": 5, "overwrite": True} | options
    summary = load_graph(dataset[0], **BIPARTITE_OPTIONS).evaluate_links(
        test=dataset[1], per_query=tmp_path / "per_query", **options
    )
    return summary.set_index("measure"), pd.read_parquet(tmp_path / "per_query")


def compute_reference_metrics(predictions, relevant_items, top):
    """Return the recall, NDCG and reciprocal rank of the `top` highest-scored predictions."""
    hits = (
        predictions.sort_values("score", ascending=False).item[:top].isin(relevant_items).to_numpy()
    )
    gains = 1 / np.log2(np.arange(top) + 2)
    reciprocal_rank = 1 / (hits.argmax() + 1) if hits.any() else 0
    return (
        hits.sum() / len(relevant_items),
        hits @ gains[: len(hits)] / gains[: len(relevant_items)].sum(),
        reciprocal_rank,
    )


def test_external_prediction_metrics_match_definitions(dataset, tmp_path, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    train, test, predictions = dataset
    summary, per_query = run_evaluation(dataset, tmp_path, predictions={"external": predictions})
    assert list(per_query.columns) == ["measure", "query", "links", *METRICS]
    external = per_query[per_query.measure == "external"].set_index("query")
    assert len(external) == test.user.nunique()
    for user, relevant_items in test.groupby("user").item:
        row = external.loc[f"user:{user}"]
        assert row.links == (train.user == user).sum()
        assert row[METRICS].tolist() == pytest.approx(
            compute_reference_metrics(predictions[predictions.user == user], relevant_items, 5)
        )

    warm_start = external[external.links > 0]
    row = summary.loc["external"]
    assert row[METRICS].tolist() == pytest.approx(warm_start[METRICS].mean().tolist())
    interval = scipy.stats.ttest_1samp(warm_start.recall, 0).confidence_interval()
    assert (row.recall_low, row.recall_high) == pytest.approx(interval)
    queried_predictions = predictions[predictions.user.isin(test.user) & (predictions.user < 40)]
    top_k = queried_predictions.sort_values("score").groupby("user").tail(5)
    assert row.coverage == top_k.item.nunique() / 30

    popular = per_query[(per_query.measure == "popular") & (per_query.links > 0)]
    paired = scipy.stats.ttest_rel(
        warm_start.recall, popular.recall.to_numpy()
    ).confidence_interval()
    assert "external is significantly better than popular" in caplog.text
    assert f"interval of {paired.low:.4f} to {paired.high:.4f}" in caplog.text
    assert f"external {external[external.links == 0].recall.mean():.3f}" in caplog.text


@pytest.mark.long
def test_metrics_match_ranx(dataset, tmp_path):
    import ranx

    _, test, predictions = dataset
    per_query = run_evaluation(dataset, tmp_path, predictions={"external": predictions})[1]

    def to_nested_scores(rows):
        return {
            f"user:{user}": dict(zip(user_rows.item.astype(str), user_rows.score, strict=True))
            for user, user_rows in rows.groupby("user")
        }

    run = ranx.Run(to_nested_scores(predictions[predictions.user.isin(test.user)]))
    ranx.evaluate(
        ranx.Qrels(to_nested_scores(test.assign(score=1))), run, [f"{n}@5" for n in METRICS]
    )
    external = per_query[per_query.measure == "external"].set_index("query")
    for name in METRICS:
        assert external[name].to_dict() == pytest.approx(dict(run.scores[f"{name}@5"]))


def test_tied_scores_average_over_permutations(tmp_path):
    train = pd.DataFrame({"user": ["u"] + ["w"] * 6, "item": ["x", *"abcdef"]})
    test = pd.DataFrame({"user": "u", "item": list("cef")})
    predictions = pd.DataFrame({"user": "u", "item": list("abcde"), "score": [2, 1, 1, 1, 1]})
    summary, _ = run_evaluation((train, test), tmp_path, predictions=predictions, top=3)
    for name, orders in {
        "predictions": [("a", *order) for order in itertools.permutations("bcde")],
        "popular": itertools.permutations("abcdef"),
    }.items():
        frames = (
            pd.DataFrame({"item": order, "score": -np.arange(len(order))})
            for order in {order[:3] for order in orders}
        )
        expected = np.mean(
            [compute_reference_metrics(frame, list("cef"), 3) for frame in frames], axis=0
        )
        assert summary.loc[name, METRICS].tolist() == pytest.approx(expected)


def test_prediction_file_layouts_give_equal_metrics(dataset, tmp_path, caplog):
    train, _, predictions = dataset
    ranked = predictions.assign(
        rank=predictions.groupby("user").score.rank(ascending=False).astype(int)
    )
    native = ranked.assign(query="user:" + ranked.user.astype(str), neighbor=ranked.item)
    native[["query", "rank", "neighbor", "score"]].to_csv(tmp_path / "native.csv", index=False)
    for name in ("rank", "score"):
        ranked[["user", "item", name]].to_csv(tmp_path / f"{name}.txt", index=False, header=False)
    noisy_parts = [
        train.assign(score=9),
        predictions.assign(item=77),
        predictions.assign(score=-9),
        predictions,
    ]
    pd.concat(noisy_parts).rename(columns={"score": "Prediction"}).to_parquet(
        tmp_path / "noisy.parquet"
    )
    summary, _ = run_evaluation(dataset, tmp_path, predictions=sorted(tmp_path.iterdir()))
    assert list(summary.index) == ["popular", "native", "noisy", "rank", "score"]
    assert len(summary[1:].drop(columns="seconds").drop_duplicates()) == 1
    for message in ("of 'rank' is a rank", "of 'score' is a score", "is unknown or is linked"):
        assert message in caplog.text


def test_query_without_predictions_has_zero_recall(dataset, tmp_path, caplog):
    _, per_query = run_evaluation(dataset, tmp_path, predictions=dataset[2][dataset[2].user == 3])
    assert set(
        per_query[(per_query.measure == "predictions") & (per_query.recall > 0)]["query"]
    ) <= {"user:3"}
    assert "has no list for" in caplog.text


@pytest.mark.parametrize(
    ("transform", "message"),
    [
        (lambda rows: rows[["user", "item"]], "too few for src and dst and score"),
        (lambda rows: rows.assign(user=rows.user + 99), "names none of the queries"),
        (lambda rows: rows.assign(item=rows.item + 999), "the graph has none of the items"),
        (lambda rows: rows.assign(score=np.nan), "the rank or score is not a number"),
        (lambda rows: {"popular": rows}, "has a measure's name"),
    ],
)
def test_invalid_predictions_are_rejected(dataset, tmp_path, transform, message):
    with pytest.raises(InputError, match=message):
        run_evaluation(dataset, tmp_path, predictions=transform(dataset[2]))


def test_model_metrics_match_serving_including_cold_start_users(dataset, tmp_path, caplog):
    train, test, _ = dataset
    model = load_graph(train, **BIPARTITE_OPTIONS).fit_links(tmp_path / "model")
    summary, per_query = run_evaluation(dataset, tmp_path, model=model, measures="learned,katz")
    assert not get_warnings(caplog, "data-leakage")
    recommender = hitspark.load_recommender(model)
    per_query = per_query.set_index(["measure", "query"]).sort_index()
    for user, relevant_items in test.groupby("user").item:
        recommendations = pd.DataFrame(
            {"item": dict(recommender.recommend(user)).keys(), "score": -np.arange(10)}
        )
        expected = compute_reference_metrics(recommendations, relevant_items, 5)
        assert per_query.loc[("model", f"user:{user}"), METRICS].tolist() == pytest.approx(expected)
        if user >= 40:
            assert per_query.loc[("learned", f"user:{user}"), METRICS].tolist() == pytest.approx(
                expected
            )
            assert per_query.loc[("katz", f"user:{user}"), "recall"] == 0
    assert summary.coverage["model"] == summary.coverage["learned"]

    load_graph(pd.concat([train, test[:7]]), **BIPARTITE_OPTIONS).fit_links(model, overwrite=True)
    run_evaluation(dataset, tmp_path, model=model)
    assert "model has seen 7 of the test's" in caplog.text


@pytest.mark.parametrize("plan", ["broadcast", "partitioned"])
def test_leave_last_matches_manual_split(plan, tmp_path):
    events = generate_purchases(rows=700).sort_values("t").assign(item=lambda rows: rows.item % 30)
    events = events.drop_duplicates(["user", "item"])
    events["t"] = events.t.rank(method="first") // 40  # Some baskets get several items.
    times = events.groupby("user").t
    is_last = (events.t == times.transform("max")) & (events.t > times.transform("min"))
    assert events[is_last].user.duplicated().any()
    assert events[is_last].item.isin(events[~is_last].item).all()
    options = {"measures": "popular,rp3beta,katz", "side": "user", "plan": plan}
    actual = load_graph(events, time="t", blocks=2, **BIPARTITE_OPTIONS).evaluate_links(
        leave_last=True, **options
    )
    expected = load_graph(events[~is_last], **BIPARTITE_OPTIONS).evaluate_links(
        test=events[is_last], **options
    )
    pd.testing.assert_frame_equal(*(rows.drop(columns="seconds") for rows in (actual, expected)))


def test_leave_last_removes_earlier_events_of_held_out_edge(tmp_path):
    rows = [
        ("a", "b", 1),
        ("a", "c", 2),
        ("a", "c", 9),
        ("a", "b", 5),
        ("b", "c", 1),
        ("c", "a", 3),
    ]
    graph = load_graph(pd.DataFrame(rows, columns=["src", "dst", "t"]), time="t")
    graph.evaluate_links(leave_last=True, measures="popular", per_query=tmp_path / "per_query.csv")
    assert pd.read_csv(tmp_path / "per_query.csv")[["query", "links"]].to_numpy().tolist() == [
        ["a", 1]
    ]
    with pytest.raises(InputError, match="already exists"):
        graph.evaluate_links(leave_last=True, per_query=tmp_path / "per_query.csv")
    with pytest.raises(InputError, match="needs a timestamp for each row"):
        load_graph([(1, 2)]).evaluate_links(leave_last=True)


def get_compared_pairs(caplog):
    """Return the best and second best name of each significance test in the log."""
    return re.findall(r"(\S+) is (?:not )?significantly better than (\S+):", caplog.text)


@pytest.mark.parametrize(
    "split", [{}, {"split_at": 80}, {"leave_last": True}, {"allow_seen": True}]
)
@pytest.mark.parametrize("padding", [0, 5])
def test_leaked_predictions_are_excluded_from_significance_test(caplog, split, padding):
    caplog.set_level(logging.INFO, "hitspark")
    events = generate_purchases(rows=1000).drop_duplicates(["user", "item"])
    padding_rows = pd.DataFrame(
        itertools.product(range(120), range(padding)), columns=["user", "item"]
    )
    predictions = pd.concat([events, padding_rows.assign(t=-1.0).astype(events.dtypes)]).rename(
        columns={"t": "score"}
    )
    graph = load_graph(events, time="t", **BIPARTITE_OPTIONS)
    graph.evaluate_links(predictions=predictions, measures="rp3beta random", **split)
    assert get_warnings(caplog, "data-leakage")
    assert list(map(set, get_compared_pairs(caplog))) == [{"rp3beta", "random"}]


def test_too_few_queries_skip_significance_test(dataset, tmp_path, caplog):
    caplog.set_level(logging.INFO, "hitspark")
    run_evaluation(dataset, tmp_path, predictions=dataset[2], sample=3)
    assert get_warnings(caplog, "too-few-queries")
    assert get_compared_pairs(caplog) == []


@pytest.mark.parametrize(
    ("win_count", "query_count", "expected"),
    [(3, 3, False), (29, 29, False), (30, 30, True), (5, 1000, False), (6, 1000, True)],
)
def test_significance_requires_enough_queries(win_count, query_count, expected):
    recalls = 1.0 * (np.arange(query_count) < win_count)
    assert is_significantly_better(recalls, np.zeros(query_count)) is expected


def test_constant_differences_use_exact_binomial_interval():
    min_win_fraction = scipy.stats.binomtest(40, 40).proportion_ci().low
    assert compare_paired(np.ones(40), np.zeros(40)) == pytest.approx(
        (1, 2 * min_win_fraction - 1, 1)
    )
    assert not is_significantly_better(np.full(40, 0.55), np.full(40, 0.5))


def test_quality_gate_fails_only_when_baseline_is_significantly_better(tmp_path, capsys):
    """Users form two groups. The oracle is trained on clones of their last day's rows."""
    rows = [(f"u{user}", f"old{user % 2}", "2026-03-01") for user in range(60)]
    rows += [(f"w{n}", f"new{n % 40}", "2026-03-01") for n in range(80)]
    last_day_rows = [(f"u{user}", f"new{38 + user % 2}", "2026-03-02") for user in range(60)]
    events = pd.DataFrame(rows + last_day_rows, columns=["user", "item", "t"])
    store = hitspark.prepare(events, tmp_path / "store", time="t", **BIPARTITE_OPTIONS)
    output_directory = str(tmp_path / "out")
    assert run_quality_gate(output_directory, "2026-03-01", store, []) == 0
    assert "cannot evaluate" in capsys.readouterr().err
    assert run_quality_gate(output_directory, "2026-03-02", store, ["--top=1"]) == 0

    cloned_rows = [(f"twin {user}", item, t) for user, item, t in rows[:60] + last_day_rows]
    oracle = pd.DataFrame(rows + cloned_rows, columns=events.columns)
    model = hitspark.fit_links(
        oracle[["user", "item"]], f"{output_directory}/2026-02-27/recommender", **BIPARTITE_OPTIONS
    )
    # An unpublished model is not a baseline.
    assert run_quality_gate(output_directory, "2026-03-02", store, ["--top=1"]) == 0
    update_marker(f"{output_directory}/2026-02-27", [f"recommender={model}"])
    assert run_quality_gate(output_directory, "2026-03-02", store, ["--top=1"]) == 1
    assert "the last published model clearly outperforms" in capsys.readouterr().err

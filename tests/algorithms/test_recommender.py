"""Saving and serving a recommender. test_learned.py checks its scores against dense references."""

import json
import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import hitspark
from hitspark import InputError, load_graph, load_recommender
from hitspark.algorithms.recommender import fit
from hitspark.algorithms.recommender.temporal import model_selection
from hitspark.api.recommend import recommend
from hitspark.api.similar import similar
from hitspark.runners.launcher import Launcher
from tests.algorithms.test_learned import DIRECTED
from tests.algorithms.test_temporal_link_prediction import generate_purchases
from tests.test_compatibility import FORMATS_DIRECTORY

BIPARTITE_OPTIONS = {"bipartite": True, "undirected": True}
LOG = generate_purchases(rows=1500)
DATASETS = {
    "plain": (LOG[["user", "item"]], BIPARTITE_OPTIONS),
    "weighted text": (
        LOG[["user", "item"]].astype(str).assign(weight=LOG.index % 3 * 1e80),
        BIPARTITE_OPTIONS | {"blocks": 3},
    ),
    "timed": (LOG, BIPARTITE_OPTIONS | {"time": "t"}),
    "directed": (DIRECTED.to_table(), {}),
}


@pytest.fixture(scope="module")
def fitted_models(tmp_path_factory):
    """(loaded graph, recommender path) for each key of DATASETS."""
    graphs = {kind: load_graph(edges, **options) for kind, (edges, options) in DATASETS.items()}
    return {
        kind: (graph, graph.fit_links(tmp_path_factory.mktemp("model")))
        for kind, graph in graphs.items()
    }


@pytest.fixture
def model_path(fitted_models):
    return fitted_models["plain"][1]


@pytest.fixture
def recommender(model_path):
    return load_recommender(model_path)


def get_item_ids(pairs):
    return [item for item, _ in pairs]


def group_by_query(result):
    return {
        query: list(zip(rows.neighbor, rows.score, strict=True))
        for query, rows in result.to_pandas().groupby("query")
    }


def get_user_items(user):
    return list(LOG.item[LOG.user == user].unique())


@pytest.mark.parametrize("kind", DATASETS)
@pytest.mark.parametrize("top", [3, 500])
def test_batch_results_match_single_queries(fitted_models, kind, top):
    model = load_recommender(model_path := fitted_models[kind][1])
    items = list(group_by_query(similar(model_path, all=True)))
    for among in (None, items[::3]):
        options = {"all": True, "top": top, "among": among}
        for item, recommendations in group_by_query(similar(model_path, **options)).items():
            assert recommendations == model.similar(item, top=top, among=among)
        for user, recommendations in group_by_query(recommend(model_path, **options)).items():
            assert recommendations == model.recommend(user, top=top, among=among)
    for row in recommend(model_path, all=True, top=2, because=3).to_pandas().itertuples():
        assert row.because == get_item_ids(model.because(row.neighbor, row.query))


@pytest.mark.parametrize("kind", DATASETS)
def test_recommend_matches_predict_links(fitted_models, kind):
    (graph, model_path), side = fitted_models[kind], None if kind == "directed" else "user"
    links = graph.predict_links(all=True, side=side)
    rows = recommend(model_path, all=True).to_pandas().query("score > 0").reset_index(drop=True)
    if side:
        rows = rows.assign(
            query="user:" + rows["query"].astype(str), neighbor="item:" + rows.neighbor.astype(str)
        )
    assert len(rows) > 500
    assert sorted(rows.values.tolist()) == links.values.tolist()


@pytest.mark.parametrize("options", [{}, {"keep": 20}, {"time": "t"}], ids=str)
def test_recall_matches_evaluate_links(tmp_path, options):
    train_rows, test_rows, keep = LOG[:1300], LOG[1300:], options.get("keep")
    graph = load_graph(train_rows, time=options.get("time"), **BIPARTITE_OPTIONS)
    model = load_recommender(graph.fit_links(tmp_path, keep=keep))
    recalls = []
    for user, rows in test_rows[test_rows.user.isin(train_rows.user)].groupby("user"):
        if relevant_items := set(rows.item) & set(train_rows.item) - set(
            train_rows.item[train_rows.user == user]
        ):
            recalls.append(
                len(relevant_items & set(get_item_ids(model.recommend(user)))) / len(relevant_items)
            )
    evaluation = graph.evaluate_links(
        test=test_rows[["user", "item"]], side="user", measures="learned", keep=keep
    )
    assert evaluation.recall[0] == pytest.approx(np.mean(recalls), abs=0.002)


@pytest.mark.parametrize("kind", ["plain", "weighted text", "timed"])
def test_basket_equal_to_user_history_gets_same_recommendations(fitted_models, kind):
    model, rows = load_recommender(model_path := fitted_models[kind][1]), DATASETS[kind][0]
    baskets = {
        user: group_rows.groupby("item").weight.sum().to_dict()
        if "weight" in group_rows
        else list(group_rows.item)
        for user, group_rows in rows.groupby("user")
    }
    batch_results = group_by_query(recommend(model_path, baskets=baskets))
    for user, basket in baskets.items():
        expected = model.recommend(user)
        for actual in (model.recommend(history=basket), batch_results[user]):
            assert get_item_ids(actual) == get_item_ids(expected)
            assert dict(actual) == pytest.approx(dict(expected), rel=1e-6)
        assert not set(basket) & set(get_item_ids(model.recommend(user, top=999)))


def test_history_extends_stored_user_history(recommender):
    added = get_item_ids(recommender.recommend(3, top=2))
    actual = recommender.recommend(3, history=[*added, get_user_items(3)[0], "unknown_item"])
    assert (
        actual
        == recommender.recommend(history=get_user_items(3) + added)
        != recommender.recommend(3)
    )
    assert recommender.recommend("nobody", history=added) == recommender.recommend(history=added)
    assert recommender.recommend(3, history={added[0]: 0}) == recommender.recommend(
        3, exclude=added[:1]
    )


@pytest.mark.parametrize(
    "container_type", [list, set, frozenset, tuple, np.array, pd.Series, dict.fromkeys, iter]
)
def test_among_and_exclude_apply_before_top_k(recommender, container_type):
    among = [*LOG.item.unique()[::2].tolist(), *range(10_000, 12_000)]
    full_ranking = [pair for pair in recommender.recommend(3, top=9999) if pair[0] in among]
    assert recommender.recommend(3, top=5, among=container_type(among)) == full_ranking[:5]
    assert (
        recommender.recommend(
            3,
            top=999,
            among=container_type(among),
            exclude=container_type(get_item_ids(full_ranking[:2])),
        )
        == full_ranking[2:]
    )
    assert len(full_ranking) == len(set(among) & set(LOG.item) - set(get_user_items(3)))


@pytest.mark.parametrize("container_type", [list, set, np.array])
def test_among_lookup_is_cached_until_mutation(recommender, container_type, monkeypatch):
    first, second, third = get_item_ids(recommender.recommend(3, top=3))
    among, tables = container_type([first, third]), recommender._tables
    assert get_item_ids(recommender.recommend(3, among=among)) == [first, third]
    with monkeypatch.context() as patch:
        patch.setattr(tables, "build_candidate_pool", None)
        assert get_item_ids(recommender.recommend(3, among=among)) == [first, third]
    if container_type is set:
        among ^= {first, second}
    else:
        among[0] = second
    assert get_item_ids(recommender.recommend(3, among=among)) == [second, third]


def test_cold_start_returns_popular_items_with_zero_score(
    fitted_models, recommender, model_path, caplog
):
    counts = LOG.drop_duplicates(["user", "item"]).item.value_counts()
    actual = recommender.recommend("nobody")
    assert (
        actual
        == recommender.recommend(history=[-1])
        == recommender.recommend(history=[])
        == recommender.similar(-1)
    )
    assert [(counts[item], score) for item, score in actual] == [
        (count, 0) for count in counts[:10]
    ]
    assert group_by_query(recommend(model_path, query=[3, "nobody"])) == {
        "3": recommender.recommend(3),
        "nobody": actual,
    }
    assert "to 1 unknown user; first: 'nobody'" in caplog.text
    graph, timed_model_path = fitted_models["timed"]
    trending = graph.predict_links(query="user:3", measure="trending", top=5).neighbor
    cold_start_items = load_recommender(timed_model_path).recommend(
        -1, top=5, exclude=get_user_items(3)
    )
    assert [(f"item:{item}", score) for item, score in cold_start_items] == [
        (item, 0) for item in trending
    ]


def test_because_returns_fractions_of_score(recommender):
    """The score is a weighted sum of single-item scores, which `because` normalizes."""
    (best, _), history = recommender.recommend(3)[0], get_user_items(3)
    fractions = recommender.because(best, 3, top=99)
    single_item_scores = {
        item: dict(recommender.recommend(history=[item], top=999))[best] for item in history
    }
    preference = recommender._tables.preference[recommender._tables.items.find_ids(history)]
    terms = (
        pd.Series({item: score / (1 - score) for item, score in single_item_scores.items()})
        * preference
    )
    assert dict(fractions) == pytest.approx(dict(terms[terms > 0] / terms.sum()), rel=1e-5)
    assert (
        fractions[:3]
        == recommender.because(best, history=history)
        == sorted(fractions, key=lambda pair: -pair[1])[:3]
    )
    assert recommender.because("unknown_item", 3) == recommender.because(best, "nobody") == []


def test_similar_uses_co_occurrence_with_popularity_penalty(recommender):
    purchase_matrix = pd.crosstab(LOG.user, LOG.item).clip(upper=1)
    counts = purchase_matrix.sum()
    expected = (
        purchase_matrix.T
        @ purchase_matrix[100]
        / (counts + (counts**2).sum() / counts.sum()) ** 1.25
    ).drop(100)
    actual = pd.Series({item: score / (1 - score) for item, score in recommender.similar(100)})
    assert list(actual / actual.max()) == pytest.approx(
        list(expected[actual.index] / expected.max()), rel=1e-5
    )
    assert list(expected[actual.index]) == pytest.approx(list(expected.nlargest(10)))


def test_ids_keep_their_types(tmp_path):
    rows = pd.DataFrame({"user": ["7", "7", "8"], "item": [10, 9, 10]})
    model = load_recommender(
        model_path := hitspark.fit_links(rows, tmp_path / "a", **BIPARTITE_OPTIONS)
    )
    for user in ("8", 8, 8.0, np.int32(8), "user:8"):
        assert get_item_ids(model.recommend(user)) == [9]
    assert model.recommend("08")[0][1] == 0
    assert recommend(model_path, all=True).to_pandas().values[:, :3].tolist() == [["8", 1, 9]]
    other = load_recommender(
        hitspark.fit_links(rows, tmp_path / "b", side="item", **BIPARTITE_OPTIONS)
    )
    assert get_item_ids(other.recommend(9)) == ["8"]


def test_commands_read_baskets_and_write_explanations(
    command, model_path, recommender, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    basket = dict(zip(get_user_items(3), [1, 5, 0.5], strict=False))
    pd.DataFrame({"vertex": [*basket, 9999], "weight": [*basket.values(), 1], "set": "=a"}).to_csv(
        "b.csv", index=False
    )
    (first, _), *others = recommender.recommend(history=basket, top=3)
    (tmp_path / "x.csv").write_text(f"user,item\n=a,{first}\n3,{first}\n")
    arguments = "recommend", model_path, "--exclude", "x.csv", "--top", 2
    exit_code, _, stderr = command(
        *arguments, "--baskets", "b.csv", "--because", 2, "--out", "r.csv"
    )
    rows = pd.read_csv("r.csv")
    assert (exit_code, "1 unknown item; first: 9999" in stderr) == (0, True)
    assert (list(rows["query"]), list(rows.neighbor)) == (["'=a"] * 2, get_item_ids(others))
    assert json.loads(rows.because[0]) == get_item_ids(
        recommender.because(others[0][0], history=basket, top=2)
    )
    excluded = [(3, recommender.recommend(3)[0][0])]
    for options in ({"all": True}, {"query": ["user:3", 4]}):
        actual = group_by_query(recommend(model_path, exclude=excluded, top=9, **options))
        assert (actual[3], actual[4]) == (
            recommender.recommend(3)[1:],
            recommender.recommend(4, top=9),
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, _: model.recommend(), "give a query, a history or both"),
        (lambda model, _: model.recommend(3, top=0), "top must be"),
        (lambda model, _: model.recommend(history="tea"), "history must be a list of ids"),
        (lambda model, _: model.recommend(history={100: -1}), r"history\[100\] must be a finite"),
        (lambda model, _: model.recommend([3, 4]), "an id must be an integer or text"),
        (lambda _, path: recommend(path), "give exactly one of query or queries"),
        (
            lambda _, path: recommend(path, query=3, baskets={1: [2]}),
            "give exactly one of query or queries",
        ),
        (lambda _, path: similar(path, all=True, among=["x"]), "none of the items in among"),
        (
            lambda *_: load_recommender(FORMATS_DIRECTORY / "model-2"),
            "is a model of distances, which embed",
        ),
        (lambda *_: load_recommender(FORMATS_DIRECTORY / "store-2"), "is a store of edges"),
        (lambda _, path: hitspark.load_model(path), "is a recommender, which fit-links wrote"),
        (lambda _, path: hitspark.fit_links(LOG, path), "already exists"),
    ],
)
def test_invalid_calls_raise_input_error(recommender, model_path, call, message):
    with pytest.raises(InputError, match=message):
        call(recommender, model_path)


@pytest.mark.parametrize("name", ["_recommender.json", "_arrays.bin"])
def test_corrupted_file_is_rejected_with_model_path(model_path, tmp_path, name):
    file = shutil.copytree(model_path, tmp_path / "copy") / name
    content = file.read_bytes()
    offsets = np.random.default_rng(0).integers(len(content), size=60)
    flipped = (
        content[:offset] + bytes([content[offset] ^ 1]) + content[offset + 1 :]
        for offset in offsets
    )
    for damaged in (b"", content[:-9], content + b"x", *flipped):
        file.write_bytes(damaged)
        with pytest.raises(InputError, match=r"the recommender .*copy (is damaged|has format)"):
            load_recommender(file.parent)


def test_loaded_model_survives_overwrite_and_is_thread_safe(model_path, tmp_path):
    model = load_recommender(copy := shutil.copytree(model_path, tmp_path / "copy"))
    expected = [model.recommend(user) for user in range(60)]
    assert pickle.loads(pickle.dumps(model)).recommend(3) == expected[3]
    hitspark.fit_links(LOG[:50], copy, overwrite=True, **BIPARTITE_OPTIONS)
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(model.recommend, [*range(60)] * 20)) == expected * 20
    assert load_recommender(copy).recommend(3) != expected[3]


def test_report_includes_baseline_metrics(fitted_models, recommender):
    assert set(recommender.report[0]["holdout"]["scores"]) >= {"learned", "rp3beta", "popular"}
    scores = load_recommender(fitted_models["timed"][1]).report[0]["backtest"]["scores"]
    assert scores["walks and trends"]["recall"] > scores["popular"]["recall"] > 0


def test_loaded_graph_caches_fit_until_store_changes(tmp_path, monkeypatch):
    fits, original = [], fit.select_walk

    def record_fit(*arguments):
        fits.append(1)
        return original(*arguments)

    monkeypatch.setattr(fit, "select_walk", record_fit)
    graph = load_graph(store := hitspark.prepare(LOG[:900], tmp_path, **BIPARTITE_OPTIONS))
    first = graph.predict_links(query="user:3")
    assert graph.predict_links(query="user:3", top=20)[:10].equals(first)
    assert len(fits) == 1
    hitspark.prepare(LOG[900:], store, append=True)
    assert not graph.predict_links(query="user:3").equals(first)
    assert len(fits) == 2


@pytest.mark.parametrize("split_index", [300, 1400], ids=["rewritten", "merged"])
def test_zero_weight_rows_survive_append(tmp_path, split_index):
    rows, options = DATASETS["weighted text"]
    full_store = hitspark.prepare(rows, tmp_path / "whole", **options)
    appended_store = hitspark.prepare(rows[:split_index], tmp_path / "grown", **options)
    hitspark.prepare(rows[split_index:], appended_store, append=True)
    pairs = [
        set(pd.read_parquet(f"{store}/zeros").itertuples(index=False))
        for store in (full_store, appended_store)
    ]
    assert pairs[0] == pairs[1]
    assert len(pairs[0]) == 2 * len(rows[rows.weight == 0].drop_duplicates())


@pytest.mark.processes
def test_serving_imports_neither_spark_nor_numba(model_path):
    script = (
        f"import sys, hitspark; print(len(hitspark.load_recommender({model_path!r}).recommend(3)));"
        "print({'pyspark', 'numba', 'pandas', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "10\nset()\n"


def generate_trend_only_purchases(seed=0, rows=3000):
    """Return a log in which all users buy the newest items, so personalization cannot help."""
    rng = np.random.default_rng(seed)
    time = np.sort(rng.uniform(0, 100, rows))
    item = np.abs(time - rng.exponential(3, rows)).astype(int)
    return pd.DataFrame({"user": rng.integers(400, size=rows), "item": item, "t": time})


TEMPORAL_OPTIONS = {"time": "t", "bipartite": True, "undirected": True}


def test_trending_only_model_warns_and_gives_no_explanations(tmp_path, monkeypatch, caplog):
    def fit_with_zero_metrics(*arguments):
        metrics, blend = original(*arguments)
        return type(metrics)(*(0 * values for values in metrics)), blend

    original = model_selection._fit_and_validate_blend
    monkeypatch.setattr(model_selection, "_fit_and_validate_blend", fit_with_zero_metrics)
    model_path = hitspark.fit_links(generate_trend_only_purchases(), tmp_path, **TEMPORAL_OPTIONS)
    assert "every user gets the trending items" in caplog.text
    caplog.clear()
    rows = recommend(model_path, baskets={"b": [97]}, because=2, spark=Launcher()).to_pandas()
    assert "gives everyone what is trending" in caplog.text
    assert (rows.score.max(), sum(map(len, rows.because)), len(rows)) == (0, 0, 10)
    model = hitspark.load_recommender(model_path)
    assert model.recommend(history=[97]) == [(item, 0) for item in rows.neighbor]
    assert model.because(rows.neighbor[0], history=[97]) == []


def test_explanation_requires_history_to_improve_rank(tmp_path, caplog):
    model_path = hitspark.fit_links(generate_purchases(), tmp_path, **TEMPORAL_OPTIONS)
    model = hitspark.load_recommender(model_path)
    tables = model._tables
    trending_items = tables.items.get_ids(tables.all_candidates.trending_items)
    baskets = {item: [item] for item in trending_items[::9]}
    rows = recommend(model_path, baskets=baskets, because=1, spark=Launcher()).to_pandas()
    for basket, rank, item, _, reasons in rows.values:
        is_lifted = rank <= [other for other in trending_items if other != basket].index(item)
        assert reasons == ([basket] if is_lifted else [])
        assert [reason for reason, _ in model.because(item, history=[basket])] == reasons
    assert 0 < rows.because.map(len).mean() < 1
    unchanged_count = (rows.groupby("query").because.sum().map(len) == 0).sum()
    assert (f"the lists of {unchanged_count} of the" in caplog.text) == (unchanged_count > 0)


def test_report_includes_catalog_coverage(model_path, recommender):
    recommended_item_count = (
        recommend(model_path, all=True, spark=Launcher()).to_pandas().neighbor.nunique()
    )
    assert recommender.report[0]["coverage"] == pytest.approx(
        recommended_item_count / recommender._saved.manifest.items, abs=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"time": "t"}], ids=str)
def test_user_above_item_limit_does_not_affect_other_users(tmp_path, monkeypatch, caplog, options):
    monkeypatch.setattr(fit, "_MAX_ITEMS_PER_USER", 150)
    crawler = pd.DataFrame({"user": 999, "item": LOG.item.unique(), "t": LOG.t[700]})
    models = [
        load_recommender(
            hitspark.fit_links(rows, tmp_path / str(len(rows)), **BIPARTITE_OPTIONS, **options)
        )
        for rows in (LOG, pd.concat([LOG, crawler]))
    ]
    assert "excludes 1 user with over 150 items, such as 'user:999'" in caplog.text
    assert models[1].recommend(999) == []
    for user in range(5):
        assert get_item_ids(models[1].recommend(user, top=3)) == get_item_ids(
            models[0].recommend(user, top=3)
        )

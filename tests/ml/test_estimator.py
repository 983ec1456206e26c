"""The Spark ML estimator, including its compatibility with ALS."""

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.recommendation import ALS
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder

import hitspark
from hitspark.algorithms.recommender.model.audiences import recommend_users_for_items
from hitspark.algorithms.recommender.model.tables import SavedRecommender
from hitspark.errors import InputError
from hitspark.filesystem.files import Location
from hitspark.ml import RecallEvaluator, WalkRecommender
from hitspark.runners.launcher import Launcher

PAIRS = [(1, 10), (1, 11), (2, 10), (2, 12), (3, 12), (3, 13), (4, 10)]


def generate_clustered_interactions(user_count=120):
    """Return interactions in which each user has 6 of the 12 items of one of 4 clusters."""
    rng = np.random.default_rng(0)
    items = [12 * (user % 4) + rng.choice(12, 6, replace=False) for user in range(user_count)]
    return pd.DataFrame({"user": np.arange(user_count).repeat(6), "item": np.concatenate(items)})


def collect_recommended_ids(frame):
    return {row[0]: [entry[0] for entry in row[1]] for row in frame.collect()}


def test_users_for_item_match_dense_score_column(tmp_path):
    graph = hitspark.load_graph(generate_clustered_interactions(), bipartite=True, undirected=True)
    saved = SavedRecommender.from_location(
        Location.from_path(graph.fit_links(tmp_path / "model", keep=8))
    )
    recommender = hitspark.load_recommender(tmp_path / "model")
    scores = pd.DataFrame({user: dict(recommender.recommend(user, top=48)) for user in range(120)})
    rows = (
        recommend_users_for_items(Launcher().get_runner(fits=True), saved, np.arange(48), 5)
        .to_table()
        .to_pylist()
    )
    assert len(rows) == 48
    for row in rows:
        item_scores = scores.loc[row["query"]]
        actual = [entry["score"] for entry in row["list"]]
        assert actual == pytest.approx(item_scores.nlargest(5).tolist(), rel=1e-5)
        assert actual == pytest.approx(
            [item_scores[entry["id"]] for entry in row["list"]], rel=1e-5
        )


@pytest.mark.long
def test_schema_matches_als_even_when_empty(spark):
    interactions = spark.createDataFrame(
        [(*pair, 1.0) for pair in PAIRS], "user int, item int, r float"
    )
    model = WalkRecommender().fit(interactions)
    als_model = ALS(ratingCol="r", rank=1, maxIter=1, numUserBlocks=1, numItemBlocks=1).fit(
        interactions
    )
    unknown = spark.createDataFrame([(99, 99)], "user int, item int")
    for name in ("recommendForAllUsers", "recommendForAllItems"):
        assert getattr(model, name)(2).dtypes == getattr(als_model, name)(2).dtypes
    for name in ("recommendForUserSubset", "recommendForItemSubset"):
        for frame in (unknown, unknown.limit(0)):
            actual = getattr(model, name)(frame, 2)
            assert (actual.collect(), actual.dtypes) == (
                [],
                getattr(als_model, name)(frame, 2).dtypes,
            )
    assert sorted(collect_recommended_ids(model.recommendForItemSubset(interactions, 9))[11])[
        :1
    ] == [2]


@pytest.mark.long
def test_empty_result_with_list_column_converts_to_dataframe(spark, tmp_path):
    edges = pd.DataFrame(PAIRS, columns=["user", "item"])
    model = hitspark.fit_links(edges, tmp_path / "m", bipartite=True, undirected=True)
    rows = hitspark.recommend(model, query=1, among=[10], because=1)
    assert (rows.collect(), rows.dtypes[-1]) == ([], ("because", "array<bigint>"))


@pytest.mark.long
@pytest.mark.parametrize(
    ("id_type", "convert"),
    [
        ("double", lambda value: value * 1e7),
        ("binary", lambda value: bytes([255 * (value % 2), value])),
    ],
)
def test_id_types_round_trip(spark, id_type, convert):
    rows = [tuple(map(convert, pair)) for pair in PAIRS]
    interactions = spark.createDataFrame(rows, f"user {id_type}, item {id_type}")
    model = WalkRecommender(coldStartStrategy="drop").fit(interactions)
    assert model.transform(interactions).count() == len(PAIRS)
    recommendations = model.recommendForUserSubset(interactions, 1)
    assert recommendations.join(interactions, "user").count() == len(PAIRS)
    items = recommendations.selectExpr("recommendations[0].item AS item")
    assert items.join(interactions, "item", "semi").count() == 4


@pytest.mark.long
def test_null_error_suggests_dropna_and_transform_accepts_param_map(spark):
    interactions = spark.createDataFrame([*PAIRS, (None, 10)], "user int, item int")
    estimator = WalkRecommender()
    with pytest.raises(InputError, match=r"null.*1 bad row.*dropna\(\)$"):
        estimator.fit(interactions)
    param_map = {estimator.predictionCol: "score", estimator.coldStartStrategy: "drop"}
    scored = estimator.fit(interactions.dropna()).transform(interactions, param_map)
    assert (scored.columns[-1], scored.count()) == ("score", len(PAIRS))


@pytest.mark.long
def test_recall_is_averaged_over_users(spark):
    recommendations = {1: [(10, 0.5), (12, 0.1)], 2: [(10, 0.2)], 3: None}
    rows = [(1, 10, 1), (1, 10, 1), (1, 11, 1), (1, 13, 0), (2, 10, 1), (3, 10, 1)]
    schema = "user int, item int, r int, recommendations array<struct<item:int,rating:float>>"
    held_out = spark.createDataFrame([(*row, recommendations[row[0]]) for row in rows], schema)
    assert RecallEvaluator(ratingCol="r").evaluate(held_out) == (1 / 2 + 1 + 0) / 3
    with pytest.raises(InputError, match="give the estimator numItems"):
        RecallEvaluator().evaluate(held_out.drop("recommendations"))


@pytest.mark.long
def test_cross_validation_prefers_higher_recall(spark):
    estimator = WalkRecommender(numItems=8)
    grid = ParamGridBuilder().addGrid(estimator.keep, [1, 16]).build()
    search = CrossValidator(
        estimator=estimator,
        estimatorParamMaps=grid,
        evaluator=RecallEvaluator(),
        numFolds=2,
        seed=1,
    )
    pruned_recall, full_recall = search.fit(
        spark.createDataFrame(generate_clustered_interactions())
    ).avgMetrics
    assert 0 < pruned_recall < full_recall <= 1


@pytest.mark.long
def test_next_item_follows_time_order(spark):
    """Each user visits 5 consecutive items of a cycle of 20, starting at `user % 20`."""
    rows = [(user, (user + step) % 20, step) for user in range(200) for step in range(5)]
    visits = spark.createDataFrame(rows, "user long, item long, t long")
    model = WalkRecommender(timeCol="t", nextItem=True, allowSeen=True).fit(visits)
    expected = {user: [(user + 5) % 20] for user in range(200)}
    assert collect_recommended_ids(model.recommendForAllUsers(1)) == expected
    with pytest.raises(InputError, match="set timeCol"):
        WalkRecommender(nextItem=True).fit(visits)

"""`WalkRecommender` on Gowalla with two executors, against Spark's ALS.

Each fits a model and writes every user's top 20. ALS recommends seen items, so its recall is
computed from its factors without them, outside the timed section. Its alpha is selected by the
same recall on a fifth of the training rows.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import hitspark
from benchmarks.cluster import BENCHMARK_CLUSTER_SETTINGS, start_driver
from benchmarks.graphs import read_user_items
from benchmarks.harness import find_data_file, start_table, time_call
from hitspark.runners.session import get_running_session
from tests.support.cluster import Cluster

TOP, RANK, ALPHAS = 20, 64, (10.0, 40.0)


def compute_recall(recommendations, test):
    hits = recommendations.merge(test).value_counts("user")
    return float((hits / test.value_counts("user")).fillna(0).mean())


def fit_and_recommend(estimator, train, output_path):
    model = estimator.fit(get_running_session().read.parquet(str(train)))
    if output_path:
        model.recommendForAllUsers(TOP).write.parquet(str(output_path))
    return model


def recommend_unseen_items(model, train):
    """Return each user's top unseen items, computed from the ALS factors."""
    users, items = (f.toPandas().sort_values("id") for f in (model.userFactors, model.itemFactors))
    seen, factors, top_items = pd.read_parquet(train), np.stack(items.features), []
    seen = users.id.searchsorted(seen.user), items.id.searchsorted(seen.item)
    for start in range(0, len(users), 2000):
        scores = np.stack(users.features[start : start + 2000]) @ factors.T
        in_batch = (seen[0] >= start) & (seen[0] < start + 2000)
        scores[seen[0][in_batch] - start, seen[1][in_batch]] = -np.inf
        top_items.append(items.id.to_numpy()[np.argpartition(-scores, TOP)[:, :TOP]])
    return pd.DataFrame(
        {"user": users.id.to_numpy().repeat(TOP), "item": np.vstack(top_items).ravel()}
    )


def run_als(train, output_path, alpha):
    from pyspark.ml.recommendation import ALS

    blocks = {"numUserBlocks": 2, "numItemBlocks": 2}
    estimator = ALS(rank=RANK, alpha=alpha, implicitPrefs=True, seed=0, **blocks)
    seconds, model = time_call(lambda: fit_and_recommend(estimator, train, output_path))
    return seconds, recommend_unseen_items(model, train)


def run_walk_recommender(train, output_path):
    seconds, _ = time_call(
        lambda: fit_and_recommend(hitspark.ml.WalkRecommender(), train, output_path)
    )
    recommendations = pd.read_parquet(output_path).explode("recommendations")
    return seconds, recommendations.assign(item=recommendations.recommendations.str["item"])[
        ["user", "item"]
    ]


def main(directory, cluster):
    train, test = (
        read_user_items(find_data_file(f"gowalla-{n}.txt.gz")).to_pandas()
        for n in ("train", "test")
    )
    is_validation = np.random.default_rng(0).random(len(train)) < 0.2
    for name, rows in {"train": train, "part": train[~is_validation], "few": train[:3000]}.items():
        rows.assign(rating=1.0).to_parquet(directory / name, index=False)  # only ALS reads ratings
    print_row = start_table("Method", "Seconds", "Recall@20")
    with start_driver(
        cluster.url, BENCHMARK_CLUSTER_SETTINGS | {"spark.executor.memory": "2g"}, directory
    ) as run:
        run(
            run_walk_recommender, directory / "few", directory / "warm"
        )  # as the search warms ALS up
        seconds, recommendations = run(
            run_walk_recommender, directory / "train", directory / "ours"
        )
        print_row(
            "`WalkRecommender`, with its search", seconds, compute_recall(recommendations, test)
        )
        recall_by_alpha = {
            a: compute_recall(run(run_als, directory / "part", None, a)[1], train[is_validation])
            for a in ALPHAS
        }
        seconds, recommendations = run(
            run_als,
            directory / "train",
            directory / "als",
            best_alpha := max(recall_by_alpha, key=recall_by_alpha.get),
        )
        print_row(
            f"ALS, one run with rank {RANK} and alpha {best_alpha:g}",
            seconds,
            compute_recall(recommendations, test),
        )


if __name__ == "__main__" and find_data_file(""):
    with tempfile.TemporaryDirectory() as temporary:
        cluster = Cluster(Path(temporary))
        try:
            cluster.start()
            main(Path(temporary), cluster)
        finally:
            cluster.stop()

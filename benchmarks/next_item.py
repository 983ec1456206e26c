"""Accuracy and speed of `fit-links --next` on all test cases of five logs, against baselines."""

import gzip
import json
import logging
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import hitspark
from benchmarks.harness import find_data_file, measure_median_seconds, start_table, time_call
from hitspark.api.recommend import recommend

LOG_OPTIONS = {"time": "t", "bipartite": True, "undirected": True}


def read_integer_lines(name):
    with gzip.open(find_data_file(name), "rt") as stream:
        return [list(map(int, line.split())) for line in stream]


def read_json(name):
    with gzip.open(find_data_file(name)) as stream:
        return {int(key): value for key, value in json.load(stream).items()}


def build_log(histories, has_global_clock=False):
    """Convert histories (lists of items or baskets) to rows. Session files are in time order."""
    rows = pd.DataFrame({"user": range(len(histories)), "item": histories}).explode("item")
    rows["t"] = np.arange(len(rows)) if has_global_clock else rows.groupby("user").cumcount()
    return rows.explode("item").dropna().astype(int).reset_index(drop=True)


def load_reviews(name):
    """Return (training log, test histories, relevant items, fit options, k)."""
    users = [line[1:] for line in read_integer_lines(f"{name}.txt.gz")]
    rows = build_log([items[:-1] for items in users])
    return rows, rows, [items[-1:] for items in users], {}, 10


def load_sessions(name):
    cases = read_integer_lines(f"{name}-test.txt.gz")
    log = build_log(read_integer_lines(f"{name}-train.txt.gz"), has_global_clock=True)
    return (
        log,
        build_log([c[:-1] for c in cases]),
        [c[-1:] for c in cases],
        {"allow_seen": True},
        20,
    )


def load_groceries():
    past, future = (read_json(f"tafeng-{part}.json.gz") for part in ("history", "future"))
    rows = build_log([baskets[1:-1] for baskets in past.values()])
    return rows, rows, [future[user][1] for user in past], {"allow_seen": True}, 10


def compute_metrics(recommendations, relevant_items, items):
    """Return recall, NDCG, MRR and coverage of (query, neighbor) rows in rank order."""
    relevant_rows = build_log(relevant_items).drop_duplicates(["user", "item"])
    sizes = relevant_rows.groupby("user").size()
    recommendations = recommendations.assign(position=recommendations.groupby("query").cumcount())
    hits = recommendations.merge(
        relevant_rows, left_on=["query", "neighbor"], right_on=["user", "item"]
    )
    gains = 1 / np.log2(np.arange(recommendations.position.max() + 1) + 2)
    ideal = np.cumsum(gains)[np.minimum(sizes[hits.user], len(gains)) - 1]
    totals = (1 / sizes[hits.user]).sum(), (gains[hits.position] / ideal).sum()
    totals += ((1 / (hits.groupby("user").position.min() + 1)).sum(),)
    return *(
        f"{total / len(relevant_items):.4f}" for total in totals
    ), f"{recommendations.neighbor.nunique() / items:.0%}"


def recommend_next(model, histories, top, **options):
    return recommend(model, baskets=histories, time="t", top=top, **options).to_table().to_pandas()


def iter_baselines(log, histories, top, allow_seen):
    """Yield each baseline's name and recommendations, padded with the most popular items."""
    popular = log.item.value_counts().index[: top if allow_seen else 4 * top]
    fallback = pd.DataFrame({"user": histories.user.unique()}).merge(
        pd.Series(popular, name="item"), "cross"
    )
    if log.duplicated(["user", "t"]).any():
        name, candidates = (
            "Own most frequent, then popular",
            histories.value_counts(["user", "item"]),
        )
        candidates = candidates.reset_index().assign(
            overall=lambda r: r.item.map(log.item.value_counts())
        )
        candidates = candidates.sort_values(["count", "overall"], ascending=False)
    else:
        transitions = log.assign(before=log.groupby("user").item.shift()).value_counts(
            ["before", "item"]
        )
        transitions = transitions.reset_index().groupby("before").head(2 * top)
        last = histories.groupby("user").item.last().rename("before").reset_index()
        name, candidates = (
            "The last item's successors",
            last.merge(transitions).sort_values("count", ascending=False),
        )
    for title, rows in (("Popular", fallback), (name, pd.concat([candidates, fallback]))):
        rows = rows[["user", "item"]].drop_duplicates()
        if not allow_seen:
            rows = rows.merge(histories, "left").query("t.isna()")
        yield (
            title,
            rows.groupby("user").head(top).rename(columns={"user": "query", "item": "neighbor"}),
        )


def measure_accuracy(directory):
    print_row = start_table("Log", "Model", "Recall", "NDCG", "MRR", "Coverage", "Fit (s)")
    logs = {name.title(): lambda name=name: load_reviews(name) for name in ("beauty", "sports")}
    logs |= {
        name.title(): lambda name=name: load_sessions(name) for name in ("diginetica", "yoochoose")
    }
    for name, load in (logs | {"Ta-Feng": load_groceries}).items():
        log, histories, relevant_items, options, top = load()
        items = log.item.nunique()
        variants = {"`--next`": (log, LOG_OPTIONS)}
        if options:
            store = hitspark.prepare(log, directory / name, **LOG_OPTIONS)
            variants["`--next`, from a store"] = store, {}
        else:
            attributes = read_json(f"{name.lower()}-attributes.json.gz")
            variants["`--next --attributes`"] = log, LOG_OPTIONS | {"attributes": attributes}
        for variant, (graph, read_options) in variants.items():
            seconds, model = time_call(
                make_fit_function(graph, directory, next=True, **read_options, **options)
            )
            print_row(
                name,
                variant,
                *compute_metrics(recommend_next(model, histories, top), relevant_items, items),
                seconds,
            )
        for title, recommendations in iter_baselines(log, histories, top, bool(options)):
            print_row(name, title, *compute_metrics(recommendations, relevant_items, items), "")


def make_fit_function(graph, directory, **options):
    return lambda: hitspark.fit_links(graph, directory / "model", overwrite=True, **options)


def measure_cold_start(directory):
    """Hold out all rows of 10% of Beauty's items, and test on users whose last item is one."""
    log, _, relevant_items, _, top = load_reviews("beauty")
    attributes = read_json("beauty-attributes.json.gz")
    cold_items = np.sort(
        np.random.default_rng(0).choice(sorted(attributes), len(attributes) // 10, False)
    )
    log = log[~log.item.isin(cold_items)]
    users = np.intersect1d(np.flatnonzero(np.isin(np.ravel(relevant_items), cold_items)), log.user)
    histories = log[log.user.isin(users)].assign(user=lambda rows: users.searchsorted(rows.user))
    relevant_items = [relevant_items[user] for user in users]
    model = make_fit_function(log, directory, next=True, attributes=attributes, **LOG_OPTIONS)()
    print_row = start_table(f"{len(users):,} cases", "Recall", "NDCG", "MRR", "Coverage")
    print_row(
        "`--next --attributes`",
        *compute_metrics(
            recommend_next(model, histories, top, among=cold_items), relevant_items, len(cold_items)
        ),
    )

    pairs = (
        pd.Series(attributes)
        .explode()
        .dropna()
        .astype(int)
        .reset_index()
        .drop_duplicates()
        .to_numpy()
    )
    item_attributes = scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T))).toarray()
    tf_idf = item_attributes * (
        np.log((1 + len(item_attributes)) / (1 + item_attributes.sum(axis=0))) + 1
    )
    tf_idf /= np.maximum(np.linalg.norm(tf_idf, axis=1, keepdims=True), 1e-9)
    ages = histories.groupby("user").cumcount(ascending=False)
    for name, decay in (("TF-IDF neighbors", 1), ("The same, recent items first", 0.7)):
        shape = len(users), len(item_attributes)
        history_weights = scipy.sparse.csr_array(
            (decay**ages, (histories.user, histories.item)), shape
        )
        best = cold_items[
            np.argsort(-(history_weights @ tf_idf) @ tf_idf[cold_items].T, kind="stable")[:, :top]
        ]
        recommendations = pd.DataFrame(
            {"query": np.arange(len(users)).repeat(top), "neighbor": best.ravel()}
        )
        print_row(name, *compute_metrics(recommendations, relevant_items, len(cold_items)))


def measure_speed(directory):
    from benchmarks.learned import fit_als

    log, _, relevant_items, _, top = load_reviews("beauty")
    print_row = start_table("Workload", "hitspark", "Baseline", "Baseline time", "Ratio")
    baseline_seconds, model = time_call(
        make_fit_function(log[["user", "item"]], directory, bipartite=True, undirected=True)
    )
    unordered_metrics = compute_metrics(
        recommend(model, all=True).to_table().to_pandas(), relevant_items, log.item.nunique()
    )
    seconds, model = time_call(make_fit_function(log, directory, next=True, **LOG_OPTIONS))
    print_row(
        "The fit on Beauty (s)",
        seconds,
        f"Without `--next`, of NDCG {unordered_metrics[1]}",
        baseline_seconds,
        seconds / baseline_seconds,
    )

    train = scipy.sparse.csr_matrix((np.ones(len(log), np.float32), (log.user, log.item)))
    recommender, als = hitspark.load_recommender(model), fit_als(train, 128, 40.0)
    histories = log.groupby("user").item.agg(list)
    histories = [items[-5:] for items in histories if len(items) >= 5][:500]
    rows = [
        scipy.sparse.csr_matrix((np.ones(5, np.float32), h, [0, 5]), (1, train.shape[1]))
        for h in histories
    ]
    hitspark_seconds, als_seconds = measure_median_seconds(
        lambda: [recommender.recommend(history=history) for history in histories],
        lambda: [als.recommend(0, user_row, top, recalculate_user=True) for user_row in rows],
    )
    print_row(
        "One history of five (ms)",
        2 * hitspark_seconds,
        "implicit's ALS",
        2 * als_seconds,
        hitspark_seconds / als_seconds,
    )


if __name__ == "__main__" and find_data_file(""):
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        parts = {
            "accuracy": measure_accuracy,
            "new_items": measure_cold_start,
            "speed": measure_speed,
        }
        for part in sys.argv[1:] or parts:
            parts[part](Path(name))

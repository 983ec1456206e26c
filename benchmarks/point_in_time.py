"""Point-in-time pair features: their cost beside static ones and DuckDB, and a ranker on them."""

import sys

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
from sklearn.ensemble import HistGradientBoostingClassifier

from benchmarks.harness import find_data_file, measure_median_seconds, start_table, time_call
from hitspark.api.score_pairs import score_pairs
from hitspark.runners.launcher import Launcher

PAIR_COUNT = 1_000_000
COMMON_NEIGHBORS_QUERY = """
    WITH arcs AS (
        SELECT a, b, min(time) AS time FROM (
            SELECT src a, dst b, time FROM log UNION ALL SELECT dst, src, time FROM log
        ) WHERE a <> b GROUP BY a, b
    )
    SELECT p.row, count(*) AS count FROM pairs p
    JOIN arcs x ON x.a = p.source AND x.time < p.cutoff
    JOIN arcs y ON y.a = p.target AND y.b = x.b AND y.time < p.cutoff
    GROUP BY p.row
"""
# The measures for each half-life, chosen on the validation period.
FEATURES = {
    None: "edge-weight,edge-age,source-degree,target-degree",
    "5m": "target-degree",
    "1h": "edge-weight,source-degree,target-degree",
    "1d": "edge-weight,source-degree,target-degree",
}
RANDOM_NEGATIVE_COUNT = 12
QUERIES_PER_BATCH = 4000


def compute_scores(log, pairs, measures, **options):
    result = score_pairs(
        log, pairs=pairs, measures=measures, time="time", spark=Launcher(), **options
    )
    return np.column_stack(result.to_table().columns[2:])


def compare_speed(path):
    """Each pair is the source of one random event and a random vertex, at the event's time."""
    frame = pd.read_csv(path, sep=" ", names=["src", "dst", "time"])
    rng = np.random.default_rng(0)
    events = frame.sample(PAIR_COUNT, replace=True, random_state=0)
    log = pa.table(frame)
    targets = rng.choice(np.union1d(frame.src, frame.dst), PAIR_COUNT)
    pairs = pa.table({"source": events.src, "target": targets, "cutoff": events.time})
    add_row = start_table("Work", "Seconds", "Beside", "Seconds", "Ratio")
    for measures in ("adamic-adar", "adamic-adar,rp3beta"):
        seconds, static_seconds = measure_median_seconds(
            lambda m=measures: compute_scores(log, pairs, m, as_of_column="cutoff"),
            lambda m=measures: compute_scores(log, pairs.drop_columns("cutoff"), m),
            runs=1,
        )
        add_row(measures, seconds, "without times", static_seconds, seconds / static_seconds)
    seconds, counts = time_call(
        lambda: compute_scores(log, pairs, "common-neighbors", as_of_column="cutoff")
    )
    connection = duckdb.connect()
    connection.register("log", log)
    connection.register("pairs", pairs.append_column("row", [np.arange(PAIR_COUNT)]))
    peer_seconds, rows = time_call(lambda: connection.sql(COMMON_NEIGHBORS_QUERY).df())
    np.testing.assert_array_equal(counts[:, 0], np.bincount(rows.row, rows["count"], PAIR_COUNT))
    add_row("common-neighbors", seconds, "DuckDB", peer_seconds, seconds / peer_seconds)


def compute_features(log, users, pages, times):
    """Return the features of each row, and the fraction of the user's weight that its edge has."""
    pairs = pa.table({"user": users, "page": pages, "cutoff": times})
    options = {"as_of_column": "cutoff", "bipartite": True, "undirected": True, "repeats": "sum"}
    options |= {"src": "user", "dst": "page", "source_column": "user", "target_column": "page"}
    columns = []
    for half_life, measures in FEATURES.items():
        scores = compute_scores(log, pairs, measures, half_life=half_life, **options)
        columns.append(np.cbrt(scores, dtype=np.float32))  # which keeps tiny weights in float32
        if scores.shape[1] > 1:
            columns.append(
                (scores[:, :1] / np.maximum(scores[:, -2:-1], 1e-300)).astype(np.float32)
            )
    # A row's age relative to the user's other pages, all of which are among the edit's candidates.
    ages = pd.Series(columns[0][:, 1]).dropna()
    ages_by_edit = ages.groupby([np.asarray(key)[ages.index] for key in (users, times)])
    relative = pd.concat([ages_by_edit.rank("dense"), ages / ages_by_edit.transform("min")], axis=1)
    return np.hstack([*columns, relative.reindex(range(len(pairs))).to_numpy(np.float32)])


def fit_ranker(log, edits, page_count):
    """Fit to each edit against its user's earlier pages and random ones."""
    rng = np.random.default_rng(0)
    first_edits = log.groupby(["user", "page"], as_index=False).time.min()
    earlier = edits.reset_index().merge(first_edits, on="user", suffixes=("", "_earlier"))
    earlier = earlier[earlier.time_earlier < earlier.time]
    rows = edits.index.to_numpy()
    random_rows = rows.repeat(RANDOM_NEGATIVE_COUNT)
    candidates = pd.concat(
        [
            pd.DataFrame({"row": rows, "page": edits.page, "weight": 1.0}),
            pd.DataFrame({"row": earlier["index"], "page": earlier.page_earlier, "weight": 1.0}),
            pd.DataFrame(
                {
                    "row": random_rows,
                    "page": rng.integers(page_count, size=len(random_rows)),
                    "weight": page_count / RANDOM_NEGATIVE_COUNT,
                }
            ),
        ]
    ).drop_duplicates(["row", "page"])
    events = log.loc[candidates.row]
    features = compute_features(log, events.user, candidates.page.to_numpy(), events.time)
    labels = candidates.page.to_numpy() == events.page.to_numpy()
    ranker = HistGradientBoostingClassifier(
        max_iter=150,
        l2_regularization=100,
        min_samples_leaf=100,
        early_stopping=False,
        random_state=0,
    )
    # Random pages stand for all the others, with a tempered weight.
    return ranker.fit(features, labels, sample_weight=np.sqrt(candidates.weight))


def compute_reciprocal_ranks(scores, pages):
    """Return 1 / the rank of `pages` in each row of `scores`, with ties at their mean rank."""
    true_scores = scores[np.arange(len(pages)), pages][:, None]
    return 2 / ((scores > true_scores).sum(axis=1) + (scores >= true_scores).sum(axis=1) + 1)


def evaluate_ranker(path, period):
    """Rank each edit's page among all pages, by TGB's protocol. Earlier events are all visible."""
    log = pd.read_csv(path).iloc[:, :3].set_axis(["user", "page", "time"], axis=1)
    log["time"] += 1.2e9  # the file counts seconds from 0
    log["page"] = pd.factorize(log.page)[0]
    page_count = log.page.max() + 1
    validation_start, test_start = log.time.quantile([0.7, 0.85])
    ranker = fit_ranker(log, log[log.time <= validation_start], page_count)
    edits = log[log.time > test_start]
    if period == "validation":
        edits = log[log.time.between(validation_start, test_start, "right")][::6]
    ranks = []
    for start in range(0, len(edits), QUERIES_PER_BATCH):
        batch = edits[start : start + QUERIES_PER_BATCH]
        users, times = (batch[name].to_numpy().repeat(page_count) for name in ("user", "time"))
        features = compute_features(log, users, np.tile(np.arange(page_count), len(batch)), times)
        # The baseline has the user's latest pages, and then those with the most recent edits.
        recency = np.where(
            np.isnan(features[:, 1]), features[:, 5], 1e9 - features[:, 1].astype(float)
        )
        ranks.append(
            [
                compute_reciprocal_ranks(scores.reshape(len(batch), -1), batch.page.to_numpy())
                for scores in (ranker.decision_function(features), recency)
            ]
        )
    add_row = start_table("Period", "Edits", "MRR", "MRR of recency")
    add_row(period, len(edits), *(f"{mean:.4f}" for mean in np.hstack(ranks).mean(axis=1)))


def main():
    parts = sys.argv[1:] or ["speed", "test"]
    if "speed" in parts and (path := find_data_file("sx-mathoverflow.txt.gz")):
        compare_speed(path)
    for period in sorted({"validation", "test"} & set(parts)):
        if path := find_data_file("wikipedia-edits.csv.gz"):
            evaluate_ranker(path, period)


if __name__ == "__main__":
    main()

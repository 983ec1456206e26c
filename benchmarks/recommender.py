"""A saved recommender against implicit: query latency, process startup and similar items."""

import logging
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy.sparse
from implicit.nearest_neighbours import CosineRecommender
from threadpoolctl import threadpool_limits

import hitspark
from benchmarks.graphs import read_user_items
from benchmarks.harness import (
    find_data_file,
    measure_directory_bytes,
    measure_median_seconds,
    start_table,
    time_call,
)
from benchmarks.learned import fit_als, to_implicit_csr
from benchmarks.recommend import TOP, to_interaction_matrix
from hitspark.api.similar import similar

CALLS = 3000
BIPARTITE_OPTIONS = {"bipartite": True, "undirected": True}
HITSPARK_STARTUP_SCRIPT = "import hitspark; hitspark.load_recommender({!r}).recommend(0, top=20)"
ALS_STARTUP_SCRIPT = """
import scipy.sparse
from implicit.cpu.als import AlternatingLeastSquares
histories = scipy.sparse.load_npz({!r})
AlternatingLeastSquares.load({!r}).recommend(0, histories[0], 20)
"""


def measure_latencies(*functions):
    """Return each function's p50 and p99 latency in ms, interleaved in batches of 100 calls."""
    seconds = [[] for _ in functions]
    for start in range(0, CALLS, 100):
        for samples, function in zip(seconds, functions, strict=True):
            samples += [time_call(partial(function, call))[0] for call in range(start, start + 100)]
    return np.percentile(seconds, [50, 99], axis=1).T * 1e3


def measure_serving(directory, edges):
    train, rng = to_implicit_csr(to_interaction_matrix(*edges.columns)), np.random.default_rng(0)
    model = hitspark.fit_links(edges, directory / "ours", **BIPARTITE_OPTIONS)
    recommender, baseline = hitspark.load_recommender(model), fit_als(train, 128, 40.0)
    baseline.save(als_path := str(directory / "als.npz"))
    scipy.sparse.save_npz(history_path := str(directory / "had.npz"), train, compressed=False)

    # The baseline's input rows are built outside the timed section.
    users = rng.integers(train.shape[0], size=CALLS).tolist()
    rows = [train[user] for user in users]
    baskets = [rng.choice(user_row.indices, 5, replace=False).tolist() for user_row in rows]
    basket_rows = [
        to_implicit_csr(to_interaction_matrix([0] * 5, b, (1, train.shape[1]))) for b in baskets
    ]
    stock = np.sort(rng.choice(train.shape[1], train.shape[1] // 2, replace=False))
    in_stock = {kind: kind(stock.tolist()) for kind in (frozenset, set, list)}

    def recommend_with_als(index, **options):
        return baseline.recommend(users[index], rows[index], TOP, **options)

    print_row = start_table(
        "Workload", "Median (ms)", "ALS's", "Ratio", "99th percentile", "ALS's", "Ratio"
    )
    for title, functions in {
        "A user's top 20": (
            lambda index: recommender.recommend(users[index], top=TOP),
            recommend_with_als,
        ),
        "A basket of five": (
            lambda index: recommender.recommend(history=baskets[index], top=TOP),
            lambda index: baseline.recommend(0, basket_rows[index], TOP, recalculate_user=True),
        ),
        **{
            f"A user, among half of the items in a {kind.__name__}": (
                lambda index, among=among: recommender.recommend(
                    users[index], top=TOP, among=among
                ),
                recommend_with_als,
            )
            for kind, among in in_stock.items()
        },
    }.items():
        hitspark_time, baseline_time = measure_latencies(*functions)
        with threadpool_limits(1, "blas"):  # faster for some ALS calls, slower for others
            baseline_time = np.minimum(baseline_time, measure_latencies(functions[1])[0])
        print_row(
            title,
            *np.column_stack([hitspark_time, baseline_time, hitspark_time / baseline_time])
            .ravel()
            .tolist(),
        )

    scripts = (
        HITSPARK_STARTUP_SCRIPT.format(model),
        ALS_STARTUP_SCRIPT.format(history_path, als_path),
    )
    runs = (partial(subprocess.run, [sys.executable, "-c", s], check=True) for s in scripts)
    hitspark_time, baseline_time = measure_median_seconds(*runs, runs=7)
    print_row = start_table("Workload", "hitspark", "ALS", "Ratio")
    print_row(
        "A new process to its first answer (s)",
        hitspark_time,
        baseline_time,
        hitspark_time / baseline_time,
    )
    sizes = (
        measure_directory_bytes(model) / 1e6,
        sum(Path(path).stat().st_size for path in (als_path, history_path)) / 1e6,
    )
    print_row("The model, with the users' histories (MB)", *sizes, sizes[0] / sizes[1])


def evaluate_similar_items(directory, name, edges, test_edges, print_row):
    """Evaluate the similar items of one random training item per user against the test items."""
    shape = tuple(
        1 + max(e[column].to_numpy().max() for e in (edges, test_edges)) for column in (0, 1)
    )
    train, test = (
        to_implicit_csr(to_interaction_matrix(*e.columns, shape)) for e in (edges, test_edges)
    )
    users = np.flatnonzero((np.diff(train.indptr) > 0) & (np.diff(test.indptr) > 0))
    query_items = train.indices[
        np.random.default_rng(0).integers(train.indptr[users], train.indptr[users + 1])
    ]

    model = hitspark.fit_links(edges, directory / "ours", overwrite=True, **BIPARTITE_OPTIONS)
    rows = similar(model, all=True, top=TOP).to_pandas()
    (cosine := CosineRecommender(K=TOP + 1)).fit(train.astype(float), show_progress=False)
    baseline = cosine.similarity.tolil()
    baseline.setdiag(0)
    popular = np.argsort(-np.asarray(train.sum(axis=0)).ravel(), kind="stable")[:TOP]
    popular_pairs = np.repeat(np.arange(shape[1]), TOP), np.tile(popular, shape[1])
    for method, similar_matrix in {
        "`similar`": to_interaction_matrix(rows["query"], rows.neighbor, (shape[1],) * 2),
        "implicit's cosine neighbors": scipy.sparse.csr_array(baseline) > 0,
        "The most popular items": to_interaction_matrix(*popular_pairs, (shape[1],) * 2),
    }.items():
        recommended, relevant = similar_matrix[query_items], scipy.sparse.csr_array(test[users])
        recall = np.mean((recommended * relevant).sum(axis=1) / relevant.sum(axis=1))
        print_row(
            name,
            method,
            f"{recall:.4f}",
            f"{recommended[:, popular].sum() / recommended.sum():.3f}",
        )


def iter_datasets():
    for name, stem in {"Amazon CDs": "amazoncds", "Gowalla": "gowalla"}.items():
        yield (
            name,
            *(
                read_user_items(find_data_file(f"{stem}-{part}.txt.gz"))
                for part in ("train", "test")
            ),
        )
    log = pd.read_csv(
        find_data_file("movietweetings-100K.dat.gz"), sep="::", header=None, engine="python"
    )
    edges = pa.table({"user": log[0].factorize()[0], "item": log[1].factorize()[0]})
    is_early = log[3] < log[3].quantile(0.9)
    yield "MovieTweetings", edges.filter(pa.array(is_early)), edges.filter(pa.array(~is_early))


def main():
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    if not (path := find_data_file("gowalla-train.txt.gz")):
        return
    with tempfile.TemporaryDirectory() as directory:
        measure_serving(Path(directory), read_user_items(path))
        print_row = start_table("Data", "Method", "Recall@20", "Fraction from the 20 most popular")
        for data in iter_datasets():
            evaluate_similar_items(Path(directory), *data, print_row)


if __name__ == "__main__":
    main()

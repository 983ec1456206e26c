"""`learned` as a recommender, in process, against RP3beta, ALS and EASE.

Each baseline selects its hyperparameters on the validation split that `learned` makes of the
training edges. The test edges are used only for the final metric.
"""

import itertools
import sys
import tempfile
from functools import partial

import numpy as np
import scipy.sparse
import similaripy
from implicit.als import AlternatingLeastSquares
from threadpoolctl import threadpool_limits

import hitspark
from benchmarks.graphs import generate_latent_purchases, read_user_items
from benchmarks.harness import (
    collect_run_metadata,
    find_data_file,
    measure_median_seconds,
    start_table,
)
from benchmarks.recommend import TOP, compute_mean_recall, to_interaction_matrix
from hitspark.algorithms.evaluation.sides import find_sides
from hitspark.algorithms.recommender.metapath.model_selection import open_validation_split
from hitspark.api.recommend import recommend
from hitspark.engine.plans import Plan
from hitspark.runners.machine import get_core_count
from hitspark.runners.process import ProcessRunner
from hitspark.store.adjacency import read_matrix


def build_top_k_matrix(items, shape):
    return to_interaction_matrix(np.repeat(np.arange(len(items)), TOP), items.ravel(), shape)


def run_rp3beta(train, alpha, beta):
    options = {"verbose": False, "num_threads": get_core_count(), "format_output": "csr"}
    similar = similaripy.rp3beta(train.T, alpha=alpha, beta=beta, k=512, **options)
    return similaripy.dot_product(train, similar, k=TOP, filter_cols=train, **options) > 0


def to_implicit_csr(train):
    train = scipy.sparse.csr_matrix(train)
    train.indices, train.indptr = train.indices.astype(np.int32), train.indptr.astype(np.int32)
    return train


def fit_als(train, factors, alpha):
    with threadpool_limits(1, "blas"):  # implicit has its own thread pool
        model = AlternatingLeastSquares(factors, 10.0, alpha, random_state=0)
        model.fit(train, show_progress=False)
    return model


def run_als(train, factors, alpha):
    model = fit_als(train := to_implicit_csr(train), factors, alpha)
    with threadpool_limits(1, "blas"):
        return build_top_k_matrix(
            model.recommend(np.arange(train.shape[0]), train, TOP)[0], train.shape
        )


def run_ease(train, ridge):
    interactions = train.toarray().astype(float)
    inverse = np.linalg.inv(interactions.T @ interactions + ridge * np.eye(interactions.shape[1]))
    costs = interactions @ (inverse / np.diag(inverse)) + 1e9 * interactions
    return build_top_k_matrix(np.argpartition(costs, TOP)[:, :TOP], train.shape)


NAMES = {run_rp3beta: "similaripy's RP3beta", run_als: "implicit's ALS", run_ease: "EASE"}
GRIDS = {
    run_rp3beta: {"alpha": (0.5, 0.75, 1.0), "beta": (0.1, 0.25, 0.4, 0.7)},
    run_als: {"factors": (64, 128), "alpha": (1.0, 10.0, 40.0)},
    run_ease: {"ridge": (100, 300, 1000, 3000)},
}


def get_validation_split(store):
    """Return the user-item matrices of the training and validation edges of `learned`."""
    runner = ProcessRunner()
    (side,) = find_sides(runner, store, "user")
    users, items = (slice(run.start, run.stop) for run in (side.query_vertices, side.candidates))

    def read_user_rows(graph):
        blocks = [read_matrix(graph, block, incoming=False) for block in range(graph.block_count)]
        return scipy.sparse.vstack(blocks, format="csr")[users, items].astype(np.float32)

    with open_validation_split(Plan(runner, store, True), side, 0, 1) as (plan, _):
        training = read_user_rows(plan.store)
    return training, read_user_rows(store) - training


def select_hyperparameters(baseline, training, held_out):
    grid = GRIDS[baseline]
    choices = [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]
    return max(
        choices, key=lambda choice: compute_mean_recall(baseline(training, **choice), held_out)
    )


def format_settings(settings):
    return ", ".join(f"{name} {value:,g}" for name, value in settings.items() if value)


def format_fit(fit_report):
    weights = ", ".join(
        f"{float(f'{weight:.2g}'):,g} for {name}" for name, weight in fit_report["weights"].items()
    )
    settings = format_settings({name: fit_report[name] for name in ("beta", "bend", "gamma")})
    return "; ".join(filter(None, [weights, settings]))


def iter_datasets():
    for name, stem in {"Gowalla": "gowalla", "Amazon CDs": "amazoncds"}.items():
        if path := find_data_file(f"{stem}-train.txt.gz"):
            yield (
                name,
                read_user_items(path),
                read_user_items(find_data_file(f"{stem}-test.txt.gz")),
                [run_rp3beta],
            )
    edges = generate_latent_purchases(6000, 3000, 130, seed=1)
    is_test = np.random.default_rng(1).random(len(edges)) < 0.2
    yield "Latent factors", edges.filter(~is_test), edges.filter(is_test), [run_rp3beta, run_ease]


def main():
    print_row = start_table(
        "Data", "Method", "Hyperparameters", "Recall@20", "Seconds", "Ratio to ALS"
    )
    for name, edges, test_edges, baselines in iter_datasets():
        if name not in (sys.argv[1:] or [name]):
            continue
        shape = [
            1 + max(e[column].to_numpy().max() for e in (edges, test_edges)) for column in (0, 1)
        ]
        train, test = (to_interaction_matrix(*e.columns, tuple(shape)) for e in (edges, test_edges))

        def run_hitspark(edges=edges):
            with tempfile.TemporaryDirectory() as directory:
                model = hitspark.fit_links(edges, directory, bipartite=True, undirected=True)
                return recommend(model, all=True, top=TOP).to_pandas()

        with collect_run_metadata() as metadata:
            actual = to_interaction_matrix(
                (rows := run_hitspark())["query"], rows.neighbor, train.shape
            )
        (fit_report,) = metadata["learned"]
        graph = hitspark.load_graph(edges, bipartite=True, undirected=True)
        split = get_validation_split(graph._store)
        choices = {
            baseline: select_hyperparameters(baseline, *split) for baseline in (run_als, *baselines)
        }
        runs = [partial(baseline, train, **choice) for baseline, choice in choices.items()]
        hitspark_seconds, *baseline_seconds = measure_median_seconds(run_hitspark, *runs, runs=3)
        method_name = "`learned`, pruned" if fit_report["keep"] else "`learned`, exact"
        print_row(
            name,
            method_name,
            format_fit(fit_report),
            f"{compute_mean_recall(actual, test):.4f}",
            hitspark_seconds,
            hitspark_seconds / baseline_seconds[0],
        )
        for (baseline, choice), run, seconds in zip(
            choices.items(), runs, baseline_seconds, strict=True
        ):
            print_row(
                name,
                NAMES[baseline],
                format_settings(choice),
                f"{compute_mean_recall(run(), test):.4f}",
                seconds,
                seconds / baseline_seconds[0],
            )


if __name__ == "__main__":
    main()

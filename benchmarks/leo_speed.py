"""Leo's build time and query latency, against SciPy's solves and plain NumPy."""

import numpy as np
import pyarrow.parquet as pq
import scipy.sparse
import scipy.sparse.linalg

import hitspark
from benchmarks.graphs import generate_community_edges, read_adjacency, write_edges
from benchmarks.harness import (
    find_data_file,
    measure_median_seconds,
    open_benchmark_session,
    start_table,
    time_call,
    track_peak_memory,
)
from benchmarks.leo_accuracy import extract_largest_component

LANDMARKS, SINGLE_PAIR_COUNT, PAIRS = 100, 100_000, 1_000_000


def solve_with_scipy(adjacency, targets):
    degree = adjacency.sum(axis=1)
    laplacian = (scipy.sparse.diags_array(degree) - adjacency).tocsr()
    jacobi = scipy.sparse.diags_array(1 / degree)
    for target in targets:
        right_hand_side = -degree / degree.sum()
        right_hand_side[target] += 1
        assert scipy.sparse.linalg.cg(laplacian, right_hand_side, rtol=1e-8, M=jacobi)[1] == 0


def measure_condmat(print_row, directory, path):
    adjacency = extract_largest_component(
        read_adjacency(hitspark.prepare(path, directory / "all"))[1]
    )
    store, rng = hitspark.prepare(adjacency, directory / "store"), np.random.default_rng(0)
    targets = rng.choice(adjacency.shape[0], LANDMARKS)
    hitspark_seconds, baseline_seconds = measure_median_seconds(
        lambda: hitspark.embed(store, directory / "model", overwrite=True),
        lambda: solve_with_scipy(adjacency, targets),
    )
    print_row(
        "`embed` on CondMat, against 100 solves by `cg`",
        hitspark_seconds,
        baseline_seconds,
        hitspark_seconds / baseline_seconds,
    )

    model, rows = hitspark.load_model(directory / "model"), pq.read_table(directory / "model")
    sources, targets = rng.choice(adjacency.shape[0], (2, PAIRS))
    single_pairs = list(
        zip(sources[:SINGLE_PAIR_COUNT].tolist(), targets[:SINGLE_PAIR_COUNT].tolist(), strict=True)
    )
    pair_seconds = (
        measure_median_seconds(lambda: [model.distance(*pair) for pair in single_pairs])[0]
        / SINGLE_PAIR_COUNT
    )
    print_row(
        "One random pair at the defaults, against one solve",
        pair_seconds,
        baseline_seconds / LANDMARKS,
        f"1 / {baseline_seconds / LANDMARKS / pair_seconds:,.0f}",
    )

    coordinates = np.column_stack([rows[name] for name in rows.column_names if name[0] == "x"])
    height_out, height_in = rows["height_out"].to_numpy(), rows["height_in"].to_numpy()
    hitspark_seconds, baseline_seconds = measure_median_seconds(
        lambda: model.distances(sources, targets, refine=False),
        lambda: (
            height_out[sources]
            + np.linalg.norm(coordinates[sources] - coordinates[targets], axis=1)
            + height_in[targets]
        ),
    )
    print_row(
        "A million pairs by id, unrefined, against NumPy by row",
        hitspark_seconds,
        baseline_seconds,
        hitspark_seconds / baseline_seconds,
    )


def main():
    print_row = start_table("Workload", "hitspark (s)", "Baseline (s)", "Ratio")
    with open_benchmark_session() as (_, directory):
        if path := find_data_file("CA-CondMat.txt"):
            measure_condmat(print_row, directory, path)
        edges = write_edges(
            directory / "edges.parquet", generate_community_edges(330_000, 1_130_000)
        )
        with track_peak_memory() as peaks:
            seconds, path = time_call(
                lambda: hitspark.embed(edges, directory / "large", undirected=True)
            )
        error = hitspark.load_model(path).error["90th_percentile"]
        memory = f"{peaks['all']:,} MB in all processes"
        print_row(f"330,000 vertices, 1.1M edges: error {error:.3f}, {memory}", seconds, "", "")


if __name__ == "__main__":
    main()

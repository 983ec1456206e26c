"""The Markov chain commands, beside SciPy, PyAMG, deeptime, NumPy and Spark SQL.

Each peer runs in a child process, which is stopped once it cannot be the fastest. An error is the
largest relative one against hitspark, over the values above 1e-6 of the largest.
"""

import gzip
import multiprocessing
import sys
import timeit

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse
from deeptime.markov.tools.analysis import stationary_distribution
from scipy.sparse.linalg import bicgstab, eigs, gmres, splu

import hitspark
from benchmarks import slow_graphs
from benchmarks.harness import find_data_file, open_benchmark_session, start_table, time_call
from benchmarks.solver import call_without_factors, factorize_with_pyamg, time_best_runs

PEER_RTOL = 1e-10
MAX_PEER_ERROR = 1e-5
PEER_TIMEOUT_SECONDS = 40
SET_COUNT, SET_SIZE = 8, 30
REMOVED_ITEM_COUNT, SAMPLED_REMOVAL_COUNT = 1000, 100
EVENT_COUNT = 20_000_000


def normalize_rows(adjacency):
    return scipy.sparse.csr_array(scipy.sparse.diags_array(1 / adjacency.sum(axis=1)) @ adjacency)


SOLVERS = {
    "PyAMG": factorize_with_pyamg,
    "BiCGSTAB": lambda matrix: lambda b: bicgstab(matrix, b, rtol=PEER_RTOL)[0],
    "`splu`": lambda matrix: splu(matrix.tocsc()).solve,
    "GMRES": lambda matrix: lambda b: gmres(matrix, b, rtol=PEER_RTOL)[0],
}


def time_with_timeout(function, timeout):
    """Return `time_call(function)` from a forked process, or None after `timeout` seconds."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(time_call(function)))
    process.start()
    outcome = receiver.recv() if receiver.poll(timeout) else None
    process.kill()
    process.join()
    return outcome


def compare_with_peers(add_row, name, function, peers):
    """Add a row for each of `peers` that finishes, and may be the fastest accurate one."""
    [(seconds, expected)] = time_best_runs(function)
    is_compared = expected > 1e-6 * expected.max(axis=0)
    timeout = PEER_TIMEOUT_SECONDS
    for peer_name, peer in peers.items():
        if outcome := time_with_timeout(peer, timeout):
            peer_seconds, actual = outcome
            error = np.abs(actual[is_compared] / expected[is_compared] - 1).max()
            add_row(name, seconds, peer_name, peer_seconds, seconds / peer_seconds, f"{error:.0e}")
            timeout = min(timeout, peer_seconds) if error <= MAX_PEER_ERROR else timeout
        else:
            add_row(name, seconds, peer_name, f"over {timeout:.3g}", "", "")


def compare_absorption(add_row, adjacency):
    """Time the probabilities alone, which is all that the peers compute."""
    transitions = normalize_rows(adjacency)
    size = transitions.shape[0]
    sets = np.random.default_rng(0).choice(size, (SET_COUNT, SET_SIZE), replace=False)
    free = np.setdiff1d(np.arange(size), sets)

    def solve_with_peer(factorize):
        rows = transitions[free]
        solve = factorize(scipy.sparse.eye_array(len(free), format="csr") - rows[:, free])
        return np.column_stack([solve(rows[:, members].sum(axis=1)) for members in sets])

    compare_with_peers(
        add_row,
        "Absorption, kNN",
        lambda: hitspark.MarkovChain(transitions).compute_absorption_probabilities(sets)[free],
        {name: lambda f=factorize: solve_with_peer(f) for name, factorize in SOLVERS.items()},
    )
    graph = hitspark.load_graph(adjacency)
    options = {"target_sets": dict(enumerate(sets.tolist()))}
    [(seconds, _)] = time_best_runs(
        lambda: call_without_factors(graph, "compute_absorption", **options)
    )
    add_row("The same with mean times, on an open graph", seconds, "", "", "", "")


def compare_stationary(add_row, name, transitions):
    root = int(hitspark.MarkovChain(transitions).compute_stationary_distribution().argmax())
    others = np.delete(np.arange(transitions.shape[0]), root)

    def solve_with_peer(factorize):
        """Ground the most probable state, which the peer gets for free."""
        matrix = (scipy.sparse.eye_array(len(others)) - transitions[others][:, others]).T.tocsr()
        visits = np.insert(factorize(matrix)(transitions[[root]].toarray()[0, others]), root, 1)
        return visits / visits.sum()

    def solve_with_arpack():
        vector = eigs(transitions.T, k=1, which="LR", tol=PEER_RTOL)[1][:, 0].real
        return vector / vector.sum()

    peers = {name: lambda f=factorize: solve_with_peer(f) for name, factorize in SOLVERS.items()}
    peers["ARPACK"] = solve_with_arpack
    peers["deeptime"] = lambda: stationary_distribution(scipy.sparse.csr_matrix(transitions))
    if name == "double well":  # only a direct solver converges, so it sets the timeout
        peers = {"`splu`": peers["`splu`"]} | peers
    compare_with_peers(
        add_row,
        f"Stationary, {name}",
        lambda: hitspark.MarkovChain(transitions).compute_stationary_distribution(),
        peers,
    )


def generate_double_well(side=316, barrier=8):
    """Return the Metropolis chain on a lattice, with a barrier of this height in units of kT."""
    x, y = np.indices((side, side)).reshape(2, -1) * 3 / (side - 1) - 1.5
    energy = barrier * (x**2 - 1) ** 2 + 2 * y**2
    moves = slow_graphs.generate_grid(side).tocoo()
    moves.data = np.exp(np.minimum(energy[moves.row] - energy[moves.col], 0)) / 4
    return (moves + scipy.sparse.diags_array(np.maximum(1 - moves.sum(axis=1), 0))).tocsr()


def compare_small_chain(add_row):
    matrix = np.random.default_rng(0).dirichlet(np.ones(10), 10)

    def solve_with_numpy(targets=(3,)):
        is_free = np.ones(len(matrix), bool)
        is_free[list(targets)] = False
        times = np.zeros(len(matrix))
        rows = matrix[np.ix_(is_free, is_free)]
        times[is_free] = np.linalg.solve(np.eye(len(rows)) - rows, np.ones(len(rows)))
        return times

    functions = lambda: hitspark.MarkovChain(matrix).compute_hitting_times([3]), solve_with_numpy
    seconds, peer_seconds = (min(timeit.repeat(f, number=1000, repeat=5)) / 1000 for f in functions)
    error = np.abs(functions[0]() - functions[1]()).max()
    add_row("10 states", seconds, "NumPy", peer_seconds, seconds / peer_seconds, f"{error:.0e}")


def compare_removal_effects(add_row, path):
    """The data has no purchases, so a session that ends on every tenth item converts."""
    with gzip.open(path, "rt") as lines:
        events = pd.Series([line.split() for line in lines]).explode().astype(int)
    is_last = ~events.index.duplicated(keep="last")
    outcomes = pd.Series(np.where(events[is_last] % 10, -1, -2), events.index[is_last])
    events = pd.concat([events, outcomes]).rename_axis("session").reset_index(name="item")
    graph = hitspark.load_graph(events, session="session", state="item", start_state=-3)
    items = events.item[events.item >= 0].value_counts().index[:REMOVED_ITEM_COUNT].to_numpy()
    options = {"source": -3, "target": -2, "among": items}
    [(seconds, rows)] = time_best_runs(
        lambda: call_without_factors(graph, "compute_attribution", **options)
    )

    previous = events.groupby("session").item.shift(fill_value=-3)
    ids, codes = np.unique([previous, events.item], return_inverse=True)
    counts = slow_graphs.build_adjacency(*codes.reshape(2, -1))
    transitions = scipy.sparse.diags_array(1 / np.maximum(counts.sum(axis=1), 1)) @ counts
    identity = scipy.sparse.eye_array(len(ids), format="csr")
    b = transitions[:, [1]].toarray()[:, 0]

    def solve_without(item):
        is_kept = (ids != item).astype(float)
        matrix = identity - scipy.sparse.diags_array(is_kept) @ transitions
        return bicgstab(matrix, b * is_kept, rtol=PEER_RTOL)[0][0]

    sample = items[:: REMOVED_ITEM_COUNT // SAMPLED_REMOVAL_COUNT]
    sample_seconds, remaining = time_call(lambda: np.array(list(map(solve_without, sample))))
    peer_seconds = sample_seconds * len(items) / len(sample)
    effects = rows.set_index("vertex").removal_effect[sample].to_numpy()
    error = np.abs((1 - remaining / solve_without(None)) / effects - 1).max()
    ratio = seconds / peer_seconds
    add_row("Removal effects", seconds, "BiCGSTAB", peer_seconds, ratio, f"{error:.0e}")


def compare_sessions(add_row):
    """Both sides read shuffled events from Parquet, and write the transition counts."""
    from pyspark.sql import Window, functions

    rng = np.random.default_rng(0)
    with open_benchmark_session(heap="4g", sql_peer=True) as (spark, directory):

        def write_events(name, count):
            columns = {"session": rng.integers(0, count // 10, count), "at": rng.permutation(count)}
            events = pa.table(columns | {"state": rng.zipf(1.5, count) % 1000})
            pq.write_table(events, directory / name, row_group_size=1_000_000)
            return str(directory / name)

        def run_hitspark(path):
            options = {"session": "session", "state": "state", "time": "at", "overwrite": True}
            return hitspark.prepare(path, directory / "store", spark=spark, **options)

        def run_peer(path):
            previous = functions.lag("state").over(Window.partitionBy("session").orderBy("at"))
            arcs = spark.read.parquet(path).select(previous.alias("src"), "state").dropna()
            counts = arcs.groupBy("src", "state").count()
            counts.write.mode("overwrite").parquet(str(directory / "counts"))

        for count in (EVENT_COUNT // 100, EVENT_COUNT):  # the first is the warm-up
            path = write_events(f"{count}.parquet", count)
            seconds, store = time_call(lambda path=path: run_hitspark(path))
            peer_seconds, _ = time_call(lambda path=path: run_peer(path))
        difference = (
            hitspark.info(store).first().arcs - pq.read_table(directory / "counts").num_rows
        )
    add_row("20M events", seconds, "`lag`", peer_seconds, seconds / peer_seconds, difference)


def main():
    parts = sys.argv[1:] or ["absorption", "stationary", "small", "removal", "sessions"]
    add_row = start_table("Work", "Seconds", "Peer", "Seconds", "Ratio", "Difference")
    if {"absorption", "stationary"} & set(parts):
        adjacency = slow_graphs.generate_knn(100_000, drift=0.2)
    if "absorption" in parts:
        compare_absorption(add_row, adjacency)
    if "stationary" in parts:
        compare_stationary(add_row, "kNN", normalize_rows(adjacency))
        compare_stationary(add_row, "double well", generate_double_well())
    if "small" in parts:
        compare_small_chain(add_row)
    if "removal" in parts and (path := find_data_file("yoochoose-train.txt.gz")):
        compare_removal_effects(add_row, path)
    if "sessions" in parts:
        compare_sessions(add_row)


if __name__ == "__main__":
    main()

"""Baselines for `benchmarks.jobs`, written with other libraries, on two cores where possible.

Run as `python -m benchmarks.peers NAME EDGES QUERIES OUTPUT`. Each imports only what it needs.
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import scipy.sparse

HORIZON, TOP, CORES = 10, 10, 2


def read_undirected_graph(path):
    separator = "," if ".csv" in path else "\t"
    rows = pd.read_csv(path, sep=separator, comment="#", header=None).to_numpy()
    codes, ids = pd.factorize(rows.ravel())
    src, dst = codes.reshape(-1, 2).T
    directed = scipy.sparse.csr_matrix((np.ones(len(src)), (src, dst)), (len(ids), len(ids)))
    return pd.Index(ids), directed.maximum(directed.T)


def run_pagerank(edges, query_path):
    from sknetwork.ranking import PageRank

    ids, adjacency = read_undirected_graph(edges)
    source = ids.get_loc(int(np.loadtxt(query_path, int)))
    ranks = PageRank(0.85, "lanczos", tol=1e-10).fit_predict(adjacency, {source: 1})
    top_indices = np.argsort(-ranks)[:TOP]
    return pd.DataFrame({"target": ids[top_indices], "pagerank": ranks[top_indices]})


def run_hitting_from(edges, query_path):
    """Run Lang and Henderson's Algorithm 1, on dense batches of columns."""
    ids, adjacency = read_undirected_graph(edges)
    transposed = (adjacency @ scipy.sparse.diags(1 / adjacency.sum(axis=1).A1)).tocsr()

    def find_top_k(batch):
        cells = batch, np.arange(len(batch))
        probabilities = np.zeros((len(ids), len(batch)))
        probabilities[cells] = 1
        unvisited = 1 - probabilities
        times = unvisited.copy()
        for _ in range(1, HORIZON):
            probabilities = transposed @ probabilities
            unvisited -= unvisited * probabilities
            times += unvisited
        times[cells] = HORIZON
        return np.argpartition(times.T.copy(), TOP)[:, :TOP]

    sources = ids.get_indexer(np.loadtxt(query_path, int))
    with ThreadPoolExecutor(CORES) as pool:
        top_k = np.vstack(list(pool.map(find_top_k, np.array_split(sources, len(sources) // 16))))
    return pd.DataFrame({"source": ids[sources].repeat(TOP), "target": ids[top_k.ravel()]})


def run_neighbors(edges, _):
    """Run the exact recursion for every target, in a dense matrix of float32."""
    ids, adjacency = read_undirected_graph(edges)
    transition = (scipy.sparse.diags(1 / adjacency.sum(axis=1).A1) @ adjacency).astype("f4")
    closeness = np.empty((len(ids), len(ids)), "f4")
    batches = np.array_split(np.arange(len(ids)), len(ids) // 32)

    def fill_closeness(targets):
        columns = np.zeros((len(ids), len(targets)), "f4")
        for step in range(1, HORIZON):
            columns[targets, np.arange(len(targets))] = step
            columns = transition @ columns
        columns[targets, np.arange(len(targets))] = 0
        closeness[targets] = columns.T

    def find_top_k(queries):
        commute_closeness = closeness[queries] + closeness[:, queries[0] : queries[-1] + 1].T
        return np.argpartition(-commute_closeness, TOP)[:, :TOP]

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(fill_closeness, batches))
        top_k = np.vstack(list(pool.map(find_top_k, batches)))
    return pd.DataFrame({"query": ids.repeat(TOP), "neighbor": ids[top_k.ravel()]})


def run_recommend(edges, _):
    import gzip

    import similaripy

    with gzip.open(edges, "rt") as lines:
        rows = [np.array(line.split(), int) for line in lines]
    users = np.repeat([row[0] for row in rows], [len(row) - 1 for row in rows])
    items = np.concatenate([row[1:] for row in rows])
    train = scipy.sparse.csr_array((np.ones(len(users), np.float32), (users, items)))
    options = {"verbose": False, "num_threads": CORES, "format_output": "csr"}
    similar = similaripy.rp3beta(train.T, alpha=1, beta=0.1, k=512, **options)
    top_k = similaripy.dot_product(train, similar, k=20, filter_cols=train, **options).tocoo()
    return pd.DataFrame({"query": top_k.row, "neighbor": top_k.col})


def run_expand(edges, query_path):
    import multiprocessing

    import networkit

    ids, adjacency = read_undirected_graph(edges)
    graph = networkit.Graph(len(ids))
    graph.addEdges(
        tuple(indices.astype(np.uint64) for indices in scipy.sparse.triu(adjacency).nonzero())
    )
    _expand_seeds.method = networkit.scd.LocalTightnessExpansion(graph)
    seeds = ids.get_indexer(pd.read_csv(query_path).vertex).reshape(-1, 3)
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        groups = pool.map(_expand_seeds, seeds.tolist(), 1000)
    sets = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return pd.DataFrame({"set": sets, "vertex": ids[np.concatenate(groups)]})


def _expand_seeds(seeds):
    return list(_expand_seeds.method.expandOneCommunity(seeds))


if __name__ == "__main__":
    name, edges, query_path, output_path = sys.argv[1:]
    globals()[f"run_{name}"](edges, query_path).to_parquet(output_path)

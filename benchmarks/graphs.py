"""Generated graphs, and real ones as SciPy matrices."""

import gzip

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.sparse

_CHUNK_ROWS = 2_000_000


def generate_power_law_edges(vertices, arcs, weighted=False, seed=0):
    """Yield tables of arcs whose out- and in-degrees follow power laws.

    The ids are random 40-bit numbers, so that their order is independent of the graph.
    """
    rng = np.random.default_rng(seed)
    ids = rng.choice(2**40, vertices, replace=False)
    for offset in range(0, arcs, _CHUNK_ROWS):
        size = min(_CHUNK_ROWS, arcs - offset)
        src, dst = (ids[(vertices * rng.random(size) ** power).astype(int)] for power in (2, 3))
        weight = {"weight": rng.uniform(0.1, 10, size)} if weighted else {}
        yield pa.table({"src": src, "dst": dst} | weight)


def write_edges(path, tables):
    """Write tables as one CSV or Parquet file, depending on the suffix of `path`."""
    first = next(tables)
    if path.suffix == ".csv":
        write_options = pa.csv.WriteOptions(quoting_style="none")
        writer = pa.csv.CSVWriter(str(path), first.schema, write_options=write_options)
    else:
        writer = pq.ParquetWriter(path, first.schema)
    with writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
    return str(path)


def read_labels(path, key=str):
    with gzip.open(path, "rt") as lines:
        return {key(fields[0]): fields[-1] for fields in map(str.split, lines)}


def read_user_items(path):
    """Read an adjacency list (a user and its items on each line) as a user-item table."""
    with gzip.open(path, "rt") as lines:
        rows = [np.array(command.split(), int) for command in lines]
    users = np.repeat([row[0] for row in rows], [len(row) - 1 for row in rows])
    return pa.table({"user": users, "item": np.concatenate([row[1:] for row in rows])})


def read_adjacency(store):
    """Return a store's vertex ids, and its arcs as a CSR matrix."""
    ids = pq.read_table(f"{store}/vertices", columns=["id"])["id"].to_numpy()
    edges = pq.read_table(f"{store}/edges")
    weight = edges["weight"].to_numpy() if "weight" in edges.column_names else np.ones(len(edges))
    endpoints = tuple(edges[end].to_numpy().astype(np.int32) for end in ("src", "dst"))
    return ids, scipy.sparse.csr_array((weight, endpoints), shape=(len(ids), len(ids)))


def build_transition_matrix(adjacency):
    total = adjacency.sum(axis=1)
    return (scipy.sparse.diags_array(1 / np.where(total > 0, total, 1)) @ adjacency).tocsr()


def generate_community_edges(vertices, edges, seed=0):
    """Yield undirected edges with skewed degrees, 80% within communities of 20 to 500 vertices."""
    rng = np.random.default_rng(seed)
    sizes = (20 * 25 ** rng.random(vertices // 20)).astype(int)
    starts = np.unique(np.minimum(np.append(0, np.cumsum(sizes)), vertices))
    ids = rng.permutation(vertices)
    for offset in range(0, edges, _CHUNK_ROWS):
        size = min(_CHUNK_ROWS, edges - offset)
        src = np.arange(offset, offset + size) % vertices
        own_community = np.searchsorted(starts, src, side="right") - 1
        random_community = (
            np.searchsorted(starts, rng.integers(vertices, size=size), side="right") - 1
        )
        group = np.where(rng.random(size) < 0.8, own_community, random_community)
        dst = starts[group] + (np.diff(starts)[group] * rng.random(size) ** 2).astype(int)
        yield pa.table({"src": ids[src], "dst": ids[dst]}).filter(src != dst)


def generate_latent_purchases(users, items, median_count, seed=0):
    """Sample about `median_count` items per user from 16 latent factors and item popularity."""
    rng = np.random.default_rng(seed)
    affinity = 0.55 * rng.normal(size=(users, 16)) @ rng.normal(size=(16, items))
    utility = affinity + rng.normal(0, 1.1, items) + rng.gumbel(size=(users, items))
    counts = np.clip(median_count * rng.lognormal(0, 0.6, (users, 1)), 10, items / 3)
    user, item = np.nonzero(np.argsort(np.argsort(-utility)) < counts)
    return pa.table({"user": user, "item": item})

"""A graph of the size of the HITMIX paper's Wikipedia graph, and SciPy's moments on it."""

from itertools import chain

import numpy as np
import pyarrow as pa
import scipy.sparse
import scipy.sparse.linalg

import hitspark
from benchmarks.graphs import generate_power_law_edges, read_adjacency, write_edges

VERTICES, EDGES, GROUP_SIZE, GROUP_EDGES, RTOL = 1_800_000, 28_300_000, 29_240, 195_000, 1e-8


def prepare_planted_store(directory):
    """Return a skewed store with a planted group, its seed half, and its other half."""
    rng = np.random.default_rng(0)
    group = rng.choice(
        np.unique(next(generate_power_law_edges(VERTICES, EDGES))["src"]), GROUP_SIZE, replace=False
    )
    group_edges = pa.table({column: rng.choice(group, GROUP_EDGES) for column in ("src", "dst")})
    edges = write_edges(
        directory / "edges.parquet", chain(generate_power_law_edges(VERTICES, EDGES), [group_edges])
    )
    return (
        hitspark.prepare(edges, directory / "store", undirected=True, repeats="once"),
        group[::2],
        group[1::2],
    )


def build_laplacian(store, seeds):
    """Return the mask of non-seed vertices, their Laplacian submatrix and their degrees."""
    ids, adjacency = read_adjacency(store)
    is_free, degree = ~np.isin(ids, seeds), adjacency.sum(axis=1)
    return (
        is_free,
        (scipy.sparse.diags_array(degree) - adjacency).tocsr()[is_free][:, is_free],
        degree[is_free],
    )


def compute_scipy_moments(laplacian, degree):
    jacobi = scipy.sparse.diags_array(1 / laplacian.diagonal())
    first_moment = scipy.sparse.linalg.cg(laplacian, degree, rtol=RTOL, M=jacobi)[0]
    second_moment = scipy.sparse.linalg.cg(
        laplacian, degree * (2 * first_moment - 1), rtol=RTOL, M=jacobi
    )[0]
    return first_moment, second_moment

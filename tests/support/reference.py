"""Small edge-case graphs, and dense reference implementations independent of the package."""

from collections import namedtuple
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pytest
from scipy.sparse.csgraph import connected_components


@dataclass(frozen=True)
class ReferenceGraph:
    name: str
    ids: list  # Sorted.
    adjacency: np.ndarray
    is_weighted: bool = True

    def to_table(self):
        src, dst = np.nonzero(self.adjacency)
        ids = pa.array(self.ids)
        weight = {"weight": self.adjacency[src, dst]} if self.is_weighted else {}
        return pa.table({"src": ids.take(src), "dst": ids.take(dst)} | weight)

    @property
    def transition(self):
        total = self.adjacency.sum(axis=1, keepdims=True)
        return self.adjacency / np.where(total > 0, total, 1)


def make_random_graph(seed, size=24, *, weighted=True, symmetric=False, ids=None, density=0.25):
    """Return a graph with two components, self-loops and, unless `symmetric`, dangling vertices."""
    rng = np.random.default_rng(seed)
    component = np.arange(size) % 3 == 0
    linked = (rng.random((size, size)) < density) & (component[:, None] == component)
    linked[np.arange(size - 3), np.arange(3, size)] = True  # every vertex is in some arc
    linked[1, 1] = linked[6, 6] = True
    adjacency = linked * (rng.lognormal(0, 1.5, linked.shape) if weighted else 1.0)
    if symmetric:
        adjacency = np.maximum(adjacency, adjacency.T)
    else:
        adjacency[-2:] = 0
    name = f"random-{seed}-{size}-{weighted}-{symmetric}-{density}"
    return ReferenceGraph(name, ids or list(range(size)), adjacency, weighted)


def make_graph_from_edges(name, edges, undirected=False):
    ids = sorted({vertex for edge in edges for vertex in edge[:2]})
    adjacency = np.zeros((len(ids), len(ids)))
    for src, dst, *weight in edges:
        adjacency[ids.index(src), ids.index(dst)] = weight[0] if weight else 1
    if undirected:
        adjacency = np.maximum(adjacency, adjacency.T)
    return ReferenceGraph(name, ids, adjacency, len(edges[0]) > 2)


_NAMES = ["007", "7", "NA", "null", "nan", "=1+1", "a b", "a,b", "é", "日本", 'say "hi"', "Z"]
HUGE_IDS = make_random_graph(1, ids=[-(2**63), -5, 2**31, *range(2**53, 2**53 + 20), 2**63 - 1])
TEXT_IDS = make_random_graph(2, weighted=False, ids=sorted(_NAMES + [f"v{i}" for i in range(12)]))
UNDIRECTED = make_random_graph(3, symmetric=True)
EDGE_CASE_GRAPHS = [HUGE_IDS, TEXT_IDS, UNDIRECTED]


def compute_times_to(transition, targets, horizon):
    """Return each vertex's hitting time to `targets`, truncated at `horizon`."""
    times = np.zeros(len(transition))
    is_dangling = transition.sum(axis=1) == 0
    for step in range(1, horizon + 1):
        times = np.where(is_dangling, step, 1 + transition @ times)
        times[targets] = 0
    return times


def compute_discounted_times_to(transition, targets, discount):
    system, rhs = np.eye(len(transition)) - discount * transition, np.ones(len(transition))
    rhs[transition.sum(axis=1) == 0] = 1 / (1 - discount)
    system[targets], rhs[targets] = np.eye(len(transition))[targets], 0
    return np.linalg.solve(system, rhs)


def estimate_times_from(transition, start, horizon, order=0):
    """Return the hitting times from distribution `start`, by Lang and Henderson's Algorithm 1."""
    h, p, f = np.zeros(len(start)), start, 1 - start
    for t in range(1, horizon):
        previous, p = p, transition.T @ p
        hazard = p
        if order:
            absence_probability = np.where(previous < 1, 1 - previous, np.inf)
            hazard = (p - previous * np.diag(transition)) / absence_probability
        h, f = h + t * hazard * f, f * (1 - hazard)
    return h + horizon * f


def to_named_rows(frame):
    """Return the rows of a pandas DataFrame as named tuples of built-in Python values."""
    row = namedtuple("Row", frame.columns)
    return [row(**cells) for cells in pa.Table.from_pandas(frame, preserve_index=False).to_pylist()]


def assert_times(frame, expected, ceiling, tolerance=1e-9):
    """Assert that `frame` matches `expected`, {pair: time}, and omits the pairs at `ceiling`."""
    rows = to_named_rows(frame)
    actual = {(row[0], row[1]): row[2] for row in rows}
    assert len(actual) == len(rows) > 0
    assert actual.keys() <= expected.keys()
    assert max(actual.values()) < ceiling
    assert {pair: actual.get(pair, ceiling) for pair in expected} == pytest.approx(
        expected, abs=tolerance, rel=0
    )


def compute_all_times(transition, horizon=10, discount=None):
    """Return the exact truncated or discounted hitting times, indexed [source, target]."""
    if discount:
        columns = [
            compute_discounted_times_to(transition, [j], discount) for j in range(len(transition))
        ]
        return np.column_stack(columns)
    is_dangling, size = np.asarray(transition.sum(axis=1)) == 0, transition.shape[0]
    all_times = np.empty((size, size))
    for targets in np.array_split(np.arange(size), 1 + size // 32):  # Batches fit in cache.
        times = np.zeros((size, len(targets)))
        for step in range(1, horizon + 1):
            times = 1 + transition @ times
            times[is_dangling] = step
            times[targets, np.arange(len(targets))] = 0
        all_times[:, targets] = times
    return all_times


def select_measure(times, measure):
    return {"from": times, "to": times.T, "commute": times + times.T}[measure]


def invert_laplacian(laplacian):
    """Return the pseudoinverse (L + N)^-1 - N, where N projects onto the null space of L.

    `pinv` finds the null space by a cutoff, and rounding can leave a null eigenvalue above it.
    """
    labels = connected_components(laplacian != 0, directed=False)[1]
    same_component = labels[:, None] == labels
    null_projection = same_component / same_component.sum(axis=1)
    return np.linalg.inv(laplacian + null_projection) - null_projection

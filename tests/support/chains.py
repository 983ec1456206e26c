"""Slowly mixing Markov chains, and exact answers that share no code with the package."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse


class Chain(NamedTuple):
    """A weighted adjacency matrix, and the mean times from the vertices 1, 2, ... to vertex 0."""

    adjacency: scipy.sparse.csr_array
    mean_times: np.ndarray

    def to_edges(self):
        arcs = self.adjacency.tocoo()
        return pd.DataFrame({"src": arcs.row, "dst": arcs.col, "weight": arcs.data})

    def shuffle_ids(self):
        """Return the chain with random ids, so that most arcs cross between blocks."""
        order = np.append(0, 1 + np.random.default_rng(0).permutation(len(self.mean_times)))
        return Chain(self.adjacency[order][:, order], self.mean_times[order[1:] - 1])


def make_birth_death_chain(up_weights, down_weights):
    """Return the chain with the arcs i → i + 1 and i + 1 → i, which have these weights."""
    adjacency = scipy.sparse.diags_array([up_weights, down_weights], offsets=[1, -1], format="csr")
    descent_times = [np.longdouble(1)]  # from each vertex to the one below, the highest first
    for up, down in zip(up_weights[:0:-1], down_weights[-2::-1], strict=True):
        descent_times.append((up + down + up * descent_times[-1]) / down)
    return Chain(adjacency, np.cumsum(descent_times[::-1]).astype(float))


def make_path(edge_weights):
    return make_birth_death_chain(edge_weights, edge_weights)


def make_cycle(size, is_directed):
    vertices = np.arange(size)
    adjacency = scipy.sparse.csr_array((np.ones(size), (vertices, (vertices + 1) % size)))
    if is_directed:
        return Chain(adjacency, size - vertices[1:])
    return Chain(adjacency + adjacency.T, vertices[1:] * (size - vertices[1:]))


def make_cycle_sequence(cycle_count, cycle_size=5):
    """Return directed cycles, each a strong component that leads to the one before."""
    vertices = np.arange(1, cycle_count * cycle_size + 1)
    positions = (vertices - 1) % cycle_size
    firsts = vertices[positions == 0]
    sources = np.append(vertices, firsts)
    targets = np.append(vertices - 1 + cycle_size * (positions == 0), firsts - 1)
    adjacency = scipy.sparse.csr_array((np.ones(len(sources)), (sources, targets)))
    # The first vertex of a cycle leaves with probability 1/2, after one lap on average.
    return Chain(
        adjacency, (vertices - 1) // cycle_size * 2 * cycle_size + cycle_size + 1 + positions
    )


def make_barbell(clique_size, path_size):
    """Return two cliques that a path joins, with vertex 0 in the middle of the path."""
    blocks = [1 - np.eye(clique_size), scipy.sparse.csr_array((path_size, path_size))]
    adjacency = scipy.sparse.block_diag([*blocks, blocks[0]], format="lil")
    links = np.arange(clique_size - 1, clique_size + path_size)
    adjacency[links, links + 1] = adjacency[links + 1, links] = 1
    arm_length = path_size // 2 + 1
    # A bridge's crossing time is the volume behind it. Within a clique it is clique_size - 1.
    arm = np.cumsum(clique_size * (clique_size - 1) + 2 * np.arange(arm_length)[::-1] + 1)
    side = np.append(arm, np.full(clique_size - 1, arm[-1] + clique_size - 1))
    middle = clique_size + path_size // 2
    order = np.r_[middle : adjacency.shape[0], middle - 1 : -1 : -1]
    return Chain(adjacency.tocsr()[order][:, order], np.tile(side, 2))


def make_grid_adjacency(side, get_weights):
    """Return a square lattice, with the weights `get_weights(sources, targets)`."""
    vertices = np.arange(side * side).reshape(side, side)
    lower = np.append(vertices[:-1], vertices[:, :-1])
    upper = np.append(vertices[1:], vertices[:, 1:])
    sources, targets = np.append(lower, upper), np.append(upper, lower)
    return scipy.sparse.csr_array((get_weights(sources, targets), (sources, targets)))


def make_double_well(side, barrier, is_symmetric):
    """Return a lattice with a barrier of this height, in units of kT, between two wells."""
    x, y = np.indices((side, side)).reshape(2, -1) / (side - 1)
    energy = barrier * np.sin(np.pi * x) ** 2 + y

    def get_weights(sources, targets):
        if is_symmetric:
            return np.exp(-(energy[sources] + energy[targets]) / 2)
        return np.exp(np.minimum(energy[sources] - energy[targets], 0))

    return solve_chain(make_grid_adjacency(side, get_weights))


def solve_chain(adjacency):
    """Return the chain of a small matrix, with its times from dense elimination."""
    weights = adjacency.toarray()
    times = eliminate_densely(weights[1:, 1:], weights[1:, 0], weights[1:].sum(axis=1))
    return Chain(adjacency, times)


def eliminate_densely(rates, exit_rates, b):
    """Solve (diag(exit_rates + rates 1) - rates) x = b, without subtraction."""
    size = len(rates)
    rows = np.column_stack([rates, exit_rates, b])
    for pivot in range(size):
        rows[pivot, : pivot + 1] = 0
        rows[pivot] /= rows[pivot, : size + 1].sum()
        later = pivot + 1 + np.flatnonzero(rows[pivot + 1 :, pivot])
        rows[later] += np.outer(rows[later, pivot], rows[pivot])
    x = rows[:, size + 1 :]
    for pivot in reversed(range(size)):
        x[pivot] += rows[pivot, :size] @ x
    return x.reshape(np.shape(b))


def get_random_weights(count, order_count=12):
    return 10 ** np.random.default_rng(0).uniform(-order_count / 2, order_count / 2, count)


HARD_CHAINS = {
    "path": lambda size: make_path(np.ones(size)),
    "shuffled path": lambda size: make_path(np.ones(size)).shuffle_ids(),
    "drift towards": lambda size: make_birth_death_chain(np.full(size, 0.4), np.full(size, 0.6)),
    "drift away": lambda size: make_birth_death_chain(
        np.full(size, 1 + 100 / size), np.ones(size)
    ).shuffle_ids(),
    "twelve orders": lambda size: make_path(get_random_weights(size)),
    "cycle": lambda size: make_cycle(size, is_directed=False),
    "directed cycle": lambda size: make_cycle(size, is_directed=True),
    "strong components": lambda size: make_cycle_sequence(size // 5),
    "barbell": lambda size: make_barbell(200, size + 1),
    "wells": lambda _: make_double_well(30, barrier=40, is_symmetric=True),
    "directed wells": lambda _: make_double_well(30, barrier=60, is_symmetric=False),
}

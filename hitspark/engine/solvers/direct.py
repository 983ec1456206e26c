"""All hitting times of a small graph by dense elimination, accurate for any walk length."""

import numpy as np
import scipy  # loads scipy.sparse, which is slow, only when it is used

from hitspark.kernels.elimination import solve_by_elimination
from hitspark.store.adjacency import read_matrix
from hitspark.store.blocks import Block
from hitspark.store.store import Store

MAX_DIRECT_VERTICES = 2000  # a matrix of 32 MB, and about a second


def can_solve_directly(store: Store) -> bool:
    """Return whether the graph is small enough for dense elimination."""
    return store.vertex_count <= MAX_DIRECT_VERTICES


def read_transition_rows(block: Block) -> scipy.sparse.csr_matrix:
    """Return the block's rows of the transition matrix P."""
    matrices = [
        read_matrix(block.store, block_index, incoming=False) for block_index in block.block_indices
    ]
    rows = scipy.sparse.vstack(matrices, format="csr")
    rows.data /= np.repeat(block.out_weight, np.diff(rows.indptr))
    return rows


def compute_all_hitting_times(transitions: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """Return the hitting times from each row's vertex to each column's, in an irreducible chain.

    `transitions` has shape (n, n), and `durations` (n,) is the mean duration of a step from each
    vertex. The times to one half of the vertices come, recursively, from the chain censored to
    that half (the stochastic complement), whose steps include the time spent in the other half.
    """
    size = len(transitions)
    times = np.zeros((size, size))
    if size <= 1:
        return times
    halves = (slice(size // 2), slice(size // 2, size))
    for eliminated, kept in (halves, halves[::-1]):
        exits = transitions[eliminated, kept]
        rows = np.hstack([transitions[eliminated, eliminated], exits, durations[eliminated, None]])
        solution = solve_by_elimination(np.ascontiguousarray(rows), exits.sum(axis=1))
        arrival_probability = solution[:, :-1]
        arrival_time = solution[:, -1]
        departures = transitions[kept, eliminated]
        times[kept, kept] = compute_all_hitting_times(
            transitions=transitions[kept, kept] + departures @ arrival_probability,
            durations=durations[kept] + departures @ arrival_time,
        )
        times[eliminated, kept] = arrival_time[:, None] + arrival_probability @ times[kept, kept]
    return times

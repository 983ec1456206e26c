"""Growable adjacency lists of transition rates, for sparse elimination.

All lists share one pool. A list may hold a neighbor several times, whose rates add up, and
neighbors that have been eliminated. Compaction removes both, so an update costs O(1) even at a hub.

`positions` is a workspace of shape (vertices,). It holds ELIMINATED or ABSENT between calls.
"""

from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel

START, LENGTH, CAPACITY, DEGREE = range(4)  # the columns of `RateLists.headers`
ABSENT = -1
ELIMINATED = -2


class RateLists(NamedTuple):
    """The list of vertex v is neighbors[s : s + n], for s, n = headers[v, [START, LENGTH]]."""

    headers: np.ndarray  # (vertices, 4); DEGREE is LENGTH minus about the eliminated neighbors
    neighbors: np.ndarray  # (pool size,)
    rates: np.ndarray  # (pool size,)
    pool_end: np.ndarray  # (1,): the first unused entry of the pool


@compile_kernel
def fill_rate_lists(matrix: Csr, lists: RateLists) -> None:
    """Copy the rows of `matrix` into `lists`, whose pool needs 1.5 entries + 2 rows of space."""
    indptr, indices, data = matrix
    headers, neighbors, rates, pool_end = lists
    end = 0
    for vertex in range(len(headers)):
        length = indptr[vertex + 1] - indptr[vertex]
        for offset in range(length):
            neighbors[end + offset] = indices[indptr[vertex] + offset]
            rates[end + offset] = data[indptr[vertex] + offset]
        headers[vertex, START] = end
        headers[vertex, LENGTH] = headers[vertex, DEGREE] = length
        headers[vertex, CAPACITY] = length + length // 2 + 2
        end += length + length // 2 + 2
    pool_end[0] = end


@compile_kernel(allocates=False)
def compact_list(lists: RateLists, vertex: np.int64, positions: np.ndarray) -> None:
    """Merge the duplicates in the list of `vertex`, and drop its eliminated neighbors."""
    headers, neighbors, rates, _ = lists
    start = np.uint64(headers[vertex, START])
    stop = start
    for entry in range(start, start + np.uint64(headers[vertex, LENGTH])):
        neighbor = neighbors[entry]
        position = positions[neighbor]
        if position == ABSENT:
            positions[neighbor] = stop - start
            neighbors[stop] = neighbor
            rates[stop] = rates[entry]
            stop += np.uint64(1)
        elif position >= 0:
            rates[start + np.uint64(position)] += rates[entry]
    for entry in range(start, stop):
        positions[neighbors[entry]] = ABSENT
    headers[vertex, LENGTH] = headers[vertex, DEGREE] = stop - start


@compile_kernel(allocates=False)
def _make_space(lists: RateLists, vertex: np.int64, positions: np.ndarray) -> None:
    """Compact the full list of `vertex`, and move it to twice the space if it stays nearly full."""
    headers, neighbors, rates, pool_end = lists
    compact_list(lists, vertex, positions)
    length = np.int64(headers[vertex, LENGTH])
    if 4 * (length + 1) > 3 * np.int64(headers[vertex, CAPACITY]):
        start = np.int64(headers[vertex, START])
        for offset in range(length):
            neighbors[pool_end[0] + offset] = neighbors[start + offset]
            rates[pool_end[0] + offset] = rates[start + offset]
        headers[vertex, START] = pool_end[0]
        headers[vertex, CAPACITY] = 2 * (length + 1)
        pool_end[0] += 2 * (length + 1)


@compile_kernel(inline=True)
def append_rate(
    lists: RateLists, vertex: np.int64, neighbor: int, rate: float, positions: np.ndarray
) -> None:
    """Append (`neighbor`, `rate`) to the list of `vertex`."""
    if lists.headers[vertex, LENGTH] == lists.headers[vertex, CAPACITY]:
        _make_space(lists, vertex, positions)
    entry = np.uint64(lists.headers[vertex, START]) + np.uint64(lists.headers[vertex, LENGTH])
    lists.neighbors[entry] = neighbor
    lists.rates[entry] = rate
    lists.headers[vertex, LENGTH] += 1
    lists.headers[vertex, DEGREE] += 1


@compile_kernel(inline=True)
def has_pool_space(lists: RateLists, vertices: np.ndarray, added_count: int) -> bool:
    """Return whether the pool has space to append `added_count` entries to each of `vertices`."""
    # A list that moves several times grows by half each time, so it takes under 6 final lengths.
    needed = 0
    for vertex in vertices:
        length = np.int64(lists.headers[vertex, LENGTH]) + added_count
        needed += 6 * (length + 1) * (length > lists.headers[vertex, CAPACITY])
    return lists.pool_end[0] + needed <= len(lists.neighbors)


@compile_kernel
def export_rate_lists(lists: RateLists, vertices: np.ndarray, positions: np.ndarray) -> Csr:
    """Return the matrix among `vertices`, which are all that remain, numbered in their order."""
    headers, neighbors, rates, _ = lists
    new_indices = np.empty(len(positions), np.uint32)
    indptr = np.zeros(len(vertices) + 1, np.int64)
    for index, vertex in enumerate(vertices):
        compact_list(lists, vertex, positions)
        new_indices[vertex] = index
        indptr[index + 1] = indptr[index] + headers[vertex, LENGTH]
    indices = np.empty(indptr[-1], np.uint32)
    data = np.empty(indptr[-1])
    for index, vertex in enumerate(vertices):
        start = np.int64(headers[vertex, START])
        for offset in range(np.int64(headers[vertex, LENGTH])):
            indices[indptr[index] + offset] = new_indices[neighbors[start + offset]]
            data[indptr[index] + offset] = rates[start + offset]
    return Csr(indptr, indices, data)

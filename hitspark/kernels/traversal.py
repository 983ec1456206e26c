"""Breadth-first searches and vertex separators on a sparse matrix."""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel


@compile_kernel(inline=True)
def _extend_search(
    arcs: Csr, offset: int, queue: np.ndarray, head: int, tail: int, is_visited: np.ndarray
) -> int:
    """Search on from queue[head:tail], append the vertices found, and return the new tail.

    Column c of `arcs` is the vertex c - `offset`, and columns that are no vertex are ignored.
    """
    while head < tail:
        vertex = queue[head]
        head += 1
        for entry in range(np.uint64(arcs.indptr[vertex]), np.uint64(arcs.indptr[vertex + 1])):
            neighbor = np.int64(arcs.indices[entry]) - offset
            if 0 <= neighbor < len(is_visited) and not is_visited[neighbor]:
                is_visited[neighbor] = True
                queue[tail] = neighbor
                tail += 1
    return tail


@compile_kernel
def mark_reachable(arcs: Csr, offset: int, starts: np.ndarray, is_visited: np.ndarray) -> None:
    """Set `is_visited` wherever `arcs` lead from `starts` through unvisited vertices.

    `arcs` has a row for each vertex, and its column c is the vertex c - `offset`.
    """
    queue = np.empty(len(is_visited) + len(starts), np.int64)
    for index in range(len(starts)):  # a slice assignment takes a second to compile
        queue[index] = starts[index]
    _extend_search(arcs, offset, queue, 0, len(starts), is_visited)


@compile_kernel
def order_breadth_first(arcs: Csr) -> np.ndarray:
    """Return all vertices of the square matrix `arcs` in the order of breadth-first searches."""
    is_visited = np.zeros(len(arcs.indptr) - 1, np.bool_)
    queue = np.empty(len(is_visited), np.int64)
    tail = 0
    for root in range(len(is_visited)):
        if not is_visited[root]:
            is_visited[root] = True
            queue[tail] = root
            tail = _extend_search(arcs, 0, queue, tail, tail + 1, is_visited)
    return queue


@compile_kernel
def mark_separator(arcs: Csr, middle: int) -> np.ndarray:
    """Return a mask of vertices that covers every arc between those below `middle` and the rest.

    It greedily takes the endpoint of higher degree. `arcs` is square.
    """
    indptr, indices, _ = arcs
    is_separator = np.zeros(len(indptr) - 1, np.bool_)
    for vertex in range(len(is_separator)):
        degree = indptr[vertex + 1] - indptr[vertex]
        for entry in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
            neighbor = np.int64(indices[entry])
            if (vertex < middle) != (neighbor < middle) and not is_separator[neighbor]:
                if degree >= indptr[neighbor + 1] - indptr[neighbor]:
                    is_separator[vertex] = True
                    break
                is_separator[neighbor] = True
    return is_separator


@compile_kernel
def mark_reaching(
    indptr: np.ndarray, indices: np.ndarray, is_start: np.ndarray, is_blocked: np.ndarray
) -> np.ndarray:
    """Return the mask of `is_start` and of the unblocked vertices that lead there.

    Masks have shape (n, 1). It sweeps the outgoing arcs until nothing changes, so n must be small.
    """
    is_reaching = is_start.copy()
    has_changed = True
    while has_changed:
        has_changed = False
        for vertex in range(len(is_reaching)):
            if not (is_reaching[vertex, 0] or is_blocked[vertex, 0]):
                for entry in range(indptr[vertex], indptr[vertex + 1]):
                    if is_reaching[indices[entry], 0]:
                        is_reaching[vertex, 0] = has_changed = True
                        break
    return is_reaching


@compile_kernel
def solve_detailed_balance(arcs: Csr, classes: np.ndarray, tolerance: float) -> np.ndarray:
    """Return y with y_i W_ij = y_j W_ji in the closed `classes`, or no entries if there is none.

    `arcs` is W, with sorted rows. `classes`, of shape (n,), has the first vertex of each vertex's
    class, where y is 1, or -1. The two sides may differ by the relative `tolerance`.
    """
    indptr, indices, weights = arcs
    y = np.zeros(len(classes))
    queue = np.empty(len(classes), np.int64)
    head = tail = 0
    for root in range(len(classes)):
        if classes[root] == root:
            y[root], queue[tail] = 1, root
            tail += 1
    while head < tail:
        vertex = queue[head]
        head += 1
        for entry in range(indptr[vertex], indptr[vertex + 1]):
            neighbor = indices[entry]
            row = indices[indptr[neighbor] : indptr[neighbor + 1]]
            offset = np.searchsorted(row, vertex)
            if offset == len(row) or row[offset] != vertex:
                return y[:0]
            ratio = weights[entry] / weights[indptr[neighbor] + offset] if len(weights) else 1.0
            value = y[vertex] * ratio
            if not y[neighbor]:
                y[neighbor], queue[tail] = value, neighbor
                tail += 1
            if not (1e-280 < value < 1e280 and abs(y[neighbor] / value - 1) <= tolerance):
                return y[:0]
    return y

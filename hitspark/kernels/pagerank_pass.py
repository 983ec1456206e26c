"""One pass of personalized PageRank over all the rows of an in-memory graph."""

import numpy as np

from hitspark.kernels.csr import Rows
from hitspark.kernels.jit import compile_kernel


@compile_kernel(fastmath=True)
def run_pagerank_pass(
    arcs: Rows,
    inverse_out_weight: np.ndarray,
    is_symmetric: bool,
    restart: float,
    omega: float,
    vectors: np.ndarray,
    current_row: int,
) -> tuple[float, float]:
    """Compute the next Chebyshev iterate, and return its sum and a bound on its L1 error.

        z = restart start + (1 - restart) Pᵀ current,   next = previous + omega (z - previous).

    `vectors` has shape (4, n). Its rows 0 and 1 are the current and the previous iterate, in either
    order, row 2 is the start distribution, and row 3 is scratch. The next iterate replaces the
    previous one. With `omega` = 1 this is a power step.
    """
    starts, stops, indices, weights = arcs
    current, previous = vectors[current_row], vectors[1 - current_row]
    start, scratch = vectors[2], vectors[3]
    for vertex in range(len(current)):
        scratch[vertex] = current[vertex] * inverse_out_weight[vertex] * is_symmetric
    for vertex in range(0 if is_symmetric else len(current)):
        amount = current[vertex] * inverse_out_weight[vertex]
        if amount:
            for arc in range(np.uint64(starts[vertex]), np.uint64(stops[vertex])):
                weight = weights[arc] if len(weights) else 1.0
                scratch[np.uint32(indices[arc])] += amount * weight
    total = error = 0.0
    for vertex in range(len(current)):
        inflow = 0.0 if is_symmetric else scratch[vertex]
        first = np.uint64(starts[vertex])
        last = np.uint64(stops[vertex]) if is_symmetric else first
        if len(weights):
            for arc in range(first, last):
                inflow += weights[arc] * scratch[np.uint32(indices[arc])]
        else:
            for arc in range(first, last):
                inflow += scratch[np.uint32(indices[arc])]
        z = restart * start[vertex] + (1 - restart) * inflow
        value = previous[vertex] + omega * (z - previous[vertex])
        error += (1 - restart) / restart * abs(z - current[vertex]) + abs(value - z)
        total += value
        previous[vertex] = value
    return total, error

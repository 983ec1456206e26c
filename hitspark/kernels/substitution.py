"""Triangular solves and products for the matrix A = diag(exit_rates + R 1) - R of a Markov chain.

R holds the transition rates between different vertices. Every `x` has the shape (vertices,) or
(vertices, LANES).
"""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.row_vectors import load_row, store_row


@compile_kernel
def substitute_forward(order: np.ndarray, scales: np.ndarray, lower: Csr, x: np.ndarray) -> None:
    """For each step s and its pivot k = order[s]: x[k] *= scales[s], then x += x[k] lower[s]."""
    indptr, indices, data = lower
    for step in range(len(order)):
        value = scales[step] * load_row(x, order[step])
        store_row(x, order[step], value)
        for entry in range(np.uint64(indptr[step]), np.uint64(indptr[step + 1])):
            store_row(x, indices[entry], load_row(x, indices[entry]) + data[entry] * value)


@compile_kernel
def substitute_backward(order: np.ndarray, scales: np.ndarray, upper: Csr, x: np.ndarray) -> None:
    """For each step s, last first, and its pivot k: x[k] = scales[s] (x[k] + upper[s] x)."""
    indptr, indices, data = upper
    for step in range(len(order) - 1, -1, -1):
        total = load_row(x, order[step])
        entry = np.uint64(indptr[step + 1])
        while entry > np.uint64(indptr[step]):  # one descending stream, which the CPU prefetches
            entry -= np.uint64(1)
            total = total + data[entry] * load_row(x, indices[entry])
        store_row(x, order[step], scales[step] * total)


@compile_kernel
def multiply_differences(
    rates: Csr, exit_rates: np.ndarray, x: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Set out[start:stop] to those rows of A x, as exit_rates[i] x[i] + Σ_j R_ij (x[i] - x[j]).

    In this form rounding only perturbs each rate relatively, which barely changes the solution.
    With the diagonal it would perturb the exit rates absolutely, and those may be tiny.
    """
    indptr, indices, data = rates
    for vertex in range(start, stop):
        value = load_row(x, vertex)
        total = exit_rates[vertex] * value
        for entry in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
            total = total + data[entry] * (value - load_row(x, indices[entry]))
        store_row(out, vertex, total)


@compile_kernel(inline=True)
def _add_compensated(total: float, error: float, term: float) -> tuple[float, float]:
    """Return `total` + `term`, and `error` plus the rounding error of that sum."""
    new_total = total + term
    rounded_term = new_total - total
    return new_total, error + ((total - (new_total - rounded_term)) + (term - rounded_term))


@compile_kernel
def multiply_fluxes(
    rates: Csr,
    incoming: Csr,
    exit_rates: np.ndarray,
    x: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Set out[start:stop] to those rows of Aᵀ x: each vertex's outflow minus its inflow.

    `incoming` is Rᵀ, and `x` has one column. A flux x[i] R_ij rounds alike at both of its ends, and
    is summed with compensation, so no mass is created.
    """
    for vertex in range(start, stop):
        total, error = exit_rates[vertex] * x[vertex], 0.0
        for entry in range(np.uint64(rates.indptr[vertex]), np.uint64(rates.indptr[vertex + 1])):
            total, error = _add_compensated(total, error, x[vertex] * rates.data[entry])
        for entry in range(
            np.uint64(incoming.indptr[vertex]), np.uint64(incoming.indptr[vertex + 1])
        ):
            flux = x[incoming.indices[entry]] * incoming.data[entry]
            total, error = _add_compensated(total, error, -flux)
        out[vertex] = total + error


@compile_kernel
def estimate_visits(incoming: Csr, total_rates: np.ndarray, sweep_count: int) -> np.ndarray:
    """Return a rough positive x with Aᵀ x ≈ 0, by Gauss-Seidel sweeps in alternating order.

    `incoming` is Rᵀ, and `total_rates` the diagonal of A. The flux i → j is about x[i] R_ij.
    """
    indptr, indices, data = incoming
    visits = 1 / total_rates
    for sweep in range(sweep_count):
        for index in range(len(visits)):
            vertex = len(visits) - 1 - index if sweep % 2 else index
            inflow = 1e-3  # keeps vertices without predecessors positive
            for entry in range(np.uint64(indptr[vertex]), np.uint64(indptr[vertex + 1])):
                inflow += data[entry] * visits[indices[entry]]
            visits[vertex] = inflow / total_rates[vertex]
    return visits


@compile_kernel
def find_max_ratio(values: np.ndarray, inverse_scales: np.ndarray) -> float:
    """Return the largest |value| * inverse_scale of two flat arrays, or infinity for a NaN."""
    # Non-negative floats are ordered like their bits, and an integer maximum vectorizes.
    largest_bits = np.uint64(0)
    for index in range(len(values)):
        ratio = np.float64(abs(values[index] * inverse_scales[index]))
        largest_bits = max(largest_bits, ratio.view(np.uint64))
    largest = np.uint64(largest_bits).view(np.float64)
    return largest if largest == largest else np.inf


@compile_kernel
def select_free_rates(
    arcs: Csr, rows: np.ndarray, column_indices: np.ndarray
) -> tuple[Csr, np.ndarray]:
    """Return R and the exit rates of the vertices `rows`, as in `RateMatrix.from_arcs`."""
    indptr = np.zeros(len(rows) + 1, np.int64)
    indices = np.empty(len(arcs.indices), np.uint32)
    rates = np.empty(len(arcs.indices))
    exit_rates = np.zeros(len(rows))
    entry_count = 0
    for index, row in enumerate(rows):
        for entry in range(np.uint64(arcs.indptr[row]), np.uint64(arcs.indptr[row + 1])):
            column = column_indices[arcs.indices[entry]]
            weight = arcs.data[entry] if len(arcs.data) else 1.0
            if column < 0:
                exit_rates[index] += weight
            elif column != index:
                indices[entry_count] = column
                rates[entry_count] = weight
                entry_count += 1
        indptr[index + 1] = entry_count
    return Csr(indptr, indices[:entry_count], rates[:entry_count]), exit_rates

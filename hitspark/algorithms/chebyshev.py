"""The coefficients of Chebyshev iteration (Golub and Varga, 1961), for a real spectrum."""

import math
from collections.abc import Iterator


def compute_chebyshev_rate(restart: float) -> float:
    """Return the factor by which each step shrinks PageRank's error on an undirected graph."""
    return (1 - restart) / (1 + math.sqrt(restart * (2 - restart)))


def iter_chebyshev_weights(damping: float) -> Iterator[float]:
    """Yield the relaxation weight omega of each Chebyshev step."""
    yield 1.0
    omega = 2.0
    while True:
        omega = 1 / (1 - damping**2 * omega / 4)
        yield omega

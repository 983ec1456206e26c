"""Random currents on the edges of a symmetric graph.

With B the incidence matrix, W the weights and q a random sign per edge, y = Bᵀ W^½ q has the
Laplacian as its covariance. Solving for such y estimates effective resistances, as in Spielman and
Srivastava (2011).
"""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.hashing import hash_uint64
from hitspark.kernels.jit import compile_kernel


@compile_kernel
def add_random_currents(rows: Csr, first_vertex: int, key: np.uint64, currents: np.ndarray) -> None:
    """Add y = Bᵀ W^½ q to `currents` in place. It has shape (rows, probes), with probes <= 64.

    Row 0 of `rows` is `first_vertex`. Each sign is a bit of the hash of `key` and the edge, so both
    endpoints agree on it even in different blocks.
    """
    indptr, indices, weights = rows
    for row in range(len(currents)):
        vertex = first_vertex + row
        for arc in range(indptr[row], indptr[row + 1]):
            low = np.uint64(min(vertex, indices[arc]))
            high = np.uint64(max(vertex, indices[arc]))
            sign_bits = np.int64(hash_uint64(hash_uint64(key ^ low) ^ high))
            current = np.sign(indices[arc] - vertex) * (
                np.sqrt(weights[arc]) if len(weights) else 1.0
            )
            for probe in range(currents.shape[1]):
                currents[row, probe] += current * (2 * (sign_bits >> probe & 1) - 1)

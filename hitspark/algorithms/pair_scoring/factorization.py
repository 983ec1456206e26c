"""Times of pairs on an undirected graph, from the factors of its Laplacian.

The last vertex that is eliminated in each component is grounded, and G is the inverse of the
Laplacian of the rest. With d the weighted degrees, and vol their sum over the component,

    resistance(u, v) = G_uu + G_vv - 2 G_uv,
    hitting_time(u, v) = vol (G_vv - G_uv) + (G d)_u - (G d)_v.
"""

from typing import NamedTuple

import numpy as np

from hitspark.algorithms.pair_scoring.scorer import PairBatch
from hitspark.engine.solvers.factorization.elimination import concatenate_stages
from hitspark.engine.solvers.factorization.refinement import Tolerance
from hitspark.engine.solvers.factorization.solver import MACHINE_EPSILON
from hitspark.engine.solvers.substructuring import GraphFactors
from hitspark.kernels.simd import LANES
from hitspark.kernels.triangular import compute_inverse_forms
from hitspark.runners.protocol import ProgressCounter
from hitspark.runners.threads import map_on_threads
from hitspark.store.blocks import Block
from hitspark.store.components import find_block_components


class PairTimes(NamedTuple):
    """Each pair's times, its component's volume, and bounds on the times' relative errors."""

    hitting: np.ndarray
    commute: np.ndarray
    volume: np.ndarray
    hitting_error: np.ndarray
    commute_error: np.ndarray


def compute_factorized_times(graph: Block, factors: GraphFactors, pairs: PairBatch) -> PairTimes:
    """Return the times of `pairs`, from exact `factors` of all the vertices of `graph`."""
    elimination = factors.solver.elimination
    order, scales, _, upper = concatenate_stages(elimination.stages, is_symmetric=True)
    positions = np.empty(len(order), np.int64)
    positions[order] = np.arange(len(order))
    columns = upper._replace(
        indices=positions[upper.indices], data=upper.data * scales.repeat(np.diff(upper.indptr))
    )
    sources, targets = pairs
    with np.errstate(divide="ignore"):
        pivots = 1 / scales**2
    forms = compute_inverse_forms(columns, pivots, positions[sources], positions[targets])
    vectors = elimination.reduce_rhs(factors.row_scales[:, 0].copy())
    ground_times = elimination.expand_solution(vectors, vectors[-1])  # G d

    volume, scaled_volume, is_connected = _get_volumes(graph, factors, pairs)
    commute, scaled_drop = scaled_volume * forms  # the second is vol (G_vv - G_uv)
    hitting = scaled_drop + (ground_times[sources] - ground_times[targets])
    # The terms may cancel, so the error is proportional to their magnitudes.
    magnitude = commute + np.abs(scaled_drop) + ground_times[sources] + ground_times[targets]
    error = MACHINE_EPSILON * (32 + np.sqrt(graph.size))
    hitting_error = error * magnitude / np.maximum(hitting - error * magnitude, 1)
    return PairTimes(
        hitting=np.where(is_connected, hitting, np.inf),
        commute=np.where(is_connected, commute, np.inf),
        volume=volume,
        hitting_error=np.where(is_connected, hitting_error, 0),
        commute_error=np.where(is_connected, error, 0),
    )


def compute_commute_times(
    graph: Block,
    factors: GraphFactors,
    pairs: PairBatch,
    tolerance: Tolerance,
    thread_count: int,
    progress: ProgressCounter,
) -> PairTimes:
    """Return the times of `pairs` but for `hitting`, which is NaN, by one column of CG for each.

    The resistance is bᵀ G b, for the unit current b = e_u - e_v.
    """
    volume, scaled_volume, is_connected = _get_volumes(graph, factors, pairs)

    def solve_batch(batch_index: int) -> np.ndarray:
        rows = np.arange(len(volume))[batch_index * LANES :][:LANES]
        lanes = np.arange(len(rows))
        currents = np.zeros((graph.size, LANES))
        currents[pairs.sources[rows], lanes] += is_connected[rows]
        currents[pairs.targets[rows], lanes] -= is_connected[rows]
        energies, _, error = factors.solver.compute_energies(currents, tolerance)
        progress.add(len(rows))
        return np.array([energies[lanes], np.full(len(rows), error)])

    batch_count = -(-len(volume) // LANES)
    energies, errors = np.hstack(map_on_threads(solve_batch, batch_count, thread_count))
    return PairTimes(
        hitting=np.full(len(volume), np.nan),
        commute=np.where(is_connected, scaled_volume * energies, np.inf),
        volume=volume,
        hitting_error=np.zeros(len(volume)),
        commute_error=np.where(is_connected, np.nan_to_num(errors, nan=np.inf), 0),
    )


def _get_volumes(
    graph: Block, factors: GraphFactors, pairs: PairBatch
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair's volume, that in the units of `factors`, and whether it is connected."""
    components = find_block_components(graph)
    source_components = components[pairs.sources]
    return (
        np.bincount(components, graph.out_weight)[source_components],
        np.bincount(components, factors.row_scales[:, 0])[source_components],
        source_components == components[pairs.targets],
    )

"""Point-in-time features of each vertex, from only the arcs and seeds before a cutoff.

The features are the logarithms of, in order:

- the vertex's link count under several half-lives, in total and then incoming only;
- its age, and the time since its latest link;
- the probability that a walk from it is at a seed after 1, 2 and 3 steps, each with the seeds
  weighted equally and by recency; and the mean over the steps with equal weights.

Walks ignore directions. Weights are ignored too, since a stored weight includes later rows.

A store has only an arc's first and last time. Whether the last precedes a cutoff depends on the
rows after the cutoff, so a snapshot at a cutoff dates every arc by its first time. Only the
snapshot of the full store uses last times.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from hitspark.algorithms.screening.contributions import ACTIVITY, AGE, CLOSENESS
from hitspark.engine.operator import Direction, DistributedState, Operator, VectorState
from hitspark.engine.queries import build_subset_mask
from hitspark.kernels.simd import LANES
from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import read_arcs
from hitspark.store.blocks import Block
from hitspark.store.derive import derive_store
from hitspark.store.store import Store

# Decay rates, in half-lives per time span of the event log. 0 is no decay.
_HALF_LIVES_PER_SPAN = np.array([0, 8, 32, 128])
_SEED_HALF_LIVES_PER_SPAN = 8
_WALK_STEPS = 3
# Each feature is log(1 + value / unit), and so is 0 where the value is.
_LINK_UNITS = np.array([1, 0.3, 0.1, 0.03])  # for each decay rate
_PROBABILITY_UNIT = 0.01
_AGE_UNIT = 0.003  # as a fraction of the time span
_FEATURE_DECIMALS = 9  # rounding hides the plan's summation order

# Row indices in the result of `Snapshot.compute_features`.
DEGREE_FEATURE = 0
RECENT_ACTIVITY_FEATURE = 2
# The contribution factor of each row.
INPUT_FACTORS = (
    *[ACTIVITY] * (2 * len(_HALF_LIVES_PER_SPAN)),
    AGE,
    ACTIVITY,
    *[CLOSENESS] * (2 * _WALK_STEPS + 1),
)
FACTORS = (ACTIVITY, CLOSENESS, AGE)
FEATURE_COUNT = len(INPUT_FACTORS)
SEED_CLOSENESS_FEATURE = FEATURE_COUNT - 1  # the mean of the steps' probabilities

# A block's walk. `state` collects an array of shape (2, vertices) after each step.
_Walk = VectorState[list[np.ndarray]]


class DatedSeeds(NamedTuple):
    """Distinct sorted seed vertices, and the time at which each became known."""

    vertices: np.ndarray
    times: np.ndarray

    def select_between(self, since: float, until: float) -> np.ndarray:
        """Return the seeds whose time is in [`since`, `until`)."""
        return self.vertices[(self.times >= since) & (self.times < until)]


def get_recent_activity(features: np.ndarray) -> np.ndarray:
    """Return a value proportional to each vertex's time-decayed link count."""
    return np.expm1(features[RECENT_ACTIVITY_FEATURE])


@dataclass(frozen=True)
class Snapshot:
    """A timed graph and its seeds, just before `cutoff_time`, which is infinite for the present."""

    store: Store
    seeds: DatedSeeds
    avoided: np.ndarray  # the vertices at which walks end
    time_span: float  # of the event log, which is the unit of ages
    cutoff_time: float

    @property
    def known_seeds(self) -> np.ndarray:
        """The seeds that were known before the cutoff."""
        return self.seeds.select_between(-np.inf, self.cutoff_time)

    @property
    def _reference_time(self) -> float:
        """The time from which ages are measured."""
        assert self.store.manifest.times
        return min(self.cutoff_time, self.store.manifest.times.last)

    def open_graph(self, runner: Runner) -> AbstractContextManager[Store]:
        """Open a temporary undirected, unweighted store of the arcs before the cutoff."""

        def build_matrix(block_index: int) -> csr_array:
            parts = [self._read_arcs_before(block_index, incoming) for incoming in (False, True)]
            rows = np.concatenate([arcs["row"] for arcs in parts])
            neighbors = np.concatenate([arcs["end"] for arcs in parts])
            shape = Block(self.store, block_index).size, self.store.vertex_count
            return csr_array((np.ones(len(rows)), (rows, neighbors)), shape)

        return derive_store(
            runner, self.store, build_matrix, symmetric=True, weighted=False, times=None
        )

    def compute_features(self, operator: Operator) -> DistributedState[np.ndarray]:
        """Return features of shape (FEATURE_COUNT, vertices). `operator` is on `open_graph`."""
        seeds, seed_times = (array[self.seeds.times < self.cutoff_time] for array in self.seeds)
        seed_ages = np.maximum(self._reference_time - seed_times, 0)
        recency_weights = np.exp2(-_SEED_HALF_LIVES_PER_SPAN * seed_ages / self.time_span)

        def start_walk(block: Block) -> _Walk:
            is_in_block = block.contains_vertices(seeds)
            rows = seeds[is_in_block] - block.start
            vector = allocate_aligned_zeros(block.size, LANES)
            vector[rows, 0] = 1
            vector[rows, 1] = recency_weights[is_in_block]
            return VectorState(vector, [])

        def record_step(block: Block, walk: _Walk) -> None:
            walk.vector[build_subset_mask(block, self.avoided)] = 0
            walk.state.append(walk.vector[:, :2].T.copy())

        def assemble_features(block: Block, walk: _Walk) -> np.ndarray:
            probabilities = np.vstack([*walk.state, np.mean(walk.state, axis=0)[:1]])
            walk_features = np.log1p(probabilities / _PROBABILITY_UNIT)
            vertex_features = np.hstack(
                [self._compute_vertex_features(index) for index in block.block_indices]
            )
            return np.vstack([vertex_features, walk_features]).round(_FEATURE_DECIMALS)

        walks = operator.create_state(start_walk)
        for _ in range(_WALK_STEPS):
            walks = walks.multiply_field("vector", Direction.BACKWARD).map(record_step)
        return walks.convert_states(assemble_features)

    def _compute_vertex_features(self, block_index: int) -> np.ndarray:
        """Return the link-count and age features of one of the store's blocks."""
        size = Block(self.store, block_index).size
        link_counts = np.zeros((2, len(_HALF_LIVES_PER_SPAN), size))
        max_ages = np.zeros(size)
        min_ages = np.ones(size)
        for direction_counts, incoming in zip(link_counts, (False, True), strict=True):
            arcs = self._read_arcs_before(block_index, incoming)
            times = arcs["last_time" if self.cutoff_time == np.inf else "first_time"]
            ages = (self._reference_time - times) / self.time_span
            direction_counts[:] = [
                np.bincount(arcs["row"], np.exp2(-rate * ages), size)
                for rate in _HALF_LIVES_PER_SPAN
            ]
            np.minimum.at(min_ages, arcs["row"], ages)
            first_ages = (self._reference_time - arcs["first_time"]) / self.time_span
            np.maximum.at(max_ages, arcs["row"], first_ages)
        link_counts[0] += link_counts[1]  # the outgoing counts become the totals
        count_features = np.log1p(link_counts / _LINK_UNITS[:, None])
        age_features = np.log1p(np.array([max_ages, min_ages]) / _AGE_UNIT)
        return np.vstack(
            [count_features.reshape(2 * len(_HALF_LIVES_PER_SPAN), size), age_features]
        )

    def _read_arcs_before(self, block_index: int, incoming: bool) -> dict[str, np.ndarray]:
        """Return a block's arcs that first appear before the cutoff.

        Self loops are excluded, since in a graph of relations they depend on later rows.
        """
        arcs = read_arcs(self.store, block_index, incoming, with_times=True)
        is_loop = arcs["row"] + self.store.block_starts[block_index] == arcs["end"]
        mask = (arcs["first_time"] < self.cutoff_time) & ~is_loop
        return {name: column[mask] for name, column in arcs.items()}

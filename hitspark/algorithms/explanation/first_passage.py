"""The probability that each seed is the first one that a walk reaches, within the horizon.

With the seeds absorbing and p_0 at the query, that is Σ_t p_t(seed), where p_(t+1) = p_t P.

Each step reads the smaller of two arc sets: those out of the support of p_t (push), or those into
the vertices that can still reach a seed (pull). If both are too large, it samples the former.
"""

from typing import NamedTuple

import numpy as np

from hitspark.algorithms.explanation.paths import get_adjacency_pair
from hitspark.kernels.csr import Csr
from hitspark.kernels.path_search import gather_along_arcs, scatter_along_arcs
from hitspark.kernels.walks import advance_walks
from hitspark.store.adjacency import get_alias_table
from hitspark.store.blocks import Block

MAX_ARCS_PER_STEP = 20_000_000
_ARCS_PER_SAMPLED_WALK = 64  # a sampled step has MAX_ARCS_PER_STEP / this many walks
_TRIAL_COUNT = 4  # independent samples, which give the standard error
_LAYER_BUDGET_DIVISOR = 8  # the seeds' neighborhood grows while under 1/8 of the arc budget
_DENSE_FRONTIER_DIVISOR = 16  # a frontier with 1/16 of the vertices is found by a full scan


class FirstPassage(NamedTuple):
    """The probability of each seed, and the standard error of their sum if it was sampled."""

    probabilities: np.ndarray
    standard_error: float | None


def compute_first_passage(
    full_graph: Block, query: int, seeds: np.ndarray, horizon: int, random_seed: int
) -> FirstPassage:
    """Return the first-passage probabilities from `query` to `seeds` within `horizon` steps."""
    distribution = _WalkDistribution(full_graph, seeds, np.random.default_rng([random_seed, query]))
    first_trial = distribution.compute_arrivals(query, horizon)
    if not distribution.has_sampled:
        return FirstPassage(first_trial, None)
    trials = np.array(
        [
            first_trial,
            *(distribution.compute_arrivals(query, horizon) for _ in range(_TRIAL_COUNT - 1)),
        ]
    )
    return FirstPassage(
        trials.mean(axis=0), float(trials.sum(axis=1).std(ddof=1) / _TRIAL_COUNT**0.5)
    )


class _WalkDistribution:
    """A walk's distribution over the vertices, and breadth-first layers around the seeds.

    `_layers[k]` has the vertices whose distance to the seeds is k, and `_cumulative_arc_counts[k]`
    counts the arcs into layers 0 to k. `_mass` has shape (vertices,), and is zero between steps.
    """

    def __init__(self, full_graph: Block, seeds: np.ndarray, rng: np.random.Generator) -> None:
        self._full_graph = full_graph
        self._seeds = seeds
        self._rng = rng
        self.has_sampled = False
        self._outgoing, self._incoming = get_adjacency_pair(full_graph)
        # The operating system allocates only the pages that are written.
        self._mass, self._visited = np.zeros((2, full_graph.size))
        self._reached = np.empty(full_graph.size + 1, np.int64)
        self._visited[seeds] = 1
        self._layers = [seeds]
        self._cumulative_arc_counts = [int(_get_degrees(self._incoming, seeds).sum())]

    def compute_arrivals(self, query: int, horizon: int) -> np.ndarray:
        """Return the probability that each seed absorbs a walk from `query`, of shape (seeds,)."""
        frontier = np.array([query])
        probabilities = np.ones(1)
        arrivals = np.zeros(len(self._seeds))
        for steps_left in reversed(range(horizon)):
            degrees = _get_degrees(self._outgoing, frontier)
            neighborhood = self._find_neighborhood(
                steps_left, min(int(degrees.sum()), MAX_ARCS_PER_STEP)
            )
            frontier = (
                self._push_step(frontier, probabilities, degrees)
                if neighborhood is None
                else self._pull_step(frontier, probabilities, neighborhood)
            )
            arrivals += self._mass[self._seeds]
            self._mass[self._seeds] = 0
            probabilities = self._mass[frontier]
            self._mass[frontier] = 0
            if not (probabilities > 0).all():
                frontier = frontier[probabilities > 0]
                probabilities = probabilities[probabilities > 0]
        return arrivals

    def _find_neighborhood(self, max_distance: int, max_arcs: int) -> np.ndarray | None:
        """Return the vertices within `max_distance` steps of the seeds.

        Return None if they have `max_arcs` or more incoming arcs, or are too costly to find.
        """
        layers = self._layers
        arc_counts = self._cumulative_arc_counts
        while (
            len(layers) <= max_distance
            and len(layers[-1])
            and arc_counts[-1] < max_arcs // _LAYER_BUDGET_DIVISOR
        ):
            layers.append(
                self._propagate_mass(
                    self._incoming, layers[-1], np.ones(len(layers[-1])), self._visited
                )
            )
            arc_counts.append(arc_counts[-1] + int(_get_degrees(self._incoming, layers[-1]).sum()))
        is_complete = len(layers) > max_distance or not len(layers[-1])
        is_within_budget = is_complete and arc_counts[: max_distance + 1][-1] < max_arcs
        return np.concatenate(layers[: max_distance + 1]) if is_within_budget else None

    def _pull_step(
        self, frontier: np.ndarray, probabilities: np.ndarray, neighborhood: np.ndarray
    ) -> np.ndarray:
        """Write the next distribution to `_mass`, for `neighborhood` only, and return that."""
        self._mass[frontier] = probabilities * self._full_graph.inverse_out_weight[frontier]
        incoming_mass = np.empty(len(neighborhood))
        gather_along_arcs(self._incoming, neighborhood, self._mass, incoming_mass)
        self._mass[frontier] = 0
        self._mass[neighborhood] = incoming_mass
        return neighborhood

    def _push_step(
        self, frontier: np.ndarray, probabilities: np.ndarray, degrees: np.ndarray
    ) -> np.ndarray:
        """Add the next distribution to `_mass`, and return the vertices that it reaches.

        `probabilities` and `degrees` are those of the vertices in `frontier`.
        """
        if degrees.sum() <= MAX_ARCS_PER_STEP:
            amounts = probabilities * self._full_graph.inverse_out_weight[frontier]
            reached = self._propagate_mass(self._outgoing, frontier, amounts, self._mass)
            if len(reached) < self._full_graph.size // _DENSE_FRONTIER_DIVISOR:
                return reached
            return np.flatnonzero(self._mass > 0)  # sorted, for memory locality
        # Sample the vertices whose arcs would each carry less mass than one sampled walk.
        self.has_sampled = True
        walk_mass = probabilities.sum() * _ARCS_PER_SAMPLED_WALK / MAX_ARCS_PER_STEP
        is_sampled = probabilities < walk_mass * degrees
        reached = self._push_step(
            frontier[~is_sampled], probabilities[~is_sampled], degrees[~is_sampled]
        )
        walk_counts = probabilities[is_sampled] / walk_mass + self._rng.random(
            int(is_sampled.sum())
        )
        walkers = frontier[is_sampled].repeat(walk_counts.astype(int))
        keys = self._rng.integers(2**64, size=len(walkers), dtype=np.uint64)
        advance_walks(get_alias_table(self._full_graph, persist=True), 0, walkers, keys, 0)
        destinations, visit_counts = np.unique(walkers, return_counts=True)
        self._mass[destinations] += walk_mass * visit_counts
        return np.union1d(reached, destinations)

    def _propagate_mass(
        self, arcs: Csr, vertices: np.ndarray, amounts: np.ndarray, sums: np.ndarray
    ) -> np.ndarray:
        """Scatter `amounts` along `arcs` into `sums`; return the vertices whose sum was 0."""
        return self._reached[
            : scatter_along_arcs(arcs, vertices, amounts, sums, self._reached)
        ].copy()


def _get_degrees(arcs: Csr, vertices: np.ndarray) -> np.ndarray:
    """Return the number of `arcs` in the row of each of `vertices`."""
    return arcs.indptr[1:][vertices] - arcs.indptr[vertices]

"""Hitting times from a source, after Lang and Henderson (2012), Algorithm 1 and section 3.2.

With p_t the walk's distribution after t steps, and T the horizon, the closeness of j is

    T - h(j) ≈ Σ_(t<T) (T - t) p_t(j) Π_(s<t) (1 - p_s(j)).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hitspark.engine.operator import Direction, DistributedState, Operator
from hitspark.engine.queries import Queries
from hitspark.kernels.first_visits import accumulate_first_visits, compute_arrival_hazard
from hitspark.store.blocks import Block


@dataclass(slots=True)
class _IndependentVisits:
    """A block's state in Algorithm 1, as arrays of shape (vertices, queries)."""

    p: np.ndarray  # the walk's distribution
    previous_p: np.ndarray | None  # its distribution one step earlier, for order 1
    unvisited: np.ndarray  # the probability of no visit so far
    closeness: np.ndarray


def compute_closeness_from(
    operator: Operator, sources: Queries, *, horizon: int, order: int
) -> DistributedState[np.ndarray]:
    """Return the approximate closeness from `sources`, of shape (vertices, queries).

    Visits at different steps are treated as independent. With `order` 0, the probability of a first
    visit at step t is p_t times the probability of none so far. With `order` 1, p_t is first
    conditioned on the walk having been elsewhere at step t - 1, which discounts self-loops.
    """

    def initialize_state(block: Block) -> _IndependentVisits:
        p = sources.build_start_vector(block)
        return _IndependentVisits(
            p=p,
            previous_p=p.copy() if order else None,
            unvisited=1 - p,
            closeness=sources.allocate_zeros(block),
        )

    def exclude_sources(block: Block, state: _IndependentVisits) -> np.ndarray:
        state.closeness[sources.get_cells(block)] = 0
        return state.closeness

    states = operator.create_state(initialize_state)
    for step in range(1, horizon):
        states = states.multiply_field("p", Direction.FORWARD).map(
            partial(_add_first_visits, horizon - step)
        )
    return states.convert_states(exclude_sources)


def _add_first_visits(steps_left: int, block: Block, state: _IndependentVisits) -> None:
    """Add this step's first visits to the closeness, each with a gain of `steps_left`."""
    hazard = state.p
    if state.previous_p is not None:
        hazard = compute_arrival_hazard(state.p, state.previous_p, block.loop_probability)
        state.previous_p[:] = state.p
    accumulate_first_visits(hazard, state.unvisited, state.closeness, float(steps_left))

"""Exact hitting times to a target, by the recursion of Sarkar and Moore (2007).

    h_t = 1 + P h_(t-1) off the target,   h_t = 0 on it,   h_0 = 0.

The answer is h_T for the horizon T. With a discount g it is the fixed point of h = 1 + g P h.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hitspark.algorithms.hitting.truncation import TOLERANCE, Truncation
from hitspark.engine.operator import Direction, DistributedState, Operator, VectorState
from hitspark.engine.queries import Queries
from hitspark.store.blocks import Block

# Each convergence check costs a round trip to the driver.
_STEPS_BETWEEN_CHECKS = 16


@dataclass(slots=True)
class _TruncatedState[S](VectorState[S]):
    """A block's closeness to the targets, of shape (vertices, queries), and the caller's state."""

    targets: tuple[np.ndarray, np.ndarray]  # their row and column indices


@dataclass(slots=True)
class _DiscountedState:
    """A block's discounted closeness to the targets, of shape (vertices, queries)."""

    targets: tuple[np.ndarray, np.ndarray]
    closeness: np.ndarray
    first_visit: np.ndarray  # the discounted probability of a first visit at this step


def compute_closeness_to(
    operator: Operator, targets: Queries, *, truncation: Truncation
) -> DistributedState[np.ndarray]:
    """Return the closeness from each vertex to `targets`, of shape (vertices, queries)."""
    if truncation.discount is None:
        states = attach_closeness_to(
            operator.create_state(lambda _: None), targets, truncation.horizon
        )
        return states.convert_states(lambda _, state: state.vector)
    return _compute_discounted_closeness(
        operator, targets, truncation.discount, truncation.count_steps()
    )


def attach_closeness_to[S](
    states: DistributedState[S], targets: Queries, horizon: int
) -> DistributedState[VectorState[S]]:
    """Return `states` with the closeness to `targets` attached as `vector`.

    For the closeness c_t = t - h_t, the recursion h_t = 1 + P h_(t-1) becomes c_t = P c_(t-1).
    """
    attached = states.convert_states(
        lambda block, state: _TruncatedState(
            targets.allocate_zeros(block), state, targets.get_cells(block)
        )
    )
    for step in range(1, horizon):
        attached = attached.map(partial(_set_target_values, step)).multiply_field(
            "vector", Direction.BACKWARD
        )
    return attached.map(partial(_set_target_values, 0))


def _compute_discounted_closeness(
    operator: Operator, targets: Queries, discount: float, steps: int
) -> DistributedState[np.ndarray]:
    """Solve h = 1 + discount * P h by summing up to `steps` discounted first-visit terms."""

    def initialize_state(block: Block) -> _DiscountedState:
        state = _DiscountedState(
            targets=targets.get_cells(block),
            closeness=targets.allocate_zeros(block),
            first_visit=targets.allocate_zeros(block),
        )
        state.first_visit[state.targets] = 1
        return state

    def add_first_visits(_: Block, state: _DiscountedState) -> None:
        state.first_visit *= discount
        state.first_visit[state.targets] = 0
        state.closeness += state.first_visit / (1 - discount)

    states = operator.create_state(initialize_state)
    for step in range(1, steps + 1):
        states = states.multiply_field("first_visit", Direction.BACKWARD).map(add_first_visits)
        if step % _STEPS_BETWEEN_CHECKS == 0:
            # P never raises a maximum, so all later terms add up to less than this.
            max_probability = max(
                states.gather_results(lambda _, state: state.first_visit.max(initial=0))
            )
            if max_probability * discount / (1 - discount) < TOLERANCE:
                break
    return states.convert_states(lambda _, state: state.closeness)


def _set_target_values(value: float, _: Block, state: _TruncatedState[Any]) -> None:
    """Set each target's own closeness to `value`."""
    state.vector[state.targets] = value

"""Hitting times from a source by Lang and Henderson's Equation 3, given the return table.

Equation 3 subtracts earlier first visits from the walk's distribution p_t, which needs every
earlier step. Summed over the steps it reduces to one pass. Each visit to j is credited with the
steps until the walk's next visit or the horizon T. These credits sum to T minus the step of the
first visit, so that

    closeness(j) = Σ_t p_t(j) E[min(return time of j, T - t)].
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from hitspark.algorithms.hitting.return_table import ReturnTable
from hitspark.engine.operator import Direction, DistributedState, Operator
from hitspark.engine.queries import Queries
from hitspark.kernels.sparse_product import add_scaled_rows
from hitspark.store.blocks import Block


def compute_mean_return_times(first_returns: np.ndarray) -> np.ndarray:
    """Return E[min(return time, m)] in row m - 1, of shape (steps + 1, vertices).

    `first_returns` has the first-return probabilities, of shape (steps, vertices).
    """
    survival = np.maximum(1 - np.cumsum(first_returns, axis=0), 0)
    return np.cumsum(np.vstack([np.ones(survival.shape[1]), survival]), axis=0)


@dataclass(slots=True)
class _CreditedVisits:
    """A block's state in Equation 3, as arrays of shape (vertices, queries)."""

    p: np.ndarray  # the walk's distribution
    closeness: np.ndarray
    incoming_closeness: np.ndarray | None


def compute_corrected_closeness(
    operator: Operator,
    sources: Queries,
    *,
    horizon: int,
    table: ReturnTable,
    incoming_closeness: DistributedState[np.ndarray] | None = None,
) -> DistributedState[np.ndarray]:
    """Return the closeness from `sources` to each vertex, of shape (vertices, queries).

    If `incoming_closeness` is given, it is added, which gives the commute closeness.
    """

    def initialize_state(
        block: Block, incoming_closeness: np.ndarray | None = None
    ) -> _CreditedVisits:
        return _CreditedVisits(
            sources.build_start_vector(block), sources.allocate_zeros(block), incoming_closeness
        )

    def finalize_closeness(block: Block, state: _CreditedVisits) -> np.ndarray:
        # Sampling error in the return table can push a value above the maximum.
        np.minimum(state.closeness, horizon - 1, out=state.closeness)
        state.closeness[sources.get_cells(block)] = 0
        if state.incoming_closeness is None:
            return state.closeness
        return state.closeness + state.incoming_closeness

    states = (
        operator.create_state(initialize_state)
        if incoming_closeness is None
        else incoming_closeness.convert_states(initialize_state)
    )
    for step in range(1, horizon):
        states = states.multiply_field("p", Direction.FORWARD).map(
            partial(_add_visit_credits, table, horizon - step)
        )
    return states.convert_states(finalize_closeness)


def _add_visit_credits(
    table: ReturnTable, steps_left: int, block: Block, state: _CreditedVisits
) -> None:
    """Add p(j) E[min(return time of j, `steps_left`)] to the closeness of each vertex j."""

    def build_means() -> dict[str, np.ndarray]:
        return {"means": compute_mean_return_times(table.read(block)).ravel()}

    cache_key = f"{table.directory.name}-{block.cache_key}"
    means = block.store.cache.get_arrays(cache_key, build_means)["means"]
    credits = means.reshape(table.step_count + 1, block.size)[steps_left - 1]
    add_scaled_rows(state.closeness, state.p, credits)

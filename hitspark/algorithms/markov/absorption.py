"""Absorbing chains: where a walk ends, how long it takes, and which states it passes.

Q is P among the states that a walk leaves for good, and N = (I - Q)⁻¹ is the fundamental matrix
(Kemeny and Snell, 1960). No formula subtracts, so small values keep their relative accuracy.
"""

from collections.abc import Callable

import numpy as np

from hitspark.algorithms.markov.chain import Chain, get_durations, subtract_masks
from hitspark.engine.operator import Direction

# Near underflow a probability is accurate, but the time that is divided by it is not.
_MIN_CONDITIONING_PROBABILITY = 1e-250


def compute_probabilities[V](chain: Chain[V], is_target: V, membership: V) -> tuple[V, V]:
    """Return the probability of reaching each set first, and the mask of the states of Q.

    `membership`, of shape (states, sets), is 1 where a state is in a set, and `is_target` marks the
    states of all sets. At the other states the probabilities are N P `membership`.
    """
    is_reaching = chain.find_reached(is_target, is_target, Direction.BACKWARD)
    is_free = chain.map_rows(subtract_masks, is_reaching, is_target)
    b = chain.multiply_vector(membership, Direction.BACKWARD)
    h = chain.solve_system(is_free, b, Direction.BACKWARD, "the absorption probabilities")
    return chain.map_rows(lambda h, members: np.minimum(h + members, 1), h, membership), is_free


def compute_outcomes[V](chain: Chain[V], is_target: V, membership: V) -> tuple[V, V]:
    """Return `compute_probabilities`, and the mean time to each set given that it comes first.

    For the probabilities h of a set and the durations τ, the time is N (τ h) / h, by Doob's
    h-transform, or NaN where h is 0.
    """

    def divide_by_probability(total_time: np.ndarray, h: np.ndarray) -> np.ndarray:
        return total_time / np.where(h > _MIN_CONDITIONING_PROBABILITY, h, np.nan)

    h, is_free = compute_probabilities(chain, is_target, membership)
    b = chain.map_rows(np.multiply, h, get_durations(chain))
    total_times = chain.solve_system(is_free, b, Direction.BACKWARD, "the conditional times")
    return h, chain.map_rows(divide_by_probability, total_times, h)


def compute_visits[V](chain: Chain[V], start: V, is_stop: V) -> V:
    """Return Nᵀ `start`: the expected visits before `is_stop`, or with rates the expected time.

    `start` is the initial distribution. A closed class that a walk can enter has infinite visits.
    """
    is_start = chain.map_rows(lambda x, stops: (x > 0) & ~stops, start, is_stop)
    is_visited = chain.find_reached(is_start, is_stop, Direction.FORWARD)
    is_recurrent = chain.map_rows(
        lambda visited, classes: visited & (classes >= 0),
        is_visited,
        chain.find_closed_classes(is_stop),
    )
    is_transient = chain.map_rows(subtract_masks, is_visited, is_recurrent)
    visits = chain.solve_system(is_transient, start, Direction.FORWARD, "the expected visits")
    return chain.map_rows(
        lambda x, durations, recurrent: np.where(recurrent, np.inf, x * durations),
        visits,
        get_durations(chain),
        is_recurrent,
    )


def compute_removal_effects[V](
    chain: Chain[V],
    start: V,
    is_target: V,
    is_candidate: V,
    solve_diagonal: Callable[[V, V], V],
) -> V | None:
    """Return the fraction of the successful walks that visit each candidate, or None if none does.

    With h the probability of reaching the target and s the source, a walk visits v with probability
    N_sv / N_vv, so the effect is (N_sv / N_vv) h_v / h_s. `solve_diagonal(is_free, is_selected)`
    returns N_vv at the selected states.
    """
    h, is_free = compute_probabilities(
        chain, is_target, chain.map_rows(lambda mask: mask * 1.0, is_target)
    )
    success_probability = chain.reduce_rows(np.add, lambda x, h: (x * h).sum(), start, h)
    if not success_probability:
        return None
    visits = chain.solve_system(is_free, start, Direction.FORWARD, "the expected visits")
    is_selected = chain.map_rows(lambda x, candidates: (x > 0) & candidates, visits, is_candidate)

    def compute_effects(x: np.ndarray, diagonal: np.ndarray, h: np.ndarray) -> np.ndarray:
        visit_probability = x / np.where(diagonal > 0, diagonal, np.inf)
        return np.minimum(visit_probability * (h / success_probability), 1)

    return chain.map_rows(compute_effects, visits, solve_diagonal(is_free, is_selected), h)

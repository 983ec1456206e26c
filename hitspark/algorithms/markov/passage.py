"""The distribution of the first-passage time, up to a horizon."""

import math

import numpy as np
import scipy  # loads scipy.special, which is slow, only when it is used

from hitspark.algorithms.markov.chain import Chain
from hitspark.engine.operator import Direction
from hitspark.errors import InputError, format_option
from hitspark.limits import MAX_UNIFORMIZED_STEPS

_STEPS_BETWEEN_CHECKS = 32  # each check costs a round trip to the driver
_POISSON_STDDEVS = 10  # the tail beyond this has a probability below 1e-20


def compute_passage_probabilities[V](
    chain: Chain[V], start: V, is_target: V, horizon: int
) -> np.ndarray:
    """Return Pr(t - 1 < T <= t) for t = 0, ..., `horizon`, where T is the time to `is_target`.

    With rates this uses uniformization (Jensen, 1953): a walk tries to jump at the events of a
    Poisson process, whose rate Λ is the largest total rate, and else stays. One unit of time then
    takes the distribution x to Σ_k Poisson(k; Λ) Uᵏ x, for U = I + Qᵀ / Λ.
    """
    if not chain.has_rates:
        return _count_arrivals(chain, start, is_target, None, horizon)
    rates = chain.map_rows(lambda w, targets: w * ~targets, chain.get_out_weights(), is_target)
    max_rate = float(chain.reduce_rows(np.maximum, lambda w: w.max(initial=0), rates)) or 1.0
    if max_rate * horizon > MAX_UNIFORMIZED_STEPS:
        raise InputError(
            f"{format_option('horizon')} ({horizon:,}) times the largest total rate ({max_rate:g}) "
            f"exceeds {MAX_UNIFORMIZED_STEPS:,}; use a shorter horizon or a smaller unit of time"
        )
    jump_probabilities = chain.map_rows(lambda w: w / max_rate, rates)
    step_count = _get_poisson_range(max_rate * horizon).stop
    arrivals = _count_arrivals(chain, start, is_target, jump_probabilities, step_count)
    return np.append(arrivals[0], _mix_by_poisson(arrivals, max_rate, horizon))


def _count_arrivals[V](
    chain: Chain[V], start: V, is_target: V, jump_probabilities: V | None, step_count: int
) -> np.ndarray:
    """Return the probability of first arriving at each step from 0 to `step_count`."""

    def record_arrival(recent: np.ndarray, x: np.ndarray, is_target: np.ndarray) -> np.ndarray:
        return np.append(recent, x[is_target].sum())

    def remove_arrivals(x: np.ndarray, is_target: np.ndarray) -> np.ndarray:
        return x * ~is_target

    def add_waiting(moved: np.ndarray, x: np.ndarray, jumps: np.ndarray) -> np.ndarray:
        return moved + x * (1 - jumps)

    arrivals = np.zeros(step_count + 1)
    x = start
    for first_step in range(0, len(arrivals), _STEPS_BETWEEN_CHECKS):
        steps = arrivals[first_step : first_step + _STEPS_BETWEEN_CHECKS]
        recent = chain.map_rows(lambda _: np.empty(0), x)  # each block's own arrivals
        for _ in steps:
            recent = chain.map_rows(record_arrival, recent, x, is_target)
            x = chain.map_rows(remove_arrivals, x, is_target)
            if jump_probabilities is None:
                x = chain.multiply_vector(x, Direction.FORWARD)
            else:
                jumps = chain.map_rows(np.multiply, x, jump_probabilities)
                moved = chain.multiply_vector(jumps, Direction.FORWARD)
                x = chain.map_rows(add_waiting, moved, x, jump_probabilities)
        *steps[:], remaining = chain.reduce_rows(
            np.add, lambda recent, x: np.append(recent, x.sum()), recent, x
        )
        if remaining < np.finfo(float).tiny:
            break
    return arrivals


def _get_poisson_range(mean: float) -> range:
    """Return the counts that a Poisson variable with this `mean` takes all but certainly."""
    margin = _POISSON_STDDEVS * (math.sqrt(mean) + 3)
    return range(max(int(mean - margin), 0), int(mean + margin))


def _mix_by_poisson(arrivals: np.ndarray, rate: float, horizon: int) -> np.ndarray:
    """Return Σ_k `arrivals`[k] Pr(t - 1 < the time of event k <= t), for t = 1, ..., `horizon`."""
    probabilities = np.empty(horizon)
    for time in range(horizon):
        start, stop = rate * time, rate * (time + 1)
        k = np.arange(max(_get_poisson_range(start).start, 1), _get_poisson_range(stop).stop)
        # Each difference is taken in its smaller tail, where it does not cancel.
        lower = scipy.special.gammainc(k, stop) - scipy.special.gammainc(k, start)
        upper = scipy.special.gammaincc(k, start) - scipy.special.gammaincc(k, stop)
        probabilities[time] = arrivals[k] @ np.where(k > start, lower, upper)
    return probabilities

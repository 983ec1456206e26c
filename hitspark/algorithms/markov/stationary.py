"""The stationary distribution of each closed class, from one linear system.

Fix one state r of each class. The expected visits x between two visits to r solve x = Pᵀ e_r + Pᵀ x
at the other states, and π is proportional to x times the durations. That holds for periodic chains
too, and needs no subtraction, so a metastable chain loses no digits.

A reversible chain needs no solve. Its x follows from detailed balance along a spanning tree, and
if every arc then balances to rtol / states, the Markov chain tree theorem bounds the error.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from hitspark.algorithms.markov.chain import Chain, get_durations
from hitspark.engine.operator import Direction
from hitspark.errors import ValueOverflowError

_ROOT_SEARCH_STEPS = 6
_ROOT_SEARCH_RESTART = 1e-100


def compute_distributions[C: Chain[Any]](create_chain: Callable[[], C]) -> tuple[C, Any, Any]:
    """Return a chain, each state's stationary probability in its class, and that class's number.

    Classes are numbered from 0 by their first states. A transient state has 0 and -1.
    """
    try:
        chain = create_chain()
        return chain, *_solve_distributions(chain, _diffuse_mass)
    except ValueOverflowError:  # some state is 1e300 times as likely as its class's root
        chain = create_chain()
        return chain, *_solve_distributions(chain, _count_long_run_visits)


def _solve_distributions[V](chain: Chain[V], move_mass: Callable[[Chain[V], V], V]) -> tuple[V, V]:
    """Return the probabilities and class numbers, with roots where `move_mass` collects most."""
    weights = chain.get_out_weights()
    classes = chain.find_closed_classes(chain.map_rows(lambda w: np.zeros(w.shape, bool), weights))
    visits = chain.find_balanced_visits(classes)
    if visits is None:
        visits = _count_visits(
            chain, classes, move_mass(chain, chain.map_rows(np.ones_like, weights))
        )
    probabilities = chain.map_all_rows(_normalize_classes, classes, visits, get_durations(chain))
    return probabilities, chain.map_all_rows(_number_classes, classes)


def _count_long_run_visits[V](chain: Chain[V], mass: V) -> V:
    """Return the visits of very long walks from `mass`, which cannot overflow."""
    return chain.solve_resolvent(mass, _ROOT_SEARCH_RESTART)


def _diffuse_mass[V](chain: Chain[V], mass: V) -> V:
    """Return `mass` after a few steps of the lazy walk, which collect it at likely states."""
    for _ in range(_ROOT_SEARCH_STEPS):
        mass = chain.map_rows(np.add, mass, chain.multiply_vector(mass, Direction.FORWARD))
    return mass


def _count_visits[V](chain: Chain[V], classes: V, mass: V) -> V:
    """Return the visits to each state for one visit to its class's state of greatest `mass`."""
    roots = chain.map_all_rows(_select_roots, classes, mass)
    visits = chain.solve_system(
        is_free=chain.map_rows(lambda labels, roots: (labels >= 0) & (roots == 0), classes, roots),
        b=chain.multiply_vector(roots, Direction.FORWARD),
        direction=Direction.FORWARD,
        name="the stationary distribution",
    )
    return chain.map_rows(np.add, visits, roots)


def _select_roots(classes: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """Return 1 at the first state of greatest `mass` in each class, and 0 elsewhere."""
    labels, values = classes[:, 0], mass[:, 0]
    largest = np.zeros(len(labels) + 1)
    np.maximum.at(largest, labels, values)
    candidates = np.flatnonzero((values == largest[labels]) & (labels >= 0))
    roots = np.zeros(mass.shape)
    roots[candidates[np.unique(labels[candidates], return_index=True)[1]]] = 1
    return roots


def _normalize_classes(
    classes: np.ndarray, visits: np.ndarray, durations: np.ndarray
) -> np.ndarray:
    """Return `visits` * `durations`, scaled to sum to 1 in each class, and 0 outside them."""
    times = np.where(classes >= 0, visits * durations, 0)
    totals = np.bincount(classes[:, 0] + 1, times[:, 0])
    totals[0] = 1
    return times / totals[classes + 1]


def _number_classes(classes: np.ndarray) -> np.ndarray:
    """Return the rank of each state's class, or -1 for a transient state."""
    ranks = np.cumsum(classes[:, 0] == np.arange(len(classes))) - 1
    return np.where(classes >= 0, ranks[classes], -1)

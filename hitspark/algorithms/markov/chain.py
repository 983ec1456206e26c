"""The interface between the formulas and a Markov chain, wherever that is stored."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from hitspark.engine.operator import Direction

type ArrayFunction = Callable[..., np.ndarray]


class Chain[V](Protocol):
    """A chain with the transition matrix P, whose rows may sum to less than 1.

    `V` is an immutable array with a row for each state: of shape (states, 1) for a mask, and
    otherwise (states, columns). Its rows may be spread over the blocks of a graph.
    """

    @property
    def has_rates(self) -> bool:
        """Whether time is continuous. P is then the jump chain."""

    def get_out_weights(self) -> V:
        """Return each state's total weight or rate, by which its row of P was divided."""

    def map_rows(self, function: ArrayFunction, *vectors: V) -> V:
        """Return `function(*vectors)`, for a function that treats each row separately."""

    def map_all_rows(self, function: ArrayFunction, *vectors: V) -> V:
        """Return `function(*vectors)`, for a function that needs all rows at once."""

    def reduce_rows(self, reducer: np.ufunc, function: ArrayFunction, *vectors: V) -> np.ndarray:
        """Return the small array `function(*vectors)`, combined over the blocks by `reducer`."""

    def multiply_vector(self, x: V, direction: Direction) -> V:
        """Return P `x`, or Pᵀ `x` for FORWARD."""

    def find_reached(self, is_start: V, is_blocked: V, direction: Direction) -> V:
        """Return the mask of a search from `is_start` that never enters `is_blocked`.

        FORWARD follows the arcs, and BACKWARD finds the states that can reach `is_start`.
        """

    def find_closed_classes(self, is_stop: V) -> V:
        """Return the first state of each state's closed class, or -1 for a transient state.

        Each state of `is_stop` counts as absorbing, and so as a class of its own.
        """

    def find_balanced_visits(self, classes: V) -> V | None:
        """Return x with x_i P_ij = x_j P_ji in the closed `classes`, if that is quickly found."""

    def solve_system(self, is_free: V, b: V, direction: Direction, name: str) -> V:
        """Return x = `b` + P x, or `b` + Pᵀ x, at the transient states `is_free`, and 0 elsewhere.

        `b` has no negative entry. Every entry of x has a small relative error. `name` is for
        messages.
        """

    def solve_resolvent(self, b: V, restart: float) -> V:
        """Return x = `b` + (1 - `restart`) Pᵀ x, for a positive `b`."""


def get_durations[V](chain: Chain[V]) -> V:
    """Return the mean time of one visit to each state: 1, or the reciprocal of its total rate."""
    if not chain.has_rates:
        return chain.map_rows(np.ones_like, chain.get_out_weights())
    return chain.map_rows(lambda rates: 1 / np.where(rates > 0, rates, 1), chain.get_out_weights())


def subtract_masks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the mask of the states that are in `first` and not in `second`."""
    return first & ~second

"""`MarkovChain`: the questions about a chain whose matrix is in memory."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hitspark.algorithms.markov import absorption
from hitspark.algorithms.markov.chain import get_durations
from hitspark.algorithms.markov.passage import compute_passage_probabilities
from hitspark.algorithms.markov.stationary import compute_distributions
from hitspark.algorithms.markov.transition_matrix import build_matrix_chain
from hitspark.engine.operator import Direction
from hitspark.errors import InputError
from hitspark.limits import MAX_HORIZON, check_count
from hitspark.optional_types import SparseArray, SparseMatrix

type States = int | Iterable[int] | Iterable[bool] | np.ndarray


class MarkovChain:
    """A finite Markov chain, given by its transition matrix or its rate matrix.

    States are row indices. A method takes them as one index, a list of indices or a Boolean mask,
    and returns a NumPy array in the order of the rows, with a relative error of at most 1e-8 in
    each entry. It needs neither Spark nor a file.

    Parameters
    ----------
    matrix
        A square array, or a SciPy sparse matrix. Entry (i, j) is the probability of moving from i
        to j. A row that sums to less than 1 loses the rest, and one that sums to more is an error.
        A difference of up to 5e-7, or 1e-5 in float32, counts as rounding.
    rates
        Take `matrix` as the generator of a continuous-time chain, whose rows sum to 0, or to less
        where probability is lost. The whole diagonal may also be 0. Times are in the rates' unit.

    Examples
    --------
    >>> import hitspark
    >>> chain = hitspark.MarkovChain([[0.9, 0.1], [0.5, 0.5]])
    >>> chain.compute_hitting_times(1)
    array([10.,  0.])
    """

    def __init__(self, matrix: ArrayLike | SparseArray | SparseMatrix, rates: bool = False) -> None:
        self._chain = build_matrix_chain(matrix, bool(rates))
        self._state_count = len(self._chain.losses)

    def __repr__(self) -> str:
        return f"<hitspark.MarkovChain of {self._state_count:,} states>"

    def compute_hitting_times(self, targets: States) -> np.ndarray:
        """Return the mean first-passage time from each state to `targets`, of shape (states,).

        It is 0 at the targets, and infinite where a walk may never arrive.
        """
        chain = self._chain
        is_target = self._build_mask("targets", targets)
        is_lost = ~chain.find_reached(is_target, is_target, Direction.BACKWARD)
        is_lost |= (chain.losses > 0)[:, None] > is_target
        can_miss = chain.find_reached(is_lost, is_target, Direction.BACKWARD)
        times = chain.solve_system(
            ~(can_miss | is_target), get_durations(chain), Direction.BACKWARD, "the hitting times"
        )
        times[can_miss] = np.inf
        return times[:, 0]

    def compute_committor(self, sources: States, targets: States) -> np.ndarray:
        """Return the probability of reaching `targets` before `sources`, of shape (states,)."""
        masks = {"sources": sources, "targets": targets}
        membership, is_target = self._build_membership(masks)
        return absorption.compute_probabilities(self._chain, is_target, membership[:, 1:])[0][:, 0]

    def compute_absorption_probabilities(
        self, target_sets: Iterable[States] | Mapping[Any, States]
    ) -> np.ndarray:
        """Return the probability of reaching each set before the others, of shape (states, sets).

        `target_sets` is a list of disjoint sets, or a dict whose values are the sets. A member of
        a set has 1 in that column.
        """
        if not isinstance(target_sets, Iterable):
            raise InputError(f"target_sets must be a list of sets of states, not {target_sets!r}")
        items = target_sets.items() if isinstance(target_sets, Mapping) else enumerate(target_sets)
        sets = {f"target_sets[{key!r}]": states for key, states in items}
        if not sets:
            raise InputError("target_sets is empty; give at least one set")
        membership, is_target = self._build_membership(sets)
        return absorption.compute_probabilities(self._chain, is_target, membership)[0]

    def compute_expected_visits(self, source: States, targets: States) -> np.ndarray:
        """Return the expected visits to each state before `targets`, of shape (states,).

        That is a row of the fundamental matrix, so the start counts as a visit. With rates it is
        the expected time in each state. It is infinite in a closed class that a walk can enter.
        With several states in `source`, a walk starts at each with equal probability.
        """
        is_target = self._build_mask("targets", targets, can_be_empty=True)
        return absorption.compute_visits(self._chain, self._build_start(source), is_target)[:, 0]

    def compute_stationary_distribution(self) -> np.ndarray:
        """Return the stationary probability of each state, of shape (states,).

        The values sum to 1 within each closed class. A transient state has 0, and so does every
        state from which probability is lost.
        """
        return compute_distributions(lambda: self._chain)[1][:, 0]

    def compute_passage_distribution(
        self, source: States, targets: States, horizon: int
    ) -> np.ndarray:
        """Return the probability of first reaching `targets` at each step, of shape (horizon + 1,).

        With rates, entry t is the probability of arriving after time t - 1 and by time t.
        """
        check_count("horizon", horizon, MAX_HORIZON, minimum=0)
        start, is_target = self._build_start(source), self._build_mask("targets", targets)
        return compute_passage_probabilities(self._chain, start, is_target, int(horizon))

    def _build_start(self, source: States) -> np.ndarray:
        """Return the uniform distribution on `source`, of shape (states, 1)."""
        is_source = self._build_mask("source", source)
        return is_source / is_source.sum()

    def _build_membership(self, sets: Mapping[str, States]) -> tuple[np.ndarray, np.ndarray]:
        """Return the indicator of each of the disjoint `sets`, and the mask of their union."""
        masks = np.hstack([self._build_mask(name, states) for name, states in sets.items()])
        set_counts = masks.sum(axis=1, keepdims=True)
        if set_counts.max() > 1:
            state = set_counts.argmax()
            first, second, *_ = np.array(list(sets))[masks[state]]
            raise InputError(f"state {state} is in both {first} and {second}; keep it in one")
        return masks.astype(float), set_counts > 0

    def _build_mask(self, name: str, states: Any, can_be_empty: bool = False) -> np.ndarray:
        """Return the mask of `states`, of shape (states, 1). `name` is for messages."""
        size = self._state_count
        values = np.asarray(states)
        if values.dtype == object and isinstance(states, Iterable):  # a set or a generator
            values = np.array(list(states))
        if values.dtype == bool:
            if values.shape != (size,):
                raise InputError(f"the mask {name} must have shape ({size},), not {values.shape}")
            values = np.flatnonzero(values)
        mask = np.zeros((size, 1), bool)
        if not values.size:
            if can_be_empty:
                return mask
            raise InputError(f"{name} is empty; give at least one state")
        if values.dtype.kind not in "iu" or values.ndim > 1:
            raise InputError(
                f"{name} must be integer indices or a Boolean mask, not an array of "
                f"{values.dtype} with shape {values.shape}"
            )
        if (is_outside := values.astype(np.uint64) >= size).any():
            raise InputError(
                f"{name} has the index {values[is_outside][0]}, outside the states 0 to {size - 1}"
            )
        mask[values] = True
        return mask

"""Moments of the hitting time of a seed set (Foss et al., 2020, section 2).

From a non-seed, a walk takes one step and then starts anew (the Markov property), so the hitting
time T and its moments m_k satisfy E[(T - 1)^k] = P m_k. Expanding the power gives one linear system
per moment, whose right-hand side needs only the lower moments:

    (I - P) m_k = Σ_(s<k) (-1)^(k-s+1) C(k, s) m_s,  so  (I - P) m_1 = 1,  (I - P) m_2 = 2 m_1 - 1.

With rates the holding times are exponential, with the means τ, and (I - P) m_k = k τ m_(k-1).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hitspark.algorithms.markov.reachability import Reachability, compute_reachability
from hitspark.engine.operator import Direction, DistributedState, Operator, VectorState
from hitspark.engine.queries import Queries
from hitspark.engine.solvers.relative_error import solve_to_relative_error
from hitspark.engine.solvers.solve import Solver, report_solve
from hitspark.errors import format_count, format_option
from hitspark.runners.reports import FACTORIZATION, SolveReport, report_message
from hitspark.store.blocks import Block


@dataclass(slots=True)
class HittingMoments:
    """A block's moments of the hitting time, each of shape (vertices, 1)."""

    reachability: Reachability
    moments: list[np.ndarray]  # m_1, m_2, ...
    hit: np.ndarray | None = None  # the probability of ever hitting a seed, if it was solved for

    @property
    def mean(self) -> np.ndarray:
        """The mean hitting time, of shape (vertices,)."""
        return self.moments[0][:, 0]

    @property
    def variance(self) -> np.ndarray:
        """The variance of the hitting time, or NaN if only the first moment was solved for."""
        if len(self.moments) < 2:
            return np.full(len(self.mean), np.nan)
        with np.errstate(invalid="ignore"):
            variance = np.maximum(self.moments[1][:, 0] - self.mean**2, 0)
        return np.where(np.isinf(self.mean), np.inf, variance)

    @property
    def hit_probability(self) -> np.ndarray:
        """The probability that a walk from each vertex ever hits a seed."""
        return (~self.reachability.can_miss).astype(float) if self.hit is None else self.hit[:, 0]

    def make_infinite(self, mask: np.ndarray) -> None:
        """Set all moments of the vertices in `mask` to infinity."""
        for moment in self.moments:
            moment[mask] = np.inf


# Returns a block's mask of unknowns, and its rows of the right-hand side.
BuildSystem = Callable[[Block, HittingMoments], tuple[np.ndarray, np.ndarray]]
SolveFunction = Callable[
    [DistributedState[HittingMoments], BuildSystem, str],
    tuple[DistributedState[VectorState[HittingMoments]], SolveReport],
]


@dataclass(frozen=True)
class MomentSolver:
    """Solves the linear systems for the moments of a hitting time."""

    solver: Solver
    has_rates: bool = False

    def solve_exact(
        self, order: int, operator: Operator, seeds: Queries
    ) -> DistributedState[HittingMoments]:
        """Return the first `order` moments, which are infinite where a walk can miss `seeds`."""
        reachability, uncertain_count = compute_reachability(
            operator, seeds, self.solver.is_symmetric
        )
        states, solver = self._solve_moments(
            reachability, order, lambda reachability: ~reachability.can_miss & ~reachability.is_seed
        )
        if uncertain_count:
            states = self._attach_hit_probability(states, partial(solve_to_relative_error, solver))
        return states.map(lambda _, times: times.make_infinite(times.reachability.can_miss))

    def solve_with_restarts(
        self, operator: Operator, seeds: Queries
    ) -> DistributedState[HittingMoments]:
        """Return the first two moments, which are finite wherever `seeds` are reachable.

        A walk is lost once it can no longer reach a seed, and then restarts at a random vertex that
        can. With A the time until it hits or is lost, and T' the hitting time after a restart,
        T = A + [lost] T', which gives both moments from those of A.
        """
        reachability, uncertain_count = compute_reachability(
            operator, seeds, self.solver.is_symmetric
        )
        states, solver = self._solve_moments(
            reachability, 2, lambda reachability: reachability.is_reaching_non_seed
        )
        if uncertain_count:
            report_message(
                f"walks from {format_count(uncertain_count, 'vertex', 'vertices')} can enter "
                "vertices with no path to the seeds, and then restart at a random vertex; if "
                f"direction does not matter, add {format_option('undirected', True)}",
                warning_code="restarted-walks",
            )
            # The hit probability's error grows by the residual at each step of a walk.
            max_mean_time = max(states.gather_results(lambda _, times: times.mean.max(initial=1)))
            tighter_solver = replace(solver, rtol=solver.rtol / max_mean_time)
            solve_probability: SolveFunction = tighter_solver.solve_system
            if solver.is_known_slow:  # a factorization bounds the relative error directly
                solve_probability = partial(solve_to_relative_error, solver)
            states = self._attach_hit_probability(states, solve_probability)
            lost_times = self.solver.solve_system(
                states, _build_lost_time_system, "the time of lost walks"
            )
            states = _add_restarts(self._report_solve(lost_times))
        return states.map(lambda _, times: times.make_infinite(~times.reachability.is_reaching))

    def _solve_moments(
        self,
        reachability: DistributedState[Reachability],
        order: int,
        get_unknowns: Callable[[Reachability], np.ndarray],
    ) -> tuple[DistributedState[HittingMoments], Solver]:
        """Solve for moments 1 to `order`, at the vertices that `get_unknowns` selects.

        Also returns the solver, which now knows whether this graph needs a factorization.
        """

        max_rate = None
        if self.has_rates:
            max_rate = max(
                reachability.gather_results(lambda block, _: block.out_weight.max(initial=0))
            )

        def build_system(block: Block, times: HittingMoments) -> tuple[np.ndarray, np.ndarray]:
            if max_rate is None:
                return get_unknowns(times.reachability), _compute_right_side(times.moments)
            # Times in units of 1 / max_rate keep b >= 1, as the solver's error bound needs.
            b = (len(times.moments) + 1) * max_rate * block.inverse_out_weight[:, None]
            return get_unknowns(times.reachability), b * (times.moments[-1] if times.moments else 1)

        def restore_time_unit(_: Block, times: HittingMoments) -> None:
            for k, moment in enumerate(times.moments, 1):
                for _factor in range(k):  # the power itself could overflow
                    moment /= max_rate

        def append_moment(_: Block, solved: VectorState[HittingMoments]) -> HittingMoments:
            return HittingMoments(solved.state.reachability, [*solved.state.moments, solved.vector])

        def estimate_second_moment(
            block: Block, solved: VectorState[VectorState[HittingMoments]]
        ) -> VectorState[HittingMoments]:
            """Return the initial guess m_2 = 2 y - m_1, where (I - P) y = m_1."""
            first_moment = solved.vector
            lookahead = solved.state
            times = append_moment(block, VectorState(first_moment, lookahead.state))
            return VectorState(2 * lookahead.vector - first_moment, times)

        def guess_last_moment(_: Block, times: HittingMoments) -> VectorState[HittingMoments]:
            """Return the guess m_(k-1), of which m_k is about a multiple if walks are long."""
            return VectorState(times.moments[-1], times)

        solver = self.solver
        states = reachability.convert_states(
            lambda _, reachability: HittingMoments(reachability, [])
        )
        solved_order = 0
        if order > 1 and solver.is_symmetric and max_rate is None:
            first_solutions, report = solver.solve_with_next_guess(states, build_system, "moment 1")
            solver = replace(solver, is_known_slow=report.method == FACTORIZATION)
            # A factorization makes no estimate of y, so the guess is -m_1: a multiple of m_1.
            guesses = self._report_solve((first_solutions, report)).convert_states(
                estimate_second_moment
            )
            states = self._report_solve(
                solver.solve_from_guess(guesses, build_system, "moment 2")
            ).convert_states(append_moment)
            solved_order = 2
        for k in range(solved_order + 1, order + 1):
            if solver.is_known_slow:
                guesses = states.convert_states(guess_last_moment)
                solutions, report = solver.solve_from_guess(guesses, build_system, f"moment {k}")
            else:
                solutions, report = solver.solve_system(states, build_system, f"moment {k}")
            solver = replace(solver, is_known_slow=report.method == FACTORIZATION)
            states = self._report_solve((solutions, report)).convert_states(append_moment)
        return states.map(restore_time_unit) if max_rate else states, solver

    def _attach_hit_probability(
        self, states: DistributedState[HittingMoments], solve: SolveFunction
    ) -> DistributedState[HittingMoments]:
        """Set `hit` in each state, using `solve` where the probability is strictly in (0, 1)."""

        def mark_certain_hits(_: Block, times: HittingMoments) -> None:
            times.hit = times.hit_probability[:, None]

        def build_system(_: Block, times: HittingMoments) -> tuple[np.ndarray, np.ndarray]:
            return times.reachability.is_uncertain, times.hit_probability[:, None]

        def store_solution(_: Block, solved: VectorState[HittingMoments]) -> HittingMoments:
            # Rounding must not turn an uncertain hit into probability 0 or 1.
            probability = np.clip(solved.vector, np.finfo(float).tiny, np.nextafter(1, 0))
            times = solved.state
            reachability = solved.state.reachability
            times.hit = np.where(
                reachability.is_uncertain[:, None], probability, ~reachability.can_miss[:, None]
            )
            return times

        states = states.map(mark_certain_hits).multiply_field("hit", Direction.BACKWARD)
        return self._report_solve(
            solve(states, build_system, "the hit probability")
        ).convert_states(store_solution)

    def _report_solve[S](
        self, outcome: tuple[DistributedState[S], SolveReport]
    ) -> DistributedState[S]:
        """Report a solve, and return its solutions."""
        return report_solve(outcome, self.solver.rtol)


def _compute_right_side(lower_moments: list[np.ndarray]) -> np.ndarray:
    """Return the right-hand side for the moment that follows `lower_moments`."""
    k = len(lower_moments) + 1
    terms = (
        (-1) ** (k - s + 1) * math.comb(k, s) * moment for s, moment in enumerate(lower_moments, 1)
    )
    return sum(terms, np.full((1, 1), (-1.0) ** (k + 1)))


def _build_lost_time_system(_: Block, times: HittingMoments) -> tuple[np.ndarray, np.ndarray]:
    """Return the system (I - P) x = Pr(lost), whose solution is E[A; lost]."""
    return times.reachability.is_reaching_non_seed, 1 - times.hit_probability[:, None]


def _add_restarts(
    states: DistributedState[VectorState[HittingMoments]],
) -> DistributedState[HittingMoments]:
    """Convert the moments of A to those of T = A + [lost] T' (see `solve_with_restarts`).

    Each state's `vector` is E[A; lost]: the mean of A over the lost walks, times their probability.
    """

    def sum_statistics(_: Block, solved: VectorState[HittingMoments]) -> list[float]:
        times = solved.state
        vectors = times.hit_probability, *times.moments, solved.vector
        return [vector[times.reachability.is_reaching_non_seed].sum() for vector in vectors]

    hit_sum, first_moment_sum, second_moment_sum, lost_time_sum = np.sum(
        states.gather_results(sum_statistics), axis=0
    )
    restart_mean = first_moment_sum / hit_sum  # of T'
    restart_second_moment = (second_moment_sum + 2 * lost_time_sum * restart_mean) / hit_sum

    def add_restart_terms(_: Block, solved: VectorState[HittingMoments]) -> HittingMoments:
        times = solved.state
        miss_probability = 1 - solved.state.hit_probability[:, None]
        times.moments[1] += (
            2 * solved.vector * restart_mean + miss_probability * restart_second_moment
        )
        times.moments[0] += miss_probability * restart_mean
        return times

    return states.convert_states(add_restart_terms)

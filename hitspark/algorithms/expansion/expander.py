"""Seed-set expansion: moments, and then the local method, the block model or the mixture.

The "refined" method uses the full graph if there are many seeds, if a group count is given, or if
the ball gave no clear group. That is slow in a large component, so there a few seeds always get the
local result. In a smaller component it also uses the full graph if the ball covered nearly the
whole component, or if five or more seeds needed the wide ball.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from hitspark.algorithms.expansion.block_model import (
    HeldOutRanks,
    Membership,
    rank_held_out,
    refine_membership,
)
from hitspark.algorithms.expansion.cohesion import (
    MIN_RANKED_VERTICES,
    has_significant_ranks,
    is_split_half_consistent,
)
from hitspark.algorithms.expansion.local import MAX_LOCAL_SEEDS, find_local_groups
from hitspark.algorithms.expansion.lognormal_mixture import (
    AUTO_GROUP_COUNTS,
    LognormalMixture,
    Lognormals,
    fit_lognormal_mixtures,
    fit_lognormals,
    select_group_count,
)
from hitspark.algorithms.markov.moments import HittingMoments, MomentSolver
from hitspark.engine.operator import DistributedState, Operator
from hitspark.engine.queries import Queries
from hitspark.errors import format_count
from hitspark.runners.reports import collect_reports, report_message
from hitspark.store.blocks import Block
from hitspark.store.store import Store

# Non-members get probabilities below this, which only rank them by hitting time.
_FALLBACK_PROBABILITY_SCALE = 1e-4


@dataclass(frozen=True)
class SeedExpander:
    """Expands one seed set into a group."""

    store: Store
    moment_solver: MomentSolver
    is_refined: bool  # use the local method and the block model, instead of the paper's mixture
    group_count: int | None  # mixture components; None to select by BIC
    sample_count: int | None  # the mixture's pseudo-samples per vertex; None for expected values
    random_seed: int
    threshold: float  # a vertex with a higher probability is a member

    def should_try_local(self, seeds: np.ndarray) -> bool:
        """Return whether the local method applies to `seeds` under these options."""
        return self.is_refined and not self.group_count and len(seeds) <= MAX_LOCAL_SEEDS

    def run(
        self, operator: Operator, seeds: Queries, may_be_local: bool = True
    ) -> DistributedState[Membership]:
        """Return each vertex's probability of being in the group of `seeds`, with its moments.

        `may_be_local` allows the local method's result to be used.
        """
        local_groups = None
        if may_be_local and self.should_try_local(seeds.vertices):
            local_groups = find_local_groups(operator, [seeds.vertices])
        store = self.store
        times = self.moment_solver.solve_with_restarts(operator, seeds)
        reachable_count = sum(
            times.gather_results(
                lambda _, state: int(state.reachability.is_reaching_non_seed.sum())
            )
        )
        if unreachable_count := store.vertex_count - len(seeds.vertices) - reachable_count:
            vertices = format_count(unreachable_count, "vertex", "vertices")
            report_message(
                f"{vertices} cannot reach the seeds, so have probability 0",
                warning_code=None if reachable_count else "unreachable-seeds",
            )
        if not reachable_count:
            return times.convert_states(
                lambda block, state: Membership(state, np.zeros(block.size))
            )

        if local_groups and local_groups.is_final[0]:
            states = times.convert_states(partial(_assign_from_local, local_groups.members))
            is_group = local_groups.is_group[0]
        else:
            states, is_group = self._expand_globally(operator, times, seeds, reachable_count)
        if not is_group:
            report_message(
                "no cohesive group was found around the seeds, so there are no members; the rows "
                "are ranked by mean hitting time",
                warning_code="no-group",
            )
            return states.convert_states(lambda _, state: _exclude_all(state.times))
        member_count = self._count_members(states, self.threshold)
        report_message(
            f"found {format_count(member_count, 'member')} besides the seeds, "
            f"counting those whose probability is above {self.threshold:g}"
        )
        return states

    def _expand_globally(
        self,
        operator: Operator,
        times: DistributedState[HittingMoments],
        seeds: Queries,
        vertex_count: int,
    ) -> tuple[DistributedState[Membership], bool]:
        """Return the probabilities from the full graph, and whether they form a cohesive group.

        `vertex_count` is the number of non-seeds that can reach `seeds`.
        """
        states, held_out, is_group = self._fit_model(times, seeds.vertices, vertex_count)
        member_count = self._count_members(states, 0.5)
        if not is_group or has_significant_ranks(held_out, member_count, vertex_count):
            return states, is_group
        is_group = is_split_half_consistent(
            operator, self.moment_solver, seeds.vertices, member_count
        )
        # An operator holds one state at a time, so the halves' solves have freed `states`.
        with collect_reports(object):
            times = self.moment_solver.solve_with_restarts(operator, seeds)
            if not is_group:
                return times.convert_states(lambda _, state: _exclude_all(state)), False
            return self._fit_model(times, seeds.vertices, vertex_count)[0], True

    def _fit_model(
        self, times: DistributedState[HittingMoments], seeds: np.ndarray, vertex_count: int
    ) -> tuple[DistributedState[Membership], HeldOutRanks, bool]:
        """Fit the block model or the mixture to `times`.

        Returns the probabilities, the held-out ranks of `seeds`, and whether the model found a
        group.
        """
        times, held_out = rank_held_out(times, seeds)
        if self.is_refined:
            size = None
            if self.group_count:
                mixture, _ = self._select_mixture(self._fit_lognormals(times), self.group_count)
                size = mixture.weights[0] * vertex_count
            states, is_group = refine_membership(
                times, seeds, self.store.manifest.symmetric, held_out, size
            )
        else:
            lognormals = self._fit_lognormals(times)
            mixture, is_unimodal = self._select_mixture(lognormals, self.group_count)
            states = lognormals.convert_states(partial(_assign_by_mixture, mixture))
            # Several seeds are tested directly, which is more sensitive than BIC.
            is_group = len(seeds) > 1 or not is_unimodal or vertex_count < MIN_RANKED_VERTICES
        return states, held_out, is_group

    @staticmethod
    def _count_members(states: DistributedState[Membership], threshold: float) -> int:
        """Return the number of vertices whose probability exceeds `threshold`."""
        return sum(
            states.gather_results(lambda _, state: int((state.probability > threshold).sum()))
        )

    def _fit_lognormals(
        self, times: DistributedState[HittingMoments]
    ) -> DistributedState[Lognormals]:
        """Return the lognormal parameters of each vertex's hitting time."""
        return fit_lognormals(times, self.sample_count, self.random_seed)

    def _select_mixture(
        self, states: DistributedState[Lognormals], group_count: int | None
    ) -> tuple[LognormalMixture, bool]:
        """Return the selected mixture, and whether a single group has the lowest BIC."""
        fits = fit_lognormal_mixtures(
            states, (group_count,) if group_count else AUTO_GROUP_COUNTS, self.sample_count
        )
        selected_count = select_group_count(fits)
        best = fits[selected_count]
        means = np.exp(best.mean + best.variance / 2)
        report_message(
            "the fit's BIC score, where lower is better, is "
            + ", ".join(
                f"{fit.bic:.1f} with {format_count(count, 'group')}" for count, fit in fits.items()
            )
        )
        report_message(
            f"sorted the vertices into {format_count(selected_count, 'group')}: "
            + ", ".join(
                f"{weight:.1%} with a mean time of {mean:.4g}"
                for weight, mean in zip(best.weights, means, strict=True)
            )
        )
        return best, min(fits, key=lambda group_count: fits[group_count].bic) == 1


def _assign_by_mixture(mixture: LognormalMixture, _: Block, lognormals: Lognormals) -> Membership:
    """Return the posterior probability of the mixture's nearest group."""
    return Membership(lognormals.times, mixture.compute_membership(lognormals))


def _exclude_all(times: HittingMoments) -> Membership:
    """Return probabilities near 0, which decrease with the mean of `times`."""
    return Membership(
        times,
        _FALLBACK_PROBABILITY_SCALE
        / np.log(np.e + times.mean)
        * times.reachability.is_reaching_non_seed,
    )


def _assign_from_local(members: pa.Table, block: Block, times: HittingMoments) -> Membership:
    """Return the probabilities in the local method's `members`; others rank by hitting time."""
    vertices = members["index"].to_numpy()
    probabilities = members["probability"].to_numpy()
    probability = _exclude_all(times).probability
    is_in_block = block.contains_vertices(vertices)
    rows = vertices[is_in_block] - block.start
    probability[rows] = np.maximum(probabilities[is_in_block], probability[rows])
    return Membership(times, probability * times.reachability.is_reaching_non_seed)

"""Finding the group's boundary with a block model that is initialized from the hitting times.

1. Seeds are a sample of the group, so a held-out seed ranks about halfway through it. That gives a
   size estimate, and that many vertices of smallest mean hitting time form the initial group.
2. Mean-field steps then classify each vertex by the fraction of its links that lead into the group.
   That count is beta-binomial, for members and for non-members. A binomial would classify adjacent
   groups, whose fractions are well above the non-members' mean, as members.
3. If the group shrinks far below the size estimate, the initial size is doubled.
4. The result is a group only if members link to it more than non-members do.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from hitspark.algorithms.markov.moments import HittingMoments
from hitspark.engine.operator import Direction, DistributedState, apply_product
from hitspark.engine.sorting import RankCutoff, find_rank_cutoff
from hitspark.kernels.simd import LANES
from hitspark.store.blocks import Block

# These were tuned on email-Eu-core, Cora, football, stochastic block models and LFR graphs.
_DIFFUSION_STEPS = 16
_DIFFUSION_DECAY = 0.9
_MEAN_FIELD_STEPS = 20
_DAMPING = 0.5  # the weight of the previous membership in a mean-field step
_MIN_SIZE_FRACTION = 0.5  # of the size estimate; a smaller group triggers a restart
_SHRINKAGE = 3  # divided by seed_count², the shrinkage of the size toward the seeds' degree
_TIE_TOLERANCE = 1e-9  # relative; a tied score counts as 0.5 in a rank
_TEMPERATURE = 3  # links are not independent evidence, so the final odds are flattened
_MIN_CONTRAST = 0.1  # between the members' and non-members' fractions of links into the group
_MIN_OUTSIDE_FRACTION = 0.02  # of all links; with less, the group is the whole component
_MAX_COMPONENT_GROUP = 200  # a larger component is a group only if a seed links to half of it
_CORRELATION_RANGE = (1e-6, 0.9)  # keeps the beta distributions' parameters positive and finite
_DEFAULT_RANK = 3  # if no held-out seed is reached from the other seeds


@dataclass(slots=True)
class Membership:
    """A block's hitting times, and each vertex's probability of being in the group."""

    times: HittingMoments
    probability: np.ndarray


class HeldOutRanks(NamedTuple):
    """Each seed's result in a diffusion from the other folds' seeds, of shape (seeds,)."""

    ranks: np.ndarray  # the number of non-seeds with a higher score
    is_reached: np.ndarray  # whether its score is positive


@dataclass(slots=True)
class _GroupState:
    """A block's state in the mean-field steps, as arrays of shape (vertices,)."""

    times: HittingMoments
    z: np.ndarray  # the soft membership, in [0, 1]
    links_per_weight: np.ndarray  # converts a vertex's link weights to link counts
    link_counts: np.ndarray  # excluding self-loops
    group_link_counts: np.ndarray  # links into the group; empty between steps
    probability: np.ndarray


@dataclass(slots=True)
class _DiffusionState:
    """A block's heat from the seeds, of shape (vertices, folds)."""

    times: HittingMoments
    heat: np.ndarray  # column f starts from the seeds outside fold f
    total_heat: np.ndarray  # its sum over the steps


def refine_membership(
    times: DistributedState[HittingMoments],
    seeds: np.ndarray,
    symmetric: bool,
    held_out: HeldOutRanks,
    size: float | None = None,
) -> tuple[DistributedState[Membership], bool]:
    """Return the membership probabilities, and whether they form a cohesive group.

    `size` is an estimate of the number of non-seed members. By default it comes from `held_out`.
    """
    reachable_count = sum(
        times.gather_results(lambda _, state: int(state.reachability.is_reaching.sum()))
    )
    seed_degree = _compute_mean_seed_degree(times, len(seeds))
    may_be_component = reachable_count <= max(_MAX_COMPONENT_GROUP, 2 * seed_degree)
    if size is None:
        # A seed that cannot reach the other folds carries no information on the group's size.
        ranks = held_out.ranks[held_out.is_reached]
        rank = float(np.median(ranks)) + 1 if len(ranks) else _DEFAULT_RANK
        size = rank * max(1, 2 - 2 / np.sqrt(len(seeds)))  # underestimate with few seeds
        size = _shrink_size_estimate(size, seed_degree, len(seeds), reachable_count)
    max_size = min(max(reachable_count // 2, len(seeds) * 3 // 2, len(seeds) + 1), reachable_count)
    min_members = max(
        2, _MIN_SIZE_FRACTION * min(size, reachable_count / 4, reachable_count - len(seeds))
    )
    initial_size = min(int(len(seeds) + size), max_size)
    states = _count_links(times, symmetric)
    while True:
        mean_times = states.convert_states(lambda _, group: group.times.mean)
        cutoff = find_rank_cutoff(mean_times, initial_size)
        states = states.map(partial(_initialize_group, cutoff))
        for _ in range(_MEAN_FIELD_STEPS):
            states = _count_group_links(states, symmetric)
            totals = np.sum(states.gather_results(_sum_statistics), axis=0)
            states = states.map(partial(_update_membership, _BlockModel.fit(totals)))
        member_count = sum(
            states.gather_results(lambda _, group: int((group.probability > 0.5).sum()))
        )
        if member_count >= min_members or initial_size >= max_size:
            is_group = member_count >= min_members and _is_assortative(totals, may_be_component)
            membership = states.convert_states(
                lambda _, group: Membership(group.times, group.probability)
            )
            return membership, is_group
        initial_size = min(2 * initial_size, max_size)


def _is_assortative(totals: np.ndarray, may_be_component: bool) -> bool:
    """Return whether members link into the group more than non-members do.

    `totals` is the sum of `_sum_statistics` over the blocks. A group with almost no non-members
    passes only if it `may_be_component`.
    """
    _, links, links_into, _, _ = totals.T
    if links[1] <= _MIN_OUTSIDE_FRACTION * links.sum():
        return may_be_component
    return links_into[0] >= (links_into[1] / links[1] + _MIN_CONTRAST) * links[0]


def _shrink_size_estimate(size: float, degree: float, seed_count: int, vertex_count: int) -> float:
    """Return `size` shrunk geometrically toward the seeds' `degree`, more so with few seeds.

    A group is seldom smaller than that degree. A larger `size` is shrunk only to the extent that
    two hops cover the graph, since an outlying seed can then have any rank.
    """
    shrinkage = min(_SHRINKAGE / seed_count**2, 1) * (
        min(degree**2 / vertex_count, 1) if size > degree else 1
    )
    return size ** (1 - shrinkage) * degree**shrinkage


def _compute_mean_seed_degree(states: DistributedState[HittingMoments], seed_count: int) -> float:
    """Return the seeds' mean out-degree, but at least 1."""
    totals = states.gather_results(
        lambda block, state: int(block.out_degree[state.reachability.is_seed].sum())
    )
    return max(sum(totals) / seed_count, 1)


def rank_held_out(
    times: DistributedState[HittingMoments], seeds: np.ndarray
) -> tuple[DistributedState[HittingMoments], HeldOutRanks]:
    """Rank each of `seeds` among the non-seeds, by a diffusion from the other folds' seeds."""
    if len(seeds) == 1:
        return times, HeldOutRanks(np.zeros(1), np.zeros(1, bool))
    folds = np.arange(len(seeds)) % LANES

    def get_held_out_cells(block: Block) -> tuple[np.ndarray, np.ndarray]:
        is_in_block = block.contains_vertices(seeds)
        return seeds[is_in_block] - block.start, folds[is_in_block]

    def initialize_heat(block: Block, times: HittingMoments) -> _DiffusionState:
        inverse = np.where(block.out_weight > 0, block.inverse_out_weight, 1)
        heat = np.repeat((times.reachability.is_seed * inverse)[:, None], LANES, axis=1)
        heat[get_held_out_cells(block)] = 0
        return _DiffusionState(times, heat, np.zeros_like(heat))

    def accumulate_heat(_: Block, state: _DiffusionState) -> None:
        state.heat *= _DIFFUSION_DECAY
        state.total_heat += state.heat

    states = times.convert_states(initialize_heat)
    for _ in range(_DIFFUSION_STEPS):
        states = states.multiply_field("heat", Direction.BACKWARD).map(accumulate_heat)
    scores = np.concatenate(
        states.gather_results(lambda block, state: state.total_heat[get_held_out_cells(block)])
    )

    def count_above(_: Block, state: _DiffusionState) -> np.ndarray:
        counts = np.zeros(len(seeds))
        is_ranked = state.times.reachability.is_reaching_non_seed
        for fold in range(LANES):
            sorted_scores = np.sort(state.total_heat[is_ranked, fold])
            tie_bounds = scores[folds == fold] * np.array(
                [[1 - _TIE_TOLERANCE], [1 + _TIE_TOLERANCE]]
            )
            below_counts = np.searchsorted(sorted_scores, tie_bounds).mean(axis=0)
            counts[folds == fold] = len(sorted_scores) - below_counts
        return counts

    ranks = np.sum(states.gather_results(count_above), axis=0)
    return states.convert_states(lambda _, state: state.times), HeldOutRanks(ranks, scores > 0)


def _compute_group_link_weights(
    states: DistributedState[_GroupState], symmetric: bool
) -> DistributedState[_GroupState]:
    """Set `group_link_counts` to each vertex's link weight with the group, without self-loops."""

    def set_outgoing_weights(block: Block, group: _GroupState, product: np.ndarray) -> None:
        loops = block.loop_probability * group.z * (1 if symmetric else 2)
        group.group_link_counts = (product[:, 0] - loops) * block.out_weight

    def build_weighted_membership(block: Block, group: _GroupState) -> np.ndarray:
        return (group.z * block.out_weight)[:, None]

    def add_incoming_weights(_: Block, group: _GroupState, product: np.ndarray) -> None:
        group.group_link_counts += product[:, 0]

    def clip_negative(_: Block, group: _GroupState) -> None:
        group.group_link_counts = np.maximum(group.group_link_counts, 0)

    states = apply_product(
        states, Direction.BACKWARD, lambda _, group: group.z[:, None].copy(), set_outgoing_weights
    )
    if not symmetric:
        states = apply_product(
            states, Direction.FORWARD, build_weighted_membership, add_incoming_weights
        )
    return states.map(clip_negative)


def _count_links(
    times: DistributedState[HittingMoments], symmetric: bool
) -> DistributedState[_GroupState]:
    """Return the initial states, with `link_counts` computed by taking every vertex as a member."""

    def initialize_group(block: Block, times: HittingMoments) -> _GroupState:
        links_per_weight = block.out_degree * block.inverse_out_weight
        empty = np.empty(0)
        if not block.store.manifest.weighted:
            links_per_weight = np.ones(block.size)
        return _GroupState(
            times,
            z=np.ones(block.size),
            links_per_weight=links_per_weight,
            link_counts=empty,
            group_link_counts=empty,
            probability=empty,
        )

    def store_link_counts(_: Block, group: _GroupState) -> None:
        group.link_counts = group.group_link_counts * group.links_per_weight
        group.group_link_counts = np.empty(0)

    return _compute_group_link_weights(times.convert_states(initialize_group), symmetric).map(
        store_link_counts
    )


def _count_group_links(
    states: DistributedState[_GroupState], symmetric: bool
) -> DistributedState[_GroupState]:
    """Set `group_link_counts` to each vertex's number of links with the group."""

    def convert_to_counts(_: Block, group: _GroupState) -> None:
        group.group_link_counts = np.minimum(
            group.group_link_counts * group.links_per_weight, group.link_counts
        )

    return _compute_group_link_weights(states, symmetric).map(convert_to_counts)


def _initialize_group(cutoff: RankCutoff, _: Block, group: _GroupState) -> None:
    """Set the membership to the vertices whose mean hitting time is within `cutoff`."""
    group.z = cutoff.compute_weights(group.times.mean)


def _sum_statistics(_: Block, group: _GroupState) -> np.ndarray:
    """Return the block model's sufficient statistics, of shape (2, 5).

    Row 0 is for members and row 1 for non-members. The columns count non-seeds, links, links into
    the group, ordered pairs of links that both lead into it, and ordered pairs whose first link
    does. Vertices that cannot reach the seeds are omitted, or other components would bias the fit.
    """
    links = group.link_counts
    group_links = group.group_link_counts
    z = group.z
    columns = (
        ~group.times.reachability.is_seed,
        links,
        group_links,
        group_links * np.maximum(group_links - 1, 0),
        group_links * np.maximum(links - 1, 0),
    )
    return np.array([z, 1 - z]) * group.times.reachability.is_reaching @ np.column_stack(columns)


class _BlockModel(NamedTuple):
    """Beta distributions of the fraction of links into the group, for members and non-members."""

    log_odds: float  # the prior log-odds of membership
    alpha: np.ndarray  # of shape (2,): for members and for non-members
    beta: np.ndarray

    @staticmethod
    def fit(totals: np.ndarray) -> _BlockModel:
        """Fit by the method of moments to `totals`, the sum of `_sum_statistics`."""
        vertices, links, group_links, both_in_pairs, first_in_pairs = totals.T
        fraction = (group_links + 0.5) / (links + 1)
        # The probability that a second link leads into the group, given that the first does.
        conditional = (both_in_pairs + fraction**2) / (first_in_pairs + fraction)
        correlation = np.clip((conditional - fraction) / (1 - fraction), *_CORRELATION_RANGE)
        concentration = 1 / correlation - 1
        return _BlockModel(
            log_odds=np.log((vertices[0] + 0.5) / (vertices[1] + 0.5)),
            alpha=fraction * concentration,
            beta=(1 - fraction) * concentration,
        )

    def compute_log_odds(self, group_links: np.ndarray, links: np.ndarray) -> np.ndarray:
        """Return the posterior log-odds of membership, given `group_links` out of `links`."""
        alpha = self.alpha[:, None]
        beta = self.beta[:, None]
        log_marginal = special.betaln(group_links + alpha, links - group_links + beta)
        member, non_member = log_marginal - special.betaln(alpha, beta)
        return self.log_odds + member - non_member


def _update_membership(model: _BlockModel, _: Block, group: _GroupState) -> None:
    """Apply one damped mean-field update to `z`, and set the tempered `probability`."""
    reachability = group.times.reachability
    log_odds = np.where(
        reachability.is_reaching_non_seed,
        model.compute_log_odds(group.group_link_counts, group.link_counts),
        -np.inf,
    )
    belief = _DAMPING * group.z + (1 - _DAMPING) * special.expit(log_odds)
    group.z = np.where(reachability.is_seed, 1, belief)
    group.group_link_counts = np.empty(0)
    group.probability = special.expit(log_odds / _TEMPERATURE)

"""Local expansion, which finds a small group from the ball around its seeds alone.

Each round computes features of every vertex's links to the current group, and a small pretrained
neural network maps them to a membership probability. The first round's group is the seeds. If the
group is not contained in the narrow ball, the rounds restart in a wide one.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse.csgraph

from hitspark.algorithms.expansion.balls import (
    NARROW_BALL_SIZES,
    WIDE_BALL_SIZES,
    Balls,
    extract_balls,
    is_large_component,
)
from hitspark.algorithms.expansion.networks import BallFeatures, MembershipNetwork, load_networks
from hitspark.engine.operator import Operator

MAX_LOCAL_SEEDS = 24  # the most that the networks were trained on
_EXTRA_WIDE_ROUNDS = 8  # repetitions of the last network, in a wide ball
_MIN_WIDE_CERTAINTY = 0.95  # replaces `_MIN_CERTAINTY` in a wide ball
_MAX_MEMBER_FRACTION = 0.32  # of a ball's capacity; a larger group and its neighbors do not fit
# Above this size, a group with low clustering must connect its seeds and have a clear boundary.
_SMALL_GROUP_SIZE = 22
_MIN_CLUSTERING = 0.35  # the members' mean clustering coefficient
_MIN_COHESION = 0.75  # the fraction of the seeds in one component of the group
_MIN_CERTAINTY = 0.8  # Σ p² / Σ p over the non-seeds' probabilities p
_MIN_INSIDE_FRACTION = 0.2  # of a group's links; with less, it probably extends beyond the ball
_MIN_CLOSED_FRACTION = 0.9  # of a ball's links; with this many inside, it is nearly a component
# A tree-like group whose links mostly leave it is only the paths between the seeds.
_MAX_TREE_DEGREE = 2.5  # the mean, over links inside the group
_MIN_TREE_INSIDE = 0.4  # the fraction of its links that stay inside
_MIN_SEEDS_FOR_SIZE = 5  # fewer cannot estimate a group's size in a large graph


class LocalGroups(NamedTuple):
    """The local method's result for several seed sets, with masks of shape (sets,)."""

    members: pa.Table  # the balls' non-seeds, with the columns set, index, id and probability
    is_final: np.ndarray  # whether a solve on the full graph is unnecessary
    is_isolated: np.ndarray  # whether the seeds have no links
    is_group: np.ndarray  # whether the group is cohesive; if not, its probabilities are 0


def find_local_groups(operator: Operator, seed_sets: Sequence[np.ndarray]) -> LocalGroups:
    """Find each set's group in a narrow ball, and in a wide one if that does not contain it."""
    balls = extract_balls(operator, seed_sets, NARROW_BALL_SIZES)
    belief, is_small, _, is_group = _classify_members(balls, NARROW_BALL_SIZES[-1], load_networks())
    is_isolated = np.bincount(balls.ball_index, balls.degree) == 0
    has_non_seeds = np.bincount(balls.ball_index, ~balls.is_seed) > 0  # false for a single hub
    is_final = is_small | is_isolated
    is_component = _is_nearly_component(balls)
    tables = [_build_member_table(balls, belief, balls.ball_index, is_final[balls.ball_index])]
    retry_indices = np.flatnonzero(~is_final)
    if len(retry_indices):
        balls = extract_balls(
            operator,
            [seed_sets[set_index] for set_index in retry_indices.tolist()],
            WIDE_BALL_SIZES,
        )
        networks = load_networks() + load_networks()[-1:] * _EXTRA_WIDE_ROUNDS
        belief, _, is_final[retry_indices], is_group[retry_indices] = _classify_members(
            balls, WIDE_BALL_SIZES[-1], networks
        )
        tables.append(_build_member_table(balls, belief, retry_indices[balls.ball_index], np.True_))
    # With enough seeds, the block model does better on a large group than the wide ball does.
    has_few_seeds = np.array(list(map(len, seed_sets))) < _MIN_SEEDS_FOR_SIZE
    prefers_solve = is_component | (~is_small & ~has_few_seeds)
    for set_index in np.flatnonzero((~is_final | prefers_solve) & has_non_seeds).tolist():
        is_acceptable = is_final[set_index] or has_few_seeds[set_index]
        is_final[set_index] = is_acceptable and is_large_component(operator, seed_sets[set_index])
    return LocalGroups(pa.concat_tables(tables), is_final, is_isolated, is_group)


def _is_nearly_component(balls: Balls) -> np.ndarray:
    """Return, for each ball, whether it is nearly all of a component that is not small.

    The block model is more accurate in that case.
    """
    sum_by_ball = partial(np.bincount, balls.ball_index)
    inner_volume = sum_by_ball(np.diff(balls.weights.indptr))
    return (inner_volume >= _MIN_CLOSED_FRACTION * sum_by_ball(balls.degree)) & (
        sum_by_ball() > NARROW_BALL_SIZES[0]
    )


def _build_member_table(
    balls: Balls, belief: np.ndarray, set_indices: np.ndarray, is_included: np.ndarray | np.bool_
) -> pa.Table:
    """Return the rows of `LocalGroups.members` for the non-seeds that `is_included` selects."""
    columns = {"set": set_indices, "index": balls.vertex, "id": balls.ids, "probability": belief}
    return pa.table(columns).filter(pa.array(is_included & ~balls.is_seed))


def _classify_members(
    balls: Balls, capacity: int, networks: list[MembershipNetwork]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Run `networks` in turn on `balls`, which have at most `capacity` vertices each.

    Returns each ball member's probability, and three masks over the balls: whether the group is
    small enough for a narrow ball, whether it is clear enough for a wide one, and whether it is
    cohesive.
    """
    features = BallFeatures(balls)
    belief = balls.is_seed.astype(float)
    for network in networks:
        belief = network.predict_belief(features, belief)
    sum_by_ball = partial(np.bincount, balls.ball_index)
    seed_counts = sum_by_ball(balls.is_seed)
    non_seed_belief = belief * ~balls.is_seed
    size = sum_by_ball(belief)
    member_indices = np.flatnonzero(belief > 0.5)
    ball_links = features.build_link_matrix(balls.common_neighbor_counts + 1.0)
    links = ball_links[member_indices][:, member_indices]
    # The largest number of seeds in one connected component of each group.
    connected_seed_counts = np.zeros(len(seed_counts))
    np.maximum.at(
        connected_seed_counts,
        balls.ball_index[member_indices],
        _count_component_seeds(links, balls.is_seed[member_indices]),
    )
    is_group = _is_cohesive(balls, member_indices, links)

    member_counts = sum_by_ball(non_seed_belief)
    belief_squares = sum_by_ball(non_seed_belief**2)
    is_within_capacity = member_counts <= _MAX_MEMBER_FRACTION * capacity
    is_contained = is_within_capacity & (
        sum_by_ball(belief * (features.transition_matrix @ belief)) >= _MIN_INSIDE_FRACTION * size
    )
    is_certain = belief_squares >= _MIN_CERTAINTY * member_counts
    is_clear = is_contained & is_certain & (connected_seed_counts >= _MIN_COHESION * seed_counts)
    is_clustered = is_within_capacity & (
        sum_by_ball(belief * features.clustering) >= _MIN_CLUSTERING * size
    )
    is_small = is_clear | is_clustered | (is_contained & (size <= _SMALL_GROUP_SIZE))
    # Many rounds push any probabilities toward 0 or 1, so a wide ball needs more certainty.
    is_clear &= belief_squares >= _MIN_WIDE_CERTAINTY * member_counts
    return belief * is_group[balls.ball_index], is_small & is_group, is_clear & is_group, is_group


def _count_component_seeds(links: scipy.sparse.csr_array, is_seed: np.ndarray) -> np.ndarray:
    """Return, for each vertex of `links`, the number of seeds in its connected component."""
    _, components = scipy.sparse.csgraph.connected_components(links, False)
    return np.bincount(components, is_seed)[components]


def _drop_bridges(links: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return `links` without the triangle-free links between two clustered vertices.

    A vertex is clustered if most of its links are in triangles.
    """
    degrees = np.diff(links.indptr)
    rows = np.arange(len(degrees)).repeat(degrees)
    is_in_triangle = links.data > 1
    is_clustered = 2 * np.bincount(rows, is_in_triangle, len(degrees)) > degrees
    remaining = links.copy()
    remaining.data[~is_in_triangle & is_clustered[rows] & is_clustered[links.indices]] = 0
    remaining.eliminate_zeros()
    return remaining


def _is_cohesive(balls: Balls, members: np.ndarray, links: scipy.sparse.csr_array) -> np.ndarray:
    """Return, for each ball, whether its group joins the seeds and is more than paths between them.

    `members` has the indices in `balls` of all the groups' vertices, seeds included. `links` has
    the links among those, each as 1 plus its number of triangles. At least half of the seeds that
    have links must be connected to another seed within the group, without using bridges.
    """
    sum_by_ball = partial(np.bincount, balls.ball_index[members])
    is_seed = balls.is_seed[members] & (balls.degree[members] > 0)
    seed_count = sum_by_ball(is_seed)
    is_joined = is_seed & (_count_component_seeds(_drop_bridges(links), is_seed) > 1)
    inner_volume = sum_by_ball(np.diff(links.indptr))
    is_tree = inner_volume <= _MAX_TREE_DEGREE * sum_by_ball()
    is_open = inner_volume < _MIN_TREE_INSIDE * sum_by_ball(balls.degree[members])
    return ((seed_count < 2) | (2 * sum_by_ball(is_joined) >= seed_count)) & ~(is_tree & is_open)

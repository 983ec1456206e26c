"""Testing whether the seeds are a sample of one group, for the methods that use the whole graph.

Any seeds have nearer and farther vertices, and a block model finds some cut around them. So a
group is reported only if held-out seeds are recovered from the others, in one of two ways:

1. They rank significantly high in a diffusion from the other seeds.
2. Each half of the seeds, expanded on its own, has the other half among its members. This finds a
   group that is so large a part of the graph that ranks say little.
"""

from functools import partial

import numpy as np
import pyarrow as pa
from scipy import special

from hitspark.algorithms.expansion.block_model import (
    HeldOutRanks,
    Membership,
    rank_held_out,
    refine_membership,
)
from hitspark.algorithms.markov.moments import MomentSolver
from hitspark.engine.operator import Operator
from hitspark.engine.queries import Queries
from hitspark.runners.reports import collect_reports
from hitspark.store.blocks import Block

# These were chosen on email-Eu-core, Cora, football, wiki-Vote, ca-GrQc, as-caida and generated
# graphs, with seeds from known groups and with random ones.
_SIGNIFICANCE_RANGE = (0.1, 1 / 3)  # of the level 1 / seeds; few seeds cannot meet a low one
_LARGE_GROUP_SIZE = 400  # above it, the level falls in inverse proportion to the member count
_RECALL_THRESHOLD = 0.8  # that both held-out halves together must exceed
_MIN_SEEDS_FOR_SIZE = 5  # fewer random seeds would too often share a large group
MIN_RANKED_VERTICES = 20  # with fewer, no rank is significant


def has_significant_ranks(held_out: HeldOutRanks, member_count: int, vertex_count: int) -> bool:
    """Return whether random seeds are unlikely to rank as high as `held_out`.

    With q the k seeds' ranks as fractions of the `vertex_count` non-seeds that reach them,
    -Σ log q is taken as χ² with k degrees of freedom. That is Fisher's method with half the
    evidence, since two near seeds raise each other's rank. A larger `member_count` needs a smaller
    p-value. One seed always passes.
    """
    seed_count = len(held_out.ranks)
    if seed_count < 2 or vertex_count < MIN_RANKED_VERTICES:
        return True
    quantiles = (held_out.ranks + 0.5) / (vertex_count + 1)
    p_value = special.chdtrc(seed_count, -np.log(quantiles).sum())
    size_penalty = max(member_count / _LARGE_GROUP_SIZE, 1)
    return bool(p_value * size_penalty <= np.clip(1 / seed_count, *_SIGNIFICANCE_RANGE))


def is_split_half_consistent(
    operator: Operator, moments: MomentSolver, seeds: np.ndarray, member_count: int
) -> bool:
    """Return whether the block model's group for each half of `seeds` contains the other half.

    `member_count` is the size of the group from all the seeds, and the first guess for each half.
    """
    size = member_count if len(seeds) >= _MIN_SEEDS_FOR_SIZE else None
    missed_count = 0
    symmetric = operator.store.manifest.symmetric
    halves = seeds[::2], seeds[1::2]
    for training, held_out in (halves, halves[::-1]):
        queries = Queries.from_sets(pa.nulls(1), np.zeros(len(training), int), training)
        with collect_reports(object):  # these solves' messages are not about the user's seeds
            times, ranks = rank_held_out(moments.solve_with_restarts(operator, queries), training)
        states, is_group = refine_membership(times, training, symmetric, ranks, size)
        missed_count += len(held_out) - sum(
            states.gather_results(partial(_count_members_among, held_out))
        )
        if not is_group or len(seeds) - missed_count <= _RECALL_THRESHOLD * len(seeds):
            return False
    return True


def _count_members_among(vertices: np.ndarray, block: Block, membership: Membership) -> int:
    """Return how many of `vertices` are in `block` with a probability above 0.5."""
    rows = vertices[block.contains_vertices(vertices)] - block.start
    return int((membership.probability[rows] > 0.5).sum())

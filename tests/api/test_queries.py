"""Weighted query sets, compared with dense linear algebra for each method and plan."""

from functools import partial

import numpy as np
import pyarrow as pa
import pytest

from hitspark.algorithms.hitting.from_source import compute_closeness_from
from hitspark.algorithms.hitting.monte_carlo import WalkSampler
from hitspark.algorithms.hitting.to_target import compute_closeness_to
from hitspark.algorithms.hitting.truncation import Truncation
from hitspark.algorithms.pagerank.power_iteration import compute_pagerank
from hitspark.engine.jobs import map_with_operator
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import TimeRanking
from hitspark.filesystem.files import Location
from hitspark.runners.process import ProcessRunner
from hitspark.runners.progress import NullCounter
from hitspark.store.store import open_store
from tests.support.reference import HUGE_IDS, compute_times_to, estimate_times_from

TRANSITION, HORIZON = HUGE_IDS.transition, 6
RNG = np.random.default_rng(0)
WEIGHTS = RNG.random((11, 24)) * (RNG.random((11, 24)) < 0.15)
WEIGHTS[3] = 0  # the next line gives this set exactly one member
WEIGHTS[np.arange(11), RNG.integers(24, size=11)] = 2
START_DISTRIBUTIONS = WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
ENTRIES = RNG.permutation(np.argwhere(WEIGHTS)).T
SETS = Queries.from_sets(pa.array(list("abcdefghijk")), *ENTRIES, WEIGHTS[tuple(ENTRIES)])


@pytest.fixture(params=["broadcast", "partitioned"])
def compute_scores(request, stored):
    """A function that returns a method's scores, with one row per set."""
    store = open_store(Location.from_path(stored(HUGE_IDS, 3)))
    plan = Plan(ProcessRunner(), store, request.param == "broadcast")

    def compute_set_scores(method, batch_size=8):
        def score_batch(operator, batch):
            return np.vstack(
                method(operator, batch).gather_results(
                    lambda _, block_scores: block_scores[:, : len(batch)]
                )
            ).T

        return np.vstack(
            map_with_operator(plan, SETS.split_batches(batch_size), score_batch, NullCounter())
        )

    return compute_set_scores


def test_take_queries_selects_matrix_rows():
    subset, dense = SETS.take_queries(indices := np.array([7, 3, 7, 0])), np.zeros((4, 24))
    dense[subset.query_indices, subset.vertices] = subset.weights
    assert subset.labels.to_pylist() == list("hdha")
    assert dense == pytest.approx(START_DISTRIBUTIONS[indices])
    assert list(map(list, subset.split_members())) == [list(np.flatnonzero(row)) for row in dense]


def test_pagerank_of_weighted_sets(compute_scores):
    expected = START_DISTRIBUTIONS @ np.linalg.inv(np.eye(24) - 0.7 * TRANSITION)
    actual = compute_scores(partial(compute_pagerank, restart=0.3, rtol=1e-10, max_iterations=1000))
    assert actual == pytest.approx(expected / expected.sum(axis=1, keepdims=True), abs=1e-9)


def test_hitting_times_of_weighted_sets(compute_scores):
    times_to = HORIZON - compute_scores(
        partial(compute_closeness_to, truncation=Truncation(HORIZON))
    )
    times_from = HORIZON - compute_scores(partial(compute_closeness_from, horizon=HORIZON, order=0))
    for start, time_to, time_from in zip(START_DISTRIBUTIONS, times_to, times_from, strict=True):
        non_members = start == 0
        assert time_to[non_members] == pytest.approx(
            compute_times_to(TRANSITION, ~non_members, HORIZON)[non_members]
        )
        assert time_from[non_members] == pytest.approx(
            estimate_times_from(TRANSITION, start, HORIZON)[non_members]
        )


def test_sampled_times_do_not_depend_on_batch_size(compute_scores):
    sample = WalkSampler(HORIZON, 20_000, 1, TimeRanking(None, HORIZON)).estimate_closeness
    expected = START_DISTRIBUTIONS @ np.column_stack(
        [compute_times_to(TRANSITION, [j], HORIZON) for j in range(24)]
    )
    assert (HORIZON - compute_scores(sample))[START_DISTRIBUTIONS == 0] == pytest.approx(
        expected[START_DISTRIBUTIONS == 0], abs=0.06
    )
    assert (compute_scores(sample, 1) == compute_scores(sample, 8)).all()

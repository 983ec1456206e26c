"""Deterministic neighborhood bounds and sampled confidence bounds on closeness."""

import numpy as np
import pyarrow as pa
import pytest

from hitspark.algorithms.hitting.truncation import Truncation
from hitspark.algorithms.hitting.walkers import FirstVisits
from hitspark.algorithms.neighbors.neighborhood import Neighborhood, NeighborhoodWorkspace
from hitspark.algorithms.neighbors.search import NeighborSearch
from hitspark.algorithms.neighbors.walk_sample import WalkBudget, WalkSample
from hitspark.engine.queries import Queries
from hitspark.filesystem.files import Location
from hitspark.store.blocks import Block
from hitspark.store.store import open_store
from tests.support.reference import compute_all_times, make_random_graph


@pytest.fixture
def load_full_graph(stored):
    return lambda graph: Block(open_store(Location.from_path(stored(graph))))


@pytest.mark.parametrize("seed", range(9))
def test_neighborhood_bounds_hold_and_tighten_monotonically(load_full_graph, seed):
    graph = make_random_graph(seed, 150, weighted=seed % 2 == 0, symmetric=seed > 5, density=0.015)
    truncation = Truncation(0, 0.75) if seed % 3 == 0 else Truncation(3 + seed)
    closeness = truncation.max_time - compute_all_times(
        graph.transition, truncation.horizon, truncation.discount
    )
    neighborhood = Neighborhood(load_full_graph(graph), truncation, 150, NeighborhoodWorkspace(150))
    rng = np.random.default_rng(seed)
    all_vertices = np.arange(150)
    for target in rng.choice(150, 10):
        neighborhood.reset_to_targets(np.array([target]))
        previous_bounds = np.zeros(150), np.full(150, truncation.max_time)
        for threshold in [4, 2, 1, 0.5, 0.1, 0.01, 0]:
            neighborhood.grow_to_threshold(threshold, extra_members=rng.choice(150, 2))
            lower, upper = neighborhood.get_bounds(all_vertices)
            ordered = np.array(
                [previous_bounds[0], lower, closeness[:, target], upper, previous_bounds[1]]
            )
            assert np.diff(ordered, axis=0).min() > -1e-12
            assert neighborhood.outside_bound <= max(threshold, 1e-4)
            previous_bounds = lower, upper
        assert (upper - lower).max() < 1e-4


@pytest.mark.parametrize("delta", [0.5, 0.05])
def test_sampled_bounds_fail_with_probability_at_most_delta(load_full_graph, delta):
    graph = make_random_graph(0, 150, density=0.015)
    closeness, other_vertices = (
        10 - compute_all_times(graph.transition)[4],
        np.delete(np.arange(150), 4),
    )
    block, failure_count, max_width = load_full_graph(graph), 0, 0
    for seed in range(300):
        sample = WalkSample(
            block,
            NeighborSearch("from", Truncation(10), 5),
            WalkBudget(400, delta, seed),
            FirstVisits(150),
        )
        sample.extend_walks(Queries.from_vertices(np.array([4]), pa.array([4])), 400)
        _, lower, upper = sample.get_bounds(other_vertices)
        failure_count += not np.all(
            (lower <= closeness[other_vertices] + 1e-12) & (closeness[other_vertices] <= upper)
        )
        max_width = max(max_width, (upper - lower).max())
    assert failure_count <= delta * 300
    assert max_width <= 2 * 10 * np.sqrt(np.log(2 * 150 / delta) / 2 / 400)  # the paper's interval

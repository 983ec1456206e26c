"""Per-vertex features from random walks to and from the seeds.

Each walk has a column for each fold in `folds.py`, and a vertex reads the mean of its own folds'
columns, so a seed never contributes to its own features. The features are:

    degree     the weight of the vertex's arcs, in either direction
    out        the weight of its outgoing arcs
    to         the horizon minus the truncated hitting time to the seeds, along the arcs
    from       the same, from the seeds
    near       `to`, ignoring directions
    step_t     the probability that a walk from the seeds is at the vertex after t steps, ignoring
               directions, divided by `degree`
    pagerank   Σ_t restart (1 - restart)^t step_t

With trusted vertices, the last five are also computed for those, with the prefix `trusted_`. The
entry `folds` holds each vertex's fold bitmask.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from hitspark import defaults
from hitspark.algorithms.screening.folds import SeedFolds, average_fold_columns
from hitspark.engine.operator import (
    Direction,
    DistributedState,
    Operator,
    VectorState,
    apply_product,
)
from hitspark.engine.queries import Queries
from hitspark.kernels.first_visits import accumulate_first_visits
from hitspark.kernels.sparse_product import add_scaled_rows, scale_rows
from hitspark.store.blocks import Block

FEATURE_STEPS = (1, 2, 3, 4, 8)  # the values of t for `step_t`
_PAGERANK_STEPS = 24  # later steps have 2% of PageRank's mass

Features = dict[str, np.ndarray]  # each of shape (vertices,)
# A block's walk: `vector` has shape (vertices, folds), and `state` has the features so far.
_Walk = VectorState[Features]
# Multiplies every block's `vector` by a transition matrix.
StepFunction = Callable[[DistributedState[_Walk]], DistributedState[_Walk]]


def compute_features(
    operator: Operator,
    seeds: SeedFolds,
    trusted: SeedFolds | None,
    horizon: int,
    avoided: np.ndarray,
) -> DistributedState[Features]:
    """Return each block's features. A walk ends when it reaches one of the vertices `avoided`."""
    is_directed = not operator.store.manifest.symmetric
    add_walk_features = _add_directed_features if is_directed else _add_undirected_features
    states = _compute_degrees(operator, is_directed)
    for prefix, folds in (("", seeds), ("trusted_", trusted)):
        if folds:
            states = states.map(partial(_set_fold_masks, folds))
            states = add_walk_features(
                states, folds.build_training_queries(), horizon, avoided, prefix
            )
    return states


def count_feature_steps(horizon: int, is_directed: bool) -> int:
    """Return the number of matrix products that the features of one seed set need."""
    if is_directed:
        return 2 * _PAGERANK_STEPS + 4 * (horizon - 1)
    return max(_PAGERANK_STEPS, horizon - 1) + horizon - 1


def get_pagerank_step_weight(step: int) -> float:
    """Return the weight in PageRank of the walk's distribution after `step` steps."""
    return defaults.RESTART * (1 - defaults.RESTART) ** step


def _compute_degrees(operator: Operator, is_directed: bool) -> DistributedState[Features]:
    """Return the features `degree` and `out`."""

    def initialize_features(block: Block) -> Features:
        return {"degree": block.out_weight.copy(), "out": block.out_weight.copy()}

    def get_out_weights(_: Block, features: Features) -> np.ndarray:
        return features["out"][:, None].copy()

    def add_in_weights(_: Block, features: Features, in_weights: np.ndarray) -> None:
        features["degree"] += in_weights[:, 0]

    states = operator.create_state(initialize_features)
    if is_directed:  # one forward step turns the out-weights into the in-weights
        states = apply_product(states, Direction.FORWARD, get_out_weights, add_in_weights)
    return states


def _set_fold_masks(folds: SeedFolds, block: Block, features: Features) -> None:
    """Set the entry `folds` to the fold bitmask of each vertex of `block`."""
    features["folds"] = folds.get_fold_masks(block.start + np.arange(block.size))


def _add_directed_features(
    states: DistributedState[Features],
    seed_sets: Queries,
    horizon: int,
    avoided: np.ndarray,
    prefix: str,
) -> DistributedState[Features]:
    """Add the walk features of a directed graph. `seed_sets` has a query for each fold."""
    step_backward = partial(_apply_step_avoiding, avoided, _apply_backward_step)
    step_forward = partial(_apply_step_avoiding, avoided, _apply_forward_step)
    step_undirected = partial(_apply_step_avoiding, avoided, _apply_undirected_step)
    states = _add_closeness_to(states, seed_sets, horizon, step_backward, name=prefix + "to")
    states = _add_closeness_to(states, seed_sets, horizon, step_undirected, name=prefix + "near")
    states = _add_closeness_from(states, seed_sets, horizon, step_forward, prefix)
    return _add_visit_probabilities(states, seed_sets, step_undirected, prefix, from_horizon=0)


def _add_undirected_features(
    states: DistributedState[Features],
    seed_sets: Queries,
    horizon: int,
    avoided: np.ndarray,
    prefix: str,
) -> DistributedState[Features]:
    """Add the walk features of an undirected graph, on which two walks give them all."""

    def copy_to_near(_: Block, features: Features) -> None:
        features[prefix + "near"] = features[prefix + "to"]

    step = partial(_apply_step_avoiding, avoided, _apply_backward_step)
    states = _add_closeness_to(states, seed_sets, horizon, step, name=prefix + "to")
    states = states.map(copy_to_near)
    return _add_visit_probabilities(states, seed_sets, step, prefix, from_horizon=horizon)


def _apply_backward_step(walks: DistributedState[_Walk]) -> DistributedState[_Walk]:
    """Replace each vertex's value by the weighted mean over its outgoing arcs."""
    return walks.multiply_field("vector", Direction.BACKWARD)


def _apply_forward_step(walks: DistributedState[_Walk]) -> DistributedState[_Walk]:
    """Move each vertex's probability along its outgoing arcs."""
    return walks.multiply_field("vector", Direction.FORWARD)


def _apply_undirected_step(walks: DistributedState[_Walk]) -> DistributedState[_Walk]:
    """Replace each vertex's value by the weighted mean over its arcs in both directions.

    That is x <- (Aᵀ x + A x) / degree. The operator has only P = A / out, so Aᵀ x is the forward
    product of out * x, and A x is out times the backward product of x. An outer `VectorState`
    holds the operand of each product, while the walk inside it holds the other vector.
    """

    def prepare_forward(block: Block, walk: _Walk) -> VectorState[_Walk]:
        return VectorState(walk.vector * block.out_weight[:, None], walk)

    def prepare_backward(_: Block, outer: VectorState[_Walk]) -> None:
        walk = outer.state
        outer.vector, walk.vector = walk.vector, outer.vector  # x outside, and Aᵀ x in the walk

    def combine_products(block: Block, outer: VectorState[_Walk]) -> _Walk:
        walk = outer.state
        add_scaled_rows(walk.vector, outer.vector, block.out_weight)
        scale_rows(walk.vector, _invert_degrees(walk.state["degree"]))
        return walk

    states = walks.convert_states(prepare_forward).multiply_field("vector", Direction.FORWARD)
    states = states.map(prepare_backward).multiply_field("vector", Direction.BACKWARD)
    return states.convert_states(combine_products)


def _apply_step_avoiding(
    avoided: np.ndarray, step: StepFunction, walks: DistributedState[_Walk]
) -> DistributedState[_Walk]:
    """Apply `step`, and then set the values of the vertices `avoided` to 0."""

    def clear_avoided(block: Block, walk: _Walk) -> None:
        walk.vector[avoided[block.contains_vertices(avoided)] - block.start] = 0

    walks = step(walks)
    return walks.map(clear_avoided) if len(avoided) else walks


def _invert_degrees(degrees: np.ndarray) -> np.ndarray:
    """Return 1 / `degrees`, or 0 for an isolated vertex."""
    return 1 / np.where(degrees > 0, degrees, np.inf)


def _read_fold_means(walk: _Walk) -> np.ndarray:
    """Return each vertex's mean over the columns of its own folds."""
    return average_fold_columns(walk.vector, walk.state["folds"])


def _add_closeness_to(
    states: DistributedState[Features],
    seed_sets: Queries,
    horizon: int,
    step: StepFunction,
    name: str,
) -> DistributedState[Features]:
    """Add the feature `name`: the horizon minus the truncated hitting time to the seeds.

    With c_t the closeness for horizon t, c_t is t at a seed and `step`(c_(t-1)) elsewhere.
    """

    def pin_seeds(closeness: int, block: Block, walk: _Walk) -> None:
        walk.vector[seed_sets.get_cells(block)] = closeness

    walks = states.convert_states(
        lambda block, features: VectorState(seed_sets.allocate_zeros(block), features)
    )
    for seed_closeness in range(1, horizon):
        walks = step(walks.map(partial(pin_seeds, seed_closeness)))
    return walks.convert_states(lambda _, walk: walk.state | {name: _read_fold_means(walk)})


def _add_closeness_from(
    states: DistributedState[Features],
    seed_sets: Queries,
    horizon: int,
    step: StepFunction,
    prefix: str,
) -> DistributedState[Features]:
    """Add the feature `from`, by a forward walk from the seeds."""

    def record_step(remaining_steps: int, _: Block, walk: _Walk) -> None:
        _add_first_visits(walk.state, prefix, _read_fold_means(walk), remaining_steps)

    walks = states.convert_states(
        lambda block, features: VectorState(seed_sets.build_start_vector(block), features)
    )
    for step_number in range(1, horizon):
        walks = step(walks).map(partial(record_step, horizon - step_number))
    return walks.convert_states(lambda _, walk: walk.state)


def _add_first_visits(
    features: Features, prefix: str, probabilities: np.ndarray, remaining_steps: int
) -> None:
    """Add one step's visit `probabilities` to the feature `from`, as `hitting-from` estimates it.

    Between steps, the temporary entry `unvisited` holds the probability of no visit so far.
    """
    closeness = features.setdefault(prefix + "from", np.zeros(len(probabilities)))
    unvisited = features.pop("unvisited", np.ones(len(probabilities)))
    accumulate_first_visits(
        probabilities[:, None], unvisited[:, None], closeness[:, None], float(remaining_steps)
    )
    if remaining_steps > 1:
        features["unvisited"] = unvisited


def _add_visit_probabilities(
    states: DistributedState[Features],
    seed_sets: Queries,
    step: StepFunction,
    prefix: str,
    from_horizon: int,
) -> DistributedState[Features]:
    """Add the features `pagerank` and `step_t`, and also `from` unless `from_horizon` is 0.

    `step` must average over undirected arcs: by reversibility, that advances probability / degree.
    """

    def start_walk(block: Block, features: Features) -> _Walk:
        vector = seed_sets.build_start_vector(block)
        scale_rows(vector, _invert_degrees(features["degree"]))
        return VectorState(vector, features | {prefix + "pagerank": np.zeros(block.size)})

    def record_step(step_number: int, _: Block, walk: _Walk) -> None:
        features = walk.state
        densities = _read_fold_means(walk)  # probability / degree
        if step_number < from_horizon:
            probabilities = densities * features["degree"]
            _add_first_visits(features, prefix, probabilities, from_horizon - step_number)
        if step_number <= _PAGERANK_STEPS:
            features[prefix + "pagerank"] += get_pagerank_step_weight(step_number) * densities
        if step_number in FEATURE_STEPS:
            features[f"{prefix}step_{step_number}"] = densities

    walks = states.convert_states(start_walk)
    for step_number in range(1, max(_PAGERANK_STEPS + 1, from_horizon)):
        walks = step(walks).map(partial(record_step, step_number))
    return walks.convert_states(lambda _, walk: walk.state)

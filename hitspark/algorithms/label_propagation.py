"""Label propagation by Poisson learning, or by the hitting time to each class.

Poisson learning (Calder and others, 2020) solves L u = Σ_labeled (y_j - mean y) δ_j for each
class, with L the Laplacian and the mean taken within each component. The hitting method takes u as
the closeness to the class's labeled vertices: the horizon minus the hitting time. It scales each
class to the same total, so that a class whose labeled vertices are hubs does not dominate.

Both methods give a vertex a strength u for each class, normalize those to fractions, and smooth the
fractions along the arcs. Poisson learning smooths low-degree vertices more. If all classes at once
would take too much memory, they run in batches and in two passes: the first computes each vertex's
total strength, and the second its fractions.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from hitspark.algorithms.hitting.to_target import attach_closeness_to
from hitspark.engine.components import find_component_labels
from hitspark.engine.operator import (
    Direction,
    DistributedState,
    Operator,
    VectorState,
    apply_product,
)
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import Ranking
from hitspark.kernels.simd import LANES
from hitspark.store.blocks import Block
from hitspark.store.store import Store

POISSON_STEP_FACTOR = 5  # the maximum number of iterations per step of the horizon

_CONVERGENCE_CHECK_INTERVAL = 8
_CONVERGENCE_TOLERANCE = 1e-2  # on the weighted L1 norm of an update, per labeled vertex
_SCORE_DECIMALS = 12
_TIE_FACTOR = 1 - 1e-12  # scores within this ratio are tied
# These three were tuned on Cora, email-Eu-core and a generated graph.
_HITTING_SMOOTHING_STEPS = 3
_POISSON_SMOOTHING_STEPS = 4
_FULL_SMOOTHING_DEGREE = 5
_NO_COMPONENTS = np.empty(0, int)
_CELLS_PER_BATCH = 1 << 22  # of each of about five arrays


@dataclass(slots=True)
class ClassScores:
    """A block's running totals over the class batches so far, each of shape (vertices,)."""

    strength: np.ndarray  # the norm of the strengths for all classes
    best_score: np.ndarray  # the largest fraction of any class
    label: np.ndarray  # the index of that class
    total_score: np.ndarray  # the sum of the fractions
    component: np.ndarray  # for Poisson learning, an index into the components that have labels

    @staticmethod
    def create_empty(block: Block, component: np.ndarray = _NO_COMPONENTS) -> ClassScores:
        """Return all-zero scores for `block`."""
        strength, best_score, total_score = (np.zeros(block.size) for _ in range(3))
        return ClassScores(
            strength, best_score, np.zeros(block.size, np.int32), total_score, component
        )


ClassColumns = DistributedState[VectorState[ClassScores]]  # with a column for each class of a batch


@dataclass(slots=True)
class _HeatState(VectorState[ClassScores]):
    """A block's heat `vector` and its `total` over all steps, of shape (vertices, classes)."""

    total: np.ndarray


def split_class_batches(store: Store, classes: Queries) -> list[Queries]:
    """Split `classes` into batches whose size depends only on the graph, for reproducibility."""
    return classes.split_batches(max(_CELLS_PER_BATCH // store.vertex_count // LANES, 1) * LANES)


def compute_poisson_scores(
    operator: Operator, classes: Queries, *, horizon: int
) -> DistributedState[ClassScores]:
    """Return the scores of Poisson learning (Calder, Cook, Thorpe and Slepčev, 2020).

    The graph must be symmetric, and `classes` has the labeled vertices of each class. Each is a
    heat source for its class, and a sink for every class in proportion to that class's labels in
    its component. A vertex's strength for a class is the positive part of its accumulated heat.
    """
    component_labels = find_component_labels(operator, classes.vertices)
    block_results = component_labels.gather_results(
        lambda block, labels: (labels[classes.get_cells(block)[0]], classes.get_cells(block)[1])
    )
    labeled_components, class_indices = map(np.concatenate, zip(*block_results, strict=True))
    components, component_indices = np.unique(labeled_components, return_inverse=True)
    shape = len(components) + 1, len(classes) + LANES  # the last row is for those with no label
    label_counts = csr_array(
        (np.ones(len(labeled_components)), (component_indices, class_indices)), shape
    )
    has_single_class = np.diff(label_counts.indptr) == 1
    label_totals = np.maximum(label_counts.sum(axis=1), 1)

    def compute_strengths(
        states: DistributedState[ClassScores], batch: Queries, first_class: int
    ) -> ClassColumns:
        """Return the strengths for `batch`, whose first class has the index `first_class`."""
        class_priors = (
            label_counts[:, first_class : first_class + batch.padded_width].toarray()
            / label_totals[:, None]
        )

        def initialize_heat(block: Block, class_scores: ClassScores) -> _HeatState:
            heat = batch.allocate_zeros(block)
            rows = classes.get_cells(block)[0]
            heat[rows] -= class_priors[class_scores.component[rows]]
            heat[batch.get_cells(block)] += 1
            heat[rows] *= block.inverse_out_weight[rows, None]
            return _HeatState(heat, class_scores, heat.copy())

        def finalize_heat(_: Block, heat: _HeatState) -> VectorState[ClassScores]:
            heat.vector /= 2  # averages the last two partial sums, since a walk may be periodic
            heat.total -= heat.vector
            component = heat.state.component
            is_single_class = has_single_class[component]
            heat.total[is_single_class] = class_priors[component[is_single_class]]
            return VectorState(np.maximum(heat.total, 0, out=heat.total), heat.state)

        return _propagate_heat(
            states.convert_states(initialize_heat), len(batch.vertices), horizon
        ).convert_states(finalize_heat)

    def blend_with_neighbors(
        block: Block, fractions: VectorState[ClassScores], neighbor_mean: np.ndarray
    ) -> None:
        """Move the fractions toward `neighbor_mean`, by less for a vertex of high degree."""
        neighbor_mean -= fractions.vector
        neighbor_mean *= (
            _FULL_SMOOTHING_DEGREE / np.maximum(block.out_degree, _FULL_SMOOTHING_DEGREE)[:, None]
        )
        fractions.vector += neighbor_mean

    def smooth_fractions(fractions: ClassColumns) -> ClassColumns:
        return apply_product(
            fractions,
            Direction.BACKWARD,
            lambda _, state: state.vector.copy(),
            blend_with_neighbors,
        )

    initial_states = component_labels.convert_states(
        lambda block, labels: ClassScores.create_empty(block, np.searchsorted(components, labels))
    )
    return _compute_class_scores(
        operator.store,
        initial_states,
        classes,
        compute_strengths,
        power=2,
        smoothing_steps=[smooth_fractions] * _POISSON_SMOOTHING_STEPS,
    )


def _propagate_heat(
    states: DistributedState[_HeatState], label_count: int, horizon: int
) -> DistributedState[_HeatState]:
    """Iterate vector = P vector and total += vector, until convergence or the iteration limit."""

    def accumulate_heat(_: Block, heat: _HeatState) -> None:
        heat.total += heat.vector

    def measure_residual(block: Block, heat: _HeatState) -> float:
        return np.einsum("v,vc->", block.out_weight, np.abs(heat.vector))

    for step in range(1, POISSON_STEP_FACTOR * horizon + 1):
        states = states.multiply_field("vector", Direction.BACKWARD).map(accumulate_heat)
        if (
            step % _CONVERGENCE_CHECK_INTERVAL == 0
            and sum(states.gather_results(measure_residual)) < _CONVERGENCE_TOLERANCE * label_count
        ):
            break
    return states


def compute_hitting_scores(
    operator: Operator, classes: Queries, *, horizon: int
) -> DistributedState[ClassScores]:
    """Return scores in proportion to each vertex's closeness to the labeled vertices of `classes`.

    Every class is scaled to the same degree-weighted total, since otherwise a class whose labeled
    vertices are hubs would dominate.
    """

    def compute_strengths(
        states: DistributedState[ClassScores], batch: Queries, _: int
    ) -> ClassColumns:
        """Return the scaled closeness to each class of `batch`."""

        def clear_labeled_rows(block: Block, closeness: VectorState[ClassScores]) -> None:
            closeness.vector[classes.get_cells(block)[0]] = 0

        def normalize_columns(_: Block, closeness: VectorState[ClassScores]) -> None:
            closeness.vector /= np.where(class_totals > 0, class_totals, 1)

        closeness = attach_closeness_to(states, batch, horizon).map(clear_labeled_rows)
        class_totals = np.sum(
            closeness.gather_results(lambda block, closeness: block.out_degree @ closeness.vector),
            axis=0,
        )
        return closeness.map(normalize_columns)

    def smooth_fractions(fractions: ClassColumns) -> ClassColumns:
        """Average over the neighbors, to reduce the variance due to which vertices are labeled."""
        return fractions.multiply_field("vector", Direction.BACKWARD)

    def clear_unreached(_: Block, class_scores: ClassScores) -> None:
        class_scores.total_score[class_scores.strength == 0] = 0

    initial_states = operator.create_state(ClassScores.create_empty)
    smoothing_steps = [smooth_fractions] * _HITTING_SMOOTHING_STEPS
    return _compute_class_scores(
        operator.store,
        initial_states,
        classes,
        compute_strengths,
        power=1,
        smoothing_steps=smoothing_steps,
    ).map(clear_unreached)


def _compute_class_scores(
    store: Store,
    states: DistributedState[ClassScores],
    classes: Queries,
    compute_strengths: Callable[[DistributedState[ClassScores], Queries, int], ClassColumns],
    power: int,
    smoothing_steps: Sequence[Callable[[ClassColumns], ClassColumns]],
) -> DistributedState[ClassScores]:
    """Return each vertex's best class, from the smoothed fractions (u / |u|_power) ** power.

    `compute_strengths(states, batch, first_class)` returns u for one batch, and `power` is 1 or 2.
    The last batch is computed only once, since it completes the norm.
    """

    def accumulate_norm(_: Block, strengths: VectorState[ClassScores]) -> None:
        add = np.hypot if power == 2 else np.add  # hypot avoids overflow in the squares
        strengths.state.strength = add(
            strengths.state.strength, add.reduce(strengths.vector, axis=1)
        )

    def normalize_strengths(_: Block, strengths: VectorState[ClassScores]) -> None:
        strengths.vector /= np.where(strengths.state.strength > 0, strengths.state.strength, 1)[
            :, None
        ]
        strengths.vector **= power

    batches = split_class_batches(store, classes)
    indexed_batches = [(batch, index * len(batches[0])) for index, batch in enumerate(batches)]
    for batch, first_class in indexed_batches[:-1]:
        states = (
            compute_strengths(states, batch, first_class)
            .map(accumulate_norm)
            .convert_states(lambda _, columns: columns.state)
        )
    for batch, first_class in [indexed_batches[-1], *indexed_batches[:-1]]:
        fractions = compute_strengths(states, batch, first_class)
        fractions = (fractions.map(accumulate_norm) if batch is batches[-1] else fractions).map(
            normalize_strengths
        )
        for smooth in smoothing_steps:
            fractions = smooth(fractions.map(partial(_set_labeled_rows, classes, batch)))
        states = fractions.convert_states(partial(_update_best_class, first_class))
    return states


def _set_labeled_rows(
    classes: Queries, batch: Queries, block: Block, fractions: VectorState[ClassScores]
) -> None:
    """Reset each labeled vertex's row of `fractions` to the one-hot vector of its class."""
    fractions.vector[classes.get_cells(block)[0]] = 0
    fractions.vector[batch.get_cells(block)] = 1


def _update_best_class(
    first_class: int, _: Block, fractions: VectorState[ClassScores]
) -> ClassScores:
    """Fold one batch's `fractions` into the scores. A tie goes to the lowest class index."""
    class_scores = fractions.state
    best_score = fractions.vector.max(axis=1)
    label = first_class + (fractions.vector >= (best_score * _TIE_FACTOR)[:, None]).argmax(axis=1)
    is_better = np.where(
        label < class_scores.label,
        best_score >= class_scores.best_score * _TIE_FACTOR,
        best_score * _TIE_FACTOR > class_scores.best_score,
    )
    class_scores.label[is_better] = label[is_better]
    class_scores.best_score[is_better] = best_score[is_better]
    class_scores.total_score += fractions.vector.sum(axis=1)
    return class_scores


def select_best_classes(
    ranking: Ranking, classes: Queries, block: Block, class_scores: ClassScores
) -> pa.Table:
    """Return the unlabeled vertices that reach a label, with their best class and its fraction."""
    is_candidate = class_scores.total_score > 0
    is_candidate[classes.get_cells(block)[0]] = False
    scores = (class_scores.best_score / np.where(is_candidate, class_scores.total_score, 1)).round(
        _SCORE_DECIMALS
    )
    table = ranking.select_from_mask(block, is_candidate, scores, label=class_scores.label)
    return table.set_column(table.num_columns - 1, "label", classes.labels.take(table["label"]))

"""Scoring by a signed sum of metapath walks. Subtracting longer walks removes popularity bias.

    score(u, v) = lift(v) Σ_m weight(m) P_m(u, v),

where P_m(u, v) is the probability that a walk from u along the metapath m ends at v, and the lift
is a power of v's popularity. A metapath is a string of steps: f follows an arc forward, and b
follows one backward. So "fbf" goes from a voter to those who voted alike, and on to their choices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from hitspark.algorithms.evaluation.popularity import get_popularity
from hitspark.algorithms.evaluation.sides import get_row_slice
from hitspark.algorithms.evaluation.top_k import TopKLists
from hitspark.engine.operator import Direction, DistributedState, Operator
from hitspark.engine.queries import Queries
from hitspark.kernels.signed_sums import select_top_sums
from hitspark.kernels.sparse_product import allocate_aligned_zeros, scale_rows
from hitspark.store.blocks import Block
from hitspark.store.cache import NamedArrays
from hitspark.store.store import Store

_MAX_LOG_LIFT = 40  # keeps an entry within the range of float32


def list_metapaths(store: Store) -> tuple[str, ...]:
    """Return the metapaths that may get a weight on this graph, the most predictive first."""
    if store.manifest.sides:
        round_trip = "ff" if store.manifest.symmetric else "bf"
        return tuple("f" + round_trip * trip_count for trip_count in range(1, 6))
    if store.manifest.symmetric:
        return tuple("f" * length for length in range(2, 7))
    return ("ff", "b", "fbf", "bf", "fb", "bb", "fff")


def format_metapath(metapath: str) -> str:
    """Return the name of `metapath` in reports, such as "3 steps" or "forward-back"."""
    if "b" not in metapath:
        return f"{len(metapath)} steps"
    return "-".join("forward" if step == "f" else "back" for step in metapath)


@dataclass(frozen=True)
class WalkWeights:
    """The parameters of the score lift(v) Σ_m weight(m) P_m(u, v).

    With x = log(popularity(v) / `popularity_unit`), the lift is exp(curvature x² - beta x).
    Messages and stored reports call the curvature `bend`.
    """

    metapaths: tuple[str, ...]
    weights: tuple[float, ...]  # one per metapath
    beta: float = 0.0
    gamma: float = 0.0  # the first metapath weights its intermediate vertices by popularity^gamma
    curvature: float = 0.0
    popularity_unit: float = 1.0

    def compute_lift(self, block: Block) -> np.ndarray:
        """Return the lift of each vertex of `block`. The result is cached."""

        def build_arrays() -> NamedArrays:
            log_popularity = np.log(get_popularity(block)) - np.log(self.popularity_unit)
            log_lift = (self.curvature * log_popularity - self.beta) * log_popularity
            return {"lift": np.exp(np.clip(log_lift, -_MAX_LOG_LIFT, _MAX_LOG_LIFT))}

        cache_key = f"lift{self.lift_parameters}-{block.cache_key}"
        return block.store.cache.get_arrays(cache_key, build_arrays)["lift"]

    @property
    def lift_parameters(self) -> tuple[float, ...]:
        """All the parameters that the lift depends on."""
        return self.beta, self.curvature, self.popularity_unit

    def compute_preference(self, block: Block) -> np.ndarray:
        """Return the weight of each vertex of `block` as an intermediate vertex of a walk."""
        return (get_popularity(block) / self.popularity_unit) ** self.gamma

    @property
    def named_weights(self) -> dict[str, float]:
        """The weights, keyed by the display names of their metapaths."""
        return dict(zip(map(format_metapath, self.metapaths), self.weights, strict=True))

    def __str__(self) -> str:
        terms = ", ".join(f"{weight:.3g} for {name}" for name, weight in self.named_weights.items())
        clauses = [f"the weights {terms}"]
        if self.gamma:
            clauses.append(f"it prefers to pass through popular vertices (gamma {self.gamma})")
        if self.beta or self.curvature:
            effect = "penalizes" if self.beta > 0 else "boosts"
            bend = f", bend {self.curvature}" if self.curvature else ""
            clauses.append(f"it {effect} popular candidates (beta {self.beta}{bend})")
        return "; ".join(clauses)


@dataclass(slots=True)
class MetapathProbabilities:
    """One block's state: the probability that each metapath ends at each candidate."""

    rows: slice  # the block's rows that are candidates
    probabilities: np.ndarray  # of shape (metapaths, rows, queries); 0 for an excluded candidate
    linked_cells: tuple[np.ndarray, ...] = ()  # the (row, query) indices of the queries' arcs
    # The current distribution, of shape (vertices, queries).
    vector: np.ndarray = field(default_factory=lambda: np.empty((0, 1)))
    # The distribution after each metapath prefix that a later step continues from.
    prefix_vectors: dict[str, np.ndarray] = field(default_factory=dict)


type _WalkStates = DistributedState[MetapathProbabilities]


def compute_metapath_probabilities(
    operator: Operator,
    queries: Queries,
    metapaths: Sequence[str],
    gamma: float,
    among: range,
) -> tuple[DistributedState[MetapathProbabilities], np.ndarray]:
    """Walk each metapath from each query, and return the states and the queries' degrees.

    `among` is the range of candidates; a query and its neighbors get probability 0. `gamma` is as
    in `WalkWeights`, and a degree counts only the arcs to candidates.
    """

    def reset_vector(block: Block, state: MetapathProbabilities) -> None:
        state.vector = queries.build_start_vector(block)

    def count_links(_: Block, state: MetapathProbabilities) -> np.ndarray:
        return np.bincount(state.linked_cells[1], minlength=len(queries))

    # An arc's probability may underflow to 0 while its weight does not. In that case the links are
    # found by a step with raw weights, and the first step is then repeated with probabilities.
    may_underflow = operator.store.has_wide_weight_range
    states = operator.create_state(partial(_initialize_state, queries, len(metapaths), among))
    if may_underflow:
        states = states.map(_scale_by_out_weight)
    states = states.multiply_field("vector", Direction.FORWARD, sparse=True).map(_record_links)
    if may_underflow:
        states = states.map(reset_vector).multiply_field("vector", Direction.FORWARD, sparse=True)
    degrees = sum(states.gather_results(count_links))
    apply_preference = partial(_apply_normalized_preference, gamma=gamma) if gamma else None
    states = _traverse_metapaths(states, queries, metapaths, apply_preference, operator.store)
    return states.map(partial(_exclude_linked_vertices, queries)), np.asarray(degrees)


def score_walk_suffixes(
    operator: Operator, sources: Queries, walk: WalkWeights, first_step: str, among: range
) -> DistributedState[np.ndarray]:
    """Score the remainder of the metapaths that begin with `first_step`.

    `sources` are the vertices that the first step has reached. Each block's scores have the shape
    (sources, the block's vertices in `among`).
    """
    # `_traverse_metapaths` treats a leading "f" as the step already taken.
    weights = {
        f"f{metapath[1:]}": weight
        for metapath, weight in zip(walk.metapaths, walk.weights, strict=True)
        if metapath[0] == first_step
    }

    def apply_preference(states: _WalkStates) -> _WalkStates:
        return states.map(
            lambda block, state: scale_rows(state.vector, walk.compute_preference(block))
        )

    def compute_scores(block: Block, state: MetapathProbabilities) -> np.ndarray:
        total = np.tensordot(list(weights.values()), state.probabilities, 1)[:, : len(sources)]
        return np.multiply(total.T, walk.compute_lift(block)[state.rows], order="C")

    has_preference = walk.gamma and first_step == "f"
    states = operator.create_state(partial(_initialize_state, sources, len(weights), among))
    states = _traverse_metapaths(
        states, sources, list(weights), apply_preference if has_preference else None, operator.store
    )
    return states.convert_states(compute_scores)


def _initialize_state(
    queries: Queries, metapath_count: int, among: range, block: Block
) -> MetapathProbabilities:
    """Return the state of `block`, with zero probabilities and the queries' start vector."""
    rows = get_row_slice(block, among)
    shape = metapath_count, rows.stop - rows.start, queries.padded_width
    probabilities = allocate_aligned_zeros(shape[0] * shape[1], shape[2]).reshape(shape)
    return MetapathProbabilities(rows, probabilities, vector=queries.build_start_vector(block))


def _traverse_metapaths(
    states: _WalkStates,
    queries: Queries,
    metapaths: Sequence[str],
    apply_preference: Callable[[_WalkStates], _WalkStates] | None,
    store: Store,
) -> _WalkStates:
    """Fill in the probabilities of `metapaths`, by a depth-first traversal of their prefix tree.

    Each state's `vector` must be the distribution after one forward step. `apply_preference`
    reweights the intermediate vertices of the first metapath.
    """
    prefixes = {
        metapath[:length] for metapath in metapaths for length in range(1, len(metapath) + 1)
    }
    # Backward branches come first, so that few prefix vectors are stored at once.
    remaining = sorted(prefixes - {"f"}, key=lambda prefix: prefix.replace("f", "z"))
    preferred_prefixes = {metapaths[0][:length] for length in range(1, len(metapaths[0]))}
    for position, prefix in enumerate(["f", *remaining]):
        pending_parents = {later[:-1] for later in remaining[position:]}
        if position > 0:
            states = states.map(
                partial(_prepare_step, queries, prefix, prefix[:-1] in pending_parents)
            )
            direction = Direction.BACKWARD if prefix[-1] == "b" else Direction.FORWARD
            is_sparse = len(prefix) <= 2 or bool(store.manifest.sides)
            states = states.multiply_field("vector", direction, sparse=is_sparse)
        if prefix[-1] == "b":
            states = states.map(_scale_by_out_weight)
        if apply_preference and prefix in preferred_prefixes:
            states = apply_preference(states)
        metapath_index = metapaths.index(prefix) if prefix in metapaths else None
        states = states.map(
            partial(_finish_step, prefix, metapath_index, prefix in pending_parents)
        )
    return states


def _scale_by_out_weight(block: Block, state: MetapathProbabilities) -> None:
    """Multiply the vector by the out-weights, which cancels the operator's normalization."""
    scale_rows(state.vector, block.out_weight)


def _record_links(_: Block, state: MetapathProbabilities) -> None:
    """Record the nonzero cells after the first step, which are the queries' existing links."""
    state.linked_cells = np.divmod(
        np.flatnonzero(state.vector[state.rows] > 0), state.vector.shape[1]
    )


def _apply_normalized_preference(states: _WalkStates, gamma: float) -> _WalkStates:
    """Weight each vertex by popularity^`gamma`, and renormalize each query's column to sum to 1.

    The normalization makes the queries comparable, and the unit of weight irrelevant.
    """

    def sum_columns(block: Block, state: MetapathProbabilities) -> np.ndarray:
        return np.einsum("v,vq->q", get_popularity(block, gamma), state.vector)

    def rescale_vector(block: Block, state: MetapathProbabilities) -> None:
        scale_rows(state.vector, get_popularity(block, gamma))
        state.vector /= np.where(totals > 0, totals, 1)

    totals = np.sum(states.gather_results(sum_columns), axis=0)
    return states.map(rescale_vector)


def _prepare_step(
    queries: Queries, prefix: str, keep_parent: bool, block: Block, state: MetapathProbabilities
) -> None:
    """Load the vector that the last step of `prefix` starts from; a copy if `keep_parent`."""
    parent, step = prefix[:-1], prefix[-1]
    if not parent:
        vector = queries.build_start_vector(block)
    elif keep_parent:
        vector = queries.allocate_zeros(block)
        vector[:] = state.prefix_vectors[parent]
    else:
        vector = state.prefix_vectors.pop(parent)
    if step == "b":
        scale_rows(vector, get_popularity(block, -1))
    state.vector = vector


def _finish_step(
    prefix: str,
    metapath_index: int | None,
    keep_vector: bool,
    _: Block,
    state: MetapathProbabilities,
) -> None:
    """Store the vector after `prefix` as a result or for later steps, and release it."""
    if metapath_index is not None:
        state.probabilities[metapath_index] = state.vector[state.rows]
    if keep_vector:
        state.prefix_vectors[prefix] = state.vector
    state.vector = state.vector[:0].copy()


def _exclude_linked_vertices(queries: Queries, block: Block, state: MetapathProbabilities) -> None:
    """Zero the probabilities of each query itself and of the vertices that it links to."""
    rows, columns = queries.get_cells(block)
    is_candidate = (rows >= state.rows.start) & (rows < state.rows.stop)
    state.probabilities[:, rows[is_candidate] - state.rows.start, columns[is_candidate]] = 0
    state.probabilities[:, state.linked_cells[0], state.linked_cells[1]] = 0


def select_top_k_per_walk(
    walks: Sequence[WalkWeights], count: int, block: Block, state: MetapathProbabilities
) -> TopKLists:
    """Return the block's top `count` candidates, unsorted, in the shape (walks, queries, count).

    Each walk's metapaths must be a prefix of the state's metapaths.
    """
    weights = np.zeros((len(walks), max(len(walk.metapaths) for walk in walks)))
    for row, walk in zip(weights, walks, strict=True):
        row[: len(walk.weights)] = walk.weights
    # Many walks have the same lift, which is computed once.
    _, first_walks, lift_indices = np.unique(
        [walk.lift_parameters for walk in walks], axis=0, return_index=True, return_inverse=True
    )
    lifts = np.column_stack([walks[index].compute_lift(block)[state.rows] for index in first_walks])
    shape = len(walks), state.probabilities.shape[2], count
    scores = np.empty(shape)
    rows = np.empty(shape, np.int64)
    select_top_sums(
        state.probabilities[: weights.shape[1]], weights, lifts, lift_indices.ravel(), scores, rows
    )
    return TopKLists(scores, rows + block.start + state.rows.start)


class Shortlists(NamedTuple):
    """Each query's top candidates in rank order. Shapes begin with (queries, ranks)."""

    scores: np.ndarray
    vertices: np.ndarray
    popularity: np.ndarray
    probabilities: np.ndarray  # of shape (queries, ranks, metapaths)


def build_shortlists(
    walk: WalkWeights, among: range, count: int, operator: Operator, queries: Queries
) -> Shortlists:
    """Return each query's top `count` candidates under `walk`, with the features for a refit."""
    query_indices = np.arange(len(queries))[:, None]

    def build_block_shortlists(block: Block, state: MetapathProbabilities) -> Shortlists | None:
        if state.rows.start == state.rows.stop:
            return None
        top_k = select_top_k_per_walk([walk], count, block, state)
        scores, vertices = (array[0, : len(queries)] for array in top_k)
        rows = vertices - block.start
        probabilities = state.probabilities[:, rows - state.rows.start, query_indices]
        return Shortlists(
            scores, vertices, get_popularity(block)[rows], np.moveaxis(probabilities, 0, 2)
        )

    states, _ = compute_metapath_probabilities(
        operator, queries, list_metapaths(operator.store), walk.gamma, among
    )
    per_block = filter(None, states.gather_results(build_block_shortlists))
    merged = Shortlists(*(np.hstack(arrays) for arrays in zip(*per_block, strict=True)))
    order = TopKLists(merged.scores, merged.vertices).argsort_top_k(count)
    return Shortlists(*(array[query_indices, order] for array in merged))

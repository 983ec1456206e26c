"""Hitting times from a source within a relative tolerance: the method "auto".

With p_t the walk's distribution after t steps, and T the horizon, the closeness of j satisfies

    Σ_(t<T) max_(s≤t) p_s(j)  ≤  T - h(j)  ≤  Σ_(t<T) min(1, Σ_(s≤t) p_s(j)).

Each p_t sums to at most 1, so few of these intervals are wider than the tolerance. Those that can
affect the result are refined, by a reverse push from j or by the exact recursion of `to_target.py`.

The result is ranked by the final upper bound, and reports it. So a listed time lies in
[h / (1 + rtol), h], and no omitted vertex has a true time below the last listed one. A final bound
depends only on its query and its vertex, and not on how the queries are batched.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.algorithms.hitting.to_target import attach_closeness_to
from hitspark.engine.cost_model import estimate_core_seconds, warn_if_slow
from hitspark.engine.jobs import Job, choose_batch_width, run_job
from hitspark.engine.operator import Direction, DistributedState, Operator, VectorState
from hitspark.engine.plans import Plan
from hitspark.engine.queries import Queries, build_subset_mask
from hitspark.engine.ranking import TimeRanking, rank_within_queries
from hitspark.engine.results import Result
from hitspark.kernels.hitting_bounds import accumulate_closeness_bounds, bound_return_probabilities
from hitspark.kernels.selection import find_kth_largest
from hitspark.kernels.simd import LANES
from hitspark.store.adjacency import as_unsigned_csr, get_adjacency
from hitspark.store.blocks import Block

# A graph within both limits gets exact times.
MAX_EXACT_VERTICES = 1000
MAX_EXACT_ARCS = 10_000

# Pushes need each query's large probabilities at every step: up to horizon³ / rtol entries.
_MAX_HISTORY_ENTRIES = 1 << 20
_MAX_PUSH_THRESHOLD = 1 / 16
_MAX_CACHED_PUSHES = 50_000  # about 20 MB
_TOLERANCE_FRACTION = 0.999  # the rest is a margin for rounding
# An exact pass takes more targets than a batch has queries, while its vector fits in the cache.
_MAX_CACHED_CELLS = 1 << 18
_MAX_TARGETS_PER_PASS = 256


class _StepProbabilities(NamedTuple):
    """The large entries of one step's distribution, as arrays of shape (entries,)."""

    cells: np.ndarray  # row * padded query count + query, ascending
    values: np.ndarray


@dataclass(slots=True)
class _ForwardState:
    """A block's state in the forward pass, as arrays of shape (vertices, queries)."""

    p: np.ndarray  # the walk's distribution
    peak: np.ndarray  # max p_s so far
    remaining: np.ndarray  # max(1 - Σ p_s, 0)
    lower: np.ndarray
    upper: np.ndarray
    history: list[_StepProbabilities]  # from step 1; empty unless pushes are used


@dataclass(slots=True)
class _Candidates:
    """A block's (vertex, query) cells that may be listed, as arrays of shape (cells,)."""

    rows: np.ndarray  # ascending
    queries: np.ndarray
    lower: np.ndarray  # bounds on the closeness
    upper: np.ndarray
    is_unresolved: np.ndarray  # whether `upper` may be outside the tolerance
    history: list[_StepProbabilities]


class _BlockSummary(NamedTuple):
    """What the driver needs from a block to choose the targets of an exact pass."""

    top_queries: np.ndarray  # with `top_lower`, each query's top-k lower bounds
    top_lower: np.ndarray
    queries: np.ndarray  # with the next two, each query's closest unresolved cells
    vertices: np.ndarray
    upper: np.ndarray


def run_bounded_hitting(
    plan: Plan, sources: Queries, ranking: TimeRanking, rtol: float, columns: dict[str, str]
) -> Result:
    """Return the ranked hitting times from `sources`, each within `rtol` of the true one."""
    store = plan.store
    horizon = int(ranking.max_time)
    is_small = store.vertex_count <= MAX_EXACT_VERTICES and store.arc_count <= MAX_EXACT_ARCS
    tolerance = 0.0 if is_small else _TOLERANCE_FRACTION * rtol
    uses_push = plan.is_broadcast and horizon**3 <= _MAX_HISTORY_ENTRIES * tolerance
    cached_width = _MAX_CACHED_CELLS // store.vertex_count // LANES * LANES
    target_count = max(choose_batch_width(plan), min(cached_width, _MAX_TARGETS_PER_PASS))
    method = _BoundedHitting(horizon, tolerance, ranking, uses_push, target_count)
    if not uses_push:
        # The number of exact passes is unknown, so this assumes one target per query.
        core_seconds = estimate_core_seconds(store, len(sources), 2 * (horizon - 1))
        core_count = plan.runner.core_count
        warn_if_slow(
            core_seconds, min(len(sources), core_count) if plan.is_broadcast else core_count
        )
    step_count = horizon - 1 if uses_push else None
    job = Job(method.compute_candidates, step_count, ranking, columns, method.select_rows)
    return run_job(plan, sources, job)


@dataclass(frozen=True)
class _BoundedHitting:
    """Bounds every closeness in one forward pass, and refines the bounds that are too wide."""

    horizon: int
    rtol: float  # 0 for exact times
    ranking: TimeRanking
    uses_push: bool
    targets_per_pass: int
    # Mean return times by (target, threshold), for the duration of one job.
    push_cache: dict[tuple[int, float], np.ndarray] = field(default_factory=dict)

    @property
    def min_recorded_probability(self) -> float:
        """The cutoff of the history. Smaller entries add under rtol / 2 to any closeness."""
        return self.rtol / self.horizon**2

    def compute_candidates(
        self, operator: Operator, sources: Queries
    ) -> DistributedState[_Candidates]:
        """Return each block's candidates, of which those in a query's top-k are resolved."""
        states = operator.create_state(partial(_initialize_state, sources))
        for step in range(1, self.horizon):
            states = states.multiply_field("p", Direction.FORWARD).map(
                partial(self._accumulate_step, step)
            )
        candidates = states.convert_states(partial(self._select_candidates, sources))
        if self.uses_push:
            return candidates.map(partial(self._refine_by_push, sources))
        while len(targets := self._choose_targets(candidates, len(sources))):
            candidates = self._refine_exactly(candidates, sources, targets)
        return candidates

    def select_rows(self, _: Queries, block: Block, cells: _Candidates) -> pa.Table:
        """Return the block's top-k rows for each query."""
        return self.ranking.select_from_cells(block, cells.queries, cells.rows, cells.upper)

    def _accumulate_step(self, step: int, _: Block, state: _ForwardState) -> None:
        """Add the distribution at `step` to the bounds and, for pushes, to the history."""
        steps_left = float(self.horizon - step)
        accumulate_closeness_bounds(
            state.p, state.peak, state.remaining, state.lower, state.upper, steps_left
        )
        if self.uses_push:
            cells = np.flatnonzero(state.p >= self.min_recorded_probability)
            state.history.append(_StepProbabilities(cells, state.p.ravel()[cells]))

    def _select_candidates(
        self, sources: Queries, block: Block, state: _ForwardState
    ) -> _Candidates:
        """Return the eligible cells whose upper bound reaches the block's k-th lower bound."""
        is_excluded = None
        if self.ranking.among is not None:
            is_excluded = ~build_subset_mask(block, self.ranking.among)
        for bound in (state.lower, state.upper):
            bound[sources.get_cells(block)] = 0
            if is_excluded is not None:
                bound[is_excluded] = 0
        cutoffs = np.zeros(sources.padded_width)
        if self.ranking.top and self.ranking.top < block.size:
            kth_lower = find_kth_largest(state.lower, self.ranking.top)
            cutoffs = np.maximum(self._get_tie_cutoff(kth_lower), 0)
        cells = np.flatnonzero(state.upper > cutoffs)
        rows, queries = np.divmod(cells, sources.padded_width)
        lower = state.lower.ravel()[cells]
        upper = state.upper.ravel()[cells]
        is_unresolved = upper - lower > self.rtol * (self.horizon - upper)
        return _Candidates(rows, queries, lower, upper, is_unresolved, state.history)

    def _get_tie_cutoff(self, closeness: np.ndarray) -> np.ndarray:
        """Return values below every closeness that is reported as equal to `closeness`."""
        return closeness - 2 * self.ranking.resolution

    def _compute_cutoffs(
        self, queries: np.ndarray, closeness: np.ndarray, query_count: int
    ) -> np.ndarray:
        """Return a value just below each query's k-th largest `closeness`, or 0 if it has none."""
        cutoffs = np.zeros(query_count)
        if self.ranking.top:
            order, ranks = _rank_cells(queries, closeness)
            kth = order[ranks == self.ranking.top]
            cutoffs[queries[kth]] = self._get_tie_cutoff(closeness[kth])
        return cutoffs

    def _refine_by_push(self, sources: Queries, block: Block, cells: _Candidates) -> None:
        """Lower the unresolved upper bounds in each query's top-k, until it has none."""
        workspace = np.zeros((block.size, 2))
        while cells.is_unresolved.any():
            cutoffs = self._compute_cutoffs(cells.queries, cells.upper, len(sources))
            pending = np.flatnonzero(cells.is_unresolved & (cells.upper >= cutoffs[cells.queries]))
            if not len(pending):
                break
            rows = cells.rows[pending]
            visits = _read_history(
                cells.history, rows * sources.padded_width + cells.queries[pending]
            )
            cells.upper[pending] = self._bound_closeness(
                block, rows, visits, cells.upper[pending], workspace
            )
            cells.is_unresolved[pending] = False

    def _bound_closeness(
        self,
        block: Block,
        targets: np.ndarray,
        visits: np.ndarray,
        upper: np.ndarray,
        workspace: np.ndarray,
    ) -> np.ndarray:
        """Return upper bounds on the closeness of `targets` that are within the tolerance.

        As in `corrected.py`, with F_i the probability that a walk from j returns within i steps,

            closeness(j) = Σ_t p_t(j) m(T - t),   m(k) = Σ_(i<k) (1 - F_i).

        A push with the threshold ε underestimates F_i by at most max(i - 2, 0) ε, which determines
        the largest ε that meets the tolerance. `targets` and their current bounds `upper` have
        shape (cells,). `visits` has p_t, of shape (cells, T - 1), or 0 where it was not recorded.
        """
        steps = np.arange(self.horizon - 1)
        unrecorded = (visits == 0) * self.min_recorded_probability
        visits = visits + unrecorded
        history_error = (unrecorded * (steps[::-1] + 1)).sum(axis=1)
        error_per_threshold = (visits * np.cumsum(np.maximum(steps - 2, 0))[::-1]).sum(axis=1)
        error_budget = self.rtol * (self.horizon - upper) - history_error
        thresholds = error_budget / np.maximum(
            error_per_threshold, error_budget / _MAX_PUSH_THRESHOLD
        )
        # Rounding down to a power of two lets queries share the pushes from common targets.
        thresholds = 2.0 ** np.floor(np.log2(thresholds))
        mean_return_times = self._get_mean_return_times(block, targets, thresholds, workspace)
        return np.minimum(upper, (visits * mean_return_times[:, ::-1]).sum(axis=1))

    def _get_mean_return_times(
        self, block: Block, targets: np.ndarray, thresholds: np.ndarray, workspace: np.ndarray
    ) -> np.ndarray:
        """Return upper bounds on m(1), ..., m(T - 1), of shape (targets, T - 1), with caching."""
        keys = list(zip(targets.tolist(), thresholds.tolist(), strict=True))
        rows = {key: row for key in keys if (row := self.push_cache.get(key)) is not None}
        if missing := list(set(keys) - rows.keys()):
            missing_targets, missing_thresholds = map(np.array, zip(*missing, strict=True))
            returned = np.zeros((len(missing), self.horizon - 1))
            bound_return_probabilities(
                as_unsigned_csr(get_adjacency(block)),
                as_unsigned_csr(get_adjacency(block, incoming=True)),
                block.inverse_out_weight,
                missing_targets,
                missing_thresholds,
                workspace,
                returned,
            )
            rows.update(zip(missing, np.cumsum(1 - returned, axis=1), strict=True))
            if len(self.push_cache) < _MAX_CACHED_PUSHES:
                self.push_cache.update(rows)
        return np.array([rows[key] for key in keys])

    def _choose_targets(
        self, candidates: DistributedState[_Candidates], query_count: int
    ) -> np.ndarray:
        """Return the next pass's targets: the closest unresolved vertices that may be listed."""
        summaries = candidates.gather_results(self._summarize_block)
        summary = _BlockSummary(*map(np.concatenate, zip(*summaries, strict=True)))
        cutoffs = self._compute_cutoffs(summary.top_queries, summary.top_lower, query_count)
        is_pending = summary.upper >= cutoffs[summary.queries]
        vertices = summary.vertices[is_pending][np.argsort(-summary.upper[is_pending])]
        _, first_indices = np.unique(vertices, return_index=True)
        return np.sort(vertices[np.sort(first_indices)[: self.targets_per_pass]])

    def _summarize_block(self, block: Block, cells: _Candidates) -> _BlockSummary:
        """Return at most `top` + `targets_per_pass` cells per query."""
        top_cells = np.empty(0, int)
        if self.ranking.top and self.ranking.top < block.store.vertex_count:
            order, ranks = _rank_cells(cells.queries, cells.lower)
            top_cells = order[ranks <= self.ranking.top]
        unresolved = np.flatnonzero(cells.is_unresolved)
        order, ranks = _rank_cells(cells.queries[unresolved], cells.upper[unresolved])
        closest = unresolved[order[ranks <= self.targets_per_pass]]
        return _BlockSummary(
            cells.queries[top_cells],
            cells.lower[top_cells],
            cells.queries[closest],
            block.start + cells.rows[closest],
            cells.upper[closest],
        )

    def _refine_exactly(
        self, candidates: DistributedState[_Candidates], sources: Queries, targets: np.ndarray
    ) -> DistributedState[_Candidates]:
        """Set the unresolved cells of the sorted `targets` to their exact closeness."""

        def average_over_sources(block: Block, state: VectorState[_Candidates]) -> np.ndarray:
            rows, queries = sources.get_cells(block)
            weights = sources.weights[block.contains_vertices(sources.vertices)]
            total = np.zeros((len(sources), len(targets)))
            np.add.at(total, queries, weights[:, None] * state.vector[rows, : len(targets)])
            return total

        target_queries = Queries.from_vertices(targets, pa.nulls(len(targets)))
        states = attach_closeness_to(candidates, target_queries, self.horizon)
        closeness = np.sum(states.gather_results(average_over_sources), axis=0)
        return states.convert_states(partial(_resolve_cells, targets, closeness))


def _initialize_state(sources: Queries, block: Block) -> _ForwardState:
    """Return a block's state before the first step."""
    p = sources.build_start_vector(block)
    return _ForwardState(
        p=p,
        peak=np.zeros(p.shape),
        remaining=np.ones(p.shape),
        lower=np.zeros(p.shape),
        upper=np.zeros(p.shape),
        history=[],
    )


def _rank_cells(queries: np.ndarray, closeness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order by query and descending `closeness`, and the 1-based ranks in that order."""
    order = np.lexsort((-closeness, queries))
    return order, rank_within_queries(queries[order])


def _read_history(history: list[_StepProbabilities], cells: np.ndarray) -> np.ndarray:
    """Return the recorded probabilities of `cells`, or else 0, with shape (cells, steps)."""
    visits = np.zeros((len(cells), len(history)))
    for column, step in enumerate(history):
        if len(step.cells):
            indices = np.minimum(np.searchsorted(step.cells, cells), len(step.cells) - 1)
            visits[:, column] = step.values[indices] * (step.cells[indices] == cells)
    return visits


def _resolve_cells(
    targets: np.ndarray, closeness: np.ndarray, block: Block, state: VectorState[_Candidates]
) -> _Candidates:
    """Copy `closeness`, of shape (queries, targets), to the unresolved cells of `targets`."""
    cells = state.state
    pending = np.flatnonzero(cells.is_unresolved)
    pending = pending[np.isin(block.start + cells.rows[pending], targets)]
    columns = np.searchsorted(targets, block.start + cells.rows[pending])
    cells.lower[pending] = cells.upper[pending] = closeness[cells.queries[pending], columns]
    cells.is_unresolved[pending] = False
    return cells

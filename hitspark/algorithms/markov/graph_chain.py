"""The `Chain` of a stored graph, whose vectors are spread over its blocks."""

import itertools
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hitspark.algorithms.markov.chain import ArrayFunction
from hitspark.algorithms.markov.closed_classes import attach_closed_classes
from hitspark.algorithms.markov.reachability import attach_reached
from hitspark.engine.operator import (
    Direction,
    DistributedState,
    Operator,
    VectorState,
    exchange_with_one_task,
)
from hitspark.engine.queries import Queries, build_subset_mask
from hitspark.engine.solvers.inverse_diagonal import attach_inverse_diagonal
from hitspark.engine.solvers.relative_error import solve_to_relative_error
from hitspark.engine.solvers.solve import Solver, make_overflow_error, report_solve
from hitspark.engine.solvers.substructuring import MAX_VALUE
from hitspark.engine.solvers.system import LinearSystem
from hitspark.errors import InputError, format_option
from hitspark.kernels.simd import LANES
from hitspark.kernels.sparse_product import allocate_aligned_zeros
from hitspark.kernels.traversal import solve_detailed_balance
from hitspark.runners.reports import FACTORIZATION
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block

_MAX_ARCS_TO_FACTORIZE_FIRST = 100_000  # iteration would save only milliseconds, and lose digits
_MAX_SEPARATE_SOLVES = 10_000

type Arrays = dict[int, np.ndarray]  # a block's rows of each vector, by the vector's key


@dataclass(frozen=True)
class Vector:
    """A handle to an array in the blocks' states, which is freed with its last handle."""

    key: int


class GraphChain:
    """A `Chain` on either plan. A dangling vertex ends a walk, and is a closed class."""

    def __init__(self, operator: Operator, solver: Solver, has_rates: bool) -> None:
        self.has_rates = has_rates
        self._operator = operator
        is_small = operator.store.arc_count <= _MAX_ARCS_TO_FACTORIZE_FIRST
        self._solver = replace(solver, is_known_slow=is_small)
        self._states: DistributedState[Arrays] = operator.create_state(lambda _: {})
        self._keys = itertools.count()
        self._vectors = weakref.WeakValueDictionary[int, Vector]()

    def create_vector(self, build_rows: Callable[[Block], np.ndarray]) -> Vector:
        """Return the vector whose rows in each block are `build_rows(block)`."""
        return self._add_computed(lambda block, _: build_rows(block))

    def create_mask(self, vertices: np.ndarray | None) -> Vector:
        """Return the mask of the sorted `vertices`. None selects all."""
        return self.create_vector(lambda block: build_subset_mask(block, vertices)[:, None])

    def create_indicator(self, queries: Queries) -> Vector:
        """Return the vector of shape (states, queries) that is 1 at each query's vertices."""

        def build_rows(block: Block) -> np.ndarray:
            rows = np.zeros((block.size, len(queries)))
            rows[queries.get_cells(block)] = 1
            return rows

        return self.create_vector(build_rows)

    def export_states(self, *vectors: Vector) -> DistributedState[list[np.ndarray]]:
        """Return each block's rows of `vectors`. The chain cannot be used afterwards."""
        select_arrays = _make_selector(vectors)
        return self._states.convert_states(lambda _, arrays: select_arrays(arrays))

    def get_out_weights(self) -> Vector:
        return self.create_vector(lambda block: block.out_weight[:, None])

    def map_rows(self, function: ArrayFunction, *vectors: Vector) -> Vector:
        select_arrays = _make_selector(vectors)
        return self._add_computed(lambda _, arrays: function(*select_arrays(arrays)))

    def map_all_rows(self, function: ArrayFunction, *vectors: Vector) -> Vector:
        select_arrays = _make_selector(vectors)

        def apply_function(parts: list[list[np.ndarray]]) -> list[np.ndarray]:
            result = function(*map(np.concatenate, zip(*parts, strict=True)))
            return np.split(result, np.cumsum([len(part[0]) for part in parts[:-1]], dtype=int))

        return self._add_attached(
            exchange_with_one_task(
                self._states,
                lambda _, arrays: (arrays, select_arrays(arrays)),
                apply_function,
                lambda _, arrays, rows: VectorState(rows, arrays),
            )
        )

    def reduce_rows(
        self, reducer: np.ufunc, function: ArrayFunction, *vectors: Vector
    ) -> np.ndarray:
        select_arrays = _make_selector(vectors)
        return reducer.reduce(
            self._states.gather_results(lambda _, arrays: function(*select_arrays(arrays)))
        )

    def multiply_vector(self, x: Vector, direction: Direction) -> Vector:
        key = x.key

        def pad_columns(block: Block, arrays: Arrays) -> VectorState[Arrays]:
            width = arrays[key].shape[1]
            padded = allocate_aligned_zeros(block.size, width + -width % LANES * (width > 1))
            padded[:, :width] = arrays[key]
            return VectorState(padded, arrays)

        def trim_columns(_: Block, product: VectorState[Arrays]) -> None:
            product.vector = product.vector[:, : product.state[key].shape[1]]

        padded = self._states.convert_states(pad_columns)
        return self._add_attached(padded.multiply_field("vector", direction).map(trim_columns))

    def find_reached(self, is_start: Vector, is_blocked: Vector, direction: Direction) -> Vector:
        start_key, blocked_key = is_start.key, is_blocked.key
        searched, _ = attach_reached(
            self._states,
            lambda arrays: (arrays[start_key][:, 0], arrays[blocked_key][:, 0]),
            direction,
            self._operator.task_memory,
        )
        return self._add_attached(searched.map(_convert_to_column))

    def find_closed_classes(self, is_stop: Vector) -> Vector:
        key = is_stop.key
        labeled = attach_closed_classes(
            self._states, lambda arrays: arrays[key][:, 0], self._operator.task_memory
        )
        return self._add_attached(labeled.map(_convert_to_column))

    def find_balanced_visits(self, classes: Vector) -> Vector | None:
        store, key = self._operator.store, classes.key
        tolerance = self._solver.rtol / store.vertex_count

        def balance_rows(block: Block, arrays: Arrays) -> np.ndarray:
            """Return the visits, or no rows. Only the whole graph can be tested for balance."""
            degrees = np.where(block.out_weight > 0, block.out_weight, 1)
            if store.manifest.symmetric or block.index is not None:
                return degrees[: block.size * store.manifest.symmetric, None]
            y = solve_detailed_balance(get_adjacency(block), arrays[key][:, 0], tolerance)
            with np.errstate(over="ignore"):
                return (y * degrees[: len(y)])[:, None]

        visits = self._add_computed(balance_rows)
        row_count = self.reduce_rows(np.add, lambda x: (x < MAX_VALUE).sum(), visits)
        return visits if row_count == store.vertex_count else None

    def solve_system(self, is_free: Vector, b: Vector, direction: Direction, name: str) -> Vector:
        solver = replace(self._solver, direction=direction)
        build_system = partial(_get_system, is_free.key, b.key)
        width = int(self.reduce_rows(np.maximum, lambda b: np.array(b.shape[1]), b))
        if width > 1:  # the columns share one factor, or else are solved one by one
            systems = self._states.convert_states(LinearSystem.make_initializer(build_system))
            solved = solver.try_factorization(systems, solver.make_request(name), 0)
            if solved is None:
                columns = [
                    self.solve_system(is_free, self._take_column(b, index), direction, name)
                    for index in range(width)
                ]
                return self.map_rows(lambda *x: np.hstack(x), *columns)
        else:
            solved = solve_to_relative_error(solver, self._states, build_system, name)
        self._solver = replace(self._solver, is_known_slow=solved[1].method == FACTORIZATION)
        solution = self._add_attached(report_solve(solved, solver.rtol))
        return self.map_rows(lambda x: np.maximum(x, 0), solution)

    def solve_resolvent(self, b: Vector, restart: float) -> Vector:
        solver = replace(self._solver, direction=Direction.FORWARD)
        is_free = self.map_rows(lambda b: b > 0, b)
        initialize = LinearSystem.make_initializer(partial(_get_system, is_free.key, b.key))
        request = replace(solver.make_request("the most probable states"), restart=restart)
        solved = solver.try_factorization(self._states.convert_states(initialize), request, 0)
        if solved is None:
            raise make_overflow_error(request.tolerance.name)
        return self._add_attached(solved[0])

    def solve_diagonal(self, is_free: Vector, is_selected: Vector) -> Vector:
        """Return the diagonal of (I - P)⁻¹, among `is_free`, at `is_selected`, and 0 elsewhere."""
        name = "the expected returns"
        systems = self._states.convert_states(
            LinearSystem.make_initializer(partial(_get_system, is_free.key, is_selected.key))
        )
        if solved := attach_inverse_diagonal(self._solver, systems, name, self._operator):
            return self._add_attached(report_solve(solved, self._solver.rtol))
        count = int(self.reduce_rows(np.add, np.sum, is_selected))
        if count > _MAX_SEPARATE_SOLVES:
            raise InputError(
                f"a factorization does not fit a task, so each of {count:,} vertices needs its own "
                f"solve; list at most {_MAX_SEPARATE_SOLVES:,} in {format_option('among')}"
            )
        numbers = self.map_all_rows(lambda selected: selected.cumsum(0) * selected, is_selected)
        diagonal = self.map_rows(lambda selected: np.zeros(selected.shape), is_selected)
        for number in range(1, count + 1):
            unit = self.map_rows(partial(np.equal, number), numbers)
            column = self.solve_system(is_free, unit, Direction.BACKWARD, name)
            diagonal = self.map_rows(np.where, unit, column, diagonal)
        return diagonal

    def _take_column(self, vector: Vector, index: int) -> Vector:
        """Return column `index` of `vector`."""
        return self.map_rows(lambda rows: rows[:, index, None], vector)

    def _add_computed(self, compute: Callable[[Block, Arrays], np.ndarray]) -> Vector:
        """Return a handle to the vector whose rows are `compute(block, arrays)`."""
        return self._add_attached(
            self._states.convert_states(
                lambda block, arrays: VectorState(compute(block, arrays), arrays)
            )
        )

    def _add_attached(self, states: DistributedState[VectorState[Arrays]]) -> Vector:
        """Adopt `states`, return a handle to their vector, and drop the vectors without one."""
        live_keys = list(self._vectors)
        key = next(self._keys)
        self._vectors[key] = vector = Vector(key)
        self._states = states.convert_states(
            lambda _, state: {live: state.state[live] for live in live_keys} | {key: state.vector}
        )
        return vector


def _make_selector(vectors: tuple[Vector, ...]) -> Callable[[Arrays], list[np.ndarray]]:
    """Return a function that selects the rows of `vectors`, and holds no handle to them."""
    keys = [vector.key for vector in vectors]
    return lambda arrays: [arrays[key] for key in keys]


def _get_system(
    free_key: int, rhs_key: int, _: Block, arrays: Arrays
) -> tuple[np.ndarray, np.ndarray]:
    """Return a block's mask of free vertices and its right-hand side."""
    return arrays[free_key][:, 0], arrays[rhs_key]


def _convert_to_column(_: Block, state: VectorState[Arrays]) -> None:
    """Give the flat vector of `state` the shape (vertices, 1)."""
    state.vector = state.vector[:, None]

"""The broadcast plan's operator: the full graph, memory-mapped in one task."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hitspark.engine.operator import Direction, DistributedState
from hitspark.engine.submatrices import Submatrix, iter_submatrices
from hitspark.kernels.path_search import scatter_along_arcs
from hitspark.kernels.simd import LANES
from hitspark.kernels.sparse_product import (
    add_product,
    allocate_aligned_zeros,
    push_rows,
    scale_rows,
)
from hitspark.lazy import cached_property
from hitspark.runners.machine import get_array_memory_budget
from hitspark.runners.protocol import ProgressCounter
from hitspark.runners.threads import map_on_threads
from hitspark.store.adjacency import get_adjacency
from hitspark.store.blocks import Block
from hitspark.store.store import Store

_MIN_ARCS_FOR_THREADS = 2_000_000


class BroadcastOperator:
    """An operator that holds the full graph in one task."""

    def __init__(
        self,
        store: Store,
        step_counter: ProgressCounter,
        task_index: int = 0,
        thread_count: int = 1,
        task_memory: int | None = None,
    ) -> None:
        self.full_graph = Block(store)
        self.step_counter = step_counter
        self._task_index = task_index
        self.store = store
        self.task_memory = task_memory or get_array_memory_budget()
        self.thread_count = thread_count
        self._product_threads = thread_count if store.arc_count >= _MIN_ARCS_FOR_THREADS else 1
        # Whether the product of a sparse column reads only the arcs of its nonzero rows.
        self.should_skip_zeros = False
        self._submatrices: dict[Direction, list[list[tuple[int, Submatrix]]]] = {}

    def create_state[S](self, initialize: Callable[[Block], S]) -> BroadcastState[S]:
        """Start a computation, with `initialize(full_graph)` as its only state."""
        return BroadcastState(self, initialize(self.full_graph))

    @cached_property
    def _inverse_out_weight(self) -> np.ndarray:
        """The reciprocal of each vertex's total outgoing weight."""
        return self.full_graph.inverse_out_weight

    def multiply_dense(self, x: np.ndarray, direction: Direction) -> np.ndarray:
        """Return the transition matrix's product with `x`, which may be overwritten.

        `x` has shape (vertices, columns).
        """
        inverse_out_weight = self._inverse_out_weight
        if direction is Direction.FORWARD:
            scale_rows(x, inverse_out_weight)
        y = allocate_aligned_zeros(*x.shape)
        if (
            self.should_skip_zeros
            and x.shape[1] == 1
            and len(rows := np.flatnonzero(x != 0)) < len(x) / 4
        ):
            arcs = get_adjacency(
                self.full_graph, incoming=direction is Direction.BACKWARD, persist=True
            )
            scatter_along_arcs(arcs, rows, x[rows, 0], y.ravel(), np.empty(len(y) + 1, np.int64))
        else:
            self._add_product(x, y, direction)
        if direction is Direction.BACKWARD:
            scale_rows(y, inverse_out_weight)
        self.step_counter.add(1)
        return y

    def _add_product(self, x: np.ndarray, y: np.ndarray, direction: Direction) -> None:
        """Add the product of the unnormalized adjacency matrix and `x` to `y`."""
        by_output_block = self._get_submatrices(direction)
        if (
            len(by_output_block) == len(by_output_block[0]) == 1
            and by_output_block[0][0][1].positions is None
        ):
            add_product(by_output_block[0][0][1].tiles, x, y)  # a single dense submatrix
            return
        starts = self.store.block_starts

        def accumulate_block(output_block: int) -> None:
            y_slice = y[starts[output_block] : starts[output_block + 1]]
            for input_block, submatrix in by_output_block[output_block]:
                x_slice = x[starts[input_block] : starts[input_block + 1]]
                if submatrix.positions is None:
                    add_product(submatrix.tiles, x_slice, y_slice)
                else:
                    submatrix.multiply_vector(x_slice).add_to(y_slice)

        map_on_threads(accumulate_block, len(by_output_block), self._product_threads)

    def multiply_sparse(self, x: np.ndarray) -> np.ndarray:
        """Return the forward product, reading only the arcs of the nonzero rows of `x`."""
        y = allocate_aligned_zeros(*x.shape)
        push_rows(get_adjacency(self.full_graph), self.full_graph.inverse_out_weight, x, y)
        self.step_counter.add(1)
        return y

    def _get_submatrices(self, direction: Direction) -> list[list[tuple[int, Submatrix]]]:
        """Return, for each output block, its (input block, submatrix) pairs in block order."""
        if direction not in self._submatrices:
            store = self.store
            block_count = self.store.block_count
            # Tasks start at different blocks, so that they share the work of building the tiles.
            rotated = map_on_threads(
                lambda offset: list(
                    iter_submatrices(store, (offset + self._task_index) % block_count, direction)
                ),
                block_count,
                self._product_threads,
            )
            self._submatrices[direction] = [[] for _ in range(block_count)]
            for input_block in range(block_count):
                for submatrix in rotated[(input_block - self._task_index) % block_count]:
                    self._submatrices[direction][submatrix.output_block].append(
                        (input_block, submatrix)
                    )
        return self._submatrices[direction]


@dataclass
class BroadcastState[S](DistributedState[S]):
    """The single state of the full graph. Operations are evaluated eagerly."""

    operator: BroadcastOperator
    state: S

    def map(self, update: Callable[[Block, S], None]) -> BroadcastState[S]:
        update(self.operator.full_graph, self.state)
        return self

    def convert_states[T](self, convert: Callable[[Block, S], T]) -> BroadcastState[T]:
        return BroadcastState(self.operator, convert(self.operator.full_graph, self.state))

    def multiply_field(
        self, field: str, direction: Direction, sparse: bool = False
    ) -> BroadcastState[S]:
        x = getattr(self.state, field)
        if sparse and direction is Direction.FORWARD and x.shape[1] == LANES:
            setattr(self.state, field, self.operator.multiply_sparse(x))
        else:
            setattr(self.state, field, self.operator.multiply_dense(x, direction))
        return self

    def move_rows(self, field: str) -> BroadcastState[S]:
        self.operator.step_counter.add(1)
        return self

    def exchange_messages[T](
        self,
        send: Callable[[Block, S], Iterable[tuple[int, Any]]],
        receive: Callable[[Block, list[Any]], T],
    ) -> BroadcastState[T]:
        full_graph = self.operator.full_graph
        state = receive(full_graph, [content for _, content in send(full_graph, self.state)])
        self.operator.step_counter.add(1)
        return BroadcastState(self.operator, state)

    def gather_results[T](self, extract: Callable[[Block, S], T]) -> list[T]:
        return [extract(self.operator.full_graph, self.state)]

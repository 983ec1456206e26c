"""The interface between an iterative method and a graph, on either plan.

A method keeps one state per block: its own dataclass, or just an array. A vector in that state has
a row for each of the block's vertices and a column for each query.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import Enum
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from hitspark.runners.protocol import ProgressCounter
from hitspark.store.blocks import Block
from hitspark.store.store import Store


class Direction(Enum):
    """The side on which a vector is multiplied by the transition matrix P."""

    FORWARD = "forward"  # by the transpose of P: the distribution after one more step
    BACKWARD = "backward"  # by P: the expected value after the next step


class DistributedState[S](Protocol):
    """One state per block. A call that changes the states invalidates this object."""

    def map(self, update: Callable[[Block, S], None]) -> DistributedState[S]:
        """Apply `update` to each state in place. It may run lazily, so bind loop variables now."""

    def convert_states[T](self, convert: Callable[[Block, S], T]) -> DistributedState[T]:
        """Replace each state by `convert(block, state)`, which may have another type."""

    def multiply_field(
        self, field: str, direction: Direction, sparse: bool = False
    ) -> DistributedState[S]:
        """Replace the vector in the attribute `field` by its product with the transition matrix.

        `sparse` hints that at least half of its rows are zero.
        """

    def move_rows(self, field: str) -> DistributedState[S]:
        """Move each row of `field` to the block that owns its vertex.

        The attribute `field` is a named tuple of equal-length arrays, the first of vertex indices.
        """

    def exchange_messages[T](
        self,
        send: Callable[[Block, S], Iterable[tuple[int, Any]]],
        receive: Callable[[Block, list[Any]], T],
    ) -> DistributedState[T]:
        """Shuffle messages between blocks, and build new states from them.

        `send` yields (block index, message) pairs, and `receive` returns a block's new state from
        its messages. A block that spans the full graph receives all messages, whatever their
        indices.
        """

    def gather_results[T](self, extract: Callable[[Block, S], T]) -> list[T]:
        """Return a small result per block, in order. `extract` must not modify the state."""


class Operator(Protocol):
    """A graph as a method accesses it, on either plan."""

    store: Store
    step_counter: ProgressCounter
    thread_count: int  # that one task may use

    @property
    def task_memory(self) -> int:
        """The bytes that one task may use."""

    def create_state[S](self, initialize: Callable[[Block], S]) -> DistributedState[S]:
        """Start a computation, with `initialize(block)` as each block's state."""


class StateMessage(NamedTuple):
    """The message in which a block sends its own state to itself."""

    state: Any


def extract_state(received: list[Any]) -> tuple[Any, list[Any]]:
    """Remove the block's own state from `received`, and return it and the other messages."""
    index = next(
        index for index, content in enumerate(received) if isinstance(content, StateMessage)
    )
    return received.pop(index).state, received


def exchange_with_one_task[S, K, P, R, T](
    states: DistributedState[S],
    split: Callable[[Block, S], tuple[K, P]],
    combine: Callable[[list[P]], Iterable[R]],
    finish: Callable[[Block, K, R], T],
) -> DistributedState[T]:
    """Gather a part of every block in one task, and send each block a reply, in two shuffles.

    `split` returns what the block keeps and what it sends. `combine` maps the parts to the replies,
    both in block order, and `finish` makes a block's new state from what it kept and its reply.
    """

    def send_part(block: Block, state: S) -> Iterator[tuple[int, Any]]:
        kept, part = split(block, state)
        yield 0, part
        yield block.index or 0, StateMessage(kept)

    def send_replies(block: Block, state: tuple[K, list[P]]) -> Iterator[tuple[int, Any]]:
        kept, parts = state
        yield block.index or 0, StateMessage(kept)
        if parts:
            yield from enumerate(combine(parts))

    def receive_reply(block: Block, received: list[Any]) -> T:
        kept, (reply,) = extract_state(received)
        return finish(block, kept, reply)

    gathered = states.exchange_messages(send_part, lambda _, received: extract_state(received))
    return gathered.exchange_messages(send_replies, receive_reply)


@dataclass(slots=True)
class VectorState[S]:
    """A vector temporarily paired with another state."""

    vector: np.ndarray
    state: S


def apply_product[S](
    states: DistributedState[S],
    direction: Direction,
    make_vector: Callable[[Block, S], np.ndarray],
    consume: Callable[[Block, S, np.ndarray], None],
) -> DistributedState[S]:
    """Multiply the vector from `make_vector` by the transition matrix, and pass it to `consume`.

    `make_vector` must return a new array, as it is overwritten. `consume` updates the state in
    place.
    """
    vector_state = states.convert_states(
        lambda block, state: VectorState(make_vector(block, state), state)
    )
    return vector_state.multiply_field("vector", direction).convert_states(
        partial(_consume_product, consume)
    )


def _consume_product[S](
    consume: Callable[[Block, S, np.ndarray], None], block: Block, vector_state: VectorState[S]
) -> S:
    """Pass the product in `vector_state` to `consume`, and return the inner state."""
    consume(block, vector_state.state, vector_state.vector)
    return vector_state.state

"""Breadth-first searches for the vertices that can reach the seeds, or can miss them."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hitspark.engine.operator import (
    Direction,
    DistributedState,
    Operator,
    VectorState,
    exchange_with_one_task,
)
from hitspark.engine.queries import Queries
from hitspark.kernels.csr import Csr
from hitspark.kernels.traversal import mark_reachable
from hitspark.store.adjacency import get_adjacency, make_adjacency_key
from hitspark.store.blocks import Block

# Each termination check costs a round trip to the driver.
_STEPS_BETWEEN_CHECKS = 3
_CHECKS_BEFORE_FLOOD_FILL = 5  # a search that lasts longer suggests a large diameter
_CHECKS_BEFORE_GATHERING = 12  # one that lasts even longer keeps crossing between the blocks
_BYTES_PER_GATHERED_ENTRY = 32


@dataclass(slots=True)
class Reachability:
    """Boolean masks of shape (vertices,) over a block's vertices."""

    is_seed: np.ndarray
    is_reaching: np.ndarray  # has a path to a seed
    can_miss: np.ndarray  # a walk from it may never hit a seed

    @property
    def is_reaching_non_seed(self) -> np.ndarray:
        """The non-seed vertices that can reach a seed."""
        return self.is_reaching & ~self.is_seed

    @property
    def is_uncertain(self) -> np.ndarray:
        """The vertices whose hit probability is strictly between 0 and 1."""
        return self.is_reaching & self.can_miss


@dataclass(slots=True)
class _Frontier:
    """A block's state in a breadth-first search that never enters a blocked vertex."""

    caller_state: Any
    direction: Direction  # FORWARD follows the arcs
    is_blocked: np.ndarray
    is_visited: np.ndarray
    frontier: np.ndarray


def compute_reachability(
    operator: Operator, seeds: Queries, symmetric: bool
) -> tuple[DistributedState[Reachability], int]:
    """Return the masks, and the number of vertices that can both hit and miss `seeds`."""

    def mark_seeds(block: Block) -> np.ndarray:
        is_seed = np.zeros(block.size, bool)
        is_seed[seeds.get_cells(block)[0]] = True
        return is_seed

    task_memory = operator.task_memory
    reaching, unreaching_count = attach_reached(
        operator.create_state(mark_seeds),
        lambda mask: (mask, mask),
        Direction.BACKWARD,
        task_memory,
    )
    states = reaching.convert_states(
        lambda _, search: Reachability(search.state, search.vector, ~search.vector)
    )
    if symmetric or not unreaching_count:  # on a symmetric graph, a walk never leaves its component
        return states, 0
    missing, _ = attach_reached(
        states, lambda masks: (masks.can_miss, masks.is_seed), Direction.BACKWARD, task_memory
    )
    states = missing.convert_states(lambda _, search: replace(search.state, can_miss=search.vector))
    return states, sum(
        states.gather_results(lambda _, reachability: int(reachability.is_uncertain.sum()))
    )


def attach_reached[S](
    states: DistributedState[S],
    get_masks: Callable[[S], tuple[np.ndarray, np.ndarray]],
    direction: Direction,
    task_memory: int,
) -> tuple[DistributedState[VectorState[S]], int]:
    """Return `states` with the mask that a search visits, and the count of unvisited vertices.

    `get_masks` returns a block's start vertices and its blocked ones.
    """

    def initialize_frontier(block: Block, state: S) -> _Frontier:
        is_start, is_blocked = get_masks(state)
        frontier = is_start.astype(float)[:, None]
        search = _Frontier(state, direction, is_blocked, is_start.copy(), frontier)
        # A flood fill is faster than products, unless it must first read the adjacency lists.
        key = make_adjacency_key(block, incoming=direction is Direction.BACKWARD)
        if block.index is None and key in block.store.cache:
            _flood_block(block, search)
            search.frontier[:] = 0
        return search

    searched, unvisited_count = _run_search(
        states.convert_states(initialize_frontier), direction, task_memory
    )
    return (
        searched.convert_states(lambda _, s: VectorState(s.is_visited, s.caller_state)),
        unvisited_count,
    )


def _run_search(
    states: DistributedState[_Frontier], direction: Direction, task_memory: int
) -> tuple[DistributedState[_Frontier], int]:
    """Run the search to completion, and return its states and the unvisited vertex count."""

    def count_vertices(block: Block, search: _Frontier) -> tuple[int, int, int]:
        entry_count = block.size + int(block.out_degree[~search.is_visited].sum())
        return int(search.frontier.sum()), int((~search.is_visited).sum()), entry_count

    for check_count in itertools.count():
        frontier_size, unvisited_count, entry_count = np.sum(
            states.gather_results(count_vertices), axis=0
        )
        if not frontier_size or not unvisited_count:
            break
        fits_one_task = _BYTES_PER_GATHERED_ENTRY * entry_count <= task_memory
        if check_count == _CHECKS_BEFORE_GATHERING and fits_one_task:
            states = exchange_with_one_task(states, _split_unvisited, _finish_search, _set_visited)
            continue
        for _ in range(_STEPS_BETWEEN_CHECKS):
            states = states.multiply_field("frontier", direction).map(_advance_frontier)
            if check_count >= _CHECKS_BEFORE_FLOOD_FILL:
                states = states.map(_flood_block)
    return states, unvisited_count


def _advance_frontier(_: Block, search: _Frontier) -> None:
    """Reduce the multiplied frontier to the unvisited, unblocked vertices, and visit those."""
    is_new = (search.frontier[:, 0] > 0) & ~search.is_visited & ~search.is_blocked
    search.is_visited |= is_new
    search.frontier[:, 0] = is_new


def _flood_block(block: Block, search: _Frontier) -> None:
    """Add to the frontier every vertex that the search reaches within the block."""
    starts = np.flatnonzero(search.frontier)
    if len(starts):
        is_closed = search.is_visited | search.is_blocked
        is_reached = is_closed.copy()
        arcs = get_adjacency(block, incoming=search.direction is Direction.BACKWARD)
        mark_reachable(arcs, block.start, starts, is_reached)
        is_new = is_reached & ~is_closed
        search.is_visited |= is_new
        search.frontier[is_new] = 1


def _split_unvisited(block: Block, search: _Frontier) -> tuple[_Frontier, tuple[np.ndarray, ...]]:
    """Return `search`, and its visited mask with the arcs that can reach other vertices."""
    rows = np.flatnonzero(~search.is_visited & ~search.is_blocked)
    arcs = get_adjacency(block, incoming=search.direction is Direction.FORWARD).take_rows(rows)
    return search, (search.is_visited, block.start + rows[arcs.row_indices], arcs.indices)


def _finish_search(parts: list[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """Return each block's final visited mask, from the parts of `_split_unvisited`."""
    is_visited, sources, targets = map(np.concatenate, zip(*parts, strict=True))
    indptr = np.append(0, np.bincount(targets, minlength=len(is_visited)).cumsum())
    incoming = Csr(indptr, sources[targets.argsort()], np.empty(0))
    mark_reachable(incoming, 0, np.flatnonzero(is_visited), is_visited)
    return np.split(is_visited, np.cumsum([len(part[0]) for part in parts[:-1]], dtype=int))


def _set_visited(_: Block, search: _Frontier, is_visited: np.ndarray) -> _Frontier:
    """Return the block's state at the end of the search."""
    return replace(search, is_visited=is_visited, frontier=np.zeros_like(search.frontier))

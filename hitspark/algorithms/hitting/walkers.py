"""Random-walk simulation on either plan, and per-vertex totals of first-visit gains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hitspark.engine.operator import DistributedState
from hitspark.engine.queries import Queries
from hitspark.kernels.hashing import hash_rows
from hitspark.kernels.walks import (
    TERMINATED,
    AliasTable,
    accumulate_path_gains,
    accumulate_walk_gains,
    advance_walks,
)
from hitspark.store.adjacency import get_alias_table
from hitspark.store.blocks import Block

_SET_SOURCE_ID = -1  # replaces the source vertex in the keys of walks from a set


class Walkers(NamedTuple):
    """The walkers that are in a block, as arrays of shape (walkers,)."""

    vertex: np.ndarray
    key: np.ndarray  # seeds the walker's random stream
    label: np.ndarray  # an identifier that the caller assigns

    def filter_by_mask(self, mask: np.ndarray) -> Walkers:
        """Return the walkers that `mask` selects, without a copy if it selects all."""
        return self if mask.all() else Walkers(*(column[mask] for column in self))


@dataclass
class WalkerState:
    """Base class of the block states that `simulate_walks` advances."""

    walkers: Walkers


RedirectCallback = Callable[[int, Walkers], None]


def generate_walk_keys(random_seed: int, sources: np.ndarray, walks: range) -> np.ndarray:
    """Return one key per source and walk, grouped by source. A key fully determines its walk."""
    streams = np.repeat(hash_rows(np.full(len(sources), random_seed), sources), len(walks))
    return hash_rows(streams, np.tile(np.arange(walks.start, walks.stop), len(sources)))


def sample_walk_starts(
    random_seed: int, sources: Queries, walks: range
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start vertices and the keys of the walks numbered `walks`, grouped by query."""
    if sources.has_single_vertices:
        keys = generate_walk_keys(random_seed, sources.vertices, walks)
        return np.repeat(sources.vertices, len(walks)), keys
    if len(sources) > 1:
        starts, query_keys = zip(
            *(sample_walk_starts(random_seed, query, walks) for query in sources.split_batches(1)),
            strict=True,
        )
        return np.concatenate(starts), np.concatenate(query_keys)
    keys = generate_walk_keys(random_seed, np.array([_SET_SOURCE_ID]), walks)
    # Each 64-bit key doubles as the uniform draw that picks the start by weight.
    member_indices = np.searchsorted(np.cumsum(sources.weights)[:-1], keys / 2.0**64, side="right")
    return sources.vertices[member_indices], keys


def simulate_walks[W: WalkerState](
    states: DistributedState[W],
    steps: int,
    on_arrival: Callable[[int, Block, W], None],
    redirect: RedirectCallback | None = None,
) -> DistributedState[W]:
    """Advance all walkers by `steps` steps, which are numbered from 1.

    After each step, `redirect(step, walkers)` may change the walkers' new vertices in place.
    `on_arrival(step, block, state)` is then called once the walkers have moved to their blocks.
    """
    for step in range(1, steps + 1):
        states = (
            states.map(partial(_advance_walkers, step, redirect))
            .move_rows("walkers")
            .map(partial(on_arrival, step))
        )
    return states


def _advance_walkers(
    step: int, redirect: RedirectCallback | None, block: Block, state: WalkerState
) -> None:
    """Advance a block's walkers by one step, and drop those that terminate."""
    vertices, keys, _ = state.walkers
    if len(vertices):
        advance_walks(get_alias_table(block), block.start, vertices, keys, step)
        if redirect:
            redirect(step, state.walkers)
        state.walkers = state.walkers.filter_by_mask(vertices != TERMINATED)


class FirstVisits:
    """Per-vertex totals of the first-visit gains of one query's walks, with an O(1) reset.

    Walks are numbered consecutively across resets. Column 0 of `_totals` has the number of the last
    walk that visited the vertex, so a row is stale if that is at most `_stale_walk_count`. Column 1
    has the sum of the gains, and column 2, if `with_squares`, the sum of their squares.
    """

    def __init__(self, vertex_count: int, with_squares: bool = False) -> None:
        self._totals = np.zeros((vertex_count, 3 if with_squares else 2))
        self._visited = np.empty(vertex_count + 1, np.int64)
        self._stale_walk_count = self._visited_count = self.walk_count = 0

    @property
    def visited(self) -> np.ndarray:
        """The vertices visited since the last reset."""
        return self._visited[: self._visited_count]

    def reset_totals(self) -> None:
        """Mark all totals as stale."""
        self._stale_walk_count += self.walk_count
        self._visited_count = self.walk_count = 0

    def add_walks(
        self, alias_table: AliasTable, starts: np.ndarray, keys: np.ndarray, gains: np.ndarray
    ) -> None:
        """Simulate and add walks on the full graph. A first visit at step t gains `gains[t]`."""
        self._visited_count = accumulate_walk_gains(
            alias_table, starts, keys, *self._get_kernel_arguments(gains)
        )
        self.walk_count += len(starts)

    def add_paths(self, paths: np.ndarray, gains: np.ndarray) -> None:
        """Add recorded walks. `paths` has a row per walk and a column per step, from step 0."""
        self._visited_count = accumulate_path_gains(paths, *self._get_kernel_arguments(gains))
        self.walk_count += len(paths)

    def get_totals(self, vertices: np.ndarray) -> np.ndarray:
        """Return a row per vertex: the sum of its gains and, if tracked, of their squares."""
        rows = self._totals.take(vertices, axis=0)
        return rows[:, 1:] * (rows[:, :1] > self._stale_walk_count)

    def get_visited_gains(self, vertices: np.ndarray) -> np.ndarray:
        """Return the total gains of `vertices`, which must all be in `visited`."""
        return self._totals.ravel().take(self._totals.shape[1] * vertices + 1)

    def _get_kernel_arguments(
        self, gains: np.ndarray
    ) -> tuple[int, int, np.ndarray, np.ndarray, np.ndarray, int]:
        """Return the trailing arguments that both accumulation kernels take."""
        previous_walk_count = self._stale_walk_count + self.walk_count
        return (
            previous_walk_count,
            self._stale_walk_count,
            gains,
            self._totals,
            self._visited,
            self._visited_count,
        )

"""The return table: each vertex's probability of a first return at step 1, 2, ...

It is exact for two steps and sampled beyond, and is cached in the store's `derived` directory.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pyarrow as pa

from hitspark import defaults
from hitspark.algorithms.hitting.sweeper import compute_first_returns, compute_return_probabilities
from hitspark.algorithms.hitting.walkers import (
    Walkers,
    WalkerState,
    generate_walk_keys,
    simulate_walks,
)
from hitspark.engine.jobs import map_with_operator
from hitspark.engine.operator import Operator
from hitspark.engine.plans import Plan
from hitspark.errors import InputError, format_count
from hitspark.filesystem.checksummed_parquet import (
    CORRUPTION_ERRORS,
    read_checksummed,
    write_checksummed,
)
from hitspark.filesystem.files import Location
from hitspark.filesystem.publish import AtomicOutput
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.logs import log, log_warning
from hitspark.runners.progress import track_progress
from hitspark.store.adjacency import read_matrix
from hitspark.store.blocks import Block

FORMAT_VERSION = 1
_SUCCESS_MARKER = "_SUCCESS"
_MAX_EXACT_WORK = 1e11  # vertices * arcs * steps; a few seconds
_WALKERS_PER_ROUND = 1 << 19  # limits a task's memory
_FILE_PREFIX = "from-"  # followed by the file's first vertex


@dataclass(frozen=True)
class ReturnTable:
    """A directory of Parquet files with each vertex's first-return probability at each step."""

    directory: Location
    step_count: int

    def read(self, block: Block) -> np.ndarray:
        """Return the block's probabilities, of shape (step_count, vertices)."""
        try:
            names = [
                name for name in self.directory.list_file_sizes() if name.startswith(_FILE_PREFIX)
            ]
            first_vertices = [
                int(name.removeprefix(_FILE_PREFIX).partition(".")[0]) for name in names
            ]
            is_in_block = block.contains_vertices(np.array(first_vertices))
            parts = [np.empty((self.step_count, 0))]
            for name in np.array(names)[is_in_block]:
                parts.append(np.array(read_checksummed(self.directory / name).columns))
            return np.concatenate(parts, axis=1).reshape(self.step_count, block.size)
        except CORRUPTION_ERRORS:
            raise InputError(f"the return table {self.directory} is damaged; delete it") from None


@contextmanager
def open_sampled_return_table(
    plan: Plan, steps: int, walk_count: int, random_seed: int
) -> Iterator[ReturnTable]:
    """Yield a cached table of at least `steps` steps, or sample and cache a new one.

    `walk_count` is per vertex. If the store is not writable, the table is temporary.
    """
    store = plan.store
    derived = store.location / "derived"
    steps = max(steps, 2)
    stem = (
        f"returns-v{FORMAT_VERSION}-{store.fingerprint[:12]}"
        f"-walks{walk_count}-seed{random_seed}-steps"
    )
    matches = (
        re.fullmatch(rf"{stem}(\d+)/{_SUCCESS_MARKER}", name) for name in derived.list_file_sizes()
    )
    if cached_steps := [int(match[1]) for match in matches if match and int(match[1]) >= steps]:
        log.info("using the store's return table")
        yield ReturnTable(derived / f"{stem}{min(cached_steps)}", min(cached_steps))
        return

    log.info(
        "sampling a return table (first-return probabilities) with "
        f"{format_count(walk_count, 'walk')} per vertex; a prepared store caches it"
    )
    sampler = _ReturnSampler(steps, walk_count, random_seed)
    directory = derived / f"{stem}{steps}"
    try:
        derived.make_directory()
        directory.make_staging_path().make_directory().remove_if_exists()
    except OSError:
        log_warning(
            "cache-not-writable",
            f"cannot write to {store.location}, so the return table is not cached",
        )
        with create_temporary_directory(plan.runner.make_scratch_path()) as scratch:
            sampler.write(plan, (scratch / directory.name).make_directory())
            yield ReturnTable(scratch / directory.name, steps)
        return
    try:
        output = AtomicOutput(directory, False, "a return table", _SUCCESS_MARKER)
        with output.stage_write() as staging_path:
            sampler.write(plan, staging_path)
    except InputError:
        # If the marker exists, a concurrent run has just written the same table.
        if not (directory / _SUCCESS_MARKER).exists():
            raise
    yield ReturnTable(directory, steps)


@contextmanager
def open_return_table(plan: Plan, steps: int, random_seed: int) -> Iterator[ReturnTable]:
    """Yield a temporary exact table if the graph is small, and otherwise a sampled one."""
    store = plan.store
    steps = max(steps, 2)
    if store.vertex_count * max(store.arc_count, store.vertex_count) * steps > _MAX_EXACT_WORK:
        with open_sampled_return_table(plan, steps, defaults.RETURN_WALKS, random_seed) as table:
            yield table
        return

    def compute_probabilities() -> np.ndarray:
        with track_progress(
            plan.runner, "computing returns", store.vertex_count, "vertices"
        ) as progress_counter:
            return compute_first_returns(
                compute_return_probabilities(plan.runner, store, steps, progress_counter)
            )

    # An open graph keeps them for its later calls.
    probabilities = store.cache.get_or_create(f"first-returns-{steps}", compute_probabilities)
    with create_temporary_directory(plan.runner.make_scratch_path()) as scratch:
        directory = (scratch / f"returns-exact-steps{steps}").make_directory()
        for start, stop in pairwise(np.unique(store.block_starts).tolist()):
            _write_probabilities(directory, start, probabilities[:, start:stop])
        yield ReturnTable(directory, steps)


def _write_probabilities(directory: Location, first_vertex: int, probabilities: np.ndarray) -> None:
    """Write `probabilities`, of shape (steps, vertices), for the vertices from `first_vertex`."""
    names = [f"step_{step + 1}" for step in range(len(probabilities))]
    table = pa.table(list(probabilities), names)
    path = directory / f"{_FILE_PREFIX}{first_vertex:012d}.parquet"
    write_checksummed(path, table.schema, [table])


@dataclass
class _ReturnWalkers(WalkerState):
    """A block's walkers, labeled with their start vertex, and their return counts."""

    counts: np.ndarray  # first returns, of shape (steps, vertices in the span)


@dataclass(frozen=True)
class _ReturnSampler:
    """Samples a return table from `walk_count` walks per vertex."""

    step_count: int
    walk_count: int
    random_seed: int

    def write(self, plan: Plan, directory: Location) -> None:
        """Write the table and its success marker to `directory`."""
        store = plan.store
        span_size = max(_WALKERS_PER_ROUND // self.walk_count, 1)
        spans = [
            (block_index, range(start, min(start + span_size, stop)))
            for block_index, stop in enumerate(store.block_starts[1:].tolist())
            for start in range(store.block_starts[block_index], stop, span_size)
        ]
        with track_progress(
            plan.runner, "sampling returns", len(spans) * self.step_count, "steps"
        ) as progress_counter:
            map_with_operator(plan, spans, partial(self._write_span, directory), progress_counter)
        with (directory / _SUCCESS_MARKER).create_atomically():
            pass

    def _write_span(
        self, directory: Location, operator: Operator, block_span: tuple[int, range]
    ) -> None:
        """Sample and write one file. `block_span` is a block index and a vertex range within it."""
        block_index, span = block_span

        def contains_span(block: Block) -> bool:
            return block.index in (None, block_index)

        def start_walkers(block: Block) -> _ReturnWalkers:
            origins = np.arange(span.start, span.stop if contains_span(block) else span.start)
            vertices = np.repeat(origins, self.walk_count)
            # The inverted seed makes these walks independent of any query's walks.
            keys = generate_walk_keys(~self.random_seed, origins, range(self.walk_count))
            counts = np.zeros((self.step_count, len(origins)))
            return _ReturnWalkers(Walkers(vertices, keys, vertices.copy()), counts)

        def count_returns(step: int, _: Block, state: _ReturnWalkers) -> None:
            vertices, _key, origin = state.walkers
            has_returned = vertices == origin
            state.counts[step - 1] = np.bincount(
                vertices[has_returned] - span.start, minlength=state.counts.shape[1]
            )
            state.walkers = state.walkers.filter_by_mask(~has_returned)

        def write_probabilities(block: Block, state: _ReturnWalkers) -> None:
            if contains_span(block):
                owner = Block(block.store, block_index)
                columns = slice(span.start - owner.start, span.stop - owner.start)
                exact = compute_short_returns(owner)[:, columns]
                # Distribute the remaining probability over the walks that outlast two steps.
                unreturned_count = np.maximum(self.walk_count - state.counts[:2].sum(axis=0), 1)
                sampled = state.counts[2:] / unreturned_count * np.maximum(1 - exact.sum(axis=0), 0)
                _write_probabilities(directory, span.start, np.vstack([exact, sampled]))

        simulate_walks(
            operator.create_state(start_walkers), self.step_count, count_returns
        ).gather_results(write_probabilities)


def compute_short_returns(block: Block) -> np.ndarray:
    """Return the exact first-return probabilities at steps 1 and 2, of shape (2, vertices)."""
    store = block.store
    block_index = block.index or 0

    def build_probabilities() -> dict[str, np.ndarray]:
        outgoing, incoming = (
            read_matrix(store, block_index, is_incoming) for is_incoming in (False, True)
        )
        outgoing.data *= np.repeat(block.inverse_out_weight, np.diff(outgoing.indptr))
        owners = store.find_blocks(incoming.indices)
        for owner in np.unique(owners).tolist():
            out_weight = store.read_vertices(owner)["out_weight"].to_numpy()
            is_owned = owners == owner
            incoming.data[is_owned] /= out_weight[
                incoming.indices[is_owned] - store.block_starts[owner]
            ]
        loop_probability = block.loop_probability
        second_step = np.maximum(outgoing.multiply(incoming).sum(axis=1) - loop_probability**2, 0)
        return {"probabilities": np.append(loop_probability, second_step)}

    arrays = store.cache.get_arrays(f"short-returns-{block_index}", build_probabilities)
    return arrays["probabilities"].reshape(2, block.size)

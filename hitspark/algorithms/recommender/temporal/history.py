"""Snapshots of a graph at earlier times, the links that followed, and time-decayed link counts.

    count(j) = Σ over the arcs into j of 2 ** -(age / half-life)

A random validation split would leak the future into training. So temporal models are trained on
snapshots at earlier cutoffs, and evaluated on the links that came next. The half-lives and the
cutoffs were tuned on windows that end at 90% of MovieTweetings, CollegeMsg and MathOverflow.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import scipy.sparse
from scipy.sparse import csr_array

from hitspark.algorithms.evaluation.holdout import sample_block_vertices, select_sample_rows
from hitspark.algorithms.evaluation.popularity import evaluate_popular_items
from hitspark.algorithms.evaluation.queries import HeldOutQueries
from hitspark.algorithms.evaluation.top_k import RankingMetrics
from hitspark.engine.queries import Queries, is_in_subset
from hitspark.io.time_scale import TimeScale
from hitspark.kernels.hashing import hash_rows
from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import read_arcs
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.cache import NamedArrays
from hitspark.store.derive import derive_store
from hitspark.store.lookup import lookup_ids
from hitspark.store.store import Store, TimeMetadata

# Each vertex has one link count for each entry: the time column that gives an arc's age, and the
# decay rate, in half-lives per time span of the graph.
COUNT_DECAYS = [
    *(("last_time", decay_rate) for decay_rate in (0, 8, 32, 128, 512)),
    ("first_time", 32),
    ("first_time", 128),
]
# Indices into COUNT_DECAYS.
NO_DECAY_INDEX = 0
RECENT_DECAY_INDICES = range(1, 5)
DEFAULT_DECAY_INDEX = 2

_CUTOFF_QUANTILES = 0.9, 0.95  # of the arcs' first times
_SPAN_START_QUANTILE = 0.01  # earlier times may be outliers, and do not count toward the span
_SAMPLED_ARCS = 100_000  # from which the quantiles are estimated

MIN_PRIOR = 1e-36  # still a normal float32


class Cutoff(NamedTuple):
    """A temporal split: training arcs precede `time`, and validation arcs then precede `until`."""

    time: float = math.inf
    until: float = math.inf


NO_CUTOFF = Cutoff()


@dataclass(frozen=True)
class GraphHistory:
    """A store with timestamps, and the cutoffs to train on, of which there may be none."""

    store: Store
    times: TimeMetadata
    time_span: float  # in the store's time unit, without early outliers
    cutoffs: tuple[Cutoff, ...]

    @staticmethod
    def from_store(runner: Runner, store: Store) -> GraphHistory:
        """Choose the time span and the cutoffs from a sample of the arcs' first times."""
        times = store.manifest.times
        assert times
        first_times = sample_first_times(runner, store)
        quantiles = np.array([_SPAN_START_QUANTILE, *_CUTOFF_QUANTILES])
        positions = (len(first_times) * quantiles).astype(int)
        span_start, *quantile_times = first_times[positions].tolist()

        # At least one arc must precede a cutoff.
        valid_times = first_times[first_times > first_times[0]]
        cutoff_times = []
        if len(valid_times):
            cutoff_times = sorted({max(time, float(valid_times[0])) for time in quantile_times})
        cutoffs = tuple(starmap(Cutoff, pairwise([*cutoff_times, math.inf])))
        return GraphHistory(store, times, (times.last - span_start) or 1.0, cutoffs)

    def format_half_life(self, decay_index: int) -> str:
        """Return the half-life of `COUNT_DECAYS[decay_index]` as a readable duration."""
        _, decay_rate = COUNT_DECAYS[decay_index]
        return TimeScale(self.times.unit).format_duration(self.time_span / decay_rate)

    def get_decayed_counts(self, cutoff: Cutoff, block: Block) -> np.ndarray:
        """Return the cached decayed in-degrees at `cutoff`, of shape (vertices, COUNT_DECAYS)."""

        def count_arcs(block_index: int) -> np.ndarray:
            arcs = self._read_arcs_before(cutoff, block_index, incoming=not self.times.both_ways)
            size = Block(self.store, block_index).size
            counts = []
            for time_column, decay_rate in COUNT_DECAYS:
                weights = np.exp2(-decay_rate * self._compute_ages(cutoff, arcs, time_column))
                counts.append(np.bincount(arcs["row"], weights, size))
            return np.column_stack(counts)

        def build_arrays() -> NamedArrays:
            counts = np.vstack([count_arcs(block_index) for block_index in block.block_indices])
            return {"counts": counts.astype(float).ravel()}

        arrays = self.store.cache.get_arrays(
            f"counts-{cutoff.time!r}-{self.time_span!r}-{block.cache_key}", build_arrays
        )
        return arrays["counts"].reshape(block.size, len(COUNT_DECAYS))

    def open_snapshot(
        self, runner: Runner, cutoff: Cutoff, symmetrize: bool, decay_rate: int = 0
    ) -> AbstractContextManager[Store]:
        """Open a temporary store of the arcs before `cutoff`, symmetrized if `symmetrize`.

        An arc's weight halves `decay_rate` times over the time span. Stored weights that are
        already decayed would leak times after the cutoff, so they are ignored.
        """
        use_weights = self.store.manifest.weighted and not self.times.half_life

        def build_matrix(block_index: int, incoming: bool) -> csr_array:
            arcs = self._read_arcs_before(cutoff, block_index, incoming)
            weights = arcs["weight"] if use_weights else np.ones(len(arcs["row"]))
            ages = np.minimum(self._compute_ages(cutoff, arcs, "last_time"), 1)
            weights = weights * np.exp2(-decay_rate * ages)
            shape = Block(self.store, block_index).size, self.store.vertex_count
            return csr_array((weights, (arcs["row"], arcs["end"])), shape)

        def build_block_arcs(block_index: int) -> csr_array:
            outgoing = build_matrix(block_index, incoming=False)
            if symmetrize and not self.times.both_ways:
                return outgoing.maximum(build_matrix(block_index, incoming=True))
            return outgoing

        return derive_store(
            runner,
            self.store,
            build_block_arcs,
            times=None,
            symmetric=symmetrize or self.times.both_ways,
            weighted=use_weights or decay_rate > 0,
        )

    def sample_queries(
        self,
        runner: Runner,
        cutoff: Cutoff,
        query_vertices: range,
        sample_size: int,
        random_seed: int,
    ) -> HeldOutQueries:
        """Sample up to `sample_size` `query_vertices` with links before and after `cutoff`."""
        store = self.store

        def sample_block(block_index: int) -> tuple[pa.Table, csr_array, csr_array]:
            """Return the block's sample, with its training links and its validation links."""
            arcs = read_arcs(store, block_index, incoming=False, with_times=True)
            start = store.block_starts[block_index]
            size = Block(store, block_index).size
            rows, first_times = arcs["row"], arcs["first_time"]
            is_old = first_times < cutoff.time
            is_next = ~is_old & (first_times < cutoff.until) & (rows + start != arcs["end"])
            has_old = np.bincount(rows[is_old], minlength=size) > 0
            has_next = np.bincount(rows[is_next], minlength=size) > 0
            eligible = start + np.flatnonzero(has_old & has_next)
            eligible = eligible[is_in_subset(eligible, query_vertices)]
            sample = sample_block_vertices(pa.table({"index": eligible}), random_seed, sample_size)
            sample_positions = np.full(size, -1)
            sample_positions[sample["index"].to_numpy() - start] = np.arange(len(sample))

            def build_link_matrix(arc_mask: np.ndarray) -> csr_array:
                arc_mask = arc_mask & (sample_positions[rows] >= 0)
                cells = sample_positions[rows[arc_mask]], arcs["end"][arc_mask]
                return csr_array(
                    (np.ones(len(cells[0]), bool), cells), (len(sample), store.vertex_count)
                )

            return sample, build_link_matrix(is_old), build_link_matrix(is_next)

        samples, old_links, next_links = zip(
            *run_block_tasks(runner, store, sample_block), strict=True
        )
        merged = pa.concat_tables(samples)
        selected = select_sample_rows(merged, sample_size)
        vertices = merged["index"].to_numpy()[selected]
        queries = Queries.from_vertices(vertices, lookup_ids(runner, store, vertices))
        return HeldOutQueries(
            **vars(queries),
            links=scipy.sparse.vstack(old_links, format="csr")[selected],
            held_out=scipy.sparse.vstack(next_links, format="csr")[selected],
        )

    def _compute_ages(
        self, cutoff: Cutoff, arcs: dict[str, np.ndarray], time_column: str
    ) -> np.ndarray:
        """Return each arc's age at `cutoff`, as a fraction of the time span.

        An arc whose `time_column` is past the cutoff uses its first time instead.
        """
        times = np.where(arcs[time_column] < cutoff.time, arcs[time_column], arcs["first_time"])
        return (min(cutoff.time, self.times.last) - times) / self.time_span

    def _read_arcs_before(
        self, cutoff: Cutoff, block_index: int, incoming: bool
    ) -> dict[str, np.ndarray]:
        """Return the columns of the block's arcs that first appear before `cutoff`."""
        arcs = read_arcs(self.store, block_index, incoming, with_times=True)
        is_before = arcs["first_time"] < cutoff.time
        if is_before.all():
            return arcs
        return {name: column[is_before] for name, column in arcs.items()}


def sample_first_times(runner: Runner, store: Store) -> np.ndarray:
    """Return the sorted first times of a sample of the arcs, skipping relations without times."""
    times = store.manifest.times
    assert times
    max_hash = np.uint64(min(2**64 * _SAMPLED_ARCS // store.arc_count, 2**64 - 1))

    def sample_block(block_index: int) -> np.ndarray:
        arcs = read_arcs(store, block_index, incoming=False, with_times=True)
        hashes = hash_rows(arcs["row"] + store.block_starts[block_index], arcs["end"])
        return arcs["first_time"][(hashes <= max_hash) & (arcs["first_time"] >= times.first)]

    first_times = np.sort(np.concatenate(run_block_tasks(runner, store, sample_block)))
    return first_times if len(first_times) else np.array([times.first])


def get_decayed_count(
    history: GraphHistory, cutoff: Cutoff, decay_index: int, block: Block
) -> np.ndarray:
    """Return each vertex's link count at `cutoff` under `COUNT_DECAYS[decay_index]`."""
    return history.get_decayed_counts(cutoff, block)[:, decay_index]


def compute_recent_popularity(history: GraphHistory, decay_index: int, block: Block) -> np.ndarray:
    """Return each vertex's decayed link count. Where it underflows, the plain count breaks ties."""
    counts = history.get_decayed_counts(NO_CUTOFF, block)
    return np.maximum(counts[:, decay_index], 2 * MIN_PRIOR * counts[:, NO_DECAY_INDEX])


def select_trend_decay(
    runner: Runner, history: GraphHistory, cutoff: Cutoff, queries: HeldOutQueries, among: range
) -> tuple[int, RankingMetrics]:
    """Return the decay index that best predicts the links after `cutoff`, and its metrics.

    `DEFAULT_DECAY_INDEX` wins a tie.
    """
    metrics = {}
    for decay_index in dict.fromkeys([DEFAULT_DECAY_INDEX, *RECENT_DECAY_INDICES]):
        get_count = partial(get_decayed_count, history, cutoff, decay_index)
        metrics[decay_index] = evaluate_popular_items(
            runner, history.store, get_count, queries, among
        )
    return max(metrics.items(), key=lambda item: round(item[1].objective.mean(), 9))

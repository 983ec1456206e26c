"""Reverse pushes for the columns of some targets, in a task that holds the full graph."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hitspark.engine.queries import VertexSubset, build_subset_mask
from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.reverse_push import (
    EntryFilter,
    PushSchedule,
    PushWorkspace,
    find_max_degree_neighbors,
    push_targets,
)
from hitspark.store.adjacency import as_unsigned_csr, get_adjacency, get_reverse_arcs
from hitspark.store.blocks import Block
from hitspark.store.cache import NamedArrays

_TYPICAL_DEGREE = 20.0  # a vertex of higher degree gets a lower forward threshold
_MIN_FORWARD_FACTOR = 2.5  # times the threshold; a smaller entry is seldom in a row's top k
_THRESHOLD_MARGIN = 3.0  # the k-th score should be this many times the threshold
_REVERSE_ENTRIES_PER_RANK = 3  # kept per rank of the top k, when both directions count
_INITIAL_CAPACITY = 1 << 20
_TARGETS_PER_BATCH = 4096


class PushedColumns(NamedTuple):
    """The selected entries of some targets' columns."""

    targets: np.ndarray
    rows: np.ndarray  # the source vertex of each forward entry
    forward_entries: np.ndarray  # packed, with the target as the column
    reverse_counts: np.ndarray  # the number of reverse entries of each target
    reverse_entries: np.ndarray  # packed, with the walk's source as the column
    reverse_cutoffs: np.ndarray  # each target's largest omitted reverse entry
    return_values: np.ndarray  # of shape (targets, steps), if requested


@dataclass(frozen=True)
class PushConfig:
    """A score that sums the gains of a walk's visits, and the rows to compute for it."""

    compute_gains: Callable[[float], tuple[np.ndarray, float]]  # tolerance -> (gains, remainder)
    is_absorbing: bool  # whether only a first visit gains, and a vertex is not in its own row
    has_forward: bool  # whether walks from the query to the neighbor count
    has_reverse: bool  # whether walks from the neighbor to the query count
    top: int
    query_vertices: range  # the vertices that get rows
    among: VertexSubset | None = None
    get_excluded: Callable[[Block], Csr] | None = None
    threshold: float = 0.0036  # relative to the gain at each step

    @property
    def schedule(self) -> PushSchedule:
        """The gain and the push threshold of each step, from a walk's last step to its first."""
        gains = self.compute_gains(self.threshold / 2)[0][::-1].copy()
        return PushSchedule(gains, self.threshold * gains, self.is_absorbing)

    @property
    def absolute_threshold(self) -> float:
        """The threshold in score units, which is `threshold` times the first gain."""
        return self.threshold * float(self.compute_gains(1 / 2)[0][0])

    @property
    def error_bounds(self) -> np.ndarray:
        """The maximum underestimate of a value, after each step."""
        return self.compute_gains(self.threshold / 2)[1] + np.append(
            0, np.cumsum(self.schedule.thresholds[:-1])
        )

    @property
    def min_forward_score(self) -> float:
        """The smallest forward entry that is emitted."""
        return _MIN_FORWARD_FACTOR * self.absolute_threshold

    def push_columns(
        self, full_graph: Block, targets: np.ndarray, with_returns: bool = False
    ) -> Iterator[PushedColumns]:
        """Push from each of `targets`, and yield the entries in batches.

        `with_returns` also records each target's own value at each step. The workspace and the
        output buffers grow when they are too small.
        """
        store = full_graph.store
        schedule = self.schedule
        arcs = get_reverse_arcs(full_graph)
        entry_filter = self._build_entry_filter(full_graph)
        capacity = _INITIAL_CAPACITY
        workspace = PushWorkspace.from_capacity(full_graph.size, capacity, store.manifest.weighted)
        while len(targets):
            batch = targets[:_TARGETS_PER_BATCH]
            rows = np.empty(capacity, np.uint32)
            forward_entries, reverse_entries = np.empty((2, capacity), np.uint64)
            reverse_ends = np.zeros(len(batch), np.int64)
            reverse_cutoffs = np.zeros(len(batch), np.float32)
            return_values = np.zeros((len(batch) if with_returns else 1, len(schedule.gains)))
            completed_count, forward_count, is_workspace_full = push_targets(
                arcs,
                schedule,
                entry_filter,
                as_read_only(batch.astype(np.int64)),
                workspace,
                rows,
                forward_entries,
                reverse_entries,
                reverse_ends,
                reverse_cutoffs,
                return_values,
            )
            if completed_count:
                reverse_counts = np.diff(reverse_ends[:completed_count], prepend=0).astype(
                    np.uint32
                )
                yield PushedColumns(
                    batch[:completed_count],
                    rows[:forward_count],
                    forward_entries[:forward_count],
                    reverse_counts,
                    reverse_entries[: reverse_ends[completed_count - 1]],
                    reverse_cutoffs[:completed_count],
                    return_values[:completed_count],
                )
            if is_workspace_full:
                workspace = PushWorkspace.from_capacity(
                    full_graph.size, 4 * len(workspace.indices), store.manifest.weighted
                )
            elif not completed_count:
                capacity *= 4
            targets = targets[completed_count:]

    def _build_entry_filter(self, full_graph: Block) -> EntryFilter:
        """Return the kernel's rule for which entries of a column to emit."""
        is_bidirectional = self.has_forward and self.has_reverse
        is_symmetric = full_graph.store.manifest.symmetric
        reverse_count = 0
        if self.has_reverse:
            reverse_count = self.top * (_REVERSE_ENTRIES_PER_RANK if is_bidirectional else 1)
        candidates = (
            np.empty(0, bool) if self.among is None else build_subset_mask(full_graph, self.among)
        )
        no_rows = Csr(np.empty(0, int), np.empty(0, np.int32), np.empty(0))
        return EntryFilter(
            self.min_forward_score if self.has_forward else np.inf,
            _TYPICAL_DEGREE,
            reverse_count,
            self.min_forward_score if is_bidirectional and not is_symmetric else np.inf,
            is_bidirectional,
            self.top,
            0.0 if is_bidirectional and is_symmetric else _THRESHOLD_MARGIN,
            as_read_only(candidates),
            as_unsigned_csr(self.get_excluded(full_graph) if self.get_excluded else no_rows),
        )


def order_by_locality(full_graph: Block) -> np.ndarray:
    """Return the vertices grouped by nearby hubs, so that consecutive pushes share cache."""

    def build_order() -> NamedArrays:
        hubs = np.empty(full_graph.size, np.int64)
        find_max_degree_neighbors(
            as_unsigned_csr(get_adjacency(full_graph, incoming=True, persist=True)), hubs
        )
        return {
            "order": np.argsort(hubs[hubs] * full_graph.size + hubs, kind="stable").astype(
                np.uint32
            )
        }

    return full_graph.store.cache.get_arrays("by-neighbourhood", build_order)["order"]

"""A block's pruned rows, and their aggregation over the block's arcs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.pruned_rows import (
    AggregationTerms,
    PrunedRows,
    aggregate_rows,
    count_terms,
    pack_entries,
)
from hitspark.runners.threads import map_on_threads
from hitspark.store.blocks import Block

_TERMS_PER_SPAN = 1 << 24  # some tens of milliseconds
_EMPTY = np.empty(0)


def make_empty_rows(row_count: int = 0) -> PrunedRows:
    """Return `row_count` rows with no entries."""
    zero_offsets = np.zeros(row_count, np.int64)
    return PrunedRows(zero_offsets, zero_offsets, np.empty(0, np.uint64), np.zeros(row_count))


def make_diagonal_rows(block: Block, values: np.ndarray) -> PrunedRows:
    """Return the block's rows of a diagonal matrix. Zeros in `values` are omitted."""
    rows = np.arange(block.size)
    entries = pack_entries(block.start + rows, values)
    return PrunedRows(rows, rows + (values != 0), entries, np.zeros(block.size))


@dataclass
class RowState:
    """The base class of a state that has a pruned row for each vertex."""

    rows: PrunedRows


class JoinedRows(NamedTuple):
    """A block's arcs, with the rows of the vertices that they lead to."""

    arcs: Csr  # its column indices are row indices of `table`
    table: PrunedRows
    scales: np.ndarray = _EMPTY  # for each row of the table


def join_identity(table: PrunedRows) -> JoinedRows:
    """Join each vertex with its own row of `table`, to scale or prune it or add it to another."""
    rows = np.arange(len(table.starts) + 1)
    return JoinedRows(Csr(rows, rows[:-1].astype(np.uint32), _EMPTY), table)


class AggregatedRows(NamedTuple):
    """A block's new pruned rows, and the sums that returned to each vertex's own column."""

    rows: PrunedRows
    diagonal_sums: np.ndarray  # the sum in each row's own column, before the diagonal was set
    returned_loss: np.ndarray


@dataclass(frozen=True)
class Pruner:
    """The pruning settings: each row keeps its `keep` largest entries."""

    keep: int
    truncation_tolerance: float  # the relative error allowed when truncating an infinite series
    thread_count: int = 1  # that a task may use
    is_local: bool = False  # whether all tasks share a machine

    def aggregate_rows(
        self,
        block: Block,
        joined: JoinedRows,
        factors: np.ndarray | float,
        *,
        capacity: np.ndarray | int | None = None,
        addend: PrunedRows | None = None,
        diagonal: np.ndarray | float = 0.0,
        is_absorbing: bool = False,
        excluded: Csr | None = None,
        jaccard_degrees: np.ndarray = _EMPTY,
        is_signed: bool = False,
    ) -> AggregatedRows:
        """Return each vertex's weighted sum of joined rows, times `factors`, pruned to `capacity`.

        `factors`, `capacity` and `diagonal` are scalars or have shape (block vertices,). `capacity`
        defaults to `keep`, and 0 skips the row. `addend` holds rows to add, and `excluded` the
        columns to exclude. `diagonal` is added in each row's own column, or replaces it if
        `is_absorbing`. `jaccard_degrees` converts common-neighbor counts to Jaccard indices, and
        `is_signed` keeps negative entries.
        """
        arcs = _to_kernel_csr(joined.arcs)
        table = joined.table
        column_count = block.store.vertex_count
        term_counts = (
            np.ones(block.size, np.int64) if addend is None else addend.ends - addend.starts + 1
        )
        count_terms(arcs, table.ends - table.starts, term_counts)
        capacity = np.minimum(
            term_counts, np.minimum(self.keep if capacity is None else capacity, column_count)
        )
        term_counts[capacity == 0] = 0
        starts = np.cumsum(capacity + 1) - capacity - 1
        entries = np.empty(int(capacity.sum()) + block.size, np.uint64)
        output = PrunedRows(starts, starts.copy(), entries, np.zeros(block.size))
        terms = AggregationTerms(
            _broadcast_to_rows(block, factors),
            as_read_only(joined.scales),
            freeze_rows(make_empty_rows() if addend is None else addend),
            _broadcast_to_rows(block, diagonal),
            is_absorbing,
            _to_kernel_csr(excluded or Csr(starts[:0], arcs.indices[:0], _EMPTY)),
            as_read_only(jaccard_degrees.astype(float)),
            block.start,
            is_signed,
        )
        returns = np.zeros((2, block.size))
        spans = self.split_work(term_counts)

        def aggregate_span(span_index: int) -> None:
            span = spans[span_index]
            aggregate_rows(
                arcs,
                freeze_rows(table),
                terms,
                term_counts,
                capacity,
                column_count,
                span,
                output,
                returns,
            )

        map_on_threads(aggregate_span, len(spans), self.thread_count)
        return AggregatedRows(output, *returns)

    def split_work(self, row_costs: np.ndarray) -> list[tuple[int, int]]:
        """Return (start, stop) spans of rows with similar total `row_costs`, for the threads."""
        cumulative_work = np.cumsum(row_costs)
        total = int(cumulative_work[-1]) if len(row_costs) else 0
        span_count = self.thread_count * (1 + total // (self.thread_count * _TERMS_PER_SPAN))
        boundaries = np.searchsorted(
            cumulative_work, total * np.arange(1, span_count) // span_count
        ).tolist()
        return list(zip([0, *boundaries], [*boundaries, len(row_costs)], strict=True))


def freeze_rows(table: PrunedRows) -> PrunedRows:
    """Return `table` with read-only arrays, which the kernels are compiled for."""
    return PrunedRows(*map(as_read_only, table))


def _broadcast_to_rows(block: Block, values: np.ndarray | float) -> np.ndarray:
    """Return the scalar or array `values` as a read-only array of shape (block vertices,)."""
    return as_read_only(np.full(block.size, values, float))


def _to_kernel_csr(arcs: Csr) -> Csr:
    """Return `arcs` as read-only arrays with uint32 indices, which the kernel is compiled for."""
    indices = (
        arcs.indices.view(np.uint32)
        if arcs.indices.itemsize == 4
        else arcs.indices.astype(np.uint32)
    )
    return Csr(as_read_only(arcs.indptr), as_read_only(indices), as_read_only(arcs.data))

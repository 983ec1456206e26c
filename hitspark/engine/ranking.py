"""Top-k selection from a block's scores.

Values are rounded to about 13 significant digits, so that equal scores tie, and are ordered by id,
on every plan.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.engine.queries import VertexSubset, build_subset_mask, is_in_subset
from hitspark.kernels.selection import find_kth_largest
from hitspark.store.blocks import Block

_SIGNIFICANT_DIGITS = 13


@dataclass(frozen=True)
class Ranking(ABC):
    """A rule for converting scores to reported values and keeping each query's `top` rows."""

    top: int | None
    tie_break_column: str | None = field(default=None, kw_only=True)  # higher values win ties
    among: VertexSubset | None = field(default=None, kw_only=True)  # the eligible vertices

    @abstractmethod
    def to_values(self, scores: np.ndarray) -> np.ndarray:
        """Return the rounded values that are reported for `scores`."""

    @abstractmethod
    def _get_tie_lower_bound(self, scores: np.ndarray) -> np.ndarray:
        """Return, for each score, a bound below all scores that round to the same value."""

    def _get_sort_keys(self, values: np.ndarray) -> np.ndarray:
        """Return keys whose ascending order is the ranking of `values`."""
        return values

    def find_candidates(
        self, scores: np.ndarray, count: int | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (columns, rows) of the positive scores that may be in a column's top `count`.

        `scores` has shape (vertices, queries). The result is sorted by column, then by row.
        """
        thresholds = np.zeros(scores.shape[1])
        if count and count < len(scores):
            thresholds = np.maximum(self._get_tie_lower_bound(find_kth_largest(scores, count)), 0)
        rows, query_indices = np.divmod(np.flatnonzero(scores > thresholds), scores.shape[1])
        order = np.argsort(query_indices.astype(np.uint16), kind="stable")  # a radix sort
        return query_indices[order], rows[order]

    def select_top_k(self, block: Block, scores: np.ndarray) -> pa.Table:
        """Return each query's top rows from `scores`, of shape (block vertices, queries).

        The table's columns are `query` (the column index), `vertex` (the id) and `value`.
        """
        if self.among is not None:
            scores = scores * build_subset_mask(block, self.among)[:, None]
        query_indices, rows = self.find_candidates(scores, self.top)
        return self.select_from_cells(block, query_indices, rows, scores[rows, query_indices])

    def select_from_cells(
        self,
        block: Block,
        query_indices: np.ndarray,
        rows: np.ndarray,
        scores: np.ndarray,
        **extra_columns: np.ndarray,
    ) -> pa.Table:
        """Return a table like `select_top_k` from sparse scores, with `extra_columns` appended.

        All arrays have one entry per cell, and `rows` must ascend within each query.
        """
        values = self.to_values(scores)
        is_eligible = None if self.among is None else is_in_subset(block.start + rows, self.among)
        selected = self._argsort_top_k(query_indices, values, extra_columns, is_eligible)
        columns = {"query": query_indices[selected], "vertex": block.ids.take(rows[selected])}
        return pa.table(
            columns
            | {
                name: column[selected]
                for name, column in ({"value": values} | extra_columns).items()
            }
        )

    def select_from_mask(
        self, block: Block, is_eligible: np.ndarray, scores: np.ndarray, **extra_columns: np.ndarray
    ) -> pa.Table:
        """Return `select_from_cells` for one query, from arrays of shape (block vertices,)."""
        if self.among is not None:
            is_eligible = is_eligible & build_subset_mask(block, self.among)
        rows = np.flatnonzero(is_eligible)
        if self.top and self.top < len(rows):  # only the top-k and their ties need sorting
            keys = self._get_sort_keys(self.to_values(scores[rows]))
            rows = rows[~(keys > np.partition(keys, self.top - 1)[self.top - 1])]
        extra_columns = {name: column[rows] for name, column in extra_columns.items()}
        return self.select_from_cells(
            block, np.zeros_like(rows), rows, scores[rows], **extra_columns
        )

    def merge_top_k(self, tables: Iterable[pa.Table]) -> pa.Table:
        """Return the global top rows from the per-block `tables`, which must be in block order."""
        rows = pa.concat_tables(tables)
        return rows.take(
            self._argsort_top_k(rows["query"].to_numpy(), rows["value"].to_numpy(), rows)
        )

    def argsort_by_query(
        self, cells: np.ndarray, ids: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Return the permutation that ranks `values` within each query, breaking ties by `ids`.

        `cells` is a mask with one row per query. `values` and `ids` follow its true cells in order.
        """
        keys = np.full(cells.shape, complex(np.inf))  # these sort by real, then imaginary part
        keys[cells] = self._get_sort_keys(values) + 1j * ids
        lengths = cells.sum(axis=1)
        return (np.argsort(keys, axis=1) + (np.cumsum(lengths) - lengths)[:, None])[cells]

    def _argsort_top_k(
        self,
        query_indices: np.ndarray,
        values: np.ndarray,
        columns: Any,
        is_eligible: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the indices of each query's `top` eligible entries, by query and then by rank."""
        tie_break_keys = (
            [-np.asarray(columns[self.tie_break_column])] if self.tie_break_column else []
        )
        order = np.lexsort(
            (*tie_break_keys, self._get_sort_keys(values), query_indices)
        )  # ties stay in id order
        order = order if is_eligible is None else order[is_eligible[order]]
        return order[rank_within_queries(query_indices[order]) <= self.top] if self.top else order


@dataclass(frozen=True)
class TimeRanking(Ranking):
    """A ranking by ascending time, for scores that are `max_time` minus the time."""

    max_time: float

    @property
    def decimals(self) -> int:
        """The number of decimal places in a reported time."""
        return _SIGNIFICANT_DIGITS - math.ceil(math.log10(self.max_time))

    @property
    def resolution(self) -> float:
        """The smallest difference between reported times."""
        return 10.0**-self.decimals

    def to_values(self, scores: np.ndarray) -> np.ndarray:
        """Return the rounded times, which stay below `max_time` even for tiny scores."""
        return np.round(self.max_time - np.maximum(scores, self.resolution), self.decimals)

    def _get_tie_lower_bound(self, scores: np.ndarray) -> np.ndarray:
        return scores - 2 * self.resolution


@dataclass(frozen=True)
class ValueRanking(Ranking):
    """A ranking that reports the scores themselves, rounded to `digits` significant digits."""

    is_descending: bool = False
    digits: int = _SIGNIFICANT_DIGITS

    def to_values(self, scores: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            scale = 10.0 ** (self.digits - 1 - np.floor(np.log10(scores)))
            return np.where(
                np.isfinite(scale) & (scale > 0), np.rint(scores * scale) / scale, scores
            )

    def _get_tie_lower_bound(self, scores: np.ndarray) -> np.ndarray:
        return scores * (1 - 10.0 ** (2 - self.digits))

    def _get_sort_keys(self, values: np.ndarray) -> np.ndarray:
        return -values if self.is_descending else values


def rank_within_queries(query_indices: np.ndarray) -> np.ndarray:
    """Return each row's 1-based rank within its query. `query_indices` must be sorted."""
    return np.arange(1, len(query_indices) + 1) - np.searchsorted(query_indices, query_indices)

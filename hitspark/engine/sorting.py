"""Distributed sorting and selection: global ranks, and the k smallest values.

Neither operation gathers the values on one machine.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.engine.operator import DistributedState
from hitspark.store.blocks import Block

_SAMPLED_ROWS_PER_BLOCK = 256  # for choosing the splitters

_DIGIT_BITS = 12  # per pass of the radix selection
_LAST_SHIFT = 28  # the lower bits are solver error, and must not split ties


def rank_across_blocks(
    tables: DistributedState[pa.Table], top: int | None
) -> DistributedState[pa.Table]:
    """Sample-sort the rows by descending `value`, and add their 1-based rank as column `place`.

    The first block gets the highest values. Ties are ordered by the column `index`, by which each
    table must already be sorted. Only the first `top` rows are kept, or all if it is None.
    """
    tables = tables.convert_states(lambda _, table: _sort_top_k(table, top))
    samples = tables.gather_results(
        lambda _, table: _get_sort_keys(table)[:: len(table) // _SAMPLED_ROWS_PER_BLOCK + 1].copy()
    )
    keys = np.sort(np.concatenate(samples))
    row_counts = [0]
    if len(samples) > 1:
        splitters = keys[np.arange(1, len(samples)) * len(keys) // len(samples)]
        tables = tables.exchange_messages(
            partial(_send_by_range, splitters),
            lambda _, parts: _sort_top_k(pa.concat_tables(parts), top),
        )
        row_counts += tables.gather_results(lambda _, table: len(table))
    return tables.convert_states(partial(_append_ranks, np.cumsum(row_counts), top))


def _get_sort_keys(table: pa.Table) -> np.ndarray:
    """Return the keys (-value, index) as complex numbers, which NumPy sorts lexicographically."""
    return -table["value"].to_numpy() + 1j * table["index"].to_numpy()


def _sort_top_k(table: pa.Table, top: int | None) -> pa.Table:
    """Return the `top` rows by descending value, with a stable order among ties."""
    return table.take(np.argsort(-table["value"].to_numpy(), kind="stable")[:top])


def _send_by_range(
    splitters: np.ndarray, _: Block, table: pa.Table
) -> Iterator[tuple[int, pa.Table]]:
    """Yield (block index, rows) for each key range of the sorted `table` between `splitters`."""
    boundaries = [0, *_get_sort_keys(table).searchsorted(splitters), len(table)]
    for block_index in range(len(splitters) + 1):
        yield (
            block_index,
            table.take(np.arange(boundaries[block_index], boundaries[block_index + 1])),
        )


def _append_ranks(
    rank_offsets: np.ndarray, top: int | None, block: Block, table: pa.Table
) -> pa.Table:
    """Append the global ranks, which follow the block's `rank_offsets` entry, and cut at `top`."""
    ranks = rank_offsets[block.index or 0] + 1 + np.arange(len(table))
    return table.append_column("place", [ranks])[: ranks.searchsorted(top or np.inf, "right")]


class RankCutoff(NamedTuple):
    """The interval [`low`, `high`) of values that tie at rank k, each with weight `tie_weight`."""

    low: float
    high: float
    tie_weight: float

    def compute_weights(self, values: np.ndarray) -> np.ndarray:
        """Return 1 for values below the interval, `tie_weight` within it and 0 above it."""
        return np.where(values < self.low, 1.0, self.tie_weight * (values < self.high))


def find_rank_cutoff(states: DistributedState[np.ndarray], k: int) -> RankCutoff:
    """Return the cutoff of the `k` smallest values, by radix selection. Requires values >= 0."""
    prefix = 0
    for shift in range(64 - _DIGIT_BITS, _LAST_SHIFT - 1, -_DIGIT_BITS):
        counts = np.sum(states.gather_results(partial(_count_digits, prefix, shift)), axis=0)
        digit = int(np.searchsorted(np.cumsum(counts), k))
        k = k - counts[:digit].sum()
        prefix = prefix << _DIGIT_BITS | digit
    low, high = (np.array([prefix, prefix + 1]) << _LAST_SHIFT).view(float)
    return RankCutoff(low, high, k / counts[digit])


def _count_digits(prefix: int, shift: int, _: Block, values: np.ndarray) -> np.ndarray:
    """Return the histogram of the digit at bit `shift`, among values with leading bits `prefix`."""
    leading_bits = values.ravel().view(np.int64) >> shift
    return np.bincount(
        leading_bits[leading_bits >> _DIGIT_BITS == prefix] % (1 << _DIGIT_BITS),
        minlength=1 << _DIGIT_BITS,
    )

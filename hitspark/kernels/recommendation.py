"""Score batches of user histories against a recommender's item table.

Each row of `histories` selects rows of `table`, with weights:

    score(history, item) = Σ_row weight(row) * table(row, item) + trend(item).

Results are unordered packed entries, as in `pruned_rows`; an empty slot is 0.
"""

import numpy as np

from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import compile_kernel
from hitspark.kernels.pruned_rows import HISTOGRAM_BINS, MAX_PACKED_COLUMNS, select_largest

_UNVISITED = 0
_VISITED = 1


@compile_kernel(inline=True)
def _pack_entry(bits: int | np.uint32, column: int) -> np.uint64:
    """Return the `bits` of a float32 and `column`, packed into one 64-bit entry."""
    return np.uint64(bits) << np.uint64(32) | np.uint64(MAX_PACKED_COLUMNS) - np.uint64(column)


@compile_kernel(inline=True)
def _unpack_column(entry: np.uint64) -> np.uint64:
    """Return the column of the packed `entry`."""
    return ~entry & np.uint64(MAX_PACKED_COLUMNS)


@compile_kernel
def select_top_items(
    table: Csr,
    histories: Csr,
    excluded: Csr,
    trend: np.ndarray,
    trending_items: np.ndarray,
    popular_items: np.ndarray,
    is_allowed: np.ndarray,
    min_score: float,
    top_entries: np.ndarray,
) -> None:
    """Write each history's top-k scores above `min_score` to `top_entries`.

    `top_entries` has shape (histories, top + 1), with a spare last column, and is the only array
    modified. `excluded` has one row per history. `is_allowed` has shape (items,), as has `trend`
    unless it is empty. The vector `trending_items` lists the allowed items by descending trend. The
    vector `popular_items` fills the remaining slots, with subnormal values that preserve its order
    and are far below `min_score`.
    """
    top = top_entries.shape[1] - 1
    item_count = len(is_allowed)
    sums = np.zeros(item_count)
    states = np.zeros(item_count, np.uint8)
    bins = np.zeros(HISTOGRAM_BINS, np.int32)
    visited_items = np.empty(item_count + 1, np.uint32)
    candidates = np.empty(item_count + 1, np.uint64)
    for query in range(len(top_entries)):
        row_start, row_end = histories.indptr[query], histories.indptr[query + 1]
        excluded_items = excluded.indices[excluded.indptr[query] : excluded.indptr[query + 1]]
        visited_count = np.uint64(0)
        for item in excluded_items:
            states[item] = _VISITED
        for arc in range(row_start, row_end):
            row = histories.indices[arc]
            weight = histories.data[arc]
            for table_index in range(
                np.uint64(table.indptr[row]), np.uint64(table.indptr[row + 1])
            ):
                visited_items[visited_count] = item = table.indices[table_index]
                visited_count += np.uint64(states[item] == _UNVISITED)
                states[item] = _VISITED
                sums[item] += weight * table.data[table_index]
        for item in trending_items[: (top + len(excluded_items)) * (row_end > row_start)]:
            visited_items[visited_count] = item
            visited_count += np.uint64(states[item] == _UNVISITED)
            states[item] = _VISITED

        candidate_count = np.uint64(0)
        for item in visited_items[:visited_count]:
            score = np.float32(sums[item] + (trend[item] if len(trend) else 0.0))
            candidates[candidate_count] = _pack_entry(np.float32(abs(score)).view(np.uint32), item)
            candidate_count += np.uint64((score > min_score) & is_allowed[item])
            sums[item] = 0.0
            states[item] = _UNVISITED
        kept_count, _ = select_largest(candidates[:candidate_count], top, bins, top_entries[query])
        top_entries[query, kept_count:] = 0

        for entry in top_entries[query, :kept_count]:
            states[_unpack_column(entry)] = _VISITED
        filled_count = kept_count
        for item in popular_items:
            if filled_count == top:
                break
            if states[item] == _UNVISITED:
                top_entries[query, filled_count] = _pack_entry(top - filled_count, item)
                filled_count += 1
        for entry in top_entries[query, :kept_count]:
            states[_unpack_column(entry)] = _UNVISITED
        for item in excluded_items:
            sums[item] = 0.0
            states[item] = _UNVISITED


@compile_kernel
def _insert_sorted(entries: np.ndarray, value: float, item: int) -> None:
    """Insert (`value`, `item`) into the descending vector `entries` in place, dropping the last."""
    entry = _pack_entry(np.float32(abs(value)).view(np.uint32), item)
    for rank in range(len(entries)):
        entries[rank], entry = max(entries[rank], entry), min(entries[rank], entry)


@compile_kernel
def find_top_contributions(
    table: Csr, histories: Csr, item_count: int, recommended: np.ndarray, contributions: np.ndarray
) -> None:
    """Find the history items with the largest terms in the score of each `recommended` item.

        term(source, item) = Σ weight(row) table(row, item),   over row % item_count == source.

    An item's rows must be adjacent in a history. `recommended` has shape (histories, top), with -1
    in empty slots. Modifies only `contributions`, of shape (histories, top, reasons), which
    receives packed entries in descending order.
    """
    slot_by_item = np.zeros(item_count, np.int32)
    terms = np.zeros(recommended.shape[1] + 1)
    for query in range(len(recommended)):
        for rank in range(recommended.shape[1]):
            if recommended[query, rank] >= 0:
                slot_by_item[recommended[query, rank]] = rank + 1
        last_arc = histories.indptr[query + 1] - 1
        for arc in range(histories.indptr[query], last_arc + 1):
            row = histories.indices[arc]
            weight = histories.data[arc]
            for table_index in range(
                np.uint64(table.indptr[row]), np.uint64(table.indptr[row + 1])
            ):
                slot = slot_by_item[table.indices[table_index]]
                if slot:
                    terms[slot] += weight * table.data[table_index]
            if arc < last_arc and histories.indices[arc + 1] % item_count == row % item_count:
                continue
            for rank in range(recommended.shape[1]):
                if terms[rank + 1] > 0:
                    _insert_sorted(contributions[query, rank], terms[rank + 1], row % item_count)
                terms[rank + 1] = 0
        for item in recommended[query]:
            slot_by_item[max(item, 0)] = 0


@compile_kernel
def score_candidate_items(
    table: Csr, histories: Csr, candidates: Csr, item_count: int, scores: np.ndarray
) -> None:
    """Write Σ_row weight(row) table(row, item) to `scores`, for each item in `candidates`.

    `candidates` has one row per history. Modifies only `scores`, of shape (candidate entries,).
    """
    sums = np.zeros(item_count)
    for query in range(len(candidates.indptr) - 1):
        for index in range(candidates.indptr[query], candidates.indptr[query + 1]):
            sums[candidates.indices[index]] = 0.0  # other items' sums are never read
        for arc in range(histories.indptr[query], histories.indptr[query + 1]):
            row = histories.indices[arc]
            weight = histories.data[arc]
            for index in range(np.uint64(table.indptr[row]), np.uint64(table.indptr[row + 1])):
                sums[table.indices[index]] += weight * table.data[index]
        for index in range(candidates.indptr[query], candidates.indptr[query + 1]):
            scores[index] = sums[candidates.indices[index]]

"""Merging one block's rows into distinct arcs. The result is independent of the row order."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.ids import combine_chunks, factorize_sorted
from hitspark.store.repeats import classify_repeats
from hitspark.store.store import TIME_COLUMNS, TimeMetadata

MIN_DECAYED_WEIGHT = 1e-30  # about 100 half-lives; older arcs are kept, all with this weight
_MIN_POSITIVE_WEIGHT = 1e-300  # prevents underflow to 0, which would remove the arc


class MergeRule(NamedTuple):
    """The options that determine how duplicate rows combine into one arc."""

    is_weighted: bool  # whether the rows' weights are used
    should_sum_duplicates: bool
    has_times: bool = False
    is_decayed: bool = False
    checks_repeats: bool = False  # whether duplicates are dropped by default, not by request


class MergedArcs(NamedTuple):
    """One block's distinct arcs, sorted by (src, dst), with block-local endpoint indices."""

    src_ids: pa.Array  # distinct and sorted, including the endpoints of zero-weight rows
    dst_ids: pa.Array
    src: np.ndarray  # positions in src_ids
    dst: np.ndarray
    values: dict[str, np.ndarray]  # the weight and the times, where the store has them
    duplicate_count: int
    duplicate_loop_count: int
    zero_weight_pairs: tuple[np.ndarray, np.ndarray]  # src and dst of the rows of weight 0
    dropped_repeats: int  # a DroppedRepeats


def decay_weights(weights: np.ndarray, ages: np.ndarray | float, half_life: float) -> np.ndarray:
    """Return `weights * 2 ** (-ages / half_life)`, in which positive weights stay positive."""
    with np.errstate(over="ignore"):
        decayed = weights * np.exp2(-ages / half_life)
        return np.maximum(decayed, _MIN_POSITIVE_WEIGHT) * (weights > 0)


def decay_arc_weights(
    weights: np.ndarray, times: np.ndarray | float, metadata: TimeMetadata | None
) -> np.ndarray:
    """Return `weights`, which hold at `times`, decayed to the reference time of a store."""
    if not (metadata and metadata.half_life and metadata.now is not None):
        return weights
    return decay_weights(weights, metadata.now - times, metadata.half_life)


def merge_rows(rows: pa.Table, merge_rule: MergeRule) -> MergedArcs:
    """Return the distinct arcs of `rows`. Duplicates get the sum or the maximum of their weights.

    Rows of weight 0 are returned separately. A row may have a `time` or, if it is an arc of another
    store, a `first_time` and a `last_time`.
    """
    src_ids, src = factorize_sorted(combine_chunks(rows["src"]))
    dst_ids, dst = factorize_sorted(combine_chunks(rows["dst"]))
    keys = src.astype(np.int64) << 32 | dst
    names = rows.column_names
    del src, dst
    zero_weight_pairs = _unpack_endpoints(keys[:0])
    reverse_keys = keys[:0]
    if "is_reverse" in names:  # null in the rows that only declare a vertex
        reverse_keys = keys[rows["is_reverse"].fill_null(False).to_numpy()]
    values = {name: rows[name].to_numpy() for name in ("time", *TIME_COLUMNS) if name in names}
    if "weight" in names:
        weight = rows["weight"].fill_null(1.0).to_numpy()
        values |= {"weight": weight} if merge_rule.is_weighted else {}
        if not weight.all():
            zero_weight_pairs = _unpack_endpoints(keys[weight == 0])
            keys = keys[weight > 0]
            values = {name: column[weight > 0] for name, column in values.items()}
        del weight
    if values:
        keys, order = _sort_keys(keys, len(src_ids), len(dst_ids))
        values = {name: column[order] for name, column in values.items()}
    else:
        keys.sort()

    is_first = np.ones(len(keys), bool)
    is_first[1:] = keys[1:] != keys[:-1]
    duplicate_keys = keys[~is_first]
    group_starts = np.flatnonzero(is_first) if len(duplicate_keys) else None
    merged = _reduce_values(keys, values, group_starts, merge_rule)
    duplicate_src, duplicate_dst = _unpack_endpoints(duplicate_keys)
    duplicate_loop_count = pc.equal(
        src_ids.take(duplicate_src), dst_ids.take(duplicate_dst)
    ).true_count
    dropped_repeats = (
        classify_repeats(keys, reverse_keys)
        if merge_rule.checks_repeats and len(duplicate_keys)
        else 0
    )
    src, dst = _unpack_endpoints(keys[is_first])
    return MergedArcs(
        src_ids=src_ids,
        dst_ids=dst_ids,
        src=src,
        dst=dst,
        values=merged,
        duplicate_count=len(duplicate_keys),
        duplicate_loop_count=duplicate_loop_count,
        zero_weight_pairs=zero_weight_pairs,
        dropped_repeats=dropped_repeats,
    )


def _reduce_values(
    keys: np.ndarray,
    values: dict[str, np.ndarray],
    group_starts: np.ndarray | None,
    merge_rule: MergeRule,
) -> dict[str, np.ndarray]:
    """Return the weight and time columns with one entry per distinct key of the sorted `keys`.

    `group_starts` has the first position of each distinct key, or is None if none is duplicated.
    """

    def reduce_groups(reducer: np.ufunc, column: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # check_totals rejects an infinite total
            return column if group_starts is None else reducer.reduceat(column, group_starts)

    merged = {}
    if merge_rule.is_weighted or merge_rule.should_sum_duplicates:
        weight = (
            _sort_duplicate_weights(keys, values["weight"])
            if "weight" in values
            else np.ones(len(keys))
        )
        weight = reduce_groups(np.add if merge_rule.should_sum_duplicates else np.maximum, weight)
        merged["weight"] = (
            np.maximum(weight, MIN_DECAYED_WEIGHT) if merge_rule.is_decayed else weight
        )
    if merge_rule.has_times:
        for name, reducer in zip(TIME_COLUMNS, (np.minimum, np.maximum), strict=True):
            merged[name] = reduce_groups(reducer, values.get(name, values.get("time", np.empty(0))))
    return merged


def _unpack_endpoints(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (src, dst) from `keys` of the form `src << 32 | dst`."""
    return (keys >> 32).astype(np.int32), keys.astype(np.int32)


def _sort_keys(keys: np.ndarray, src_count: int, dst_count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted `keys` and the permutation that sorts them.

    If (src, dst, position) fit in 64 bits they are sorted as one integer, which is much faster than
    argsort. `src_count` and `dst_count` are upper bounds on src and dst.
    """
    position_bits = len(keys).bit_length()
    dst_bits = dst_count.bit_length()
    if position_bits + dst_bits + src_count.bit_length() > 64:
        order = np.argsort(keys)
        return keys[order], order
    packed = (((keys >> 32) << dst_bits) | (keys & 0xFFFFFFFF)) << position_bits | np.arange(
        len(keys)
    )
    packed = packed.view(np.uint64)
    packed.sort()
    order = packed.view(np.int64) & ((1 << position_bits) - 1)
    pairs = (packed >> np.uint64(position_bits)).view(np.int64)
    return ((pairs >> dst_bits) << 32) | (pairs & ((1 << dst_bits) - 1)), order


def _sort_duplicate_weights(keys: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Sort `weight` in place within each run of equal `keys`, so that sums are reproducible."""
    equal_positions = np.flatnonzero(keys[1:] == keys[:-1])
    is_duplicated = np.zeros(len(keys), bool)
    is_duplicated[equal_positions] = is_duplicated[equal_positions + 1] = True
    weight[is_duplicated] = weight[is_duplicated][
        np.lexsort((weight[is_duplicated], keys[is_duplicated]))
    ]
    return weight

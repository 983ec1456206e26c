"""Weighting several relations into one graph, as in Sarkar's thesis (section 7.2).

A relation's pairs are shuffled by target, to count each target's sources, and then by source, to
normalize each source's total weight. The arcs of all relations are then grouped by source.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.filesystem.files import Location
from hitspark.filesystem.spill import SpilledItem, spill_items
from hitspark.ids import TEXT, add_prefix, combine_chunks, factorize_sorted, get_id_hash_keys
from hitspark.io.options import ReadOptions
from hitspark.io.read_stats import ReadStats
from hitspark.io.relations.relation import Relation
from hitspark.io.roles import EDGE_ROLES, Roles
from hitspark.io.tables import TableSplit
from hitspark.io.temporal.window import EdgeRows
from hitspark.kernels.hashing import hash_rows

ARC_SCHEMA = pa.schema({"src": TEXT, "dst": TEXT, "weight": pa.float64()})
_TIMED_ARC_SCHEMA = pa.schema(
    [*ARC_SCHEMA, ("first_time", pa.float64()), ("last_time", pa.float64())]
)
_MAX_HALF_LIVES = 900  # so that no decayed weight underflows to 0


@dataclass(frozen=True)
class WeightedArcSplit:
    """All the outgoing arcs of some vertices, in memory or spilled under `directory`."""

    directory: Location
    parts: list[pa.Table | SpilledItem]
    leaf_loop: float  # the self-loop of a vertex with one arc, as a multiple of that arc's weight
    text_prefixes: set[str]  # as in `ReadStats`
    time_range: tuple[float, float] | None  # of the times, if any relation has them

    def read(self, read_stats: ReadStats) -> Iterator[pa.Table]:
        """Yield the merged arcs, with a self-loop for each vertex that has only one arc."""
        read_stats.text_prefixes |= self.text_prefixes
        tables = (
            part.restore_item(self.directory) if isinstance(part, SpilledItem) else part
            for part in self.parts
        )
        arcs, sources, _ = _merge_duplicates(tables, np.add)
        leaves = arcs.filter(np.bincount(sources)[sources] == 1)
        leaves = leaves.filter(pc.not_equal(leaves["src"], leaves["dst"]))
        loops = _make_arcs(leaves, _get_weights(leaves) * float(self.leaf_loop), ("src", "src"))
        arcs = pa.concat_tables([arcs, loops])
        (valid_arcs,) = TableSplit("the relations", arcs.select(ARC_SCHEMA.names)).read(read_stats)
        if self.time_range and len(valid_arcs) == len(arcs):  # otherwise validation fails
            # An arc that has no time gets the one just before the graph's first.
            default_time = np.nextafter(self.time_range[0], -np.inf)
            for name in _TIMED_ARC_SCHEMA.names[len(ARC_SCHEMA) :]:
                valid_arcs = valid_arcs.append_column(
                    name, [np.maximum(arcs[name].to_numpy(), default_time)]
                )
        yield valid_arcs


def compute_relation_weights(
    relation: Relation,
    rows: EdgeRows,
    read_options: ReadOptions,
    weighted: bool,
    split_count: int,
    spill_directory: Location | None,
) -> list[tuple[int, pa.Table | SpilledItem]]:
    """Return the weighted arcs of `relation` as (split index, table) items.

    `weighted` says whether `rows` have weights. The tables are spilled to `spill_directory`, unless
    that is None.
    """
    decay = None
    if rows.time_scale and read_options.half_life is not None:
        decay_origin = rows.time_range[1] if np.isinf(rows.window.until) else rows.window.until
        decay = (
            decay_origin,
            rows.time_scale.parse_duration("half_life", str(read_options.half_life)),
        )
    merge = np.add if read_options.should_sum_duplicates(weighted) else np.maximum
    make_typed_arcs = partial(_make_typed_arcs, relation.source, relation.target, decay)
    # Plain values, so that the closures below do not serialize `relation.table`.
    max_frequency = relation.max_frequency
    is_inverse = relation.inverse_frequency
    is_raw = relation.raw
    total = float(relation.total)
    reverse = float(relation.reverse)

    def apply_frequency(
        task_index: int, tables: Iterator[pa.Table]
    ) -> Iterator[tuple[int, pa.Table]]:
        """Apply `inverse_frequency` and `max_frequency` to pairs partitioned by target."""
        pairs, _, targets = _merge_duplicates(tables, merge)
        frequency = np.bincount(targets)[targets]
        is_kept = frequency <= (max_frequency or np.inf)
        weights = _get_weights(pairs) / (frequency if is_inverse else 1) * is_kept
        return _partition_arcs("src", split_count, [_make_arcs(pairs, weights)])

    def normalize_weights(
        task_index: int, tables: Iterator[pa.Table]
    ) -> Iterator[tuple[int, pa.Table]]:
        """Scale pairs partitioned by source to `total`, and add the reverse arcs."""
        pairs, sources, _ = _merge_duplicates(tables, np.add)
        weights = total * _get_weights(pairs)
        if not is_raw:
            weights /= np.bincount(sources, _get_weights(pairs))[sources]
        reverse_weights = reverse * weights * pc.not_equal(pairs["src"], pairs["dst"]).to_numpy()
        arcs = _partition_arcs(
            "src",
            split_count,
            [_make_arcs(pairs, weights), _make_arcs(pairs, reverse_weights, ("dst", "src"))],
        )
        return spill_items(spill_directory, arcs) if spill_directory else arcs

    by_target = rows.tables.map_partitions(
        lambda _, partition: _partition_arcs("dst", split_count, map(make_typed_arcs, partition))
    )
    by_source = (
        by_target.partition_by(split_count)
        .map_partitions(apply_frequency)
        .partition_by(split_count)
    )
    try:
        return by_source.map_partitions(normalize_weights).collect()
    finally:
        by_source.unpersist()


def _make_typed_arcs(
    source_type: str, target_type: str, decay: tuple[float, float] | None, rows: pa.Table
) -> pa.Table:
    """Return `rows` as arcs with type-prefixed ids. `decay` is (origin time, half-life) or None."""
    weights = _get_weights(rows) if "weight" in rows.column_names else np.ones(len(rows))
    if decay:
        decay_origin, half_life = decay
        half_lives = (decay_origin - rows["time"].to_numpy()) / half_life
        weights = weights * np.exp2(-np.minimum(half_lives, _MAX_HALF_LIVES))
    src = add_prefix(f"{source_type}:", combine_chunks(rows["src"]))
    dst = add_prefix(f"{target_type}:", combine_chunks(rows["dst"]))
    times = rows["time"] if "time" in rows.column_names else np.full(len(rows), -np.inf)
    return _make_arcs(
        pa.table([src, dst, weights, times, times], schema=_TIMED_ARC_SCHEMA), weights
    )


def _get_weights(arcs: pa.Table) -> np.ndarray:
    """Return the `weight` column of `arcs`."""
    return arcs["weight"].to_numpy()


def _make_arcs(
    pairs: pa.Table, weights: np.ndarray, endpoint_columns: Roles = EDGE_ROLES
) -> pa.Table:
    """Return the `pairs` with positive `weights`, with `endpoint_columns` as `src` and `dst`."""
    columns = [
        pairs[endpoint_columns[0]],
        pairs[endpoint_columns[1]],
        weights,
        *pairs.columns[len(ARC_SCHEMA) :],
    ]
    return pa.table(columns, schema=_TIMED_ARC_SCHEMA).filter(pa.array(weights > 0, pa.bool_()))


def _partition_arcs(
    role: str, split_count: int, tables: Iterable[pa.Table]
) -> Iterator[tuple[int, pa.Table]]:
    """Yield (split index, rows), hash-partitioning `tables` by the ids in the column `role`."""
    for table in filter(len, tables):
        hashes = hash_rows(get_id_hash_keys(combine_chunks(table[role])))
        split_indices = (hashes % np.uint64(split_count)).astype(int)
        order = np.argsort(split_indices, kind="stable")
        boundaries = np.cumsum(np.bincount(split_indices))[:-1]
        for split_index, row_indices in enumerate(np.split(order, boundaries)):
            if len(row_indices):
                yield split_index, table.take(row_indices)


def _merge_duplicates(
    tables: Iterable[pa.Table], merge: np.ufunc
) -> tuple[pa.Table, np.ndarray, np.ndarray]:
    """Return the sorted distinct pairs, and integer codes of their sources and targets.

    `merge` reduces the weights of duplicates in sorted order, so that no sum depends on the
    partitioning.
    """
    pairs = pa.concat_tables([_TIMED_ARC_SCHEMA.empty_table(), *tables])
    src, dst = (factorize_sorted(combine_chunks(pairs[role]))[1] for role in ("src", "dst"))
    weights = _get_weights(pairs)
    keys = src.astype(np.int64) << 32 | dst
    order = np.lexsort((weights, keys))
    group_starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    first_rows = order[group_starts]
    merged = pairs.take(first_rows)
    for index, reducer in enumerate([merge, np.minimum, np.maximum], start=2):  # weight and times
        values = reducer.reduceat(pairs.column(index).to_numpy()[order], group_starts)
        merged = merged.set_column(index, _TIMED_ARC_SCHEMA.field(index), [values])
    return merged, src[first_rows], dst[first_rows]

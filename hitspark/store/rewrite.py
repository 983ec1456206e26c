"""Building a new store from the arcs of existing ones, which are converted back to rows of ids."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain

import numpy as np
import pyarrow as pa

from hitspark.filesystem.files import Location
from hitspark.ids import INTEGER, TEXT, combine_chunks
from hitspark.runners.protocol import Runner
from hitspark.store.merge import MergeRule, decay_arc_weights
from hitspark.store.prepare import write_store
from hitspark.store.store import Manifest, Store, TimeMetadata

ArcFilter = Callable[[pa.Table], pa.Table]


def rewrite_stores(
    runner: Runner,
    stores: Sequence[Store],
    output_directory: Location,
    manifest_template: Manifest,
    merge_rule: MergeRule,
    arc_filter: ArcFilter | None = None,
    block_count: int | None = None,
) -> Store:
    """Write the union of `stores` to `output_directory`, and return it.

    With `arc_filter`, only the arcs that it returns are kept, and isolated vertices are dropped.
    `block_count` is chosen automatically if it is None.
    """
    store_blocks = [(store, block) for store in stores for block in range(store.block_count)]
    read_rows = partial(_iter_block_rows, manifest_template, arc_filter)
    # Each partition has exactly one (store, block).
    arcs = runner.parallelize(store_blocks).map_partitions(lambda _, items: read_rows(*next(items)))
    row_count = sum(store.arc_count for store in stores)
    return write_store(
        runner,
        arcs,
        row_count,
        output_directory,
        manifest_template,
        merge_rule,
        is_undirected=False,
        blocks=block_count,
    )[0]


def advance_decay(
    weights: np.ndarray, old: TimeMetadata | None, new: TimeMetadata | None
) -> np.ndarray:
    """Return `weights`, which are decayed to `old.now`, decayed further to `new.now`."""
    return weights if old is None or old.now is None else decay_arc_weights(weights, old.now, new)


def _iter_block_rows(
    manifest_template: Manifest, arc_filter: ArcFilter | None, store: Store, block: int
) -> Iterator[pa.Table]:
    """Yield the arcs of `block` as rows with the id type and decay of `manifest_template`."""

    def read_ids(block_index: int) -> pa.Array:
        ids = combine_chunks(store.read_vertices(block_index)["id"])
        return ids.cast(INTEGER if manifest_template.id_type == "integer" else TEXT)

    src_ids = read_ids(block)
    times = store.manifest.times
    groups = store.iter_arc_groups(block, with_times=times is not None)
    if store.zero_weight_store and not arc_filter:
        pairs = store.zero_weight_store.iter_arc_groups(block)
        groups = chain(
            groups,
            (
                (dst_block, table.append_column("weight", [np.zeros(len(table))]))
                for dst_block, table in pairs
            ),
        )
    for dst_block, arcs in groups:
        arcs = arc_filter(arcs) if arc_filter else arcs
        rows = dict(zip(arcs.column_names, arcs.columns, strict=True))
        rows["src"] = src_ids.take(arcs["src"].to_numpy() - store.block_starts[block])
        rows["dst"] = read_ids(dst_block).take(
            arcs["dst"].to_numpy() - store.block_starts[dst_block]
        )
        if "weight" in rows:
            rows["weight"] = advance_decay(
                rows["weight"].to_numpy(), times, manifest_template.times
            )
        yield pa.table(rows)
    if not arc_filter:  # a row of weight 0 keeps a vertex that has no arcs
        yield pa.table({"src": src_ids, "dst": src_ids, "weight": np.zeros(len(src_ids))})


def add_isolated_vertices(
    runner: Runner, store: Store, ids: pa.Array, output_directory: Location
) -> Store:
    """Write the graph of `store`, plus `ids` as isolated vertices, to `output_directory`."""
    manifest = store.manifest
    isolated_rows = pa.table({"src": ids, "dst": ids, "weight": np.zeros(len(ids))})

    def iter_rows(block: int, _: Iterator[int]) -> Iterator[pa.Table]:
        yield from _iter_block_rows(manifest, None, store, block)
        if block == 0:
            yield isolated_rows

    arcs = runner.parallelize(range(store.block_count)).map_partitions(iter_rows)
    merge_rule = MergeRule(
        manifest.weighted, should_sum_duplicates=False, has_times=bool(manifest.times)
    )
    return write_store(
        runner,
        arcs,
        store.arc_count,
        output_directory,
        manifest,
        merge_rule,
        is_undirected=False,
        blocks=store.block_count,
    )[0]

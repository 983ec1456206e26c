"""Appending rows to a store, with the same result as one `prepare` of all the rows."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.ids import TEXT, combine_chunks, normalize_float_ids
from hitspark.io.append_state import AppendState
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES
from hitspark.io.source import InputSource
from hitspark.io.temporal.window import EdgeRows, TimeWindow, has_sliding_window
from hitspark.io.time_scale import TimeScale, is_duration
from hitspark.logs import log, log_warning, record_metadata
from hitspark.runners.protocol import Runner
from hitspark.store.batches import History, find_overlap, hash_batch
from hitspark.store.blocks import run_block_tasks
from hitspark.store.cache import evict_cache
from hitspark.store.expiry import check_expiry
from hitspark.store.incremental_merge import merge_incrementally
from hitspark.store.merge import MergeRule
from hitspark.store.partition import is_skewed
from hitspark.store.prepare import build_store_from_rows, warn_if_decay_saturated
from hitspark.store.repeats import DroppedRepeats
from hitspark.store.rewrite import rewrite_stores
from hitspark.store.store import Manifest, SourceMetadata, Store, TimeMetadata, write_manifest

# These options describe a file's format, not the meaning of its rows, so they may vary by batch.
_PER_BATCH_OPTIONS = {
    *("delimiter", "header", "comment", "encoding", "decimal"),
    *("skip_bad_rows", "format", "date_order", "blocks", "dislikes", "allow_gap"),
}
# The largest batch to merge incrementally, as a fraction of the store's arcs. A larger one
# should influence the block boundaries.
_MAX_INCREMENTAL_FRACTION = 0.25


def resolve_append_options(store: Store, provided_options: ReadOptions) -> ReadOptions:
    """Return the read options of `store`, updated with the per-batch `provided_options`.

    Raise InputError if any other provided option contradicts the store's.
    """
    origin = _get_origin(store)
    stored_options = ReadOptions(**origin.reading)
    if stored_options.session is not None:
        raise _make_append_error(
            store,
            "a session may continue across batches, and the store keeps no session's last event, "
            "so keep the new events beside the old ones",
        )

    # A batch may have its own name for each column that the store has.
    per_batch_names = _PER_BATCH_OPTIONS | set(EDGE_ROLES)
    if origin.has_weights:
        per_batch_names.add("weight")
    if store.manifest.times:
        per_batch_names.add("time")
    provided_names = provided_options.get_provided_names()
    for keyword in sorted(provided_names - per_batch_names):
        if not _matches_stored_option(
            store, stored_options, keyword, getattr(provided_options, keyword)
        ):
            stored_value = origin.reading.get(keyword)
            description = (
                f"without {format_option(keyword)}"
                if stored_value is None
                else f"with {format_option(keyword, stored_value)}"
            )
            raise _make_append_error(
                store, f"it was prepared {description}, so leave that option out"
            )
    if has_sliding_window(stored_options) and (
        origin.has_weights or stored_options.should_sum_duplicates(False)
    ):
        raise _make_append_error(
            store,
            f"its {format_option('since', str(stored_options.since))} is a sliding window, and "
            "expired rows cannot be removed from weights that combine duplicate rows",
        )
    overrides = {name: getattr(provided_options, name) for name in provided_names & per_batch_names}
    return replace(stored_options, **overrides)


def _matches_stored_option(
    store: Store, stored_options: ReadOptions, keyword: str, value: Any
) -> bool:
    """Return whether setting option `keyword` to `value` agrees with how `store` was prepared."""
    origin = _get_origin(store)
    times = store.manifest.times
    match keyword:
        case "repeats":
            return (value == "sum") == stored_options.should_sum_duplicates(origin.has_weights)
        case "undirected":
            return value == origin.undirected
        case "bipartite":
            return value == bool(store.manifest.sides)
        case "unweighted":
            return value == (not origin.has_weights)

    def normalize_value(option_value: Any) -> object:
        if option_value is None:
            return None
        if times and keyword in ("since", "until", "half_life"):
            time_scale = TimeScale(times.unit)
            if keyword == "half_life" or is_duration(option_value):
                return time_scale.parse_duration(keyword, option_value)
            return time_scale.parse_time(keyword, option_value)
        return str(option_value)

    return normalize_value(value) == normalize_value(getattr(stored_options, keyword))


def get_append_state(runner: Runner, store: Store) -> AppendState:
    """Return the id types and time metadata that a new batch must be parsed consistently with."""
    origin = _get_origin(store)
    times = store.manifest.times
    float_roles = frozenset(origin.float_roles or ())
    text_roles = frozenset(origin.text_roles or ())
    if origin.float_roles is None and store.id_type == TEXT and not store.manifest.sides:
        # Format 2 records no roles, but it has ids such as 2.0 only if they were read as text.
        def has_float_ids(block: int) -> bool:
            ids = combine_chunks(store.read_vertices(block)["id"])
            return normalize_float_ids(ids) is not ids

        if any(run_block_tasks(runner, store, has_float_ids)):
            float_roles = text_roles = frozenset(EDGE_ROLES)
    if not times:
        return AppendState(float_roles, text_roles)
    return AppendState(float_roles, text_roles, times.unit, times.last)


def append_rows(
    runner: Runner,
    store: Store,
    source: InputSource,
    rows: EdgeRows,
    output_directory: Location,
    read_options: ReadOptions,
) -> Store | None:
    """Write `store` merged with the batch `rows` to `output_directory`, and return the result.

    Return None, and write nothing, if the store already contains the batch.
    """
    origin = _get_origin(store)
    hashes = hash_batch(rows)
    batch_entry = hashes.format_entry(source.batch_name)
    digests, batch_names = ([entry.partition(" ")[i] for entry in origin.batches] for i in (0, 2))
    # A name identifies a batch. Only a batch without one is identified by its rows alone.
    if batch_entry in (digests if source.batch_name is None else origin.batches):
        log_warning("duplicate-batch", "these rows were already added, so the store is unchanged")
        return None
    if source.batch_name and str(source.batch_name) in batch_names:
        raise _make_append_error(
            store,
            f"it has other rows as the batch {quote_value(source.batch_name)}, which would count "
            "twice; append only the new rows, under another name",
        )
    _check_batch_compatible(store, source, rows, read_options)
    check_expiry(runner, store, rows, read_options, source.name)
    if read_options.should_sum_duplicates(origin.has_weights):
        history = History.read_from(store.location)
        if overlap := find_overlap(source, hashes, digests, history):
            raise _make_append_error(store, overlap)
        history.write_with_batch(output_directory, source, hashes)
    merged = _merge_batch(runner, store, source, rows, output_directory, read_options, batch_entry)
    log.info(
        f"the store now has {format_count(merged.vertex_count, 'vertex', 'vertices')} and "
        f"{format_count(merged.arc_count, 'arc')}"
    )
    warn_if_decay_saturated(runner, merged)
    record_metadata(graph=merged.get_summary())
    return merged


def _merge_batch(
    runner: Runner,
    store: Store,
    source: InputSource,
    rows: EdgeRows,
    output_directory: Location,
    read_options: ReadOptions,
    batch_entry: str,
) -> Store:
    """Build a temporary store of `rows`, and merge it with `store` into `output_directory`.

    The merge is incremental if the store's blocks can be reused, and otherwise a full rewrite.
    `batch_entry` is the batch's entry in `SourceMetadata.batches`.
    """
    manifest = store.manifest
    if manifest.sides:
        source = replace(source, side_prefixes=manifest.sides)
    becomes_text = rows.stats.text_id is not None and store.id_type != TEXT
    is_sliding = has_sliding_window(read_options)
    boundaries = None
    if not (becomes_text or is_sliding or read_options.blocks not in (None, store.block_count)):
        boundaries = _find_reusable_boundaries(runner, store, rows.stats.row_count)
    with create_temporary_directory(runner.make_scratch_path()) as scratch:
        batch = build_store_from_rows(
            runner, source, rows, scratch, read_options, boundaries=boundaries
        )
        template = _merge_manifests(store, batch, rows, batch_entry)
        merge_rule = MergeRule(
            is_weighted=manifest.weighted,
            should_sum_duplicates=read_options.should_sum_duplicates(
                _get_origin(store).has_weights
            ),
            has_times=template.times is not None,
            is_decayed=read_options.half_life is not None,
        )
        try:
            if boundaries is not None:
                merged = merge_incrementally(
                    runner, store, batch, output_directory, template, merge_rule
                )
            else:
                template = replace(template, id_type="text") if becomes_text else template
                merged = _rewrite_with_batch(
                    runner, [store, batch], output_directory, template, merge_rule, read_options
                )
        finally:
            evict_cache(runner, batch.cache)
    # The arcs' counts are not stored, so after an append no duplicates are known to be uniform.
    has_overlap = not is_sliding and merged.arc_count < store.arc_count + batch.arc_count
    has_dropped = manifest.dropped_repeats or batch.manifest.dropped_repeats
    if has_dropped or (has_overlap and not (manifest.weighted or read_options.repeats)):
        merged = Store(
            output_directory, replace(merged.manifest, dropped_repeats=int(DroppedRepeats.UNEVEN))
        )
        write_manifest(output_directory, merged.manifest)
    return merged


def _merge_manifests(store: Store, batch: Store, rows: EdgeRows, batch_entry: str) -> Manifest:
    """Return the manifest of `store`, updated with the times, origin and id types of `batch`."""
    origin = _get_origin(store)
    stored_options = origin.reading
    if rows.time_scale and rows.time_scale.date_order:
        stored_options = {"date_order": rows.time_scale.date_order} | stored_options
    origin = replace(origin, reading=stored_options, batches=[*origin.batches, batch_entry])
    text_sides = sorted({*(store.manifest.text_sides or ()), *(batch.manifest.text_sides or ())})
    return replace(
        store.manifest,
        times=_merge_times(store.manifest.times, batch.manifest.times),
        origin=_update_id_roles(origin, rows),
        text_sides=text_sides or None,
    )


def _rewrite_with_batch(
    runner: Runner,
    stores: list[Store],
    output_directory: Location,
    template: Manifest,
    merge_rule: MergeRule,
    read_options: ReadOptions,
) -> Store:
    """Rewrite `stores` as one store, dropping the arcs that precede a sliding window."""
    since = 0.0
    if times := template.times:
        since = TimeWindow.from_options(read_options, TimeScale(times.unit), times.last).since
    arc_filter = partial(_drop_expired_arcs, since) if has_sliding_window(read_options) else None
    merged = rewrite_stores(
        runner, stores, output_directory, template, merge_rule, arc_filter, read_options.blocks
    )
    return _update_first_time(runner, merged) if arc_filter else merged


def _update_id_roles(origin: SourceMetadata, rows: EdgeRows) -> SourceMetadata:
    """Add the id types of `rows` to `origin`. They are final once ids such as 2.0 have occurred."""
    if origin.float_roles != [] or origin.text_roles is None:
        return origin
    text_roles = sorted({*origin.text_roles, *rows.stats.text_roles})
    return replace(origin, float_roles=sorted(rows.stats.float_roles), text_roles=text_roles)


def _get_origin(store: Store) -> SourceMetadata:
    """Return the source metadata of `store`, or raise InputError if its format has none."""
    if not store.manifest.origin:
        raise _make_append_error(
            store, "it has format 1, which does not say how its edges were read"
        )
    return store.manifest.origin


def _make_append_error(store: Store, reason: str) -> InputError:
    """Return the error that rejects an append to `store` for `reason`."""
    return InputError(
        f"cannot append to {store.location}: {reason}; or else prepare all the rows again, with "
        f"{format_option('overwrite', True)}"
    )


def _check_batch_compatible(
    store: Store, source: InputSource, rows: EdgeRows, read_options: ReadOptions
) -> None:
    """Raise InputError if `rows` and `store` differ in weights, direction, sides or time unit."""
    origin = _get_origin(store)
    times = store.manifest.times
    read_stats = rows.stats
    is_undirected = (
        read_options.undirected
        or source.is_undirected
        or read_stats.undirected_row_count == read_stats.row_count
    )
    properties = {
        "has weights": (origin.has_weights, source.weight_description is not None),
        "is undirected": (origin.undirected, is_undirected),
        "is bipartite": (bool(store.manifest.sides), read_options.bipartite or source.is_bipartite),
        "has a plain counter for its times": (
            bool(times and TimeScale(times.unit).is_counter),
            bool(rows.time_scale and rows.time_scale.is_counter),
        ),
    }
    for description, (in_store, in_batch) in properties.items():
        if in_store != in_batch:
            subject = "the store" if in_store else source.name
            raise _make_append_error(
                store, f"only {subject} {description}, so write the new rows as the old ones were"
            )


def _find_reusable_boundaries(runner: Runner, store: Store, row_count: int) -> pa.Array | None:
    """Return the first id of each block after block 0, or None if `store` needs repartitioning.

    It does if a batch of `row_count` rows is large, or if its blocks are skewed or one is empty.
    """
    arc_counts = [part.rows for part in store.manifest.parts["edges"]]
    if row_count > _MAX_INCREMENTAL_FRACTION * store.arc_count or is_skewed(arc_counts):
        return None
    if not np.diff(store.block_starts).all():
        return None
    first_ids = run_block_tasks(
        runner, store, lambda block: combine_chunks(store.read_vertices(block)["id"]).take([0])
    )
    return pa.concat_arrays(first_ids)[1:]


def _merge_times(old: TimeMetadata | None, new: TimeMetadata | None) -> TimeMetadata | None:
    """Return time metadata that spans both `old` and `new`, or None if either is missing."""
    if not (old and new):
        return None
    now = None if old.now is None or new.now is None else max(old.now, new.now)
    return replace(old, first=min(old.first, new.first), last=max(old.last, new.last), now=now)


def _drop_expired_arcs(since: float, arcs: pa.Table) -> pa.Table:
    """Return the `arcs` whose last time is at or after `since`.

    An earlier first time is replaced by the last time, the only one known to be in the window.
    """
    first_times = arcs["first_time"].to_numpy()
    last_times = arcs["last_time"].to_numpy()
    first_times = np.where(first_times < since, last_times, first_times)
    arcs = arcs.set_column(arcs.column_names.index("first_time"), "first_time", [first_times])
    return arcs.filter(last_times >= since)


def _update_first_time(runner: Runner, store: Store) -> Store:
    """Rewrite the manifest of `store` with the earliest time that its arcs have."""

    def find_earliest_time(block: int) -> float:
        groups = store.iter_arc_groups(block, with_times=True)
        return min((arcs["first_time"].to_numpy().min() for _, arcs in groups), default=np.inf)

    assert store.manifest.times
    times = replace(
        store.manifest.times, first=float(min(run_block_tasks(runner, store, find_earliest_time)))
    )
    manifest = replace(store.manifest, times=times)
    write_manifest(store.location, manifest)
    return Store(store.location, manifest)

"""The options `next`, `allow_seen` and `attributes` of `fit-links` and `evaluate-links`."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_array

from hitspark.algorithms.evaluation.sides import Side
from hitspark.algorithms.recommender.sequential.events import CutoffFunction, build_event_log
from hitspark.algorithms.recommender.sequential.item_tables import MixtureTask
from hitspark.engine.id_lists.vertex_lists import get_known_ids
from hitspark.engine.opened_store import OpenedStore, open_temporary_store
from hitspark.engine.plans import Plan
from hitspark.engine.queries import is_in_subset
from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.filesystem.spill import spill_item
from hitspark.ids import (
    INTEGER,
    TEXT,
    add_prefix,
    combine_chunks,
    factorize_sorted,
    parse_integers_or_null,
)
from hitspark.io.id_lists.reader import DeferredList, open_list
from hitspark.io.options import ReadOptions
from hitspark.io.roles import ATTRIBUTE_ROLES
from hitspark.io.temporal.window import EdgeRows
from hitspark.limits import to_iterable
from hitspark.logs import log, log_warning
from hitspark.runners.launcher import Launcher
from hitspark.store.id_warnings import warn_if_names_similar
from hitspark.store.lookup import lookup_indices
from hitspark.store.rewrite import add_isolated_vertices
from hitspark.store.store import Store


@dataclass(frozen=True)
class MixtureOptions:
    """One call's mixture options. The attributes are opened before the graph, to fail early."""

    is_sequential: bool
    allow_seen: bool
    attribute_list: DeferredList | None
    # Parallel arrays of the graph's item ids and of attribute codes, set by `with_new_items`.
    item_attributes: tuple[pa.Array, np.ndarray] | None = None

    @staticmethod
    def read(
        launcher: Launcher, next: bool, allow_seen: bool, attributes: object, options: ReadOptions
    ) -> MixtureOptions | None:
        """Return the options, or None if none of them requires a mixture.

        `attributes` is a table of (item, attribute) rows, or a mapping from items to attributes.
        """
        if isinstance(attributes, Mapping):
            attributes = [
                (item, value)
                for item, values in attributes.items()
                for value in to_iterable(values)
            ]
        attribute_list = None
        if attributes is not None:
            read_options = ReadOptions(encoding=options.encoding)
            attribute_list = open_list(
                launcher, attributes, ATTRIBUTE_ROLES, "attributes", read_options
            )
        if next or allow_seen or attribute_list:
            return MixtureOptions(next, allow_seen, attribute_list)
        return None

    def check_store(self, store: Store) -> None:
        """Raise InputError if `next` lacks times, and warn if a half-life will be ignored."""
        times = store.manifest.times
        if self.is_sequential and not times:
            raise InputError(
                f"{format_option('next', True)} needs the order of each user's rows; name the "
                f"column that gives it with {format_option('time')}"
            )
        if times and times.half_life:
            log_warning(
                "ignored-option",
                f"{format_option('half_life')} had no effect on learned, which fits its own decay "
                "here",
            )

    @contextmanager
    def open_with_cold_start_items(
        self, opened: OpenedStore, side: str | None
    ) -> Iterator[tuple[OpenedStore, MixtureOptions]]:
        """Yield the graph with its cold-start items added, and options with `item_attributes`.

        Each item that appears only in the attributes becomes an isolated vertex. `side` is the
        name of the users' side.
        """
        if not self.attribute_list:
            yield opened, self
            return
        store = opened.store
        runner = opened.lookup_runner
        prefixes = store.manifest.sides or []
        item_prefix = next((p for p in prefixes if p.lower() != f"{side}:".lower()), "")
        items, attributes = _read_attribute_pairs(self.attribute_list, opened, item_prefix)
        if item_prefix:
            is_known = lookup_indices(runner, store, items)[0] >= 0
            is_full_id = is_known | np.asarray(pc.starts_with(items, item_prefix))
            items = pc.if_else(is_full_id, items, add_prefix(item_prefix, items))
        distinct = items.unique()
        new_items = distinct.filter(pa.array(lookup_indices(runner, store, distinct)[0] < 0))
        if len(new_items) == len(distinct):
            raise InputError(
                f"the graph has none of the items in {format_option('attributes')}, such as "
                f"{quote_value(new_items[0].as_py())}; check that its ids are written as the "
                "graph's are"
            )
        log.info(
            f"{format_count(len(distinct), 'item has', 'items have')} attributes, and "
            f"{len(new_items):,} of those are new"
        )
        options = replace(self, item_attributes=(items, attributes))
        if not len(new_items):
            yield opened, options
            return
        new_ids = _cast_to_store_ids(store, new_items)
        write_store = partial(add_isolated_vertices, opened.runner, store, new_ids)
        with open_temporary_store(opened.runner, write_store) as extended_store:
            yield OpenedStore(opened.launcher, extended_store, opened.rows), options

    @contextmanager
    def open_task(
        self,
        plan: Plan,
        side: Side,
        rows: EdgeRows | None,
        random_seed: int,
        cutoffs: CutoffFunction | None = None,
        uses_weights: bool = True,
    ) -> Iterator[MixtureTask]:
        """Yield the training data, in scratch space. The parameters are `build_event_log`'s."""
        if rows is None and plan.store.manifest.times and (self.is_sequential or self.allow_seen):
            log.info(
                "a store keeps only the first and the latest time of each pair, so the repeats "
                "between them are lost; give the rows themselves where repeats are common"
            )
        with create_temporary_directory(plan.runner.make_scratch_path()) as directory:
            event_log = build_event_log(
                plan, side, rows, directory, random_seed, cutoffs, uses_weights
            )
            matrix = self._build_attribute_matrix(plan, side)
            attributes = None if matrix is None else spill_item(directory, matrix)
            yield MixtureTask(event_log, self.is_sequential, self.allow_seen, attributes)

    def _build_attribute_matrix(self, plan: Plan, side: Side) -> csr_array | None:
        """Return the binary item-attribute matrix of the attributes that items share, if any."""
        if not self.item_attributes:
            return None
        ids, attributes = self.item_attributes
        vertices = lookup_indices(plan.runner, plan.store, ids)[0]
        is_item = is_in_subset(vertices, side.candidates)
        cells = vertices[is_item] - side.candidates.start, attributes[is_item]
        shape = len(side.candidates), attributes.max() + 1
        matrix = csr_array((np.ones(is_item.sum()), cells), shape)
        matrix.data[:] = 1  # duplicate pairs were summed
        shared_attributes = np.flatnonzero(matrix.sum(axis=0) > 1)
        if not len(shared_attributes):
            log_warning(
                "ignored-option",
                f"{format_option('attributes')} had no effect, since no two items share one",
            )
            return None
        return matrix[:, shared_attributes]


def _read_attribute_pairs(
    attribute_list: DeferredList, opened: OpenedStore, item_prefix: str
) -> tuple[pa.Array, np.ndarray]:
    """Return parallel arrays of item ids and integer attribute codes.

    Every further column of id-like values is read as another attribute column.
    """
    first = attribute_list.read({"vertex": get_known_ids(opened, item_prefix)})
    tables = [first.table]
    source = first.source
    if source.columns and source.column_sample:
        positions = source.columns.positions
        for position, column in enumerate(source.column_sample.columns):
            if position not in positions.values() and column.is_id_candidate:
                extra = first.read_with_options(  # column options count from 1
                    id_column=positions["vertex"] + 1, label_column=position + 1
                )
                tables.append(extra.table)
        if "weight" in positions:
            log_warning(
                "ignored-weights", f"the weights in {format_option('attributes')} are not used"
            )
    for table in tables:
        warn_if_names_similar("attributes", table["attribute"].unique())
    items = pa.concat_arrays([combine_chunks(table["vertex"]).cast(TEXT) for table in tables])
    # The prefix keeps equal values of different columns distinct.
    names = pa.concat_arrays(
        [
            add_prefix(f"{index} ", combine_chunks(table["attribute"]))
            for index, table in enumerate(tables)
        ]
    )
    return items, factorize_sorted(names)[1]


def _cast_to_store_ids(store: Store, ids: pa.Array) -> pa.Array:
    """Return the string `ids` in the id type of `store`, or raise InputError."""
    if store.id_type != INTEGER:
        return ids
    integers = parse_integers_or_null(ids)
    if integers.null_count:
        invalid_id = ids.filter(integers.is_null())[0].as_py()
        raise InputError(
            f"the graph's ids are integers, but the item {quote_value(invalid_id)} in "
            f"{format_option('attributes')} is not an integer; fix that id"
        )
    return integers

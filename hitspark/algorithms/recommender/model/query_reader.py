"""Converting a caller's ids, baskets and exclusions into a `QueryBatch`, and running it."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.algorithms.option_checks import warn_unused_options
from hitspark.algorithms.recommender.model.batch_inference import (
    BatchRecommender,
    QueryBatch,
    TrendFallbackReport,
    build_csr_from_pairs,
)
from hitspark.algorithms.recommender.model.format import ARRAYS_FILE
from hitspark.algorithms.recommender.model.id_index import IdIndex
from hitspark.algorithms.recommender.model.recency import encode_ages
from hitspark.algorithms.recommender.model.tables import SavedRecommender
from hitspark.engine.id_lists.vertex_lists import VertexList
from hitspark.engine.id_lists.vertex_sets import read_vertex_sets
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.ids import INTEGER, TEXT, combine_chunks, factorize_sorted, parse_integers_or_null
from hitspark.io.id_lists.known_ids import IdLookup
from hitspark.io.id_lists.reader import ListTable, open_list
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES
from hitspark.logs import log, log_warning
from hitspark.runners import machine
from hitspark.runners.launcher import Launcher
from hitspark.runners.reports import collect_reports

_COLD_START_MESSAGE = "gave the most popular items, with a score of 0, to"


@dataclass(frozen=True)
class QueryReader:
    """Reads the id lists of one `recommend` or `similar` call onto the driver."""

    launcher: Launcher
    recommender: SavedRecommender
    read_options: ReadOptions

    def read_queries(
        self, id_index: IdIndex, entity_name: str, query: object, queries: object
    ) -> QueryBatch:
        """Return the distinct ids of `query` and `queries`, sorted, as a batch.

        The labels have the recommender's id type if all can be converted to it. `entity_name`,
        "user" or "item", is used in the warning about unknown ids.
        """
        ids = self._read_ids(id_index, "query", "queries", query, queries)
        labels = _normalize_ids(id_index, ids)
        if id_index.array.type == INTEGER:
            integers = parse_integers_or_null(labels)
            if not integers.null_count:
                labels = integers
        labels = factorize_sorted(labels)[0]
        indices = id_index.find_column(labels)
        _warn_unknown_ids(labels, indices < 0, entity_name, _COLD_START_MESSAGE)
        return QueryBatch(indices, labels)

    def read_baskets(
        self, baskets: object, time: str | int | None, set_column: str | int | None
    ) -> QueryBatch:
        """Return a batch with one query for each basket of the table `baskets`.

        `set_column` names the basket. A sequential model orders the items of a basket by the
        column `time`, or else by row order.
        """
        manifest = self.recommender.manifest
        basket_list = self._read_basket_table(baskets, time, set_column)
        rows = basket_list.table
        labels, basket_indices = factorize_sorted(combine_chunks(rows["set"]))
        items = self._find_items(combine_chunks(rows["vertex"]), "baskets")
        weights = rows["weight"].to_numpy() if "weight" in rows.column_names else np.ones(len(rows))
        if manifest.is_sequential:
            times = rows["time"].to_numpy() if basket_list.time_scale else np.arange(len(rows))
            is_known = items >= 0
            items[is_known] = encode_ages(
                basket_indices[is_known], items[is_known], times[is_known], manifest.items
            )
        histories = build_csr_from_pairs(len(labels), basket_indices, items, weights)
        is_empty = np.diff(histories.indptr) == 0
        _warn_unknown_ids(labels, is_empty, "basket", _COLD_START_MESSAGE)
        return QueryBatch(indices=np.full(len(labels), -1), labels=labels, baskets=histories)

    def _read_basket_table(
        self, baskets: object, time: str | int | None, set_column: str | int | None
    ) -> ListTable:
        """Read `baskets`. For a sequential model, detect the time column if `time` is None."""
        is_sequential = self.recommender.manifest.is_sequential
        if not is_sequential:
            warn_unused_options("this model ignores the order of a history", time=(time, None))
        basket_list = read_vertex_sets(
            self.launcher,
            baskets,
            "baskets",
            self.read_options,
            column_keywords={"set": "set_column", "time": "time"},
            time=time,
            set_column=set_column,
        ).read({"vertex": _to_known_ids(self.recommender.tables.items)})
        if is_sequential and time is None:
            time_column = basket_list.source.candidate_time_column
            if time_column:
                log.info(
                    f"the baskets are ordered by the times in column {quote_value(time_column)}"
                )
                return basket_list.read_with_options(time=time_column)
        return basket_list

    def add_exclusions(self, batch: QueryBatch, exclude: object) -> QueryBatch:
        """Return `batch` with the (query, item) pairs of the table `exclude` as its exclusions."""
        users = self.recommender.tables.users
        query_count = len(batch.indices)
        labels = batch.labels
        if labels is None:
            labels = users.array.take(users.get_sorted_indices(range(query_count)))
        labels = labels.cast(TEXT)

        has_user_queries = batch.baskets is None
        pairs = self._read_exclusion_pairs(exclude, labels, has_user_queries)
        query_ids = combine_chunks(pairs["src"]).cast(TEXT)
        if has_user_queries:
            query_ids = _normalize_ids(users, query_ids).cast(TEXT)
        query_indices = pc.index_in(query_ids, value_set=labels).fill_null(-1).to_numpy()
        if (query_indices < 0).all():
            log_warning(
                "ignored-option",
                f"{format_option('exclude')} names none of the queries in its first column",
            )
        items = self._find_items(combine_chunks(pairs["dst"]), "exclude")
        excluded = build_csr_from_pairs(query_count, query_indices, items, np.ones(len(items)))
        return batch._replace(excluded=excluded)

    def _read_exclusion_pairs(
        self, exclude: object, labels: pa.Array, has_user_queries: bool
    ) -> pa.Table:
        """Read `exclude` into the columns "src" (query) and "dst" (item).

        The query `labels` and the recommender's ids are used to identify the two columns.
        """
        tables = self.recommender.tables

        def is_query_id(ids: pa.Array) -> np.ndarray:
            is_label = np.asarray(pc.is_in(ids, value_set=labels))
            return is_label | (tables.users.find_column(ids) >= 0) if has_user_queries else is_label

        column_names = ["query", tables.users.prefix[:-1]] if has_user_queries else ["query"]
        lookups = {
            "dst": _to_known_ids(tables.items, "neighbor"),
            "src": IdLookup(is_query_id, column_names),
        }
        read_options = replace(self.read_options, id_column=None)
        pair_list = open_list(self.launcher, exclude, EDGE_ROLES, "exclude", read_options)
        return pair_list.read(lookups).table

    def run_queries(
        self, batch_recommender: BatchRecommender, batch: QueryBatch, among: object
    ) -> Result:
        """Return the top-k of each query of `batch`, restricted to the items `among` if given."""
        candidates = None if among is None else self._read_candidates(among)
        model_bytes = (self.recommender.directory / ARRAYS_FILE).get_size() or 0
        fits_in_memory = model_bytes <= 2 * machine.get_array_memory_budget()
        if not batch_recommender.has_item_queries:
            self.recommender.warn_if_trending_only()
        with collect_reports(TrendFallbackReport) as reports:
            runner = self.launcher.get_runner(fits_in_memory)
            result = batch_recommender.run(runner, batch, candidates)
        if not result.row_count:
            log_warning(
                "empty-result",
                "there are no rows, since every query already has every candidate item",
            )
        if fallback_count := sum(report.query_count for report in reports):
            log_warning(
                "trending-fallback",
                f"the lists of {fallback_count:,} of the "
                f"{format_count(len(batch.indices), 'query', 'queries')} are just what is "
                "trending, since their histories changed nothing",
            )
        return result

    def _read_candidates(self, among: object) -> np.ndarray:
        """Return the item indices of `among`, or raise InputError if all are unknown."""
        ids = self._read_ids(self.recommender.tables.items, "among", "among", None, among)
        items = self._find_items(ids, "among")
        if (items < 0).all():
            raise InputError(
                f"the recommender has none of the items in {format_option('among')}; check the "
                f"list, and its {format_option('id_column')}"
            )
        return items

    def _read_ids(
        self,
        id_index: IdIndex,
        id_option: str,
        list_option: str,
        id_value: object,
        list_value: object,
    ) -> pa.Array:
        """Return the ids of a single-id option and its list option, such as query and queries."""
        vertex_list = VertexList.read(
            self.launcher, id_option, list_option, id_value, list_value, self.read_options
        )
        ids = vertex_list.select_id_column(_to_known_ids(id_index)).ids
        # A first row that is the side's name, and is not a known id, is a header.
        is_side_name = len(ids) > 1 and f"{ids[0].as_py()}:" == id_index.prefix
        return ids[1:] if is_side_name and id_index.find_column(ids[:1])[0] < 0 else ids

    def _find_items(self, ids: pa.Array, option_name: str) -> np.ndarray:
        """Return the index of each item, or -1, and warn of unknown ids in `option_name`."""
        items = self.recommender.tables.items.find_column(ids)
        _warn_unknown_ids(ids, items < 0, "item", f"in {format_option(option_name)}, skipped")
        return items


def _to_known_ids(id_index: IdIndex, *aliases: str) -> IdLookup:
    """Return a lookup that identifies a column by its ids, its side's name or `aliases`."""
    return IdLookup(lambda ids: id_index.find_column(ids) >= 0, [id_index.prefix[:-1], *aliases])


def _normalize_ids(id_index: IdIndex, ids: pa.Array) -> pa.Array:
    """Return `ids` with each known one in its stored form, for example without a side prefix."""
    indices = id_index.find_column(ids)
    return pc.if_else(indices >= 0, id_index.array.take(np.maximum(indices, 0)).cast(TEXT), ids)


def _warn_unknown_ids(ids: pa.Array, is_unknown: np.ndarray, entity_name: str, action: str) -> None:
    """Warn of the `ids` that are unknown, if any. The message begins with `action`."""
    if is_unknown.any():
        count = format_count(int(is_unknown.sum()), f"unknown {entity_name}")
        first_id = quote_value(ids[int(is_unknown.argmax())].as_py())
        log_warning("unknown-ids", f"{action} {count}; first: {first_id}")

"""Evaluate predictions from outside `evaluate-links`: from tables, or from a saved model."""

import re
import time
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.algorithms.link_prediction import MEASURES
from hitspark.algorithms.link_prediction.evaluator import (
    EvaluationResult,
    LinkEvaluator,
    PredictionRows,
)
from hitspark.algorithms.recommender.model.batch_inference import (
    BatchRecommender,
    QueryBatch,
    TrendFallbackReport,
)
from hitspark.algorithms.recommender.model.tables import SavedRecommender
from hitspark.errors import BadRowsError, InputError, format_count, format_option, quote_value
from hitspark.filesystem.files import Location
from hitspark.ids import TEXT, add_prefix, combine_chunks, factorize_ids, remove_prefix
from hitspark.io.edges import open_edge_source, read_edges
from hitspark.io.options import TABLE_PREFIX, ListReadOptions, ReadOptions, is_path, is_table_name
from hitspark.io.roles import EDGE_ROLES
from hitspark.io.schema import column_names as naming
from hitspark.io.source import InputSource
from hitspark.logs import log_warning
from hitspark.runners.launcher import Launcher
from hitspark.runners.protocol import Runner
from hitspark.runners.reports import collect_reports
from hitspark.store.lookup import lookup_ids, lookup_indices

MODEL_ROW_NAME = "model"

_SCORE_NAMES = {"rating", "classifier", *MEASURES}  # in addition to the names of the score role
# Words in a column's name that suggest that it distinguishes several models' predictions.
_MODEL_WORDS = {"model", "algorithm", "algo", "method", "measure", "run", "fold", "variant"}
_MIN_MODEL_TOP_K = 100  # so that enough items remain after non-candidates are dropped


def assign_table_names(predictions: object, reserved_names: Collection[str]) -> dict[str, object]:
    """Return the tables in `predictions` (a table, a list or a mapping) by their reported names.

    A file is named without its extension, unless that is a duplicate or in `reserved_names`.
    """
    if isinstance(predictions, Mapping):
        tables_by_name = {str(name): table for name, table in predictions.items()}
    else:
        tables = list(predictions) if isinstance(predictions, list | tuple) else [predictions]
        short_names = list(map(_get_short_name, tables))
        tables_by_name = {}
        for number, (name, table) in enumerate(zip(short_names, tables, strict=True), 1):
            if short_names.count(name) > 1 or name in reserved_names:
                name = str(Location.from_path(table)) if is_path(table) else f"{name} {number}"
            tables_by_name[name] = table
    for name in tables_by_name.keys() & set(reserved_names):
        raise InputError(
            f"{format_option('predictions')} {quote_value(name)} has a measure's name; rename it"
        )
    return tables_by_name


def _get_short_name(table: object) -> str:
    """Return a catalog table's name, a file's name without extensions, or "predictions"."""
    if is_table_name(table):
        return table.removeprefix(TABLE_PREFIX)
    if is_path(table):
        return re.sub(
            r"(?<=.)\.[a-zA-Z]+(\.(gz|bz2|xz|zst|zip))?$", "", Location.from_path(table).name
        )
    return "predictions"


@dataclass(frozen=True)
class ExternalPredictions:
    """A table whose rows have a query, an item, and a rank or a score."""

    name: str
    source: InputSource
    is_rank: bool | None  # whether the lowest value is best; None for a table without a header

    @staticmethod
    def from_table(
        launcher: Launcher,
        name: str,
        table: object,
        options: ReadOptions,
        score_column: str | int | None,
    ) -> ExternalPredictions:
        """Open `table`. Without `score_column`, the column's name must imply the sort order."""
        read_options = ListReadOptions(
            unweighted=True,
            format="edges",
            encoding=options.encoding,
            has_score=True,
            score_column=score_column,
            column_keywords={"score": "score_column"},
        )
        source = open_edge_source(launcher, table, read_options)
        _reject_multiple_lists(source)
        column = source.columns.get_name("score") if source.columns else ""
        if score_column is not None or column.lower() in _SCORE_NAMES:
            return ExternalPredictions(name, source, is_rank=False)
        if naming.matches_role("rank", column) or naming.is_distance_name(column):
            return ExternalPredictions(name, source, is_rank=True)
        if naming.matches_role("score", column):
            return ExternalPredictions(name, source, is_rank=False)
        if column and not column.isdigit():
            raise InputError(
                f"{source.name}: column {quote_value(column)} may rank highest first or lowest "
                f"first; pass {format_option('score_column', column)} for highest first, or name "
                "it distance"
            )
        return ExternalPredictions(name, source, is_rank=None)

    def evaluate_lists(self, runner: Runner, evaluator: LinkEvaluator) -> EvaluationResult:
        """Read the table and evaluate it, warning of missing queries and skipped rows."""
        start_time = time.perf_counter()
        table_name = quote_value(self.name)
        rows = self._read_query_rows(runner, evaluator)
        if not len(rows):
            raise InputError(
                f"{format_option('predictions')} {table_name} names none of the queries, such as "
                f"{quote_value(evaluator.labels[0].as_py())}; check its columns, and "
                f"{format_option('side')}"
            )
        query_indices = rows["query_index"].to_numpy()
        scores = self._convert_to_scores(query_indices, rows["value"].to_numpy())
        warm_count = len(evaluator.split.queries)
        if missing_count := warm_count - len(np.unique(query_indices[query_indices < warm_count])):
            log_warning(
                "missing-predictions",
                f"{table_name} has no list for {missing_count:,} of the "
                f"{format_count(warm_count, 'query', 'queries')}, whose recall is therefore 0",
            )
        vertices = _resolve_item_vertices(runner, evaluator, rows["item"])
        if (vertices < 0).all():
            raise InputError(
                f"the graph has none of the items in {format_option('predictions')} {table_name}, "
                f"such as {quote_value(rows['item'][0].as_py())}; check its columns"
            )
        result, skipped_count = evaluator.evaluate_predictions(
            PredictionRows(query_indices, vertices, scores), time.perf_counter() - start_time
        )
        if skipped_count:
            log_warning(
                "skipped-predictions",
                f"skipped {skipped_count:,} of the {format_count(len(rows), 'row')} that "
                f"{table_name} has for the queries, since the item is unknown or is linked already",
            )
        return result

    def _convert_to_scores(self, query_indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return `values`, negated if they are ranks. Without a header, that is inferred."""
        is_rank = self.is_rank
        if is_rank is None:
            is_rank = _is_rank_column(query_indices, values)
            log_warning(
                "inferred-column",
                f"inferred that the third column of {quote_value(self.name)} is a "
                f"{'rank' if is_rank else 'score'}; name it rank or score in a header to confirm",
            )
        return -values if is_rank else values

    def _read_query_rows(self, runner: Runner, evaluator: LinkEvaluator) -> pa.Table:
        """Return the rows of the evaluator's queries, in the columns query_index, item and value.

        Tasks read and filter the table, so that only those rows reach the driver.
        """
        labels = evaluator.labels
        query_prefix, _ = _get_side_prefixes(evaluator)
        # A query may be written with or without its side's prefix.
        accepted_ids = pa.concat_arrays([labels, remove_prefix(query_prefix, labels)])
        # The header may put the queries' side second, as item,user does.
        columns = self.source.columns
        is_reversed = columns and naming.has_same_nouns(columns.get_name("dst"), query_prefix[:-1])
        query_role, item_role = EDGE_ROLES[::-1] if is_reversed else EDGE_ROLES

        def select_query_rows(_: int, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
            for table in tables:
                id_indices = pc.index_in(table[query_role].cast(TEXT), value_set=accepted_ids)
                items = table[item_role].cast(TEXT)
                yield pa.table(
                    {"query_index": id_indices, "item": items, "value": table["score"]}
                ).drop_null()

        try:
            with read_edges(runner, self.source, ReadOptions(), allow_empty=True) as edge_rows:
                tables = edge_rows.tables.map_partitions(select_query_rows).collect()
        except BadRowsError as error:
            raise InputError(f"{error.cause} Write plain numbers there, such as 1.5") from None
        if not tables:
            return pa.table({})
        rows = pa.concat_tables(tables)
        query_indices = rows["query_index"].to_numpy().astype(int) % len(labels)
        return rows.set_column(0, "query_index", [query_indices])


def _reject_multiple_lists(source: InputSource) -> None:
    """Raise InputError if an unused column may divide a query's rows into several lists."""
    for index, name, cells in source.sample_unused_columns():
        assert source.columns
        assert source.column_sample
        id_columns = [
            source.column_sample.columns[position]
            for role in EDGE_ROLES
            if (position := source.columns.positions.get(role)) is not None
        ]
        # An attribute of the query or of the item has one value for each of its ids.
        is_attribute = any(
            len(set(zip(ids.texts, cells.texts, strict=True))) == len(set(ids.texts))
            for ids in id_columns
        )
        is_category = cells.is_id_candidate and not (
            cells.is_numeric or cells.is_boolean or cells.texts[0].startswith("[")
        )
        is_model = not _MODEL_WORDS.isdisjoint(naming.tokenize_name(name))
        if len(cells.distinct_values) > 1 and (is_model or (is_category and not is_attribute)):
            raise InputError(
                f"{source.name}: column {quote_value(name or index + 1)} may divide the rows into "
                f"several lists; pass {format_option('predictions')} a file for each, or remove "
                "the column"
            )


def _is_rank_column(query_indices: np.ndarray, values: np.ndarray) -> bool:
    """Return whether every query's `values` are consecutive integers, all from 0 or all from 1."""
    order = np.lexsort((values, query_indices))
    sorted_queries = query_indices[order]
    offsets = np.arange(len(order)) - sorted_queries.searchsorted(sorted_queries)
    return any(np.array_equal(values[order], offsets + first_rank) for first_rank in (0, 1))


def _get_side_prefixes(evaluator: LinkEvaluator) -> tuple[str, str]:
    """Return the id prefixes of the queries and of their candidates. The queries share a side."""
    if len(evaluator.sides) == 1:
        return "", ""
    side_index = evaluator.side_indices[0]
    return f"{evaluator.sides[side_index].name}:", f"{evaluator.sides[1 - side_index].name}:"


def _resolve_item_vertices(
    runner: Runner, evaluator: LinkEvaluator, items: pa.ChunkedArray
) -> np.ndarray:
    """Return the vertex of each of `items`, or -1. An id may omit its side's prefix."""
    distinct_ids, codes = factorize_ids(combine_chunks(items).cast(TEXT))
    _, item_prefix = _get_side_prefixes(evaluator)
    ids = pa.concat_arrays([add_prefix(item_prefix, distinct_ids), distinct_ids])
    prefixed, unprefixed = lookup_indices(runner, evaluator.split.training, ids)[0].reshape(2, -1)
    return np.where(prefixed >= 0, prefixed, unprefixed)[codes]


def evaluate_recommender(
    runner: Runner, evaluator: LinkEvaluator, model: SavedRecommender
) -> EvaluationResult:
    """Evaluate the recommendations of a saved `model` for the evaluator's queries."""
    start_time = time.perf_counter()
    query_prefix, _ = _get_side_prefixes(evaluator)
    users = model.tables.users.find_column(remove_prefix(query_prefix, evaluator.labels))
    if (users < 0).all():
        log_warning(
            "unknown-ids",
            f"{format_option('model')} knows none of the queries, so all get its popular items",
        )
    is_leaked = _warn_if_leaked(runner, evaluator, model, users)
    recommender = BatchRecommender(model, max(2 * evaluator.top, _MIN_MODEL_TOP_K))
    with collect_reports(TrendFallbackReport):
        result = recommender.run(runner, QueryBatch(users, pa.array(np.arange(len(users)))), None)
    try:
        rows = result.to_table()
    finally:
        result.delete_files()
    predictions = PredictionRows(
        query_indices=rows["query"].to_numpy(),
        vertices=_resolve_item_vertices(runner, evaluator, rows["neighbor"]),
        scores=-rows["rank"].to_numpy(),
    )
    evaluation, _ = evaluator.evaluate_predictions(predictions, time.perf_counter() - start_time)
    return evaluation._replace(is_leaked=is_leaked)


def _warn_if_leaked(
    runner: Runner, evaluator: LinkEvaluator, model: SavedRecommender, users: np.ndarray
) -> bool:
    """Return whether `model` was fitted on any test link, and warn if so.

    `users` has each query's user index in the model, or -1.
    """
    held_out = evaluator.held_out.tocoo()
    targets, target_indices = np.unique(held_out.col, return_inverse=True)
    _, item_prefix = _get_side_prefixes(evaluator)
    target_ids = lookup_ids(runner, evaluator.split.training, targets).cast(TEXT)
    items = model.tables.items.find_column(remove_prefix(item_prefix, target_ids))[target_indices]
    known_queries = np.flatnonzero(users >= 0)
    seen_items = model.tables.seen_items.take_rows(users[known_queries])
    item_count = model.manifest.items
    test_keys = held_out.row.astype(np.int64)[items >= 0] * item_count + items[items >= 0]
    seen_keys = known_queries[seen_items.row_indices] * item_count + seen_items.indices
    if leaked_count := int(np.isin(test_keys, seen_keys).sum()):
        log_warning(
            "data-leakage",
            f"{format_option('model')} has seen {leaked_count:,} of the test's "
            f"{format_count(held_out.nnz, 'link')}, so its metrics are not valid for new links; "
            "fit it on only the rows before the test",
        )
    return leaked_count > 0

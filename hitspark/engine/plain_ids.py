"""The option `plain_ids`: remove the side or type prefix from the ids in a result."""

from collections.abc import Iterator
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.results import Result, open_result
from hitspark.errors import format_option
from hitspark.ids import INTEGER, TEXT, combine_chunks, remove_prefix
from hitspark.logs import log_warning
from hitspark.store.lookup import has_integer_ids

_ID_COLUMNS = {"query", "source", "target", "neighbor", "vertex", "seed", "start"}

# Maps a column name to its prefix and the type of its ids without that prefix.
ColumnPrefixes = dict[str, tuple[str, pa.DataType]]


def strip_id_prefixes(
    opened: OpenedStore, result: Result, is_enabled: bool, set_name_column: str | None = None
) -> Result:
    """Return `result` with the id prefixes removed if `is_enabled`, deleting its old files.

    Only a column with a single prefix is stripped, so distinct vertices stay distinguishable. The
    column `set_name_column` is left unchanged.
    """
    prefixes = opened.store.manifest.prefixes
    if is_enabled and not prefixes:
        log_warning(
            "ignored-option",
            f"{format_option('plain_ids')} had no effect, since this graph's ids have no prefixes",
        )
    if not (is_enabled and prefixes):
        return result
    runner = opened.runner
    column_names = [name for name in result.schema.names if name in _ID_COLUMNS - {set_name_column}]
    column_prefix_pairs = (
        result.to_partitions(runner)
        .map_partitions(partial(_find_used_prefixes, column_names, prefixes))
        .collect()
    )
    column_prefixes: ColumnPrefixes = {}
    for name in column_names:
        used_prefixes = sorted({prefix for column, prefix in column_prefix_pairs if column == name})
        if len(used_prefixes) == 1:
            is_integer = has_integer_ids(opened.lookup_runner, opened.store, used_prefixes[0])
            column_prefixes[name] = used_prefixes[0], INTEGER if is_integer else TEXT
        elif used_prefixes:
            log_warning(
                "prefixes-kept",
                f"the column {name} keeps its prefixes, since it holds "
                f"{' and '.join(used_prefixes)} ids; "
                f"a list such as {format_option('among')} can keep it to one kind",
            )
    schema = _strip_table(column_prefixes, result.schema.empty_table()).schema
    try:
        with open_result(runner, schema) as stripped_result:
            stripped_result.collect_partitions(
                result.to_partitions(runner).map_partitions(
                    lambda _, tables: map(partial(_strip_table, column_prefixes), tables)
                )
            )
    finally:
        result.delete_files()
    return stripped_result


def _find_used_prefixes(
    column_names: list[str], prefixes: list[str], _: int, tables: Iterator[pa.Table]
) -> set[tuple[str, str]]:
    """Return the (column name, prefix) pairs that occur in one partition's `tables`."""
    return {
        (name, prefix)
        for table in tables
        for name in column_names
        for prefix in prefixes
        if pc.any(pc.starts_with(table[name], prefix)).as_py()
    }


def _strip_table(column_prefixes: ColumnPrefixes, table: pa.Table) -> pa.Table:
    """Return `table` with each column in `column_prefixes` stripped and cast to its id type."""
    for name, (prefix, id_type) in column_prefixes.items():
        ids = remove_prefix(prefix, combine_chunks(table[name])).cast(id_type)
        table = table.set_column(table.column_names.index(name), name, ids)
    return table

"""The option `vertices`: ids that belong to a graph even if they have no edge. Tasks read them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, format_option, quote_value
from hitspark.ids import TEXT, add_prefix, combine_chunks, normalize_float_ids
from hitspark.io.options import ListReadOptions
from hitspark.io.read_stats import ReadStats
from hitspark.io.schema.column_names import has_same_nouns
from hitspark.io.source import InputSource, InputSplit
from hitspark.runners.executors import require_executor_access
from hitspark.runners.protocol import Runner, run_tasks


def read_vertex_stats(runner: Runner, source: InputSource) -> ReadStats:
    """Validate the list `source`, and return its statistics."""

    def read_stats(split: InputSplit) -> ReadStats:
        stats = ReadStats()
        for _ in split.read(stats):
            pass
        return stats

    require_executor_access(runner, *filter(None, [source.first_file]))
    total = ReadStats()
    for stats in run_tasks(runner, source.splits, read_stats, runner.core_count):
        total.merge_stats(stats)
    total.validate_rows(ListReadOptions())
    return total


@dataclass(frozen=True)
class ExtraVertices:
    """A list of vertices, as rows for a store with this id type and these id prefixes."""

    source: InputSource
    id_type: pa.DataType
    prefixes: list[str]
    time: float | None  # any time of the store's rows

    def iter_arcs(self, partition: int, partition_count: int) -> Iterator[pa.Table]:
        """Yield a self loop of weight 0, which adds no arc, for each vertex of one `partition`."""
        for split in self.source.splits[partition::partition_count]:
            stats = ReadStats()
            for table in split.read(stats):
                ids = combine_chunks(table["vertex"])
                if stats.float_roles - stats.text_roles and ids.type == TEXT:
                    ids = normalize_float_ids(ids)
                ids = self._add_prefix(ids.cast(self.id_type))
                times = {} if self.time is None else {"time": np.full(len(ids), self.time)}
                yield pa.table({"src": ids, "dst": ids, "weight": np.zeros(len(ids))} | times)

    def _add_prefix(self, ids: pa.Array) -> pa.Array:
        """Return `ids` with the prefix that the list's header names, unless they have one."""
        if not self.prefixes:
            return ids
        has_prefix = np.logical_or.reduce([pc.starts_with(ids, prefix) for prefix in self.prefixes])
        named = [p for p in self.prefixes if has_same_nouns(p[:-1], self.source.id_column_name)]
        if len(named) == 1:
            return pc.if_else(has_prefix, ids, add_prefix(named[0], ids))
        if not has_prefix.all():
            id = ids[int(has_prefix.argmin())].as_py()
            raise InputError(
                f"{quote_value(id)} in {format_option('vertices')} needs its side or type; write "
                f"it as in {quote_value(self.prefixes[0] + id)}, or name it in the list's header"
            )
        return ids

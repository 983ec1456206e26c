"""Selecting the columns of a list by the ids that a graph or a model contains."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.ids import TEXT
from hitspark.io.options import ListReadOptions
from hitspark.io.schema.column_names import is_alias
from hitspark.io.schema.column_selection import AmbiguousColumnsError
from hitspark.io.source import InputSource
from hitspark.logs import log_warning

_FIRST_LIST_ITEM = re.compile(r"""^\[\s*['"]?([^,'"\]]*).*\]$""", re.DOTALL)


class IdLookup(NamedTuple):
    """The known ids and column names of one role."""

    contains_ids: Callable[[pa.Array], np.ndarray]  # from string ids to a Boolean mask
    column_names: Sequence[str] = ()  # the role's column names in the edge input


class DeferredSource(NamedTuple):
    """An input that is opened before the graph. An ambiguity is deferred until ids are known."""

    reopen: Callable[[ListReadOptions], InputSource]
    options: ListReadOptions
    source: InputSource | AmbiguousColumnsError

    @staticmethod
    def try_open(
        reopen: Callable[[ListReadOptions], InputSource], read_options: ListReadOptions
    ) -> DeferredSource:
        """Open the input with `reopen`, storing an AmbiguousColumnsError instead of raising it."""
        try:
            return DeferredSource(reopen, read_options, reopen(read_options))
        except AmbiguousColumnsError as error:
            return DeferredSource(reopen, read_options, error)

    def resolve_columns(
        self, lookups: Mapping[str, IdLookup]
    ) -> tuple[InputSource, ListReadOptions]:
        """Return the source and its options, given the id `lookups` of each role."""
        source = self.source
        if isinstance(source, InputSource):
            sample = source.column_sample
            names = source.columns and source.columns.names
            if not sample or source.is_single_column or len(sample.columns) < 2:
                return source, self.options
        else:
            sample = source.sample
            names = list(source.names) if any(source.names) else None
        columns = sample.columns if sample else []
        texts = sorted(set().union(*(column.distinct_values for column in columns)))
        ids = pa.array([_FIRST_LIST_ITEM.sub(r"\1", text) for text in texts], TEXT)
        known_ids = {
            role: frozenset(texts[index] for index in np.flatnonzero(lookup.contains_ids(ids)))
            for role, lookup in lookups.items()
            if texts
        }
        aliases = {role: lookup.column_names for role, lookup in lookups.items()}
        read_options = replace(self.options, known_ids=known_ids, aliases=aliases)
        if names is None and _is_header(
            [column.texts[0] for column in columns if column.texts], read_options
        ):
            read_options = replace(read_options, header=True)
        return self.reopen(read_options), read_options


def _is_header(row: list[str], read_options: ListReadOptions) -> bool:
    """Return whether the first `row` has an alias that is not an id, or 3+ words and no id."""
    ids = frozenset[str]().union(*read_options.known_ids.values())
    aliases = [name for names in read_options.aliases.values() for name in names]
    if any(is_alias(cell, aliases) and cell not in ids for cell in row):
        return True
    is_all_words = len(row) > 2 and all(cell[:1].isalpha() for cell in row)
    if is_all_words and ids and ids.isdisjoint(row):
        log_warning("inferred-header", f"took {row} for a header, since it has no known id")
        return True
    return False

"""Convert the named vertex sets that a caller provides into a batch of queries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.engine.id_lists.vertex_lists import VertexList, get_known_ids, resolve_ids
from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.queries import Queries
from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.ids import combine_chunks, factorize_sorted, to_id_array
from hitspark.io.id_lists.reader import DeferredList, open_list
from hitspark.io.options import ReadOptions
from hitspark.io.roles import SEED_SET_ROLES
from hitspark.limits import to_iterable
from hitspark.logs import log_warning
from hitspark.runners.launcher import Launcher

_MAX_NAMES_SHOWN = 5


def read_vertex_sets(
    launcher: Launcher, sets: object, keyword: str, options: ReadOptions, **column_options: Any
) -> DeferredList:
    """Open `sets` as rows of (set, vertex) or (set, vertex, weight).

    A mapping gives each set's ids, or its weights by id. `column_options` go to `open_list`.
    """
    if isinstance(sets, Mapping):
        sets = [
            (name, vertex_id, ids[vertex_id]) if isinstance(ids, Mapping) else (name, vertex_id)
            for name, ids in sets.items()
            for vertex_id in to_iterable(ids)
        ]
    if _has_weights(sets):
        assert isinstance(sets, Sequence)
        rows = [row if len(row) == 3 else (*row, 1.0) for row in sets]
        arrays = [to_id_array(row[column_index] for row in rows) for column_index in range(3)]
        sets = pa.table(arrays, names=[*SEED_SET_ROLES, "weight"])
    return open_list(launcher, sets, SEED_SET_ROLES, keyword, options, **column_options)


def _has_weights(rows: object) -> bool:
    """Return whether `rows` is a sequence of pairs and triples, with at least one triple."""
    if not isinstance(rows, list | tuple):
        return False
    lengths = {len(row) if isinstance(row, list | tuple) else 0 for row in rows}
    return 3 in lengths and lengths <= {2, 3}


def read_list_or_sets(
    launcher: Launcher,
    option_name: str,
    singular_value: object,
    plural_value: object,
    sets: object,
    as_set: bool,
    options: ReadOptions,
) -> VertexList | VertexSets:
    """Read the values of three related options, such as `source`, `sources` and `source_sets`.

    `option_name` is the first. `sets` excludes the other two values, and `as_set`.
    """
    if sets is None:
        vertex_list = VertexList.read(
            launcher, option_name, f"{option_name}s", singular_value, plural_value, options
        )
        return replace(vertex_list, is_one_set=True) if as_set else vertex_list
    keyword = f"{option_name}_sets"
    if singular_value is not None or plural_value is not None or as_set:
        raise InputError(
            f"{format_option(keyword)} makes one query per set; leave out "
            f"{format_option(option_name)}, {format_option(f'{option_name}s')} "
            f"and {format_option('as_set')}"
        )
    return VertexSets(read_vertex_sets(launcher, sets, keyword, options), options.skip_unknown)


@dataclass(frozen=True)
class VertexSets:
    """Sets as the caller provided them, read before the graph so that errors surface early."""

    source_table: DeferredList
    skip_unknown: bool

    def to_queries(self, opened: OpenedStore, as_set: bool, uses_weights: bool = True) -> Queries:
        """Return one query per nonempty set, ordered by set name."""
        list_table = self.source_table.read({"vertex": get_known_ids(opened)})
        table = list_table.table
        names, set_indices = factorize_sorted(combine_chunks(table["set"]))
        resolved = resolve_ids(
            opened, table["vertex"], list_table.id_column_name, self.skip_unknown
        )
        is_known = resolved.is_known
        vertices = resolved.vertices[resolved.inverse]
        pairs, inverse = np.unique(
            set_indices[is_known].astype(np.int64) * opened.store.vertex_count + vertices,
            return_inverse=True,
        )
        weights: np.ndarray = np.ones(len(pairs))
        if "weight" in table.column_names and uses_weights:
            row_weights = table["weight"].to_numpy()[is_known]
            max_weights = np.zeros(len(names))
            np.maximum.at(
                max_weights, set_indices[is_known], row_weights
            )  # so that no set's sum can overflow
            weights = np.bincount(
                inverse, row_weights / np.where(max_weights, max_weights, 1)[set_indices[is_known]]
            )
        elif "weight" in table.column_names:
            log_warning(
                "ignored-weights",
                "the sets' weights are not used, since a walk stops at any member",
            )
        set_indices, vertices = np.divmod(pairs[weights > 0], opened.store.vertex_count)
        has_members = np.bincount(set_indices, minlength=len(names)) > 0
        if not has_members.any():
            raise InputError("every weight in the sets is 0; give a member a positive weight")
        warn_skipped_sets(
            "no member is known and has a positive weight, so there are no rows for",
            names.filter(pa.array(~has_members)).to_pylist(),
        )
        nonempty_sets = np.flatnonzero(has_members)
        query_indices = np.searchsorted(nonempty_sets, set_indices)
        return Queries.from_sets(
            names.take(nonempty_sets), query_indices, vertices, weights[weights > 0]
        )


def warn_skipped_sets(message_prefix: str, names: Sequence[object]) -> None:
    """Warn that the sets `names` were skipped, if there are any."""
    if names:
        shown_names = ", ".join(map(quote_value, names[:_MAX_NAMES_SHOWN]))
        if len(names) > _MAX_NAMES_SHOWN:
            shown_names += ", ..."
        log_warning(
            "skipped-sets", f"{message_prefix} {format_count(len(names), 'set')}: {shown_names}"
        )

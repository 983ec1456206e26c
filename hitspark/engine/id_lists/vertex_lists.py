"""Convert the vertices that a caller names into queries on a store."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.queries import Queries, build_subset_mask
from hitspark.errors import InputError, UnknownVertexError, format_count, format_option, quote_value
from hitspark.ids import TEXT, combine_chunks
from hitspark.io.id_lists.known_ids import IdLookup
from hitspark.io.id_lists.reader import DeferredList, ListTable, open_list
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES, VERTEX_ROLES
from hitspark.io.schema.column_names import FALLBACK_RESULT_COLUMNS, is_alias
from hitspark.lazy import cached_property
from hitspark.logs import log_warning
from hitspark.runners.launcher import Launcher
from hitspark.store.blocks import Block
from hitspark.store.lookup import (
    find_opposite_side,
    find_vertices,
    is_known_id,
    mask_known_ids,
    match_side_prefix,
)
from hitspark.store.store import Store
from hitspark.store.update_rules import report_missing

_MAX_FAST_PATH_IDS = 256  # a longer list is faster to validate and look up in bulk

_MIN_FAST_PATH_WEIGHT = 1e-100  # with its reciprocal, bounds the weights that need no rescaling
_ID_WEIGHT_PATTERN = r"(?P<id>.*\S)\s+(?P<weight>\d{1,18}\.?\d*|\.\d+|\d\.?\d*[eE]-\d+)"


class VertexPool:
    """The candidate vertices that a result may contain."""

    def __init__(self, store: Store, vertices: np.ndarray) -> None:
        self._full_graph = Block(store)
        self.vertices = vertices  # ascending

    @cached_property
    def mask(self) -> np.ndarray:
        """A Boolean mask of the candidates, of shape (graph vertices,)."""
        return build_subset_mask(self._full_graph, self.vertices)


@dataclass(frozen=True)
class VertexList:
    """Ids as the caller provided them, read before the graph so that errors surface early."""

    ids: pa.Array
    weights: np.ndarray | None
    header: str = ""
    is_only_column: bool = False
    skip_unknown: bool = False
    pending: Sequence[DeferredList] = ()  # lists that `select_id_column` has yet to read
    is_one_set: bool = False
    _pool_cache: dict[tuple[str, str | None], VertexPool] = field(
        default_factory=dict, compare=False
    )

    @staticmethod
    def read(
        launcher: Launcher,
        singular_option: str,
        plural_option: str,
        singular_value: object,
        plural_value: object,
        options: ReadOptions,
    ) -> VertexList:
        """Read the ids of a pair of options, such as `source` and `sources`.

        Each value is an id or a collection of ids, except that a string in `plural_value` is a
        path.
        """
        if singular_value is None and plural_value is None:
            raise InputError(
                f"name at least one {singular_option}: give {format_option(singular_option)} "
                f"or {format_option(plural_option)}"
            )
        # Fast paths: typical low-latency calls need none of the reader's validation.
        if plural_value is None and _is_plain_id(singular_value):
            return VertexList(pa.array([str(singular_value)], TEXT), None)
        if (
            singular_value is None
            and type(plural_value) is dict
            and _has_plain_weights(plural_value)
        ):
            ids = pa.array(list(map(str, plural_value)), TEXT)
            return VertexList(
                ids, np.array(list(plural_value.values()), float), skip_unknown=options.skip_unknown
            )
        values_by_option = {
            singular_option: [singular_value]
            if isinstance(singular_value, str)
            else singular_value,
            plural_option: plural_value,
        }
        id_lists = [
            open_list(launcher, id_list, VERTEX_ROLES, keyword, options)
            for keyword, id_list in values_by_option.items()
            if id_list is not None
        ]
        if not any(id_list.needs_known_ids for id_list in id_lists):  # so errors precede the graph
            return VertexList.from_tables(
                [id_list.read({}) for id_list in id_lists], options.skip_unknown
            )
        return VertexList(
            pa.array([], TEXT), None, skip_unknown=options.skip_unknown, pending=id_lists
        )

    @staticmethod
    def from_tables(id_lists: Sequence[ListTable], skip_unknown: bool) -> VertexList:
        """Return the concatenation of `id_lists`. Weights are allowed only in a single list."""
        if len(id_lists) > 1 and any(
            "weight" in id_list.table.column_names for id_list in id_lists
        ):
            singular_option, plural_option = (
                format_option(id_list.options.keyword) for id_list in id_lists
            )
            raise InputError(
                f"weighted {plural_option} cannot be mixed with {singular_option}; give one"
            )
        ids = pa.concat_arrays(
            [combine_chunks(id_list.table["vertex"]).cast(TEXT) for id_list in id_lists]
        )
        first_list = id_lists[0]
        weights = (
            first_list.table["weight"].to_numpy()
            if "weight" in first_list.table.column_names
            else None
        )
        header = first_list.id_column_name if len(id_lists) == 1 else ""
        return VertexList(ids, weights, header, first_list.source.is_single_column, skip_unknown)

    def select_id_column(self, known_ids: IdLookup) -> VertexList:
        """Return the list with its ids read, from the column that matches `known_ids`."""
        id_lists = [id_list.read({"vertex": known_ids}) for id_list in self.pending]
        for id_list in id_lists if self.is_one_set else ():
            _reject_several_sets(id_list)
        return VertexList.from_tables(id_lists, self.skip_unknown) if id_lists else self

    @staticmethod
    def read_optional(
        launcher: Launcher, keyword: str, value: object, options: ReadOptions
    ) -> VertexList | None:
        """Read the `value` of the option `keyword`. None and a `VertexList` pass through."""
        if value is None or isinstance(value, VertexList):
            return value
        return VertexList.read(launcher, keyword, keyword, None, value, options)

    def _resolve_ambiguous_rows(self, opened: OpenedStore) -> VertexList:
        """Return the list with an undetected header dropped, or inline weights split off.

        Only the graph can distinguish a header from an id, or 'id weight' from an id with a space.
        """
        runner = opened.lookup_runner
        store = opened.store
        first_id = self.ids[0].as_py()

        def is_vertex(text: str) -> bool:
            return is_known_id(runner, store, text)

        if self.header and self.is_only_column and is_vertex(self.header):
            log_warning(
                "inferred-header",
                f"took {quote_value(self.header)} as the list's header, though it is a vertex too; "
                "to query it, list it again below",
            )
        if self.weights is not None:
            return self
        if len(self.ids) > 1 and match_side_prefix(store, first_id) and not is_vertex(first_id):
            return replace(self, ids=self.ids[1:], header=first_id)
        if re.fullmatch(_ID_WEIGHT_PATTERN, first_id) and not is_vertex(first_id):
            fields = pc.extract_regex(self.ids, f"^{_ID_WEIGHT_PATTERN}$")
            if not fields.null_count and is_vertex(fields[0]["id"].as_py()):
                log_warning(
                    "inferred-column", "took the number after each id in the list as its weight"
                )
                weights = fields.field("weight").cast(pa.float64()).to_numpy()
                return replace(self, ids=fields.field("id").cast(TEXT), weights=weights)
        return self

    def to_queries(
        self, opened: OpenedStore, as_set: bool, uses_weights: bool = True, side: str | None = None
    ) -> Queries:
        """Return one query per distinct vertex, in id order, or one set query if `as_set`.

        `side` is the prefix of the side that the call implies, for ids that exist on both sides.
        """
        store = opened.store
        resolved_list = self.select_id_column(
            get_known_ids(opened, side or "")
        )._resolve_ambiguous_rows(opened)
        resolved = resolve_ids(
            opened, resolved_list.ids, resolved_list.header, self.skip_unknown, side
        )
        vertices = resolved.vertices
        weights = (
            None if resolved_list.weights is None else resolved_list.weights[resolved.is_known]
        )
        if weights is not None and not (as_set and uses_weights):
            log_warning(
                "ignored-weights",
                "the list's weights are not used, since they only define the start distribution "
                "over the members of one set",
            )
            weights = None
        if not as_set:
            return Queries.from_vertices(vertices, resolved.stored_ids)
        if weights is not None and not weights.any():
            raise InputError("every weight in the set is 0; give a member a positive weight")
        member_weights: np.ndarray = np.ones(len(vertices))
        if weights is not None:
            member_weights = np.bincount(resolved.inverse, weights / weights.max())
        members = vertices[member_weights > 0]
        name = pa.nulls(1, store.id_type)
        return Queries.from_sets(
            name, np.zeros_like(members), members, member_weights[member_weights > 0]
        )

    def to_set(self, opened: OpenedStore) -> np.ndarray:
        """Return the sorted, distinct vertex indices of the list, which takes no weights."""
        return self.to_queries(opened, as_set=True, uses_weights=False).vertices

    def to_removal(self, opened: OpenedStore) -> np.ndarray:
        """Return `to_set`, for a list that must name each side exactly and may be all unknown."""
        resolved = self.select_id_column(get_known_ids(opened))._resolve_ambiguous_rows(opened)
        vertices, _ = find_vertices(
            opened.lookup_runner,
            opened.store,
            resolved.ids,
            self.skip_unknown,
            resolved.header,
            is_strict=True,
        )
        if (vertices < 0).any():
            description = f"vertex {quote_value(resolved.ids[int(vertices.argmin())].as_py())}"
            report_missing(description, int((vertices < 0).sum()), self.skip_unknown)
        return np.unique(vertices[vertices >= 0])

    def to_pool(self, opened: OpenedStore, side: str | None) -> VertexPool:
        """Return the list as candidate vertices, cached per store and `side`."""
        key = opened.store.fingerprint, side
        if key not in self._pool_cache:
            vertices = self.to_queries(opened, as_set=False, side=side).vertices
            self._pool_cache[key] = VertexPool(opened.store, vertices)
        return self._pool_cache[key]


def _reject_several_sets(id_list: ListTable) -> None:
    """Raise `InputError` if `id_list`, requested as one set, has a column naming several sets."""
    for _, name, sample in id_list.source.sample_unused_columns():
        if name.lower() == "set" and len(sample.distinct_values) > 1:
            keyword = f"{id_list.options.keyword.removesuffix('s')}_sets"
            raise InputError(
                f"the list has a column set, whose sets {format_option('as_set', True)} "
                f"would merge; give it as {format_option(keyword)}, or leave that column out"
            )


def get_known_ids(opened: OpenedStore, side: str = "") -> IdLookup:
    """Return a lookup of the graph's ids. `side` is the prefix that the call implies, if any."""
    manifest = opened.store.manifest
    columns = (manifest.origin.columns or {}) if manifest.origin else {}
    names = [prefix[:-1] for prefix in ([side] if side else manifest.prefixes)]
    names = names or [columns[role] for role in EDGE_ROLES if role in columns]
    names = [name for name in names if not is_alias(name, FALLBACK_RESULT_COLUMNS)]
    return IdLookup(
        lambda ids: mask_known_ids(opened.lookup_runner, opened.store, manifest.prefixes, ids),
        names,
    )


def _is_plain_id(value: object) -> bool:
    """Return whether `value` is an int or a nonempty printable string."""
    return type(value) is int or (type(value) is str and value.isprintable() and value != "")


def _is_fast_path_weight(weight: object) -> bool:
    """Return whether `weight` is a positive number of moderate magnitude."""
    return (
        isinstance(weight, int | float)
        and _MIN_FAST_PATH_WEIGHT < weight < 1 / _MIN_FAST_PATH_WEIGHT
    )


def _has_plain_weights(weights: dict[object, object]) -> bool:
    """Return whether the id-to-weight mapping is short and simple enough for the fast path."""
    is_short = 0 < len(weights) <= _MAX_FAST_PATH_IDS
    return is_short and all(
        _is_plain_id(vertex_id) and _is_fast_path_weight(weight)
        for vertex_id, weight in weights.items()
    )


def resolve_candidates(
    opened: OpenedStore, among: VertexList | None, queries: Queries | None = None
) -> np.ndarray | None:
    """Return the candidate vertex indices in `among`, or None if there is no restriction.

    An id that exists on both sides resolves to the side opposite to `queries`.
    """
    if among is None:
        return None
    side = None
    if queries and opened.store.manifest.sides:
        side = find_opposite_side(opened.lookup_runner, opened.store, np.unique(queries.vertices))
    return among.to_pool(opened, side).vertices


class ResolvedIds(NamedTuple):
    """The distinct vertices of a column of ids, and their relation to its known rows."""

    is_known: np.ndarray  # for each row
    vertices: np.ndarray  # distinct and ascending
    stored_ids: pa.Array  # for each of `vertices`
    first_rows: np.ndarray  # for each of `vertices`, its first index among the known rows
    inverse: np.ndarray  # for each known row, its index in `vertices`


def resolve_ids(
    opened: OpenedStore,
    column: pa.Array | pa.ChunkedArray,
    header: str,
    skip_unknown: bool,
    side: str | None = None,
) -> ResolvedIds:
    """Look up and deduplicate the ids in `column`, whose name in the input is `header`.

    Unknown ids raise an error, or only a warning if `skip_unknown` is set and some id is known.
    """
    ids = combine_chunks(column).cast(TEXT)
    indices, stored_ids = find_vertices(
        opened.lookup_runner, opened.store, ids, skip_unknown, header, side
    )
    is_known = indices >= 0
    if not is_known.all():
        _report_unknown_ids(ids, is_known)
        indices, stored_ids = indices[is_known], stored_ids.filter(pa.array(is_known))
    vertices, first_rows, inverse = np.unique(indices, return_index=True, return_inverse=True)
    return ResolvedIds(is_known, vertices, stored_ids.take(first_rows), first_rows, inverse)


def _report_unknown_ids(ids: pa.Array, is_known: np.ndarray) -> None:
    """Warn about the `ids` outside the mask `is_known`. Raise InputError if none is known."""
    first_unknown = quote_value(ids[int(is_known.argmin())].as_py())
    if not is_known.any():
        raise UnknownVertexError(
            f"the graph has none of the list's {format_count(len(ids), 'id')}, "
            f"such as {first_unknown}; check the list, and its {format_option('id_column')}"
        )
    log_warning(
        "unknown-ids",
        f"skipped {format_count(int((~is_known).sum()), 'unknown id')} of {len(ids):,}; "
        f"first: {first_unknown}",
    )

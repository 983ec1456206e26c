"""Matching the columns of an appended batch to those of the store."""

from dataclasses import replace
from typing import Any

from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES
from hitspark.io.source import InputSource
from hitspark.io.temporal.window import EdgeRows
from hitspark.store.prepare import get_role_columns
from hitspark.store.store import Store

_DIRECTION_NAMES = [["src", "dst"], ["source", "target"], ["from", "to"]]


def select_stored_columns(
    store: Store, source: InputSource, read_options: ReadOptions, provided_options: ReadOptions
) -> ReadOptions | None:
    """Return `read_options` with each role assigned to the column that has the store's name for it.

    Return None if `source` lacks the store's names, or is one split that already has those roles.
    Raise InputError if `provided_options` differ from the stored ones and contradict those names.
    """
    if not (source.columns and (names := source.columns.names)):
        return None
    casefolded_names = [name.casefold() for name in names]
    indices = {
        role: names.index(name) if name in names else casefolded_names.index(name.casefold())
        for role, name in _get_stored_names(store).items()
        if names.count(name) == 1 or casefolded_names.count(name.casefold()) == 1
    }
    stored_options = store.manifest.origin.reading if store.manifest.origin else {}
    for role, index in indices.items():
        column = getattr(provided_options, role)
        is_new = column is not None and str(column) != str(stored_options.get(role))
        if is_new and source.columns.positions.get(role) != index:
            raise InputError(
                f"cannot append to {store.location}: its {role} is the column "
                f"{quote_value(names[index])}, so leave out {format_option(role, column)}"
            )
    if not indices.keys() >= set(EDGE_ROLES):
        return None
    if len(source.splits) <= 1 and indices.items() <= source.columns.positions.items():
        return None
    # Names, unlike positions, also hold for files of the batch that have another column order.
    selectors: dict[str, Any] = {
        role: source.columns.get_selector(index) for role, index in indices.items()
    }
    return replace(read_options, **selectors)


def check_columns(
    store: Store, source: InputSource, rows: EdgeRows, provided_options: ReadOptions
) -> None:
    """Raise InputError unless column names or `provided_options` determine each column's role."""
    stored_names = _get_stored_names(store)
    names = _drop_positions(get_role_columns(source))
    roles = [role for role in stored_names if getattr(provided_options, role) is None]
    if not (source.columns and roles):
        return
    if not names:
        # Above text ids, a header with unknown names looks like a row.
        has_text_ids = rows.stats.text_id is not None and not source.has_numeric_ids
        if not (
            source.files and has_text_ids and provided_options.header is None and "src" in roles
        ):
            return
        actual = f"no such header; add {format_option('header', False)} if it has none, or else"
    else:
        if _has_unambiguous_direction(store, stored_names, names):
            roles = [role for role in roles if role not in EDGE_ROLES]
        roles = [
            role
            for role in roles
            if role in names and names[role].casefold() != stored_names[role].casefold()
        ]
        if not roles:
            return
        actual = f"{' and '.join(quote_value(names[role]) for role in roles)};"
    expected = " and ".join(f"{quote_value(stored_names[role])} as {role}" for role in roles)
    raise InputError(
        f"cannot append to {store.location}: it was prepared with {expected}, and {source.name} "
        f"has {actual} select the matching columns with {' and '.join(map(format_option, roles))}"
    )


def _has_unambiguous_direction(store: Store, *headers: dict[str, str]) -> bool:
    """Return whether the endpoint order is irrelevant, or all `headers` name the direction."""
    origin = store.manifest.origin
    if origin and origin.undirected and not store.manifest.sides:
        return True
    name_pairs = ([header.get(role, "").casefold() for role in EDGE_ROLES] for header in headers)
    return all(pair in _DIRECTION_NAMES for pair in name_pairs)


def _get_stored_names(store: Store) -> dict[str, str]:
    """Return the column name of each role in the store's first batch, where it had one."""
    origin = store.manifest.origin
    if origin and origin.columns is not None:
        return _drop_positions(origin.columns)
    # Format 2 has only the names of its sides, which are the roles' own if there was no header.
    names = [side.removesuffix(":") for side in store.manifest.sides or ()]
    return {} if names == list(EDGE_ROLES) else dict(zip(EDGE_ROLES, names, strict=False))


def _drop_positions(names: dict[str, str]) -> dict[str, str]:
    """Remove names that are numbers, as pandas gives to the columns of a headerless table."""
    return {role: name for role, name in names.items() if not name.isdigit()}

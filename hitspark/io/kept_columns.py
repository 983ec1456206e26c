"""Passing an input's columns through the readers unchanged, under the roles "kept:NAME"."""

from collections.abc import Iterable, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, quote_value
from hitspark.ids import INTEGER, TEXT, try_parse_integers
from hitspark.io.roles import KEPT_PREFIX

# A leading zero or a sixteenth digit marks a code, which a float would change.
_DECIMAL_PATTERN = r"^-?(0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?\d{1,2})?$"


def is_kept_role(role: str) -> bool:
    """Return whether the column of `role` is passed through, and not parsed."""
    return role.startswith(KEPT_PREFIX)


def list_kept_roles(origin: str, names: Sequence[str]) -> list[str]:
    """Return a role for each of the column `names` of `origin`. An empty name is numbered."""
    names = [name or f"column_{position}" for position, name in enumerate(names, 1)]
    for name in filter(lambda name: names.count(name) > 1, names):
        raise InputError(f"{origin} has two columns named {quote_value(name)}; rename one")
    return [KEPT_PREFIX + name for name in names]


def infer_kept_type(column: pa.Array, from_text: bool) -> tuple[pa.Array, pa.DataType]:
    """Return `column`, and the type that it should have. In a text file, an empty cell is null."""
    if not from_text or column.type != TEXT:
        return column, TEXT if column.type == pa.string() else column.type
    column = pc.if_else(pc.equal(column, ""), pa.scalar(None, TEXT), column)
    if not len(values := column.drop_null()):
        return column, pa.null()
    is_decimal = pc.all(pc.match_substring_regex(values, _DECIMAL_PATTERN)).as_py()
    if try_parse_integers(values)[1] is None:
        return column, INTEGER
    return column, pa.float64() if is_decimal else TEXT


def unify_kept_types(types: Iterable[tuple[str, pa.DataType]]) -> pa.Schema:
    """Return a field for each role in `types`. Conflicting types, or all nulls, give text."""
    schemas_by_role: dict[str, list[pa.Schema]] = {}
    for role, data_type in dict.fromkeys(types):
        schemas_by_role.setdefault(role, []).append(pa.schema({role: data_type}))
    fields = {}
    for role, schemas in schemas_by_role.items():
        try:
            (data_type,) = pa.unify_schemas(schemas, promote_options="permissive").types
        except pa.ArrowException:
            data_type = TEXT
        fields[role] = TEXT if data_type == pa.null() else data_type
    return pa.schema(fields)


def cast_kept_column(table: pa.Table, field: pa.Field) -> pa.Array | pa.ChunkedArray:
    """Return the column `field` of `table` in its type, or nulls if this file lacks it."""
    if field.name not in table.column_names:
        return pa.nulls(len(table), field.type)
    try:
        return table[field.name].cast(field.type)
    except pa.ArrowException:
        name = quote_value(field.name.removeprefix(KEPT_PREFIX))
        raise InputError(f"the column {name} mixes types; give all its rows one type") from None

"""The mapping from roles to an input's columns, and the entry point of column selection."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.kept_columns import list_kept_roles
from hitspark.io.options import ListReadOptions, ReadOptions
from hitspark.io.roles import EDGE_ROLES, OPTION_BY_ROLE, Roles
from hitspark.io.schema import column_names as naming
from hitspark.io.schema.column_names import (
    ColumnPair,
    find_column_pairs,
    is_header_for_role,
    matches_role,
)
from hitspark.io.schema.column_selection import Assignment, ColumnSelector
from hitspark.io.schema.value_inference import ColumnSample

# The value of each partition key of a file, from directory names such as day=2024-01-31.
PartitionValues = Mapping[str, str | int | None]


def is_known_header(names: Sequence[str], roles: Roles, read_options: ReadOptions) -> bool:
    """Return whether `names` is certainly a header, by the column flags or by known names."""
    lowercase_names = {
        variant.lower() for name in names for variant in (name, naming.strip_type_annotation(name))
    }
    if any(
        selector.lower() in lowercase_names
        for selector in _get_requested_columns(roles, read_options).values()
        if not selector.isdigit()
    ):
        return True
    if roles == EDGE_ROLES and any(_is_header_pair(pair) for pair in find_column_pairs(names)):
        return True
    has_weight = any(matches_role("weight", name) for name in names[len(roles) :])
    return has_weight or all(
        any(is_header_for_role(role, name) for name in names) for role in roles
    )


def _is_header_pair(pair: ColumnPair) -> bool:
    """Return whether `pair` shows a header: user_id_1 and user_id_2 do, gene1 and gene2 do not."""
    if pair.matched_words[0] in ("1", "a", "u"):
        return bool(pair.subject_words and pair.id_suffix_rank)
    return pair.is_strong or all(len(word) > 1 for word in pair.subject_words)


@dataclass(frozen=True)
class ColumnMapping:
    """The zero-based column index of each role. `names` is None for a table with no header."""

    positions: dict[str, int]
    names: list[str] | None
    warnings: list[str] = field(default_factory=list)
    partition_keys: dict[str, str] = field(default_factory=dict)  # the key's name, by role
    is_positional: bool = False  # whether flags gave `src` and `dst` as positions

    def get_name(self, role: str) -> str:
        """Return the name of the column of `role`, or an empty string if it has none."""
        index = self.positions.get(role)
        return self.partition_keys.get(role) or (
            self.names[index] if self.names and index is not None else ""
        )

    def get_partition_values(
        self, partition_values: PartitionValues
    ) -> dict[str, str | int | None]:
        """Return one file's `partition_values`, keyed by role instead of by key name."""
        return {role: partition_values.get(key) for role, key in self.partition_keys.items()}

    def describe_column(self, index: int) -> str:
        """Return the column at `index` as messages name it: by name, or by one-based position."""
        name = self.names and self.names[index]
        return f"column {quote_value(name) if name else index + 1}"

    def get_selector(self, index: int) -> str | int:
        """Return the option value that selects column `index`.

        It is the name if that is unique and is neither a number nor a flag, and otherwise the
        one-based position.
        """
        name = self.names[index] if self.names else ""
        is_unique = name and not name.isdigit() and (self.names or []).count(name) == 1
        return name if is_unique and name[0] != "-" else index + 1

    def describe_role(self, role: str) -> str | None:
        """Return the column or partition key of `role` as messages name it, or None."""
        if role in self.partition_keys:
            return f"the partition key {quote_value(self.partition_keys[role])}"
        return self.describe_column(self.positions[role]) if role in self.positions else None

    @property
    def weight_description(self) -> str | None:
        """The weight column as messages name it, or None if there is none."""
        return self.describe_role("weight")

    @property
    def candidate_time_column(self) -> str | None:
        """The name of a column that has no role, and is named like a time."""
        names = enumerate(self.names or [])
        unused_names = (name for index, name in names if index not in self.positions.values())
        return next(filter(naming.is_time_name, unused_names), None)

    @property
    def side_prefixes(self) -> list[str]:
        """The id prefixes that separate the two id spaces of a bipartite graph."""
        names = list(map(self.get_name, EDGE_ROLES))
        if names[0] != names[1] and all(name and ":" not in name for name in names):
            return [name + ":" for name in names]
        return ["src:", "dst:"]

    @property
    def has_bipartite_names(self) -> bool:
        """Whether the source and target columns are named like users and items."""
        return not self.is_positional and naming.is_bipartite_header(
            list(map(self.get_name, EDGE_ROLES))
        )

    def list_unused(self, width: int) -> list[int]:
        """Return the indices of the columns that have no role and are no row index."""
        names = self.names or [""] * width
        unused = (index for index in range(width) if index not in self.positions.values())
        return [index for index in unused if not naming.is_index_name(names[index], names)]

    def list_weight_hints(
        self, numeric_indices: Collection[int], read_options: ReadOptions
    ) -> list[str]:
        """Return a warning for the first unused numeric column, if no column is the weight."""
        unused = [
            index
            for index in self.list_unused(max(numeric_indices, default=-1) + 1)
            if index in numeric_indices
        ]
        unused = [
            index for index in unused if not (self.names and naming.is_id_name(self.names[index]))
        ]
        if not unused or self.weight_description or read_options.unweighted:
            return []
        hint = read_options.format_hint(
            f"for weights, add {format_option('weight', self.get_selector(unused[0]))}"
        )
        if "vertex" in self.positions:
            hint = "; for weights, name it 'weight' in the header"
        return [f"{self.describe_column(unused[0])} holds numbers and is not used{hint}"]


def choose_columns(
    origin: str,
    names: list[str] | None,
    width: int,
    roles: Roles,
    read_options: ReadOptions,
    empty_indices: Collection[int] = (),
    keys: Collection[str] = (),
    column_sample: ColumnSample | None = None,
) -> ColumnMapping:
    """Assign a column to each of `roles`, and to the weight and the time, by `ColumnSelector`.

    `origin` names the table in messages. It has `width` columns, of which those at
    `empty_indices` have no values. The partition `keys` count as further columns if needed.
    """
    column_names = names or [""] * width
    keys = all_keys = [key for key in keys if key not in column_names]
    if not (keys and _needs_partition_keys(column_names, keys, roles, read_options)):
        keys = []
    if isinstance(read_options, ListReadOptions) and read_options.has_score:
        roles = (*roles, "score")
    selector = ColumnSelector(origin, [*column_names, *keys], read_options, column_sample)

    # Flags, and a column named as the weight, are fixed before anything is inferred.
    requested = _get_requested_columns(roles, read_options)
    fixed, warnings = _resolve_requested_columns(selector, requested, column_names)
    if "weight" not in fixed and width + len(keys) > len(roles):
        fixed |= _find_weight_column(selector, fixed)
    if roles == EDGE_ROLES and names == ["", "", ""] and not (fixed or read_options.unweighted):
        raise InputError(
            f"{origin} has a third value in each row; give {format_option('weight', 3)} if it is "
            f"the weight, or select the source and target columns with {format_option('src')} and "
            f"{format_option('dst')}"
        )

    filled_indices = [index for index in range(width + len(keys)) if index not in empty_indices]
    cache = column_sample.assignment_cache if column_sample else {}
    cache_key = (*selector.names, *filled_indices)
    if cache_key not in cache:
        cache[cache_key] = selector.assign_roles(roles, fixed, filled_indices)
    assignment = cache[cache_key] | fixed
    if read_options.unweighted:
        assignment.pop("weight", None)
    positions = {role: index for role, index in assignment.items() if index < width}
    key_names = {role: selector.names[i] for role, i in assignment.items() if i >= width}
    if isinstance(read_options, ListReadOptions) and read_options.keeps_columns:
        kept_roles = list_kept_roles(origin, [*column_names, *all_keys])
        positions |= {role: index for index, role in enumerate(kept_roles[:width])}
        key_names |= zip(kept_roles[width:], all_keys, strict=True)
    return ColumnMapping(
        positions=positions,
        names=names,
        warnings=warnings,
        partition_keys=key_names,
        is_positional=all(requested.get(role, "").isdigit() for role in EDGE_ROLES),
    )


def _resolve_requested_columns(
    selector: ColumnSelector, requested: Mapping[str, str], column_names: list[str]
) -> tuple[Assignment, list[str]]:
    """Return the index of each `requested` column, and warnings for positions that are names."""
    assignment: Assignment = {}
    warnings = []
    for role, text in requested.items():
        index = selector.find_column(role, text)
        flag = selector.format_flag(role)
        for other_role, other_index in assignment.items():
            if other_index == index:
                raise InputError(f"{selector.format_flag(other_role)} and {flag} name one column")
        if text in column_names and selector.names[index] != text:
            warnings.append(
                f"{flag} took {text} as a position, which is the column named "
                f"{quote_value(selector.names[index])}; the column named {quote_value(text)} is at "
                f"position {column_names.index(text) + 1}"
            )
        assignment[role] = index
    return assignment, warnings


def _find_weight_column(selector: ColumnSelector, fixed: Assignment) -> Assignment:
    """Return the one column outside `fixed` that is named as a weight, or no assignment."""
    assignments = [
        {"weight": index}
        for index, name in enumerate(selector.names)
        if matches_role("weight", name) and index not in fixed.values()
    ]
    if len(assignments) > 1:
        raise selector.make_error(assignments)
    return assignments[0] if assignments else {}


def _get_requested_columns(roles: Roles, read_options: ReadOptions) -> dict[str, str]:
    """Return the name or position, as text, that the options give for each role that has one."""
    all_roles = (*roles, "weight", "time")
    columns = {
        role: getattr(read_options, OPTION_BY_ROLE.get(role, ""), None) for role in all_roles
    }
    requested = {role: str(column) for role, column in columns.items() if column is not None}
    return requested | read_options.group_roles


def _needs_partition_keys(
    column_names: list[str], keys: list[str], roles: Roles, read_options: ReadOptions
) -> bool:
    """Return whether a partition key must fill a role.

    Otherwise the keys are ignored, so that one such as source=app cannot displace a column.
    """
    requested = {column.lower() for column in _get_requested_columns(roles, read_options).values()}
    if requested & {key.lower() for key in keys}:
        return True
    if sum(not naming.is_measure_name(name) for name in column_names) < len(roles):
        return True
    if roles != EDGE_ROLES or find_column_pairs(column_names):
        return False
    width = len(column_names)
    return any(  # a column pairs with a key
        (pair.src < width) != (pair.dst < width) for pair in find_column_pairs(column_names + keys)
    )

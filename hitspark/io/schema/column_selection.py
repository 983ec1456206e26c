"""The rule that assigns a table's columns to roles, for every kind of input.

A flag decides. Otherwise the header decides, where exactly one assignment fits its names. Otherwise
exactly one assignment must fit the columns' types and values. Anything else is rejected.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations, product

from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.io.options import ListReadOptions, ReadOptions
from hitspark.io.roles import EDGE_ROLES, OPTION_BY_ROLE
from hitspark.io.schema import column_names as naming
from hitspark.io.schema.value_inference import ColumnSample, SampledColumn

_MAX_REPORTED_ASSIGNMENTS = 6  # in an error message
_MAX_REPORTED_NAMES = 20  # in an error message
_MAX_QUOTED_LENGTH = 40  # characters of a name in an error message
_MAX_POSITION_DIGITS = 8  # a longer number can only be a column's name
_MAX_RATING_LEVELS = 12  # distinct integers in a column that is taken for ratings
_MAX_COMPARED_COLUMNS = 50  # bounds the pairwise comparison of values
_DEFAULT_LIST_OPTIONS = ListReadOptions()

Assignment = dict[str, int]  # the index of each role's column


class NoSuchColumnError(InputError):
    """An option selects a column for `role` that is not among the table's `names`."""

    role = ""
    names: Sequence[str] = ()


class AmbiguousColumnsError(InputError):
    """Several assignments fit a table. The ids that a graph knows may exclude some of them."""

    names: Sequence[str] = ()
    sample: ColumnSample | None = None


@dataclass
class ColumnSelector:
    """The candidate columns of each role, which flags, names and values narrow in that order."""

    origin: str
    names: list[str]  # an empty string for a column without a name
    options: ReadOptions
    sample: ColumnSample | None
    candidates: dict[str, list[int]] = field(default_factory=dict)

    def format_flag(self, role: str) -> str:
        """Return the option that selects the column of `role`, as messages spell it."""
        return format_option(self.options.get_keyword(role) or OPTION_BY_ROLE[role])

    def find_column(self, role: str, text: str) -> int:
        """Return the index of the column that `text`, the flag's value for `role`, selects.

        `text` is a one-based position or a name. Names are compared exactly, then ignoring case,
        and then also ignoring type annotations.
        """
        names = self.names
        flag = self.format_flag(role)
        is_position = text.isascii() and text.isdigit() and len(text) <= _MAX_POSITION_DIGITS
        if is_position and 1 <= int(text) <= len(names):
            return int(text) - 1
        for normalize in (str, str.lower, lambda name: naming.strip_type_annotation(name).lower()):
            matches = [
                index
                for index, name in enumerate(names)
                if name and normalize(name) == normalize(text)
            ]
            if len(matches) > 1:
                raise InputError(
                    f"{self.origin} has two columns {quote_value(text)}; give {flag} a position"
                )
            if matches:
                return matches[0]
        if any(names):
            quoted = (quote_value(name, _MAX_QUOTED_LENGTH) for name in names[:_MAX_REPORTED_NAMES])
            hint = f"its columns are {', '.join(quoted)}"
        else:
            hint = f"give a position from 1 to {len(names)}"
        error = NoSuchColumnError(
            f"{self.origin} has no column {quote_value(text)} for {flag}; {hint}"
        )
        error.role = role
        error.names = names
        raise error

    def assign_roles(
        self, roles: Sequence[str], fixed: Assignment, column_indices: list[int]
    ) -> Assignment:
        """Return the only assignment of `column_indices` to `roles` that agrees with `fixed`.

        Raise AmbiguousColumnsError if several remain.
        """
        free_indices = [index for index in column_indices if index not in fixed.values()]
        inferred_roles = [role for role in roles if role not in fixed]
        if len(free_indices) < len(inferred_roles):
            raise InputError(
                f"{self.origin} has {format_count(len(column_indices), 'column')}, too few for "
                f"{' and '.join(dict.fromkeys([*roles, *fixed]))}; in a text file, "
                f"{format_option('delimiter')} names what separates them"
            )
        self.candidates = {role: [fixed[role]] if role in fixed else free_indices for role in roles}
        self._filter_candidates(
            lambda _, index: not naming.is_index_name(self.names[index], self.names)
        )
        self._filter_by_names()
        if "src" in roles:
            self._filter_by_pairs()
        if any(len(indices) > 1 for indices in self.candidates.values()):
            self._filter_by_values()
            self._filter_by_result_names()
        assignments = self._list_assignments(self.candidates)
        if len(assignments) > 1:
            raise self.make_error(assignments)
        if len(column_indices) > len(roles):
            self._reject_measure_endpoints(assignments[0], inferred_roles)
        return assignments[0]

    def _reject_measure_endpoints(self, assignment: Assignment, inferred_roles: list[str]) -> None:
        """Raise InputError if an inferred source or target column is named as a measure."""
        for role in inferred_roles:
            name = self.names[assignment[role]]
            if role in EDGE_ROLES and naming.is_measure_name(name):
                raise InputError(
                    f"{self.origin}: only column {quote_value(name)} could be the {role}, and it "
                    f"is named as a time or an amount; {self._describe_remedy([role])}"
                )

    def make_error(self, assignments: Sequence[Assignment]) -> AmbiguousColumnsError:
        """Return the error that lists `assignments` and the flags that select one."""
        roles = [  # only those on which the assignments differ
            role
            for role in assignments[0]
            if len({assignment[role] for assignment in assignments}) > 1
        ]
        alternatives = [
            " and ".join(self._quote_column(assignment[role]) for role in roles)
            for assignment in assignments[:_MAX_REPORTED_ASSIGNMENTS]
        ]
        if len(assignments) > _MAX_REPORTED_ASSIGNMENTS:
            alternatives.append("others")
        remedy = self._describe_remedy(roles)
        if "src" in roles and not any(self.names):
            remedy += self.options.format_hint(
                f"a column of weights needs {format_option('weight')}, and a non-tabular file "
                f"needs {format_option('format', 'adjacency')}, "
                f"{format_option('format', 'matrix')} or {format_option('format', 'baskets')}"
            )
        column_word = "columns" if len(roles) > 1 else "column"
        error = AmbiguousColumnsError(
            f"{self.origin}: the {' and '.join(roles)} could be {column_word} "
            f"{', or '.join(alternatives)}; {remedy}"
        )
        error.names = self.names
        error.sample = self.sample
        return error

    def _quote_column(self, index: int) -> str:
        """Return the name, or else the one-based position, of a column for a message."""
        return quote_value(self.names[index] or index + 1, _MAX_QUOTED_LENGTH)

    def _describe_remedy(self, roles: Sequence[str]) -> str:
        """Return how the caller can select the columns of `roles`: by flags or by a header."""
        keywords = [keyword for role in roles if (keyword := self.options.get_keyword(role))]
        if len(keywords) < len(roles):
            return f"give just those columns the header {' and '.join(roles)}"
        return f"choose with {' and '.join(map(format_option, keywords))}"

    def _list_assignments(self, candidates: Mapping[str, list[int]]) -> list[Assignment]:
        """Return the distinct assignments of `candidates`, up to one more than a message lists."""
        known_ids = self._list_options.known_ids
        is_symmetric = all(
            by_role.get("src") == by_role.get("dst") for by_role in (candidates, known_ids)
        )
        assignment_by_key: dict[tuple[int, ...], Assignment] = {}
        for indices in product(*candidates.values()):
            if len(set(indices)) < len(indices):
                continue
            assignment = dict(zip(candidates, indices, strict=True))
            # Assignments are equivalent if they differ only in the attribute (every other column
            # is one) or in the order of interchangeable endpoints (which keep the file's order).
            key = assignment | {"attribute": 0}
            if "src" in key and is_symmetric:
                key["src"], key["dst"] = sorted((key["src"], key["dst"]))
            assignment_by_key.setdefault(tuple(key.values()), assignment)
            if len(assignment_by_key) > _MAX_REPORTED_ASSIGNMENTS:
                break
        return list(assignment_by_key.values())

    def _filter_candidates(self, accepts: Callable[[str, int], object]) -> None:
        """Keep the candidates for which `accepts(role, index)` is true.

        A role with no accepted candidate keeps all of them, and nothing changes if no assignment
        would remain.
        """
        narrowed = {
            role: [index for index in indices if accepts(role, index)] or indices
            for role, indices in self.candidates.items()
        }
        if self._list_assignments(narrowed):
            self.candidates = narrowed

    def _filter_by_names(self) -> None:
        """Prefer columns named for their role or like an alias, and then drop unsuitable names."""
        names = self.names
        aliases = self._list_options.aliases
        self._filter_candidates(
            lambda role, index: role == "score" and naming.matches_role("rank", names[index])
        )
        self._filter_candidates(
            # In the first column, "target" is as likely a vertex as a label.
            lambda role, index: (
                role not in EDGE_ROLES
                and naming.matches_role(role, names[index])
                and (index, names[index].lower()) != (0, "target")
            )
        )
        self._filter_candidates(
            lambda role, index: naming.is_alias(names[index], aliases.get(role, ()))
        )
        self._filter_candidates(lambda role, index: naming.can_fill_role(role, names[index]))

    def _filter_by_pairs(self) -> None:
        """Select the source and target columns by two names that pair up.

        Weak pairs, such as tag1 and tag2, may be attributes. They count only as the first two
        candidates, or beside an endpoint that is already fixed.
        """
        sources, targets = (self.candidates[role] for role in EDGE_ROLES)
        leading_indices = sorted({*sources, *targets})[:2]
        has_fixed_endpoint = 1 in (len(sources), len(targets))
        pairs = naming.select_column_pairs(
            [
                pair
                for pair in naming.find_column_pairs(self.names)
                if pair.src in sources and pair.dst in targets
                if pair.is_strong
                or has_fixed_endpoint
                or sorted((pair.src, pair.dst)) == leading_indices
            ]
        )
        if pairs:
            self._reject_competing_pairs(pairs, leading_indices)
            pair = pairs[0]
            src, dst = pair.src, pair.dst
            has_direction = (
                pair.kind == "direction"
                or self._is_named_endpoint("src", src)
                or self._is_named_endpoint("dst", dst)
            )
            if not has_direction and not has_fixed_endpoint and [dst, src] == leading_indices:
                src, dst = dst, src  # names such as buyer and seller keep the file's order
            self.candidates |= {"src": [src], "dst": [dst]}
        if has_fixed_endpoint:
            self._filter_candidates(self._is_named_endpoint)

    def _reject_competing_pairs(
        self, pairs: list[naming.ColumnPair], leading_indices: list[int]
    ) -> None:
        """Raise AmbiguousColumnsError unless the first of `pairs` is the only plausible one.

        Two leading columns that are named as entities compete with a later pair such as
        from_city and to_city.
        """
        assignments = [{"src": pair.src, "dst": pair.dst} for pair in pairs]
        first = pairs[0]
        is_later = first.subject_words and min(first.src, first.dst) > leading_indices[1]
        if is_later and all(naming.is_entity_name(self.names[index]) for index in leading_indices):
            assignments.insert(0, {"src": leading_indices[0], "dst": leading_indices[1]})
        if len(assignments) > 1:
            raise self.make_error(assignments)

    def _filter_by_values(self) -> None:
        """Narrow by the sampled values' types, and then by column order or by known ids."""
        roles = tuple(self.candidates)
        if len(self._list_columns()) > len(roles) or isinstance(self.options, ListReadOptions):
            self._filter_candidates(self._has_type_for)
        indices = self._list_columns()
        has_known_id = {
            (role, index): not ids.isdisjoint(self._get_sampled_column(index).distinct_values)
            for role, ids in self._list_options.known_ids.items()
            for index in indices
        }
        positional = list(zip(roles, indices, strict=False))
        allows_positional = all(
            index in self.candidates[role]
            and (has_known_id.get((role, index), True) or not any(has_known_id.values()))
            for role, index in positional
        )
        if allows_positional and (
            len(indices) == len(roles) or (roles == EDGE_ROLES and self._is_edge_list(indices))
        ):
            # The leading columns fill the roles in order, unless their names say otherwise.
            self._filter_candidates(lambda _, index: index in indices[: len(roles)])
            self._filter_candidates(self._is_named_endpoint)
            self._filter_candidates(lambda role, index: (role, index) in positional)
        else:
            self._filter_by_known_ids(has_known_id)

    def _filter_by_known_ids(self, has_known_id: Mapping[tuple[str, int], bool]) -> None:
        """Keep the columns with a known id of their role. The keys are (role, column index)."""
        # An integer may match a known id by coincidence, so it excludes no other integer column.
        integer_roles = {
            role
            for (role, index), is_known in has_known_id.items()
            if is_known and self._get_sampled_column(index).is_integer
        }
        self._filter_candidates(
            lambda role, index: (
                has_known_id.get((role, index), True)
                or (role in integer_roles and self._get_sampled_column(index).is_integer)
            )
        )

    def _filter_by_result_names(self) -> None:
        """Select a column such as `query` of a command's result, if no other is named as an id."""
        names = self.names
        if not any(naming.is_id_name(names[index]) for index in self.candidates.get("vertex", ())):
            for name in naming.RESULT_COLUMNS.get(self._list_options.keyword, ()):
                self._select_vertex_column([name])
            self._select_vertex_column(naming.FALLBACK_RESULT_COLUMNS)

    def _select_vertex_column(self, aliases: Sequence[str]) -> None:
        """Narrow the role `vertex` to the columns that are named like one of `aliases`."""
        self._filter_candidates(
            lambda role, index: role == "vertex" and naming.is_alias(self.names[index], aliases)
        )

    @property
    def _list_options(self) -> ListReadOptions:
        """The options if the input is a list, and otherwise the defaults for lists."""
        return self.options if isinstance(self.options, ListReadOptions) else _DEFAULT_LIST_OPTIONS

    def _is_named_endpoint(self, role: str, index: int) -> bool:
        """Return whether `role` is `src` or `dst`, and column `index` is named for it."""
        return role in EDGE_ROLES and naming.matches_role(role, self.names[index])

    def _list_columns(self) -> list[int]:
        """Return the sorted indices of the columns that are still a candidate for any role."""
        return sorted({index for indices in self.candidates.values() for index in indices})

    def _get_sampled_column(self, index: int) -> SampledColumn:
        """Return the sampled values of a column. A partition key has none."""
        columns = self.sample.columns if self.sample else []
        return columns[index] if index < len(columns) else SampledColumn([])

    def _has_type_for(self, role: str, index: int) -> bool:
        """Return whether the sampled values of column `index`, if any, are valid for `role`."""
        column = self._get_sampled_column(index)
        return not column.texts or (
            column.is_numeric if role == "score" else column.is_id_candidate
        )

    def _is_edge_list(self, indices: list[int]) -> bool:
        """Return whether the values show that the columns after the first two are attributes."""
        columns = list(map(self._get_sampled_column, indices))
        source, target, *extra_columns = columns
        overlaps = [
            (left, right)
            for left, right in combinations(columns[:_MAX_COMPARED_COLUMNS], 2)
            if left.distinct_values & right.distinct_values
        ]
        id_count = min(len(source.distinct_values), len(target.distinct_values))
        max_rating_levels = min(_MAX_RATING_LEVELS, id_count / 4)  # far fewer than there are ids
        has_repeated_sources = len(source.distinct_values) < len(source.texts)

        def is_attribute(column: SampledColumn) -> bool:
            """Return whether the values of `column` rule it out as an endpoint."""
            if column.is_unix_time:
                return not (source.is_unix_time or target.is_unix_time)
            if column.is_boolean:
                return not (source.is_boolean or target.is_boolean)
            if column.is_integer and len(column.distinct_values) <= max_rating_levels:
                return has_repeated_sources or (source, target) in overlaps
            # Integers overlap by coincidence, so a third integer column may still hold the ids.
            return overlaps == [(source, target)] and not (column.is_integer and source.is_integer)

        return bool(source.texts) and all(map(is_attribute, extra_columns))

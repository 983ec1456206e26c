"""Reading a list of relations as one edge input, whose ids are prefixed with their entity types."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

from hitspark.errors import InputError, format_option, quote_value
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.io.options import TIME_OPTION_NAMES, ReadOptions
from hitspark.io.relations.relation import Relation
from hitspark.io.relations.weighting import WeightedArcSplit, compute_relation_weights
from hitspark.io.roles import EDGE_ROLES
from hitspark.io.schema.column_names import contains_word, find_column_pairs, has_same_nouns
from hitspark.io.schema.column_selection import NoSuchColumnError
from hitspark.io.source import InputSource, InputSplit, WeightedRelations
from hitspark.io.temporal.window import EdgeRows, EmptyWindowError
from hitspark.io.time_scale import TimeScale
from hitspark.logs import log, log_warning
from hitspark.runners.protocol import Runner

_GRAPH_OPTION_NAMES = {"undirected", "bipartite", "blocks"}  # these apply to no single relation
# The options that are dropped for a relation that lacks the role's column.
_OPTION_NAMES_BY_ROLE = {
    "weight": ["weight", "weight_map"],
    "time": ["time", *TIME_OPTION_NAMES],
}
_SIZE_FACTOR = 4  # of the arcs to the input, since ids get prefixes and arcs are reversed
_BYTES_PER_SPLIT = 128 << 20


@dataclass(frozen=True)
class RelationReader:
    """A reader of `relations`, whose tables `open_table` opens and `read_table` parses."""

    relations: Sequence[Relation]
    leaf_loop: float
    open_table: Callable[[object, ReadOptions], InputSource]
    read_table: Callable[[Runner, InputSource, ReadOptions], AbstractContextManager[EdgeRows]]

    def open_source(self, read_options: ReadOptions) -> InputSource:
        """Open the relations as one source. A column option applies to those with that column."""
        for keyword in sorted(read_options.get_provided_names() & {"bipartite", "src", "dst"}):
            raise InputError(
                f"each relation names its own source and target, so omit {format_option(keyword)}"
            )
        if read_options.undirected and any(relation.reverse != 1 for relation in self.relations):
            raise InputError(
                "a relation's reverse sets the weight of its reverse arcs, so omit "
                f"{format_option('undirected')}"
            )
        opened = [self._open_relation(relation, read_options) for relation in self.relations]
        opened = [self._resolve_column_order(index, opened) for index in range(len(opened))]
        for keyword in read_options.get_provided_names() & _OPTION_NAMES_BY_ROLE.keys():
            if all(getattr(options, keyword) is None for _, options in opened):
                column = quote_value(getattr(read_options, keyword))
                raise InputError(f"no relation has a column {column} for {format_option(keyword)}")
        self._check_time_columns(read_options, opened)
        entity_types = {
            entity_type
            for relation in self.relations
            for entity_type in (relation.source, relation.target)
        }
        estimated_bytes = _SIZE_FACTOR * sum(source.estimated_bytes for source, _ in opened)
        return InputSource(
            "the relations",
            [],
            estimated_bytes,
            weight_description="the relations",
            type_prefixes=sorted(f"{entity_type}:" for entity_type in entity_types),
            compute_weights=lambda runner: self._compute_weights(
                runner, opened, runner.core_count + estimated_bytes // _BYTES_PER_SPLIT
            ),
        )

    def _resolve_column_order(
        self, index: int, opened: list[tuple[InputSource, ReadOptions]]
    ) -> tuple[InputSource, ReadOptions]:
        """Return `opened[index]`, with its source and target columns swapped if the ids imply it.

        This applies where no option selected the columns. They are swapped if their sampled ids
        match the other relations' ids of the same types only in that order.
        """
        relation = self.relations[index]
        source, read_options = opened[index]
        if relation.source == relation.target or (read_options.src, read_options.dst) != (
            None,
            None,
        ):
            return source, read_options
        other_ids: dict[str, set[str]] = defaultdict(set)  # by entity type
        for other, (other_source, _) in zip(self.relations, opened, strict=True):
            if other is not relation:
                sampled_ids = _sample_endpoint_ids(other_source)
                for entity_type, ids in zip(
                    (other.source, other.target), sampled_ids, strict=False
                ):
                    other_ids[entity_type] |= ids

        def count_matches(*entity_types: str) -> int:
            """Count the sampled ids that other relations have, if the columns had these types."""
            typed_ids = zip(entity_types, _sample_endpoint_ids(source), strict=False)
            return sum(len(ids & other_ids[entity_type]) for entity_type, ids in typed_ids)

        forward_count = count_matches(relation.source, relation.target)
        if forward_count or not count_matches(relation.target, relation.source):
            return source, read_options
        assert source.columns
        positions = source.columns.positions
        swapped = replace(read_options, src=positions["dst"] + 1, dst=positions["src"] + 1)
        return self.open_table(relation.table, swapped), swapped

    def _check_time_columns(
        self, shared_options: ReadOptions, opened: list[tuple[InputSource, ReadOptions]]
    ) -> None:
        """Warn of each relation that has no time column, if any other has one."""
        if all(options.time is None for _, options in opened):
            shared_options.require_time_column()
            return
        for relation, (source, options) in zip(self.relations, opened, strict=True):
            if options.time is None:
                time_column = source.candidate_time_column or "COLUMN"
                log_warning(
                    "relation-without-times",
                    f"the relation from {relation.source} to {relation.target} has no column of "
                    "times, so all its rows count at every time; name one in its own reading, or "
                    f"with :time={time_column} at the end of {format_option('relation')}",
                )

    def _open_relation(
        self, relation: Relation, shared_options: ReadOptions
    ) -> tuple[InputSource, ReadOptions]:
        """Open the table of `relation`, whose own options override `shared_options`.

        The source and target default to the columns named as their entity types. If a default
        column is missing, a similar name is tried, and then that default is dropped.
        """
        overrides: dict[str, Any] = dict(relation.reading)
        if invalid_names := ReadOptions(**overrides).get_provided_names() & _GRAPH_OPTION_NAMES:
            raise InputError(f"{min(invalid_names)} does not apply to a relation; omit it")
        type_by_role = dict(zip(EDGE_ROLES, (relation.source, relation.target), strict=True))
        type_names = list(dict.fromkeys(type_by_role.values()))
        if any(pair.kind == "direction" for pair in find_column_pairs(type_names)):
            log_warning(
                "similar-type-names",
                f"took {quote_value(relation.source)} and {quote_value(relation.target)} for two "
                "types, with separate id spaces; if they are the same entities, give the source "
                "and the target one type",
            )
        shared_names = shared_options.get_provided_names() - _GRAPH_OPTION_NAMES
        defaults = {name: getattr(shared_options, name) for name in shared_names}
        if relation.source != relation.target and overrides.keys().isdisjoint(EDGE_ROLES):
            defaults |= {role: name for role, name in type_by_role.items() if not name.isdigit()}
        if "time" not in defaults | overrides:
            defaults = _drop_role_options(defaults, "time")
        while True:
            try:
                read_options = ReadOptions(**defaults | overrides)
                return self.open_table(relation.table, read_options), read_options
            except NoSuchColumnError as error:
                role = error.role
                if role in overrides:
                    raise
                similar_names = _find_similar_names(error.names, type_by_role.get(role, ""))
                if len(similar_names) == 1 and similar_names[0] != defaults[role]:
                    defaults[role] = similar_names[0]
                else:
                    defaults = _drop_role_options(defaults, role)

    @contextmanager
    def _compute_weights(
        self, runner: Runner, opened: list[tuple[InputSource, ReadOptions]], split_count: int
    ) -> Iterator[WeightedRelations]:
        """Read and weight each relation, and yield all the arcs in up to `split_count` splits."""
        parts_by_split = defaultdict(list)
        text_prefixes = set()
        timed_rows: list[EdgeRows] = []
        window_errors = []
        directory = runner.make_scratch_path()
        scratch = (
            create_temporary_directory(directory) if runner.has_shared_scratch else nullcontext()
        )
        with scratch as spill_directory:
            for relation, (source, read_options) in zip(self.relations, opened, strict=True):
                try:
                    with self.read_table(runner, source, read_options) as rows:
                        weighted = source.weight_description is not None
                        for index, part in compute_relation_weights(
                            relation, rows, read_options, weighted, split_count, spill_directory
                        ):
                            parts_by_split[index].append(part)
                except EmptyWindowError as error:
                    window_errors.append(error)
                    continue
                if rows.time_scale:
                    timed_rows.append(rows)
                text_prefixes |= _get_text_prefixes(relation, rows)
                _log_relation(relation, source, rows)
            if window_errors and not timed_rows:
                raise window_errors[0]
            for reason in window_errors:
                log_warning("skipped-relation", f"a relation is left out, since {reason}")
            time_scale, time_range, until = _merge_time_metadata(timed_rows)
            splits: list[InputSplit] = [
                WeightedArcSplit(
                    directory, parts_by_split[index], self.leaf_loop, text_prefixes, time_range
                )
                for index in sorted(parts_by_split)
            ]
            yield WeightedRelations(splits, time_scale, time_range, until)


def _drop_role_options(options: dict[str, Any], role: str) -> dict[str, Any]:
    """Return `options` without those that need a column for `role`."""
    dropped_names = _OPTION_NAMES_BY_ROLE.get(role, [role])
    return {name: value for name, value in options.items() if name not in dropped_names}


def _find_similar_names(column_names: Sequence[str], entity_type: str) -> list[str]:
    """Return the names with the same nouns as `entity_type`, or else those that contain it."""
    same_nouns = [name for name in column_names if has_same_nouns(name, entity_type)]
    return same_nouns or [name for name in column_names if contains_word(name, entity_type)]


def _get_text_prefixes(relation: Relation, rows: EdgeRows) -> set[str]:
    """Return the prefixes of the entity types whose ids have a string type in `rows`."""
    if not rows.stats.string_batch_count:
        return set()
    typed_roles = zip(EDGE_ROLES, (relation.source, relation.target), strict=True)
    return {f"{entity_type}:" for role, entity_type in typed_roles if role in rows.stats.text_roles}


def _log_relation(relation: Relation, source: InputSource, rows: EdgeRows) -> None:
    """Log the row count of `relation`, and the columns from which it was read."""
    message = f"read {rows.stats.row_count:,} rows from {relation.source} to {relation.target}"
    if source.endpoint_description:
        message += f"; the source and target are {source.endpoint_description}"
    log.info(message)


def _sample_endpoint_ids(source: InputSource) -> list[set[str]]:
    """Return the sampled source ids and target ids, or no sets if the input has no sample."""
    if not (source.columns and source.column_sample) or source.columns.partition_keys:
        return []
    return [
        source.column_sample.columns[source.columns.positions[role]].distinct_values
        for role in EDGE_ROLES
    ]


def _merge_time_metadata(
    timed_rows: list[EdgeRows],
) -> tuple[TimeScale | None, tuple[float, float] | None, float]:
    """Return the relations' common time scale, time range and window end.

    There are none if some relations have dates and others a counter.
    """
    counter_flags = {rows.time_scale.is_counter for rows in timed_rows if rows.time_scale}
    if len(counter_flags) > 1:
        log_warning(
            "mixed-time-kinds",
            "some relations have dates and others a plain counter, so the graph has no times",
        )
    if len(counter_flags) != 1:
        return None, None, math.inf
    first_times, last_times = zip(*(rows.time_range for rows in timed_rows), strict=True)
    return (
        timed_rows[0].time_scale,
        (min(first_times), max(last_times)),
        max(rows.window.until for rows in timed_rows),
    )

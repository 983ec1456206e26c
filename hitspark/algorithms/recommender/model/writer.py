"""Writing a recommender. Tasks stage parts of its arrays, and a last task concatenates them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from hitspark.algorithms.evaluation.sides import Side, get_row_slice
from hitspark.algorithms.recommender.model.format import (
    ARRAY_DTYPES,
    BACKWARD_GROUP,
    RecommenderManifest,
    count_row_groups,
    write_recommender,
)
from hitspark.algorithms.recommender.model.tables import argsort_descending
from hitspark.engine.all_vertices.pruned.top_k import TopRows
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import require_shared_path
from hitspark.ids import INTEGER, get_string_buffers, remove_prefix
from hitspark.kernels.csr import Csr
from hitspark.kernels.pruned_rows import unpack_columns, unpack_values
from hitspark.runners.protocol import Runner, run_tasks
from hitspark.store.adjacency import read_known_pairs, read_matrix
from hitspark.store.blocks import Block, run_block_tasks
from hitspark.store.lookup import has_integer_ids
from hitspark.store.store import Store

BlockValues = Callable[[Block], np.ndarray]  # returns one value per vertex of a block

# The arrays that are permutations, each with the array that it sorts.
PERMUTATION_SOURCES = {
    "user_order": "user_numbers",
    "item_order": "item_numbers",
    "trending": "trend",
    "favourites": "worth",
}
_ROWS_PER_PART = 4096


@dataclass(frozen=True)
class RecommenderWriter:
    """Stages parts of a recommender's arrays as files, and assembles the model from them.

    A part's file is named {array}-{group}-{position}, so sorting the names orders the parts. A
    part of a "pointers" array contains row lengths, which become offsets on assembly.
    """

    staging_directory: Location
    store: Store
    side: Side

    def stage_rows(
        self, group: int, first_vertex: int, lengths: np.ndarray, entries: np.ndarray
    ) -> None:
        """Stage consecutive table rows of `group`, from their `lengths` and packed `entries`."""
        items = unpack_columns(entries) - self.side.candidates.start
        parts = {"pointers": lengths, "ends": items, "weights": unpack_values(entries)}
        self.stage_arrays(group, first_vertex, _add_name_prefix("table", parts))

    def stage_block(self, group: int, block: Block, top_rows: TopRows) -> None:
        """Stage the table rows of `group` for the items of `block`."""
        items = np.arange(block.size)[get_row_slice(block, self.side.candidates)]
        for start in range(0, len(items), _ROWS_PER_PART):
            rows = items[start : start + _ROWS_PER_PART]
            lengths = top_rows.rows.ends[rows] - top_rows.rows.starts[rows]
            self.stage_rows(group, block.start + rows[0], lengths, top_rows.get_entries(rows))

    def stage_matrix(self, kind: str, group: int, position: int, rows: Csr) -> None:
        """Stage `rows` of the matrix `kind`, "table" or "history". `position` orders the parts."""
        parts = {"pointers": np.diff(rows.indptr), "ends": rows.indices, "weights": rows.data}
        self.stage_arrays(group, position, _add_name_prefix(kind, parts))

    def stage_arrays(self, group: int, position: int, parts: Mapping[str, np.ndarray]) -> None:
        """Write each nonempty array of `parts`, keyed by stored name, to the staging directory."""
        require_shared_path(self.staging_directory)
        for name, part in parts.items():
            if len(part):
                file = self.staging_directory / f"{name}-{group}-{position:012d}"
                with file.create_atomically() as stream:
                    stream.write(np.ascontiguousarray(part, ARRAY_DTYPES[name]).data.cast("B"))

    def stage_vertices(
        self,
        runner: Runner,
        history_graph: Store | None,
        with_incoming: bool,
        item_arrays: Mapping[str, BlockValues],
        allow_seen: bool = False,
    ) -> list[bool]:
        """Stage the ids, the seen items, the histories and the per-item `item_arrays`.

        The histories are the outgoing arcs of `history_graph`, if given, and `with_incoming` adds
        its incoming arcs. Return whether the user ids and the item ids are integers.
        """
        store = self.store
        _, users, items = self.side
        integer_ids = [store.id_type == INTEGER] * 2
        if self.side.name:
            integer_ids = [has_integer_ids(runner, store, prefix) for prefix in self._prefixes]
        user_prefix, item_prefix = self._prefixes if self.side.name else ("", "")

        def stage_block_vertices(block_index: int) -> None:
            block = Block(store, block_index)
            user_rows = get_row_slice(block, users)
            item_rows = get_row_slice(block, items)
            seen = read_known_pairs(store, block_index)
            if allow_seen:  # only disliked items stay excluded
                seen = seen > (read_matrix(store, block_index, incoming=False) > 0)
            if not self.side.name:  # a vertex is never recommended to itself
                seen = seen + scipy.sparse.eye(block.size, store.vertex_count, block.start, bool)
            parts = {}
            if history_graph:
                parts = self._build_histories(history_graph, block_index, with_incoming)
            parts |= _to_csr_parts("had", seen[user_rows, items.start : items.stop], weighted=False)
            parts |= {name: compute(block)[item_rows] for name, compute in item_arrays.items()}
            parts |= to_id_parts("item", block.ids[item_rows], item_prefix, integer_ids[1])
            if self.side.name:
                parts |= to_id_parts("user", block.ids[user_rows], user_prefix, integer_ids[0])
            self.stage_arrays(0, block_index, parts)

        run_block_tasks(runner, store, stage_block_vertices)
        return integer_ids

    def _build_histories(
        self, graph: Store, block_index: int, with_incoming: bool
    ) -> dict[str, np.ndarray]:
        """Return the history parts of one block's users, whose columns are table rows."""
        _, users, items = self.side
        user_rows = get_row_slice(Block(self.store, block_index), users)
        outgoing = read_matrix(graph, block_index, incoming=False)
        groups = [outgoing[user_rows, items.start : items.stop]]
        if with_incoming:
            empty = scipy.sparse.csr_array(groups[0].shape)
            groups += [empty] * (BACKWARD_GROUP - 1)
            groups.append(read_matrix(graph, block_index, incoming=True))
        return _to_csr_parts(
            "history", scipy.sparse.hstack(groups, format="csr"), graph.manifest.weighted
        )

    def write_model(
        self, runner: Runner, output_directory: Location, **manifest_fields: Any
    ) -> RecommenderManifest:
        """Assemble the staged parts in `output_directory`, and return the manifest.

        This runs in a task, since the permutations need memory proportional to the item count.
        """
        group_count = count_row_groups(manifest_fields.get("decays", ()))

        def write_files(_: None) -> RecommenderManifest:
            require_shared_path(output_directory)
            file_names = list(self.staging_directory.list_file_sizes())
            return write_recommender(
                output_directory,
                lambda name: self._iter_array_parts(file_names, name, group_count),
                users=len(self.side.query_vertices),
                items=len(self.side.candidates),
                prefixes=self._prefixes,
                types=self.store.manifest.types or [],
                **manifest_fields,
            )

        return run_tasks(runner, [None], write_files)[0]

    @property
    def _prefixes(self) -> list[str]:
        """The id prefixes of the users and of the items; empty if the graph has no sides."""
        prefixes = self.store.manifest.sides or []
        return sorted(prefixes, key=lambda prefix: prefix != f"{self.side.name}:")

    def _read_parts(self, file_names: list[str], name_prefix: str) -> Iterator[np.ndarray]:
        """Yield the staged parts whose file names begin with `name_prefix` and a hyphen."""
        for file_name in file_names:
            if file_name.startswith(f"{name_prefix}-"):
                dtype = ARRAY_DTYPES[file_name.partition("-")[0]]
                with (self.staging_directory / file_name).open() as stream:
                    yield np.frombuffer(stream.read_buffer(), dtype)

    def _iter_array_parts(
        self, file_names: list[str], name: str, group_count: int
    ) -> Iterator[np.ndarray]:
        """Yield the final contents of the stored array `name`, in consecutive parts."""
        if source := PERMUTATION_SOURCES.get(name):
            values = np.concatenate(
                [np.empty(0, ARRAY_DTYPES[source]), *self._read_parts(file_names, source)]
            )
            yield sort_permutation_source(name, values)
        elif name.endswith("pointers"):
            indptr = np.zeros(1, int)
            yield indptr
            for group in range(group_count):
                is_staged = False
                for lengths in self._read_parts(file_names, f"{name}-{group}"):
                    indptr = indptr[-1] + np.cumsum(lengths)
                    is_staged = True
                    yield indptr
                if name == "table_pointers" and not is_staged:  # an unused group has empty rows
                    yield np.full(len(self.side.candidates), indptr[-1])
        else:
            yield from self._read_parts(file_names, name)


def sort_permutation_source(name: str, values: np.ndarray) -> np.ndarray:
    """Return the stored permutation `name`, given the `values` that it sorts."""
    return np.argsort(values) if name.endswith("order") else argsort_descending(values)


def _add_name_prefix(kind: str, parts: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return `parts` keyed by their stored names, {kind}_{name}."""
    return {f"{kind}_{name}": part for name, part in parts.items()}


def _to_csr_parts(
    kind: str, matrix: scipy.sparse.csr_array, weighted: bool
) -> dict[str, np.ndarray]:
    """Return the parts that store `matrix`, after sorting its indices in place."""
    matrix.sort_indices()
    parts = {"pointers": np.diff(matrix.indptr), "ends": matrix.indices}
    if weighted:
        parts["weights"] = matrix.data
    return _add_name_prefix(kind, parts)


def to_id_parts(
    kind: str, ids: pa.Array, id_prefix: str, are_integers: bool
) -> dict[str, np.ndarray]:
    """Return the parts that store `ids` without `id_prefix`, as integers or as strings."""
    if id_prefix:
        ids = remove_prefix(id_prefix, ids)
    if are_integers:
        return _add_name_prefix(kind, {"numbers": ids.cast(INTEGER).to_numpy()})
    indptr, text = get_string_buffers(ids)
    parts = {"pointers": np.diff(indptr), "text": text[indptr[0] : indptr[-1]]}
    return _add_name_prefix(kind, parts)

"""Temporary stores with another store's vertices and indices, but different arcs or blocks."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import create_temporary_directory, require_shared_path
from hitspark.ids import combine_chunks
from hitspark.kernels.csr import Csr
from hitspark.runners.protocol import Runner
from hitspark.store.adjacency import read_arcs, read_matrix
from hitspark.store.blocks import run_block_tasks
from hitspark.store.cache import evict_cache
from hitspark.store.store import TIME_COLUMNS, PartMetadata, Store
from hitspark.store.writer import (
    build_part_index,
    compute_vertex_totals,
    group_by_target_block,
    write_arcs,
    write_vertices,
    write_zero_weight_pairs,
)


@contextmanager
def derive_store(
    runner: Runner,
    store: Store,
    read_block_matrix: Callable[[int], csr_array],
    split_factor: int = 1,
    ignores_last_times: bool = False,
    **manifest_changes: Any,
) -> Iterator[Store]:
    """Yield a store in scratch space whose arcs are `read_block_matrix(block)` for each block.

    Each block is divided into `split_factor` blocks. Zero-weight pairs are kept only if that is
    above 1. `manifest_changes` replace fields of the manifest; unless they set `times` to None, the
    arcs must be a subset of those of `store`. With `ignores_last_times`, each arc's last time is
    set to its first.
    """
    manifest = replace(store.manifest, **manifest_changes)
    block_starts = store.block_starts
    if split_factor > 1:
        split_starts = run_block_tasks(
            runner, store, partial(_find_split_starts, store, split_factor)
        )
        block_starts = np.concatenate([*split_starts, [store.vertex_count]])
    with create_temporary_directory(runner.make_scratch_path()) as directory:
        for table in ("vertices", "edges"):
            (directory / table).make_directory()

        def write_split_blocks(
            block: int,
        ) -> list[tuple[PartMetadata, PartMetadata, int, int, PartMetadata]]:
            """Return, per new block, the result of `_write_block` and its zero-weight part."""
            matrix = read_block_matrix(block)
            ids = combine_chunks(store.read_vertices(block)["id"])
            matrix.sort_indices()
            values = {"weight": matrix.data} if manifest.weighted else {}
            if manifest.times:
                values |= _lookup_arc_times(store, block, matrix)
            if ignores_last_times:
                values["last_time"] = values["first_time"]
            zero_src = zero_dst = block_starts[:0]
            if split_factor > 1 and store.zero_weight_store:
                pairs = read_arcs(store.zero_weight_store, block, incoming=False)
                zero_src, zero_dst = pairs["row"] + store.block_starts[block], pairs["end"]
            results = []
            for new_block in range(block * split_factor, (block + 1) * split_factor):
                start, stop = block_starts[new_block : new_block + 2]
                rows = slice(start - store.block_starts[block], stop - store.block_starts[block])
                submatrix = matrix[rows] if split_factor > 1 else matrix
                arcs = slice(matrix.indptr[rows.start], matrix.indptr[rows.stop])
                arc_values = {name: column[arcs] for name, column in values.items()}
                in_block = (zero_src >= start) & (zero_src < stop)
                zero_part = write_zero_weight_pairs(
                    directory, new_block, block_starts, zero_src[in_block], zero_dst[in_block]
                )
                result = _write_block(
                    directory, block_starts, new_block, ids[rows], submatrix, arc_values
                )
                results.append((*result, zero_part))
            return results

        blocks = chain.from_iterable(run_block_tasks(runner, store, write_split_blocks))
        vertex_parts, edge_parts, dangling_counts, loop_counts, zero_parts = zip(
            *blocks, strict=True
        )
        derived_manifest = replace(
            manifest,
            dangling=sum(dangling_counts),
            self_loops=sum(loop_counts),
            parts=build_part_index(vertex_parts, edge_parts, zero_parts),
        )
        derived_store = Store(directory, derived_manifest)
        try:
            yield derived_store
        finally:
            evict_cache(runner, derived_store.cache)


def _lookup_arc_times(store: Store, block: int, matrix: csr_array) -> dict[str, np.ndarray]:
    """Return the time columns of `store` for the entries of `matrix`, a subset of its arcs."""
    arcs = read_arcs(store, block, incoming=False, with_times=True)
    entries = matrix.tocoo()
    keys = arcs["row"] * store.vertex_count + arcs["end"]
    order = np.argsort(keys, kind="stable")
    positions = np.searchsorted(
        keys[order], entries.row.astype(np.int64) * store.vertex_count + entries.col
    )
    return {name: arcs[name][order[positions]] for name in TIME_COLUMNS}


def _find_split_starts(store: Store, split_factor: int, block: int) -> np.ndarray:
    """Return the first vertices of `split_factor` ranges of `block` with similar arc counts."""
    cumulative_sizes = np.cumsum(store.read_vertices(block)["out_degree"].to_numpy() + 1)
    thresholds = cumulative_sizes[-1:].sum() * np.arange(split_factor) // split_factor
    return store.block_starts[block] + np.searchsorted(cumulative_sizes, thresholds, side="right")


def split_store(runner: Runner, store: Store, split_factor: int) -> AbstractContextManager[Store]:
    """Provide the same graph with `split_factor` times as many blocks."""
    if split_factor == 1:
        return nullcontext(store)
    return derive_store(runner, store, partial(read_matrix, store, incoming=False), split_factor)


def derive_unweighted_undirected_store(
    runner: Runner, store: Store
) -> AbstractContextManager[Store]:
    """Provide the graph of `store` without weights or directions."""
    if store.manifest.symmetric and not store.manifest.weighted:
        return nullcontext(store)
    return derive_store(
        runner,
        store,
        partial(_read_symmetrized_matrix, store),
        symmetric=True,
        weighted=False,
        times=None,
    )


def remove_arcs(
    runner: Runner,
    store: Store,
    is_removed: Callable[[np.ndarray, np.ndarray], np.ndarray],
    **manifest_changes: Any,
) -> AbstractContextManager[Store]:
    """Provide the graph without the arcs that the mask `is_removed(sources, targets)` selects."""

    def read_remaining_arcs(block: int) -> csr_array:
        matrix = read_matrix(store, block, incoming=False)
        sources = store.block_starts[block] + Csr.from_scipy(matrix).row_indices
        matrix.data[is_removed(sources, matrix.indices)] = 0
        matrix.eliminate_zeros()
        return matrix

    return derive_store(runner, store, read_remaining_arcs, **manifest_changes)


def remove_loops(runner: Runner, store: Store) -> AbstractContextManager[Store]:
    """Provide the graph of `store` without its self loops."""
    if not store.manifest.self_loops:
        return nullcontext(store)
    return remove_arcs(runner, store, np.equal, times=None)


def derive_undirected_store(runner: Runner, store: Store) -> AbstractContextManager[Store]:
    """Provide the symmetrized graph, in which an edge has the larger weight of its two arcs."""
    if store.manifest.symmetric:
        return nullcontext(store)
    return derive_store(
        runner, store, partial(_read_symmetrized_matrix, store), symmetric=True, times=None
    )


def _read_symmetrized_matrix(store: Store, block: int) -> csr_array:
    """Read the rows of max(A, Aᵀ) for `block`, where A is the weighted adjacency matrix."""
    outgoing = read_matrix(store, block, incoming=False)
    if store.manifest.symmetric:
        return outgoing
    return outgoing.maximum(read_matrix(store, block, incoming=True))


def _write_block(
    directory: Location,
    block_starts: np.ndarray,
    block: int,
    ids: pa.Array,
    arcs: csr_array,
    values: dict[str, np.ndarray],
) -> tuple[PartMetadata, PartMetadata, int, int]:
    """Write `block`; return its vertex part, edge part, dangling count and self-loop count.

    `values` has the weight and time columns, in the order of the entries of `arcs`.
    """
    require_shared_path(directory)
    rows = np.repeat(np.arange(len(ids)), np.diff(arcs.indptr))
    src = block_starts[block] + rows
    dst = arcs.indices.astype(np.int64)
    totals = compute_vertex_totals(len(ids), rows, values.get("weight"), src == dst)
    groups = group_by_target_block(block_starts, src, dst, *values.values())
    vertex_part = write_vertices(directory, block, block_starts[block], ids, totals)
    dangling_count = int((totals["out_degree"] == 0).sum())
    loop_count = int((src == dst).sum())
    return (
        vertex_part,
        write_arcs(directory, block, groups, ["src", "dst", *values]),
        dangling_count,
        loop_count,
    )

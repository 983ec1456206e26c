"""Writing an updated graph as a store in memory, for the methods that read all of it."""

from dataclasses import replace

import numpy as np

from hitspark.filesystem.memory import create_memory_directory
from hitspark.graph.mutable import MutableGraph
from hitspark.graph.mutable_rows import MutableRows
from hitspark.ids import INTEGER
from hitspark.runners.machine import get_core_count
from hitspark.runners.threads import map_on_threads
from hitspark.store.merge import MIN_DECAYED_WEIGHT
from hitspark.store.store import Store, list_arc_columns
from hitspark.store.writer import (
    ArcColumns,
    BlockSummary,
    finish_store,
    group_by_target_block,
    write_block,
)


def compact_graph(graph: MutableGraph) -> Store:
    """Return the store that `prepare` would write for the vertices and edges of `graph`."""
    manifest = replace(graph.manifest, id_type="integer" if graph.id_type == INTEGER else "text")
    vertices = graph.sorted_vertices
    ranks = np.zeros(graph.vertex_count, np.int64)
    ranks[vertices] = np.arange(len(vertices))
    block_count = max(min(len(manifest.parts["vertices"]), len(vertices)), 1)
    sizes = np.append(0, np.cumsum(graph.degrees[vertices] + 1))
    block_starts = sizes.searchsorted(sizes[-1] * np.arange(block_count + 1) / block_count)
    names = list_arc_columns(manifest.weighted, manifest.times is not None)
    directory = create_memory_directory()

    def list_arcs(rows: MutableRows, block_vertices: np.ndarray) -> list[np.ndarray]:
        """Return the columns of the rows' entries, with the new indices and sorted by them."""
        src, dst, positions = rows.list_entries(block_vertices)
        src, dst = ranks[src], ranks[dst]
        order = np.argsort(src * len(vertices) + dst, kind="stable")  # mostly sorted already
        return [src, dst[order], *rows.values.take(positions[order], axis=1)]

    def write_rows(block: int) -> BlockSummary:
        block_vertices = vertices[block_starts[block] : block_starts[block + 1]]
        columns = list_arcs(graph.arcs, block_vertices)
        if manifest.times and manifest.times.half_life:
            columns[2] = np.maximum(columns[2], MIN_DECAYED_WEIGHT)
        groups: list[ArcColumns] = [
            dict(zip(names, group, strict=True))
            for group in group_by_target_block(block_starts, *columns)
        ]
        zero_src, zero_dst = list_arcs(graph.zero_weight_pairs, block_vertices)
        ids = graph.id_table.get_ids(block_vertices)
        return write_block(
            directory, manifest, block_starts, block, ids, groups, (zero_src, zero_dst)
        )

    summaries = map_on_threads(write_rows, block_count, get_core_count())
    return finish_store(directory, manifest, summaries, updates_times=True)

"""The features of a pair that need no walk: its own arc's weight and age, and its degrees."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from hitspark.algorithms.evaluation.popularity import get_in_weight
from hitspark.algorithms.pair_scoring.scorer import PairBatch, PairScorer
from hitspark.engine.operator import Operator
from hitspark.errors import InputError, format_option
from hitspark.io.time_scale import TimeScale
from hitspark.runners.protocol import ProgressCounter
from hitspark.store.blocks import Block
from hitspark.store.cache import NamedArrays
from hitspark.store.store import Store

EDGE_FEATURES = ("edge-weight", "edge-age", "source-degree", "target-degree")


def create_edge_feature_scorer(store: Store, names: list[str]) -> PairScorer:
    """Return a scorer of the `names` among EDGE_FEATURES."""
    if "edge-age" in names and not store.manifest.times:
        raise InputError(
            f"edge-age needs the time of each link; read the edges with {format_option('time')}"
        )
    return PairScorer(names, store, partial(_score_batch, names), needs_source_grouping=False)


def _score_batch(
    names: list[str], operator: Operator, pairs: PairBatch, progress: ProgressCounter
) -> Sequence[np.ndarray]:
    """Return the columns `names`. A pair that is no arc has the weight 0 and the age NaN."""

    def score_block(block: Block, _: None) -> list[tuple[np.ndarray, np.ndarray]]:
        return [_compute_feature(block, name, pairs) for name in names]

    columns = [np.full(len(pairs.sources), np.nan if name == "edge-age" else 0.0) for name in names]
    for parts in operator.create_state(lambda _: None).gather_results(score_block):
        for column, (rows, values) in zip(columns, parts, strict=True):
            column[rows] = values
    progress.add(len(pairs.sources))
    return columns


def _compute_feature(block: Block, name: str, pairs: PairBatch) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of `pairs` whose feature `name` is in `block`, and its values."""
    vertices = pairs.targets if name == "target-degree" else pairs.sources
    rows = np.flatnonzero(block.contains_vertices(vertices))
    if name.endswith("degree"):
        degrees = get_in_weight(block) if name == "target-degree" else block.out_weight
        return rows, degrees[vertices[rows] - block.start]
    store = block.store
    arcs = store.cache.get_arrays(f"arc-features-{block.cache_key}", partial(_read_arcs, block))
    keys = pairs.sources[rows] * store.vertex_count + pairs.targets[rows]
    positions = arcs["key"].searchsorted(keys)
    is_arc = arcs["key"][positions] == keys
    rows, positions = rows[is_arc], positions[is_arc]
    if name == "edge-age":
        return rows, _get_reference_time(store) - arcs["last_time"][positions]
    return rows, arcs["weight"][positions] if "weight" in arcs else np.ones(len(rows))


def _read_arcs(block: Block) -> NamedArrays:
    """Return the sorted keys of the arcs of `block` and a last sentinel, with any other columns."""
    store = block.store
    columns = {"key": [np.array([np.iinfo(np.int64).max])]}
    columns |= {"weight": [np.zeros(1)]} if store.manifest.weighted else {}
    columns |= {"last_time": [np.zeros(1)]} if store.manifest.times else {}
    for index in block.block_indices:
        for _, arcs in store.iter_arc_groups(index, with_times="last_time" in columns):
            keys = arcs["src"].to_numpy().astype(np.int64) * store.vertex_count + arcs["dst"]
            for name, parts in columns.items():
                parts.append(keys if name == "key" else arcs[name].to_numpy())
    order = np.argsort(np.concatenate(columns["key"]), kind="stable")  # merges sorted groups
    return {name: np.concatenate(parts)[order] for name, parts in columns.items()}


def _get_reference_time(store: Store) -> float:
    """Return the time from which ages count: the store's `until`, or else its latest time."""
    times, origin = store.manifest.times, store.manifest.origin
    assert times
    if not (origin and "until" in origin.reading):
        return times.last
    scale = TimeScale(times.unit, origin.reading.get("date_order"))
    return scale.parse_time("until", str(origin.reading["until"]))

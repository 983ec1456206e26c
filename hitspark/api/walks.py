"""The command `walks` and its Python function."""

import sys
from numbers import Real
from typing import Unpack

import pyarrow.compute as pc

from hitspark import defaults
from hitspark.algorithms.option_checks import check_common_options
from hitspark.algorithms.walk_corpus import WalkCorpus
from hitspark.engine.id_lists.vertex_lists import VertexList
from hitspark.engine.opened_store import OpenedStore, open_graph
from hitspark.engine.plans import BroadcastRequirement
from hitspark.engine.results import Result, is_line_output
from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.filesystem.scratch import require_disk_space
from hitspark.ids import TEXT
from hitspark.io.input_types import Edges, IdList, Ids
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.limits import (
    MAX_BIAS,
    MAX_HORIZON,
    MAX_WALKED_VERTICES,
    MAX_WALKS,
    check_count,
    check_open_unit_interval,
)
from hitspark.optional_types import SparkSession
from hitspark.runners import machine
from hitspark.runners.launcher import Launcher
from hitspark.store.blocks import Block, run_block_tasks

_WHITESPACE_PATTERN = r"[\s\p{Z}\x0b\x1c-\x1f\x{85}]"  # the separators of str.split()
_MIN_BYTES_PER_VERTEX = 0.25  # in Parquet
_BYTES_PER_VERTEX_IN_MEMORY = 8  # an int64 id
_MAX_BYTES_IN_MEMORY = 16 << 20


def walks(
    graph: Edges,
    *,
    source: Ids | None = None,
    sources: IdList | None = None,
    length: int = defaults.WALK_LENGTH,
    walks: int = defaults.WALKS,
    p: float = 1.0,
    q: float = 1.0,
    restart: float = 0.0,
    plan: str = defaults.PLAN,
    random_seed: int = defaults.RANDOM_SEED,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """Sample a corpus of random walks, for DeepWalk or node2vec.

    A walk follows arcs with probability proportional to their weights, and ends early at a dangling
    vertex (one without outgoing arcs). A given `random_seed` produces the same walks on every
    runner.

    Parameters
    ----------
    length
        The number of vertices in a walk, including its start.
    walks
        The number of walks from each source, or without sources from every vertex.
    p
        The return parameter of node2vec, which divides the weight of the step back. Below 1, a walk
        backtracks more often.
    q
        The in-out parameter of node2vec, which divides the weight of a step to a vertex that the
        previous one has no arc to. Below 1, a walk moves outward more often.
    restart
        The probability that a step returns to the start instead.

    Returns
    -------
    DataFrame
        The columns start, walk and vertices. A start's walks are numbered from 0, and vertices is a
        list of ids.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> hitspark.walks(path, source=["a", "c"], length=3, walks=1).show()
    +-----+----+---------+
    |start|walk| vertices|
    +-----+----+---------+
    |    a|   0|[a, b, c]|
    |    c|   0|   [c, d]|
    +-----+----+---------+
    """
    check_common_options(plan, None, random_seed)
    check_count("length", length, MAX_HORIZON)
    check_count("walks", walks, MAX_WALKS)
    for keyword, bias in (("p", p), ("q", q)):
        if not (isinstance(bias, Real) and 1 / MAX_BIAS <= bias <= MAX_BIAS):
            raise InputError(
                f"{format_option(keyword)} must be a number from {1 / MAX_BIAS:g} to {MAX_BIAS:g}, "
                f"not {quote_value(bias)}"
            )
    if restart != 0:
        check_open_unit_interval("restart", restart)
    broadcast_requirement = None
    if (p, q) != (1, 1):
        broadcast_requirement = BroadcastRequirement(
            "node2vec", f"leave out {format_option('p')} and {format_option('q')}"
        ).check_plan(plan)
    read_options = ReadOptions(**reading)
    launcher = Launcher.from_session(spark, graph, source, sources)
    source_list = None
    if source is not None or sources is not None:
        source_list = VertexList.read(launcher, "source", "sources", source, sources, read_options)
    with open_graph(launcher, graph, read_options, allow_empty=source_list is None) as opened:
        store = opened.store
        if is_line_output.get() and store.id_type == TEXT:
            _reject_whitespace_ids(opened)
        starts = (
            source_list.to_queries(opened, as_set=False).vertices
            if source_list
            else range(store.vertex_count)
        )
        _check_output_size(opened, len(starts) * int(walks), int(length))
        corpus = WalkCorpus(
            store,
            starts,
            walks_per_start=int(walks),
            length=int(length),
            p=float(p),
            q=float(q),
            restart=float(restart),
            random_seed=random_seed,
            is_text=is_line_output.get(),
        )
        # Walks never benefit from the partitioned plan, so report the largest query count.
        selected_plan = opened.choose_plan(plan, sys.maxsize, broadcast_requirement)
        return corpus.run(
            selected_plan, _MAX_BYTES_IN_MEMORY if launcher.can_use_spark else sys.maxsize
        )


def _check_output_size(opened: OpenedStore, walk_count: int, length: int) -> None:
    """Fail early if the walks exceed the size limit, the memory or the free disk space."""
    description = (
        f"{format_count(walk_count, 'walk')} of {format_count(length, 'vertex', 'vertices')}"
    )
    if walk_count * length > MAX_WALKED_VERTICES:
        raise InputError(
            f"{description} are beyond the limit of {MAX_WALKED_VERTICES:,} vertices in all; lower "
            f"{format_option('walks')} or {format_option('length')}"
        )
    min_vertex_count = walk_count if opened.store.manifest.dangling else walk_count * length
    min_bytes = _BYTES_PER_VERTEX_IN_MEMORY * min_vertex_count
    if not opened.launcher.can_use_spark and min_bytes > machine.get_machine_memory():
        raise InputError(
            f"{description} would not fit in memory; lower {format_option('walks')} or "
            f"{format_option('length')}, or let the command write them to a file"
        )
    if opened.runner.is_local:
        require_disk_space(
            opened.runner.make_scratch_path(), min_vertex_count * _MIN_BYTES_PER_VERTEX, description
        )


def _reject_whitespace_ids(opened: OpenedStore) -> None:
    """Raise InputError if any vertex id contains whitespace."""
    store = opened.store

    def find_whitespace_id(block_index: int) -> list[str]:
        ids = Block(store, block_index).ids
        return ids.filter(pc.match_substring_regex(ids, _WHITESPACE_PATTERN))[:1].to_pylist()

    for (first_id,) in filter(
        None, run_block_tasks(opened.lookup_runner, store, find_whitespace_id)
    ):
        raise InputError(
            f"the id {quote_value(first_id)} contains whitespace, which separates the ids in a "
            "text file; give a path that does not end in .txt, for Parquet"
        )

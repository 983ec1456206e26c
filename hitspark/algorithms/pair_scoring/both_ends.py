"""PageRank and the truncated times by pushes from both ends of each pair, where that is cheaper.

Passes over the graph cost the same for each source, and pushes cost something for each pair. A
sample of the pairs decides between them, once for the whole job.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from hitspark.algorithms.hitting.both_ends import push_closeness_pairs
from hitspark.algorithms.link_prediction.base import Measure
from hitspark.algorithms.link_prediction.hitting import CommuteTime
from hitspark.algorithms.link_prediction.random_walks import PageRank
from hitspark.algorithms.pagerank.hub_table import MIN_RESTART, HubLimitError, get_hub_table
from hitspark.algorithms.pair_scoring.pair_stats import PairStats
from hitspark.algorithms.pair_scoring.scorer import PairBatch, PairScorer
from hitspark.engine.operator import Operator
from hitspark.engine.plans import Plan
from hitspark.engine.solvers.factorization.elimination import estimate_elimination_bytes
from hitspark.graph.memory import MemoryGraph
from hitspark.logs import log
from hitspark.runners.protocol import ProgressCounter, run_tasks
from hitspark.store.blocks import Block
from hitspark.store.store import Store

MIN_PASS_SECONDS = 1.0  # cheaper passes are not worth the sample
_SECONDS_PER_ENTRY = 1e-8  # of a push, beyond the CPU cache
_MIN_PASS_SECONDS_PER_ARC = 2e-5  # ten times the cost of finding the hubs
_ENTRIES_PER_CALL = 100_000_000  # a fraction of a second, between updates of the progress

# Takes pairs and the most entries to read for each. Returns their scores, or None if over that.
PairPush = Callable[[PairBatch, float], np.ndarray | None]


def create_push_scorer(
    plan: Plan, name: str, measure: Measure, pair_stats: PairStats
) -> PairScorer | None:
    """Return a scorer of the column `name` by pushes, or None if passes are cheaper."""
    store = plan.store
    pass_seconds = measure.estimate_exact_seconds(store, pair_stats.distinct_source_count)
    if not plan.is_broadcast or pass_seconds <= MIN_PASS_SECONDS:
        return None
    max_bytes = plan.runner.memory.task_bytes
    push: PairPush
    if isinstance(measure, CommuteTime):
        push = partial(_push_times, store, measure)
    elif isinstance(measure, PageRank) and _may_build_table(plan, measure, pass_seconds):
        # One task builds the table while the others wait.
        table_seconds = pass_seconds / (plan.runner.core_count + 1)
        push = partial(_push_pageranks, store, measure.restart, table_seconds, max_bytes)
    else:
        return None
    max_work = pass_seconds / _SECONDS_PER_ENTRY / pair_stats.known_count
    if run_tasks(plan.runner, [pair_stats.sample], lambda pairs: push(pairs, max_work))[0] is None:
        return None
    log.info(f"{name} is computed exactly, by pushes from both ends of each pair")
    batch_size = math.ceil(_ENTRIES_PER_CALL / min(max_work, store.arc_count + 1))
    return PairScorer([name], store, partial(_score_batch, push, batch_size))


def _may_build_table(plan: Plan, measure: PageRank, pass_seconds: float) -> bool:
    """Return whether the search for hubs fits a task, and costs little beside the passes."""
    store = plan.store
    sizes = store.vertex_count, store.arc_count, store.manifest.symmetric
    return (
        measure.restart >= MIN_RESTART
        and pass_seconds >= MIN_PASS_SECONDS * _MIN_PASS_SECONDS_PER_ARC * store.arc_count
        and estimate_elimination_bytes(*sizes) <= plan.runner.memory.task_bytes
    )


def _score_batch(
    push: PairPush, batch_size: int, _: Operator, pairs: PairBatch, progress: ProgressCounter
) -> list[np.ndarray]:
    """Return one column, from a call of `push` for each `batch_size` pairs."""
    scores = np.empty(len(pairs.sources))
    for start in range(0, len(scores), batch_size):
        rows = slice(start, start + batch_size)
        scores[rows] = push(pairs.take_rows(rows), math.inf)
        progress.add(len(scores[rows]))
    return [np.maximum(scores, 0)]


def _push_pageranks(
    store: Store,
    restart: float,
    table_seconds: float,
    max_bytes: int,
    pairs: PairBatch,
    max_work: float,
) -> np.ndarray | None:
    with suppress(HubLimitError):
        table = get_hub_table(Block(store), restart, table_seconds, max_bytes)
        return table.compute_pageranks(*pairs, max_work)
    return None


def _push_times(
    store: Store, measure: CommuteTime, pairs: PairBatch, max_work: float
) -> np.ndarray | None:
    directions = list_directions(measure, pairs)
    directed_pairs = PairBatch(*map(np.concatenate, zip(*directions, strict=True)))
    closeness = push_closeness_pairs(
        MemoryGraph(store),
        measure.horizon,
        directed_pairs.sources,
        directed_pairs.targets,
        max_work / len(directions),
    )
    return None if closeness is None else closeness.reshape(len(directions), -1).sum(axis=0)


def list_directions(measure: CommuteTime, pairs: PairBatch) -> list[PairBatch]:
    """Return the walks, as `pairs` or their reverses, whose closeness `measure` adds up."""
    reversed_pairs = PairBatch(pairs.targets, pairs.sources)
    return [pairs] * measure.needs_outgoing + [reversed_pairs] * measure.needs_incoming

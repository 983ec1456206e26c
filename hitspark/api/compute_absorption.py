"""The command `compute-absorption` and its Python function."""

from functools import partial
from typing import Unpack

import numpy as np
import pyarrow as pa

from hitspark import defaults
from hitspark.algorithms.markov import absorption
from hitspark.algorithms.markov.chain_jobs import (
    ChainOptions,
    ChainStates,
    open_chain,
)
from hitspark.algorithms.option_checks import (
    check_common_options,
    check_solver_options,
    warn_if_empty,
)
from hitspark.engine.id_lists.vertex_lists import VertexList, resolve_candidates
from hitspark.engine.id_lists.vertex_sets import read_list_or_sets
from hitspark.engine.jobs import Job, run_job
from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.operator import Operator
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.input_types import Edges, IdList, Ids, SeedSets
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher
from hitspark.store.blocks import Block
from hitspark.store.lookup import lookup_ids

_MAX_BATCH_CELLS = 32_000_000  # vertices times sets


def compute_absorption(
    graph: Edges,
    *,
    target_sets: SeedSets | None = None,
    target: Ids | None = None,
    targets: IdList | None = None,
    rates: bool = False,
    rtol: float = defaults.MOMENTS_RTOL,
    max_iterations: int = defaults.MAX_ITERATIONS,
    top: int | None = None,
    among: IdList | None = None,
    plain_ids: bool = False,
    plan: str = defaults.PLAN,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """Compute the probability of reaching each target set before the others, and the mean time.

    These are the absorption probabilities of a Markov chain, and with two sets its committor.
    Every row of the edges counts as a transition.

    Parameters
    ----------
    target_sets
        The competing outcomes. Each row of this file or table has a set name and a vertex, and no
        vertex may be in two sets. In Python it may also be a dict that maps each name to its ids.
    target
        Instead of sets, the ids of single vertices that compete.
    rtol
        The relative tolerance for each value.
    top
        Keep only the top-k most probable vertices for each set.

    Returns
    -------
    DataFrame
        The columns vertex, target (the set's name), probability and mean_time, for each set and
        each vertex outside the sets. The time is conditional on reaching that set first, and is NaN
        if that cannot happen. Rows are in order of target, and then of descending probability.

    Examples
    --------
    >>> import hitspark
    >>> moves = [("home", "cart"), ("home", "exit"), ("cart", "buy"), ("cart", "home")]
    >>> hitspark.compute_absorption(moves, target=["buy", "exit"], top=1).show()
    +------+------+---------------+--------------+
    |vertex|target|    probability|     mean_time|
    +------+------+---------------+--------------+
    |  cart|   buy|0.6666666666667|1.666666666667|
    |  home|  exit|0.6666666666667|1.666666666667|
    +------+------+---------------+--------------+
    """
    check_common_options(plan, top)
    check_solver_options(rtol, max_iterations)
    read_options = ReadOptions(**reading)
    launcher = Launcher.from_session(spark, graph, target, targets, target_sets, among)
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)
    if target_sets is None and target is None and targets is None:
        raise InputError(
            f"name the outcomes: give {format_option('target_sets')} or {format_option('target')}"
        )
    target_list = read_list_or_sets(
        launcher, "target", target, targets, target_sets, as_set=False, options=read_options
    )
    with open_chain(launcher, graph, read_options, rates, rtol, max_iterations) as (
        opened,
        options,
    ):
        outcomes = target_list.to_queries(opened, as_set=False, uses_weights=False)
        ranking = ValueRanking(
            top, is_descending=True, among=resolve_candidates(opened, candidate_list)
        )
        batch_size = max(_MAX_BATCH_CELLS // opened.store.vertex_count, 1)
        job = Job(
            partial(_solve_batch, options, _list_disjoint_members(opened, outcomes)),
            step_count=None,
            ranking=ranking,
            columns={
                "vertex": "vertex",
                "target": "query",
                "probability": "value",
                "mean_time": "time",
            },
            select_rows=partial(_select_rows, ranking),
            batch_size=batch_size,
            is_single_batch=len(outcomes) <= batch_size,
        )
        result = run_job(
            opened.choose_plan(plan, 1, column_count=min(len(outcomes), batch_size)), outcomes, job
        )
        result = strip_id_prefixes(
            opened, result, plain_ids, None if target_sets is None else "target"
        )
    return warn_if_empty(result, "every vertex is a target")


def _list_disjoint_members(opened: OpenedStore, outcomes: Queries) -> np.ndarray:
    """Return the sorted vertices of all `outcomes`, or raise InputError if two share one."""
    vertices, counts = np.unique(outcomes.vertices, return_counts=True)
    if counts.max() > 1:
        shared = vertices[counts > 1][:1]
        vertex_id = lookup_ids(opened.lookup_runner, opened.store, shared)[0].as_py()
        names = outcomes.labels.take(outcomes.query_indices[outcomes.vertices == shared])
        first, second = map(quote_value, names[:2].to_pylist())
        raise InputError(
            f"vertex {quote_value(vertex_id)} is in both target sets {first} and {second}; keep it "
            "in one"
        )
    return vertices


def _solve_batch(
    options: ChainOptions, members: np.ndarray, operator: Operator, batch: Queries
) -> ChainStates:
    """Return the mask of `members`, and the probabilities and times of the sets in `batch`."""
    chain = options.create_chain(operator)
    is_target = chain.create_mask(members)
    probabilities, times = absorption.compute_outcomes(
        chain, is_target, chain.create_indicator(batch)
    )
    return chain.export_states(is_target, probabilities, times)


def _select_rows(
    ranking: ValueRanking, _: Queries, block: Block, vectors: list[np.ndarray]
) -> pa.Table:
    """Return the block's top rows for each set."""
    is_target, probabilities, times = vectors
    set_indices, rows = np.nonzero(np.broadcast_to(~is_target, times.shape).T)
    mean_times = ranking.to_values(times[rows, set_indices])
    return ranking.select_from_cells(
        block, set_indices, rows, probabilities[rows, set_indices], time=mean_times
    )

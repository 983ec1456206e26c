"""The command `count-visits` and its Python function."""

from functools import partial
from typing import Unpack

import numpy as np

from hitspark import defaults
from hitspark.algorithms.markov import absorption
from hitspark.algorithms.markov.chain_jobs import (
    ChainOptions,
    ChainStates,
    open_chain,
    rank_vertices,
)
from hitspark.algorithms.option_checks import (
    check_common_options,
    check_solver_options,
    warn_if_empty,
)
from hitspark.engine.id_lists.vertex_lists import VertexList, resolve_candidates
from hitspark.engine.operator import Operator
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.io.input_types import Edges, IdList, Ids
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher


def count_visits(
    graph: Edges,
    *,
    source: Ids | None = None,
    sources: IdList | None = None,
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
    """Compute the expected visits to each vertex before a walk ends.

    A walk ends at a target or a dangling vertex, and its start counts as a visit. The result is a
    row of the fundamental matrix of an absorbing Markov chain. Every row of the edges counts as a
    transition.

    Parameters
    ----------
    source
        The id of the start vertex. With several, each is equally likely.
    sources
        A file or table of start vertices, with optional weights. In Python it may also be a list,
        or a dict of weights.
    rates
        Take the weights as transition rates. The result is then the expected time at each vertex,
        in their unit.
    rtol
        The relative tolerance for each value.
    top
        Keep only the top-k most visited vertices.

    Returns
    -------
    DataFrame
        The columns vertex and expected_visits, in descending order, without the targets and the
        dangling vertices. The value is infinite in a closed class that the walk can enter.

    Examples
    --------
    >>> import hitspark
    >>> moves = [("home", "cart"), ("home", "exit"), ("cart", "buy"), ("cart", "home")]
    >>> hitspark.count_visits(moves, source="home").show()
    +------+---------------+
    |vertex|expected_visits|
    +------+---------------+
    |  home| 1.333333333333|
    |  cart|0.6666666666667|
    +------+---------------+
    """
    check_common_options(plan, top)
    check_solver_options(rtol, max_iterations)
    read_options = ReadOptions(**reading)
    launcher = Launcher.from_session(spark, graph, source, sources, target, targets, among)
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)
    source_list = VertexList.read(launcher, "source", "sources", source, sources, read_options)
    target_list = None
    if target is not None or targets is not None:
        target_list = VertexList.read(launcher, "target", "targets", target, targets, read_options)
    with open_chain(launcher, graph, read_options, rates, rtol, max_iterations) as (
        opened,
        options,
    ):
        start = source_list.to_queries(opened, as_set=True)
        stops = target_list.to_set(opened) if target_list else np.empty(0, int)
        ranking = ValueRanking(
            top, is_descending=True, among=resolve_candidates(opened, candidate_list)
        )
        method = partial(_solve_visits, options, start, stops)
        result = rank_vertices(opened, plan, method, ranking, "expected_visits")
        result = strip_id_prefixes(opened, result, plain_ids)
    return warn_if_empty(result, "every vertex is a target or dangling")


def _solve_visits(
    options: ChainOptions, start: Queries, targets: np.ndarray, operator: Operator
) -> ChainStates:
    """Return the mask of the vertices at which a walk goes on, and the visits."""
    chain = options.create_chain(operator)
    is_stop = chain.map_rows(
        lambda is_target, weights: is_target | (weights == 0),
        chain.create_mask(targets),
        chain.get_out_weights(),
    )
    visits = absorption.compute_visits(
        chain, chain.create_vector(start.build_start_vector), is_stop
    )
    return chain.export_states(chain.map_rows(np.logical_not, is_stop), visits)

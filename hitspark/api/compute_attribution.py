"""The command `compute-attribution` and its Python function."""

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
    warn_unused_options,
)
from hitspark.engine.id_lists.vertex_lists import VertexList, resolve_candidates
from hitspark.engine.operator import Operator
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_option
from hitspark.filesystem.files import PathLike
from hitspark.io.input_types import Edges, IdList, Ids
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.optional_types import SparkSession
from hitspark.plotting.chain_charts import draw_removal_effects
from hitspark.plotting.figure_output import FigureOutput
from hitspark.runners.launcher import Launcher


def compute_attribution(
    graph: Edges,
    *,
    source: Ids | None = None,
    sources: IdList | None = None,
    target: Ids | None = None,
    targets: IdList | None = None,
    rates: bool = False,
    plot: PathLike | None = None,
    overwrite: bool = False,
    rtol: float = defaults.MOMENTS_RTOL,
    max_iterations: int = defaults.MAX_ITERATIONS,
    top: int | None = None,
    among: IdList | None = None,
    plain_ids: bool = False,
    plan: str = defaults.PLAN,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """Compute each vertex's removal effect, for Markov-chain (multi-touch) attribution.

    That is the fraction of the probability of reaching the target from the source that is lost if
    walks end at the vertex. It is exact, and not simulated. Every row of the edges counts as a
    transition.

    Parameters
    ----------
    source
        The id of the start vertex. With several, each is equally likely.
    sources
        A file or table of start vertices, with optional weights. In Python it may also be a list,
        or a dict of weights.
    target
        The id of the conversion. With several, reaching any of them counts.
    rates
        Take the weights as transition rates, which changes no probability.
    plot
        Draw the largest effects to this PNG or SVG file.
    rtol
        The relative tolerance for each value.
    top
        Keep only the top-k largest effects.
    among
        Compute the effects of only the vertices in this file or table, which is faster. In Python
        it may also be a list.

    Returns
    -------
    DataFrame
        The columns vertex and removal_effect, in descending order. The targets are omitted, and so
        is a single source unless `among` lists it.

    Examples
    --------
    >>> import hitspark
    >>> moves = [("home", "cart"), ("home", "exit"), ("cart", "buy"), ("cart", "home")]
    >>> hitspark.compute_attribution(moves, source="home", target="buy").show()
    +------+--------------+
    |vertex|removal_effect|
    +------+--------------+
    |  cart|           1.0|
    |  exit|           0.0|
    +------+--------------+
    """
    check_common_options(plan, top)
    check_solver_options(rtol, max_iterations)
    read_options = ReadOptions(**reading)
    warn_unused_options("removal effects do not depend on time", rates=(rates, False))
    figure_output = None if plot is None else FigureOutput.from_path(plot, overwrite)
    launcher = Launcher.from_session(spark, graph, source, sources, target, targets, among)
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)
    source_list = VertexList.read(launcher, "source", "sources", source, sources, read_options)
    target_list = VertexList.read(launcher, "target", "targets", target, targets, read_options)
    with open_chain(launcher, graph, read_options, rates, rtol, max_iterations) as (
        opened,
        options,
    ):
        method = partial(
            _solve_effects,
            options,
            source_list.to_queries(opened, as_set=True),
            target_list.to_set(opened),
            resolve_candidates(opened, candidate_list),
        )
        ranking = ValueRanking(top, is_descending=True)
        result = rank_vertices(opened, plan, method, ranking, "removal_effect")
        result = strip_id_prefixes(opened, result, plain_ids)
    if figure_output:
        figure_output.save_figure(draw_removal_effects(result))
    return warn_if_empty(result, "every vertex is the source or a target")


def _solve_effects(
    options: ChainOptions,
    start: Queries,
    targets: np.ndarray,
    candidates: np.ndarray | None,
    operator: Operator,
) -> ChainStates:
    """Return the mask of the vertices to list, and their removal effects."""
    chain = options.create_chain(operator)
    is_target = chain.create_mask(targets)
    distribution = chain.create_vector(start.build_start_vector)
    is_candidate = chain.map_rows(
        lambda is_selected, is_target, x: (
            is_selected & ~is_target & ((x < 1) | (candidates is not None))
        ),
        chain.create_mask(candidates),
        is_target,
        distribution,
    )
    effects = absorption.compute_removal_effects(
        chain, distribution, is_target, is_candidate, chain.solve_diagonal
    )
    if effects is None:
        raise InputError(
            "the probability of reaching the target from the source is 0, so there is nothing to "
            f"attribute; check {format_option('source')} and {format_option('target')}"
        )
    return chain.export_states(is_candidate, effects)

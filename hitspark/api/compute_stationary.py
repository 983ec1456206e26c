"""The command `compute-stationary` and its Python function."""

from functools import partial
from typing import Unpack

from hitspark import defaults
from hitspark.algorithms.markov.chain_jobs import (
    ChainOptions,
    ChainStates,
    open_chain,
    rank_vertices,
)
from hitspark.algorithms.markov.stationary import compute_distributions
from hitspark.algorithms.option_checks import (
    check_common_options,
    check_solver_options,
)
from hitspark.engine.id_lists.vertex_lists import VertexList, resolve_candidates
from hitspark.engine.operator import Operator
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.io.input_types import Edges, IdList
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher


def compute_stationary(
    graph: Edges,
    *,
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
    """Compute the stationary (steady-state) distribution of each closed class of a Markov chain.

    The chain may be periodic, reducible or metastable. A dangling vertex is absorbing, and so a
    class of its own. Every row of the edges counts as a transition.

    Parameters
    ----------
    rtol
        The relative tolerance for each value.
    top
        Keep only the top-k most probable vertices.

    Returns
    -------
    DataFrame
        The columns vertex, probability and component, in descending order of probability. The
        probabilities sum to 1 in each component, and those are numbered from 0 by their smallest
        ids. A transient vertex has the probability 0 and a null component.

    Examples
    --------
    >>> import hitspark
    >>> hitspark.compute_stationary([("a", "b"), ("b", "c"), ("c", "b")]).show()
    +------+-----------+---------+
    |vertex|probability|component|
    +------+-----------+---------+
    |     b|        0.5|        0|
    |     c|        0.5|        0|
    |     a|        0.0|     NULL|
    +------+-----------+---------+
    """
    check_common_options(plan, top)
    check_solver_options(rtol, max_iterations)
    read_options = ReadOptions(**reading)
    launcher = Launcher.from_session(spark, graph, among)
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)
    with open_chain(launcher, graph, read_options, rates, rtol, max_iterations) as (
        opened,
        options,
    ):
        ranking = ValueRanking(
            top, is_descending=True, among=resolve_candidates(opened, candidate_list)
        )
        method = partial(_solve_distributions, options)
        result = rank_vertices(opened, plan, method, ranking, "probability", "component")
        return strip_id_prefixes(opened, result, plain_ids)


def _solve_distributions(options: ChainOptions, operator: Operator) -> ChainStates:
    """Return a mask of all vertices, their probabilities, and the numbers of their classes."""
    chain, probabilities, classes = compute_distributions(partial(options.create_chain, operator))
    return chain.export_states(chain.create_mask(None), probabilities, classes)

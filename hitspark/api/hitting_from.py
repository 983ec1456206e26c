"""The command `hitting-from` and its Python function."""

from contextlib import ExitStack
from functools import partial
from typing import Unpack

from hitspark import defaults
from hitspark.algorithms.hitting.bounded import run_bounded_hitting
from hitspark.algorithms.hitting.corrected import compute_corrected_closeness
from hitspark.algorithms.hitting.from_source import compute_closeness_from
from hitspark.algorithms.hitting.monte_carlo import WalkSampler, compute_required_walks
from hitspark.algorithms.hitting.return_table import open_sampled_return_table
from hitspark.algorithms.option_checks import (
    check_common_options,
    format_no_walk_reason,
    parse_truncation,
    reject_unused_options,
    warn_if_empty,
    warn_unused_random_seed,
)
from hitspark.engine.id_lists.vertex_lists import VertexList, resolve_candidates
from hitspark.engine.id_lists.vertex_sets import read_list_or_sets
from hitspark.engine.jobs import Job, run_job
from hitspark.engine.opened_store import open_graph
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.ranking import TimeRanking
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_option
from hitspark.io.input_types import Edges, IdList, Ids, SeedSets
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.limits import (
    MAX_CORRECTED_HORIZON,
    MAX_RETURN_WALKS,
    MAX_WALKS,
    check_choice,
    check_count,
    check_open_unit_interval,
)
from hitspark.logs import log
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher

METHODS = ("auto", "approx", "order1", "corrected", "sample")
# Lower bounds that keep the required number of walks from overflowing.
_MIN_EPSILON = 1e-9
_MIN_DELTA = 1e-250


def hitting_from(
    graph: Edges,
    *,
    source: Ids | None = None,
    sources: IdList | None = None,
    source_sets: SeedSets | None = None,
    as_set: bool = False,
    horizon: int = defaults.HORIZON,
    method: str = defaults.HITTING_METHOD,
    rtol: float | None = None,
    walks: int | None = None,
    epsilon: float | None = None,
    delta: float | None = None,
    top: int | None = None,
    among: IdList | None = None,
    plain_ids: bool = False,
    plan: str = defaults.PLAN,
    random_seed: int = defaults.RANDOM_SEED,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """Compute the truncated hitting time from each source to every other vertex.

    The hitting time, or mean first-passage time, is the expected number of steps until a random
    walk first visits a vertex. A walk that has not arrived after `horizon` steps, or that ends at a
    dangling vertex (one without outgoing arcs), counts as `horizon`.

    Parameters
    ----------
    source_sets
        Query many source sets in one batch. Each row of this file or table has a set name, a vertex
        and optionally a weight. The result has the set name in the column source. In Python it may
        also be a dict that maps each name to a list of ids, or to a dict of weights.
    as_set
        Treat all the sources as one query, whose walk starts at a random source. A weight column
        gives the start distribution. In Python the values of a dict do too.
    method
        "auto" keeps every time within `rtol` of the true one, and is exact on small graphs.
        "approx" has no error bound (Lang and Henderson, 2012), and "order1" corrects it for
        self-loops. "corrected" corrects for all revisits, and caches a table of return times in the
        store. "sample" is Monte Carlo simulation.
    rtol
        With "auto", the maximum relative error of a time.
    walks
        With "sample", the number of walks per source. With "corrected", the number of walks per
        vertex that estimate its return probabilities.
    epsilon
        With "sample", take enough walks to bound every error by this fraction of the horizon.
    delta
        With "sample", the probability that an error exceeds the bound of `epsilon`.
    top
        Keep only the top-k closest vertices for each source.

    Returns
    -------
    DataFrame
        The columns source (null for a set), target and hitting_time; "sample" adds standard_error.
        Ties are broken by id. The sources and unreachable vertices are omitted.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> hitspark.hitting_from(path, source="a").show()
    +------+------+------------+
    |source|target|hitting_time|
    +------+------+------------+
    |     a|     b|         1.0|
    |     a|     c|         2.0|
    |     a|     d|         3.0|
    +------+------+------------+
    """
    check_common_options(plan, top, random_seed)
    warn_unused_random_seed(random_seed, method in ("corrected", "sample"))
    horizon = parse_truncation(horizon, None).horizon
    read_options = ReadOptions(**reading)
    _check_method(method, horizon, rtol, walks, epsilon, delta)
    launcher = Launcher.from_session(spark, graph, source, sources, source_sets, among)
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)
    source_list = read_list_or_sets(
        launcher, "source", source, sources, source_sets, as_set, read_options
    )
    empty_reason = format_no_walk_reason("leads from a source to another vertex")
    columns = {"source": "query", "target": "vertex", "hitting_time": "value"}

    with open_graph(launcher, graph, read_options) as opened, ExitStack() as stack:
        query_set = source_list.to_queries(opened, as_set)
        ranking = TimeRanking(
            top, horizon, among=resolve_candidates(opened, candidate_list, query_set)
        )
        if method == "auto":
            result = run_bounded_hitting(
                opened.choose_plan(plan, len(query_set)),
                query_set,
                ranking,
                float(rtol or defaults.HITTING_RTOL),
                columns,
            )
        elif method == "sample":
            walks = walks or _choose_walk_count(opened.store.vertex_count, epsilon, delta)
            sampler = WalkSampler(horizon, walks, random_seed, ranking)
            result = sampler.run(opened.choose_plan(plan, len(query_set)), query_set)
        else:
            selected_plan = opened.choose_plan(plan, len(query_set))
            compute_closeness = partial(
                compute_closeness_from, horizon=horizon, order=int(method == "order1")
            )
            if method == "corrected":
                table = stack.enter_context(
                    open_sampled_return_table(
                        selected_plan,
                        steps=horizon - 2,
                        walk_count=walks or defaults.RETURN_WALKS,
                        random_seed=random_seed,
                    )
                )
                compute_closeness = partial(
                    compute_corrected_closeness, horizon=horizon, table=table
                )
            result = run_job(
                selected_plan, query_set, Job(compute_closeness, horizon - 1, ranking, columns)
            )
        set_name_column = None if source_sets is None else "source"
        return warn_if_empty(
            strip_id_prefixes(opened, result, plain_ids, set_name_column), empty_reason
        )


def _check_method(
    method: str,
    horizon: int,
    rtol: float | None,
    walks: int | None,
    epsilon: float | None,
    delta: float | None,
) -> None:
    """Raise InputError if an option is out of range or does not apply to `method`."""
    check_choice("method", method, METHODS)
    if method != "auto":
        reject_unused_options(method, rtol=rtol)
    if method != "sample":
        reject_unused_options(method, epsilon=epsilon, delta=delta)
        reject_unused_options(method, walks=None if method == "corrected" else walks)
    if method == "corrected":
        check_count(
            "horizon",
            horizon,
            MAX_CORRECTED_HORIZON,
            message_prefix=f"with {format_option('method', method)}, ",
        )
    if walks is not None:
        check_count("walks", walks, MAX_WALKS if method == "sample" else MAX_RETURN_WALKS)
        if epsilon is not None or delta is not None:
            raise InputError(
                f"{format_option('epsilon')} and {format_option('delta')} choose the number of "
                f"walks; leave out {format_option('walks')}"
            )
    for keyword, value in (("rtol", rtol), ("epsilon", epsilon), ("delta", delta)):
        if value is not None:
            check_open_unit_interval(keyword, value)


def _choose_walk_count(vertex_count: int, epsilon: float | None, delta: float | None) -> int:
    """Return and log the walks per source that meet the (`epsilon`, `delta`) error bound."""
    epsilon = epsilon or defaults.EPSILON
    delta = delta or defaults.DELTA
    walks = compute_required_walks(vertex_count, max(epsilon, _MIN_EPSILON), max(delta, _MIN_DELTA))
    if walks > MAX_WALKS:
        raise InputError(
            f"{format_option('epsilon')} {epsilon} needs over {MAX_WALKS:,} walks, the limit; "
            "raise it"
        )
    log.info(
        f"taking {walks:,} walks from each source; with probability {1 - delta:g}, each hitting "
        f"time of a source has an error of at most {epsilon:g} times the horizon"
    )
    return walks

"""The command `neighbors` and its Python function."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

from hitspark import defaults
from hitspark.algorithms.neighbors.all_pairs import estimate_all_pairs_seconds
from hitspark.algorithms.neighbors.pruned import run_pruned_neighbors
from hitspark.algorithms.neighbors.push import run_push_neighbors
from hitspark.algorithms.neighbors.run import (
    estimate_exact_search_seconds,
    run_exact,
    run_granch,
    run_hybrid,
)
from hitspark.algorithms.neighbors.search import MEASURES, NeighborSearch, build_neighbor_schema
from hitspark.algorithms.neighbors.walk_sample import WalkBudget
from hitspark.algorithms.option_checks import (
    check_common_options,
    check_keep,
    format_no_walk_reason,
    parse_truncation,
    reject_ids_with_all,
    reject_unused_options,
    warn_if_empty,
    warn_unused_random_seed,
)
from hitspark.engine.all_vertices.method_selection import (
    ExactMethod,
    PrunedMethod,
    run_all_vertices,
    run_push_or_exact,
)
from hitspark.engine.all_vertices.pruned.sizing import RowBudget
from hitspark.engine.cost_model import LONG_RUNTIME_SECONDS, warn_if_slow
from hitspark.engine.id_lists.vertex_lists import VertexList, resolve_candidates
from hitspark.engine.opened_store import OpenedStore, open_graph
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.plans import BroadcastRequirement, Plan
from hitspark.engine.queries import Queries
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_option
from hitspark.io.input_types import Edges, IdList, Ids
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.kernels.pruned_rows import FLOAT32_EPSILON
from hitspark.limits import (
    MAX_CORRECTED_HORIZON,
    MAX_WALKS,
    check_choice,
    check_count,
    check_open_unit_interval,
    check_probability,
)
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher

METHODS = ("exact", "hybrid", "granch", "pruned", "push")


def neighbors(
    graph: Edges,
    *,
    query: Ids | None = None,
    queries: IdList | None = None,
    all: bool = False,
    as_set: bool = False,
    measure: str = defaults.NEIGHBORS_MEASURE,
    method: str = defaults.NEIGHBORS_METHOD,
    horizon: int | None = None,
    discount: float | None = None,
    top: int = defaults.TOP,
    among: IdList | None = None,
    exclude_linked: bool = False,
    slack: float | None = None,
    walks: int | None = None,
    delta: float | None = None,
    keep: int | None = None,
    plain_ids: bool = False,
    plan: str = defaults.PLAN,
    random_seed: int = defaults.RANDOM_SEED,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """Find the top-k nearest neighbors of each query, by hitting time or commute time.

    Parameters
    ----------
    all
        Query every vertex. On a large graph, use the method "push".
    as_set
        Treat all the queries as one set, with a single result.
    measure
        The hitting time "from" the query or "to" it, or their sum, the "commute" time.
    method
        "exact" finds the true nearest neighbors. "push" finds nearly all of them for all vertices
        in one job, and so does "pruned", for a graph that does not fit on an executor. "hybrid"
        (Sarkar, Moore and Prakash, 2008) is fast for single queries, and "granch" (Sarkar and
        Moore, 2007) for all vertices; both are accurate to within `slack`.
    top
        The number of neighbors for each query.
    exclude_linked
        Exclude the vertices that the query already has an arc to.
    slack
        With "hybrid" or "granch", accept neighbors whose distance exceeds the true k-th distance by
        at most this fraction. A warning names any query for which that is not guaranteed.
    walks
        With "hybrid", the number of walks per query. By default it is chosen adaptively.
    delta
        With "hybrid", the probability that a true distance lies outside its bounds.
    keep
        With "pruned", each vertex keeps only this many of its largest entries at each step. A
        larger value is slower and has higher recall. The default depends on the graph.

    Returns
    -------
    DataFrame
        The columns query, rank, neighbor, distance, lower and upper. The true distance lies between
        lower and upper. Ties are broken by id.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> near = hitspark.neighbors(path, query="b", horizon=3, undirected=True)
    >>> near.show()
    +-----+----+--------+--------+-----+-----+
    |query|rank|neighbor|distance|lower|upper|
    +-----+----+--------+--------+-----+-----+
    |    b|   1|       a|     3.0|  3.0|  3.0|
    |    b|   2|       c|     4.0|  4.0|  4.0|
    |    b|   3|       d|    5.25| 5.25| 5.25|
    +-----+----+--------+--------+-----+-----+
    """
    check_common_options(plan, top, random_seed)
    warn_unused_random_seed(random_seed, method in ("hybrid", "pruned", "push"))
    check_count("top", top)
    check_choice("measure", measure, MEASURES)
    _check_method(method, slack, walks, delta, keep)
    if method in ("pruned", "push") and not all:
        raise InputError(
            f"{format_option('method', method)} runs only on all vertices; "
            f"add {format_option('all', True)}, or use {format_option('method', 'exact')}"
        )
    check_keep(keep, all)
    reject_ids_with_all(all, query=query, queries=queries, as_set=as_set or None)
    if as_set and method == "granch":
        raise InputError(
            f"{format_option('method', 'granch')} takes only single vertices; "
            "for a set use exact or hybrid"
        )
    broadcast_requirement = _check_broadcast_requirement(method, plan)
    truncation = parse_truncation(horizon, discount)
    read_options = ReadOptions(**reading)
    if (
        method in ("pruned", "push")
        and truncation.count_steps(FLOAT32_EPSILON) > MAX_CORRECTED_HORIZON
    ):
        raise InputError(
            f"{format_option('method', method)} takes walks of at most {MAX_CORRECTED_HORIZON:,} "
            "steps; lower the horizon or the discount"
        )
    slack = defaults.SLACK if slack is None else slack
    launcher = Launcher.from_session(spark, graph, query, queries, among)
    query_list = (
        None if all else VertexList.read(launcher, "query", "queries", query, queries, read_options)
    )
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)

    def finalize_result(result: Result) -> Result:
        empty_reason = format_no_walk_reason("joins a query to a vertex that may be listed")
        return warn_if_empty(strip_id_prefixes(opened, result, plain_ids), empty_reason)

    with open_graph(launcher, graph, read_options, allow_empty=all) as opened:
        store = opened.store
        if not store.arc_count:
            return Result.from_schema(build_neighbor_schema(store))
        query_set = (
            query_list.to_queries(opened, as_set, uses_weights=measure != "to")
            if query_list
            else None
        )
        candidates = resolve_candidates(opened, candidate_list, query_set)
        search = NeighborSearch(
            measure,
            truncation,
            top=min(top, store.vertex_count),
            among=candidates,
            exclude_linked=exclude_linked,
            slack=slack,
        )
        walk_budget = WalkBudget(walks, delta or defaults.DELTA, random_seed)
        run: Callable[[Plan, Queries], Result]
        if method == "hybrid":
            run = partial(run_hybrid, walk_budget, search)
        else:
            run = partial(run_granch if method == "granch" else run_exact, search)
        if query_set:
            selected_plan = opened.choose_plan(plan, len(query_set), broadcast_requirement)
            if method == "exact":
                warn_if_slow(
                    estimate_exact_search_seconds(selected_plan, search, query_set),
                    selected_plan.runner.core_count,
                )
            return finalize_result(run(selected_plan, query_set))
        exact = ExactMethod(
            run,
            estimate_seconds=partial(estimate_all_pairs_seconds, store, search),
            warning_template=_format_slow_warning(opened) if method == "exact" else "",
            quiet_seconds=LONG_RUNTIME_SECONDS / 2,
            broadcast_requirement=broadcast_requirement,
        )
        all_vertices = range(store.vertex_count)
        if method == "push":
            selected_plan = opened.choose_plan(plan, store.vertex_count, broadcast_requirement)
            run_push = partial(run_push_neighbors, search, random_seed)
            return finalize_result(run_push_or_exact(selected_plan, all_vertices, run_push, exact))
        pruned = None
        if method == "pruned":
            run_pruned = partial(run_pruned_neighbors, search, random_seed)
            pruned = PrunedMethod(
                run_pruned, RowBudget.from_store(store, keep, top, exclude_linked)
            )
        return finalize_result(run_all_vertices(opened, plan, all_vertices, exact, pruned))


def _check_broadcast_requirement(method: str, plan: str) -> BroadcastRequirement | None:
    """Return the broadcast requirement of `method`, if any, after checking it against `plan`."""
    if method not in ("hybrid", "granch", "push"):
        return None
    alternative = format_option("method", "pruned" if method == "push" else "exact")
    return BroadcastRequirement(format_option("method", method), f"use {alternative}").check_plan(
        plan
    )


def _format_slow_warning(opened: OpenedStore) -> str:
    """Return the warning for a slow exact search of all vertices, with {} for the duration."""
    faster_method = "push" if opened.can_broadcast else "pruned"
    return (
        f"the exact neighbors of all {opened.store.vertex_count:,} vertices take {{}}; "
        f"{format_option('method', faster_method)} finds nearly all of them much faster"
    )


def _check_method(
    method: str, slack: float | None, walks: int | None, delta: float | None, keep: int | None
) -> None:
    """Raise InputError if an option is out of range or does not apply to `method`."""
    check_choice("method", method, METHODS)
    if method != "hybrid":
        reject_unused_options(
            method, walks=walks, delta=delta, slack=None if method == "granch" else slack
        )
    if method != "pruned":
        reject_unused_options(method, keep=keep)
    if slack is not None:
        check_probability("slack", slack)
    if walks is not None:
        check_count("walks", walks, MAX_WALKS)
    if delta is not None:
        check_open_unit_interval("delta", delta)

"""The command `pagerank` and its Python function."""

from functools import partial
from typing import Unpack

from hitspark import defaults
from hitspark.algorithms.local.method import run_local
from hitspark.algorithms.local.pagerank import PageRankPush
from hitspark.algorithms.option_checks import (
    check_common_options,
    check_keep,
    check_solver_options,
    reject_ids_with_all,
    reject_unused_options,
    warn_unused_options,
    warn_unused_random_seed,
)
from hitspark.algorithms.pagerank import power_iteration
from hitspark.algorithms.pagerank.push import run_push_pagerank
from hitspark.algorithms.pagerank.single_query import PageRankIteration
from hitspark.engine.all_vertices.method_selection import (
    ExactMethod,
    PrunedMethod,
    run_all_vertices,
    run_push_or_exact,
)
from hitspark.engine.all_vertices.pruned.sizing import RowBudget
from hitspark.engine.cost_model import SHORT_RUNTIME_SECONDS, estimate_core_seconds
from hitspark.engine.id_lists.personalization import WeightVector, read_personalization
from hitspark.engine.id_lists.vertex_lists import VertexList, resolve_candidates
from hitspark.engine.id_lists.vertex_sets import VertexSets, read_list_or_sets
from hitspark.engine.jobs import Job, run_job
from hitspark.engine.opened_store import open_graph
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.plans import BroadcastRequirement
from hitspark.engine.queries import UniformStart
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_option
from hitspark.io.input_types import Edges, IdList, Ids, Personalization, SeedSets
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.limits import (
    MIN_EMBEDDED_RESTART,
    check_choice,
    check_count,
    check_open_unit_interval,
    check_restart,
)
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher
from hitspark.runners.reports import SolveReport, collect_reports, send_report


def pagerank(
    graph: Edges,
    *,
    source: Ids | None = None,
    sources: IdList | None = None,
    source_sets: SeedSets | None = None,
    personalization: Personalization | None = None,
    all: bool = False,
    as_set: bool = False,
    method: str = defaults.PAGERANK_METHOD,
    restart: float = defaults.RESTART,
    rtol: float = defaults.PAGERANK_RTOL,
    max_iterations: int = defaults.MAX_ITERATIONS,
    top: int | None = None,
    keep: int | None = None,
    among: IdList | None = None,
    plain_ids: bool = False,
    plan: str = defaults.PLAN,
    random_seed: int = defaults.RANDOM_SEED,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """Compute the personalized PageRank of each source, or without sources the global PageRank.

    Personalized PageRank is the stationary distribution of a random walk with restart: the walk
    returns to its source with probability `restart` at each step, and always from a dangling vertex
    (one without outgoing arcs).

    Parameters
    ----------
    source_sets
        Query many source sets in one batch. Each row of this file or table has a set name, a vertex
        and optionally a weight. The result has the set name in the column source. In Python it may
        also be a dict that maps each name to a list of ids, or to a dict of weights.
    personalization
        The restart weights of one query, as a file or table of vertices and weights. In Python it
        may also be a dict or a Series by id, or an array in the order of an open graph's ids.
    all
        Use every vertex as a source, and keep its top 10 rows, or `top`. Except on small graphs
        this uses push or pruning, as `neighbors` does, so the values are slight underestimates and
        `rtol` does not apply.
    as_set
        Treat all the sources as one query, whose walk restarts at a random source. A weight column
        gives the personalization vector. In Python the values of a dict do too.
    method
        "auto" iterates over the full graph. "push" is a local algorithm that visits only each
        source's neighborhood, which is much faster on a large graph, and reports its error bound.
        From sources that cover much of the graph, it makes a few full passes instead.
    restart
        The restart (teleport) probability per step, which is 1 minus the damping factor.
    rtol
        The tolerance on the sum of a source's errors (the L1 norm). With "push" it bounds the error
        of each value, and by default a push stops once its `top` is stable.
    top
        Keep only the top-k rows for each source.
    keep
        With `all`, each vertex keeps only this many of its largest entries at each step. A larger
        value is slower and has higher recall. The default depends on the graph.

    Returns
    -------
    DataFrame
        The columns source (null for a set or the global PageRank), target and pagerank. A source is
        among its own targets, and zeros are omitted.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> hitspark.pagerank(path, source="b", restart=0.5).show()
    +------+------+---------------+
    |source|target|       pagerank|
    +------+------+---------------+
    |     b|     b|0.5714285714286|
    |     b|     c|0.2857142857143|
    |     b|     d|0.1428571428571|
    +------+------+---------------+
    """
    check_common_options(plan, top, random_seed)
    warn_unused_random_seed(random_seed, all)
    check_solver_options(rtol, max_iterations)
    check_restart(restart)
    reject_ids_with_all(
        all,
        source=source,
        sources=sources,
        source_sets=source_sets,
        personalization=personalization,
        as_set=as_set or None,
    )
    top = top or (defaults.TOP if all else None)
    check_keep(keep, all)
    has_sources = not (source is None and sources is None and source_sets is None)
    is_personalized = personalization is not None
    if has_sources and is_personalized:
        raise InputError(f"{format_option('personalization')} names the sources; give no others")
    broadcast_requirement = _check_method(
        method, plan, restart, keep, all or has_sources or is_personalized
    )
    if broadcast_requirement:
        warn_unused_options(
            "a push has no iteration limit",
            max_iterations=(max_iterations, defaults.MAX_ITERATIONS),
        )
    if all and (broadcast_requirement or keep):
        warn_unused_options(
            "pushed and pruned rows set their own accuracy", rtol=(rtol, defaults.PAGERANK_RTOL)
        )
    read_options = ReadOptions(**reading)
    launcher = Launcher.from_session(
        spark, graph, source, sources, source_sets, personalization, among
    )
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)
    source_list: VertexList | VertexSets | WeightVector | None = None
    if is_personalized:
        source_list, as_set = read_personalization(launcher, personalization, read_options), True
    elif has_sources:
        source_list = read_list_or_sets(
            launcher, "source", source, sources, source_sets, as_set, read_options
        )
    compute_pagerank = partial(
        power_iteration.compute_pagerank,
        restart=restart,
        rtol=rtol,
        max_iterations=max_iterations,
        may_accelerate=not all,
    )
    with (
        open_graph(launcher, graph, read_options, allow_empty=source_list is None) as opened,
        collect_reports(SolveReport) as solve_reports,
    ):
        store = opened.store
        if not store.vertex_count:
            id_fields = dict.fromkeys(("source", "target"), store.id_type)
            return Result.from_schema(id_fields | {"pagerank": "double"})
        query_set = source_list.to_queries(opened, as_set) if source_list else None
        candidates = resolve_candidates(opened, candidate_list, query_set)
        ranking = ValueRanking(top, is_descending=True, among=candidates)
        job = Job(compute_pagerank, None, ranking, PageRankPush.columns)
        if query_set and broadcast_requirement:
            push = create_pagerank_push(restart, top, rtol)
            result = run_local(
                opened.choose_plan(plan, len(query_set), broadcast_requirement),
                query_set,
                push,
                candidates,
            )
        elif all and top:
            seconds = estimate_core_seconds(
                store, store.vertex_count, power_iteration.compute_max_iterations(restart, rtol)
            )
            exact = ExactMethod(partial(run_job, job=job), lambda _: seconds)
            top_count = min(top, store.vertex_count)
            run_push = partial(run_push_pagerank, restart, top_count, candidates, random_seed)
            if broadcast_requirement:
                selected_plan = opened.choose_plan(plan, store.vertex_count, broadcast_requirement)
                result = run_push_or_exact(
                    selected_plan, range(store.vertex_count), run_push, exact
                )
            else:
                run_pruned = partial(
                    power_iteration.run_pruned_pagerank, restart, candidates, random_seed
                )
                budget = RowBudget.from_store(store, keep, top, excludes_linked=False)
                pruned = PrunedMethod(run_pruned, budget, SHORT_RUNTIME_SECONDS, run_push)
                result = run_all_vertices(opened, plan, range(store.vertex_count), exact, pruned)
        else:
            query_set = query_set or UniformStart(store.id_type)
            result = run_job(opened.choose_plan(plan, len(query_set)), query_set, job)
        set_name_column = None if source_sets is None else "source"
        result = strip_id_prefixes(opened, result, plain_ids, set_name_column)
    if solve_reports:
        send_report(
            SolveReport(*map(max, zip(*solve_reports, strict=True)))
        )  # the maximum over batches
    return result


def _check_method(
    method: str, plan: str, restart: float, keep: int | None, has_sources: bool
) -> BroadcastRequirement | None:
    """Validate `method` and its options, and return its broadcast requirement, if any."""
    check_choice("method", method, ("auto", "push"))
    if method == "auto":
        return None
    reject_unused_options(method, keep=keep)
    create_pagerank_push(restart)
    if not has_sources:
        raise InputError(
            f"{format_option('method', method)} needs a source; give {format_option('source')}, or "
            "leave the method out for the global PageRank"
        )
    return BroadcastRequirement(format_option("method", method), "leave the method out").check_plan(
        plan
    )


def create_pagerank_iteration(
    restart: float = defaults.RESTART,
    top: int | None = None,
    rtol: float = defaults.PAGERANK_RTOL,
    max_iterations: int = defaults.MAX_ITERATIONS,
) -> PageRankIteration:
    """Validate the options of the method "auto" for a single query, and return that method."""
    check_common_options(defaults.PLAN, top, defaults.RANDOM_SEED)
    check_solver_options(rtol, max_iterations)
    check_restart(restart)
    return PageRankIteration(restart, top, rtol, max_iterations)


def create_pagerank_push(
    restart: float = defaults.RESTART, top: int | None = None, rtol: float = defaults.PAGERANK_RTOL
) -> PageRankPush:
    """Validate the options of the method "push", and return that method."""
    check_restart(restart, MIN_EMBEDDED_RESTART, f"for {format_option('method', 'push')}, ")
    if top is not None:
        check_count("top", top)
    check_open_unit_interval("rtol", rtol)
    return PageRankPush(
        float(restart),
        None if top is None else int(top),
        None if isinstance(rtol, defaults.DefaultFloat) else float(rtol),
    )

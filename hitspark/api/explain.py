"""The command `explain` and its Python function."""

from typing import Unpack

from hitspark import defaults
from hitspark.algorithms.explanation.explainer import Explainer, Explanation
from hitspark.algorithms.option_checks import check_common_options
from hitspark.engine.id_lists.avoided_vertices import open_with_avoided
from hitspark.engine.id_lists.vertex_lists import VertexList
from hitspark.engine.opened_store import open_graph
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.plans import BroadcastRequirement
from hitspark.engine.results import Result
from hitspark.errors import (
    InputError,
    format_count,
    format_option,
    make_missing_times_error,
    quote_value,
)
from hitspark.filesystem.files import PathLike
from hitspark.io.input_types import Edges, IdList, Ids
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.io.time_scale import TimeScale
from hitspark.limits import MAX_CORRECTED_HORIZON, MAX_PATHS, check_count
from hitspark.logs import log_message, log_warning, record_metadata
from hitspark.optional_types import SparkSession
from hitspark.plotting.figure_output import FigureOutput
from hitspark.plotting.paths import ArcLabels, draw_paths
from hitspark.runners.launcher import Launcher

_MAX_LOGGED_EXPLANATIONS = 20


def explain(
    graph: Edges,
    *,
    query: Ids | None = None,
    queries: IdList | None = None,
    seed: Ids | None = None,
    seeds: IdList | None = None,
    top: int = defaults.PATHS,
    horizon: int = defaults.HORIZON,
    in_time_order: bool = False,
    any_order: bool = False,
    avoid: IdList | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
    plain_ids: bool = False,
    plan: str = defaults.PLAN,
    random_seed: int = defaults.RANDOM_SEED,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """List the most probable paths by which a walk from each query first reaches a seed.

    All paths are simple: none repeats a vertex. On a graph with timestamps they are
    time-respecting: no step is earlier than the previous one. A query that is a seed gets its paths
    to the other seeds. The logger "hitspark" reports the distribution of arrivals over the seeds at
    level INFO.

    Parameters
    ----------
    top
        The number of paths for each query.
    horizon
        The maximum number of steps in a path.
    in_time_order
        Require time-respecting paths, which are the default on a graph with timestamps, and reject
        a graph without timestamps.
    any_order
        On a graph with timestamps, also list paths that are not time-respecting.
    plot
        Plot the paths of one query to this PNG or SVG file.

    Returns
    -------
    DataFrame
        The columns query, rank, seed, path, probability and share. path is a list of ids, and
        probability is that of a walk taking it. share is that probability divided by the total
        probability of reaching a seed within the horizon. Time-respecting paths also have the
        column times, with the timestamp of each step.

    Examples
    --------
    >>> import hitspark, pandas
    >>> edges = pandas.DataFrame(map(list, ["ab", "ac", "bc", "bd"]), columns=["src", "dst"])
    >>> hitspark.explain(edges, query="a", seed="c").show()
    +-----+----+----+---------+-----------+--------------+
    |query|rank|seed|     path|probability|         share|
    +-----+----+----+---------+-----------+--------------+
    |    a|   1|   c|   [a, c]|        0.5|0.666666666667|
    |    a|   2|   c|[a, b, c]|       0.25|0.333333333333|
    +-----+----+----+---------+-----------+--------------+
    """
    check_common_options(plan, top, random_seed)
    check_count("top", top, MAX_PATHS)
    check_count("horizon", horizon, MAX_CORRECTED_HORIZON)
    if in_time_order and any_order:
        raise InputError(
            f"{format_option('in_time_order', True)} and {format_option('any_order', True)} are "
            "mutually exclusive; give at most one of them"
        )
    broadcast_requirement = BroadcastRequirement(
        "explain", "restrict the edges to a time window"
    ).check_plan(plan)
    figure_output = None if plot is None else FigureOutput.from_path(plot, overwrite)
    read_options = ReadOptions(**reading)
    launcher = Launcher.from_session(spark, graph, query, queries, seed, seeds, avoid)
    query_list = VertexList.read(launcher, "query", "queries", query, queries, read_options)
    seed_list = VertexList.read(launcher, "seed", "seeds", seed, seeds, read_options)
    avoid_list = VertexList.read_optional(launcher, "avoid", avoid, read_options)
    with open_graph(
        launcher, graph, read_options, uses_times=not any_order or bool(figure_output)
    ) as opened:
        query_set = query_list.to_queries(opened, as_set=False)
        manifest = opened.store.manifest
        if figure_output and len(query_set) > 1:
            raise InputError(f"{format_option('plot')} draws the paths of one query; give only one")
        if in_time_order and not manifest.times:
            raise make_missing_times_error(format_option("in_time_order", True))
        if any_order and not manifest.times:
            log_warning(
                "ignored-option",
                f"{format_option('any_order', True)} had no effect, since the graph has no times",
            )
        is_time_ordered = bool(manifest.times) and not any_order
        seed_vertices = seed_list.to_queries(opened, as_set=True, uses_weights=False).vertices
        with open_with_avoided(
            opened, avoid_list, seeds=seed_vertices, query=query_set.vertices
        ) as walk_graph:
            explainer = Explainer(
                walk_graph.store,
                seed_vertices,
                horizon=int(horizon),
                top=int(top),
                random_seed=random_seed,
                in_time_order=is_time_ordered,
            )
            result, explanations = explainer.run(
                walk_graph.choose_plan(plan, len(query_set), broadcast_requirement), query_set
            )
        _log_explanations(explanations, horizon, manifest.symmetric)
        _warn_about_time_order(explanations)
        if figure_output:
            time_scale = TimeScale(manifest.times.unit) if manifest.times else None
            labels = ArcLabels(
                is_directed=not (manifest.symmetric or manifest.types),
                is_weighted=manifest.weighted,
                clock=time_scale,
            )
            figure_output.save_figure(draw_paths(explanations[0], horizon, labels))
        return strip_id_prefixes(opened, result, plain_ids)


def _warn_about_time_order(explanations: list[Explanation]) -> None:
    """Warn if listed paths violate time order, or if time-respecting paths may be missing."""
    if out_of_order_count := sum(explanation.out_of_order_count for explanation in explanations):
        path_count_text = format_count(
            sum(len(explanation.paths) for explanation in explanations), "path"
        )
        log_warning(
            "paths-out-of-time-order",
            f"{out_of_order_count:,} of the {path_count_text} listed would run backwards in time; "
            f"without {format_option('any_order', True)}, only paths in time order are listed",
        )
    if incomplete_queries := [
        explanation.query for explanation in explanations if explanation.is_possibly_incomplete
    ]:
        log_warning(
            "incomplete-times",
            "the store keeps only each arc's first and latest time, and a time between those may "
            "allow a path that is not listed, for "
            f"{format_count(len(incomplete_queries), 'query', 'queries')}; first: "
            f"{quote_value(incomplete_queries[0])}",
        )


def _log_explanations(explanations: list[Explanation], horizon: int, is_symmetric: bool) -> None:
    """Record and log the arrivals of each query, and warn about queries without a path."""
    record_metadata(arrivals=[explanation.to_dict() for explanation in explanations])
    for explanation in [explanation for explanation in explanations if explanation.paths][
        :_MAX_LOGGED_EXPLANATIONS
    ]:
        log_message(
            explanation.format_summary(horizon),
            warning_code=None if explanation.standard_error is None else "approximate-result",
        )
    if unreachable := [explanation for explanation in explanations if not explanation.paths]:
        suffix = (
            f", and the same goes for {quote_value(unreachable[1].query)}"
            if unreachable[1:]
            else ""
        )
        suffix += f" and {len(unreachable) - 2:,} more" if unreachable[2:] else ""
        remedies = [f"a larger {format_option('horizon')}"]
        if not is_symmetric:
            remedies.append(format_option("undirected", True))
        if unreachable[0].in_time_order:
            remedies.append(format_option("any_order", True))
        log_warning(
            "no-path",
            f"{unreachable[0].format_summary(horizon)}{suffix}; {' or '.join(remedies)} may help",
        )

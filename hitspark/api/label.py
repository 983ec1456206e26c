"""The command `label` and its Python function."""

from contextlib import nullcontext
from functools import partial
from typing import Unpack

import numpy as np
import pyarrow as pa

from hitspark import defaults
from hitspark.algorithms.label_propagation import (
    POISSON_STEP_FACTOR,
    compute_hitting_scores,
    compute_poisson_scores,
    select_best_classes,
    split_class_batches,
)
from hitspark.algorithms.option_checks import (
    check_common_options,
    warn_if_empty,
    warn_unused_random_seed,
)
from hitspark.engine.id_lists.vertex_lists import (
    VertexList,
    get_known_ids,
    resolve_candidates,
    resolve_ids,
)
from hitspark.engine.jobs import Job, run_job
from hitspark.engine.opened_store import OpenedStore, open_graph
from hitspark.engine.plain_ids import strip_id_prefixes
from hitspark.engine.queries import Queries
from hitspark.engine.ranking import ValueRanking
from hitspark.engine.results import Result
from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.ids import combine_chunks, factorize_sorted
from hitspark.io.id_lists.reader import open_list
from hitspark.io.input_types import Edges, IdList, Labels
from hitspark.io.options import ListKeywords, ReadOptions
from hitspark.io.roles import LABEL_ROLES
from hitspark.limits import MAX_CLASSES, MAX_HORIZON, check_choice, check_count
from hitspark.logs import log, log_warning
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher
from hitspark.store.derive import derive_undirected_store
from hitspark.store.id_warnings import warn_if_names_similar


def label(
    graph: Edges,
    *,
    labels: Labels,
    method: str = defaults.LABEL_METHOD,
    horizon: int = defaults.LABEL_HORIZON,
    top: int | None = None,
    among: IdList | None = None,
    plain_ids: bool = False,
    plan: str = defaults.PLAN,
    random_seed: int = defaults.RANDOM_SEED,
    spark: SparkSession | Launcher | None = None,
    **reading: Unpack[ListKeywords],
) -> Result:
    """Classify each vertex by label propagation from a few labeled vertices.

    Parameters
    ----------
    labels
        A file or table with a vertex and its label in each row. In Python it may also be a dict.
    method
        "poisson" (Poisson learning) propagates the labels along arcs in both directions. "hitting"
        follows their direction, and assigns the class with the smallest hitting time.
    horizon
        The maximum number of steps in a walk; "poisson" takes five times as many.
    top
        Keep only the top-k most confidently labeled vertices.

    Returns
    -------
    DataFrame
        The columns vertex, label and score, which is the label's fraction of the vertex's class
        scores, from 0 to 1. Rows are in descending order of score. Labeled vertices, and those that
        reach no label, are omitted. A tie goes to the smallest label.

    Examples
    --------
    >>> import hitspark, pandas
    >>> pairs = ["ab", "ac", "bc", "cd", "de", "df", "ef"]  # two triangles, joined by c and d
    >>> edges = pandas.DataFrame(map(list, pairs), columns=["src", "dst"])
    >>> predicted = hitspark.label(edges, labels={"a": "left", "f": "right"}, undirected=True)
    >>> predicted.select("vertex", "label").show()
    +------+-----+
    |vertex|label|
    +------+-----+
    |     b| left|
    |     e|right|
    |     c| left|
    |     d|right|
    +------+-----+
    """
    check_common_options(plan, top, random_seed)
    warn_unused_random_seed(random_seed)
    check_choice("method", method, ("poisson", "hitting"))
    check_count("horizon", horizon, MAX_HORIZON, minimum=2)
    read_options = ReadOptions(**reading)
    launcher = Launcher.from_session(spark, graph, labels, among)
    candidate_list = VertexList.read_optional(launcher, "among", among, read_options)
    label_reader = open_list(launcher, labels, LABEL_ROLES, "labels", read_options)

    columns = {"vertex": "vertex", "label": "label", "score": "value"}
    is_poisson = method == "poisson"
    compute_scores = partial(
        compute_poisson_scores if is_poisson else compute_hitting_scores, horizon=horizon
    )
    step_count = horizon * (POISSON_STEP_FACTOR if is_poisson else 1)
    with open_graph(launcher, graph, read_options) as opened:
        store = opened.store
        label_list = label_reader.read({"vertex": get_known_ids(opened)})
        classes, vertices, codes = _resolve_classes(
            opened, label_list.table, label_list.id_column_name, read_options.skip_unknown
        )
        batches = split_class_batches(store, classes)
        selected_plan = opened.choose_plan(plan, 1, column_count=batches[0].padded_width)
        if is_poisson and not store.manifest.symmetric:
            log.info(
                f"poisson reads each arc both ways; {format_option('method', 'hitting')} follows "
                "them"
            )
        total_step_count = step_count * (2 * len(batches) - 1)
        candidates = resolve_candidates(opened, candidate_list)
        ranking = ValueRanking(top, is_descending=True, among=candidates)
        job = Job(
            compute_scores,
            total_step_count,
            ranking,
            columns,
            select_rows=partial(select_best_classes, ranking),
            column_types={"label": label_list.table["label"].type},
            is_single_batch=True,
        )
        walk_store_context = (
            derive_undirected_store(selected_plan.runner, store)
            if is_poisson
            else nullcontext(store)
        )
        with walk_store_context as walk_store:
            result = run_job(selected_plan.with_store(walk_store), classes, job)
        result = strip_id_prefixes(opened, result, plain_ids)
    if len(vertices) == store.vertex_count:
        majority_label = quote_value(classes.labels[int(np.bincount(codes).argmax())].as_py())
        return warn_if_empty(
            result,
            f"every vertex has a label already; if one such as {majority_label} stands for "
            "unknown, make it blank or leave those rows out",
        )
    if candidates is None:
        candidate_count = store.vertex_count - len(vertices)
    else:
        candidate_count = len(np.setdiff1d(candidates, vertices))
    unlabeled_count = candidate_count - result.row_count
    if unlabeled_count and result.row_count != top:
        log_warning(
            "unlabeled-vertices",
            f"no label for {format_count(unlabeled_count, 'vertex', 'vertices')}, whose walks "
            f"reach none within {step_count} steps; a larger {format_option('horizon')} goes "
            "further",
        )
    return result


def _resolve_classes(
    opened: OpenedStore, table: pa.Table, id_column_name: str, skip_unknown: bool
) -> tuple[Queries, np.ndarray, np.ndarray]:
    """Group the rows of `table`, with the columns vertex and label, into classes.

    Return one vertex set per class, the distinct labeled vertices, and the class index of each row
    whose vertex is known. Raise InputError if a vertex has two labels.
    """
    _check_class_count(table["label"].unique())
    is_known, vertices, ids, first_rows, inverse = resolve_ids(
        opened, table["vertex"], id_column_name, skip_unknown
    )
    names, codes = factorize_sorted(combine_chunks(table["label"]).filter(pa.array(is_known)))
    _check_class_count(names)
    warn_if_names_similar("labels", names)
    vertex_codes = codes[first_rows]
    conflicting_rows = np.flatnonzero(codes != vertex_codes[inverse])
    if len(conflicting_rows):
        row = conflicting_rows[0]
        first_label = quote_value(names[vertex_codes[inverse[row]]].as_py())
        second_label = quote_value(names[codes[row]].as_py())
        raise InputError(
            f"vertex {quote_value(ids[inverse[row]].as_py())} has the labels {first_label} and "
            f"{second_label}; keep one"
        )
    return Queries.from_sets(names, vertex_codes, vertices), vertices, codes


def _check_class_count(names: pa.Array) -> None:
    """Raise InputError if the distinct labels `names` number 1, or more than `MAX_CLASSES`."""
    if len(names) == 1:
        raise InputError(
            f"{format_option('labels')} has a single class, {quote_value(names[0].as_py())}; "
            "label vertices of at least two, or use expand to grow one group"
        )
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"{format_option('labels')} has {len(names):,} classes, above the limit of "
            f"{MAX_CLASSES:,}; check that its columns are vertex, then label"
        )

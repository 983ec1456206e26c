"""Select the exact, push or pruned-row method for all-vertex top-k."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hitspark.engine.all_vertices.pruned.sizing import RowBudget
from hitspark.engine.cost_model import LONG_RUNTIME_SECONDS, format_runtime
from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.plans import BroadcastRequirement, Plan
from hitspark.engine.queries import Queries
from hitspark.engine.results import Result
from hitspark.ids import combine_chunks
from hitspark.logs import log, log_warning
from hitspark.runners.process import ProcessRunner

PUSH_REQUIREMENT = BroadcastRequirement("pushing", "use pruned rows")

# Takes a plan and a limit in core-seconds. Returns None if pushing would exceed the limit.
PushMethod = Callable[[Plan, float], Result | None]


@dataclass(frozen=True)
class ExactMethod:
    """The exact method, which runs query by query. All times are in core-seconds."""

    run: Callable[[Plan, Queries], Result]
    estimate_seconds: Callable[[bool], float]  # given whether the plan is broadcast
    warning_template: str = ""  # logged above `quiet_seconds`; {} is replaced by the runtime
    quiet_seconds: float = LONG_RUNTIME_SECONDS / 5
    broadcast_requirement: BroadcastRequirement | None = None


@dataclass(frozen=True)
class PrunedMethod:
    """The pruned-row method, used if `keep` is set or the exact one exceeds `max_exact_seconds`."""

    run: Callable[[Plan, RowBudget], Result]
    row_budget: RowBudget
    max_exact_seconds: float = -math.inf
    push_method: PushMethod | None = None  # preferred when one task can hold the graph


def run_all_vertices(
    opened: OpenedStore,
    requested_plan: str,
    query_vertices: range,
    exact: ExactMethod,
    pruned: PrunedMethod | None,
) -> Result:
    """Return the top-k of each of `query_vertices`, by the method that the estimates favor.

    `requested_plan` is one of `PLANS`. Without `pruned`, the result is always exact.
    """
    if pruned and (
        pruned.row_budget.requested_keep or exact.estimate_seconds(True) > pruned.max_exact_seconds
    ):
        if (
            pruned.push_method
            and not pruned.row_budget.requested_keep
            and requested_plan != "partitioned"
            and (requested_plan == "broadcast" or opened.can_broadcast)
        ):
            plan = opened.choose_plan(requested_plan, len(query_vertices), PUSH_REQUIREMENT)
            return run_push_or_exact(plan, query_vertices, pruned.push_method, exact)
        with plan_pruned_rows(opened, requested_plan, pruned.row_budget) as plan:
            return pruned.run(plan, pruned.row_budget)
    plan = opened.choose_plan(requested_plan, len(query_vertices), exact.broadcast_requirement)
    if exact.warning_template:
        seconds = exact.estimate_seconds(plan.is_broadcast)
        if seconds > exact.quiet_seconds:
            runtime = format_runtime(seconds, plan.runner.core_count)
            log_warning("long-runtime", exact.warning_template.format(runtime))
    return _run_exact(plan, query_vertices, exact)


def run_push_or_exact(
    plan: Plan, query_vertices: range, push_method: PushMethod, exact: ExactMethod
) -> Result:
    """Run `push_method`, or `exact` if that is estimated to be faster.

    On a graph without locality, such as a random graph, each push visits most vertices.
    """
    seconds = exact.estimate_seconds(True)
    if (result := push_method(plan, seconds)) is not None:
        return result
    log.info(
        "a sample shows that pushes would visit most of this graph, so the results are exact, "
        f"which is faster; that takes {format_runtime(seconds, plan.runner.core_count)}"
    )
    return _run_exact(plan, query_vertices, exact)


def _run_exact(plan: Plan, query_vertices: range, exact: ExactMethod) -> Result:
    """Run `exact` with one query for each of `query_vertices`."""
    store = plan.store
    # A graph whose ids do not fit on the driver would be too expensive for the exact method.
    ids = pa.concat_arrays(
        [
            combine_chunks(store.read_vertices(block_index)["id"])
            for block_index in range(store.block_count)
        ]
    )
    vertices = np.arange(query_vertices.start, query_vertices.stop)
    return exact.run(plan, Queries.from_vertices(vertices, ids.take(vertices)))


def plan_pruned_rows(
    opened: OpenedStore, requested_plan: str, row_budget: RowBudget
) -> AbstractContextManager[Plan]:
    """Return a context manager for a plan that fits pruned rows, which outweigh the graph."""
    process_runner = ProcessRunner()
    launcher = opened.launcher
    if launcher.is_local:
        row_budget.check_memory(process_runner, opened.store, requested_plan)
    if (
        requested_plan == "auto"
        and not launcher.spark_reason
        and not row_budget.can_broadcast(process_runner, opened.store)
    ):
        if launcher.can_use_spark:
            launcher.require_spark("the pruned rows are too large for one process")
        else:
            requested_plan = "broadcast"  # one process holds all the rows on either plan
    return row_budget.open_plan(opened.runner, opened.store, requested_plan)

"""Reports from an algorithm to its caller, whether it runs on the driver or in a task.

A task's reports are returned with its results, so they arrive once even if it is retried. A task
that feeds a shuffle has no results of its own, and cannot report.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from hitspark.logs import log_message, record_metadata

ITERATION = "iteration"
FACTORIZATION = "factorization"


class LogMessage(NamedTuple):
    """A line for the user's log."""

    message: str
    warning_code: str | None


class SolveReport(NamedTuple):
    """The iteration count and final residual of one linear solve."""

    name: str
    iterations: int
    residual: float
    method: str = ITERATION


_listeners: ContextVar[tuple[tuple[type, list[Any]], ...]] = ContextVar("listeners", default=())


def send_report(item: object) -> None:
    """Deliver `item` to the innermost `collect_reports` for its type.

    If there is none, a LogMessage is logged and a SolveReport is added to the run record.
    """
    for report_type, reports in reversed(_listeners.get()):
        if isinstance(item, report_type):
            reports.append(item)
            return
    if isinstance(item, LogMessage):
        log_message(*item)
    elif isinstance(item, SolveReport):
        record_metadata(solve=item._asdict())


def report_message(message: str, warning_code: str | None = None) -> None:
    """Send `message` to the driver's log, as a warning if it has a `warning_code`."""
    send_report(LogMessage(message, warning_code))


@contextmanager
def collect_reports[T](report_type: type[T]) -> Iterator[list[T]]:
    """Yield a list that receives the reports of `report_type` sent within the context."""
    reports: list[T] = []
    token = _listeners.set((*_listeners.get(), (report_type, reports)))
    try:
        yield reports
    finally:
        _listeners.reset(token)


def run_with_reports[T](task: Callable[[], Iterable[T]]) -> tuple[list[T], list[object]]:
    """Run `task`, and return its results and the reports that it sent."""
    with collect_reports(object) as reports:
        return list(task()), reports


def replay_reports[T](task_results: list[tuple[list[T], list[object]]]) -> list[list[T]]:
    """Resend each task's reports on the driver, and return each task's results."""
    for _, reports in task_results:
        for item in reports:
            send_report(item)
    return [results for results, _ in task_results]

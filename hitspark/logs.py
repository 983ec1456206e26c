"""The user-facing logger, and the metadata logger that feeds a command's run record."""

import json
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

log = logging.getLogger("hitspark")
# Not created by `getLogger`, so its records never reach the handlers of a user.
metadata_log = logging.Logger("hitspark.metadata", logging.INFO)

_LIST_NAMES = {"solve": "solves", "warning": "warnings"}  # metadata that accumulates
_EXECUTION_NAMES = {"reached", "runner", "master", "plan", "graph", "iterations"}
_result_attrs: ContextVar[dict[str, Any] | None] = ContextVar("result_attrs", default=None)
_captured_warnings: ContextVar[dict[str, str] | None] = ContextVar("warnings", default=None)
log.addFilter(lambda _: _captured_warnings.get() is None)


def log_warning(code: str, message: str) -> None:
    """Log `message` as a warning whose record has the attribute `code`.

    Callers and tests match on `code`, so it never changes when `message` is reworded.
    """
    if (warnings := _captured_warnings.get()) is not None:
        warnings.setdefault(code, message)
    log.warning(message, extra={"code": code}, stacklevel=2)
    record_metadata(warning=code)


@contextmanager
def capture_warnings() -> Iterator[dict[str, str]]:
    """Yield a dict of the first warning of each code. Meanwhile nothing is logged or recorded."""
    warnings: dict[str, str] = {}
    token = _captured_warnings.set(warnings)
    try:
        yield warnings
    finally:
        _captured_warnings.reset(token)


def log_message(message: str, warning_code: str | None) -> None:
    """Log `message` as a warning if it has a `warning_code`, and otherwise at level INFO."""
    if warning_code:
        log_warning(warning_code, message)
    else:
        log.info(message)


def record_metadata(**metadata: object) -> None:
    """Add `metadata` to the result's `attrs`, and to the run record if the CLI is writing one."""
    if _captured_warnings.get() is not None:
        return
    if metadata_log.handlers:
        metadata_log.info("%s", metadata)
    if (attrs := _result_attrs.get()) is not None:
        values = {name: value for name, value in metadata.items() if name not in _EXECUTION_NAMES}
        # pandas writes `attrs` to Parquet as JSON.
        merge_metadata(attrs, json.loads(json.dumps(values, default=str)))


def merge_metadata(content: dict[str, Any], metadata: Mapping[str, Any]) -> None:
    """Add the arguments `metadata` of one `record_metadata` call to `content`."""
    for name, value in metadata.items():
        if name in _LIST_NAMES:
            content.setdefault(_LIST_NAMES[name], []).append(value)
        else:
            content[name] = value


def call_with_attrs[T](compute_result: Callable[[], T]) -> T:
    """Return the result, with the metadata that its computation recorded as a frame's `attrs`."""
    attrs: dict[str, Any] = {}
    token = _result_attrs.set(attrs)
    try:
        result: Any = compute_result()
    finally:
        _result_attrs.reset(token)
    if not isinstance(result, str):  # the path of a model
        result.attrs = attrs
    return result

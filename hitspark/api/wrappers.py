"""Wrappers that turn a command into a public function, and into a method of `Graph`."""

import inspect
from collections.abc import Callable, Iterable
from functools import cache, partial, wraps
from textwrap import fill, indent
from typing import Any, Concatenate, TypeGuard

from hitspark.api.descriptions import PARAMETERS_SECTION, parse_descriptions
from hitspark.calls import start_call
from hitspark.engine.cost_model import warn_if_slow
from hitspark.engine.results import Result
from hitspark.errors import HitsparkError
from hitspark.filesystem.files import Location, PathLike
from hitspark.filesystem.manifest_format import retry_read_if_replaced
from hitspark.io.input_types import materialize_iterator
from hitspark.io.options import ReadOptions, is_path, is_table_name
from hitspark.io.source import InputSource
from hitspark.limits import check_keywords
from hitspark.logs import call_with_attrs
from hitspark.optional_types import NetworkxGraph, PandasFrame, SparkFrame
from hitspark.runners.frames import require_dataframe_support
from hitspark.runners.launcher import Launcher
from hitspark.runners.session import require_java
from hitspark.store.store import Store

_DESCRIPTION_WIDTH = 92  # of a parameter's description in a docstring, before its indentation
# On a smaller graph only many queries take long, and their commands estimate that themselves.
_MIN_ESTIMATED_ARCS = 5_000_000
_MIN_ESTIMATED_BYTES = 1 << 30  # of edges, whose estimate takes a second
_UNRETRIED_NAMES = ("prepare", "load_graph", "update_model")
_NO_JAVA_HINT = (
    "or use hitspark.load_graph, which needs no Java, for a graph that fits this machine "
    "(load_model or load_recommender for a saved model)"
)


def wrap_public_function[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Return `function` with a complete docstring, retries, and hints in its errors.

    The hints are for an unknown keyword and for missing Java.
    """

    @wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> R:
        check_keywords(f"{function.__name__}()", kwargs, valid_keywords)
        try:
            return retry_if_replaced(function, *args, **_translate_weight_none(args, kwargs))
        except HitsparkError as error:
            if _is_missing_java_error(error):
                raise HitsparkError(f"{error}; {_NO_JAVA_HINT}") from None
            raise

    valid_keywords = _list_keywords(function)
    run.__doc__ = _build_docstring(function, inspect.signature(function).parameters)
    # `wraps` copies only `__annotate__`, which is None once `__annotations__` has been assigned.
    run.__annotations__ = function.__annotations__
    run.__module__ = "hitspark"  # where pickle finds it, as for a process pool
    return run


def run_command(command: Callable[..., Any], /, *args: Any, **keywords: Any) -> Any:
    """Return the result of `command`, for each group if it has `group_by`.

    With `dry_run` it stops once the input is open, and returns a `Result` of one row of estimates.
    """
    dry_run = bool(keywords.pop("dry_run", False))

    def inspect_input(launcher: Launcher, graph: object) -> None:
        if dry_run or _may_take_long(graph):
            from hitspark.api.dry_run import estimate_call  # slow to import

            estimate = estimate_call(command, keywords, launcher, graph, counts_lists=dry_run)
            if dry_run:
                raise _DryRunEnd(estimate.to_result())
            warn_if_slow(estimate.seconds * estimate.cores, estimate.cores)

    with start_call(command.__name__) as call:
        call.inspect_input = inspect_input
        try:
            if keywords.get("group_by") is None or _writes_directory(command):
                return command(*args, **keywords)
            from hitspark.api.groups import run_by_group  # slow to import

            return run_by_group(command, *args, **keywords)
        except _DryRunEnd as end:
            return end.args[0]


def _writes_directory(command: Callable[..., Any]) -> bool:
    """Return whether `command` returns a path, and not a table."""
    return inspect.signature(command).return_annotation is str


class _DryRunEnd(Exception):  # noqa: N818
    """Carries the result of a dry run out of its command."""


def _may_take_long(graph: object) -> bool:
    """Return whether the store or input source `graph` is large enough to estimate its runtime."""
    if isinstance(graph, InputSource):
        return graph.estimated_bytes >= _MIN_ESTIMATED_BYTES
    return isinstance(graph, Store) and graph.arc_count >= _MIN_ESTIMATED_ARCS


def as_path_function[**P](command: Callable[P, str]) -> Callable[P, str]:
    """Return `command`, which writes a store or a model, as a public function."""

    @wraps(command)
    def run(*args: P.args, **kwargs: P.kwargs) -> str:
        return to_path_or_estimate(run_command(command, *args, **kwargs))

    run.__annotations__ = command.__annotations__ | {"dry_run": bool}
    run.__dict__["__signature__"] = _get_public_signature(command)
    return wrap_public_function(run)


def to_path_or_estimate(outcome: str | Result) -> str:
    """Return the path that a command wrote, or the lines that its dry run prints."""
    return outcome if isinstance(outcome, str) else outcome.format_single_row()


def _get_public_signature(command: Callable[..., Any]) -> inspect.Signature:
    """Return the signature of `command`, with the keyword that `run_command` adds."""
    signature = inspect.signature(command)
    kind = inspect.Parameter.KEYWORD_ONLY
    dry_run = inspect.Parameter("dry_run", kind, default=False, annotation=bool)
    parameters = [*signature.parameters.values(), dry_run]
    return signature.replace(parameters=sorted(parameters, key=lambda parameter: parameter.kind))


def _is_missing_java_error(error: HitsparkError) -> bool:
    """Return whether `error` is the one that `require_java` raises on this machine."""
    if type(error) is not HitsparkError:  # avoids running `java -version` for every InputError
        return False
    try:
        require_java()
    except HitsparkError as java_error:
        return java_error.args == error.args
    return False


def _translate_weight_none(args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
    """Return `kwargs`, where `weight=None` on a NetworkX graph gives each edge the weight 1."""
    graph = args[0] if args else kwargs.get("graph", kwargs.get("edges"))
    if not isinstance(graph, NetworkxGraph) or kwargs.get("weight", "weight") is not None:
        return kwargs
    repeats = kwargs.get("repeats") or ("sum" if graph.is_multigraph() else None)
    return kwargs | {"unweighted": True, "repeats": repeats}


def is_store_path(value: object) -> TypeGuard[PathLike]:
    """Return whether `value` is a path, and so may name a store or a model."""
    return is_path(value) and not is_table_name(value)


def retry_if_replaced[R](command: Callable[..., R], /, *args: Any, **kwargs: Any) -> R:
    """Call `command`, and retry if the store or model that it reads is replaced meanwhile."""
    graph_or_model = args[0] if args else kwargs.get("graph", kwargs.get("model"))
    if not is_store_path(graph_or_model) or command.__name__ in _UNRETRIED_NAMES:
        return command(*args, **kwargs)
    arguments = {keyword: materialize_iterator(value) for keyword, value in kwargs.items()}
    return retry_read_if_replaced(
        Location.from_path(graph_or_model), partial(command, *args, **arguments)
    )


def _build_docstring(function: Callable[..., Any], parameter_names: Iterable[str]) -> str:
    """Return the docstring of `function`, with an entry for each of `parameter_names`."""
    docstring = inspect.getdoc(function) or ""
    descriptions = parse_descriptions(docstring)
    names = ("**reading" if name == "reading" else name for name in parameter_names)
    entries = "".join(_format_parameter(name, descriptions[name]) for name in names)
    return PARAMETERS_SECTION.sub(lambda section: section[1] + entries, docstring)


@cache  # this runs at import time, and most entries occur in several docstrings
def _format_parameter(name: str, description: str) -> str:
    """Return one entry of a "Parameters" section, in NumPy's layout."""
    return f"{name}\n{indent(fill(description, _DESCRIPTION_WIDTH), '    ')}\n"


def _build_method_docstring(command: Callable[..., Any], parameter_names: list[str]) -> str:
    """Return the docstring of the `Graph` method for `command`, without its Spark example."""
    docstring = _build_docstring(command, parameter_names).partition("\nExamples\n")[0]
    if not parameter_names:
        docstring = docstring.replace("Parameters\n----------\n\n", "")
    docstring = docstring.replace("\nDataFrame\n", "\npandas.DataFrame\n")
    see_also = f"hitspark.{command.__name__} : The function, with an example."
    return f"{docstring}\nSee Also\n--------\n{see_also}"


def _list_keywords(function: Callable[..., Any]) -> list[str]:
    """Return the keywords that `function` accepts, with `**reading` expanded."""
    names = list(inspect.signature(function).parameters)
    return [*names[:-1], *vars(ReadOptions())] if names[-1] == "reading" else names


def as_dataframe[**P](command: Callable[P, Result]) -> Callable[P, SparkFrame]:
    """Return `command` as a public function that returns a Spark DataFrame."""

    @wraps(command)
    def run(*args: P.args, **kwargs: P.kwargs) -> SparkFrame:
        launcher = Launcher.from_session(kwargs.get("spark"), *args, *kwargs.values())  # type: ignore[arg-type]
        launcher.require_spark("the result is a Spark DataFrame")
        require_dataframe_support()  # fail before the computation, and not after it
        kwargs["spark"] = launcher
        return call_with_attrs(
            lambda: run_command(command, *args, **kwargs).to_spark(launcher.session)
        )

    run.__annotations__ = command.__annotations__ | {"dry_run": bool, "return": SparkFrame}
    run.__dict__["__signature__"] = _get_public_signature(command).replace(
        return_annotation=SparkFrame
    )
    return wrap_public_function(run)


def as_method[**P, R, T](
    command: Callable[Concatenate[Any, P], R], convert_result: Callable[[R], T]
) -> Callable[Concatenate[Any, P], T]:
    """Return `command` as a method of `Graph`, which applies `convert_result` to its result."""

    def call_command(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        if "spark" in kwargs:
            raise TypeError(f"Graph.{command.__name__}() runs in this process, and takes no spark")
        check_keywords(f"{call_command.__qualname__}()", kwargs, valid_keywords)
        return call_with_attrs(partial(self._run_command, command, convert_result, args, kwargs))

    signature = _get_public_signature(command)
    valid_keywords = [*_list_keywords(command), "dry_run"]
    graph_parameter, *other_parameters = signature.parameters.values()
    method_parameters = [
        parameter for parameter in other_parameters if parameter.name not in ("spark", "reading")
    ]
    call_command.__dict__["__signature__"] = signature.replace(
        parameters=[
            graph_parameter.replace(name="self", annotation=graph_parameter.empty),
            *method_parameters,
        ],
        return_annotation=PandasFrame if signature.return_annotation is Result else str,
    )
    call_command.__annotations__ = {
        parameter.name: parameter.annotation for parameter in method_parameters
    } | {"return": call_command.__dict__["__signature__"].return_annotation}
    call_command.__name__ = command.__name__
    call_command.__qualname__ = f"Graph.{command.__name__}"
    call_command.__doc__ = _build_method_docstring(
        command, [parameter.name for parameter in method_parameters]
    )
    return call_command

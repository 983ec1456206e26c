"""A cached property that is safe to share between threads."""

from collections.abc import Callable
from typing import Any


class cached_property[T]:  # noqa: N801
    """Like `functools.cached_property`, but racing threads all get the first stored value.

    With the standard one, each racing thread keeps its own value and overwrites the others'.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))

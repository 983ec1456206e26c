"""A cache of values derived from a caller's collections, keyed by object identity."""

from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any

import numpy as np
import pyarrow as pa

_MAX_ENTRIES = 16
_IMMUTABLE_TYPES = (tuple, frozenset, range, pa.Array, pa.ChunkedArray, pa.Table)


class IdentityCache[T]:
    """A thread-safe cache of the values for the last few collections, keyed by `id()`.

    A mutable collection is validated against a snapshot, which is much faster than resolving its
    ids again.
    """

    def __init__(self) -> None:
        self._entries: dict[int, tuple[object, Any, T]] = {}

    def get_or_create(self, collection: Any, create: Callable[[], T]) -> T:
        """Return the cached value for `collection`, or `create()` if it is new or has changed."""
        if entry := self._entries.get(id(collection)):
            _, snapshot, value = entry
            if _is_unchanged(snapshot, collection):
                return value
        if isinstance(collection, _IMMUTABLE_TYPES):
            snapshot = collection
        elif isinstance(collection, list | set | dict):
            snapshot = copy(collection)
        elif hasattr(collection, "equals"):  # as in pandas and Polars
            snapshot = deepcopy(collection)
        elif hasattr(collection, "__array__"):
            snapshot = np.array(collection)
        else:  # not cacheable: a file can change, and an iterator is consumed
            return create()
        value = create()
        # The dict is replaced atomically.
        # Each entry references its collection, so that the id cannot be reused.
        recent_entries = list(self._entries.items())[1 - _MAX_ENTRIES :]
        self._entries = dict(recent_entries) | {id(collection): (collection, snapshot, value)}
        return value


def _is_unchanged(snapshot: Any, collection: Any) -> bool:
    """Return whether `collection` still equals its `snapshot`."""
    if snapshot is collection:
        return True
    if isinstance(snapshot, np.ndarray):
        return np.array_equal(snapshot, collection)
    return snapshot.equals(collection) if hasattr(snapshot, "equals") else snapshot == collection

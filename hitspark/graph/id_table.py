"""The ids of an updated graph, whose vertex indices are in no order and are reused."""

from collections.abc import Sequence
from itertools import compress, repeat
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.ids import INTEGER, TEXT
from hitspark.kernels.integer_map import create_integer_map, get_values, set_values
from hitspark.lazy import cached_property

type IdBatch = Sequence[Any] | np.ndarray  # integers or strings, as the table has


class _TextMap(dict[str, int]):
    """A map from text ids to vertex indices, with bulk operations."""

    def get_indices(self, ids: IdBatch) -> np.ndarray:
        return np.fromiter(map(self.get, ids, repeat(-1)), np.int64, len(ids))

    def set_indices(self, ids: np.ndarray, indices: np.ndarray) -> None:
        self.update(zip(ids.tolist(), indices.tolist(), strict=True))

    def remove_ids(self, ids: np.ndarray) -> None:
        for id in ids.tolist():
            del self[id]


class _IntegerMap:
    """The same as `_TextMap` for integer ids, and several times faster than a dict."""

    def __init__(self) -> None:
        self._mapping = create_integer_map()

    def get_indices(self, ids: IdBatch) -> np.ndarray:
        return get_values(self._mapping, np.asarray(ids, np.int64))

    def set_indices(self, ids: np.ndarray, indices: np.ndarray) -> None:
        set_values(self._mapping, ids, indices)

    def remove_ids(self, ids: np.ndarray) -> None:
        set_values(self._mapping, ids, np.full(len(ids), -1))


class IdTable:
    """A mapping between ids and vertex indices. Ids are all integers or all strings."""

    def __init__(self, ids: pa.Array) -> None:
        self.id_type = ids.type
        self.ids = np.array(ids.to_numpy(zero_copy_only=False))  # by index, with spare capacity
        self.version = 0  # counts the changes
        self.index_limit = len(ids)  # one more than the largest index that has been used
        self._map = _IntegerMap() if ids.type == INTEGER else _TextMap()
        self._map.set_indices(self.ids, np.arange(len(ids)))
        self._free_indices: list[int] = []

    def __len__(self) -> int:
        return self.index_limit - len(self._free_indices)

    @cached_property
    def sorted_indices(self) -> np.ndarray:
        """The indices in use, in the order of their ids."""
        indices = np.delete(np.arange(self.index_limit), self._free_indices)
        return indices[pc.sort_indices(self.get_ids(indices)).to_numpy()]

    def get_ids(self, indices: np.ndarray) -> pa.Array:
        """Return the ids at `indices`."""
        return pa.array(self.ids[indices], self.id_type)

    def find_indices(self, ids: IdBatch) -> np.ndarray:
        """Return the index of each of `ids`, or -1. A list may have values that are no ids."""
        if isinstance(ids, np.ndarray) or self.id_type == TEXT:
            return self._map.get_indices(ids)
        is_valid = [isinstance(id, int | np.integer) and -(2**63) <= id < 2**63 for id in ids]
        indices = np.full(len(ids), -1)
        indices[np.array(is_valid, bool)] = self._map.get_indices(list(compress(ids, is_valid)))
        return indices

    def add_ids(self, ids: IdBatch) -> np.ndarray:
        """Return the index of each of `ids`, after assigning one to each that is new."""
        indices = self._map.get_indices(ids)
        if indices.min() < 0:
            missing = np.flatnonzero(indices < 0)
            new_ids, positions = np.unique(
                np.asarray(ids, self.ids.dtype)[missing], return_inverse=True
            )
            reused = np.array(self._free_indices[-len(new_ids) :], np.int64)
            del self._free_indices[-len(new_ids) :]
            unused = self.index_limit + np.arange(len(new_ids) - len(reused))
            new_indices = np.append(reused, unused)
            self.index_limit += len(unused)
            if self.index_limit > len(self.ids):
                spare = np.zeros(3 * self.index_limit // 2 - len(self.ids), self.ids.dtype)
                self.ids = np.append(self.ids, spare)
            self._map.set_indices(new_ids, new_indices)
            self.ids[new_indices] = new_ids
            indices[missing] = new_indices[positions]
            self._record_change()
        return indices

    def remove_indices(self, indices: np.ndarray) -> None:
        """Forget the ids at the distinct `indices`."""
        self._map.remove_ids(self.ids[indices])
        self._free_indices += indices.tolist()
        self.ids[indices] = 0
        self._record_change()

    def convert_to_text(self) -> None:
        """Replace each integer id by its text."""
        indices = self.sorted_indices
        self.id_type, self._map = TEXT, _TextMap()
        self.ids = self.ids.astype(str).astype(object)
        self._map.set_indices(self.ids[indices], indices)
        self._record_change()

    def _record_change(self) -> None:
        """Invalidate what was derived from the ids."""
        self.version += 1
        vars(self).pop("sorted_indices", None)

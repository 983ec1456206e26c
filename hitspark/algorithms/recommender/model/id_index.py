"""The mapping between a recommender's user or item ids and their indices in its arrays."""

from bisect import bisect_left
from collections.abc import Collection, Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, quote_value

_MAX_SCALAR_LOOKUPS = 256  # more ids than this are looked up as an Arrow column


class IdIndex:
    """A memory-mapped id index. It accepts an id as an integer or string, with or without `prefix`.

    `kind`, "user" or "item", selects the stored arrays. String ids are stored in sorted order, and
    integer ids come with a permutation that sorts them.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], kind: str, prefix: str) -> None:
        self.prefix = prefix
        self._integers = arrays[f"{kind}_numbers"]
        self._sort_order = arrays[f"{kind}_order"]
        offsets = arrays[f"{kind}_pointers"]
        # Memory views are faster than arrays for scalar access.
        self._offsets = offsets.data
        self._text = arrays[f"{kind}_text"].data
        self._is_text = not len(self._integers)
        if self._is_text:
            buffers = [None, pa.py_buffer(offsets), pa.py_buffer(self._text)]
            self.array = pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)
        else:
            buffers = [None, pa.py_buffer(self._integers)]
            self.array = pa.Array.from_buffers(pa.int64(), len(self._integers), buffers)

    def get_sorted_indices(self, ranks: range) -> np.ndarray:
        """Return the indices of the ids that have these `ranks` in sorted order."""
        if self._is_text:
            return np.arange(ranks.start, ranks.stop)
        return self._sort_order[ranks.start : ranks.stop]

    def get_ids(self, indices: np.ndarray) -> list[Any]:
        """Return the ids at `indices`, as Python integers or strings."""
        if not self._is_text:
            return self._integers[indices].tolist()
        return [self._get_bytes(index).decode() for index in indices.tolist()]

    def find_ids(self, ids: Collection[object]) -> np.ndarray:
        """Return the index of each of `ids`, or -1 for an unknown one."""
        if len(ids) > _MAX_SCALAR_LOOKUPS:
            with suppress(pa.ArrowException, OverflowError, UnicodeError):
                column = pa.array(ids if hasattr(ids, "__array__") else list(ids))
                if pa.types.is_integer(column.type) or pa.types.is_string(column.type):
                    return self.find_column(column)
        if not self._is_text and all(type(id) is int and abs(id) < 2**63 for id in ids):
            return self._find_integers(np.fromiter(ids, np.int64, len(ids)))
        texts = list(map(_format_id, ids))
        if self._is_text:
            return np.array(list(map(self._find_text, texts)), np.int64)
        integers = [_parse_integer(text.removeprefix(self.prefix)) for text in texts]
        indices = self._find_integers(np.array([value or 0 for value in integers], np.int64))
        if None in integers:
            return np.where([value is not None for value in integers], indices, -1)
        return indices

    def find_column(self, ids: pa.Array) -> np.ndarray:
        """Return the same as `find_ids`, for an Arrow array of integers or strings."""
        import pyarrow.compute as pc

        from hitspark.ids import INTEGER, TEXT, find_positions, parse_integers_or_null

        def find_exact(column: pa.Array) -> np.ndarray:
            if self._is_text:
                return find_positions(self.array, column.cast(TEXT))
            if column.type != INTEGER:
                column = parse_integers_or_null(column.cast(TEXT))
            indices = self._find_integers(column.fill_null(0).to_numpy())
            return np.where(column.is_valid(), indices, -1)

        ids = ids.cast(TEXT).fill_null("") if ids.null_count else ids
        indices = np.array(find_exact(ids))
        if self.prefix and len(missing := np.flatnonzero(indices < 0)):
            texts = ids.take(missing).cast(TEXT)
            without_prefix = find_exact(pc.utf8_replace_slice(texts, 0, len(self.prefix), ""))
            indices[missing] = np.where(pc.starts_with(texts, self.prefix), without_prefix, -1)
        return indices

    def _find_integers(self, ids: np.ndarray) -> np.ndarray:
        """Return the index of each of the integer `ids`, or -1, by binary search."""
        indices = self._sort_order.take(
            self._integers.searchsorted(ids, sorter=self._sort_order), mode="clip"
        )
        return np.where(self._integers[indices] == ids, indices, -1)

    def _find_text(self, text: str) -> int:
        """Return the index of `text`, with or without the prefix, or -1, by binary search."""
        for variant in dict.fromkeys([text, text.removeprefix(self.prefix)]):
            encoded = variant.encode(errors="backslashreplace")
            all_indices = range(len(self.array))
            index = bisect_left(all_indices, encoded, key=self._get_bytes)
            if index in all_indices and self._get_bytes(index) == encoded:
                return index
        return -1

    def _get_bytes(self, index: int) -> bytes:
        """Return the UTF-8 bytes of the string id at `index`."""
        return self._text[self._offsets[index] : self._offsets[index + 1]].tobytes()


class TypedIdIndex(IdIndex):
    """The id index of a heterogeneous graph, where an id may omit its type, as 7 for user:7.

    `types` are the id prefixes. If several types have an id, the type whose name is a synonym of
    `role`, "user" or "item", takes precedence.
    """

    def __init__(self, arrays: Mapping[str, np.ndarray], types: list[str], role: str) -> None:
        from hitspark.io.schema.column_names import is_side_synonym

        super().__init__(arrays, "item", "")
        self._types = types
        self._preferred_types = [
            index for index, prefix in enumerate(types) if is_side_synonym(prefix[:-1], role)
        ]

    def find_ids(self, ids: Collection[object]) -> np.ndarray:
        return self.find_column(pa.array(map(_format_id, ids), pa.large_string()))

    def find_column(self, ids: pa.Array) -> np.ndarray:
        """Return the index of each of `ids`, or -1. Raise InputError for an ambiguous id."""
        from hitspark.ids import add_prefix

        find_exact = super().find_column
        indices = find_exact(ids)
        missing = np.flatnonzero(indices < 0)
        matches = np.array(  # of shape (types, missing ids)
            [find_exact(add_prefix(prefix, ids.take(missing))) for prefix in self._types]
        )
        if len(self._preferred_types) == 1:
            preferred = matches[self._preferred_types[0]]
            matches = np.where((preferred >= 0) & (matches != preferred), -1, matches)
        ambiguous = np.flatnonzero((matches >= 0).sum(axis=0) > 1)
        if len(ambiguous):
            first_matches = matches[:, ambiguous[0]]
            full_ids = self.get_ids(first_matches[first_matches >= 0])
            raise InputError(
                f"the id {quote_value(ids[missing[ambiguous[0]]].as_py())} could be "
                f"{' or '.join(map(quote_value, full_ids))}; write one of those"
            )
        indices[missing] = matches.max(axis=0)
        return indices


def _format_id(value: Any) -> str:
    """Return the id `value` as a string, or raise InputError for an unsupported type."""
    if isinstance(value, str | int | Integral):
        return str(value)
    if isinstance(value, pa.Scalar):
        return _format_id(value.as_py())
    if isinstance(value, Real) and float(value).is_integer():  # as from a column with NaNs
        return str(int(float(value)))
    raise InputError(f"an id must be an integer or text, not {quote_value(repr(value))}")


def _parse_integer(text: str) -> int | None:
    """Return the int64 whose canonical form is `text`, or None."""
    with suppress(ValueError):
        value = int(text)
        if str(value) == text and -(2**63) <= value < 2**63:
            return value
    return None

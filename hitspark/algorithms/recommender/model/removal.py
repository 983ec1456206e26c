"""Removing users and items from a recommender's arrays, with no refit."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from itertools import pairwise

import numpy as np

from hitspark.algorithms.recommender.model.format import write_recommender
from hitspark.algorithms.recommender.model.tables import SavedRecommender
from hitspark.algorithms.recommender.model.writer import (
    PERMUTATION_SOURCES,
    sort_permutation_source,
    to_id_parts,
)
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import require_shared_path
from hitspark.ids import INTEGER
from hitspark.kernels.csr import STORED_NAMES, Csr

type Parts = Iterable[np.ndarray]  # consecutive parts of one array

_ENTRIES_PER_PART = 1 << 18


def write_without_ids(
    recommender: SavedRecommender, users: np.ndarray, items: np.ndarray, directory: Location
) -> None:
    """Write `recommender` to `directory`, without the indices `users` and `items`."""
    require_shared_path(directory)
    tables, manifest = recommender.tables, recommender.manifest
    keeps_user = np.isin(np.arange(manifest.users), users, invert=True)
    keeps_item = np.isin(np.arange(manifest.items), items, invert=True)
    item_values = {"preference": tables.preference, "trend": tables.trend, "worth": tables.prior}
    arrays = {name: values[keeps_item[: len(values)]] for name, values in item_values.items()}
    id_lists = {"item": tables.items.array.filter(keeps_item)}
    if manifest.prefixes:
        id_lists["user"] = tables.users.array.filter(keeps_user)
    for kind, ids in id_lists.items():
        arrays |= to_id_parts(kind, ids, "", ids.type == INTEGER)
    for kind in ("user", "item"):
        arrays[f"{kind}_pointers"] = np.append(0, np.cumsum(arrays.get(f"{kind}_pointers", [])))
    parts: dict[str, Parts] = {}
    for kind, matrix, keeps_row in (
        ("table", tables.table, np.tile(keeps_item, manifest.row_group_count)),
        ("history", tables.histories, keeps_user),
        ("had", tables.seen_items, keeps_user),
    ):
        names = (f"{kind}_{name}" for name in STORED_NAMES)
        parts |= zip(names, _select_entries(matrix, keeps_row, keeps_item), strict=True)
    for name, source in PERMUTATION_SOURCES.items():
        arrays[name] = sort_permutation_source(name, arrays.get(source, np.empty(0)))
    fields = asdict(manifest) | {"users": int(keeps_user.sum()), "items": int(keeps_item.sum())}
    del fields["lengths"], fields["crc32"]
    parts |= {name: [array] for name, array in arrays.items()}
    write_recommender(directory, lambda name: parts.get(name, []), **fields)


def _select_entries(matrix: Csr, keeps_row: np.ndarray, keeps_item: np.ndarray) -> list[Parts]:
    """Return the lazy parts of the three arrays of `matrix`, with only the kept rows and items.

    Its columns are group * item_count + item.
    """
    indptr, indices, data = matrix
    boundaries = indptr[:-1].searchsorted(np.arange(0, max(indptr[-1], 1), _ENTRIES_PER_PART))
    row_ranges = list(pairwise([*boundaries, len(keeps_row)]))
    keeps_column = np.tile(keeps_item, indices.max(initial=0) // len(keeps_item) + 1)
    new_columns = np.cumsum(keeps_column, dtype=np.uint32) - 1

    def iter_masks() -> Iterator[tuple[slice, np.ndarray]]:
        for start, stop in row_ranges:
            entries = slice(indptr[start], indptr[stop])
            is_in_kept_row = keeps_row[start:stop].repeat(np.diff(indptr[start : stop + 1]))
            yield entries, is_in_kept_row & keeps_column.take(indices[entries])

    masks = list(iter_masks())
    removed = np.concatenate([entries.start + np.flatnonzero(~mask) for entries, mask in masks])
    offsets = indptr[np.append(keeps_row, True)]
    return [
        [offsets - removed.searchsorted(offsets)],
        (new_columns.take(indices[entries][mask]) for entries, mask in masks),
        (data[entries][mask] for entries, mask in masks if len(data)),
    ]

"""The stored format of a recommender, which docs/store.md describes."""

import mmap
import re
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, BinaryIO

import numpy as np

from hitspark.filesystem.array_files import ChecksumWriter
from hitspark.filesystem.files import Location
from hitspark.filesystem.manifest_format import ManifestFormat
from hitspark.filesystem.publish import AtomicOutput
from hitspark.filesystem.scratch import get_executor_directory

RECOMMENDER_MANIFEST_FILE = "_recommender.json"
ARRAYS_FILE = "_arrays.bin"
FORMAT = ManifestFormat(
    "recommender", 2, RECOMMENDER_MANIFEST_FILE, "run fit-links again", has_checksum=True
)

# The stored arrays, in file order. An array that a model does not use is empty.
ARRAY_DTYPES = {
    # Ids: integers with their sort order, or string offsets with UTF-8 bytes.
    **{
        f"{kind}_{name}": dtype
        for kind in ("user", "item")
        for name, dtype in (
            ("numbers", "<i8"),
            ("order", "<i8"),
            ("pointers", "<i8"),
            ("text", "u1"),
        )
    },
    # CSR matrices (indptr, indices, data): the item-item table, the histories, the seen items.
    **{
        f"{kind}_{name}": dtype
        for kind, weight_dtype in (("table", "<f4"), ("history", "<f8"), ("had", "<f8"))
        for name, dtype in (("pointers", "<i8"), ("ends", "<u4"), ("weights", weight_dtype))
    },
    "preference": "<f8",  # each item's weight as an intermediate vertex of a walk
    "trend": "<f4",  # each item's additive score
    "trending": "<u4",  # the items by descending trend
    "worth": "<f4",  # each item's popularity prior, for cold-start users
    "favourites": "<u4",  # the items by descending prior
}

# The table's row groups, each with one row per item. A mixture uses the forward group, the backward
# group and any later ones for its decays.
FORWARD_GROUP, SIMILAR_GROUP, BACKWARD_GROUP = range(3)

MAX_DECAYS = 3
MAX_BASKET_AGE = 50  # a sequential model uses only this many of a history's latest baskets

TRENDING = "trending"  # the name of the trend-only model in a fit report
_ALIGNMENT = 8  # bytes
_COPY_BUFFER_BYTES = 16 << 20
_MODEL_FILE_PATTERN = re.compile(r"_recommender\.json|_arrays\.bin|\.[^/]*")


@dataclass(frozen=True)
class RecommenderManifest:
    """The contents of a recommender's JSON manifest. The field names are the stored keys."""

    users: int  # the user count
    items: int  # the item count
    prefixes: list[str]  # of the store's user ids and item ids; empty if the graph has no sides
    integer_ids: list[bool]  # for the users and for the items
    reach: float  # a walk score is scaled by this power of the history's length
    fit: list[dict[str, Any]]  # the selected hyperparameters and the validation metrics
    lengths: dict[str, int]  # of each array, in elements
    crc32: int  # of the arrays file
    # Format 1 lacks the following fields.
    decays: list[float] = field(default_factory=list)  # of a mixture, as in `recency`
    allow_seen: bool = False
    types: list[str] = field(default_factory=list)  # the id prefixes of a heterogeneous graph

    @property
    def row_group_count(self) -> int:
        """The number of row groups in the table."""
        return count_row_groups(self.decays)

    @property
    def is_sequential(self) -> bool:
        """Whether the model uses the order of a history."""
        return len(self.decays) > 1

    @property
    def is_trending_only(self) -> bool:
        """Whether no personalized model beat the trending baseline, so that all users get that."""
        return any(entry.get("by_time") == TRENDING for entry in self.fit)


def count_row_groups(decays: Sequence[float]) -> int:
    """Return the number of row groups in the table of a model with these `decays`."""
    return max(BACKWARD_GROUP, len(decays)) + 1


def create_recommender_output(location: Location, overwrite: bool) -> AtomicOutput:
    """Return an atomic output at `location`, where `overwrite` may replace only a recommender."""
    return AtomicOutput(
        location,
        overwrite,
        "a hitspark recommender",
        RECOMMENDER_MANIFEST_FILE,
        _MODEL_FILE_PATTERN.fullmatch,
    )


def write_recommender(
    directory: Location, iter_parts: Callable[[str], Iterable[np.ndarray]], **manifest_fields: Any
) -> RecommenderManifest:
    """Stream the arrays to `directory`, then write the manifest and return it.

    `iter_parts` maps an array's name to its consecutive parts.
    """
    lengths = dict.fromkeys(ARRAY_DTYPES, 0)
    with (directory / ARRAYS_FILE).create_atomically() as stream:
        writer = ChecksumWriter(stream)
        for name, dtype in ARRAY_DTYPES.items():
            for part in filter(len, iter_parts(name)):
                writer.write_array(np.asarray(part, dtype))
                lengths[name] += len(part)
            writer.write_padding(_ALIGNMENT)
    manifest = RecommenderManifest(**manifest_fields, lengths=lengths, crc32=writer.crc32)
    FORMAT.write(directory, asdict(manifest))
    return manifest


def read_recommender_manifest(directory: Location) -> RecommenderManifest:
    """Return the manifest in `directory`, or raise InputError if it is missing or corrupt."""
    FORMAT.require_manifest(directory, "fit-links")
    return FORMAT.read(directory, lambda content: RecommenderManifest(**content))


def read_recommender_arrays(
    directory: Location, manifest: RecommenderManifest
) -> dict[str, np.ndarray]:
    """Return the verified arrays, memory-mapped read-only so that processes share them."""
    try:
        sizes = [
            manifest.lengths[name] * np.dtype(dtype).itemsize
            for name, dtype in ARRAY_DTYPES.items()
        ]
        offsets = np.cumsum([0, *(size + -size % _ALIGNMENT for size in sizes)]).tolist()
        file = directory / ARRAYS_FILE
        if file.get_size() != offsets[-1]:
            raise OSError(f"{ARRAYS_FILE} is missing or has the wrong size")
        with _open_local_file(file) as local_file:
            content = mmap.mmap(local_file.fileno(), 0, access=mmap.ACCESS_READ)
        if zlib.crc32(content) != manifest.crc32:
            raise OSError(f"{ARRAYS_FILE} does not match its checksum")
        arrays = {
            name: np.frombuffer(content, dtype, manifest.lengths[name], offset)
            for (name, dtype), offset in zip(ARRAY_DTYPES.items(), offsets, strict=False)
        }
        if not _has_valid_indices(arrays, manifest):
            raise OSError(f"{ARRAYS_FILE} has row offsets or indices that are out of range")
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise FORMAT.make_corruption_error(directory, str(error).strip()) from None
    return arrays


def _open_local_file(file: Location) -> BinaryIO:
    """Open `file` if it is local, or else a temporary local copy of it."""
    if file.is_local:
        return open(file.path, "rb")
    copy = tempfile.TemporaryFile(dir=get_executor_directory())  # noqa: SIM115
    with file.open() as stream:
        shutil.copyfileobj(stream, copy, _COPY_BUFFER_BYTES)
    copy.flush()
    return copy


def _has_valid_indices(arrays: dict[str, np.ndarray], manifest: RecommenderManifest) -> bool:
    """Return whether all offsets and indices are in range, since kernels do no bounds checks."""
    user_count = manifest.users
    item_count = manifest.items
    table_row_count = item_count * manifest.row_group_count

    def is_below(name: str, limit: int) -> bool:
        return not len(arrays[name]) or arrays[name].max() < limit

    def is_valid_csr(kind: str, row_count: int, column_count: int) -> bool:
        indptr = arrays[f"{kind}_pointers"]
        entry_count = len(arrays[f"{kind}_ends"])
        weight_count = len(arrays[f"{kind}_weights"])
        return bool(
            (len(indptr), indptr[0], indptr[-1]) == (row_count + 1, 0, entry_count)
            and (indptr[1:] >= indptr[:-1]).all()
            and (weight_count == entry_count or (weight_count == 0 and kind != "table"))
            and is_below(f"{kind}_ends", column_count)
        )

    history_column_count = item_count * MAX_BASKET_AGE if manifest.decays else table_row_count
    return (
        is_valid_csr("table", table_row_count, item_count)
        and is_valid_csr("history", user_count, history_column_count)
        and len(manifest.decays) <= MAX_DECAYS
        and is_valid_csr("had", user_count, item_count)
        and len(arrays["trend"]) in (0, item_count)
        and is_below("trending", item_count)
        and is_below("favourites", item_count)
    )

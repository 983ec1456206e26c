"""The Parquet store and its manifest. docs/store.md describes the format."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, fields, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hitspark.filesystem.checksummed_parquet import CORRUPTION_ERRORS, open_checksummed
from hitspark.filesystem.files import Location
from hitspark.filesystem.manifest_format import ManifestFormat, compute_checksum
from hitspark.filesystem.remote import resolve_committed
from hitspark.filesystem.scratch import require_shared_path
from hitspark.ids import INTEGER, TEXT, combine_chunks, get_id_hash_keys
from hitspark.io.time_scale import TimeScale
from hitspark.kernels.hashing import sum_row_hashes
from hitspark.lazy import cached_property
from hitspark.limits import MAX_WEIGHT_RATIO
from hitspark.store.cache import ArrayCache, MemoryCache, NamedArrays

STORE_MANIFEST_FILE = "manifest.json"
STORE_FORMAT = ManifestFormat(
    "store", 4, STORE_MANIFEST_FILE, "prepare it again", has_checksum=True
)
STORE_FILE_PATTERN = re.compile(
    r"(manifest|history)\.json|(edges|vertices|zeros)/part-\d+\.parquet"
)
DIGEST_KEY = b"hitspark.digest"
_VERTEX_COLUMNS = ["index", "id", "out_degree", "out_weight", "loop_weight"]
TIME_COLUMNS = ["first_time", "last_time"]
_MAX_BLOCKS_FOR_FULL_READ = 4
_LARGE_STORE_ARCS = 100_000_000


@dataclass(frozen=True)
class PartMetadata:
    """One Parquet file: a block of the edge table or of the vertex table."""

    rows: int
    size: int
    digest: str


# The placeholder for a block that has no zero-weight pairs, and so no file of them.
EMPTY_PART = PartMetadata(rows=0, size=0, digest="")


@dataclass(frozen=True)
class TimeMetadata:
    """The times of a store's arcs, in Unix seconds or else a counter's own unit."""

    unit: str  # as in TimeScale
    first: float
    last: float
    both_ways: bool  # whether each arc's reverse has the same times
    half_life: float | None = None
    now: float | None = None  # the reference time of the decay, or the end of a window


@dataclass(frozen=True)
class SourceMetadata:
    """How a store's edges were read, so that appended batches are read consistently."""

    reading: dict[str, Any]  # the ReadOptions that were provided
    undirected: bool
    has_weights: bool  # whether the input had a weight column
    batches: list[str]  # for each batch, "DIGEST" or "DIGEST NAME"
    # Format 2 lacks the remaining fields.
    columns: dict[str, str] | None = None  # each role's column name in the first batch
    float_roles: list[str] | None = None  # the endpoint roles that had ids such as 2.0
    text_roles: list[str] | None = None  # the endpoint roles that had non-integer ids


@dataclass(frozen=True)
class Manifest:
    """The content of a store's manifest.json. The field names are its keys."""

    id_type: str
    sides: list[str] | None  # the id prefixes of a bipartite graph
    symmetric: bool
    weighted: bool
    dangling: int
    self_loops: int
    parts: dict[str, list[PartMetadata]]
    # Format 1 lacks the remaining fields.
    weight_range: list[float] | None = None  # [minimum, maximum]
    times: TimeMetadata | None = None
    origin: SourceMetadata | None = None
    text_sides: list[str] | None = None  # prefixes whose ids are text, even if they look numeric
    types: list[str] | None = None  # the id prefixes of a heterogeneous graph
    dropped_repeats: int | None = None  # a DroppedRepeats, unless that is NONE

    @property
    def prefixes(self) -> list[str]:
        """The id prefixes of the graph's sides or vertex types, if any."""
        return self.sides or self.types or []

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON content. Unset optional fields are omitted, to keep old fingerprints."""
        content = _drop_unset_fields(self)
        return content | {"origin": _drop_unset_fields(self.origin)} if self.origin else content


def _drop_unset_fields(record: Manifest | SourceMetadata) -> dict[str, Any]:
    """Return `record` as a dict, without the fields that have their default value."""
    unset = {entry.name for entry in fields(record) if getattr(record, entry.name) is entry.default}
    return {name: value for name, value in asdict(record).items() if name not in unset}


@dataclass(frozen=True)
class Store:
    """A handle to a prepared graph. It is small, and is pickled with the tasks that read it."""

    location: Location
    manifest: Manifest
    edge_directory: str = "edges"
    cache: ArrayCache = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        directory = Path(self.location.path, "derived", f"arcs-v1-{self.fingerprint[:12]}")
        cache = MemoryCache(self.fingerprint, directory if self.location.is_local else None)
        object.__setattr__(self, "cache", cache)

    @cached_property
    def fingerprint(self) -> str:
        """The checksum of the manifest, which identifies the store's content."""
        return compute_checksum(self.manifest.to_dict())

    @cached_property
    def block_starts(self) -> np.ndarray:
        """Offsets of shape (blocks + 1,): block b has the vertices [starts[b], starts[b + 1])."""
        return np.cumsum([0] + [part.rows for part in self.manifest.parts["vertices"]])

    @cached_property
    def zero_weight_store(self) -> Store | None:
        """The graph of the input rows of weight 0, which no walk traverses, or None."""
        parts = self.manifest.parts
        if "zeros" not in parts:
            return None
        parts = {"vertices": parts["vertices"], "edges": parts["zeros"]}
        manifest = replace(self.manifest, parts=parts, weighted=False, symmetric=False, times=None)
        return Store(self.location, manifest, "zeros")

    @property
    def block_count(self) -> int:
        return len(self.block_starts) - 1

    @property
    def vertex_count(self) -> int:
        return int(self.block_starts[-1])

    @property
    def arc_count(self) -> int:
        return sum(part.rows for part in self.manifest.parts["edges"])

    @property
    def is_large(self) -> bool:
        """Whether derived arrays are memory-mapped from files, instead of held in memory."""
        return self.arc_count >= _LARGE_STORE_ARCS

    def get_derived_arrays(self, name: str, build: Callable[[], NamedArrays]) -> NamedArrays:
        """Return the cached result of `build` under `name`, persisted if the store is large."""
        if self.is_large:
            return self.cache.get_persisted_arrays(name, lambda: build().items())
        return self.cache.get_arrays(name, build)

    @property
    def id_type(self) -> pa.DataType:
        return INTEGER if self.manifest.id_type == "integer" else TEXT

    @property
    def has_wide_weight_range(self) -> bool:
        """Whether the ratio of the largest weight to the smallest exceeds MAX_WEIGHT_RATIO."""
        min_weight, max_weight = self.manifest.weight_range or (1, 1)
        return self.manifest.weighted and max_weight / MAX_WEIGHT_RATIO > min_weight

    @property
    def arc_columns(self) -> list[str]:
        """The column names of the edge table."""
        return list_arc_columns(self.manifest.weighted, self.manifest.times is not None)

    def get_summary(self) -> dict[str, int | bool | str]:
        """Return the graph's counts, properties and time range, for the run record."""
        time_range = {}
        if times := self.manifest.times:
            formatted_times = map(TimeScale(times.unit).format_time, (times.first, times.last))
            time_range = dict(zip(TIME_COLUMNS, formatted_times, strict=True))
        return {
            "vertices": self.vertex_count,
            "arcs": self.arc_count,
            "symmetric": self.manifest.symmetric,
            "weighted": self.manifest.weighted,
            "dangling": self.manifest.dangling,
            "self_loops": self.manifest.self_loops,
            "blocks": self.block_count,
            **time_range,
        }

    def find_blocks(self, vertices: np.ndarray | Sequence[int]) -> np.ndarray:
        """Return the index of the block that contains each of `vertices`."""
        return np.searchsorted(self.block_starts, vertices, side="right") - 1

    def read_vertices(self, block: int) -> pa.Table:
        """Read and validate the vertex table of `block`."""
        with self._open_part("vertices", block) as (part, has_checksums):
            table = part.read(use_threads=False)
            table.validate(full=True)
            if (table.column_names, table["id"].type) != (_VERTEX_COLUMNS, self.id_type):
                raise OSError("it has the wrong columns")
            if not has_checksums:
                self._check_digest("vertices", block, [table])
            return table

    def iter_arc_groups(
        self, block: int, incoming: bool = False, with_times: bool = False
    ) -> Iterator[tuple[int, pa.Table]]:
        """Yield (the neighbors' block, arcs) for the outgoing or `incoming` arcs of `block`."""
        columns = list_arc_columns(self.manifest.weighted, with_times)
        for src_block in range(self.block_count) if incoming else [block]:
            if self.manifest.parts["edges"][src_block] == EMPTY_PART:
                continue
            with self._open_part("edges", src_block) as (part, has_checksums):
                groups: Iterable[tuple[int, pa.Table]]
                # Reading every part in full for each block would be quadratic in the block count.
                if has_checksums or (incoming and self.block_count > _MAX_BLOCKS_FOR_FULL_READ):
                    groups = self._read_row_groups(part, block if incoming else None, columns)
                else:
                    groups = self._read_format_1_groups(part, src_block)
                for dst_block, arcs in groups:
                    if dst_block == block or not incoming:
                        self._check_endpoints(arcs, src_block, dst_block)
                        yield src_block if incoming else dst_block, arcs

    def _read_row_groups(
        self, part: pq.ParquetFile, only_block: int | None, columns: list[str]
    ) -> Iterator[tuple[int, pa.Table]]:
        """Yield (destination block, arcs) from `part`, for `only_block` or, if None, for all."""
        groups = [part.metadata.row_group(index) for index in range(part.num_row_groups)]
        dst_blocks = self.find_blocks([group.column(1).statistics.min for group in groups])
        for dst_block in sorted(set(dst_blocks.tolist())) if only_block is None else [only_block]:
            if group_indices := np.flatnonzero(dst_blocks == dst_block).tolist():
                yield dst_block, part.read_row_groups(group_indices, columns, use_threads=False)

    def _read_format_1_groups(self, part: pq.ParquetFile, block: int) -> list[tuple[int, pa.Table]]:
        """Return (destination block, arcs) pairs, verified by digest: its footer is untrusted."""
        tables = [
            part.read_row_group(index, use_threads=False) for index in range(part.num_row_groups)
        ]
        self._check_digest("edges", block, tables)
        by_block = groupby(tables, lambda arcs: int(self.find_blocks([arcs["dst"][0].as_py()])[0]))
        return [(dst_block, pa.concat_tables(group)) for dst_block, group in by_block]

    def _check_endpoints(self, arcs: pa.Table, src_block: int, dst_block: int) -> None:
        """Raise OSError if an endpoint is outside its block, since kernels do not check bounds."""
        for column, block in (("src", src_block), ("dst", dst_block)):
            min_index, max_index = pc.min_max(arcs[column]).as_py().values()
            starts = self.block_starts
            if block < 0 or not starts[block] <= min_index <= max_index < starts[block + 1]:
                raise OSError(
                    f"its {column} indices {min_index} to {max_index} are outside the vertex "
                    f"range of block {block}"
                )

    def _check_digest(self, table: str, block: int, tables: list[pa.Table]) -> None:
        """Raise OSError unless `tables` match the manifest's digest for `block` of `table`."""

        def get_hash_keys(rows: pa.Table, name: str) -> np.ndarray:
            return (
                get_id_hash_keys(combine_chunks(rows[name]))
                if name == "id"
                else rows[name].to_numpy()
            )

        def compute_digest(names: Sequence[str]) -> str:
            total = sum(
                sum_row_hashes(*(get_hash_keys(rows, name) for name in names)) for rows in tables
            )
            return f"{total % 2**64:016x}"

        column_sets = [list_arc_columns(self.manifest.weighted, False)]
        if table == "vertices":  # the first release left two columns out
            column_sets = [_VERTEX_COLUMNS, ["index", "id", "out_weight"]]
        if self.manifest.parts[table][block].digest not in map(compute_digest, column_sets):
            raise OSError("its rows do not match their checksum")

    @contextmanager
    def _open_part(self, table: str, block: int) -> Iterator[tuple[pq.ParquetFile, bool]]:
        """Yield the Parquet file for `block` of `table`, and whether it has checksums.

        A read error inside the context is raised as the store's corruption error.
        """
        require_shared_path(self.location)
        name = format_part_name(self.edge_directory if table == "edges" else table, block)
        expected = self.manifest.parts[table][block]
        try:
            with open_checksummed(self.location / name) as (part, has_checksums):
                digest = (part.schema_arrow.metadata or {}).get(DIGEST_KEY, b"").decode()
                if (digest, part.metadata.num_rows) != (expected.digest, expected.rows):
                    raise OSError("it is another graph's, or was replaced")
                yield part, has_checksums
        except MemoryError:
            raise
        except CORRUPTION_ERRORS as error:
            raise STORE_FORMAT.make_corruption_error(
                self.location, f"{name}: {str(error).strip()}"
            ) from None


def list_arc_columns(weighted: bool, with_times: bool) -> list[str]:
    """Return the column names of an edge table, in stored order."""
    columns = ["src", "dst", "weight"] if weighted else ["src", "dst"]
    return columns + TIME_COLUMNS if with_times else columns


def format_part_name(table: str, block: int) -> str:
    """Return the path of the file for `block` of `table`, relative to the store."""
    return f"{table}/part-{block:05d}.parquet"


def write_manifest(directory: Location, manifest: Manifest) -> None:
    """Write `manifest` to the store in `directory`."""
    STORE_FORMAT.write(directory, manifest.to_dict())


def is_store_directory(location: Location) -> bool:
    """Return whether `location` contains a store, even an incomplete one."""
    if not location.is_directory():
        return False
    first_parts = [location / format_part_name(table, 0) for table in ("edges", "vertices")]
    return (location / STORE_MANIFEST_FILE).exists() or any(part.exists() for part in first_parts)


def open_store(location: Location) -> Store:
    """Open the store at `location`, checking that each file exists and has the expected size."""
    location = resolve_committed(location)
    sizes = location.list_file_sizes()
    if STORE_MANIFEST_FILE not in sizes:
        raise STORE_FORMAT.make_corruption_error(
            location, f"{STORE_MANIFEST_FILE} is missing, as after an interrupted write"
        )
    manifest = STORE_FORMAT.read(location, _parse_manifest)
    for table, parts in manifest.parts.items():
        for block, part in enumerate(parts):
            name = format_part_name(table, block)
            if sizes.get(name, 0) != part.size:
                problem = "has the wrong size" if name in sizes else "is missing"
                raise STORE_FORMAT.make_corruption_error(location, f"{name} {problem}")
    return Store(location, manifest)


def _parse_manifest(content: dict[str, Any]) -> Manifest:
    """Return the Manifest for the JSON `content`, which is modified."""
    parts = {
        table: [PartMetadata(**part) for part in entries]
        for table, entries in content.pop("parts").items()
    }
    for name, metadata_class in (("times", TimeMetadata), ("origin", SourceMetadata)):
        if name in content:
            content[name] = metadata_class(**content[name])
    return Manifest(**content, parts=parts)

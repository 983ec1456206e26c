"""Identifying batches of rows, so that an append never counts an earlier batch's rows again."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.errors import format_count, format_option
from hitspark.filesystem.files import Location
from hitspark.filesystem.manifest_format import ManifestFormat
from hitspark.ids import INTEGER, TEXT, combine_chunks, get_id_hash_keys
from hitspark.io.source import InputSource
from hitspark.io.temporal.window import EdgeRows
from hitspark.kernels.hashing import hash_rows

_FORMAT = ManifestFormat("history", 1, "history.json", "delete history.json", has_checksum=True)
_SAMPLE_SIZE = 32  # distinct rows per batch
_TAIL_BYTES = 4096
_MAX_FILES_PER_BATCH = 1000
_MAX_FILES = 5000
_MAX_SAMPLES = 1000
_SMALL_HASH_LIMIT = 2**54  # the lowest 1/1024 of the uint64 range
_MAX_CONTAINMENT = 0.5  # the fraction of an earlier batch's timed rows that a new one may repeat


class BatchHashes(NamedTuple):
    """The row hashes of a batch, reduced per partition.

    Sums are modulo 2**64. `sample` maps each of the smallest distinct hashes to its row count.
    """

    rows: EdgeRows
    sums: np.ndarray
    row_counts: np.ndarray
    sample: dict[int, int]

    @property
    def digest(self) -> str:
        """The sum of all row hashes, which depends on neither the row order nor the file format."""
        return f"{int(self.sums.sum()):016x}"

    def format_entry(self, name: str | None) -> str:
        """Return the entry of `SourceMetadata.batches` for this batch under `name`."""
        return self.digest if name is None else f"{self.digest} {name}"


@dataclass(frozen=True)
class History:
    """The content of history.json, which only an append reads.

    `files` maps an input file's address to its size, modification time and tail checksum.
    `samples` has the address and the `BatchHashes.sample` items of each batch, oldest first.
    """

    files: dict[str, list[Any]] = field(default_factory=dict)
    samples: list[tuple[str, list[tuple[int, int]]]] = field(default_factory=list)

    @staticmethod
    def read_from(directory: Location) -> History:
        """Return the history of the store in `directory`, which is empty if it has no such file."""
        if not (directory / _FORMAT.file_name).exists():
            return History()
        return _FORMAT.read(directory, lambda content: History(**content))

    @staticmethod
    def copy_file(source: Location, destination: Location) -> None:
        """Copy the history of the store in `source`, if it has one, to `destination`."""
        if (source / _FORMAT.file_name).exists():
            (source / _FORMAT.file_name).copy(destination / _FORMAT.file_name)

    def write_with_batch(
        self, directory: Location, source: InputSource, hashes: BatchHashes
    ) -> None:
        """Write this history plus the batch `source` to `directory`, minus the oldest entries."""
        batch_files = {
            str(file): _describe_file(file) for file in source.files[-_MAX_FILES_PER_BATCH:]
        }
        files = [item for item in self.files.items() if item[0] not in batch_files] + [
            *batch_files.items()
        ]
        samples = [*self.samples, (_get_address(source), list(hashes.sample.items()))]
        _FORMAT.write(
            directory, asdict(History(dict(files[-_MAX_FILES:]), samples[-_MAX_SAMPLES:]))
        )


def hash_batch(rows: EdgeRows) -> BatchHashes:
    """Hash the rows that identify the batch `rows`, in one pass."""
    rows = rows.rows_before_expiry or rows

    def reduce_partition(_: int, tables: Iterator[pa.Table]) -> Iterator[tuple[int, int, dict]]:
        total = row_count = 0
        sample: Counter[int] = Counter()
        for hashes in map(hash_table, tables):
            total += int(hashes.sum())
            row_count += len(hashes)
            sample.update(_count_smallest(hashes))
        yield total % 2**64, row_count, dict(sorted(sample.items())[:_SAMPLE_SIZE])

    hash_table = partial(_hash_table, _get_id_type(rows))
    sums, row_counts, samples = zip(
        *rows.tables.map_partitions(reduce_partition).collect(), strict=True
    )
    merged: Counter[int] = sum(map(Counter, samples), Counter())
    sample = sorted(merged.items())[:_SAMPLE_SIZE]
    return BatchHashes(rows, np.array(sums, np.uint64), np.array(row_counts), dict(sample))


def find_overlap(
    source: InputSource, hashes: BatchHashes, digests: Sequence[str], history: History
) -> str | None:
    """Return why the batch `source` repeats rows of an earlier one, with the remedy; or None.

    `digests` are those of the earlier batches. Rows without distinct dates may legitimately recur,
    so a weak match counts only if `source.batch_name` does not declare the rows new.
    """
    remedy = "which would count twice; append only the new rows"
    weak_remedy = (
        f"{remedy}, or name the batch with {format_option('batch')} if all of them are new"
    )
    rows = hashes.rows
    if hashes.digest in digests:
        return f"it already has these rows with these times, {remedy}" if rows.time_scale else None
    for file in source.files:
        if str(file) in history.files and _has_same_prefix(file, *history.files[str(file)]):
            return f"it already has rows of {file}, {remedy}"

    has_distinct_times = (
        rows.time_scale
        and not rows.time_scale.is_counter
        and rows.time_range[0] < rows.time_range[1]
    )
    if row_count := _measure_repeated_run(hashes, digests):
        cause = f"{source.name} includes an earlier batch of {format_count(row_count, 'row')}"
        if has_distinct_times or row_count >= _SAMPLE_SIZE:
            return f"{cause}, {remedy}"
        if source.batch_name is None:
            return f"{cause}, {weak_remedy}"

    if has_distinct_times:
        samples = [sample for _, sample in history.samples]
        if max(_measure_containment(rows, samples), default=0) > _MAX_CONTAINMENT:
            return f"{source.name} includes most rows of an earlier batch, {remedy}"
    elif source.batch_name is None:
        # An input that has grown includes the latest batch that was read from it.
        sample = dict(history.samples).get(_get_address(source), [])
        is_significant = sample and (source.files or len(sample) == _SAMPLE_SIZE)
        if is_significant and _measure_containment(rows, [sample]) == [1]:
            return f"{source.name} includes the rows of an earlier batch, {weak_remedy}"
    return None


def _get_address(source: InputSource) -> str:
    """Return the path of `source`, or "" for an in-memory table, whichever library made it."""
    return source.name if source.files else ""


def _get_id_type(rows: EdgeRows) -> pa.DataType:
    """Return the Arrow type that can represent all ids of `rows`."""
    return INTEGER if rows.stats.text_id is None else TEXT


def _hash_table(id_type: pa.DataType, table: pa.Table) -> np.ndarray:
    """Return one uint64 per row of `table`, from its ids, weight and time."""
    endpoint_keys = (
        get_id_hash_keys(combine_chunks(table[role]).cast(id_type)) for role in ("src", "dst")
    )
    values = (table[name].to_numpy() for name in ("weight", "time") if name in table.column_names)
    return hash_rows(*endpoint_keys, *values)


def _count_smallest(hashes: np.ndarray) -> dict[int, int]:
    """Return the count of each of the `_SAMPLE_SIZE` smallest distinct `hashes`."""
    # Hashes are uniform, so the small ones usually suffice, which saves a full sort.
    values, counts = np.unique(hashes[hashes < _SMALL_HASH_LIMIT], return_counts=True)
    if len(values) < _SAMPLE_SIZE:
        values, counts = np.unique(hashes, return_counts=True)
    return dict(zip(values[:_SAMPLE_SIZE].tolist(), counts[:_SAMPLE_SIZE].tolist(), strict=True))


def _measure_repeated_run(hashes: BatchHashes, digests: Sequence[str]) -> int:
    """Return the length of the longest prefix or suffix of the rows whose digest is in `digests`.

    A digest is a sum of row hashes, so the cumulative sum gives that of every prefix and suffix.
    """
    prefix_sums = np.array([int(digest, 16) for digest in digests], np.uint64)
    sums_before_suffix = hashes.sums.sum() - prefix_sums
    start_sums = np.cumsum(hashes.sums) - hashes.sums
    start_rows = np.cumsum(hashes.row_counts) - hashes.row_counts
    total_rows = int(hashes.row_counts.sum())
    hash_table = partial(_hash_table, _get_id_type(hashes.rows))

    def scan_partition(partition: int, tables: Iterator[pa.Table]) -> Iterator[int]:
        start_sum, start_row = start_sums[partition], int(start_rows[partition])
        for row_hashes in map(hash_table, filter(len, tables)):
            sums = start_sum + np.cumsum(row_hashes)
            lengths = start_row + 1 + np.arange(len(sums))
            yield int(lengths[np.isin(sums, prefix_sums)].max(initial=0))
            yield total_rows - int(
                lengths[np.isin(sums, sums_before_suffix)].min(initial=total_rows)
            )
            start_sum, start_row = sums[-1], int(lengths[-1])

    return max(hashes.rows.tables.map_partitions(scan_partition).collect(), default=0)


def _measure_containment(rows: EdgeRows, samples: list[list[tuple[int, int]]]) -> list[float]:
    """Return, for each of `samples`, the fraction of its hashes that `rows` have as often."""
    sampled = np.array([value for sample in samples for value, _ in sample], np.uint64)
    hash_table = partial(_hash_table, _get_id_type(rows))

    def count_matches(_: int, tables: Iterator[pa.Table]) -> Iterator[dict[int, int]]:
        for hashes in map(hash_table, tables):
            hashes = hashes[hashes <= sampled.max(initial=0)]
            values, counts = np.unique(hashes[np.isin(hashes, sampled)], return_counts=True)
            yield dict(zip(values.tolist(), counts.tolist(), strict=True))

    match_counts: Counter[int] = Counter()
    for counts in rows.tables.map_partitions(count_matches).collect():
        match_counts.update(counts)
    return [
        sum(match_counts[value] >= count for value, count in items) / len(items)
        for items in samples
    ]


def _read_tail(file: Location, size: int) -> bytes:
    """Return the last bytes among the first `size` of `file`."""
    with file.open() as stream:
        return stream.read_at(min(size, _TAIL_BYTES), max(size - _TAIL_BYTES, 0))


def _describe_file(file: Location) -> list[Any]:
    """Return the size, modification time in nanoseconds and tail checksum of `file`."""
    info = file.filesystem.get_file_info(file.path)
    return [info.size, info.mtime_ns, zlib.crc32(_read_tail(file, info.size))]


def _has_same_prefix(file: Location, size: int, mtime_ns: int | None, checksum: int) -> bool:
    """Return whether `file` is unmodified, or only extended, since it had these attributes."""
    info = file.filesystem.get_file_info(file.path)
    if not 0 < size <= (info.size or 0) or zlib.crc32(tail := _read_tail(file, size)) != checksum:
        return False
    # A file that had only a header is a prefix of every file that replaces it.
    return info.mtime_ns == mtime_ns if info.size == size else tail.count(b"\n") > 1

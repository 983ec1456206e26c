"""Parquet files whose bytes are verified before Arrow parses them, as corruption can crash it.

The checksums lie between the data and the footer, where other readers never look:

    data | a CRC-32 for each 64 KiB of the data | a CRC-32 | "hitspark" | footer

The last CRC-32 covers the checksum table and the footer, so reading one row group verifies only its
own bytes. A file without these checksums is read with Parquet's page checksums.
"""

import io
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from hitspark.filesystem.files import Location

_MAGIC = b"hitspark"
_CHUNK_BYTES = 1 << 16

# The exceptions that Arrow raises for a corrupt footer in a file without checksums.
CORRUPTION_ERRORS = OSError, ValueError, LookupError, AttributeError, TypeError, pa.ArrowException


def write_checksummed(
    file: Location, schema: pa.Schema, row_groups: Iterable[pa.Table], **options: Any
) -> int:
    """Write `row_groups` to `file` atomically, and return the row count.

    No Parquet row group spans two of the tables. `options` go to `ParquetWriter`.
    """
    sink = pa.BufferOutputStream()
    row_count = 0
    with pq.ParquetWriter(sink, schema, write_page_checksum=True, **options) as writer:
        for group in filter(len, row_groups):
            writer.write_table(group)
            row_count += len(group)
    content = memoryview(sink.getvalue())
    footer_start = _get_footer_start(len(content), content[-8:])
    checksum_table = _compute_chunk_checksums(content[:footer_start])
    footer = content[footer_start:]
    with file.create_atomically() as stream:
        for part in (
            content[:footer_start],
            checksum_table,
            _compute_checksum(checksum_table + footer),
            _MAGIC,
            footer,
        ):
            stream.write(part)
    return row_count


@contextmanager
def open_checksummed(file: Location) -> Iterator[tuple[pq.ParquetFile, bool]]:
    """Yield (Parquet file, whether it has checksums). The file must be read without threads.

    Corruption raises one of `CORRUPTION_ERRORS`.
    """
    with file.open() as stream:
        size = stream.size()
        footer_start = _get_footer_start(size, stream.read_at(8, max(size - 8, 0)))
        if footer_start < 0:
            raise OSError("its footer is damaged")
        table_end = footer_start - 4 - len(_MAGIC)
        chunk_count = -(-table_end // (_CHUNK_BYTES + 4))
        data_size = max(table_end - 4 * chunk_count, 0)
        tail = stream.read_at(size - data_size, data_size)
        checksum_table, footer = tail[: 4 * chunk_count], tail[footer_start - data_size :]
        if not tail[: footer_start - data_size].endswith(_MAGIC):
            yield pq.ParquetFile(stream, page_checksum_verification=True), False
            return
        if not tail.startswith(_compute_checksum(checksum_table + footer), len(checksum_table)):
            raise OSError("its footer does not match its checksum")
        metadata = pq.read_metadata(pa.BufferReader(b"PAR1" + footer))
        reader = _VerifyingReader(stream, data_size, checksum_table)
        yield pq.ParquetFile(reader, metadata=metadata, pre_buffer=False), True


def read_checksummed(file: Location) -> pa.Table:
    """Return the verified and fully validated contents of `file`."""
    with open_checksummed(file) as (parquet, _):
        table = parquet.read(use_threads=False)
    table.validate(full=True)
    return table


class _VerifyingReader(io.RawIOBase):
    """A stream over a file's data section that returns only bytes that match their checksums."""

    def __init__(self, stream: pa.NativeFile, size: int, checksum_table: bytes) -> None:
        self._stream = stream
        self._size = size
        self._checksum_table = checksum_table
        self._position = 0

    def readable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def read(self, byte_count: int = -1) -> Any:
        """Return up to `byte_count` bytes, verifying each chunk that they overlap."""
        start = self._position
        stop = self._size if byte_count < 0 else min(self._position + byte_count, self._size)
        first_chunk = start // _CHUNK_BYTES
        stop_chunk = -(-stop // _CHUNK_BYTES)
        self._stream.seek(first_chunk * _CHUNK_BYTES)
        chunks = self._stream.read_buffer(
            min(stop_chunk * _CHUNK_BYTES, self._size) - first_chunk * _CHUNK_BYTES
        )
        if (
            _compute_chunk_checksums(memoryview(chunks))
            != self._checksum_table[4 * first_chunk : 4 * stop_chunk]
        ):
            raise OSError("its data do not match their checksum")
        self._position = stop
        return chunks[start - first_chunk * _CHUNK_BYTES : stop - first_chunk * _CHUNK_BYTES]


def _get_footer_start(size: int, last_bytes: bytes | memoryview) -> int:
    """Return the footer's offset, from the file's `size` and its last 8 bytes."""
    return size - 8 - int.from_bytes(last_bytes[:4], "little")


def _compute_checksum(content: bytes | memoryview) -> bytes:
    """Return the CRC-32 of `content` as 4 little-endian bytes."""
    return zlib.crc32(content).to_bytes(4, "little")


def _compute_chunk_checksums(data: memoryview) -> bytes:
    """Return the concatenated CRC-32 of each chunk of `data`."""
    return b"".join(
        _compute_checksum(data[offset : offset + _CHUNK_BYTES])
        for offset in range(0, len(data), _CHUNK_BYTES)
    )

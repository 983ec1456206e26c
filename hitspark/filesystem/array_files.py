"""Cache files of arrays, which are memory-mapped, and rebuilt if missing or corrupt.

A file holds the arrays, a JSON index of them, the index's length, and a CRC-32 of the arrays and
the index. Verifying gigabytes would cost more than a query that touches a few pages. So a large
file is verified once, and again only when its file system metadata changes.
"""

import json
import mmap
import os
import struct
import uuid
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hitspark.filesystem.locks import lock_file

# Returns (name, chunk) pairs. Consecutive chunks with the same name form one array.
ArrayChunks = Callable[[], Iterable[tuple[str, np.ndarray]]]

_TRAILER = struct.Struct("<QI")  # the index's length, and the CRC-32
_ALIGNMENT = 64
_MAX_ALWAYS_VERIFIED_BYTES = 16 << 20


class ChecksumWriter:
    """A writer of arrays and bytes to `stream`, which keeps the CRC-32 of all that it wrote."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self.crc32 = 0

    def write_bytes(self, content: bytes | memoryview) -> None:
        """Append `content`."""
        self._stream.write(content)
        self.crc32 = zlib.crc32(content, self.crc32)

    def write_array(self, array: np.ndarray) -> None:
        """Append the elements of `array`, in C order."""
        self.write_bytes(np.ascontiguousarray(array).ravel().view(np.uint8).data)

    def write_padding(self, alignment: int) -> None:
        """Append zeros until the stream's offset is a multiple of `alignment` bytes."""
        self.write_bytes(bytes(-self._stream.tell() % alignment))


def load_or_build_arrays(file: Path, make_chunks: ArrayChunks) -> dict[str, np.ndarray]:
    """Return the memory-mapped arrays of `file`, first writing it from `make_chunks` if needed.

    Creates up to two levels of parent directories. Raises `OSError` if the file cannot be written.
    """
    with suppress(OSError, ValueError):
        return _map_arrays(file)
    for directory in (file.parent.parent, file.parent):
        directory.mkdir(exist_ok=True)
    with open(file.with_name(f".{file.name}.lock"), "w") as lock_stream:
        # Under the lock, a fixed staging name is safe, and replaces one that a killed process left.
        unique_part = "" if lock_file(lock_stream.fileno()) else uuid.uuid4().hex
        staging_path = file.with_name(f".{file.name}.{unique_part}draft")
        with suppress(OSError, ValueError):
            return _map_arrays(file)
        try:
            _write_arrays(staging_path, file, make_chunks)
            os.replace(staging_path, file)
        finally:
            staging_path.unlink(missing_ok=True)
    return _map_arrays(file, is_new=True)


def _write_arrays(staging_path: Path, file: Path, make_chunks: ArrayChunks) -> None:
    """Write the chunks to `staging_path`, with the identity of their final path `file`."""
    array_specs = dict[str, list[Any]]()  # name -> [dtype, element count, byte offset]
    with open(staging_path, "wb") as stream:
        writer = ChecksumWriter(stream)
        for name, chunk in make_chunks():
            if name not in array_specs:
                writer.write_padding(_ALIGNMENT)
                array_specs[name] = [chunk.dtype.str, 0, stream.tell()]
            array_specs[name][1] += chunk.size
            writer.write_array(chunk)
        index = json.dumps([_get_file_identity(file), array_specs]).encode()
        writer.write_bytes(index)
        stream.write(_TRAILER.pack(len(index), writer.crc32))
        stream.flush()
        # A crash must not leave a file that is recorded as verified but was never written.
        if stream.tell() > _MAX_ALWAYS_VERIFIED_BYTES:
            os.fsync(stream.fileno())


def _get_file_identity(file: Path) -> str:
    """Return the identity stored in `file`, which detects a valid file of another graph."""
    return f"{file.parent.name}/{file.name}"


def _map_arrays(file: Path, is_new: bool = False) -> dict[str, np.ndarray]:
    """Memory-map and return the arrays of `file`. Raises `ValueError` if it is corrupt.

    `is_new` skips the checksum of a file that this process has just written.
    """
    with open(file, "rb") as stream:
        content = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        status = os.fstat(stream.fileno())
    if (end := len(content) - _TRAILER.size) < 0:
        raise ValueError(f"{file} is truncated")
    index_size, crc32 = _TRAILER.unpack(content[end:])
    version_token = b"%d %d %d %d" % (crc32, status.st_ino, status.st_mtime_ns, status.st_ctime_ns)
    token_file = file.with_name(f".{file.name}.checked")
    verified_token = b""
    with suppress(OSError):
        verified_token = token_file.read_bytes()
    if verified_token != version_token or end <= _MAX_ALWAYS_VERIFIED_BYTES:
        if not is_new and zlib.crc32(memoryview(content)[:end]) != crc32:
            raise ValueError(f"{file} does not match its checksum")
        with suppress(OSError):
            if end > _MAX_ALWAYS_VERIFIED_BYTES:
                token_file.write_bytes(version_token)
    identity, array_specs = json.loads(content[end - index_size : end])
    if identity != _get_file_identity(file):
        raise ValueError(f"{file} was written as {identity}")
    return {name: np.frombuffer(content, *spec) for name, spec in array_specs.items()}

"""Spill an item's arrays to a file as raw bytes, for another task to restore.

The rest of the item is a small pickled header, which is sent with the tasks. So this module never
unpickles a file.
"""

import io
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Literal, NamedTuple

import numpy as np

from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import require_shared_path

_ALIGNMENT = 64
_MIN_MAPPED_BYTES = 1 << 20


class SpilledItem(NamedTuple):
    """An item pickled without its large arrays, and the extents of those in a file."""

    header: bytes
    file_name: str
    extents: list[tuple[int, int, bool]]  # each array's start and size, and whether it is read-only

    def restore_item(
        self, directory: Location, map_read_only: bool = False, copy_on_write: bool = False
    ) -> Any:
        """Return the item, with its arrays read from the spill file in `directory`.

        `map_read_only` memory-maps the read-only arrays, and requires a local file. `copy_on_write`
        memory-maps all large arrays if the file is local.
        """
        buffers: list[np.ndarray] = []
        if self.extents:
            with (file := directory / self.file_name).open() as stream:
                for start, size, is_read_only in self.extents:
                    if (map_read_only and is_read_only) or (
                        copy_on_write and file.is_local and size > _MIN_MAPPED_BYTES
                    ):
                        mode: Literal["r", "c"] = "r" if is_read_only else "c"
                        buffers.append(np.memmap(file.path, np.uint8, mode, start, size))
                        continue
                    stream.seek(start)
                    buffers.append(np.empty(size, np.uint8))
                    if stream.readinto(buffers[-1]) != size:
                        raise OSError(f"{file} is truncated")
        return pickle.loads(self.header, buffers=buffers)


def spill_item(directory: Location, item: object) -> SpilledItem:
    """Spill one item, from a task, to a `directory` that the driver has created."""
    require_shared_path(directory)
    return dict(spill_items(directory, [(0, item)]))[0]


class _ContiguousPickler(pickle.Pickler):
    """A pickler that copies strided views, which would otherwise be pickled in-band."""

    def reducer_override(self, value: Any) -> Any:
        """Reduce a non-contiguous array as a contiguous copy, and anything else as usual."""
        if isinstance(value, np.ndarray) and not value.flags.forc:
            return np.ascontiguousarray(value).__reduce_ex__(5)
        return NotImplemented


def spill_items(
    directory: Location,
    items: Iterable[tuple[int, Any]],
    min_bytes: int = 256,
    only_key: int | None = None,
    open_file: Callable[[Location], AbstractContextManager[Any]] = Location.open_output_stream,
    file_prefix: str = "",
) -> Iterator[tuple[int, Any]]:
    """Spill one task's (key, item) pairs to one file, and yield (key, `SpilledItem`) pairs.

    Arrays under `min_bytes` stay in the header. With `only_key`, items of other keys pass through
    unspilled. A read-only array is written once, however many items hold it. The file is complete
    once the iterator is exhausted, and is read only if the task succeeds.
    """
    file_name = file_prefix + uuid.uuid4().hex
    stream = None
    file_size = 0
    extents = list[tuple[int, int, bool]]()
    # (address, size) -> (file offset, array). The reference prevents reuse of the address.
    written: dict[tuple[int, int], tuple[int, memoryview]] = {}

    def should_stay_inline(buffer: pickle.PickleBuffer) -> bool:
        """Return True for a small `buffer`. Otherwise, write it and record its extent."""
        nonlocal stream, file_size
        array = buffer.raw()
        if array.nbytes < min_bytes:
            return True
        address = (np.frombuffer(array, np.uint8).ctypes.data, array.nbytes)
        start = file_size
        if array.readonly:
            start = written.setdefault(address, (file_size, array))[0]
        if start == file_size:
            stream = stream or stack.enter_context(
                open_file(directory.make_directory() / file_name)
            )
            file_size += stream.write(array) + stream.write(bytes(-array.nbytes % _ALIGNMENT))
        extents.append((start, array.nbytes, array.readonly))
        return False

    with ExitStack() as stack:
        for key, item in items:
            if only_key in (None, key):
                header = io.BytesIO()
                _ContiguousPickler(header, 5, buffer_callback=should_stay_inline).dump(item)
                item = SpilledItem(header.getvalue(), file_name, extents)
                extents = []
            yield key, item

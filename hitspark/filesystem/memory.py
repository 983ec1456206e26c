"""A file system in this process's memory, for the store of a small or an updated open graph."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

import pyarrow as pa
from pyarrow import fs

from hitspark.filesystem.files import Location

MEMORY_PREFIX = "memory:"


def create_memory_directory() -> Location:
    """Return an empty directory in a new file system, which is pickled with its files."""
    return Location(fs.PyFileSystem(_MemoryHandler()), "/graph", MEMORY_PREFIX).make_directory()


def is_in_memory(location: Location) -> bool:
    """Return whether `location` is in a directory from `create_memory_directory`."""
    return isinstance(getattr(location.filesystem, "handler", None), _MemoryHandler)


class _OutputBuffer(io.BytesIO):
    """A stream that passes its content to `save` when it is closed."""

    def __init__(self, save: Callable[[bytes], None]) -> None:
        super().__init__()
        self._save = save

    def close(self) -> None:
        if not self.closed:
            self._save(self.getvalue())
        super().close()


class _MemoryHandler(fs.FileSystemHandler):
    """The operations of PyArrow's file system interface that `Location` uses."""

    def __init__(self) -> None:
        self._entries: dict[str, bytes | None] = {}  # a directory has None

    def get_type_name(self) -> str:
        return "memory"

    def normalize_path(self, path: str) -> str:
        return path

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        return list(map(self._describe_entry, paths))

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        paths = self._list_descendants(selector.base_dir)
        depth = selector.base_dir.count("/") + 1
        return self.get_file_info([p for p in paths if selector.recursive or p.count("/") == depth])

    def create_dir(self, path: str, recursive: bool) -> None:
        while path:
            self._entries.setdefault(path, None)
            path = path.rpartition("/")[0]

    def delete_dir(self, path: str) -> None:
        for descendant in [*self._list_descendants(path), path]:
            self.delete_file(descendant)

    def delete_file(self, path: str) -> None:
        self._entries.pop(path, None)

    def move(self, source: str, destination: str) -> None:
        self._entries[destination] = self._entries.pop(source)

    def open_input_file(self, path: str) -> pa.NativeFile:
        if (content := self._entries.get(path)) is None:
            raise FileNotFoundError(path)
        return pa.BufferReader(content)

    def open_output_stream(self, path: str, metadata: Any) -> pa.NativeFile:
        return pa.PythonFile(_OutputBuffer(partial(self._entries.__setitem__, path)), "w")

    def _reject_operation(self, *_: Any) -> None:
        raise NotImplementedError

    open_input_stream = open_input_file
    copy_file = open_append_stream = _reject_operation
    delete_dir_contents = delete_root_dir_contents = _reject_operation

    def _describe_entry(self, path: str) -> fs.FileInfo:
        """Return the type and the size of `path`."""
        if (content := self._entries.get(path)) is not None:
            return fs.FileInfo(path, fs.FileType.File, size=len(content))
        exists = path in self._entries
        return fs.FileInfo(path, fs.FileType.Directory if exists else fs.FileType.NotFound)

    def _list_descendants(self, directory: str) -> list[str]:
        """Return the paths under `directory`."""
        return [path for path in list(self._entries) if path.startswith(f"{directory}/")]

"""Arrays derived from a store, which are built once and then shared by its tasks.

In the process that opened the store they stay in memory for the store's lifetime, and adjacency
arrays may be memory-mapped from its directory `derived`. A store that is sent to Spark's workers
caches them in files on each node's disk, which the workers memory-map. Those files are keyed by the
store's fingerprint, so a replaced store never reads them. Spark deletes them with the application.
"""

import os
import shutil
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from hitspark.filesystem.array_files import ArrayChunks, load_or_build_arrays
from hitspark.filesystem.locks import lock_file
from hitspark.filesystem.scratch import get_executor_directory
from hitspark.kernels.jit import as_read_only
from hitspark.logs import log
from hitspark.runners.protocol import Runner, run_tasks

NamedArrays = Mapping[str, np.ndarray | pa.Array]

_MAX_CACHED_STORES = 4
_mapped_files: dict[Path, NamedArrays] = {}


class ArrayCache(Protocol):
    """A cache of the arrays that are derived from one store."""

    def get_arrays(self, name: str, build: Callable[[], NamedArrays]) -> NamedArrays:
        """Return the flat, read-only arrays under `name`. One task builds them; the others wait."""

    def get_persisted_arrays(self, name: str, chunks: ArrayChunks) -> NamedArrays:
        """Return arrays like `get_arrays`, and try to save them in the store if on the driver."""

    def __contains__(self, name: str) -> bool:
        """Return whether this process has already loaded the entry `name`."""

    def get_or_create[T](self, name: str, factory: Callable[[], T]) -> T:
        """Return any object under `name`. Only the process that opened the store caches it."""

    def acquire_workspace[T](
        self, name: str, factory: Callable[[], T]
    ) -> AbstractContextManager[T]:
        """Provide a workspace for one task's exclusive use. An earlier task may have used it."""

    def clear(self) -> None:
        """Remove all entries."""


def evict_cache(runner: Runner, cache: ArrayCache) -> None:
    """Clear `cache` on the driver, and on every node that one round of tasks reaches."""
    cache.clear()
    tasks_per_core = 1 if runner.is_local else 2  # more tasks are likelier to reach every node
    run_tasks(runner, range(runner.core_count * tasks_per_core), lambda _: cache.clear())


class MemoryCache:
    """An ArrayCache in this process's memory, which is pickled as a NodeCache.

    Persisted arrays are saved under `directory`, unless that is None or unwritable.
    """

    def __init__(self, fingerprint: str, directory: Path | None = None) -> None:
        self._fingerprint = fingerprint
        self._directory = directory
        self._entries: dict[str, Any] = {}
        self._locks: dict[tuple[int, str], threading.Lock] = {}
        self._workspace_pool: dict[str, list[Any]] = {}

    def __reduce__(self) -> tuple[type[NodeCache], tuple[str]]:
        return NodeCache, (self._fingerprint,)

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def get_arrays(self, name: str, build: Callable[[], NamedArrays]) -> NamedArrays:
        return self.get_or_create(
            name, lambda: {key: _freeze_array(array) for key, array in build().items()}
        )

    def get_persisted_arrays(self, name: str, chunks: ArrayChunks) -> NamedArrays:
        def load_arrays() -> NamedArrays:
            if directory := self._directory:
                try:
                    return load_or_build_arrays(directory / name, chunks)
                except OSError as error:
                    self._directory = None
                    log.info(
                        f"the adjacency arrays stay in memory, since {directory.parent} is not "
                        f"writable ({error.strerror})"
                    )
            return concatenate_chunks(chunks)

        return self.get_arrays(name, load_arrays)

    def get_or_create[T](self, name: str, factory: Callable[[], T]) -> T:
        if name not in self._entries:
            # Locks are per process: a fork copies a held lock, but not the thread that holds it.
            with self._locks.setdefault((os.getpid(), name), threading.Lock()):
                if name not in self._entries:
                    self._entries[name] = factory()
        return self._entries[name]

    @contextmanager
    def acquire_workspace[T](self, name: str, factory: Callable[[], T]) -> Iterator[T]:
        pool = self._workspace_pool.setdefault(name, [])
        try:
            workspace = pool.pop()
        except IndexError:
            workspace = factory()
        yield workspace
        pool.append(workspace)  # skipped after an exception, which may leave it inconsistent

    def clear(self) -> None:
        self._entries.clear()
        self._workspace_pool.clear()


def concatenate_chunks(chunks: ArrayChunks) -> NamedArrays:
    """Return one array per name, from consecutive (name, chunk) pairs of `chunks()`."""
    arrays = {}
    for name, group in groupby(chunks(), itemgetter(0)):
        group_chunks = [chunk for _, chunk in group]
        arrays[name] = np.concatenate(group_chunks) if len(group_chunks) > 1 else group_chunks[0]
    return arrays


def _freeze_array(array: np.ndarray | pa.Array) -> np.ndarray | pa.Array:
    """Make a NumPy `array` contiguous and read-only, as a memory-mapped one is."""
    return as_read_only(np.ascontiguousarray(array)) if isinstance(array, np.ndarray) else array


class NodeCache:
    """An ArrayCache in files on the node's disk, which all of its workers memory-map."""

    def __init__(self, fingerprint: str) -> None:
        self._fingerprint = fingerprint

    def __contains__(self, name: str) -> bool:
        return _get_cache_root() / self._fingerprint / name in _mapped_files

    def get_arrays(self, name: str, build: Callable[[], NamedArrays]) -> NamedArrays:
        path = _get_cache_root() / self._fingerprint / name
        if path not in _mapped_files:
            _mapped_files[path] = _map_or_build_file(path, build)
            _drop_stale_mappings()
        return _mapped_files[path]

    def get_persisted_arrays(self, name: str, chunks: ArrayChunks) -> NamedArrays:
        return self.get_arrays(name, lambda: concatenate_chunks(chunks))

    def get_or_create[T](self, name: str, factory: Callable[[], T]) -> T:
        return factory()

    def acquire_workspace[T](
        self, name: str, factory: Callable[[], T]
    ) -> AbstractContextManager[T]:
        return nullcontext(factory())

    def clear(self) -> None:
        shutil.rmtree(_get_cache_root() / self._fingerprint, ignore_errors=True)
        _drop_stale_mappings()


def _get_cache_root() -> Path:
    """Return this node's cache directory, which has a subdirectory per store."""
    return get_executor_directory() / "hitspark-cache"


def _map_or_build_file(path: Path, build: Callable[[], NamedArrays]) -> NamedArrays:
    """Memory-map the arrays in `path`, first writing the result of `build` if it is missing."""
    if not path.parent.exists():
        _evict_oldest_stores()
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(f"{path}.lock", "w") as lock:
        lock_file(lock.fileno())
        if not path.exists():
            staging_path = f"{path}.{uuid.uuid4().hex}"
            _write_arrays(
                staging_path, build()
            )  # renamed atomically, in case file locks do not work
            os.replace(staging_path, path)
        row = pa.ipc.open_file(pa.memory_map(str(path))).get_batch(0)
    return {
        field.name: column.values.to_numpy() if field.metadata else column.values
        for field, column in zip(row.schema, row.columns, strict=True)
    }


def _write_arrays(path: str, arrays: NamedArrays) -> None:
    """Write `arrays` as one Arrow row of lists, which can be memory-mapped without a copy."""
    lists = [
        pa.LargeListArray.from_arrays([0, len(array)], pa.array(array)) for array in arrays.values()
    ]
    schema = pa.schema(
        pa.field(
            name, column.type, metadata={"numpy": ""} if isinstance(array, np.ndarray) else None
        )
        for (name, array), column in zip(arrays.items(), lists, strict=True)
    )
    with pa.ipc.new_file(path, schema) as file:
        file.write_batch(pa.record_batch(lists, schema=schema))


def _evict_oldest_stores() -> None:
    """Delete the oldest stores' directories, leaving capacity for one more store."""
    with suppress(FileNotFoundError):  # nothing cached yet, or another worker is clearing too
        for directory in sorted(_get_cache_root().iterdir(), key=os.path.getmtime)[
            : 1 - _MAX_CACHED_STORES
        ]:
            shutil.rmtree(directory, ignore_errors=True)


def _drop_stale_mappings() -> None:
    """Drop this process's mappings of files that no longer exist."""
    for path in [path for path in _mapped_files if not path.exists()]:
        del _mapped_files[path]

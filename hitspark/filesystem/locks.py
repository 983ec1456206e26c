"""File locks that are released at process exit, and a single-writer lock for a directory.

Each lock is on a regular file that is open for writing, since only that works across NFS hosts.
Windows and object stores have no such locks, and each function documents its fallback.
"""

import glob
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pyarrow import fs

from hitspark.errors import HitsparkError
from hitspark.filesystem.files import Location

_SECONDS_UNTIL_STALE = 3600  # an older marker file is assumed to be from a killed writer
_LOCK_FILE = ".hitspark-claim"
_PENDING_LOCK_FILE = ".hitspark-claiming"


def lock_file(descriptor: int, wait: bool = True) -> bool:
    """Lock the open file `descriptor` exclusively, and return whether that succeeded.

    Returns False where locks are unsupported, or if another process holds it and `wait` is False.
    """
    with suppress(ImportError, OSError):
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        return True
    return False


def lock_directory(path: str) -> list[int]:
    """Lock the new directory `path`, and delete unlocked siblings that killed processes left.

    `path` ends in a dash and random hexadecimal digits, and a sibling differs only in those digits.
    Returns the file descriptors that hold the lock.
    """
    descriptors = []
    stem, _, digits = path.rpartition("-")
    with suppress(OSError):  # where locks do not work, old directories stay
        # The file is renamed only once it is locked, so it never appears abandoned.
        descriptors.append(os.open(f"{path}/{_PENDING_LOCK_FILE}", os.O_RDWR | os.O_CREAT, 0o666))
        if lock_file(descriptors[0]):
            os.rename(f"{path}/{_PENDING_LOCK_FILE}", f"{path}/{_LOCK_FILE}")
            for other_path in set(glob.glob(f"{glob.escape(stem)}-{'[0-9a-f]' * len(digits)}")) - {
                path
            }:
                with suppress(OSError):  # another user's, or already deleted
                    _delete_if_abandoned(other_path)
    return descriptors


def _delete_if_abandoned(directory: str) -> None:
    """Delete `directory` if it has a lock file that no process holds."""
    # Without a lock file, it may be about to be locked. A ".old" backup may be the only copy.
    names = os.listdir(directory)
    if _LOCK_FILE not in names or any(name.endswith(".old") for name in names):
        return
    descriptor = os.open(f"{directory}/{_LOCK_FILE}", os.O_RDWR)
    try:
        is_abandoned = lock_file(descriptor, wait=False)
    finally:
        os.close(descriptor)
    if is_abandoned:
        shutil.rmtree(directory, ignore_errors=True)


def _acquire_lock_file(path: str) -> int | None:
    """Wait for the lock on `path`, and return its descriptor, or None if locks are unsupported.

    Each holder deletes the file on release, so the lock is retried if the file was replaced.
    """
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        if not lock_file(descriptor):
            os.close(descriptor)
            with suppress(FileNotFoundError):
                os.unlink(path)
            return None
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return descriptor
        os.close(descriptor)  # its holder deleted it while we waited


@contextmanager
def acquire_writer_lock(location: Location) -> Iterator[None]:
    """Hold the exclusive right to replace `location`, waiting for it where file locks work.

    Elsewhere, each writer creates a marker file, and raises `HitsparkError` if it sees a recent
    marker of another writer.
    """
    if location.is_local and os.name == "posix":
        directory, name = os.path.split(os.path.realpath(location.path))
        path = f"{directory}/.{name[:200]}.lock"  # truncated to fit the limit on file names
        if (descriptor := _acquire_lock_file(path)) is not None:
            try:
                yield
                return
            finally:
                os.unlink(path)
                os.close(descriptor)
    stem = f".{location.name}.writer-"
    marker = location.parent / f"{stem}{uuid.uuid4().hex}"
    marker.open_output_stream().close()
    try:
        for entry in location.filesystem.get_file_info(fs.FileSelector(location.parent.path)):
            if entry.base_name.startswith(stem) and entry.base_name != marker.name:
                other_path = location.parent / entry.base_name
                if not entry.mtime or time.time() - entry.mtime.timestamp() < _SECONDS_UNTIL_STALE:
                    raise HitsparkError(
                        f"another run is replacing {location}, so nothing was added; run this "
                        f"again. If that run was killed, first delete {other_path}, or wait an hour"
                    )
                other_path.remove_if_exists()
        yield
    finally:
        marker.remove_if_exists()

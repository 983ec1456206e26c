"""Atomic outputs, which replace only an earlier output of the same kind."""

import ctypes
import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from hitspark.errors import HitsparkError, InputError, format_option
from hitspark.filesystem import remote
from hitspark.filesystem.files import Location, is_staging_name
from hitspark.filesystem.locks import lock_directory

# Linux's constants for renameat2.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
# As on Windows, and on mounts of object stores. A full or failing disk is none of these.
_SYNC_UNSUPPORTED_ERRNOS = errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOSYS, errno.ENOTSUP


class OutputExistsError(InputError):
    """The destination already has an output, and `overwrite` is not set."""


@dataclass(frozen=True)
class AtomicOutput:
    """The destination of a file, or of a directory whose `marker_file` marks it as complete."""

    location: Location
    overwrite: bool
    description: str  # for messages, such as "a CSV file"
    marker_file: str | None = None
    is_own_file: Callable[[str], object] = bool  # whether a file name belongs to this kind

    def check_writable(self) -> None:
        """Raise `InputError` if the output could not be published at `location`."""
        destination = self.location
        if not destination.exists():
            return
        file_sizes = destination.list_file_sizes() if destination.is_directory() else None
        if file_sizes == {} and self.marker_file:
            return
        if file_sizes is not None and not (
            self.marker_file and all(map(self._is_output_file, file_sizes))
        ):
            raise InputError(
                f"{destination} already exists and is not {self.description}, so even "
                f"{format_option('overwrite', True)} leaves it "
                "alone; choose another path"
            )
        if not self.overwrite:
            raise self._make_exists_error()

    def _is_output_file(self, name: str) -> bool:
        """Return whether the file `name` in an existing directory may be replaced."""
        return bool(self.is_own_file(name)) or is_staging_name(name) or name == remote.PENDING_FILE

    def _make_exists_error(self) -> InputError:
        """Return the error for an existing output without `overwrite`."""
        return OutputExistsError(
            f"{self.location} already exists; "
            f"add {format_option('overwrite', True)} or choose another path"
        )

    @contextmanager
    def stage_write(self) -> Iterator[Location]:
        """Yield a hidden staging path, and publish its content if the body succeeds."""
        self.check_writable()
        destination = self.location
        if destination.is_local:
            destination = Location.from_path(os.path.realpath(destination.path))
        staging_directory = destination.make_staging_path()
        try:
            staging_directory.make_directory()
        except OSError as error:
            raise InputError(f"cannot write to {destination.parent}: {error}") from None
        lock_descriptors = lock_directory(staging_directory.path) if destination.is_local else []
        is_only_copy = False
        try:
            staging_path = staging_directory / destination.name
            yield staging_path.make_directory() if self.marker_file else staging_path
            self.check_writable()
            if self.marker_file:
                _delete_staging_files(staging_path)
            if destination.is_local:
                # The old output is deleted with the staging directory, so sync the new one first.
                _sync_tree(staging_path.path)
                self._publish_local(staging_path.path, destination.path)
                _sync_path(destination.parent.path)
            else:
                is_only_copy = True
                self._publish_remote(staging_path, destination)
                is_only_copy = False
        finally:
            for (
                descriptor
            ) in lock_descriptors:  # first, since NFS cannot delete a file that is open
                os.close(descriptor)
            if not is_only_copy:
                staging_directory.remove_if_exists()

    def _publish_local(self, staging_path: str, destination: str) -> None:
        """Move `staging_path` to `destination` atomically, on a local file system."""
        if self.overwrite and os.path.exists(destination):
            if self.marker_file:
                _swap_directories(staging_path, destination)
            else:
                os.replace(staging_path, destination)
            return
        try:
            # Both calls fail, rather than replace, if another writer published first.
            if self.marker_file:
                os.rename(staging_path, destination)
            else:
                os.link(staging_path, destination)
        except OSError as error:
            if error.errno in (errno.EEXIST, errno.ENOTEMPTY):
                raise self._make_exists_error() from None
            os.rename(staging_path, destination)  # a file system without hard links

    def _publish_remote(self, staging_path: Location, destination: Location) -> None:
        """Move `staging_path` to `destination`, on a remote file system."""
        try:
            if self.marker_file:
                remote.publish_directory(staging_path, destination, self.marker_file)
            else:
                staging_path.move(destination)
        except OSError as error:
            raise HitsparkError(
                f"the work is done, but moving it to {destination} failed ({error}); "
                f"what was not moved is kept in {staging_path}"
            ) from error


def _delete_staging_files(directory: Location) -> None:
    """Delete the staging files that killed or duplicate task attempts left in `directory`."""
    for name in filter(is_staging_name, directory.list_file_sizes()):
        (directory / name).remove_if_exists()


def _sync_tree(path: str) -> None:
    """Sync `path` and everything under it to disk, children first."""
    for directory, _, names in os.walk(path, topdown=False):
        for name in names:
            _sync_path(os.path.join(directory, name))
        if directory != path:
            _sync_path(directory)
    _sync_path(path)


def _sync_path(path: str) -> None:
    """Call fsync on the file or directory `path`, unless the file system does not support it."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _SYNC_UNSUPPORTED_ERRNOS:
            raise


def _swap_directories(staging_path: str, destination: str) -> None:
    """Replace `destination`: atomically on Linux, and otherwise via a backup name."""
    renameat2 = sys.platform == "linux" and getattr(ctypes.CDLL(None), "renameat2", None)
    arguments = (_AT_FDCWD, os.fsencode(staging_path), _AT_FDCWD, os.fsencode(destination))
    if renameat2 and renameat2(*arguments, _RENAME_EXCHANGE) == 0:
        return
    os.rename(destination, staging_path + ".old")
    try:
        os.rename(staging_path, destination)
    except BaseException:
        os.rename(staging_path + ".old", destination)
        raise

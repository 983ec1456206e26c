"""Scratch space that the driver and its tasks share."""

import atexit
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from hitspark.errors import InputError, format_option, uses_cli_flags
from hitspark.filesystem.files import Location
from hitspark.filesystem.locks import lock_directory

SCRATCH_SETTING = "spark.hitspark.scratch"
SCRATCH_VARIABLE = "HITSPARK_SCRATCH"


def make_scratch_path(root: Location) -> Location:
    """Return a unique directory path under `root`, without creating it."""
    return root / f"hitspark-{uuid.uuid4().hex[:12]}"


@cache
def get_private_root() -> Location:
    """Return a directory that only this user can read, and that is deleted at process exit.

    If the process is killed, the next process that creates such a directory deletes it.
    """
    root = Location.from_path(tempfile.gettempdir()) / f"hitspark-private-{uuid.uuid4().hex}"
    os.mkdir(root.path, 0o700)
    lock_directory(root.path)
    atexit.register(remove_if_owner, root, os.getpid())
    return root


def get_executor_directory() -> Path:
    """Return an executor-local directory, which Spark deletes with the application."""
    local_directories = os.environ.get("SPARK_LOCAL_DIRS")  # which a sandbox may hide
    return Path(local_directories.split(",")[0] if local_directories else get_private_root().path)


def remove_if_owner(directory: Location, owner_pid: int) -> None:
    """Delete `directory` only in process `owner_pid`, as forks inherit exit handlers."""
    if os.getpid() == owner_pid:
        directory.remove_if_exists()


@contextmanager
def create_temporary_directory(location: Location) -> Iterator[Location]:
    """Create and yield the directory `location`, and delete it afterwards."""
    try:
        yield location.make_directory()
    finally:
        location.remove_if_exists()


def require_shared_path(location: Location) -> None:
    """Raise `InputError` if `location`, which exists on another machine, is not visible here."""
    if not location.exists():
        raise InputError(
            f"the executors cannot see {location}; keep inputs and stores on storage that all "
            f"machines share, and {format_scratch_hint('there')}"
        )


def require_disk_space(location: Location, byte_count: float, description: str) -> None:
    """Raise `InputError` if a local `location` has fewer than `byte_count` bytes free.

    `description` names the data in the message.
    """
    if not location.is_local:
        return
    directory = next(
        path for path in (Path(location.path), *Path(location.path).parents) if path.exists()
    )
    if (free_bytes := shutil.disk_usage(directory).free) < byte_count:
        raise InputError(
            f"{description} would take at least {byte_count / 1e9:,.1f} GB, and {directory} has "
            f"{free_bytes / 1e9:,.1f} GB free; free some space, or "
            f"{format_scratch_hint('on a larger disk')}"
        )


def format_scratch_hint(requirement: str = "that all machines share") -> str:
    """Return the hint on how to set a scratch directory that meets `requirement`."""
    settings = f"{SCRATCH_VARIABLE} or {SCRATCH_SETTING}"
    if uses_cli_flags.get():
        settings = f"{format_option('scratch')}, {settings}"
    return f"name a directory {requirement} with {settings}"

"""The cores and memory available to this process, including cgroup limits."""

import ctypes
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_PROC_SELF = Path("/proc/self")
_FALLBACK_MEMORY_BYTES = 8 << 30  # on Windows


@cache
def get_machine_memory() -> int:
    """Return the physical memory or the lowest cgroup limit, whichever is smaller, in bytes."""
    if not hasattr(os, "sysconf"):
        return _FALLBACK_MEMORY_BYTES
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for directory in _iter_cgroup_directories("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # no such file, or no limit
                limits.append(int((directory / name).read_text()))
    return min(limits)


def get_array_memory_budget() -> int:
    """Return the bytes that this process's tasks may use for arrays."""
    return get_machine_memory() // 4


@cache
def get_core_count() -> int:
    """Return the number of usable cores, given the CPU affinity and any cgroup quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for directory in _iter_cgroup_directories("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(
                    int, " ".join((directory / name).read_text() for name in names).split()
                )
                limits.append(math.ceil(quota / period) if quota > 0 else None)
    return min(filter(None, limits), default=1)


def _iter_cgroup_directories(controller: str) -> Iterator[Path]:
    """Yield the directories of this process's cgroup and its ancestors, which may set limits."""
    paths = {}
    for _, controllers, path in (line.split(":", 2) for line in _read_proc_lines("cgroup")):
        if controller in controllers.split(",") or not controllers:
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for mount, _, filesystem_fields in (
        line.partition(" - ") for line in _read_proc_lines("mountinfo")
    ):
        root, mount_point = mount.split()[3:5]
        (filesystem_type, *_, options) = filesystem_fields.split()
        if filesystem_type in paths and (
            filesystem_type == "cgroup2" or controller in options.split(",")
        ):
            # A container sees only its own subtree, whose full path may be the mount's root.
            relative_parts = (
                paths[filesystem_type].relative_to(root).parts
                if paths[filesystem_type].is_relative_to(root)
                else ()
            )
            yield from (
                Path(mount_point, *relative_parts[:depth])
                for depth in range(len(relative_parts) + 1)
            )


def _read_proc_lines(name: str) -> list[str]:
    """Return the lines of /proc/self/`name`, or an empty list if it is unreadable."""
    with suppress(OSError):
        return os.fsdecode((_PROC_SELF / name).read_bytes()).split("\n")[:-1]
    return []


def release_free_memory() -> None:
    """Return to the system the memory that Arrow's and glibc's allocators retain for reuse."""
    import pyarrow as pa

    pa.default_memory_pool().release_unused()
    with suppress(AttributeError, OSError, TypeError):  # another C library
        ctypes.CDLL(None).malloc_trim(0)

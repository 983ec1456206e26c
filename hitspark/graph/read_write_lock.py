"""A lock that many readers or one writer hold."""

import os
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager


class ReadWriteLock:
    """A lock that is not reentrant. A waiting writer blocks new readers, so it cannot starve."""

    def __init__(self) -> None:
        self._reset()
        _locks.add(self)

    def _reset(self) -> None:
        """Make the lock free."""
        self._entry_lock = threading.Lock()  # a writer holds it throughout
        self._condition = threading.Condition(threading.Lock())
        self._reader_count = 0

    @contextmanager
    def acquire_shared(self) -> Iterator[None]:
        """Hold the lock as one of any number of readers."""
        with self._entry_lock, self._condition:
            self._reader_count += 1
        try:
            yield
        finally:
            with self._condition:
                self._reader_count -= 1
                self._condition.notify()

    @contextmanager
    def acquire_exclusive(self) -> Iterator[None]:
        """Hold the lock alone."""
        with self._entry_lock:
            if self._reader_count:  # it can only fall now
                with self._condition:
                    self._condition.wait_for(lambda: not self._reader_count)
            yield


_locks = weakref.WeakSet[ReadWriteLock]()
_forking = threading.local()


def _exclude_writers() -> None:
    """Wait for the running updates, so that a forked child never copies half of one."""
    _forking.entry_locks = [lock._entry_lock for lock in sorted(_locks, key=id)]
    for entry_lock in _forking.entry_locks:
        entry_lock.acquire()


def _admit_writers() -> None:
    """Undo `_exclude_writers` in the parent."""
    for entry_lock in _forking.entry_locks:
        entry_lock.release()


def _reset_locks() -> None:
    """Free every lock in the child, which lacks the threads that held them."""
    for lock in _locks:
        lock._reset()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_exclude_writers, after_in_parent=_admit_writers, after_in_child=_reset_locks
    )

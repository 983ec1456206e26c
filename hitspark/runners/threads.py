"""Running tasks on threads that Ctrl-C can interrupt.

concurrent.futures cannot stop a task that has begun, and waits for it even when Python exits.
"""

import contextvars
import ctypes
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

from hitspark.runners.machine import get_core_count

_STOP_TIMEOUT_SECONDS = 0.5
_POLL_INTERVAL_SECONDS = 0.05


def map_on_threads[T](task: Callable[[int], T], task_count: int, thread_count: int) -> list[T]:
    """Return `task(index)` for each index below `task_count`, using up to `thread_count` threads.

    After a failure no more tasks start, and the exception with the lowest index is raised.
    """
    if min(task_count, thread_count) <= 1:
        return list(map(task, range(task_count)))
    indices = iter(range(task_count))
    results = dict[int, T]()
    failures: dict[int, BaseException] = {}
    finished_workers = threading.Semaphore(0)

    def run_worker() -> None:
        with suppress(KeyboardInterrupt):
            while not failures and (index := next(indices, None)) is not None:
                try:
                    results[index] = task(index)
                except BaseException as failure:
                    failures[index] = failure
            finished_workers.release()

    workers = [
        threading.Thread(target=contextvars.copy_context().run, args=(run_worker,), daemon=True)
        for _ in range(min(task_count, thread_count))
    ]
    try:
        for worker in workers:
            worker.start()
        for _ in workers:
            # An interrupted join() would mark its thread as stopped. A wait with no timeout would
            # miss a signal that came just before it, or that went to another thread.
            while not finished_workers.acquire(timeout=_POLL_INTERVAL_SECONDS):
                pass
    except BaseException as interruption:
        failures[-1] = interruption
        _interrupt_threads(workers)
        raise
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(task_count)]


def run_two_tasks[T](task: Callable[[int], T]) -> tuple[T, T]:
    """Return `task(0)` and `task(1)`, computed concurrently if the helper thread is free.

    It starts no thread, so it suits tasks of a millisecond. The helper cannot be interrupted.
    """
    if get_core_count() == 1:
        return task(0), task(1)
    future = _get_helper_pool(os.getpid()).submit(contextvars.copy_context().run, task, 1)
    return task(0), task(1) if future.cancel() else future.result()


@cache
def _get_helper_pool(_process_id: int) -> ThreadPoolExecutor:
    """Return the helper thread of a process. A forked child needs its own."""
    return ThreadPoolExecutor(1, "hitspark-helper")


def _interrupt_threads(workers: list[threading.Thread]) -> None:
    """Raise KeyboardInterrupt in each of `workers`, and wait briefly for them to stop.

    A thread in a long kernel may outlive the timeout. It gets the exception when the kernel
    returns, so it writes nothing more.
    """
    running = [worker for worker in workers if worker.is_alive()]
    for worker in running:
        thread_id = ctypes.c_ulong(worker.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread_id, ctypes.py_object(KeyboardInterrupt))
    deadline = time.monotonic() + _STOP_TIMEOUT_SECONDS
    for worker in running:
        worker.join(max(deadline - time.monotonic(), 0))

"""A one-time notice that the kernels are being JIT-compiled, logged only if that is slow."""

import threading
import time
from collections.abc import Callable

from hitspark.logs import log, log_message

NOTICE_DELAY_SECONDS = 1.5


class _CompileNotice:
    """A timer over the total JIT compilation time, which calls `on_timeout` after the delay.

    It needs no lock, because Numba compiles on one thread at a time.
    """

    def __init__(self) -> None:
        self.is_logged = False
        self._depth = 0
        self._remaining_seconds = NOTICE_DELAY_SECONDS
        # A Spark worker replaces this callback by one that notifies its driver.
        self.on_timeout: Callable[[], None] = self.log_once

    def log_once(self) -> None:
        """Log the notice, unless it has been logged already."""
        if not self.is_logged:
            self.is_logged = True
            log_message(
                "compiling for this machine, which takes some seconds; later calls reuse the code, "
                "and `hitspark compile` does this ahead of time",
                # Without a handler, Python prints only warnings.
                warning_code=None if log.hasHandlers() else "compiling",
            )

    def start_timer(self) -> None:
        """Resume the timer at the start of a compilation. Calls may be nested."""
        self._depth += 1  # compiling a kernel also compiles its callees
        if self._depth == 1:
            self._start_time = time.monotonic()
            self._timer = threading.Timer(self._remaining_seconds, self.on_timeout)
            self._timer.start()

    def stop_timer(self) -> None:
        """Pause the timer at the end of the outermost compilation."""
        self._depth -= 1
        if not self._depth:
            self._timer.cancel()
            self._remaining_seconds -= time.monotonic() - self._start_time


compile_notice = _CompileNotice()

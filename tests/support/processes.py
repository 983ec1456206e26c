"""Helpers to start, poll and kill the subprocesses of tests."""

import os
import re
import shlex
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parents[2]


def read_submit_example(page):
    """Return the arguments of the spark-submit example on the docs page `page`."""
    text = (ROOT / "docs" / page).read_text().replace("\\\n", "")
    (line,) = re.findall(r"^    spark-submit .*", text, re.MULTILINE)
    return shlex.split(line)


def make_environment_without_java():
    """Return a copy of the environment with no JAVA_HOME and no Java on PATH."""
    return {name: value for name, value in os.environ.items() if name != "JAVA_HOME"} | {
        "PATH": str(BIN)
    }


def find_free_port():
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        return server.getsockname()[1]


def wait_until(condition, description, timeout=180):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"timed out after {timeout} s waiting for {description}"
        time.sleep(0.005)


def kill_process_tree(process):
    """Send SIGKILL to `process` and all its descendants."""
    with suppress(psutil.NoSuchProcess):
        root = psutil.Process(process.pid)
        for member in [root, *root.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


class ServerGroup:
    """A context manager that calls `start` on entry and kills `processes` on exit."""

    processes: list

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.stop()
            raise
        return self

    def __exit__(self, *_):
        self.stop()

    def stop(self):
        for process in reversed(self.processes):
            if process.poll() is None:
                kill_process_tree(process)

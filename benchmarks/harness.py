"""Spark sessions, timers, memory tracking and Markdown tables for the benchmarks."""

import ctypes
import logging
import os
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from hitspark.cli.launch import FAST_STARTUP_JVM_SETTINGS
from hitspark.filesystem.files import Location
from hitspark.logs import metadata_log
from hitspark.runners.session import start_session


def tune_allocator():
    """Apply the workers' malloc settings to this process, in which the baselines run.

    Otherwise each temporary array causes new page faults, which on a virtual machine can cost more
    than the arithmetic.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(-3, 1 << 30)  # M_MMAP_THRESHOLD
        mallopt(-1, 2**31 - 1)  # M_TRIM_THRESHOLD


@contextmanager
def open_benchmark_session(heap="1g", sql_peer=False, tune_malloc=True):
    """Yield a local Spark session that is configured like the CLI's, and a temporary directory.

    `sql_peer` omits the fast-startup JVM settings, which would slow down a Spark SQL baseline.
    """
    if tune_malloc:
        tune_allocator()
    with tempfile.TemporaryDirectory() as directory:
        settings = {"spark.driver.memory": heap, "spark.local.dir": f"{directory}/spark"}
        spark = start_session(settings=settings | ({} if sql_peer else FAST_STARTUP_JVM_SETTINGS))
        spark.conf.set("spark.sql.shuffle.partitions", spark.sparkContext.defaultParallelism)
        try:
            yield spark, Path(directory)
        finally:
            spark.stop()


def run_cli(directory, *arguments):
    """Run the CLI in a subprocess, with its scratch space in `directory`, and return stdout."""
    command = [sys.executable, "-m", "hitspark", *map(str, arguments), "--quiet"]
    environment = os.environ | dict.fromkeys(("TMPDIR", "SPARK_LOCAL_DIRS"), str(directory))
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=environment
    ).stdout


def find_data_file(name):
    """Return the path of `name` in HITSPARK_DATA, or print a skip message and return None."""
    if directory := os.environ.get("HITSPARK_DATA"):
        return Path(directory) / name
    print(f"(skipping {name}: HITSPARK_DATA is not set)")
    return None


@contextmanager
def collect_run_metadata():
    """Yield a dict that receives the metadata that a command would write to its run record."""
    metadata, handler = {}, logging.Handler()
    handler.emit = lambda record: metadata.update(record.args)
    metadata_log.addHandler(handler)
    try:
        yield metadata
    finally:
        metadata_log.removeHandler(handler)


def time_call(function):
    """Call `function` once and return (elapsed seconds, result)."""
    start_time = time.perf_counter()
    result = function()
    return time.perf_counter() - start_time, result


def measure_median_seconds(*functions, runs=3):
    """Return each function's median seconds over `runs` interleaved runs, after a warm-up run."""
    rounds = [[time_call(function)[0] for function in functions] for _ in range(runs + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


@contextmanager
def track_peak_memory(roots=None, children_only=False):
    """Yield a dict of the peak RSS in MB: `all` is the sum, and `largest` that of one process.

    It covers the process ids in `roots` (by default this process) and their descendants.
    `children_only` excludes the roots. A shared page counts once in each process that maps it.
    """
    peaks = {"all": 0, "largest": 0}

    def sample_memory():
        sizes = []
        for root in roots or [os.getpid()]:
            with suppress(psutil.Error):
                parent = psutil.Process(root)
                children = parent.children(recursive=True)
                for process in children if children_only else [parent, *children]:
                    with suppress(psutil.Error):
                        sizes.append(process.memory_info().rss >> 20)
        peaks.update(all=max(peaks["all"], sum(sizes)), largest=max([peaks["largest"], *sizes]))

    with poll_in_background(sample_memory, 0.1):
        yield peaks


def measure_directory_bytes(directory):
    """Return the total file size in `directory`, retrying if a file is deleted during the scan."""
    while True:
        with suppress(FileNotFoundError):
            return sum(Location.from_path(directory).list_file_sizes().values())


@contextmanager
def track_peak_scratch(spark):
    """Yield a dict whose `scratch` entry is the peak size of `spark.local.dir` in MB."""
    peak, root = {"scratch": 0}, spark.conf.get("spark.local.dir")

    def sample_scratch():
        peak["scratch"] = max(peak["scratch"], measure_directory_bytes(root) >> 20)

    with poll_in_background(sample_scratch, 0.5):
        yield peak


@contextmanager
def poll_in_background(callback, interval_seconds):
    """Call `callback` every `interval_seconds` on a thread until the context exits."""
    stop_event = threading.Event()

    def poll_until_stopped():
        while not stop_event.wait(interval_seconds):
            callback()

    thread = threading.Thread(target=poll_until_stopped)
    thread.start()
    try:
        yield
    finally:
        stop_event.set()
        thread.join()


def _format_cell(cell):
    """Format a float with three significant digits, and an integer in full."""
    if isinstance(cell, float):
        return f"{float(f'{cell:.3g}'):,g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)


def start_table(*column_names):
    """Print the header of a Markdown table, and return a function that prints a row."""

    def print_row(*cells):
        print("| " + " | ".join(map(_format_cell, cells)) + " |", flush=True)

    print()
    print_row(*column_names)
    print_row(*["---"] * len(column_names))
    return print_row

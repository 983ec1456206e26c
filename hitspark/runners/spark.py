"""The runner for Spark's RDDs: --master, spark-submit, a caller's session, and large graphs."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
from pyspark import SparkContext, TaskContext
from pyspark.sql import DataFrame

from hitspark.errors import InputError
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import (
    SCRATCH_SETTING,
    create_temporary_directory,
    format_scratch_hint,
    make_scratch_path,
)
from hitspark.lazy import cached_property
from hitspark.logs import log_warning
from hitspark.runners import executors, machine
from hitspark.runners.frames import read_tables
from hitspark.runners.placement import Placement
from hitspark.runners.protocol import (
    Broadcast,
    MemoryBudget,
    Partitions,
    ProgressCounter,
    split_evenly,
)
from hitspark.runners.rdds import RddPartitions, is_local_mode, make_driver_scratch_path
from hitspark.runners.workers import ResultSpill

_PROGRESS_FILE_INTERVAL_SECONDS = 0.5
_MAX_PROBE_TASKS = 64


class SparkRunner:
    """A runner whose tasks are the partitions of an RDD."""

    max_result_bytes = 16 << 20

    def __init__(self, context: SparkContext, scratch_root: Location | None = None) -> None:
        self.context = context
        self.is_local = is_local_mode(self.context)
        self._get_setting = self.context.getConf().get
        root_setting = self._get_setting(SCRATCH_SETTING)
        self._configured_root = scratch_root or (
            Location.from_path(root_setting) if root_setting else None
        )

    @property
    def core_count(self) -> int:
        registered_cores = self.context.defaultParallelism
        return (
            registered_cores
            if self.is_local
            else executors.estimate_core_count(self._get_setting, registered_cores)
        )

    @cached_property
    def memory(self) -> MemoryBudget:
        if self.is_local:
            return MemoryBudget(2 * machine.get_array_memory_budget(), self.core_count)
        return executors.estimate_memory_budget(self._get_setting, self._probe)

    @cached_property
    def _probe(self) -> executors.ExecutorProbe:
        return executors.inspect_executors(
            self, min(self.context.defaultParallelism, _MAX_PROBE_TASKS)
        )

    @property
    def has_shared_scratch(self) -> bool:
        return self.is_local or self._probe.has_shared_scratch

    def check_scratch(self) -> None:
        """Raise InputError if the configured scratch space is unshared; warn if the default is."""
        if self.has_shared_scratch:
            return
        if self._configured_root:
            raise executors.make_unshared_scratch_error(self.make_scratch_path())
        log_warning(
            "no-shared-scratch",
            "the executors share no scratch space with the driver, which only short jobs on a "
            f"prepared store can do without; {format_scratch_hint()}",
        )

    def parallelize[T](
        self, items: Sequence[T], tasks: int | None = None, *, pinned: bool = False
    ) -> Partitions[T]:
        chunks = split_evenly(items, tasks)
        rdd = self.context.parallelize(chunks, len(chunks))
        if not pinned or self.is_local:
            return RddPartitions(rdd.flatMap(iter), len(chunks), self._result_spill)
        placement = Placement(self.context, len(chunks))
        return RddPartitions(
            placement.pin_partitions(rdd).flatMap(iter),
            len(chunks),
            self._result_spill,
            placement=placement,
        )

    def read_frame(self, frame: DataFrame) -> Partitions[pa.Table]:
        tables = read_tables(frame)
        return RddPartitions(tables, tables.getNumPartitions(), self._result_spill)

    @cached_property
    def _result_spill(self) -> ResultSpill:
        return ResultSpill.from_settings(self._get_setting, self.make_scratch_path())

    @contextmanager
    def broadcast[T](self, value: T) -> Iterator[Broadcast[T]]:
        broadcast_variable = self.context.broadcast(value)
        try:
            yield broadcast_variable
        finally:
            broadcast_variable.destroy()

    @contextmanager
    def open_counter(self, watched: bool) -> Iterator[ProgressCounter]:
        if not watched:
            yield _AccumulatingCounter(self.context, None)
            return
        with create_temporary_directory(make_driver_scratch_path()) as progress_directory:
            yield _AccumulatingCounter(self.context, Path(progress_directory.path))

    def make_scratch_path(self) -> Location:
        root = self._configured_root or self._checkpoint_root
        return make_scratch_path(root) if root else make_driver_scratch_path()

    @cached_property
    def _checkpoint_root(self) -> Location | None:
        """Spark's checkpoint directory, or None if it is unset or PyArrow cannot access it."""
        with suppress(InputError):
            return Location.from_path(self.context.getCheckpointDir() or "")
        return None


class _AccumulatingCounter:
    """A counter backed by a Spark accumulator, which is updated when a task ends.

    A long task also writes its running total to a file in `progress_directory`, which a driver on
    the same machine can read.
    """

    def __init__(self, context: SparkContext, progress_directory: Path | None) -> None:
        self._accumulator = context.accumulator(0)
        self._progress_directory = progress_directory
        self._task_total = 0
        self._last_write_time = 0.0

    def add(self, amount: int) -> None:
        self._accumulator.add(amount)
        if self._progress_directory is None or (task := TaskContext.get()) is None:
            return
        self._task_total = self._task_total + amount
        now = time.monotonic()
        self._last_write_time = self._last_write_time or now
        if now - self._last_write_time > _PROGRESS_FILE_INTERVAL_SECONDS:
            self._last_write_time = now
            with (
                suppress(OSError),
                open(self._progress_directory / str(task.taskAttemptId()), "w") as progress_file,
            ):
                os.truncate(progress_file.fileno(), self._task_total)  # the size is the count

    @property
    def value(self) -> int:
        progress_files = self._progress_directory.iterdir() if self._progress_directory else ()
        return max(
            self._accumulator.value,
            sum(progress_file.stat().st_size for progress_file in progress_files),
        )

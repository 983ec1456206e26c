"""Partitions backed by an RDD: their tasks, their shuffles, and recovery from lost state.

- `jvm_shuffle` sets up each shuffle. On a cluster a step's files stay until the next checkpoint,
  and in local mode only those of the last two steps do.
- In local mode a shuffle carries only the names of the files that hold its large arrays.
- On a cluster, `placement` pins each block's tasks to one executor. If no task must queue, a
  block's messages to itself stay on that executor's disk, by `file_shuffle`. If a task finds them
  missing, the steps since the last checkpoint are recomputed through Spark's shuffle alone.
"""

import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path

from py4j.protocol import Py4JJavaError
from pyspark import RDD, SparkContext, SparkFiles, StorageLevel
from pyspark.errors import PySparkException

from hitspark.compile_notice import NOTICE_DELAY_SECONDS, compile_notice
from hitspark.errors import uses_cli_flags
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import make_scratch_path
from hitspark.logs import log
from hitspark.runners.file_shuffle import ExecutorLocalShuffle, FileShuffle, LocalStateLostError
from hitspark.runners.job_names import name_jobs
from hitspark.runners.jvm_shuffle import shuffle_rdd
from hitspark.runners.placement import Placement
from hitspark.runners.protocol import Partitions
from hitspark.runners.reports import replay_reports, run_with_reports
from hitspark.runners.workers import (
    ResultSpill,
    detect_executor_loss,
    freeze_modules,
    parse_task_error,
)


def is_local_mode(context: SparkContext) -> bool:
    """Return whether the master of `context` is local or local[N], but not local-cluster."""
    return str(context.master).partition("[")[0] == "local"


def make_driver_scratch_path() -> Location:
    """Return a new directory path on the driver's disk, under one that Spark deletes on exit."""
    return make_scratch_path(Location.from_path(SparkFiles.getRootDirectory()).parent)


@dataclass(frozen=True)
class RddPartitions[T](Partitions[T]):
    """Partitions backed by an RDD, and the files that its last step wrote."""

    rdd: RDD[T]
    partition_count: int
    result_spill: ResultSpill
    file_shuffle: FileShuffle | None = None  # the last step, if it used files in local mode
    placement: Placement | None = None
    # The last step, if it left state on the executors.
    local_shuffle: ExecutorLocalShuffle | None = None
    # Returns the same partitions with a lineage that uses no executor-local state.
    get_fallback: Callable[[], RddPartitions[T]] | None = None

    def map_partitions[U](
        self, function: Callable[[int, Iterator[T]], Iterable[U]]
    ) -> RddPartitions[U]:
        rdd = self.rdd.mapPartitionsWithIndex(partial(_run_task, function, uses_cli_flags.get()))
        get_parent_fallback = self.get_fallback
        get_fallback = get_parent_fallback and cache(
            lambda: get_parent_fallback().map_partitions(function)
        )
        return RddPartitions(
            rdd=rdd,
            partition_count=self.partition_count,
            result_spill=self.result_spill,
            file_shuffle=self.file_shuffle,
            placement=self.placement,
            local_shuffle=self.local_shuffle,
            get_fallback=get_fallback,
        )

    def _select_lineage(self) -> RddPartitions[T]:
        """Return these partitions, or their fallback if executor-local state may be lost."""
        is_lost = self.get_fallback and self.placement and not self.placement.is_stable
        return self.get_fallback() if is_lost and self.get_fallback else self

    def _shuffle_through_jvm[U](
        self: RddPartitions[tuple[int, U]], partition_count: int
    ) -> RddPartitions[U]:
        """Send all messages through Spark's shuffle, and pin the result if possible."""
        if self.placement and self.placement.partition_count == partition_count:
            shuffled = shuffle_rdd(self.rdd, partition_count, self.placement.pin_partitions)
        else:
            shuffled = shuffle_rdd(self.rdd, partition_count)
        return RddPartitions(shuffled, partition_count, self.result_spill, placement=self.placement)

    def partition_by[U](
        self: RddPartitions[tuple[int, U]], partition_count: int, *, step: bool = False
    ) -> Partitions[U]:
        if not step:
            received = shuffle_rdd(self.rdd, partition_count)
            return RddPartitions(received, partition_count, self.result_spill, self.file_shuffle)
        if not is_local_mode(self.rdd.context):
            return self._select_lineage()._shuffle_on_cluster(partition_count)
        file_shuffle = (
            self.file_shuffle.advance_step()
            if self.file_shuffle
            else FileShuffle(make_driver_scratch_path().path)
        )
        shuffled = shuffle_rdd(
            self.map_partitions(file_shuffle.spill_messages).rdd, partition_count
        )
        return RddPartitions(
            shuffled, partition_count, self.result_spill, file_shuffle
        ).map_partitions(file_shuffle.restore_messages)

    def _shuffle_on_cluster[U](
        self: RddPartitions[tuple[int, U]], partition_count: int
    ) -> RddPartitions[U]:
        """Shuffle one step. If placement is stable, a block's messages to itself stay local."""
        if not (self.placement and self.placement.is_stable):
            return self._shuffle_through_jvm(partition_count)
        local_shuffle = (
            self.local_shuffle.advance_step()
            if self.local_shuffle
            else ExecutorLocalShuffle(f"hitspark-{uuid.uuid4().hex}")
        )
        get_parent_fallback = self.get_fallback or (lambda: self)
        if partition_count == self.partition_count:
            delivered = (
                self.map_partitions(local_shuffle.spill_messages)
                ._shuffle_through_jvm(partition_count)
                .map_partitions(local_shuffle.restore_messages)
            )
        else:
            delivered = self._shuffle_through_jvm(partition_count)
        get_fallback = cache(lambda: get_parent_fallback()._shuffle_through_jvm(partition_count))
        return replace(delivered, local_shuffle=local_shuffle, get_fallback=get_fallback)

    def collect(self) -> list[T]:
        result_spill = self.result_spill.derive_for_job(self.partition_count)
        task_results = self._select_lineage().map_partitions(
            lambda index, items: [
                run_with_reports(partial(result_spill.spill_results, index, items))
            ]
        )
        try:
            context = self.rdd.context
            with name_jobs(context), _cancel_on_interrupt(context), _watch_compilation():
                return result_spill.restore_results(replay_reports(task_results.rdd.collect()))
        except (Py4JJavaError, PySparkException) as failure:
            if (
                LocalStateLostError.__name__ in str(failure)
                and self.placement
                and self.placement.is_stable
            ):
                log.info("a block has moved to another executor, so its last steps are run again")
                self.placement.is_stable = False
                self._delete_local_state()
                return self.collect()
            install_hint = (
                "ship hitspark with --py-files, or set PYSPARK_PYTHON to a Python that has it "
                f"(the driver's is {sys.executable})"
            )
            task_error = parse_task_error(str(failure), install_hint)
            executor_error = detect_executor_loss(str(failure), self.rdd.context.master)
            raise task_error or executor_error or failure from None

    @contextmanager
    def persist(self) -> Iterator[Partitions[T]]:
        persisted = self.rdd.persist(StorageLevel.DISK_ONLY)
        try:
            yield replace(self, rdd=persisted)
        finally:
            persisted.unpersist(blocking=True)

    def unpersist(self) -> None:
        for rdd in {self.rdd, self._select_lineage().rdd}:
            rdd.cleanShuffleDependencies(blocking=True)  # now, not at some garbage collection
        self._delete_local_state()
        if self.file_shuffle:
            self.file_shuffle.delete_files()

    def _delete_local_state(self) -> None:
        """Try to delete each block's local files, in a task on its executor."""
        local_shuffle = self.local_shuffle
        if local_shuffle and self.placement:
            partition_count = self.placement.partition_count
            pinned_blocks = self.placement.pin_partitions(
                self.rdd.context.parallelize(range(partition_count), partition_count)
            )
            with suppress(Py4JJavaError), name_jobs(self.rdd.context):
                pinned_blocks.foreach(
                    lambda block: local_shuffle.get_block_shuffle(block).delete_files()
                )


@contextmanager
def _cancel_on_interrupt(context: SparkContext) -> Iterator[None]:
    """Cancel this context's jobs on Ctrl-C, which PySpark cannot do while this thread waits."""
    tag = f"hitspark-{uuid.uuid4().hex}"
    context.addJobTag(tag)
    try:
        yield
    except KeyboardInterrupt:
        context.cancelJobsWithTag(tag)
        raise
    finally:
        context.removeJobTag(tag)


def _get_compile_marker_path() -> Path:
    """Return the file by which a worker signals JIT compilation to a local-mode driver."""
    return Path(SparkFiles.getRootDirectory(), ".hitspark-compiling")


@contextmanager
def _watch_compilation() -> Iterator[None]:
    """Log the compilation notice if a worker creates the marker file during the context."""

    def poll_marker() -> None:
        while not (finished.wait(NOTICE_DELAY_SECONDS / 2) or compile_notice.is_logged):
            if _get_compile_marker_path().exists():
                compile_notice.log_once()

    finished = threading.Event()
    threading.Thread(target=poll_marker, daemon=True).start()
    try:
        yield
    finally:
        finished.set()


def _run_task[T, U](
    function: Callable[[int, Iterator[T]], Iterable[U]],
    is_cli: bool,
    partition_index: int,
    items: Iterable[T],
) -> Iterator[U]:
    """Run `function` on one partition in a worker. `is_cli` is the driver's `uses_cli_flags`."""
    uses_cli_flags.set(is_cli)  # a worker serves one task at a time
    items = iter(items)
    compile_notice.on_timeout = lambda: _get_compile_marker_path().touch()
    yield from function(partition_index, items)
    for _ in items:  # Spark discards a worker that leaves input unread
        pass
    freeze_modules()

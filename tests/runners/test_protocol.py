"""The contract of the runner protocol, on each runner."""

import logging
import os
import pickle
import signal
import threading
import time

import numpy as np
import pytest

from hitspark import ConvergenceError, InputError
from hitspark.errors import format_option, use_cli_flags
from hitspark.filesystem.files import Location
from hitspark.runners.process import ProcessRunner
from hitspark.runners.protocol import run_tasks
from hitspark.runners.reports import collect_reports, report_message, send_report
from hitspark.runners.spark import SparkRunner
from hitspark.runners.threads import map_on_threads
from tests.support.processes import wait_until


@pytest.fixture
def task_runner(request, runner):
    if runner == "spark":
        return SparkRunner(request.getfixturevalue("spark").sparkContext)
    return ProcessRunner(core_count=3)


def collect_partitions(partitions):
    return partitions.map_partitions(lambda _, items: [list(items)]).collect()


class RunnerContract:
    def test_parallelize_splits_items_evenly(self, task_runner):
        assert collect_partitions(task_runner.parallelize(range(7), 3)) == [
            [0, 1],
            [2, 3],
            [4, 5, 6],
        ]
        assert collect_partitions(task_runner.parallelize("ab", 5)) == [["a"], ["b"]]
        assert collect_partitions(task_runner.parallelize([])) == [[]]

    @pytest.mark.parametrize("step", [False, True])
    def test_partition_by_routes_by_partition_index(self, task_runner, step):
        messages = task_runner.parallelize(range(7), 2).map_partitions(
            lambda _, items: ((n % 3, n) for n in items)
        )
        shuffled = messages.partition_by(4, step=step)
        assert list(map(sorted, collect_partitions(shuffled))) == [[0, 3, 6], [1, 4], [2, 5], []]
        shuffled.unpersist()

    def test_task_may_mutate_shuffled_items(self, task_runner):
        shuffled = task_runner.parallelize([(0, np.zeros(100_000))]).partition_by(1, step=True)
        changed = shuffled.map_partitions(
            lambda _, items: [np.add(array, 1, out=array).max() for array in items]
        )
        assert changed.collect() == changed.collect() == [1]
        shuffled.unpersist()

    def test_persisted_items_are_computed_once(self, task_runner):
        with (
            task_runner.parallelize(range(2))
            .map_partitions(lambda *_: [os.urandom(8)])
            .persist() as persisted
        ):
            assert persisted.collect() == persisted.collect()

    def test_broadcast_and_counter(self, task_runner):
        with (
            task_runner.broadcast(np.arange(5)) as broadcast,
            task_runner.open_counter(watched=False) as counter,
        ):
            run_tasks(task_runner, range(5), lambda index: counter.add(int(broadcast.value[index])))
            assert counter.value == 10

    def test_reports_arrive_in_task_order(self, task_runner, caplog):
        caplog.set_level(logging.INFO, "hitspark")
        with collect_reports(float) as reports:
            run_tasks(
                task_runner, range(3), lambda n: (send_report(n / 2), report_message(f"task {n}"))
            )
        assert (reports, caplog.messages) == ([0, 0.5, 1], ["task 0", "task 1", "task 2"])

    @pytest.mark.parametrize("error_type", [InputError, ConvergenceError])
    @pytest.mark.parametrize(("flags", "name"), [(True, "--as-set"), (False, "as_set")])
    def test_task_error_uses_caller_option_style(self, task_runner, error_type, flags, name):
        def fail_second_task(index):
            if index == 1:
                raise error_type(f"leave out {format_option('as_set')}")

        with use_cli_flags(flags), pytest.raises(error_type, match=f"^leave out {name}$"):
            run_tasks(task_runner, range(3), fail_second_task)


@pytest.mark.both_runners
class TestProtocol(RunnerContract):
    pass


def test_threads_run_concurrently():
    barrier = threading.Barrier(3, timeout=60)
    assert sorted(map_on_threads(lambda _: barrier.wait(), 3, 3)) == [0, 1, 2]


@pytest.mark.parametrize("receiver", [threading.main_thread, threading.current_thread])
def test_sigint_stops_running_threads(receiver):
    barrier, stopped = threading.Barrier(2, timeout=60), []

    def run_task(index):
        try:
            if barrier.wait() == 0:
                time.sleep(0.1)  # until the caller waits, so that only a timeout can wake it
                signal.pthread_kill(receiver().ident, signal.SIGINT)
            for _ in range(60_000):
                time.sleep(0.001)
        except KeyboardInterrupt:
            stopped.append(index)
            raise

    with pytest.raises(KeyboardInterrupt):
        map_on_threads(run_task, 10, 2)
    assert sorted(stopped) == [0, 1]


def test_sigint_cancels_spark_job(spark, tmp_path):
    def run_task(_):
        (tmp_path / "started").touch()
        time.sleep(600)

    def send_sigint():
        wait_until((tmp_path / "started").exists, "the task")
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    threading.Thread(target=send_sigint).start()
    with pytest.raises(KeyboardInterrupt):
        run_tasks(SparkRunner(spark.sparkContext), [0], run_task)
    wait_until(
        lambda: not spark.sparkContext.statusTracker().getActiveJobsIds(), "the job's end", 60
    )
    assert not list(spark.sparkContext.getJobTags())


def test_large_results_go_through_scratch_space(spark, tmp_path):
    runner = SparkRunner(spark.sparkContext, Location.from_path(tmp_path))
    runner._get_setting = {"spark.driver.maxResultSize": "1m"}.get
    actual = run_tasks(runner, [5, 10**5, 7], lambda size: np.arange(size))
    assert [array.sum() for array in actual] == [10, 10**5 * (10**5 - 1) // 2, 21]
    assert not list(tmp_path.iterdir())
    spilled = runner._result_spill.derive_for_job(3).spill_results(0, actual)
    assert len(pickle.dumps(spilled)) < 2000


def test_shuffle_step_bypasses_partition_by(spark, monkeypatch):
    from hitspark.runners.jvm_shuffle import shuffle_rdd

    messages = spark.sparkContext.parallelize([(n % 3, n) for n in range(7)], 2)
    monkeypatch.setattr("pyspark.RDD.partitionBy", lambda *_: pytest.fail("partitionBy was called"))
    assert list(map(sorted, shuffle_rdd(messages, 3).glom().collect())) == [
        [0, 3, 6],
        [1, 4],
        [2, 5],
    ]

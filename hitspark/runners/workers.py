"""Garbage collection, errors and results of tasks in Spark's Python workers, for both runners.

Spark fails a job whose results together exceed `spark.driver.maxResultSize`, and Connect one whose
result exceeds 128 MB. So large results reach the driver through scratch space, and no algorithm has
to limit what it collects.
"""

import gc
import pickle
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hitspark.errors import ConvergenceError, HitsparkError, InputError
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import make_scratch_path
from hitspark.filesystem.spill import SpilledItem, spill_items
from hitspark.runners.executors import SettingGetter, has_containers, parse_byte_size

_frozen_module_count = 0

_MAX_RESULT_BYTES = 64 << 20  # of all tasks of a job


def freeze_modules() -> None:
    """Exclude loaded modules from the garbage collection that Spark runs after each task."""
    global _frozen_module_count
    if len(sys.modules) != _frozen_module_count:
        _frozen_module_count = len(sys.modules)
        gc.collect()
        gc.freeze()


def parse_task_error(traceback_text: str, install_hint: str) -> HitsparkError | None:
    """Return the hitspark error that a failed job's `traceback_text` indicates, or None.

    `install_hint` is the remedy to show if the workers lack a package.
    """
    for error_class in (InputError, ConvergenceError):
        if match := re.search(rf"hitspark\.errors\.{error_class.__name__}: (.*)", traceback_text):
            return error_class(match[1])
    packages = "hitspark|numba|numpy|pandas|pyarrow|scipy"
    if match := re.search(rf"No module named '({packages})\b", traceback_text):
        return InputError(f"Spark's workers cannot import {match[1]}; {install_hint}")
    if re.search("killed by YARN for exceeding|'PHYSICAL' memory limit|OOMKilled", traceback_text):
        return InputError(
            "an executor's container was ended for using too much memory; hitspark's arrays are "
            "not on the JVM's heap, so raise spark.executor.memoryOverhead, to 2g or more a core"
        )
    return None


def detect_executor_loss(traceback_text: str, master: str | None) -> HitsparkError | None:
    """Return an error if `traceback_text` suggests that containers were repeatedly killed.

    The driver then often sees only a fetch failure or a stopped SparkContext.
    """
    symptom_pattern = "SparkContext (was shut down|has been shutdown)|FetchFailedException"
    if not (has_containers(master) and re.search(symptom_pattern, traceback_text)):
        return None
    return HitsparkError(
        "the job's executors kept being lost, and the cluster's diagnostics say why; if their "
        "containers used too much memory, raise spark.executor.memoryOverhead, to 2g or more a core"
    )


class _SpilledResults(NamedTuple):
    """A placeholder for all of one task's results, which are in a file."""

    spilled: SpilledItem


@dataclass(frozen=True)
class ResultSpill:
    """A directory for the results of each task whose arrays exceed `max_bytes`."""

    directory: Location
    max_bytes: int

    @staticmethod
    def from_settings(get_setting: SettingGetter, scratch: Location) -> ResultSpill:
        """Return a spill under `scratch` whose limit is safely below spark.driver.maxResultSize."""
        limit = parse_byte_size(get_setting("spark.driver.maxResultSize") or "1g")  # 0 is no limit
        return ResultSpill(scratch, min(limit // 4 or _MAX_RESULT_BYTES, _MAX_RESULT_BYTES))

    def derive_for_job(self, task_count: int) -> ResultSpill:
        """Return a spill with a new directory, and the limit divided among `task_count` tasks."""
        directory = make_scratch_path(self.directory.parent)
        return replace(self, directory=directory, max_bytes=self.max_bytes // max(task_count, 1))

    def spill_results(self, _: int, items: Iterable[Any]) -> list[Any]:
        """In a task, return `items` as a list, or a placeholder for them if they are too large."""
        from pyspark import cloudpickle

        results = list(items)
        arrays = list[pickle.PickleBuffer]()
        cloudpickle.dumps(results, protocol=5, buffer_callback=arrays.append)
        total_bytes = sum(memoryview(array).nbytes for array in arrays)
        if (
            total_bytes <= self.max_bytes or not self.directory.parent.exists()
        ):  # it may not be shared
            return results
        return [
            _SpilledResults(spilled) for _, spilled in spill_items(self.directory, [(0, results)])
        ]

    def restore_results(self, task_results: list[list[Any]]) -> list[Any]:
        """On the driver, return all tasks' results in one list, and delete any spill files."""
        spilled_indices = [
            index
            for index, results in enumerate(task_results)
            if results and isinstance(results[0], _SpilledResults)
        ]
        try:
            for index in spilled_indices:
                task_results[index] = task_results[index][0].spilled.restore_item(self.directory)
        finally:
            if spilled_indices:
                self.directory.remove_if_exists()
        return [result for results in task_results for result in results]

"""A Spark driver that runs the commands in a directory and writes progress marker files."""

import itertools
import json
import sys
import threading
import time
from pathlib import Path

from hitspark.cli.main import main
from hitspark.runners.session import start_session

context = start_session().sparkContext
directory = Path(sys.argv[1])


def count_executors():
    return context._jsc.sc().getExecutorMemoryStatus().size() - 1


def is_half_shuffled(stages):
    """Return whether a stage that writes a shuffle has completed some but not all of its tasks."""
    stage_infos = filter(None, map(context.statusTracker().getStageInfo, stages))
    return any(
        "PythonRDD" in stage.name and 1 <= stage.numCompletedTasks < stage.numTasks
        for stage in stage_infos
    )


def watch_stages(command_index, done, is_push):
    """Write the `underway` marker once both executors hold shuffle files that are still needed."""
    seen_stages = set()
    while (is_push or len(seen_stages) < 12) and not done.wait(0.005):
        seen_stages.update(stages := context.statusTracker().getActiveStageIds())
        if is_push and is_half_shuffled(stages):
            break
    (directory / f"{command_index}.underway").touch()


for command_index in itertools.count():
    while not (directory / f"{command_index}.command").exists() or count_executors() < 2:
        time.sleep(0.05)
    done = threading.Event()
    arguments = json.loads((directory / f"{command_index}.command").read_text())
    threading.Thread(target=watch_stages, args=(command_index, done, "push" in arguments)).start()
    exit_code = main(arguments)
    done.set()
    sys.stderr.flush()
    (directory / "result").write_text(json.dumps([exit_code, count_executors()]))
    (directory / "result").rename(directory / f"{command_index}.done")

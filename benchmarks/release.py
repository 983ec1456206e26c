"""The same calls on this checkout and on the one that HITSPARK_RELEASE names."""

import json
import os
import subprocess
import sys
from pathlib import Path

from benchmarks.harness import find_data_file, start_table

WORKLOADS_SCRIPT = Path(__file__).with_name("release_workloads.py")


def measure_checkout(directory):
    """Return the seconds of each workload, with hitspark imported from `directory`."""
    environment = os.environ | {"PYTHONPATH": str(Path(directory).resolve())}
    command = [sys.executable, "-P", WORKLOADS_SCRIPT]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    if not (release_directory := os.environ.get("HITSPARK_RELEASE")):
        print("(skipping: HITSPARK_RELEASE is not set)")
    elif find_data_file("com-dblp.ungraph.txt.gz"):
        current, released = map(measure_checkout, (WORKLOADS_SCRIPT.parents[1], release_directory))
        print_row = start_table("Workload", "Seconds", "Previous release", "Ratio")
        for name, seconds in current.items():
            print_row(name, seconds, released[name], seconds / released[name])


if __name__ == "__main__":
    main()

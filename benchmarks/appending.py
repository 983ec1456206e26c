"""End-to-end cost of timestamps in `prepare`, and of a 1% append against a full rebuild."""

import json
import subprocess
import sys
import tempfile
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from benchmarks.graphs import generate_power_law_edges, write_edges
from benchmarks.harness import measure_median_seconds, start_table, time_call, track_peak_memory

ROWS_WITH_TIMES, ARCS = 5_000_000, 101_000_000  # some rows repeat


def run_command(*arguments):
    command = [sys.executable, "-m", "hitspark", *map(str, arguments), "--quiet"]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def add_iso_timestamps(rows):
    seconds = np.random.default_rng(len(rows)).integers(1.6e9, 1.7e9, len(rows))
    text = pa.array(seconds, pa.timestamp("s")).cast(pa.string())
    return rows.append_column("when", pc.replace_substring(text, " ", "T"))


def measure_timestamps(directory, print_row):
    edges = generate_power_law_edges(ROWS_WITH_TIMES // 10, ROWS_WITH_TIMES)
    arguments = (
        "prepare",
        write_edges(directory / "log.csv", map(add_iso_timestamps, edges)),
        directory / "timed",
    )
    untimed_seconds, timed_seconds = measure_median_seconds(
        lambda: run_command(*arguments, "--overwrite"),
        lambda: run_command(*arguments, "--overwrite", "--time", "when"),
    )
    print_row(
        f"`--time` on {ROWS_WITH_TIMES:,} rows of ISO text",
        timed_seconds,
        "Without it",
        untimed_seconds,
        timed_seconds / untimed_seconds,
    )


def measure_append(directory, print_row):
    """Time an append in which half of the rows join existing vertices and half add new ones."""
    vertices, half_batch_size = ARCS // 40, ARCS // 200
    (input_directory := directory / "rows").mkdir()
    write_edges(input_directory / "old.csv", generate_power_law_edges(vertices, ARCS))
    run_command("prepare", input_directory, store := directory / "store")
    arcs = json.loads(run_command("info", store, "--json"))["arcs"]
    existing_vertex_edges = (
        t.rename_columns(["dst", "src"]).select([1, 0])
        for t in generate_power_law_edges(vertices, half_batch_size)
    )
    write_edges(
        input_directory / "new.csv",
        chain(
            existing_vertex_edges,
            generate_power_law_edges(vertices // 100, half_batch_size, seed=1),
        ),
    )
    with track_peak_memory() as peak:
        append_seconds, _ = time_call(
            lambda: run_command("prepare", input_directory / "new.csv", store, "--append")
        )
    rebuild_seconds, _ = time_call(
        lambda: run_command("prepare", input_directory, directory / "whole")
    )
    appended_info, rebuilt_info = (
        json.loads(run_command("info", s, "--json")) for s in (store, directory / "whole")
    )
    assert appended_info | {"blocks": 0} == rebuilt_info | {"blocks": 0}
    print_row(
        f"Appending 1% to {arcs:,} arcs, in {peak['all']:,} MB",
        append_seconds,
        "Preparing all",
        rebuild_seconds,
        append_seconds / rebuild_seconds,
    )


if __name__ == "__main__":
    print_row = start_table("Workload", "Seconds", "Baseline", "Baseline (s)", "Ratio")
    for part_name, part in {"times": measure_timestamps, "append": measure_append}.items():
        if part_name in (sys.argv[1:] or [part_name]):
            with tempfile.TemporaryDirectory() as name:
                part(Path(name), print_row)

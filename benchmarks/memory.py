"""Each command's peak memory, on the smallest machine on which the planner runs it in process.

The fraction excludes the memory that a command uses on a tiny graph, mostly Python and its modules.
"""

import io
import sys
import tempfile
from bisect import bisect_left
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.csv

import hitspark
from benchmarks.graphs import generate_community_edges, write_edges
from benchmarks.harness import start_table
from benchmarks.workloads import measure_command
from hitspark.cli.main import main
from hitspark.filesystem.files import Location
from hitspark.io.edges import estimate_prepare_bytes
from hitspark.io.options import ReadOptions
from hitspark.io.paths import open_path_source
from hitspark.io.roles import EDGE_ROLES
from hitspark.runners import machine
from hitspark.store.store import open_store

VERTICES, EDGE_COUNT = 400_000, 1_600_000
QUERY_IDS = " ".join(map(str, range(16)))
CALLS = [
    f"hitting-from --source {QUERY_IDS} --top 10 --method approx",
    f"hitting-from --source {QUERY_IDS} --top 10 --method sample",
    f"hitting-to --target {QUERY_IDS} --top 10",
    f"pagerank --source {QUERY_IDS} --top 10 --rtol 1e-3",
    "neighbors --query 0 1",
    f"neighbors --query {QUERY_IDS} --method hybrid",
    f"moments --seed {QUERY_IDS} --rtol 1e-3 --top 10",
    f"expand --seed {QUERY_IDS} --rtol 1e-3 --top 10",
    "label --labels LABELS --horizon 3 --top 10",
    "label --labels LABELS --horizon 3 --top 10 --method hitting",
    f"predict-links --query {QUERY_IDS} --measure rp3beta",
    f"predict-links --query {QUERY_IDS} --measure commute",
    "evaluate-links --sample 16 --measures rp3beta,adamic-adar",
    "embed MODEL --landmarks 16 --probes 8 --overwrite",
]


def is_selected(call):
    """Return whether `call` contains one of the command-line arguments, or there are none."""
    return not sys.argv[1:] or not set(call.split()).isdisjoint(sys.argv[1:])


def measure_peak_memory(machine_bytes, *arguments):
    prelude = f"""
from hitspark.runners import machine, session
machine.get_machine_memory = lambda: {machine_bytes}
session.start_session = None  # so a call that starts Spark fails"""
    measurement = measure_command(list(map(str, arguments)), prelude)
    return measurement.peak_bytes >> 20, measurement.seconds


def find_smallest_machine(*arguments):
    """Return the least memory in bytes at which a dry run reports one process and no partitions."""

    def can_run_in_process(megabytes):
        with (
            patch.object(machine, "get_machine_memory", lambda: megabytes << 20),
            redirect_stdout(output := io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            main([*map(str, arguments), "--dry-run"])
        return output.getvalue().split()[1:4:2] == ['"process"', '"broadcast"']

    return bisect_left(range(1 << 13), True, key=can_run_in_process) << 20


def pad_ids(rows):
    """Return `rows` with a long common prefix on each id, which compresses very well."""
    endpoints = (
        np.char.add("https://example.org/some/long/path/" * 2, rows[column].to_numpy().astype(str))
        for column in EDGE_ROLES
    )
    return pa.table(list(endpoints), names=rows.column_names)


with tempfile.TemporaryDirectory() as name:
    directory = Path(name)
    plain_path = write_edges(
        directory / "edges.csv", generate_community_edges(VERTICES, EDGE_COUNT)
    )
    with pa.output_stream(compressed_path := directory / "long.csv.zst") as stream:
        pa.csv.write_csv(
            pad_ids(next(generate_community_edges(VERTICES // 4, EDGE_COUNT // 4))), stream
        )
    (labels := directory / "labels.csv").write_text(
        "".join(f"{v},{v % 100}\n" for v in range(1000))
    )
    (tiny := directory / "tiny.csv").write_text("0,1\n1,2\n")
    idle_mb, _ = measure_peak_memory(1 << 40, "moments", tiny, "--seed", 0)
    store = hitspark.prepare(plain_path, directory / "store", undirected=True, repeats="once")
    opened_store = open_store(Location.from_path(store))
    print(f"A tiny graph takes {idle_mb} MB. The graph has {opened_store.arc_count:,} arcs.")
    print_row = start_table("Command", "Seconds", "Machine, MB", "Peak, MB", "Fraction")

    def print_measurement(title, machine_bytes, *arguments):
        peak, seconds = measure_peak_memory(machine_bytes + 4, *arguments)
        print_row(
            title, seconds, machine_bytes >> 20, peak, (peak - idle_mb) / (machine_bytes >> 20)
        )

    for path in (plain_path, compressed_path) if is_selected("prepare") else ():
        machine_bytes = 4 * estimate_prepare_bytes(
            open_path_source([path], EDGE_ROLES, ReadOptions())
        )
        arguments = "prepare", path, directory / "other", "--undirected", "--overwrite"
        print_measurement(f"prepare {Path(path).name}", machine_bytes, *arguments)
    for call in filter(is_selected, CALLS):
        placeholders = {"LABELS": labels, "MODEL": directory / "model"}
        subcommand, *flags = (placeholders.get(argument, argument) for argument in call.split())
        machine_bytes = find_smallest_machine(subcommand, store, *flags)
        print_measurement(call.replace(QUERY_IDS, "(16)"), machine_bytes, subcommand, store, *flags)

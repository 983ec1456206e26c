"""Fault tolerance: a killed driver, a full disk, concurrent writers, and a long-lived session."""

import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hitspark
from hitspark import InputError
from tests.support.processes import BIN, kill_process_tree, wait_until
from tests.support.stores import read_store_arcs

SMALL_MODEL = "--landmarks", "8", "--probes", "8", "--dimensions", "0"
NINE_SOURCES = "--undirected", "--source", *"012345678"
# Each builds a command line from an input path and an output path.
WRITERS = {
    "prepare": lambda graph, output_path: ["prepare", graph, output_path, "--undirected"],
    "embed": lambda graph, output_path: ["embed", graph, output_path, "--undirected", *SMALL_MODEL],
    "result.csv": lambda graph, output_path: [
        "hitting-from",
        graph,
        *NINE_SOURCES,
        "--out",
        output_path,
    ],
}


@pytest.fixture(scope="module")
def graphs(tmp_path_factory):
    directory, rng = tmp_path_factory.mktemp("graphs"), np.random.default_rng(0)
    for name, size in (("small", 10), ("large", 60_000)):
        endpoints = np.tile(np.arange(size), 4), rng.integers(size, size=4 * size)
        pq.write_table(pa.table(list(endpoints), names=["src", "dst"]), directory / name)
    return directory / "small", directory / "large"


def read_files(path):
    return {file: file.read_bytes() for file in [path, *path.rglob("*")] if file.is_file()}


def list_staging_paths(directory):
    return [name for name in os.listdir(directory) if name.startswith(".")]


def is_writing(directory):
    return any(
        files
        for staging_path in list_staging_paths(directory)
        for _, _, files in os.walk(directory / staging_path)
    )


@pytest.mark.processes
@pytest.mark.parametrize(
    ("name", "runner_flags"),
    [
        *((name, []) for name in WRITERS),
        pytest.param("prepare", ["--master", "local[2]"], marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_killed_driver_leaves_old_output_intact(
    command, graphs, tmp_path, tmp_path_factory, name, runner_flags
):
    output_path = tmp_path / name
    assert command(*WRITERS[name](graphs[0], output_path))[0] == 0
    before, arguments = (
        read_files(output_path),
        [*WRITERS[name](graphs[1], output_path), "--overwrite"],
    )
    scratch = dict.fromkeys(["SPARK_LOCAL_DIRS", "TMPDIR"], str(tmp_path_factory.mktemp("scratch")))
    driver = subprocess.Popen(
        [BIN / "hitspark", *arguments, *runner_flags, "--quiet"], env=os.environ | scratch
    )
    try:
        wait_until(lambda: is_writing(tmp_path) or driver.poll() is not None, "the first file")
    finally:
        kill_process_tree(driver)
    assert (driver.returncode, read_files(output_path), len(list_staging_paths(tmp_path))) == (
        -9,
        before,
        1,
    )
    assert command(*arguments)[0] == 0
    assert read_files(output_path) != before
    assert list_staging_paths(tmp_path) == []


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=300k", "tmpfs", tmp_path]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk can be mounted only by root, on Linux")
    yield tmp_path
    subprocess.run(["umount", "--lazy", tmp_path], check=True)


@pytest.mark.parametrize(
    "runner", ["process", pytest.param("spark", marks=pytest.mark.long)], indirect=True
)
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.long
def test_full_disk_leaves_old_output_intact(command, graphs, small_disk, name):
    output_path = small_disk / name
    assert command(*WRITERS[name](graphs[0], output_path))[0] == 0
    before, arguments = (
        read_files(output_path),
        [*WRITERS[name](graphs[1], output_path), "--overwrite", "--quiet"],
    )
    exit_code, _, stderr = command(*arguments)
    assert (exit_code, read_files(output_path), list_staging_paths(small_disk)) == (1, before, [])
    assert "No space left on device" in stderr
    subprocess.run(["mount", "-o", "remount,size=100m", small_disk], check=True)
    assert command(*arguments)[0] == 0


@pytest.mark.both_runners
@pytest.mark.parametrize("overwrite", [False, True])
def test_concurrent_writers_never_mix_data(tmp_path, overwrite):
    arc_sets = [{(first + i, first + i + 1): 1 for i in range(50)} for first in (0, 1000)]

    def write_store(arcs):
        try:
            edges = nx.DiGraph(list(arcs))
            return hitspark.prepare(edges, tmp_path / "store", blocks=3, overwrite=overwrite)
        except InputError as error:
            return error

    with ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(write_store, arc_sets))
    committed = [
        arcs for arcs, outcome in zip(arc_sets, outcomes, strict=True) if isinstance(outcome, str)
    ]
    assert len(committed) == 1 or overwrite
    assert read_store_arcs(tmp_path / "store") in committed
    assert os.listdir(tmp_path) == ["store"]


@pytest.mark.long
def test_repeated_jobs_leak_no_files_or_rdds(spark):
    def list_scratch_files():
        scratch = Path(spark.conf.get("spark.local.dir"))
        return {Path(directory, name) for directory, _, names in os.walk(scratch) for name in names}

    jobs = [
        lambda graph: hitspark.hitting_from(graph, source=0, horizon=3, plan="partitioned"),
        lambda graph: hitspark.hitting_from(graph, source=0, method="corrected", walks=5),
        lambda graph: hitspark.neighbors(graph, all=True, method="granch", top=2),
        lambda graph: hitspark.neighbors(graph, all=True),
        lambda graph: hitspark.moments(graph, seed=0),
        lambda graph: hitspark.evaluate_links(graph, measures="commute"),
    ]
    before = list_scratch_files()
    # Spark's own ALS, which other tests fit on this session, leaves its factors persisted.
    rdd_ids_before = set(spark.sparkContext._jsc.getPersistentRDDs())
    for index, job in enumerate(jobs * 2):
        assert job(nx.wheel_graph(5 + index)).first()
    assert list_scratch_files() <= before
    assert set(spark.sparkContext._jsc.getPersistentRDDs()) <= rdd_ids_before

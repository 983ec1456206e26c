"""Site configuration, container limits, the catalog, and restricted environments."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

import hitspark
from hitspark import InputError
from hitspark.engine.plans import choose_plan, estimate_job_bytes
from hitspark.filesystem.files import Location
from hitspark.runners import machine
from hitspark.runners.executors import (
    ExecutorProbe,
    estimate_core_count,
    estimate_memory_budget,
)
from hitspark.runners.protocol import MemoryBudget
from hitspark.runners.site_settings import is_local_master, read_site_settings
from hitspark.runners.spark import SparkRunner
from hitspark.store.store import open_store
from tests.support.processes import BIN, ROOT
from tests.support.reference import UNDIRECTED

GB = 1 << 30


def make_setting_getter(text):
    return {
        f"spark.{key}": value for key, value in (setting.split("=") for setting in text.split())
    }.get


@pytest.mark.parametrize(
    ("settings", "peak_mb", "task_count"),
    [
        # The JVM keeps 150 MB of a container's overhead, and each worker's libraries take 200.
        ("master=yarn executor.memory=20g", 2048 - 350, 1),
        ("master=yarn executor.memory=1g", 128, 1),
        ("master=yarn executor.memory=20g executor.memoryOverhead=6144", 6144 - 350, 1),
        ("master=yarn executor.memory=20g executor.minMemoryOverhead=3g", 3072 - 350, 1),
        ("master=yarn executor.memory=20g executor.pyspark.memory=0", 2048 - 350, 1),
        ("master=yarn executor.memoryOverhead=8150 executor.cores=8", 800, 1),
        ("master=yarn executor.memoryOverhead=8150 executor.cores=8 task.cpus=2", 1800, 1),
        ("master=yarn executor.memoryOverhead=8150 executor.cores=2 task.cpus=0.5", 1800, 1),
        ("master=k8s://x executor.memory=20g", 2048 - 350, 1),
        ("master=k8s://x executor.memory=20g kubernetes.memoryOverheadFactor=0.4", 8192 - 350, 1),
        ("master=k8s://x executor.memory=20g executor.memoryOverheadFactor=0.25", 5120 - 350, 1),
        ("master=k8s://x executor.memoryOverhead=8150 executor.cores=8", 6400, 8),
        ("master=yarn executor.pyspark.memory=8g executor.cores=4", 2048 - 200, 1),
        ("master=spark://x executor.memory=1g executor.cores=4", 8192 - 800, 4),
        ("master=spark://x executor.memory=56g", 8192 - 3200, 16),
    ],
)
def test_memory_is_budgeted_by_task_slots(settings, peak_mb, task_count):
    probe = ExecutorProbe(True, 64 * GB, 16)
    budget = estimate_memory_budget(make_setting_getter(settings), probe)
    assert budget == (peak_mb << 20, task_count)


def test_plan_counts_the_vectors_of_every_slot(stored):
    store = open_store(Location.from_path(stored(UNDIRECTED)))
    budget = estimate_job_bytes(store, column_count=8 * 4)

    def choose_broadcast(task_count):
        runner = SimpleNamespace(
            memory=MemoryBudget(budget, task_count), core_count=64, is_local=False
        )
        return choose_plan(runner, store, "auto", query_count=1000, column_count=8).is_broadcast

    assert (choose_broadcast(4), choose_broadcast(5)) == (True, False)


@pytest.mark.parametrize(
    ("settings", "cores"),
    [
        ("master=yarn executor.instances=10 executor.cores=4", 40),
        ("master=yarn executor.instances=10 executor.cores=4 task.cpus=2", 20),
        ("master=yarn executor.instances=3 executor.cores=4 task.cpus=0.2", 60),
        ("master=yarn dynamicAllocation.enabled=true dynamicAllocation.maxExecutors=30", 30),
        ("master=yarn dynamicAllocation.enabled=true executor.cores=8", 128),
        ("master=spark://x cores.max=12", 12),
        ("master=spark://x", 2),
        ("master=yarn executor.instances=10 default.parallelism=2", 2),
    ],
)
def test_core_count_includes_unregistered_executors(settings, cores):
    assert estimate_core_count(make_setting_getter(settings), 2) == cores


@pytest.mark.parametrize(
    ("groups", "mounts", "files"),
    [
        (
            "0::/slurm/job/step",
            ["/ {}/all rw - cgroup2 cgroup2 rw"],
            {
                "all/slurm/job/memory.max": 2 << 20,
                "all/slurm/job/step/memory.max": "max",
                "all/slurm/other/memory.max": 1,
                "all/slurm/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/docker/a/yarn\n2:cpu,cpuacct:/docker/a\n1:pids:/x\n0::/",
            [
                "/docker/a {}/m rw shared:1 - cgroup cgroup rw,memory",
                "/docker/a {}/c rw - cgroup cgroup rw,cpu,cpuacct",
                "/ / rw - tmpfs  rw",
            ],
            {
                "m/memory.limit_in_bytes": 2**62,
                "m/yarn/memory.limit_in_bytes": 2 << 20,
                "c/cpu.cfs_quota_us": 100000,
                "c/cpu.cfs_period_us": 100000,
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_own_cgroup_limits_apply(monkeypatch, tmp_path, groups, mounts, files):
    mountinfo = "".join(f"1 2 0:3 {mount.format(tmp_path)}\n" for mount in mounts)
    for name, content in (files | {"cgroup": f"{groups}\n", "mountinfo": mountinfo}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(str(content))
    monkeypatch.setattr(machine, "_PROC_SELF", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert machine.get_machine_memory.__wrapped__() == 2 << 20
    assert machine.get_core_count.__wrapped__() == 1


def test_a_submitted_job_always_starts_spark(command, stored, tmp_path, monkeypatch):
    """In YARN's cluster mode, a job that starts no session is marked as failed."""
    started = []
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")
    monkeypatch.setattr("hitspark.cli.launch.open_quiet_context", lambda *_: record_start(started))
    (tmp_path / "pairs").write_text("a c\n")
    model = ROOT / "tests/formats/model-2"
    assert command("info", stored(UNDIRECTED))[0] == 0
    assert command("distance", model, "--pairs", tmp_path / "pairs")[0] == 0
    assert len(started) == 2


@contextmanager
def record_start(started):
    started.append(True)
    yield


def test_unsupported_pyarrow_is_reported_early(monkeypatch):
    monkeypatch.setattr("pyarrow.__version__", "3.0.0")
    with pytest.raises(hitspark.HitsparkError, match=r"3\.0\.0.*pip install -U pandas pyarrow"):
        hitspark.info("no such file")


def test_site_master_is_respected(monkeypatch, tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("# spark.a 1\nspark.master yarn\nspark.b = x y\n")
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    assert read_site_settings() == {"spark.master": "yarn", "spark.b": "x y"}
    assert (is_local_master(None), is_local_master("local[2]")) == (False, True)
    monkeypatch.setenv("PYSPARK_SUBMIT_ARGS", "--master=local[3] --conf spark.b=z pyspark-shell")
    assert read_site_settings() == {"spark.master": "local[3]", "spark.b": "z"}


def run_python(script, directory, program=sys.executable, **variables):
    (directory / "script.py").write_text(script)
    environment = os.environ | {"PATH": f"{BIN}:{os.environ['PATH']}"} | variables
    process = subprocess.run(
        [program, "script.py"], cwd=directory, env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stdout + process.stderr
    return process.stdout


def test_site_cluster_is_not_bound_to_loopback(tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("spark.master yarn\nspark.driver.memory 3g\n")
    script = """
import os, pyspark
from hitspark.runners.session import start_session
os.environ.pop("SPARK_LOCAL_IP", None)
def launch(conf):
    print(os.environ.get("SPARK_LOCAL_IP"), conf.get("spark.driver.memory"), flush=True)
    os._exit(0)
pyspark.SparkContext._ensure_initialized = launch
start_session()"""
    assert run_python(script, tmp_path, SPARK_CONF_DIR=str(tmp_path)) == "None None\n"


@pytest.mark.processes
@pytest.mark.parametrize(
    "program", [sys.executable, BIN / "spark-submit"], ids=["python", "submit"]
)
@pytest.mark.long
def test_site_settings_take_precedence_and_metastore_is_used(tmp_path, program):
    (tmp_path / "spark-defaults.conf").write_text(
        "spark.master local[1]\nspark.shuffle.compress true\nspark.ui.enabled false\n"
    )
    (tmp_path / "hive-site.xml").write_text("<configuration/>")
    script = """
from hitspark.cli.launch import open_launcher
with open_launcher(master=None, scratch=None, verbose=False, catalog="read", plan=None) as launcher:
    keys = "master", "shuffle.compress", "shuffle.spill.compress", "sql.catalogImplementation"
    print(*(launcher.session.sparkContext.getConf().get(f"spark.{key}") for key in keys))"""
    variables = {"SPARK_CONF_DIR": str(tmp_path), "SPARK_LOCAL_IP": "127.0.0.1"}
    assert "local[1] true false hive\n" in run_python(script, tmp_path, program, **variables)


def test_missing_table_is_distinguished_from_unreadable_table(spark, tmp_path):
    with pytest.raises(InputError, match="the catalog has no table 'nowhere'"):
        hitspark.info("table:nowhere")
    with pytest.raises(InputError, match=r"Spark cannot read the table .*PATH_NOT_FOUND"):
        hitspark.info(f"table:parquet.`{tmp_path}/gone`")


def test_inaccessible_checkpoint_directory_is_ignored(spark, stored, monkeypatch):
    monkeypatch.setattr(type(spark.sparkContext), "getCheckpointDir", lambda _: "wasbs://a/b")
    assert hitspark.hitting_to(stored(UNDIRECTED), target=1).count() > 0


def test_large_result_without_shared_scratch_is_rejected_early(spark, stored, monkeypatch):
    monkeypatch.setattr(SparkRunner, "has_shared_scratch", False)
    monkeypatch.setattr(SparkRunner, "check_scratch", lambda _: None)
    monkeypatch.setattr(SparkRunner, "max_result_bytes", 10)
    assert not hitspark.hitting_to(stored(UNDIRECTED), target=1).inputFiles()
    monkeypatch.setattr("hitspark.engine.results._MAX_BYTES_WITHOUT_SCRATCH", 100)
    with pytest.raises(InputError, match="up to 24 rows needs scratch space"):
        hitspark.hitting_to(stored(UNDIRECTED), target=1)


def test_kernels_run_from_zip_without_home_directory(tmp_path):
    archive = shutil.make_archive(tmp_path / "code", "zip", ROOT, "hitspark")
    script = """
import numpy
from hitspark.kernels import selection
print(".zip" in selection.__file__, selection.find_kth_largest(numpy.arange(9.0)[:, None], 2))"""
    invalid_home = dict.fromkeys(
        ["HOME", "XDG_CACHE_HOME"], f"{archive}/home"
    )  # unwritable even for root
    assert run_python(script, tmp_path, PYTHONPATH=archive, **invalid_home) == "True [7.]\n"


def test_models_and_stores_need_no_fcntl(stored, tmp_path):
    script = f"""
import os, sys
sys.modules["fcntl"] = None  # as on Windows
import hitspark
graph = hitspark.load_graph({stored(UNDIRECTED)!r})
print(len(hitspark.load_model(graph.embed("model", dimensions=0))))"""
    assert run_python(script, tmp_path) == "24\n"


def test_platform_requirements_match_dependencies_except_pyspark():
    block = re.search(r"\ndependencies = \[(.*?)\n\]", (ROOT / "pyproject.toml").read_text(), re.S)
    requirements = [
        requirement
        for requirement in re.findall(r'^ +"(.*?)"', block[1], re.M)
        if "pyspark" not in requirement
    ]
    lines = (ROOT / "conf/requirements.txt").read_text().splitlines()
    assert [line for line in lines if line[0] != "#"] == requirements

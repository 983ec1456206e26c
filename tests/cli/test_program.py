"""The CLI as a subprocess: without Java, on Spark, interrupted, and with a closed pipe."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress

import networkx as nx
import psutil
import pytest

import hitspark
from hitspark.cli.sample_data import EXAMPLE_GRAPH_FILE
from hitspark.runners import machine
from tests.support.processes import (
    BIN,
    ROOT,
    kill_process_tree,
    make_environment_without_java,
    read_submit_example,
    wait_until,
)

pytestmark = pytest.mark.processes

COMMANDS = [
    "prepare edges.csv graph --undirected",
    "info edges.csv",
    "hitting-from graph --source Cosette --method sample",
    "hitting-from graph --source Cosette --method corrected",
    "hitting-to graph --target Cosette --out times",
    "neighbors edges.csv --all --out near.csv",
    "neighbors graph --query Cosette --method hybrid",
    "pagerank graph",
    "moments edges.csv --seed Valjean",
    "expand graph --seed Enjolras Combeferre",
    "embed graph model",
    "distance model --pairs edges.csv",
    "label graph --labels labels.csv",
    "evaluate-links graph",
    "predict-links graph --query Cosette",
]


@pytest.fixture
def directory(tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    (tmp_path / "tmp").mkdir()
    monkeypatch.chdir(work := tmp_path / "work")
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    monkeypatch.setenv("SPARK_LOCAL_DIRS", str(tmp_path / "tmp"))
    (work / "edges.csv").write_bytes(EXAMPLE_GRAPH_FILE.read_bytes())
    (work / "labels.csv").write_text("vertex,label\nEnjolras,students\nMyriel,clergy\n")
    return work


def run_process(*arguments, **options):
    return subprocess.run(arguments, capture_output=True, text=True, **options)


def test_every_command_runs_without_java_or_pyspark(directory):
    script = f"""
import sys
from hitspark.cli.main import main
codes = {{main(line.split()) for line in {COMMANDS}}}
print(codes, {{"numba", "pyspark", "py4j"}} & sys.modules.keys())
"""
    process = run_process(sys.executable, "-c", script, env=make_environment_without_java())
    assert process.stdout.splitlines()[-1] == "{0} {'numba'}", process.stderr[-500:]
    assert process.stderr.count("hitspark: running in this process") == len(COMMANDS)
    assert json.loads((directory / "times.run.json").read_text())["runner"] == "process"
    assert os.listdir(directory.parent / "tmp") == []


def test_load_graph_runs_without_java_or_pyspark(directory):
    script = """
import sys, hitspark
graph = hitspark.load_graph(hitspark.prepare("edges.csv", "graph", undirected=True))
print(graph.neighbors(query="Cosette").neighbor[0], "pyspark" in sys.modules)
"""
    assert (
        run_process(sys.executable, "-c", script, env=make_environment_without_java()).stdout
        == "Valjean False\n"
    )


@pytest.mark.long
def test_demo_repeats_query_on_spark(directory):
    before, process = os.listdir(directory), run_process(BIN / "hitspark", "demo")
    assert process.returncode == 0
    assert "Cosette  Valjean" in process.stdout
    nearest = re.findall(r"^Gavroche .*", process.stdout, re.MULTILINE)
    assert (len(nearest), nearest[:5]) == (10, nearest[5:])
    assert "The two answers are the same." in process.stdout
    assert all(
        command_line.startswith("hitspark: ") for command_line in process.stderr.splitlines()
    )
    assert os.listdir(directory) == before


def test_demo_without_java_names_requirement(directory):
    process = run_process(BIN / "hitspark", "demo", env=make_environment_without_java())
    assert process.returncode == 0
    assert "Cosette  Valjean" in process.stdout
    assert "Spark needs Java 17 or later" in process.stdout


@pytest.mark.long
def test_documented_spark_submit_matches_cli(command, directory):
    (directory / "jobs").symlink_to(ROOT / "jobs")
    hitspark.prepare(nx.path_graph(["Cosette", "Marius", "Javert"], nx.DiGraph), "graph")
    variables = {"PATH": f"{BIN}:{os.environ['PATH']}", "SPARK_LOCAL_IP": "127.0.0.1"}
    arguments = read_submit_example("running.md")
    process = run_process(*arguments, env=os.environ | variables, check=True)
    assert "running on Spark, at local[4]" in process.stdout
    expected = 'source,target,hitting_time\n"Cosette","Marius",1\n"Cosette","Javert",2\n'
    assert (directory / arguments[-1]).read_text() == expected
    assert command("hitting-from", *arguments[arguments.index("graph") : -1], "here.csv")[0] == 0
    assert (directory / "here.csv").read_text() == expected


@pytest.mark.parametrize(
    ("command_line", "message"),
    [
        ("neighbors graph --query Cosette --top 0", "--top must be"),
        ("neighbors graph --query Cozette", "did you mean 'Cosette'"),
        ("neighbors graph", "give --query or --queries"),
        ("neighbors graph --all --method hybrid --plan partitioned", "needs the whole graph"),
        ("neighbors graph --all --bipartite", "--bipartite cannot apply"),
        ("hitting-from edges.csv --source Cosette --src nobody", "no column 'nobody' for --src"),
        ("hitting-from graph --source Cosette --method sample --epsilon 1e-8", "--epsilon 1e-08"),
        ("prepare edges.csv graph", "add --overwrite"),
        ("prepare edges.csv other --blocks 0", "--blocks must be"),
        ("embed graph model", "--undirected"),
        ("pagerank graph --master local[two]", "is not a Spark master"),
    ],
)
def test_invalid_call_is_rejected_before_spark_starts(command, directory, command_line, message):
    hitspark.prepare("edges.csv", "graph")  # and conftest.py fails a test that starts Spark
    subcommand, *arguments = command_line.split()
    exit_code, _, stderr = command(subcommand, "--master", "local[2]", *arguments)
    assert exit_code == 2
    assert message in stderr


@pytest.mark.parametrize(
    ("command_line", "memory", "reason"),
    [
        ("pagerank graph", 1000, "the input is too large for one process"),
        ("prepare edges.csv other", 1000, "the input is too large for one process"),
        ("pagerank graph --plan partitioned", 2**34, "--plan partitioned asks for it"),
        ("pagerank graph --master local", 2**34, "--master names it"),
        ("info table:edges", 2**34, "table:NAME reads from its catalog"),
    ],
)
def test_reason_for_starting_spark_is_logged(
    command, directory, monkeypatch, command_line, memory, reason
):
    def fail_to_start(*_, **__):
        raise hitspark.HitsparkError("not in this test")

    hitspark.prepare("edges.csv", "graph")
    monkeypatch.setattr(machine, "get_machine_memory", lambda: memory)
    monkeypatch.setattr("hitspark.cli.launch.start_context", fail_to_start)
    assert command(*command_line.split())[2].splitlines() == [
        f"hitspark: starting Spark, since {reason}",
        "hitspark: error: not in this test",
    ]


@pytest.mark.parametrize(
    ("runner_flags", "signal_number"),
    [
        ([], signal.SIGINT),
        ([], signal.SIGTERM),
        pytest.param(["--master", "local[2]"], signal.SIGINT, marks=pytest.mark.long),
    ],
)
@pytest.mark.long
def test_signal_stops_job_and_cleans_up(directory, runner_flags, signal_number):
    hitspark.prepare(nx.path_graph(90_000), "graph")
    (directory / "sources").write_text("\n".join(map(str, range(1000))))
    slow_command = "hitting-from graph --sources sources --horizon 100000 --out times"
    before = set(os.listdir(directory))
    with open(log := directory.parent / "log", "w") as stderr:
        arguments = [BIN / "hitspark", *slow_command.split(), *runner_flags]
        process = subprocess.Popen(arguments, stderr=stderr, start_new_session=True)
    try:
        wait_until(lambda: "plan:" in log.read_text() or process.poll() is not None, "the work")
        time.sleep(4 if runner_flags else 1)
        children = psutil.Process(process.pid).children(recursive=True)
        os.killpg(process.pid, signal_number)  # as a terminal does
        assert process.wait(60) == 1
        wait_until(lambda: not any(map(is_running, children)), "Spark's processes to end", 60)
    finally:
        kill_process_tree(process)
    assert log.read_text().splitlines()[-1] == "hitspark: interrupted"
    assert all(
        command_line.startswith("hitspark: ") for command_line in log.read_text().splitlines()
    )
    assert set(os.listdir(directory)) == before | {"times.run.json"}
    assert os.listdir(directory.parent / "tmp") == []


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.parametrize("command_line", ["neighbors edges.csv --all", "info edges.csv", "--help"])
@pytest.mark.long
def test_closed_pipe_prints_no_error(directory, command_line):
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [BIN / "hitspark", *command_line.split(), "--quiet"]
    for unbuffered in ("", "1"):
        environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
        process = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, env=environment)
        assert process.stderr == b""
    os.close(writer)

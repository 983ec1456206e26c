"""Every command through a real Spark Connect server. `make connect-test` runs these."""

import json
import os
import subprocess

import pandas as pd
import pytest

import hitspark
from hitspark import InputError
from hitspark.runners import connect
from hitspark.runners.launcher import Launcher
from hitspark.runners.session import connect_session
from tests import every_command
from tests.runners import test_protocol
from tests.support.connect_server import start_connect_server
from tests.support.processes import BIN, find_free_port

pytestmark = pytest.mark.connect


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with start_connect_server(tmp_path_factory.mktemp("server")) as url:
        yield url


@pytest.fixture(scope="module")
def spark(url):
    session = connect_session(url)
    yield session
    session.stop()


@pytest.fixture(autouse=True)
def scratch(spark, monkeypatch, tmp_path_factory):
    """A scratch directory. Also fails on any API that serverless platforms forbid."""
    forbidden = {
        type(spark.range(0)): ("cache", "persist", "checkpoint", "localCheckpoint"),
        type(spark.conf): ("set",),
    }
    for owner, names in forbidden.items():
        for name in names:
            monkeypatch.setattr(owner, name, lambda *_, name=name: pytest.fail(f"it used {name}"))
    monkeypatch.setenv("HITSPARK_SCRATCH", str(directory := tmp_path_factory.mktemp("scratch")))
    return directory


@pytest.fixture(scope="module")
def store(spark, tmp_path_factory):
    return every_command.prepare_test_store(spark, tmp_path_factory.mktemp("store"))


@pytest.fixture
def task_runner(spark):
    return Launcher.from_session(spark).get_runner(fits=True)


class TestProtocol(test_protocol.RunnerContract):
    pass


class TestCommands(every_command.CommandContract):
    @pytest.fixture
    def active_session(self, spark, monkeypatch):
        monkeypatch.setattr(type(spark), "_default_session", spark)
        monkeypatch.setenv("SPARK_CONNECT_MODE_ENABLED", "1")

    @pytest.fixture(autouse=True)
    def scratch_check(self, scratch, request):
        yield
        if request.node.get_closest_marker("leaves_no_scratch"):
            assert os.listdir(scratch) == []


def test_large_inputs_and_results_on_active_session(spark, store, monkeypatch):
    monkeypatch.setattr(connect, "_MAX_INLINE_BYTES", 0)
    monkeypatch.setattr(connect.ConnectRunner, "max_result_bytes", 10)
    options = {"target": "v1", "horizon": 3, "plan": "partitioned"}
    frame = hitspark.hitting_to(store, **options)
    assert frame.inputFiles()
    every_command.assert_frames_equal(frame, hitspark.load_graph(store).hitting_to(**options))


def test_unshared_storage_is_rejected_early(spark, store, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)  # each process has a /proc/self/cwd of its own
    every_command.EDGES.to_csv("edges.csv", index=False)
    with pytest.raises(InputError, match=r"cannot see /proc/self/cwd/edges\.csv"):
        hitspark.info("/proc/self/cwd/edges.csv")
    monkeypatch.setenv("HITSPARK_SCRATCH", "/proc/self/cwd/scratch")
    with pytest.raises(InputError, match=r"cannot see /proc/self/cwd/scratch.*HITSPARK_SCRATCH"):
        hitspark.hitting_to(store, target="v1")


def test_cli_runs_on_remote_server(spark, url, store, tmp_path):
    def run_command(*arguments):
        command = [BIN / "hitspark", "hitting-to", store, "--target", "v1", *arguments]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)

    process = run_command("--remote", f"{url}/;user_id=mock-secret", "--out", "out")
    record = (tmp_path / "out.run.json").read_text()
    assert process.returncode == 0, process.stderr
    assert json.loads(record)["runner"] == "connect"
    assert "mock-secret" not in record + process.stderr
    expected = hitspark.load_graph(store).hitting_to(target="v1")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), expected)
    unreachable = run_command("--remote", f"sc://127.0.0.1:{find_free_port()}")
    assert (unreachable.returncode, "no Spark Connect server answers" in unreachable.stderr) == (
        2,
        True,
    )

"""Shared fixtures, and the selection of each test's runner."""

import os
import signal
from contextlib import nullcontext
from pathlib import Path

import pytest

import hitspark
from hitspark.cli.main import main
from hitspark.runners.launcher import Launcher
from hitspark.runners.session import start_session

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"  # the tests talk only to their own mock of S3
# The tests start many short-lived JVMs, so optimize for startup time.
os.environ.setdefault(
    "JAVA_TOOL_OPTIONS",
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m -XX:+UseSerialGC",
)

# A shell starts a background job with SIGINT ignored, which subprocesses would inherit.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    settings = {
        "spark.driver.memory": "2g",
        "spark.local.dir": str(tmp_path_factory.mktemp("spark")),
        "spark.log.level": "OFF",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
    }
    session = start_session("local[2]", settings)
    yield session
    session.stop()


def pytest_generate_tests(metafunc):
    if (
        metafunc.definition.get_closest_marker("both_runners")
        and "spark" not in metafunc.fixturenames
    ):
        metafunc.parametrize("runner", ["process", "spark"], indirect=True)


def get_runner_name(test):
    requested_runner = getattr(test, "callspec", None) and test.callspec.params.get("runner")
    return requested_runner or ("spark" if "spark" in test.fixturenames else "process")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for test in items:
        if get_runner_name(test) == "spark":
            test.add_marker("session")
        if "data" in test.fixturenames:
            test.add_marker("real")


@pytest.fixture(autouse=True)
def runner(request, monkeypatch):
    """The runner's name: "spark" if the test requests the `spark` fixture, otherwise "process".

    A test that is marked `both_runners` runs once per runner. A "process" test cannot see the
    shared session, and fails if it starts one.
    """
    name = get_runner_name(request.node)
    if name == "spark":
        request.getfixturevalue("spark")
        monkeypatch.setattr("hitspark.api.prepare._MAX_ARCS_ON_DRIVER", 0)  # or tasks would not run
        return name
    for module, start in (("runners.launcher", "start_session"), ("cli.launch", "start_context")):
        monkeypatch.setattr(f"hitspark.{module}.get_running_session", lambda: None)
        monkeypatch.setattr(f"hitspark.{module}.{start}", lambda *_, **__: pytest.fail("Spark"))
    return name


@pytest.fixture
def spark_on_demand(spark, monkeypatch):
    """Simulate a new process: no session is active, and starting one returns the shared session."""
    for module in ("runners.launcher", "cli.launch"):
        monkeypatch.setattr(f"hitspark.{module}.get_running_session", lambda: None)
    monkeypatch.setattr("hitspark.runners.launcher.start_session", lambda **_: spark)
    monkeypatch.setattr("hitspark.cli.launch.open_quiet_context", lambda *_: nullcontext(spark))


@pytest.fixture(scope="session")
def data():
    directory = os.environ.get("HITSPARK_DATA")
    if not directory:
        pytest.skip("HITSPARK_DATA is not set to the directory of real data sets")
    return Path(directory)


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """A function that returns the cached store path of a reference graph."""
    stores = {}

    def get_store(graph, blocks=2):
        key = (graph.name, blocks)
        if key not in stores:
            path = tmp_path_factory.mktemp("store")
            stores[key] = hitspark.prepare(graph.to_table(), path, blocks=blocks, spark=Launcher())
        return stores[key]

    return get_store


@pytest.fixture
def command(capsys):
    """A function that runs the CLI in this process and returns (exit code, stdout, stderr)."""

    def run_command(*arguments):
        capsys.readouterr()
        exit_code = main([str(argument) for argument in arguments])
        return (exit_code, *capsys.readouterr())

    return run_command

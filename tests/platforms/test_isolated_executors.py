"""Executors that share no disk but the named storage. `make platform-test` runs this."""

from contextlib import ExitStack

import pytest

from tests.support import platform_jobs
from tests.support.cluster import Cluster, Driver
from tests.support.processes import BIN, kill_process_tree
from tests.support.s3 import start_s3_server

pytestmark = pytest.mark.platform

# In a mount namespace of its own, a worker sees only its home and the shared directory in /tmp.
ISOLATION_SCRIPT = """
mkdir -p "tmp/${1#/tmp/}" && mount --bind "$1" "tmp/${1#/tmp/}" && mount --rbind tmp /tmp &&
cd /tmp && shift && exec "$@"
"""


class IsolatedCluster(Cluster):
    """Each worker has a /tmp and a cache of its own, and hitspark is installed on it."""

    def __init__(self, directory):
        super().__init__(directory)
        self.shared = directory / "shared"
        self.shared.mkdir()
        self.environment["PYSPARK_PYTHON"] = str(BIN / "python")

    def build_launch_command(self, service, command_line, environment):
        if service != "worker":
            return command_line, environment
        private_directories = {
            "SPARK_WORKER_DIR": "work",
            "SPARK_LOCAL_DIRS": "local",
            "XDG_CACHE_HOME": "cache",
        }
        command_line = [
            "unshare",
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            ISOLATION_SCRIPT,
            "-",
            self.shared,
            *command_line,
        ]
        return command_line, environment | {
            name: f"/tmp/{directory}" for name, directory in private_directories.items()
        }


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with IsolatedCluster(tmp_path_factory.mktemp("isolated")) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def driver(cluster, tmp_path_factory):
    driver = Driver(cluster, tmp_path_factory.mktemp("driver"), ship_package=False)
    yield driver
    kill_process_tree(driver.process)


@pytest.fixture(scope="module", params=["directory", "S3"])
def address(request, cluster, tmp_path_factory):
    with ExitStack() as stack:
        address = cluster.shared.joinpath
        if request.param == "S3":
            address = stack.enter_context(start_s3_server(tmp_path_factory.mktemp("seaweed")))
        platform_jobs.write_edges(address("edges.txt"))
        yield address


@pytest.mark.parametrize("subcommand", platform_jobs.JOBS)
def test_result_matches_in_process(driver, address, subcommand, command, tmp_path):
    driver.run_command(
        subcommand,
        *platform_jobs.build_job_arguments(subcommand, address),
        "--scratch",
        address("scratch"),
    )
    platform_jobs.assert_matches_in_process(subcommand, address, command, tmp_path)


def test_executors_cannot_see_driver_disk(cluster, driver, tmp_path):
    platform_jobs.write_edges(tmp_path / "edges.txt")
    driver.run_command(
        "info",
        tmp_path / "edges.txt",
        "--scratch",
        cluster.shared / "scratch",
        expected_exit_code=2,
    )
    driver.wait_for_message(f"the executors cannot see {tmp_path}")

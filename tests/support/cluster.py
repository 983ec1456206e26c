"""A standalone cluster on loopback, started by the commands of docker-compose.yml."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig

import yaml

from tests.support.processes import (
    BIN,
    ROOT,
    ServerGroup,
    find_free_port,
    kill_process_tree,
    wait_until,
)

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
CLUSTER_SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.executor.memory": "600m",
    "spark.shuffle.readHostLocalDisk": "false",  # fetch over the network, as between machines
    "spark.shuffle.io.maxRetries": "0",
    "spark.scheduler.minRegisteredResourcesRatio": "1",
    "spark.cores.max": "2",
}


class Cluster(ServerGroup):
    """A Spark master and two single-core workers, each in its own subdirectory."""

    def __init__(self, directory, worker_memory="2g"):
        self.worker_memory = worker_memory
        self.directory, self.processes, self.workers = directory, [], []
        port = find_free_port()
        self.url = f"spark://127.0.0.1:{port}"
        subprocess.run(["make", "--silent", "dist/hitspark.zip"], cwd=ROOT, check=True)
        self.package_zip = shutil.copy(ROOT / "dist/hitspark.zip", directory)
        shutil.copytree(ROOT / "jobs", directory / "jobs")
        # -S skips the link to the checkout, so hitspark can come only from --py-files.
        python = directory / "python"
        python.write_text(
            f'#!/bin/sh\nPYTHONPATH="$PYTHONPATH:{sysconfig.get_path("purelib")}" '
            f'exec "{sys.executable}" -S "$@"\n'
        )
        python.chmod(0o755)
        self.environment = {
            key: value for key, value in os.environ.items() if not key.startswith("PYTHON")
        } | {
            "PATH": f"{BIN}:{os.environ['PATH']}",
            "PYSPARK_PYTHON": str(python),
            "SPARK_LOCAL_IP": "127.0.0.1",
            "SPARK_MASTER_PORT": str(port),
            "SPARK_DAEMON_MEMORY": "512m",
            "XDG_CACHE_HOME": str(ROOT / ".venv/cache"),  # Cache of the compiled kernels.
        }

    def start(self):
        ports = {"SPARK_MASTER_HOST": "127.0.0.1", "SPARK_MASTER_WEBUI_PORT": str(find_free_port())}
        self._start_service("master", "I have been elected leader", ports)
        self.add_worker()
        self.add_worker()

    def add_worker(self):
        overrides = {
            "SPARK_WORKER_DIR": "work",
            "SPARK_LOCAL_DIRS": "scratch",
            "SPARK_WORKER_CORES": "1",
        }
        overrides["SPARK_WORKER_WEBUI_PORT"] = str(find_free_port())
        overrides["SPARK_WORKER_MEMORY"] = self.worker_memory
        self.workers.append(
            self._start_service("worker", "Successfully registered with master", overrides)
        )

    def kill_worker(self):
        kill_process_tree(self.workers.pop(0))

    def get_service_command(self, service):
        """Return the Compose command of `service`, with local addresses and paths."""
        replacements = {
            "spark://master:7077": self.url,
            "/opt/hitspark": self.directory,
            "/data": self.directory,
        }
        service_arguments = SERVICES[service]["command"]

        def replace_prefix(argument):
            for prefix, replacement in replacements.items():
                if argument.startswith(prefix):
                    return f"{replacement}{argument.removeprefix(prefix)}"
            return argument

        return [replace_prefix(argument) for argument in service_arguments]

    def submit_job(self, *arguments, ship_package=True, **options):
        """Start spark-submit with `arguments`, and with --py-files if `ship_package`."""
        conf = [
            argument for item in CLUSTER_SETTINGS.items() for argument in ("--conf", "=".join(item))
        ]
        command = [
            *self.get_service_command("demo")[:3],
            *conf,
            *(["--py-files", self.package_zip] if ship_package else []),
            *arguments,
        ]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        options = {"cwd": self.directory, "env": self.environment} | pipes | options
        self.processes.append(subprocess.Popen(list(map(str, command)), text=True, **options))
        return self.processes[-1]

    def run_job(self, subcommand, *arguments, **options):
        """Run the job file of `subcommand` and return (exit code, combined stdout and stderr)."""
        script = self.directory / "jobs" / f"{subcommand.replace('-', '_')}.py"
        job = self.submit_job(script, *arguments, **options)
        output = job.communicate(timeout=600)[0]
        return job.returncode, output

    def build_launch_command(self, service, command, environment):
        """Return the (command, environment) that start `service`. Subclasses may override this."""
        return command, environment

    def _start_service(self, service, ready_message, environment):
        service_directory = self.directory / f"{service}-{len(self.processes)}"
        service_directory.mkdir()
        overrides = {
            name: str(service_directory / value) if name.endswith(("DIR", "DIRS")) else value
            for name, value in environment.items()
        }
        environment = self.environment | SERVICES[service]["environment"] | overrides
        line, environment = self.build_launch_command(
            service, self.get_service_command(service), environment
        )
        with open(service_directory / "log", "w") as log:
            process = subprocess.Popen(
                line, cwd=service_directory, env=environment, stdout=log, stderr=log
            )
        self.processes.append(process)
        wait_until(
            lambda: (
                ready_message in (service_directory / "log").read_text()
                or process.poll() is not None
            ),
            service,
        )
        assert process.poll() is None, (service_directory / "log").read_text()
        return process


class Driver:
    """One application that runs many commands, which saves starting executors for each."""

    def __init__(self, cluster, directory, ship_package=True):
        self.directory, self.command_index, self.log_path = directory, -1, directory / "log"
        with open(self.log_path, "w") as log:
            script = shutil.copy(ROOT / "tests/support/cluster_driver.py", directory)
            self.process = cluster.submit_job(
                script, directory, ship_package=ship_package, stdout=log, cwd=directory
            )

    def start_command(self, *arguments):
        self.command_index += 1
        (self.directory / "next").write_text(json.dumps(list(map(str, arguments))))
        (self.directory / "next").rename(self.directory / f"{self.command_index}.command")

    def wait_for_stage(self, stage):
        marker_path = self.directory / f"{self.command_index}.{stage}"
        wait_until(lambda: marker_path.exists() or self.process.poll() is not None, stage, 400)
        assert marker_path.exists(), self.log_path.read_text()
        return marker_path.read_text()

    def wait_for_message(self, message):
        """Wait until the log contains `message`. spark-submit forwards output with a delay."""
        wait_until(lambda: message in self.log_path.read_text(), repr(message), 20)

    def run_command(self, *arguments, expected_exit_code=0):
        self.start_command(*arguments)
        assert json.loads(self.wait_for_stage("done"))[0] == expected_exit_code, (
            self.log_path.read_text()
        )

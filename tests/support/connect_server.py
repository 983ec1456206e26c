"""A real Spark Connect server on loopback."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager

from tests.support.processes import BIN, find_free_port, kill_process_tree, wait_until


def is_listening(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def start_connect_server(directory, master="local[2]", settings=None):
    """Start a server with the extra Spark `settings` and yield its sc:// URL."""
    port = find_free_port()
    settings = {
        "spark.connect.grpc.binding.address": "127.0.0.1",
        "spark.connect.grpc.binding.port": port,
        "spark.ui.enabled": "false",
        "spark.local.dir": directory,
        "spark.sql.shuffle.partitions": 2,
    } | (settings or {})
    conf = [
        argument for key, value in settings.items() for argument in ("--conf", f"{key}={value}")
    ]
    main_class_arguments = (
        "--class",
        "org.apache.spark.sql.connect.service.SparkConnectServer",
        "spark-internal",
    )
    environment = {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
    with open(directory / "log", "w") as log:
        server = subprocess.Popen(
            [BIN / "spark-submit", "--master", master, *conf, *main_class_arguments],
            cwd=directory,
            env=os.environ | environment | {"PATH": f"{BIN}:{os.environ['PATH']}"},
            stdout=log,
            stderr=log,
        )
    try:
        wait_until(lambda: is_listening(port) or server.poll() is not None, "the Connect server")
        assert server.poll() is None, (directory / "log").read_text()
        yield f"sc://127.0.0.1:{port}"
    finally:
        kill_process_tree(server)

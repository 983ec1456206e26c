"""SeaweedFS, a real S3 server, on loopback."""

import itertools
import json
import socket
import subprocess
from contextlib import ExitStack, contextmanager, suppress

from pyarrow import fs

from tests.support.processes import ROOT, wait_until

WEED = ROOT / "dist/seaweedfs/bin/weed"  # Installed by the Makefile.
KEY, SECRET = "made-up", "made-up-too"


def find_free_ports(count):
    with ExitStack() as stack:
        servers = (socket.create_server(("127.0.0.1", 0)) for _ in range(count))
        return [stack.enter_context(server).getsockname()[1] for server in servers]


@contextmanager
def start_s3_server(directory):
    """Start the server and yield a function that maps a path in the bucket to its S3 URI."""
    user = {"name": "test", "credentials": [{"accessKey": KEY, "secretKey": SECRET}]}
    (directory / "s3.json").write_text(json.dumps({"identities": [user | {"actions": ["Admin"]}]}))
    port_names = itertools.product(["s3", "master", "volume", "filer"], ["port", "port.grpc"])
    ports = dict(zip(map(".".join, port_names), find_free_ports(8), strict=True))
    flags = ports | {
        "dir": directory,
        "ip": "127.0.0.1",
        "ip.bind": "127.0.0.1",
        "s3": "true",
        "s3.config": directory / "s3.json",
        "s3.port.iceberg": 0,
        "master.telemetry": "false",
        "master.volumeSizeLimitMB": 64,
    }
    command = [WEED, "server", *(f"-{flag}={value}" for flag, value in flags.items())]
    options = f"endpoint_override=127.0.0.1:{ports['s3.port']}&scheme=http&region=us-east-1"

    def get_uri(path):
        return f"s3://{KEY}:{SECRET}@bucket/{path}?{options}"

    def has_bucket():
        assert server.poll() is None, (directory / "log").read_text()
        with suppress(OSError):
            client = fs.FileSystem.from_uri(get_uri("") + "&allow_bucket_creation=true")[0]
            client.create_dir("bucket")
            return True

    with open(directory / "log", "w") as log:
        server = subprocess.Popen(command, cwd=directory, stdout=log, stderr=log)
    try:
        wait_until(has_bucket, "SeaweedFS")
        yield get_uri
    finally:
        server.kill()
        server.wait()

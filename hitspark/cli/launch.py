"""The launcher of a CLI command, and Spark sessions that start with their logs suppressed."""

import logging
import os
import re
import socket
import sys
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import IO
from urllib.parse import urlsplit

from hitspark.errors import HitsparkError, InputError, quote_value
from hitspark.filesystem.files import Location
from hitspark.logs import record_metadata
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher
from hitspark.runners.session import (
    JAVA_OPTIONS,
    Application,
    CatalogAccess,
    connect_session,
    get_running_session,
    is_submitted,
    start_context,
    warn_if_catalog_ephemeral,
)
from hitspark.runners.site_settings import is_local_master

# Where a JVM only schedules tasks and copies bytes, its optimizing (C2) compiler wastes a core.
FAST_STARTUP_JVM_SETTINGS = {
    f"spark.{process}.defaultJavaOptions": f"{JAVA_OPTIONS} -XX:TieredStopAtLevel=1"
    for process in ("driver", "executor")
}
_DEFAULT_CONNECT_PORT = 15002
_CONNECT_TIMEOUT_SECONDS = 20
_MAX_CAUSE_LENGTH = 300  # characters
_LOCAL_MASTER_PATTERN = r"local(\[(\d+|\*)(\s*,\s*\d+)?\]|-cluster\[.*\])?"


@contextmanager
def open_launcher(
    master: str | None,
    scratch: str | None,
    verbose: bool,
    catalog: CatalogAccess,
    plan: str | None,
    remote: str | None = None,
) -> Iterator[Launcher]:
    """Yield the launcher for the execution flags, and stop any session that it starts.

    `catalog` is the access that the command needs to Spark's catalog.
    """
    scratch_root = Location.from_path(scratch) if scratch else None
    if remote is None and (running_session := get_running_session()):
        yield Launcher.from_session(running_session, scratch=scratch_root)
        return
    _check_master(master, remote)
    reasons = {
        "--remote names a server": remote is not None,
        "spark-submit started the job": is_submitted(),
        "--master names it": master is not None,
        "--plan partitioned asks for it": plan == "partitioned",
        "table:NAME reads from its catalog": catalog == "read",
        "table:NAME writes to its catalog": catalog == "write",
    }
    application: AbstractContextManager[Application] = (
        _open_remote_session(remote) if remote else open_quiet_context(master, verbose, catalog)
    )
    with ExitStack() as stack:
        reason = next((reason for reason, applies in reasons.items() if applies), None)
        launcher = Launcher(lambda: stack.enter_context(application), reason, scratch_root)
        launcher.is_local = not (remote or is_submitted()) and is_local_master(master)
        yield launcher


def _check_master(master: str | None, remote: str | None) -> None:
    """Reject a clearly invalid `master` or `remote`.

    Spark validates the rest, because a site may add its own cluster managers.
    """
    if remote is not None and master is not None:
        raise InputError("--remote and --master are mutually exclusive; give one")
    if remote is not None and not remote.startswith("sc://"):
        raise InputError("--remote takes a Spark Connect address, such as sc://HOST:15002")
    if master and master.startswith("local") and not re.fullmatch(_LOCAL_MASTER_PATTERN, master):
        raise _make_invalid_master_error(master)


def _make_invalid_master_error(master: str | None) -> InputError:
    """Return the error for an invalid --master."""
    return InputError(
        f"--master {quote_value(master)} is not a Spark master URL; try local[4] or "
        "spark://HOST:7077"
    )


@contextmanager
def _open_remote_session(url: str) -> Iterator[SparkSession]:
    """Yield a Spark Connect session at `url`, and stop it afterwards."""
    _require_listener(url)
    spark = connect_session(url)
    record_metadata(reached="spark_started")
    try:
        yield spark
    finally:
        spark.stop()


def _require_listener(url: str) -> None:
    """Raise InputError unless the server at `url` accepts a TCP connection.

    PySpark would retry silently for ten minutes. The check is skipped behind a proxy.
    """
    if os.environ.keys() & {"grpc_proxy", "https_proxy", "http_proxy"} and not _is_loopback(url):
        return
    try:
        address = urlsplit(url.partition(";")[0])
        host = address.hostname or ""
        port = address.port or _DEFAULT_CONNECT_PORT
    except ValueError:
        raise InputError(
            "--remote has an invalid host or port; write it as sc://HOST:15002"
        ) from None
    try:
        socket.create_connection((host, port), _CONNECT_TIMEOUT_SECONDS).close()
    except OSError as error:
        raise InputError(
            f"no Spark Connect server answers at {host}:{port} ({error}); check --remote"
        ) from None


def _is_loopback(url: str) -> bool:
    """Return whether the Spark Connect `url` has a loopback host."""
    return url.startswith(("sc://127.", "sc://localhost"))


@contextmanager
def open_quiet_context(
    master: str | None = None, verbose: bool = False, catalog: CatalogAccess = None
) -> Iterator[Application]:
    """Yield a new Spark context, with its log suppressed unless `verbose`, and then stop it."""
    settings = {"spark.log.level": "WARN" if verbose else "OFF"}
    defaults = {} if catalog else FAST_STARTUP_JVM_SETTINGS
    with tempfile.TemporaryFile() as captured_stderr:
        try:
            with _redirect_stderr(None if verbose else captured_stderr):
                context = start_context(master, settings, defaults=defaults, catalog=catalog)
        except HitsparkError:
            raise
        except Exception as failure:
            if "Could not parse Master URL" in str(failure):
                raise _make_invalid_master_error(master) from None
            captured_stderr.seek(0)
            details = [
                *captured_stderr.read().decode(errors="replace").splitlines()[-1:],
                summarize_failure(failure),
            ]
            raise HitsparkError(
                f"Spark did not start ({'; '.join(details)}); --verbose shows its log"
            ) from failure
    record_metadata(reached="spark_started")
    if catalog == "write":
        warn_if_catalog_ephemeral(context)
    null_handler = logging.NullHandler()  # PySpark logs a traceback for Ctrl-C to the root logger
    if not verbose:
        logging.getLogger().addHandler(null_handler)
    try:
        yield context
    finally:
        context.stop()
        logging.getLogger().removeHandler(null_handler)


def summarize_failure(failure: BaseException) -> str:
    """Return the line of a Spark failure's message that names the root cause."""
    lines = [line.strip(" :") for line in str(failure).splitlines() if line[:1].strip()]
    causes = [line for line in lines if line.partition(":")[0].endswith(("Error", "Exception"))]
    return (causes[-1:] or lines or [type(failure).__name__])[0][:_MAX_CAUSE_LENGTH]


@contextmanager
def _redirect_stderr(file: IO[bytes] | None) -> Iterator[None]:
    """Redirect file descriptor 2 to `file`, unless that is None.

    The JVM and its workers inherit the redirection, and keep it after this context exits.
    """
    if file is None:
        yield
        return
    sys.stderr.flush()
    original_descriptor = os.dup(2)
    os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(original_descriptor, 2)
        os.close(original_descriptor)

"""Selecting the runner for a call's tasks. Spark starts lazily, only when it is needed."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING

from hitspark.errors import InputError, format_count
from hitspark.filesystem.files import Location
from hitspark.filesystem.scratch import SCRATCH_VARIABLE
from hitspark.lazy import cached_property
from hitspark.logs import log, record_metadata
from hitspark.optional_types import SparkFrame, SparkSession
from hitspark.runners.process import ProcessRunner
from hitspark.runners.protocol import Runner
from hitspark.runners.session import (
    Application,
    CatalogAccess,
    get_or_create_session,
    get_running_session,
    is_connect,
    is_submitted,
    start_session,
)
from hitspark.runners.site_settings import is_local_master

if TYPE_CHECKING:
    from pyspark import SparkContext

_MAX_INSPECTED_ITEMS = 99  # of each list argument, when searching for a DataFrame


class Launcher:
    """The runner selection for one call: Spark if required, and otherwise this process.

    `start` returns a session or a context, `reason` says why Spark is required (None if it is not
    yet), and `scratch` is the root of the scratch space.
    """

    can_use_spark = True

    def __init__(
        self,
        start: Callable[[], Application] | None = None,
        reason: str | None = None,
        scratch: Location | None = None,
    ) -> None:
        self._start = start
        self.spark_reason = reason
        self._scratch_root = scratch
        self.has_session = False
        self.catalog_access: CatalogAccess = None
        self._started_without_spark = reason is None

    @cached_property
    def is_local(self) -> bool:
        """Whether the tasks are known to stay on this machine."""
        return self._started_without_spark and is_local_master(None)

    @staticmethod
    def from_session(
        spark: SparkSession | Launcher | None, *inputs: object, scratch: Location | None = None
    ) -> Launcher:
        """Return a launcher for `spark`, else an input DataFrame's session, or the running one."""
        if isinstance(spark, Launcher):
            return spark
        lists = (item for item in inputs if isinstance(item, list | tuple))
        inputs += tuple(
            getattr(item, "table", None) for items in lists for item in items[:_MAX_INSPECTED_ITEMS]
        )
        input_sessions = [item.sparkSession for item in inputs if isinstance(item, SparkFrame)]
        if (session := spark or next(iter(input_sessions), None) or get_running_session()) is None:
            return Launcher(reason="spark-submit started the job" if is_submitted() else None)
        launcher = Launcher(lambda: session, "a session is running", scratch)
        launcher.has_session = True
        return launcher

    def require_spark(self, reason: str) -> None:
        """Make later tasks run on Spark. The first `reason` is logged when Spark starts."""
        self.spark_reason = self.spark_reason or reason

    def get_runner(self, fits: bool) -> Runner:
        """Return the runner for a job. `fits` says whether it fits in this machine's memory."""
        if not fits:
            self.require_spark("the input is too large for one process")
        return self._spark_runner if self.spark_reason else self._process_runner

    def get_process_runner(self) -> Runner:
        """Return the in-process runner, for work that is too small ever to need Spark."""
        self.start_if_submitted()
        return self._process_runner

    def start_if_submitted(self) -> None:
        """Start Spark under spark-submit: YARN's cluster mode fails a job that has no session."""
        if self.can_use_spark and self.spark_reason and is_submitted():
            self._application  # noqa: B018

    @cached_property
    def _application(self) -> Application:
        """The Spark application, which is started on first use."""
        if not self.has_session:
            log.info(f"starting Spark, since {self.spark_reason}")
        application = self._start() if self._start else start_session(catalog=self.catalog_access)
        self.has_session = True
        return application

    @cached_property
    def session(self) -> SparkSession:
        """The Spark session, which only DataFrames and tables need."""
        application = self._application
        return application if isinstance(application, SparkSession) else get_or_create_session()

    @cached_property
    def context(self) -> SparkContext | None:
        """The Spark context, or None through Spark Connect."""
        application = self._application
        if not isinstance(application, SparkSession):
            return application
        return None if is_connect(application) else application.sparkContext

    @cached_property
    def _spark_runner(self) -> Runner:
        """The Connect or RDD runner, whichever suits the application."""
        configured_root = os.environ.get(SCRATCH_VARIABLE)
        scratch = self._scratch_root or (
            Location.from_path(configured_root) if configured_root else None
        )
        if (context := self.context) is None:
            from hitspark.runners.connect import ConnectRunner

            log.info("running on Spark, through Connect")
            record_metadata(runner="connect")
            return ConnectRunner(self.session, scratch)
        from hitspark.runners.spark import SparkRunner

        log.info(f"running on Spark, at {context.master}")
        record_metadata(runner="spark", master=context.master)
        runner = SparkRunner(context, scratch)
        runner.check_scratch()
        return runner

    @cached_property
    def _process_runner(self) -> Runner:
        runner = ProcessRunner(self._scratch_root)
        log.info(f"running in this process, on {format_count(runner.core_count, 'core')}")
        record_metadata(runner="process")
        return runner


class InProcessLauncher(Launcher):
    """A launcher that raises InputError for any work that needs Spark."""

    can_use_spark = False

    def require_spark(self, reason: str) -> None:
        raise InputError(
            f"a Graph runs without Spark, but {reason}; call the package's functions, such "
            "as hitspark.neighbors, instead"
        )

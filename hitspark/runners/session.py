"""Starting a tuned Spark session."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, cast

from hitspark.errors import HitsparkError, InputError
from hitspark.logs import log_warning
from hitspark.optional_types import SparkSession
from hitspark.runners.machine import get_machine_memory
from hitspark.runners.site_settings import is_local_master, read_site_settings

if TYPE_CHECKING:
    from pyspark import SparkContext

# What a launcher starts: a session, or only a context if it may never need Spark SQL.
type Application = SparkSession | SparkContext
CatalogAccess = Literal["read", "write", None]
_MIN_JAVA_VERSION = 17  # Spark 4's own minimum
_HIVE_CLASS_RESOURCE = "org/apache/hadoop/hive/conf/HiveConf.class"
_MIN_HEAP_BYTES = 1 << 30
_MAX_HEAP_BYTES = 32 << 30
JAVA_OPTIONS = (
    "-XX:+IgnoreUnrecognizedVMOptions -XX:+UnlockDiagnosticVMOptions "
    "-XX:GCLockerRetryAllocationCount=100"
)
# conf/spark-defaults.conf holds the same settings, each with its reason.
TUNED_SETTINGS = {
    "spark.shuffle.compress": "false",
    "spark.shuffle.spill.compress": "false",
    "spark.shuffle.sort.bypassMergeThreshold": "0",
    "spark.python.unix.domain.socket.enabled": "true",
    "spark.python.unix.domain.socket.dir": "/tmp",
    "spark.locality.wait": "0",
    "spark.locality.wait.process": "3s",
    "spark.ui.showConsoleProgress": "false",
    "spark.executorEnv.OMP_NUM_THREADS": "1",
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": "134217728",
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": "268435456",
    "spark.driver.defaultJavaOptions": JAVA_OPTIONS,
    "spark.executor.defaultJavaOptions": JAVA_OPTIONS,
}


def is_submitted() -> bool:
    """Return whether spark-submit started this process."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def get_running_session() -> SparkSession | None:
    """Return this process's active session or None, without being the first to import PySpark."""
    if "pyspark" not in sys.modules:
        return None
    if connect_module := sys.modules.get("pyspark.sql.connect.session"):
        session_class = connect_module.SparkSession
        if session := session_class.getActiveSession() or session_class._default_session:
            return session
    import pyspark.sql

    if not hasattr(pyspark, "SparkContext"):  # the client for Connect comes without it
        return None
    if session := pyspark.sql.SparkSession.getActiveSession():
        return session
    is_running = pyspark.SparkContext._active_spark_context
    return get_or_create_session() if is_running else None


def is_connect(session: SparkSession) -> bool:
    """Return whether `session` is a Spark Connect session."""
    return ".connect." in type(session).__module__


def connect_session(url: str) -> SparkSession:
    """Create a session on the Spark Connect server at `url`."""
    try:
        from pyspark.sql.connect.session import SparkSession as ConnectSession
    except ImportError:
        raise InputError(
            "Spark Connect needs more packages; run: pip install 'pyspark[connect]'"
        ) from None
    return cast(SparkSession, ConnectSession.builder.remote(url).create())


def start_session(
    master: str | None = None,
    settings: Mapping[str, str] | None = None,
    *,
    catalog: CatalogAccess = None,
) -> SparkSession:
    """Start a Spark session, on the context of `start_context`."""
    start_context(master, settings, catalog=catalog)
    return get_or_create_session()


def get_or_create_session() -> SparkSession:
    """Return the session of the running context. Creating it takes about two seconds."""
    from pyspark import sql

    return sql.SparkSession.builder.getOrCreate()


def start_context(
    master: str | None = None,
    settings: Mapping[str, str] | None = None,
    *,
    defaults: Mapping[str, str] | None = None,
    catalog: CatalogAccess = None,
) -> SparkContext:
    """Start a Spark application on `master`, without Spark SQL.

    `settings` override those of the site and of spark-submit, which override `defaults`, which
    override TUNED_SETTINGS. Hive is enabled if `catalog` is "read" and the site has a metastore. A
    written table must outlive the session, so "write" always enables it, as Spark's shells do.
    """
    from pyspark import SparkConf, SparkContext

    default_settings = {
        **TUNED_SETTINGS,
        "spark.app.name": "hitspark",
        "spark.log.level": "ERROR",
        **(defaults or {}),
    }
    conf = SparkConf().setAll(list((settings or {}).items()))
    if master:
        conf.setMaster(master)
    if not is_submitted():
        require_java()
        site_settings = read_site_settings()
        if not site_settings.keys() & {"spark.pyspark.python", "spark.pyspark.driver.python"}:
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        elif python := site_settings.get("spark.pyspark.python"):
            os.environ.setdefault("PYSPARK_PYTHON", python)  # which only spark-submit would do
        if is_local_master(master):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
            default_settings |= _get_local_defaults()
        for key in default_settings.keys() - site_settings.keys():
            conf.setIfMissing(key, default_settings[key])
    SparkContext._ensure_initialized(conf=conf)  # a new SparkConf then has the JVM's settings
    effective_conf = SparkConf().setAll(conf.getAll())
    if (
        catalog
        and (catalog == "write" or _has_metastore(effective_conf))
        and _has_classpath_resource(_HIVE_CLASS_RESOURCE)
    ):
        default_settings["spark.sql.catalogImplementation"] = "hive"
    for key, value in default_settings.items():
        effective_conf.setIfMissing(key, value)
    return SparkContext.getOrCreate(effective_conf)


def _has_metastore(conf: Any) -> bool:
    """Return whether a Hive metastore is configured, or exists in the working directory."""
    is_configured = any(re.search(r"hive\.metastore|javax\.jdo", key) for key, _ in conf.getAll())
    return (
        is_configured or os.path.exists("metastore_db") or _has_classpath_resource("hive-site.xml")
    )


def _has_classpath_resource(resource: str) -> bool:
    """Return whether `resource` is on the driver JVM's classpath."""
    from pyspark import SparkContext

    jvm: Any = SparkContext._jvm
    return bool(jvm.java.lang.Thread.currentThread().getContextClassLoader().getResource(resource))


def warn_if_catalog_ephemeral(context: SparkContext) -> None:
    """Warn if other applications will not find the tables that this one writes."""
    conf = context.getConf()
    if any(key.startswith("spark.sql.catalog.") for key, _ in conf.getAll()):
        return
    if conf.get("spark.sql.catalogImplementation") != "hive":
        log_warning(
            "in-memory-catalog",
            "this Spark's catalog is in memory, so only the table's files will outlast it",
        )
    elif not _has_metastore(conf):
        log_warning(
            "local-metastore",
            "no metastore is set up, so Spark makes one in the directory metastore_db; only "
            "programs that run from here will find the table",
        )


def resolve_spark_path(session: SparkSession, path: str) -> str:
    """Qualify `path` with Spark's default file system, such as HDFS, unless that is local."""
    if is_connect(session):
        return path
    jvm: Any = session.sparkContext._jvm
    hadoop_path = jvm.org.apache.hadoop.fs.Path(path)
    filesystem = hadoop_path.getFileSystem(session.sparkContext._jsc.hadoopConfiguration())
    return (
        path
        if filesystem.getScheme() == "file"
        else filesystem.makeQualified(hadoop_path).toString()
    )


def is_driver_ephemeral(context: SparkContext | None) -> bool:
    """Return whether the driver runs in a cluster container, whose disk is deleted with it."""
    if context is None:
        return False
    get_setting = context.getConf().get
    in_kubernetes = get_setting("spark.kubernetes.submitInDriver") == "true"
    return in_kubernetes or get_setting("spark.submit.deployMode") == "cluster"


def _get_local_defaults() -> dict[str, str]:
    """Return the default settings for a local master."""
    # The arrays are in the Python workers, so the JVM gets only a quarter of the memory.
    heap_bytes = min(max(get_machine_memory() // 4, _MIN_HEAP_BYTES), _MAX_HEAP_BYTES)
    return {"spark.driver.memory": f"{heap_bytes >> 20}m", "spark.ui.enabled": "false"}


def require_java() -> None:
    """Raise HitsparkError unless JAVA_HOME, or else the PATH, has a Java that Spark supports."""
    java_home = os.environ.get("JAVA_HOME")
    java = shutil.which(os.path.join(java_home, "bin", "java") if java_home else "java")
    banner = java and subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    version = re.search(r'version "(\d+)', banner or "")
    if not version or int(version[1]) < _MIN_JAVA_VERSION:
        raise HitsparkError(
            f"Spark needs Java {_MIN_JAVA_VERSION} or later, and "
            f"{'JAVA_HOME' if java_home else 'the PATH'} has none; install Java 25, for "
            "example from https://adoptium.net"
        )

"""The site's Spark configuration, which overrides hitspark's defaults."""

import importlib.util
import os
import re
import shlex
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

_PROPERTY_PATTERN = re.compile(r"^\s*(spark\.[^\s=:]+)\s*[=:]?\s*(.*?)\s*$", re.MULTILINE)
_SETTINGS_BY_FLAG = {
    "--master": "spark.master",
    "--name": "spark.app.name",
    "--driver-memory": "spark.driver.memory",
}


def read_site_settings() -> dict[str, str]:
    """Return the settings that the JVM will read, since some defaults must be set before it starts.

    In rising precedence: environment variables, the properties file and PYSPARK_SUBMIT_ARGS.
    """
    tokens = []
    for argument in shlex.split(os.environ.get("PYSPARK_SUBMIT_ARGS", "")):
        tokens += argument.split("=", 1) if argument.startswith("--") else [argument]
    pairs = list(pairwise(tokens))
    conf_directory = os.environ.get("SPARK_CONF_DIR") or f"{_find_spark_home()}/conf"
    properties_path = dict(pairs).get("--properties-file", f"{conf_directory}/spark-defaults.conf")
    variables = {"spark.master": "MASTER", "spark.driver.memory": "SPARK_DRIVER_MEMORY"}
    settings = {key: os.environ[name] for key, name in variables.items() if os.environ.get(name)}
    with suppress(OSError):
        settings |= dict(
            _PROPERTY_PATTERN.findall(Path(properties_path).read_text(errors="replace"))
        )
    for flag, value in pairs:
        if flag in ("--conf", "-c"):
            settings[value.partition("=")[0]] = value.partition("=")[2]
        elif flag in _SETTINGS_BY_FLAG:
            settings[_SETTINGS_BY_FLAG[flag]] = value
    return settings


def _find_spark_home() -> str:
    """Return Spark's installation directory, without the slow import of PySpark."""
    spec = importlib.util.find_spec("pyspark")
    return os.environ.get("SPARK_HOME") or os.path.dirname((spec and spec.origin) or "")


def is_local_master(master: str | None) -> bool:
    """Return whether `master`, or the site's master if it is None, selects local mode."""
    master = master or read_site_settings().get("spark.master", "local")
    return master.partition("[")[0] == "local"

"""Maven coordinates and downloads of the JARs for the platform tests."""

import os
import shutil
import urllib.request

from tests.support.processes import ROOT

REPOSITORY = os.environ.get("MAVEN_REPOSITORY", "https://repo.maven.apache.org/maven2")
YARN = (
    "org.apache.hadoop:hadoop-client-minicluster:3.5.0",
    "org.bouncycastle:bcprov-jdk18on:1.82",
    "org.bouncycastle:bcpkix-jdk18on:1.82",
    "org.bouncycastle:bcutil-jdk18on:1.82",
)
# These versions match the PySpark version in conf/platform-requirements.txt.
DELTA = (
    "io.delta:delta-spark_4.1_2.13:4.4.1",
    "io.delta:delta-storage:4.4.1",
    "io.delta:delta-kernel-api:4.4.1",
    "io.delta:delta-kernel-defaults:4.4.1",
)
ICEBERG = ("org.apache.iceberg:iceberg-spark-runtime-4.1_2.13:1.12.0",)
GRAPHFRAMES = (
    "io.graphframes:graphframes-spark4_2.13:0.12.3",
    "io.graphframes:graphframes-graphx-spark4_2.13:0.12.3",
)


def fetch_jars(*coordinates):
    """Return the local paths of the JARs at `coordinates`, downloading any that are missing."""
    paths = []
    for group, artifact, version in (coordinate.split(":") for coordinate in coordinates):
        path = ROOT / "dist/jars" / f"{artifact}-{version}.jar"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            url = "/".join([REPOSITORY, *group.split("."), artifact, version, path.name])
            shutil.move(urllib.request.urlretrieve(url)[0], path)
        paths.append(str(path))
    return paths

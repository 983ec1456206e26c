"""`table:` against Delta's and Iceberg's own catalogs. `make platform-test` runs this."""

import json

import pytest

from hitspark.runners.session import start_session
from tests.support import jars

pytestmark = pytest.mark.platform
COLUMNS = "source bigint, target bigint, hitting_time double"
DATABASES = {"delta": "spark_catalog.default", "iceberg": "ice.shop"}


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    settings = {
        "spark.driver.extraClassPath": ":".join(jars.fetch_jars(*jars.DELTA, *jars.ICEBERG)),
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.ice.type": "hadoop",
        "spark.sql.catalog.ice.warehouse": str(tmp_path_factory.mktemp("iceberg")),
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.sql.shuffle.partitions": "1",
        "spark.databricks.delta.snapshotPartitions": "1",
    }
    session = start_session("local[2]", settings)
    session.sql("CREATE NAMESPACE ice.shop")
    yield session
    session.stop()


@pytest.fixture
def edges(tmp_path):
    (tmp_path / "e.csv").write_text("src,dst\n1,2\n2,3\n")
    return tmp_path / "e.csv"


def get_layout(spark, name):
    metadata = {row[0]: row[1] for row in spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()}
    return [
        metadata.get(key) for key in ("Provider", "Location", "Type", "# Partition Information")
    ]


def read_rows(spark, query):
    return sorted(map(tuple, spark.sql(f"SELECT * FROM {query}").collect()))


def read_initial_rows(spark, name, provider):
    """Return the rows of the version that the test inserted, by time travel."""
    version = 1
    if provider == "iceberg":
        version = spark.table(f"{name}.history").sort("made_current_at").first().snapshot_id
    return read_rows(spark, f"{name} VERSION AS OF {version}")


@pytest.mark.parametrize("provider", DATABASES)
def test_overwrite_keeps_layout_and_history(spark, command, edges, tmp_path, provider):
    name = f"{DATABASES[provider]}.kept"
    location_clause = f"LOCATION '{tmp_path}/outside'" if provider == "delta" else ""
    table_options = f"PARTITIONED BY (target) {location_clause}"
    spark.sql(f"CREATE TABLE {name} ({COLUMNS}) USING {provider} {table_options}")
    spark.sql(f"INSERT INTO {name} VALUES (8, 9, 7)")
    before = get_layout(spark, name)
    assert (before[0], before[3]) == (provider, "")

    output_flags = "--out", f"table:{name}", "--overwrite"
    exit_code, _, stderr = command("hitting-to", edges, "--target", 3, *output_flags)
    assert exit_code == 0, stderr
    exit_code, _, stderr = command("pagerank", edges, *output_flags)
    assert (exit_code, "which other columns would undo" in stderr) == (2, True), stderr
    assert read_rows(spark, name) == [(1, 3, 2), (2, 3, 1)]
    assert get_layout(spark, name) == before
    assert read_initial_rows(spark, name, provider) == [(8, 9, 7)]


@pytest.mark.parametrize("provider", DATABASES)
def test_unpartitioned_table_accepts_new_schema(spark, command, edges, provider):
    name = f"{DATABASES[provider]}.plain"
    spark.sql(f"CREATE TABLE {name} (a int) USING {provider}")
    spark.sql(f"INSERT INTO {name} VALUES (5)")
    before = get_layout(spark, name)
    exit_code, _, stderr = command(
        "hitting-to", edges, "--target", 3, "--out", f"table:{name}", "--overwrite"
    )
    assert exit_code == 0, stderr
    assert read_rows(spark, name) == [(1, 3, 2), (2, 3, 1)]
    assert get_layout(spark, name) == before
    assert read_initial_rows(spark, name, provider) == [(5,)]


def test_new_table_uses_catalog_provider(spark, command, edges):
    exit_code, _, stderr = command(
        "hitting-to", edges, "--target", 3, "--out", "table:ice.shop.new"
    )
    assert exit_code == 0, stderr
    assert get_layout(spark, "ice.shop.new")[0] == "iceberg"


@pytest.mark.parametrize(
    ("provider", "properties"),
    [
        ("delta", "'delta.enableDeletionVectors' = 'true'"),
        ("iceberg", "'format-version' = '3', 'write.delete.mode' = 'merge-on-read'"),
    ],
)
def test_rows_in_deletion_vectors_are_not_read(spark, command, provider, properties):
    name = f"{DATABASES[provider]}.edges"
    chain = "SELECT id AS src, id + 1 AS dst FROM range(0, 10, 1, 1)"
    spark.sql(f"CREATE TABLE {name} USING {provider} TBLPROPERTIES ({properties}) AS {chain}")
    files = spark.table(name).selectExpr("input_file_name()").distinct()
    before = files.collect()
    spark.sql(f"DELETE FROM {name} WHERE src % 3 = 0")
    assert spark.table(name).selectExpr("input_file_name()").distinct().collect() == before
    exit_code, stdout, stderr = command("info", f"table:{name}", "--json")
    assert exit_code == 0, stderr
    assert json.loads(stdout)["arcs"] == 6

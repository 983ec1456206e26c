"""Destinations of --out: catalog tables, Delta tables, misleading paths, and the marker file."""

import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from deltalake import DeltaTable

import hitspark
from hitspark.cli.marker import MARKER_FILE, update_marker
from hitspark.engine.results import Result
from tests.support.stores import read_store_arcs


@pytest.fixture
def write_result(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "e.csv").write_text("src,dst\n1,2\n2,3\n")
    return lambda destination, *flags: command(
        "hitting-to", "e.csv", "--target", 3, "--out", destination, *flags
    )


@pytest.mark.long
def test_table_is_replaced_atomically_only_with_overwrite(spark, write_result, monkeypatch):
    def read_rows():
        return sorted(map(tuple, spark.table("recs").collect()))

    assert write_result("table:recs")[0] == 0
    assert read_rows() == [(1, 3, 2), (2, 3, 1)]
    assert os.listdir() == ["e.csv"]
    assert "already exists; add --overwrite" in write_result("table:recs")[2]
    assert write_result("table:default.`recs`", "--overwrite", "--top", 1)[0] == 0
    assert read_rows() == [(2, 3, 1)]
    assert write_result("table:spark_catalog.default.recs", "--overwrite", "--top", 1)[0] == 0
    assert (
        "is an input"
        in write_result("table:recs", "--overwrite", "--among", "table:default.recs")[2]
    )
    failing = spark.range(2).selectExpr("id", "cast(assert_true(id < 1) AS int) AS x")
    monkeypatch.setattr(Result, "to_spark", lambda *_: failing)
    assert write_result("table:recs", "--overwrite")[0] == 1
    assert read_rows() == [(2, 3, 1)]
    assert not [table for table in spark.catalog.listTables() if table.name.startswith("hitspark_")]
    assert "no database" in write_result("table:nowhere.recs")[2]
    assert "is not a valid table name" in write_result("table:x; DROP TABLE recs")[2]
    spark.sql("DROP TABLE recs")


@pytest.mark.long
def test_overwrite_rejects_table_that_would_lose_layout(spark, write_result, tmp_path):
    for clause, message in [
        ("USING orc", "is orc, which"),
        ("USING parquet PARTITIONED BY (b)", "is partitioned parquet"),
        (f"USING parquet LOCATION '{tmp_path}/outside'", "is external parquet"),
    ]:
        spark.sql(f"CREATE TABLE kept {clause} AS SELECT 1 AS a, 2 AS b")
        assert message in write_result("table:kept", "--overwrite")[2]
        assert spark.table("kept").collect() == [(1, 2)]
        spark.sql("DROP TABLE kept")


@pytest.mark.long
def test_rows_are_copied_if_catalog_cannot_rename(spark, write_result, monkeypatch):
    original_sql = type(spark).sql

    def reject_rename(self, text):
        if "RENAME" in text:
            raise RuntimeError("Table rename is not supported")
        return original_sql(self, text)

    assert write_result("table:glued")[0] == 0
    monkeypatch.setattr(type(spark), "sql", reject_rename)
    exit_code, _, stderr = write_result("table:glued", "--overwrite", "--top", 1)
    assert (exit_code, "would not rename" in stderr) == (0, True)
    assert spark.table("glued").collect() == [(2, 3, 1)]
    assert not [table for table in spark.catalog.listTables() if table.name.startswith("hitspark_")]
    spark.sql("DROP TABLE glued")


@pytest.mark.long
def test_table_persists_after_command_exits(write_result):
    def run_command(*arguments):
        command_line = [sys.executable, "-m", "hitspark", *arguments]
        return subprocess.run(command_line, capture_output=True, text=True, check=True)

    assert "metastore_db" in run_command("pagerank", "e.csv", "--out", "table:t").stderr
    run_command("hitting-to", "e.csv", "--target", "3", "--out", "table:t", "--overwrite")
    assert json.loads(run_command("info", "table:t", "--json").stdout)["arcs"] == 2


def test_delta_overwrite_creates_new_version(write_result, command, tmp_path):
    assert write_result("delta:lake")[0] == 0
    assert "already exists; add --overwrite" in write_result("delta:lake")[2]
    assert write_result("delta:lake", "--overwrite", "--top", 1)[0] == 0
    versions = [
        DeltaTable("lake", version).to_pandas(engine="datafusion").source.tolist()
        for version in (0, 1)
    ]
    assert versions == [[2, 1], [2]]
    assert json.loads(command("info", "delta:lake", "--json")[1])["arcs"] == 1
    assert sorted(os.listdir()) == ["e.csv", "lake", "lake.run.json"]
    assert write_result("plain")[0] == 0
    assert "is not a Delta table" in write_result("delta:plain", "--overwrite")[2]


@pytest.mark.parametrize("subcommand", ["prepare", "embed", "fit-links"])
@pytest.mark.parametrize("destination", ["table:t", "delta:t"])
def test_store_or_model_cannot_be_written_to_table(write_result, command, subcommand, destination):
    exit_code, _, stderr = command(subcommand, "e.csv", destination)
    assert (exit_code, "is a directory, and cannot be" in stderr, os.listdir()) == (
        2,
        True,
        ["e.csv"],
    )


def test_misleading_extension_logs_a_warning(write_result):
    assert "will be a Parquet directory" in write_result("out.json")[2]
    assert "note" not in write_result("out.parquet")[2]


def test_prepare_deduplicates_input_paths(write_result, tmp_path):
    pd.DataFrame({"src": [3], "dst": [4]}).to_parquet("more")
    store = hitspark.prepare(["e.csv", tmp_path / "more", "*.csv"], "store", repeats="sum")
    assert read_store_arcs(store) == {(1, 2): 1, (2, 3): 1, (3, 4): 1}


def test_append_of_named_batch_is_idempotent(write_result, command, tmp_path):
    append = "prepare", "e.csv", "store", "--repeats", "sum", "--append", "--batch"
    assert [command(*append, "monday")[0] for _ in range(2)] == [0, 0]
    (tmp_path / "e.csv").write_text("src,dst\n1,2\n2,3\n3,4\n")
    exit_code, _, stderr = command(*append, "monday")
    assert (exit_code, "which would count twice" in stderr) == (2, True)
    assert command(*append, "tuesday")[0] == 2
    assert read_store_arcs("store") == {(1, 2): 1, (2, 3): 1}


def test_marker_lists_missing_days(tmp_path, caplog):
    def publish_day(day):
        edges = pd.DataFrame({"src": ["a"], "dst": [day]})
        store = hitspark.prepare(edges, tmp_path / "store", append=True, batch=day)
        update_marker(str(tmp_path / day), [f"graph={store}"])
        return json.loads((tmp_path / day / MARKER_FILE).read_text()).get("missing_days")

    assert publish_day("2026-02-27") is None
    assert publish_day("2026-03-02") == ["2026-02-28", "2026-03-01"]
    assert "no rows of 2 days, the first being 2026-02-28" in caplog.text
    assert publish_day("2026-03-01") == ["2026-02-28"]
    assert publish_day("2026-02-28") is None


def test_marker_is_written_and_removed(tmp_path):
    update_marker(directory := f"file://{tmp_path}/day?use_mmap", [])
    update_marker(directory, [f"graph=file://{tmp_path}/a=b?use_mmap"])
    assert json.loads((tmp_path / "day" / MARKER_FILE).read_text()) == {"graph": f"{tmp_path}/a=b"}
    update_marker(directory, [])
    assert not os.listdir(tmp_path / "day")

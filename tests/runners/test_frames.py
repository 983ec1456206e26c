"""Conversion of DataFrames, which `make platform-test` also runs on the oldest PySpark."""

from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pytest

from hitspark.runners import frames


@pytest.mark.parametrize("has_large_types", [False, True])
def test_tasks_exchange_a_dataframe_as_arrow(spark, has_large_types):
    schema = (
        "id long, text string, time timestamp, day date, price decimal(5, 2), list array<string>"
    )
    rows = [
        (
            1,
            "é",
            datetime(2026, 3, 1, 12, tzinfo=UTC),
            date(2026, 3, 1),
            Decimal("1.25"),
            ["a", ""],
        ),
        (2, None, None, None, None, None),
    ]
    frame = spark.createDataFrame(rows, schema)
    spark.conf.set("spark.sql.execution.arrow.useLargeVarTypes", has_large_types)
    try:
        table = pa.concat_tables(frames.read_tables(frame).collect())
        assert [tuple(row.values()) for row in table.to_pylist()] == rows
        copy = frames.read_in_tasks(spark, [table], lambda part: part.to_batches(), table.schema)
        assert copy.collect() == frame.collect()
    finally:
        spark.conf.unset("spark.sql.execution.arrow.useLargeVarTypes")

"""Conversion between Spark DataFrames and Arrow tables, in classic Spark and through Connect."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from hitspark.errors import HitsparkError, InputError
from hitspark.optional_types import SparkFrame, SparkSession
from hitspark.runners.job_names import name_jobs
from hitspark.runners.session import is_connect

if TYPE_CHECKING:
    from pyspark import RDD

_MIN_ROWS_PER_TABLE = 1 << 19


def require_dataframe_support() -> None:
    """Raise HitsparkError if PySpark rejects the installed pandas or PyArrow."""
    import pyspark
    from pyspark.sql.pandas import utils

    try:
        utils.require_minimum_pyarrow_version()
        utils.require_minimum_pandas_version()
    except ImportError as error:
        raise HitsparkError(
            f"PySpark {pyspark.__version__} cannot pass DataFrames here ({str(error).strip()}); "
            "run: pip install -U pandas pyarrow"
        ) from None


def to_arrow(frame: SparkFrame) -> pa.Table:
    """Collect `frame` to the driver as an Arrow table."""
    require_dataframe_support()
    reject_streaming(frame)
    session = frame.sparkSession
    with nullcontext() if is_connect(session) else name_jobs(session.sparkContext):
        return frame.toArrow()


def reject_streaming(frame: SparkFrame) -> None:
    """Raise InputError if `frame` is a streaming DataFrame."""
    if frame.isStreaming:
        raise InputError(
            "the DataFrame is a stream, and hitspark reads finite tables; call it on each batch, "
            "in the function that you pass to writeStream.foreachBatch"
        )


def read_in_tasks[T](
    spark: SparkSession,
    parts: list[T],
    read_part: Callable[[T], Iterator[pa.RecordBatch]],
    schema: pa.Schema,
) -> SparkFrame:
    """Return a DataFrame with a partition for each of `parts`, whose batches have `schema`."""
    from pyspark.sql.pandas.types import from_arrow_schema

    def read_partition(indices: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for index in (index for batch in indices for index in batch["id"].to_pylist()):
            yield from (batch.cast(spark_arrow_schema) for batch in read_part(parts[index]))

    spark_schema = from_arrow_schema(schema, prefer_timestamp_ntz=True)
    spark_arrow_schema = _to_arrow_schema(spark, spark_schema)
    return spark.range(0, len(parts), 1, len(parts)).mapInArrow(read_partition, spark_schema)


def _to_arrow_schema(spark: SparkSession, schema: Any) -> pa.Schema:
    """Return the Arrow schema in which the JVM of `spark` exchanges rows of the Spark `schema`."""
    from pyspark.sql.pandas.types import to_arrow_schema

    has_large_types = spark.conf.get("spark.sql.execution.arrow.useLargeVarTypes") or ""
    options: dict[str, Any] = {"prefers_large_types": has_large_types.lower() == "true"}
    if "timezone" in inspect.signature(to_arrow_schema).parameters:  # PySpark 4.1 assumes UTC
        options["timezone"] = "UTC"
    return to_arrow_schema(schema, **options)


def from_arrow(spark: SparkSession, table: pa.Table) -> SparkFrame:
    """Return `table` as a DataFrame of the session `spark`."""
    if len(table):
        return spark.createDataFrame(table)
    # Spark fails on an empty Arrow table that has a list column.
    from pyspark.sql.pandas.types import from_arrow_schema

    return spark.createDataFrame([], from_arrow_schema(table.schema))


def rename_by_position(frame: SparkFrame) -> SparkFrame:
    """Return `frame` with the columns c0, c1 and so on, since Spark parses dots and backticks."""
    return frame.toDF(*(f"c{index}" for index in range(len(frame.columns))))


def read_tables(frame: SparkFrame) -> RDD[pa.Table]:
    """Return the rows of a classic `frame` as large tables, which the JVM converts to Arrow."""
    from pyspark import RDD
    from pyspark.serializers import NoOpSerializer

    def read_partition(messages: Iterable[bytes]) -> Iterator[pa.Table]:
        return coalesce_batches(pa.ipc.read_record_batch(message, schema) for message in messages)

    require_dataframe_support()
    session = frame.sparkSession
    schema = _to_arrow_schema(session, frame.schema)
    batches = frame._jdf.toArrowBatchRdd().toJavaRDD()
    return RDD(batches, session.sparkContext, NoOpSerializer()).mapPartitions(read_partition)


def coalesce_batches(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Group `batches` into tables of at least `_MIN_ROWS_PER_TABLE` rows, except the last."""
    pending = []
    row_count = 0
    for batch in batches:
        pending.append(batch)
        if (row_count := row_count + len(batch)) >= _MIN_ROWS_PER_TABLE:
            yield pa.Table.from_batches(pending)
            pending = []
            row_count = 0
    if pending:
        yield pa.Table.from_batches(pending)

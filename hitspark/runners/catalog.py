"""Writing a table in Spark's catalog atomically."""

import re
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from hitspark.errors import InputError, format_option, quote_value
from hitspark.logs import log_warning
from hitspark.optional_types import SparkFrame, SparkSession

_NAME_PART_PATTERN = r"\w+|`(?:[^`]|``)+`"
_PATH_TRAVERSAL_PATTERN = re.compile(r"[/\\:\x00-\x1f]|^`\.+`$")
_SESSION_CATALOG = "spark_catalog"
# Providers without transactions, for which Spark deletes the old rows before it writes the new.
_FILE_PROVIDERS = ("parquet", "orc", "csv", "json", "avro", "text", "xml", "hive")


def reject_variable_substitution(name: str) -> None:
    """Raise InputError if `name` has ${...}, which Spark expands even between backticks."""
    if "${" in name:
        raise InputError(
            f"Spark would take part of the table's name {quote_value(name)} for a variable; "
            "leave out ${"
        )


class TableLayout(NamedTuple):
    """How a table is stored, which overwriting must keep."""

    provider: str
    traits: list[str]  # the properties that recreating the table would lose, as adjectives

    @staticmethod
    def from_catalog(spark: SparkSession, name: str) -> TableLayout:
        """Read the layout of the table `name`."""
        rows = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").collect()
        metadata = {row[0]: row[1] for row in rows}  # metadata rows override same-named columns
        traits = {
            "partitioned": "# Partition Information" in metadata or "Part 0" in metadata,
            "bucketed": "Num Buckets" in metadata,
            "clustered": "# Clustering Information" in metadata,
            "external": metadata.get("Type") == "EXTERNAL",
        }
        return TableLayout(
            metadata.get("Provider", "").lower(), [trait for trait in traits if traits[trait]]
        )


@dataclass(frozen=True)
class CatalogTable:
    """An output table. Each part of its name is quoted, which prevents SQL injection."""

    name_parts: list[str]
    overwrite: bool

    @staticmethod
    def from_name(name: str, overwrite: bool) -> CatalogTable:
        """Parse a dotted table `name`, or raise InputError if it is invalid."""
        if not re.fullmatch(rf"({_NAME_PART_PATTERN})(\.({_NAME_PART_PATTERN}))*", name):
            raise InputError(
                f"{quote_value(name)} is not a valid table name; write it as in table:shop.recs, "
                "with backticks around a part that has special characters"
            )
        reject_variable_substitution(name)
        parts = re.findall(_NAME_PART_PATTERN, name)
        if any(_PATH_TRAVERSAL_PATTERN.search(part) for part in parts):
            raise InputError(
                f"the table's name {quote_value(name)} could be taken for a path; leave out any "
                "slash, colon or control character, and any part that is only dots"
            )
        return CatalogTable([part if part[0] == "`" else f"`{part}`" for part in parts], overwrite)

    def __str__(self) -> str:
        return ".".join(self.name_parts)

    def check_writable(self, spark: SparkSession, input_tables: Sequence[str]) -> None:
        """Raise InputError if `write` would fail, or would replace one of `input_tables`."""
        for name in input_tables:
            reject_variable_substitution(name)
        with self._translate_errors():
            self._check_name(spark)
            if not spark.catalog.tableExists(str(self)):
                database = ".".join(self.name_parts[:-1])
                if database and not spark.catalog.databaseExists(database):
                    raise InputError(f"the catalog has no database {database}; create it first")
                return
            existing = spark.catalog.getTable(str(self))
            inputs = [
                spark.catalog.getTable(name)
                for name in input_tables
                if spark.catalog.tableExists(name)
            ]
        if existing.isTemporary or existing.tableType == "VIEW" or existing in inputs:
            kind = "an input" if existing in inputs else "a view"
            raise InputError(f"the table {self} is {kind}, and is never replaced; choose another")
        if not self.overwrite:
            raise InputError(
                f"the table {self} already exists; add {format_option('overwrite', True)} or "
                "choose another name"
            )
        provider, traits = TableLayout.from_catalog(spark, str(self))
        if provider in _FILE_PROVIDERS and (traits or provider != "parquet"):
            raise InputError(
                f"the table {self} is {' '.join([*traits, provider])}, which Spark cannot replace "
                "in one step; drop it first, or use a Delta or Iceberg table"
            )

    def _check_name(self, spark: SparkSession) -> None:
        """Reject a name that the session catalog would reject only after writing the rows."""
        catalog = (
            self.name_parts[0][1:-1] if len(self.name_parts) > 2 else spark.catalog.currentCatalog()
        )
        is_other_catalog = len(self.name_parts) == 2 and spark.conf.get(
            f"spark.sql.catalog.{self.name_parts[0][1:-1]}", None
        )
        is_simple_name = re.fullmatch(r"`\w+`", self.name_parts[-1], re.ASCII)
        if catalog == _SESSION_CATALOG and not (is_other_catalog or is_simple_name):
            raise InputError(
                f"Spark's catalog cannot have the table {self}; use only the letters A to Z, "
                "digits and underscores"
            )

    def write(self, frame: SparkFrame) -> None:
        """Create the table from `frame`, or replace it as atomically as its provider allows."""
        from pyspark.sql.functions import lit

        spark = frame.sparkSession
        with self._translate_errors():
            if not (self.overwrite and spark.catalog.tableExists(str(self))):
                frame.write.saveAsTable(str(self))  # fails if it was created concurrently
                return
            provider, traits = TableLayout.from_catalog(spark, str(self))
            columns = _format_schema(spark.table(str(self)))
            if provider in _FILE_PROVIDERS:
                self._replace_by_rename(frame, provider)
            elif _format_schema(frame) == columns:
                frame.writeTo(str(self)).overwrite(lit(True))  # adds exactly one table version
            elif not traits and provider == "delta":  # REPLACE TABLE fails on Delta
                frame.writeTo(str(self)).option("overwriteSchema", "true").overwrite(lit(True))
            elif not traits:
                writer = frame.writeTo(str(self))
                (writer.using(provider) if provider else writer).replace()
            else:
                raise InputError(
                    f"the table {self} is {' and '.join(traits)}, which other columns would undo; "
                    f"it has {columns}, and the result has "
                    f"{_format_schema(frame)}. Drop it first, or choose another name"
                )

    def _replace_by_rename(self, frame: SparkFrame, provider: str) -> None:
        """Write `frame` to a staging table, and then rename it over the existing table."""
        spark = frame.sparkSession
        suffix = uuid.uuid4().hex[:12]
        # Only the session catalog has such tables, and its RENAME TO target takes no catalog.
        *database, name = self.name_parts[-2:]
        final_name, staging_name, backup_name = (
            ".".join([*database, table])
            for table in (name, f"hitspark_new_{suffix}", f"hitspark_old_{suffix}")
        )
        catalog_prefix = f"{self.name_parts[0]}." if len(self.name_parts) > 2 else ""

        def rename_table(source: str, target: str) -> None:
            spark.sql(f"ALTER TABLE {catalog_prefix}{source} RENAME TO {target}")

        is_only_copy = False
        try:
            frame.write.saveAsTable(catalog_prefix + staging_name, provider)
            try:
                rename_table(final_name, backup_name)
            except Exception as error:  # AWS Glue, for example, cannot rename tables
                log_warning(
                    "non-atomic-overwrite",
                    f"the catalog would not rename {self} ({_get_first_line(error)}), so it is "
                    f"dropped and written again; if that fails, the new rows are in {staging_name}",
                )
                is_only_copy = True
                spark.table(catalog_prefix + staging_name).write.saveAsTable(
                    str(self), provider, "overwrite"
                )
                is_only_copy = False
                return
            try:
                rename_table(staging_name, final_name)
            except BaseException:
                rename_table(backup_name, final_name)
                raise
            spark.sql(f"DROP TABLE {catalog_prefix}{backup_name}")
        finally:
            if not is_only_copy:
                spark.sql(f"DROP TABLE IF EXISTS {catalog_prefix}{staging_name}")

    @contextmanager
    def _translate_errors(self) -> Iterator[None]:
        """Raise Spark's AnalysisException as an InputError that names this table."""
        from pyspark.errors import AnalysisException

        try:
            yield
        except AnalysisException as error:
            raise InputError(
                f"Spark cannot write the table {self}: {_get_first_line(error)}"
            ) from None


def _format_schema(frame: SparkFrame) -> str:
    """Return the columns and types of `frame`, independent of their order and case."""
    return ", ".join(sorted(f"{name.lower()} {column_type}" for name, column_type in frame.dtypes))


def _get_first_line(error: Exception) -> str:
    """Return the first line of the message of `error`."""
    return str(error).strip().partition("\n")[0]

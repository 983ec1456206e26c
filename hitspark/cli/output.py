"""The destinations of --out: a file, a directory, a catalog table or a Delta table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial

import pyarrow as pa
import pyarrow.csv

from hitspark.api.commands import Command
from hitspark.engine.result_files import create_result_output, write_result
from hitspark.engine.results import Result, is_line_output
from hitspark.errors import InputError
from hitspark.filesystem.delta import DeltaOutput
from hitspark.filesystem.files import DELTA_PREFIX, Location
from hitspark.filesystem.scratch import create_temporary_directory
from hitspark.io.options import TABLE_PREFIX, is_path, is_table_name
from hitspark.logs import log_warning
from hitspark.runners.catalog import CatalogTable
from hitspark.runners.executors import require_executor_access
from hitspark.runners.launcher import Launcher
from hitspark.runners.session import is_driver_ephemeral, is_submitted

ResultWriter = Callable[[Result], None]
# The context is entered before the computation, so that an unwritable output fails early.
Destination = Callable[[Launcher], AbstractContextManager[ResultWriter]]

_NON_PARQUET_SUFFIXES = (".json", ".jsonl", ".tsv", ".txt", ".xlsx", ".gz", ".orc", ".feather")


def resolve_destination(
    out: str, overwrite: bool, raw_ids: bool, inputs: Sequence[object], command: Command
) -> Destination:
    """Return the destination that `out` names, which must not overlap any of `inputs`."""
    if is_table_name(out):
        table = CatalogTable.from_name(out.removeprefix(TABLE_PREFIX), overwrite)
        input_tables = [name.removeprefix(TABLE_PREFIX) for name in inputs if is_table_name(name)]
        return partial(_open_catalog_writer, table, input_tables)
    location = Location.from_path(out)
    reject_input_overlap("--out", location, inputs)
    if out.startswith(DELTA_PREFIX):
        address = out.removeprefix(DELTA_PREFIX)
        return partial(
            _open_delta_writer,
            DeltaOutput.from_address(address, overwrite, command.partition_columns.split()),
        )
    as_lines = command.subcommand == "walks" and out.lower().endswith(".txt")
    output = create_result_output(location, overwrite, as_lines)
    if output.marker_file and out.lower().endswith(_NON_PARQUET_SUFFIXES):
        log_warning(
            "parquet-output",
            f"{location} will be a Parquet directory; for text, end its name in .csv",
        )

    @contextmanager
    def open_file_writer(_: Launcher) -> Iterator[ResultWriter]:
        """Yield a writer to a staging path, which is published atomically on exit."""
        token = is_line_output.set(as_lines)
        try:
            with output.stage_write() as staging_path:
                yield lambda result: write_result(result, output, staging_path, raw_ids)
        finally:
            is_line_output.reset(token)

    return open_file_writer


def reject_input_overlap(flag: str, output: Location, inputs: Sequence[object]) -> None:
    """Raise InputError if `output`, the value of `flag`, contains an input or is inside one."""
    for location in (Location.from_path(item) for item in inputs if is_path(item)):
        files = [location] if location.exists() else location.list_data_files()  # of a glob
        if any(file.is_within(output) for file in files):
            raise InputError(f"{flag} {output} already exists and holds an input; choose another")
        if output.is_within(location):
            raise InputError(
                f"{flag} {output} lies inside the input {location}, which it would corrupt; choose "
                "a path outside"
            )


@contextmanager
def _open_catalog_writer(
    table: CatalogTable, input_tables: list[str], launcher: Launcher
) -> Iterator[ResultWriter]:
    """Yield a writer to the catalog `table`, which must not be one of `input_tables`."""
    launcher.require_spark(f"{TABLE_PREFIX}NAME writes to its catalog")
    spark = launcher.session
    table.check_writable(spark, input_tables)
    yield lambda result: table.write(result.to_spark(spark))


@contextmanager
def _open_delta_writer(table: DeltaOutput, _: Launcher) -> Iterator[ResultWriter]:
    """Yield a writer to the Delta `table`."""
    yield lambda result: table.write(
        pa.RecordBatchReader.from_batches(result.schema, result.iter_batches())
    )


def require_persistent_outputs(launcher: Launcher, outputs: Iterable[str]) -> None:
    """Raise InputError for an output on the driver's ephemeral disk in cluster deploy mode."""
    local_outputs = [location for location in map(Location.from_path, outputs) if location.is_local]
    if not (local_outputs and is_submitted() and is_driver_ephemeral(launcher.context)):
        return
    runner = launcher.get_runner(fits=True)
    for location in local_outputs:
        with (
            create_temporary_directory(location.make_staging_path()) as probe_directory,
            suppress(InputError),
        ):
            require_executor_access(runner, probe_directory)
            if not location.is_within(Location.from_path(".")):
                continue  # shared, and outside the driver's working directory
        raise InputError(
            f"in cluster deploy mode {location} would be deleted with the driver; "
            "write to storage that all machines share"
        )

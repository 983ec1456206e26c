"""Write a result as one CSV or text file, or as a directory of Parquet files."""

import csv
import io
import json
import re
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from hitspark.engine.results import LINE_SCHEMA, Result
from hitspark.errors import format_count, format_option
from hitspark.filesystem.files import Location
from hitspark.filesystem.publish import AtomicOutput
from hitspark.ids import INTEGER, TEXT, add_prefix, combine_chunks, factorize_ids
from hitspark.io.values import NUMBER_PATTERN
from hitspark.logs import log_warning

_SUCCESS_MARKER = "_SUCCESS"
_MAX_SINGLE_FILE_CELLS = 500_000_000  # which passes through the driver
_RESULT_FILE = re.compile(r"_SUCCESS|part-[^/]*\.parquet|\.[^/]*")


def create_result_output(location: Location, overwrite: bool, as_lines: bool) -> AtomicOutput:
    """Return the output for `location`, after checking that it can be written.

    The format is text if `as_lines` is set, CSV for a name that ends in .csv, and otherwise
    Parquet.
    """
    if as_lines or location.name.lower().endswith(".csv"):
        output = AtomicOutput(location, overwrite, "a text file" if as_lines else "a CSV file")
    else:
        output = AtomicOutput(
            location, overwrite, "a Parquet result", _SUCCESS_MARKER, _RESULT_FILE.fullmatch
        )
    output.check_writable()
    return output


def write_result(
    result: Result, output: AtomicOutput, staging_path: Location, raw_ids: bool
) -> None:
    """Write `result` to `staging_path` in the format of `output`.

    Unless `raw_ids` is set, CSV values that a spreadsheet would evaluate are escaped.
    """
    if output.marker_file:
        is_small = result.row_count * len(result.schema) <= _MAX_SINGLE_FILE_CELLS
        if is_small and not staging_path.is_local:
            result.write_single_parquet(staging_path)
        else:
            result.write_parquet(staging_path)
        with (staging_path / output.marker_file).create_atomically():
            return
    escaped_count = 0
    with staging_path.create_atomically() as stream:
        if result.schema == LINE_SCHEMA:
            result.write_lines(stream)
            return
        stream.write(_format_header(result.schema.names).encode())
        for batch in result.iter_batches():
            rows = pa.table(
                list(map(_encode_lists_as_json, batch.columns)), names=batch.schema.names
            )
            if not raw_ids:
                rows, count = _escape_formulas(rows)
                escaped_count += count
            pa.csv.write_csv(rows, stream, pa.csv.WriteOptions(include_header=False))
    if escaped_count:
        log_warning(
            "escaped-formulas",
            f"put ' before {format_count(escaped_count, 'id')} that a spreadsheet would run "
            f"as a formula; {format_option('raw_ids', True)} or Parquet keeps ids as they are",
        )


def _format_header(names: list[str]) -> str:
    """Return the first line of a CSV file. `names` may be the user's own."""
    escaped_names, _ = _escape_formulas(pa.table({"name": pa.array(names, TEXT)}))
    csv.writer(line := io.StringIO(), lineterminator="\n").writerow(escaped_names[0].to_pylist())
    return line.getvalue()


def _encode_lists_as_json(column: pa.Array) -> pa.Array:
    """Return a nested column as JSON strings, and any other column unchanged."""
    if not pa.types.is_nested(column.type):
        return column
    is_id_list = pa.types.is_list(column.type) and column.type.value_type in (INTEGER, TEXT)
    if not is_id_list or column.null_count or column.flatten().null_count:
        encode = partial(json.dumps, ensure_ascii=False, separators=(",", ":"), default=str)
        return pa.array(
            [None if cell is None else encode(cell) for cell in column.to_pylist()], TEXT
        )
    distinct, codes = factorize_ids(column.flatten())
    texts = pa.array(
        [json.dumps(value, ensure_ascii=False) for value in distinct.to_pylist()], pa.string()
    )
    offsets = column.offsets.to_numpy()
    joined = pc.binary_join(pa.ListArray.from_arrays(offsets - offsets[0], texts.take(codes)), ",")
    return pc.binary_join_element_wise("[", joined, "]", "")


def _escape_formulas(rows: pa.Table) -> tuple[pa.Table, int]:
    """Prefix formula-like strings with an apostrophe, and return the table and their count."""
    count = 0
    for index, column in enumerate(rows.columns):
        if column.type == TEXT:
            is_formula = pc.and_not(
                pc.match_substring_regex(column, r"^([\t\r\n]|\s*[-=+@])"),
                pc.match_substring_regex(column, f"^{NUMBER_PATTERN}$"),
            )
            escaped_column = pc.if_else(is_formula, add_prefix("'", column), column)
            rows = rows.set_column(index, rows.field(index), escaped_column)
            count += combine_chunks(is_formula).true_count
    return rows, count

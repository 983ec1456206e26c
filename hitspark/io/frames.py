"""Conversion of in-memory frames and arrays to a table of rows or to a matrix."""

from collections.abc import Iterable, Mapping, Sized
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from hitspark.errors import InputError, format_option
from hitspark.ids import to_id_array
from hitspark.io.id_types import decode_array
from hitspark.io.options import ReadOptions
from hitspark.io.schema.column_names import find_column_pairs, is_measure_name
from hitspark.optional_types import PandasFrame, PandasSeries, SparkFrame


class LabeledMatrix(NamedTuple):
    """A matrix of weights, and the ids of its rows and of its columns."""

    values: np.ndarray
    row_ids: pa.Array
    column_ids: pa.Array


def is_table(data: object) -> bool:
    """Return whether `data` is a pandas frame or an Arrow-compatible table, other than Spark's."""
    if isinstance(data, PandasFrame | pa.Table | pa.RecordBatch):
        return True
    is_column = isinstance(data, PandasSeries | pa.ChunkedArray) or hasattr(type(data), "dtype")
    return hasattr(type(data), "__arrow_c_stream__") and not (
        is_column or isinstance(data, SparkFrame)
    )


def as_arrow_table(table: Any) -> pa.Table:
    """Convert any object with Arrow's stream interface, such as a Polars frame, to a table."""
    try:
        table = pa.table(table)
    except (pa.ArrowException, TypeError) as error:
        raise InputError(f"cannot read the {type(table).__name__} as a table: {error}") from None
    return table


def get_decoded_column(table: pa.Table, index: int) -> pa.ChunkedArray:
    """Return column `index` of `table`, with `decode_array` applied to each chunk."""
    chunks = table.column(index).chunks or [pa.array([], table.schema.types[index])]
    return pa.chunked_array(map(decode_array, chunks))


def is_probable_matrix(values: np.ndarray | None) -> bool:
    """Return whether the unlabeled 2-D `values` look more like a matrix than an edge list."""
    if values is None:
        return False
    is_stochastic = bool((values >= 0).all() and np.allclose(values.sum(axis=1), 1))
    if values.shape[1] < 3:
        return is_stochastic and _has_fractional_endpoints(values)
    if is_stochastic or _has_fractional_endpoints(values):
        return True
    if values.shape[1] == 3:
        return bool(np.isin(values, (0, 1)).all()) and not values.diagonal().any()
    return not values.diagonal().any() or bool((values == 0).mean() > 0.5)


def _has_fractional_endpoints(values: np.ndarray) -> bool:
    """Return whether the first two columns of `values` have a fraction, and so are not ids."""
    return bool((np.modf(values[:, :2])[0] > 0).any())


def is_symmetric(matrix: Any, atol: float = 0.0) -> bool:
    """Return whether |A - Aᵀ| ≤ 1e-5 |A| + `atol` in each entry of the square sparse `matrix` A.

    The relative tolerance covers rounding to float32, or to six digits.
    """
    excess = abs(matrix - matrix.T) - 1e-5 * abs(matrix)
    return bool((excess.data <= atol).all())


def as_labeled_matrix(data: Any, read_options: ReadOptions) -> LabeledMatrix | None:
    """Return `data` as a matrix, or None if it is to be read as rows.

    A numeric frame or array is a matrix if `format` is 'matrix', or if it is square and has the
    same labels on both axes. Raise InputError if an unlabeled square array could be either.
    """
    is_frame = isinstance(data, PandasFrame)
    is_declared = read_options.format == "matrix"
    is_list = isinstance(data, list) and all(isinstance(row, list) for row in data)
    if is_list and (is_declared or all(len(row) == len(data) for row in data)):
        with suppress(ValueError):  # ragged rows
            data = np.array(data)
    if not (is_frame or (isinstance(data, np.ndarray) and data.ndim == 2)):
        return None
    table_options = (
        read_options.format,
        read_options.src,
        read_options.dst,
        read_options.weight,
        read_options.time,
    )
    has_table_option = any(option is not None for option in table_options)
    if not is_declared and (has_table_option or data.shape[0] != data.shape[1]):
        return None
    if not all(dtype.kind in "biuf" for dtype in (data.dtypes if is_frame else [data.dtype])):
        return None
    rows, columns = (data.index, data.columns) if is_frame else map(range, data.shape)
    row_labels = [str(label) for label in rows]
    column_labels = [str(label) for label in columns]
    values = np.asarray(
        data.to_numpy(float, na_value=0) if is_frame else np.ma.filled(data, 0), float
    )
    has_same_labels = sorted(row_labels) == sorted(column_labels)
    if not (is_declared or has_same_labels):
        return None
    is_numbered = column_labels == list(map(str, range(len(columns))))
    if is_numbered and not (
        is_declared or is_probable_matrix(values) or _has_fractional_endpoints(values)
    ):
        if len(values) < 2 or (is_list and len(values) == 2):  # a list of two pairs
            return None
        raise InputError(
            f"the array of shape {values.shape} may be a matrix or have an edge in each row; give "
            f"{format_option('format', 'matrix')} or {format_option('format', 'edges')}"
        )
    ids = to_id_array(list(rows))
    if has_same_labels:  # read_csv leaves the columns' labels as text
        order = np.empty(len(ids), int)
        order[np.argsort(row_labels, stable=True)] = np.argsort(column_labels, stable=True)
        return LabeledMatrix(values if row_labels == column_labels else values[:, order], ids, ids)
    return LabeledMatrix(values, ids, to_id_array(list(columns)))


def with_index_columns(frame: Any, read_options: ReadOptions) -> Any:
    """Return `frame` with its index as leading columns, if it holds an endpoint or a time."""
    column_names = list(map(str, frame.columns))
    level_count = frame.index.nlevels
    index_names = ["" if name is None else str(name) for name in frame.index.names]
    if set(column_names) & set(index_names) or (level_count == 1 and not index_names[0]):
        return frame
    requested_names = {
        str(column)
        for column in (read_options.src, read_options.dst, read_options.time)
        if column is not None
    }
    if not requested_names & set(index_names):
        if (read_options.src, read_options.dst) != (None, None) or find_column_pairs(column_names):
            return frame
        lacks_id_columns = sum(not is_measure_name(name) for name in column_names) < 2
        is_aggregate = (
            level_count > 1
            and all(index_names)
            and all(dtype.kind in "biuf" for dtype in frame.dtypes)
        )
        if not (lacks_id_columns or is_aggregate or find_column_pairs(index_names + column_names)):
            return frame
    default_names = ["src", "dst", *(f"level_{index}" for index in range(2, level_count))]
    return frame.rename_axis(
        [name or default_names[index] for index, name in enumerate(index_names)]
    ).reset_index()


def as_row_table(data: Any) -> pa.Table | None:
    """Convert an array, a list of rows or a pair of columns to a table, or return None.

    The columns have empty names, except those of a structured array.
    """
    if hasattr(data, "__array__"):
        data = data if np.ma.isMaskedArray(data) else np.asarray(data)  # masked is null
        if data.dtype.names:
            return pa.table({name: to_id_array(data[name]) for name in data.dtype.names})
    elif isinstance(data, dict | str | bytes) or not isinstance(data, Iterable):
        return None
    else:
        data = list(data)
    if not (is_array := isinstance(data, np.ndarray) and data.ndim == 2):
        if not all(isinstance(row, Sized) and not isinstance(row, str | Mapping) for row in data):
            return None
        widths = set(map(len, data))
        if len(widths) > 1:
            raise InputError(
                f"the rows have from {min(widths)} to {max(widths)} values; give pairs"
            )
    if not len(data):
        return pa.table([pa.nulls(0)] * 2, ["", ""])
    # Two tuples of three are edges with weights, as in NetworkX.
    max_row_width = 3 if isinstance(data[0], tuple) else 2
    if len(data) == 2 and len(data[0]) > max_row_width:
        columns = list(data)
    else:
        columns = list(data.T) if is_array else list(zip(*data, strict=True))
    if len(columns) > 2 and isinstance(columns[2][0], Mapping):
        raise InputError(
            f"the rows have attributes; pass the graph itself, with {format_option('weight')}"
        )
    return pa.table(list(map(to_id_array, columns)), [""] * len(columns))

"""Parsing columns of any type into ids, weights and times, and filtering out bad rows."""

import re
from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, format_option
from hitspark.ids import (
    INTEGER,
    TEXT,
    combine_chunks,
    get_string_buffers,
    normalize_float_ids,
    try_parse_integers,
)
from hitspark.io.id_types import (
    decode_array,
    flatten_list_column,
    format_binary_ids,
    is_binary_type,
    is_list_type,
)
from hitspark.io.kept_columns import infer_kept_type, is_kept_role
from hitspark.io.options import DEFAULT_VALUE_FORMAT, ValueFormat
from hitspark.io.read_stats import MAX_WEIGHT_WORDS, ReadStats
from hitspark.io.time_parsing import BAD_TIME_MESSAGE, parse_times

NUMBER_PATTERN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_GROUPED_NUMBER = r"^[+-]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"  # takes the thousands and decimal marks
_ROUNDED_ID = r"^\d([.,]\d{1,14})?E\+\d\d$"  # as a spreadsheet shows a long number
_DIRECTIONS = pa.array(["", "directed", "undirected", "mutual"], TEXT)  # Gephi's Type column
_NULL_MARKERS = ["NULL", "null", "NA", "N/A", "#N/A", "NaN", "nan", "None", "<NA>"]
_NULL_SAMPLE_SIZE = 50  # the leading ids that decide whether a column is of integers
_ID_ROLES = ("src", "dst", "vertex")
_LIST_ROLES = (*_ID_ROLES, "attribute")

RowErrors = list[tuple[np.ndarray, str]]  # a mask of bad rows, with the reason
ErrorFormatter = Callable[[int, str], str]  # from a row's index and a reason to a message


def clean_rows(
    columns: Mapping[str, pa.Array | pa.ChunkedArray],
    format_error: ErrorFormatter,
    read_stats: ReadStats,
    *,
    value_format: ValueFormat = DEFAULT_VALUE_FORMAT,
    from_text: bool = False,
    row_errors: RowErrors | None = None,
) -> pa.Table:
    """Parse `columns`, which are keyed by role, return the valid rows, and update `read_stats`.

    `format_error` describes the first bad row, and `row_errors` marks rows that are already known
    to be bad. With `from_text`, string ids become integers where that is lossless.
    """
    row_errors = list(row_errors or [])
    columns = {role: decode_array(column) for role, column in columns.items()}
    for role in _LIST_ROLES:
        if role in columns and is_list_type(columns[role].type):
            list_count = len(columns[role])
            columns, parent_rows = flatten_list_column(columns, role)
            read_stats.empty_list_count += list_count - len(np.unique(parent_rows))
            format_error, row_errors = _remap_errors(format_error, row_errors, parent_rows)
            break
    for role in columns.keys() & {"label", "attribute"}:
        kept_rows = _find_labeled_rows(columns[role], row_errors)
        columns = {name: column.take(kept_rows) for name, column in columns.items()}
        format_error, row_errors = _remap_errors(format_error, row_errors, kept_rows)

    for role in filter(is_kept_role, list(columns)):
        columns[role], data_type = infer_kept_type(columns[role], from_text)
        read_stats.kept_types.append((role, data_type))

    table = _parse_columns(columns, value_format, read_stats, row_errors)
    is_bad = np.logical_or.reduce([mask for mask, _ in row_errors])
    if is_bad.any():
        first_bad_row = int(is_bad.argmax())
        reason = next(reason for mask, reason in row_errors if mask[first_bad_row])
        read_stats.record_bad_rows(int(is_bad.sum()), format_error(first_bad_row, reason))
        table = table.filter(~is_bad)

    roles = table.column_names
    for index, role in enumerate(roles):
        if role in _ID_ROLES and table[role].type == TEXT and len(table):
            ids = _infer_id_type(combine_chunks(table[role]), role, from_text, read_stats)
            table = table.set_column(index, role, ids)
        elif role in ("label", "set") and from_text:
            table = table.set_column(
                index, role, try_parse_integers(combine_chunks(table[role]))[0]
            )
    read_stats.row_count += len(table)
    read_stats.arc_count += (
        int(np.count_nonzero(table["weight"])) if "weight" in roles else len(table)
    )
    if "mirror" in roles:
        read_stats.undirected_row_count += combine_chunks(table["mirror"]).true_count
    return table


def _parse_columns(
    columns: Mapping[str, pa.Array],
    value_format: ValueFormat,
    read_stats: ReadStats,
    row_errors: RowErrors,
) -> pa.Table:
    """Parse each column by its role. Every parser appends its bad rows to `row_errors`."""
    parsed = {}
    for role, column in columns.items():
        if role == "weight":
            parsed[role] = _parse_weights(column, value_format, read_stats, row_errors)
        elif role == "score":
            parsed[role] = _parse_scores(column, read_stats, row_errors)
        elif role == "time":
            times = parse_times(column, read_stats.time_stats, value_format.time_format)
            row_errors.append((np.isnan(times["time"]), BAD_TIME_MESSAGE))
            parsed |= {name: pa.array(values) for name, values in times.items()}
        elif is_kept_role(role):
            parsed[role] = column
        elif role == "mirror":
            parsed[role] = _parse_undirected_flags(column, row_errors)
        else:
            parsed[role] = _parse_ids(column, "id" if role in _ID_ROLES else role, row_errors)
    return pa.table(parsed)


def _remap_errors(
    format_error: ErrorFormatter, row_errors: RowErrors, original_rows: np.ndarray
) -> tuple[ErrorFormatter, RowErrors]:
    """Adapt the formatter and the masks to a table whose row i was row `original_rows[i]`."""
    return (
        lambda row, reason: format_error(int(original_rows[row]), reason),
        [(mask[original_rows], reason) for mask, reason in row_errors],
    )


def _find_labeled_rows(labels: pa.Array, row_errors: RowErrors) -> np.ndarray:
    """Return the indices of the rows that have a label, or an error that must still be reported."""
    is_blank = _to_mask(labels.is_null(nan_is_null=True))
    if _is_text(labels.type):
        is_blank = _to_mask(pc.match_substring_regex(labels.cast(TEXT), r"^\s*$"), null_value=True)
    return np.flatnonzero(np.logical_or.reduce([~is_blank, *(mask for mask, _ in row_errors)]))


def _infer_id_type(texts: pa.Array, role: str, from_text: bool, read_stats: ReadStats) -> pa.Array:
    """Return `texts` as integers if `from_text` and all are, and record id types in `read_stats`.

    Ids such as 2.0 stay text here, since only the entire input shows whether they are integers.
    """
    ids, text_id = try_parse_integers(texts) if from_text else (texts, texts[0].as_py())
    if text_id is not None and b"E+" in get_string_buffers(texts)[1].tobytes():
        rounded = texts.filter(pc.match_substring_regex(texts, _ROUNDED_ID))
        read_stats.merge_stats(ReadStats(rounded_id=rounded[0].as_py() if len(rounded) else None))
    if (
        from_text
        and text_id is not None
        and (normalized := normalize_float_ids(texts)) is not texts
    ):
        read_stats.float_roles.add(role)
        text_id = try_parse_integers(normalized)[1]
    if text_id is not None and (null_marker := _find_null_marker(texts)):
        read_stats.merge_stats(ReadStats(null_id=null_marker))
    if text_id is not None:
        read_stats.merge_stats(
            ReadStats(text_id=text_id, text_roles={role}, string_batch_count=int(not from_text))
        )
    return ids


def _find_null_marker(texts: pa.Array) -> str | None:
    """Return the first marker such as NULL in `texts`, if the other leading ids are integers."""
    sample = set(texts[:_NULL_SAMPLE_SIZE].to_pylist())
    non_integers = {text for text in sample if not re.fullmatch(r"-?\d+(\.0+)?", text)}
    if non_integers == sample or not non_integers <= set(_NULL_MARKERS):
        return None
    markers = texts.filter(pc.is_in(texts, value_set=pa.array(_NULL_MARKERS, TEXT)))
    return markers[0].as_py() if len(markers) else None


def check_column_type(
    origin: str, column_description: str | None, role: str, data_type: pa.DataType
) -> None:
    """Raise InputError, naming the column, if `data_type` is not valid for `role`."""
    try:
        clean_rows({role: pa.nulls(0, data_type)}, lambda *_: "", ReadStats())
    except InputError as error:
        if not (role == "weight" and is_list_type(data_type)):
            raise InputError(f"{origin}, {column_description}: {error}") from None


def make_partition_column(value: str | int | None, row_count: int) -> pa.Array:
    """Return a column that repeats the partition key's `value`."""
    return pa.repeat(pa.scalar(value, INTEGER if isinstance(value, int) else TEXT), row_count)


def _to_mask(flags: pa.Array, null_value: bool = False) -> np.ndarray:
    """Return Boolean `flags` as a NumPy array, with `null_value` for nulls."""
    return flags.fill_null(null_value).to_numpy(zero_copy_only=False)


def _is_text(data_type: pa.DataType) -> bool:
    """Return whether `data_type` is one of Arrow's string types."""
    return str(data_type) in ("string", "large_string", "string_view")


def _parse_ids(column: pa.Array, value_name: str, row_errors: RowErrors) -> pa.Array:
    """Return `column` as int64 or text. `value_name`, such as 'id' or 'label', is for messages."""
    column = format_binary_ids(column) if is_binary_type(column.type) else column
    data_type = column.type
    is_missing = _to_mask(column.is_null(nan_is_null=True))
    if pa.types.is_floating(data_type):
        # pandas turns a column of integers into floats as soon as one is missing.
        numbers = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
        max_exact_integer = 2 ** (np.finfo(f"f{data_type.byte_width}").nmant + 1) - 1
        is_exact = (np.abs(numbers) <= max_exact_integer) & (numbers == np.floor(numbers))
        row_errors.append((~is_exact & ~is_missing, f"the {value_name} is not an exact integer"))
        column = pa.array(np.where(is_exact, numbers, 0).astype(np.int64))
    elif (
        pa.types.is_integer(data_type)
        or pa.types.is_null(data_type)
        or pa.types.is_decimal(data_type)
    ):
        if pa.types.is_decimal(data_type) and data_type.scale:
            truncated = column.cast(pa.decimal256(data_type.precision), safe=False)
            is_fractional = _to_mask(pc.not_equal(truncated.cast(data_type, safe=False), column))
            row_errors.append((is_fractional, f"the {value_name} is not an exact integer"))
            column = truncated
        try:
            column = column.cast(INTEGER)
        except pa.ArrowInvalid:  # past 64 bits
            column = column.cast(TEXT)
    elif _is_text(data_type):
        column = column.cast(TEXT)
        is_missing = _to_mask(pc.equal(pc.binary_length(column), 0), null_value=True)
    else:
        raise InputError(
            f"an {value_name} must be an integer or text, not {data_type}; cast the column"
        )
    row_errors.append((is_missing, f"the {value_name} is null or empty"))
    return column


def is_numeric_type(data_type: pa.DataType) -> bool:
    """Return whether `data_type` is an integer, floating-point or decimal type."""
    return (
        pa.types.is_integer(data_type)
        or pa.types.is_floating(data_type)
        or pa.types.is_decimal(data_type)
    )


def _parse_weights(
    column: pa.Array, value_format: ValueFormat, read_stats: ReadStats, row_errors: RowErrors
) -> pa.Array:
    """Return `column` as float64 weights. Missing, negative and infinite ones are bad rows."""
    missing_reason = "the weight is missing, NaN or not a number"
    if value_format.weight_map:
        names = pa.array(list(value_format.weight_map), TEXT)
        name_indices = pc.index_in(pc.utf8_trim_whitespace(column.cast(TEXT)), value_set=names)
        column = pa.array(list(value_format.weight_map.values())).take(name_indices)
        missing_reason = f"{format_option('weight_map')} has no weight for this name"
    elif _is_text(column.type):
        texts = column.cast(TEXT)
        column = _parse_numbers(_normalize_decimal_marks(texts, value_format.decimal, read_stats))
        if column.null_count:
            words = texts.filter(column.is_null()).drop_null().unique()
            read_stats.weight_words |= set(filter(None, words[: MAX_WEIGHT_WORDS + 1].to_pylist()))
    elif not (is_numeric_type(column.type) or column.type in (pa.bool_(), pa.null())):
        raise InputError(f"a weight must be a number, not {column.type}; cast the column")
    weights = column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    row_errors.append((np.isnan(weights), missing_reason))
    if value_format.allows_dislikes:
        weights = np.maximum(weights, 0)
    read_stats.negative_row_count += int(np.count_nonzero(is_negative := weights < 0))
    row_errors.append((is_negative, "the weight is negative"))
    row_errors.append((np.isinf(weights), "the weight is infinite"))
    return pa.array(weights)


def _parse_scores(column: pa.Array, read_stats: ReadStats, row_errors: RowErrors) -> pa.Array:
    """Return `column` as float64 ranks or scores. Missing ones are bad rows."""
    if _is_text(column.type):
        column = _parse_numbers(_normalize_decimal_marks(column.cast(TEXT), None, read_stats))
    elif not (is_numeric_type(column.type) or column.type == pa.null()):
        raise InputError(f"a rank or score must be a number, not {column.type}; cast the column")
    scores = column.cast(pa.float64(), safe=False)
    row_errors.append(
        (_to_mask(scores.is_null(nan_is_null=True)), "the rank or score is not a number")
    )
    return scores


def _parse_numbers(texts: pa.Array) -> pa.Array:
    """Return `texts` as float64, with 0 and 1 for false and true, and null for other words."""
    try:
        return texts.cast(pa.float64())
    except pa.ArrowInvalid:
        texts = pc.utf8_trim_whitespace(texts)
        for word, number in (("false", "0"), ("true", "1")):
            texts = pc.replace_substring_regex(texts, f"(?i)^{word}$", number)
        is_valid = pc.match_substring_regex(texts, f"^({NUMBER_PATTERN}|[+-]?inf)$")
        return pc.if_else(is_valid, texts, None).cast(pa.float64())


def _normalize_decimal_marks(
    texts: pa.Array, decimal: str | None, read_stats: ReadStats
) -> pa.Array:
    """Return `texts` with decimal points and no thousands marks. `decimal` is the option."""
    if decimal is None:
        return _infer_decimal_marks(texts, read_stats)
    thousands_mark = "." if decimal == "," else ","
    is_grouped = pc.match_substring_regex(
        texts, _GROUPED_NUMBER % (f"[{thousands_mark}]", f"[{decimal}]")
    )
    # A misplaced thousands mark becomes '?', so that the number fails to parse.
    texts = pc.if_else(
        is_grouped,
        pc.replace_substring(texts, thousands_mark, ""),
        pc.replace_substring(texts, thousands_mark, "?"),
    )
    return pc.replace_substring(texts, decimal, ".")


def _infer_decimal_marks(texts: pa.Array, read_stats: ReadStats) -> pa.Array:
    """Read commas as decimal marks, and record examples by which the driver validates that."""
    if _find_first_match(texts, r"\..*,|,.*\."):  # a number with both marks is unambiguous
        for decimal_pattern, thousands_mark in ((r"\.", ","), (",", ".")):
            pattern = rf"^[+-]?[1-9]\d{{0,2}}([{thousands_mark}]\d{{3}})+{decimal_pattern}\d+$"
            ungrouped = pc.replace_substring(texts, thousands_mark, "")
            texts = pc.if_else(pc.match_substring_regex(texts, pattern), ungrouped, texts)
    if not read_stats.decimal_point_weight:
        read_stats.decimal_point_weight = _find_first_match(
            texts, r"^[+-]?[\d,.]*\.[\d,]+([eE].*)?$"
        )
    with_comma = texts.filter(pc.match_substring(texts, ","))
    if not len(with_comma):
        return texts
    is_ambiguous = pc.match_substring_regex(with_comma, _GROUPED_NUMBER % (",", r"\."))
    unambiguous = with_comma.filter(pc.invert(is_ambiguous))
    read_stats.merge_stats(
        ReadStats(
            decimal_comma_weight=_find_first_match(unambiguous, r"^[+-]?[\d.]*,\d+([eE].*)?$"),
            ambiguous_comma_weight=_find_first_match(with_comma.filter(is_ambiguous), ","),
        )
    )
    return pc.replace_substring(texts, ",", ".")


def _find_first_match(texts: pa.Array, pattern: str) -> str | None:
    """Return the first of `texts` that contains the regular expression `pattern`."""
    matches = texts.filter(pc.match_substring_regex(texts, pattern))
    return matches[0].as_py() if len(matches) else None


def _parse_undirected_flags(column: pa.Array, row_errors: RowErrors) -> pa.Array:
    """Return for each value of Gephi's Type column whether it is Undirected or Mutual."""
    words = pc.utf8_lower(column.cast(TEXT)).fill_null("")
    direction_indices = pc.index_in(words, value_set=_DIRECTIONS)
    row_errors.append(
        (_to_mask(direction_indices.is_null()), "the Type is neither Directed nor Undirected")
    )
    return pc.greater(direction_indices, 1)


def is_gephi_direction(value: object) -> bool:
    """Return whether `value` is Directed, Undirected or Mutual, in any case."""
    return isinstance(value, str) and value.lower() in _DIRECTIONS.to_pylist()[1:]

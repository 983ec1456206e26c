"""Inference of a delimited file's layout: its header, its first data row and its columns."""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.io.options import ReadOptions
from hitspark.io.roles import EDGE_ROLES, VERTEX_ROLES, Roles
from hitspark.io.schema.column_mapping import (
    ColumnMapping,
    PartitionValues,
    choose_columns,
    is_known_header,
)
from hitspark.io.schema.value_inference import AssignmentCache, ColumnSample
from hitspark.io.text.declarations import GraphDeclaration, read_declaration
from hitspark.io.text.dialect import (
    LINE_SEPARATOR,
    MAX_TITLE_ROWS,
    RowSample,
    SampleRow,
    Sniffer,
    format_separator,
    is_count,
    is_integer,
    is_number,
)
from hitspark.io.time_parsing import is_date, is_unix_time
from hitspark.io.values import is_gephi_direction
from hitspark.kernels.tokenizer import WHITESPACE_SEPARATOR, Separator

_LIST_START = re.compile(r"\[\s*(['\"\]]|-?\d+\s*[,\]])|\[[^\]]*,")
_HEADER_WORD = re.compile(
    r"(.*[\W_])?(id|name|node|vertex|user|item|source|target|src|dst|from|to)([\W_]?[12ab])?",
    re.IGNORECASE,
)
_MIN_VALUE_FRACTION = 0.9  # of the cells that are numbers or dates, in a column of values


@dataclass(frozen=True)
class DelimitedLayout:
    """The separator, data offset and column roles of a delimited file."""

    separator: Separator
    start: int  # the byte offset of the data
    width: int  # the field count of a row
    columns: ColumnMapping
    has_numeric_ids: bool
    declaration: GraphDeclaration | None = None
    warnings: list[str] = field(default_factory=list)
    candidate_time_column: int | None = None  # the one-based position of an unused time column
    list_role: str | None = None  # the role whose cells are lists, as in [1, 4]
    candidate_size_line: tuple[int, str] | None = None  # as in `InputSource`
    has_time_of_day_field: bool = False  # whether the field after the date has the time of day


class _Header(NamedTuple):
    """The result of header detection."""

    names: list[str] | None  # None if the file has no header
    data_start: int  # a byte offset
    data_rows: list[SampleRow]


def infer_layout(
    sniffer: Sniffer,
    roles: Roles,
    first_layout: DelimitedLayout | None,
    partition_values: PartitionValues,
    assignment_cache: AssignmentCache,
) -> tuple[DelimitedLayout | None, ColumnSample | None]:
    """Return a file's layout and a sample of its columns. The layout is None if it is empty.

    `first_layout` is that of the input's first file. A later file of the same width with no
    header reuses its columns.
    """
    file_name = str(sniffer.text_file.file)
    declaration = read_declaration(sniffer)
    sample = declaration.sample if declaration else sniffer.sniff_rows(roles)
    if not sample.rows:
        has_comments = bool(declaration or sample.preamble)
        return (_make_comment_layout(sniffer, roles, declaration) if has_comments else None), None

    warnings: list[str] = []
    if declaration:
        header = _Header(None, declaration.start, sample.rows)
    else:
        header = _find_header(sniffer, sample, roles, first_layout, warnings)
        sample = RowSample(sample.separator, [], header.data_rows)
    width = max(sample.width, len(header.names or []))
    names = _pad_names(header.names, width, file_name, warnings)
    if len(roles) == 1 and not names and len(sample.rows) == 1 and width > 2:
        raise InputError(f"{file_name} has {width} ids on one line; put each on a line of its own")

    rows = [row for row in sample.regular_rows if len(row.fields) >= width]
    cells = [[row.fields[index] for row in rows] for index in range(width)]  # by column
    read_columns = partial(sniffer.sample_columns, sample.separator, header.data_start, width)
    column_sample = ColumnSample(read_columns, assignment_cache)
    if first_layout and not names and first_layout.width == width and not declaration:
        columns = first_layout.columns
    else:
        columns, column_warnings = _select_columns(
            sniffer, roles, declaration, names, cells, partition_values, column_sample
        )
        warnings += column_warnings

    has_time_of_day_field = _has_time_of_day_field(columns, cells)
    if has_time_of_day_field and sample.separator != WHITESPACE_SEPARATOR:
        has_time_of_day_field = False
        warnings.append(
            f"{file_name}: the times are days, and the hours in the next column are not used; join "
            "the two columns if those matter"
        )
    size_line = None
    if not (names or declaration):
        size_line = _parse_size_line(sniffer, sample, columns, cells)
    layout = DelimitedLayout(
        separator=sample.separator,
        start=header.data_start,
        width=width,
        columns=columns,
        has_numeric_ids=_has_numeric_ids(columns, roles, cells),
        declaration=declaration,
        warnings=warnings,
        candidate_time_column=_find_unused_time_column(columns, cells),
        list_role=_find_list_role(columns, roles, cells),
        candidate_size_line=size_line,
        has_time_of_day_field=has_time_of_day_field,
    )
    return layout, column_sample


def _make_comment_layout(
    sniffer: Sniffer, roles: Roles, declaration: GraphDeclaration | None
) -> DelimitedLayout:
    """Return a layout for a sample of only comments. Parsing decides whether they are rows."""
    return DelimitedLayout(
        separator=LINE_SEPARATOR,
        start=declaration.start if declaration else sniffer.start,
        width=1,
        columns=ColumnMapping({role: index for index, role in enumerate(roles)}, names=None),
        has_numeric_ids=False,
        declaration=declaration,
    )


def _pad_names(
    names: list[str] | None, width: int, file_name: str, warnings: list[str]
) -> list[str] | None:
    """Return `names` padded to `width` with empty names, and append a warning if any is added."""
    if not names or len(names) == width:
        return names
    warnings.append(f"{file_name}: the header names only the first {len(names)} of {width} columns")
    return names + [""] * (width - len(names))


def _select_columns(
    sniffer: Sniffer,
    roles: Roles,
    declaration: GraphDeclaration | None,
    names: list[str] | None,
    cells: list[list[str]],
    partition_values: PartitionValues,
    column_sample: ColumnSample,
) -> tuple[ColumnMapping, list[str]]:
    """Return the column of each role, and warnings. `cells` has each column's sampled values."""
    file_name = str(sniffer.text_file.file)
    width = len(cells)
    read_options = sniffer.options
    warnings = []
    if declaration:
        read_options = _apply_declaration(read_options, declaration)
    if roles == VERTEX_ROLES and not names and width == 2 and _is_weight_column(cells[1]):
        read_options = replace(read_options, weight=2)
        warnings.append(f"{file_name}: took column 2 as the weights")
    empty_indices = [
        index
        for index, values in enumerate(cells)
        if values and not any(values) and not (names and names[index])
    ]
    columns = choose_columns(
        file_name,
        names,
        width,
        roles,
        read_options,
        empty_indices=empty_indices,
        keys=partition_values,
        column_sample=column_sample,
    )
    if roles == EDGE_ROLES and (type_index := _find_gephi_type_column(names, cells)) is not None:
        columns.positions["mirror"] = type_index
    if not declaration:
        numeric_indices = [
            index for index, values in enumerate(cells) if values and all(map(is_number, values))
        ]
        warnings += columns.list_weight_hints(numeric_indices, read_options)
    return columns, warnings


def _apply_declaration(read_options: ReadOptions, declaration: GraphDeclaration) -> ReadOptions:
    """Return `read_options` with a declared format's column positions, where no flag is set."""
    if declaration.is_weighted and read_options.weight is None and not read_options.unweighted:
        read_options = replace(read_options, weight=3)
    if read_options.src is None and read_options.dst is None:
        read_options = replace(read_options, src=1, dst=2)
    return read_options


def _has_numeric_ids(columns: ColumnMapping, roles: Roles, cells: list[list[str]]) -> bool:
    """Return whether most sampled ids are numbers, ignoring any whitespace in them."""
    ids = [
        cell for role, index in columns.positions.items() if role in roles for cell in cells[index]
    ]
    return sum(is_number("".join(text.split())) for text in ids) > len(ids) / 2


def _find_unused_time_column(columns: ColumnMapping, cells: list[list[str]]) -> int | None:
    """Return the one-based position of the first column of times that has no role."""
    for index, values in enumerate(cells):
        if values and index not in columns.positions.values() and all(map(_is_time, values)):
            return index + 1
    return None


def _find_list_role(columns: ColumnMapping, roles: Roles, cells: list[list[str]]) -> str | None:
    """Return the last of several `roles` if only its cells are lists. A label is never a list."""
    list_roles = [
        role
        for role, index in columns.positions.items()
        if role in roles and _is_list_column(cells[index])
    ]
    last_role = roles[-1]
    return (
        last_role if len(roles) > 1 and list_roles == [last_role] and last_role != "label" else None
    )


def _has_time_of_day_field(columns: ColumnMapping, cells: list[list[str]]) -> bool:
    """Return whether the time column has dates, and the unused next column has times of day."""
    index = columns.positions.get("time", len(cells))
    if index + 1 >= len(cells) or index + 1 in columns.positions.values() or not cells[index]:
        return False
    pairs = zip(cells[index], cells[index + 1], strict=True)
    return all(
        is_date(date_text) and ":" not in date_text and re.match(r"\d\d?:\d\d", time_text)
        for date_text, time_text in pairs
    )


def _is_time(text: str) -> bool:
    """Return whether `text` is a date or a Unix time."""
    return is_date(text) or is_unix_time(text)


def _is_list_column(cells: list[str]) -> bool:
    """Return whether all `cells` are in brackets, and at least one is clearly a list."""
    is_bracketed = all(cell.startswith("[") and cell.endswith("]") for cell in cells)
    return is_bracketed and any(map(_LIST_START.match, cells))


def _parse_size_line(
    sniffer: Sniffer, sample: RowSample, columns: ColumnMapping, cells: list[list[str]]
) -> tuple[int, str] | None:
    """Return the row count and the text of a first row such as '5 6', if it may be a size line.

    Its first number must be at least the number of distinct ids in the other sampled rows.
    """
    if not all(role in columns.positions for role in EDGE_ROLES):
        return None
    first_row = sample.rows[0]
    if first_row.filled_count != 2 or not all(map(is_count, first_row.fields[:2])):
        return None
    vertex_count, row_count = map(int, first_row.fields[:2])
    ids = {cell for role in EDGE_ROLES for cell in cells[columns.positions[role]][1:]}
    if not row_count or len(ids) > vertex_count:
        return None
    return row_count, sniffer.get_line(first_row)


def _find_header(
    sniffer: Sniffer,
    sample: RowSample,
    roles: Roles,
    first_layout: DelimitedLayout | None,
    warnings: list[str],
) -> _Header:
    """Detect the header and any title rows above it. Append each guess to `warnings`."""
    read_options = sniffer.options
    rows = sample.rows
    if read_options.header is False:
        return _Header(None, sniffer.start, rows)
    if _has_row_names(sniffer, sample):
        return _Header(["", *rows[0].fields], rows[0].end, rows[1:])
    title_count = sample.find_header_index(roles, read_options)
    has_known_names = title_count is not None
    if title_count is None:
        if commented_names := _find_commented_header(sniffer, sample, roles):
            return _Header(commented_names, sample.preamble[-1].end, rows)
        title_count = _count_titles(sample)
    candidate = rows[title_count]
    names = candidate.fields[: candidate.filled_count]
    data_rows = RowSample(sample.separator, [], rows[title_count + 1 :]).regular_rows

    is_header = (
        has_known_names
        or read_options.header
        or (first_layout and first_layout.columns.names == names)
        or (not names[0] and len(names) > len(roles) and _has_row_numbers(data_rows))  # pandas
        or _infer_header(sniffer, candidate, data_rows, roles, warnings)
    )
    if not is_header and not any(map(is_number, names)):
        title_count = 0  # among text ids, a short first row may be a bad row instead of a title
    if title_count:
        warnings.append(
            f"{sniffer.text_file.file}: skipped {format_count(title_count, 'title row')}: "
            f"{quote_value(sniffer.get_line(rows[0]))}"
        )
    if is_header:
        return _Header(names, candidate.end, rows[title_count + 1 :])
    return _Header(None, candidate.start if title_count else sniffer.start, rows[title_count:])


def _infer_header(
    sniffer: Sniffer,
    candidate: SampleRow,
    data_rows: list[SampleRow],
    roles: Roles,
    warnings: list[str],
) -> bool:
    """Return whether the values show `candidate` to be a header, and warn if that is uncertain."""
    names = candidate.fields[: candidate.filled_count]
    prefix = f"{sniffer.text_file.file}: took {quote_value(sniffer.get_line(candidate))}"
    if _is_probable_header(names, data_rows):
        hint = sniffer.options.format_hint(f"add {format_option('header', False)} if it is a row")
        warnings.append(f"{prefix} as the header{hint}")
        return True
    is_repeated = any(name in row.fields for row in data_rows for name in names[: len(roles)])
    if len(roles) > 1 and data_rows and not is_repeated and not any(map(is_number, names)):
        hint = sniffer.options.format_hint(
            f"add {format_option('header', True)} if it names the columns"
        )
        warnings.append(f"{prefix} as a row{hint}")
    return False


def _has_row_names(sniffer: Sniffer, sample: RowSample) -> bool:
    """Return whether the rows start with quoted numbers that the header omits, as R writes them."""
    first_row, *data_rows = sample.rows
    return (
        bool(data_rows)
        and first_row.filled_count + 1 == data_rows[0].filled_count
        and all(sniffer.get_line(row).startswith('"') for row in sample.rows)
        and not any(map(is_number, first_row.fields))
        and _has_row_numbers(data_rows)
    )


def _find_commented_header(sniffer: Sniffer, sample: RowSample, roles: Roles) -> list[str] | None:
    """Return the names in the last comment above the rows, as in SNAP's '# FromNodeId ToNodeId'."""
    if not sample.preamble or len(roles) == 1:
        return None
    line = sniffer.get_line(sample.preamble[-1]).lstrip("#% \t")
    for names in (
        [name.strip() for name in line.split(format_separator(sample.separator))],
        line.split(),
    ):
        if len(names) == sample.width and is_known_header(names, roles, sniffer.options):
            return names
    return None


def _count_titles(sample: RowSample) -> int:
    """Return the number of leading rows of text that do not have the table's field count."""
    for index, row in enumerate(sample.rows[:MAX_TITLE_ROWS]):
        if row in sample.regular_rows or is_number(next(filter(None, row.fields))):
            return index
    return 0


def _is_probable_header(names: list[str], data_rows: list[SampleRow]) -> bool:
    """Return whether `names` differ from the `data_rows` as a header does.

    Either a word is above a column of numbers or dates, or the first two are typical column names.
    """
    if any(map(is_number, names)):
        return False
    for index, name in enumerate(names):
        cells = [row.fields[index] for row in data_rows if index < len(row.fields)]
        if name and cells and not is_date(name) and _is_value_column(cells):
            return not any(name in row.fields for row in data_rows)
    is_repeated = any(name in row.fields for row in data_rows for name in names)
    has_header_words = all(_HEADER_WORD.fullmatch(name) for name in names[:2])
    ids_have_digits = any(re.search(r"\d", cell) for row in data_rows for cell in row.fields[:2])
    return (
        has_header_words
        and not is_repeated
        and not (ids_have_digits and re.search(r"\d", names[0]))
    )


def _is_value_column(cells: list[str]) -> bool:
    """Return whether nearly all `cells` are numbers or dates."""
    return sum(is_number(cell) or is_date(cell) for cell in cells) > _MIN_VALUE_FRACTION * len(
        cells
    )


def _has_row_numbers(rows: list[SampleRow]) -> bool:
    """Return whether the first fields of `rows` are distinct integers."""
    numbers = [row.fields[0] for row in rows]
    return bool(rows) and all(map(is_integer, numbers)) and len(set(numbers)) == len(numbers)


def _is_weight_column(cells: list[str]) -> bool:
    """Return whether `cells` are non-negative numbers, and not all integers."""
    is_non_negative = all(is_number(cell) and not cell.startswith("-") for cell in cells)
    return is_non_negative and not all(map(is_integer, cells))


def _find_gephi_type_column(names: list[str] | None, cells: list[list[str]]) -> int | None:
    """Return the index of Gephi's Type column, which marks each edge directed or undirected."""
    for index, name in enumerate(names or []):
        if name.lower() == "type" and any(map(is_gephi_direction, cells[index])):
            return index
    return None

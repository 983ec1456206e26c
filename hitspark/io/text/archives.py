"""Reading the single table of a zip archive, and converting a workbook's sheet to CSV."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any
from xml.parsers import expat

from hitspark.errors import InputError, format_option, quote_value
from hitspark.runners import machine

ZIP_MAGIC = b"PK\x03\x04"
_CORRUPTION_ERRORS: list[type[Exception]] = [zipfile.BadZipFile, zlib.error, EOFError, RuntimeError]
# Both codecs are optional in a CPython build. Without one, zipfile raises RuntimeError.
with suppress(ImportError):
    from lzma import LZMAError

    _CORRUPTION_ERRORS.append(LZMAError)
with suppress(ImportError):
    from compression.zstd import ZstdError

    _CORRUPTION_ERRORS.append(ZstdError)
_HIDDEN_ENTRY = re.compile(r"(^|/)[._]|/$")
_NOTICE_ENTRY = re.compile(r"(^|/)(readme|licen[cs]e)", re.IGNORECASE)
_PARSER_BYTES_PER_INPUT_BYTE = 20  # for a library that makes an object of each value
_MAX_COMPRESSION_RATIO = 50
_ALWAYS_ALLOWED_BYTES = 16 << 20  # uncompressed, whatever the compression ratio
_MAX_SHEET_ROWS = 1 << 20  # as in Excel
_EXACT_DIGITS = 15  # in a spreadsheet


def check_document_size(file: object, size: int) -> None:
    """Raise InputError if `size` uncompressed bytes of `file` are too many to parse in memory."""
    if size > get_max_document_bytes():
        raise InputError(
            f"{file} is read into memory, and decompresses to more than this machine's limit of "
            f"{get_max_document_bytes():,} bytes; export its edges as CSV or Parquet"
        )


def get_max_uncompressed_bytes(compressed_bytes: int) -> int:
    """Return the size limit of a file that is read into memory, against decompression bombs."""
    return max(_MAX_COMPRESSION_RATIO * compressed_bytes, _ALWAYS_ALLOWED_BYTES)


def check_compression_ratio(file: object, compressed_bytes: int, size: int) -> None:
    """Raise InputError if `compressed_bytes` of `file` expand to an implausible `size`."""
    if size > get_max_uncompressed_bytes(compressed_bytes):
        raise InputError(
            f"{file} is read into memory, and decompresses to over {_MAX_COMPRESSION_RATIO} times "
            "its size, which is the limit; if it is trusted, decompress it first, or export its "
            "edges as CSV"
        )


def get_max_document_bytes() -> int:
    """Return the size of the largest document that can be parsed within the memory budget."""
    return machine.get_array_memory_budget() // _PARSER_BYTES_PER_INPUT_BYTE


def reject_xml_entities(file: object, xml: IO[bytes]) -> None:
    """Raise InputError if `xml` declares an entity.

    An entity could reference a file or a host, or expand without bound, and no graph needs one.
    """

    def reject_entity(*_: object) -> None:
        raise InputError(f"{file} declares an XML entity, which hitspark never expands; remove it")

    def stop_parsing(*_: object) -> None:
        raise StopIteration  # since declarations come before the first element

    parser = expat.ParserCreate()
    parser.EntityDeclHandler = reject_entity
    parser.StartElementHandler = stop_parsing
    with suppress(StopIteration, expat.ExpatError):  # the main parser reports syntax errors
        parser.ParseFile(xml)


@contextmanager
def open_zip(stream: Any) -> Iterator[zipfile.ZipFile]:
    """Open `stream` as a zip archive, raising OSError if it is corrupt.

    `zipfile` reads no more of an entry than its declared size, so that size can be trusted.
    """
    try:
        yield zipfile.ZipFile(stream)
    except tuple(_CORRUPTION_ERRORS) as error:
        raise OSError(str(error)) from None


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Return whether `archive` is an Excel workbook (xlsx)."""
    return "xl/workbook.xml" in archive.namelist()


def get_single_entry(file: object, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    """Return the only entry of `archive` apart from hidden files, READMEs and licenses."""
    entries = [entry for entry in archive.infolist() if not _HIDDEN_ENTRY.search(entry.filename)]
    data_entries = [entry for entry in entries if not _NOTICE_ENTRY.search(entry.filename)]
    # A table may be named like a notice, as license_transfers.csv is.
    entries = data_entries or [
        entry for entry in entries if not re.search(r"(^|/)[a-zA-Z]+(\.md|\.txt)?$", entry.filename)
    ]
    if len(entries) != 1:
        entry_names = ", ".join(quote_value(entry.filename) for entry in entries[:4]) or "no table"
        raise InputError(
            f"{file} holds {entry_names}; unzip it, and name the file that has the rows"
        )
    return entries[0]


def convert_sheet_to_csv(file: object, content: bytes, sheet_name: str | None) -> bytes:
    """Return one sheet of the workbook `content` as CSV, so that the text reader can parse it.

    It is `sheet_name`, or else the visible sheet 'edges', or else the only non-empty visible one.
    """
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            f"{file} is an Excel workbook; run pip install openpyxl, or save the sheet as CSV"
        ) from None
    try:
        with open_zip(io.BytesIO(content)) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
            check_document_size(file, size)
            check_compression_ratio(file, len(content), size)
            for entry in archive.infolist():
                reject_xml_entities(file, archive.open(entry))
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
        matching_sheets = [
            sheet
            for sheet in workbook.worksheets
            if sheet.title.lower() == str(sheet_name).lower() and sheet_name
        ]
        if sheet_name is not None and not matching_sheets:
            titles = ", ".join(map(quote_value, workbook.sheetnames))
            raise InputError(
                f"{file} has no sheet {quote_value(sheet_name)}; its sheets are {titles}"
            )
        sheets = (
            matching_sheets
            or [sheet for sheet in sheets if sheet.title.lower() == "edges"]
            or sheets
        )
        texts = {sheet.title: text for sheet in sheets if (text := _format_sheet(file, sheet))}
    except InputError:
        raise
    except Exception as error:  # the package's errors have no common class
        raise InputError(f"cannot read the workbook {file} ({error}); save it as CSV") from None
    if len(texts) > 1:
        raise InputError(
            f"{file} has the sheets {', '.join(map(quote_value, texts))}; choose one with "
            + format_option("sheet")
        )
    return ("sep=,\n" + "".join(texts.values())).encode()


def _format_sheet(file: object, sheet: Any) -> str:
    """Return `sheet` as CSV, with its non-empty rows padded to one width."""
    sheet.reset_dimensions()  # which some programs state wrongly
    rows = {}  # by row number, since messages count blank rows too
    size = 0
    for row_number, cells in enumerate(sheet.iter_rows(values_only=True)):
        if row_number >= _MAX_SHEET_ROWS:  # openpyxl generates every empty row before a distant one
            raise InputError(
                f"{file} has a row beyond the {_MAX_SHEET_ROWS:,} that a sheet can hold; "
                "save it as CSV"
            )
        if not cells:
            continue
        size = size + len(cells) + 1
        check_document_size(file, size)
        row = list(map(_format_cell, cells))
        if any(row):
            size = size + sum(map(len, row))
            check_document_size(file, size)
            rows[row_number] = row
    width = max(map(len, rows.values()), default=0)
    text = io.StringIO()
    check_document_size(file, width * len(rows))
    all_rows = (rows.get(row_number, []) for row_number in range(max(rows, default=-1) + 1))
    csv.writer(text).writerows(row and row + [""] * (width - len(row)) for row in all_rows)
    return text.getvalue()


def _format_cell(cell: object) -> str:
    """Return `cell` as text, in scientific notation if it has too many digits to be exact."""
    if isinstance(cell, int | float) and abs(cell) >= 10**_EXACT_DIGITS:
        return f"{cell:.{_EXACT_DIGITS - 1}E}"  # triggers the rounded-ids warning
    return "" if cell is None else str(cell)

"""Reading a file's bytes, with detection of its compression, encoding and unsupported formats."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import pyarrow as pa

from hitspark.errors import InputError, format_option
from hitspark.filesystem.files import Location
from hitspark.ids import TEXT
from hitspark.io.text.archives import (
    ZIP_MAGIC,
    check_compression_ratio,
    check_document_size,
    convert_sheet_to_csv,
    get_max_document_bytes,
    get_max_uncompressed_bytes,
    get_single_entry,
    is_workbook,
    open_zip,
)

MAGIC_BYTES = 64  # the prefix that identifies a binary format
_SNIFF_BYTES = 4096  # the prefix that identifies a text format
COLUMNAR_MAGIC = rb"PAR1[\x00-\x1f]|ORC[^\x20-\x7e\t]|ARROW1\0\0"
_COMPRESSIONS = {rb"\x1f\x8b": "gzip", rb"BZh[1-9][1\x17]": "bz2", rb"\x28\xb5\x2f\xfd": "zstd"}
# Decoders read ahead, bzip2's by nearly a megabyte, so a sample must be long in and out.
_COMPRESSED_SAMPLE_BYTES = 1 << 19
_MIN_SAMPLE_BYTES = 1 << 22
_MAX_SAMPLE_BYTES = 1 << 25
_ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_SPREADSHEET_HINT = "save the sheet as CSV"
# The pattern of the first bytes, the format's name in the error, and the remedy.
_UNSUPPORTED_FORMATS = [
    (rb"PK\x03\x04(?s:.*)opendocument", "an OpenDocument file", _SPREADSHEET_HINT),
    (rb"\xd0\xcf\x11\xe0", "an Excel workbook (xls)", _SPREADSHEET_HINT),
    (rb"\xfd7zXZ", "compressed with xz", "unpack it with unxz"),
    (rb"(?s:.{257})ustar", "a tar archive", "unpack it with tar xf"),
    (rb"(?i)\s*nodedef>", "GDF", "open it in Gephi, and export its table of edges as CSV"),
    (rb"\s*(strict\s+)?(di)?graph\b[^\n,]*\{", "Graphviz DOT", "export the edges as CSV"),
]
# Checked only after the graph document formats, such as GraphML, have been ruled out.
_UNSUPPORTED_DOCUMENTS = [
    (rb"(?i)\s*<(\?xml|!doctype|html)", "XML or HTML", "export the edges as CSV"),
    (rb"\s*\[\s*[\[{]|\s*\{\s*[\r\n]", "one JSON document", "write JSON Lines, an object a line"),
]


def read_first_bytes(file: Location, byte_count: int) -> bytes:
    """Return up to `byte_count` raw bytes from the start of `file`."""
    try:
        with file.open() as stream:
            return stream.read(byte_count)
    except OSError as error:
        raise InputError(f"cannot read {file}: {error}") from None


@dataclass(frozen=True)
class TextFile:
    """A text file whose bytes are read decompressed and transcoded to UTF-8."""

    file: Location
    compression: str | None = None
    encoding: str = "utf-8"
    content: bytes | None = None  # replaces the file's bytes, as for a workbook's sheet

    @staticmethod
    def from_location(file: Location, encoding: str | None, sheet: str | None = None) -> TextFile:
        """Detect the compression and encoding of `file`. A byte order mark overrides `encoding`.

        An Excel workbook becomes the CSV of its `sheet`.
        """
        magic = read_first_bytes(file, MAGIC_BYTES)
        compression = next(
            (codec for pattern, codec in _COMPRESSIONS.items() if re.match(pattern, magic)), None
        )
        if magic.startswith(ZIP_MAGIC) and b"opendocument" not in magic:
            with _translate_io_errors(file, "zip"), file.open() as raw, open_zip(raw) as archive:
                compression = None if is_workbook(archive) else "zip"
        text_file = TextFile(file, compression)
        head = text_file.read_head(_SNIFF_BYTES)
        if head.startswith(ZIP_MAGIC) and b"opendocument" not in head[:MAGIC_BYTES]:
            return TextFile(file, content=convert_sheet_to_csv(file, text_file.read_all(), sheet))
        text_file._reject_formats(_UNSUPPORTED_FORMATS, head)
        bom_encoding = next(
            (name for bom, name in _ENCODING_BY_BOM.items() if head.startswith(bom)), None
        )
        if not re.match(COLUMNAR_MAGIC, head):
            encoding = bom_encoding or codecs.lookup(encoding or "utf-8").name
            text_file = replace(
                text_file, encoding="utf-8" if encoding == "utf-8-sig" else encoding
            )
        return text_file

    def reject_unsupported_format(self) -> None:
        """Raise InputError if the file is binary, XML or a single JSON document."""
        head = self.read_head(_SNIFF_BYTES)[:_SNIFF_BYTES]
        self._reject_formats(_UNSUPPORTED_DOCUMENTS, head)
        if b"\0" in head:
            raise InputError(
                f"{self.file} is binary, and not Parquet, ORC or Feather; export the edges as "
                f"CSV, or for UTF-16 without a BOM add {format_option('encoding', 'utf-16-le')}"
            )

    def _reject_formats(self, formats: list[tuple[bytes, str, str]], head: bytes) -> None:
        """Raise InputError if `head`, the file's first bytes, matches one of `formats`."""
        for pattern, format_name, hint in formats:
            if re.match(pattern, head[:_SNIFF_BYTES].removeprefix(codecs.BOM_UTF8)):
                raise InputError(
                    f"{self.file} is {format_name}, which hitspark does not read; {hint}"
                )

    def read_all(self) -> bytes:
        """Return the entire content, within the limits on size and compression ratio."""
        compressed_bytes = self.file.get_size()
        content = self.read_head(
            min(get_max_document_bytes(), get_max_uncompressed_bytes(compressed_bytes)) + 1
        )
        check_document_size(self.file, len(content))
        check_compression_ratio(self.file, compressed_bytes, len(content))
        return content

    @property
    def needs_transcoding(self) -> bool:
        """Whether the encoding is not UTF-8."""
        return self.encoding != "utf-8"

    @property
    def is_splittable(self) -> bool:
        """Whether offsets in the content are offsets in the file, so that a task can seek."""
        return not (self.compression or self.needs_transcoding or self.content)

    def estimate_uncompressed_size(self) -> int:
        """Return the content's size in bytes, extrapolated for a large compressed file."""
        size = self.file.get_size()
        uncompressed_bytes = 0
        if not self.compression:
            return len(self.content) if self.content else size
        if self.compression == "zip":
            with self.file.open() as raw, open_zip(raw) as archive:
                return get_single_entry(self.file, archive).file_size
        with _translate_io_errors(self.file, self.compression), self.file.open() as raw:
            size_trailer = raw.read_at(4, max(size - 4, 0)) if self.compression == "gzip" else b""
            raw.seek(0)
            stream = pa.CompressedInputStream(raw, self.compression)
            while (byte_count := len(stream.read_buffer(_MIN_SAMPLE_BYTES))) == _MIN_SAMPLE_BYTES:
                uncompressed_bytes += byte_count
                if (
                    uncompressed_bytes >= _MAX_SAMPLE_BYTES
                    or raw.tell() >= _COMPRESSED_SAMPLE_BYTES
                ):
                    # A gzip file ends with its size, which is modulo 2**32.
                    return max(
                        size * uncompressed_bytes // raw.tell(),
                        int.from_bytes(size_trailer, "little"),
                    )
            uncompressed_bytes += byte_count
        return uncompressed_bytes

    def read_head(self, byte_count: int) -> bytes:
        """Return at least the first `byte_count` bytes of the content, or all if it has fewer."""
        chunks = []
        size = 0
        for chunk in self.iter_chunks(0, min(byte_count, _MAX_SAMPLE_BYTES)):
            chunks.append(chunk)
            if (size := size + len(chunk)) >= byte_count:
                break
        return b"".join(chunks)

    def iter_chunks(self, start: int, chunk_bytes: int) -> Iterator[bytes]:
        """Yield the content from offset `start`, reading `chunk_bytes` at a time."""
        bytes_to_skip = 0 if self.is_splittable else start
        decoder = codecs.getincrementaldecoder(self.encoding)()
        try:
            with (
                _translate_io_errors(self.file, self.compression),
                self._open_decompressed(start - bytes_to_skip) as stream,
            ):
                while chunk := stream.read(chunk_bytes):
                    if self.needs_transcoding:
                        chunk = decoder.decode(chunk).encode()
                    if len(chunk) > bytes_to_skip:
                        yield chunk[bytes_to_skip:]
                    bytes_to_skip = max(0, bytes_to_skip - len(chunk))
                decoder.decode(b"", final=True)
        except UnicodeError:
            raise self._build_decode_error() from None

    @contextmanager
    def _open_decompressed(self, start: int) -> Iterator[Any]:
        """Yield a decompressed stream from byte `start`, which must be 0 for a compressed file."""
        with pa.BufferReader(self.content) if self.content else self.file.open() as raw:
            raw.seek(start)
            if self.compression == "zip":
                with open_zip(raw) as archive:
                    yield archive.open(get_single_entry(self.file, archive))
            else:
                yield pa.CompressedInputStream(raw, self.compression) if self.compression else raw

    def decode_bytes(self, raw: bytes) -> str:
        """Return `raw`, a part of the output of `iter_chunks`, as a string."""
        try:
            return raw.decode()
        except UnicodeError:
            raise self._build_decode_error() from None

    def decode_column(self, raw: pa.Array) -> pa.Array:
        """Return the binary array `raw`, of fields from `iter_chunks`, as a string array."""
        try:
            return raw.cast(TEXT)
        except pa.ArrowInvalid:
            raise self._build_decode_error() from None

    def _build_decode_error(self) -> InputError:
        """Return an error that names the first undecodable line, by a scan from byte 0."""
        line_number = 1
        with (
            _translate_io_errors(self.file, self.compression),
            self._open_decompressed(0) as stream,
            suppress(UnicodeError),  # the utf-16 codec raises if the byte order mark is missing
        ):
            lines = enumerate(io.TextIOWrapper(stream, self.encoding, errors="replace"), 1)
            line_number = next((number for number, line in lines if "\ufffd" in line), 1)
        return InputError(
            f"{self.file}, line {line_number}: the text is not valid {self.encoding}; name its "
            f"encoding, such as {format_option('encoding', 'cp1252')} for Excel's CSV in Western "
            "locales"
        )


@contextmanager
def _translate_io_errors(file: Location, compression: str | None) -> Iterator[None]:
    """Convert an OSError from reading `file` into an InputError."""
    try:
        yield
    except OSError as error:
        reason = (
            f"is a truncated or corrupt {compression} file" if compression else "cannot be read"
        )
        raise InputError(f"{file} {reason} ({error}); fetch it again") from None

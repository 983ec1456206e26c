"""Reader for the output of `scipy.sparse.save_npz`. It never unpickles data."""

import io
from dataclasses import replace

import scipy

from hitspark.errors import InputError
from hitspark.filesystem.files import Location
from hitspark.io.formats.declared_vertices import check_declared_vertex_count
from hitspark.io.in_memory import open_matrix_source
from hitspark.io.options import ReadOptions
from hitspark.io.source import InputSource
from hitspark.io.text.archives import open_zip
from hitspark.runners import machine


def is_npz(magic: bytes) -> bool:
    """Return whether `magic`, a file's first bytes, starts a zip archive of .npy files."""
    return magic.startswith(b"PK\x03\x04") and b".npy" in magic


def open_npz_source(file: Location, read_options: ReadOptions) -> InputSource:
    """Load and validate the sparse matrix in `file`, and return it as an input source."""
    with file.open() as stream:
        content = io.BytesIO(stream.read())
    try:
        with open_zip(content) as archive:
            uncompressed_bytes = sum(entry.file_size for entry in archive.infolist())
            if uncompressed_bytes > machine.get_array_memory_budget():
                raise ValueError(
                    f"it unpacks to {uncompressed_bytes:,} bytes, which do not fit in memory"
                )
            content.seek(0)
            matrix = scipy.sparse.load_npz(content)
        if hasattr(matrix, "check_format"):  # SciPy's routines do not bounds-check indices
            matrix.check_format(full_check=True)
    except (ValueError, KeyError, TypeError, OSError, MemoryError) as error:
        raise InputError(
            f"cannot read {file} as a sparse matrix ({str(error).strip()}); write it with "
            "scipy.sparse.save_npz"
        ) from None
    check_declared_vertex_count(file, max(matrix.shape), uncompressed_bytes)
    return replace(open_matrix_source(matrix, read_options), name=str(file))

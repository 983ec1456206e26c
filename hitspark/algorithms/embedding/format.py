"""The on-disk format of a model: its vertices, and the graph copy that refines near pairs.

docs/store.md describes the format. Nothing here imports Spark.
"""

import re
import zlib
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark.filesystem.array_files import ChecksumWriter
from hitspark.filesystem.checksummed_parquet import (
    CORRUPTION_ERRORS,
    read_checksummed,
    write_checksummed,
)
from hitspark.filesystem.files import Location
from hitspark.filesystem.manifest_format import ManifestFormat
from hitspark.filesystem.publish import AtomicOutput
from hitspark.kernels.csr import Csr
from hitspark.kernels.jit import as_read_only
from hitspark.kernels.pair_refinement import ModelGraph
from hitspark.store.adjacency import as_csr, read_matrix
from hitspark.store.store import Store

EMBEDDING_MANIFEST_FILE = "_model.json"  # Parquet readers skip names that start with _
ARCS_FILE = "_arcs.bin"
FORMAT = ManifestFormat("model", 2, EMBEDDING_MANIFEST_FILE, "run embed again")
MEASURES = ("hitting", "commute", "ppr")
_MODEL_FILE = re.compile(r"_model\.json|_arcs\.bin|vertices-\d+\.parquet|\.[^/]*")


@dataclass(frozen=True)
class EmbeddingManifest:
    """The contents of a model's JSON manifest. The field names are the stored keys."""

    measure: str
    system: str  # "leo" with heights, or "orion" without
    dimensions: int
    restart: float | None
    error: dict[str, float]  # the validation metrics
    part_sizes: list[int]  # in bytes
    arcs: dict[str, Any] | None = None  # describes `ARCS_FILE`; None in format 1 and for PageRank


def create_model_output(location: Location, overwrite: bool) -> AtomicOutput:
    """Return the atomic output for a model at `location`."""
    return AtomicOutput(
        location, overwrite, "a hitspark model", EMBEDDING_MANIFEST_FILE, _MODEL_FILE.fullmatch
    )


def get_value_columns(dimensions: int) -> list[str]:
    """Return the names of the coordinate and height columns."""
    return [*(f"x{axis + 1}" for axis in range(dimensions)), "height_out", "height_in"]


def _get_part_path(directory: Location, part_index: int) -> Location:
    """Return the path of one Parquet file of vertices."""
    return directory / f"vertices-{part_index:05d}.parquet"


def write_vertices(
    directory: Location, part_index: int, ids: pa.Array, component: np.ndarray, rows: np.ndarray
) -> int:
    """Write one part, and return its size in bytes. `rows` has the coordinates and two heights."""
    values = dict(zip(get_value_columns(rows.shape[1] - 2), rows.T, strict=True))
    table = pa.table({"id": ids, "component": component} | values)
    write_checksummed(
        _get_part_path(directory, part_index), table.schema, [table], use_dictionary=["component"]
    )
    return _get_part_path(directory, part_index).get_size()


def write_embedding_manifest(directory: Location, manifest: EmbeddingManifest) -> None:
    """Write `manifest` to the model in `directory`."""
    FORMAT.write(directory, asdict(manifest))


def read_embedding_manifest(directory: Location) -> EmbeddingManifest:
    """Return the manifest of the model in `directory`."""
    FORMAT.require_manifest(directory, "embed")
    return FORMAT.read(directory, _parse_manifest)


def _parse_manifest(content: dict[str, Any]) -> EmbeddingManifest:
    """Return the manifest for the JSON `content`. An unknown measure raises KeyError."""
    if content["measure"] not in MEASURES:
        raise KeyError(content["measure"])
    return EmbeddingManifest(**content)


def read_id_type(directory: Location, manifest: EmbeddingManifest) -> pa.DataType:
    """Return the type of the model's ids, reading only its first part."""
    first_part_manifest = replace(manifest, part_sizes=manifest.part_sizes[:1])
    return read_vertices(directory, first_part_manifest)["id"].type


def read_vertices(directory: Location, manifest: EmbeddingManifest) -> pa.Table:
    """Return all parts as one table, after checking their sizes and columns."""
    try:
        tables = []
        names = ["id", "component", *get_value_columns(manifest.dimensions)]
        for part_index, size in enumerate(manifest.part_sizes):
            part = _get_part_path(directory, part_index)
            if part.get_size() != size:
                raise OSError(f"{part.name} is missing or has the wrong size")
            tables.append(read_checksummed(part))
            if tables[-1].column_names != names:
                raise OSError(f"{part.name} has the wrong columns")
        return pa.concat_tables(tables)
    except CORRUPTION_ERRORS as error:
        raise FORMAT.make_corruption_error(directory, str(error).strip()) from None


def write_model_graph(directory: Location, store: Store, diagonal: np.ndarray) -> dict[str, Any]:
    """Write `ARCS_FILE` one block at a time, and return the manifest's `arcs` entry."""
    with (directory / ARCS_FILE).create_atomically() as stream:
        writer = ChecksumWriter(stream)
        for array in _iter_graph_arrays(store, diagonal):
            writer.write_array(array)
    return {"count": store.arc_count, "weighted": store.manifest.weighted, "crc32": writer.crc32}


def _iter_graph_arrays(store: Store, diagonal: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the sections of `ARCS_FILE`: indptr, degrees, diagonal, any weights, and indices."""
    blocks = range(store.block_count)
    for name in ("out_degree", "out_weight"):
        column = np.concatenate([store.read_vertices(block)[name] for block in blocks])
        yield np.append(0, np.cumsum(column)) if name == "out_degree" else column
    yield diagonal
    for field in ("data", "indices") if store.manifest.weighted else ("indices",):
        for block in blocks:
            array = getattr(as_csr(read_matrix(store, block, False), store), field)
            if len(array):
                yield array


def read_model_graph(
    directory: Location, component: np.ndarray, arcs_metadata: dict[str, Any], mapped: bool
) -> ModelGraph:
    """Read and validate `ARCS_FILE`, given the manifest's `arcs` entry as `arcs_metadata`.

    `mapped` memory-maps a local file. Only a short-lived task should set it, because overwriting a
    mapped file crashes its reader.
    """
    vertex_count = len(component)
    try:
        arc_count = int(arcs_metadata["count"])
        lengths = [
            vertex_count + 1,
            vertex_count,
            vertex_count,
            arc_count if arcs_metadata["weighted"] else 0,
        ]
        # These sections have 8-byte entries, and are followed by the 4-byte indices.
        section_ends = 8 * np.cumsum(lengths)
        file = directory / ARCS_FILE
        if file.get_size() != section_ends[-1] + 4 * arc_count:
            raise OSError(f"{ARCS_FILE} is missing or has the wrong size")
        if mapped and file.is_local:
            content = np.asarray(np.memmap(file.path, np.uint8, "r"))
        else:
            with file.open() as stream:
                content = np.frombuffer(stream.read_buffer(), np.uint8)
        if zlib.crc32(content.data) != arcs_metadata["crc32"]:
            raise OSError(f"{ARCS_FILE} does not match its checksum")
        sections = zip(
            np.split(content, section_ends), ("<i8", "<f8", "<f8", "<f8", "<i4"), strict=True
        )
        indptr, degree, diagonal, weights, indices = (
            as_read_only(section.view(dtype)) for section, dtype in sections
        )
        # The kernels do no bounds checking.
        has_valid_indptr = indptr[0] == 0 and indptr[-1] == arc_count and np.diff(indptr).min() >= 0
        if (
            not has_valid_indptr
            or indices.min(initial=0) < 0
            or indices.max(initial=0) >= vertex_count
        ):
            raise OSError(
                f"{ARCS_FILE} has invalid row offsets, or an index outside [0, {vertex_count})"
            )
    except (OSError, KeyError, TypeError, ValueError) as error:
        raise FORMAT.make_corruption_error(directory, str(error).strip()) from None
    volume = as_read_only(np.bincount(component, degree)[component])
    return ModelGraph(Csr(indptr, indices, weights), degree, diagonal, volume)

"""The command `info` and its Python function."""

from typing import Unpack

import pyarrow as pa

from hitspark.algorithms.embedding import format as model_files
from hitspark.algorithms.recommender.model import format as recommender_files
from hitspark.engine.opened_store import open_graph
from hitspark.engine.results import Result
from hitspark.filesystem.files import Location
from hitspark.filesystem.manifest_format import find_manifest_name
from hitspark.filesystem.remote import resolve_committed
from hitspark.io.input_types import Edges
from hitspark.io.options import ReadKeywords, ReadOptions, is_path, is_table_name
from hitspark.optional_types import SparkSession
from hitspark.runners.launcher import Launcher


def info(
    graph: Edges, *, spark: SparkSession | Launcher | None = None, **reading: Unpack[ReadKeywords]
) -> Result:
    """Return summary statistics of a graph, such as its vertex and arc counts.

    Parameters
    ----------
    **reading
        The options for reading edges, as in `prepare`.

    Returns
    -------
    DataFrame
        One row, with the columns vertices, arcs, symmetric (whether every arc has a reverse arc of
        equal weight), weighted, dangling (the number of vertices without outgoing arcs), self_loops
        and blocks. With timestamps, first_time and last_time give their range, as text. For the
        directory of a model or a recommender, the row describes that instead, and its first column,
        kind, says which it is.

    Examples
    --------
    >>> import hitspark, pandas
    >>> path = pandas.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
    >>> hitspark.info(path).show()
    +--------+----+---------+--------+--------+----------+------+
    |vertices|arcs|symmetric|weighted|dangling|self_loops|blocks|
    +--------+----+---------+--------+--------+----------+------+
    |       4|   3|    false|   false|       1|         0|     1|
    +--------+----+---------+--------+--------+----------+------+
    """
    if (
        is_path(graph)
        and not is_table_name(graph)
        and (summary := _read_model_summary(Location.from_path(graph)))
    ):
        Launcher.from_session(spark).start_if_submitted()
        return Result.from_table(pa.Table.from_pylist([summary]))
    with open_graph(
        Launcher.from_session(spark, graph),
        graph,
        ReadOptions(**reading),
        uses_times=True,
        allow_empty=True,
    ) as opened:
        return Result.from_table(pa.Table.from_pylist([opened.store.get_summary()]))


def _read_model_summary(location: Location) -> dict[str, object]:
    """Return the summary of the embedding or recommender at `location`, or else {}."""
    directory = resolve_committed(location)
    manifest_name = find_manifest_name(directory)
    if manifest_name == recommender_files.RECOMMENDER_MANIFEST_FILE:
        manifest = recommender_files.read_recommender_manifest(directory)
        return {"kind": "recommender", "users": manifest.users, "items": manifest.items}
    if manifest_name == model_files.EMBEDDING_MANIFEST_FILE:
        embedding_manifest = model_files.read_embedding_manifest(directory)
        summary = {
            name: getattr(embedding_manifest, name) for name in ("measure", "system", "dimensions")
        }
        return {"kind": "model"} | summary | embedding_manifest.error
    return {}

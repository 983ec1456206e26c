"""The function `entity_graph`."""

from collections.abc import Iterable

from hitspark import defaults
from hitspark.api.wrappers import wrap_public_function
from hitspark.engine.results import open_result
from hitspark.errors import InputError
from hitspark.io.edges import open_edge_source, read_edges
from hitspark.io.options import ReadOptions
from hitspark.io.relations.relation import Relation
from hitspark.io.relations.weighting import ARC_SCHEMA
from hitspark.limits import check_non_negative
from hitspark.optional_types import SparkFrame, SparkSession
from hitspark.runners.launcher import Launcher


@wrap_public_function
def entity_graph(
    relations: Iterable[Relation],
    *,
    leaf_loop: float = defaults.LEAF_LOOP,
    spark: SparkSession | None = None,
) -> SparkFrame:
    """Join typed relations into a heterogeneous graph, with the weights of Sarkar's thesis.

    Ids become "type:id". The tables are read eagerly. `prepare`, `load_graph` and the other
    functions also accept the list of relations directly, and then need no Spark.

    Parameters
    ----------
    relations
        The relations, each a table of pairs with its weighting.
    leaf_loop
        A vertex with out-degree 1 gets a self-loop of this multiple of its arc's weight, so that
        its hitting times are not all small. 0 adds none.

    Returns
    -------
    DataFrame
        The columns src, dst and weight, which `prepare` and every other function take.

    Examples
    --------
    >>> import hitspark, pandas
    >>> wrote = pandas.DataFrame({"paper": [1, 1], "author": ["Ann", "Bo"]})
    >>> edges = hitspark.entity_graph([hitspark.Relation.authors(wrote)], leaf_loop=0)
    >>> edges.sort("src", "dst").show()
    +----------+----------+------+
    |       src|       dst|weight|
    +----------+----------+------+
    |author:Ann|   paper:1|   5.0|
    | author:Bo|   paper:1|   5.0|
    |   paper:1|author:Ann|   5.0|
    |   paper:1| author:Bo|   5.0|
    +----------+----------+------+
    """
    relation_list = list(relations) if isinstance(relations, Iterable) else [relations]
    if not relation_list or not all(isinstance(relation, Relation) for relation in relation_list):
        raise InputError("entity_graph needs a list of one or more hitspark.Relation")
    check_non_negative("leaf_loop", leaf_loop)
    launcher = Launcher.from_session(spark, *(relation.table for relation in relation_list))
    launcher.require_spark("the result is a Spark DataFrame")
    source = open_edge_source(launcher, relation_list, ReadOptions(), leaf_loop)
    runner = launcher.get_runner(fits=True)
    with (
        read_edges(runner, source, ReadOptions()) as rows,
        open_result(runner, ARC_SCHEMA) as result,
    ):
        result.collect_partitions(
            rows.tables.map_partitions(
                lambda _, tables: (table.select(ARC_SCHEMA.names) for table in tables)
            )
        )
    return result.to_spark(launcher.session)

"""Open the table of test links that is passed to `evaluate-links`."""

from contextlib import AbstractContextManager
from dataclasses import replace

from hitspark.engine.opened_store import OpenedStore, open_graph
from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.edges import open_edge_source
from hitspark.io.frames import as_arrow_table, is_table
from hitspark.io.input_types import Edges
from hitspark.io.options import ReadOptions
from hitspark.io.schema.column_names import is_id_name, is_time_name, matches_role, tokenize_name
from hitspark.io.source import InputSource
from hitspark.logs import log
from hitspark.optional_types import PandasFrame
from hitspark.runners.launcher import Launcher
from hitspark.store.prepare import open_existing_store
from hitspark.store.store import Store

# Words in a column's name that mark it as a 0/1 label.
_LABEL_WORDS = {"link", "linked", "edge", "exists", "positive", "relevance", "relevant", "rel"}


def open_test_links(
    launcher: Launcher, test: Edges, graph: Store, options: ReadOptions
) -> AbstractContextManager[OpenedStore]:
    """Open `test` as a graph with the same symmetry and sides as the training `graph`.

    If `test` has a label column, its rows with 0 are not links.
    """
    if store := open_existing_store(test, ReadOptions()):
        return open_graph(launcher, store, ReadOptions())
    test_options = replace(
        options,
        undirected=graph.manifest.symmetric,
        bipartite=bool(graph.manifest.sides),
        # The rest apply only to the training graph.
        blocks=None,
        since=None,
        until=None,
        half_life=None,
    )
    test = as_arrow_table(test) if is_table(test) and not isinstance(test, PandasFrame) else test
    if label_column := _find_label_column(open_edge_source(launcher, test, test_options), options):
        log.info(
            f"column {label_column} of {format_option('test')} is a label, so its rows with 0 are "
            "not links"
        )
        test_options = replace(test_options, weight=label_column, unweighted=False, dislikes=True)
    return open_graph(launcher, test, test_options, uses_times=True)


def _find_label_column(source: InputSource, options: ReadOptions) -> int | None:
    """Return the 1-based position of the column whose 0 marks a row that is not a link.

    The column's name must identify it as a label. Any other unused column that contains a 0 raises
    InputError, unless an option specifies how to weight the rows.
    """
    labels = []
    candidates = []
    for index, name, cells in source.sample_unused_columns():
        is_label = matches_role("label", name) or not _LABEL_WORDS.isdisjoint(tokenize_name(name))
        is_graded = cells.is_numeric and "relevance" in tokenize_name(name)
        if is_graded or (cells.is_boolean and (is_label or (index == 2 and not name))):
            labels.append(index + 1)
        elif cells.has_false and not (is_id_name(name) or is_time_name(name)):
            candidates.append(name or index + 1)
    if len(labels) == 1:
        return labels[0]
    candidates = [*labels] or candidates
    if labels or (candidates and not (options.unweighted or source.weight_description)):
        raise InputError(
            f"{source.name}: a 0 in column {' or '.join(map(quote_value, candidates))} may mark a "
            "row that is not a link; if so, name exactly one such column 'relevance', or pass "
            f"{format_option('unweighted', True)} to treat every row as a link"
        )
    return None

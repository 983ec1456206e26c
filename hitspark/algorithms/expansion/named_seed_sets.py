"""Expansion of a table of named seed sets. An invalid set is skipped, with a warning."""

import numpy as np
import pyarrow as pa

from hitspark.algorithms.expansion.balls import MAX_SEEDS_PER_BALL
from hitspark.algorithms.expansion.batch_expander import BatchExpander
from hitspark.engine.id_lists.vertex_lists import get_known_ids
from hitspark.engine.id_lists.vertex_sets import warn_skipped_sets
from hitspark.engine.opened_store import OpenedStore
from hitspark.engine.queries import Queries
from hitspark.engine.results import Result
from hitspark.errors import format_count, format_option, quote_value
from hitspark.ids import TEXT, combine_chunks, factorize_sorted
from hitspark.io.id_lists.reader import DeferredList
from hitspark.logs import log, log_warning
from hitspark.store.lookup import find_vertices


def expand_seed_sets(
    opened_store: OpenedStore, deferred_sets: DeferredList, plan: str, batch_expander: BatchExpander
) -> Result:
    """Read `deferred_sets`, resolve their ids, and return each valid set's group.

    `plan` is the value of the plan option.
    """
    seed_list = deferred_sets.read({"vertex": get_known_ids(opened_store)})
    if "weight" in seed_list.table.column_names:
        log_warning(
            "ignored-weights", "the sets' weights are not used, since all seeds have equal weight"
        )
    names, codes = factorize_sorted(combine_chunks(seed_list.table["set"]))
    ids = combine_chunks(seed_list.table["vertex"]).cast(TEXT)
    vertices, _ = find_vertices(
        opened_store.lookup_runner, opened_store.store, ids, True, seed_list.id_column_name
    )
    is_unknown = vertices < 0
    if is_unknown.any():
        first_unknown = quote_value(ids[int(is_unknown.argmax())].as_py())
        seed_count_text = format_count(int(is_unknown.sum()), "seed")
        warn_skipped_sets(
            f"dropped {seed_count_text} not in the graph, such as {first_unknown}, from",
            names.take(np.unique(codes[is_unknown])).to_pylist(),
        )
    codes, vertices = np.unique(np.c_[codes, vertices][~is_unknown], axis=0).T
    sizes = np.bincount(codes, minlength=len(names))
    warn_skipped_sets(
        "the graph has none of the seeds, and the result no rows, for",
        names.filter(pa.array(sizes == 0)).to_pylist(),
    )
    is_too_large = (sizes > MAX_SEEDS_PER_BALL) & batch_expander.is_local_only
    warn_skipped_sets(
        f"{format_option('method', 'local')} takes at most {MAX_SEEDS_PER_BALL} seeds, so skipped",
        names.filter(pa.array(is_too_large)).to_pylist(),
    )
    valid_codes = np.flatnonzero((sizes > 0) & ~is_too_large)
    codes, vertices = codes[~is_too_large[codes]], vertices[~is_too_large[codes]]
    sets = Queries.from_sets(names.take(valid_codes), np.searchsorted(valid_codes, codes), vertices)
    result, report = batch_expander.run(opened_store.choose_plan(plan, len(valid_codes)), sets)
    warn_skipped_sets("the seeds have no links, and the result no rows, for", report.isolated_sets)
    local_count = len(valid_codes) - report.solved_count
    log.info(
        f"expanded {format_count(len(valid_codes), 'set')}: {local_count:,} "
        f"from the seeds' neighborhood, and {report.solved_count:,} on the whole graph"
    )
    return result

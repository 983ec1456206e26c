"""The flags of each subcommand, in a function `add_<command>_flags` that `build_parser` calls.

A flag's type, default and help come from the signature and the docstring of the API function. A
default appears here only where the signature has None, so that the function can detect an explicit
value. An absent flag is not passed to the function.
"""

from hitspark import defaults
from hitspark.cli import flags
from hitspark.cli.flags import MULTIPLE_VALUES, FlagBuilder


def add_demo_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark demo`."""
    add(
        "--files DIRECTORY",
        text="Write the sample files of the guides, instead of running the examples.",
    )


def add_compile_flags(_: FlagBuilder) -> None:
    """Add nothing: `hitspark compile` takes only the execution flags."""


def add_prepare_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark prepare`."""
    add("EDGES", nargs="?")
    add("STORE")
    add(
        "--relation FILE:SOURCE:TARGET",
        text="Instead of EDGES, a table of pairs with its source and target types, as in "
        "logins.csv:account:device. Repeat the flag for each table. Append :WEIGHT to give the "
        "relation a weight other than 1, and write a type as TYPE=COLUMN to name its column. At "
        "the end, :time=COLUMN and :weight=COLUMN name the timestamp and weight columns, and :raw "
        "keeps the weights instead of normalizing them per source.",
        action="append",
    )
    add("--overwrite")
    add("--append")
    add("--batch NAME")
    flags.add_read_flags(add)


def add_update_store_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark update-store`."""
    add("STORE")
    add("--remove-vertices FILE")
    add("--remove-edges FILE")
    add("--set-weights FILE")
    _add_list_flags(add)


def add_update_model_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark update-model`."""
    add("MODEL")
    add("--remove-users FILE")
    add("--remove-items FILE")
    _add_list_flags(add)


def _add_list_flags(add: FlagBuilder) -> None:
    """Add the flags for reading the lists of an update."""
    add = add.add_group("reading lists")
    add("--skip-unknown")
    add("--id-column C")
    add("--encoding NAME")


def add_info_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark info`."""
    add("--json", text="Print the counts as one JSON object.")
    flags.add_graph_flags(add)


def add_hitting_from_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark hitting-from`."""
    flags.add_vertex_flags(add, "source", "sources")
    add("--source-sets FILE")
    add("--as-set")
    add("--horizon T")
    add("--method NAME")
    add("--rtol R")
    add("--walks M", extra_help=f"The latter defaults to {defaults.RETURN_WALKS}.")
    add("--epsilon E", defaults.EPSILON)
    add("--delta D", defaults.DELTA)
    flags.add_ranked_job_flags(add)


def add_hitting_to_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark hitting-to`."""
    flags.add_vertex_flags(add, "target", "targets")
    add("--target-sets FILE")
    add("--as-set")
    add("--horizon T", defaults.HORIZON)
    add("--discount G")
    add("--method NAME")
    add("--rtol R")
    add("--avoid FILE")
    flags.add_ranked_job_flags(add)


def add_neighbors_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark neighbors`."""
    flags.add_vertex_flags(add, "query", "queries")
    add("--as-set")
    add("--all")
    add("--measure NAME")
    add("--method NAME")
    add("--horizon T", defaults.HORIZON)
    add("--discount G")
    add("--exclude-linked")
    add("--slack A", defaults.SLACK)
    add("--walks M")
    add("--delta D", defaults.DELTA)
    add("--keep K")
    flags.add_ranked_job_flags(add)


def add_pagerank_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark pagerank`."""
    flags.add_vertex_flags(add, "source", "sources")
    add("--source-sets FILE")
    add("--personalization FILE")
    add("--as-set")
    add("--all")
    add("--method NAME")
    add("--keep K")
    add("--restart P")
    flags.add_solver_flags(add)


def add_moments_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark moments`."""
    flags.add_vertex_flags(add, "seed", "seeds")
    add("--order K")
    add("--avoid FILE")
    add("--rates")
    flags.add_solver_flags(add)


def add_compute_absorption_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark compute-absorption`."""
    add("--target-sets FILE")
    flags.add_vertex_flags(add, "target", "targets")
    add("--rates")
    flags.add_solver_flags(add)


def add_count_visits_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark count-visits`."""
    _add_passage_flags(add)
    flags.add_solver_flags(add)


def add_compute_attribution_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark compute-attribution`."""
    _add_passage_flags(add)
    add("--plot FILE")
    flags.add_solver_flags(add)


def add_compute_stationary_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark compute-stationary`."""
    add("--rates")
    flags.add_solver_flags(add)


def add_compute_passage_distribution_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark compute-passage-distribution`."""
    _add_passage_flags(add)
    add("--horizon T")
    add("--plot FILE")
    flags.add_job_flags(add, has_ids=False)


def _add_passage_flags(add: FlagBuilder) -> None:
    """Add the flags for where the walks of a Markov chain start and end."""
    flags.add_vertex_flags(add, "source", "sources")
    flags.add_vertex_flags(add, "target", "targets")
    add("--rates")


def add_expand_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark expand`."""
    flags.add_vertex_flags(add, "seed", "seeds")
    add("--seed-sets FILE")
    add("--method NAME")
    add("--groups auto|G")
    add("--threshold P")
    add("--samples M")
    add("--plot FILE")
    flags.add_solver_flags(add)


def add_screen_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark screen`."""
    flags.add_vertex_flags(add, "seed", "seeds")
    add("--seed-time C")
    add("--as-of T", **MULTIPLE_VALUES)
    add("--trusted FILE")
    add("--avoid FILE")
    add("--horizon T")
    flags.add_ranked_job_flags(add)


def add_explain_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark explain`."""
    flags.add_vertex_flags(add, "query", "queries")
    flags.add_vertex_flags(add, "seed", "seeds")
    add("--top K")
    add("--horizon T")
    add("--in-time-order")
    add("--any-order")
    add("--avoid FILE")
    add("--plot FILE")
    flags.add_job_flags(add)


def add_walks_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark walks`."""
    flags.add_vertex_flags(add, "source", "sources")
    add("--length L")
    add("--walks M")
    add("--p P")
    add("--q Q")
    add("--restart P")
    add.parser.epilog = "An --out that ends in .txt gets a walk on each line, for gensim."
    flags.add_job_flags(add, has_ids=False)


def add_embed_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark embed`."""
    flags.add_graph_flags(add)
    add("MODEL")
    add("--measure NAME")
    add("--system NAME")
    add("--truth NAME")
    add("--landmarks L")
    add("--dimensions D")
    add("--probes M")
    add("--walks M", defaults.TRUTH_WALKS)
    add("--restart P")
    add("--overwrite")
    add("--plan NAME")


def add_distance_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark distance`."""
    add("MODEL")
    _add_pair_flags(add)
    add(
        "--no-refine",
        text="Use the coordinates alone. That is faster, but inaccurate for near pairs.",
        dest="refine",
        action="store_false",
    )
    add("--skip-unknown")
    add("--encoding NAME")
    flags.add_output_flags(add)


def add_label_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark label`."""
    add("--labels FILE")
    add("--label-column C", text="The name or position of the column that has the labels.")
    add("--method NAME")
    add("--horizon T")
    flags.add_ranked_job_flags(add)


def add_evaluate_links_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark evaluate-links`."""
    add("--test EDGES")
    add("--split-at T")
    add("--approximate-split")
    add("--leave-last")
    _add_mixture_flags(add)
    add("--holdout FRACTION")
    add("--top K")
    add("--measures NAME", extra_help=f"They are {_format_link_measures()}.", **MULTIPLE_VALUES)
    add("--predictions FILE", **MULTIPLE_VALUES)
    add("--score-column C")
    add("--model MODEL")
    add("--per-query FILE")
    add("--horizon T", **MULTIPLE_VALUES)
    add("--sample N")
    add("--queries FILE")
    add("--side COLUMN")
    add("--within H")
    add("--plot FILE")
    add("--keep K")
    _add_link_measure_flags(add)
    flags.add_job_flags(add, has_ids=False)


def _format_link_measures() -> str:
    """Return the names of the link prediction measures. The import is slow, so it is deferred."""
    from hitspark.algorithms import link_prediction

    *others, last = link_prediction.MEASURES
    return f"{', '.join(others)} and {last}"


def add_predict_links_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark predict-links`."""
    flags.add_vertex_flags(add, "query", "queries")
    add("--all")
    add("--side COLUMN")
    add("--keep K")
    add("--measure NAME")
    add("--horizon T", defaults.HORIZON)
    _add_link_measure_flags(add)
    flags.add_ranked_job_flags(add)


def add_score_pairs_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark score-pairs`."""
    _add_pair_flags(add)
    add("--as-of-column C")
    add("--keep-columns")
    add("--measures NAME", extra_help=f"Those are {_format_link_measures()}.", **MULTIPLE_VALUES)
    add("--horizon T")
    _add_link_measure_flags(add)
    add("--keep K")
    add("--rtol R")
    flags.add_job_flags(add, has_ids=False)


def _add_pair_flags(add: FlagBuilder) -> None:
    """Add the flags for reading a table of vertex pairs."""
    add("--pairs FILE")
    add("--source-column C")
    add("--target-column C")


def _add_link_measure_flags(add: FlagBuilder) -> None:
    """Add the hyperparameters of the link prediction measures."""
    add("--beta B")
    add("--restart P")
    add("--walks M")


def _add_mixture_flags(add: FlagBuilder) -> None:
    """Add the flags that select the mixture (sequential) recommender."""
    add("--next")
    add("--allow-seen")
    add("--attributes FILE")


def add_fit_links_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark fit-links`."""
    flags.add_graph_flags(add)
    add("MODEL")
    _add_mixture_flags(add)
    add("--side COLUMN")
    add("--keep K")
    add("--overwrite")
    add("--plan NAME")


def add_recommend_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark recommend`."""
    _add_recommender_query_flags(add)
    add("--baskets FILE")
    add("--set-column C")
    add("--time C")
    add("--exclude PAIRS")
    add("--because N")


def add_similar_flags(add: FlagBuilder) -> None:
    """Add the arguments of `hitspark similar`."""
    _add_recommender_query_flags(add)


def _add_recommender_query_flags(add: FlagBuilder) -> None:
    """Add the arguments that `recommend` and `similar` share."""
    add("MODEL")
    flags.add_vertex_flags(add, "query", "queries")
    add("--all")
    add("--top K")
    add("--among FILE")
    flags.add_output_flags(add)
    add = add.add_group("reading lists")
    add("--encoding NAME")
    add("--id-column C")

"""Every option either changes the result or logs a warning that it had no effect."""

import inspect
import logging

import networkx as nx
import pandas as pd
import pytest

import hitspark
from hitspark import HitsparkError
from hitspark.api.commands import COMMANDS
from hitspark.runners.launcher import Launcher
from tests.algorithms.test_temporal_link_prediction import generate_purchases
from tests.support.warning_codes import get_warnings

EDGES = nx.to_pandas_edgelist(nx.powerlaw_cluster_graph(70, 2, 0.5, seed=0))
VERTEX_IDS = [3, 20]
HITMIX_SEEDS = [23, 31, 38]  # hitmix ignores `groups` and `samples` if the seeds have no community
# For each command, a call for each of its methods.
CALLS = {
    "hitting_from": [
        {"source": 5, "method": variant} for variant in ("approx", "corrected", "sample")
    ],
    "hitting_to": [{"target": 5, "method": variant} for variant in ("exact", "push")],
    "neighbors": [
        *({"query": VERTEX_IDS, "method": variant} for variant in ("exact", "hybrid")),
        *({"all": True, "method": variant} for variant in ("pruned", "push")),
    ],
    "pagerank": [{"source": 5}, {"source": 5, "method": "push"}, {"all": True, "method": "push"}],
    "moments": [{"seed": 5}],
    "compute_absorption": [{"targets": VERTEX_IDS}],
    **{
        name: [{"source": 5, "target": 20}]
        for name in ("count_visits", "compute_attribution", "compute_passage_distribution")
    },
    "compute_stationary": [{}],
    "expand": [
        *({"seed": VERTEX_IDS, "method": variant} for variant in ("refined", "local")),
        {"seed": HITMIX_SEEDS, "method": "hitmix"},
    ],
    "screen": [{"seed": range(0, 70, 3)}],
    "explain": [{"query": 60, "seed": VERTEX_IDS}],
    "walks": [{"source": 5, "length": 9}],
    "embed": [{"landmarks": 8, "measure": variant} for variant in ("hitting", "ppr")],
    "label": [{"labels": {3: "a", 20: "b"}}],
    "evaluate_links": [{"measures": "jaccard"}],
    "predict_links": [{"query": 5, "measure": variant} for variant in ("jaccard", "to")],
    "score_pairs": [
        {"pairs": [(1, 2), (3, 60)], "measures": variant} for variant in ("jaccard", "to")
    ],
    "fit_links": [{}],
    "recommend": [{"query": 5}],
    "similar": [{"query": 5}],
    "distance": [{"pairs": [(1, 2), (3, 60)]}],
    "info": [{}],
}
ALTERNATIVE_VALUES = {
    **{"horizon": 3, "discount": 0.5, "restart": 0.4, "beta": 0.9, "p": 0.1, "q": 9, "length": 4},
    **{"top": 1, "among": [0, 1, 2, 7], "keep": 3, "walks": 7, "rtol": 0.4, "max_iterations": 1},
    **{"epsilon": 0.3, "delta": 0.9, "slack": 0.9, "order": 3, "groups": 4, "samples": 3},
    **{"threshold": 1e-9, "trusted": [50, 52], "landmarks": 5, "dimensions": 2, "probes": 8},
    **{"system": "orion", "holdout": 0.5, "sample": 3, "within": 2, "side": "a", "because": 1},
    **{"exclude_linked": True, "plain_ids": True, "random_seed": 7, "split_at": "50%"},
    **{"approximate_split": True},
    **{"exclude": [(5, item) for item in range(40)], "refine": False, "truth": "walk"},
    **{"leave_last": True, "next": True, "allow_seen": True, "time": 3, "avoid": [0, 1]},
    **{"attributes": {3: "a", 20: "a"}, "seed_time": 2, "as_of": 5, "in_time_order": True},
    **{"any_order": True, "rates": True, "as_of_column": 3, "keep_columns": True},
}
# These select the query, the input, the runner or the output. Other tests vary them.
NOT_VARIED = {
    *("graph", "model", "reading", "spark", "plan", "plot", "overwrite", "method", "measure"),
    *("source", "sources", "source_sets", "target", "targets", "target_sets", "query", "queries"),
    *("seed", "seeds", "seed_sets", "baskets", "labels", "pairs", "all", "as_set", "test"),
    *("measures", "encoding", "id_column", "skip_unknown", "predictions", "per_query"),
    *("source_column", "target_column", "set_column", "score_column", "personalization"),
}
# The method uses these options, but they do not change the result on this small graph.
NO_VISIBLE_EFFECT = {
    ("expand", "refined", "samples"),  # only if the initial set is ambiguous
    ("explain", None, "random_seed"),  # only for sampling around hubs
    ("fit_links", None, "random_seed"),  # only with enough edges for validation
    # The seed only selects the sample for the accuracy check.
    *(("neighbors", method, "random_seed") for method in ("pruned", "push")),
    ("pagerank", "push", "random_seed"),
    # A small chain is solved directly.
    *(
        (name, None, keyword)
        for name in (
            "compute_absorption",
            "compute_attribution",
            "compute_stationary",
            "count_visits",
        )
        for keyword in ("rtol", "max_iterations")
    ),
}


@pytest.fixture(scope="module")
def directory(tmp_path_factory):
    directory = tmp_path_factory.mktemp("options")
    graph = hitspark.load_graph(hitspark.prepare(EDGES, directory / "graph", undirected=True))
    graph.embed(directory / "distance", landmarks=8)
    graph.fit_links(directory / "recommend")
    graph.fit_links(directory / "similar")
    return directory


def run_command(entry, directory, options):
    """Run the command and return its rows, or the files that it wrote, as a dict."""
    input_path = directory / ("graph" if "graph" in entry.input_keywords.split() else entry.name)
    if entry.has_directory_output:
        entry.load_function()(
            input_path, directory / f"new {entry.name}", overwrite=True, spark=Launcher(), **options
        )
        return {
            file.name: file.read_bytes() for file in (directory / f"new {entry.name}").iterdir()
        }
    rows = entry.load_function()(input_path, spark=Launcher(), **options).to_table()
    return rows.select([name for name in rows.column_names if name != "seconds"]).to_pydict()


@pytest.mark.parametrize(
    "subcommand", sorted(COMMANDS.keys() - {"prepare", "update-store", "update-model"})
)
def test_no_option_is_silently_ignored(directory, caplog, subcommand):
    entry = COMMANDS[subcommand]
    keywords = inspect.signature(entry.load_function()).parameters.keys() - NOT_VARIED
    assert keywords <= ALTERNATIVE_VALUES.keys(), "give each new option another value to try"
    ignored = set()
    for call in CALLS[entry.name]:
        baseline = run_command(entry, directory, call)
        for keyword in keywords:
            caplog.clear()
            try:
                is_same = (
                    run_command(entry, directory, call | {keyword: ALTERNATIVE_VALUES[keyword]})
                    == baseline
                )
            except HitsparkError:
                continue
            warnings = [
                record.getMessage()
                for record in caplog.records
                if record.levelno >= logging.WARNING
            ]
            if is_same and not any(warning.startswith(keyword) for warning in warnings):
                ignored.add((entry.name, call.get("method"), keyword))
    assert ignored <= NO_VISIBLE_EFFECT


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("screen", {"seeds": {3: 1, 20: 5}}),
        ("moments", {"seeds": {3: 1, 20: 5}}),
        ("expand", {"seeds": {3: 1, 20: 5}}),
        ("expand", {"seed_sets": {"a": {3: 1, 20: 5}}}),
        ("explain", {"query": 60, "seeds": {3: 1, 20: 5}}),
        ("hitting_to", {"targets": {3: 1, 20: 5}, "as_set": True}),
        ("hitting_to", {"targets": {3: 1, 20: 5}, "as_set": True, "method": "push"}),
        ("hitting_from", {"sources": {3: 1, 20: 5}}),
        ("pagerank", {"source": 3, "among": {3: 1, 20: 5}}),
    ],
    ids=str,
)
def test_unused_weights_log_a_warning(directory, caplog, name, options):
    getattr(hitspark.load_graph(directory / "graph"), name)(**options)
    assert "weights are not used" in caplog.text


@pytest.mark.parametrize(
    ("command_line", "flag"),
    [
        ("pagerank --time t", "--time"),
        ("pagerank --dislikes", "--dislikes"),
        ("pagerank --decimal ,", "--decimal"),
        ("pagerank --raw-ids", "--raw-ids"),
        ("info --random-seed 3", "--random-seed"),
        ("info --time t --date-order dmy", "--date-order"),
    ],
)
def test_ineffective_flag_logs_a_warning(command, tmp_path, command_line, flag):
    pd.DataFrame({"src": [1, 2], "dst": [2, 3], "t": [5, 6]}).to_csv(
        tmp_path / "e.csv", index=False
    )
    subcommand, *flags = command_line.split()
    exit_code, _, stderr = command(subcommand, tmp_path / "e.csv", *flags)
    assert (exit_code, stderr.count("had no effect"), f"note: {flag} had no effect" in stderr) == (
        0,
        1,
        True,
    )


def test_temporal_fit_warns_that_half_life_is_ignored(tmp_path, caplog):
    options = {"time": "t", "bipartite": True, "undirected": True}
    hitspark.fit_links(generate_purchases(), tmp_path / "plain", **options)
    assert not get_warnings(caplog, "ignored-option")
    hitspark.fit_links(generate_purchases(), tmp_path / "decayed", half_life=30, **options)
    assert "half_life, and any weights with it, had no effect" in caplog.text

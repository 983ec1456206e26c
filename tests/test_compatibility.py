"""Backward compatibility of the released API, CLI and storage formats.

formats/surface-33bbc4f.json lists the documented names, keywords, flags, columns and job files.
A flag is followed by its argument type: =N a number, =X any text, and ... one or more of them.
"""

import inspect
import json
import re
import shutil
from functools import reduce
from pathlib import Path

import networkx as nx
import pandas as pd
import pytest

import hitspark
from hitspark.cli.arguments import build_parser
from tests.support.processes import ROOT
from tests.support.stores import read_store_arcs, read_store_times

FORMATS_DIRECTORY = Path(__file__).parent / "formats"
SURFACE = json.loads((FORMATS_DIRECTORY / "surface-33bbc4f.json").read_text())
# The changes of a default that CHANGELOG.md documents, as {function: (released, current)}.
CHANGED_DEFAULTS = {
    "hitting_from": ("method='approx'", "method='auto'"),
    "Graph.hitting_from": ("method='approx'", "method='auto'"),
}


def get_released(section):
    """Return the entries of one section of the snapshot, as pairs if it is a mapping."""
    entries = SURFACE[section]
    return list(entries.items()) if isinstance(entries, dict) else entries


def format_columns(frame):
    return ", ".join(map(" ".join, frame.dtypes))


def test_released_names_are_exported():
    assert set(get_released("names")) <= set(hitspark.__all__)
    assert issubclass(hitspark.InputError, hitspark.HitsparkError)
    assert issubclass(hitspark.InputError, ValueError)
    assert issubclass(hitspark.ConvergenceError, ArithmeticError)


@pytest.mark.parametrize(("name", "signature"), get_released("signatures"))
def test_parameters_keep_position_and_default(name, signature):
    classes = {"Model": type(hitspark.load_model(FORMATS_DIRECTORY / "model-1"))}
    first, *rest = name.split(".")
    function = reduce(getattr, rest, classes.get(first) or getattr(hitspark, first))
    signature = re.sub(r"\*\*\w+", "**keywords", signature)  # no caller can use that name
    released_names = {word.partition("=")[0].strip("*") for word in signature[1:-1].split(", ")}
    released_parameters = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            released_parameters.append(inspect.Parameter("keywords", parameter.kind))
        elif parameter.name in released_names:
            released_parameters.append(parameter.replace(annotation=parameter.empty))
        else:  # a new one must be an optional keyword
            assert parameter.kind is parameter.KEYWORD_ONLY
            assert parameter.default is not parameter.empty
    if name in CHANGED_DEFAULTS:
        signature = signature.replace(*CHANGED_DEFAULTS[name])
    assert str(inspect.Signature(released_parameters)) == signature


@pytest.mark.parametrize(("name", "params"), get_released("params"))
def test_the_estimator_and_its_model_keep_their_params(name, params):
    ml_class = reduce(getattr, name.split("."), hitspark)
    assert ml_class.__name__ in hitspark.ml.__all__
    assert ml_class.__module__ == "hitspark.ml"  # saved pipelines refer to this module
    assert [getattr(ml_class, param).name for param in params] == params


def test_released_read_options_are_accepted(tmp_path):
    (tmp_path / "edges").write_text("a;b;w;t\n1;2;0,5;02/03/2024\n")
    read_options = {
        **{"undirected": True, "bipartite": True, "unweighted": False, "skip_bad_rows": True},
        **{"src": "a", "dst": 2, "weight": "w", "repeats": "sum", "blocks": 1, "header": True},
        **{"delimiter": ";", "comment": "#", "encoding": "utf-8", "decimal": ","},
        **{"format": "edges", "skip_unknown": True, "id_column": 1, "label_column": 2},
        **{"time": "t", "since": "2024-03-01", "until": "2024-03-03", "half_life": "1d"},
        **{"date_order": "dmy", "dislikes": True, "allow_gap": False},
        **dict.fromkeys(["weight_map", "time_format", "sheet", "vertex_name"]),
    }
    assert set(read_options) == set(get_released("reading"))
    store = hitspark.prepare(tmp_path / "edges", tmp_path / "store", **read_options)
    assert read_store_arcs(store) == {("a:1", "b:2"): 0.25, ("b:2", "a:1"): 0.25}  # a day old


@pytest.mark.parametrize(("subcommand", "usage"), get_released("commands"))
def test_released_flags_are_accepted(subcommand, usage):
    values = {"": [], "N": ["3"], "X": ["x"], "N...": ["3", "4"], "X...": ["x", "y"]}
    flags = [word.partition("=") for word in usage.split()]
    arguments = [word for flag, _, value_type in flags for word in (flag, *values[value_type])]
    assert build_parser().parse_args([subcommand, *arguments]).verb == subcommand


@pytest.mark.parametrize("name", get_released("jobs"))
def test_released_job_files_exist(name):
    subcommand = name.removesuffix(".py").replace("_", "-")
    special_cases = {
        "airflow-dag": '"hitspark_daily"',
        "marker": "update_marker(sys.argv[1], sys.argv[2:])",
    }
    special_cases["gate"] = "run_quality_gate(sys.argv[1], sys.argv[2], sys.argv[3], sys.argv[4:])"
    expected = special_cases.get(subcommand, f'main(["{subcommand}", ')
    assert expected in (ROOT / "jobs" / name).read_text()


@pytest.fixture(scope="module")
def karate(tmp_path_factory):
    return hitspark.prepare(nx.karate_club_graph(), tmp_path_factory.mktemp("karate"))


@pytest.mark.parametrize(("name", "options", "columns"), get_released("columns"))
def test_graph_results_keep_columns(spark_on_demand, karate, name, options, columns):
    """A later release may add columns after them."""
    actual = format_columns(getattr(hitspark, name)(karate, **options))
    assert f"{actual}, ".startswith(f"{columns}, ")


@pytest.mark.parametrize(("name", "options", "columns"), get_released("recommender_columns"))
def test_recommender_results_keep_columns(spark_on_demand, name, options, columns):
    assert (
        format_columns(getattr(hitspark, name)(FORMATS_DIRECTORY / "recommender-1", **options))
        == columns
    )


def test_results_without_a_graph_keep_their_columns(spark_on_demand):
    distances = hitspark.distance(FORMATS_DIRECTORY / "model-1", pairs=[("a", "c")])
    assert format_columns(distances) == "source string, target string, distance double"
    edges = hitspark.entity_graph([hitspark.Relation(nx.path_graph(2), "a", "b")])
    assert format_columns(edges) == "src string, dst string, weight double"


@pytest.mark.parametrize("sample", ["store-1", "store-1-598a884", "store-2", "store-3"])
def test_a_store_of_each_format_opens(tmp_path, sample):
    store = shutil.copytree(FORMATS_DIRECTORY / sample, tmp_path / "store")
    assert read_store_arcs(store) == {("a", "b"): 3, ("a", "c"): 1, ("b", "b"): 1, ("b", "c"): 1}
    graph = hitspark.load_graph(store)
    assert graph.info().values.tolist() == [[3, 4, False, True, 1, 1, 2]]
    times = graph.hitting_to(target="c", horizon=2)
    assert times.values.tolist() == [["b", "c", 1.5], ["a", "c", 1.75]]


def test_store_format_2_keeps_times_and_accepts_append(tmp_path):
    # This store has half_life=1.
    store = shutil.copytree(FORMATS_DIRECTORY / "store-2-timed", tmp_path / "store")
    assert read_store_times(store) == {("a", "b"): (1, 2), ("b", "c"): (3, 3)}
    hitspark.prepare(pd.DataFrame({"src": ["c"], "dst": ["a"], "t": [4]}), store, append=True)
    assert read_store_arcs(store) == {("a", "b"): 0.375, ("b", "c"): 0.5, ("c", "a"): 1}


def test_store_format_4_detects_overlapping_batch(tmp_path):
    store = shutil.copytree(FORMATS_DIRECTORY / "store-4", tmp_path / "store")  # of a-b and b-c
    rows = pd.DataFrame({"src": list("cbad"), "dst": list("dcba"), "day": [3, 2, 1, 4]})
    rows["day"] = pd.to_datetime(rows["day"], unit="D")
    with pytest.raises(hitspark.InputError, match="most rows of an earlier batch"):
        hitspark.prepare(rows, store, append=True)
    hitspark.prepare(rows[:1], store, append=True)
    assert read_store_arcs(store) == {("a", "b"): 1, ("b", "c"): 1, ("c", "d"): 1}


@pytest.mark.parametrize("sample", ["store-2", "store-3"])
def test_a_store_without_history_accepts_an_append(tmp_path, sample):
    store = shutil.copytree(FORMATS_DIRECTORY / sample, tmp_path / "store")
    batch = pd.DataFrame({"src": ["a"], "dst": ["b"], "weight": [4]})
    for _ in range(2):
        hitspark.prepare(batch, store, append=True)
    assert read_store_arcs(store) == {("a", "b"): 7, ("a", "c"): 1, ("b", "b"): 1, ("b", "c"): 1}


def test_a_model_of_format_1_opens():
    model = hitspark.load_model(FORMATS_DIRECTORY / "model-1")  # of the path a - b - c - d
    assert (len(model), model.measure, model.error) == (4, "hitting", {})
    assert model.distances("aaa", "bcd") == pytest.approx([1, 4, 9], rel=0.01)


def test_a_model_of_format_2_opens():
    # The path a - b - c - d, with weights 1, 2 and 1.
    model = hitspark.load_model(FORMATS_DIRECTORY / "model-2")
    assert model.distances("aab", "bcc") == pytest.approx([1, 3, 2], rel=1e-6)
    assert model.distances("aaa", "bcd", refine=False) == pytest.approx([1, 3, 10], rel=0.05)


def test_a_recommender_of_format_1_opens():
    """User 1 has tea and jam, 2 has tea, and 3 has oil."""

    def compute_expected_score(three_steps, five_steps, popularity):
        total = (three_steps + five_steps / 2) * (popularity / 2 ** (1 / 3)) ** -0.1
        return pytest.approx(total / (1 + total), rel=1e-6)

    model = hitspark.load_recommender(FORMATS_DIRECTORY / "recommender-1")
    assert model.recommend(1) == [("oil", 0)]
    assert model.recommend(2) == [("jam", compute_expected_score(1 / 4, 5 / 16, 1)), ("oil", 0)]
    assert model.recommend(3) == [("tea", 0), ("jam", 0)]
    assert model.recommend(history=["jam"]) == [
        ("tea", compute_expected_score(1 / 2, 5 / 8, 2)),
        ("oil", 0),
    ]
    assert model.because("jam", 2) == [("tea", 1)]
    assert model.similar("jam") == [("tea", pytest.approx(0.17928187)), ("oil", 0)]
    assert model.similar("tea") == [("jam", pytest.approx(0.24962184)), ("oil", 0)]


def test_a_recommender_of_format_2_opens():
    """It was fitted with next and allow_seen. Both users had tea, then jam, then oil."""
    model = hitspark.load_recommender(FORMATS_DIRECTORY / "recommender-2")
    assert model.recommend(history=["tea"])[0] == ("jam", pytest.approx(0.875369, rel=1e-5))
    assert model.recommend(1) == model.recommend(history=["tea", "jam", "oil"])
    assert model.recommend(1) != model.recommend(history=["oil", "jam", "tea"])
    assert model.because("jam", history=["tea"]) == [("tea", 1)]

"""The docstrings of `Graph` methods, and the hints for foreign keywords and for missing Java."""

import inspect
import pickle
import re

import pandas as pd
import pytest

import hitspark
from hitspark.api.functions import GraphMethods
from hitspark.runners import launcher
from hitspark.runners.session import require_java

EDGES = pd.DataFrame({"src": ["a", "b", "c"], "dst": ["b", "c", "d"]})
METHOD_NAMES = [name for name in vars(GraphMethods) if not name.startswith("_")]


@pytest.fixture(scope="module")
def graph():
    return hitspark.load_graph(EDGES)


@pytest.fixture
def missing_java(monkeypatch, tmp_path):
    """Point JAVA_HOME at an empty directory, and reduce starting Spark to its check for Java."""
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))
    monkeypatch.setattr(launcher, "get_running_session", lambda: None)
    monkeypatch.setattr(launcher, "start_session", lambda **_: require_java())


@pytest.mark.parametrize("name", METHOD_NAMES)
def test_graph_method_docstring_describes_exactly_its_parameters(graph, name):
    method = getattr(graph, name)
    section = method.__doc__.partition("Parameters\n---")[2].partition("\nReturns\n")[0]
    documented_names = re.findall(r"(?m)^([\w*]+)\n    \S", section)
    assert documented_names == list(inspect.signature(method).parameters)
    assert ("Parameters" in method.__doc__) == bool(documented_names)


def test_graph_method_docstring_has_its_own_descriptions_and_no_spark_example(graph):
    docstring = graph.moments.__doc__
    assert "order\n    The highest moment" in docstring
    assert "Returns\n-------\npandas.DataFrame\n" in docstring
    assert ">>>" not in docstring


@pytest.mark.parametrize(
    ("keyword", "expected_hint"),
    [
        ("alpha", "restart = 1 - alpha"),
        ("damping", "restart = 1 - damping"),
    ],
)
def test_foreign_keyword_error_names_the_equivalent(graph, keyword, expected_hint):
    with pytest.raises(TypeError, match=re.escape(expected_hint)):
        hitspark.pagerank(EDGES, **{keyword: 0.85})
    with pytest.raises(TypeError, match=re.escape(expected_hint)):
        graph.pagerank(**{keyword: 0.85})


def test_personalization_error_names_the_equivalent(graph):
    with pytest.raises(
        TypeError, match=re.escape("sources={vertex: weight, ...} with as_set=True")
    ):
        graph.hitting_from(personalization={"a": 1})


@pytest.mark.parametrize("keyword", ["alpha", "damping", "personalization"])
def test_foreign_keyword_without_an_equivalent_lists_the_valid_keywords(graph, keyword):
    with pytest.raises(TypeError, match=f"'{keyword}'; it takes .*seed, seeds"):
        graph.moments(**{keyword: 0.85})


def test_missing_java_error_names_load_graph(missing_java):
    with pytest.raises(hitspark.HitsparkError, match=r"Java.*hitspark\.load_graph"):
        hitspark.pagerank(EDGES)
    assert len(hitspark.load_graph(EDGES).pagerank()) == 4


def test_other_errors_have_no_java_hint(missing_java):
    with pytest.raises(hitspark.InputError, match="restart") as error:
        hitspark.pagerank(EDGES, restart=2)
    assert "load_graph" not in str(error.value)


def test_public_names_can_be_sent_to_a_process_pool():
    for name in hitspark.__all__:
        assert pickle.loads(pickle.dumps(getattr(hitspark, name))) is getattr(hitspark, name)

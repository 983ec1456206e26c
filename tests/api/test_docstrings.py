"""Each public function documents its parameters with real types, and its example runs."""

import doctest
import inspect
import re
import typing
from importlib import resources

import pytest

import hitspark

FUNCTIONS = [name for name in hitspark.__all__ if name.islower()]


@pytest.mark.long
@pytest.mark.parametrize("name", FUNCTIONS)
def test_docstring_example_prints_documented_output(spark_on_demand, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        getattr(hitspark, name).__doc__, {}, name, None, 0
    )
    assert example.examples[-1].want
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_parameter_has_a_type_and_a_description(name):
    function = getattr(hitspark, name)
    section = inspect.getdoc(function).partition("Parameters\n---")[2].partition("Returns")[0]
    documented_names = re.findall(r"\w+", " ".join(re.findall(r"^\S.*", section, re.MULTILINE)))
    assert documented_names == list(inspect.signature(function).parameters)
    hints = typing.get_type_hints(function)
    assert set(hints) == {*documented_names, "return"}
    assert not {object, typing.Any} & set(hints.values())


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if hasattr(hitspark.Graph, name)])
def test_each_graph_method_has_type_hints_for_its_own_parameters(name):
    method = getattr(hitspark.Graph, name)
    _, *parameters = inspect.signature(method).parameters
    assert set(typing.get_type_hints(method)) == {*parameters, "return"}


def test_package_has_py_typed_marker():
    assert (resources.files("hitspark") / "py.typed").is_file()

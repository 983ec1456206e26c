"""The declarations that are derived from, or must match, a signature or `ReadOptions`."""

import inspect
from typing import get_type_hints

import pytest

from hitspark.api.commands import COMMANDS
from hitspark.api.descriptions import read_command_options
from hitspark.io.options import ListKeywords, ReadOptions


def test_list_keywords_match_read_options():
    # A type checker needs a static TypedDict, so it cannot be generated from the dataclass.
    assert get_type_hints(ListKeywords) == get_type_hints(ReadOptions)


@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_parsed_defaults_match_imported_signature(command):
    options = read_command_options(command.name)
    for keyword, parameter in inspect.signature(command.load_function()).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY:
            option = options[keyword]
            actual = parameter.empty if option.is_required else option.default
            assert actual == parameter.default, keyword


@pytest.mark.parametrize(
    ("command", "keyword", "expected"),
    [
        ("pagerank", "restart", float),
        ("pagerank", "top", int),  # int | None
        ("evaluate_links", "horizon", int),  # int | Sequence[int]
        ("expand", "groups", None),  # int | str
        ("pagerank", "all", None),  # bool
    ],
)
def test_number_type_follows_annotation(command, keyword, expected):
    assert read_command_options(command)[keyword].number_type is expected

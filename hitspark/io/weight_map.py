"""Parsing of `weight_map`, which maps the names in a column, such as view and buy, to weights."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from hitspark.errors import InputError, format_option, quote_value

WeightMap = Mapping[Any, float] | Sequence[str]


def serialize_weight_map(weight_map: Any) -> str:
    """Validate `weight_map` and return it as canonical JSON, which a manifest can store.

    It may be a mapping, one or more strings such as 'view=1', or this function's own result.
    """
    if isinstance(weight_map, str):
        with suppress(ValueError):
            weight_map = json.loads(weight_map)
    if isinstance(weight_map, Mapping):
        pairs = list(weight_map.items())
    else:
        entries = weight_map if isinstance(weight_map, list | tuple) else [weight_map]
        pairs = [
            entry.rpartition("=")[::2] for text in entries for entry in _split_entries(str(text))
        ]
    weights: dict[str, float] = {}
    for name, number in pairs or [("", "")]:
        weight = math.nan
        with suppress(TypeError, ValueError):
            weight = float(number)
        name = str(name).strip()
        if not (name and math.isfinite(weight)):
            raise InputError(
                f"{format_option('weight_map')} takes names with their weights, as in view=1 "
                "buy=8, not " + quote_value(f"{name}={number}".strip("="))
            )
        if weights.setdefault(name, weight) != weight:
            raise InputError(
                f"{format_option('weight_map')} gives {quote_value(name)} two weights; give one"
            )
    return json.dumps(weights, sort_keys=True)


def _split_entries(text: str) -> list[str]:
    """Split `text` at commas and spaces if every part is NAME=WEIGHT. Otherwise it is one entry."""
    parts = text.replace(",", " ").split()
    return parts if parts and all("=" in part for part in parts) else [text]

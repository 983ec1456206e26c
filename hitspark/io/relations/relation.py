"""A table of pairs between two entity types, and the rule that weights its arcs."""

import math
import re
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from hitspark.errors import InputError, format_option, quote_value
from hitspark.io.input_types import Edges
from hitspark.io.options import ReadKeywords, ReadOptions
from hitspark.limits import check_count, check_keywords, check_non_negative

_ENDPOINT = r"([^:=/]+)(?:=([^:]+))?"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_SETTING = r":(?:raw|(?:time|weight)=[^:]+)"


@dataclass(frozen=True)
class Relation:
    """A table of pairs from entities of the type `source` to those of the type `target`.

    `table` and `reading` are like the edges and the read options of `prepare`. Each source divides
    a `total` weight among its targets: equally, or in proportion to the table's weights. A target's
    frequency is its number of sources. `inverse_frequency` divides a pair's weight by that first,
    and `max_frequency` drops the targets above it. The reverse arc has `reverse` times the weight.
    With `raw`, weights are multiplied by `total` and not normalized, so that a large payer
    outweighs a small one.
    """

    table: Edges
    source: str
    target: str
    _: KW_ONLY
    total: float = 1.0
    reverse: float = 1.0
    inverse_frequency: bool = False
    max_frequency: int | None = None
    raw: bool = False
    reading: ReadKeywords = field(default_factory=ReadKeywords)

    def __post_init__(self) -> None:
        for entity_type in (self.source, self.target):
            if not isinstance(entity_type, str) or not entity_type or ":" in entity_type:
                raise InputError(
                    f"an entity type must be a name with no colon, not {quote_value(entity_type)}"
                )
        check_keywords("Relation's reading", self.reading, vars(ReadOptions()))
        check_non_negative("total", self.total)
        check_non_negative("reverse", self.reverse)
        if not self.total:
            raise InputError("total must be above 0; to drop a relation, leave it out")
        if self.max_frequency is not None:
            check_count("max_frequency", self.max_frequency)

    @staticmethod
    def words(table: Edges, **changes: Any) -> Relation:
        """Return a paper-to-word relation with a total of 1, weighted by inverse frequency.

        Words in more than 1,000 papers are dropped. `changes` override any field.
        """
        relation = Relation(table, "paper", "word", inverse_frequency=True, max_frequency=1000)
        return replace(relation, **changes)

    @staticmethod
    def citations(table: Edges, **changes: Any) -> Relation:
        """Return a citing-to-cited paper relation with `total=10` and `reverse=0.1`."""
        return replace(Relation(table, "paper", "paper", total=10, reverse=0.1), **changes)

    @staticmethod
    def authors(table: Edges, **changes: Any) -> Relation:
        """Return a paper-to-author relation with `total=10`."""
        return replace(Relation(table, "paper", "author", total=10), **changes)


def extract_relations(edges: object) -> list[Relation]:
    """Return the relations if `edges` is one or a list of them, and otherwise an empty list."""
    items: list[Any] = list(edges) if isinstance(edges, list | tuple) else [edges]
    if not (items and isinstance(items[0], Relation)):
        return []
    if not all(isinstance(relation, Relation) for relation in items):
        raise InputError("a list of relations must have only hitspark.Relation in it")
    return items


def parse_relation(text: str) -> Relation:
    """Parse FILE:SOURCE:TARGET[:WEIGHT][:SETTING...]. An entity type may be TYPE=COLUMN."""
    pattern = rf"(.+?):{_ENDPOINT}:{_ENDPOINT}(?::({_NUMBER}))?((?:{_SETTING})*)"
    match = re.fullmatch(pattern, text, re.DOTALL)
    if not match:
        raise InputError(
            f"{format_option('relation')} takes FILE:SOURCE:TARGET, and optionally :WEIGHT, "
            ":time=COLUMN, :weight=COLUMN and :raw, as in logins.csv:account:device:0.5, not "
            f"{quote_value(text)}"
        )
    path, source, src_column, target, dst_column, total_text, settings_text = match.groups()
    total = float(total_text or 1)
    if not 0 < total < math.inf:
        raise InputError(
            f"the weight at the end of {format_option('relation')} {quote_value(text)} must be "
            "above 0; to drop a relation, leave it out"
        )
    columns: Any = {
        role: column for role, column in (("src", src_column), ("dst", dst_column)) if column
    }
    settings = settings_text.split(":")[1:]
    columns |= dict(setting.split("=", 1) for setting in settings if setting != "raw")
    return Relation(path, source, target, total=total, raw="raw" in settings, reading=columns)

"""Checks for ids that probably split or merge vertices by mistake."""

import re
import unicodedata
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, format_option, quote_value
from hitspark.ids import TEXT, combine_chunks
from hitspark.logs import log_warning
from hitspark.runners.protocol import Partitions, Runner, run_tasks
from hitspark.store.store import Store

_NO_BREAK_SPACE_PATTERN = "[\u00a0\u2007\u202f]"
_PADDING_PATTERN = "^[ \t\u200b\ufeff]+|[ \t\u200b\ufeff]+$"
# Combining accents, uncomposed Hangul jamo, and symbols that NFC maps to letters.
_NON_NFC_PATTERN = r"[\x{300}-\x{36f}\x{1161}-\x{11ff}\x{3099}\x{309a}\x{2126}\x{212a}\x{212b}]"
_MAX_CANDIDATES_PER_BLOCK = 10_000


def reject_shared_ids(rows: Partitions[pa.Table], endpoint_description: str | None) -> None:
    """Raise InputError if `rows` have an id that is both a source and a destination.

    `endpoint_description` names the two columns, whose names suggest a bipartite graph.
    """

    def find_shared_id(_: int, tables: Iterator[pa.Table]) -> list[object]:
        for table in tables:
            src = combine_chunks(table["src"])
            dst = combine_chunks(table["dst"])
            if src.type != dst.type:
                src = src.cast(TEXT)
                dst = dst.cast(TEXT)
            shared = dst.filter(pc.is_in(dst, value_set=src))
            if len(shared):
                return [shared[0].as_py()]
        return []

    if shared_ids := rows.map_partitions(find_shared_id).collect():
        raise InputError(
            f"{endpoint_description} look like two vertex types, yet both have the id "
            f"{quote_value(shared_ids[0])}; to keep them apart, add "
            f"{format_option('bipartite', True)}, or if that is one vertex, give "
            f"{format_option('src')} and {format_option('dst')} as positions"
        )


def _normalize_text(text: str) -> str:
    """Return `text` in NFC and lowercase, with plain spaces and no surrounding padding."""
    composed = (
        text
        if text.isascii()
        else re.sub(_NO_BREAK_SPACE_PATTERN, " ", unicodedata.normalize("NFC", text))
    )
    return composed.strip(" \t\u200b\ufeff").lower()


def warn_if_ids_similar(runner: Runner, store: Store) -> None:
    """Warn if two text ids differ only by case, invisible whitespace or Unicode normalization."""

    def filter_block_ids(block: int, lowercase_ids: pa.Array | None) -> pa.Array:
        """Return the ids that match `lowercase_ids` or, if it is None, unnormalized ids."""
        ids = combine_chunks(store.read_vertices(block)["id"])
        if lowercase_ids is not None:
            return ids.filter(pc.is_in(pc.utf8_lower(ids), value_set=lowercase_ids))
        irregular = ids.filter(
            pc.match_substring_regex(
                ids, f"{_NO_BREAK_SPACE_PATTERN}|{_PADDING_PATTERN}|{_NON_NFC_PATTERN}"
            )
        )
        uppercase = ids.filter(pc.not_equal(pc.utf8_lower(ids), ids))
        return pa.concat_arrays(
            [irregular[:_MAX_CANDIDATES_PER_BLOCK], uppercase[:_MAX_CANDIDATES_PER_BLOCK]]
        )

    def collect_ids(lowercase_ids: pa.Array | None) -> list[str]:
        matches = run_tasks(
            runner,
            range(store.block_count),
            lambda block: filter_block_ids(block, lowercase_ids),
            runner.core_count,
        )
        return pa.concat_arrays(matches).to_pylist()

    if not (candidates := collect_ids(None)):
        return
    normalized_ids = pa.array(map(_normalize_text, candidates), TEXT)
    first_spellings: dict[str, str] = {}
    similar_pairs = []
    for spelling in dict.fromkeys([*collect_ids(normalized_ids), *candidates]):
        first_spelling = first_spellings.setdefault(_normalize_text(spelling), spelling)
        if first_spelling != spelling:
            similar_pairs.append((first_spelling, spelling))
    if similar_pairs:
        other_count = len(similar_pairs) - 1
        suffix = f", and so do {other_count:,} more pairs" if other_count else ""
        log_warning(
            "similar-ids",
            f"the ids {' and '.join(map(quote_value, similar_pairs[0]))} differ only by a "
            f"no-break, leading or trailing space, by their Unicode form or by case{suffix}; they "
            "are different vertices until you clean them",
        )


def warn_if_names_similar(kind: str, names: pa.Array) -> None:
    """Warn if two distinct `names` normalize to one. `kind` is a plural noun, such as "labels"."""
    first_spellings: dict[str, object] = {}
    for name in names.to_pylist():
        normalized = unicodedata.normalize("NFKC", _normalize_text(str(name))).casefold()
        if (first_spelling := first_spellings.setdefault(normalized, name)) != name:
            log_warning(
                "similar-ids",
                f"the {kind} {quote_value(first_spelling)} and {quote_value(name)} differ only by "
                "case, spaces or their Unicode form; they count as different until you clean them",
            )
            return

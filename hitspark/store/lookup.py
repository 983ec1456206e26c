"""Mapping user-supplied ids to vertex indices, and indices back to ids."""

import difflib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hitspark.errors import InputError, UnknownVertexError, format_option, quote_value
from hitspark.ids import (
    TEXT,
    add_prefix,
    bisect_ids,
    combine_chunks,
    find_positions,
    normalize_float_ids,
    parse_integers_or_null,
    remove_prefix,
    try_parse_integers,
)
from hitspark.io.schema.column_names import has_same_nouns
from hitspark.logs import log_message
from hitspark.runners.protocol import Runner, run_tasks
from hitspark.store.blocks import Block
from hitspark.store.store import Store

_MAX_SUGGESTIONS = 3
_MAX_CANDIDATES = 200
_MAX_SINGLE_TASK_VERTICES = 1_000_000
# These bound the cost of suggesting an id.
_MAX_TRIGRAM_TEXT_LENGTH = 100
_MAX_TRIGRAMS = 24
_MAX_COMPARED_LENGTH = 200
_MIN_SIMILARITY = 0.6  # of a suggestion; difflib's default cutoff


def find_vertices(
    runner: Runner,
    store: Store,
    ids: pa.Array,
    may_be_unknown: bool = False,
    heading: str = "",
    default_prefix: str | None = None,
    is_strict: bool = False,
) -> tuple[np.ndarray, pa.Array]:
    """Return the vertex index and the stored form of each of `ids`, which are always text.

    An id that the store lacks raises UnknownVertexError or, if `may_be_unknown`, has index -1. A
    column `heading` that names a side of a bipartite graph restricts the ids to that side.
    `default_prefix` selects the side if the ids are ambiguous, and `is_strict` rejects them.
    """
    prefixes = match_side_prefix(store, heading) or store.manifest.prefixes
    indices, stored_ids = _find_with_prefixes(
        runner, store, ids, prefixes, default_prefix, is_strict
    )
    if (indices < 0).any() and store.id_type == TEXT:
        normalized_ids = pc.if_else(pa.array(indices < 0), normalize_float_ids(ids), ids)
        if not normalized_ids.equals(ids):
            return find_vertices(
                runner, store, normalized_ids, may_be_unknown, heading, default_prefix, is_strict
            )
    if (indices < 0).any() and not may_be_unknown:
        raise _make_unknown_vertex_error(runner, store, ids.filter(pa.array(indices < 0)))
    return indices, stored_ids


def is_known_id(runner: Runner, store: Store, text: str) -> bool:
    """Return whether `text` is a vertex id, with or without one of the store's prefixes."""
    return bool(mask_known_ids(runner, store, store.manifest.prefixes, pa.array([text], TEXT))[0])


def mask_known_ids(
    runner: Runner, store: Store, prefixes: Sequence[str], ids: pa.Array
) -> np.ndarray:
    """Return a mask of the text `ids` that match a vertex, as is or after one of `prefixes`."""
    forms = [ids, normalize_float_ids(ids)] if store.id_type == TEXT else [ids]
    spellings = forms + [add_prefix(prefix, form) for prefix in prefixes for form in forms]
    is_match = lookup_indices(runner, store, pa.concat_arrays(spellings))[0] >= 0
    return np.logical_or.reduce(is_match.reshape(len(spellings), -1))


def match_side_prefix(store: Store, heading: str) -> list[str]:
    """Return a list of the one prefix that the column `heading` names, or an empty list."""
    matches = [side for side in store.manifest.prefixes if has_same_nouns(side[:-1], heading)]
    return matches if len(matches) == 1 else [side for side in matches if side[:-1] == heading]


def _find_with_prefixes(
    runner: Runner,
    store: Store,
    ids: pa.Array,
    prefixes: list[str],
    default_prefix: str | None,
    is_strict: bool,
) -> tuple[np.ndarray, pa.Array]:
    """Return the index and stored form of each id's first matching spelling.

    The bare id is tried first, then the preferred prefix, and then the other `prefixes`.
    """
    spellings = [ids] + [add_prefix(prefix, ids) for prefix in prefixes]
    indices, stored_ids = lookup_indices(runner, store, pa.concat_arrays(spellings))
    if not prefixes:
        return indices, stored_ids
    is_match = indices.reshape(len(spellings), -1) >= 0
    priority = np.arange(len(spellings))
    is_strict = is_strict or bool(store.manifest.types)
    preferred_row = 1 + _resolve_ambiguous_prefix(
        ids, prefixes, is_match[1:] & ~is_match[0], default_prefix, is_strict
    )
    priority[[1, preferred_row]] = preferred_row, 1
    selected = priority[is_match[priority].argmax(axis=0)] * len(ids) + np.arange(len(ids))
    return indices[selected], stored_ids.take(selected)


def _resolve_ambiguous_prefix(
    ids: pa.Array,
    prefixes: list[str],
    is_match: np.ndarray,
    default_prefix: str | None,
    is_strict: bool,
) -> int:
    """Return the position in `prefixes` to use for ids that match several of them.

    `is_match` has shape (prefixes, ids). If exactly one prefix matches all known ids, it is used.
    Otherwise this raises InputError if `is_strict`, and else logs its choice.
    """
    is_ambiguous = is_match.sum(axis=0) > 1
    if not is_ambiguous.any():
        return 0
    matches_all_ids = (is_match == is_match.any(axis=0)).all(axis=1)
    if matches_all_ids.sum() == 1:
        return int(matches_all_ids.argmax())
    side = prefixes.index(default_prefix or prefixes[0])
    example = ids[int(is_ambiguous.argmax())].as_py()
    if is_strict:
        spellings = (
            quote_value(prefixes[index] + example)
            for index in np.flatnonzero(is_match[:, is_ambiguous.argmax()])
        )
        raise InputError(
            f"the id {quote_value(example)} could be {' or '.join(spellings)}; write one of those, "
            "or use the type as the list's header"
        )
    log_message(
        f"both sides have {'this id' if is_ambiguous.sum() == 1 else 'these ids'}, so taking "
        f"{quote_value(prefixes[side] + example)}"
        f"{' and the like' if is_ambiguous.sum() > 1 else ''}; "
        f"write {quote_value(prefixes[1 - side] + example)} for the other",
        warning_code=None if default_prefix else "ambiguous-side",
    )
    return side


def find_opposite_side(runner: Runner, store: Store, vertices: np.ndarray) -> str | None:
    """Return the prefix of the side that has none of the sorted `vertices`, or None."""
    if not store.manifest.sides:
        return None
    # A side's indices are contiguous, so the first and last vertex suffice.
    extreme_ids = lookup_ids(runner, store, np.unique(vertices[[0, -1]]))
    other_sides = (
        side
        for side in store.manifest.sides
        if not pc.any(pc.starts_with(extreme_ids, side)).as_py()
    )
    return next(other_sides, None)


def find_type_range(runner: Runner, store: Store, vertices: np.ndarray) -> range | None:
    """Return the index range of the side or type that has all the sorted `vertices`, or None."""
    extreme_ids = lookup_ids(runner, store, np.unique(vertices[[0, -1]])).cast(TEXT)
    for prefix in store.manifest.prefixes:
        if pc.all(pc.starts_with(extreme_ids, prefix)).as_py():
            bounds = pa.array([prefix, prefix[:-1] + ";"], TEXT)  # ";" follows ":" in ASCII

            def count_by_interval(block_index: int, bounds: pa.Array = bounds) -> np.ndarray:
                """Count the block's ids that sort before the prefix, and those that have it."""
                return np.bincount(bisect_ids(bounds, Block(store, block_index).ids), minlength=2)[
                    :2
                ]

            counts = np.sum(
                run_tasks(runner, range(store.block_count), count_by_interval, runner.core_count),
                axis=0,
            )
            return range(*np.cumsum(counts).tolist())
    return None


def has_integer_ids(runner: Runner, store: Store, prefix: str) -> bool:
    """Return whether all ids of the side or type `prefix` were integers in the input."""

    def has_only_integers(block_index: int) -> bool:
        ids = Block(store, block_index).ids
        bare_ids = remove_prefix(prefix, ids.filter(pc.starts_with(ids, prefix)))
        return try_parse_integers(bare_ids)[1] is None

    if prefix in (store.manifest.text_sides or []):
        return False
    return store.cache.get_or_create(
        f"integers-{prefix}",
        lambda: all(
            run_tasks(runner, range(store.block_count), has_only_integers, runner.core_count)
        ),
    )


def lookup_indices(runner: Runner, store: Store, texts: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Return the index (-1 if unknown) and the stored form of each id, by exact match."""
    typed_ids = texts if store.id_type == TEXT else parse_integers_or_null(texts)

    valid_positions = np.arange(len(typed_ids))
    valid_ids = typed_ids
    if typed_ids.null_count:
        valid_positions = np.flatnonzero(typed_ids.is_valid())
        valid_ids = typed_ids.drop_null()

    def search_block(block_index: int) -> tuple[np.ndarray, np.ndarray]:
        block = Block(store, block_index)
        rows = find_positions(block.ids, valid_ids)
        return valid_positions[rows >= 0], block.start + rows[rows >= 0]

    indices = np.full(len(texts), -1)
    task_count = runner.core_count if store.vertex_count > _MAX_SINGLE_TASK_VERTICES else 1
    for positions, block_matches in run_tasks(
        runner, range(store.block_count), search_block, task_count
    ):
        indices[positions] = block_matches
    return indices, typed_ids


def lookup_indices_in_task(store: Store, is_broadcast: bool, ids: pa.Array) -> np.ndarray:
    """Return the index of each of `ids`, or -1, without starting tasks.

    If `is_broadcast`, all of the graph's ids are loaded at once, and otherwise block by block.
    """
    if ids.type != store.id_type:
        ids = ids.cast(TEXT) if store.id_type == TEXT else parse_integers_or_null(ids)
    vertices = np.full(len(ids), -1)
    non_null_ids = ids.fill_null(0) if ids.null_count else ids
    for block_index in [None] if is_broadcast else range(store.block_count):
        block = Block(store, block_index)
        rows = find_positions(block.ids, non_null_ids)
        np.copyto(vertices, block.start + rows, where=rows >= 0)
    return np.where(ids.is_valid(), vertices, -1) if ids.null_count else vertices


def lookup_ids(runner: Runner, store: Store, vertices: np.ndarray) -> pa.Array:
    """Return the ids of the sorted indices `vertices`."""

    def take_block_ids(block_index: int) -> pa.Array:
        block = Block(store, block_index)
        return block.ids.take(vertices[block.contains_vertices(vertices)] - block.start)

    owners = np.unique(store.find_blocks(vertices)).tolist() or [0]
    return pa.concat_arrays(run_tasks(runner, owners, take_block_ids, runner.core_count))


def _make_unknown_vertex_error(runner: Runner, store: Store, unknown_ids: pa.Array) -> InputError:
    """Return the error for `unknown_ids`, with spelling suggestions for the first of them."""
    first_id = unknown_ids[0].as_py()
    message = f"unknown vertex {quote_value(first_id)}"
    if len(unknown_ids) > 1:
        others = ", ".join(quote_value(other) for other in unknown_ids[1:4].to_pylist())
        ellipsis = ", ..." if len(unknown_ids) > 4 else ""
        message += f" (and {len(unknown_ids) - 1:,} more: {others}{ellipsis})"
    skip_hint = f" ({format_option('skip_unknown', True)} ignores unknown ids)"
    if store.id_type != TEXT:
        return UnknownVertexError(
            f"{message}: the graph has no such id; its ids are integers{skip_hint}"
        )

    def search_block(block_index: int) -> list[str]:
        return _find_closest_matches(
            str(first_id), _find_trigram_candidates(str(first_id), Block(store, block_index).ids)
        )

    block_matches = run_tasks(runner, range(store.block_count), search_block, runner.core_count)
    suggestions = _find_closest_matches(
        str(first_id), [name for names in block_matches for name in names]
    )
    hint = (
        f"did you mean {' or '.join(map(quote_value, suggestions))}?"
        if suggestions
        else "check its spelling"
    )
    return UnknownVertexError(f"{message}: the graph has no such id; {hint}{skip_hint}")


def _find_trigram_candidates(text: str, ids: pa.Array) -> list[str]:
    """Return the `ids` that have the most trigrams in common with `text`."""
    text = text.lower()[:_MAX_TRIGRAM_TEXT_LENGTH]
    lowercase_ids = pc.utf8_lower(ids)
    trigrams = sorted({text[offset : offset + 3] for offset in range(max(1, len(text) - 2))})
    match_counts = np.zeros(len(ids), int)
    for trigram in trigrams[:_MAX_TRIGRAMS]:
        match_counts += np.asarray(pc.match_substring(lowercase_ids, trigram))
    length_differences = np.abs(pc.utf8_length(ids).to_numpy() - len(text))
    return combine_chunks(
        ids.take(np.lexsort((length_differences, -match_counts))[:_MAX_CANDIDATES])
    ).to_pylist()


def _find_closest_matches(text: str, candidates: list[str]) -> list[str]:
    """Return up to `_MAX_SUGGESTIONS` of the `candidates` that resemble `text`, best first."""

    def compute_similarity(candidate: str) -> float:
        query = text.lower()[:_MAX_COMPARED_LENGTH]
        candidate = candidate.lower()[:_MAX_COMPARED_LENGTH]
        ratio = difflib.SequenceMatcher(None, query, candidate).ratio()
        # A candidate that contains the query always passes the threshold.
        return max(ratio, _MIN_SIMILARITY + ratio / 4) if query in candidate else ratio

    ranked = sorted(candidates, key=lambda candidate: (-compute_similarity(candidate), candidate))
    return [
        name for name in ranked[:_MAX_SUGGESTIONS] if compute_similarity(name) >= _MIN_SIMILARITY
    ]

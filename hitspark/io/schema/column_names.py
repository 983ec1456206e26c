"""The meaning of column names. The word lists for all the rules are at the top."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import Literal, NamedTuple

PairKind = Literal["direction", "order", "sides"]

# Source words and target words that name the two endpoint columns together. The kind "direction"
# says which is the source, "order" does not, and "sides" are the vertex types of a bipartite graph.
_PAIRS: list[tuple[str, str, PairKind]] = [
    ("src source", "dst target dest destination tgt trg sink", "direction"),
    ("from", "to", "direction"),
    ("origin orig originator", "destination dest dst resp beneficiary bene", "direction"),
    ("sender", "receiver recipient beneficiary", "direction"),
    ("subject", "object", "order"),
    ("query", "neighbor", "direction"),  # as in hitspark's results
    ("payer", "payee", "direction"),
    ("debtor", "creditor", "direction"),
    ("caller", "callee", "direction"),
    ("buyer", "seller", "order"),
    ("pickup pu", "dropoff do", "direction"),
    ("start", "end", "direction"),
    ("head", "tail", "order"),
    ("left", "right", "order"),
    ("1", "2", "direction"),
    ("a", "b", "order"),
    ("u", "v", "direction"),
    ("user", "friend", "order"),
    ("follower", "followee followed", "order"),
    ("citing", "cited", "order"),
    (
        "user uid customer reviewer visitor member client",
        "item iid product movie film book isbn song track artist asin sku article business "
        "merchant video",
        "sides",
    ),
]
_DISTANCES = "distance dist hitting commute resistance"  # scores for which lower is better
_SCORES = "score prediction predicted pred est estimate probability proba prob similarity"
# Names that select the column of a role, as patterns over a name's words in lower case.
_ROLE_NAMES = {
    "src": "src|source|from|origin|sender|start|user",
    "dst": "dst|target|to|dest|destination|tgt|receiver|end|item",
    "vertex": "vertex|vertices|nodes?|seeds?",
    "label": "(.* )?(labels?|class|classes|category|group|community|target|y)",
    "set": "(seed ?)?set|group|case|ring|cluster|community|basket|cart|session|invoice|order id",
    "attribute": "attribute",
    "weight": "(edge ?)?weights?",
    "rank": "rank|ranking|position|place",
    "score": f"(.* )?({'|'.join(f'{_SCORES} {_DISTANCES}'.split())})( time)?",
}
_VERTEX_HEADERS = "(source|target|src|id|name)s?|query|queries"  # show a header, select nothing
# For each list option, the columns of a command's result that it reads, in order of preference.
RESULT_COLUMNS = {
    "sources": ["source", "query"],
    "targets": ["target", "neighbor"],
    "queries": ["query", "source"],
    "among": ["neighbor", "target"],
}
FALLBACK_RESULT_COLUMNS = ["source", "target", "query", "neighbor", "src"]
_ID_SUFFIXES = "id ids idx index key node vertex no num number code name"  # by preference
_ENTITIES = (
    "account acct acc address addr wallet user customer person member ip host h station airport "
    "location page url entity item product author paper email phone city gene protein"
)
_MEASURES = (
    "time timestamp ts date datetime dt at day month year hour lat latitude lon lng longitude "
    "balance amount amt value price cost count total score rating weight bytes currency "
    "type label age duration distance fee pos position offset seconds degree rank quantity qty "
    "kind fold split relevance probability mean variance error"
)
_TIMES = "time timestamp ts date datetime dt at day year when created"
_NON_VERTEX_WORDS = "port p"  # where they pair up, as in src_port and dst_port

_INDEX_NAME = re.compile(r"(unnamed: \d+|__index_level_\d+__|index|level_\d+|_c0)?", re.IGNORECASE)
_NEO4J_ENDPOINT = re.compile(r".*:(start|end)_id(\(.*\))?(\{.*\})?", re.IGNORECASE)
_TYPE_ANNOTATION = re.compile(
    r":(token|float|int|long|double|short|byte|bool|boolean|string|date|datetime|id)"
    r"(_seq|\[\]|\(.*\))?$",
    re.IGNORECASE,
)
_MAX_NAME_LENGTH = 100  # characters that are tokenized
_MAX_PAIR_CANDIDATES = 50  # columns for each endpoint, which bounds the time on wide tables
# For each word, the rows of _PAIRS that have it, and its side there: 0 for source, 1 for target.
_PAIR_SLOTS: dict[str, list[tuple[int, int]]] = defaultdict(list)
for _row, _pair in enumerate(_PAIRS):
    for _side in (0, 1):
        for _word in _pair[_side].split():
            _PAIR_SLOTS[_word].append((_row, _side))
# The words into which a name such as srcip is split.
_KNOWN_WORDS = frozenset(
    [*_PAIR_SLOTS, *f"{_ID_SUFFIXES} {_ENTITIES} {_MEASURES} {_NON_VERTEX_WORDS}".split()]
)


def strip_type_annotation(name: str) -> str:
    """Return `name` without the type annotations of Neo4j, Neptune and RecBole."""
    if endpoint := _NEO4J_ENDPOINT.fullmatch(name):
        return f"{endpoint[1]}_id"
    return _TYPE_ANNOTATION.sub("", name).lstrip("~")


@lru_cache(1 << 14)
def tokenize_name(name: str) -> tuple[str, ...]:
    """Return the lowercase words of `name`: ('src', 'ip') for 'srcIP', 'src_ip' and 'srcip'."""

    @cache
    def split_compound(text: str) -> tuple[str, ...]:
        """Return the known words that concatenate to `text`, or () if there are none."""
        if text in _KNOWN_WORDS:
            return (text,)
        for split_index in range(len(text) - 2, 1, -1):
            if text[:split_index] in _KNOWN_WORDS and (rest := split_compound(text[split_index:])):
                return text[:split_index], *rest
        return ()

    parts = re.findall(
        r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+", strip_type_annotation(name[:_MAX_NAME_LENGTH])
    )
    return tuple(word for part in map(str.lower, parts) for word in split_compound(part) or [part])


def _contains_any(word_list: str, words: Collection[str]) -> bool:
    """Return whether one of `words` is in the space-separated `word_list`."""
    return not set(words).isdisjoint(word_list.split())


def is_measure_name(name: str) -> bool:
    """Return whether `name` is that of a time, an amount or another non-id attribute."""
    return _contains_any(_MEASURES, tokenize_name(name)[-1:]) or any(
        "balance" in word for word in tokenize_name(name)
    )


def is_time_name(name: str) -> bool:
    """Return whether `name` is that of a time, such as 'created_at'."""
    return _contains_any(_TIMES, tokenize_name(name)[-1:]) or _contains_any(
        "time timestamp date", tokenize_name(name)
    )


def is_id_name(name: str) -> bool:
    """Return whether `name` is that of an id, such as 'account' or 'order_id'."""
    return _contains_any(f"{_ID_SUFFIXES} {_ENTITIES}", tokenize_name(name)[-1:]) and not is_title(
        name
    )


def is_entity_name(name: str) -> bool:
    """Return whether `name` has exactly one noun, and that is an entity such as 'account'."""
    return len(nouns := list_nouns(name)) == 1 and _contains_any(_ENTITIES, nouns)


def is_title(name: str) -> bool:
    """Return whether `name` is that of descriptive text, such as 'movie_title'."""
    return _contains_any("name title description", tokenize_name(name)[-1:])


def is_index_name(name: str, header: Sequence[str]) -> bool:
    """Return whether `name` is that of a row index. False if `header` names no column."""
    has_names = any(header) and "_c1" not in header  # Spark's default names
    return has_names and bool(_INDEX_NAME.fullmatch(name))


def is_distance_name(name: str) -> bool:
    """Return whether `name` is that of a score for which lower is better."""
    return _contains_any(_DISTANCES, tokenize_name(name))


def _matches_pattern(pattern: str, name: str) -> bool:
    """Return whether `name` matches `pattern` apart from affixes, as 'FromNodeId' does 'from'."""
    text = re.sub(" (no|num|number)$", " id", " ".join(tokenize_name(name)))
    return bool(re.fullmatch(f"(node |vertex )?({pattern})( node| vertex)?( ?id| name)?", text))


def matches_role(role: str, name: str) -> bool:
    """Return whether `name` selects its column for `role`."""
    return _matches_pattern(_ROLE_NAMES[role], name)


def is_header_for_role(role: str, name: str) -> bool:
    """Return whether `name` shows that its row is a header, with a column for `role`."""
    return matches_role(role, name) or (
        role == "vertex" and _matches_pattern(_VERTEX_HEADERS, name)
    )


def is_alias(name: str, aliases: Collection[str]) -> bool:
    """Return whether `name` is one of `aliases`, as 'items' and 'item_id' are of 'item'."""
    variants = name, name.removesuffix("s")
    return any(has_same_nouns(variant, alias) for variant in variants for alias in aliases)


def can_fill_role(role: str, name: str) -> bool:
    """Return whether `name` permits `role`. An amount cannot be an id, nor a title a label."""
    if role == "label":
        return not is_title(name)
    return role in ("score", "attribute") or not is_measure_name(name)


def is_side_synonym(name: str, role: str) -> bool:
    """Return whether `name` is a synonym of `role`, as 'customer' of 'user' or 'sku' of 'item'."""
    synonyms = next(
        word_list
        for source_words, target_words, kind in _PAIRS
        if kind == "sides"
        for word_list in (source_words, target_words)
        if role in word_list.split()
    )
    return _contains_any(synonyms, tokenize_name(name))


def contains_word(name: str, word: str) -> bool:
    """Return whether `name` contains `word` or its plural, as 'ip_address' does 'ip'."""
    return _contains_any(f"{word} {word}s".lower(), tokenize_name(name))


def has_same_nouns(name: str, other_name: str) -> bool:
    """Return whether two names have the same nouns, as 'item', 'Item' and 'item_id' do."""
    return bool(list_nouns(name)) and list_nouns(name) == list_nouns(other_name)


def list_nouns(name: str) -> tuple[str, ...]:
    """Return the words of `name` without id suffixes, as ('item',) for 'item_id'."""
    return _remove_id_suffixes(tokenize_name(name))


def _remove_id_suffixes(words: Sequence[str]) -> tuple[str, ...]:
    """Return `words` without those such as 'id' and 'key'."""
    return tuple(word for word in words if word not in _ID_SUFFIXES.split())


class ColumnPair(NamedTuple):
    """The indices of two columns whose names pair up, such as src_ip and dst_ip."""

    src: int
    dst: int
    kind: PairKind
    matched_words: tuple[str, str]  # the words that pair them
    subject_words: tuple[str, ...]  # the nouns that both names share, such as station
    is_strong: bool  # whether the names clearly refer to vertices
    id_suffix_rank: int  # lower for preferred suffixes, such as id over name


def find_column_pairs(names: Sequence[str]) -> list[ColumnPair]:
    """Return every two of `names` that could be the source and target columns together."""
    return _find_word_pairs(names) + _find_duplicate_pairs(names)


class _PairCandidate(NamedTuple):
    """A column whose name contains a word of _PAIRS."""

    column_index: int
    word: str
    other_words: tuple[str, ...]


def _find_word_pairs(names: Sequence[str]) -> list[ColumnPair]:
    """Return the pairs of names that share their nouns and have opposite words of _PAIRS."""
    # The source and target candidates, by their row of _PAIRS and their nouns.
    groups: dict[tuple[int, tuple[str, ...]], tuple[list[_PairCandidate], list[_PairCandidate]]]
    groups = defaultdict(lambda: ([], []))
    for index, name in enumerate(names):
        words = () if name.isdigit() else tokenize_name(name)
        for word_index, word in enumerate(words):
            other_words = words[:word_index] + words[word_index + 1 :]
            for row, side in _PAIR_SLOTS.get(word, ()):
                nouns = _remove_id_suffixes(other_words)
                groups[row, nouns][side].append(_PairCandidate(index, word, other_words))

    tokenized_names = set(map(tokenize_name, names))
    id_suffixes = _ID_SUFFIXES.split()
    pairs = []
    for (row, nouns), (sources, targets) in groups.items():
        kind = _PAIRS[row][2]
        if not _can_name_vertices(nouns) or (kind == "sides" and nouns):
            continue
        is_entity = set(nouns) <= set(_ENTITIES.split())
        for source, target in product(
            sources[:_MAX_PAIR_CANDIDATES], targets[:_MAX_PAIR_CANDIDATES]
        ):
            # Names such as tag1, tag2 and tag3 are a series, not a pair.
            target_words = tokenize_name(names[target.column_index])
            third_name = tuple("3" if word == "2" else word for word in target_words)
            is_series = target.word == "2" and third_name in tokenized_names
            if is_series or source.column_index == target.column_index:
                continue
            is_bare_start = source.word == "start" and not source.other_words  # may be a time
            pairs.append(
                ColumnPair(
                    src=source.column_index,
                    dst=target.column_index,
                    kind=kind,
                    matched_words=(source.word, target.word),
                    subject_words=nouns,
                    is_strong=(is_entity and not is_bare_start) or "id" in source.other_words,
                    id_suffix_rank=sum(
                        id_suffixes.index(word) + 1
                        for word in source.other_words + target.other_words
                        if word in id_suffixes
                    ),
                )
            )
    return pairs


def _can_name_vertices(nouns: tuple[str, ...]) -> bool:
    """Return False if `nouns` include a measure, a port or a number."""
    return not (
        any(map(is_measure_name, nouns))
        or _contains_any(_NON_VERTEX_WORDS, nouns)
        or any(map(str.isdigit, nouns))
    )


def _find_duplicate_pairs(names: Sequence[str]) -> list[ColumnPair]:
    """Return the pairs of a repeated id name, such as 'Account' and pandas' 'Account.1'."""
    return [
        ColumnPair(
            src,
            dst,
            kind="direction",
            matched_words=("", "1"),
            subject_words=tokenize_name(name),
            is_strong=True,
            id_suffix_rank=0,
        )
        for src, name in enumerate(names)
        if is_id_name(name)
        for dst, other_name in enumerate(names)
        if other_name == f"{name}.1" or (other_name == name and dst > src)
    ]


def is_bipartite_header(endpoint_names: Sequence[str]) -> bool:
    """Return whether the two `endpoint_names` are like those of users and items."""
    return any(pair.kind == "sides" for pair in find_column_pairs(endpoint_names))


def select_column_pairs(pairs: list[ColumnPair]) -> list[ColumnPair]:
    """Return `pairs` without the attributes of another pair, such as src_name and dst_name."""

    def is_attribute_of(pair: ColumnPair, other: ColumnPair) -> bool:
        """Return whether `other` has the same paired words with a plainer or better id name."""
        is_longer = bool(pair.subject_words) and not other.subject_words
        is_worse_id = (
            pair.subject_words == other.subject_words and other.id_suffix_rank < pair.id_suffix_rank
        )
        return pair.matched_words == other.matched_words and (is_longer or is_worse_id)

    pairs = [
        pair for pair in pairs if pair.matched_words == ("src", "dst") and not pair.subject_words
    ] or pairs
    pairs = [pair for pair in pairs if not any(is_attribute_of(pair, other) for other in pairs)]
    return list({(pair.src, pair.dst): pair for pair in pairs}.values())

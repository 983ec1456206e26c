"""Low-latency serving: top-k recommendations for one user or basket at a time."""

from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import pyarrow as pa

from hitspark import defaults
from hitspark.algorithms.recommender.model.format import SIMILAR_GROUP
from hitspark.algorithms.recommender.model.tables import (
    CandidatePool,
    SavedRecommender,
    argsort_descending,
)
from hitspark.errors import InputError, format_count, format_option, quote_value
from hitspark.filesystem.files import Location, PathLike
from hitspark.identity_cache import IdentityCache
from hitspark.kernels.csr import Csr
from hitspark.limits import check_count, check_non_negative
from hitspark.optional_types import PandasFrame, PandasSeries, is_weight_series

Id = int | str
ItemHistory = Iterable[Id | Collection[Id]] | Mapping[Any, float]

_BASKET_TYPES = {list, tuple, set, frozenset}
_NO_INDICES = np.empty(0, np.intp)

# Post-filtering a longer top-k by a large `among` set.
_SET_MEMBERS_PER_RESULT = 16  # comparing this many members costs about as much as one more result
_INITIAL_OVERFETCH = 4  # times `top`
_OVERFETCH_GROWTH = 8


def load_recommender(model: PathLike) -> Recommender:
    """Open a recommender that `fit_links` wrote. It needs neither Spark nor the store.

    Parameters
    ----------
    model
        The recommender's directory.

    Returns
    -------
    Recommender
        It is thread-safe, and its arrays are memory-mapped, so processes share them.

    Examples
    --------
    >>> import hitspark, pandas
    >>> rows = [("ann", "tea"), ("ann", "jam"), ("bob", "tea"), ("cat", "oil")]
    >>> bought = pandas.DataFrame(rows, columns=["user", "item"])
    >>> model = hitspark.fit_links(bought, "shop", bipartite=True, undirected=True)
    >>> best = hitspark.load_recommender(model).recommend("bob")
    >>> [(item, round(score, 2)) for item, score in best]
    [('jam', 0.29), ('oil', 0.0)]
    """
    saved = SavedRecommender.load_with_tables(Location.from_path(model))
    saved.warn_if_trending_only()
    return Recommender(saved)


class Recommender:
    """A recommender that `load_recommender` has opened.

    A result is a list of (id, score) pairs, best first, with scores from 0 to 1. If walks reach too
    few items, as for a cold-start user, trending or popular items pad the list, with a score of
    exactly 0. If no personalized model beat the trending baseline, every score is 0.
    """

    def __init__(self, saved: SavedRecommender) -> None:
        self._saved = saved
        self._tables = saved.tables
        self._pools = IdentityCache[CandidatePool]()

    def __reduce__(self) -> tuple[object, ...]:
        return _restore_recommender, (self._saved,)

    def __repr__(self) -> str:
        users = format_count(self._saved.manifest.users, "user")
        items = format_count(self._saved.manifest.items, "item")
        return f"<hitspark.Recommender of {items} for {users}>"

    @property
    def report(self) -> list[dict[str, Any]]:
        """The selected hyperparameters, and the validation metrics of the model and baselines."""
        return deepcopy(self._saved.manifest.fit)

    def recommend(
        self,
        query: Id | None = None,
        *,
        history: ItemHistory | None = None,
        top: int = defaults.TOP,
        among: Iterable[Id] | None = None,
        exclude: Iterable[Id] | None = None,
    ) -> list[tuple[Any, float]]:
        """Return the `top` items for the user `query`, for a `history`, or for both combined.

        `history` is a list of item ids, oldest first, or a dict of their weights. A nested list is
        a basket. The result has only items in `among`, and none in `exclude`. It omits the user's
        seen items, unless the model was fitted with `allow_seen`. Unknown items are skipped.
        """
        coefficients, excluded = self._build_history(query, history)
        if exclude is not None:
            items = self._tables.items.find_ids(_to_id_collection("exclude", exclude))
            excluded = np.concatenate([excluded, items[items >= 0]])
        return self._rank_items(coefficients, excluded, top, among, with_trend=True)

    def similar(
        self, item: Id, *, top: int = defaults.TOP, among: Iterable[Id] | None = None
    ) -> list[tuple[Any, float]]:
        """Return the `top` items in `among` that co-occur most with `item`, beyond popularity."""
        indices = self._tables.items.find_ids([item])
        indices = indices[indices >= 0]
        table_rows = indices + SIMILAR_GROUP * self._saved.manifest.items
        coefficients = _build_single_row(table_rows, np.ones(len(indices)))
        return self._rank_items(coefficients, indices, top, among, with_trend=False)

    def because(
        self, item: Id, query: Id | None = None, *, history: ItemHistory | None = None, top: int = 3
    ) -> list[tuple[Any, float]]:
        """Return the `top` history items that contribute most to the walk score of `item`.

        `query` and `history` are as in `recommend`. Each item comes with its fraction of the
        positive contributions, and all such fractions sum to 1. The list is empty if no item
        contributes, or if the trend alone would rank `item` as high.
        """
        check_count("top", top)
        tables = self._tables
        coefficients, seen_items = self._build_history(query, history)
        items, terms, lengths = tables.gather_entries(coefficients)
        target = int(tables.items.find_ids([item])[0])
        is_target = items == target
        if (
            len(tables.trend)
            and is_target.any()
            and not self._is_above_trend(target, coefficients, seen_items)
        ):
            return []
        term_sources = (coefficients.indices % tables.manifest.items).repeat(lengths)[is_target]
        sources, source_indices = np.unique(term_sources, return_inverse=True)
        contributions = np.maximum(np.bincount(source_indices, terms[is_target]), 0)
        count = min(top, int(np.count_nonzero(contributions)))
        largest = argsort_descending(contributions.astype(np.float32))[:count]
        fractions = contributions[largest] / contributions.sum()
        return list(zip(tables.items.get_ids(sources[largest]), fractions.tolist(), strict=True))

    def _is_above_trend(self, item: int, coefficients: Csr, seen_items: np.ndarray) -> bool:
        """Return whether the history ranks `item` higher than the trend alone does."""
        tables = self._tables
        excluded = seen_items[seen_items != item]
        # To beat its rank by trend, the item must be within a top-k of this length.
        trend_rank = int(np.count_nonzero(tables.trend >= tables.trend[item]))
        top_k, _ = tables.select_top_k(coefficients, excluded, trend_rank, tables.all_candidates)
        no_weights = np.empty(0)
        is_above = tables.is_above_trend(
            _build_single_row(top_k, no_weights),
            _build_single_row(excluded, no_weights),
            tables.all_candidates,
        )
        return bool(is_above[top_k == item].any())

    def _build_history(
        self, query: Id | None, history: ItemHistory | None
    ) -> tuple[Csr, np.ndarray]:
        """Return the normalized history of `query` followed by `history`, and the seen items."""
        if query is None and history is None:
            raise InputError(
                f"give a {format_option('query')}, a {format_option('history')} or both"
            )
        tables = self._tables
        columns = _NO_INDICES
        weights = np.empty(0)
        seen_items = _NO_INDICES
        if query is not None and (user := int(tables.users.find_ids([query])[0])) >= 0:
            span = slice(*tables.histories.indptr[user : user + 2].tolist())
            columns = tables.histories.indices[span]
            weights = tables.histories.data[span]
            seen_items = tables.seen_items.get_row(user)
        if history is None:
            return tables.normalize_histories(_build_single_row(columns, weights)), seen_items

        items, all_weights, ages = self._parse_history(history)
        item_count = tables.manifest.items
        all_columns = items + item_count * ages
        if len(columns):
            # The stored baskets become older by the number of new baskets.
            age_shift = int(ages.max(initial=-1)) + 1 if tables.manifest.is_sequential else 0
            columns = columns.astype(np.intp) + item_count * age_shift
            weights = weights if len(weights) else np.ones(len(columns))
            all_columns = np.concatenate([columns, all_columns])
            all_weights = np.concatenate([weights, all_weights])
        if not tables.manifest.allow_seen:
            seen_items = np.concatenate([seen_items, items])
        queries = np.zeros(len(all_columns), int)
        merged = tables.merge_histories(1, queries, all_columns, all_weights)
        return tables.normalize_histories(merged), seen_items

    def _parse_history(self, history: ItemHistory) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the indices, weights and ages (in baskets) of the known items of `history`."""
        is_sequential = self._saved.manifest.is_sequential
        if is_sequential and isinstance(history, set | frozenset):
            raise InputError(
                f"{format_option('history')} must be an ordered list for a model fitted with "
                f"{format_option('next', True)}, got {type(history).__name__}"
            )
        ids = _to_id_collection("history", history)
        basket_indices = None
        if not _BASKET_TYPES.isdisjoint(map(type, ids)):
            baskets = [entry if type(entry) in _BASKET_TYPES else [entry] for entry in ids]
            ids = [item for basket in baskets for item in basket]
            basket_indices = np.arange(len(baskets)).repeat(list(map(len, baskets)))
        items = self._tables.items.find_ids(ids)
        weights = _parse_weights(history) if isinstance(history, Mapping) else np.ones(len(ids))
        is_known = items >= 0
        items = items[is_known]
        if not is_sequential:
            ages = np.zeros(len(items), items.dtype)
        elif basket_indices is None:
            ages = np.arange(len(items))[::-1]
        else:
            ages = np.unique(-basket_indices[is_known], return_inverse=True)[1]
        return items, weights[is_known], ages

    def _rank_items(
        self,
        coefficients: Csr,
        excluded: np.ndarray,
        top: int,
        among: Iterable[Id] | None,
        with_trend: bool,
    ) -> list[tuple[Any, float]]:
        """Return the `top` (id, score) pairs for the normalized history `coefficients`."""
        tables = self._tables

        def select_pairs(count: int, pool: CandidatePool) -> list[tuple[Any, float]]:
            items, scores = tables.select_top_k(coefficients, excluded, count, pool, with_trend)
            return list(zip(tables.items.get_ids(items), scores.tolist(), strict=True))

        check_count("top", top)
        top = min(int(top), self._saved.manifest.items)
        # A set may have changed since it was cached. For a large one, filtering a longer top-k is
        # cheaper than checking that.
        fetch_count = _INITIAL_OVERFETCH * top
        while isinstance(among, set) and _SET_MEMBERS_PER_RESULT * fetch_count < len(among):
            pairs = select_pairs(fetch_count, tables.all_candidates)
            pairs = [pair for pair in pairs if pair[0] in among]
            if len(pairs) >= top:
                return pairs[:top]
            fetch_count *= _OVERFETCH_GROWTH
        pool = tables.all_candidates if among is None else self._get_candidate_pool(among)
        return select_pairs(top, pool)

    def _get_candidate_pool(self, among: Iterable[Id]) -> CandidatePool:
        """Return the pool of the ids in `among`, which is cached by object identity."""
        ids = _to_id_collection("among", among)

        def build_pool() -> CandidatePool:
            is_array = hasattr(ids, "__array__") and not isinstance(ids, pa.Array)
            return self._tables.build_candidate_pool(
                self._tables.items.find_ids(np.asarray(ids) if is_array else ids)
            )

        return self._pools.get_or_create(ids, build_pool)


def _restore_recommender(saved: SavedRecommender) -> Recommender:
    """Unpickle a recommender from its handle. If the model was replaced, load the new one."""
    try:
        return Recommender(saved)
    except InputError:
        return Recommender(SavedRecommender.load_with_tables(saved.directory))


def _build_single_row(columns: np.ndarray, weights: np.ndarray) -> Csr:
    """Return a CSR matrix with one row."""
    return Csr(np.array([0, len(columns)]), columns, weights)


def _to_id_collection(option_name: str, ids: object) -> Collection[Any]:
    """Return `ids` as a sized collection, or raise an InputError that names `option_name`."""
    if type(ids) is list:
        return ids
    if isinstance(ids, PandasFrame) and ids.shape[1] == 1:
        return ids.iloc[:, 0]
    if hasattr(ids, "columns"):
        raise InputError(
            f"{format_option(option_name)} is a table; give the column that has the items"
        )
    if isinstance(ids, PandasSeries) and is_weight_series(ids):
        raise InputError(
            f"{format_option(option_name)} is a Series whose index may have the ids; give "
            "series.to_dict() if its values are weights, and series.tolist() if they are ids"
        )
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise InputError(
            f"{format_option(option_name)} must be a list of ids, not {quote_value(ids)}"
        )
    return ids if isinstance(ids, Collection) else list(ids)


def _parse_weights(history: Mapping[Any, float]) -> np.ndarray:
    """Return the values of `history`, or raise InputError unless all are non-negative numbers."""
    for item, weight in history.items():
        check_non_negative(f"history[{item!r}]", weight)
    return np.array(list(history.values()), float)

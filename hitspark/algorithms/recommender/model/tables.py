"""A recommender's memory-mapped arrays, and scoring one history against them in pure NumPy."""

import threading
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from hitspark.algorithms.recommender.model.format import (
    BACKWARD_GROUP,
    RecommenderManifest,
    read_recommender_arrays,
    read_recommender_manifest,
)
from hitspark.algorithms.recommender.model.id_index import IdIndex, TypedIdIndex
from hitspark.algorithms.recommender.model.recency import compute_decayed_weights
from hitspark.filesystem.files import Location
from hitspark.filesystem.manifest_format import retry_read_if_replaced
from hitspark.filesystem.remote import resolve_committed
from hitspark.filesystem.scratch import require_shared_path
from hitspark.kernels.csr import Csr
from hitspark.lazy import cached_property
from hitspark.logs import log_warning

MIN_SUM = 1e-36  # a raw score at or below this counts as 0; it is still a normal float32
REFERENCE_DEGREE = 10  # the history length at which the degree scaling is 1


def normalize_scores(sums: np.ndarray) -> np.ndarray:
    """Map raw scores monotonically to [0, 1), as s / (1 + s)."""
    sums = sums.astype(float)
    return sums / (1 + sums)


class CandidatePool(NamedTuple):
    """The items that may be recommended, and their non-personalized rankings."""

    mask: np.ndarray  # of shape (items,)
    trending_items: np.ndarray  # by descending trend; empty if the model has no trend
    popular_items: np.ndarray  # by descending prior


class RecommenderTables:
    """The memory-mapped arrays of a recommender. Users and items are indices into them.

    A history is a CSR row whose columns are rows of `table`, or for a mixture are encoded as in
    `recency`. A raw score ("sum") is the normalized history times `table`, plus `trend`.
    """

    def __init__(self, directory: Location, manifest: RecommenderManifest) -> None:
        arrays = read_recommender_arrays(directory, manifest)
        self.manifest = manifest
        self.is_trending_only = manifest.is_trending_only
        user_prefix, item_prefix = manifest.prefixes or ["", ""]
        self.items = IdIndex(arrays, "item", item_prefix)
        self.users = IdIndex(arrays, "user", user_prefix) if manifest.prefixes else self.items
        if manifest.types:
            self.users = TypedIdIndex(arrays, manifest.types, "user")
            self.items = TypedIdIndex(arrays, manifest.types, "item")
        self.table = Csr.from_stored(arrays, "table_")
        self.histories = Csr.from_stored(arrays, "history_")
        self.seen_items = Csr.from_stored(arrays, "had_")
        self.preference = arrays["preference"]
        self.trend = arrays["trend"]
        self.prior = arrays["worth"]
        self.all_candidates = CandidatePool(
            np.ones(manifest.items, bool), arrays["trending"], arrays["favourites"]
        )
        self._thread_local = threading.local()

    def build_candidate_pool(self, items: np.ndarray | None) -> CandidatePool:
        """Return the pool of `items`, skipping -1, or of all items for None."""
        if items is None:
            return self.all_candidates
        items = np.unique(items[items >= 0]).astype(np.uint32)
        mask = np.zeros(self.manifest.items, bool)
        mask[items] = True
        trending = items[argsort_descending(self.trend[items])] if len(self.trend) else items[:0]
        return CandidatePool(mask, trending, items[argsort_descending(self.prior[items])])

    def merge_histories(
        self, query_count: int, queries: np.ndarray, columns: np.ndarray, weights: np.ndarray
    ) -> Csr:
        """Build `query_count` histories from (query, column, weight) triples sorted by query.

        Duplicates are summed if the training graph was weighted, and otherwise count once.
        """
        if self.manifest.decays:  # a mixture counts every repeat
            is_positive = weights > 0
            indptr = queries[is_positive].searchsorted(np.arange(query_count + 1))
            return Csr(indptr, columns[is_positive], weights[is_positive])
        stride = len(self.table.indptr)
        keys, key_indices = np.unique(queries * stride + columns, return_inverse=True)
        totals = np.zeros(len(keys))
        combine = np.add if len(self.histories.data) else np.maximum
        combine.at(totals, key_indices, weights)
        queries, columns = np.divmod(keys[totals > 0], stride)
        return Csr(queries.searchsorted(np.arange(query_count + 1)), columns, totals[totals > 0])

    def normalize_histories(self, histories: Csr) -> Csr:
        """Return each history's table rows, with the coefficients that they have in its score.

        Outgoing and incoming arcs are normalized separately.
        """
        if self.manifest.decays:
            return compute_decayed_weights(histories, self.manifest.items, self.manifest.decays)
        indptr, table_rows, weights = histories
        queries = histories.row_indices
        is_incoming = table_rows >= BACKWARD_GROUP * self.manifest.items
        if len(weights):  # scaling to a maximum of 1 prevents overflow
            max_weights = np.zeros(len(indptr))
            np.maximum.at(max_weights, queries, weights)
            weights = weights / max_weights[queries]
        else:
            weights = np.ones(len(table_rows))
        # The table rows already include the preference, so only the denominator needs it.
        preference = self.preference.take(table_rows, mode="clip")
        preferred_weights = np.where(is_incoming, weights, weights * preference)
        groups = 2 * queries + is_incoming
        coefficients = weights / np.bincount(groups, preferred_weights)[groups]
        if self.manifest.reach:
            coefficients *= (np.diff(indptr)[queries] / REFERENCE_DEGREE) ** self.manifest.reach
        return Csr(indptr, table_rows, coefficients)

    def gather_entries(self, history: Csr) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the items, weighted values and lengths of one normalized history's table rows."""
        indptr, items, values = self.table
        starts, stops = indptr[history.indices], indptr[history.indices + 1]
        # The empty slice lets an empty history be concatenated.
        spans = [slice(0), *map(slice, starts.tolist(), stops.tolist(), strict=True)]
        lengths = stops - starts
        terms = history.data.repeat(lengths)
        terms *= np.concatenate([values[span] for span in spans])
        return np.concatenate([items[span] for span in spans], dtype=np.intp), terms, lengths

    def compute_sums(
        self, history: Csr, extra_items: np.ndarray, excluded: np.ndarray, with_trend: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct items that one normalized `history` reaches, and their raw scores.

        `extra_items` are added and `excluded` items are removed. The time is independent of the
        catalog size.
        """
        items, terms, _ = self.gather_entries(history)
        items = np.concatenate([items, extra_items, excluded])
        # Group duplicates without sorting: each item's slot is one of its positions in `items`.
        if not hasattr(self._thread_local, "item_slots"):
            self._thread_local.item_slots = np.empty(self.manifest.items, np.intp)
        item_slots = self._thread_local.item_slots
        positions = np.arange(len(items))
        item_slots[items] = positions
        slots = item_slots[items]
        sums = np.bincount(slots[: len(terms)], terms, len(items)).astype(float, copy=False)
        slots[item_slots[excluded]] = -1
        distinct = np.flatnonzero(slots == positions)
        items = items[distinct]
        sums = sums[distinct]
        return items, (sums + self.trend[items] if with_trend and len(self.trend) else sums)

    def select_top_k(
        self,
        history: Csr,
        excluded: np.ndarray,
        top: int,
        pool: CandidatePool,
        with_trend: bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `top` items of `pool` for one normalized `history`, in order, with scores.

        If too few items have a positive score, popular items with a score of 0 pad the result.
        """
        max_needed = top + len(excluded)
        trending = pool.trending_items[: max_needed if with_trend and len(history.indices) else 0]
        items, sums = self.compute_sums(history, trending, excluded, with_trend)
        sums = sums.astype(np.float32)
        if pool is not self.all_candidates:
            sums *= pool.mask[items]
        kth_sum = np.partition(sums, -top)[-top] if len(sums) > top else 0
        selected = np.flatnonzero(sums >= kth_sum if kth_sum > MIN_SUM else sums > MIN_SUM)
        selected = selected[np.lexsort((items[selected], -sums[selected]))[:top]]
        items = items[selected]
        scores = normalize_scores(sums[selected])
        if with_trend and self.is_trending_only:
            scores *= 0
        if len(items) == top:
            return items, scores
        padding = pool.popular_items[:max_needed]
        padding = padding[~np.isin(padding, np.append(items, excluded))][: top - len(items)]
        return np.append(items, padding), np.append(scores, np.zeros(len(padding)))

    def is_above_trend(self, top_k: Csr, excluded: Csr, pool: CandidatePool) -> np.ndarray:
        """Return whether each entry of `top_k` ranks higher than it would by the trend alone.

        Only then did the history change the result. Without a trend, or with a mixture's weak one,
        every entry is attributed to the history.
        """
        if self.is_trending_only or not len(self.trend) or self.manifest.decays:
            return np.full(len(top_k.indices), not self.is_trending_only)
        stride = self.manifest.items + 1
        item_ranks = np.full(stride, stride - 1)
        item_ranks[pool.trending_items] = np.arange(len(pool.trending_items))
        queries = top_k.row_indices
        trend_ranks = item_ranks[top_k.indices]
        # Subtract the query's excluded items that rank higher, using (query, rank) keys.
        excluded_keys = np.unique(excluded.row_indices * stride + item_ranks[excluded.indices])
        trend_ranks -= excluded_keys.searchsorted(queries * stride + trend_ranks)
        trend_ranks += excluded_keys.searchsorted(queries * stride)
        return np.arange(len(queries)) - top_k.indptr[queries] < trend_ranks


def argsort_descending(values: np.ndarray) -> np.ndarray:
    """Return the indices that sort `values` in descending order, keeping ties in index order."""
    return np.argsort(-values, kind="stable")


@dataclass(frozen=True)
class SavedRecommender:
    """A handle to a stored recommender. Each process that receives it maps the arrays once."""

    directory: Location
    manifest: RecommenderManifest

    @staticmethod
    def from_location(location: Location) -> SavedRecommender:
        """Read the manifest of the committed recommender at `location`."""
        directory = resolve_committed(location)
        return SavedRecommender(directory, read_recommender_manifest(directory))

    @staticmethod
    def load_with_tables(location: Location) -> SavedRecommender:
        """Read the manifest and the arrays, retrying if the model is replaced between the two."""

        def load_model() -> SavedRecommender:
            saved = SavedRecommender.from_location(location)
            saved.tables  # noqa: B018
            return saved

        return retry_read_if_replaced(location, load_model)

    @cached_property
    def tables(self) -> RecommenderTables:
        """The arrays, which are memory-mapped on first use."""
        require_shared_path(self.directory)
        return RecommenderTables(self.directory, self.manifest)

    def warn_if_trending_only(self) -> None:
        """Warn if the model is not personalized."""
        if self.manifest.is_trending_only:
            log_warning(
                "trending-fallback",
                "this recommender gives everyone what is trending, since no personalized model did "
                "better in validation; so its scores are 0, and it gives no reasons",
            )

    def __hash__(self) -> int:
        return self.manifest.crc32

    def __reduce__(self) -> tuple[object, ...]:
        return _restore_handle, (self.directory, self.manifest)


def _restore_handle(directory: Location, manifest: RecommenderManifest) -> SavedRecommender:
    """Unpickle a `SavedRecommender`, reusing the previous instance if it is equal."""
    return _get_cached_handle(SavedRecommender(directory, manifest))


@lru_cache(maxsize=1)
def _get_cached_handle(saved: SavedRecommender) -> SavedRecommender:
    """Return the cached instance equal to `saved`, whose arrays may be mapped already."""
    return saved

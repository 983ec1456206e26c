"""Cross-validation folds of the seeds, so that no feature leaks whether a vertex is a seed.

Each column of a walk's vector holds out one fold of the seeds. Every vertex is assigned 4 of the 16
folds at random, and reads the mean of those columns. A seed is held out of exactly its own 4. So
seeds and other vertices are scored identically, and a vertex still sees nearly every other seed.

Every column holds out the same number of seeds, since otherwise a seed's own columns would contain
fewer. Letting the other vertices see all seeds at once would be a similar leak. That is done only
if there are too few seeds to train a model.
"""

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np
import pyarrow as pa

from hitspark.engine.queries import Queries
from hitspark.kernels.first_visits import average_masked_columns
from hitspark.kernels.hashing import hash_rows
from hitspark.store.blocks import Block

FOLD_COUNT = 16
MIN_BACKTEST_SEEDS = 20  # with fewer, no model is trained
_FOLDS_PER_VERTEX = 4
_FOLD_STREAM = 0  # for `draw_uniform`; `screener` and `walk_forward` use 1 to 3


def draw_uniform(random_seed: int, stream: int, vertices: np.ndarray) -> np.ndarray:
    """Return a uniform number in [0, 1) for each vertex, the same in every task.

    Each value of `stream` gives independent numbers.
    """
    keys = hash_rows(np.array([random_seed]), np.array([stream])).repeat(len(vertices))
    return (hash_rows(keys, vertices) >> np.uint64(11)) / 2.0**53  # the top 53 bits


@cache
def _list_fold_masks() -> np.ndarray:
    """Return the bitmask of every combination of _FOLDS_PER_VERTEX folds."""
    return (1 << np.array(list(combinations(range(FOLD_COUNT), _FOLDS_PER_VERTEX)))).sum(axis=1)


@dataclass(frozen=True)
class SeedFolds:
    """Sorted seed vertices, and their assignment to folds."""

    vertices: np.ndarray
    random_seed: int

    def get_fold_masks(self, vertices: np.ndarray) -> np.ndarray:
        """Return the bitmask of the folds that each of `vertices` reads."""
        seed_indices = self.vertices.searchsorted(vertices)
        is_seed = self.vertices.take(seed_indices, mode="clip") == vertices
        if len(self.vertices) < MIN_BACKTEST_SEEDS:
            # Each seed has one fold, and all other vertices read the last, which has every seed.
            return 1 << np.where(is_seed, seed_indices % (FOLD_COUNT - 1), FOLD_COUNT - 1)
        all_masks = _list_fold_masks()
        draws = draw_uniform(self.random_seed, _FOLD_STREAM, vertices)
        random_masks = all_masks[(draws * len(all_masks)).astype(int)]
        seed_masks, _ = self._assign_seed_folds()
        return np.where(is_seed, seed_masks.take(seed_indices, mode="clip"), random_masks)

    def _assign_seed_folds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return two bitmasks for each seed: the folds that it reads, and those that hold it out.

        Each random permutation of the folds is divided among 4 seeds. Every fold that is left over
        from the last permutation holds out one extra seed, so that all folds have the same size.
        """
        seed_count = len(self.vertices)
        rng = np.random.default_rng(self.random_seed)
        permutation_count = -(-seed_count * _FOLDS_PER_VERTEX // FOLD_COUNT)  # rounded up
        permutations = rng.permuted(np.tile(np.arange(FOLD_COUNT), (permutation_count, 1)), axis=1)
        masks = (1 << permutations).reshape(-1, _FOLDS_PER_VERTEX).sum(axis=1)
        seed_masks = rng.permutation(masks[:seed_count])
        held_out_masks = seed_masks.copy()
        unassigned_mask = masks[seed_count:].sum()
        for fold in np.flatnonzero((unassigned_mask >> np.arange(FOLD_COUNT)) & 1):
            seeds_outside_fold = np.flatnonzero((~seed_masks >> fold) & 1)
            held_out_masks[rng.choice(seeds_outside_fold)] |= 1 << fold
        return seed_masks, held_out_masks

    def build_training_queries(self) -> Queries:
        """Return a query for each fold: the set of seeds that the fold does not hold out."""
        if len(self.vertices) < MIN_BACKTEST_SEEDS:
            held_out_masks = self.get_fold_masks(self.vertices)
        else:
            _, held_out_masks = self._assign_seed_folds()
        folds, seed_indices = np.nonzero((~held_out_masks >> np.arange(FOLD_COUNT)[:, None]) & 1)
        return Queries.from_sets(pa.nulls(FOLD_COUNT), folds, self.vertices[seed_indices])

    def get_block_rows(self, block: Block) -> np.ndarray:
        """Return the rows of `block` that are seeds."""
        return self.vertices[block.contains_vertices(self.vertices)] - block.start


def average_fold_columns(columns: np.ndarray, fold_masks: np.ndarray) -> np.ndarray:
    """Return each row's mean of `columns`, of shape (vertices, folds), over its `fold_masks`."""
    means = np.empty(len(fold_masks))
    average_masked_columns(columns, fold_masks, means)
    return means

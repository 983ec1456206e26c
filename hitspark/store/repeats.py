"""Detecting duplicate rows whose removal changes a graph's transition probabilities."""

from enum import IntEnum

import numpy as np


class DroppedRepeats(IntEnum):
    """The effect of duplicate rows that were dropped by default, as a manifest records it."""

    NONE = 0
    UNIFORM = 1  # all arcs out of a vertex have the same count, so no probability changes
    UNEVEN = 2


def classify_repeats(keys: np.ndarray, reverse_keys: np.ndarray) -> DroppedRepeats:
    """Return the effect of dropping the duplicates among one block's rows.

    `keys` is sorted, and has `source << 32 | destination` for each row. `reverse_keys` has those of
    them that were added as the reverse of an undirected row. An edge's count is the larger of its
    two orientations' counts, so an edge that is listed once in each direction is no duplicate.
    """
    starts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    arcs = keys[starts]
    reverse_counts = np.bincount(arcs.searchsorted(np.sort(reverse_keys)), minlength=len(arcs))
    counts = np.maximum(reverse_counts, np.diff(starts, append=len(keys)) - reverse_counts)
    if ((np.diff(arcs >> 32) == 0) & (np.diff(counts) != 0)).any():
        return DroppedRepeats.UNEVEN
    return DroppedRepeats.UNIFORM if counts.max() > 1 else DroppedRepeats.NONE

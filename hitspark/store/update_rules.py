"""What a store's manifest says about the meaning of an update, in memory or on disk."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hitspark.errors import InputError, format_option
from hitspark.logs import log_warning
from hitspark.store.store import Manifest


def require_updatable(manifest: Manifest) -> None:
    """Raise InputError for a graph of relations, whose weights depend on all of its rows."""
    if manifest.types:
        raise InputError(
            "relations are weighted jointly, so their graph takes no update; change the tables, "
            "and read them again"
        )


def is_undirected(manifest: Manifest) -> bool:
    """Return whether each row is an edge in both directions. Format 1 knows only its symmetry."""
    return manifest.origin.undirected if manifest.origin else manifest.symmetric


def should_sum_weights(manifest: Manifest) -> bool:
    """Return whether the weights of repeated rows add up. Otherwise the largest counts."""
    return not manifest.origin or manifest.origin.reading.get("repeats") != "once"


def make_weighted(manifest: Manifest) -> Manifest:
    """Return the manifest of an unweighted graph whose edges have been given weights."""
    origin = manifest.origin
    if origin:
        options = {name: value for name, value in origin.reading.items() if name != "unweighted"}
        origin = replace(origin, has_weights=True, reading=options)
    return replace(manifest, weighted=True, origin=origin)


def report_missing(
    description: str, count: int, skip_unknown: bool, error_type: type[InputError] = InputError
) -> None:
    """Reject `count` rows that name what does not exist, or warn of them if `skip_unknown`.

    `description` is that of the first, such as "vertex 7".
    """
    message = f"there is no {description}" + (f" (and {count - 1:,} more)" if count > 1 else "")
    if not skip_unknown:
        raise error_type(
            f"{message}, so nothing was changed; {format_option('skip_unknown', True)} ignores "
            "such rows"
        )
    log_warning("unknown-ids", f"{message}; skipped such rows")


def reject_conflicting_weights(
    src: np.ndarray,
    dst: np.ndarray,
    weights: np.ndarray,
    is_symmetric: bool,
    describe_row: Callable[[int], str],
) -> None:
    """Raise InputError if two rows change one edge in different ways."""
    if is_symmetric:
        src, dst = np.minimum(src, dst), np.maximum(src, dst)
    order = np.lexsort((dst, src))
    is_conflict = (np.diff(src[order]) == 0) & (np.diff(dst[order]) == 0)
    is_conflict &= np.diff(weights[order]) != 0
    if is_conflict.any():
        description = describe_row(int(order[is_conflict.argmax()]))
        raise InputError(f"the {description} has two different changes; keep one")

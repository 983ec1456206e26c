"""Evaluate how well each measure ranks held-out seeds above other vertices, and select one."""

from typing import NamedTuple

import numpy as np

from hitspark.algorithms.evaluation.metrics import compute_gain_lower_bound
from hitspark.algorithms.screening.folds import MIN_BACKTEST_SEEDS
from hitspark.algorithms.screening.measures import DEGREE_MEASURE
from hitspark.errors import format_count

_RECALL_TOP_K = 100
_MIN_SEEDS_WITHOUT_TEST = 200  # with this many, the best measure needs no significance test
# Required leads, in standard errors.
_SELECTION_Z_SCORE = 1  # to replace the default measure
_SIGNIFICANCE_Z_SCORE = 3  # to call the selected measure significant
_IGNORED_MANTISSA_BITS = 20  # scores that differ only in these low bits tie


class MeasureResult(NamedTuple):
    """One measure's metrics. The last two are recalls of the held-out seeds."""

    average_precision: float
    in_top_100: float
    in_top_1_percent: float


class Backtest(NamedTuple):
    """The metrics of every measure, best first, and the selected measure."""

    seed_count: int
    selected_measure: str
    metrics: dict[str, MeasureResult]
    random_precision: float  # the average precision of a random order
    is_significant: bool  # the selected measure beats both the degree and a random order

    def format_lines(self) -> list[str]:
        """Return the log lines that describe the backtest, if there was one."""
        if not self.metrics:
            return []
        summary = (
            f"in a backtest, each of {format_count(self.seed_count, 'seed')} was held out and "
            "ranked among the other vertices; a random order has an average precision of "
            f"{self.random_precision:.2g}"
        )
        caveat = "that measures similarity to the seeds, and not which vertices become seeds next"
        return [summary, caveat] + [
            f"{name} has an average precision of {result.average_precision:.3f}, and puts "
            f"{result.in_top_100:.0%} of them in the top 100 and {result.in_top_1_percent:.0%} in "
            "the top 1%"
            for name, result in self.metrics.items()
        ]

    def to_dict(self) -> dict[str, object]:
        """Return the entry for the run record."""
        rounded = {
            name: MeasureResult(*np.round(result, 4).tolist())._asdict()
            for name, result in self.metrics.items()
        }
        return {"seeds": self.seed_count, "used": self.selected_measure, "measures": rounded}


def count_higher_and_tied(other_scores: np.ndarray, seed_scores: np.ndarray) -> np.ndarray:
    """Return how many `other_scores` exceed and tie each of `seed_scores`, as shape (2, seeds)."""
    other_keys = np.sort(_to_rank_keys(other_scores))
    seed_keys = _to_rank_keys(seed_scores)
    tie_starts = other_keys.searchsorted(seed_keys)
    tie_stops = other_keys.searchsorted(seed_keys, "right")
    return np.array([len(other_keys) - tie_stops, tie_stops - tie_starts])


def _to_rank_keys(scores: np.ndarray) -> np.ndarray:
    """Return integers in the order of the non-negative `scores`, rounded so that near ties tie."""
    half = 1 << (_IGNORED_MANTISSA_BITS - 1)
    return (np.abs(scores).view(np.int64) + half) >> _IGNORED_MANTISSA_BITS


def evaluate_measures(
    rank_counts: dict[str, np.ndarray],
    other_count: int,
    default_measure: str,
    peer_rank_counts: dict[str, np.ndarray],
    peer_count: int,
) -> Backtest:
    """Return the backtest, from each measure's result of `count_higher_and_tied`.

    `rank_counts` are among all `other_count` non-seeds. `peer_rank_counts` are among the
    `peer_count` that could be seeds. Significance is tested only among those, since it is trivial
    to separate vertex types, such as accounts from devices.
    """
    seed_count = rank_counts[default_measure].shape[1]
    midranks = {name: _compute_midranks(counts) for name, counts in rank_counts.items()}
    results = {name: _compute_metrics(counts, other_count) for name, counts in rank_counts.items()}
    best_first = sorted(results, key=lambda name: -results[name].average_precision)
    if seed_count < MIN_BACKTEST_SEEDS:
        selected = default_measure
    elif seed_count < _MIN_SEEDS_WITHOUT_TEST:
        selected = next(
            name
            for name in best_first
            if name == default_measure
            or _is_better(midranks[name], midranks[default_measure], _SELECTION_Z_SCORE)
        )
    else:
        selected = best_first[0]

    peer_midranks = _compute_midranks(peer_rank_counts[selected])
    degree_midranks = _compute_midranks(peer_rank_counts[DEGREE_MEASURE])
    # The Mann-Whitney test: in a random order, half of the peers rank above a seed.
    standard_error = np.sqrt(peer_count * (peer_count + seed_count + 1) / (12 * seed_count))
    beats_random = peer_count / 2 - peer_midranks.mean() > _SIGNIFICANCE_Z_SCORE * standard_error
    return Backtest(
        seed_count=seed_count,
        selected_measure=selected,
        metrics={name: results[name] for name in best_first},
        random_precision=seed_count / (seed_count + other_count),
        is_significant=bool(
            beats_random and _is_better(peer_midranks, degree_midranks, _SIGNIFICANCE_Z_SCORE)
        ),
    )


def _compute_midranks(rank_counts: np.ndarray) -> np.ndarray:
    """Return the number of non-seeds above each seed. A tie counts as 0.5."""
    higher_counts, tie_counts = rank_counts
    return higher_counts + tie_counts / 2


def _compute_metrics(rank_counts: np.ndarray, other_count: int) -> MeasureResult:
    """Return one measure's metrics, from its `rank_counts` among `other_count` non-seeds."""
    higher_counts, tie_counts = rank_counts
    midranks = _compute_midranks(rank_counts)

    def compute_recall(top: float) -> float:
        return float(np.clip((top - higher_counts) / (tie_counts + 1), 0, 1).mean())

    return MeasureResult(
        average_precision=float(compute_precisions(midranks, midranks).mean()),
        in_top_100=compute_recall(_RECALL_TOP_K),
        in_top_1_percent=compute_recall(max(other_count / 100, 1)),
    )


def _is_better(midranks: np.ndarray, baseline_midranks: np.ndarray, z_score: float) -> bool:
    """Return whether the seeds' log-ranks beat the baseline's by `z_score` standard errors.

    Average precision is not used here, since the few highest-ranked seeds dominate it.
    """
    seed_count = len(midranks)
    gains = np.log((baseline_midranks + seed_count) / (midranks + seed_count))
    return bool(compute_gain_lower_bound(gains, z_score) > 0)


def compute_precisions(negatives_above: np.ndarray, sort_keys: np.ndarray) -> np.ndarray:
    """Return the precision at each seed: the fraction of seeds among the vertices ranked as high.

    `negatives_above` counts the non-seeds above each seed. `sort_keys` orders the seeds, best
    first, and tied seeds get their mean rank.
    """
    sorted_keys = np.sort(sort_keys)
    seed_ranks = sorted_keys.searchsorted(sort_keys) + 1.0
    seed_ranks += (sorted_keys.searchsorted(sort_keys, "right") - seed_ranks) / 2
    return seed_ranks / (seed_ranks + negatives_above)

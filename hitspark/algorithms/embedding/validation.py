"""A model's error on exactly known pairs, which are held out unless it was fitted to all pairs."""

import numpy as np
import scipy  # loads scipy.stats, which is slow, only when it is used

from hitspark.algorithms.embedding.fit import CoordinateFitter
from hitspark.algorithms.embedding.landmarks import VALIDATION_VERTEX_COUNT, Landmarks
from hitspark.algorithms.embedding.model import Model
from hitspark.errors import format_count, format_option
from hitspark.runners.reports import report_message

_LARGE_ERROR = 0.25  # a 90th-percentile relative error above this gives a warning
_POOR_CORRELATION = 0.7  # a rank correlation below this gives a warning


def validate_model(
    model: Model, fitter: CoordinateFitter, landmarks: Landmarks, truth: np.ndarray
) -> dict[str, float]:
    """Log and return the metrics of `model`: rank correlation for PageRank, else relative errors.

    `truth` has a row and a column for each validation vertex, in column order.
    """
    vertices = landmarks.get_validation_vertices()
    random_count = min(len(vertices), VALIDATION_VERTEX_COUNT)
    degree = landmarks.degree[vertices]
    offsets = fitter.compute_offsets(np.diag(truth), degree)
    exact = fitter.compute_exact_distances(truth, offsets, offsets)
    sources, targets = np.nonzero(~np.eye(random_count, dtype=bool))
    held_out_clause = (
        " that it was not fitted to" if landmarks.column_count > landmarks.landmark_count else ""
    )
    if fitter.measure == "ppr":
        true_scores = -exact[sources, targets]
        if len(np.unique(true_scores.round(9))) < 2:  # all tied, so no order is wrong
            return {"rank_correlation": 1.0}
        model_scores = model._estimate_distances(vertices[sources], vertices[targets])
        correlation = _compute_rank_correlation(true_scores, model_scores)
        baseline = _compute_rank_correlation(true_scores, degree[targets])
        _log_model_error(
            f"on {format_count(len(sources), 'pair')}{held_out_clause}, the model's order has a "
            f"correlation of {correlation:.3f} with the true order; ordering by degree has "
            f"{baseline:.3f}",
            is_poor=not correlation >= _POOR_CORRELATION,  # also if NaN
        )
        return {"rank_correlation": correlation}

    pairs_by_kind = {"random": (sources, targets)}
    for kind, pairs in (("near", landmarks.near_pairs), ("linked", landmarks.linked_pairs)):
        i, j = np.array(pairs, int).reshape(-1, 2).T
        pairs_by_kind[kind] = np.append(i, j), np.append(j, i)
    metrics = {"median": 0.0, "90th_percentile": 0.0}  # the result for a graph with no links
    for kind, (i, j) in pairs_by_kind.items():
        if len(i):
            estimates = model._estimate_distances(vertices[i], vertices[j])
            errors = np.abs(estimates / np.maximum(exact[i, j], 1) - 1)
            median, percentile_90 = np.quantile(errors, [0.5, 0.9]).tolist()
            _log_model_error(
                f"on {format_count(len(i), f'{kind} pair')}{held_out_clause}, the relative error "
                f"has a median of {median:,.1%} and a 90th percentile of {percentile_90:,.1%}",
                is_poor=not percentile_90 <= _LARGE_ERROR,
            )
            # The "near_" metrics are the worse of the near and the linked pairs.
            prefix = "" if kind == "random" else "near_"
            for name, value in (("median", median), ("90th_percentile", percentile_90)):
                metrics[prefix + name] = max(value, metrics.get(prefix + name, 0.0))
    return metrics


def _log_model_error(message: str, is_poor: bool) -> None:
    """Report `message`, as a warning with a remedy if `is_poor`."""
    if is_poor:
        message = (
            f"the model's error is large: {message}. More {format_option('landmarks')} and "
            f"{format_option('dimensions')} may help; moments and pagerank give exact values"
        )
    report_message(message, warning_code="large-error" if is_poor else None)


def _compute_rank_correlation(truth: np.ndarray, estimates: np.ndarray) -> float:
    """Return Spearman's correlation, or 0 if all `estimates` are equal (a ring's degrees)."""
    if (estimates == estimates[0]).all():
        return 0.0
    return float(scipy.stats.spearmanr(truth, estimates).statistic)

"""The output of `evaluate-links`: per-measure and per-query tables, and a significance test."""

from collections.abc import Collection

import numpy as np
import pyarrow as pa

from hitspark.algorithms.evaluation.metrics import (
    CONFIDENCE_LEVEL,
    MIN_SIGNIFICANCE_QUERIES,
    ConfidenceInterval,
    compare_paired,
    is_significantly_better,
)
from hitspark.algorithms.link_prediction.evaluator import EvaluationResult, LinkEvaluator
from hitspark.errors import format_count, quote_value
from hitspark.ids import INTEGER, TEXT, parse_integers_or_null
from hitspark.logs import log, log_warning, record_metadata

_METRIC_COLUMNS = (
    "recall",
    "auc",
    "seconds",
    "ndcg",
    "mrr",
    "coverage",
    "recall_low",
    "recall_high",
)
_SUMMARY_SCHEMA = pa.schema({"measure": TEXT} | dict.fromkeys(_METRIC_COLUMNS, pa.float64()))


def build_summary_table(evaluator: LinkEvaluator, results: dict[str, EvaluationResult]) -> pa.Table:
    """Return a row of metrics for each of `results`, over the warm-start queries."""
    top = evaluator.top
    rows = []
    for name, result in results.items():
        evaluation = result.warm_start
        recall = ConfidenceInterval.from_samples(evaluation.compute_recalls(top))
        rows.append(
            {
                "measure": name,
                "recall": recall.mean,
                "auc": evaluation.compute_auc(),
                "seconds": evaluation.seconds,
                "ndcg": evaluation.compute_ndcgs(top).mean(),
                "mrr": evaluation.compute_reciprocal_ranks(top).mean(),
                "coverage": evaluator.compute_coverage(evaluation),
                "recall_low": recall.low,
                "recall_high": recall.high,
            }
        )
    return pa.Table.from_pylist(rows, schema=_SUMMARY_SCHEMA)


def build_per_query_table(
    evaluator: LinkEvaluator, results: dict[str, EvaluationResult]
) -> pa.Table:
    """Return a row for each measure and query. Cold-start queries come last, with 0 links."""
    top = evaluator.top
    split = evaluator.split
    labels = evaluator.labels
    if split.training.id_type == INTEGER:
        integer_labels = parse_integers_or_null(labels)
        if not integer_labels.null_count:
            labels = integer_labels
    link_counts = np.zeros(len(labels), np.int64)
    link_counts[: len(split.queries)] = np.diff(split.queries.links.indptr)
    tables = []
    for name, result in results.items():
        parts = list(filter(None, (result.warm_start, result.cold_start)))
        columns = {
            "measure": pa.repeat(pa.scalar(name, TEXT), len(labels)),
            "query": labels,
            "links": link_counts,
            "recall": np.concatenate([part.compute_recalls(top) for part in parts]),
            "ndcg": np.concatenate([part.compute_ndcgs(top) for part in parts]),
            "mrr": np.concatenate([part.compute_reciprocal_ranks(top) for part in parts]),
        }
        tables.append(pa.table(columns))
    return pa.concat_tables(tables)


def log_best_measure(
    evaluator: LinkEvaluator, results: dict[str, EvaluationResult], excluded: Collection[str]
) -> None:
    """Log and record whether the best recall is significantly above the second best.

    Results with data leakage are skipped with a warning. The `excluded` names are skipped silently,
    since the caller has warned of them.
    """
    recalls = {}
    for name, result in results.items():
        if result.is_leaked:
            log_warning(
                "data-leakage",
                f"{quote_value(name)} is excluded from the comparison, since it evidently contains "
                "the test links; compute it from only the rows before the test",
            )
        elif name not in excluded:
            recalls[name] = result.warm_start.compute_recalls(evaluator.top)
    if len(recalls) < 2:
        return
    query_count = len(evaluator.split.queries)
    query_count_text = format_count(query_count, "query", "queries")
    if query_count < MIN_SIGNIFICANCE_QUERIES:
        log_warning(
            "too-few-queries",
            f"there is no significance test for {query_count_text}; comparing the recalls needs at "
            f"least {MIN_SIGNIFICANCE_QUERIES}",
        )
        return
    best, second, *_ = sorted(recalls, key=lambda name: -recalls[name].mean())
    gap = compare_paired(recalls[best], recalls[second])
    is_significant = is_significantly_better(recalls[best], recalls[second])
    record_metadata(lead={"best": best, "next": second, "is_clear": is_significant} | gap._asdict())
    log.info(
        f"{best} is {'significantly' if is_significant else 'not significantly'} better than "
        f"{second}: over {query_count_text} its recall is higher by {gap.mean:.4f}, with a "
        f"{CONFIDENCE_LEVEL:.0%} interval of {gap.low:.4f} to {gap.high:.4f}"
    )


def log_cold_start_recall(evaluator: LinkEvaluator, results: dict[str, EvaluationResult]) -> None:
    """Log and record each result's mean recall on the cold-start queries, if there are any."""
    evaluations = {name: result.cold_start for name, result in results.items() if result.cold_start}
    if not evaluations:
        return
    query_count = len(evaluator.split.cold_start.labels)
    recalls = {
        name: round(evaluation.compute_mean_recall(evaluator.top), 4)
        for name, evaluation in evaluations.items()
    }
    record_metadata(newcomers={"queries": query_count, "recall": recalls})
    phrases = [
        f"{name} {recalls[name]:.3f}"
        for name, evaluation in evaluations.items()
        if len(evaluation.ranks.recommended_vertices)
    ]
    if len(phrases) < len(evaluations):
        phrases.append(f"0 for {'the others' if phrases else 'all'}, which recommend nothing")
    log.info(
        f"the metrics exclude {format_count(query_count, 'query', 'queries')} not in the training "
        f"graph; the cold-start recall is {', '.join(phrases)}"
    )

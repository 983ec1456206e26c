"""Reporting the model that `learned` selected, and its validation metrics beside the baselines."""

from typing import Any

from hitspark.algorithms.evaluation.sides import Side
from hitspark.algorithms.evaluation.top_k import VALIDATION_TOP_K, RankingMetrics
from hitspark.algorithms.recommender.metapath_walks import WalkWeights
from hitspark.errors import format_count
from hitspark.logs import log, log_warning, record_metadata

MIN_EDGES_TO_FIT = 300  # a smaller graph has too few edges for a validation split


class FitReport:
    """The selected model of each side, which is logged and added to the run record."""

    def __init__(self) -> None:
        self._entries: list[dict[str, object]] = []

    def get_entries(self, side: Side) -> list[dict[str, object]]:
        """Return the entries recorded for `side`."""
        return [entry for entry in self._entries if entry["side"] == side.name]

    def record_fallback(self, side: Side, walk: WalkWeights) -> None:
        """Warn that the graph is too small to fit on, and record the fixed `walk` used instead."""
        log_warning(
            "too-few-examples",
            f"the graph is too small to fit learned{side.message_suffix}, which needs "
            f"{MIN_EDGES_TO_FIT} edges, so it falls back to a fixed walk: {walk}",
        )
        self._add_walk_entry(side, walk, fitted=False)

    def record_walk(
        self,
        side: Side,
        walk: WalkWeights,
        metrics: dict[str, RankingMetrics],
        keep: int | None,
    ) -> None:
        """Record the selected `walk`. `keep` is the entries per pruned row, or None if exact."""
        pruning = f", keeping each vertex's closest {keep:,}," if keep else ""
        log.info(f"learned{side.message_suffix}{pruning} chose a walk with {walk}")
        holdout = self._report_metrics("held-out links", metrics)
        self._add_walk_entry(side, walk, fitted=True, keep=keep, holdout=holdout)

    def record_temporal_model(
        self, side: Side, model_name: str, summary: str, metrics: dict[str, RankingMetrics]
    ) -> None:
        """Record the temporal model `model_name` with its backtest, and log `summary`."""
        log.info(f"learned{side.message_suffix} {summary}")
        backtest = self._report_metrics("held-out newest links", metrics)
        self._entries.append({"side": side.name, "by_time": model_name, "backtest": backtest})
        record_metadata(learned=self._entries)

    def record_mixture(
        self,
        side: Side,
        summary: str | None,
        metrics: dict[str, RankingMetrics],
        parameters: dict[str, Any],
    ) -> None:
        """Record a mixture's `parameters` with its backtest, if any, and log `summary`."""
        entry = {"side": side.name} | parameters
        if _count_queries(metrics):
            entry["backtest"] = self._report_metrics("held-out last baskets", metrics)
        if summary:
            log.info(summary)
        self._entries.append(entry)
        record_metadata(learned=self._entries)

    def _report_metrics(
        self, validation_set: str, metrics: dict[str, RankingMetrics]
    ) -> dict[str, object]:
        """Log each model's mean recall on `validation_set`, and return the metrics to store."""
        query_count = _count_queries(metrics)
        scores = {
            name: {
                "recall": round(float(per_query.recall.mean()), 4),
                "ndcg": round(float(per_query.ndcg.mean()), 4),
            }
            for name, per_query in metrics.items()
        }
        recalls = ", ".join(f"{name} {score['recall']:.3f}" for name, score in scores.items())
        log.info(
            f"recall@{VALIDATION_TOP_K} on the {validation_set} of "
            f"{format_count(query_count, 'query', 'queries')}: {recalls}"
        )
        return {"queries": query_count, "top": VALIDATION_TOP_K, "scores": scores}

    def _add_walk_entry(self, side: Side, walk: WalkWeights, **metadata: object) -> None:
        """Record the parameters of `walk`, together with `metadata`."""
        parameters = {
            "weights": walk.named_weights,
            "beta": walk.beta,
            "gamma": walk.gamma,
            "bend": walk.curvature,
            "unit": walk.popularity_unit,
        }
        self._entries.append({"side": side.name} | parameters | metadata)
        record_metadata(learned=self._entries, weights=walk.named_weights)


class SilentReport(FitReport):
    """A report that records no walk, for a model that is fitted only for comparison."""

    def record_fallback(self, *_: object, **__: object) -> None:
        pass

    record_walk = record_fallback


def _count_queries(metrics: dict[str, RankingMetrics]) -> int:
    """Return the number of validation queries, which is the same for every model."""
    return len(next(iter(metrics.values())).recall)

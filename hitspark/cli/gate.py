"""The Airflow DAG's quality gate: a day's recommender must not lose clearly to a baseline.

The day's own model was trained on that day, so a fit with the same flags on the earlier rows is
evaluated instead. It is compared with `trending` and with the last published model, by recall on
the day's new links.
"""

import json
import sys
from collections.abc import Sequence
from datetime import date, timedelta

import pyarrow.parquet as pq

from hitspark.algorithms.evaluation.metrics import (
    CONFIDENCE_LEVEL,
    compare_paired,
    is_significantly_better,
)
from hitspark.algorithms.link_prediction.external_predictions import MODEL_ROW_NAME
from hitspark.cli.main import main
from hitspark.cli.marker import MARKER_FILE, start_session_on_yarn
from hitspark.filesystem.files import Location
from hitspark.filesystem.remote import resolve_committed
from hitspark.io.time_scale import TimeScale
from hitspark.store.store import open_store

_MAX_LOOKBACK_DAYS = 31  # how far back to search for a published model
_BASELINE_LABELS = {"trending": "trending", MODEL_ROW_NAME: "the last published model"}


def run_quality_gate(output: str, day: str, graph: str, flags: Sequence[str]) -> int:
    """Evaluate the model of `day` (an ISO date), and return the exit code, 0 if it passes.

    `output` is the root of the daily directories, `graph` is the store's path, and `flags` are
    passed to evaluate-links.
    """
    manifest = open_store(Location.from_path(graph)).manifest
    times = manifest.times
    if times and times.first >= TimeScale(times.unit).parse_time("split_at", day):
        start_session_on_yarn()
        _print_message(
            f"note: no row comes before {day}, so the gate cannot evaluate this day's model"
        )
        return 0
    metrics_path = _join_uri(output, day, "evaluation")
    arguments = [
        graph,
        f"--split-at={day}",
        "--measures=learned,trending",
        f"--per-query={metrics_path}",
    ]
    arguments.append(
        "--approximate-split"
    )  # the DAG has only the store, which merges duplicate rows
    arguments += [f"--side={side.removesuffix(':')}" for side in (manifest.sides or [])[:1]]
    if model := _find_last_published_model(output, day):
        arguments.append(f"--model={model}")
    if exit_code := main(["evaluate-links", *arguments, "--overwrite", *flags]):
        return exit_code

    location = resolve_committed(Location.from_path(metrics_path))
    rows = pq.read_table(location.path, filesystem=location.filesystem, filters=[("links", ">", 0)])
    recalls = {
        name: group["recall"].to_numpy() for name, group in rows.to_pandas().groupby("measure")
    }
    for baseline in sorted(_BASELINE_LABELS.keys() & recalls.keys()):
        if is_significantly_better(recalls[baseline], recalls["learned"]):
            difference = compare_paired(recalls[baseline], recalls["learned"])
            _print_message(
                f"error: {day} is not published, since {_BASELINE_LABELS[baseline]} clearly "
                f"outperforms the new fit: its recall is higher by {difference.mean:.4f}, with a "
                f"{CONFIDENCE_LEVEL:.0%} interval of {difference.low:.4f} to {difference.high:.4f}"
            )
            return 1
    return 0


def _print_message(message: str) -> None:
    """Print `message` to standard error."""
    print(f"hitspark: {message}", file=sys.stderr)


def _join_uri(directory: str, *names: str) -> str:
    """Append `names` to the path of the URI `directory`, keeping its query string."""
    root, separator, query = directory.partition("?")  # PyArrow reads options from the query
    return "/".join([root.rstrip("/"), *names]) + separator + query


def _find_last_published_model(output: str, day: str) -> str | None:
    """Return the URI of the latest recommender published before `day`, or None.

    A day that failed the gate has no recommender in its marker.
    """
    for days_back in range(1, _MAX_LOOKBACK_DAYS + 1):
        earlier_day = str(date.fromisoformat(day) - timedelta(days_back))
        if (marker := Location.from_path(_join_uri(output, earlier_day, MARKER_FILE))).exists():
            with marker.open() as stream:
                if "recommender" in json.loads(stream.read()):
                    return _join_uri(output, earlier_day, "recommender")
    return None

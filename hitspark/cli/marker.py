"""The marker file that declares a day's outputs complete, on any supported filesystem."""

import json
import os
from collections.abc import Sequence

import numpy as np

from hitspark.errors import format_count
from hitspark.filesystem.files import Location
from hitspark.filesystem.remote import resolve_committed
from hitspark.io.time_parsing import ISO_DATE
from hitspark.logs import log_warning
from hitspark.runners.session import start_session
from hitspark.store.store import is_store_directory, open_store

MARKER_FILE = "_PUBLISHED.json"


def find_missing_days(location: Location) -> list[str]:
    """Return the ISO dates without a batch, between the store's first and last daily batches."""
    if not is_store_directory(resolve_committed(location)):
        return []
    origin = open_store(location).manifest.origin
    names = (batch.partition(" ")[2] for batch in (origin.batches if origin else []))
    days = {name for name in names if ISO_DATE.fullmatch(name)}
    if not days:
        return []
    all_days = np.arange(min(days), max(days), dtype="datetime64[D]").astype(str).tolist()
    return [day for day in all_days if day not in days]


def start_session_on_yarn() -> None:
    """Start a Spark session under YARN, whose cluster mode fails a job that starts none."""
    if "SPARK_YARN_STAGING_DIR" in os.environ:
        start_session()


def update_marker(directory: str, outputs: Sequence[str]) -> None:
    """Write the marker in `directory`, or delete it if `outputs` (each NAME=PATH) is empty."""
    start_session_on_yarn()
    marker = Location.from_path(directory) / MARKER_FILE
    if outputs:
        paths = dict(output.split("=", 1) for output in outputs)
        content: dict[str, object] = {
            name: str(Location.from_path(path)) for name, path in paths.items()
        }
        if "graph" in paths and (missing := find_missing_days(Location.from_path(paths["graph"]))):
            log_warning(
                "missing-days",
                f"the store has no rows of {format_count(len(missing), 'day')}, the first being "
                f"{missing[0]}; {MARKER_FILE} lists them. Backfill them, and run this day again",
            )
            content["missing_days"] = missing
        marker.parent.make_directory()
        with marker.create_atomically() as stream:
            stream.write(json.dumps(content, indent=1).encode())
    elif marker.exists():
        marker.filesystem.delete_file(marker.path)  # a failure must stop the run

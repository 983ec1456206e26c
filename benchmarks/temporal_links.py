"""Temporal link prediction: split each log by time, and predict the new links after the split."""

import logging
import sys

import numpy as np
import pandas as pd

from benchmarks.harness import collect_run_metadata, find_data_file, start_table
from hitspark.api.evaluate_links import evaluate_links
from hitspark.runners.launcher import Launcher

LOGS = {
    "MovieTweetings": ("movietweetings-100K.dat.gz", "::", 3),
    "CollegeMsg": ("CollegeMsg.txt.gz", " ", 2),
    "MathOverflow": ("sx-mathoverflow.txt.gz", " ", 2),
}
SPLIT_PERCENTAGES = 70, 80, 90


def main():
    logging.getLogger("hitspark").setLevel(logging.ERROR)
    names = "`popular`", "`trending`", "`learned` without times", "`learned`"
    print_row = start_table("Log", "Split", *names, "Selected model", "Fit (s)")
    for name, (file_name, separator, time_column) in LOGS.items():
        if not (path := find_data_file(file_name)) or name not in (sys.argv[1:] or LOGS):
            continue
        log = pd.read_csv(path, sep=separator, header=None, engine="python")
        log = log[[0, 1, time_column]].set_axis(["src", "dst", "time"], axis=1)
        sides = {"bipartite": True, "side": "src"} if separator == "::" else {}
        options = {"undirected": True, "top": 20, "spark": Launcher()} | sides
        for percentage in SPLIT_PERCENTAGES:
            with collect_run_metadata() as metadata:
                timed = evaluate_links(
                    log,
                    time="time",
                    split_at=f"{percentage}%",
                    measures="popular trending learned",
                    **options,
                ).to_pandas()
            is_early = log.time < np.sort(log.time)[len(log) * percentage // 100]
            before, after = (log[rows][["src", "dst"]] for rows in (is_early, ~is_early))
            untimed = evaluate_links(before, test=after, measures="learned", **options).to_pandas()
            recalls = *timed.recall[:2], untimed.recall[0], timed.recall[2]
            selected_model = metadata["learned"][0]["by_time"]
            print_row(
                name,
                f"{percentage}%",
                *(f"{r:.3f}" for r in recalls),
                selected_model,
                timed.seconds[2],
            )


if __name__ == "__main__":
    main()

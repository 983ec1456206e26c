"""The charts of `compute-passage-distribution` and `compute-attribution`."""

from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from hitspark.engine.results import Result
from hitspark.plotting.charts import BLUE, escape_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BARS = 25
_MAX_LABEL_LENGTH = 40


def draw_passage_distribution(probabilities: np.ndarray, axis_label: str) -> Figure:
    """Plot the `probabilities` of first arriving at each step, above their cumulative sum."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5), layout="constrained")
    upper_axes, lower_axes = figure.subplots(2, sharex=True)
    edges = np.arange(len(probabilities) + 1) - 0.5
    upper_axes.stairs(probabilities, edges, fill=True, color=BLUE)
    upper_axes.set(title="First-passage time", ylabel="probability")
    lower_axes.stairs(probabilities.cumsum(), edges, baseline=None, color=BLUE, lw=2)
    lower_axes.set(xlabel=axis_label, ylabel="cumulative", ylim=(0, None))
    lower_axes.xaxis.get_major_locator().set_params(integer=True)
    return figure


def draw_removal_effects(result: Result) -> Figure:
    """Plot the largest removal effects of `result` as horizontal bars."""
    from matplotlib.figure import Figure

    rows = result.schema.empty_table()
    for batch in result.iter_batches():
        rows = pa.concat_tables([rows, pa.table(batch)])
        rows = rows.sort_by([("removal_effect", "descending")])[:_MAX_BARS]
    figure = Figure(figsize=(7, 1.5 + 0.25 * len(rows)), layout="constrained")
    axes = figure.subplots()
    labels = [escape_label(str(id)[:_MAX_LABEL_LENGTH]) for id in rows["vertex"].to_pylist()]
    bars = axes.barh(np.arange(len(rows)), rows["removal_effect"].to_numpy(), color=BLUE)
    axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.set_yticks(np.arange(len(rows)), labels)
    axes.margins(x=0.12)
    axes.invert_yaxis()
    axes.set(title="Removal effects", xlabel="fraction of the conversions that is lost")
    return figure

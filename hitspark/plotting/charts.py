"""The charts of `expand` and `evaluate-links`."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hitspark.engine.operator import DistributedState
from hitspark.errors import escape_unprintable
from hitspark.kernels.hashing import hash_rows
from hitspark.store.blocks import Block

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hitspark.algorithms.evaluation.metrics import Evaluation
    from hitspark.algorithms.expansion.block_model import Membership

_MAX_POINTS_PER_CLASS = 20_000  # in expectation
_HISTOGRAM_BINS = 80
_MIN_K_AXIS_LIMIT = 50
_MAX_K_VALUES = 200
_GRAY = "#8c8c8c"
BLUE = "#0b63ce"
_LINE_STYLES = "-", "--", ":"
_COLOR_CYCLE_LENGTH = 10  # in matplotlib; the line style changes when the colors repeat


class MomentSamples(NamedTuple):
    """Sampled hitting-time moments of two classes of vertices: non-members, then members."""

    counts: np.ndarray  # the size of each class
    samples: list[np.ndarray]  # each of shape (2, points): means and standard deviations


def escape_label(text: str) -> str:
    """Return `text` as matplotlib shows it literally. A $ would start math text."""
    return escape_unprintable(text).replace("$", r"\$")


def sample_moments(states: DistributedState[Membership], threshold: float) -> MomentSamples:
    """Sample the moments of each class. A member has a probability above `threshold`."""

    def build_class_masks(state: Membership) -> list[np.ndarray]:
        is_member = state.probability > threshold
        return [state.times.reachability.is_reaching_non_seed & ~is_member, is_member]

    def count_classes(_: Block, state: Membership) -> list[int]:
        return [mask.sum() for mask in build_class_masks(state)]

    def sample_block(block: Block, state: Membership) -> list[np.ndarray]:
        uniform = hash_rows(block.start + np.arange(block.size)) / 2.0**64
        moments = np.array([state.times.mean, np.sqrt(state.times.variance)])
        return [
            moments[:, mask & (uniform * count <= _MAX_POINTS_PER_CLASS)]
            for mask, count in zip(build_class_masks(state), counts, strict=True)
        ]

    counts = np.sum(states.gather_results(count_classes), axis=0)
    per_class = zip(*states.gather_results(sample_block), strict=True)
    return MomentSamples(counts, [np.hstack(parts) for parts in per_class])


def draw_moments(points: MomentSamples, threshold: float) -> Figure:
    """Plot each vertex's mean hitting time against its standard deviation, with histograms."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    histogram_axes, axes = figure.subplots(2, sharex=True, height_ratios=(1, 4))
    all_means = np.hstack(points.samples)[0]
    bin_edges = np.histogram_bin_edges(all_means, _HISTOGRAM_BINS)
    marker_size = np.clip(400 / np.sqrt(len(all_means) + 1), 4, 30)  # smaller for more points
    classes = ("others", _GRAY), (f"members (probability above {threshold:g})", BLUE)
    for (name, color), count, (means, stddevs) in zip(
        classes, points.counts, points.samples, strict=True
    ):
        axes.scatter(means, stddevs, marker_size, color, alpha=0.7, lw=0, label=f"{count:,} {name}")
        if len(means):
            histogram_axes.hist(means, bin_edges, density=True, color=color, alpha=0.6)
    histogram_axes.set(title="Hitting times to the seeds", yticks=[], ylabel="density")
    axes.set(xlabel="mean (steps)", ylabel="standard deviation (steps)")
    axes.legend(loc="lower right")
    return figure


def draw_recall(evaluations: dict[str, Evaluation], top: int) -> Figure:
    """Plot recall@k against k for each of `evaluations`. The legend is sorted by recall@`top`."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    k_values = np.unique(np.geomspace(1, max(top, _MIN_K_AXIS_LIMIT), _MAX_K_VALUES).round())
    top_recalls = {name: result.compute_mean_recall(top) for name, result in evaluations.items()}
    for rank, name in enumerate(sorted(evaluations, key=lambda name: -top_recalls[name])):
        recalls = list(map(evaluations[name].compute_mean_recall, k_values))
        style = _LINE_STYLES[rank // _COLOR_CYCLE_LENGTH % len(_LINE_STYLES)]
        label = escape_label(name)
        axes.plot(k_values, recalls, style, label=f"{top_recalls[name]:.3f}  {label}")
    axes.axvline(top, color=_GRAY, lw=0.8)
    axes.set(title="Held-out links found in the top k", xlabel="k", ylabel="recall", xscale="log")
    ticks = [digit * 10**exponent for exponent in range(7) for digit in (1, 2, 5)]
    ticks = [tick for tick in ticks if tick <= k_values[-1]]
    axes.set_xticks(ticks, map(str, ticks))
    axes.set_ylim(bottom=0)
    figure.legend(loc="outside right upper", title=f"recall at {top}")
    return figure

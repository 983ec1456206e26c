"""The diagram of one query's most probable paths.

Each path has its own row, with its probability beside it, so arrows never cross however the paths
overlap. A vertex that is on several paths has the same color in all of them.
"""

import math
import textwrap
from collections import Counter
from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING, Any, NamedTuple

from hitspark.algorithms.explanation.explainer import Explanation
from hitspark.algorithms.explanation.paths import WalkPath
from hitspark.algorithms.explanation.time_order import find_step_times
from hitspark.errors import escape_unprintable, format_count
from hitspark.io.time_scale import TimeScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_PATHS = 20

# Lengths in characters.
_ID_LINE_LENGTH = 22
_MAX_ID_LENGTH = 88
_TITLE_LINE_LENGTH = 70

# Sizes in inches.
_CHARACTER_WIDTH = 0.078  # of the monospace font
_LINE_HEIGHT = 0.17
_MIN_ARROW_LENGTH = 0.95
_MARGIN = 0.25
_METRICS_WIDTH = 2.1
_MIN_FIGURE_WIDTH = 7.5
_BOX_PADDING = 0.25
_ARROW_PADDING = 0.2
_ROW_PADDING = 0.5
_TITLE_LINE_HEIGHT = 1.4 * _LINE_HEIGHT
_TITLE_PADDING = 0.1
_LABEL_OFFSET_BELOW = 0.12  # from an arrow
_LABEL_OFFSET_ABOVE = 0.05

_CAPTION_DENSITY = 1.1  # characters of the caption per monospace character width

_QUERY_COLOR = "#cfe2ff"
_SEED_COLOR = "#ffc9a3"
_DEFAULT_COLOR = "#f2f2f2"
_LINE_COLOR = "#444444"
_SHARED_VERTEX_COLORS = ("#d3efd3", "#e8d9f5", "#fdf3b8", "#c9eeee", "#f8d7e6", "#e3dcc8")
_PLAIN_TEXT_STYLE: dict[str, Any] = {"parse_math": False, "usetex": False, "va": "center"}


class ArcLabels(NamedTuple):
    """The properties of the graph that determine how arcs are drawn."""

    is_directed: bool  # whether each arc has the direction of its input row
    is_weighted: bool
    clock: TimeScale | None  # formats the arc times, if there are any


class _GridSizes(NamedTuple):
    """The sizes of the diagram's cells, in inches."""

    box_width: float
    arrow_length: float
    row_height: float


def draw_paths(explanation: Explanation, horizon: int, arcs: ArcLabels) -> Figure:
    """Draw the first `_MAX_PATHS` paths of `explanation`, which have at most `horizon` steps."""
    from matplotlib.figure import Figure

    paths = explanation.paths[:_MAX_PATHS]
    id_lines = {vertex: _wrap_id(id) for vertex, id in explanation.ids.items()}
    times = [_format_step_times(path, arcs.clock, explanation.in_time_order) for path in paths]
    grid = _measure_grid(list(id_lines.values()), times)
    step_width = grid.box_width + grid.arrow_length
    max_steps = max((len(path.step_probabilities) for path in paths), default=0)
    content_width = 2 * _MARGIN + _METRICS_WIDTH + grid.box_width + max_steps * step_width
    width = max(content_width, _MIN_FIGURE_WIDTH)
    caption_length = int((width - 2 * _MARGIN) / _CHARACTER_WIDTH * _CAPTION_DENSITY)
    caption = _format_caption(explanation, horizon, arcs, caption_length)
    query = "".join(_wrap_id(explanation.query))
    title = textwrap.wrap(f"The most probable paths from {query} to a seed", _TITLE_LINE_LENGTH)
    top = _MARGIN + _TITLE_LINE_HEIGHT * len(title) + _TITLE_PADDING
    height = top + grid.row_height * len(paths) + _LINE_HEIGHT * len(caption) + 2 * _MARGIN

    figure = Figure(figsize=(width, height))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(height, 0))  # inches, y downward
    axes.set_axis_off()
    _draw_text(axes, _MARGIN, _MARGIN, "\n".join(title), size=12, weight="bold", va="top")
    colors = _assign_shared_colors(paths)
    for row, path in enumerate(paths):
        y = top + grid.row_height * (row + 0.5)
        fraction = path.probability / explanation.total_probability
        metrics = (
            f"{row + 1}.  {100 * fraction:.3g}% of arrivals\n"
            f"     probability {path.probability:.3g}"
        )
        _draw_text(axes, _MARGIN, y, metrics)
        colors |= {path.vertices[0]: _QUERY_COLOR, path.vertices[-1]: _SEED_COLOR}
        for step, vertex in enumerate(path.vertices):
            x = _MARGIN + _METRICS_WIDTH + grid.box_width / 2 + step * step_width
            _draw_vertex(axes, x, y, id_lines[vertex], colors.get(vertex, _DEFAULT_COLOR))
            if step > 0:
                head_x = x - grid.box_width / 2
                weight = f"{path.weights[step - 1]:,.6g}" if arcs.is_weighted else ""
                _draw_arc(
                    axes,
                    tail_x=head_x - grid.arrow_length,
                    head_x=head_x,
                    y=y,
                    is_directed=arcs.is_directed,
                    probability=path.step_probabilities[step - 1],
                    label="\n".join(filter(None, [times[row][step - 1], weight])),
                )
    _draw_text(
        axes, _MARGIN, height - _MARGIN, "\n".join(caption), 8.5, color=_LINE_COLOR, va="bottom"
    )
    return figure


def _measure_grid(id_lines: list[list[str]], times: list[list[str]]) -> _GridSizes:
    """Return cell sizes that fit every vertex's `id_lines` and every path's step `times`."""
    time_lines = [time.split("\n") for path_times in times for time in path_times if time]
    max_id_length = max(len(line) for lines in id_lines for line in lines)
    max_time_length = max((len(line) for lines in time_lines for line in lines), default=0)
    line_count = max(map(len, id_lines)) + max(map(len, time_lines), default=0)
    return _GridSizes(
        box_width=_CHARACTER_WIDTH * max_id_length + _BOX_PADDING,
        arrow_length=max(_MIN_ARROW_LENGTH, _CHARACTER_WIDTH * max_time_length + _ARROW_PADDING),
        row_height=_LINE_HEIGHT * line_count + _ROW_PADDING,
    )


def _assign_shared_colors(paths: Sequence[WalkPath]) -> dict[int, str]:
    """Return a color for each intermediate vertex that occurs more than once in `paths`."""
    counts = Counter(vertex for path in paths for vertex in path.vertices[1:-1])
    shared_vertices = (vertex for vertex, count in counts.items() if count > 1)
    return dict(zip(shared_vertices, cycle(_SHARED_VERTEX_COLORS)))


def _draw_text(axes: Axes, x: float, y: float, text: str, size: float = 9, **style: Any) -> None:
    """Draw `text` literally, without math parsing. `size` is in points."""
    axes.text(x, y, text, size=size, **_PLAIN_TEXT_STYLE | style)


def _draw_vertex(axes: Axes, x: float, y: float, lines: list[str], color: str) -> None:
    """Draw a box centered on (`x`, `y`) with the `lines` of a vertex id."""
    box = {"boxstyle": "round,pad=0.4", "fc": color, "ec": _LINE_COLOR}
    _draw_text(axes, x, y, "\n".join(lines), ha="center", bbox=box, family="monospace")


def _draw_arc(
    axes: Axes,
    *,
    tail_x: float,
    head_x: float,
    y: float,
    is_directed: bool,
    probability: float,
    label: str,
) -> None:
    """Draw a horizontal arc, with its step `probability` below it and `label` above it."""
    arrow = {"arrowstyle": "-|>" if is_directed else "-", "color": _LINE_COLOR}
    axes.annotate("", (head_x, y), (tail_x, y), arrowprops=arrow)
    middle_x = (head_x + tail_x) / 2
    style: dict[str, Any] = {"size": 8, "ha": "center", "color": _LINE_COLOR}
    _draw_text(axes, middle_x, y + _LABEL_OFFSET_BELOW, f"{100 * probability:.3g}%", **style)
    _draw_text(axes, middle_x, y - _LABEL_OFFSET_ABOVE, label, va="bottom", **style)


def _format_step_times(path: WalkPath, clock: TimeScale | None, in_time_order: bool) -> list[str]:
    """Return each step's label: its time if `in_time_order`, or else its arc's time range."""
    if not clock:
        return [""] * len(path.step_probabilities)
    spans = (
        [(time, time) for time in find_step_times(path.time_spans) or ()]
        if in_time_order
        else path.time_spans
    )

    def format_time(time: float) -> str:
        return clock.format_time(time).removesuffix("T00:00:00Z")

    return [
        " to\n".join(dict.fromkeys(map(format_time, span))) if math.isfinite(span[0]) else ""
        for span in spans
    ]


def _wrap_id(id: object) -> list[str]:
    """Return the lines that display `id`, eliding the middle of a very long one."""
    text = escape_unprintable(str(id))
    if len(text) > _MAX_ID_LENGTH:
        text = f"{text[: _MAX_ID_LENGTH // 2 - 1]}…{text[-_MAX_ID_LENGTH // 2 :]}"
    line_length = _ID_LINE_LENGTH if len(text) > 2 * _ID_LINE_LENGTH else len(text)
    return [text[start : start + line_length] for start in range(0, len(text), line_length)]


def _format_caption(
    explanation: Explanation, horizon: int, arcs: ArcLabels, line_length: int
) -> list[str]:
    """Return the summary and the legend below the diagram, wrapped to `line_length` characters."""
    summary = explanation.format_summary(horizon)
    paragraphs = [f"{summary[0].upper()}{summary[1:]}."]
    if explanation.paths:
        legend = (
            "The query is blue and the seeds are orange. Any other color marks a vertex on "
            "several paths. Below each step is its probability"
        )
        arc_fields = []
        if arcs.clock:
            arc_fields.append("time")
        if arcs.is_weighted:
            arc_fields.append("weight")
        legend += f", and above it the arc's {' and '.join(arc_fields)}." if arc_fields else "."
        if not arcs.is_directed:
            legend += " The steps have no arrowheads, since walks follow edges in both directions."
        paragraphs.append(legend)
    if len(explanation.paths) > _MAX_PATHS:
        omitted_count = len(explanation.paths) - _MAX_PATHS
        paragraphs.append(f"The table has {format_count(omitted_count, 'more path')}.")
    return [line for paragraph in paragraphs for line in textwrap.wrap(paragraph, line_length)]

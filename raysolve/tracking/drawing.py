"""Charts as pictures. It uses neither pyplot nor the user's matplotlib settings."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import PurePath
from typing import IO, Any

from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from raysolve.data.storage import Where, locate
from raysolve.errors import InputError
from raysolve.tracking.charts import FAINT, GUIDE, Chart, Line, LineStyle, Scale

_FORMATS = "png", "svg", "pdf"
_WIDTH, _HEIGHT, _LEGEND_WIDTH, _COLUMNS = 4.4, 3.2, 1.8, 3
_MOST_MARKERS = 30
_STYLE: list[Any] = [
    "default",
    {
        "axes.formatter.useoffset": False,
        "axes.grid": True,
        "axes.spines.right": False,
        "axes.spines.top": False,
        "axes.titlelocation": "left",
        "axes.titlesize": 10.5,
        "axes.titleweight": "bold",
        "font.size": 9.5,
        "grid.color": "#e8e8e8",
        "legend.edgecolor": "none",
        "legend.fontsize": 8,
        "legend.handlelength": 3.2,
        "svg.fonttype": "none",
        "svg.hashsalt": "raysolve",
        "text.parse_math": False,  # a dollar sign in a label is a dollar sign
    },
]


def plot_charts(charts: Sequence[Chart], path: Where) -> None:
    """In the format that the name ends in."""
    place = locate(path)
    kind = PurePath(place.name).suffix[1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"cannot plot to {place}: its name must end in .png, .svg or .pdf")
    with place.replacing() as file:
        save_charts(charts, file, kind)


def save_charts(charts: Sequence[Chart], file: IO[bytes], kind: str) -> None:
    if not charts:
        raise InputError("there is nothing to plot, since no fit reached the target")
    columns = min(len(charts), _COLUMNS)
    rows = math.ceil(len(charts) / columns)
    width = _WIDTH * columns + _LEGEND_WIDTH * any(chart.legend_beside for chart in charts)
    with style.context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a feature may be in any script
        figure = Figure((width, _HEIGHT * rows), layout="constrained")
        for place, chart in enumerate(charts, 1):
            _draw(chart, figure.add_subplot(rows, columns, place))
        figure.savefig(file, format=kind, dpi=110)


def inline_svg(chart: Chart) -> str:
    """An element for an HTML page."""
    text = io.StringIO()
    with style.context(_STYLE):
        figure = Figure((_WIDTH, _HEIGHT))
        _draw(chart, figure.add_axes((0.17, 0.15, 0.79, 0.75)))
        no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
        figure.savefig(text, format="svg", metadata=no_metadata)
    # HTML needs no prologue and no namespaces, and the page sets the size.
    opening = re.search(r'<svg[^>]*(viewBox="[^"]*")[^>]*>', text.getvalue())
    assert opening
    return f'<svg role="img" {opening[1]}>{text.getvalue()[opening.end() :]}'


def _draw(chart: Chart, axes: Axes) -> None:
    axes.set(title=chart.title, xlabel=chart.x_label, ylabel=chart.y_label)
    if chart.x_scale == "log from zero":
        axes.set_xscale("symlog", linthresh=1, linscale=0.5)
    if chart.x_scale == "log":
        axes.set_xscale("log")
        places = {x for line in chart.lines for x in line.x} | {mark.x for mark in chart.marks}
        if len(places) == 1:  # matplotlib would warn
            axes.set_xlim(min(places) / 3, max(places) * 3)
    if chart.y_scale == "log":
        axes.set_yscale("log")
    for line in chart.lines:
        _draw_line(line, axes)
    for number, mark in enumerate(chart.marks, 1):
        dashes = LineStyle.numbered(0, number).dashes
        axes.axvline(mark.x, color="#555555", dashes=dashes, linewidth=1, label=mark.label)
    if any(any(line.hollow) for line in chart.lines):
        axes.plot([], [], "o", color="#666666", markerfacecolor="white", label="oversubscribed")
    if any(line.label for line in chart.lines) or any(mark.label for mark in chart.marks):
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 1.5}
        axes.legend(**beside if chart.legend_beside else {})
    if chart.y_scale == "from zero":
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    _label_ticks(axes.xaxis, chart.x_scale)
    _label_ticks(axes.yaxis, chart.y_scale)


def _draw_line(line: Line, axes: Axes) -> None:
    colour, guide = line.style.colour, line.style in (GUIDE, FAINT)
    axes.plot(
        line.x,
        line.y,
        color=colour,
        dashes=line.style.dashes,
        label=_shown(line.label),
        linewidth=1 if guide else 1.6,
        marker="" if guide or len(line.x) > _MOST_MARKERS else "o",
        markersize=5 if line.hollow or line.ranges else 2.5,
    )
    if line.ranges:
        lows, highs = zip(*line.ranges, strict=True)
        axes.vlines(line.x, lows, highs, color=colour, linewidth=1)
    for x, y, hollow in zip(line.x, line.y, line.hollow, strict=False):
        if hollow:
            axes.plot(x, y, "o", color=colour, markerfacecolor="white", markersize=6)


def _shown(label: str) -> str:
    """matplotlib hides a label that starts with an underscore, and SVG forbids controls."""
    return re.sub(r"^(?=_)|[\0-\x1f\x7f-\x9f\ufffe\uffff]", " ", label)


def _label_ticks(axis: Axis, scale: Scale) -> None:
    axis.set_minor_locator(ticker.NullLocator())
    low, high = axis.get_view_interval()
    if scale == "log":
        if high < 100 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(
            lambda value, _: re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", f"{value:.0e}")
        )
    elif scale == "log from zero":
        axis.set_major_formatter(ticker.EngFormatter(sep=""))
    else:
        whole = scale == "counts"
        axis.set_major_locator(
            ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)
        )
        if 10_000 <= high < 1e15 and high > 1.01 * low:
            axis.set_major_formatter(ticker.EngFormatter(sep=""))

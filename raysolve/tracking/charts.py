"""What a chart shows, apart from how it is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

# Okabe and Ito's colours, which stay apart for the colour-blind, without their yellow.
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333"
_DASHES = (), (4, 1.5), (1, 1.2), (5, 1.5, 1, 1.5)

Scale = Literal["linear", "from zero", "counts", "log", "log from zero"]


@dataclass(frozen=True)
class LineStyle:
    colour: str
    dashes: tuple[float, ...] = ()  # in line widths

    @classmethod
    def numbered(cls, colour: int, dashes: int | None = None) -> "LineStyle":
        """By default the dashes change when the colours run out."""
        dashes = colour // len(_COLOURS) if dashes is None else dashes
        return cls(_COLOURS[colour % len(_COLOURS)], _DASHES[dashes % len(_DASHES)])


GUIDE = LineStyle("#999999", (2, 2))
FAINT = LineStyle("#cfcfcf")  # for the many lines behind the named ones


@dataclass(frozen=True)
class Line:
    x: Sequence[float]
    y: Sequence[float]
    style: LineStyle
    label: str = ""  # for the chart's own legend
    ranges: Sequence[tuple[float, float]] = ()  # error bars
    hollow: Sequence[bool] = ()  # which points are oversubscribed


@dataclass(frozen=True)
class Mark:
    """A vertical line."""

    x: float
    label: str = ""


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    y_label: str
    lines: Sequence[Line]
    x_scale: Scale = "linear"
    y_scale: Scale = "linear"
    marks: Sequence[Mark] = ()
    legend_beside: bool = False  # where lines may fill the whole chart

    @property
    def has_data(self) -> bool:
        return any(line.x for line in self.lines if line.style != GUIDE)

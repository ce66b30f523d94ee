"""The progress display for terminals."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Table
from rich.text import Text

from raysolve.cli.display.progress import ProgressDisplay, distance, figures
from raysolve.cli.display.terminal import printable
from raysolve.tracking.records import EpochRecord

_EPOCHS_SHOWN = 8


class LiveDisplay(ProgressDisplay):
    """The latest epochs, over a line that shows how far there is to go."""

    def __init__(self, tol: float, metric: str) -> None:
        self._tol, self._metric = tol, metric
        self._console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._spinner = Spinner("dots" if self._console.encoding.startswith("utf") else "line")
        self._stage, self._since = "", time.monotonic()
        self._records: tuple[EpochRecord, ...] = ()  # replaced whole, since another thread draws
        self._farthest = 0.0

    @property
    def can_redraw(self) -> bool:
        return self._console.is_terminal and not self._console.is_dumb_terminal

    @contextmanager
    def shown(self) -> Iterator[None]:
        with Live(console=self._console, get_renderable=self._view, refresh_per_second=8) as live:
            try:
                yield
            finally:  # the epochs stay on the screen
                self._stage, live.transient = "", not self._records
        if self._records:
            self._console.line()

    def stage(self, text: str) -> None:
        self._stage, self._since = printable(text), time.monotonic()

    def epoch(self, record: EpochRecord) -> None:
        self._farthest = max(self._farthest, distance(record)[1])
        self._records = (*self._records, record)[-_EPOCHS_SHOWN:]

    def _view(self) -> RenderableType:
        records = self._records
        parts = [self._table(records)] if records else []
        if self._stage:
            parts.append(self._status(records))
        return Group(*parts)

    def _table(self, records: tuple[EpochRecord, ...]) -> Table:
        table = Table(box=None, pad_edge=False)
        rows = [figures(record, self._metric) for record in records]
        for name in rows[-1]:
            table.add_column(name, justify="left" if name == "solver" else "right", no_wrap=True)
        for row in rows:
            table.add_row(*row.values(), style=None if row is rows[-1] else "dim")
        return table

    def _status(self, records: tuple[EpochRecord, ...]) -> Table:
        cells: list[RenderableType] = [self._spinner.render(time.monotonic())]
        if records:
            name, value = distance(records[-1])
            cells.append(ProgressBar(total=1, completed=self._share_done(value), width=24))
            cells.append(Text(f"{name} {value:.1e}, stops at {self._tol:g}"))
        else:
            cells.append(Text(self._stage))
        line = Table.grid(padding=(0, 1))
        line.add_row(*cells, Text(f"{time.monotonic() - self._since:.0f} s", style="dim"))
        return line

    def _share_done(self, value: float) -> float:
        """In digits gained, since the methods gain them at a steady rate."""
        if value <= self._tol:
            return 1.0
        if not self._tol or not value < self._farthest < math.inf:
            return 0.0
        return math.log(self._farthest / value) / math.log(self._farthest / self._tol)

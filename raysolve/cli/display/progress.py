"""A fit's progress on standard error."""

import time

from raysolve.cli.display.terminal import say
from raysolve.tracking.records import EpochRecord

_EPOCHS_ALWAYS_SHOWN = 10


class ProgressDisplay:
    """Shows nothing."""

    def stage(self, text: str) -> None:
        """Tell what is being waited for."""

    def epoch(self, record: EpochRecord) -> None:
        """Tell of an epoch that has ended."""


class LineDisplay(ProgressDisplay):
    """For logs: the first epochs, and then at most one each second."""

    def __init__(self, tol: float, metric: str) -> None:
        self._tol, self._metric, self._last_shown = tol, metric, 0.0

    def stage(self, text: str) -> None:
        say(text)

    def epoch(self, record: EpochRecord) -> None:
        if record.epoch <= _EPOCHS_ALWAYS_SHOWN or time.monotonic() > self._last_shown + 1:
            self._last_shown = time.monotonic()
            cells = figures(record, self._metric)
            cells[distance(record)[0]] += f" (tol {self._tol:g})"
            say("  ".join(f"{name} {value}" for name, value in cells.items()))


def distance(record: EpochRecord) -> tuple[str, float]:
    """The name and the value of what must fall below the tolerance."""
    if record.gap is None:
        return "gradient", record.gradient_mapping or 0.0
    return "rel. gap", record.gap / record.objective if record.objective > 0 else record.gap


def figures(record: EpochRecord, metric: str) -> dict[str, str]:
    name, value = distance(record)
    cells = {
        "epoch": str(record.epoch),
        "solver": record.solver,
        "objective": f"{record.objective:#.9g}",
        name: f"{value:.1e}",
        "overlap": f"{record.overlap_mean:,.{int(record.overlap_mean < 100)}f}",
    }
    if metric in record.validation:
        cells[f"val. {metric}"] = f"{record.validation[metric]:#.5g}"
    return cells | {"time": f"{record.seconds:.1f} s"}

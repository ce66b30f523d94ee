"""A scaling study's tables, as cells of text for the terminal and the report."""

from collections.abc import Sequence
from dataclasses import dataclass

from raysolve.studies.scaling.measurements import DelayTrial, Projection, Spread, Timing

NOTHING = "-"


@dataclass(frozen=True)
class Table:
    """The first column and the last hold words, and the others numbers."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        grid = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*grid, strict=True)]
        lines = [self.title]
        for first, *numbers, last in grid:
            cells = map(str.rjust, numbers, widths[1:])
            lines.append("  ".join([first.ljust(widths[0]), *cells, last]).rstrip())
        return "\n".join(lines)


def timing_table(timings: Sequence[Timing], target: float) -> Table:
    columns = {
        "solver": map(solver_label, timings),
        "workers": (figure(row.workers, "d") for row in timings),
        "threads": (str(row.threads) for row in timings),
        "seconds (range)": (_spread(row.seconds) for row in timings),
        "s/pass": (figure(row.seconds_per_pass, ".2g") for row in timings),
        "speedup": (figure(row.speedup, ".2f") for row in timings),
        "in updates": (figure(row.update_speedup, ".2f") for row in timings),
        "max overlap": (f"{row.overlap_max:,.0f}" for row in timings),
        "": (_remark(row, "oversubscribed" if row.oversubscribed else "") for row in timings),
    }
    if not any(row.workers for row in timings):
        del columns["workers"]
    title = f"Time to a relative suboptimality of {target:g}"
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def delay_table(trials: Sequence[DelayTrial], target: float) -> Table:
    rows = [
        (
            row.solver,
            f"{row.delay:,}",
            _spread(row.updates, unit=1e6),
            figure(row.update_ratio, ".2f"),
            figure(row.last_step, ".2g"),
            _remark(row),
        )
        for row in trials
    ]
    header = "solver", "simulated overlap", "million updates (range)", "ratio", "last step", ""
    return Table(
        f"Simulated on one thread: updates to {target:g} with delayed writes", header, rows
    )


def projection_table(trials: Sequence[Projection], target: float) -> Table:
    columns = {
        "solver": map(solver_label, trials),
        "simulated threads": (str(row.threads) for row in trials),
        "million updates (range)": (_spread(row.updates, unit=1e6) for row in trials),
        "ratio": (figure(row.update_ratio, ".2f") for row in trials),
        "shared writes": (f"{row.shared_writes:.1f}" for row in trials),
        "serial share": (f"{row.serial_share:.1%}" for row in trials),
        "projected speedup": (figure(row.speedup, ".1f") for row in trials),
        "": map(_remark, trials),
    }
    title = f"Projection: updates to {target:g} with threads simulated on one core"
    return Table(title, list(columns), list(zip(*columns.values(), strict=True)))


def solver_label(row: Timing | DelayTrial | Projection) -> str:
    return row.solver if row.solver == row.method else f"{row.solver} ({row.method})"


def figure(value: float | None, style: str) -> str:
    return NOTHING if value is None else format(value, style)


def _spread(spread: Spread | None, unit: float = 1) -> str:
    if spread is None:
        return NOTHING
    return f"{spread.median / unit:.3g} ({spread.low / unit:.3g}-{spread.high / unit:.3g})"


def _remark(row: Timing | DelayTrial | Projection, other: str = "") -> str:
    course = row.curve.suboptimality
    miss = "" if row.reached else f"not reached: {min(course):.1e} in {len(course)} epochs"
    return "; ".join(filter(None, [miss, other]))

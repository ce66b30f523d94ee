"""A scaling study's charts, after figures 3, 5 and 6 of Leblond et al. (2018)."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from raysolve.studies.scaling.measurements import DelayTrial, Projection, Timing
from raysolve.tracking.charts import GUIDE, Chart, Line, LineStyle

_SUBOPTIMALITY = "relative suboptimality"


def timing_series(timings: Sequence[Timing]) -> dict[str, list[Timing]]:
    """The rows that one line joins: a solver's threads, or its workers of one size."""
    series = defaultdict(list)
    for row in timings:
        on_ray = f", {row.threads}-thread workers" if row.workers else ""
        series[row.solver + on_ray].append(row)
    return dict(series)


def scaling_charts(
    timings: Sequence[Timing],
    simulated: Sequence[DelayTrial],
    projected: Sequence[Projection],
    target: float,
) -> list[Chart]:
    series = timing_series(timings)
    names = dict.fromkeys([*series, *(row.solver for row in simulated)])
    names |= dict.fromkeys(row.solver for row in projected)
    colours = {name: number for number, name in enumerate(names)}
    charts = [
        *_against_cores(series, colours),
        *_convergence(series, colours),
        _against_delay(simulated, colours, target),
        _projection(projected, colours),
    ]
    return [chart for chart in charts if chart.has_data]


def _against_cores(series: dict[str, list[Timing]], colours: dict[str, int]) -> list[Chart]:
    def lines(value: Callable[[Timing], float | None], *, ranges: bool = False) -> list[Line]:
        found = []
        for name, rows in series.items():
            shown = [row for row in rows if value(row) is not None]
            line = Line(
                [row.cores for row in shown],
                [value(row) or 0.0 for row in shown],
                LineStyle.numbered(colours[name]),
                name if any(row.reached for row in rows) else f"{name} (target not reached)",
                [_speedup_range(row) for row in shown] if ranges else (),
                [row.oversubscribed for row in shown],
            )
            found.append(line)
        return found

    most = max((row.cores for rows in series.values() for row in rows), default=1)
    ideal = Line([1, most], [1, most], GUIDE, "ideal")
    speedups = [*lines(lambda row: row.speedup, ranges=True), ideal]
    in_updates = [*lines(lambda row: row.update_speedup), ideal]
    overlaps = lines(lambda row: row.overlap_max)
    return [
        Chart(
            "Speedup in running time",
            "cores",
            "against one thread",
            speedups,
            "counts",
            "from zero",
        ),
        Chart(
            "Speedup in updates", "cores", "against one thread", in_updates, "counts", "from zero"
        ),
        Chart("Overlap", "cores", "largest, in updates", overlaps, "counts", "from zero"),
    ]


def _speedup_range(row: Timing) -> tuple[float, float]:
    assert row.seconds
    assert row.speedup
    serial = row.speedup * row.seconds.median
    return serial / row.seconds.high, serial / row.seconds.low


def _convergence(series: dict[str, list[Timing]], colours: dict[str, int]) -> list[Chart]:
    """Each series on its fewest cores, dashed, and on the most that it really had."""
    by_time, by_updates = [], []
    for name, rows in series.items():
        most = ([row for row in rows if not row.oversubscribed] or rows)[-1]
        for row in dict.fromkeys([rows[0], most]):
            style = LineStyle.numbered(colours[name], dashes=int(row is not most))
            label = f"{name}, {row.cores} {'core' if row.cores == 1 else 'cores'}"
            curve = row.curve
            by_time.append(Line(curve.seconds, curve.suboptimality, style, label))
            if curve.updates[-1]:
                by_updates.append(Line(curve.updates, curve.suboptimality, style, label))
    return [
        Chart("Convergence in time", "seconds", _SUBOPTIMALITY, by_time, y_scale="log"),
        Chart("Convergence in updates", "updates", _SUBOPTIMALITY, by_updates, y_scale="log"),
    ]


def _against_delay(trials: Sequence[DelayTrial], colours: dict[str, int], target: float) -> Chart:
    lines = []
    for solver in dict.fromkeys(row.solver for row in trials):
        rows = [row for row in trials if row.solver == solver]
        spreads = {row.delay: row.updates for row in rows if row.updates}
        missed = [f"{row.delay:,}" for row in rows if not row.reached]
        where = f" at {', '.join(missed)}" if spreads else ""
        line = Line(
            list(spreads),
            [spread.median for spread in spreads.values()],
            LineStyle.numbered(colours[solver]),
            f"{solver} (target not reached{where})" if missed else solver,
            [(spread.low, spread.high) for spread in spreads.values()],
        )
        lines.append(line)
    y_label = f"updates to {target:g}"
    return Chart(
        "Simulated: the cost of overlap",
        "simulated overlap",
        y_label,
        lines,
        "log from zero",
        "from zero",
    )


def _projection(trials: Sequence[Projection], colours: dict[str, int]) -> Chart:
    lines = []
    for solver in dict.fromkeys(row.solver for row in trials):
        points = {
            row.threads: row.speedup for row in trials if row.solver == solver and row.speedup
        }
        lines.append(
            Line(list(points), list(points.values()), LineStyle.numbered(colours[solver]), solver)
        )
    most = max((row.threads for row in trials), default=1)
    lines.append(Line([1, most], [1, most], GUIDE, "ideal"))
    title = "Projection, without memory bandwidth"
    return Chart(
        title, "simulated threads", "speedup", lines if trials else [], "counts", "from zero"
    )

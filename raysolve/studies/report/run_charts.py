"""The charts that compare fits, epoch by epoch."""

import math
from collections import Counter
from collections.abc import Callable, Sequence

from raysolve.tracking.charts import Chart, Line, LineStyle, Scale
from raysolve.tracking.journal import LoggedRun
from raysolve.tracking.records import EpochRecord
from raysolve.tracking.scalars import rounding_of

Measure = Callable[[EpochRecord], float | None]

_AXES: dict[str, Measure] = {
    "seconds": lambda record: record.seconds,
    "passes": lambda record: record.passes,
    "updates": lambda record: record.updates or None,
    "epochs": lambda record: record.epoch,
}


def run_charts(runs: Sequence[LoggedRun]) -> dict[str, list[Chart]]:
    """Charts by section. The n-th run has the n-th style in all of them."""

    def chart(
        title: str, unit: str, measure: Measure, axis: str = "epochs", y_scale: Scale = "linear"
    ) -> Chart:
        lines = [
            _line(run, _AXES[axis], measure, LineStyle.numbered(k)) for k, run in enumerate(runs)
        ]
        x_scale: Scale = "counts" if axis == "epochs" else "linear"
        return Chart(title, axis, unit, lines, x_scale, y_scale)

    distances: list[tuple[str, str, Measure]] = [
        ("Suboptimality", "objective - optimum", lambda r: _positive(r.suboptimality, r)),
        ("Duality gap", "bound on objective - optimum", lambda r: _positive(r.gap, r)),
        ("Gradient mapping", "scaled norm", lambda r: r.gradient_mapping or None),
    ]
    records = [record for run in runs for record in run.history]
    metrics = dict.fromkeys(name for record in records for name in record.validation)
    metrics.pop("error_rate", None)  # the accuracy says the same
    sections = {
        "Convergence": [
            chart(f"{title} against {axis}", unit, measure, axis, "log")
            for title, unit, measure in distances
            for axis in ("seconds", "passes", "updates")
        ],
        "Asynchrony": [
            chart(
                "Largest overlap", "updates", lambda r: r.overlap_max or None, y_scale="from zero"
            ),
            chart("Mean overlap", "updates", lambda r: r.overlap_mean or None, y_scale="from zero"),
            _overlap_distribution(runs),
        ],
        "Model": [
            chart("Objective", "", lambda r: r.objective),
            chart("Nonzero coefficients", "", lambda r: r.nonzeros),
            *(chart(f"Validation {name}", "", _metric(name)) for name in metrics),
        ],
        "Cluster": [
            chart("Compute, mean over workers", "seconds", _on_ray(lambda r: r.compute_seconds)),
            chart("Wait, mean over workers", "seconds", _on_ray(lambda r: r.wait_seconds)),
            chart("Moved so far", "bytes", lambda r: r.bytes_moved or None),
        ],
    }
    shown = {name: [one for one in charts if one.has_data] for name, charts in sections.items()}
    return {name: charts for name, charts in shown.items() if charts}


def _line(run: LoggedRun, across: Measure, up: Measure, style: LineStyle) -> Line:
    pairs = ((across(record), up(record)) for record in run.history)
    points = [(x, y) for x, y in pairs if x is not None and y is not None and math.isfinite(y)]
    return Line([x for x, _ in points], [y for _, y in points], style)


def _positive(distance: float | None, record: EpochRecord) -> float | None:
    if distance is None or not record.objective:
        return None
    return max(distance, rounding_of(record.objective))


def _metric(name: str) -> Measure:
    return lambda record: record.validation.get(name)


def _on_ray(times: Callable[[EpochRecord], Sequence[float]]) -> Measure:
    return lambda r: sum(times(r)) / len(times(r)) if r.bytes_moved and times(r) else None


def _overlap_distribution(runs: Sequence[LoggedRun]) -> Chart:
    lines = []
    for number, run in enumerate(runs):
        counts: Counter[float] = Counter()
        if run.settings.get("n_threads") != 1:
            for record in run.history:
                counts.update(dict(record.overlap_histogram))
        edges, total = sorted(counts), counts.total()
        shares = [100 * counts[edge] / total for edge in edges]
        lines.append(Line(edges, shares, LineStyle.numbered(number)))
    return Chart("Histogram of overlap", "overlap, up to", "% of samples", lines, "log from zero")

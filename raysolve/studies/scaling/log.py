"""A scaling study in TensorBoard. Its steps are cores, or simulated threads or overlap."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing

from raysolve.data.storage import Location
from raysolve.studies.scaling.charts import timing_series
from raysolve.studies.scaling.measurements import DelayTrial, Projection, Timing
from raysolve.studies.scaling.result import Scaling, write_scaling
from raysolve.tracking.events import EventFile
from raysolve.tracking.folder import STUDY, STUDY_FITS, set_aside
from raysolve.tracking.journal import LoggedRun
from raysolve.tracking.records import RunInfo
from raysolve.tracking.tensorboard import TensorBoardSink

_Point = tuple[int, Mapping[str, float | None]]


def log_scaling(study: Scaling, fits: Mapping[str, LoggedRun], folder: Location) -> None:
    try:
        _log_charts(study, folder)
    except OSError as error:
        message = f"Cannot log to {folder} ({error.strerror or error})."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
        return
    for name, fit in fits.items():
        sink = TensorBoardSink(folder / STUDY_FITS / _folder_name(name))
        sink.start(RunInfo(fit.settings, 0.0, fit.history))
        sink.close(bool(fit.converged))
        if sink.failed:
            break


def _log_charts(study: Scaling, folder: Location) -> None:
    """The folder gets the fastest setting for each count; several series get a subfolder each."""
    series = timing_series(study.timings)
    delayed = list(dict.fromkeys(row.solver for row in study.simulated))
    fastest = _fastest_for_each_count(study.timings)
    projected = list(dict.fromkeys(row.solver for row in study.projected))
    points = [*map(_timing_point, fastest), *_delay_points(study.simulated, delayed[:1])]
    _write(folder, [*points, *_projection_points(study.projected, projected[:1])])
    write_scaling(study, folder / STUDY)
    if len(series) > 1:
        for name, rows in series.items():
            _write(folder / _folder_name(name), map(_timing_point, rows))
    if len(delayed) > 1:
        for solver in delayed:
            _write(folder / f"{solver}-simulated", _delay_points(study.simulated, [solver]))
    if len(projected) > 1:
        for solver in projected:
            _write(folder / f"{solver}-projected", _projection_points(study.projected, [solver]))


def _folder_name(label: str) -> str:
    return "-".join(label.replace(",", "").split())


def _fastest_for_each_count(timings: Sequence[Timing]) -> list[Timing]:
    ranked = sorted(timings, key=lambda row: -row.seconds.median if row.seconds else -float("inf"))
    return sorted({row.cores: row for row in ranked}.values(), key=lambda row: row.cores)


def _timing_point(row: Timing) -> _Point:
    return row.cores, {
        "scaling/speedup": row.speedup,
        "scaling/update_speedup": row.update_speedup,
        "scaling/seconds": row.seconds.median if row.seconds else None,
        "scaling/overlap_max": row.overlap_max,
        "scaling/overlap_mean": row.overlap_mean,
        "scaling/oversubscribed": row.oversubscribed,
    }


def _delay_points(trials: Sequence[DelayTrial], solvers: Sequence[str]) -> list[_Point]:
    return [
        (row.delay, {"simulated/updates": row.updates.median, "simulated/ratio": row.update_ratio})
        for row in trials
        if row.solver in solvers and row.updates
    ]


def _projection_points(trials: Sequence[Projection], solvers: Sequence[str]) -> list[_Point]:
    names = "speedup", "update_ratio", "shared_writes"
    return [
        (row.threads, {f"projected/{name}": getattr(row, name) for name in names})
        for row in trials
        if row.solver in solvers
    ]


def _write(folder: Location, points: Iterable[_Point]) -> None:
    set_aside(folder)
    with closing(EventFile(folder)) as events:
        for step, values in points:
            known = {tag: float(value) for tag, value in values.items() if value is not None}
            events.add_scalars(known, step)

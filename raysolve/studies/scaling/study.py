"""`raysolve.scale`"""

import inspect
import os
import statistics
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from raysolve import checks
from raysolve.api.inputs import in_memory
from raysolve.api.optimum import find_optimum
from raysolve.api.options import checked_fit_options, checked_loss
from raysolve.api.planning import open_fit
from raysolve.api.solve import solve
from raysolve.data import Dataset, RowValues
from raysolve.data.storage import Location
from raysolve.errors import ConvergenceWarning, InputError
from raysolve.model.result import Result
from raysolve.options import declared
from raysolve.solvers import SOLVERS
from raysolve.solvers.settings import Settings
from raysolve.studies.scaling.projection import serial_share
from raysolve.studies.scaling.repeats import RepeatedFit, Setting
from raysolve.studies.scaling.result import Scaling
from raysolve.threads import machine_cores
from raysolve.tracking.folder import checked_folder

_DELAYS = 0, 1, 3, 10, 30, 100, 300, 1000
_SIMULATED_THREADS = 1, 2, 4, 8, 16, 32, 64
_MAX_EPOCHS = 200
_NEARLY_ZERO = 1e-12
_INSTEAD = {
    "n_threads": "threads",
    "n_workers": "workers",
    "tol": "target",
    "simulated_delay": "delays",
}
_WOULD_DISTORT = "validation", "early_stopping", "checkpoint_dir", "callback"


def scale(
    X: Any,
    y: ArrayLike | None = None,
    *,
    threads: int | Sequence[int] | None = None,
    workers: int | Sequence[int] | None = None,
    solver: str | Sequence[str] = "auto",
    target: float = 1e-6,
    repeats: int = 3,
    delays: bool | Sequence[int] | None = None,
    simulated_threads: bool | int | Sequence[int] | None = None,
    optimum: float | Literal["auto"] | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: Callable[[str], object] | None = None,
    **options: Any,
) -> Scaling:
    """Measure what more cores buy: the time to a target suboptimality, for each setting.

    Parameters
    ----------
    X, y
        As for `solve`. Files are read once, into this process, before the timing starts.
    threads : int or list of int, optional
        By default 1, 2, 4, ... up to all of our cores. One thread is always timed, as the
        baseline, unless the list is empty.
    workers : int or list of int, optional
        Also time so many Ray workers, with each of the given `threads`, or else with one.
    solver : str or list of str
    target : float
        A fit ends when ``(objective - optimum) / optimum`` is this small.
    repeats : int
        The settings take turns, after a warm-up. Repeat r has the seed ``seed + r``.
    delays : True or list of int, optional
        Also simulate these overlaps on one thread, and count the updates to the target. True
        means 0 to 1,000. It uses those of the solvers that can be delayed, or else asaga.
    simulated_threads : True or list of int, optional
        Also run so many threads in lockstep on one core, count their updates, and project the
        speedup from that and the measured serial share. True means 1 to 64.
    optimum : float, optional
        By default it comes from a high-accuracy fit.
    log_dir : path or URI, optional
        Where to write the study, and each setting's median fit, for TensorBoard and `report`.
    progress : callable, optional
        Called with a line of text before each fit.
    **options
        Passed to `solve`. `max_epochs` is 200 and `seed` is 0 unless they are given.

    Returns
    -------
    Scaling
    """
    target = checks.number("target", target, positive=True)
    repeats = checks.count("repeats", repeats)
    if optimum not in (None, "auto"):
        optimum = checks.number("optimum", optimum, positive=True)
    folder = None if log_dir is None else checked_folder(log_dir)
    if progress is not None:
        checks.function("progress", progress)
    solvers = _checked_solvers(solver)
    settings = [*_timed(solvers, threads, workers), *_simulated(solvers, delays)]
    settings += _in_lockstep(solvers, simulated_threads)
    if not settings:
        raise InputError(
            "there is nothing to measure: give threads or delays, or simulated_threads"
        )
    problem = _LoadedProblem(X, y, _checked_options(options), target, progress or (lambda _: None))

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        problem.warm_up(settings)
        notes: list[str] = []
        if not isinstance(optimum, float):
            optimum, notes = problem.optimum_and_notes()
        repeated = {setting: RepeatedFit(setting, optimum, target) for setting in settings}
        for repeat in range(repeats):
            for fits in repeated.values():
                if fits.reached:
                    problem.run_repeat(fits, repeat, repeats)
        shares = {
            setting.solver: problem.serial_share(fits.method, setting.solver, repeats)
            for setting, fits in repeated.items()
            if setting.simulated_threads == 1
        }

    study = _study(repeated, shares, target, optimum, notes)
    if folder:
        _log(study, repeated.values(), folder)
    return study


class _LoadedProblem:
    """One problem, in memory, and the fits that are run on it."""

    def __init__(
        self, X: Any, y: Any, options: dict[str, Any], target: float, say: Callable[[str], object]
    ) -> None:
        loss = checked_loss(options)
        given = RowValues(y, options.pop("sample_weight", None), options.pop("offset", None))
        X, (y, weights, offsets), encoder = in_memory(X, given, loss, None)
        X = Dataset(X, None, None, encoder) if encoder else X  # `init` is matched by its names
        self._cluster = options.pop("cluster", None)
        self._seed = checks.count("seed", options.pop("seed", None) or 0, least=0)
        self._method: dict[str, Any] = {"max_epochs": _MAX_EPOCHS}
        self._method |= {
            name: options.pop(name) for name in declared(Settings).keys() & options.keys()
        }
        self._data, self._problem = (X, y), {"sample_weight": weights, "offset": offsets, **options}
        self._target, self._say = target, say
        self._has_gap = True

    def warm_up(self, settings: Sequence[Setting]) -> None:
        """Compile, start Ray, and refuse a setting that cannot run before others take time."""
        for setting in settings:
            if setting.is_timed or setting == setting.baseline:
                self._say(f"warming up {setting}")
                self._has_gap = self._fit(setting, max_epochs=2).gap is not None

    def optimum_and_notes(self) -> tuple[float, list[str]]:
        """The best objective, and a note if it is not certain enough for the target."""
        self._say("finding the optimum")
        X, y = self._data
        with open_fit(X, y, checked_fit_options(self._problem)) as fit:
            best = find_optimum(fit, min(1e-10, self._target / 1000), self._seed)
        spread = 1.0 if fit.task.loss.classifies else np.var(np.asarray(y, float))
        if best.objective <= _NEARLY_ZERO * spread:
            raise InputError("the optimum is zero, so nothing is relative to it; add a penalty")
        if best.gap is None:
            return best.objective, [f"No duality gap certifies the optimum. {best.message}"]
        if (relative_gap := best.gap / best.objective) > self._target / 10:
            return best.objective, [
                f"The optimum is certain only to a relative {relative_gap:.1e}."
            ]
        return best.objective, []

    def run_repeat(self, fits: RepeatedFit, repeat: int, repeats: int) -> None:
        self._say(f"{fits.setting}: repeat {repeat + 1} of {repeats}")
        # A gap within the target implies it. A small gradient mapping implies nothing.
        tol = self._target / (1 + self._target) if self._has_gap else 1e-14
        stopping = {"optimum": fits.optimum, "callback": fits.stop_at_target}
        fits.add(self._fit(fits.setting, tol=tol, seed=self._seed + repeat, **stopping))

    def serial_share(self, method: str, asked_for: str, repeats: int) -> float:
        """Of the method that the simulation ran."""
        self._say(f"measuring the serial share of {method}")
        arguments = self._problem | self._method | {"solver": method, "tol": self._target}
        if asked_for == "auto" and "accelerate" in SOLVERS[method].support.settings:
            arguments.setdefault("accelerate", True)
        X, y = self._data
        # The first may have to compile.
        return statistics.median([serial_share(X, y, arguments) for _ in range(1 + repeats)][1:])

    def _fit(self, setting: Setting, **extra: Any) -> Result:
        cluster = self._cluster if setting.n_workers else None
        X, y = self._data
        return solve(
            X,
            y,
            **self._problem,
            **self._method | extra,
            **setting._asdict(),
            cluster=cluster,
        )


def _checked_options(options: dict[str, Any]) -> dict[str, Any]:
    for name, value in options.items():
        checks.choice("option", name, list(inspect.signature(solve).parameters)[2:])
        if value is not None and name in _INSTEAD:
            raise InputError(f"scale sets {name} itself; use {_INSTEAD[name]}")
        if value is not None and name in _WOULD_DISTORT:
            raise InputError(f"scale takes no {name}, since it would change the timings")
    refused = {*_INSTEAD, *_WOULD_DISTORT}
    return {name: value for name, value in options.items() if name not in refused}


def _checked_solvers(solver: Any) -> list[str]:
    names = [checks.choice("solver", name, ["auto", *SOLVERS]) for name in _listed(solver)]
    return list(dict.fromkeys(names))


def _counts(name: str, values: Any, least: int = 1) -> list[int]:
    return sorted({checks.count(name, value, least=least) for value in _listed(values)})


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _timed(solvers: Sequence[str], threads: Any, workers: Any) -> list[Setting]:
    if threads is None:
        cores = machine_cores()
        here, on_each_worker = [cores, *(2**k for k in range(cores.bit_length()))], [1]
    else:
        here = _counts("threads", threads)
        on_each_worker = here or [1]
    worker_counts = [] if workers is None else _counts("workers", workers)
    sizes: list[tuple[int, int | None]] = [(count, None) for count in sorted({1, *here})]
    sizes += [(count, n_workers) for count in on_each_worker for n_workers in worker_counts]
    return [Setting(name, *size) for name in solvers for size in sizes if here or worker_counts]


def _simulated(solvers: Sequence[str], delays: Any) -> list[Setting]:
    if delays is None or delays is False:
        return []
    counts = _counts("delays", _DELAYS if delays is True else delays, least=0)
    able = [name for name in SOLVERS if "simulated_delay" in SOLVERS[name].support.settings]
    chosen = [name for name in solvers if name in able] or ["asaga"]
    with_none = sorted({0, *counts}) if counts else []
    return [Setting(name, simulated_delay=delay) for name in chosen for delay in with_none]


def _in_lockstep(solvers: Sequence[str], threads: Any) -> list[Setting]:
    if threads is None or threads is False:
        return []
    counts = _counts("simulated_threads", _SIMULATED_THREADS if threads is True else threads)
    able = [name for name in SOLVERS if "simulated_threads" in SOLVERS[name].support.settings]
    chosen = [name for name in solvers if name in ("auto", *able)] or ["asaga"]
    with_one = sorted({1, *counts}) if counts else []
    return [Setting(name, simulated_threads=count) for name in chosen for count in with_one]


def _study(
    repeated: dict[Setting, RepeatedFit],
    serial_shares: dict[str, float],
    target: float,
    optimum: float,
    notes: list[str],
) -> Scaling:
    timings, simulated, projected = [], [], []
    for setting, fits in repeated.items():
        baseline = repeated[setting.baseline]
        if setting.is_timed:
            timings.append(fits.timing(baseline, _oversubscribed(setting)))
        elif setting.simulated_threads:
            projected.append(fits.projection(baseline, serial_shares[setting.solver]))
        else:
            simulated.append(fits.delay_trial(baseline))
    if projected:
        notes.append(
            "The projection is no measurement. It leaves out memory bandwidth, and the time that "
            "writes to shared cache lines take."
        )
    if any(row.workers for row in timings):
        notes.append("Times with workers include starting their processes; s/pass does not.")
    return Scaling(
        target=target,
        optimum=optimum,
        cores=machine_cores(),
        timings=tuple(timings),
        simulated=tuple(simulated),
        projected=tuple(projected),
        notes=tuple(notes),
    )


def _oversubscribed(setting: Setting) -> bool:
    if setting.n_workers:
        from raysolve.cluster.connection.runtime import is_embedded

        if not is_embedded():  # any other Ray runs a fit only on cores that it has reserved
            return False
    return setting.cores > machine_cores()


def _log(study: Scaling, repeated: Iterable[RepeatedFit], folder: Location) -> None:
    """After the timing, so that logging is no part of it."""
    from raysolve.studies.scaling.log import log_scaling  # loads tensorboardX

    log_scaling(study, {str(fits.setting): fits.logged() for fits in repeated}, folder)

"""Fits that stop at a target suboptimality, and the figures that their repeats give."""

import math
import statistics
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from raysolve.model.result import Result
from raysolve.studies.scaling.measurements import Curve, DelayTrial, Projection, Spread, Timing
from raysolve.studies.scaling.projection import projected_speedup
from raysolve.tracking.journal import LoggedRun
from raysolve.tracking.records import EpochRecord
from raysolve.tracking.scalars import rounding_of


class Setting(NamedTuple):
    """Arguments of `solve`."""

    solver: str
    n_threads: int = 1
    n_workers: int | None = None
    simulated_delay: int | None = None
    simulated_threads: int | None = None

    @property
    def is_timed(self) -> bool:
        return self.simulated_delay is None and self.simulated_threads is None

    @property
    def cores(self) -> int:
        return self.n_threads * (self.n_workers or 1)

    @property
    def baseline(self) -> "Setting":
        """One thread runs the serial kernel, with plain stores, whatever `sharing` says."""
        if self.simulated_threads:
            return Setting(self.solver, simulated_threads=1)
        return Setting(self.solver, simulated_delay=None if self.simulated_delay is None else 0)

    def __str__(self) -> str:
        if self.simulated_delay is not None:
            return f"{self.solver}, simulated delay {self.simulated_delay}"
        if self.simulated_threads:
            return f"{self.solver}, {_counted(self.simulated_threads, 'simulated thread')}"
        workers = f"{_counted(self.n_workers, 'worker')}, " if self.n_workers else ""
        return f"{self.solver}, {workers}{_counted(self.n_threads, 'thread')}"


class TimedFit(NamedTuple):
    """One fit, without its model."""

    settings: dict[str, Any]
    history: list[EpochRecord]
    curve: Curve
    seconds: float  # to the target; infinite if it was missed
    updates: float


@dataclass
class RepeatedFit:
    """The repeats of one setting."""

    setting: Setting
    optimum: float
    target: float
    fits: list[TimedFit] = field(default_factory=list)

    def stop_at_target(self, record: EpochRecord) -> None:
        if self._distance(record) <= self.target:
            raise StopIteration

    def add(self, result: Result) -> None:
        history = result.history
        curve = Curve(
            tuple(record.seconds for record in history),
            tuple(record.updates for record in history),
            tuple(map(self._distance, history)),
        )
        self.fits.append(TimedFit(result.settings, history, curve, *arrival(curve, self.target)))

    @property
    def reached(self) -> bool:
        return all(math.isfinite(fit.seconds) for fit in self.fits)

    @property
    def typical(self) -> TimedFit:
        """The median repeat, or the one that missed the target."""
        timed = self.setting.is_timed
        ranked = sorted(self.fits, key=lambda one: one.seconds if timed else one.updates)
        return ranked[len(ranked) // 2 if self.reached else -1]

    @property
    def method(self) -> str:
        return self.typical.history[-1].solver

    @property
    def seconds(self) -> Spread | None:
        return Spread._of([one.seconds for one in self.fits]) if self.reached else None

    @property
    def updates(self) -> Spread | None:
        # The count stands still once `auto` has handed over to a method that makes no updates.
        counts = [0, *self.typical.curve.updates]
        if self.reached and counts[-1] > counts[-2]:
            return Spread._of([one.updates for one in self.fits])
        return None

    def timing(self, serial: "RepeatedFit", oversubscribed: bool) -> Timing:
        setting = self.setting
        records = [record for fit in self.fits for record in fit.history]
        update_efficiency = (
            _ratio(serial.updates, self.updates) if serial.method == self.method else None
        )
        return Timing(
            **self._common(),
            threads=setting.n_threads,
            workers=setting.n_workers,
            cores=setting.cores,
            oversubscribed=oversubscribed,
            seconds=self.seconds,
            seconds_per_pass=self._seconds_per_pass(),
            speedup=_ratio(serial.seconds, self.seconds),
            update_speedup=update_efficiency and setting.cores * update_efficiency,
            overlap_mean=statistics.fmean(record.overlap_mean for record in records),
            overlap_max=max(record.overlap_max for record in records),
        )

    def delay_trial(self, undelayed: "RepeatedFit") -> DelayTrial:
        return DelayTrial(
            **self._common(),
            delay=self.setting.simulated_delay or 0,
            update_ratio=_ratio(self.updates, undelayed.updates),
            last_step=self.typical.history[-1].step_size,
        )

    def projection(self, serial: "RepeatedFit", serial_share: float) -> Projection:
        threads, last = self.setting.simulated_threads or 1, self.typical.history[-1]
        ratio = _ratio(self.updates, serial.updates)
        return Projection(
            **self._common(),
            threads=threads,
            update_ratio=ratio,
            shared_writes=(last.shared_writes or 0) / max(1, last.updates),
            serial_share=serial_share,
            speedup=ratio and projected_speedup(threads, serial_share, ratio),
        )

    def logged(self) -> LoggedRun:
        return LoggedRun(self.typical.settings, tuple(self.typical.history), self.reached)

    def _common(self) -> dict[str, Any]:
        return {
            "solver": self.setting.solver,
            "method": self.method,
            "repeats": len(self.fits),
            "reached": self.reached,
            "updates": self.updates,
            "curve": self.typical.curve,
        }

    def _seconds_per_pass(self) -> float | None:
        ends = [(fit.history[0], fit.history[-1]) for fit in self.fits]
        rates = [
            (b.seconds - a.seconds) / (b.passes - a.passes) for a, b in ends if b.passes > a.passes
        ]
        return statistics.median(rates) if rates else None

    def _distance(self, record: EpochRecord) -> float:
        return max(record.objective - self.optimum, rounding_of(self.optimum)) / self.optimum


def arrival(curve: Curve, target: float) -> tuple[float, float]:
    """The seconds and updates at which the curve, straight on a log axis, meets the target.

    Whole epochs would be too coarse: many fits take only five.
    """
    for epoch, after in enumerate(curve.suboptimality):
        if after <= target:
            if epoch == 0:
                return curve.seconds[0], curve.updates[0]
            overshoot = math.log(target / after) / math.log(curve.suboptimality[epoch - 1] / after)
            seconds, updates = (
                axis[epoch] - overshoot * (axis[epoch] - axis[epoch - 1])
                for axis in (curve.seconds, curve.updates)
            )
            return seconds, updates
    return math.inf, math.inf


def _ratio(top: Spread | None, bottom: Spread | None) -> float | None:
    return top.median / bottom.median if top and bottom else None


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"

"""The rows of a scaling study."""

import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self


@dataclass(frozen=True)
class Spread:
    """A figure over the repeats."""

    median: float
    low: float
    high: float

    @classmethod
    def _of(cls, values: Sequence[float]) -> Self:
        return cls(statistics.median(values), min(values), max(values))


@dataclass(frozen=True)
class Curve:
    """One fit, epoch by epoch. The suboptimality is relative."""

    seconds: tuple[float, ...]
    updates: tuple[int, ...]
    suboptimality: tuple[float, ...]


@dataclass(frozen=True, kw_only=True)
class _Measurement:
    solver: str  # as it was asked for
    method: str  # the one that ran the last epoch
    repeats: int  # a setting that misses the target is not tried again
    reached: bool  # in every repeat
    updates: Spread | None  # to the target; None if it was missed, or the method makes none
    curve: Curve = field(repr=False)  # of the median repeat, or of the one that missed

    @classmethod
    def _from_json(cls, stored: Mapping[str, Any]) -> Self:
        values = dict(stored)
        for name in "seconds", "updates":
            if values.get(name):
                values[name] = Spread(**values[name])
        values["curve"] = Curve(**{name: tuple(v) for name, v in values["curve"].items()})
        return cls(**values)


@dataclass(frozen=True, kw_only=True)
class Timing(_Measurement):
    """A solver on real threads and workers. Its speedups are against itself on one thread."""

    threads: int  # for each worker
    workers: int | None  # None: in the caller's process
    cores: int
    oversubscribed: bool
    seconds: Spread | None  # to the target, from the call
    seconds_per_pass: float | None  # after the first epoch, so without the set-up
    speedup: float | None
    update_speedup: float | None  # cores * serial updates / updates
    overlap_mean: float
    overlap_max: float


@dataclass(frozen=True, kw_only=True)
class DelayTrial(_Measurement):
    """A solver on one thread, whose writes were made to land `delay` updates late."""

    delay: int
    update_ratio: float | None  # to the updates with no delay
    last_step: float | None  # a step that diverges is shortened


@dataclass(frozen=True, kw_only=True)
class Projection(_Measurement):
    """A solver on threads that were simulated in lockstep, and the speedup that this suggests."""

    threads: int
    update_ratio: float | None  # to the updates of one thread
    shared_writes: float  # to cache lines, for each update
    serial_share: float  # of a real fit on one thread
    speedup: float | None  # projected; it leaves out memory bandwidth and the cost of those writes

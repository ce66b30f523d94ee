"""What a fit reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol


@dataclass(frozen=True, kw_only=True)
class EpochRecord:
    """The state of a fit at the end of one epoch. Counts and times are totals so far, unless noted.

    Attributes
    ----------
    epoch
        Counted from 1.
    solver, step_size
        The method that ran this epoch, and its step if it has one.
    seconds
        Wall time since the fit was called.
    updates, passes
        Stochastic updates, and all work on the matrix in units of one full gradient.
    objective, nonzeros
        The objective, and how many coefficients are not zero.
    gap
        The duality gap, which bounds ``objective - optimum``; None if the problem has no dual.
    gradient_mapping
        The scaled norm that replaces the gap in the stop test where there is none.
    suboptimality
        ``objective - optimum``, if an optimum was given.
    overlap_mean, overlap_max
        In this epoch, other threads' updates that an update did not see; 0 on one thread.
    overlap_histogram
        In this epoch, pairs of a bin's upper edge and its number of samples.
    validation
        Metrics on the validation set, by name.
    compute_seconds, wait_seconds
        In this epoch, for each worker.
    rounds, bytes_moved, restarts
        The coordinator's waits for all workers, the bytes sent, and recoveries from a failure.
    shared_writes
        With `simulated_threads`, writes to cache lines that other threads use; otherwise None.
    """

    epoch: int
    solver: str
    step_size: float | None = None
    seconds: float = 0.0
    updates: int = 0
    passes: float = 0.0
    objective: float
    nonzeros: int = 0
    gap: float | None = None
    gradient_mapping: float | None = None
    suboptimality: float | None = None
    overlap_mean: float = 0.0
    overlap_max: float = 0.0
    overlap_histogram: tuple[tuple[float, int], ...] = ()
    validation: Mapping[str, float] = field(default_factory=dict)
    compute_seconds: tuple[float, ...] = ()
    wait_seconds: tuple[float, ...] = ()
    rounds: int = 0
    bytes_moved: int = 0
    restarts: int = 0
    shared_writes: int | None = None

    def _to_json(self) -> dict[str, Any]:
        """A field that the first format lacks is stored only if it has a value."""
        stored = vars(self).copy()
        if self.shared_writes is None:
            stored.pop("shared_writes", None)
        return stored

    @classmethod
    def _from_json(cls, stored: Mapping[str, Any]) -> "EpochRecord":
        """The inverse of `_to_json` followed by a trip through JSON."""
        return cls(**{name: _tupled(value) for name, value in stored.items()})


def _tupled(value: Any) -> Any:
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def with_suboptimality(history: Sequence[EpochRecord]) -> Sequence[EpochRecord]:
    """For a converged fit that was given no optimum: measure from its own last bound instead."""
    if not history or history[-1].gap is None or history[-1].suboptimality is not None:
        return history
    last, gap = history[-1].objective, history[-1].gap
    return [replace(each, suboptimality=each.objective - last + gap) for each in history]


@dataclass(frozen=True)
class RunInfo:
    """What is known of a fit when its first epoch starts."""

    settings: Mapping[str, bool | int | float | str | None]  # the same keys in every run
    overlap_limit: float  # up to which the theory promises a linear speedup
    history: tuple[EpochRecord, ...] = ()  # the epochs before a resume


class Sink(Protocol):
    """Somewhere that a fit's records go. It is called in the process that called `solve`."""

    def start(self, info: RunInfo) -> None: ...

    def write(self, record: EpochRecord) -> None: ...

    def close(self, converged: bool) -> None:
        """Called once, however the fit ends, and even if `start` never was."""

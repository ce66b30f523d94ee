"""A tally of the work that workers have done."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.updates import clock


@dataclass
class Activity:
    updates: int = 0
    entries: float = 0.0  # matrix entries that went through both a product and a transposed one
    overlap_total: float = 0.0
    overlap_max: float = 0.0
    overlap_histogram: Array = field(default_factory=lambda: np.zeros(clock.BINS, np.int64))
    shared_writes: int = 0  # to cache lines; counted only in a simulation

    @classmethod
    def from_ledger(cls, ledger: Array, entries_per_update: float) -> Self:
        return cls(
            int(ledger[clock.UPDATES]),
            float(ledger[clock.UPDATES] * entries_per_update),
            float(ledger[clock.TOTAL]),
            float(ledger[clock.LARGEST]),
            ledger[clock.HISTOGRAM : clock.HISTOGRAM + clock.BINS].astype(np.int64),
        )

    @property
    def overlap_mean(self) -> float:
        return self.overlap_total / max(1, int(self.overlap_histogram.sum()))

    @property
    def overlap_bins(self) -> tuple[tuple[float, int], ...]:
        """The upper edge and the count of each bin that is not empty."""
        bins = np.flatnonzero(self.overlap_histogram).tolist()
        return tuple((2 ** ((b + 1) / 2) - 1, int(self.overlap_histogram[b])) for b in bins)

    def __add__(self, other: "Activity") -> "Activity":
        return Activity(
            self.updates + other.updates,
            self.entries + other.entries,
            self.overlap_total + other.overlap_total,
            max(self.overlap_max, other.overlap_max),
            self.overlap_histogram + other.overlap_histogram,
            self.shared_writes + other.shared_writes,
        )

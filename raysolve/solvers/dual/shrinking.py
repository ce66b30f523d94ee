"""Passes over only the rows near a kink (Hsieh et al., 2008).

A row that lies well to one side has its dual variable at a bound, and an update would leave it
there. So it rests until the next whole pass.
"""

import math
from collections.abc import Iterator

import numpy as np

from raysolve.jit import Array
from raysolve.solvers.dual.forecast import Forecast

_RESTING = 4  # a row's distance from the kink, over the mean part of the gap that one holds
# These passes end once they leave this share of the gap, or have cost as much as so many whole
# ones. Starting one costs about as much as so many rows.
_GAIN, _WORK, _OVERHEAD = 0.01, 15, 100
# A step takes its row's margin all the way to the kink. While centres move or threads collide, that
# can keep a large gap from falling, and then steps are shortened.
_LARGE, _DAMPING, _MOST_DAMPING = 1e-3, 1.4, 4.0


class Shrinking:
    def __init__(self) -> None:
        self.damping = 1.0
        self._first_gap = self._last_gap = math.inf

    def live_rows(self, slacks: Array, forecast: Forecast, target: float) -> Iterator[Array]:
        """The rows for each pass after a whole one. Passes keep `slacks` and `forecast` current."""
        gap = forecast.estimate
        if gap > max(self._last_gap / 2, _LARGE * self._first_gap):
            self.damping = min(self.damping * _DAMPING, _MOST_DAMPING)
        self._first_gap, self._last_gap = (
            gap if self._last_gap == math.inf else self._first_gap,
            gap,
        )
        rows, budget = np.arange(slacks.size, dtype=np.uint32), _WORK * slacks.size
        while forecast.estimate > max(_GAIN * gap, target / 3) and budget > 0:
            own = slacks[rows]
            rows = rows[own > -_RESTING * own[own > 0].mean()]
            budget -= rows.size + _OVERHEAD
            yield rows

"""Judging a fit's course from its objectives and errors so far."""

import math
from typing import NamedTuple

# Epochs above the best objective, in a row, that suggest too long a step.
_PLATEAU = 5
# `auto` gives a method this many passes to show its rate, and then looks this far ahead.
_TRIAL_PASSES, _TOO_MANY_PASSES = 30, 400


class _Mark(NamedTuple):
    passes: float
    value: float  # this and the error are the best so far
    error: float


class ConvergenceMonitor:
    def __init__(self, value: float) -> None:
        self._best_value, self._bound, self._best_error = value, 0.0, math.inf
        self._above_best = self.idle_epochs = 0
        self._course: list[_Mark] = []

    def note(self, value: float, bound: float, error: float, passes: float) -> None:
        """`error` is the relative gap, or what stands in for it."""
        gained = (
            value < self._best_value * (1 - 1e-14)
            or bound > self._bound * (1 + 1e-14)
            or error < 0.99 * self._best_error
        )
        self._bound = bound
        self.idle_epochs = 0 if gained else self.idle_epochs + 1
        self._above_best = self._above_best + 1 if value > self._best_value * (1 + 1e-13) else 0
        self._best_value = min(self._best_value, value)
        self._best_error = min(self._best_error, error)
        self._course.append(_Mark(passes, self._best_value, self._best_error))

    @property
    def on_plateau(self) -> bool:
        return self._above_best > 0 and self._above_best % _PLATEAU == 0

    def too_slow_for(self, tol: float) -> bool:
        """Whether the recent rate would take too many more passes to reach the tolerance."""
        span, now = len(self._course) - 1, self._course[-1]
        if span < 4 or now.passes - self._course[0].passes < _TRIAL_PASSES:
            return False
        first, second = self._course[span - 2 * (span // 4)], self._course[span - span // 4]
        # An L1 gap can sit still while the objective falls fast, and then follows at half its rate.
        rate = max(
            _decay(first.error, now.error),
            _decay(first.value - second.value, second.value - now.value),
        ) / (now.passes - first.passes)
        return math.log(max(now.error, 1e-14) / max(tol, 1e-14)) > rate * _TOO_MANY_PASSES


def _decay(before: float, after: float) -> float:
    return math.log(before / after) if 0 < after < before < math.inf else 0.0

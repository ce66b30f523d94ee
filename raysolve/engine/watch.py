"""Judging a fit's course from its objectives and errors so far."""

import math

# Epochs above the best objective, in a row, that suggest too long a step.
_PLATEAU = 5
# `auto` gives a method this many passes to show its rate, and then looks this far ahead.
_TRIAL_PASSES, _TOO_MANY_PASSES = 30, 400


class Watch:
    def __init__(self, value: float) -> None:
        self._best_value, self._bound, self._best_error = value, 0.0, math.inf
        self._above_best = self.idle_epochs = 0
        self._course: list[tuple[float, float]] = []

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
        self._course.append((passes, self._best_error))

    @property
    def on_plateau(self) -> bool:
        return self._above_best > 0 and self._above_best % _PLATEAU == 0

    def too_slow_for(self, tol: float) -> bool:
        """Whether the recent rate would take too many more passes to reach the tolerance."""
        passes, error = self._course[-1]
        if passes - self._course[0][0] < _TRIAL_PASSES:
            return False
        earlier_passes, earlier_error = self._course[(len(self._course) - 1) // 2]
        if not 0 < error < earlier_error:
            return True
        rate = math.log(earlier_error / error) / (passes - earlier_passes)
        return math.log(error / max(tol, 1e-14)) / rate > _TOO_MANY_PASSES

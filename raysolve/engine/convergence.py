"""Judging a fit's course from its objectives and errors so far."""

import math
from typing import NamedTuple

# Epochs above the best objective, in a row, that suggest too long a step.
_PLATEAU = 5


class _Mark(NamedTuple):
    passes: float
    value: float  # this and the error are the best so far
    error: float


class ConvergenceMonitor:
    def __init__(self, value: float, passes: float) -> None:
        self._bound = 0.0
        self._above_best = self.idle_epochs = 0
        self._course = [_Mark(passes, value, math.inf)]

    def note(self, value: float, bound: float, error: float, passes: float) -> None:
        """`error` is the relative gap, or what stands in for it."""
        best = self._course[-1]
        gained = (
            value < best.value * (1 - 1e-14)
            or bound > self._bound * (1 + 1e-14)
            or error < 0.99 * best.error
        )
        self._bound = bound
        self.idle_epochs = 0 if gained else self.idle_epochs + 1
        self._above_best = self._above_best + 1 if value > best.value * (1 + 1e-13) else 0
        self._course.append(_Mark(passes, min(best.value, value), min(best.error, error)))

    @property
    def on_plateau(self) -> bool:
        return self._above_best > 0 and self._above_best % _PLATEAU == 0

    @property
    def passes_done(self) -> float:
        return self._course[-1].passes - self._course[0].passes

    def is_creeping(self, least_gain: float) -> bool:
        """Whether two epochs have neither gained so much nor halved the error."""
        then, now = self._course[max(0, len(self._course) - 3)], self._course[-1]
        return then.value - now.value <= least_gain and now.error >= then.error / 2

    def passes_left(self, tol: float, kinked: bool) -> float:
        """At the recent rate; 0 if it is too early to say."""
        span, now = len(self._course) - 1, self._course[-1]
        if span < 3:
            return 0.0
        third = span // 3
        first, second = self._course[span - 2 * third], self._course[span - third]
        # An L1 gap can sit still while the objective falls fast, and then follows at half its rate.
        decay = max(
            _decay(first.error, now.error),
            _decay(first.value - second.value, second.value - now.value) * (1 if kinked else 2),
        )
        needed = math.log(min(max(now.error, 1e-14), 1e300) / max(tol, 1e-14))
        return needed * (now.passes - first.passes) / decay if decay else math.inf


def _decay(before: float, after: float) -> float:
    return math.log(before / after) if 0 < after < before < math.inf else 0.0

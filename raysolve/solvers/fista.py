"""FISTA (Beck and Teboulle, 2009), the synchronous baseline: only the gradient is parallel.

It backtracks, and restarts its momentum when that stops helping (O'Donoghue and Candès, 2015).
"""

import math

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.solvers.base import Solver, Support
from raysolve.solvers.settings import Settings

_ITERATIONS_PER_EPOCH = 10
_MAX_CUTS = 100
_GROWTH = 1.1  # lets the step recover after a cut, and find a curvature below the bound


class Fista(Solver):
    name = "fista"
    support = Support(settings=frozenset({"step_size", "epoch_length"}))
    step_size: float

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        trace = objective.curvature * (self.stats.mean_square_norm + objective.intercept_square)
        chosen, safe = settings.step_size, 1 / (trace or 1.0)
        self.step_size = safe if isinstance(chosen, str) else chosen
        self._growth = _GROWTH if chosen == "auto" else 1.0
        self._metric = np.ones((self.stats.n_slots, 1)) * self.penalty.metric
        self._metric[0] = self.stats.intercept_square
        self._last: Point | None = None

    def advance(self, point: Point, epoch: int) -> Point:
        if point is not self._last:
            self._current = self._ahead = point.params
            self._momentum = 1.0
        usual = 1 if self.draws_curve(epoch) else _ITERATIONS_PER_EPOCH
        for _ in range(math.ceil(self.settings.epoch_length or usual)):
            self._iterate()
        self.last_step = self.step_size
        self._last = self.objective.evaluate(self._current)
        return self._last

    def _iterate(self) -> None:
        new = self._proximal_step(self.objective.differentiate(self._ahead))
        move = new - self._current
        if inner((self._ahead - new) / self._metric, move) >= 0:
            self._momentum = 1.0
        momentum = (1 + math.sqrt(1 + 4 * self._momentum**2)) / 2
        self._ahead = new + (self._momentum - 1) / momentum * move
        self._current, self._momentum = new, momentum

    def _proximal_step(self, at: Point) -> Array:
        assert at.gradient is not None
        gradient = at.gradient.copy()
        gradient[0] *= self.objective.fit_intercept
        for _ in range(_MAX_CUTS if np.isfinite(at.value) else 0):
            steps = self.step_size * self._metric
            new = self.penalty.prox(at.params - steps * gradient, steps)
            move = new - at.params
            allowance = inner(move, move / steps) / 2
            rise = (
                self.objective.measure(new).value - at.value - self.penalty.change(at.params, new)
            )
            if rise - inner(gradient, move) <= allowance + 1e-14 * at.value:
                if allowance > 1e-12 * at.value:  # below this the test says nothing
                    self.step_size *= self._growth
                return new
            self.step_size /= 2
        return self._current

"""Hard thresholding between epochs, so that an update need not cost a pass over all features.

An epoch lets as many newcomers compete as there are places, keeps the best, and refits them.
Any solver can do the fitting, since holding the others at zero is only a bound.
"""

from dataclasses import replace

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import keep_largest
from raysolve.shards.objective import Point
from raysolve.solvers.base import Solver

# A new support gets so many epochs to beat the old one.
_TRIAL_EPOCHS = 4
# A support is final only if it was this close to its own optimum when it beat its challengers.
_FITTED = 1e-2


class Pursuit:
    def __init__(self, solver: Solver) -> None:
        self._solver, self._objective = solver, solver.objective
        self._places = self._newcomers = solver.objective.penalty.max_nonzero or 0

    @property
    def settled(self) -> bool:
        """Whether the search for a better support is over."""
        return self._newcomers == 0

    def advance(self, point: Point, epoch: int) -> Point:
        if self.settled:
            return self._refit(point, epoch)
        point = self._objective.visit(point)
        explored = self._fit(point, self._contenders(point), epoch)
        if not np.isfinite(explored.value):
            return explored
        challenger = self._objective.evaluate(self._best(explored.params))
        if not np.array_equal(challenger.params[1:] != 0, point.params[1:] != 0):
            for _ in range(_TRIAL_EPOCHS):
                challenger = self._refit(challenger, epoch)
                if challenger.value < point.value * (1 - 1e-12):
                    self._newcomers = self._places
                    return challenger
        point = self._refit(point, epoch)
        if np.isfinite(point.value) and self._objective.stationarity(point) < _FITTED:
            self._newcomers //= 2  # too many newcomers can mask a single good exchange
        return point

    def _contenders(self, point: Point) -> Array:
        steps, held = self._objective.coordinate_steps, point.params != 0
        convex = replace(self._objective.penalty, max_nonzero=None)
        entering = np.where(held, 0.0, convex.prox(-steps * point.gradient, steps))
        vacant = self._places - int(held[1:].sum())
        return held | (keep_largest(entering, entering**2 / steps, self._newcomers + vacant) != 0)

    def _best(self, params: Array) -> Array:
        # Judge by the effect on the loss, which the units of a column do not change.
        return keep_largest(params, params**2 / self._objective.coordinate_steps, self._places)

    def _refit(self, point: Point, epoch: int) -> Point:
        return self._fit(point, point.params != 0, epoch)

    def _fit(self, point: Point, allowed: Array, epoch: int) -> Point:
        self._solver.confine(self._objective.penalty.only(allowed))
        return self._solver.advance(point, epoch)

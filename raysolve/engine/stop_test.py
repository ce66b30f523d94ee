"""Whether a point is within the tolerance of the optimum.

Most problems have a duality gap at every epoch. For the rest, a small gradient proves nothing,
since one steep row can hide a long way down. It only prompts the search for a certificate.
"""

import sys
from dataclasses import replace

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import Penalty
from raysolve.shards.objective import Objective, Point
from raysolve.solvers.certificates.dual_point import certify
from raysolve.solvers.certificates.separation import runaway_slots

# No gap below the rounding of the objective can be certified.
_ROUNDING = 4 * sys.float_info.epsilon
# What a certificate may spend, in products with the Hessian, where there is no other test.
_PRODUCTS = 3000


def gap_at(value: float, bound: float) -> float:
    return max(value - bound, _ROUNDING * value)


class StopTest:
    point: Point
    scale: float  # what the tolerance is relative to
    mapping: float | None  # the scaled gradient mapping, where there is no gap at every epoch

    def __init__(self, objective: Objective, tol: float) -> None:
        self._objective, self._tol = objective, tol
        self._convex = objective.loss.convex and not objective.penalty.max_nonzero
        self.bound = 0.0  # the best so far
        self._local_bound = 0.0  # on a problem that is not convex, near the point
        self.runaway: Array | None = None  # the slots that show that no optimum exists

    def assess(self, point: Point, nearby: bool = False) -> None:
        """Move to a point. What is known of the last one holds for one that is `nearby`."""
        if not self._objective.has_gap and point.gradient is None:
            point = self._objective.visit(point)
        self.point, self.bound = point, max(self.bound, point.bound)
        self._local_bound *= nearby
        self.scale = self._objective.scale(point.value, self._tol)
        self.mapping = None if self._objective.has_gap else self._objective.stationarity(point)

    @property
    def gap(self) -> float | None:
        if not (self._objective.has_gap or (self._convex and (self.bound or self.is_zero))):
            return None
        return gap_at(self.point.value, self.bound)

    @property
    def error(self) -> float:
        """What shows the fit's progress: the relative gap, or else the gradient mapping."""
        return (self.gap or 0.0) / self.scale if self.mapping is None else self.mapping

    @property
    def met(self) -> bool:
        if self.runaway is not None or not self._tol:
            return False
        value = self.point.value
        bound = self.bound if self._convex else self._local_bound
        return self.is_zero or gap_at(value, bound) <= self._tol * self.scale

    @property
    def is_zero(self) -> bool:
        return self.point.value < self._tol * self._objective.floor  # no objective is below zero

    def scrutinise(self, passes_so_far: float) -> Array | None:
        """Seek a certificate. Returns better parameters, if that has found some."""
        objective = self._objective
        point = objective.visit(self.point)
        products = max(100, int(passes_so_far)) if objective.has_gap else _PRODUCTS
        found = certify(
            objective, self._local_penalty(point), point, products, self._tol * self.scale / 2
        )
        # Far short of the tolerance, a local estimate is only as good as its model.
        closeness = self._tol if (self.mapping or 0) <= self._tol else self._tol**2
        if self._convex:
            self.bound = max(self.bound, found.bound)
        elif objective.loss.convex or found.gain <= closeness * self.scale:
            self._local_bound = found.bound
        if self.met or not (found.gain > 0 and np.isfinite(found.step).all()):
            return None
        return objective.penalty.project(point.params + found.step)

    def seek_runaway(self) -> None:
        if self.runaway is None:
            self.runaway = runaway_slots(self._objective, self.point)

    def _local_penalty(self, point: Point) -> Penalty:
        """Under `max_nonzero`, nothing can join a support that is full."""
        penalty = self._objective.penalty
        if penalty.max_nonzero and point.nonzeros >= penalty.max_nonzero:
            return penalty.only(point.params != 0)
        return replace(penalty, max_nonzero=None) if penalty.max_nonzero else penalty

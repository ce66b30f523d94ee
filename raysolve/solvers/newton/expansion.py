"""The squared loss from its Hessian alone, with no pass over the rows."""

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.solvers.newton.hessian import Hessian


class Expansion:
    """About an evaluated point, whose intercept is the best. The Hessian has all slots."""

    def __init__(self, objective: Objective, hessian: Hessian, anchor: Point, tol: float) -> None:
        self._objective, self._hessian, self._anchor = objective, hessian, anchor
        self._accuracy = min(tol / 100, 1e-11)
        self._sizes = np.sqrt(hessian.diagonal + hessian.means**2 * (not objective.stats.dense))

    def evaluate(self, params: Array) -> Point:
        """As `Objective.evaluate`, which takes over wherever rounding would show."""
        objective, anchor, penalty = self._objective, self._anchor, self._objective.penalty
        assert anchor.gradient is not None
        step = params - anchor.params
        step[0] = 0.0
        gradient = anchor.gradient + self._hessian.times(step)
        loss = anchor.loss + inner(anchor.gradient + gradient, step) / 2
        rounding = 1e-15 * (anchor.loss + inner(self._sizes, np.abs(step)) ** 2)
        if not rounding <= self._accuracy * loss:
            self._anchor = objective.evaluate(params)
            return self._anchor
        params = params.copy()
        params[0] = anchor.params[0] - inner(self._hessian.means, step)
        bound = 0.0
        if objective.has_gap:
            scale = penalty.dual_scale(gradient)
            conjugate = scale * (inner(params[1:], gradient[1:]) - (2 - scale) * loss)
            bound = -conjugate - penalty.conjugate(gradient, scale, objective.team.threads)
        return objective.point(params, loss, gradient, bound - rounding)

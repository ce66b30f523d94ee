"""The region around a point in which a penalty has no kink, so that Newton's method applies."""

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import Penalty


class Face:
    """Coefficients at zero or at a bound stay there, and the others keep their sign."""

    def __init__(self, penalty: Penalty, params: Array, fit_intercept: bool) -> None:
        self._penalty, self._params = penalty, params
        l1, l2 = penalty.l1_by_slot(len(params)), penalty.l2_by_slot(len(params))
        low, high = penalty.limits(len(params))
        kinked = l1 > 0
        self._low = np.where(kinked & (params >= 0), np.maximum(low, 0), low)
        self._high = np.where(kinked & (params <= 0), np.minimum(high, 0), high)
        self.free = (self._low < params) & (params < self._high)
        self.slope = l1 * np.sign(params) + l2 * params
        self.diagonal = l2
        if penalty.group_of is not None:
            norms = penalty.group_norms(penalty.scaled(params))[penalty.group_of, None]
            self.free &= norms > 0
            norms[norms == 0] = np.inf
            norms[0] = np.inf
            self._radial = params / (penalty.metric * norms)
            self._bend = penalty.group_strength / norms
            self.slope += penalty.group_strength * self._radial
            self.diagonal = self.diagonal + self._bend / penalty.metric
        self.free[0] = fit_intercept

    def curvature(self, direction: Array) -> Array:
        """The penalty's Hessian times a direction."""
        product = self.diagonal * direction
        if self._penalty.group_of is not None:
            product -= self._bend * self._radial * self._along_radius(direction)
        return product

    def project(self, params: Array) -> Array:
        """Stop each coefficient, and each group, where it leaves the face."""
        inside = np.clip(params, self._low, self._high)
        if self._penalty.group_of is not None:
            inside[self._along_radius(inside)[:, 0] < 0] = 0.0
        return inside

    def room(self, direction: Array) -> float:
        """How far a step along the direction can go before anything leaves the face."""
        ends = np.where(direction > 0, self._high, self._low)
        moving = direction != 0
        room = ((ends - self._params)[moving] / direction[moving]).min(initial=np.inf)
        if self._penalty.group_of is not None:
            inward = -self._along_radius(direction)
            to_zero = self._along_radius(self._params)[inward > 0] / inward[inward > 0]
            room = to_zero.min(initial=room)
        return float(room)

    def _along_radius(self, values: Array) -> Array:
        return self._penalty.group_sums(self._radial * values)[self._penalty.group_of, None]

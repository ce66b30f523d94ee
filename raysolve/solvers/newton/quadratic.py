"""Newton's subproblem by products with the Hessian: for groups, or where there is no matrix.

Accelerated proximal steps find which coefficients are at zero or at a bound. Conjugate gradients
then solve for the others, however badly they are conditioned.
"""

import math

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.quadratic import RIDGE
from raysolve.problem.face import Face
from raysolve.problem.penalty import Penalty, inner
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.hessians.linear import conjugate_gradients, preconditioner


class QuadraticModel:
    def __init__(
        self, hessian: Hessian, gradient: Array, origin: Array, penalty: Penalty, intercept: bool
    ) -> None:
        self._hessian, self._penalty, self._fit_intercept = hessian, penalty, intercept
        self._steps = penalty.shared_steps(1 / hessian.diagonal)
        self._l2 = penalty.l2_by_slot(len(origin))
        self._stiffness = 1.0  # the curvature seen so far, relative to the diagonal
        self.params, self._slope = origin, gradient
        self._gain = 0.0  # how far the model has fallen
        self.ridge = RIDGE

    def minimise(self, accuracy: float, noise: float, max_products: int) -> bool:
        """Shrink the residual by the factor `accuracy`, or to the `noise` of its rounding.

        Returns False if the products ran out first.
        """
        target = max(accuracy * self._residual(), noise)
        explicit = self._hessian.matrix is not None
        while self._hessian.products < max_products:
            before = self._gain
            if not self._penalty.smooth:
                self._proximal_steps(30 if explicit else 3, 0.0 if explicit else target)
                if not explicit and self._residual() <= target:
                    return True
            while self._face_step(target, max_products) and explicit:
                pass  # each round stops at least one more coefficient at its kink
            stuck = self._gain - before <= max(1e-10 * self._gain, noise**2)
            if stuck or self._residual() <= target:
                return True
        return False

    def minimise_smooth(self, tol: float, value: float, max_products: int) -> None:
        """For least squares under L2, whose `value` this is: go on until the gap meets `tol`."""
        l2, free = self._l2, np.ones(self.params.shape, bool)
        free[0] = self._fit_intercept
        inverse, first = 1 / np.where(l2 > 0, l2, np.inf), -(self._slope + l2 * self.params) * free

        def small_enough(step: Array, residual: Array, _: float) -> bool:
            reached = value - inner(step, first + residual) / 2
            return inner(residual, residual * inverse) <= max(1.8 * tol * reached, 1e-14 * value)

        self.params = self.params + conjugate_gradients(
            lambda v: (self._hessian.times(v) + l2 * v) * free,
            first,
            preconditioner(self._hessian, l2, free),
            small_enough,
            max_products,
        )

    def _prox(self, params: Array, slope: Array, steps: Array) -> Array:
        new = self._penalty.prox(params - steps * slope, steps)
        if not self._fit_intercept:
            new[0] = params[0]
        return new

    def _residual(self) -> float:
        move = self._prox(self.params, self._slope, self._steps) - self.params
        return math.sqrt(inner(move, move * (1 / self._steps + self._l2)))

    def _accept(self, params: Array, slope: Array) -> bool:
        """Move there if that lowers the model."""
        change = inner(self._slope + slope, params - self.params) / 2
        change += self._penalty.change(self.params, params)
        if not change < 0:
            return False
        self._gain -= change
        self.params, self._slope = params, slope
        return True

    def _proximal_steps(self, count: int, target: float) -> None:
        # The model's gradient is linear, so each step needs just one product.
        ahead, ahead_slope, age = self.params, self._slope, 0
        for _ in range(count):
            new = self._prox(ahead, ahead_slope, self._steps / self._stiffness)
            move = new - ahead
            size = inner(move, move / self._steps)
            if size * self._stiffness**2 <= (target / 2) ** 2 and age == 0:
                return
            bent = self._hessian.times(move)
            stiffness = inner(move, bent) / size if size else 0.0
            old, old_slope = self.params, self._slope
            age = age + 1 if self._accept(new, ahead_slope + bent) else 0
            self._stiffness = max(0.9 * self._stiffness, 1.2 * stiffness)
            momentum = max(0, age - 1) / (age + 2)
            ahead = self.params + momentum * (self.params - old)
            ahead_slope = self._slope + momentum * (self._slope - old_slope)

    def _face_step(self, target: float, max_products: int) -> bool:
        """A Newton step on the current face; True if the face's edge cut it short."""
        face = Face(self._penalty, self.params, self._fit_intercept)
        ridge = self.ridge * self._hessian.diagonal
        direction = conjugate_gradients(
            lambda v: (self._hessian.times(v) + face.curvature(v) + ridge * v) * face.free,
            -(self._slope + face.slope) * face.free,
            preconditioner(self._hessian, face.diagonal + ridge, face.free),
            lambda _, __, size: size <= (target / 2) ** 2,
            20 if self._hessian.matrix is not None else self._cg_steps(max_products),
        )
        # Short steps stay on the face and are sure to descend; long ones may drop many at once.
        room = min(1.0, face.room(direction))
        lengths = np.geomspace(
            1, max(room, 1e-30), min(8, 1 + math.ceil(-math.log(room + 1e-300, 4)))
        )
        for length in [*lengths, room / 4, room / 32] if direction.any() else []:
            new = face.project(self.params + length * (1 + 1e-12 * (length < 1)) * direction)
            if self._accept(new, self._slope + self._hessian.times(new - self.params)):
                break
        else:
            return False
        if self._hessian.matrix is None and not self._penalty.smooth:
            # Where the step went too far to be of use, so was the work of finding it exactly.
            self.ridge = min(1.0, 4 * self.ridge) if length < 1 else max(RIDGE, self.ridge / 4)
        return room < 1 and self._hessian.products < max_products

    def _cg_steps(self, max_products: int) -> int:
        left = max(1, max_products - self._hessian.products)
        return left if self._penalty.smooth else min(left, max(20, max_products // 4))

"""Newton's subproblem where the Hessian is a matrix and the penalty is separable."""

import numpy as np

from raysolve.jit import Array
from raysolve.jit.lapack import cholesky_address
from raysolve.kernels import quadratic
from raysolve.kernels.penalties import PenaltyTerms


class ActiveSet:
    """A model about `origin`. Each call goes on from the last one's minimum."""

    def __init__(
        self, hessian: Array, diagonal: Array, gradient: Array, origin: Array, intercept: bool
    ) -> None:
        self.params, self.slope, cells = np.array(origin), np.array(gradient), origin.size
        self._matrices = hessian, diagonal
        self._first_cell = 0 if intercept else origin.shape[1]
        self._face = quadratic.FaceSystem._make(
            [np.empty(cells, np.int64), *np.empty((6, cells)), np.empty(cells**2)]
        )

    def minimise(self, penalty: PenaltyTerms, smooth: bool, accuracy: float, noise: float) -> None:
        """Shrink the residual by the factor `accuracy`, or to the `noise` of its rounding."""
        model = quadratic.Model(*self._matrices, penalty, self._first_cell, self.params, self.slope)
        quadratic.minimise(model, self._face, cholesky_address(), smooth, accuracy, noise)

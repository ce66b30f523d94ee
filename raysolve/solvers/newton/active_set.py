"""Newton's subproblem where the Hessian is a matrix and the penalty is separable.

Coordinate descent finds which coefficients are at zero or at a bound. A Cholesky factor then
solves for the others, however badly they are conditioned.
"""

from functools import partial

import numpy as np

from raysolve.jit import Array
from raysolve.kernels import quadratic
from raysolve.problem.penalty import Penalty
from raysolve.solvers.newton.hessian import Hessian
from raysolve.solvers.newton.linear import upper_cholesky

_MAX_ROUNDS = 60


def minimise_model(
    hessian: Hessian,
    gradient: Array,
    origin: Array,
    penalty: Penalty,
    fit_intercept: bool,
    accuracy: float,
    noise: float,
) -> Array:
    """Shrink the model's residual by the factor `accuracy`, or to the `noise` of its rounding."""
    assert hessian.matrix is not None
    first_cell, params = 0 if fit_intercept else origin.shape[1], np.array(origin)
    model = quadratic.Model(
        hessian.matrix, hessian.diagonal, penalty.terms, first_cell, params, np.array(gradient)
    )
    if penalty.smooth:
        _face_step(model)
        return params
    gain = quadratic.sweep_coordinates(model, 1, 0.0)
    target = max(accuracy**2 * gain, noise**2)
    for _ in range(_MAX_ROUNDS):
        # As many sweeps as cost what a factor does.
        quadratic.sweep_coordinates(model, 2 + int(np.count_nonzero(params)) // 40, target)
        solved = _face_step(model)
        gain = quadratic.sweep_coordinates(model, 1, 0.0) if solved else np.inf
        if gain <= target:
            break
    return params


def _face_step(model: quadratic.Model) -> bool:
    """Whether it reached the minimum on a face."""
    cells = model.params.size
    face = quadratic.FaceSystem(np.empty(cells, np.int64), *np.empty((4, cells)))
    size = quadratic.find_face(model, face)
    factor = upper_cholesky(partial(quadratic.gather_face, model, face), size) if size else None
    if factor is None:
        return True
    return quadratic.descend_face(model, face, factor, np.empty((2, size)), 20 + size // 8)

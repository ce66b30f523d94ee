"""Solving with a positive semidefinite matrix."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.solvers.newton.hessian import Hessian

# Relative to the diagonal. The first keeps steps finite along columns that repeat one another.
# The others are for when rounding has left a matrix indefinite.
RIDGES = 1e-13, 1e-11, 1e-8, 1e-4, 1.0


def upper_cholesky(fill: Callable[[float, Array], None], size: int) -> Array | None:
    """Factor the matrix whose upper triangle `fill(ridge, matrix)` writes. None if none will do."""
    matrix = np.empty((size, size))
    for ridge in RIDGES:
        fill(ridge, matrix)
        _, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
        if not failed:
            return matrix
    return None


def preconditioner(hessian: Hessian, extra: Array, free: Array) -> Callable[[Array], Array]:
    """An approximate inverse, on the free cells, of the Hessian with `extra` on its diagonal."""
    diagonal, whole, cells = hessian.diagonal + extra, hessian.matrix, np.flatnonzero(free)
    scale = 1 / np.sqrt(diagonal.flat[cells])

    def fill(ridge: float, matrix: Array) -> None:
        assert whole is not None
        np.multiply(whole[np.ix_(cells, cells)] * scale, scale[:, None], out=matrix)
        np.fill_diagonal(matrix, 1 + ridge)

    factor = upper_cholesky(fill, cells.size) if whole is not None and cells.size else None
    if factor is None:
        return lambda residual: residual / diagonal

    def solve(residual: Array) -> Array:
        solution = np.zeros_like(residual)
        scaled, _ = dpotrs(factor.T, scale * residual.flat[cells], lower=True)
        solution.flat[cells] = scale * scaled
        return solution

    return solve


def conjugate_gradients(
    times: Callable[[Array], Array],
    right_side: Array,
    precondition: Callable[[Array], Array],
    small_enough: Callable[[Array, float], bool],
    max_steps: int,
) -> Array:
    """`small_enough` gets the residual, and its squared norm under the preconditioner."""
    solution, residual = np.zeros_like(right_side), right_side
    direction = precondition(residual)
    size = inner(residual, direction)
    for _ in range(max_steps):
        bent = times(direction)
        curvature = inner(direction, bent)
        if not curvature > 0:
            break
        solution = solution + size / curvature * direction
        residual = residual - size / curvature * bent
        preconditioned = precondition(residual)
        size, previous = inner(residual, preconditioned), size
        if small_enough(residual, size):
            break
        direction = preconditioned + size / previous * direction
    return solution


def minimal_residuals(
    times: Callable[[Array], Array],
    right_side: Array,
    precondition: Callable[[Array], Array],
    tolerance: Array,
    max_steps: int,
) -> Array:
    """Generalised conjugate residuals, until each entry of the residual is within its tolerance.

    A strong preconditioner magnifies rounding along directions with no curvature. Conjugate
    gradients would chase it there without end, but here such a step gains nothing.
    """
    units = np.where(tolerance > 0, tolerance, np.inf)
    solution, residual = np.zeros_like(right_side), right_side
    earlier: list[tuple[Array, Array]] = []
    for _ in range(max_steps):
        direction = precondition(residual)
        effect = times(direction) / units
        whole = inner(effect, effect)
        for old_direction, old_effect in earlier:
            overlap = inner(effect, old_effect)
            direction, effect = direction - overlap * old_direction, effect - overlap * old_effect
        size = inner(effect, effect)
        if not size > 1e-24 * whole:
            break
        earlier.append((direction := direction / size**0.5, effect := effect / size**0.5))
        length = inner(effect, residual / units)
        solution, residual = solution + length * direction, residual - length * effect * tolerance
        if (np.abs(residual) <= units).all():
            break
    return solution

"""Solving with a positive semidefinite matrix."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from raysolve.jit import Array
from raysolve.kernels.quadratic import RIDGE, RIDGE_GROWTH
from raysolve.problem.penalty import inner
from raysolve.solvers.newton.hessian import Hessian


def preconditioner(hessian: Hessian, extra: Array, free: Array) -> Callable[[Array], Array]:
    """An approximate inverse, on the free cells, of the Hessian with `extra` on its diagonal."""
    diagonal, whole, cells = hessian.diagonal + extra, hessian.matrix, np.flatnonzero(free)
    scale = 1 / np.sqrt(diagonal.flat[cells])

    ridge, failed = RIDGE, whole is not None and cells.size > 0
    factor = None
    while whole is not None and failed and ridge < 1e3:
        matrix = whole[np.ix_(cells, cells)] * scale * scale[:, None]
        np.fill_diagonal(matrix, 1 + ridge)
        factor, failed = dpotrf(matrix.T, clean=False, overwrite_a=True)
        ridge *= RIDGE_GROWTH
    if factor is None or failed:
        return lambda residual: residual / diagonal

    def solve(residual: Array) -> Array:
        solution = np.zeros_like(residual)
        scaled, _ = dpotrs(factor, scale * residual.flat[cells])
        solution.flat[cells] = scale * scaled
        return solution

    return solve


def conjugate_gradients(
    times: Callable[[Array], Array],
    right_side: Array,
    precondition: Callable[[Array], Array],
    small_enough: Callable[[Array, Array, float], bool],
    max_steps: int,
) -> Array:
    """`small_enough` gets the solution, the residual, and its preconditioned squared norm."""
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
        if small_enough(solution, residual, size):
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

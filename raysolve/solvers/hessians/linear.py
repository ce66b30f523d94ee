"""Solving with a positive semidefinite matrix."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from raysolve.jit import Array
from raysolve.kernels.quadratic import RIDGE, RIDGE_GROWTH
from raysolve.problem.penalty import inner
from raysolve.solvers.hessians.hessian import Hessian

# On the diagonal, where a border is eliminated: it bounds how far rounding is magnified.
_BORDER_RIDGE, _LEAST_REMAINDER = 1e-8, 1e-3

Solve = Callable[[Array], Array]


def preconditioner(hessian: Hessian, extra: Array, free: Array) -> Solve:
    """An approximate inverse, on the free cells, of the Hessian with `extra` on its diagonal."""
    diagonal, cells = hessian.diagonal + extra, np.flatnonzero(free)
    solve = None
    if hessian.matrix is not None:
        solve = _by_factor(hessian.matrix, diagonal, cells, RIDGE)
    elif hessian.border is not None:
        solve = _by_border(hessian.border, diagonal, free)
    return solve or (lambda residual: residual / diagonal)


def _by_factor(whole: Array, diagonal: Array, cells: Array, ridge: float) -> Solve | None:
    scale, failed = 1 / np.sqrt(diagonal.flat[cells])[:, None], True
    while failed and cells.size and ridge < 1e3:
        matrix = whole[np.ix_(cells, cells)] * scale * scale.T
        np.fill_diagonal(matrix, 1 + ridge)
        factor, failed = dpotrf(matrix.T, clean=False, overwrite_a=True)
        ridge *= RIDGE_GROWTH

    def solve(residual: Array) -> Array:
        """Of one right side over all cells, or of several side by side."""
        sides = residual.reshape(len(whole), -1)
        solution = np.zeros_like(sides)
        solution[cells] = scale * dpotrs(factor, scale * sides[cells])[0]
        return solution.reshape(residual.shape)

    return None if failed else solve


def _by_border(border: Array, diagonal: Array, free: Array) -> Solve | None:
    """Eliminate the commonest slots exactly, and keep the diagonal of what that leaves.

    Common columns overlap all the others, which a plain diagonal cannot see.
    """
    width = border.shape[1]
    corner = _by_factor(border[:width], diagonal, np.flatnonzero(free[:width]), _BORDER_RIDGE)
    if corner is None:
        return None
    inverse, rest = corner(np.eye(width)), diagonal[width:]
    effects = border[width:] @ inverse
    remainder = rest - np.vecdot(effects, border[width:])[:, None]
    steps = free[width:] / np.maximum(remainder, _LEAST_REMAINDER * rest)

    def solve(residual: Array) -> Array:
        rare = steps * (residual[width:] - effects @ residual[:width])
        return np.concatenate([inverse @ residual[:width] - effects.T @ rare, rare])

    return solve


def conjugate_gradients(
    times: Callable[[Array], Array],
    right_side: Array,
    precondition: Solve,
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
    precondition: Solve,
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

"""Whether a convex problem has an optimum, by linear programming.

It has none just if unpenalised parameters can move without end so that no row's loss rises and
some row's falls. Only the losses with an exponential tail allow that.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog


def optimum_exists(criterion):
    """True or False, or None where the answer hangs on digits that the linear program lacks."""
    if criterion.loss not in ("logistic", "binomial", "multinomial", "poisson", "tweedie"):
        return True
    rises = ~criterion.penalised & np.isinf(criterion.high)
    falls = ~criterion.penalised & np.isinf(criterion.low)
    free = (rises | falls).ravel()
    if not (rises | falls)[1:].any():  # every class occurs, and some count is positive
        return True
    gains, level = _gains(criterion)
    gains = _equilibrated(gains[:, np.flatnonzero(free)])
    limits = np.c_[-1.0 * falls.ravel(), rises.ravel()][free]
    direction = _best_direction(gains, level, limits)
    if direction is None:
        return None
    if direction.any():
        return False if _recedes(gains, level, direction) else None
    return None if not criterion.large and _hides_a_direction(gains.toarray(), level) else True


def _gains(criterion):
    """Rows of products with a direction: none may be negative, and the `level` must be zero."""
    design, y = sp.csr_array(criterion.centred()[0]), criterion.y
    if criterion.loss in ("poisson", "tweedie"):
        return -design, y > 0
    if criterion.loss in ("logistic", "binomial"):
        return sp.csr_array(design * np.where(y > 0, 1, -1)[:, None]), (y > 0) & (y < 1)
    classes = np.eye(criterion.outputs)
    leads = [
        sp.kron(design[np.flatnonzero(y == own)], (classes[own] - classes[other])[None])
        for own in range(criterion.outputs)
        for other in range(criterion.outputs)
        if other != own
    ]
    gains = sp.csr_array(sp.vstack(leads))
    return gains, np.zeros(gains.shape[0], bool)


def _equilibrated(gains):
    """Columns by their typical entry, so that an outlier hides nothing, and then rows."""
    gains = sp.csc_array(gains)
    gains.eliminate_zeros()
    for column in np.split(gains.data, gains.indptr[1:-1]):
        if column.size:
            column /= np.sort(np.abs(column))[(column.size - 1) // 2]
    largest = abs(gains).max(axis=1).toarray().reshape(-1, 1)
    # A row with an outlier stays large enough for its other entries to count.
    sizes = np.where(largest > 1, np.maximum(largest / 1e4, 1), np.where(largest > 0, largest, 1))
    return sp.csr_array(gains * (1 / sizes))


def _best_direction(gains, level, limits):
    """Zero if there is none, and None if the program fails."""
    gaining, held = gains[np.flatnonzero(~level)], gains[np.flatnonzero(level)]
    answer = linprog(
        -gaining.sum(axis=0),
        A_ub=-gaining,
        b_ub=np.zeros(gaining.shape[0]),
        A_eq=held,
        b_eq=np.zeros(held.shape[0]),
        bounds=limits,
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not answer.success:
        return None
    return answer.x.clip(*limits.T) * (-answer.fun > 1e-9)


def _recedes(gains, level, direction):
    """Checks the program's answer, row by row, against the size of that row's own terms."""
    direction = np.where(np.abs(direction) > 1e-13, direction, 0)
    products, sizes = gains @ direction, abs(gains) @ np.abs(direction)
    harm = np.where(level, np.abs(products), -products)
    return (harm <= 1e-11 * sizes).all() and (products > 1e-6 * sizes).any()


def _hides_a_direction(gains, level):
    """Whether nearly dependent columns combine into a direction too faint for the first look."""
    lengths = np.linalg.norm(gains, axis=0)
    basis, values, _ = np.linalg.svd(gains / np.where(lengths, lengths, 1), full_matrices=False)
    real = values > 1e-14 * values[0]
    if not real.any() or values[real][-1] > 1e-6 * values[0]:
        return False
    limits = np.tile([-1.0, 1.0], (real.sum(), 1))
    direction = _best_direction(sp.csr_array(basis[:, real]), level, limits)
    return direction is None or direction.any()

"""Directions that leave margins alone: to pick one of many optima, or show there is none."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.shards.worker import Worker
from raysolve.solvers import costs
from raysolve.solvers.certificates.dual_point import matrix_pays
from raysolve.solvers.hessians.gram import Curvature
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.hessians.linear import conjugate_gradients

_MAX_PRODUCTS = 500
_DEPENDENT = 1e-12  # what is left of a column's square, beside those before it


def null_component(
    objective: Objective, params: Array, slots: Array, curvature: Curvature, units: Array
) -> Array:
    """The part of `params`, on these slots, that moves no row with curvature.

    The rest is then as short as can be, with each slot's coefficient multiplied by its unit.
    """
    explicit = matrix_pays(objective, slots.size, _MAX_PRODUCTS // 3)
    listed = None if slots.size == len(params) else slots
    hessian = Hessian(objective, listed, curvature, explicit)
    units, parts = hessian.taken(units), []
    # A curvature with one output serves each of several in turn.
    for part in np.hsplit(hessian.taken(params), params.shape[1] // hessian.means.shape[1]):
        find = _by_pivoting if explicit else _by_products
        parts.append(hessian.uncentred_step(find(hessian, hessian.centred_step(part), units)))
    null = hessian.spread(np.hstack(parts), np.zeros_like(params))
    null[0] *= objective.fit_intercept
    return null


def least_norm(objective: Objective, point: Point) -> Array | None:
    """Parameters with the same margins and the shortest free coefficients, if they differ."""
    penalty, stats = objective.penalty, objective.stats
    if penalty.max_nonzero or not objective.loss.convex:
        return None
    if _l2_is_lost_in_rounding(objective):
        free = np.ones(stats.n_slots, bool)
    elif penalty.has_dual:
        return None
    else:
        low, high = penalty.limits(stats.n_slots)
        free = penalty.absent_from(stats.n_slots) & np.isinf(low[:, 0]) & np.isinf(high[:, 0])
    if not free[1:].any():
        return None
    units = penalty.scaled(np.ones((stats.n_slots, 1)))
    null = null_component(objective, point.params, np.flatnonzero(free), _all_rows, units)
    return point.params - null if null[1:].any() else None


def _l2_is_lost_in_rounding(objective: Objective) -> bool:
    penalty, stats = objective.penalty, objective.stats
    tiny = penalty.l2 * stats.n_slots < 1e-9 * objective.curvature * stats.mean_square_norm
    cheap = costs.hessian(stats, stats.n_slots) < 100 * costs.NEGLIGIBLE
    return tiny and cheap and penalty.smooth and penalty.weights.size == 1


def _all_rows(worker: Worker) -> Array:
    return np.ones((worker.shard.n_rows, 1))


def _free_cells(hessian: Hessian) -> Array:
    cells = np.arange(hessian.diagonal.size)
    return cells if hessian.centred else cells[hessian.diagonal.shape[1] :]


def _by_pivoting(hessian: Hessian, params: Array, units: Array) -> Array:
    assert hessian.matrix is not None
    cells = _free_cells(hessian)
    sizes = np.sqrt(hessian.diagonal.flat[cells])
    scaled = hessian.matrix[np.ix_(cells, cells)] / sizes / sizes[:, None]
    factor, order, rank, _ = lapack.dpstrf(scaled, tol=_DEPENDENT)
    null = np.zeros_like(params)
    if rank == cells.size:
        return null
    cells, sizes = cells[order - 1], sizes[order - 1]
    # Each dependent column, as a sum of the independent ones.
    sums = solve_triangular(factor[:rank, :rank], factor[:rank, rank:])
    sums[np.abs(sums) < 1e-10] = 0.0
    unit = np.broadcast_to(units, params.shape).flat[cells]
    scale, measured = (unit / sizes)[:, None], unit * params.flat[cells]
    if 2 * rank > cells.size:
        found = _projected(measured, scale * np.vstack([-sums, np.eye(cells.size - rank)]))
    else:
        found = measured - _projected(measured, np.vstack([np.eye(rank), sums.T]) / scale)
    null.flat[cells] = found / unit
    return null


def _projected(vector: Array, basis: Array) -> Array:
    if not basis.size:
        return np.zeros_like(vector)
    basis = basis / np.abs(basis).max(axis=0)
    return basis @ np.linalg.lstsq(basis, vector, rcond=1e-15)[0]


def _by_products(hessian: Hessian, params: Array, units: Array) -> Array:
    free = np.zeros(params.shape, bool)
    free.flat[_free_cells(hessian)] = True
    pull = hessian.times(params * free) * free
    target = 1e-26 * inner(pull, pull / units**2)
    rest = conjugate_gradients(
        lambda step: hessian.times(step) * free,
        pull,
        lambda residual: residual / units**2,
        lambda _, __, size: size <= target,
        _MAX_PRODUCTS,
    )
    return (params - rest) * free

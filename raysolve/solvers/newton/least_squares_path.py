"""Many strengths of a least-squares path from one Hessian, with at most one pass over the rows."""

import numpy as np

from raysolve.jit import Array
from raysolve.shards.objective import Objective, Point
from raysolve.shards.worker import Partial, Worker
from raysolve.solvers import costs
from raysolve.solvers.hessians.gram import CurvedRows
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.newton.active_set import ActiveSet
from raysolve.solvers.newton.hessian_cache import HessianCache

# The share of an objective that the rounding of this shortcut may take.
_ACCURACY = 1e-11
# On a working set: so many strengths at once, with so many more slots than are in use.
_BATCH, _SPARE_SLOTS = 12, 150


def least_squares_path(
    objective: Objective, hessians: HessianCache, anchor: Point, strengths: Array
) -> list[Point]:
    """A point for each of the first rows `(l1, l2)` of `strengths`; none if that would not pay."""
    stats, fits = objective.stats, len(strengths)
    evaluation = costs.evaluation(stats)
    if costs.gram(stats, stats.n_slots) + 20 * fits * stats.n_slots**2 <= 5 * fits * evaluation:
        return _points(objective, objective.visit(anchor), hessians.exact(None), strengths)
    size = 2 * anchor.nonzeros + _SPARE_SLOTS
    dear = costs.hessian(stats, size) > _BATCH * evaluation
    if dear or size >= stats.n_slots or not objective.penalty.l1:
        return []
    anchor = objective.visit(anchor)
    assert anchor.gradient is not None
    pulls = np.abs(objective.penalty.per_scale(anchor.gradient)[:, 0])
    pulls[anchor.params[:, 0] != 0] = np.inf
    slots = np.append(0, np.sort(np.argpartition(pulls[1:], -size)[-size:]) + 1)
    return _points(objective, anchor, hessians.exact(slots), strengths[:_BATCH])


def _points(objective: Objective, anchor: Point, hessian: Hessian, strengths: Array) -> list[Point]:
    """Until rounding would show. The anchor has been evaluated, so its intercept is the best."""
    assert anchor.gradient is not None
    assert hessian.matrix is not None
    origin, first = hessian.taken(anchor.params), hessian.taken(anchor.gradient)
    model = ActiveSet(hessian.matrix, hessian.diagonal, first, origin, objective.fit_intercept)
    whole = objective.penalty
    penalty = whole if hessian.slots is None else whole.take(hessian.slots)
    terms, noise = penalty.terms, 1e-15 * anchor.loss**0.5
    params = np.empty((len(strengths), len(origin)))
    for found, (l1, l2) in zip(params, strengths.tolist(), strict=True):
        model.minimise(terms._replace(l1=l1, l2=l2), l1 == 0, 1e-7, noise)
        found[:] = model.params[:, 0]

    steps = params - origin.T
    steps[:, 0] = 0.0
    params[:, 0] = origin[0] - steps @ hessian.means[:, 0]
    gradients = first.T + steps @ hessian.matrix
    losses = anchor.loss + np.vecdot(first.T + gradients, steps) / 2
    sizes = np.sqrt(hessian.diagonal + hessian.means**2 * (not objective.stats.dense))[:, 0]
    rounding = 1e-15 * (anchor.loss + (np.abs(steps) @ sizes) ** 2)

    coefs, slopes = penalty.scaled(params.T).T[:, 1:], penalty.per_scale(gradients.T).T[:, 1:]
    (l1, l2), pulls = strengths.T, np.abs(slopes)
    if hessian.slots is not None:  # the other slots may want to come into use
        changes = objective.team.total(len(anchor.params), _changes, params - origin.T)
        pulls = np.abs(whole.per_scale(changes + anchor.gradient)).T[:, 1:]
    values = losses + l1 * np.abs(coefs).sum(axis=1) + l2 / 2 * np.vecdot(coefs, coefs)
    # As in `Objective`, the dual point is the residuals, scaled until they are feasible.
    scales = np.where(l2 > 0, 1.0, l1 / np.maximum(pulls.max(axis=1, initial=0), l1))
    bounds = scales * ((2 - scales) * losses - np.vecdot(coefs, slopes)) - rounding
    if l2.any():
        excess = np.maximum(pulls - l1[:, None], 0)
        bounds -= np.where(l2 > 0, np.vecdot(excess, excess) / (2 * l2), 0.0)
    sound = np.logical_and.accumulate(rounding <= _ACCURACY * values)
    columns = losses.tolist(), values.tolist(), np.count_nonzero(coefs, axis=1).tolist()
    return [
        Point(
            hessian.spread(part[:, None], anchor.params), loss, value, count, None, max(bound, 0.0)
        )
        for part, loss, value, count, bound in zip(
            params[sound], *columns, bounds.tolist(), strict=False
        )
    ]


def _changes(worker: Worker, steps: Array) -> Partial:
    """What each of some steps on the Hessian's slots does to the whole gradient."""
    rows = CurvedRows.of(worker).rows
    moves = worker.multiply(rows, steps.T, np.empty((worker.shard.n_rows, len(steps))))
    weights = worker.examples.weights
    return worker.partial(worker.accumulate(worker.rows, worker.shard.n_slots, moves, weights))

"""A whole path of least squares from the Hessian alone, with no pass over the rows."""

import numpy as np

from raysolve.jit import Array
from raysolve.shards.objective import Objective, Point
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.newton.active_set import ActiveSet

# The share of an objective that the rounding of this shortcut may take.
_ACCURACY = 1e-11


def least_squares_path(
    objective: Objective, hessian: Hessian, anchor: Point, strengths: Array
) -> list[Point]:
    """A point for each row `(l1, l2)` of `strengths`, until rounding would show.

    The anchor has been evaluated, so its intercept is the best. The Hessian has all slots.
    """
    assert anchor.gradient is not None
    assert hessian.matrix is not None
    model = ActiveSet(
        hessian.matrix, hessian.diagonal, anchor.gradient, anchor.params, objective.fit_intercept
    )
    terms, noise = objective.penalty.terms, 1e-15 * anchor.loss**0.5
    params = np.empty((len(strengths), len(anchor.params)))
    for found, (l1, l2) in zip(params, strengths.tolist(), strict=True):
        model.minimise(terms._replace(l1=l1, l2=l2), l1 == 0, 1e-7, noise)
        found[:] = model.params[:, 0]

    steps, first = params - anchor.params[:, 0], anchor.gradient[:, 0]
    steps[:, 0] = 0.0
    params[:, 0] = anchor.params[0] - steps @ hessian.means[:, 0]
    gradients = first + steps @ hessian.matrix
    losses = anchor.loss + np.vecdot(first + gradients, steps) / 2
    sizes = np.sqrt(hessian.diagonal + hessian.means**2 * (not objective.stats.dense))[:, 0]
    rounding = 1e-15 * (anchor.loss + (np.abs(steps) @ sizes) ** 2)

    (l1, l2), coefs, pulls = strengths.T, params[:, 1:], np.abs(gradients[:, 1:])
    values = losses + l1 * np.abs(coefs).sum(axis=1) + l2 / 2 * np.vecdot(coefs, coefs)
    # As in `Objective`, the dual point is the residuals, scaled until they are feasible.
    scales = np.where(l2 > 0, 1.0, l1 / np.maximum(pulls.max(axis=1, initial=0), l1))
    excess = np.maximum(pulls - l1[:, None], 0)
    bounds = scales * ((2 - scales) * losses - np.vecdot(coefs, gradients[:, 1:])) - rounding
    bounds -= np.where(l2 > 0, np.vecdot(excess, excess) / (2 * l2), 0.0)
    sound = np.logical_and.accumulate(rounding <= _ACCURACY * values)
    columns = losses.tolist(), values.tolist(), np.count_nonzero(coefs, axis=1).tolist()
    return [
        Point(point[:, None], loss, value, nonzeros, None, max(bound, 0.0))
        for point, loss, value, nonzeros, bound in zip(
            params[sound], *columns, bounds.tolist(), strict=False
        )
    ]

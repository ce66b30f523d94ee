"""A dual point from Newton's step, for where the loss's own slopes give a poor one or none.

The step is taken on the point's face, and moves each row's slope to first order. The moved slopes
meet the optimality conditions there: the gradient of a feature without a penalty is zero. If they
are also slopes that the loss can have, they are a dual point. Curvature cannot fool this test: a
row that hides a long way down is pushed out of its loss's range.

A gradient is known only up to rounding, and within that it is taken to be what it should. So the
bound is exact for a matrix whose entries differ from the given ones in their last digits.
"""

import sys
from functools import partial
from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.passes.products import MAGNITUDE, VALUE
from raysolve.problem.face import Face
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards.objective import Objective, Point
from raysolve.shards.worker import Partial, SolverState, Worker
from raysolve.solvers import costs
from raysolve.solvers.hessians.gram import CurvedRows
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.hessians.linear import conjugate_gradients, minimal_residuals, preconditioner

_REFINEMENTS = 4
_STEPS_WITH_MATRIX = 40
# Without convexity, a step that moves no margin by more than this shows a local minimum.
_SHORT = 0.1


class Certificate(NamedTuple):
    bound: float  # on the optimum; for a loss that is not convex, an estimate of the local one
    step: Array  # Newton's
    gain: float  # that the step promises


def certify(
    objective: Objective, penalty: Penalty, point: Point, products: int, slack: float
) -> Certificate:
    """The workers must be at the point. With no matrix, it takes at most so many `products`.

    It may then stop short where that lowers the bound by no more than `slack`.
    """
    system = _FaceSystem(objective, penalty, point, products)
    if objective.loss.convex:
        return system.certify_by_duality(slack)
    return system.certify_locally()


def matrix_pays(objective: Objective, slots: int, products: int) -> bool:
    stats = objective.stats
    return costs.hessian(stats, slots) <= products * costs.gradient_pass(stats) + costs.NEGLIGIBLE


class _FaceSystem:
    def __init__(self, objective: Objective, penalty: Penalty, point: Point, products: int) -> None:
        self._objective, self._penalty, self._point = objective, penalty, point
        self._face = Face(penalty, point.params, objective.fit_intercept)
        in_use = np.asarray(self._face.free.any(axis=1))
        in_use[0] = True
        slots = None if in_use.all() else np.flatnonzero(in_use)
        explicit = matrix_pays(objective, int(in_use.sum()), products // 3)
        cautious = partial(Worker.curvatures, caution=1e-3)
        curvature = _mobility if objective.loss.convex else cautious
        self._hessian = hessian = Hessian(objective, slots, curvature, explicit)
        self._free, self._zeros = hessian.taken(self._face.free), np.zeros_like(point.params)
        self._precondition = preconditioner(hessian, hessian.taken(self._face.diagonal), self._free)
        self._products = _STEPS_WITH_MATRIX * _REFINEMENTS if explicit else products

    def certify_by_duality(self, slack: float) -> Certificate:
        objective, face, hessian = self._objective, self._face, self._hessian
        team, slots = objective.team, objective.stats.n_slots
        rounding = sys.float_info.epsilon * (8 + objective.stats.n_rows**0.5)
        # Under L2, what is left of a gradient costs the bound only its square. With a matrix
        # the exact step is cheap, and under a tiny L2 only that one finds the least norm.
        ridge = self._penalty.l2_by_slot(slots) * (hessian.matrix is None)
        allowed = np.sqrt(2 * ridge * slack / max(1, int(face.free.sum())))
        team.tell(_DualPoint.start)
        step, gain = self._zeros, 0.0
        for refinement in range(_REFINEMENTS + 1):
            gradient = team.total(slots, _DualPoint.gradient)
            noise = rounding * team.total(slots, _DualPoint.magnitudes)
            residual = (gradient + face.slope + face.curvature(step)) * face.free
            exhausted = refinement == _REFINEMENTS or hessian.products >= self._products
            if exhausted or (np.abs(residual) <= noise + allowed).all():
                break
            centred_noise = hessian.taken(noise) + np.abs(hessian.means) * noise[0]
            more = self._solved(residual, centred_noise / 8 + hessian.taken(allowed) / 2)
            if refinement == 0:
                gain = -inner(hessian.taken(residual), more) / 2
            step = step + hessian.spread(more, self._zeros)
            if not all(team.each(_DualPoint.move, more)):
                return Certificate(0.0, step, gain)
        # Off the face, a smaller gradient is never worse.
        wanted = np.where(face.free, -(face.slope + face.curvature(step)), 0.0)
        gradient = np.where(
            np.abs(gradient - wanted) <= noise,
            wanted,
            gradient - np.sign(gradient - wanted) * noise,
        )
        bound = self._dual_value(gradient) - inner(noise, np.abs(step))
        return Certificate(bound if bound > 0 else 0.0, step, gain)

    def certify_locally(self) -> Certificate:
        objective, point, hessian = self._objective, self._point, self._hessian
        assert point.gradient is not None
        residual = (point.gradient + self._face.slope) * self._face.free
        small = 1e-6 * np.abs(hessian.taken(residual) / np.sqrt(hessian.diagonal)).max()
        step = self._solved(residual, small * np.sqrt(hessian.diagonal))
        gain = -inner(hessian.taken(residual), step) / 2
        short = max(objective.team.each(_largest_move, step)) <= _SHORT * (
            objective.loss.width or 1
        )
        return Certificate(
            point.value - gain if short else 0.0, hessian.spread(step, self._zeros), gain
        )

    def _solved(self, residual: Array, tolerance: Array) -> Array:
        hessian, free = self._hessian, self._free

        def times(step: Array) -> Array:
            bent = hessian.taken(self._face.curvature(hessian.spread(step, self._zeros)))
            return (hessian.times_by_rows(step) + bent) * free

        system = (
            times,
            -hessian.centred_gradient(hessian.taken(residual)) * free,
            self._precondition,
        )
        if hessian.matrix is not None:
            step = minimal_residuals(*system, tolerance, _STEPS_WITH_MATRIX)
        else:
            step = conjugate_gradients(
                *system,
                lambda _, left, __: bool((np.abs(left) <= tolerance).all()),
                self._products - hessian.products,
            )
        return hessian.uncentred_step(step)

    def _dual_value(self, gradient: Array) -> float:
        objective, penalty, params = self._objective, self._penalty, self._point.params
        if objective.fit_intercept and gradient[0].any():
            return 0.0
        scale = penalty.dual_scale(gradient)
        bound = sum(objective.team.each(_DualPoint.tangent_value, scale))
        bound -= scale * inner(params, gradient)
        bound -= penalty.conjugate(gradient, scale, objective.team.threads)
        return bound if np.isfinite(bound) else 0.0


def _mobility(worker: Worker) -> Array:
    """The curvature, but less for a row whose slope is about to leave the loss's range."""
    curvatures = worker.curvatures()
    if worker.outputs > 1 or worker.loss.never_flat:  # these have less already
        return curvatures
    low, high = worker.loss.slope_range(worker.examples.targets[:, None])
    room = np.minimum(worker.slopes - low, high - worker.slopes)
    return np.minimum(curvatures, room * (20 / worker.loss_terms.width))


def _largest_move(worker: Worker, step: Array) -> float:
    """Of the margin of any row that has curvature."""
    rows = CurvedRows.of(worker)
    felt = rows.curvatures * rows.weights[:, None] > 1e-280
    return float(np.abs(rows.slope_changes(step)[felt] / rows.curvatures[felt]).max(initial=0))


class _DualPoint(SolverState):
    """A slope for each row, which always stays in the loss's range."""

    def __init__(self, worker: Worker) -> None:
        self._slopes = worker.slopes.copy()
        if worker.loss.has_hinge:
            self._slopes[np.abs(self._slopes) < 1e-13] = 0.0  # these rows are at the hinge

    @staticmethod
    def start(worker: Worker) -> None:
        _DualPoint(worker).keep_on(worker)

    @staticmethod
    def move(worker: Worker, step: Array) -> bool:
        """False if the step overflows."""
        slopes, (_, targets, weights, _) = _DualPoint.of(worker)._slopes, worker.examples
        change = CurvedRows.of(worker).slope_changes(step) * (weights[:, None] > 0)
        if worker.outputs == 1:
            low, high = worker.loss.slope_range(targets[:, None])
            slopes[:] = np.clip(slopes + change, low, high)
            return bool(np.isfinite(slopes).all())
        own = np.arange(len(slopes)), targets.astype(np.intp)
        np.maximum(slopes + change, 0, out=slopes)
        slopes[own] = 0
        wrong = slopes.sum(axis=1)
        slopes[own] = -wrong
        slopes /= np.maximum(wrong, 1)[:, None]
        return bool(np.isfinite(wrong).all())

    @staticmethod
    def gradient(worker: Worker) -> Partial:
        return _sum_of(worker, _DualPoint.of(worker)._slopes, VALUE)

    @staticmethod
    def magnitudes(worker: Worker) -> Partial:
        """Of the gradient's terms. A row that is fitted exactly counts as a usual one."""
        sizes, (_, targets, weights, _) = np.abs(_DualPoint.of(worker)._slopes), worker.examples
        if worker.outputs == 1:
            low, high = worker.loss.slope_range(targets[:, None])
            counted = np.broadcast_to(weights > 0, len(sizes))
            usual = sizes[counted].mean() if counted.any() else 0.0
            sizes += usual * ((low < 0) & (high > 0))
        return _sum_of(worker, sizes, MAGNITUDE)

    @staticmethod
    def tangent_value(worker: Worker, scale: float) -> float:
        """What the loss's tangents with these slopes, scaled, come to at the present margins."""
        slopes, weights = _DualPoint.of(worker)._slopes, worker.examples.weights
        linear = inner(slopes * weights[:, None], worker.linear_margins())
        return scale * linear - worker.total_conjugate(scale, slopes)


def _sum_of(worker: Worker, factors: Array, taken: int) -> Partial:
    slots, weights = worker.shard.n_slots, worker.examples.weights
    return worker.partial(worker.accumulate(worker.rows, slots, factors, weights, taken))

"""The objective over all shards: its value, its gradient, and how far a point is from optimal."""

import sys
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array, frozen
from raysolve.kernels.passes import margins
from raysolve.kernels.passes.products import SQUARE, VALUE
from raysolve.losses import Loss
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards import subspace
from raysolve.shards.statistics import Statistics
from raysolve.shards.team import Team
from raysolve.shards.worker import Worker, add_tuples, targets_and_offsets

# An objective below this share of the empty model's counts as zero.
_NEARLY_ZERO = 1e-8
# However far outliers raise the objective, it counts as at most this many times the empty model's
# without them. But no tolerance is tightened beyond what rounding allows.
_OUTLIER_ALLOWANCE, _ATTAINABLE = 10, 1e-13
_MAX_INTERCEPT_STEPS = 60


@dataclass(frozen=True, eq=False)
class Point:
    params: Array
    loss: float
    value: float  # with the penalty
    nonzeros: int
    gradient: Array | None = None  # of the loss alone
    bound: float = 0.0  # a dual value, so never above the optimum; no loss is below 0


class Objective:
    def __init__(
        self, team: Team, stats: Statistics, loss: Loss, penalty: Penalty, fit_intercept: bool
    ) -> None:
        self.team, self.stats, self.loss = team, stats, loss
        self.fit_intercept = fit_intercept
        self.intercept_square = stats.intercept_square if fit_intercept else 0.0
        if fit_intercept:
            _require_best_intercept(loss, stats.mean_target)
        self._typical_target = stats.mean_target
        if stats.inliers:
            clipped = sum(team.each(_clipped_target_sum, loss, stats.inliers))
            self._typical_target = clipped / stats.total_weight
        self.usual_mean = self._mean_met(stats.mean_target)
        self.curvature = loss.usual_curvature(self.usual_mean, stats.target_spread)
        # Workers see centred targets, so that a target far from zero costs no precision.
        centred = fit_intercept and loss.targets == "real"
        self.target_centre = self._typical_target if centred else 0.0
        sizes = stats.outputs, stats.n_rows, stats.total_weight
        team.tell(Worker.configure, loss, *sizes, self.target_centre, self.usual_mean)
        self._visited: Array | Point | None = None
        self.use_penalty(penalty)
        self._ceiling, self.floor = self._ceiling_and_floor()

    def use_penalty(self, penalty: Penalty) -> None:
        self.penalty, self.has_gap = penalty, self.loss.convex and penalty.has_dual
        self._evaluated: tuple[Array, Point] | None = None  # `evaluate`'s last argument and result
        self.team.tell(Worker.use_penalty, penalty)

    def use_loss(self, loss: Loss) -> None:
        """Note that the workers have been given another width of the loss, or other offsets."""
        self.loss, self._visited, self._evaluated = loss, None, None
        self.curvature = loss.usual_curvature(self.usual_mean, self.stats.target_spread)

    @property
    def stiffness(self) -> float:
        """The mean row's condition number, over the number of rows. Short steps need it small."""
        if not self.penalty.strongly_convex:
            return np.inf
        return self.curvature * self.stats.mean_square_norm / (self.penalty.l2 * self.stats.n_rows)

    def empty_model(self) -> Array:
        """Zero coefficients, with the intercept that suits them."""
        params = np.zeros((self.stats.n_slots, self.stats.outputs))
        if not self.fit_intercept:
            return params
        params[0] = self._best_constant() - self.stats.mean_offset
        if self.loss.has_kink or (self.stats.has_offsets and self.loss.convex):
            self.leave()
            self.team.tell(Worker.move_to, self.penalty.project(params))
            if self.loss.has_kink:
                params[0] += subspace.minimise_at_kinks(self._probe, 1 / self.curvature)
            else:
                params[0] += self._best_shift().point
        return params

    def _best_constant(self) -> Array | float:
        """The margin that fits all rows best, where a formula gives it."""
        stats, loss, mean = self.stats, self.loss, self.stats.mean_target
        if loss.targets == "amounts":
            return np.log(mean)
        if loss.targets == "rates":
            return np.log(mean / (1 - mean))
        if loss.quadratic:
            return mean - self.target_centre
        if loss.never_flat and loss.convex:
            logs = np.log(stats.class_shares)
            return logs[1] - logs[0] if stats.outputs == 1 else logs - logs.mean()
        return 0.0

    def scale(self, value: float, tol: float) -> float:
        """What a tolerance is relative to, at a point with this objective."""
        attainable = value * _ATTAINABLE / max(tol, _ATTAINABLE)
        return max(min(value, self._ceiling), attainable, self.floor, sys.float_info.min)

    def is_within(self, point: Point, tol: float) -> bool:
        """By the point's own gap."""
        return point.value - point.bound <= tol * self.scale(point.value, tol)

    def _mean_met(self, mean_amount: float) -> float:
        """Without an intercept, the log link starts from a mean of 1."""
        return mean_amount if self.fit_intercept else max(mean_amount, 1.0)

    def _ceiling_and_floor(self) -> tuple[float, float]:
        stats, loss, typical = self.stats, self.loss, self._typical_target
        if loss.classifies:
            return np.inf, _NEARLY_ZERO * float(stats.class_shares.min())
        if loss.targets == "rates":
            return np.inf, _NEARLY_ZERO * (min(stats.mean_target, 1 - stats.mean_target) or 1.0)
        inliers = np.subtract(stats.inliers or (-np.inf, np.inf), self.target_centre)
        margin = np.log(typical) if loss.targets == "amounts" and self.fit_intercept else 0.0
        empty = sum(self.team.each(_clipped_loss, *inliers, margin))
        if loss.targets == "amounts":
            usual = loss.usual_curvature(self._mean_met(typical), stats.target_spread)
        else:
            usual = empty + (1e-7 * stats.largest_target) ** (1 if loss.piecewise_linear else 2)
        return _OUTLIER_ALLOWANCE * empty if stats.inliers else np.inf, _NEARLY_ZERO * usual

    def measure(self, params: Array) -> Point:
        """The value alone."""
        self._visited = None
        return self.point(params, sum(self.team.each(_loss_at, params)))

    def differentiate(self, params: Array) -> Point:
        """The value and the gradient."""
        loss = sum(self.team.each(_loss_at, params))
        self._visited = params
        return self.point(params, loss, self._gradient())

    def evaluate(self, params: Array) -> Point:
        """The value, the gradient and a lower bound, after solving for the best intercept.

        The slopes of the loss then sum to zero, which a dual point needs when the intercept
        has no penalty.
        """
        if self._evaluated and self._evaluated[0] is params:
            point = self._evaluated[1]
            if point.params is self._visited:
                return point
        self._evaluated = params, self._evaluate(params)
        return self._evaluated[1]

    def _evaluate(self, params: Array) -> Point:
        self.team.tell(Worker.move_to, params)
        shift, balanced = None, True
        if self.fit_intercept and self.loss.convex:
            shift, _, balanced = self._best_shift()
            params = params.copy()
            params[0] += shift
        loss = sum(self.team.each(Worker.total_loss, shift))
        self._visited = params
        gradient, bound = self._gradient(), 0.0
        if self.has_gap and balanced and np.isfinite(loss):
            bound = self._dual_value(params, loss, gradient)
        return self.point(params, loss, gradient, bound)

    def _best_shift(self) -> subspace.Minimum:
        """Of the intercepts, from where the workers are. Newton's method cannot find a kink."""
        free, steps = np.ones(self.stats.outputs, bool), _MAX_INTERCEPT_STEPS
        steps *= not self.loss.has_kink
        return subspace.minimise(self._probe, self.loss, free, steps, self.floor)

    def _probe(self, shift: Array) -> tuple[float, Array, Array]:
        return add_tuples(self.team.each(Worker.probe, shift, subspace.CAUTION))

    def point(
        self, params: Array, loss: float, gradient: Array | None = None, bound: float = 0.0
    ) -> Point:
        """A point whose loss is known."""
        penalty, nonzeros = self.penalty.value_and_nonzeros(params, self.team.threads)
        bound = max(float(bound), 0.0) if np.isfinite(bound) else 0.0
        return Point(params, loss, max(float(loss), 0.0) + penalty, nonzeros, gradient, bound)

    def visit(self, point: Point) -> Point:
        """Make sure that the workers' margins and slopes are those of this point."""
        if point.gradient is not None and self.is_at(point):
            return point
        return self.evaluate(point.params)

    def arrive(self, point: Point) -> None:
        """Note that a solver has put the workers' margins there."""
        self._visited = point if point.gradient is None else point.params

    def is_at(self, point: Point) -> bool:
        return self._visited is (point if point.gradient is None else point.params)

    def leave(self) -> None:
        """Note that a solver has overwritten the workers' margins or slopes."""
        self._visited = None

    def stationarity(self, point: Point) -> float:
        """The norm of the gradient mapping, in units that no rescaling of X or y changes."""
        assert point.gradient is not None
        params, gradient = point.params, point.gradient
        penalty, steps = self.penalty, self.coordinate_steps
        if penalty.max_nonzero:
            full = np.count_nonzero(params[1:]) >= penalty.max_nonzero
            penalty = replace(penalty, max_nonzero=None)
            if full:  # nothing can join the support without leaving the constraint
                gradient = np.where(params != 0, gradient, 0.0)
                gradient[0] = point.gradient[0]
        move = penalty.prox(params - steps * gradient, steps) - params
        if not self.fit_intercept:
            move[0] = 0
        return float(np.sqrt(inner(move, move / steps) / self.scale(point.value, 1e-6)))

    @cached_property
    def column_squares(self) -> Array:
        return self.team.total(self.stats.n_slots, Worker.column_moments, SQUARE)

    @cached_property
    def coordinate_steps(self) -> Array:
        """For each slot, one over the curvature that it has once the intercept has adjusted."""
        spread = squares = self.column_squares
        if self.fit_intercept:
            means = self.team.total(self.stats.n_slots, Worker.column_moments, VALUE)
            spread = np.maximum(squares - means**2, 1e-12 * squares)
            spread[0] = 1.0
        return self.penalty.shared_steps(1 / (self.curvature * np.where(spread > 0, spread, 1.0)))

    def _gradient(self) -> Array:
        return self.team.total(self.stats.n_slots, Worker.gradient)

    def _dual_value(self, params: Array, loss: float, gradient: Array) -> float:
        """The dual objective at the loss's own slopes, scaled until they are feasible."""
        scale = self.penalty.dual_scale(gradient)
        if scale == 1:  # Fenchel's inequality is tight at a function's own slope
            conjugate = inner(params[1:], gradient[1:]) - loss
        else:
            conjugate = sum(self.team.each(Worker.total_conjugate, scale))
            conjugate -= scale * inner(params[0], gradient[0])  # zero but for rounding
        return -conjugate - self.penalty.conjugate(gradient, scale, self.team.threads)


def _loss_at(worker: Worker, params: Array) -> float:
    worker.move_to(params)
    return worker.total_loss()


def _require_best_intercept(loss: Loss, mean_target: float) -> None:
    ends = {"amounts": {0.0: "zero"}, "rates": {0.0: "zero", 1.0: "one"}}.get(loss.targets, {})
    if end := ends.get(mean_target):
        raise InputError(f"y is {end} in every row, so the {loss.name} intercept has no optimum")


def _clipped_target_sum(worker: Worker, loss: Loss, inliers: tuple[float, float]) -> float:
    targets, weights = targets_and_offsets(worker.shard, loss)[0], worker.shard.weights
    return float((np.clip(targets, *inliers) * (1 if weights is None else weights)).sum())


def _clipped_loss(worker: Worker, low: float, high: float, margin: float) -> float:
    """The loss of one margin for all rows, if no target were outside this range."""
    _, targets, weights, _ = worker.examples
    constant, slopes = np.full((targets.size, 1), margin), np.empty((targets.size, 1))
    rows = frozen(np.clip(targets, low, high)), weights, constant, slopes
    return margins.sum_losses(worker.loss_terms, *rows, 0, targets.size)

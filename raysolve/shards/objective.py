"""The objective over all shards: its value, its gradient, and how far a point is from optimal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards import subspace
from raysolve.shards.statistics import Statistics
from raysolve.shards.team import Team
from raysolve.shards.worker import Worker

# An objective below this share of the empty model's counts as zero.
_NEARLY_ZERO = 1e-8
_MAX_INTERCEPT_STEPS = 60


@dataclass(frozen=True, eq=False)
class Point:
    params: Array
    value: float
    nonzeros: int
    gradient: Array | None = None  # of the loss alone
    bound: float = 0.0  # a dual value, so never above the optimum; no loss is below 0


class Objective:
    def __init__(
        self, team: Team, stats: Statistics, loss: Loss, penalty: Penalty, fit_intercept: bool
    ) -> None:
        self.team, self.stats, self.loss, self.penalty = team, stats, loss, penalty
        self.fit_intercept = fit_intercept
        self.has_gap = loss.convex and penalty.has_dual
        self.intercept_square = stats.intercept_square if fit_intercept else 0.0
        counts = loss.targets == "counts"
        if counts and fit_intercept and stats.mean_target == 0:
            raise InputError("y is zero in every row, so the poisson intercept has no optimum")
        self.curvature = loss.curvature * (self._typical_rate() if counts else 1.0)
        # Workers see centred targets, so that a target far from zero costs no precision.
        self.offset = stats.mean_target if fit_intercept and loss.targets == "real" else 0.0
        team.each(
            Worker.configure, loss, stats.outputs, stats.n_rows, stats.total_weight, self.offset
        )
        team.each(Worker.use_penalty, penalty)
        self._visited: Array | None = None
        self._evaluated: tuple[Array, Point] | None = None  # `evaluate`'s last argument and result
        self.floor = self._floor()

    def _typical_rate(self) -> float:
        return self.stats.mean_target if self.fit_intercept else max(self.stats.mean_target, 1.0)

    def empty_model(self) -> Array:
        """Zero coefficients, with the intercept that suits them."""
        stats = self.stats
        params = np.zeros((stats.n_slots, stats.outputs))
        if self.fit_intercept and self.loss.targets == "counts":
            params[0] = np.log(stats.mean_target)
        elif self.fit_intercept and self.loss.never_flat and self.loss.convex:
            logs = np.log(stats.class_shares)
            params[0] = logs[1] - logs[0] if stats.outputs == 1 else logs - logs.mean()
        return params

    def _floor(self) -> float:
        """What a tolerance is relative to when the optimum is near zero."""
        if self.loss.classifies:
            return _NEARLY_ZERO * float(self.stats.class_shares.min())
        if self.loss.targets == "counts":
            return _NEARLY_ZERO * self._typical_rate()
        return _NEARLY_ZERO * (self.measure(self.empty_model()).value + (1e-7 * self.offset) ** 2)

    def measure(self, params: Array) -> Point:
        """The value alone."""
        self._visited = None
        return self._point(params, sum(self.team.each(_loss_at, params)))

    def differentiate(self, params: Array) -> Point:
        """The value and the gradient."""
        point = self.measure(params)
        self._visited = params
        return Point(params, point.value, point.nonzeros, self._gradient())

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
        self.team.each(Worker.move_to, params)
        shift, balanced = None, True
        if self.fit_intercept and self.loss.convex:
            outputs = self.stats.outputs
            no_penalty = subspace.Quadratic(np.zeros(outputs), np.zeros((outputs, outputs)))
            free = np.ones(outputs, bool)
            shift, _, balanced = subspace.minimise(
                self.team, no_penalty, free, _MAX_INTERCEPT_STEPS, self.floor
            )
            params = params.copy()
            params[0] += shift
        loss = sum(self.team.each(Worker.total_loss, shift))
        self._visited = params
        point, gradient = self._point(params, loss), self._gradient()
        bound = 0.0
        if self.has_gap and balanced and np.isfinite(point.value):
            bound = self._dual_value(params, loss, gradient)
        return Point(params, point.value, point.nonzeros, gradient, bound)

    def visit(self, point: Point) -> Point:
        """Make sure that the workers' margins and slopes are those of this point."""
        if point.params is self._visited and point.gradient is not None:
            return point
        return self.evaluate(point.params)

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
        return float(np.sqrt(inner(move, move / steps) / max(point.value, self.floor, 1e-300)))

    @cached_property
    def column_squares(self) -> Array:
        return self.team.total(self.stats.n_slots, Worker.column_moments, 2)

    @cached_property
    def coordinate_steps(self) -> Array:
        """For each slot, one over the curvature that it has once the intercept has adjusted."""
        spread = squares = self.column_squares
        if self.fit_intercept:
            means = self.team.total(self.stats.n_slots, Worker.column_moments, 1)
            spread = np.maximum(squares - means**2, 1e-12 * squares)
            spread[0] = 1.0
        return self.penalty.shared_steps(1 / (self.curvature * np.where(spread > 0, spread, 1.0)))

    def has_no_optimum(self, point: Point) -> bool:
        """Whether the point separates the classes, so that scaling it up is always better."""
        if not (self.loss.never_flat and self.penalty.absent):
            return False
        self.differentiate(point.params)
        return all(self.team.each(Worker.separated))

    def _point(self, params: Array, loss: float) -> Point:
        penalty, nonzeros = self.penalty.value_and_nonzeros(params, self.team.threads)
        return Point(params, max(loss, 0.0) + penalty, nonzeros)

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
        bound = -conjugate - self.penalty.conjugate(gradient, scale, self.team.threads)
        return max(bound, 0.0) if np.isfinite(bound) else 0.0


def _loss_at(worker: Worker, params: Array) -> float:
    worker.move_to(params)
    return worker.total_loss()

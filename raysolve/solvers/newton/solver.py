"""Proximal Newton on a working set: the method for few features, few survivors, or hard data.

No scaling of rows or columns slows it. It forms the Hessian when that is cheap, from a sample of
the rows if they are many, and keeps it for as long as it serves. Otherwise it uses only products.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from raysolve.jit import Array
from raysolve.problem.face import Face
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.shards.worker import Partial, Worker
from raysolve.solvers import costs
from raysolve.solvers.base import Solver, Support
from raysolve.solvers.hessians.gram import Curvature
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.newton.active_set import ActiveSet
from raysolve.solvers.newton.hessian_cache import HessianCache
from raysolve.solvers.newton.least_squares_path import least_squares_path
from raysolve.solvers.newton.line_search import best_length
from raysolve.solvers.newton.quadratic import QuadraticModel
from raysolve.solvers.newton.row_space import RowSpace, row_space_pays
from raysolve.solvers.newton.small import SmallSteps, is_small
from raysolve.solvers.newton.working_set import EVERYTHING, working_set, worst_slots
from raysolve.solvers.settings import Settings

_FIRST_PRODUCTS, _MOST_PRODUCTS = 50, 2000
_ACCURACY = 0.1  # of each solve that uses only products
_POLISHING_STEPS = 8
_BOLD_STEPS = 20  # before rows beyond their hinge are given any curvature
_SLOW = 0.2  # a step that gains this share of the last one's gain calls for a new Hessian
# A step is lengthened, up to so many times, if this share of its slope is left at its end.
_LONGEST, _STEEP = 81.0, 0.25


class Newton(Solver):
    name = "newton"
    support = Support()
    patience, second_order = 8, True
    _promised: float  # by the last step's model
    _slow: bool
    _takes_shortcut: bool

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self._caution = 1.0 if objective.loss.robust else 0.0
        self._max_products, self._ridge = _FIRST_PRODUCTS, 1e-2
        self._hessians = HessianCache(objective)
        self._rate = 1.0  # what the last step's model promised, over what the one before did
        self._gained = 0.0
        self._shortcut: RowSpace | SmallSteps | None = None

    def start(self, params: Array) -> Point:
        self._begin()
        return self.objective.measure(params) if self._shortcut else super().start(params)

    def restart(self, point: Point) -> Point:
        self._begin()
        return self.objective.point(point.params, point.loss, point.gradient)

    def solve_ahead(self, point: Point, strengths: Array) -> list[Point]:
        if not (self.objective.loss.quadratic and self.penalty.is_elastic_net):
            return []
        return least_squares_path(self.objective, self._hessians, point, strengths)

    def advance(self, point: Point, epoch: int) -> Point:
        if self._shortcut and self._takes_shortcut:
            new, self._takes_shortcut = self._shortcut.advance(point)
            if new.value <= point.value * (1 + 1e-13):
                self._promised = 0.0 if self.objective.is_within(new, 1e-10) else -math.inf
                return new
            self._takes_shortcut = False
        self._steps += 1
        if point.gradient is None:
            point = self.objective.visit(point)
        chosen = working_set(self.penalty, point)
        if chosen.slots is not None and not chosen.complete and self._whole_matrix_pays():
            chosen = EVERYTHING
        if chosen.slots is None and (guessed := self._step_from_guess(point)):
            return guessed
        hessian = self._hessians.kept(chosen, self._slow)
        if hessian is None:
            point = self.objective.visit(point)
            hessian = self._hessians.new(chosen.slots, self._curvature)
        target = self._model_minimum(point, hessian, chosen.complete)
        new = self.move_towards(point, target)
        self._hessians.learn(hessian, point, new)
        kinked = not self.penalty.smooth and self.penalty.group_of is None
        done = self.objective.is_within(new, self.settings.tol / 2)
        if hessian.matrix is not None or not kinked or done:
            return new
        return self._exact_step(new, worst_slots(self.penalty, point, new, hessian))

    def move_towards(self, point: Point, target: Array) -> Point:
        if target.shape[1] > 1:
            target = self.penalty.without_common_shift(target)
        objective, step = self.objective, target - point.params
        assert point.gradient is not None
        promised = inner(point.gradient, step) + self.penalty.change(point.params, target)
        self._rate = promised / self._promised if -math.inf < self._promised < 0 else 1.0
        self._slow, self._promised = promised < _SLOW * self._promised, promised
        # Rounding hides so small a gain, yet the step still brings the gradient down.
        slack = 1e-11 * point.value if -promised < 1e-10 * point.value else 0.0
        # After a long step the gap cannot be small yet, so its cost is spared.
        far = -promised > 3 * math.sqrt(self.settings.tol) * point.value > 0
        evaluate = objective.evaluate
        if far and not objective.loss.quadratic and objective.loss.convex:
            evaluate = objective.differentiate
        trial = evaluate(target)
        if trial.value <= point.value + promised / 10 + slack:
            self._caution, self._gained = self._caution / 5, -promised
            if objective.loss.quadratic:
                return trial
            return self._lengthened(point, trial, promised, evaluate)
        objective.leave()
        self.team.tell(Worker.move_to, point.params)
        length = best_length(objective, self.penalty, point.params, step, promised, 1.0)
        # Rows that had no curvature cut the step short, so give them some.
        self._caution = min(1.0, max(10 * self._caution, 1e-3 if length < 0.2 else 0.0))
        self._gained = -promised * length
        self._slow = True
        trial = objective.evaluate(self.penalty.project(point.params + length * step))
        return trial if trial.value <= point.value + slack else point

    def negligible_gain(self, tol: float) -> float:
        """Steps on a smooth penalty gain much each, unless rounding hides the way from them."""
        return 1e-3 if self.penalty.smooth or not self.objective.has_gap else tol

    def polish(self, point: Point) -> Point:
        """Where a step costs next to nothing, go on to the optimum itself."""
        cost = costs.hessian(self.stats, self.stats.n_slots)
        if cost > costs.NEGLIGIBLE or self.team.size > 1 or self.penalty.max_nonzero:
            return point
        for _ in range(_POLISHING_STEPS):
            scale = self.objective.scale(point.value, 1.0)
            solved = self.objective.loss.quadratic and point.value - point.bound <= 1e-10 * scale
            next_gain = -self._promised * min(self._rate, 1.0)
            if solved or next_gain <= 1e-19 * scale:
                break
            point = self.advance(point, 0)
        return point

    def _begin(self) -> None:
        """Get ready for the objective's present penalty."""
        objective, self.penalty = self.objective, self.objective.penalty
        self._steps, self._slow, self._promised = 0, False, -math.inf
        if not row_space_pays(objective):
            small = self.settings.accelerated and not self.followed and is_small(objective)
            self._shortcut = SmallSteps(objective) if small else None
        elif not isinstance(self._shortcut, RowSpace):
            self._shortcut = RowSpace(objective, partial(Newton, settings=self.settings))
        self._takes_shortcut = True

    @property
    def _curvature(self) -> Curvature:
        if self.objective.loss.has_hinge:
            return partial(_with_barrier, 3 * self._gained if self._steps > _BOLD_STEPS else 0.0)
        return partial(Worker.curvatures, caution=self._caution)

    def _step_from_guess(self, point: Point) -> Point | None:
        """From the empty model, expand each row's loss about the margin that its target suggests.

        This is the usual start of iteratively reweighted least squares.
        """
        objective = self.objective
        if self._steps > 1 or not objective.loss.guesses_margins or point.nonzeros:
            return None
        objective.leave()
        guess = objective.stats.n_slots, _gradient_about_guess, point.params[0]
        gradient, hessian = self.team.total(*guess), self._hessians.new(None, self._curvature)
        new = objective.evaluate(
            self._model_minimum(replace(point, gradient=gradient), hessian, True)
        )
        if new.value < point.value:
            return new
        self._hessians.forget()
        return None

    def _exact_step(self, point: Point, slots: Array) -> Point:
        point = self.objective.visit(point)
        hessian = Hessian(self.objective, slots, self._curvature, explicit=True)
        return self.move_towards(point, self._model_minimum(point, hessian, complete=True))

    def _whole_matrix_pays(self) -> bool:
        """With it, least squares takes one step; a working set takes several to grow."""
        stats = self.stats
        cheap = costs.hessian(stats, stats.n_slots) < 15 * costs.evaluation(stats)
        return cheap and self.objective.loss.quadratic

    def _model_minimum(self, point: Point, hessian: Hessian, complete: bool) -> Array:
        assert point.gradient is not None
        origin, intercept = hessian.taken(point.params), self.objective.fit_intercept
        penalty = self.penalty if hessian.slots is None else self.penalty.take(hessian.slots)
        gradient = hessian.centred_gradient(hessian.taken(point.gradient))
        noise = 1e-15 * math.sqrt(point.value)
        if hessian.matrix is not None and penalty.group_of is None:
            accuracy = (1e-8 if self._hessians.is_exact(hessian) else 1e-3) if complete else 0.03
            by_matrix = ActiveSet(hessian.matrix, hessian.diagonal, gradient, origin, intercept)
            by_matrix.minimise(penalty.terms, penalty.smooth, accuracy, noise)
            params = by_matrix.params
        else:
            model = QuadraticModel(hessian, gradient, origin, penalty, intercept)
            self._minimise_by_products(model, hessian, point, noise)
            params = model.params.copy()
        params[0] = origin[0] + hessian.uncentred_step(params - origin)[0]
        return hessian.spread(params, point.params)

    def _minimise_by_products(
        self, model: QuadraticModel, hessian: Hessian, point: Point, noise: float
    ) -> None:
        if hessian.matrix is not None:
            hessian.products = 0
            model.minimise(1e-4, noise, 1000 if len(model.params) < 500 else 300)
            return
        ridge = self.penalty.smooth and self.penalty.strongly_convex
        if self.objective.loss.quadratic and ridge and not self.draws_curve(self._steps):
            # The model is exact, and conjugate gradients lose their momentum when restarted.
            model.minimise_smooth(self.settings.tol, point.value, _MOST_PRODUCTS)
        else:
            model.ridge = model.ridge if self.penalty.smooth else self._ridge
            if not model.minimise(_ACCURACY, noise, self._max_products):
                self._max_products = min(2 * self._max_products, _MOST_PRODUCTS)
        self._hessians.products, self._ridge = hessian.products, model.ridge

    def _lengthened(
        self, point: Point, trial: Point, promised: float, evaluate: Callable[[Array], Point]
    ) -> Point:
        """Go on past a step that fell short, as steps do on the tail of an exponential."""
        assert trial.gradient is not None
        step = trial.params - point.params
        left = inner(trial.gradient, step) + self.penalty.change(trial.params, trial.params + step)
        if not left < _STEEP * promised < 0:
            return trial
        face = Face(self.penalty, trial.params, self.objective.fit_intercept)
        step *= face.free
        slope, limit = inner(trial.gradient + face.slope, step), min(_LONGEST, face.room(step))
        if not (slope < 0 and limit > 0.1):
            return trial
        length = best_length(self.objective, self.penalty, trial.params, step, slope, limit)
        further = evaluate(face.project(trial.params + length * step))
        return further if further.value <= trial.value * (1 + 1e-14) else trial


def _gradient_about_guess(worker: Worker, intercept: Array) -> Partial:
    """Leave the margins at the guess. The gradient is the expansion's, at the empty model."""
    usual = intercept + worker.examples.offsets
    worker.margins[:, 0] = worker.loss.guess_margins(worker.examples.targets, usual)
    worker.total_loss()
    worker.slopes[:] += worker.curvatures() * (usual[:, None] - worker.margins)
    return worker.gradient()


def _with_barrier(strength: float, worker: Worker) -> Array:
    """Rows just beyond their hinge resist as in an interior-point method.

    Where nearly as many rows are at the hinge as there are features, each would cut a step short.
    """
    curvatures, loss = worker.curvatures(), worker.loss
    if strength <= 0:
        return curvatures
    beyond = worker.examples.targets[:, None] * worker.margins - 1
    return np.maximum(curvatures, strength / np.maximum(beyond**2, strength / loss.curvature))

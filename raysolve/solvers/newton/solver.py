"""Proximal Newton on a working set: the method for few features, few survivors, or hard data.

No scaling of rows or columns slows it. It forms the Hessian when that is cheap, from a sample of
the rows if they are many, and keeps it for as long as it serves. Otherwise it uses only products.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from raysolve.jit import Array
from raysolve.problem.face import Face
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.shards.statistics import Statistics
from raysolve.shards.worker import Partial, Worker
from raysolve.solvers import costs
from raysolve.solvers.base import LOST_IN_ROUNDING, Solver, Support
from raysolve.solvers.newton.active_set import ActiveSet
from raysolve.solvers.newton.hessian import Hessian
from raysolve.solvers.newton.least_squares_path import least_squares_path
from raysolve.solvers.newton.line_search import best_length
from raysolve.solvers.newton.quadratic import QuadraticModel
from raysolve.solvers.newton.row_space import RowSpace, row_space_pays
from raysolve.solvers.newton.small import is_small, take_steps
from raysolve.solvers.newton.working_set import EVERYTHING, WorkingSet, working_set, worst_slots
from raysolve.solvers.settings import Settings

_FIRST_PRODUCTS, _MOST_PRODUCTS = 50, 2000
_ACCURACY = 0.1  # of each solve that uses only products
_SAMPLED_ROWS_PER_CELL = 12
_POLISHING_STEPS, _BOLD_STEPS, _MOST_REDUCED_STEPS = 8, 30, 200
# A Hessian is dated once margins have moved this far, or a step gains this share of the last one.
_FAR, _SLOW = 0.6, 0.2
# A step is lengthened, up to so many times, if this share of its slope is left at its end.
_LONGEST, _STEEP = 81.0, 0.25


def sample_size(stats: Statistics, slots: int, quadratic: bool, growth: float = 1) -> float | None:
    """How many rows to form the Hessian from; None for all."""
    whole, evaluation = costs.gram(stats, slots), costs.evaluation(stats)
    cheap = whole <= (8 if quadratic else 2) * evaluation + costs.NEGLIGIBLE
    if cheap or not stats.dense or (quadratic and stats.shared):
        return None
    affordable = stats.n_rows * evaluation / (2 * whole)
    rows = growth * max(_SAMPLED_ROWS_PER_CELL * slots * stats.outputs, affordable)
    return rows if rows < stats.n_rows / 3 else None


class Newton(Solver):
    name = "newton"
    support = Support()
    patience = 8

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self._caution = 1.0 if objective.loss.robust else 0.0
        self._max_products, self._products = _FIRST_PRODUCTS, 0
        self._ridge = 1e-2
        self._hessian: Hessian | None = None
        self._sample_growth, self._far = 0.5, _FAR
        self._drift, self._slow = 0.0, False  # since the Hessian was formed
        self._promised = -math.inf  # by the last step's model
        self._rate = 1.0  # that, over what the step before promised
        self._steps = 0
        self._reduced: tuple[RowSpace, Newton] | None = None
        self._choose_shortcut()

    def start(self, params: Array) -> Point:
        return self.objective.measure(params) if self._shortcut else super().start(params)

    def restart(self, point: Point) -> Point:
        self.penalty, self._promised, self._slow = self.objective.penalty, -math.inf, False
        self._steps = 0
        self._choose_shortcut()
        return self.objective.point(point.params, point.loss, point.gradient)

    def solve_ahead(self, point: Point, strengths: Array) -> list[Point]:
        stats, penalty = self.stats, self.penalty
        whole = costs.gram(stats, stats.n_slots) + 20 * len(strengths) * stats.n_slots**2
        plain = penalty.terms.uniform and penalty.group_of is None
        if not (self.objective.loss.quadratic and plain) or whole > len(
            strengths
        ) * 5 * costs.evaluation(stats):
            return []
        point, kept = self.objective.visit(point), self._hessian
        if kept is None or kept.slots is not None or kept.sampled:
            self._hessian = kept = Hessian(self.objective, None, Worker.curvatures, explicit=True)
        return least_squares_path(self.objective, kept, point, strengths)

    def advance(self, point: Point, epoch: int) -> Point:
        if shortcut := self._shortcut:
            self._shortcut = None
            if (new := shortcut(point)).value <= point.value * (1 + 1e-13):
                return new
        self._steps += 1
        if point.gradient is None:
            point = self.objective.visit(point)
        chosen = working_set(self.penalty, point)
        if chosen.slots is not None and not chosen.complete and self._whole_matrix_pays():
            chosen = EVERYTHING
        if chosen.slots is None and (guessed := self._step_from_guess(point)):
            return guessed
        hessian = self._kept_hessian(chosen)
        if hessian is None:
            point = self.objective.visit(point)
            hessian = self._new_hessian(chosen.slots)
        target = self._model_minimum(point, hessian, chosen.complete)
        new = self.move_towards(point, target)
        if hessian is self._hessian and not self._is_exact(hessian):
            self._learn(hessian, point, new)
        kinked = not self.penalty.smooth and self.penalty.group_of is None
        if hessian.matrix is not None or not kinked or self._is_done(new):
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
            self._caution /= 5
            if objective.loss.quadratic:
                return trial
            return self._lengthened(point, trial, promised, evaluate)
        objective.leave()
        self.team.each(Worker.move_to, point.params)
        length = best_length(objective, self.penalty, point.params, step, promised, 1.0)
        # Rows that had no curvature cut the step short, so give them some.
        if length < 0.2 and (self._steps > _BOLD_STEPS or not self._ends_by_itself):
            self._caution = max(self._caution, 1e-4)
        self._caution = min(1.0, 10 * self._caution)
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

    # Shortcuts, each of which takes an epoch

    def _choose_shortcut(self) -> None:
        self._shortcut: Callable[[Point], Point] | None = None
        if row_space_pays(self.objective):
            self._shortcut = self._solve_in_row_space
        elif self.settings.accelerated and is_small(self.objective):
            self._shortcut = self._take_small_steps

    def _take_small_steps(self, point: Point) -> Point:
        [(params, helps)] = self.team.each(take_steps, point.params, self.objective.fit_intercept)
        self._shortcut = self._take_small_steps if helps else None
        self._promised = -math.inf if helps else 0.0
        return self.objective.evaluate(params)

    def _solve_in_row_space(self, point: Point) -> Point:
        if self._reduced is None:
            space = RowSpace(self.objective)
            self._reduced = space, Newton(space.objective, self.settings)
        space, solver = self._reduced
        space.objective.use_penalty(self.penalty)
        self.objective.measure(point.params)
        point, idle = solver.restart(space.objective.measure(space.reduced(point.params))), 0
        for _ in range(_MOST_REDUCED_STEPS):
            last, point = point, solver.advance(point, 0)
            idle = 0 if point.value < last.value * (1 - LOST_IN_ROUNDING) else idle + 1
            if idle > 2 or solver._is_done(point):
                break
        return self.objective.evaluate(space.expanded(solver.polish(point).params))

    def _step_from_guess(self, point: Point) -> Point | None:
        """From the empty model, expand each row's loss about the margin that its target suggests.

        This is the usual start of iteratively reweighted least squares.
        """
        objective = self.objective
        if self._steps > 1 or not objective.loss.guesses_margins or point.nonzeros:
            return None
        objective.leave()
        guess = objective.stats.n_slots, _gradient_about_guess, point.params[0]
        gradient, hessian = self.team.total(*guess), self._new_hessian(None)
        new = objective.evaluate(
            self._model_minimum(replace(point, gradient=gradient), hessian, True)
        )
        if new.value < point.value:
            return new
        self._hessian = None
        return None

    # Ordinary steps

    @property
    def _ends_by_itself(self) -> bool:
        """Under L2, plain steps on a loss made of quadratics reach the optimum, and soon."""
        loss = self.objective.loss
        return self.penalty.strongly_convex and not (loss.never_flat or loss.robust)

    def _is_done(self, point: Point) -> bool:
        tol = self.settings.tol
        return point.value - point.bound <= tol * self.objective.scale(point.value, tol) / 2

    def _exact_step(self, point: Point, slots: Array) -> Point:
        point = self.objective.visit(point)
        curvature = partial(Worker.curvatures, caution=self._caution)
        hessian = Hessian(self.objective, slots, curvature, explicit=True)
        return self.move_towards(point, self._model_minimum(point, hessian, complete=True))

    def _whole_matrix_pays(self) -> bool:
        """With it, least squares takes one step; a working set takes several to grow."""
        stats = self.stats
        cheap = costs.hessian(stats, stats.n_slots) < 15 * costs.evaluation(stats)
        return cheap and self.objective.loss.quadratic

    def _is_exact(self, hessian: Hessian) -> bool:
        return self.objective.loss.quadratic and not hessian.sampled

    def _kept_hessian(self, chosen: WorkingSet) -> Hessian | None:
        kept = self._hessian
        if kept is None or not chosen.lies_in(kept.slots):
            return None
        if self._is_exact(kept) or not (self._drift > self._far or self._slow):
            return kept
        if kept.sampled and self._drift <= self._far:
            self._sample_growth *= 2
        return None

    def _new_hessian(self, slots: Array | None) -> Hessian:
        stats, quadratic = self.stats, self.objective.loss.quadratic
        size = stats.n_slots if slots is None else slots.size
        rows = sample_size(stats, size, quadratic, self._sample_growth)
        forming = costs.gram(stats, size, rows)
        product = costs.gradient_pass(stats, size)
        by_products = max(60, 2 * self._products) * (product + costs.ROUND * self.team.size)
        factoring = costs.factoring(stats, size)
        explicit = forming + factoring <= by_products + costs.NEGLIGIBLE
        self._hessian, self._drift = None, 0.0
        curvature = partial(Worker.curvatures, caution=self._caution)
        hessian = Hessian(self.objective, slots, curvature, explicit, rows if explicit else None)
        if explicit:
            self._hessian = hessian
            # One that is cheap to form again is kept only for as long as it is all but exact.
            self._far = _FAR if rows or forming > max(costs.NEGLIGIBLE, factoring) else _FAR / 20
            if self._ends_by_itself and not rows:
                self._far = 0.0  # the least move may have taken a row across the hinge
        return hessian

    def _learn(self, hessian: Hessian, old: Point, new: Point) -> None:
        assert old.gradient is not None
        assert new.gradient is not None
        step, change = new.params - old.params, new.gradient - old.gradient
        if not self.objective.loss.quadratic:
            mean_square = max(inner(step, change), 0.0) / hessian.diagonal[0].sum()
            self._drift += math.sqrt(mean_square) / (self.objective.loss.width or 1.0)
        if self._drift <= self._far == _FAR:
            hessian.learn(step, change)

    def _model_minimum(self, point: Point, hessian: Hessian, complete: bool) -> Array:
        assert point.gradient is not None
        origin, intercept = hessian.taken(point.params), self.objective.fit_intercept
        penalty = self.penalty if hessian.slots is None else self.penalty.take(hessian.slots)
        gradient = hessian.centred_gradient(hessian.taken(point.gradient))
        noise = 1e-15 * math.sqrt(point.value)
        if hessian.matrix is not None and penalty.group_of is None:
            accuracy = (1e-8 if self._is_exact(hessian) else 1e-3) if complete else 0.03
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
        if self.objective.loss.quadratic and self.penalty.smooth and self.penalty.strongly_convex:
            # The model is exact, and conjugate gradients lose their momentum when restarted.
            model.minimise_smooth(self.settings.tol, point.value, _MOST_PRODUCTS)
        else:
            model.ridge = model.ridge if self.penalty.smooth else self._ridge
            if not model.minimise(_ACCURACY, noise, self._max_products):
                self._max_products = min(2 * self._max_products, _MOST_PRODUCTS)
        self._products, self._ridge = hessian.products, model.ridge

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
    worker.margins[:, 0] = worker.loss.guess_margins(worker.examples.targets, float(intercept[0]))
    worker.total_loss()
    worker.slopes[:] += worker.curvatures() * (intercept - worker.margins)
    return worker.gradient()

"""Proximal Newton on a working set: the method for few features, few survivors, or hard data.

No scaling of rows or columns slows it. It forms the Hessian when that is cheap, and otherwise
uses only products with it.
"""

import math

import numpy as np

from raysolve.blas import serial_blas
from raysolve.jit import Array
from raysolve.problem.face import Face
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.shards.statistics import Statistics
from raysolve.shards.worker import Worker, add_tuples
from raysolve.solvers.base import Solver, Support
from raysolve.solvers.newton.hessian import Hessian
from raysolve.solvers.newton.quadratic import QuadraticModel
from raysolve.solvers.settings import Settings

_LARGEST_MATRIX = 5000  # coefficients: 200 MB
_SMALLEST_WORKING_SET = 100
_FIRST_PRODUCTS, _MOST_PRODUCTS = 50, 2000
_ACCURACY = 0.1  # of each solve that uses only products
_MAX_PROBES = 100
# Work that takes a few milliseconds, in matrix entries visited.
NEGLIGIBLE_COST = 5e6


def matrix_cost(stats: Statistics, slots: int) -> float:
    """The work to form and factor the Hessian on the commonest slots, in entries visited."""
    size = slots * stats.outputs
    if size > _LARGEST_MATRIX:
        return math.inf
    blocks = stats.outputs * (stats.outputs + 1) / 2
    # BLAS does some 25 multiplications in the time that a sparse kernel takes for one entry.
    if stats.dense:
        pairs = stats.n_rows * slots**2 / 25
    else:
        pairs = min(stats.entry_pairs, stats.n_rows * slots**2)
    return blocks * pairs / 2 + 10 * size**2 + size**3 / 75


class Newton(Solver):
    name = "newton"
    support = Support()
    patience = 8

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self._caution = 1.0 if objective.loss.robust else 0.0
        self._max_products, self._products = _FIRST_PRODUCTS, 0
        self._ridge = 1e-2

    def advance(self, point: Point, epoch: int) -> Point:
        point = self.objective.visit(point)
        with serial_blas():
            step, target = self._newton_step(point)
        return self._line_search(point, step, target)

    def polish(self, point: Point) -> Point:
        """Where a step costs next to nothing, go on to the optimum itself."""
        cost = matrix_cost(self.stats, self.stats.n_slots)
        if cost > NEGLIGIBLE_COST or self.team.size > 1 or self.penalty.max_nonzero:
            return point
        for _ in range(4):
            previous, point = point, self.advance(point, 0)
            if previous.value - point.value <= 1e-16 * point.value:
                break
        return point

    def _newton_step(self, point: Point) -> tuple[Array, Array]:
        """The step to the model's minimum, and that minimum with its zeros exact."""
        assert point.gradient is not None
        slots = self._working_set(point)
        chosen = slice(None) if slots is None else slots
        origin = point.params[chosen]
        explicit = self._matrix_pays(len(origin))
        hessian = Hessian(self.objective, slots, self._caution, explicit)
        model = QuadraticModel(
            hessian,
            hessian.centred(point.gradient[chosen]),
            origin,
            self.penalty if slots is None else self.penalty.take(slots),
            self.objective.fit_intercept,
        )
        noise = 1e-15 * math.sqrt(point.value)
        if explicit:
            model.minimise(1e-4, noise, 1000 if len(origin) < 500 else 300)
        else:
            if not self.penalty.smooth:
                model.ridge = self._ridge
            if not model.minimise(_ACCURACY, noise, self._max_products):
                self._max_products = min(2 * self._max_products, _MOST_PRODUCTS)
            self._products, self._ridge = hessian.products, model.ridge
        step, target = np.zeros_like(point.params), point.params.copy()
        step[chosen] = hessian.uncentred(model.params - origin)
        target[chosen] = model.params
        target[0] = point.params[0] + step[0]
        return step, target

    def _matrix_pays(self, slots: int) -> bool:
        stats = self.stats
        entries = min(stats.n_entries, stats.n_rows * slots) * stats.outputs
        product = entries * (0.5 if stats.dense else 2) + 1e5 * self.team.size
        return matrix_cost(stats, slots) <= max(20, 2 * self._products) * product + NEGLIGIBLE_COST

    def _working_set(self, point: Point) -> Array | None:
        """The slots in use, and as many of those that most want to be; None for all."""
        penalty, params = self.penalty, point.params
        if penalty.smooth or len(params) <= 2 * _SMALLEST_WORKING_SET:
            return None
        assert point.gradient is not None
        violation = penalty.violation_at_zero(point.gradient)
        in_use = np.asarray(params.any(axis=1))
        room = max(_SMALLEST_WORKING_SET, int(in_use.sum()))
        violation[in_use] = 0
        waiting = np.flatnonzero(violation)
        if waiting.size > room:
            waiting = waiting[np.argpartition(violation[waiting], -room)[-room:]]
        in_use[waiting] = in_use[0] = True
        if penalty.group_of is not None:
            in_use = (penalty.group_sums(in_use[:, None]) > 0)[penalty.group_of]
        return np.flatnonzero(in_use) if in_use.mean() < 0.7 else None

    def _line_search(self, point: Point, step: Array, target: Array) -> Point:
        assert point.gradient is not None
        promised = inner(point.gradient, step) + self.penalty.change(point.params, target)
        # Rounding hides so small a gain, yet the step still brings the gradient down.
        slack = 1e-11 * point.value if -promised < 1e-10 * point.value else 0.0
        if (trial := self.objective.evaluate(target)).value <= point.value + promised / 10 + slack:
            self._caution /= 10
            return trial
        self._caution = min(1.0, 30 * self._caution)
        length = self._best_length(point, step, promised)
        trial = self.objective.evaluate(self.penalty.project(point.params + length * step))
        return trial if trial.value <= point.value + slack else point

    def _best_length(self, point: Point, step: Array, promised: float) -> float:
        """Search the line closely, on cached margins.

        Backtracking would stop short of the rows whose curvature the model has yet to learn.
        """
        self.objective.leave()
        self.team.each(Worker.move_to, point.params)
        self.team.each(Worker.set_directions, [step], 0)
        short, long, length = 0.0, 1.0, 1.0
        for _ in range(_MAX_PROBES):
            at = np.r_[np.zeros(self.stats.outputs), length]
            _, gradient, hessian = add_tuples(self.team.each(Worker.probe, at, 0.0))
            face = Face(self.penalty, point.params + length * step, True)
            slope = gradient[-1] + inner(face.slope, step)
            if abs(slope) <= -promised / 20:
                return length
            short, long = (length, long) if slope < 0 else (short, length)
            length -= slope / (hessian[-1, -1] + inner(face.curvature(step), step))
            if long - short <= 1e-9 * long:
                break
            if not short < length < long:
                length = math.sqrt(short * long) if short else long / 8
        return short

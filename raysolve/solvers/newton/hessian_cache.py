"""When to form a Hessian, from how many rows, and for how long to keep it."""

import math

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.shards.statistics import Statistics
from raysolve.shards.worker import Worker
from raysolve.solvers import costs
from raysolve.solvers.hessians.gram import Curvature
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.newton.working_set import WorkingSet

_SAMPLED_ROWS_PER_CELL = 12
_FAR = 0.6  # a Hessian is dated once margins have moved this far


def sample_size(stats: Statistics, slots: int, quadratic: bool, growth: float = 1) -> float | None:
    """How many rows to form the Hessian from; None for all."""
    whole, evaluation = costs.gram(stats, slots), costs.evaluation(stats)
    cheap = whole <= (8 if quadratic else 2) * evaluation + costs.NEGLIGIBLE
    if cheap or not stats.dense or (quadratic and stats.shared):
        return None
    affordable = stats.n_rows * evaluation / (2 * whole)
    rows = growth * max(_SAMPLED_ROWS_PER_CELL * slots * stats.outputs, affordable)
    return rows if rows < stats.n_rows / 3 else None


class HessianCache:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._kept: Hessian | None = None
        self._sample_growth, self._far = 0.5, _FAR
        self._drift = 0.0  # of the margins, since the Hessian was formed
        self.products = 0  # that the last solve without a matrix took

    def is_exact(self, hessian: Hessian) -> bool:
        return self._objective.loss.quadratic and not hessian.sampled

    def kept(self, chosen: WorkingSet, slow: bool) -> Hessian | None:
        """The last one, if it still serves. `slow` says that its last step gained too little."""
        kept = self._kept
        if kept is None or not chosen.lies_in(kept.slots):
            return None
        if self.is_exact(kept) or not (self._drift > self._far or slow):
            return kept
        if kept.sampled and self._drift <= self._far:
            self._sample_growth *= 2
        return None

    def exact(self, slots: Array | None) -> Hessian:
        """The matrix of least squares, from all rows."""
        kept = self._kept
        if kept is None or kept.sampled or slots is not None or kept.slots is not None:
            self._kept = kept = Hessian(self._objective, slots, Worker.curvatures, explicit=True)
        return kept

    def new(self, slots: Array | None, curvature: Curvature) -> Hessian:
        """At the workers' margins: a matrix if that costs less than products would."""
        objective, stats = self._objective, self._objective.stats
        size = stats.n_slots if slots is None else slots.size
        rows = sample_size(stats, size, objective.loss.quadratic, self._sample_growth)
        forming, factoring = costs.gram(stats, size, rows), costs.factoring(stats, size)
        product = costs.gradient_pass(stats, size) + costs.ROUND * objective.team.size
        explicit = forming + factoring <= max(60, 2 * self.products) * product + costs.NEGLIGIBLE
        self.forget()
        hessian = Hessian(objective, slots, curvature, explicit, rows if explicit else None)
        if explicit:
            self._kept = hessian
            # One that is cheap to form again is kept only for as long as it is all but exact.
            self._far = _FAR if rows or forming > max(costs.NEGLIGIBLE, factoring) else _FAR / 20
            if objective.loss.has_hinge and not rows:
                self._far = 0.0  # the least move may have taken a row across
        return hessian

    def forget(self) -> None:
        self._kept, self._drift = None, 0.0

    def learn(self, hessian: Hessian, old: Point, new: Point) -> None:
        if hessian is not self._kept or self.is_exact(hessian):
            return
        assert old.gradient is not None
        assert new.gradient is not None
        loss = self._objective.loss
        step, change = new.params - old.params, new.gradient - old.gradient
        if not loss.quadratic:
            mean_square = max(inner(step, change), 0.0) / hessian.diagonal[0].sum()
            self._drift += math.sqrt(mean_square) / (loss.width or 1.0)
        if self._drift <= self._far == _FAR:
            hessian.learn(step, change)

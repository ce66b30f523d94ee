"""Newton steps on a dense problem so small that Python's calls cost more than its arithmetic.

They take the shortest way, with no working set, no kept Hessian and no gap. Whatever they leave
undone, the ordinary steps do.
"""

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import inner
from raysolve.shards.objective import Objective, Point
from raysolve.shards.products import as_array
from raysolve.shards.worker import SolverState, Worker
from raysolve.solvers import costs
from raysolve.solvers.newton.active_set import ActiveSet

_STEPS, _EPOCHS = 8, 2  # a fit that needs more is no ordinary one
_SHORTEST = 1e-4
_SETTLED = 1e-7  # a relative gain after which the Hessian has not changed


def is_small(objective: Objective) -> bool:
    stats, penalty, loss = objective.stats, objective.penalty, objective.loss
    tame = objective.has_gap and penalty.group_of is None and not (loss.quadratic or loss.robust)
    local = stats.dense and objective.team.size == 1
    return tame and local and costs.hessian(stats, stats.n_slots) < costs.NEGLIGIBLE / 5


class SmallSteps:
    def __init__(self, objective: Objective) -> None:
        self._objective, self._epochs = objective, 0

    def advance(self, point: Point) -> tuple[Point, bool]:
        """Also, whether more such steps would help."""
        objective = self._objective
        [(params, helps)] = objective.team.each(_descend, point.params, objective.fit_intercept)
        self._epochs += 1
        return objective.evaluate(params), helps and self._epochs < _EPOCHS


def _descend(worker: Worker, params: Array, intercept: bool) -> tuple[Array, bool]:
    if _SmallProblem not in worker.states:
        _SmallProblem(worker, intercept).keep_on(worker)
    return _SmallProblem.of(worker).descend(params)


class _SmallProblem(SolverState):
    def __init__(self, worker: Worker, intercept: bool) -> None:
        X, weights = as_array(worker.rows), worker.examples.weights
        self._worker, self._intercept = worker, intercept
        self._weights = np.broadcast_to(weights, len(X))[:, None]
        counted = np.flatnonzero(self._weights)
        few = np.sort(X[counted[:: 1 + counted.size // 16]], axis=0)
        self._centre = (
            few[len(few) // 2, None].astype(np.float64) * intercept
        )  # no outlier moves it
        self._columns = np.empty((X.shape[1] + 1, len(X)))  # centred, and the first all ones
        self._columns[0] = 1.0
        np.subtract(X.T, self._centre.T, out=self._columns[1:])

    def descend(self, params: Array) -> tuple[Array, bool]:
        worker, penalty = self._worker, self._worker.penalty
        params = params.copy()
        params[:1] += self._centre @ params[1:]
        loss, helps, last_gain, hessian = self._loss_at(params), False, 0.0, None
        scale = loss + penalty.change(np.zeros_like(params), params)
        for _ in range(_STEPS):
            gradient = self._columns @ (self._weights * worker.slopes)
            if hessian is None or last_gain > _SETTLED * scale:
                hessian = self._hessian()
            step = self._model_minimum(params, gradient, hessian, scale) - params
            gain = -inner(gradient, step) - (rise := penalty.change(params, params + step))
            length, helps = 1.0, False
            while gain > 0 and length >= _SHORTEST:
                trial = self._loss_at(params + length * step)
                if trial - loss + rise <= 1e-13 * scale - length * gain / 100:
                    params, scale, loss = params + length * step, scale + trial - loss + rise, trial
                    # At the rate seen, the next step's gain must not be lost in rounding.
                    helps = gain * min(1.0, gain / (last_gain or gain)) > 1e-19 * scale
                    break
                length /= 3
                rise = penalty.change(params, params + length * step)
            last_gain = gain
            if not helps:
                break
        params[:1] -= self._centre @ params[1:]
        return params, helps

    def _loss_at(self, params: Array) -> float:
        np.matmul(self._columns.T, params, out=self._worker.margins)
        if self._worker.offsets is not None:
            self._worker.margins += self._worker.offsets
        self._worker.activity.entries += self._worker.shard.n_entries
        return self._worker.total_loss()

    def _model_minimum(self, params: Array, gradient: Array, hessian: Array, scale: float) -> Array:
        penalty = self._worker.penalty
        diagonal = np.maximum(hessian.diagonal(), 1e-290).reshape(params.shape)
        model = ActiveSet(hessian, diagonal, gradient, params, self._intercept)
        model.minimise(penalty.terms, penalty.smooth, 1e-3, 1e-15 * abs(scale) ** 0.5)
        return penalty.without_common_shift(model.params) if params.shape[1] > 1 else model.params

    def _hessian(self) -> Array:
        curvatures, columns = self._worker.curvatures(), self._columns
        self._worker.activity.entries += self._worker.shard.n_entries
        if curvatures.shape[1] == 1:
            scaled = columns * np.sqrt(self._weights * curvatures).T
            return scaled @ scaled.T
        slots, outputs = len(columns), curvatures.shape[1]
        scaled = columns[:, None] * (np.sqrt(self._weights) * curvatures).T
        scaled = scaled.reshape(slots * outputs, -1)
        hessian = (scaled @ scaled.T).reshape(slots, outputs, slots, outputs)
        # A class's own block is the sum of the others', which does not cancel as p - p^2 would.
        own = np.arange(outputs)
        hessian[:, own, :, own] = 0.0
        hessian[:, own, :, own] = -hessian.sum(axis=3).swapaxes(0, 1)
        return np.negative(hessian, out=hessian).reshape(slots * outputs, -1)

"""Finding that no optimum exists: an unpenalised direction that helps some rows and harms none.

A fit runs off along it, until those rows' slopes all but vanish. So it is sought among the
directions that leave every other row alone, and then checked on each row.
"""

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.passes.products import MAGNITUDE
from raysolve.shards.objective import Objective, Point
from raysolve.shards.shard import frozen_rows
from raysolve.shards.worker import SolverState, Worker, add_tuples
from raysolve.solvers.certificates.null_space import least_norm, null_component

_VANISHING = 0.02  # a slope
# Relative to the terms that a margin's change is the sum of.
_ROUNDING, _NO_CHANGE, _CLEAR_CHANGE = 1e-15, 1e-9, 1e-6
_ATTEMPTS = 6


def runaway_slots(objective: Objective, point: Point) -> Array | None:
    """Those that weigh most in such a direction, from the heaviest down; None if none is found."""
    penalty, team, slots = objective.penalty, objective.team, objective.stats.n_slots
    if not objective.loss.never_flat or penalty.has_dual:
        return None
    low, high = penalty.limits(slots)
    free = penalty.absent_from(slots)[:, None] & (low < point.params) & (point.params < high)
    free &= (np.isinf(low) | np.isinf(high)) & ((point.params != 0) | (not penalty.max_nonzero))
    free[0] = objective.fit_intercept
    if not free[1:].any():
        return None
    point = objective.visit(point)
    if not sum(team.each(_Suspects.start)):
        return None
    magnitudes = team.total(slots, Worker.column_moments, MAGNITUDE)
    units = np.where(magnitudes > 0, objective.column_squares / magnitudes, 1.0)  # of an entry
    listed = np.flatnonzero(free.any(axis=1) | (np.arange(slots) == 0))
    direction = params = point.params * free
    for attempt in range(_ATTEMPTS):
        effects = np.abs(direction * units)
        allowed = free & np.isinf(np.where(direction > 0, high, low))
        direction = direction * (allowed & (effects > (1e-10 if attempt else 0) * effects.max()))
        harmed, helped, cleared = add_tuples(team.each(_Suspects.check, direction, attempt > 0))
        if helped and not harmed:
            return _heaviest(objective, direction, units)
        if attempt and not (helped and cleared):
            break
        direction = null_component(objective, params, listed, _Suspects.other_rows, units)
    return None


def _heaviest(objective: Objective, direction: Array, units: Array) -> Array:
    shortest = least_norm(objective, Point(direction, 0.0, 0.0, 0))
    direction = direction if shortest is None else shortest
    if direction.shape[1] > 1:
        direction = direction - direction.mean(axis=1, keepdims=True)
    effects = np.abs(direction * units).max(axis=1)
    effects[0] = 0
    order = np.argsort(-effects, kind="stable")
    return order[effects[order] > effects.max() / 2]


class _Suspects(SolverState):
    """The rows, or with several outputs their wrong classes, whose loss may be falling for ever."""

    def __init__(self, worker: Worker) -> None:
        _, targets, weights, _ = worker.examples
        self._counted = np.broadcast_to(weights > 0, targets.size)[:, None]
        if worker.outputs == 1:
            low, high = worker.loss.slope_range(targets[:, None])
            # The way in which a margin can go on helping; 0 if there is none.
            self._signs = 1.0 * (high == 0) - 1.0 * (low == 0)
        else:
            self._signs = 1.0 * (np.arange(worker.outputs) != targets[:, None])
        vanishing = np.abs(worker.slopes) < _VANISHING
        self._suspected = vanishing & (self._signs != 0) & self._counted

    @staticmethod
    def start(worker: Worker) -> int:
        return int(_Suspects(worker).keep_on(worker)._suspected.sum())

    @staticmethod
    def other_rows(worker: Worker) -> Array:
        """Curvatures that hold still all that is not suspected."""
        held = 1.0 * ~_Suspects.of(worker)._suspected
        return held if worker.outputs == 1 else held / held.sum(axis=1, keepdims=True)

    @staticmethod
    def check(worker: Worker, direction: Array, clear: bool) -> tuple[int, int, int]:
        """Count the margins that it harms and helps, and the harmed suspects that it clears."""
        self, direction = _Suspects.of(worker), worker.local(direction)
        magnitudes = frozen_rows(worker.rows._replace(values=np.abs(worker.rows.values)))
        moves = worker.multiply(worker.rows, direction, np.empty_like(worker.slopes))
        terms = worker.multiply(magnitudes, np.abs(direction), np.empty_like(moves))
        if worker.outputs == 1:
            gains = np.where(self._signs == 0, -np.abs(moves), self._signs * moves)
        else:
            own = np.arange(len(moves)), worker.examples.targets.astype(np.intp)
            gains, terms = moves[own][:, None] - moves, terms[own][:, None] + terms
        harmed = (gains < -_NO_CHANGE * terms) & self._counted
        helped = (gains > _CLEAR_CHANGE * terms) & self._counted
        if (
            (gains > _ROUNDING * terms) | ~self._counted | (self._signs == 0) & (worker.outputs > 1)
        ).all():
            helped = gains > 0  # with no row left on the boundary, any gain is clear
        cleared = harmed & self._suspected & clear
        self._suspected &= ~cleared
        return int(harmed.sum()), int(helped.sum()), int(cleared.sum())

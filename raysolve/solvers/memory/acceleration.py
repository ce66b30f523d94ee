"""The outer step: choose the best point in the span of the last few epochs' directions.

Merged shards move in a good direction but by too little, and the more so the more of them there
are. This step makes up most of the loss.
"""

import numpy as np

from raysolve.jit import Array
from raysolve.problem.face import Face
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards import subspace
from raysolve.shards.objective import Objective, Point
from raysolve.shards.worker import Worker

_DIRECTIONS = 6
# With kinks, each direction must be cut down to the current face, which costs a pass over the rows.
_DIRECTIONS_WITH_KINKS = 3
_NEWTON_STEPS = 2
# The step costs half an epoch. It pays once an epoch gains over this share of the last one's gain.
_SLOW = 0.25


class Accelerator:
    def __init__(self, objective: Objective, at_once: bool) -> None:
        """Unless it is to start at once, it waits until plain epochs turn out to be slow."""
        self._objective, self._engaged, self._last_gain = objective, at_once, np.inf
        self._history: list[Array] = []

    def forget(self) -> None:
        self._history = []

    def improve(self, previous: Point, merged: Array, penalty: Penalty) -> Point:
        """A point no worse than `merged`, evaluated. The workers must be at `previous`."""
        if self._engaged:
            return self._outer_step(previous, merged, penalty)
        point = self._objective.evaluate(merged)
        gain = previous.value - point.value
        self._engaged, self._last_gain = not 0 < gain < _SLOW * self._last_gain, gain
        return point

    def _outer_step(self, previous: Point, merged: Array, penalty: Penalty) -> Point:
        objective, team, outputs = self._objective, self._objective.team, merged.shape[1]
        face = Face(penalty, merged, objective.fit_intercept)
        directions = [merged - previous.params, *self._history]
        if penalty.smooth:
            team.each(Worker.set_directions, directions[:1], len(self._history))
            team.each(Worker.follow_first_direction)
        else:
            directions = [direction * face.free for direction in directions]
            team.each(Worker.set_directions, directions, 0)
            team.each(Worker.move_to, merged)
        objective.leave()

        free = np.r_[np.full(outputs, objective.fit_intercept), np.ones(len(directions), bool)]
        model = _penalty_model(face, directions, outputs)
        best = subspace.minimise(team, objective.loss, model, free, _NEWTON_STEPS, objective.floor)
        jump = np.zeros_like(merged)
        jump[0] = best.point[:outputs]
        for length, direction in zip(best.point[outputs:], directions, strict=True):
            jump += length * direction

        if penalty.smooth:
            self._history = directions[: _DIRECTIONS - 1]
            return objective.evaluate(merged + jump)
        # The model knows nothing of the face's edges, so the jump has to prove itself.
        at_merged = best.first_loss + penalty.value_and_nonzeros(merged, team.threads)[0]
        for fraction in (1.0, 0.3, 0.0):
            point = objective.evaluate(face.project(merged + fraction * jump))
            if point.value <= at_merged * (1 + 1e-14):
                break
        step = point.params - previous.params
        self._history = [step, *self._history][: _DIRECTIONS_WITH_KINKS - 1]
        return point


def _penalty_model(face: Face, directions: list[Array], outputs: int) -> subspace.Quadratic:
    size = outputs + len(directions)
    slope, hessian = np.zeros(size), np.zeros((size, size))
    for a, direction in enumerate(directions, outputs):
        slope[a] = inner(face.slope, direction)
        bent = face.curvature(direction)
        for b, other in enumerate(directions[: a - outputs + 1], outputs):
            hessian[a, b] = hessian[b, a] = inner(bent, other)
    return subspace.Quadratic(slope, hessian)

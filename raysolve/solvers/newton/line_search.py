"""A close search along a line, on cached margins.

It goes by slopes, which keep their meaning where the objective's changes are lost in rounding.
"""

import math

import numpy as np

from raysolve.jit import Array
from raysolve.problem.face import Face
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards.objective import Objective
from raysolve.shards.worker import Worker, add_tuples

_MAX_PROBES = 100
# Of the slope at the start. At a hinge, a search that ends early leaves out the row that is next.
_FLAT, _FLAT_AT_HINGES = 0.05, 1e-3


def best_length(
    objective: Objective, penalty: Penalty, origin: Array, step: Array, slope: float, limit: float
) -> float:
    """About where the objective is least, up to `limit` steps on. `slope` is that at the origin.

    The workers must be at the origin, and stay there.
    """
    team, outputs = objective.team, objective.stats.outputs
    team.tell(Worker.set_direction, step)
    plain = penalty.smooth and penalty.terms.uniform
    l2_slope, l2_bend = (penalty.l2 * inner(each[1:], step[1:]) for each in (origin, step))

    def derivatives(length: float) -> tuple[float, float]:
        at = np.array([0.0] * outputs + [length])
        _, gradient, hessian = add_tuples(team.each(Worker.probe, at, 0.0))
        if plain:
            return gradient[-1] + l2_slope + length * l2_bend, hessian[-1, -1] + l2_bend
        face = Face(penalty, origin + length * step, True)
        bend = hessian[-1, -1] + inner(face.curvature(step), step)
        return gradient[-1] + inner(face.slope, step), bend

    flat = _FLAT if objective.loss.never_flat else _FLAT_AT_HINGES
    short, long, length, cut, last_move = 0.0, math.inf, min(1.0, limit), 0.25, math.inf
    for _ in range(_MAX_PROBES):
        here, bend = derivatives(length)
        short, long = (length, long) if here < 0 else (short, length)  # overflow counts as too long
        if long == math.inf:
            # On the tail of an exponential the slope is flat long before it turns.
            if length == limit:
                return length
            length = min(3 * length, limit)
            continue
        if abs(here) <= -flat * slope:
            return length
        if long - short <= 1e-9 * long:
            break
        guess = length - here / bend if bend > 0 else math.nan
        if not (short < guess < long and abs(guess - length) < last_move / 2):
            guess, cut = math.sqrt(short * long) or max(long * cut, 1e-300), cut**2
        length, last_move = guess, abs(guess - length)
    return short

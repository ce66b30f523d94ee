"""The slots that a Newton step may change, under a penalty that leaves most at zero."""

from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.problem.face import Face
from raysolve.problem.penalty import Penalty
from raysolve.shards.objective import Point
from raysolve.solvers.hessians.hessian import Hessian

_SMALLEST = 60
_WORST = 250  # cells, by each of two measures
# A slot that pulls with this share of what it takes to leave zero may well leave it next.
_NEARLY = 0.85


class WorkingSet(NamedTuple):
    slots: Array | None  # rising, from 0; None for all
    needed: Array | None  # those that are in use or want to be
    complete: bool = True  # whether `slots` has all of those

    def lies_in(self, slots: Array | None) -> bool:
        if slots is None or self.needed is None or self.needed.size > slots.size:
            return slots is None
        places = np.minimum(slots.searchsorted(self.needed), slots.size - 1)
        return bool((slots[places] == self.needed).all())


EVERYTHING = WorkingSet(None, None)


def working_set(penalty: Penalty, point: Point) -> WorkingSet:
    """The slots in use, and as many again of those that pull hardest."""
    params, gradient = point.params, point.gradient
    if penalty.smooth or len(params) <= 2 * _SMALLEST:
        return EVERYTHING
    assert gradient is not None
    in_use = params[:, 0] != 0 if params.shape[1] == 1 else np.asarray(params.any(axis=1))
    in_use[0] = True
    room = max(_SMALLEST, int(np.count_nonzero(in_use)))
    pull = penalty.violation_at_zero(gradient / _NEARLY)
    waiting = np.flatnonzero((pull > 0) & ~in_use)
    wanting = in_use.copy()
    if penalty.group_of is None:  # the same, but on far fewer slots
        some = np.concatenate([[0], waiting])
        wanting[some] |= penalty.take(some).violation_at_zero(gradient[some]) > 0
    else:
        wanting |= penalty.violation_at_zero(gradient) > 0
    needed = np.flatnonzero(wanting)
    if waiting.size > room:
        waiting = waiting[np.argpartition(pull[waiting], -room)[-room:]]
    in_use[waiting] = True
    if penalty.group_of is not None:
        in_use = (penalty.group_sums(in_use[:, None]) > 0)[penalty.group_of]
    slots = np.flatnonzero(in_use)
    if slots.size > 0.7 * len(params):
        return WorkingSet(None, needed)
    return WorkingSet(slots, needed, bool(in_use[needed].all()))


def worst_slots(penalty: Penalty, old: Point, new: Point, hessian: Hessian) -> Array:
    """After a step by products, the few slots that most deserve an exact one.

    Columns that nearly repeat one another trade weight until one reaches its kink, and products
    take them there only slowly. And the gap follows the largest error in any one gradient.
    """
    assert new.gradient is not None
    face = Face(penalty, new.params, True)
    moves = (hessian.taken(new.params - old.params) ** 2 * hessian.diagonal).sum(axis=1)
    errors = np.abs(penalty.per_scale(new.gradient + face.slope) * face.free).max(axis=1)
    errors = np.where(new.params.any(axis=1), errors, penalty.violation_at_zero(new.gradient))
    count = min(1 + _WORST // new.params.shape[1], moves.size)
    picks = [np.argpartition(score, -count)[-count:] for score in (moves, hessian.taken(errors))]
    slots = np.unique(np.concatenate([[0], *picks]))
    return slots if hessian.slots is None else hessian.slots[slots]

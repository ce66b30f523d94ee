"""The outer step: the best point in the span of the merged move and the last few steps.

Merged shards move in a good direction but by too little, and the more so the more of them there
are. One Newton step in that span makes up most of the loss. A whole epoch takes three rounds: the
pass; the loss's derivatives in the span; and the loss, gradient and gap at the new point.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from weakref import WeakValueDictionary

import numpy as np

from raysolve.jit import Array
from raysolve.problem.penalty import Penalty
from raysolve.shards import subspace
from raysolve.shards.objective import Objective, Point
from raysolve.shards.owners import (
    Owners,
    Stage,
    at_rows,
)
from raysolve.shards.worker import add_tuples
from raysolve.solvers.memory.outer import rows
from raysolve.solvers.memory.outer.slots import Iterate, Span, on_iterate

_DIRECTIONS = 6
# With kinks, each direction must be cut down to the current face, which costs a pass over the rows.
_DIRECTIONS_WITH_KINKS = 3
# Margins that follow the steps gather rounding. Below this relative gap they are computed afresh.
_FINE_GAP = 1e-8


class HeldPoint(Point):
    """A point whose parameters stay with their owners until they are asked for."""

    def __init__(
        self, fetch: Callable[[], Array], loss: float, value: float, nonzeros: int, bound: float
    ) -> None:
        self._fetch = fetch
        vars(self).update(loss=loss, value=value, nonzeros=nonzeros, bound=bound)

    @cached_property
    def params(self) -> Array:
        return self._fetch()


class OuterStep:
    def __init__(self, objective: Objective, owners: Owners, accelerated: bool) -> None:
        """Unless it is `accelerated`, only the intercepts move."""
        self._objective, self._owners, self._penalty = objective, owners, objective.penalty
        most = _DIRECTIONS if objective.penalty.smooth else _DIRECTIONS_WITH_KINKS
        self._capacity, self._steps = most * accelerated, 0
        self._scale = 0.0  # that made the last slopes a dual point
        objective.team.tell(rows.prepare, self._capacity)
        self._current: Point | None = None
        self._number, self._held = 0, WeakValueDictionary[int, Point]()

    def forget(self) -> None:
        self._steps = 0

    def confine(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._owners.run(on_iterate(Iterate.confine, penalty))

    def start(self, params: Array) -> Point:
        objective = self._objective
        if params[1:].any() or not objective.has_gap:
            return objective.evaluate(params)
        stages = at_rows(rows.start_empty, params[0]), on_iterate(Iterate.start_empty, params[0])
        self._current = objective.point(params, sum(self._owners.run(*stages)[0]))
        objective.arrive(self._current)
        return self._current

    def epoch(self, point: Point, run_pass: Callable[[Span], Stage], with_reference: bool) -> Point:
        """`run_pass` gives the stage that takes the reference gradient, and feeds the merge."""
        objective = self._objective
        if not (point is self._current and objective.is_at(point)):
            point = objective.visit(point)
            self._owners.run(on_iterate(Iterate.load, point.params, point.gradient))
        objective.leave()
        span = self._next_span()
        stages = (
            run_pass(span),
            on_iterate(Iterate.merge, span, objective.fit_intercept),
            at_rows(rows.probe, span),
        )
        reference = [on_iterate(Iterate.reference)] * with_reference
        *_, merged, probes = self._owners.run(*reference, *stages)
        penalties, models = zip(*merged, strict=True)
        loss, gradient, hessian = add_tuples(probes)
        at_merged = loss + sum(penalties)
        if not np.isfinite(at_merged + gradient.sum() + hessian.sum()):
            return Point(np.zeros((0, objective.stats.outputs)), np.inf, np.inf, 0)

        step = self._newton_step(gradient, hessian, subspace.Quadratic(*add_tuples(list(models))))
        fine = not objective.has_gap or point.value - point.bound < _FINE_GAP * point.value
        afresh = bool(span.size) and (fine or not span.whole)
        move = partial(on_iterate, Iterate.jump, span, step)
        point = self._measured(move, (span, step, afresh), self._request(probes, step))
        # The model knows nothing of a face's edges or of a far slope, so a step must prove itself.
        for share in (0.3, 0.0):
            if point.value <= at_merged * (1 + 1e-13):
                break
            self.forget()
            step = share * step
            move = partial(on_iterate, Iterate.retreat, share)
            point = self._measured(move, (span, None, True), self._request(probes, step))
        self._current = point
        objective.arrive(point)
        return point

    def _next_span(self) -> Span:
        capacity, newest = self._capacity, self._steps % max(1, self._capacity)
        self._steps += 1
        whole = capacity > 0 and self._penalty.smooth
        return Span(
            capacity, min(self._steps, capacity), newest, whole, whole and self._owners.spread
        )

    def _newton_step(self, gradient: Array, hessian: Array, model: subspace.Quadratic) -> Array:
        """A shift for each intercept, then a length for each direction."""
        objective, outputs = self._objective, self._objective.stats.outputs
        gradient, hessian, free = gradient.copy(), hessian.copy(), np.ones(gradient.size, bool)
        gradient[outputs:] += model.slope
        hessian[outputs:, outputs:] += model.hessian
        free[:outputs] = objective.fit_intercept and objective.loss.convex
        return subspace.trusted(subspace.newton_step(gradient, hessian, free), objective.loss)

    def _request(
        self, probes: Sequence[tuple[float, Array, Array]], step: Array
    ) -> rows.DualRequest | None:
        objective, outputs = self._objective, self._objective.stats.outputs
        if not objective.has_gap:
            return None
        sums = None
        if objective.fit_intercept:
            # What the step should make of each shard's sum, so that it has little to correct.
            sums = np.array([(slope + bend @ step)[:outputs] for _, slope, bend in probes])
            bends = np.array([bend[:outputs, :outputs].trace() for *_, bend in probes]) + 1e-300
            sums -= np.outer(bends / bends.sum(), sums.sum(axis=0))
        trial = 1.0 if objective.penalty.strongly_convex else max(2 * self._scale - 1, 0.5)
        return rows.DualRequest(sums, trial, objective.floor)

    def _measured(
        self,
        move: Callable[..., Stage],
        following: tuple[Span, Array | None, bool],
        request: rows.DualRequest | None,
    ) -> Point:
        """The owners `move`, and the rows are told how to follow."""
        self._number = number = self._number + 1
        valued, measured, priced = self._owners.run(
            move(number, tuple(self._held)),
            at_rows(rows.measure, *following, request),
            on_iterate(Iterate.price, request is not None),
        )
        (penalty, nonzeros), loss = add_tuples(valued), sum(each.loss for each in measured)
        value = max(loss, 0.0) + penalty
        if request is None:
            return Point(self._collected(number), loss, value, nonzeros, priced[0])
        bound = self._dual_value([each.conjugates for each in measured], priced, request)
        if not self._owners.spread:
            return Point(self._collected(number), loss, value, nonzeros, bound=bound)
        point = HeldPoint(lambda: self._collected(number), loss, value, nonzeros, bound)
        self._held[number] = point
        return point

    def _dual_value(
        self,
        conjugates: list[tuple[float, float] | None],
        priced: list[tuple[float, float]],
        request: rows.DualRequest,
    ) -> float:
        """Nobody knew the common scale in time. But conjugates are convex, and at most 0 at 0."""
        self._scale = scale = min(own for own, _ in priced)
        if None in conjugates or not scale > 0:
            return 0.0
        at_trial, at_one = add_tuples(conjugates)
        of_loss = np.interp(scale, [0.0, request.trial_scale, 1.0], [0.0, at_trial, at_one])
        bound = -of_loss - sum(scale / own * conjugate for own, conjugate in priced)
        return max(float(bound), 0.0) if np.isfinite(bound) else 0.0

    def _collected(self, number: int) -> Array:
        [parts] = self._owners.run(on_iterate(Iterate.held, number))
        if not self._owners.spread:
            return parts[0][1]
        params = np.empty((self._objective.stats.n_slots, self._objective.stats.outputs))
        for slots, values in reversed(parts):  # the first has the true intercepts
            params[slots] = values
        return params

"""The owners' side of the outer step: all the work on vectors with a row for each slot."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.problem.face import Face
from raysolve.problem.penalty import Penalty, inner
from raysolve.shards.owners import Holding, Stage, at_owners, narrowed
from raysolve.shards.subspace import Quadratic
from raysolve.shards.worker import SolverState


class Span(NamedTuple):
    """The directions of an outer step: a ring of the last steps, and this epoch's move."""

    capacity: int
    size: int
    newest: int  # the place of this epoch's move
    whole: bool  # whether there is no kink, so that old directions and their margins still hold
    single: bool  # whether the move may travel in single precision


def on_iterate(method: Callable[..., Any], *arguments: Any) -> Stage:
    return at_owners(_call, method, *arguments)


def _call(holding: Holding, vector: Array | None, method: Callable[..., Any], *rest: Any) -> Any:
    if Iterate not in holding.states:
        Iterate(holding).keep_on(holding)
    return method(Iterate.of(holding), vector, *rest)


class Iterate(SolverState):
    """The fit's point, on the slots of one owner. `on_iterate` makes a stage of a method."""

    _params: Array
    _gradient: Array
    _merged: Array

    def __init__(self, holding: Holding) -> None:
        self._slots, self._threads, self._penalty = holding.slots, holding.threads, holding.penalty
        self._directions = np.empty((0, 0, 0))
        self._face: Face | None = None
        self._held: dict[int, Array] = {}  # by number, the points that may yet be asked for

    def confine(self, _: None, penalty: Penalty) -> tuple[None, None]:
        self._penalty = penalty if self._slots is None else penalty.take(self._slots)
        return None, None

    def load(self, _: None, params: Array, gradient: Array) -> tuple[None, None]:
        own = slice(None) if self._slots is None else self._slots
        self._params, self._gradient = params[own], gradient[own]
        return None, None

    def start_empty(self, gradient: Array, intercept: Array) -> tuple[None, None]:
        self._params, self._gradient = np.zeros(gradient.shape), gradient
        self._params[0] = intercept
        return None, None

    def reference(self, _: None) -> tuple[None, Array]:
        return None, self._gradient

    def merge(
        self, summed: Array, span: Span, fit_intercept: bool
    ) -> tuple[tuple[float, Quadratic], Array]:
        """The penalty at the merged point and its model in the span; what the rows need for theirs.

        `summed` is the move if the span is whole, and otherwise the point, so that zeros are exact.
        """
        if self._directions.shape != (span.capacity, *summed.shape):
            self._directions = np.zeros((span.capacity, *summed.shape))
        directions, penalty = self._directions[: span.size], self._penalty
        if span.whole:
            directions[span.newest] = sent = narrowed(summed) if span.single else summed
            self._merged, self._face = self._params + sent, None
            model = self._ridge_model(directions)
        else:
            self._merged, self._face = penalty.project(summed), None
            if span.size:
                self._face = Face(penalty, self._merged, fit_intercept)
                directions[span.newest] = self._merged - self._params
                directions *= self._face.free
            sent = np.stack([self._merged, *directions], axis=1)
            model = self._face_model(directions)
        return (penalty.value_and_nonzeros(self._merged, self._threads)[0], model), sent

    def jump(
        self, _: None, span: Span, step: Array, number: int, wanted: Collection[int]
    ) -> tuple[tuple[float, int], Array]:
        """Shift the intercepts and go along the directions. The point is held under `number`."""
        outputs = self._merged.shape[1]
        jump = np.tensordot(step[outputs:], self._directions[: span.size], 1)
        before, params = self._params, self._merged + jump
        params[0] += step[:outputs]
        self._params = params = self._face.project(params) if self._face else params
        if span.whole:
            self._directions[span.newest] += jump
        elif span.size:
            self._directions[span.newest] = params - before
        return self._hold(number, wanted), params

    def retreat(
        self, _: None, share: float, number: int, wanted: Collection[int]
    ) -> tuple[tuple[float, int], Array]:
        """Keep only a share of the way from the merged point, which stays on its face."""
        self._params = self._merged + share * (self._params - self._merged)
        return self._hold(number, wanted), self._params

    def price(self, gradient: Array, has_gap: bool) -> tuple[tuple[float, float] | Array, None]:
        """The scale that makes the gradient a dual point here, and the penalty's conjugate there.

        A problem with no gap needs the gradient itself.
        """
        self._gradient = gradient
        if not has_gap:
            return gradient, None
        scale = self._penalty.dual_scale(gradient)
        return (scale, self._penalty.conjugate(gradient, scale, self._threads)), None

    def held(self, _: None, number: int) -> tuple[tuple[Array | None, Array], None]:
        return (self._slots, self._held[number]), None

    def _hold(self, number: int, wanted: Collection[int]) -> tuple[float, int]:
        self._held = {each: self._held[each] for each in wanted} | {number: self._params}
        return self._penalty.value_and_nonzeros(self._params, self._threads)

    def _ridge_model(self, directions: Array) -> Quadratic:
        """As a face's, at a fraction of the cost."""
        weights, l2 = self._penalty.l2_weights, self._penalty.l2
        features = directions[:, 1:]
        bent = features * weights[1:, None] if weights.size > 1 else features
        strength, shape = l2 if weights.size > 1 else l2 * weights.item(), (len(features), -1)
        features, bent = features.reshape(shape), bent.reshape(shape)
        slope, hessian = bent @ self._merged[1:].ravel(), bent @ features.T
        return Quadratic(strength * slope, strength * hessian)

    def _face_model(self, directions: Array) -> Quadratic:
        size, face = len(directions), self._face
        if face is None:
            return Quadratic(np.zeros(0), np.zeros((0, 0)))
        slope = np.array([inner(face.slope, each) for each in directions])
        bent = np.stack([face.curvature(each) for each in directions]).reshape(size, -1)
        return Quadratic(slope, bent @ directions.reshape(size, -1).T)

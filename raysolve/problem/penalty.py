"""Penalties and constraints on the parameters.

Parameters are a (slots, outputs) array. Slot 0 is the intercept, which is always left free.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.penalties import PenaltyTerms, separable_conjugate, separable_value
from raysolve.threads import Threads


def inner(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


@dataclass(frozen=True, eq=False)
class Penalty:
    l1: float = 0.0
    l2: float = 0.0
    # These three hold one value for each slot, or one for all.
    weights: Array = field(default_factory=lambda: np.ones(1))  # on l1 and l2
    low: Array = field(default_factory=lambda: np.full(1, -np.inf))
    high: Array = field(default_factory=lambda: np.full(1, np.inf))
    group_strength: float = 0.0
    group_of: Array | None = None  # the intercept is alone in group 0
    max_nonzero: int | None = None
    # What is penalised is `scales * params`. They are positive, and the intercept's is 1.
    scales: Array = field(default_factory=lambda: np.ones(1))

    @cached_property
    def l1_weights(self) -> Array:
        """Each slot's factor on `l1`, or one for all."""
        return self._weighted(self.scales)

    @cached_property
    def l2_weights(self) -> Array:
        return self._weighted(self.scales**2)

    def _weighted(self, factors: Array) -> Array:
        return self.weights if factors.size == 1 else np.r_[0.0, (self.weights * factors)[1:]]

    def l1_by_slot(self, slots: int) -> Array:
        return self.l1 * column(self.l1_weights, slots, 0.0)

    def l2_by_slot(self, slots: int) -> Array:
        return self.l2 * column(self.l2_weights, slots, 0.0)

    @cached_property
    def metric(self) -> Array:
        """A column of factors on the slots' steps, with which they move as if they were scaled."""
        return 1 / self.scales[:, None] ** 2

    def scaled(self, params: Array) -> Array:
        return params if self.scales.size == 1 else params * self.scales[:, None]

    def per_scale(self, gradient: Array) -> Array:
        """A gradient with respect to the scaled parameters."""
        return gradient if self.scales.size == 1 else gradient / self.scales[:, None]

    @cached_property
    def is_elastic_net(self) -> bool:
        """Whether it has L1 or L2 on every slot alike but for their scales, and nothing else."""
        alike = self.weights.size == 1 and self.weights.item() == 1
        return alike and self.group_of is None and not self.bounded

    @cached_property
    def bounded(self) -> bool:
        if self.low.size == self.high.size == 1:
            return math.isfinite(self.low.item()) or math.isfinite(self.high.item())
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    @cached_property
    def smooth(self) -> bool:
        return not (self.l1 or self.group_strength or self.bounded or self.max_nonzero)

    def absent_from(self, slots: int) -> Array:
        """Whether each slot is left without a penalty, though perhaps with bounds."""
        weights = column(self.weights, slots, 0.0)[:, 0]
        absent = weights * (self.l1 + self.l2) + self.group_strength == 0
        absent[0] = True
        return absent

    @cached_property
    def strongly_convex(self) -> bool:
        return bool(self.l2 and _features(self.weights).all() and not self.max_nonzero)

    @cached_property
    def has_dual(self) -> bool:
        """Whether any gradient can be scaled into a dual point: nothing is free to run off."""
        if self.max_nonzero:
            return False
        if self.weights.size == 1 and self.weights.item() > 0 and (self.l1 or self.l2):
            return True
        held = np.isfinite(self.low) & np.isfinite(self.high)
        penalised = (self.weights > 0) & bool(self.l1 or self.l2)
        return bool(self.group_strength or _features(held | penalised).all())

    @cached_property
    def group_starts(self) -> Array:
        """Where each group starts, and the last one ends. Groups must be contiguous by now."""
        assert self.group_of is not None
        return np.flatnonzero(np.diff(self.group_of, prepend=-1, append=-1))

    @cached_property
    def terms(self) -> PenaltyTerms:
        none = np.zeros(0, np.int64)
        groups = (none, none) if self.group_of is None else (self.group_of, self.group_starts)
        return PenaltyTerms(
            self.l1,
            self.l2,
            frozen(self.l1_weights),
            frozen(self.l2_weights),
            frozen(self.scales),
            frozen(self.low.reshape(len(self.low), -1)),
            frozen(self.high.reshape(len(self.high), -1)),
            self.bounded,
            self.l1_weights.size == 1 and self.l1_weights.item() == 1 and not self.bounded,
            self.group_strength,
            *map(frozen, groups),
        )

    @property
    def tells_slots_apart(self) -> bool:
        sizes = self.weights.size, self.low.size, self.high.size, self.scales.size
        return self.group_of is not None or max(sizes) > 1

    def take(self, slots: Array) -> Self:
        """The penalty on these slots, in this order. Each group's slots must be adjacent."""
        if not self.tells_slots_apart:
            return self
        weights, low, high, scales = (
            array[slots] if array.size > 1 else array
            for array in (self.weights, self.low, self.high, self.scales)
        )
        group_of = self.group_of
        if group_of is not None:
            group_of = np.cumsum(np.diff(group_of[slots], prepend=0) != 0)
        return replace(self, weights=weights, low=low, high=high, group_of=group_of, scales=scales)

    def only(self, allowed: Array) -> Self:
        """A convex penalty that holds every coefficient but the allowed ones at zero."""
        low, high = (np.where(allowed, side, 0.0) for side in self.limits(len(allowed)))
        return replace(self, low=low, high=high, max_nonzero=None)

    def value_and_nonzeros(self, params: Array, threads: Threads) -> tuple[float, int]:
        terms, view = self.terms, frozen(params)
        parts = threads.split(len(params), lambda *span: separable_value(terms, view, *span))
        value, nonzeros = map(sum, zip(*parts, strict=True))
        if self.group_of is not None:
            value += self.group_strength * self.group_norms(self.scaled(params))[1:].sum()
        return float(value), int(nonzeros)

    def change(self, old: Array, new: Array) -> float:
        """The penalty at `new` less that at `old`, without the rounding of a subtraction."""
        change = 0.0
        if self.l2:
            change += self.l2 / 2 * _weighted_sum(self.l2_weights, (new - old) * (new + old))
        if self.l1:
            change += self.l1 * _weighted_sum(self.l1_weights, np.abs(new) - np.abs(old))
        if self.group_of is not None:
            squares = self.group_sums(self.scaled(new - old) * self.scaled(new + old))
            both = self.group_norms(self.scaled(old)) + self.group_norms(self.scaled(new))
            change += self.group_strength * (squares / np.maximum(both, 1e-300))[1:].sum()
        return change

    def group_sums(self, values: Array) -> Array:
        return np.add.reduceat(values.sum(axis=1), self.group_starts[:-1])

    def group_norms(self, values: Array) -> Array:
        return np.sqrt(self.group_sums(values * values))

    def project(self, params: Array) -> Array:
        """The nearest parameters that meet the constraints."""
        if self.bounded:
            params = np.clip(params, *self.limits(len(params)))
        if self.max_nonzero:
            params = keep_largest(params, np.abs(self.scaled(params)), self.max_nonzero)
        return params

    def without_common_shift(self, params: Array) -> Array:
        """Softmax ignores a shift of all classes, so remove it wherever that can only help."""
        low, high = self.limits(len(params))
        kinked = self.l1_by_slot(len(params)) > 0
        held = np.asarray((kinked | np.isfinite(low) | np.isfinite(high)).any(1, keepdims=True))
        held[1:] |= bool(self.max_nonzero)
        return np.where(held, params, params - params.mean(axis=1, keepdims=True))

    def limits(self, slots: int) -> tuple[Array, Array]:
        return column(self.low, slots, -np.inf), column(self.high, slots, np.inf)

    def shared_steps(self, steps: Array) -> Array:
        """Give each group its smallest step, in the `metric`, since `prox` needs that."""
        if self.group_of is None:
            return steps
        least = np.minimum.reduceat((steps / self.metric).min(axis=1), self.group_starts[:-1])
        return least[self.group_of, None] * self.metric

    def prox(self, params: Array, steps: Array) -> Array:
        """The proximal step, with a step size for each slot."""
        shrink = 1 / (1 + steps * self.l2_by_slot(len(params)))
        thresholds = steps * self.l1_by_slot(len(params))
        result = shrink * (params - np.clip(params, -thresholds, thresholds))
        if self.bounded:
            result = np.clip(result, *self.limits(len(params)))
        if self.group_of is not None:
            threshold = (steps / self.metric * shrink * self.group_strength)[1:]
            norms = self.group_norms(self.scaled(result))[self.group_of[1:], None]
            result[1:] *= 1 - threshold / np.maximum(np.maximum(norms, threshold), 1e-300)
        if self.max_nonzero:
            result = keep_largest(result, result**2 / (steps * shrink), self.max_nonzero)
        return result

    def violation_at_zero(self, gradient: Array) -> Array:
        """For each slot, how far a unit proximal step would take it from zero, on its scale."""
        if self.is_elastic_net and gradient.shape[1] == 1:
            return np.maximum(np.abs(self.per_scale(gradient)[:, 0]) - self.l1, 0)
        return np.abs(self._unit_step(gradient)).max(axis=1)

    def _unit_step(self, gradient: Array) -> Array:
        """The scaled parameters after a proximal step from zero."""
        steps = np.broadcast_to(self.metric, (len(gradient), 1))
        return self.scaled(self.prox(-steps * gradient, steps))

    def dual_scale(self, gradient: Array) -> float:
        """The largest factor up to 1 at which the conjugate of `-factor * gradient` is finite."""
        if self.strongly_convex:
            return 1.0
        gradient = self.per_scale(gradient)
        if self.is_elastic_net:
            largest = max(gradient[1:].max(initial=0), -gradient[1:].min(initial=0))
            return 1.0 if largest <= self.l1 else float(self.l1 / largest)
        low, high = self.limits(len(gradient))
        weights = column(self.weights, len(gradient), 0.0)
        runs_off = np.isinf(np.where(gradient < 0, high, low)) & (weights * self.l2 == 0)
        pull = np.where(runs_off, np.abs(gradient), 0.0)
        pull[0] = 0
        if self.group_of is None:
            excess = pull > self.l1 * weights
            return float((self.l1 * weights / np.where(excess, pull, 1))[excess].min(initial=1))
        return self._group_dual_scale(pull, self.l1 * weights)

    def _group_dual_scale(self, pull: Array, thresholds: Array) -> float:
        # Each group's norm is convex in the scale, so Newton's method closes in from above.
        scale = 1.0
        for _ in range(100):
            excess = np.maximum(scale * pull - thresholds, 0)
            norms = self.group_norms(excess)
            over = norms > self.group_strength
            if not over.any():
                return scale
            rates = self.group_sums(excess * pull)[over] / norms[over]
            scale -= ((norms[over] - self.group_strength) / rates).max() + 2e-16 * scale
        return 0.0

    def conjugate(self, gradient: Array, scale: float, threads: Threads) -> float:
        """The conjugate at `-scale * gradient`, for a scale no larger than `dual_scale`."""
        if self.group_of is None:
            terms, view = self.terms, frozen(gradient)
            size = len(gradient)
            return sum(threads.split(size, lambda *r: separable_conjugate(terms, view, scale, *r)))
        if not self.l2:
            return 0.0
        pulled = replace(self, l2=0.0)._unit_step(scale * gradient)[1:]
        return inner(pulled, pulled) / (2 * self.l2)


def column(values: Array, slots: int, intercept: float) -> Array:
    """Values for each slot or for all, as a column, with the intercept's own put in."""
    full = np.empty((slots, values[0].size))
    full[:] = values.reshape(len(values), -1)
    full[0] = intercept
    return full


def keep_largest(params: Array, scores: Array, count: int | None) -> Array:
    """Zero all but the `count` coefficients of highest score."""
    if count is None or count >= params[1:].size:
        return params
    kept = params.copy()
    kept[1:].flat[np.argpartition(scores[1:], -count, axis=None)[:-count]] = 0.0
    return kept


def _weighted_sum(weights: Array, values: Array) -> float:
    """Over all slots but the intercept."""
    if weights.size == 1:
        return weights.item() * float(values[1:].sum())
    return float((weights[1:] @ values[1:]).sum())


def _features(values: Array) -> Array:
    return values[1:] if values.size > 1 else values

"""The separable penalty `l1 |w| + l2 w^2 / 2` inside bounds, one coefficient at a time."""

from math import isinf
from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import load
from raysolve.kernels.rows import each_or_all


class PenaltyTerms(NamedTuple):
    l1: float
    l2: float
    # These three hold one value for each slot, or one for all.
    l1_weights: Array
    l2_weights: Array
    scales: Array  # of the coefficients in a group's norm; the weights include them
    low: Array  # (slots, outputs), where a length of 1 stands for all
    high: Array
    bounded: bool
    uniform: bool  # no weights and no bounds
    group_strength: float
    group_of: Array  # each slot's group; empty if there are no groups
    group_starts: Array  # group g holds the slots group_starts[g]:group_starts[g + 1]


@inline
def soft_threshold(value: float, threshold: float) -> float:
    return value - min(max(value, -threshold), threshold)


@inline
def l1_at(penalty: PenaltyTerms, slot: int) -> float:
    return penalty.l1 * each_or_all(penalty.l1_weights, slot)


@inline
def l2_at(penalty: PenaltyTerms, slot: int) -> float:
    return penalty.l2 * each_or_all(penalty.l2_weights, slot)


@inline
def bound_at(bounds: Array, slot: int, output: int) -> float:
    slots, outputs = bounds.shape
    return load(bounds, (slot if slots > 1 else 0) * outputs + (output if outputs > 1 else 0))


@inline
def clip(penalty: PenaltyTerms, slot: int, output: int, value: float) -> float:
    return min(
        max(value, bound_at(penalty.low, slot, output)), bound_at(penalty.high, slot, output)
    )


@inline
def prox(
    penalty: PenaltyTerms, slot: int, output: int, value: float, step: float, shrink: float
) -> float:
    """The proximal step, given `shrink = 1 / (1 + step * l2_at(slot))`."""
    if penalty.uniform:
        return shrink * soft_threshold(value, step * penalty.l1)
    if penalty.l1 > 0:
        value = soft_threshold(value, step * l1_at(penalty, slot))
    return clip(penalty, slot, output, shrink * value) if penalty.bounded else shrink * value


@inline
def group_factor(penalty: PenaltyTerms, norm: float, step: float) -> float:
    """What the group's own proximal step multiplies a block by. All is on its scales."""
    threshold = step * penalty.group_strength
    return 1 - threshold / norm if norm > threshold else 0.0


@inline
def _value(penalty: PenaltyTerms, slot: int, w: float) -> float:
    return l1_at(penalty, slot) * abs(w) + l2_at(penalty, slot) / 2 * w * w


@inline
def best_response(penalty: PenaltyTerms, slot: int, output: int, pull: float) -> float:
    """The `w` that maximises `pull * w - penalty(w)`; a finite stand-in where none does."""
    excess, l2 = soft_threshold(pull, l1_at(penalty, slot)), l2_at(penalty, slot)
    if l2 > 0:
        return clip(penalty, slot, output, excess / l2)
    bound = bound_at(penalty.high if excess > 0 else penalty.low, slot, output)
    return clip(penalty, slot, output, 0.0 if excess == 0 or isinf(bound) else bound)


@kernel
def separable_value(
    penalty: PenaltyTerms, params: Array, start: int, stop: int
) -> tuple[float, int]:
    """The penalty on a range of slots, and how many of their coefficients are not zero."""
    outputs = params.shape[1]
    total, nonzeros = 0.0, 0
    for output in range(outputs):
        for slot in range(max(start, 1), stop):
            w = load(params, slot * outputs + output)
            total += _value(penalty, slot, w)
            nonzeros += w != 0
    return total, nonzeros


@kernel
def separable_conjugate(
    penalty: PenaltyTerms, gradient: Array, scale: float, start: int, stop: int
) -> float:
    """The conjugate at `-scale * gradient`, which the caller has made sure is finite."""
    outputs = gradient.shape[1]
    total = 0.0
    for output in range(outputs):
        if penalty.uniform and penalty.l2 > 0:
            for slot in range(max(start, 1), stop):
                excess = soft_threshold(scale * load(gradient, slot * outputs + output), penalty.l1)
                total += excess * excess * (0.5 / penalty.l2)
            continue
        for slot in range(max(start, 1), stop):
            pull = -scale * load(gradient, slot * outputs + output)
            w = best_response(penalty, slot, output, pull)
            total += pull * w - _value(penalty, slot, w)
    return total

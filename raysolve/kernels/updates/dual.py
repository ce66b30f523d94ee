"""Asynchronous dual coordinate ascent: each update solves for one row's dual variable.

The dual variable of a row is a slope of its loss. The table holds each coefficient's *pull*: that
of its centre, less `sum(weight * slope * x)`. The coefficient is its pull, thresholded, times its
step. The intercept has no penalty, so it always has a centre; the solver moves it after each pass.
"""

from math import inf
from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import load, prefetch, store
from raysolve.kernels.penalties import PenaltyTerms, clip, l1_at, soft_threshold
from raysolve.kernels.rows import Examples, Rows, dot, each_or_all, entry_at, span
from raysolve.kernels.updates.clock import Clock, ahead, begin_update, next_batch, prefetch_ahead
from raysolve.kernels.updates.replica import Replica, add, add_row, read
from raysolve.losses.dispatch import LossTerms, slopes_at_kink, terms

_MAX_NEWTON_STEPS, _MAX_KINK_STEPS = 50, 5


class DualRule(NamedTuple):
    intercept_steps: Array  # for each output; 0 for no intercept
    steps: Array  # by slot; the last serves all later slots
    square_norms: Array
    curvature: float  # the loss's largest if that is bounded, or else a typical one
    bounded_curvature: bool
    has_kink: bool
    trusted_move: float  # of a margin, up to which one Newton step is exact enough
    # A thread counts its own changes to private cells this many times over, which stands in for
    # the changes of the others until the next exchange (as in CoCoA+, Ma et al., 2015).
    amplification: float
    relaxation: float  # the share of its own effect on its margin that a row reckons with


class RowNotes(NamedTuple):
    """What an update found at its row. An empty array is left alone."""

    slacks: Array  # about the row's part of the gap; below zero, how far it rests from a kink
    curvatures: Array


@kernel
def ascend(
    examples: Examples,
    loss: LossTerms,
    penalty: PenaltyTerms,
    rule: DualRule,
    duals: Array,
    notes: RowNotes,
    replica: Replica,
    clock: Clock,
) -> float:
    """Update rows until the clock runs out. Returns an estimate of the gap along the way."""
    rows = examples.rows
    progress = 0.0
    while True:
        batch = next_batch(clock, replica)
        if batch.first == batch.last:
            return progress
        for position in range(batch.first, batch.last):
            prefetch_ahead(clock, batch, position, examples, duals, replica)
            later = ahead(clock, batch, position + 8)
            prefetch(rule.square_norms, later)
            prefetch(notes.slacks, min(later, notes.slacks.size))
            row = begin_update(clock, position, replica)
            weight = each_or_all(examples.weights, row)
            if weight == 0:
                continue
            old, target = load(duals, row), load(examples.targets, row)
            change, slack, curvature = 0.0, 0.0, 0.0
            # Under L1 the margin is linear in the change only until a coefficient leaves zero.
            for attempt in range(_MAX_KINK_STEPS):
                shift = weight * change * rule.amplification
                margin, norm, room = _margin(rows, row, penalty, rule, replica, shift)
                stiffness, last = weight * norm * rule.relaxation, change
                margin += each_or_all(examples.offsets, row) + stiffness * last
                row_problem = loss, target, margin, old, stiffness
                if rule.has_kink:
                    change, gap, curvature = _best_change_at_kink(*row_problem)
                else:
                    change, gap, curvature = _best_change(*row_problem, rule)
                slack = slack if attempt else weight * gap
                error = abs(change - last)
                if weight * error * rule.amplification <= room or error <= 0.2 * abs(change):
                    break
            progress += max(slack, 0.0)
            note_row(notes, row, slack, curvature)
            if change != 0:
                store(duals, row, old + change)
                amount = -weight * change
                if load(rule.intercept_steps, 0) > 0:
                    add(replica, 0, amount * rule.amplification)
                add_row(replica, rows, row, amount * rule.amplification, amount)


@inline
def note_row(notes: RowNotes, row: int, slack: float, curvature: float) -> None:
    if notes.slacks.size:
        store(notes.slacks, row, slack)
    if notes.curvatures.size:
        store(notes.curvatures, row, curvature)


@inline
def step_of(rule: DualRule, slot: int) -> float:
    return load(rule.steps, min(slot, rule.steps.size - 1))


@inline
def _margin(
    rows: Rows, row: int, penalty: PenaltyTerms, rule: DualRule, replica: Replica, shift: float
) -> tuple[float, float, float]:
    """The margin once `shift` times the row is taken off the pulls, and how fast that moves it.

    Last, a further shift within which no coefficient leaves zero.
    """
    start, stop = span(rows, row)
    intercept_step = load(rule.intercept_steps, 0)
    margin, norm = intercept_step * (read(replica, 0) - shift), intercept_step
    if not penalty.bounded and replica.private.size == replica.shared.size:
        if penalty.l1 > 0 and not penalty.uniform:
            part, rate, room = _margin_by_thresholds(rows, row, penalty, rule, replica, shift)
            return margin + part, (norm + rate) * rule.amplification, room
        if penalty.l1 > 0:
            nearest, longest, other, other_norm = 0.0, 0.0, 0.0, 0.0
            for entry in range(start, stop):
                slot, value = entry_at(rows, start, entry)
                pull, scaled = (
                    load(replica.private, slot) - shift * value,
                    value * step_of(rule, slot),
                )
                excess = soft_threshold(pull, penalty.l1)
                in_use = 1.0 * (excess != 0)
                margin, other = other, margin + scaled * excess
                norm, other_norm = other_norm, norm + scaled * value * in_use
                nearest, longest = max(nearest, abs(pull) * (1 - in_use)), max(longest, abs(value))
            room = (penalty.l1 - nearest) / longest
            return margin + other, (norm + other_norm) * rule.amplification, room
        if rule.steps.size == 1:
            step = load(rule.steps, 0)
            margin += step * dot(rows, row, replica.private, 1, 0)
            return margin, (norm + step * load(rule.square_norms, row)) * rule.amplification, inf
        other, other_norm = 0.0, 0.0
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            scaled = value * step_of(rule, slot)
            margin, other = other, margin + scaled * load(replica.private, slot)
            norm, other_norm = other_norm, norm + scaled * value
        return margin + other, (norm + other_norm) * rule.amplification, inf
    norm *= rule.amplification
    for entry in range(start, stop):
        slot, value = entry_at(rows, start, entry)
        margin += value * coefficient(penalty, slot, 0, read(replica, slot), step_of(rule, slot))
        amplification = rule.amplification if slot < replica.private.size else 1.0
        norm += step_of(rule, slot) * value * value * amplification
    return margin, norm, inf  # this norm holds on either side of every kink


@inline
def _margin_by_thresholds(
    rows: Rows, row: int, penalty: PenaltyTerms, rule: DualRule, replica: Replica, shift: float
) -> tuple[float, float, float]:
    """The features' part of `_margin`, where each has its own factor on L1."""
    (start, stop), margin, norm, nearest, longest = span(rows, row), 0.0, 0.0, 0.0, 0.0
    for entry in range(start, stop):
        slot, value = entry_at(rows, start, entry)
        pull, scaled = load(replica.private, slot) - shift * value, value * step_of(rule, slot)
        weight = each_or_all(penalty.l1_weights, slot)
        excess, unit = soft_threshold(pull, penalty.l1 * weight), (weight > 0) / (weight + 1e-300)
        in_use = 1.0 * (excess != 0 or weight == 0)
        margin += scaled * excess
        norm += scaled * value * in_use
        nearest = max(nearest, abs(pull) * unit * (1 - in_use))
        longest = max(longest, abs(value) * unit)
    return margin, norm, (penalty.l1 - nearest) / longest


@inline
def coefficient(penalty: PenaltyTerms, slot: int, output: int, pull: float, step: float) -> float:
    if penalty.uniform:
        return step * soft_threshold(pull, penalty.l1)
    value = step * (soft_threshold(pull, l1_at(penalty, slot)) if penalty.l1 > 0 else pull)
    return clip(penalty, slot, output, value) if penalty.bounded else value


@inline
def _best_change(
    loss: LossTerms, target: float, margin: float, old: float, stiffness: float, rule: DualRule
) -> tuple[float, float, float]:
    """Solve `old + change = slope(margin - stiffness * change)` by guarded Newton steps.

    Also returns, to second order, this row's part of the duality gap, and its curvature.
    """
    gentle = rule.bounded_curvature and stiffness * rule.curvature <= 0.75
    # The answer lies between no change and the full one. Bisecting breaks Newton's cycles.
    change, near, far, full, slack, curvature = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for attempt in range(_MAX_NEWTON_STEPS):
        _, slope, curvature, _ = terms(loss, target, margin - stiffness * change)
        miss = slope - old - change
        if attempt == 0:
            far = full = min(miss, 1e300)
            slack = full * full / (2 * max(curvature, 0.1 * rule.curvature))
        elif miss * full > 0:
            near = change
        else:
            far = change
        correction = miss / (1 + stiffness * curvature)
        guess, move = change + correction, stiffness * abs(correction)
        inside = (guess - near) * (guess - far) <= 0
        settled = abs(correction) <= 0.1 * abs(change) and (rule.bounded_curvature or move < 0.5)
        if inside and (gentle or move <= rule.trusted_move or settled):
            return guess, slack, curvature
        if inside and attempt % 4 < 3:
            change = guess
        else:
            change = 8 * near if 0 < 16 * abs(near) < abs(far) else (near + far) / 2
    return near, slack, min(curvature, rule.curvature)


@inline
def _best_change_at_kink(
    loss: LossTerms, target: float, margin: float, old: float, stiffness: float
) -> tuple[float, float, float]:
    """As `_best_change`: take the margin to the kink, unless the slope runs out first.

    For a curvature it gives how fast the step grows with the margin.
    """
    (low, high), residual = slopes_at_kink(loss, target), margin - target
    response = 1 / stiffness if stiffness > 1e-100 else 1e100
    new = min(max(old + residual * response, low), high)
    if abs(new - old) <= 1e-15 and not low < new < high:
        return 0.0, -abs(residual), response
    return new - old, ((high if residual > 0 else low) - old) * residual, response


@kernel
def coefficients(
    penalty: PenaltyTerms, rule: DualRule, table: Array, params: Array, start: int, stop: int
) -> None:
    """Fill a range of `params` with the coefficients that the table stands for."""
    width, outputs = table.shape[1], params.shape[1]
    for output in range(outputs):
        for slot in range(start, stop):
            pull = load(table, slot * width + output)
            if slot:
                value = coefficient(penalty, slot, output, pull, step_of(rule, slot))
            else:
                value = pull * load(rule.intercept_steps, output)
            store(params, slot * outputs + output, value)

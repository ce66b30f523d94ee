"""Asynchronous dual coordinate ascent: each update solves for one row's dual variable.

The dual variable of a row is a slope of its loss. The table holds `-sum(weight * slope * x) / l2`,
of which the coefficients are a simple function. The intercept has no penalty, so it borrows one
around a centre that the solver moves after each pass.
"""

from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import load, prefetch, store
from raysolve.kernels.penalties import PenaltyTerms, best_response, clip, soft_threshold
from raysolve.kernels.rows import Examples, Rows, dot, each_or_all, entry_at, span
from raysolve.kernels.updates.clock import Clock, ahead, next_batch, prefetch_ahead
from raysolve.kernels.updates.replica import Replica, add, add_row, read
from raysolve.losses.dispatch import LossTerms, terms

_MAX_NEWTON_STEPS = 50


class DualRule(NamedTuple):
    intercept_square: float  # the squared value of the intercept's column; 0 for no intercept
    curvature: float  # the loss's largest if that is bounded, or else a typical one
    bounded_curvature: bool
    square_norms: Array
    # A thread counts its own changes to private cells this many times over, which stands in for
    # the changes of the others until the next exchange (as in CoCoA+, Ma et al., 2015).
    amplification: float


@kernel
def ascend(
    examples: Examples,
    loss: LossTerms,
    penalty: PenaltyTerms,
    rule: DualRule,
    duals: Array,
    slacks: Array,
    replica: Replica,
    clock: Clock,
) -> float:
    """Update rows until the clock runs out. Returns an estimate of the gap along the way.

    Each row's part of that estimate goes into `slacks`, unless it is empty.
    """
    rows = examples.rows
    progress = 0.0
    while True:
        batch = next_batch(clock, replica)
        if batch.first == batch.last:
            return progress
        for position in range(batch.first, batch.last):
            prefetch_ahead(clock, batch, position, examples, duals, replica)
            prefetch(rule.square_norms, ahead(clock, batch, position + 8))
            row = load(clock.order, position)
            weight = each_or_all(examples.weights, row)
            if weight == 0:
                continue
            margin, norm = _margin_and_norm(rows, row, penalty, rule, replica)
            old, dual_step = load(duals, row), weight / penalty.l2
            target = load(examples.targets, row)
            change, slack = _best_change(loss, target, margin, old, dual_step * norm, rule)
            progress += weight * slack
            if slacks.size:
                store(slacks, row, weight * slack)
            if change != 0:
                store(duals, row, old + change)
                amount = -dual_step * change
                if rule.intercept_square > 0:
                    add(replica, 0, amount * rule.intercept_square * rule.amplification)
                add_row(replica, rows, row, amount * rule.amplification, amount)


@inline
def _margin_and_norm(
    rows: Rows, row: int, penalty: PenaltyTerms, rule: DualRule, replica: Replica
) -> tuple[float, float]:
    """The row's margin, and how fast its own dual variable moves that margin."""
    start, stop = span(rows, row)
    margin = read(replica, 0)
    norm = rule.intercept_square * rule.amplification
    threshold = penalty.l1 / penalty.l2
    if penalty.uniform and replica.private.size == replica.shared.size:
        norm += load(rule.square_norms, row) * rule.amplification
        if threshold == 0:
            return margin + dot(rows, row, replica.private, 1, 0), norm
        other = 0.0
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            term = value * soft_threshold(load(replica.private, slot), threshold)
            margin, other = other, margin + term
        margin += other
    elif penalty.uniform:
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            margin += value * soft_threshold(read(replica, slot), threshold)
            norm += value * value * _amplification(rule, replica, slot)
    else:
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            freedom = 1 / each_or_all(penalty.weights, slot)
            free = soft_threshold(freedom * read(replica, slot), threshold)
            margin += value * clip(penalty, slot, 0, free)
            norm += freedom * value * value * _amplification(rule, replica, slot)
    return margin, norm


@inline
def _best_change(
    loss: LossTerms, target: float, margin: float, old: float, stiffness: float, rule: DualRule
) -> tuple[float, float]:
    """Solve `old + change = slope(margin - stiffness * change)` by guarded Newton steps.

    Also returns, to second order, this row's part of the duality gap.
    """
    _, slope, curvature, _ = terms(loss, target, margin)
    full = slope - old
    slack = full * full / (2 * max(curvature, 0.1 * rule.curvature))
    change = full / (1 + stiffness * curvature)
    if stiffness * rule.curvature <= 0.75 and rule.bounded_curvature:
        return change, slack
    # The answer lies between no change and the full one. Bisecting breaks Newton's cycles.
    near, far = 0.0, full
    for attempt in range(_MAX_NEWTON_STEPS):
        _, slope, curvature, _ = terms(loss, target, margin - stiffness * change)
        miss = slope - old - change
        if miss * full > 0:
            near = change
        else:
            far = change
        guess = change + miss / (1 + stiffness * curvature)
        inside = (guess - near) * (guess - far) <= 0
        if inside and abs(guess - change) <= 0.1 * abs(change):
            return guess, slack
        change = guess if inside and attempt % 4 < 3 else (near + far) / 2
    return near, slack


@inline
def _amplification(rule: DualRule, replica: Replica, slot: int) -> float:
    return rule.amplification if slot < replica.private.size else 1.0


@kernel
def coefficients(penalty: PenaltyTerms, table: Array, params: Array, start: int, stop: int) -> None:
    """Fill a range of `params` with the coefficients that the table stands for."""
    threshold = penalty.l1 / penalty.l2
    for slot in range(start, stop):
        if penalty.uniform:
            store(params, slot, soft_threshold(load(table, slot), threshold))
        else:
            store(params, slot, best_response(penalty, slot, 0, penalty.l2 * load(table, slot)))

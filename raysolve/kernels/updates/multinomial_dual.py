"""Dual coordinate ascent for the multinomial loss: each update solves for all of a row's classes.

A row's dual variables are its class probabilities, less one at its own class. A slot's classes
lie side by side in the table, padded to whole vectors.
"""

from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.elementary import exp
from raysolve.jit.intrinsics import atomic_load, load, pointer, prefetch, store
from raysolve.jit.lanes import LANES, add_multiple, load_lanes, store_lanes, zero_lanes
from raysolve.kernels.penalties import PenaltyTerms
from raysolve.kernels.rows import Examples, Rows, each_or_all, entry_at, span
from raysolve.kernels.updates.clock import Clock, ahead, begin_update, next_batch, prefetch_ahead
from raysolve.kernels.updates.dual import DualRule, RowNotes, coefficient, note_row, step_of
from raysolve.kernels.updates.replica import Replica, add, holder, read

_MAX_NEWTON_STEPS = 25


class RowSpace(NamedTuple):
    """A thread's room for one row."""

    # For each entry that is not zero: its first cell, its value, and that times its step.
    cells: Array
    values: Array
    scaled: Array
    # For each class, padded.
    margins: Array
    stiffness: Array
    old: Array  # probabilities
    new: Array
    moved: Array  # margins
    change: Array


@kernel
def ascend_classes(
    examples: Examples,
    penalty: PenaltyTerms,
    rule: DualRule,
    duals: Array,
    notes: RowNotes,
    space: RowSpace,
    replica: Replica,
    clock: Clock,
) -> float:
    """Update rows until the clock runs out. Returns an estimate of the gap along the way."""
    classes, progress = duals.shape[1], 0.0
    while True:
        batch = next_batch(clock, replica)
        if batch.first == batch.last:
            return progress
        for position in range(batch.first, batch.last):
            prefetch_ahead(clock, batch, position, examples, duals, replica)
            for offset in range(0, classes, 8):
                prefetch(duals, ahead(clock, batch, position + 2) * classes + offset)
            row = begin_update(clock, position, replica)
            weight, own = each_or_all(examples.weights, row), int(load(examples.targets, row))
            if weight == 0:
                continue
            count, norm = _gather(examples.rows, row, rule, space)
            _fill_margins(count, classes, penalty, rule, replica, space)
            for k in range(classes):
                intercept_step = load(rule.intercept_steps, k)
                store(space.margins, k, load(space.margins, k) + intercept_step * read(replica, k))
                store(space.stiffness, k, weight * (norm + intercept_step * rule.amplification))
                store(space.old, k, load(duals, row * classes + k) + (k == own))
            slack, curvature = _best_probabilities(classes, space)
            progress += weight * slack
            note_row(notes, row, weight * slack, curvature)
            wrong = 0.0
            for k in range(classes):
                wrong += 0.0 if k == own else load(space.new, k)
            store(space.new, own, -wrong)
            for k in range(classes):
                store(space.change, k, load(space.new, k) - load(duals, row * classes + k))
                store(duals, row * classes + k, load(space.new, k))
            _push(count, -weight, rule, replica, space)


@inline
def _gather(rows: Rows, row: int, rule: DualRule, space: RowSpace) -> tuple[int, float]:
    """List the row's nonzeros. Returns their count, and how fast a dual moves its own margin."""
    (start, stop), count = span(rows, row), 0
    for entry in range(start, stop):  # always writes, then moves on or not: there is no branch
        slot, value = entry_at(rows, start, entry)
        store(space.cells, count, slot)
        store(space.values, count, value)
        count += value != 0
    norm, other = 0.0, 0.0
    for entry in range(count):
        slot, value = atomic_load(space.cells, entry), load(space.values, entry)
        scaled = value * step_of(rule, slot)
        store(space.cells, entry, slot * space.margins.size)
        store(space.scaled, entry, scaled)
        norm, other = other, norm + scaled * value
    return count, (norm + other) * rule.amplification


@inline
def _fill_margins(
    count: int,
    classes: int,
    penalty: PenaltyTerms,
    rule: DualRule,
    replica: Replica,
    space: RowSpace,
) -> None:
    width = space.margins.size
    for first in range(0, width, LANES):
        store_lanes(space.margins, first, zero_lanes())
    if not penalty.bounded and penalty.l1 == 0 and replica.private.size == replica.shared.size:
        # Four entries at a time, or each would wait for the last one's sum to reach memory.
        for entry in range(count, count + 3):
            store(space.cells, entry, 0)
            store(space.scaled, entry, 0.0)
        for entry in range(0, count, 4):
            for first in range(0, width, LANES):
                total = zero_lanes()
                for term in range(4):
                    pulls = load_lanes(replica.private, load(space.cells, entry + term) + first)
                    total = add_multiple(total, load(space.scaled, entry + term), pulls)
                total = add_multiple(total, 1.0, load_lanes(space.margins, first))
                store_lanes(space.margins, first, total)
        return
    for entry in range(count):
        cell, value = load(space.cells, entry), load(space.values, entry)
        slot, table = cell // width, holder(replica, cell)
        step = step_of(rule, slot)
        for k in range(classes):
            part = value * coefficient(penalty, slot, k, load(table, cell + k), step)
            store(space.margins, k, load(space.margins, k) + part)


@inline
def _push(count: int, factor: float, rule: DualRule, replica: Replica, space: RowSpace) -> None:
    """Add `factor` times the outer product of the row and `space.change` to the table."""
    amplified, table = factor * rule.amplification, pointer(replica.private)
    for k in range(rule.intercept_steps.size if load(rule.intercept_steps, 0) > 0 else 0):
        add(replica, k, amplified * load(space.change, k))
    for entry in range(count):
        cell, value = load(space.cells, entry), load(space.values, entry)
        if cell < replica.private.size:
            for first in range(0, space.change.size, LANES):
                pulls, change = load_lanes(table, cell + first), load_lanes(space.change, first)
                store_lanes(table, cell + first, add_multiple(pulls, amplified * value, change))
        else:
            for k in range(rule.intercept_steps.size):
                add(replica, cell + k, factor * value * load(space.change, k))


@inline
def _best_probabilities(classes: int, space: RowSpace) -> tuple[float, float]:
    """Solve `new = softmax(margins - stiffness * (new - old))` by Newton's method on the margins.

    Returns about this row's part of the duality gap, and its largest curvature.
    """
    margins, stiffness, old, new, moved, change = space[3:]
    slack = 0.0
    for k in range(classes):
        store(moved, k, load(margins, k))
    for attempt in range(_MAX_NEWTON_STEPS + 1):
        last = attempt == _MAX_NEWTON_STEPS
        _softmax(margins if last else moved, new, classes)
        if last:  # a step this short towards the plain softmax is sure to gain
            share = 1 / (1 + _largest(stiffness, classes) / 2)
            for k in range(classes):
                store(new, k, load(old, k) + share * (load(new, k) - load(old, k)))
            break
        distance, top, bottom = 0.0, 0.0, 0.0
        for k in range(classes):
            p, q, s = load(new, k), load(old, k), load(stiffness, k)
            miss, damping = load(moved, k) - load(margins, k) + s * (p - q), 1 / (1 + s * p)
            distance += (p - q) ** 2 / (p + q + 1e-3)
            top, bottom = top + p * damping * miss, bottom + p * damping
            store(change, k, miss)
        slack, level, far = slack if attempt else distance, top / bottom, 0
        for k in range(classes):
            step = (level - load(change, k)) / (1 + load(stiffness, k) * load(new, k))
            store(change, k, step)
            far += not abs(step) <= 0.5
        if not far:
            for k in range(classes):
                store(new, k, load(new, k) * (1 + load(change, k)))
            break
        longest = 12 / (4 + attempt)
        for k in range(classes):
            store(moved, k, load(moved, k) + min(max(load(change, k), -longest), longest))
    likeliest = _largest(new, classes)
    return slack, likeliest * (1 - likeliest)


@inline
def _largest(values: Array, count: int) -> float:
    a = b = load(values, 0)
    for k in range(count):
        a, b = b, max(a, load(values, k))
    return max(a, b)


@inline
def _softmax(margins: Array, probabilities: Array, classes: int) -> None:
    largest, total = _largest(margins, classes), 0.0
    for k in range(classes):
        odds = exp(max(load(margins, k) - largest, -300.0))  # far from slow, subnormal numbers
        store(probabilities, k, odds)
        total += odds
    for k in range(classes):
        store(probabilities, k, load(probabilities, k) * (1 / total))

"""The one update behind SGD, SAGA, q-SAGA, SVRG, S2GD and AHSVRG.

Each row remembers one slope of its loss, and the table keeps the mean gradient that those slopes
give. An update steps along `(slope - remembered) * x + mean` on the row's features alone, with
the mean and the penalty weighted up for rare features (Pedregosa, Leblond and Lacoste-Julien,
2017). The methods differ only in when they refresh the memory (Gu et al., 2020).
"""

from math import sqrt
from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import atomic_swap, load, prefetch, store
from raysolve.jit.random import uniform
from raysolve.kernels.penalties import PenaltyTerms, group_factor, prox
from raysolve.kernels.rows import Examples, Rows, each_or_all, entry_at, prefetch_row, span
from raysolve.kernels.updates.clock import Clock, begin_update, next_batch, prefetch_ahead
from raysolve.kernels.updates.replica import Replica, add, holder, move, read, replica_dot
from raysolve.losses.dispatch import LossTerms, row_terms

# A cell's fields share a cache line. STEP is the step over the share of updates that touch it.
COEFFICIENT, MEAN, STEP, SHRINK = range(4)
FIELDS = 4


class MemoryRule(NamedTuple):
    row_steps: Array  # the step over the row's chance to be drawn; one for each row or for all
    slot_factors: Array  # on the step; the last serves all later slots
    intercept_square: float  # the squared value of the intercept's column; 0 for no intercept
    refreshed: int  # how many rows' memory an update refreshes
    contended: bool  # whether two threads may refresh the same row at once


class Update(NamedTuple):
    """All that an update reads, apart from the table."""

    examples: Examples
    loss: LossTerms
    penalty: PenaltyTerms
    rule: MemoryRule
    memory: Array  # (rows, outputs)


@kernel
def descend(update: Update, scratch: Array, replica: Replica, clock: Clock) -> None:
    """Update rows until the clock runs out."""
    while True:
        batch = next_batch(clock, replica)
        if batch.first == batch.last:
            return
        for position in range(batch.first, batch.last):
            prefetch_ahead(clock, batch, position, update.examples, update.memory, replica)
            update_row(update, begin_update(clock, position, replica), scratch, replica)
            refresh_others(update, position, clock.seed, scratch, replica)


@inline
def update_row(update: Update, row: int, scratch: Array, replica: Replica) -> None:
    rows, penalty, rule = update.examples.rows, update.penalty, update.rule
    outputs = update.memory.shape[1]
    slope_changes(update, row, scratch, replica)
    row_step = each_or_all(rule.row_steps, row)
    start, stop = span(rows, row)
    for output in range(outputs):
        slope_change = load(scratch, output)
        if rule.intercept_square > 0:
            index = output * FIELDS
            push = row_step * rule.intercept_square * slope_change
            add(replica, index, -push - read(replica, index + STEP) * read(replica, index + MEAN))
            if rule.refreshed:
                add(replica, index + MEAN, slope_change)
        if penalty.group_of.size:
            continue
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            index = (slot * outputs + output) * FIELDS
            table = holder(replica, index)
            old, step = load(table, index), load(table, index + STEP)
            push = row_step * slope_change * value * slot_factor(rule, slot)
            trial = old - push - step * load(table, index + MEAN)
            new = prox(penalty, slot, output, trial, step, load(table, index + SHRINK))
            move(replica, index, old, new)
            if rule.refreshed:
                add(replica, index + MEAN, slope_change * value)
    if penalty.group_of.size:
        _step_groups(update, row, row_step, scratch, replica)


@inline
def slot_factor(rule: MemoryRule, slot: int) -> float:
    return load(rule.slot_factors, min(slot, rule.slot_factors.size - 1))


@inline
def slope_changes(update: Update, row: int, scratch: Array, replica: Replica) -> None:
    """Put the row's weighted `slope - remembered` in `scratch`, and refresh it if that is due."""
    examples, memory = update.examples, update.memory
    outputs = memory.shape[1]
    weight, offset = each_or_all(examples.weights, row), each_or_all(examples.offsets, row)
    for output in range(outputs):
        margin = replica_dot(replica, examples.rows, row, outputs * FIELDS, output * FIELDS)
        store(scratch, output, margin + offset if weight > 0 else 0.0)
    row_terms(update.loss, load(examples.targets, row), scratch, outputs)
    for output in range(outputs):
        slope, at = load(scratch, output), row * outputs + output
        if update.rule.refreshed and update.rule.contended:
            # Only a swap keeps the mean true to the memory when two threads meet on a row.
            remembered = atomic_swap(memory, at, slope)
        else:
            remembered = load(memory, at)
            if update.rule.refreshed:
                store(memory, at, slope)
        store(scratch, output, weight * (slope - remembered))


@inline
def refresh_others(
    update: Update, position: int, seed: int, scratch: Array, replica: Replica
) -> None:
    """q-SAGA's extra work: refresh the memory of q - 1 random rows."""
    count, outputs = update.memory.shape
    for extra in range(1, update.rule.refreshed):
        far = int(uniform(seed + extra, position + 4) * count)
        prefetch(update.examples.rows.starts, far)
        prefetch(update.examples.targets, far)
        prefetch(update.memory, far * outputs)
        prefetch_row(update.examples.rows, int(uniform(seed + extra, position + 2) * count))
        row = int(uniform(seed + extra, position) * count)
        slope_changes(update, row, scratch, replica)
        add_to_mean(update.examples.rows, row, outputs, scratch, replica)


@inline
def add_to_mean(rows: Rows, row: int, outputs: int, scratch: Array, replica: Replica) -> None:
    start, stop = span(rows, row)
    for output in range(outputs):
        slope_change = load(scratch, output)
        add(replica, output * FIELDS + MEAN, slope_change)
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            add(replica, (slot * outputs + output) * FIELDS + MEAN, slope_change * value)


@inline
def _step_groups(
    update: Update, row: int, row_step: float, scratch: Array, replica: Replica
) -> None:
    """Step on every group that the row touches. Its entries are sorted, so groups come in runs."""
    rows, penalty, outputs = update.examples.rows, update.penalty, update.memory.shape[1]
    start, stop = span(rows, row)
    entry = start
    while entry < stop:
        group = load(penalty.group_of, entry_at(rows, start, entry)[0])
        first = load(penalty.group_starts, group) * outputs
        last = load(penalty.group_starts, group + 1) * outputs
        # Past the slope changes, scratch holds each cell's old value and its trial value.
        olds = 2 * outputs - first
        trials = olds + last - first
        for cell in range(first, last):
            old, step = read(replica, cell * FIELDS), read(replica, cell * FIELDS + STEP)
            scratch[olds + cell] = old
            scratch[trials + cell] = old - step * read(replica, cell * FIELDS + MEAN)
        while entry < stop:
            slot, value = entry_at(rows, start, entry)
            if slot * outputs >= last:
                break
            for output in range(outputs):
                cell = slot * outputs + output
                factor = slot_factor(update.rule, slot)
                scratch[trials + cell] -= row_step * factor * scratch[output] * value
                if update.rule.refreshed:
                    add(replica, cell * FIELDS + MEAN, scratch[output] * value)
            entry += 1
        squares, scaled_step, shrink = 0.0, 0.0, read(replica, first * FIELDS + SHRINK)
        for slot in range(load(penalty.group_starts, group), load(penalty.group_starts, group + 1)):
            step = read(replica, slot * outputs * FIELDS + STEP)
            scale = each_or_all(penalty.scales, slot)
            scaled_step = step * scale * scale  # the same for all of the group
            for output in range(outputs):
                at = trials + slot * outputs + output
                scratch[at] = prox(penalty, slot, output, scratch[at], step, shrink)
                squares += (scale * scratch[at]) ** 2
        factor = group_factor(penalty, sqrt(squares), scaled_step * shrink)
        for cell in range(first, last):
            move(replica, cell * FIELDS, scratch[olds + cell], factor * scratch[trials + cell])


@kernel
def count_group_visits(rows: Rows, visits: Array, group_of: Array, counts: Array) -> None:
    """Add each row's visits to every group that it touches."""
    for row in range(rows.starts.size - 1):
        start, stop = span(rows, row)
        previous = -1
        for entry in range(start, stop):
            group = group_of[entry_at(rows, start, entry)[0]]
            if group != previous:
                counts[group] += each_or_all(visits, row)
            previous = group

"""AsySGHT as published (Gu et al., 2020): a dense step and a hard threshold in every update."""

import numpy as np

from raysolve.jit import Array, kernel
from raysolve.jit.intrinsics import atomic_load, atomic_swap, load
from raysolve.kernels.penalties import l2_at, prox
from raysolve.kernels.rows import each_or_all, entry_at, span
from raysolve.kernels.updates.clock import Clock, next_batch
from raysolve.kernels.updates.memory import (
    FIELDS,
    MEAN,
    Update,
    add_to_mean,
    refresh_others,
    slope_changes,
    slot_factor,
)
from raysolve.kernels.updates.replica import Replica


@kernel
def descend_and_threshold(
    update: Update, step: float, keep: int, scratch: Array, replica: Replica, clock: Clock
) -> None:
    """Update rows until the clock runs out. No thread may have a table of its own."""
    rows, penalty, rule = update.examples.rows, update.penalty, update.rule
    table, outputs = replica.shared, update.memory.shape[1]
    trial, sizes, largest = np.empty(len(table)), np.empty(len(table)), np.empty(keep)
    while True:
        batch = next_batch(clock, replica)
        if batch.first == batch.last:
            return
        for position in range(batch.first, batch.last):
            if atomic_load(clock.cancelled, 0):  # a batch of dense updates can take seconds
                return
            row = load(clock.order, position)
            slope_changes(update, row, scratch, replica)
            row_step = each_or_all(rule.row_steps, row)
            for cell in range(len(table)):
                own_step = step * slot_factor(rule, cell // outputs)
                trial[cell] = table[cell, 0] - own_step * table[cell, MEAN]
            start, stop = span(rows, row)
            for output in range(outputs):
                push = row_step * scratch[output] + step * table[output, MEAN]
                trial[output] = table[output, 0] - rule.intercept_square * push
                for entry in range(start, stop):
                    slot, value = entry_at(rows, start, entry)
                    push = row_step * scratch[output] * value * slot_factor(rule, slot)
                    trial[slot * outputs + output] -= push
            for cell in range(outputs, len(table)):
                slot = cell // outputs
                own_step = step * slot_factor(rule, slot)
                shrink = 1 / (1 + own_step * l2_at(penalty, slot))
                trial[cell] = prox(penalty, slot, cell % outputs, trial[cell], own_step, shrink)
                sizes[cell] = trial[cell] * each_or_all(penalty.scales, slot)
            _keep_largest(sizes[outputs:], largest)
            for cell in range(len(table)):
                if cell >= outputs and sizes[cell] == 0:
                    trial[cell] = 0.0
                if table[cell, 0] != trial[cell]:
                    atomic_swap(table, cell * FIELDS, trial[cell])
            if rule.refreshed:
                add_to_mean(rows, row, outputs, scratch, replica)
            refresh_others(update, position, clock.seed, scratch, replica)


@kernel
def _keep_largest(values: Array, heap: Array) -> None:
    """Zero all but the `heap.size` largest magnitudes, found with a min-heap."""
    heap[:] = 0.0
    for value in values:
        size, node = abs(value), 0
        if size > heap[0]:
            while 2 * node + 1 < heap.size:
                child = 2 * node + 1
                if child + 1 < heap.size and heap[child + 1] < heap[child]:
                    child += 1
                if heap[child] >= size:
                    break
                heap[node], node = heap[child], child
            heap[node] = size
    ties = 0
    for size in heap:
        ties += size == heap[0]
    for index in range(values.size):
        size = abs(values[index])
        ties -= size == heap[0]
        if size < heap[0] or (size == heap[0] and ties < 0):
            values[index] = 0.0

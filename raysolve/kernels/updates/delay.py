"""A simulation of asynchrony: one thread, whose writes land a fixed number of updates late."""

import numpy as np

from raysolve.jit import Array, kernel
from raysolve.jit.intrinsics import load
from raysolve.kernels.rows import entry_at, span
from raysolve.kernels.updates.clock import Clock, next_batch
from raysolve.kernels.updates.memory import MEAN, Update, update_row
from raysolve.kernels.updates.replica import Replica


@kernel
def descend_with_delay(
    update: Update, delay: int, longest_row: int, scratch: Array, replica: Replica, clock: Clock
) -> None:
    """Run the real update, take its writes back, and apply them `delay` updates later."""
    rows, table, outputs = update.examples.rows, replica.shared, update.memory.shape[1]
    queue = delay + 1
    cells = np.zeros((queue, (longest_row + 1) * outputs), np.int64)
    writes = np.zeros((queue, (longest_row + 1) * outputs, MEAN + 1))
    lengths = np.zeros(queue, np.int64)
    done = 0
    while True:
        batch = next_batch(clock, replica)
        if batch.first == batch.last:
            break
        for position in range(batch.first, batch.last):
            row, place = load(clock.order, position), done % queue
            start, stop = span(rows, row)
            lengths[place] = (stop - start + 1) * outputs
            for item in range(lengths[place]):
                entry = start + item // outputs
                slot = entry_at(rows, start, entry)[0] if entry < stop else 0
                cells[place, item] = slot * outputs + item % outputs
                for field in range(MEAN + 1):
                    writes[place, item, field] = table[cells[place, item], field]
            update_row(update, row, scratch, replica)
            for item in range(lengths[place]):
                for field in range(MEAN + 1):
                    before = writes[place, item, field]
                    writes[place, item, field] = table[cells[place, item], field] - before
                    table[cells[place, item], field] = before
            done += 1
            _land(table, cells, writes, lengths, done % queue)
    for place in range(queue):
        _land(table, cells, writes, lengths, place)


@kernel
def _land(table: Array, cells: Array, writes: Array, lengths: Array, place: int) -> None:
    for item in range(lengths[place]):
        for field in range(MEAN + 1):
            table[cells[place, item], field] += writes[place, item, field]
    lengths[place] = 0

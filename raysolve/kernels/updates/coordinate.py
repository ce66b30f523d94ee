"""AsySPCD (Liu and Wright, 2015): proximal coordinate descent over a shared vector of margins."""

from math import sqrt
from typing import NamedTuple

from raysolve.jit import Array, kernel
from raysolve.kernels.penalties import PenaltyTerms, group_factor, l2_at, prox
from raysolve.kernels.rows import Examples, each_or_all, entry_at, span
from raysolve.kernels.updates.clock import Clock, next_batch
from raysolve.kernels.updates.replica import Replica, add, read
from raysolve.losses.dispatch import LossTerms, row_terms


class Blocks(NamedTuple):
    starts: Array  # block b holds the slots starts[b]:starts[b + 1]; block 0 is the intercept
    steps: Array  # for the scaled coefficients


@kernel
def descend_blocks(
    by_slot: Examples,
    loss: LossTerms,
    penalty: PenaltyTerms,
    blocks: Blocks,
    params: Array,
    scratch: Array,
    margins: Replica,
    clock: Clock,
) -> None:
    """Update blocks until the clock runs out. `by_slot.rows` is the transposed matrix.

    A block has one owner in each pass, so only the margins need atomic writes. Other threads
    change them while a gradient is being summed: the reads are inconsistent.
    """
    columns, outputs = by_slot.rows, params.shape[1]
    while True:
        batch = next_batch(clock, margins)
        if batch.first == batch.last:
            return
        for position in range(batch.first, batch.last):
            block = clock.order[position]
            first, last, step = blocks.starts[block], blocks.starts[block + 1], blocks.steps[block]
            trials = (2 - first) * outputs  # where in scratch cell 0 would have its trial value
            squares, shrink = 0.0, 1.0
            for slot in range(first, last):
                at, scale = trials + slot * outputs, each_or_all(penalty.scales, slot)
                own_step = step / (scale * scale)
                for output in range(outputs):
                    scratch[at + output] = params[slot, output]
                start, stop = span(columns, slot)
                for entry in range(start, stop):
                    row_after, value = entry_at(columns, start, entry)
                    row = row_after - 1
                    for output in range(outputs):
                        scratch[output] = read(margins, row * outputs + output)
                    row_terms(loss, by_slot.targets[row], scratch, outputs)
                    push = own_step * each_or_all(by_slot.weights, row) * value
                    for output in range(outputs):
                        scratch[at + output] -= push * scratch[output]
                if block > 0:
                    shrink = 1 / (1 + own_step * l2_at(penalty, slot))
                    for cell in range(at, at + outputs):
                        new = prox(penalty, slot, cell - at, scratch[cell], own_step, shrink)
                        scratch[cell] = new
                        squares += (scale * new) ** 2
            grouped = block > 0 and penalty.group_of.size > 0
            factor = group_factor(penalty, sqrt(squares), step * shrink) if grouped else 1.0
            for slot in range(first, last):
                start, stop = span(columns, slot)
                for output in range(outputs):
                    new = factor * scratch[trials + slot * outputs + output]
                    change, params[slot, output] = new - params[slot, output], new
                    if change != 0:
                        for entry in range(start, stop):
                            row_after, value = entry_at(columns, start, entry)
                            add(margins, (row_after - 1) * outputs + output, change * value)

"""Passes that measure the columns' spreads, and the rows in units of those."""

from raysolve.jit import Array, kernel
from raysolve.jit.intrinsics import load, store
from raysolve.kernels.rows import Rows, each_or_all, entry_at, prefetch_later_slots, span

# The sums of `add_deviations`, over a column's entries in the rows that have weight.
COUNT, WEIGHT, DEVIATION, SQUARED_DEVIATION = range(4)


@kernel
def add_deviations(
    rows: Rows, weights: Array, centres: Array, sums: Array, first: int, last: int
) -> None:
    """For the first slots, which have `centres`. `sums` has a row for each kind of sum."""
    slots = centres.size
    for row in range(first, last):
        weight, (start, stop) = each_or_all(weights, row), span(rows, row)
        for entry in range(start, stop if weight else start):
            slot, value = entry_at(rows, start, entry)
            if slot < slots:
                deviation = value - load(centres, slot)
                at = DEVIATION * slots + slot
                store(sums, at, load(sums, at) + weight * deviation)
                at = SQUARED_DEVIATION * slots + slot
                store(sums, at, load(sums, at) + weight * deviation * deviation)
                at = WEIGHT * slots + slot
                store(sums, at, load(sums, at) + weight)
                at = COUNT * slots + slot
                store(sums, at, load(sums, at) + 1.0)


@kernel
def square_norms_in(rows: Rows, metric: Array, norms: Array, first: int, last: int) -> None:
    """Each row's squared norm, with a factor on each slot's square."""
    for row in range(first, last):
        prefetch_later_slots(rows, row, metric, 1)
        (start, stop), total = span(rows, row), 0.0
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            total += value * value * load(metric, slot)
        store(norms, row, total)

"""AsyRK (Liu, Wright and Sridhar, 2014): project onto one equation after another."""

from raysolve.jit import Array, kernel
from raysolve.jit.intrinsics import load
from raysolve.jit.random import uniform
from raysolve.kernels.rows import Examples, entry_at, span
from raysolve.kernels.updates.clock import Clock, next_batch, prefetch_ahead
from raysolve.kernels.updates.replica import Replica, add, add_row, replica_dot


@kernel
def project(
    system: Examples, steps: Array, whole_row: bool, duals: Array, x: Replica, clock: Clock
) -> None:
    """Update until the clock runs out. `steps` holds the step over each row's squared norm.

    Single-component updates also add to `duals` the multiple of the row that they stand for.
    """
    rows = system.rows
    while True:
        batch = next_batch(clock, x)
        if batch.first == batch.last:
            return
        for position in range(batch.first, batch.last):
            prefetch_ahead(clock, batch, position, system, steps, x)
            row = load(clock.order, position)
            residual = replica_dot(x, rows, row, 1, 0) - load(system.targets, row)
            amount = -load(steps, row) * residual
            start, stop = span(rows, row)
            if whole_row:
                add_row(x, rows, row, amount, amount)
            elif stop > start:
                entry = start + int(uniform(clock.seed, position) * (stop - start))
                slot, value = entry_at(rows, start, entry)
                add(x, slot, amount * (stop - start) * value)
                duals[row, 0] += amount

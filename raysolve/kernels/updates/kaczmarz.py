"""AsyRK (Liu, Wright and Sridhar, 2014): project onto one equation after another."""

from typing import NamedTuple

from raysolve.jit import Array, kernel
from raysolve.jit.elementary import exp
from raysolve.jit.intrinsics import load, store
from raysolve.jit.random import uniform
from raysolve.kernels.rows import Examples, entry_at, span
from raysolve.kernels.updates.clock import Clock, begin_update, next_batch, prefetch_ahead
from raysolve.kernels.updates.replica import Replica, add, replica_dot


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
            row = begin_update(clock, position, x)
            residual = replica_dot(x, rows, row, 1, 0) - load(system.targets, row)
            amount = -load(steps, row) * residual
            start, stop = span(rows, row)
            if not whole_row and stop > start:
                duals[row, 0] += amount
                amount *= stop - start
                start += int(uniform(clock.seed, position) * (stop - start))
                stop = start + 1
            for entry in range(start, stop):
                slot, value = entry_at(rows, span(rows, row)[0], entry)
                add(x, slot, amount * value)


class Momentum(NamedTuple):
    boost: float  # how much further the momentum goes than the iterate
    decay: float  # of their difference, in each update


@kernel
def project_with_momentum(
    system: Examples, steps: Array, momentum: Momentum, pairs: Replica, clock: Clock
) -> None:
    """The accelerated form (Liu and Wright, 2016), at the cost of a row's nonzeros.

    For each slot, `pairs` has the mean of the iterate and the momentum, which only projections
    change, and half their difference. That shrinks in every update by one factor, which is kept
    apart (Lee and Sidford, 2013).
    """
    rows, all_private = system.rows, pairs.private.size == pairs.shared.size
    while True:
        batch = next_batch(clock, pairs)
        if batch.first == batch.last:
            return
        for position in range(batch.first, batch.last):
            prefetch_ahead(clock, batch, position, system, steps, pairs)
            row, factor = (
                begin_update(clock, position, pairs),
                exp(-momentum.decay * (position + 1)),
            )
            (start, stop), table = span(rows, row), pairs.private if all_private else pairs.shared
            mean, half, other_mean, other_half = 0.0, 0.0, 0.0, 0.0
            for entry in range(start, stop):
                slot, value = entry_at(rows, start, entry)
                mean, other_mean = other_mean, mean + value * load(table, 2 * slot)
                half, other_half = other_half, half + value * load(table, 2 * slot + 1)
            residual = mean + other_mean + factor * (half + other_half) - load(system.targets, row)
            amount = -load(steps, row) * residual / 2
            to_mean, to_half = amount * (1 + momentum.boost), amount * (1 - momentum.boost) / factor
            for entry in range(start, stop):
                slot, value = entry_at(rows, start, entry)
                if all_private:
                    old_mean, old_half = load(table, 2 * slot), load(table, 2 * slot + 1)
                    store(table, 2 * slot, old_mean + to_mean * value)
                    store(table, 2 * slot + 1, old_half + to_half * value)
                else:
                    add(pairs, 2 * slot, to_mean * value)
                    add(pairs, 2 * slot + 1, to_half * value)

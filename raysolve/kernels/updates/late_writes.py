"""For simulations on one core: atomic writes that land a fixed number of updates late.

Real threads have None in place of the queue, and their kernels are compiled without it.
"""

from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import atomic_add

# Places in `LateWrites.tally`.
QUEUED, LANDED, UPDATES, LAST_LINE, LINES = range(5)
PER_LINE = 8  # numbers in a cache line


class LateWrites(NamedTuple):
    delay: int
    tally: Array
    # A ring of writes.
    indices: Array
    amounts: Array
    updates: Array  # that made them


@inline
def add_shared(table: Array, late: LateWrites | None, index: int, amount: float) -> None:
    if late is None:
        atomic_add(table, index, amount)
    else:
        tally = late.tally
        if tally[QUEUED] - tally[LANDED] == late.indices.size:
            _land_oldest(table, late)
        place = tally[QUEUED] % late.indices.size
        late.indices[place], late.amounts[place], late.updates[place] = (
            index,
            amount,
            tally[UPDATES],
        )
        tally[QUEUED] += 1
        tally[LINES] += index // PER_LINE != tally[LAST_LINE]
        tally[LAST_LINE] = index // PER_LINE


@inline
def count_lines(late: LateWrites | None, numbers: int) -> None:
    """Note plain writes to a run of numbers that other threads read."""
    if late is not None:
        late.tally[LINES] += -(-numbers // PER_LINE)


@inline
def land_due(table: Array, late: LateWrites | None) -> None:
    """An update begins."""
    if late is not None:
        tally = late.tally
        tally[UPDATES], tally[LAST_LINE] = tally[UPDATES] + 1, -1
        while tally[LANDED] < tally[QUEUED]:
            if late.updates[tally[LANDED] % late.indices.size] + late.delay >= tally[UPDATES]:
                break
            _land_oldest(table, late)


@kernel
def land_all(table: Array, late: LateWrites) -> None:
    while late.tally[LANDED] < late.tally[QUEUED]:
        _land_oldest(table, late)


@inline
def _land_oldest(table: Array, late: LateWrites) -> None:
    place = late.tally[LANDED] % late.indices.size
    atomic_add(table, late.indices[place], late.amounts[place])
    late.tally[LANDED] += 1

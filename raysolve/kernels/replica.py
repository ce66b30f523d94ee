"""How a thread sees the table that all threads update, without a lock.

A table has one cell for each coefficient, the most often used first. A thread keeps the first
cells in a private copy, which it writes with plain stores and now and then exchanges with the
shared table. It updates the other cells in place, with atomic adds. With no private cells this is
the published scheme; a lone thread takes the shared table itself as its private copy.
"""

from typing import NamedTuple

from raysolve.kernels.intrinsics import (
    atomic_add,
    atomic_swap,
    load,
    pointer,
    prefetch,
    prefetch_for_writing,
    store,
)
from raysolve.kernels.jit import Array, inline, kernel
from raysolve.kernels.rows import Rows, dot, entry_at, span

# Fields past these two hold constants, which are never exchanged.
_CHANGING_FIELDS = 2
_EXCHANGE_AHEAD = 128


class Replica(NamedTuple):
    shared: Array  # (cells, fields)
    private: Array  # the first cells
    base: Array  # the exchanged cells, as they were at their last exchange
    trust: Array  # for each private cell, the part of a change to field 0 that is published


@inline
def holder(replica: Replica, index: int) -> Array:
    """The table in which this thread finds a flat index."""
    return pointer(replica.private) if index < replica.private.size else pointer(replica.shared)


@inline
def read(replica: Replica, index: int) -> float:
    return load(holder(replica, index), index)


@inline
def add(replica: Replica, index: int, amount: float) -> None:
    if index < replica.private.size:
        store(replica.private, index, load(replica.private, index) + amount)
    else:
        atomic_add(replica.shared, index, amount)


@inline
def move(replica: Replica, index: int, old: float, new: float) -> None:
    """Change a value from `old` to `new`, keeping what other threads added in between."""
    if index < replica.private.size:
        store(replica.private, index, new)
    elif new != old:
        atomic_add(replica.shared, index, new - old)


@inline
def replica_dot(replica: Replica, rows: Rows, row: int, stride: int, offset: int) -> float:
    """The margin of a row, with slot j of the coefficients at `j * stride + offset`."""
    intercept = read(replica, offset)
    if replica.private.size == replica.shared.size:
        return intercept + dot(rows, row, replica.private, stride, offset)
    start, stop = span(rows, row)
    total = intercept
    for entry in range(start, stop):
        slot, value = entry_at(rows, start, entry)
        total += value * read(replica, slot * stride + offset)
    return total


@inline
def add_row(replica: Replica, rows: Rows, row: int, in_private: float, in_shared: float) -> None:
    """Add a multiple of a row to a table of one field; which multiple depends on the cell."""
    start, stop = span(rows, row)
    if replica.private.size == replica.shared.size:
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            store(replica.private, slot, load(replica.private, slot) + in_private * value)
        return
    for entry in range(start, stop):
        slot, value = entry_at(rows, start, entry)
        add(replica, slot, (in_private if slot < replica.private.size else in_shared) * value)


@inline
def prefetch_cells(replica: Replica, rows: Rows, row: int, stride: int) -> None:
    start, stop = span(rows, row)
    for entry in range(start, stop):
        index = entry_at(rows, start, entry)[0] * stride
        prefetch(holder(replica, index), index)


@inline
def exchange(replica: Replica, cells: int) -> None:
    """Publish this thread's changes to the first cells, and take in those of the others."""
    fields = replica.shared.shape[1]
    # An atomic add waits for its line, which another core last wrote. Ask for them in advance.
    last = cells * fields - 1
    for index in range(0, min(_EXCHANGE_AHEAD, last), 8):
        prefetch_for_writing(replica.shared, index)
    for cell in range(cells):
        prefetch_for_writing(replica.shared, min(cell * fields + _EXCHANGE_AHEAD, last))
        for field in range(min(fields, _CHANGING_FIELDS)):
            index = cell * fields + field
            mine = load(replica.private, index)
            change = mine - load(replica.base, index)
            if change == 0:
                latest = load(replica.shared, index)
            elif field == 0 and mine == 0:
                # Only a proximal step lands on zero. Part of that step would leave dust.
                atomic_swap(replica.shared, index, 0.0)
                latest = 0.0
            else:
                change *= load(replica.trust, cell) if field == 0 else 1.0
                latest = atomic_add(replica.shared, index, change) + change
            store(replica.private, index, latest)
            store(replica.base, index, latest)


@kernel
def merge(shared: Array, copies: Array, bases: Array, trust: Array, start: int, stop: int) -> None:
    """Fold every thread's unpublished changes to a range of cells into the shared table."""
    threads, _, fields = copies.shape
    for cell in range(start, stop):
        for field in range(min(fields, _CHANGING_FIELDS)):
            change, size = 0.0, 0.0
            for thread in range(threads):
                base = bases[thread, cell, field] if cell < bases.shape[1] else shared[cell, field]
                change += copies[thread, cell, field] - base
                size += abs(copies[thread, cell, field])
            if field > 0:
                shared[cell, field] += change
            else:
                shared[cell, 0] = shared[cell, 0] + trust[cell] * change if size != 0 else 0.0

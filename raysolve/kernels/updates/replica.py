"""How a thread sees the table that all threads update, without a lock.

A table has one cell for each coefficient, the most often used first. A thread keeps the first
cells in a private copy, which it writes with plain stores. Now and then it posts its changes to
them, and takes in what the others have posted. It updates the other cells in place, with atomic
adds. With no private cells this is the published scheme; a lone thread takes the shared table
itself as its private copy.
"""

from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import atomic_add, atomic_load, load, pointer, prefetch, store
from raysolve.kernels.rows import Rows, dot, entry_at, span
from raysolve.kernels.updates.late_writes import LateWrites, add_shared, count_lines

# Fields past these two hold constants, which are never exchanged.
CHANGING_FIELDS = 2
# What is left when sums of this relative size cancel.
_ROUNDING = 1e-15


class Replica(NamedTuple):
    shared: Array  # (cells, fields); its private cells stand still during a pass
    private: Array  # the first cells
    base: Array  # (exchanged cells, exchanged fields), as they were at their last exchange
    posts: Array  # the changes to those in this pass: each thread's, or just one sum for all
    post_weights: Array  # for each private cell, the part of a change to field 0 that is posted
    late: LateWrites | None
    # Whether field 0 takes proximal steps. One that lands on zero is then taken whole, since a part
    # of it would leave dust. In any other table a zero is chance, and every change must add up.
    proximal: bool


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
        add_shared(replica.shared, replica.late, index, amount)


@inline
def move(replica: Replica, index: int, old: float, new: float) -> None:
    """Change a value from `old` to `new`, keeping what other threads added in between."""
    if index < replica.private.size:
        store(replica.private, index, new)
    elif new != old:
        add_shared(replica.shared, replica.late, index, new - old)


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
def exchange(replica: Replica, thread: int, cells: int) -> None:
    """Post this thread's changes to the first cells, and take in those of the others."""
    (boards, exchanged, fields), width = replica.posts.shape, replica.shared.shape[1]
    count_lines(replica.late, cells * fields)
    for cell in range(cells):
        for field in range(fields):
            index, place = cell * width + field, cell * fields + field
            current = load(replica.shared, index)
            size = abs(current)
            for board in range(boards):
                posted = atomic_load(replica.posts, board * exchanged * fields + place)
                current, size = current + posted, size + abs(posted)
            mine = load(replica.private, index)
            change = mine - load(replica.base, place)
            if field == 0:
                landed = replica.proximal & (mine == 0) & (change != 0)
                change = -current if landed else change * load(replica.post_weights, cell)
            if boards > 1:
                own = thread * exchanged * fields + place
                store(replica.posts, own, load(replica.posts, own) + change)
            elif change != 0:
                atomic_add(replica.posts, place, change)
            latest = 0.0 if abs(current + change) < _ROUNDING * size else current + change
            store(replica.private, index, latest)
            store(replica.base, place, latest)


@kernel
def merge(
    shared: Array,
    copies: Array,
    bases: Array,
    posts: Array,
    post_weights: Array,
    proximal: bool,
    start: int,
    stop: int,
) -> None:
    """After a pass, fold every thread's changes to a range of cells into the shared table."""
    boards, exchanged, fields = posts.shape
    for cell in range(start, stop):
        for field in range(min(shared.shape[1], CHANGING_FIELDS)):
            total, size = shared[cell, field], 0.0
            part = post_weights[cell] if field == 0 else 1.0
            for thread in range(len(copies)):
                base = shared[cell, field]
                if cell < exchanged and field < fields:
                    base = bases[thread, cell, field]
                    if thread < boards:
                        total += posts[thread, cell, field]
                        posts[thread, cell, field] = 0.0
                total += part * (copies[thread, cell, field] - base)
                size += abs(copies[thread, cell, field])
            shared[cell, field] = 0.0 if proximal and field == 0 and size == 0 else total

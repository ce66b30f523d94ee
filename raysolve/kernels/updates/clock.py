"""The counter that hands out updates to threads, and the overlap that it reveals.

Each thread touches the counter once for a batch of updates, as in section 6.7 of Leblond, Pedregosa
and Lacoste-Julien (2018). How far it moved meanwhile tells how many updates the others made.
"""

from math import log2
from typing import NamedTuple

from raysolve.jit import Array, inline
from raysolve.jit.intrinsics import atomic_add, atomic_load, atomic_swap, load, prefetch
from raysolve.jit.random import uniform
from raysolve.kernels.rows import Examples, is_large, prefetch_row
from raysolve.kernels.updates.late_writes import count_lines, land_due
from raysolve.kernels.updates.replica import Replica, exchange, prefetch_cells

UPDATES_PER_BATCH = 100

# Places in `Clock.counters`, each on a cache line of its own.
CLAIMED, STOPPED, PUBLISHED = 0, 16, 32
MAX_TIERS = 32
COUNTERS = PUBLISHED + MAX_TIERS

# Places in `Clock.ledger`. Bin b of the histogram ends at an overlap of 2 ** ((b + 1) / 2) - 1.
UPDATES, CLAIMS, UPCOMING, TOTAL, LARGEST, HISTOGRAM = range(6)
BINS = 64
SEEN = HISTOGRAM + BINS
SENT = SEEN + MAX_TIERS
LEDGER = SENT + MAX_TIERS


class Clock(NamedTuple):
    order: Array  # what to update, in turn
    batch: int  # at most UPDATES_PER_BATCH
    rows_ahead: int  # how far to prefetch
    counters: Array  # shared by the threads
    cancelled: Array
    ledger: Array  # this thread's own
    thread: int
    stop_chance: float  # each update's chance to end the pass for every thread
    seed: int
    period: int  # batches between exchanges of the first tier
    tier_cells: Array  # tier t is exchanged half as often as tier t - 1, and ends at this cell
    tier_mass: Array  # each tier's share of the nonzeros; last, the cells merged after the pass


class Batch(NamedTuple):
    """Positions in the order. The thread's next batch will start at `upcoming`."""

    first: int
    last: int
    upcoming: int


@inline
def next_batch(clock: Clock, replica: Replica) -> Batch:
    """Claim more work and do the book-keeping. The batch is empty when the pass is over."""
    ledger = clock.ledger
    if ledger[CLAIMS] == 0:
        ledger[UPCOMING] = _claim(clock)
    first = int(ledger[UPCOMING])
    over = atomic_load(clock.counters, STOPPED) or atomic_load(clock.cancelled, 0)
    if over or first >= clock.order.size:
        return Batch(0, 0, 0)
    # Claiming one batch ahead lets the kernels prefetch across the boundary.
    upcoming = _claim(clock)
    ledger[UPCOMING] = upcoming
    count_lines(replica.late, 1)
    by_others = upcoming - first - clock.batch
    _record(ledger, by_others / clock.batch + _unseen_updates(clock, upcoming))
    _exchange_due_tiers(clock, replica)
    last = _flip_coins(clock, first, min(first + clock.batch, clock.order.size))
    ledger[UPDATES] += last - first
    return Batch(first, last, upcoming)


@inline
def begin_update(clock: Clock, position: int, replica: Replica) -> int:
    """The row that it is for."""
    land_due(replica.shared, replica.late)
    return load(clock.order, position)


@inline
def ahead(clock: Clock, batch: Batch, position: int) -> int:
    """What this thread will update at a position that may lie past its batch."""
    if position >= batch.last:
        position += batch.upcoming - batch.last
    return load(clock.order, min(position, clock.order.size - 1))


@inline
def prefetch_ahead(
    clock: Clock, batch: Batch, position: int, examples: Examples, memory: Array, replica: Replica
) -> None:
    """Load coming rows in three stages: where they lie, their entries, and those entries' cells."""
    near, outputs = clock.rows_ahead, memory.shape[1]
    far = ahead(clock, batch, position + 3 * near + 12)
    prefetch(examples.rows.starts, far)
    prefetch(examples.targets, far)
    prefetch(memory, far * outputs)
    if examples.weights.size > 1:
        prefetch(examples.weights, far)
    if examples.offsets.size > 1:
        prefetch(examples.offsets, far)
    prefetch_row(examples.rows, ahead(clock, batch, position + 2 * near + 2))
    if is_large(replica.shared):
        stride = outputs * replica.shared.shape[1]
        prefetch_cells(replica, examples.rows, ahead(clock, batch, position + near), stride)


@inline
def _claim(clock: Clock) -> int:
    clock.ledger[CLAIMS] += clock.batch
    return atomic_add(clock.counters, CLAIMED, clock.batch)


@inline
def _flip_coins(clock: Clock, first: int, last: int) -> int:
    """Cut the batch at the first update whose coin raises the stop flag."""
    if clock.stop_chance > 0:
        for position in range(first, last):
            if uniform(clock.seed, position) < clock.stop_chance:
                atomic_swap(clock.counters, STOPPED, 1)
                return position
    return last


@inline
def _unseen_updates(clock: Clock, now: int) -> float:
    """Other threads' updates that the private copy lacks, averaged over a row's nonzeros."""
    by_others = now + clock.batch - clock.ledger[CLAIMS]
    unseen = 0.0
    for tier in range(clock.tier_mass.size):
        unseen += clock.tier_mass[tier] * (by_others - clock.ledger[SEEN + tier])
    return unseen


@inline
def _exchange_due_tiers(clock: Clock, replica: Replica) -> None:
    ledger = clock.ledger
    # The offset keeps the threads from exchanging at the same moment.
    tick = int(ledger[CLAIMS]) // clock.batch + clock.thread * 0x55555
    due = 0
    while due < clock.tier_cells.size and tick % (clock.period << due) == 0:
        fresh = int(ledger[UPDATES] - ledger[SENT + due])
        published = atomic_add(clock.counters, PUBLISHED + due, fresh)
        ledger[SEEN + due] = published - ledger[SENT + due]
        ledger[SENT + due] = ledger[UPDATES]
        due += 1
    if due > 0:
        count_lines(replica.late, due)
        exchange(replica, clock.thread, clock.tier_cells[due - 1])


@inline
def _record(ledger: Array, overlap: float) -> None:
    ledger[TOTAL] += overlap
    ledger[LARGEST] = max(ledger[LARGEST], overlap)
    ledger[HISTOGRAM + min(int(2 * log2(1 + overlap)), BINS - 1)] += 1

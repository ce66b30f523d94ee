"""Running a kernel on all threads over one table: who keeps what, and in which order rows come."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np

from raysolve.jit import Array
from raysolve.jit.random import shuffle_blocks
from raysolve.kernels.rows import ENTRIES_AHEAD
from raysolve.kernels.updates import clock
from raysolve.kernels.updates.replica import Replica, merge
from raysolve.shards.activity import Activity
from raysolve.shards.shard import Shard
from raysolve.shards.worker import Worker
from raysolve.threads import Threads, private_bytes, scratch

T = TypeVar("T")

# A thread exchanges a private feature about once for this many of its own updates to it.
_UPDATES_PER_EXCHANGE = 6
# Up to here, private copies of even the rarest features beat atomic writes to them. With more
# threads the damping costs more passes, so only the features that they would queue for are private.
_FEW_THREADS = 4
# With fewer rows for each thread, a pass is too short for exchanges to keep copies close.
_FEW_ROWS = 1000


@dataclass(frozen=True)
class SharingPlan:
    """How threads share a table, in slots."""

    threads: int
    private: int  # the first slots, of which each thread has a copy; 0 for atomic writes only
    tier_ends: tuple[int, ...] = ()
    tier_mass: tuple[float, ...] = ()
    plain: bool = False  # write straight to the shared table, with no atomics
    damping_share: float = 0.6  # of the threads' number

    @classmethod
    def atomic(cls, threads: int) -> Self:
        return cls(threads, 0, plain=threads == 1)

    @property
    def damping(self) -> float:
        """What the sum of the threads' changes to a common feature is divided by.

        Between two exchanges each thread corrects the same error. A few threads need
        little over half their number. Many need all of it, since their posts arrive late too.
        """
        return max(self.damping_share * self.threads, self.threads - 2) if self.private else 1.0


def plan_sharing(
    sharing: str, threads: int, counts: Array, total_rows: int, rows: int, budget_slots: int
) -> SharingPlan:
    """`counts` are over `total_rows`, of which this shard has `rows`."""
    if threads == 1 or sharing == "racy":
        return SharingPlan(threads, 0, plain=True)
    if sharing == "atomic":
        return SharingPlan.atomic(threads)
    if sharing == "auto":
        threads = max(2, min(threads, rows // _FEW_ROWS))

    def slots_hit(times: float, updates: float) -> int:
        """How many of the first slots are touched this many times in so many updates."""
        least = times * total_rows / updates
        return 1 + bisect_right(counts, -least, key=lambda count: -int(count))

    worthwhile = counts.size + 1 if threads <= _FEW_THREADS else slots_hit(0.5, threads)
    private = max(1, min(worthwhile, budget_slots // threads))
    ends: list[int] = []
    period = _exchange_period(threads) * _batch_size(rows, threads)
    while 1.5 * period * threads < rows:
        due = slots_hit(_UPDATES_PER_EXCHANGE, period)
        ends.append(min(private, max([due, *ends])))
        period *= 2
    edges = pairwise([1, *ends, private])
    entries = [counts[first - 1 : last - 1].sum() for first, last in edges]
    mass = np.array(entries) / max(1, counts.sum())
    return SharingPlan(threads, private, tuple(ends), tuple(mass))


def plan_for(worker: Worker, sharing: str, table: Array, threads: int | None = None) -> SharingPlan:
    shard = worker.shard
    # A slot costs each thread its cells and, at worst, their bases and posts.
    budget = private_bytes(shard.nbytes) // (3 * table.nbytes // shard.n_slots)
    threads = threads or worker.threads.count
    return plan_sharing(sharing, threads, shard.counts, worker.total_rows, shard.n_rows, budget)


def _exchange_period(threads: int) -> int:
    """In batches. It grows with the threads, as the cost of an exchange does."""
    return max(2, threads // 2)


def _batch_size(updates: int, threads: int) -> int:
    return max(1, min(clock.UPDATES_PER_BATCH, updates // (16 * threads)))


class Sweeper:
    """Keeps the threads' copies of one table, and runs passes over it."""

    def __init__(
        self,
        threads: Threads,
        table: Array,
        plan: SharingPlan,
        post_weights: Array | float = 1.0,
        outputs: int = 1,
    ) -> None:
        """`post_weights` has, for each private slot, the part of a change that is posted."""
        self._threads, self._table, self.plan = threads, table, plan
        self._cells, fields = plan.private * outputs, table.shape[1]
        self._tier_cells = np.array(plan.tier_ends, np.int64) * outputs
        self._tier_mass = np.array(plan.tier_mass, np.float64)
        self._post_weights = np.repeat(np.broadcast_to(post_weights, plan.private), outputs).astype(
            np.float64
        )
        padded = (self._cells // 16 + 2) * 16  # no two threads' copies share a cache line
        self._copies = scratch(plan.threads * padded * fields).reshape(plan.threads, padded, fields)
        self._bases = np.empty((plan.threads, self._tier_cells.max(initial=0), fields))
        self._posts = np.zeros_like(self._bases)

    def sweep(
        self,
        order: Array,
        work: Callable[[Replica, clock.Clock], T],
        seed: int,
        entries_per_update: float,
        stop_chance: float = 0.0,
    ) -> tuple[list[T], Activity]:
        """Call `work` on every thread, then merge what they kept private."""
        table, plan = self._table, self.plan
        counters = scratch(clock.COUNTERS).view(np.int64)
        batch = _batch_size(order.size, plan.threads)
        rows_ahead = int(np.clip(ENTRIES_AHEAD / (entries_per_update + 1), 1, 8))

        def run(thread: int) -> tuple[T, Activity]:
            private, base = self._copies[thread, : self._cells], self._bases[thread]
            private[:] = table[: self._cells]
            base[:] = private[: len(base)]
            own = table if plan.plain else private
            replica = Replica(table, own, base, self._posts, self._post_weights)
            ledger = scratch(clock.LEDGER)
            timing = clock.Clock(
                order,
                batch,
                rows_ahead,
                counters,
                self._threads.cancelled,
                ledger,
                thread,
                stop_chance,
                seed,
                _exchange_period(plan.threads),
                self._tier_cells,
                self._tier_mass,
            )
            return work(replica, timing), Activity.from_ledger(ledger, entries_per_update)

        results, activities = zip(*self._threads.run(run, plan.threads), strict=True)
        if self._cells:
            arrays = table, self._copies, self._bases, self._posts, self._post_weights
            self._threads.split(self._cells, lambda *span: merge(*arrays, *span))
        return list(results), sum(activities, Activity())


def pass_shares(passes: float) -> Iterator[float]:
    """The share of the rows in each of so many passes, which may be a fraction or endless."""
    done = 0
    while done < passes:
        yield min(1, passes - done)
        done += 1


def shuffled(size: int, seed: int, threads: Threads, block: int = 1) -> Array:
    order = np.empty(size, np.uint32)
    threads.split(-(-size // block), lambda *span: shuffle_blocks(order, block, seed, *span))
    return order


def block_size(shard: Shard) -> int:
    """How many neighbouring rows to visit together.

    Short rows far apart leave a thread waiting on memory. Longer runs than these cost more in
    passes than they save, since neighbours keep making the same error.
    """
    row_bytes = shard.nbytes / shard.n_rows
    if shard.n_rows < 50_000 or row_bytes > 1024:
        return 1
    return 4

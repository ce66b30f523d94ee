"""Which slots the threads keep private, how often they exchange them, and with what damping."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.updates import clock
from raysolve.shards.worker import Worker
from raysolve.threads import private_bytes

# Up to here, private copies of even the rarest features beat atomic writes to them. With more
# threads the damping costs more passes, so only the features that they would queue for are private.
FEW_THREADS = 4
# With fewer rows for each thread, a pass is too short for exchanges to keep copies close.
_FEW_ROWS = 1000
# A thread exchanges a private feature about once for this many of its own updates to it.
_UPDATES_PER_EXCHANGE = 6


@dataclass(frozen=True)
class SharingPlan:
    """How threads share a table, in slots."""

    threads: int
    private: int  # the first slots, of which each thread has a copy; 0 for atomic writes only
    tier_ends: tuple[int, ...] = ()
    tier_mass: tuple[float, ...] = ()
    plain: bool = False  # write straight to the shared table, with no atomics
    damping_share: float = 0.6  # of the threads' number
    delay: int | None = None  # of atomic writes, if the threads are only simulated
    in_caller: bool = False  # for a little serial work, which is no part of the pool's

    @classmethod
    def atomic(cls, threads: int) -> Self:
        return cls(threads, 0, plain=threads == 1)

    @property
    def period(self) -> int:
        """Batches between exchanges of the first tier. Each costs more with more threads."""
        return max(2, self.threads // 2)

    @property
    def damping(self) -> float:
        """What the sum of the threads' changes to a common feature is divided by.

        Between two exchanges each thread corrects the same error. A few threads need
        little over half their number. Many need all of it, since their posts arrive late too.
        """
        return max(self.damping_share * self.threads, self.threads - 2) if self.private else 1.0

    def batch_size(self, updates: int) -> int:
        return max(1, min(clock.UPDATES_PER_BATCH, updates // (16 * self.threads)))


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

    worthwhile = counts.size + 1 if threads <= FEW_THREADS else slots_hit(0.5, threads)
    plan = SharingPlan(threads, max(1, min(worthwhile, budget_slots // threads)))
    ends: list[int] = []
    period = plan.period * plan.batch_size(rows)
    while 1.5 * period * threads < rows:
        due = slots_hit(_UPDATES_PER_EXCHANGE, period)
        ends.append(min(plan.private, max([due, *ends])))
        period *= 2
    edges = pairwise([1, *ends, plan.private])
    entries = [counts[first - 1 : last - 1].sum() for first, last in edges]
    mass = np.array(entries) / max(1, counts.sum())
    return replace(plan, tier_ends=tuple(ends), tier_mass=tuple(mass))


def plan_for(
    worker: Worker, sharing: str, table: Array, simulated: int | None = None
) -> SharingPlan:
    """For the worker's own threads, or for so many `simulated` ones."""
    shard, threads = worker.shard, simulated or worker.threads.count
    # A slot costs each thread its cells and, at worst, their bases and posts.
    budget = private_bytes(shard.nbytes) // (3 * table.nbytes // shard.n_slots)
    plan = plan_sharing(sharing, threads, shard.counts, worker.total_rows, shard.n_rows, budget)
    return replace(plan, delay=plan.threads - 1) if simulated else plan

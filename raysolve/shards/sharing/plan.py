"""Which slots the threads keep private, and how often they exchange them.

Between two exchanges every thread corrects the same error, so the sum of their changes overshoots.
There are two remedies. Threads that seldom exchange *average* their changes. Threads that exchange
all the time *add* them, with a shorter step for each slot as far as `crowding` shows a need.
"""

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
# threads, only the features that they would queue for are private.
FEW_THREADS = 4
# With fewer rows for each thread, a pass is too short for exchanges to keep copies close.
_FEW_ROWS = 1000
# A thread that averages exchanges a feature about once for this many of its own updates to it.
_UPDATES_PER_EXCHANGE = 6
# One that adds exchanges a feature in a share `f` of the rows after this over `sqrt(f)` updates,
# which gives the least lag for a number of writes. But never sooner than after a short batch.
_ADDING_PERIOD, _SHORT_BATCH = 5.5, 12
# Adding pays while the mean private feature is updated at most so often between exchanges.
_MOST_UPDATES_TO_ADD = 4


@dataclass(frozen=True)
class SharingPlan:
    """How threads share a table, in slots. Tier t is exchanged half as often as tier t - 1."""

    threads: int
    private: int  # the first slots, of which each thread has a copy; 0 for atomic writes only
    tier_ends: tuple[int, ...] = ()
    tier_mass: tuple[float, ...] = ()  # each tier's share of the entries; last, the other private
    adds: bool = False
    plain: bool = False  # write straight to the shared table, with no atomics
    damping_share: float = 0.6  # of the threads' number
    delay: int | None = None  # of atomic writes, if the threads are only simulated
    in_caller: bool = False  # for a little serial work, which is no part of the pool's

    @classmethod
    def atomic(cls, threads: int) -> Self:
        return cls(threads, 0, plain=threads == 1)

    @property
    def period(self) -> int:
        """Batches between exchanges of the first tier. To average, each reads every thread's."""
        return 1 if self.adds else max(2, self.threads // 2)

    @property
    def damping(self) -> float:
        """What the sum of the threads' changes is divided by, to average them.

        A few threads need little over half their number. Many need all of it, since their posts
        arrive late too.
        """
        return max(self.damping_share * self.threads, self.threads - 2) if self.private else 1.0

    def batch_size(self, updates: int) -> int:
        usual = _SHORT_BATCH if self.adds else clock.UPDATES_PER_BATCH
        return max(1, min(usual, updates // (16 * self.threads)))

    def lags(self, updates: int) -> Array:
        """For each private slot, the share of a pass that lies between two of its exchanges."""
        periods = self.period << np.searchsorted(self.tier_ends, range(self.private), "right")
        return np.minimum(periods * self.batch_size(updates) * self.threads / updates, 1.0)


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

    def slots_in(share_of_rows: float) -> int:
        """How many of the first slots are in at least this share of the rows."""
        return 1 + bisect_right(counts, -share_of_rows * total_rows, key=lambda count: -int(count))

    def tiered(plan: SharingPlan) -> SharingPlan:
        ends: list[int] = []
        period = plan.period * plan.batch_size(rows)
        while 1.5 * period * threads < rows and plan.private not in ends:
            least = (_ADDING_PERIOD / period) ** 2 if plan.adds else _UPDATES_PER_EXCHANGE / period
            ends.append(min(plan.private, max([slots_in(least), *ends])))
            period *= 2
        edges = pairwise([1, *ends, plan.private])
        entries = [counts[first - 1 : last - 1].sum() for first, last in edges]
        mass = np.array(entries) / max(1, counts.sum())
        return replace(plan, tier_ends=tuple(ends), tier_mass=tuple(mass))

    most = max(1, budget_slots // threads)
    if threads <= FEW_THREADS:
        return tiered(SharingPlan(threads, min(counts.size + 1, most)))
    plan = tiered(SharingPlan(threads, min(slots_in(1 / (3 * threads)), most), adds=True))
    own_updates = plan.lags(rows)[1:] * rows / threads * counts[: plan.private - 1] / total_rows
    if rows >= _FEW_ROWS * threads and own_updates.sum() <= _MOST_UPDATES_TO_ADD * plan.private:
        return plan
    return tiered(SharingPlan(threads, min(slots_in(1 / (2 * threads)), most)))


def plan_for(
    worker: Worker, sharing: str, table: Array, simulated: int | None = None
) -> SharingPlan:
    """For the worker's own threads, or for so many `simulated` ones."""
    shard, threads = worker.shard, simulated or worker.threads.count
    # A slot costs each thread its cells and, at worst, their bases and posts.
    budget = private_bytes(shard.nbytes) // (3 * table.nbytes // shard.n_slots)
    plan = plan_sharing(sharing, threads, shard.counts, worker.total_rows, shard.n_rows, budget)
    return replace(plan, delay=plan.threads - 1) if simulated else plan

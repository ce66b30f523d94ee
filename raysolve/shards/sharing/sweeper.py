"""Running a kernel on all threads over one table."""

import numpy as np

from raysolve.jit import Array
from raysolve.kernels.rows import ENTRIES_AHEAD
from raysolve.kernels.updates import clock, late_writes
from raysolve.kernels.updates.replica import CHANGING_FIELDS, Replica, merge
from raysolve.shards.activity import Activity
from raysolve.shards.sharing.lockstep import Work, late_queue, take_turns
from raysolve.shards.sharing.plan import SharingPlan
from raysolve.threads import Threads, scratch


class Sweeper:
    """Keeps the threads' copies of one table, and runs passes over it."""

    def __init__(
        self,
        threads: Threads,
        table: Array,
        plan: SharingPlan,
        outputs: int = 1,
        proximal: bool = False,
    ) -> None:
        self._proximal = proximal
        self._threads, self._table, self.plan, self._outputs = threads, table, plan, outputs
        self._cells, fields = plan.private * outputs, table.shape[1]
        self._tier_cells = np.array(plan.tier_ends, np.int64) * outputs
        self._tier_mass = np.array(plan.tier_mass, np.float64)
        self._post_weights = np.ones(self._cells)
        padded = (self._cells // 16 + 2) * 16  # no two threads' copies share a cache line
        self._copies = scratch(plan.threads * padded * fields).reshape(plan.threads, padded, fields)
        # Frequent exchanges are of the coefficients alone. SAGA's mean can wait, as SVRG's does.
        changing = 1 if plan.adds else min(fields, CHANGING_FIELDS)
        exchanged = self._tier_cells.max(initial=0), changing
        self._bases = np.empty((plan.threads, *exchanged))
        self._posts = np.zeros((1 if plan.adds else plan.threads, *exchanged))

    def damp(self, dampings: Array | float) -> None:
        """Divide the changes to each private slot by this, when they are exchanged."""
        self._post_weights.reshape(-1, self._outputs).T[:] = 1 / dampings

    def sweep(
        self,
        order: Array,
        work: Work,
        seed: int,
        entries_per_update: float,
        stop_chance: float = 0.0,
    ) -> tuple[float, Activity]:
        """Call `work` on every thread and add up its results, then merge what they kept private."""
        table, plan, late = self._table, self.plan, None
        counters = scratch(clock.COUNTERS).view(np.int64)
        ledgers = [scratch(clock.LEDGER) for _ in range(plan.threads)]
        rows_ahead = int(np.clip(ENTRIES_AHEAD / (entries_per_update + 1), 1, 8))
        if plan.delay is not None:
            late = late_queue(plan.delay, 2 * self._outputs * (entries_per_update + 1))

        def prepare(thread: int) -> tuple[Replica, clock.Clock]:
            private, base = self._copies[thread, : self._cells], self._bases[thread]
            private[:] = table[: self._cells]
            base[:] = private[: len(base), : base.shape[1]]
            own = table if plan.plain else private
            posting = self._posts, self._post_weights, late, self._proximal
            return Replica(table, own, base, *posting), clock.Clock(
                order,
                plan.batch_size(order.size),
                rows_ahead,
                counters,
                self._threads.cancelled,
                ledgers[thread],
                thread,
                stop_chance,
                seed,
                plan.period,
                self._tier_cells,
                self._tier_mass,
            )

        if late:
            total = take_turns(work, [prepare(thread) for thread in range(plan.threads)])
            late_writes.land_all(table, late)
        elif plan.in_caller:
            total = work(*prepare(0)) or 0.0
        else:
            total = sum(self._threads.run(lambda t: work(*prepare(t)) or 0.0, plan.threads))
        if self._cells:
            arrays = table, self._copies, self._bases, self._posts, self._post_weights
            self._threads.split(self._cells, lambda *span: merge(*arrays, self._proximal, *span))
        activity = sum(
            (Activity.from_ledger(each, entries_per_update) for each in ledgers), Activity()
        )
        activity.shared_writes = int(late.tally[late_writes.LINES]) if late else 0
        return total, activity

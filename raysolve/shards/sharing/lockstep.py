"""Many threads on one core. They take turns batch by batch, as they would with a core each."""

from collections.abc import Callable, Sequence

import numpy as np

from raysolve.kernels.updates import clock, late_writes
from raysolve.kernels.updates.late_writes import LateWrites
from raysolve.kernels.updates.replica import Replica

Work = Callable[[Replica, clock.Clock], float | None]

_ROOM = 1 << 16  # in the queue, beyond what usual updates need


def late_queue(delay: int, writes_per_update: float) -> LateWrites:
    size = int(4 * (delay + 1) * writes_per_update) + _ROOM
    indices, updates = np.zeros((2, size), np.int64)
    return LateWrites(
        delay, np.zeros(late_writes.LINES + 1, np.int64), indices, np.zeros(size), updates
    )


def take_turns(work: Work, threads: Sequence[tuple[Replica, clock.Clock]]) -> float:
    """Run a pass, and add up what `work` returns."""
    total, busy = 0.0, True
    while busy:
        busy = False
        for replica, timing in threads:
            started = timing.ledger[clock.CLAIMS] > 0
            first = int(
                timing.ledger[clock.UPCOMING] if started else timing.counters[clock.CLAIMED]
            )
            if first < timing.order.size and not timing.counters[clock.STOPPED]:
                # With the order cut short, the kernel returns after one batch.
                one_batch = timing._replace(order=timing.order[: first + timing.batch])
                total, busy = total + (work(replica, one_batch) or 0.0), True
    return total

"""The order in which a pass takes its rows."""

from collections.abc import Iterator

import numpy as np

from raysolve.jit import Array
from raysolve.jit.random import shuffle_blocks
from raysolve.shards.shard import Shard
from raysolve.shards.sharing.plan import SharingPlan
from raysolve.threads import Threads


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


def block_size(shard: Shard, plan: SharingPlan) -> int:
    """How many neighbouring rows to visit together.

    Short rows far apart leave a thread waiting on memory. Longer runs than these cost more in
    passes than they save, since neighbours keep making the same error. A simulation takes single
    rows, or else a thread would be late to see its own writes for the neighbours.
    """
    row_bytes = shard.nbytes / shard.n_rows
    if shard.n_rows < 50_000 or row_bytes > 1024 or plan.delay is not None:
        return 1
    return 4

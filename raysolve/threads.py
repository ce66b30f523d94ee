"""A persistent pool of threads for kernels that release the GIL."""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

T = TypeVar("T")

# Below this many items, waking a thread costs more than it saves.
_SMALLEST_SPLIT = 20_000


def available_cores() -> int:
    """The cores that are really ours: the affinity mask, capped by a container's CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no such cgroup version, or a quota of "max"
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files)
            quota, period = map(int, text.split())
            if quota > 0:
                return min(cores, math.ceil(quota / period))
    return cores


class Threads:
    """Runs one task on each of `count` threads and waits for all of them."""

    def __init__(self, count: int) -> None:
        self.count = count
        # Long kernels poll this flag, which is how Ctrl-C reaches them.
        self.cancelled = np.zeros(1, np.int64)
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="raysolve")

    def run(self, task: Callable[[int], T]) -> list[T]:
        """Call `task(thread)` on every thread. The caller only waits, so it can be interrupted."""
        futures = []
        try:
            for thread in range(self.count):
                futures.append(self._pool.submit(task, thread))
            return [future.result() for future in futures]
        except BaseException:
            self.cancelled[0] = 1
            wait(futures)
            self.cancelled[0] = 0
            raise

    def split(self, size: int, task: Callable[[int, int], T]) -> list[T]:
        """Call `task(start, stop)` on ranges that cover `size` cheap items."""
        if self.count == 1 or size < _SMALLEST_SPLIT:
            return [task(0, size)]
        return self.run(lambda t: task(size * t // self.count, size * (t + 1) // self.count))

    def close(self) -> None:
        self._pool.shutdown()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

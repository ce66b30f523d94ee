"""A persistent pool of threads for kernels that release the GIL."""

import math
import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from raysolve.jit import Array

T = TypeVar("T")

# Below this many items, waking a thread costs more than it saves.
_SMALLEST_SPLIT = 20_000


def available_cores() -> int:
    """The cores that a fit takes by default: the machine's, unless we were given a share."""
    shares = _openmp_threads(), _ray_cpus()
    return min([machine_cores(), *(share for share in shares if share)])


def machine_cores() -> int:
    """The cores that we can run on: the affinity mask, capped by a container's CPU quota."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return min(cores, _cgroup_quota() or cores)


@cache
def _cgroup_quota() -> int | None:
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # no such cgroup version, or a quota of "max"
            text = " ".join(Path("/sys/fs/cgroup", name).read_text() for name in files)
            quota, period = map(int, text.split())
            if quota > 0:
                return math.ceil(quota / period)
    return None


def _openmp_threads() -> int | None:
    """joblib sets this in its workers. A list has a count for each level of nesting."""
    outermost = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(outermost) if outermost.isdecimal() else None


def _ray_cpus() -> int | None:
    """The whole CPUs, and at least one, of the Ray task or actor that we run in."""
    ray: Any = sys.modules.get("ray")
    if not (hasattr(ray, "get_runtime_context") and ray.is_initialized()):
        return None
    context = ray.get_runtime_context()
    if getattr(context.worker, "mode", None) != ray.WORKER_MODE:
        return None
    cpus = context.get_assigned_resources().get("CPU")
    return max(int(cpus), 1) if cpus else None


def private_bytes(data_bytes: int) -> int:
    """How much memory all the threads' private copies may take together."""
    return max(256 << 20, data_bytes // 2)


def scratch(size: int) -> Array:
    """Zeros that start a cache line, and share none of their lines with other data."""
    padded = np.zeros(size + 24)
    start = -padded.ctypes.data % 64 // 8 + 8
    return padded[start : start + size]


class Threads:
    """Runs one task on each of `count` threads and waits for all of them."""

    def __init__(self, count: int) -> None:
        self.count = count
        # Long kernels poll this flag, which is how Ctrl-C reaches them.
        self.cancelled = np.zeros(1, np.int64)
        self.pooled_seconds = 0.0  # in work that more threads would have shared
        self._pool = ThreadPoolExecutor(count, thread_name_prefix="raysolve")

    def run(self, task: Callable[[int], T], count: int | None = None) -> list[T]:
        """Call `task(thread)` on every thread. The caller only waits, so it can be interrupted."""
        futures, started = [], time.perf_counter()
        try:
            for thread in range(count or self.count):
                futures.append(self._pool.submit(task, thread))
            return [future.result() for future in futures]
        except BaseException:
            self.cancelled[0] = 1
            wait(futures)
            self.cancelled[0] = 0
            raise
        finally:
            self.pooled_seconds += time.perf_counter() - started

    def split(self, size: int, task: Callable[[int, int], T]) -> list[T]:
        """Call `task(start, stop)` on ranges that cover `size` cheap items."""
        if size < _SMALLEST_SPLIT:
            return [task(0, size)]
        if self.count == 1:
            return self._run_here(task, 0, size)
        return self.run(lambda t: task(size * t // self.count, size * (t + 1) // self.count))

    def over_rows(
        self, starts: Array, task: Callable[[int, int, int], T], at_most: int | None = None
    ) -> list[T]:
        """Call `task(thread, first, last)` on ranges of CSR rows that hold equal work."""
        parts, rows = at_most or self.count, starts.size - 1
        if parts == 1 < self.count or starts[-1] < 5 * _SMALLEST_SPLIT:
            return [task(0, 0, rows)]
        if parts == 1:
            return self._run_here(task, 0, 0, rows)
        cuts = [0, *np.searchsorted(starts, starts[-1] * np.arange(1, parts) // parts), rows]
        return self.run(lambda t: task(t, int(cuts[t]), int(cuts[t + 1])), parts)

    def _run_here(self, task: Callable[..., T], *arguments: int) -> list[T]:
        started = time.perf_counter()
        result = task(*arguments)
        self.pooled_seconds += time.perf_counter() - started
        return [result]

    def close(self) -> None:
        self._pool.shutdown()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

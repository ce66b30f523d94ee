"""The whole protocol between a fit and its workers, and its form within one process."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from raysolve.jit import Array
from raysolve.shards.shard import Shard
from raysolve.shards.worker import Partial, Worker
from raysolve.threads import Threads

T = TypeVar("T")


@dataclass
class Traffic:
    """What a team's calls have cost."""

    busy_seconds: list[float]  # for each worker
    rounds: int = 0
    bytes_moved: int = 0


class Team(Protocol):
    """Calls `task(worker, *arguments)` on every worker. Tasks are importable functions."""

    threads: Threads  # for the caller's own work on long vectors

    @property
    def size(self) -> int: ...

    def each(self, task: Callable[..., T], *arguments: Any) -> list[T]:
        """Every worker's result, in the workers' order."""

    def total(self, slots: int, task: Callable[..., Partial], *arguments: Any) -> Array:
        """The sum of the workers' results. It may be read-only."""

    def drain_traffic(self) -> Traffic:
        """The cost of the calls since this was last asked."""


class LocalTeam:
    """Workers in this process, which take turns with one pool of threads."""

    def __init__(self, shards: Iterable[Shard], threads: Threads) -> None:
        self.threads = threads
        self.workers = [Worker(shard, threads, index) for index, shard in enumerate(shards)]
        self._traffic = Traffic([0.0] * self.size)

    @property
    def size(self) -> int:
        return len(self.workers)

    def each(self, task: Callable[..., T], *arguments: Any) -> list[T]:
        results = []
        for worker in self.workers:
            started = time.perf_counter()
            results.append(task(worker, *arguments))
            self._traffic.busy_seconds[worker.index] += time.perf_counter() - started
        self._traffic.rounds += 1
        return results

    def total(self, slots: int, task: Callable[..., Partial], *arguments: Any) -> Array:
        return add_partials(self.each(task, *arguments), slots, self.threads)

    def drain_traffic(self) -> Traffic:
        traffic, self._traffic = self._traffic, Traffic([0.0] * self.size)
        return traffic


def add_partials(parts: Sequence[Partial], slots: int, threads: Threads) -> Array:
    if len(parts) == 1 and parts[0].slots is None:
        return parts[0].values
    total = np.zeros((slots, *parts[0].values.shape[1:]))

    def add(first: int, last: int) -> None:
        span = total[first:last]
        for rows, values in (part.cut(first, last) for part in parts):
            span[slice(None) if rows is None else rows] += values

    threads.split(slots, add)
    return total

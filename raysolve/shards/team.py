"""The whole protocol between a fit and its workers, and its form within one process."""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np

from raysolve.jit import Array
from raysolve.shards.activity import Activity
from raysolve.shards.shard import Shard
from raysolve.shards.worker import Partial, Worker
from raysolve.threads import Threads

T = TypeVar("T")
Call = tuple[Callable[..., Any], tuple[Any, ...]]  # a task and its arguments


@dataclass
class Traffic:
    """What a team's calls have cost."""

    busy_seconds: list[float]  # for each worker
    rounds: int = 0  # in each, the caller waits for every worker
    bytes_moved: int = 0


class Team(Protocol):
    """Calls `task(worker, *arguments)` on every worker. Tasks are importable functions."""

    threads: Threads  # for the caller's own work on long vectors

    @property
    def size(self) -> int: ...

    def tell(self, task: Callable[..., object], *arguments: Any) -> None:
        """Nobody waits for this call, though later ones come after it."""

    def each(self, task: Callable[..., T], *arguments: Any) -> list[T]:
        """Every worker's result, in the workers' order."""

    def total(self, slots: int, task: Callable[..., Partial], *arguments: Any) -> Array:
        """The sum of the workers' results. It may be read-only."""

    def chain(self, *calls: Call) -> list[list[Any]]:
        """The results of several calls, between which the workers write to one another.

        Each is `task(worker, letters, *arguments)`, and gets what every worker wrote to it in the
        call before, if anything. It returns its result, and a letter for each worker or None.
        """

    def drain_activity(self) -> Activity:
        """The work done since this was last asked."""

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

    def tell(self, task: Callable[..., object], *arguments: Any) -> None:
        for worker in self.workers:
            self._timed(worker, task, *arguments)

    def each(self, task: Callable[..., T], *arguments: Any) -> list[T]:
        self._traffic.rounds += 1
        return [self._timed(worker, task, *arguments) for worker in self.workers]

    def total(self, slots: int, task: Callable[..., Partial], *arguments: Any) -> Array:
        return add_partials(self.each(task, *arguments), slots, self.threads)

    def chain(self, *calls: Call) -> list[list[Any]]:
        self._traffic.rounds += 1
        results: list[list[Any]] = []
        sent: Sequence[Sequence[Any] | None] = ()
        for task, arguments in calls:
            inboxes = [[some[w.index] for some in sent if some] for w in self.workers]
            pairs = zip(self.workers, inboxes, strict=True)
            answers, sent = zip(
                *(self._timed(w, task, got, *arguments) for w, got in pairs), strict=True
            )
            results.append(list(answers))
        return results

    def drain_activity(self) -> Activity:
        return sum((worker.drain_activity() for worker in self.workers), Activity())

    def drain_traffic(self) -> Traffic:
        traffic, self._traffic = self._traffic, Traffic([0.0] * self.size)
        return traffic

    def _timed(self, worker: Worker, task: Callable[..., T], *arguments: Any) -> T:
        started = time.perf_counter()
        result = task(worker, *arguments)
        self._traffic.busy_seconds[worker.index] += time.perf_counter() - started
        return result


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

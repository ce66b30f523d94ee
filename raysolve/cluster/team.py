"""The worker protocol over Ray actors."""

import pickle
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import ray

from raysolve.cluster.calls import Actor, Ref, message_bytes
from raysolve.jit import Array
from raysolve.shards.activity import Activity
from raysolve.shards.team import Call, Traffic, add_partials
from raysolve.shards.worker import Partial
from raysolve.threads import Threads

T = TypeVar("T")

# From this size Ray would put an argument in the object store anyway, once for each worker.
_INLINE_BYTES = 100_000
# A sum with fewer rows than this, over all workers, is not worth a second hop.
_GATHERED_ROWS = 500_000
# Beyond both of these, sending a call to every node ourselves is slower than having it relayed.
_DIRECT_NODES, _DIRECT_BYTES = 3, 16 << 20


class RayTeam:
    """A `Team` of `ShardWorker` actors. Each takes its calls in the order they were made."""

    def __init__(self, workers: Sequence[Actor], threads: Threads, n_nodes: int) -> None:
        self.threads, self._workers, self._n_nodes = threads, workers, n_nodes
        self._writers = [w.run_and_write.options(num_returns=self.size + 1) for w in workers]
        self._traffic, self._activity = Traffic([0.0] * self.size), Activity()
        self._pending: list[Ref] = []  # for each call so far, every worker's result and cost

    @property
    def size(self) -> int:
        return len(self._workers)

    def tell(self, task: Callable[..., object], *arguments: Any) -> None:
        call = self._published(task, arguments)
        self._pending += [worker.run.remote(*call) for worker in self._workers]

    def each(self, task: Callable[..., T], *arguments: Any) -> list[T]:
        self.tell(task, *arguments)
        return self._wait()[-1]

    def total(self, slots: int, task: Callable[..., Partial], *arguments: Any) -> Array:
        if self.size <= 2 or slots * self.size < _GATHERED_ROWS:
            return add_partials(self.each(task, *arguments), slots, self.threads)
        # Each worker adds up one range, so we receive one vector however many workers there are.
        edges = [slots * index // self.size for index in range(self.size + 1)]
        call = self._published(task, arguments)
        cutters = (w.run_and_cut.options(num_returns=self.size + 1) for w in self._workers)
        *ranges, costs = zip(*(cutter.remote(edges, *call) for cutter in cutters), strict=True)
        adders = zip(self._workers, pairwise(edges), ranges, strict=True)
        self._pending += costs
        self._pending += [
            w.add.remote(last - first, *pieces) for w, (first, last), pieces in adders
        ]
        return np.concatenate(self._wait()[-1])

    def chain(self, *calls: Call) -> list[list[Any]]:
        """We pass on references to the letters, and never fetch one."""
        inboxes: Sequence[Sequence[Ref]] = [()] * self.size
        for task, arguments in calls:
            call, pairs = self._published(task, arguments), zip(self._writers, inboxes, strict=True)
            sent = [writer.remote(self.size, bool(got), *got, *call) for writer, got in pairs]
            *inboxes, answers = zip(*sent, strict=True)
            self._pending += answers
        return self._wait()[-len(calls) :]

    def drain_activity(self) -> Activity:
        activity, self._activity = self._activity, Activity()
        return activity

    def drain_traffic(self) -> Traffic:
        traffic, self._traffic = self._traffic, Traffic([0.0] * self.size)
        return traffic

    def _published(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> list[Any]:
        """The arguments of `ShardWorker.run`, the same for all workers."""
        call = task, arguments
        size = message_bytes(call)
        self._traffic.bytes_moved += size * self.size
        if self._n_nodes <= _DIRECT_NODES or size <= _DIRECT_BYTES:
            return [call if size < _INLINE_BYTES else ray.put(call)]
        # Each worker passes on one slice of every array, so the call leaves our node only once.
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(call, protocol=5, buffer_callback=buffers.append)
        cuts = [np.array_split(np.frombuffer(each.raw(), np.uint8), self.size) for each in buffers]
        relays = (w.relay.remote([cut[i] for cut in cuts]) for i, w in enumerate(self._workers))
        self._traffic.bytes_moved += size
        return [head, *relays]

    def _wait(self) -> list[list[Any]]:
        """The results of every call since the last wait."""
        pending, self._pending = self._pending, []
        results, costs = zip(*ray.get(pending), strict=True)
        self._traffic.rounds += 1
        for index, cost in enumerate(costs):
            self._traffic.busy_seconds[index % self.size] += cost.seconds
            self._traffic.bytes_moved += cost.bytes_sent
            if cost.activity:
                self._activity += cost.activity
        return [list(results[at : at + self.size]) for at in range(0, len(results), self.size)]

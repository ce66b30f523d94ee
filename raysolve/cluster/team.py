"""The worker protocol over Ray actors: both ends of it."""

import pickle
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import ray

from raysolve.blas import serial_blas
from raysolve.cluster.calls import Actor, message_bytes
from raysolve.cluster.loading.loader import Loader
from raysolve.engine.executor import default_threads
from raysolve.jit import Array
from raysolve.shards.shard import Shard
from raysolve.shards.team import Traffic, add_partials
from raysolve.shards.worker import Partial, Worker
from raysolve.threads import Threads

T = TypeVar("T")
Call = tuple[Callable[..., Any], tuple[Any, ...]]

# From this size Ray would put an argument in the object store anyway, once for each worker.
_INLINE_BYTES = 100_000
# A sum with fewer rows than this, over all workers, is not worth a second round.
_GATHERED_ROWS = 500_000
# Beyond both of these, sending a call to every node ourselves is slower than having it relayed.
_DIRECT_NODES, _DIRECT_BYTES = 3, 16 << 20


class Cost(NamedTuple):
    seconds: float
    bytes_sent: int


class ShardWorker:
    """The actor that holds one shard, mapped from the object store, and its threads."""

    def __init__(self, index: int, cores: int) -> None:
        np.seterr(all="ignore")  # overflow is how divergence shows, and the engine handles it
        self._lifetime = ExitStack()
        self._lifetime.enter_context(serial_blas())
        self._loader = Loader()
        self.reset(index, cores)

    def reset(self, index: int, cores: int) -> None:
        """Let go of the last fit, and take a place in another."""
        vars(self).pop("_worker", None)
        self._index, self._threads = index, Threads(cores)
        self._loader.threads = self._threads

    def node(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def load(self, step: Callable[..., T], *arguments: Any) -> T:
        return step(self._loader, *arguments)

    def attach(self, shard: Shard, use_all_threads: bool, **labels: Array | None) -> int:
        shard = replace(shard, **labels)  # type: ignore[arg-type]
        cores = self._threads.count
        count = cores if use_all_threads else default_threads(shard.n_entries, cores)
        threads = self._threads if count == cores else Threads(count)
        self._worker = Worker(shard, threads, self._index)
        return shard.n_rows

    def relay(self, slices: list[Array]) -> list[Array]:
        """The others then fetch these from our node."""
        return slices

    def run(self, call: Call | bytes, *relayed: list[Array]) -> tuple[Any, Cost]:
        task, arguments = _restored(call, relayed) if isinstance(call, bytes) else call
        started = time.perf_counter()
        result = task(self._worker, *arguments)
        return result, Cost(time.perf_counter() - started, message_bytes(result))

    def run_and_cut(self, edges: list[int], *call: Any) -> list[Any]:
        """The result in one piece for each range of slots, and then its cost."""
        part, cost = self.run(*call)
        return [*(part.cut(*span) for span in pairwise(edges)), cost]

    def add(self, size: int, *pieces: Partial) -> tuple[Array, Cost]:
        started = time.perf_counter()
        total = add_partials(pieces, size, self._threads)
        return total, Cost(time.perf_counter() - started, total.nbytes)


class RayTeam:
    """A `Team` of `ShardWorker` actors."""

    def __init__(self, workers: Sequence[Actor], threads: Threads, n_nodes: int) -> None:
        self.threads, self._workers, self._n_nodes = threads, workers, n_nodes
        self._traffic = Traffic([0.0] * self.size)

    @property
    def size(self) -> int:
        return len(self._workers)

    def each(self, task: Callable[..., T], *arguments: Any) -> list[T]:
        call = self._published(task, arguments)
        return self._results([worker.run.remote(*call) for worker in self._workers])

    def total(self, slots: int, task: Callable[..., Partial], *arguments: Any) -> Array:
        if self.size <= 2 or slots * self.size < _GATHERED_ROWS:
            return add_partials(self.each(task, *arguments), slots, self.threads)
        # Each worker adds up one range, so we receive one vector however many workers there are.
        edges = [slots * index // self.size for index in range(self.size + 1)]
        call = self._published(task, arguments)
        cutters = (w.run_and_cut.options(num_returns=self.size + 1) for w in self._workers)
        *ranges, costs = zip(*(cutter.remote(edges, *call) for cutter in cutters), strict=True)
        sums = [
            worker.add.remote(last - first, *pieces)
            for worker, (first, last), pieces in zip(
                self._workers, pairwise(edges), ranges, strict=True
            )
        ]
        self._account(ray.get(list(costs)))
        return np.concatenate(self._results(sums))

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

    def _results(self, refs: list[Any]) -> list[Any]:
        results, costs = zip(*ray.get(refs), strict=True)
        self._account(costs)
        return list(results)

    def _account(self, costs: Sequence[Cost]) -> None:
        self._traffic.rounds += 1
        for index, cost in enumerate(costs):
            self._traffic.busy_seconds[index] += cost.seconds
            self._traffic.bytes_moved += cost.bytes_sent


def _restored(head: bytes, relayed: Sequence[list[Array]]) -> Call:
    return pickle.loads(head, buffers=map(np.concatenate, zip(*relayed, strict=True)))

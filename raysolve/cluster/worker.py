"""The actor that holds one shard, mapped from the object store, and its threads."""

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
from raysolve.cluster.calls import message_bytes
from raysolve.cluster.loading.loader import Loader
from raysolve.engine.executor import default_threads
from raysolve.engine.smoothing import start_engine
from raysolve.engine.task import FitState, Task
from raysolve.jit import Array
from raysolve.shards.activity import Activity
from raysolve.shards.shard import Shard
from raysolve.shards.team import Call, LocalTeam, Traffic, add_partials
from raysolve.shards.worker import Partial, Worker
from raysolve.threads import Threads

T = TypeVar("T")


class Cost(NamedTuple):
    seconds: float
    bytes_sent: int
    activity: Activity | None = None


class ShardWorker:
    def __init__(self, index: int, cores: int) -> None:
        np.seterr(all="ignore")  # overflow is how divergence shows, and the engine handles it
        self._lifetime = ExitStack()
        self._lifetime.enter_context(serial_blas())
        self._loader = Loader()
        self.reset(index, cores)

    def reset(self, index: int, cores: int) -> None:
        """Let go of the last fit, and take a place in another."""
        for name in ("_worker", "_engine", "_team"):
            vars(self).pop(name, None)
        self._index, self._threads = index, Threads(cores)
        self._loader.threads = self._threads
        self._own_letter: Array | None = None

    def node(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def load(self, step: Callable[..., T], *arguments: Any) -> T:
        return step(self._loader, *arguments)

    def attach(self, shard: Shard, use_all_threads: bool, **labels: Array | None) -> int:
        shard = replace(shard, **labels)  # type: ignore[arg-type]
        cores, dense = self._threads.count, shard.rows.columns is None
        count = cores if use_all_threads else default_threads(shard.n_entries, cores, dense)
        threads = self._threads if count == cores else Threads(count)
        self._worker = Worker(shard, threads, self._index)
        return shard.n_rows

    # Alone

    def start_alone(self, task: Task, state: FitState | None) -> None:
        vars(self).pop("_engine", None)  # frees its memory first
        self._team = _LoneTeam([self._worker.shard], self._worker.threads)
        self._team.bytes_moved = message_bytes((task, state))
        self._engine = start_engine(self._team, task, state)

    def drive(self, method: str, *arguments: Any) -> Any:
        result = getattr(self._engine, method)(*arguments)
        self._team.bytes_moved += message_bytes((arguments, result))
        return result

    # In a `RayTeam`

    def relay(self, slices: list[Array]) -> list[Array]:
        """The others then fetch these from our node."""
        return slices

    def run(self, call: Call | bytes, *relayed: list[Array]) -> tuple[Any, Cost]:
        task, arguments = _restored(call, relayed)
        started = time.perf_counter()
        result = task(self._worker, *arguments)
        return result, self._cost(started, result)

    def run_and_write(self, team_size: int, with_letters: bool, *rest: Any) -> list[Any]:
        """A letter for each worker, and then the result with its cost. See `Team.chain`.

        `rest` holds the letters for us, if there are any, and then what `run` takes.
        """
        letters, call = list(rest[: team_size * with_letters]), rest[team_size * with_letters :]
        if letters:
            letters[self._index] = self._own_letter
        task, arguments = _restored(call[0], call[1:])
        started = time.perf_counter()
        result, sent = task(self._worker, [x for x in letters if x is not None], *arguments)
        sent = list(sent or [None] * team_size)
        self._own_letter, sent[self._index] = sent[self._index], None
        return [*sent, (result, self._cost(started, (result, sent)))]

    def run_and_cut(self, edges: list[int], *call: Any) -> list[Any]:
        """The result in one piece for each range of slots, and then its cost."""
        part, cost = self.run(*call)
        return [*(part.cut(*span) for span in pairwise(edges)), (None, cost)]

    def add(self, size: int, *pieces: Partial) -> tuple[Array, Cost]:
        started = time.perf_counter()
        total = add_partials(pieces, size, self._threads)
        return total, self._cost(started, total)

    def _cost(self, started: float, sent: object) -> Cost:
        worker = self._worker
        activity = (
            worker.drain_activity() if worker.activity.entries or worker.activity.updates else None
        )
        return Cost(time.perf_counter() - started, message_bytes(sent), activity)


class _LoneTeam(LocalTeam):
    """Its traffic is the coordinator's one call for an epoch."""

    bytes_moved = 0

    def drain_traffic(self) -> Traffic:
        moved, self.bytes_moved = self.bytes_moved, 0
        return Traffic(super().drain_traffic().busy_seconds, 1, moved)


def _restored(call: Call | bytes, relayed: Sequence[list[Array]]) -> Call:
    if not isinstance(call, bytes):
        return call
    return pickle.loads(call, buffers=map(np.concatenate, zip(*relayed, strict=True)))

"""A source whose parts are shared out among the workers, and shared out again when one is lost."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import accumulate, count
from typing import Any

import numpy as np
import ray
import ray.util.client

from raysolve import data
from raysolve.cluster.actors import ActorGroup
from raysolve.cluster.calls import Actor, Lost, Ref, gather
from raysolve.cluster.loading.loader import Loader
from raysolve.cluster.loading.share import Share
from raysolve.cluster.supervisor import Supervisor
from raysolve.data.formats.detection import Layout
from raysolve.errors import InputError

_PARTS_FOR_EACH = 4  # so that those of a lost worker go to several others

_keys = count()


class SharedSource:
    """A part stays with the worker that first took it, for as long as that lives.

    `key` changes if a Ray dataset has to be run again, as its blocks may then be different ones.
    """

    def __init__(
        self, supervisor: Supervisor, source: data.Source, encoder: data.Encoder | None = None
    ) -> None:
        self.supervisor, self.source, self._encoder = supervisor, source, encoder
        self.is_dataset = data.is_ray_dataset(source.frame)
        self.forget()
        if self.is_dataset:
            supervisor.preparations += [require_ray_data, self._prepare_blocks]
        elif source.paths:
            data.split(source, 1)  # refuses a missing file before Ray starts

    def forget(self) -> None:
        self.key = next(_keys)
        self.parts: list[data.Part] = []
        self.readers: dict[int, Actor] = {}  # by part
        self._blocks: list[Ref] | None = None

    def actors(self) -> ActorGroup:
        """The workers, once every part has one."""
        if self.is_dataset and self._blocks is None:
            self.supervisor.regroup()
        actors = self.supervisor.actors()
        actors.nodes()
        with self.reading():
            self.parts = self.parts or self._cut(actors)
        orphans = [k for k in range(len(self.parts)) if self.readers.get(k) not in actors.workers]
        if orphans:
            shares = _shared_out([self.parts[k].size for k in orphans], actors.sizes)
            taken = []
            for worker, share in zip(actors.workers, shares, strict=True):
                parts = {orphans[k]: self.parts[orphans[k]] for k in share}
                self.readers |= dict.fromkeys(parts, worker)
                taken.append(self.submit(worker, Share.take, parts))
            gather(taken)
        return actors

    def submit(self, worker: Actor, step: Callable[..., Any], *arguments: Any, n: int = 1) -> Any:
        """Start a method of `Share` that returns `n` values."""
        load = worker.load if n == 1 else worker.load.options(num_returns=n)
        return load.remote(Loader.on_share, self.key, step, *arguments)

    def start(self, step: Callable[..., Any], *arguments: Any) -> list[Ref]:
        workers = self.actors().workers
        shared = [ray.put(argument) for argument in arguments]
        return [self.submit(worker, step, *shared) for worker in workers]

    def each(self, step: Callable[..., Any], *arguments: Any) -> list[Any]:
        """The result of a method of `Share` on every worker."""
        refs = self.start(step, *arguments)
        with self.reading():
            return gather(refs, settle=True)

    def by_part(self, step: Callable[..., dict[int, Any]], *arguments: Any) -> dict[int, Any]:
        found = {k: value for own in self.each(step, *arguments) for k, value in own.items()}
        return dict(sorted(found.items()))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Around calls that fetch a dataset's blocks, which Ray may be unable to make again."""
        try:
            yield
        except Lost as loss:
            if loss.data_too and self.is_dataset:
                self.forget()
            raise

    def _prepare_blocks(self) -> None:
        if self._blocks is None:
            with data.in_order(self.source.frame):
                self._blocks = self.source.frame.to_arrow_refs()
        pending = self._blocks
        while pending:  # Ray makes those of a lost node again
            pending = ray.wait(pending, num_returns=len(pending), timeout=0.1, fetch_local=False)[1]

    def _cut(self, actors: ActorGroup) -> list[data.Part]:
        def mapper(function: Callable[[data.Part], Any], parts: list[data.Part]) -> list[Any]:
            shares = _shared_out([part.size for part in parts], actors.sizes)
            calls = [
                worker.load.remote(Loader.map, function, [parts[k] for k in share])
                for worker, share in zip(actors.workers, shares, strict=True)
            ]
            found = zip(shares, gather(calls, settle=True), strict=True)
            by_part = {k: value for pair in found for k, value in zip(*pair, strict=True)}
            return [by_part[k] for k in range(len(parts))]

        if self._blocks is None:
            several = max(sum(actors.sizes), _PARTS_FOR_EACH * len(actors.workers))
            return data.share(
                self.source, several if actors.sizes[1:] else 1, self._encoder, mapper
            )
        options = replace(self.source, frame=None)
        parts = [data.Part(options, Layout("arrow"), 1, table=block) for block in self._blocks]
        firsts = accumulate(mapper(_count_rows, parts), initial=0)
        return [replace(part, first_row=first) for part, first in zip(parts, firsts, strict=False)]


def require_ray_data() -> None:
    if ray.util.client.ray.is_connected():
        raise InputError(
            "Ray cannot run a dataset over ray://. Read from files and give predictions an "
            "output folder, or run this program on the cluster with `ray job submit`."
        )


def _count_rows(part: data.Part) -> int:
    return part.table.num_rows


def _shared_out(sizes: Sequence[int], cores: Sequence[int]) -> list[list[int]]:
    """The parts for each worker: the largest first, to whoever would then finish soonest."""
    shares: list[list[int]] = [[] for _ in cores]
    loads = np.zeros(len(cores))
    for part in np.argsort(np.negative(sizes), kind="stable").tolist():
        worker = int(np.argmin((loads + sizes[part]) / cores))
        loads[worker] += sizes[part]
        shares[worker].append(part)
    return [sorted(share) for share in shares]

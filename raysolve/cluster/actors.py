"""The actors of one fit, from their placement until they are kept for the next or ended."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple, TypeVar

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raysolve.cluster import pool
from raysolve.cluster.calls import Actor, Lost, Ref, gather
from raysolve.cluster.coordinator import Coordinator
from raysolve.cluster.loading.loader import Loader
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.cluster.placement import Bundle, place
from raysolve.cluster.shipping import runtime_env_for
from raysolve.cluster.worker import ShardWorker
from raysolve.engine.task import Epoch, FitState, Setup, Task
from raysolve.errors import ClusterError
from raysolve.jit import Array
from raysolve.shards.team import Team

T = TypeVar("T")

# What an actor that has its cores may take to start, on top of the placement timeout.
_START_SECONDS = 60
# What one may take to answer, as when it has to finish its part of an abandoned epoch.
_ANSWER_SECONDS = 30


# Fields to replace in a stored shard: its targets, weights and offsets, or none.
Labels = Mapping[str, Array | None]


_Coordinator, _ShardWorker = ray.remote(Coordinator), ray.remote(ShardWorker)


class Seat(NamedTuple):
    actor: Actor
    node: str | None  # as in `Bundle`


class ActorGroup:
    """Workers are survivors where those are on the right nodes, or idle ones, or else new.

    New ones start in the background.
    """

    def __init__(
        self, request: Request, options: ClusterOptions, survivors: Sequence[Seat], fits: bool
    ) -> None:
        self._timeout = options.placement_timeout + _START_SECONDS
        self._home = ray.get_runtime_context().get_node_id()
        self._located: list[str] = []
        self._placement = placement = place(request, options)
        with ExitStack() as failure:
            failure.callback(placement.release)
            code = {"runtime_env": runtime_env_for(placement, self._timeout)}
            spare = list(survivors)
            known = [_reused(bundle, spare) for bundle in placement.bundles]
            dismiss(spare, busy=False)
            # A Tune trial's actors end with it.
            self._keeps = placement.bundles[0].node is not None
            idle = pool.take("coordinator", self._home) if fits and self._keeps else None
            alive = responsive([actor for actor in [*known, idle] if actor])
            self.sizes = [bundle.threads for bundle in placement.bundles]
            self.workers: list[Actor] = []
            for index, (bundle, actor) in enumerate(zip(placement.bundles, known, strict=True)):
                if actor and actor in alive:
                    actor.reset.remote(index, bundle.threads)
                else:
                    new = _ShardWorker.options(**bundle.options, **code)
                    actor = new.remote(index, bundle.threads)
                self.workers.append(actor)
            self.coordinator: Actor = idle if idle in alive else None
            if fits and not self.coordinator:
                # Beside the driver, which then maps each epoch's parameters instead of fetching
                # them. It reserves no core, since it works only while the workers wait.
                here = NodeAffinitySchedulingStrategy(self._home, soft=True)
                self.coordinator = _Coordinator.options(
                    num_cpus=0, scheduling_strategy=here, **code
                ).remote()
            self._nodes = [worker.node.remote() for worker in self.workers]
            failure.pop_all()

    def nodes(self) -> list[str]:
        """Wait for the workers to start, and say where each one is."""
        if self._located:
            return self._located
        deadline = time.monotonic() + self._timeout
        while ray.wait(self._nodes, num_returns=len(self._nodes), timeout=0.1)[1]:
            if not self._placement.held:
                raise Lost("a node died while its worker was starting", data_too=True)
            if time.monotonic() > deadline:
                raise ClusterError(f"the workers did not start within {self._timeout:g} s")
        self._located = gather(self._nodes)
        return self._located

    def attach(self, shards: Sequence[Ref], labels: Sequence[Labels], use_all_threads: bool) -> int:
        """Give each worker its shard, and count their rows."""
        each = zip(self.workers, shards, labels, strict=True)
        return sum(
            gather([w.attach.remote(shard, use_all_threads, **own) for w, shard, own in each])
        )

    def survey(self, measure: Callable[[Team], T]) -> T:
        n_nodes = len(set(self.nodes()))
        return gather([self.coordinator.survey.remote(self.workers, n_nodes, measure)])[0]

    def start(self, task: Task, state: FitState | None) -> Setup:
        nodes = self.nodes()
        pairs = zip(nodes, self.sizes, strict=True)
        cores = sum(size for node, size in pairs if node == self._home) or 1
        team = self.workers, len(set(nodes)), cores
        gather([self.coordinator.start.remote(*team, task, state)])
        return self._drive("setup")

    def continue_with(self, task: Task) -> Setup:
        self._drive("continue_with", task)
        return self._drive("setup")

    def step(self) -> Epoch:
        return self._drive("step")

    def state(self) -> FitState:
        return self._drive("state")

    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        return self._drive("solve_ahead", strengths)

    def _drive(self, method: str, *arguments: Any) -> Any:
        return gather([self.coordinator.drive.remote(method, *arguments)])[0]

    def disband(self, busy: bool) -> list[Seat]:
        """Give up the cores and the coordinator, and return the workers that can go on."""
        if not ray.is_initialized():
            return []
        self._placement.release()
        if self.coordinator and (busy or not self._keeps):
            ray.kill(self.coordinator)
        elif self.coordinator:
            self.coordinator.reset.remote()
            pool.keep("coordinator", self._home, self.coordinator)
        nodes = (bundle.node for bundle in self._placement.bundles)
        seats = list(map(Seat, self.workers, nodes))
        self.workers, self.coordinator = [], None
        if self._keeps:
            return seats
        dismiss(seats, busy=True)
        return []


def dismiss(seats: Sequence[Seat], busy: bool) -> None:
    """End workers that may be busy. Others forget their rows, and wait for the next fit."""
    for actor, node in seats if ray.is_initialized() else ():
        if busy or node is None:
            ray.kill(actor)
        else:
            actor.reset.remote(0, 1)
            actor.load.remote(Loader.clear)
            pool.keep("worker", node, actor)


def responsive(actors: Sequence[Actor]) -> list[Actor]:
    """Those that answer in time. The others are ended."""
    asked = {actor.node.remote(): actor for actor in actors}
    pending, alive, deadline = list(asked), [], time.monotonic() + _ANSWER_SECONDS
    while pending and time.monotonic() < deadline:
        done, pending = ray.wait(pending, timeout=0.1)
        with suppress(Lost):
            gather(done)
            alive += [asked[ref] for ref in done]
    for actor in actors:
        if actor not in alive:
            ray.kill(actor)
    return alive


def _reused(bundle: Bundle, survivors: list[Seat]) -> Actor | None:
    if bundle.node is None:
        return None
    for index, seat in enumerate(survivors):
        if seat.node == bundle.node:
            return survivors.pop(index).actor
    return pool.take("worker", bundle.node)

"""The actors of one fit, from their placement to their end."""

import time
from collections.abc import Sequence
from contextlib import ExitStack

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from raysolve.cluster.calls import Actor, Lost, Ref, gather
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.cluster.placement import place
from raysolve.cluster.runtime import connect
from raysolve.cluster.shipping import runtime_env_for
from raysolve.cluster.team import RayTeam, ShardWorker
from raysolve.engine.engine import Engine
from raysolve.engine.task import Epoch, FitState, Setup, Task
from raysolve.errors import ClusterError
from raysolve.jit import Array
from raysolve.threads import Threads, machine_cores

# What an actor that has its cores may take to start, on top of the placement timeout.
_START_SECONDS = 60


class Coordinator:
    """The actor that runs the engine. It holds vectors, and never a row."""

    def start(
        self,
        workers: Sequence[Actor],
        n_nodes: int,
        cores: int,
        task: Task,
        state: FitState | None,
    ) -> Setup:
        # Not `available_cores`: Ray sets OMP_NUM_THREADS to 1 in an actor that reserves no CPU.
        team = RayTeam(workers, Threads(min(cores, machine_cores())), n_nodes)
        self._engine = Engine(team, task, state)
        return self._engine.setup()

    def step(self) -> Epoch:
        return self._engine.step()

    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        return self._engine.solve_ahead(strengths)


_Coordinator, _ShardWorker = ray.remote(Coordinator), ray.remote(ShardWorker)


class ActorGroup:
    """The actors start in the background."""

    def __init__(self, request: Request, options: ClusterOptions) -> None:
        connect(options.address)
        self._timeout = options.placement_timeout + _START_SECONDS
        self._home = ray.get_runtime_context().get_node_id()
        with ExitStack() as stack:
            self._placement = placement = place(request, options)
            stack.callback(placement.release)
            code = {"runtime_env": runtime_env_for(placement, self._timeout)}

            def owned(actor: Actor) -> Actor:
                stack.callback(ray.kill, actor)
                return actor

            self.sizes = [bundle.threads for bundle in placement.bundles]
            self.workers = [
                owned(_ShardWorker.options(**bundle.options, **code).remote(index, bundle.threads))
                for index, bundle in enumerate(placement.bundles)
            ]
            # Beside the driver, which then maps each epoch's parameters instead of fetching them.
            # It reserves no core, since it works only while the workers wait.
            here = NodeAffinitySchedulingStrategy(self._home, soft=True)
            self.coordinator = owned(
                _Coordinator.options(num_cpus=0, scheduling_strategy=here, **code).remote()
            )
            self._nodes = [worker.node.remote() for worker in self.workers]
            self._cleanup = stack.pop_all()

    def nodes(self) -> list[str]:
        """Wait for the workers to start, and say where each one is."""
        deadline = time.monotonic() + self._timeout
        while ray.wait(self._nodes, num_returns=len(self._nodes), timeout=0.1)[1]:
            if not self._placement.held:
                raise Lost("a node died while its worker was starting", data_too=True)
            if time.monotonic() > deadline:
                raise ClusterError(f"the workers did not start within {self._timeout:g} s")
        return gather(self._nodes)

    def attach(self, shards: Sequence[Ref], use_all_threads: bool) -> int:
        """Give each worker its shard, and count their rows."""
        pairs = zip(self.workers, shards, strict=True)
        return sum(
            gather([worker.attach.remote(shard, use_all_threads) for worker, shard in pairs])
        )

    def start(self, task: Task, state: FitState | None) -> Setup:
        nodes = self.nodes()
        pairs = zip(nodes, self.sizes, strict=True)
        cores = sum(size for node, size in pairs if node == self._home) or 1
        team = self.workers, len(set(nodes)), cores
        return gather([self.coordinator.start.remote(*team, task, state)])[0]

    def step(self) -> Epoch:
        return gather([self.coordinator.step.remote()])[0]

    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        return gather([self.coordinator.solve_ahead.remote(strengths)])[0]

    def close(self) -> None:
        if ray.is_initialized():
            self._cleanup.close()

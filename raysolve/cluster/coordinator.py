"""The actor that runs the engine, and so synchronises the epochs. It never holds a row."""

import gc
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import ray

from raysolve.cluster.calls import Actor
from raysolve.cluster.loading.spool import sweep_between_fits
from raysolve.cluster.team import RayTeam
from raysolve.engine.smoothing import start_engine
from raysolve.engine.task import FitState, Task
from raysolve.shards.team import Team
from raysolve.threads import Threads, machine_cores

T = TypeVar("T")


class Coordinator:
    def __init__(self) -> None:
        gc.freeze()  # the modules, which no sweep need look at

    def node(self) -> str:
        return ray.get_runtime_context().get_node_id()

    def survey(self, workers: Sequence[Actor], n_nodes: int, measure: Callable[[Team], T]) -> T:
        return measure(RayTeam(workers, Threads(1), n_nodes))

    def start(
        self, workers: Sequence[Actor], n_nodes: int, cores: int, task: Task, state: FitState | None
    ) -> None:
        """A lone worker has nobody to keep in step with, so it runs whole epochs by itself."""
        self._lone = workers[0] if len(workers) == 1 else None
        if self._lone:
            ray.get(self._lone.start_alone.remote(task, state))
            return
        # Not `available_cores`: Ray sets OMP_NUM_THREADS to 1 in an actor that reserves no CPU.
        team = RayTeam(workers, Threads(min(cores, machine_cores())), n_nodes)
        self._engine = start_engine(team, task, state)

    def drive(self, method: str, *arguments: Any) -> Any:
        """Call a method of the engine."""
        if self._lone:
            return ray.get(self._lone.drive.remote(method, *arguments))
        return getattr(self._engine, method)(*arguments)

    def reset(self) -> None:
        vars(self).clear()
        sweep_between_fits()

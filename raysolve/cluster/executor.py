"""Running a fit on Ray, and going on from its last epoch when something there is lost."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import ray

from raysolve.cluster.actors import ActorGroup, Labels
from raysolve.cluster.calls import Ref
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.cluster.supervisor import Supervisor
from raysolve.data import RowValues
from raysolve.engine.executor import DataSummary, TrainingSet
from raysolve.engine.task import Epoch, FitState, Run, Setup, Task
from raysolve.errors import ClusterError, InputError
from raysolve.jit import Array
from raysolve.shards.feature_order import FeatureOrder
from raysolve.shards.team import Team
from raysolve.threads import Threads

T = TypeVar("T")


class _StoredShards(NamedTuple):
    """Shards in the object store. The driver owns them, so they outlive any actor."""

    features: FeatureOrder
    nodes: list[str]
    sizes: list[int]
    data_losses: int
    shards: list[Ref]

    def serve(self, features: FeatureOrder, actors: ActorGroup, data_losses: int) -> bool:
        old = self.features
        alike = not (old.grouped or features.grouped) and np.array_equal(old.order, features.order)
        placed = (self.nodes, self.sizes) == (actors.nodes(), actors.sizes)
        return (old is features or alike) and placed and self.data_losses == data_losses


class RayExecutor(ABC):
    """An `Executor`, and the `Run` that it launched last. Subclasses say where rows come from."""

    summary: DataSummary

    def __init__(self, request: Request, options: ClusterOptions) -> None:
        self.supervisor = Supervisor(request, options, fits=True)
        self._stored: _StoredShards | None = None
        self._running: tuple[ActorGroup, Setup] | None = None
        self._job: tuple[FeatureOrder, Task] | None = None

    @abstractmethod
    def _make_shards(self, features: FeatureOrder, task: Task) -> list[Ref]:
        """One for each of the supervisor's workers. They exist when this returns."""

    def _labels(self, n_shards: int) -> list[Labels]:
        return [{}] * n_shards

    def launch(self, features: FeatureOrder, task: Task, state: FitState | None) -> Run:
        if self._job:
            self.supervisor.restarts = 0
        earlier = self._running[0] if self._running and task.continues and not state else None
        self._job, self._state, self._running = (features, task), state, None
        self._earlier_restarts = state.record.restarts if state else 0

        def start() -> None:
            if earlier and earlier is self.supervisor.group:
                self._running = earlier, earlier.continue_with(task)
            self._engine()

        self.supervisor.run(start)
        return self

    def survey(self, features: FeatureOrder, task: Task, measure: Callable[[Team], T]) -> T:
        def attempt() -> T:
            actors = self.supervisor.actors()
            self._attach(actors, features, task)
            return actors.survey(measure)

        self._running = None
        return self.supervisor.run(attempt)

    def setup(self) -> Setup:
        return self.supervisor.run(lambda: self._engine()[1])

    def step(self) -> Epoch:
        state, verdict = self.supervisor.run(lambda: self._engine()[0].step())
        record = replace(state.record, restarts=self._earlier_restarts + self.supervisor.restarts)
        state, earlier = replace(state, record=record), self._state
        # A recovery goes on from the last parameters that were collected.
        self._state = (
            replace(state, params=earlier.params) if earlier and not state.is_whole else state
        )
        return Epoch(state, verdict)

    def state(self) -> FitState:
        return self.supervisor.run(lambda: self._engine()[0].state())

    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        return self.supervisor.run(lambda: self._engine()[0].solve_ahead(strengths))

    def close(self) -> None:
        self._stored = self._running = None
        self.supervisor.close()

    def _expect_rows(self, n_rows: int) -> None:
        request = self.supervisor.request
        if (request.workers or 1) > n_rows:
            raise InputError(f"n_workers is {request.workers}, but the data has only {n_rows} rows")
        self.supervisor.request = replace(request, at_most=n_rows)

    def _engine(self) -> tuple[ActorGroup, Setup]:
        actors = self.supervisor.actors()
        if self._running is None or self._running[0] is not actors:
            assert self._job
            features, task = self._job
            self._attach(actors, features, task)
            self._running = actors, actors.start(task, self._state)
        return self._running

    def _attach(self, actors: ActorGroup, features: FeatureOrder, task: Task) -> None:
        shards = self._shards(actors, features, task)
        use_all_threads = self.supervisor.request.threads is not None
        held = actors.attach(shards, self._labels(len(shards)), use_all_threads)
        if held != self.summary.shape[0]:
            raise ClusterError(f"the workers hold {held} of {self.summary.shape[0]} rows")

    def _shards(self, actors: ActorGroup, features: FeatureOrder, task: Task) -> list[Ref]:
        losses = self.supervisor.data_losses
        if not (self._stored and self._stored.serve(features, actors, losses)):
            self._stored = None  # makes room in the object store
            shards = self._make_shards(features, task)
            self._stored = _StoredShards(features, actors.nodes(), actors.sizes, losses, shards)
        return self._stored.shards


class MemoryExecutor(RayExecutor):
    """For rows that the caller holds. Ray is not touched until the shards are needed."""

    def __init__(
        self, data: TrainingSet, threads: Threads, request: Request, options: ClusterOptions
    ) -> None:
        super().__init__(request, options)
        self._data, self._threads, self.summary = data, threads, data.summary
        self._expect_rows(self.summary.shape[0])

    def digest(self) -> int:
        return self._data.digest(self._threads)

    def _make_shards(self, features: FeatureOrder, task: Task) -> list[Ref]:
        sizes = self.supervisor.actors().sizes
        return list(map(ray.put, self._data.shards(features, task, sizes, self._threads)))


class ResidentExecutor(MemoryExecutor):
    """For fits of one matrix with other targets, weights or offsets. Only those are sent."""

    def relabel(self, data: TrainingSet) -> None:
        self._data, self.summary = data, data.summary

    def _make_shards(self, features: FeatureOrder, task: Task) -> list[Ref]:
        # With the rows' numbers for targets, a shard tells which rows it was dealt.
        numbered = replace(self._data, values=RowValues(np.arange(self.summary.shape[0])))
        self._rows, shards = list[Array](), []
        for shard in numbered.shards(features, task, self.supervisor.actors().sizes, self._threads):
            self._rows.append(shard.targets)
            shards.append(ray.put(shard))
        return shards

    def _labels(self, n_shards: int) -> list[Labels]:
        return [self._data.values.take(rows)._asdict() for rows in self._rows]

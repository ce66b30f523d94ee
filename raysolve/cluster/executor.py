"""Running a fit on Ray, and going on from its last epoch when something there is lost."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import ray

from raysolve.cluster.actors import ActorGroup
from raysolve.cluster.calls import Lost, Ref
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.engine.executor import DataSummary, TrainingSet
from raysolve.engine.task import Epoch, FitState, Run, Setup, Task
from raysolve.errors import ClusterError, InputError
from raysolve.jit import Array
from raysolve.shards.feature_order import FeatureOrder
from raysolve.threads import Threads

T = TypeVar("T")

_log = logging.getLogger("raysolve")


class _StoredShards(NamedTuple):
    """Shards in the object store. The driver owns them, so they outlive any actor."""

    features: FeatureOrder
    nodes: list[str]
    sizes: list[int]
    shards: list[Ref]


class RayExecutor(ABC):
    """An `Executor`, and the `Run` that it launched last. Subclasses say where rows come from."""

    summary: DataSummary

    def __init__(self, request: Request, options: ClusterOptions) -> None:
        self._request, self._options = request, options
        self._actors: ActorGroup | None = None
        self._stored: _StoredShards | None = None
        self._running: tuple[ActorGroup, Setup] | None = None
        self._job: tuple[FeatureOrder, Task] | None = None
        self._restarts = 0

    @abstractmethod
    def _make_shards(self, actors: ActorGroup, features: FeatureOrder, task: Task) -> list[Ref]: ...

    def launch(self, features: FeatureOrder, task: Task, state: FitState | None) -> Run:
        if self._job:
            self._restarts = 0
        self._job, self._state, self._running = (features, task), state, None
        self._earlier_restarts = state.record.restarts if state else 0
        self.setup()
        return self

    def setup(self) -> Setup:
        return self._with_restarts(lambda: self._engine()[1])

    def step(self) -> Epoch:
        state, verdict = self._with_restarts(lambda: self._engine()[0].step())
        record = replace(state.record, restarts=self._earlier_restarts + self._restarts)
        self._state = replace(state, record=record)
        return Epoch(self._state, verdict)

    def solve_ahead(self, strengths: Array) -> list[Epoch]:
        return self._with_restarts(lambda: self._engine()[0].solve_ahead(strengths))

    def close(self) -> None:
        self._stored = None
        self._release_actors()

    def _expect_rows(self, n_rows: int) -> None:
        if (self._request.workers or 1) > n_rows:
            raise InputError(
                f"n_workers is {self._request.workers}, but the data has only {n_rows} rows"
            )
        self._request = replace(self._request, at_most=n_rows)

    def _actor_group(self) -> ActorGroup:
        self._actors = self._actors or ActorGroup(self._request, self._options)
        return self._actors

    def _release_actors(self) -> None:
        actors, self._actors, self._running = self._actors, None, None
        if actors:
            actors.close()

    def _engine(self) -> tuple[ActorGroup, Setup]:
        if self._running is None:
            assert self._job
            features, task = self._job
            actors = self._actor_group()
            shards = self._shards(actors, features, task)
            held = actors.attach(shards, use_all_threads=self._request.threads is not None)
            if held != self.summary.shape[0]:
                raise ClusterError(f"the workers hold {held} of {self.summary.shape[0]} rows")
            self._running = actors, actors.start(task, self._state)
        return self._running

    def _shards(self, actors: ActorGroup, features: FeatureOrder, task: Task) -> list[Ref]:
        old = self._stored
        if (
            old
            and old.features is features
            and (old.nodes, old.sizes) == (actors.nodes(), actors.sizes)
        ):
            return old.shards
        self._stored = old = None  # makes room in the object store
        shards = self._make_shards(actors, features, task)
        self._stored = _StoredShards(features, actors.nodes(), actors.sizes, shards)
        return shards

    def _with_restarts(self, action: Callable[[], T]) -> T:
        """Repeat an action with new actors until nothing is lost during it."""
        while True:
            try:
                return action()
            except Lost as loss:
                if self._restarts == self._options.max_restarts:
                    raise ClusterError(
                        f"a worker, a node or the coordinator was lost, and the fit has used its "
                        f"max_restarts={self._restarts}. {loss.reason}"
                    ) from loss.__cause__
                _log.warning("Restarting the fit's actors: %s", loss.reason.splitlines()[0])
                self._restarts += 1
                self._request = replace(self._request, may_shrink=True)
                if loss.data_too:
                    self._stored = None
                # Survivors go too: they may be busy with the abandoned epoch for a long time.
                self._release_actors()


class MemoryExecutor(RayExecutor):
    """For rows that the caller holds. Ray is not touched before `launch`."""

    def __init__(
        self, data: TrainingSet, threads: Threads, request: Request, options: ClusterOptions
    ) -> None:
        super().__init__(request, options)
        self._data, self._threads, self.summary = data, threads, data.summary
        self._expect_rows(self.summary.shape[0])

    def digest(self) -> int:
        return self._data.digest(self._threads)

    def _make_shards(self, actors: ActorGroup, features: FeatureOrder, task: Task) -> list[Ref]:
        return list(map(ray.put, self._data.shards(features, task, actors.sizes, self._threads)))

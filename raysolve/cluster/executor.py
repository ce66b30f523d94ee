"""Running a fit on Ray, and going on from its last epoch when something there is lost."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import ray

from raysolve.cluster.calls import Lost, Ref
from raysolve.cluster.crew import Crew
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.engine.executor import DataSummary, TrainingSet
from raysolve.engine.task import Epoch, Outline, Progress, Run, Task
from raysolve.errors import ClusterError, InputError
from raysolve.problem.columns import Columns
from raysolve.threads import Threads

T = TypeVar("T")

_log = logging.getLogger("raysolve")


class _Deal(NamedTuple):
    """Shards in the object store. The driver owns them, so they outlive any actor."""

    columns: Columns
    nodes: list[str]
    sizes: list[int]
    shards: list[Ref]


class RayExecutor(ABC):
    """An `Executor`, and the `Run` that it launched last. Subclasses say where rows come from."""

    summary: DataSummary

    def __init__(self, request: Request, options: ClusterOptions) -> None:
        self._request, self._options = request, options
        self._crew: Crew | None = None
        self._deal: _Deal | None = None
        self._running: tuple[Crew, Outline] | None = None
        self._job: tuple[Columns, Task] | None = None
        self._restarts = 0

    @abstractmethod
    def _make_shards(self, crew: Crew, columns: Columns, task: Task) -> list[Ref]: ...

    def launch(self, columns: Columns, task: Task, progress: Progress | None) -> Run:
        if self._job:
            self._restarts = 0
        self._job, self._progress, self._running = (columns, task), progress, None
        self._earlier_restarts = progress.record.restarts if progress else 0
        self.outline()
        return self

    def outline(self) -> Outline:
        return self._persist(lambda: self._engine()[1])

    def step(self) -> Epoch:
        progress, verdict = self._persist(lambda: self._engine()[0].step())
        record = replace(progress.record, restarts=self._earlier_restarts + self._restarts)
        self._progress = replace(progress, record=record)
        return Epoch(self._progress, verdict)

    def close(self) -> None:
        self._deal = None
        self._dismiss()

    def _expect_rows(self, n_rows: int) -> None:
        if (self._request.workers or 1) > n_rows:
            raise InputError(
                f"n_workers is {self._request.workers}, but the data has only {n_rows} rows"
            )
        self._request = replace(self._request, at_most=n_rows)

    def _hire(self) -> Crew:
        self._crew = self._crew or Crew(self._request, self._options)
        return self._crew

    def _dismiss(self) -> None:
        crew, self._crew, self._running = self._crew, None, None
        if crew:
            crew.close()

    def _engine(self) -> tuple[Crew, Outline]:
        if self._running is None:
            assert self._job
            columns, task = self._job
            crew = self._hire()
            shards = self._shards(crew, columns, task)
            held = crew.attach(shards, use_all_threads=self._request.threads is not None)
            if held != self.summary.shape[0]:
                raise ClusterError(f"the workers hold {held} of {self.summary.shape[0]} rows")
            self._running = crew, crew.start(task, self._progress)
        return self._running

    def _shards(self, crew: Crew, columns: Columns, task: Task) -> list[Ref]:
        old = self._deal
        if old and old.columns is columns and (old.nodes, old.sizes) == (crew.nodes(), crew.sizes):
            return old.shards
        self._deal = old = None  # makes room in the object store
        shards = self._make_shards(crew, columns, task)
        self._deal = _Deal(columns, crew.nodes(), crew.sizes, shards)
        return shards

    def _persist(self, action: Callable[[], T]) -> T:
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
                    self._deal = None
                # Survivors go too: they may be busy with the abandoned epoch for a long time.
                self._dismiss()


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

    def _make_shards(self, crew: Crew, columns: Columns, task: Task) -> list[Ref]:
        return list(map(ray.put, self._data.shards(columns, task, crew.sizes, self._threads)))

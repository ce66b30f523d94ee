"""Fits on files and Ray datasets. The driver sees surveys and counts, and never a row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, chain
from typing import Any

import numpy as np
import ray

from raysolve import data
from raysolve.cluster.calls import Ref, gather
from raysolve.cluster.crew import Crew
from raysolve.cluster.executor import RayExecutor
from raysolve.cluster.loader import Glance, Loader
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.cluster.runtime import connect
from raysolve.engine.executor import DataSummary, weight_unit
from raysolve.engine.task import Task
from raysolve.errors import ClusterError, InputError
from raysolve.kernels.jit import Array
from raysolve.problem.columns import Columns
from raysolve.problem.losses import Loss, checked_classes


class SourceExecutor(RayExecutor):
    """`load` comes first. After the loss of a node, the survivors read the source again."""

    def __init__(
        self, source: data.Source, loss: Loss, request: Request, options: ClusterOptions
    ) -> None:
        super().__init__(request, options)
        self._source, self._loss = source, loss
        self._blocks: list[Ref] = []  # of a Ray dataset
        self._digest: int | None = None
        self._reading_crew: Crew | None = None  # the one that holds rows it has not yet dealt
        self._rows_read: dict[int, int] = {}  # by worker, for those that have any

    def load(self) -> None:
        if self._source.paths:
            data.split(self._source, 1)  # refuses a missing file before Ray starts
        self._persist(lambda: self._read(self._hire()))
        self._expect_rows(self.summary.shape[0])
        if self._crew and len(self._crew.workers) > self.summary.shape[0]:
            self._dismiss()

    def digest(self) -> int:
        assert self._digest is not None
        return self._digest

    def close(self) -> None:
        self._blocks = []
        super().close()

    def _hire(self) -> Crew:
        if self._crew is None and self._source.frame is not None:
            connect(self._options.address)
            # Ray Data needs cores too, so it has to finish before the workers reserve them.
            self._blocks = self._source.frame.to_arrow_refs()
        return super()._hire()

    def _read(self, crew: Crew) -> None:
        surveys = self._survey(crew)
        encoder, _, n_rows = data.merge_surveys(self._source, surveys)
        glances: list[Glance] = gather(self._on_readers(crew, Loader.encode, encoder, self._loss))
        classes, sparse = self._classes(glances), any(glance.sparse for glance in glances)
        terms = self._loss, classes, _weight_unit(glances), sparse
        digest = sum(gather(self._on_readers(crew, Loader.conform, *terms))) % 2**64
        shape = n_rows, encoder.n_features
        if self._digest is None:
            counts = self._column_counts(crew, shape[1]) if sparse else None
            self.summary, self._digest = DataSummary(shape, counts, classes, encoder), digest
        elif (digest, shape) != (self._digest, self.summary.shape):
            raise ClusterError(
                f"{self._source.name} had to be read again, but it has changed since the fit began"
            )
        self._reading_crew = crew

    def _survey(self, crew: Crew) -> list[data.Survey]:
        """Have each worker parse its share. The surveys come in the order of the rows."""
        crew.nodes()
        source, parts = self._source, self._blocks
        if source.paths:
            parts = data.split(source, sum(crew.sizes) if len(crew.workers) > 1 else 1)
        sizes = [part.size if isinstance(part, data.Part) else 1 for part in parts]
        shares, options = _shared_out(sizes, crew.sizes), replace(source, frame=None)
        found = gather(
            [
                worker.load.remote(Loader.parse, options, [parts[index] for index in share])
                for worker, share in zip(crew.workers, shares, strict=True)
            ]
        )
        rows = [sum(survey.n_rows for survey in surveys) for surveys in found]
        self._rows_read = {index: count for index, count in enumerate(rows) if count}
        by_part = dict(zip(chain(*shares), chain(*found), strict=True))
        return [by_part[index] for index in range(len(parts))]

    def _on_readers(self, crew: Crew, step: Callable[..., Any], *arguments: Any) -> list[Ref]:
        shared = [ray.put(argument) for argument in arguments]
        return [crew.workers[index].load.remote(step, *shared) for index in self._rows_read]

    def _classes(self, glances: Sequence[Glance]) -> Array | None:
        labels = [glance.labels for glance in glances if glance.labels is not None]
        return checked_classes(self._loss, np.unique(np.concatenate(labels))) if labels else None

    def _column_counts(self, crew: Crew, n_features: int) -> Array:
        counts, refs = np.zeros(n_features, np.int64), self._on_readers(crew, Loader.column_counts)
        while refs:  # one at a time, since each is as long as the model
            counts += gather([refs.pop()])[0]
        return counts

    def _make_shards(self, crew: Crew, columns: Columns, task: Task) -> list[Ref]:
        if self._reading_crew is not crew:
            self._read(crew)
        self._reading_crew = None
        first_rows = accumulate(self._rows_read.values(), initial=0)
        dealt = [
            crew.workers[index]
            .load.options(num_returns=len(crew.workers) + 1)
            .remote(Loader.deal, index, crew.sizes, first_row, task.settings.seed)
            for index, first_row in zip(self._rows_read, first_rows, strict=False)
        ]
        layout = ray.put(columns), ray.put(task.penalty), len(crew.workers) > 1
        return [
            worker.load.remote(Loader.assemble, *layout, *(batches[index] for batches in dealt))
            for index, worker in enumerate(crew.workers)
        ]


def _shared_out(sizes: Sequence[int], cores: Sequence[int]) -> list[list[int]]:
    """The parts for each worker: the largest first, to whoever would then finish soonest."""
    shares: list[list[int]] = [[] for _ in cores]
    loads = np.zeros(len(cores))
    for part in np.argsort(np.negative(sizes), kind="stable").tolist():
        worker = int(np.argmin((loads + sizes[part]) / cores))
        loads[worker] += sizes[part]
        shares[worker].append(part)
    return [sorted(share) for share in shares]


def _weight_unit(glances: Sequence[Glance]) -> float | None:
    ranges = [glance.weight_range for glance in glances if glance.weight_range]
    if 0 < len(ranges) < len(glances):
        raise InputError("some of the files have sample weights and some have none")
    return weight_unit(np.min(ranges), np.max(ranges)) if ranges else None

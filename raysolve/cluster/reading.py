"""Fits on files and Ray datasets. The driver sees surveys and counts, and never a row."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate, chain
from typing import Any

import numpy as np
import ray

from raysolve import data
from raysolve.cluster.actors import ActorGroup
from raysolve.cluster.calls import Ref, gather
from raysolve.cluster.executor import RayExecutor
from raysolve.cluster.loader import Loader, RowSummary
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.cluster.runtime import connect
from raysolve.engine.executor import DataSummary, weight_unit
from raysolve.engine.task import Task
from raysolve.errors import ClusterError, InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.losses.targets import checked_classes
from raysolve.shards.feature_order import FeatureOrder


class SourceExecutor(RayExecutor):
    """`load` comes first. After the loss of a node, the survivors read the source again."""

    def __init__(
        self, source: data.Source, loss: Loss, request: Request, options: ClusterOptions
    ) -> None:
        super().__init__(request, options)
        self._source, self._loss = source, loss
        self._blocks: list[Ref] = []  # of a Ray dataset
        self._digest: int | None = None
        self._reading_actors: ActorGroup | None = (
            None  # the one that holds rows it has not yet dealt
        )
        self._rows_read: dict[int, int] = {}  # by worker, for those that have any

    def load(self) -> None:
        if self._source.paths:
            data.split(self._source, 1)  # refuses a missing file before Ray starts
        self._with_restarts(lambda: self._read(self._actor_group()))
        self._expect_rows(self.summary.shape[0])
        if self._actors and len(self._actors.workers) > self.summary.shape[0]:
            self._release_actors()

    def digest(self) -> int:
        assert self._digest is not None
        return self._digest

    def close(self) -> None:
        self._blocks = []
        super().close()

    def _actor_group(self) -> ActorGroup:
        if self._actors is None and self._source.frame is not None:
            connect(self._options.address)
            # Ray Data needs cores too, so it has to finish before the workers reserve them.
            self._blocks = self._source.frame.to_arrow_refs()
        return super()._actor_group()

    def _read(self, actors: ActorGroup) -> None:
        surveys = self._survey(actors)
        encoder, _, n_rows = data.merge_surveys(self._source, surveys)
        summaries: list[RowSummary] = gather(
            self._on_readers(actors, Loader.encode, encoder, self._loss)
        )
        classes, sparse = self._classes(summaries), any(summary.sparse for summary in summaries)
        terms = self._loss, classes, _weight_unit(summaries), sparse
        digest = sum(gather(self._on_readers(actors, Loader.conform, *terms))) % 2**64
        shape = n_rows, encoder.n_features
        if self._digest is None:
            counts = self._column_counts(actors, shape[1]) if sparse else None
            weighted = sum(summary.n_weighted_rows for summary in summaries)
            self.summary = DataSummary(shape, counts, classes, encoder, weighted)
            self._digest = digest
        elif (digest, shape) != (self._digest, self.summary.shape):
            raise ClusterError(
                f"{self._source.name} had to be read again, but it has changed since the fit began"
            )
        self._reading_actors = actors

    def _survey(self, actors: ActorGroup) -> list[data.Survey]:
        """Have each worker parse its share. The surveys come in the order of the rows."""
        actors.nodes()
        source, parts = self._source, self._blocks
        if source.paths:
            parts = data.split(source, sum(actors.sizes) if len(actors.workers) > 1 else 1)
        sizes = [part.size if isinstance(part, data.Part) else 1 for part in parts]
        shares, options = _shared_out(sizes, actors.sizes), replace(source, frame=None)
        found = gather(
            [
                worker.load.remote(Loader.parse, options, [parts[index] for index in share])
                for worker, share in zip(actors.workers, shares, strict=True)
            ]
        )
        rows = [sum(survey.n_rows for survey in surveys) for surveys in found]
        self._rows_read = {index: count for index, count in enumerate(rows) if count}
        by_part = dict(zip(chain(*shares), chain(*found), strict=True))
        return [by_part[index] for index in range(len(parts))]

    def _on_readers(
        self, actors: ActorGroup, step: Callable[..., Any], *arguments: Any
    ) -> list[Ref]:
        shared = [ray.put(argument) for argument in arguments]
        return [actors.workers[index].load.remote(step, *shared) for index in self._rows_read]

    def _classes(self, summaries: Sequence[RowSummary]) -> Array | None:
        labels = [summary.labels for summary in summaries if summary.labels is not None]
        return checked_classes(self._loss, np.unique(np.concatenate(labels))) if labels else None

    def _column_counts(self, actors: ActorGroup, n_features: int) -> Array:
        counts, refs = (
            np.zeros(n_features, np.int64),
            self._on_readers(actors, Loader.column_counts),
        )
        while refs:  # one at a time, since each is as long as the model
            counts += gather([refs.pop()])[0]
        return counts

    def _make_shards(self, actors: ActorGroup, features: FeatureOrder, task: Task) -> list[Ref]:
        if self._reading_actors is not actors:
            self._read(actors)
        self._reading_actors = None
        first_rows = accumulate(self._rows_read.values(), initial=0)
        dealt = [
            actors.workers[index]
            .load.options(num_returns=len(actors.workers) + 1)
            .remote(Loader.deal, index, actors.sizes, first_row, task.settings.seed)
            for index, first_row in zip(self._rows_read, first_rows, strict=False)
        ]
        layout = ray.put(features), ray.put(task.penalty), len(actors.workers) > 1
        return [
            worker.load.remote(Loader.assemble, *layout, *(blocks[index] for blocks in dealt))
            for index, worker in enumerate(actors.workers)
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


def _weight_unit(summaries: Sequence[RowSummary]) -> float | None:
    ranges = [summary.weight_range for summary in summaries if summary.weight_range]
    if 0 < len(ranges) < len(summaries):
        raise InputError("some of the files have sample weights and some have none")
    return weight_unit(np.min(ranges), np.max(ranges)) if ranges else None

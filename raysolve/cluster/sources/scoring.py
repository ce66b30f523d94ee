"""Validating, evaluating and predicting on the workers."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
import ray

from raysolve import data
from raysolve.cluster.calls import Actor, Ref, gather
from raysolve.cluster.loading.share import Score, Share
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.cluster.sources.encoded import EncodedSource
from raysolve.cluster.sources.shared import SharedSource, require_ray_data
from raysolve.cluster.supervisor import Supervisor
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.model.metrics import Evaluation, Pairs, Tally
from raysolve.model.prediction_folder import PredictionFolder
from raysolve.model.predictor import Columns, Predictor
from raysolve.model.scoring import Scorer


class RemoteValidation:
    """Held-out rows that stay with the workers that read them."""

    def __init__(self, rows: EncodedSource) -> None:
        self._rows, self._supervisor = rows, rows.shared.supervisor
        self._supervisor.run(rows.actors)
        self.metric, self.repairs = rows.terms.loss.metric, rows.repairs

    def evaluate(self, coef: Array, intercept: Any) -> Evaluation:
        def attempt() -> Evaluation:
            self._rows.actors()
            return _scored(self._rows.shared, Share.validate, coef, intercept)[0]

        return self._supervisor.run(attempt)


class _Answer(NamedTuple):
    """Of one part."""

    worker: Actor
    value: Ref  # a table, or the name of a file
    report: Ref


class RayScorer(Scorer):
    def __init__(
        self, predictor: Predictor, source: data.Source, request: Request, options: ClusterOptions
    ) -> None:
        super().__init__(predictor, source)
        self._request, self._options = request, options

    def evaluate(self) -> Evaluation:
        with self._shared() as shared:
            score = lambda: _scored(shared, Share.evaluate, self._predictor)  # noqa: E731
            evaluation, self.repairs = shared.supervisor.run(score)
        return evaluation

    def collect(self, columns: Columns) -> Any:
        """A Ray dataset, whose blocks lie where they were made."""
        import ray.data

        if not (tables := self._predict(columns, None)):
            raise InputError(f"{self.source.name} has no rows")
        dataset = ray.data.from_arrow_refs(tables)
        dataset.context.execution_options.preserve_order = True
        return dataset

    def _write_parts(self, columns: Columns, folder: PredictionFolder) -> list[str | None]:
        return gather(self._predict(columns, folder))

    def _predict(self, columns: Columns, folder: PredictionFolder | None) -> list[Ref]:
        """The values of the parts that have rows. After a loss, the survivors' work stands."""
        answers: dict[tuple[int, int], _Answer] = {}

        def attempt() -> list[Ref]:
            workers = shared.actors().workers
            arguments = ray.put(self._predictor), columns, folder
            keys = [(shared.key, index) for index in range(len(shared.parts))]
            for index, key in enumerate(keys):
                if key not in answers or answers[key].worker not in workers:
                    worker = shared.readers[index]
                    refs = shared.submit(worker, Share.predict, index, *arguments, n=2)
                    answers[key] = _Answer(worker, *refs)
            with shared.reading():
                reports = gather([answers[key].report for key in keys], settle=True)
            self.repairs = data.Repairs.total(repairs for _, repairs in reports)
            return [answers[key].value for key, (has, _) in zip(keys, reports, strict=True) if has]

        with self._shared() as shared:
            if folder is None:
                shared.supervisor.preparations.append(require_ray_data)
            return shared.supervisor.run(attempt)

    @contextmanager
    def _shared(self) -> Iterator[SharedSource]:
        with closing(Supervisor(self._request, self._options, fits=False)) as supervisor:
            yield SharedSource(supervisor, self.source, self._predictor.encoder)


def _scored(
    shared: SharedSource, step: Callable[..., Score], *arguments: Any
) -> tuple[Evaluation, data.Repairs]:
    scores: list[Score] = shared.each(step, *arguments)
    tally = sum((score.tally for score in scores), Tally())
    if not tally.n_rows:
        raise InputError(f"{shared.source.name} has no rows")
    margins = np.concatenate([score.margins for score in scores])
    evaluation = tally.evaluation(_ranked_pairs(shared, margins) if margins.size else ())
    return evaluation, data.Repairs.total(each.repairs for each in scores)


def _ranked_pairs(shared: SharedSource, sample: Array) -> list[Pairs]:
    """The exact AUC by a sample sort: each worker ranks one range of everybody's margins."""
    workers = shared.actors().workers
    edges = np.quantile(sample, np.arange(1, len(workers)) / len(workers))
    cuts = (shared.submit(w, Share.cut_ranking, edges, n=len(workers) + 1) for w in workers)
    ranges = zip(workers, zip(*cuts, strict=True), strict=False)
    return gather([shared.submit(worker, Share.count_pairs, *pieces) for worker, pieces in ranges])

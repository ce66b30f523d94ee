"""Fits on files and Ray datasets."""

import ray

from raysolve import data
from raysolve.cluster.calls import Ref, gather
from raysolve.cluster.executor import RayExecutor
from raysolve.cluster.loading.share import Share
from raysolve.cluster.loading.trade import Deal
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.cluster.sources.encoded import EncodedSource
from raysolve.cluster.sources.shared import SharedSource
from raysolve.engine.task import Task
from raysolve.losses import Loss
from raysolve.shards.feature_order import FeatureOrder


class SourceExecutor(RayExecutor):
    """`load` comes first."""

    def __init__(
        self,
        source: data.Source,
        loss: Loss,
        holdout: data.Holdout | None,
        request: Request,
        options: ClusterOptions,
    ) -> None:
        super().__init__(request, options)
        self.rows = EncodedSource(SharedSource(self.supervisor, source), loss, holdout)

    def load(self) -> None:
        actors = self.supervisor.run(self.rows.actors)
        self.summary = self.rows.summary
        self._expect_rows(self.summary.shape[0])
        if len(actors.workers) > self.summary.shape[0]:
            self.supervisor.regroup()

    def digest(self) -> int:
        return self.rows.digest

    def close(self) -> None:
        self.rows.shared.forget()
        super().close()

    def _make_shards(self, features: FeatureOrder, task: Task) -> list[Ref]:
        """The workers trade in waves, so that few rows are ever on their way."""
        actors, submit = self.rows.actors(), self.rows.shared.submit
        workers = dealers = actors.workers
        terms = actors.sizes, task.settings.seed, self.rows.terms.constant
        deal, first_rows = ray.put(Deal(features, task.penalty, *terms)), self.rows.first_rows
        pending = [submit(w, Share.begin_trade, deal, k, first_rows) for k, w in enumerate(workers)]
        while dealers:
            waves = (submit(dealer, Share.deal, n=len(workers) + 1) for dealer in dealers)
            *hands, more = zip(*waves, strict=True)
            gather(pending)
            pending = [
                submit(w, Share.receive, *own) for w, own in zip(workers, hands, strict=True)
            ]
            dealers = [dealer for dealer, has in zip(dealers, gather(more), strict=True) if has]
        del hands, deal
        gather(pending)
        shards, counts = zip(*(submit(w, Share.end_trade, n=2) for w in workers), strict=True)
        gather(counts)  # a reference says nothing of whether its shard was made
        return list(shards)

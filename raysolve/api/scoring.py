"""Choosing where a model predicts and evaluates."""

from typing import Any

from raysolve import data
from raysolve.api.inputs import checked_cluster
from raysolve.api.options import CoreOptions, checked
from raysolve.cluster.options import Request
from raysolve.errors import InputError
from raysolve.model.predictor import Predictor
from raysolve.model.scoring import LocalScorer, Scorer


def create_scorer(
    predictor: Predictor, source: data.Source, n_threads: Any, n_workers: Any, cluster: Any
) -> Scorer:
    cores = checked(CoreOptions, {"n_threads": n_threads, "n_workers": n_workers})
    cluster = checked_cluster(cluster, n_workers)
    if cores.n_workers is None:
        return LocalScorer(predictor, source, cores.n_threads)
    if predictor.offsets is not None:
        raise InputError(
            "workers read their own rows, so their offset must be a column, or one number for all"
        )
    from raysolve.cluster.sources.scoring import RayScorer  # it imports Ray

    return RayScorer(predictor, source, Request.of(cores.n_workers, cores.n_threads), cluster)


def register() -> None:
    """Let a `Result`, which lies below the cluster, score on workers."""
    Scorer.create = create_scorer

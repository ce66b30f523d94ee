"""From the caller's description of a problem to the engine's."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from raysolve.api.inputs import checked_init, open_executor
from raysolve.api.options import FitOptions
from raysolve.api.penalty import checked_penalty
from raysolve.engine.executor import Executor
from raysolve.engine.task import Task
from raysolve.shards.feature_order import FeatureOrder, order_features
from raysolve.solvers.choice import usable_solvers
from raysolve.threads import Threads


class PlannedFit(NamedTuple):
    executor: Executor
    features: FeatureOrder
    task: Task


@contextmanager
def open_fit(X: Any, y: Any, options: FitOptions, n_shards: int = 1) -> Iterator[PlannedFit]:
    """Yield a fit that is ready to launch. Its threads and workers end with the block.

    Without workers, `n_shards` shards take turns in this process, as workers would.
    """
    weights, cores = options.model.sample_weight, options.cores
    with open_executor(
        X, y, weights, options.loss, cores.n_threads, cores.n_workers, cores.cluster, n_shards
    ) as (executor, threads):
        yield plan_fit(executor, threads, options, n_shards)


def plan_fit(
    executor: Executor, threads: Threads, options: FitOptions, n_shards: int = 1
) -> PlannedFit:
    """Refuse what cannot work, and renumber the rest."""
    summary, loss, settings = executor.summary, options.loss, options.settings
    penalty = checked_penalty(options.penalty, *summary.shape)
    n_workers = options.cores.n_workers
    usable_solvers(loss, penalty, settings, n_workers if isinstance(n_workers, int) else n_shards)
    classes = summary.classes
    outputs = len(classes) if classes is not None and loss.targets == "classes" else 1
    features = order_features(summary.column_counts, summary.shape, penalty, threads)
    init, fit_intercept = options.start.init, options.model.fit_intercept
    if init is not None:
        init = features.to_params(*checked_init(init, summary.shape[1], outputs))
    penalty = features.renumbered(penalty)
    task = Task(loss, penalty, fit_intercept, features.n_slots, outputs, settings, init)
    return PlannedFit(executor, features, task)

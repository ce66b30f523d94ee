"""From the caller's description of a problem to the engine's."""

from typing import Any

from raysolve import checks
from raysolve.api.inputs import checked_init
from raysolve.engine.executor import DataSummary
from raysolve.engine.task import Task
from raysolve.losses import Loss
from raysolve.problem.penalty import Penalty
from raysolve.shards.feature_order import FeatureOrder, order_features
from raysolve.solvers.choice import usable_solvers
from raysolve.solvers.settings import Settings
from raysolve.threads import Threads


def plan_task(
    summary: DataSummary,
    loss: Loss,
    penalty: Penalty,
    settings: Settings,
    fit_intercept: Any,
    init: Any,
    n_workers: Any,
    threads: Threads,
) -> tuple[FeatureOrder, Task]:
    """Refuse what cannot work, and renumber the rest."""
    usable_solvers(loss, penalty, settings, 1 if n_workers in (None, "auto") else n_workers)
    fit_intercept = checks.flag("fit_intercept", fit_intercept)
    classes = summary.classes
    outputs = len(classes) if classes is not None and loss.targets == "classes" else 1
    features = order_features(summary.column_counts, summary.shape, penalty, threads)
    if init is not None:
        init = features.to_params(*checked_init(init, summary.shape[1], outputs))
    penalty = features.renumbered(penalty)
    return features, Task(loss, penalty, fit_intercept, features.n_slots, outputs, settings, init)

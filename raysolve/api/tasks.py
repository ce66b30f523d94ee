"""From the caller's description of a problem to the engine's."""

from typing import Any

from raysolve.api.inputs import checked_init
from raysolve.engine.executor import DataSummary
from raysolve.engine.task import Task
from raysolve.problem import checks
from raysolve.problem.columns import Columns, order_columns
from raysolve.problem.losses import Loss
from raysolve.problem.penalty import Penalty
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
) -> tuple[Columns, Task]:
    """Refuse what cannot work, and renumber the rest."""
    usable_solvers(loss, penalty, settings, 1 if n_workers in (None, "auto") else n_workers)
    fit_intercept = checks.flag("fit_intercept", fit_intercept)
    classes = summary.classes
    outputs = len(classes) if classes is not None and loss.targets == "classes" else 1
    columns = order_columns(summary.column_counts, summary.shape, penalty, threads)
    if init is not None:
        init = columns.to_params(*checked_init(init, summary.shape[1], outputs))
    penalty = columns.renumbered(penalty)
    return columns, Task(loss, penalty, fit_intercept, columns.n_slots, outputs, settings, init)

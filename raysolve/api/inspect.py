"""`raysolve.inspect`"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from raysolve import checks
from raysolve.api.inputs import with_label_limit
from raysolve.api.options import checked_fit_options
from raysolve.api.penalty import PenaltyOptions
from raysolve.api.planning import open_fit
from raysolve.data.source import MAX_LABEL_LENGTH
from raysolve.engine.executor import LocalExecutor
from raysolve.losses.targets import MAX_CLASSES
from raysolve.options import declared
from raysolve.shards.columns.centring import centre_columns
from raysolve.shards.objective import Objective
from raysolve.shards.statistics import gather_statistics
from raysolve.shards.worker import Worker
from raysolve.solvers.auto import first_choice
from raysolve.solvers.choice import usable_solvers
from raysolve.solvers.memory import state as memory_state
from raysolve.solvers.memory.theory import Theory


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """What `inspect` finds.

    Attributes
    ----------
    n_samples, n_features, n_entries, density
        The shape of X, its stored entries, and their share of all its cells.
    shortest_row, mean_row, longest_row
        Entries in a row. The more they differ, the larger the overlap that threads will have.
    smoothness
        L, the largest Lipschitz constant of one row's gradient, with the L2 penalty.
    condition_number
        L over the L2 penalty; None without one.
    sparsity
        Delta, the share of rows that hold the commonest feature or group; 1 with an intercept.
    overlap_limit
        Up to this overlap the theorems promise a linear speedup, apart from constant factors.
    theory_steps
        By method, the step that the theorems allow at an overlap of ``n_threads - 1``.
    solver, reason, n_threads
        What `solve` would start with, and why.
    columns
        Of a table: the `name`, `kind` and `width` in features of each column or cross.
    """

    n_samples: int
    n_features: int
    n_entries: int
    density: float
    shortest_row: int
    mean_row: float
    longest_row: int
    smoothness: float
    condition_number: float | None
    sparsity: float
    overlap_limit: float
    theory_steps: dict[str, float]
    solver: str
    reason: str
    n_threads: int
    columns: tuple[dict[str, Any], ...] = ()


def inspect(
    X: Any,
    y: ArrayLike | None = None,
    *,
    loss: str = "logistic",
    loss_power: float | None = None,
    quantile: float | None = None,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    max_classes: int = MAX_CLASSES,
    max_label_length: int = MAX_LABEL_LENGTH,
    n_threads: int | None = None,
    **penalty: Any,
) -> Inspection:
    """Describe a problem without solving it. The arguments are those of `solve`."""
    arguments = {**locals(), **penalty, "seed": 0}
    for name in penalty:
        checks.choice("argument of inspect", name, declared(PenaltyOptions))
    options = checked_fit_options(arguments)
    X = with_label_limit(X, y, options.model.max_label_length)
    chosen_loss = replace(options.loss, width=1.0) if options.loss.has_width else options.loss
    with open_fit(X, y, options._replace(loss=chosen_loss)) as (executor, features, task):
        assert isinstance(executor, LocalExecutor)
        summary = executor.summary
        team = executor.team(features, task)
        if task.fit_intercept:
            centre_columns(team)
        stats = gather_statistics(
            team, chosen_loss, task.n_slots, task.outputs, task.penalty.scales
        )
        objective = Objective(team, stats, chosen_loss, task.penalty, task.fit_intercept)
        usable = usable_solvers(chosen_loss, task.penalty, task.settings, 1)
        choice = first_choice(objective, usable, task.penalty.project(objective.empty_model()))
        team.tell(memory_state.reset)
        theory = Theory.of(
            objective,
            memory_state.mean_and_largest_smoothness(objective, objective.intercept_square)[1],
        )
        (lengths,) = team.each(_row_lengths)

    overlap = stats.n_threads - 1
    return Inspection(
        n_samples=summary.shape[0],
        n_features=summary.shape[1],
        n_entries=stats.n_entries,
        density=stats.n_entries / summary.shape[0] / summary.shape[1],
        shortest_row=int(lengths.min()),
        mean_row=float(lengths.mean()),
        longest_row=int(lengths.max()),
        smoothness=theory.smoothness,
        condition_number=theory.condition if theory.strong_convexity else None,
        sparsity=theory.sparsity,
        overlap_limit=theory.overlap_limit,
        theory_steps={
            "asaga": theory.saga_step(overlap),
            "kromagnon": theory.svrg_step(overlap),
            "hogwild": theory.sgd_step(overlap),
        },
        solver=choice.solver,
        reason=choice.reason,
        n_threads=stats.n_threads,
        columns=tuple(each._asdict() for each in summary.reader.column_widths()),
    )


def _row_lengths(worker: Worker) -> np.ndarray:
    return np.diff(worker.rows.starts)

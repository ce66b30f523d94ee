"""`raysolve.path`"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from raysolve import checks
from raysolve.api.options import ValidationOptions, checked, checked_fit_options
from raysolve.api.session import Monitoring, Session
from raysolve.api.validation import open_validated_fit
from raysolve.cluster.options import ClusterOptions
from raysolve.data.source import MAX_LABEL_LENGTH
from raysolve.engine.executor import Executor
from raysolve.engine.task import Task, finish
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses.targets import MAX_CLASSES
from raysolve.model.result import Result
from raysolve.options import declared
from raysolve.problem.penalty import Penalty, column
from raysolve.shards.feature_order import FeatureOrder
from raysolve.solvers.settings import Settings
from raysolve.tracking.records import EpochRecord

# No ridge penalty zeroes everything, so its path starts where this much L1 would, as in glmnet.
_RIDGE_L1_RATIO = 1e-3
_MISSES = 3  # in a row, after which the solver is no longer asked to solve ahead


@dataclass(frozen=True, eq=False)
class RegularizationPath(Sequence[Result]):
    """A sequence of results, one for each of `strengths`, from the strongest penalty down."""

    strengths: Array
    results: tuple[Result, ...]

    @property
    def coefs(self) -> Array:
        """The coefficients, with a row for each strength."""
        return np.stack([result.coef for result in self.results])

    @property
    def intercepts(self) -> Array:
        return np.array([result.intercept for result in self.results])

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...

    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        return self.results[index]


def path(
    X: Any,
    y: ArrayLike | None = None,
    *,
    loss: str = "logistic",
    loss_width: float | None = None,
    loss_power: float | None = None,
    quantile: float | None = None,
    strengths: ArrayLike | None = None,
    n_strengths: int = 30,
    min_ratio: float | None = None,
    l1_ratio: float | None = None,
    l2: float = 0.0,
    penalty_weights: ArrayLike | None = None,
    standardize: bool = False,
    groups: ArrayLike | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    fit_intercept: bool = True,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    max_classes: int = MAX_CLASSES,
    max_label_length: int = MAX_LABEL_LENGTH,
    n_threads: int | None = None,
    n_workers: int | str | None = None,
    cluster: ClusterOptions | None = None,
    validation: Any = None,
    validation_fraction: float | None = None,
    callback: Callable[[EpochRecord], object] | None = None,
    **settings: Any,
) -> RegularizationPath:
    """Fit a sequence of ever weaker penalties, each starting from the last one's solution.

    At strength ``s``, ``l1 = s * l1_ratio``. The rest, ``s * (1 - l1_ratio)``, is the
    `group_penalty` if there are groups, and otherwise is added to `l2`.

    Parameters
    ----------
    strengths : array, optional
        They are fitted and returned in falling order. By default `n_strengths` of them are
        spaced geometrically, from the smallest that zeroes every penalised coefficient down to
        `min_ratio` times that.
    min_ratio : float, optional
        By default 0.001, or 0.01 with more features than rows.
    l1_ratio : float, optional
        By default 1, or 0 with groups.
    l2 : float
        A fixed L2 penalty at every strength.
    **settings
        `solver`, `tol`, `max_epochs`, `seed` and the method settings.

    The other arguments are those of `solve`.
    """
    arguments = {**locals(), **settings}
    for name in settings:
        checks.choice("argument of path", name, declared(Settings))
    ratio = float(groups is None) if l1_ratio is None else checks.number("l1_ratio", l1_ratio)
    if ratio > 1:
        raise InputError(f"l1_ratio must be from 0 to 1, but it is {ratio}")
    l2, n_strengths = checks.number("l2", l2), checks.count("n_strengths", n_strengths)
    if min_ratio is not None and not checks.number("min_ratio", min_ratio, positive=True) < 1:
        raise InputError(f"min_ratio must be below 1, but it is {min_ratio}")
    grid = None if strengths is None else _checked_strengths(strengths)

    grouped = groups is not None and ratio < 1

    def at(strength: float) -> tuple[float, float, float]:
        """`l1`, `l2` and `group_penalty`."""
        rest = strength * (1 - ratio)
        return (strength * ratio, l2, rest) if grouped else (strength * ratio, l2 + rest, 0.0)

    arguments["l1"], arguments["l2"], arguments["group_penalty"] = at(1.0)
    options, asked = checked_fit_options(arguments), checked(ValidationOptions, arguments)
    with open_validated_fit(X, y, options, asked, settings.get("seed")) as (fit, held_out):
        (executor, features, task), summary = fit, fit.executor.summary
        if grid is None:
            largest = _zeroing_strength(executor, features, task)
            smallest = min_ratio or (1e-2 if summary.shape[1] > summary.shape[0] else 1e-3)
            grid = largest * np.geomspace(1, smallest, n_strengths)
        terms = np.array([at(strength) for strength in grid.tolist()])
        results: list[Result] = []
        misses = 0
        while len(results) < len(grid):
            lasso, ridge, group = terms[len(results)].tolist()
            penalty = replace(task.penalty, l1=lasso, l2=ridge, group_strength=group)
            monitoring = Monitoring(time.perf_counter(), callback=callback, validation=held_out)
            session = Session(executor, features, replace(task, penalty=penalty), monitoring)
            results.append(session.fit())
            ahead = terms[len(results) :, :2]
            if results[-1].converged and len(ahead) and misses < _MISSES:
                epochs = session.run.solve_ahead(ahead)
                results += map(session.result_ahead, epochs, ahead.tolist())
                misses = 0 if epochs else misses + 1
            last = results[-1]
            coef = last.coef.reshape(last.n_features, -1)
            init = features.to_params(coef, np.atleast_1d(last.intercept))
            task = replace(task, init=init, continues=True)
            if task.loss.width is None:
                task = replace(task, loss=replace(task.loss, width=last.settings["loss_width"]))
    return RegularizationPath(grid, tuple(results))


def _checked_strengths(strengths: ArrayLike) -> Array:
    grid = checks.finite("strengths", checks.floats("strengths", strengths))
    if grid.ndim != 1 or not grid.size or grid.min() <= 0:
        raise InputError("strengths must be a list of positive numbers")
    return -np.sort(-grid)


def _zeroing_strength(executor: Executor, features: FeatureOrder, task: Task) -> float:
    """The smallest multiple of the task's L1 and group penalties that zeroes all they apply to."""
    unit = task.penalty
    if (unit.low > 0).any() or (unit.high < 0).any():
        raise InputError("no penalty zeroes coefficients whose bounds exclude zero; give strengths")
    l1 = unit.l1 or (0.0 if unit.group_strength else _RIDGE_L1_RATIO)
    thresholds = column(unit.weights, task.n_slots, 0.0) * l1 + unit.group_strength
    free = thresholds[:, 0] == 0
    held = Penalty(low=np.where(free, unit.low, 0.0), high=np.where(free, unit.high, 0.0))
    exact = Settings(solver="newton", tol=1e-10, seed=task.settings.seed)
    null_fit = replace(task, penalty=held, settings=exact, reports_gradient=True)
    state, _ = finish(executor.launch(features, null_fit, None))
    assert state.gradient is not None
    gradient = np.where(free[:, None], 0.0, state.gradient)
    low, high = np.where(unit.low < 0, -np.inf, 0.0), np.where(unit.high > 0, np.inf, 0.0)
    # Zero is optimal just when the gradient there is a feasible dual point without scaling.
    weak = 1e-6 * float(
        (np.abs(unit.per_scale(gradient)[~free]) / thresholds[~free]).max(initial=0)
    )
    cone = replace(unit, l1=weak * l1, l2=0.0, low=low, high=high)
    scale = replace(cone, group_strength=weak * unit.group_strength).dual_scale(gradient)
    return weak / scale * (1 + 1e-8) if weak else 1.0

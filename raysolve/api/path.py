"""`raysolve.path`"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from raysolve import checks
from raysolve.api.options import PathName, ValidationOptions, checked, checked_fit_options
from raysolve.api.planning import PlannedFit
from raysolve.api.session import Monitoring, Session
from raysolve.api.validation import Validation, open_validated_fit
from raysolve.cluster.options import ClusterOptions
from raysolve.data.source import MAX_LABEL_LENGTH
from raysolve.engine.executor import Executor
from raysolve.engine.task import Task, finish
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses.targets import MAX_CLASSES
from raysolve.model.path.result import RegularizationPath
from raysolve.model.result import Result
from raysolve.options import declared, option
from raysolve.problem.penalty import Penalty, column
from raysolve.shards.feature_order import FeatureOrder
from raysolve.solvers.settings import Settings
from raysolve.tracking.folder import checked_folder
from raysolve.tracking.records import EpochRecord

if TYPE_CHECKING:
    from raysolve.model.path.log import PathLog

# No ridge penalty zeroes everything, so its path starts where this much L1 would, as in glmnet.
_RIDGE_L1_RATIO = 1e-3
_MISSES = 3  # in a row, after which the solver is no longer asked to solve ahead


def _checked_strengths(name: str, strengths: ArrayLike) -> Array:
    grid = checks.finite(name, checks.floats(name, strengths))
    if grid.ndim != 1 or not grid.size or grid.min() <= 0:
        raise InputError(f"{name} must be a list of positive numbers")
    return -np.sort(-grid)


@dataclass(frozen=True, eq=False)
class PathOptions:
    strengths: Array | None = option(
        None, "numbers", _checked_strengths, "The strengths to fit. By default a geometric series."
    )
    n_strengths: int = option(30, "count", checks.count, "How many strengths that series has.")
    min_ratio: float | None = option(
        None, "number", checks.positive, "Its last over its first: 0.001, or 0.01 on wide data."
    )
    l1_ratio: float | None = option(
        None, "number", checks.number, "L1's share of a strength. By default 1, or 0 with groups."
    )

    def __post_init__(self) -> None:
        if (self.l1_ratio or 0) > 1:
            raise InputError(f"l1_ratio must be from 0 to 1, but it is {self.l1_ratio}")
        if (self.min_ratio or 0) >= 1:
            raise InputError(f"min_ratio must be below 1, but it is {self.min_ratio}")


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
    log_dir: PathName | None = None,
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
    log_dir : path or URI, optional
        Where to write the coefficients, the scores and each fit for TensorBoard.
    **settings
        `solver`, `tol`, `max_epochs`, `seed` and the method settings.

    The other arguments are those of `solve`.
    """
    arguments = {**locals(), **settings}
    for name in settings:
        checks.choice("argument of path", name, declared(Settings))
    folder = None if log_dir is None else checked_folder(log_dir)
    with open_path(X, y, arguments) as session, path_log(folder, session.strengths) as log:
        found = session.fit(log=log)
        if log:
            log.finish(found)
    return found


@contextmanager
def open_path(X: Any, y: Any, arguments: Mapping[str, Any]) -> Iterator["PathSession"]:
    """A path that is ready to run, from the arguments of `path`."""
    asked, l2 = checked(PathOptions, arguments), checks.number("l2", arguments.get("l2", 0.0))
    has_groups = arguments.get("groups") is not None
    ratio = float(not has_groups) if asked.l1_ratio is None else asked.l1_ratio

    def at(strength: float) -> dict[str, float]:
        rest = strength * (1 - ratio)
        ridge, group = (0.0, rest) if has_groups else (rest, 0.0)
        return {"l1": strength * ratio, "l2": l2 + ridge, "group_penalty": group}

    options = checked_fit_options({**arguments, **at(1.0)})
    held_out, seed = checked(ValidationOptions, arguments), arguments.get("seed")
    with open_validated_fit(X, y, options, held_out, seed) as (fit, validation):
        if (strengths := asked.strengths) is None:
            n_rows, n_features = fit.executor.summary.shape
            smallest = asked.min_ratio or (1e-2 if n_features > n_rows else 1e-3)
            strengths = _zeroing_strength(*fit) * np.geomspace(1, smallest, asked.n_strengths)
        terms = np.array([list(at(strength).values()) for strength in strengths.tolist()])
        yield PathSession(fit, strengths, terms, validation, arguments.get("callback"))


def path_log(log_dir: Any, strengths: Array) -> AbstractContextManager["PathLog | None"]:
    if log_dir is None:
        return nullcontext()
    from raysolve.model.path.log import PathLog  # loads tensorboardX

    return closing(PathLog(checked_folder(log_dir), strengths))


@dataclass(frozen=True, eq=False)
class PathSession:
    planned: PlannedFit
    strengths: Array
    terms: Array  # `l1`, `l2` and `group_penalty` at each strength
    validation: Validation | None
    callback: Callable[[EpochRecord], object] | None

    def fit(
        self,
        on_result: Callable[[int, Result], object] | None = None,
        log: "PathLog | None" = None,
        internal: bool = False,
    ) -> RegularizationPath:
        """If `internal`, only the end of each fit is scored, and the caller has to warn."""
        results, scored = [], []
        for index, result in enumerate(self._results(internal)):
            results.append(result)
            if self.validation:
                scored.append(self.validation.evaluate(result.coef, result.intercept))
            if log:
                log.add(index, result)
            if on_result:
                on_result(index, result)
        if not scored:
            return RegularizationPath(self.strengths, tuple(results))
        scores = {k: np.array([each.metrics[k] for each in scored]) for k in scored[0].metrics}
        errors = np.array([each.standard_error for each in scored])
        return RegularizationPath(self.strengths, tuple(results), scores, errors)

    def _results(self, internal: bool) -> Iterator[Result]:
        (executor, features, task), done, misses = self.planned, 0, 0
        each_epoch = None if internal else self.validation
        while done < len(self.terms):
            lasso, ridge, group = self.terms[done].tolist()
            penalty = replace(task.penalty, l1=lasso, l2=ridge, group_strength=group)
            monitoring = Monitoring(
                time.perf_counter(),
                callback=self.callback,
                validation=each_epoch,
                internal=internal,
            )
            session = Session(executor, features, replace(task, penalty=penalty), monitoring)
            results = [session.fit(stacklevel=5)]
            ahead = self.terms[done + 1 :, :2]
            if results[-1].converged and len(ahead) and misses < _MISSES:
                epochs = session.run.solve_ahead(ahead)
                results += map(session.result_ahead, epochs, ahead.tolist())
                misses = 0 if epochs else misses + 1
            yield from results
            last, done = results[-1], done + len(results)
            coef = last.coef.reshape(last.n_features, -1)
            init = features.to_params(coef, np.atleast_1d(last.intercept))
            task = replace(task, init=init, continues=True)
            if task.loss.width is None:
                task = replace(task, loss=replace(task.loss, width=last.settings["loss_width"]))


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

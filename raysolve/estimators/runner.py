"""The calls to `solve` and `path` that make up one `fit`, and the one warning at their end."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn import exceptions

from raysolve import errors
from raysolve.api.inputs import ResidentRows, checked_init
from raysolve.api.options import CoreOptions, checked, checked_fit_options
from raysolve.api.path import path
from raysolve.api.planning import open_fit
from raysolve.api.side_by_side import solve_side_by_side
from raysolve.api.solve import solve
from raysolve.data.storage import Location
from raysolve.jit import Array
from raysolve.model.result import Result
from raysolve.tracking.records import EpochRecord

# The words of `solve` that an estimator's user knows by other names.
_REWORDINGS = {"max_epochs": "max_iter", "Set l2 > 0": "Use a penalty, with a finite C"}


class ConvergenceWarning(errors.ConvergenceWarning, exceptions.ConvergenceWarning):
    """A filter on either library's class catches it."""


@dataclass(frozen=True)
class Runner:
    """Solves without warning; see `complaints` and `warn`."""

    settings: dict[str, Any]  # the arguments that every call shares
    log_dir: Location | None

    def solve(self, X: Any, y: Array, *, subfolder: str = "", **problem: Any) -> Result:
        if not self.settings["max_epochs"]:
            return _start_as_result(X, y, self.settings | problem)
        log_dir: Any = self.log_dir and self.log_dir / subfolder
        with _quietly():
            return solve(X, y, log_dir=log_dir, **self.settings | problem)

    @contextmanager
    def loaded(self, X: Any) -> Iterator[Any]:
        """What to pass for `X` in several fits. With workers, its rows are sent to them once."""
        cores = checked(CoreOptions, self.settings)
        if cores.n_workers is None or isinstance(X, ResidentRows):
            yield X
        else:
            with closing(ResidentRows(X, cores.n_threads, cores.n_workers)) as rows:
                yield rows

    def solve_each(self, X: Any, problems: Mapping[str, Mapping[str, Any]]) -> list[Result]:
        """A result for each problem on one matrix. Their keys name their folders of logs."""
        settings = self.settings
        followed = self.log_dir or settings["callback"] or settings["n_workers"]
        if len(problems) > 1 and settings["max_epochs"] and not followed:
            return solve_side_by_side(X, [{**settings, **each} for each in problems.values()])
        several = len(problems) > 1
        with self.loaded(X) if several else nullcontext(X) as rows:
            return [self.solve(rows, subfolder=k * several, **each) for k, each in problems.items()]

    def path(
        self, X: Any, y: Array, strengths: Array, l1_ratio: float, **problem: Any
    ) -> list[Result]:
        """A result for each of `strengths`, in their own order. They may include zero."""
        if not self.settings["max_epochs"]:
            return [self.solve(X, y, **problem)] * len(strengths)
        distinct = np.unique(strengths[strengths > 0])
        arguments, results = self.settings | problem, {}
        with _quietly():
            if distinct.size:
                fits = path(X, y, strengths=distinct, l1_ratio=l1_ratio, **arguments)
                results = dict(zip(fits.strengths, fits, strict=True))
            if not strengths.all():
                results[0.0] = solve(X, y, l2=0.0, **arguments)
        return [results[strength] for strength in strengths]

    def l2_factors(self, X: Any, weights: Array) -> Array:
        """Each feature's factor on L2, from `penalty_weights` and `standardize`."""
        if self.settings["penalty_weights"] is None and not self.settings["standardize"]:
            return np.ones(X.shape[1])
        problem = {"loss": "squared", "l2": 1.0, "sample_weight": weights, "n_workers": None}
        options = checked_fit_options(self.settings | problem | {"max_epochs": 1})
        with open_fit(X, np.zeros(len(weights)), options) as (_, features, task):
            factors = np.ones(X.shape[1])  # an unused feature's makes no difference
            factors[features.order] = task.penalty.l2_by_slot(task.n_slots)[1:, 0]
            return factors

    def zeroing_l1(self, X: Any, y: Array, **problem: Any) -> float:
        """The smallest L1 penalty that zeroes every coefficient."""
        with _quietly():
            return float(path(X, y, n_strengths=1, **self.settings | problem).strengths[0])


def _start_as_result(X: Any, y: Array, arguments: dict[str, Any]) -> Result:
    """The fit of no epochs, which `solve` refuses."""
    options = checked_fit_options(arguments | {"max_epochs": 1})
    several = options.loss.targets == "classes"
    outputs = len(np.unique(y)) if several else 1
    coef, intercept = np.zeros((X.shape[1], outputs)), np.zeros(outputs)
    if options.start.init is not None:
        coef, intercept = checked_init(options.start.init, X.shape[1], outputs)
    intercept = np.nan_to_num(intercept) * options.model.fit_intercept
    return Result(
        coef=coef.copy() if several else coef[:, 0].copy(),
        intercept=intercept if several else float(intercept[0]),
        classes=None,
        objective=np.nan,
        gap=None,
        converged=False,
        message="The fit did not converge: max_epochs=0 leaves the model at its start.",
        history=[],
        n_samples=len(y),
        settings={"loss": options.loss.name, "solver": options.settings.solver},
    )


@contextmanager
def _quietly() -> Iterator[None]:
    # Filters are shared between threads, so this one matches only the calls above.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=errors.ConvergenceWarning, module=__name__)
        yield


def complaints(results: Iterable[Result]) -> list[str]:
    return [result.message for result in results if not result.converged]


def warn(messages: Sequence[str]) -> None:
    """Warn the caller of `fit`, if there is anything to say."""
    if not messages:
        return
    message = messages[0]
    for ours, theirs in _REWORDINGS.items():
        message = message.replace(ours, theirs)
    if len(messages) > 1:
        message += f" In all, {len(messages)} of this estimator's fits did not converge."
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def print_epoch(record: EpochRecord) -> None:
    gap = "" if record.gap is None else f", gap {record.gap:.2g}"
    line = f"{record.solver} epoch {record.epoch}: objective {record.objective:.10g}{gap}"
    print(line, file=sys.stderr)

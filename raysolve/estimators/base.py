"""What every estimator shares: its settings, its checks of the data, and its margins.

Estimators are dataclasses, which gives each the explicit constructor that scikit-learn reads.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, is_regressor
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted, validate_data

from raysolve import checks
from raysolve.data.matrix import as_matrix
from raysolve.errors import InputError
from raysolve.estimators import arguments
from raysolve.estimators.runner import Runner, print_epoch, warn
from raysolve.jit import Array
from raysolve.model.prediction import margins_of
from raysolve.model.result import Result
from raysolve.solvers.settings import Settings
from raysolve.tracking.folder import checked_folder

_SPARSE_FORMATS = ("csr", "csc", "coo")

Start = tuple[Array, Array]  # coefficients with a row for each output, and intercepts


@dataclass(eq=False, repr=False, kw_only=True)
class LinearModel(BaseEstimator):
    fit_intercept: bool = True
    penalty_weights: ArrayLike | None = None
    standardize: bool = False
    tol: float = Settings.tol
    max_iter: int | None = Settings.max_epochs
    random_state: int | np.random.RandomState | None = None
    solver: str = "auto"
    verbose: int = 0
    n_threads: int | None = None
    n_workers: int | Literal["auto"] | None = None
    log_dir: str | os.PathLike[str] | None = None

    if TYPE_CHECKING:  # or they would be arguments
        coef_: Any = field(init=False)
        intercept_: Any = field(init=False)

    _least_max_iter: ClassVar[int] = 1  # as in the scikit-learn estimator of the same name

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _runner(self) -> Runner:
        max_iter = Settings.max_epochs if self.max_iter is None else self.max_iter
        settings = {
            "fit_intercept": checks.flag("fit_intercept", self.fit_intercept),
            "penalty_weights": self.penalty_weights,
            "standardize": checks.flag("standardize", self.standardize),
            "tol": checks.number("tol", self.tol),
            "max_epochs": checks.count("max_iter", max_iter, least=self._least_max_iter),
            "seed": arguments.checked_seed(self.random_state),
            "solver": arguments.checked_solver(self.solver),
            "callback": print_epoch if self.verbose else None,
            "n_threads": self.n_threads,
            "n_workers": self.n_workers,
        }
        return Runner(settings, None if self.log_dir is None else checked_folder(self.log_dir))

    def _training_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        """Checked data, converted once for however many fits follow."""
        if sp.issparse(y):
            raise InputError("y is sparse; pass y.toarray()")
        if _is_plain(X, y):  # `solve` finds bad values in a pass that it makes anyway
            self.__dict__.pop("feature_names_in_", None)
            self.n_features_in_ = X.shape[1]
        else:
            tags = get_tags(self)
            labels = tags.classifier_tags is not None and tags.classifier_tags.multi_label
            several = tags.target_tags.multi_output or labels
            with arguments.as_input_errors():
                X, y = validate_data(
                    self, X, y, accept_sparse=_SPARSE_FORMATS, multi_output=several
                )
        if is_regressor(self):
            y = checks.finite("y", checks.floats("y", y))
        return as_matrix(X), y, arguments.checked_weights(sample_weight, len(y))

    def _margins(self, X: Any) -> Array:
        """A vector, unless there are several outputs."""
        check_is_fitted(self)
        with arguments.as_input_errors():
            X = validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False)
        coef, intercept = self._weights()
        margins = margins_of(X, coef.T, intercept)
        return margins[:, 0] if len(coef) == 1 else margins

    def _weights(self) -> Start:
        coef = np.atleast_2d(self.coef_.toarray() if sp.issparse(self.coef_) else self.coef_)
        return coef, np.broadcast_to(self.intercept_, len(coef))

    def _fit_targets(
        self,
        runner: Runner,
        X: Any,
        y: Array,
        weights: Array,
        penalties: Sequence[dict[str, Any]],
        starts: Sequence[Any],
        positive: bool = False,
    ) -> list[Result]:
        """Fit each column of `y` by least squares, and store the fits."""
        targets = y.reshape(len(y), -1).T
        common = {
            "loss": "squared",
            "bounds": arguments.sign_bounds(positive),
            "sample_weight": weights,
        }
        problems = {
            f"target-{index}": {"y": target, "init": starts[index], **common, **penalties[index]}
            for index, target in enumerate(targets)
        }
        results = runner.solve_each(X, problems)
        self._keep(results)
        if len(targets) == 1:
            self.coef_ = self.coef_[0]
        if y.ndim == 1 or not self.fit_intercept:
            self.intercept_ = self._lone_intercept()
        return results

    def _keep(self, results: Sequence[Result]) -> None:
        """Store the fits with a row for each output. Subclasses reshape them as they need."""
        self.coef_ = np.vstack([result.coef.T for result in results])
        self.intercept_ = np.hstack([result.intercept for result in results])
        self.n_iter_: Any = max(result.n_epochs for result in results)
        gaps = np.array([result.gap for result in results], dtype=float)  # None turns to NaN
        self.dual_gap_: Any = gaps if len(gaps) > 1 else gaps[0]
        self.solver_ = results[-1].solver

    def _keep_one(self, result: Result) -> None:
        """Store a regression with a single target."""
        self._keep([result])
        self.coef_, self.intercept_ = result.coef, self._lone_intercept()

    def _lone_intercept(self) -> float:
        """A numpy scalar if it was fitted and otherwise Python's zero, as in scikit-learn."""
        return self.intercept_[0] if self.fit_intercept else 0.0


@dataclass(eq=False, repr=False, kw_only=True)
class FixedPenaltyModel(LinearModel):
    """An estimator that is told its penalty, as opposed to choosing it by cross-validation."""

    warm_start: bool = False

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to a dense or sparse matrix, or a numeric dataframe. `X` is never changed."""
        checks.flag("warm_start", self.warm_start)
        warn(self._fit(self._runner(), *self._training_data(X, y, sample_weight)))
        return self

    def _fit(self, runner: Runner, X: Any, y: Array, weights: Array) -> list[str]:
        """Set the fitted attributes, and return a message for each fit that did not converge."""
        raise NotImplementedError

    def _start(self, outputs: int) -> Start | None:
        """The last fit, if it is wanted and has the shape of this one."""
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return None
        coef, intercept = self._weights()
        return (coef, intercept) if coef.shape == (outputs, self.n_features_in_) else None

    def _starts(self, fits: int) -> list[Any]:
        """An `init` for each of several fits with one output each."""
        start = self._start(fits)
        return [None] * fits if start is None else list(zip(*start, strict=True))


def _is_plain(X: Any, y: Any) -> bool:
    """Whether the data needs none of scikit-learn's conversions, which are slow."""
    if not (type(y) is np.ndarray and y.ndim == 1 and y.dtype.kind in "biuf"):
        return False
    usual = type(X) is np.ndarray or (sp.issparse(X) and X.format == "csr")
    shaped = usual and X.ndim == 2 and X.shape[0] == len(y) > 0 and X.shape[1] > 0
    return shaped and X.dtype in (np.float32, np.float64) and bool(np.isfinite(y).all())

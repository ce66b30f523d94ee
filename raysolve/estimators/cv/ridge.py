"""`raysolve.RidgeCV`"""

import logging
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import check_scoring
from threadpoolctl import threadpool_limits

from raysolve import checks
from raysolve.data.matrix import checked_matrix
from raysolve.errors import InputError
from raysolve.estimators import arguments
from raysolve.estimators.base import Start
from raysolve.estimators.cv import scoring
from raysolve.estimators.cv.folds import CrossValidatedModel, Fold, training_rows
from raysolve.estimators.cv.leave_one_out import LeaveOneOut
from raysolve.estimators.cv.scoring import Scorer
from raysolve.estimators.regression import LinearRegressor, Ridge, ridge_penalties
from raysolve.estimators.runner import Runner, complaints, warn
from raysolve.jit import Array
from raysolve.model.prediction import margins_of
from raysolve.threads import Threads

_log = logging.getLogger("raysolve")

# With more rows and more features than this, leave-one-out needs gigabytes, and folds stand in.
_LARGEST_EXACT, _FOLDS = 5000, 10


@dataclass(eq=False, repr=False)
class RidgeCV(MultiOutputMixin, LinearRegressor, CrossValidatedModel):
    """`Ridge`, with `alpha` chosen by cross-validation, which by default is leave-one-out.

    Parameters
    ----------
    alphas : array
    scoring : str or callable, optional
        By default the mean squared error, negated, or R^2 if there is a `cv`.
    cv : int, splitter or list of (train, test), optional
    gcv_mode : "auto", "svd" or "eigen", optional
        With over 5,000 rows and over 5,000 features, ten folds stand in for leave-one-out.
        "svd" and "eigen" both insist on the real thing.
    store_cv_results : bool
    alpha_per_target : bool
        This and `store_cv_results` need ``cv=None``.
    log_dir : path, optional
        Where the refit is logged.

    The other arguments are those of `LogisticRegression`, except `warm_start`.

    Attributes
    ----------
    alpha_, best_score_ : float, or ndarray with `alpha_per_target`
    cv_results_ : ndarray of shape (n_rows, n_alphas) or (n_rows, n_targets, n_alphas)
        Each row's weighted squared error when it is left out, or with `scoring` its prediction.
    """

    alphas: ArrayLike = (0.1, 1.0, 10.0)
    _: KW_ONLY
    scoring: str | Scorer | None = None
    cv: Any = None
    gcv_mode: str | None = None
    store_cv_results: bool = False
    alpha_per_target: bool = False

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Choose the penalty, and fit. `groups` goes to the splitter, such as `GroupKFold`."""
        runner, alphas = self._runner(), self._checked_alphas()
        if self.cv is None and (groups is not None or params):
            raise InputError(f"fit got {sorted(params) or 'groups'}, but there is no cv to take it")
        with arguments.as_input_errors():
            scorer = check_scoring(self, self.scoring)
        X, y, weights = self._training_data(X, y, sample_weight)
        with runner.loaded(X) as rows:
            search = _Search(runner, X, rows, y, weights, sample_weight is not None, alphas)
            if self.cv is None:
                scores = self._left_out_scores(search, None if self.scoring is None else scorer)
            else:
                scores = search.fold_scores(self._folds(X, y, weights, groups, params), scorer)
            best = np.where(np.isnan(scores), -np.inf, scores).argmax(axis=-1)
            penalties = ridge_penalties(alphas[best], search.n_targets, weights.sum())
            results = self._fit_targets(runner, rows, y, weights, penalties, search.starts(best))
        self.alpha_: Any = alphas[best] if best.ndim else float(alphas[best])
        self.best_score_ = np.fmax.reduce(scores, axis=-1)
        warn(complaints(results) + search.complaints)
        return self

    def _checked_alphas(self) -> Array:
        """With the other settings of the search."""
        if self.gcv_mode is not None:
            checks.choice("gcv_mode", self.gcv_mode, ["auto", "svd", "eigen"])
        for name in ("store_cv_results", "alpha_per_target"):
            if checks.flag(name, getattr(self, name)) and self.cv is not None:
                raise InputError(f"{name}=True is for leave-one-out, so it needs cv=None")
        given = enumerate(arguments.listed("alphas", self.alphas))
        return np.array(
            [checks.number(f"alphas[{k}]", each, positive=self.cv is None) for k, each in given]
        )

    def _left_out_scores(self, search: "_Search", scorer: Scorer | None) -> Array:
        """For each alpha, and with `alpha_per_target` in a row for each of several targets."""
        y, weights, roots = search.y, search.weights, np.sqrt(search.weights)
        exact = min(search.X.shape) <= _LARGEST_EXACT or self.gcv_mode in ("svd", "eigen")
        residuals = search.exact_residuals() if exact else search.residuals_in_folds()
        residuals = residuals.reshape(*y.shape, -1)
        apart = self.alpha_per_target and search.n_targets > 1
        if scorer is None:
            results = np.square(residuals, out=residuals)
            scores = -results.mean(axis=0 if apart else tuple(range(y.ndim)))
        else:
            results = y[..., None] - (residuals.T / np.where(roots > 0, roots, np.nan)).T
            counted = weights > 0
            shares = weights[counted] if search.weighted else None

            def scores_of(guesses: Array, truth: Array) -> list[float]:
                each = np.moveaxis(guesses[counted], -1, 0)
                return [scoring.score(scorer, _Echo(), g, truth[counted], shares) for g in each]

            pairs = zip(np.moveaxis(results, 1, 0), y.T, strict=True) if apart else ()
            scores = np.array([scores_of(*pair) for pair in pairs] or scores_of(results, y))
        self.__dict__.pop("cv_results_", None)
        if self.store_cv_results:
            self.cv_results_ = results
        return scores


class _Echo(RegressorMixin, BaseEstimator):
    """A scorer wants a model, where there are only predictions."""

    def predict(self, predictions: Array) -> Array:
        return predictions


@dataclass
class _Search:
    runner: Runner
    X: Any
    rows: Any  # from `Runner.loaded`
    y: Array
    weights: Array
    weighted: bool  # whether the caller gave them
    alphas: Array
    complaints: list[str] = field(default_factory=list)
    _exact: LeaveOneOut | None = None

    @property
    def targets(self) -> Array:
        return self.y.reshape(len(self.y), -1)

    @property
    def n_targets(self) -> int:
        return self.targets.shape[1]

    def exact_residuals(self) -> Array:
        settings, factors = self.runner.settings, self.runner.l2_factors(self.X, self.weights)
        problem = self.X, self.targets, self.weights, factors, settings["fit_intercept"]
        with Threads(1) as thread:
            checked_matrix(self.X, thread)
        with threadpool_limits(settings["n_threads"]) if settings["n_threads"] else nullcontext():
            self._exact = LeaveOneOut(*problem, self.alphas)
        return self._exact.residuals()

    def starts(self, chosen: Array) -> list[Any]:
        """An `init` for each target, at the alphas of these positions."""
        return list(self._exact.coefs(chosen)) if self._exact else [None] * self.n_targets

    def residuals_in_folds(self) -> Array:
        """As `exact_residuals`, but with a tenth of the rows left out at a time."""
        _log.warning(
            "RidgeCV uses %d folds, since leave-one-out is too costly for %d rows of %d features. "
            "Set cv to choose the folds, or gcv_mode='eigen' to insist.",
            _FOLDS,
            *self.X.shape,
        )
        rows = np.flatnonzero(self.weights)
        turns = np.random.default_rng(0).permutation(rows.size) % _FOLDS
        residuals = np.zeros((*self.targets.shape, self.alphas.size))
        for turn in range(min(_FOLDS, rows.size) if rows.size > 1 else 0):
            test = rows[turns == turn]
            X_test, roots = self.X[test], np.sqrt(self.weights[test, None])
            for index, (coef, intercept) in enumerate(self._models(rows[turns != turn])):
                margins = margins_of(X_test, coef.T, intercept)
                residuals[test, :, index] = roots * (self.targets[test] - margins)
        return residuals

    def fold_scores(self, folds: list[Fold], scorer: Scorer) -> Array:
        """For each alpha, the mean over the folds."""
        scores = np.empty((len(folds), self.alphas.size))
        for own, (train, test) in zip(scores, folds, strict=True):
            held_out = self.X[test], self.y[test], self.weights[test] if self.weighted else None
            for index, weights in enumerate(self._models(train)):
                model = Ridge(self.alphas[index])
                model.coef_, model.intercept_ = weights
                own[index] = scoring.score(scorer, model, *held_out)
        return scores.mean(axis=0)

    def _models(self, train: Array) -> Iterator[Start]:
        """For each alpha, fitted on these rows."""
        rows, targets, weights = training_rows(self.rows, self.targets, self.weights, train)
        strengths = self.alphas / weights.sum()
        problem = {"loss": "squared", "sample_weight": weights}
        paths = [self.runner.path(rows, target, strengths, 0.0, **problem) for target in targets.T]
        for results in zip(*paths, strict=True):
            self.complaints += complaints(results)
            yield np.array([r.coef for r in results]), np.array([r.intercept for r in results])

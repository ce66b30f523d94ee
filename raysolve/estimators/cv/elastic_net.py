"""`raysolve.ElasticNetCV` and `raysolve.LassoCV`"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from raysolve import checks
from raysolve.estimators import arguments
from raysolve.estimators.cv.folds import (
    CrossValidatedModel,
    Fold,
    FoldPath,
    by_fold,
    fit_fold_paths,
    training_rows,
)
from raysolve.estimators.regression import LinearRegressor
from raysolve.estimators.runner import Runner, complaints, warn
from raysolve.jit import Array
from raysolve.model.prediction import margins_of

# No L2 penalty zeroes everything, so its grid starts as that of this ratio would, as in `path`.
_RIDGE_L1_RATIO = 1e-3


@dataclass(eq=False, repr=False, kw_only=True)
class SparseLeastSquaresCV(LinearRegressor, CrossValidatedModel):
    alphas: int | ArrayLike = 100
    eps: float = 1e-3
    cv: Any = None
    positive: bool = False
    n_jobs: int | None = None
    copy_X: bool = True
    precompute: Any = "auto"
    selection: str = "cyclic"

    def _ratios(self) -> Array:
        """The L1 ratios to try."""
        raise NotImplementedError

    def _keep_ratio(self, ratio: float) -> None:
        """Store the best one, where there was a choice."""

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
        runner, ratios = self._runner(), self._ratios()
        problem: dict[str, Any] = {
            "loss": "squared",
            "bounds": arguments.sign_bounds(self.positive),
        }
        X, y, weights = self._training_data(X, y, sample_weight)
        folds = self._folds(X, y, weights, groups, params)
        with runner.loaded(X) as rows:
            zeroing_l1 = partial(runner.zeroing_l1, rows, y, sample_weight=weights, **problem)
            grids = self._grids(ratios, zeroing_l1)
            by_ratio = dict(zip(ratios, grids, strict=True))
            trial = partial(_least_squares_trial, runner, X, y, weights, problem, by_ratio)
            trials = fit_fold_paths(trial, rows, folds, ratios, self.n_jobs)
            errors = np.moveaxis(by_fold([trial.scores for trial in trials], len(folds)), 0, -1)
            best = np.unravel_index(errors.mean(axis=-1).argmin(), grids.shape)
            penalty = arguments.elastic_net(float(grids[best]), float(ratios[best[0]]))
            result = runner.solve(rows, y, sample_weight=weights, **problem, **penalty)

        self.alpha_ = grids[best]
        self._keep_ratio(float(ratios[best[0]]))
        self.alphas_ = grids if len(grids) > 1 and isinstance(self.alphas, Integral) else grids[0]
        self.mse_path_ = errors.squeeze()
        self._keep_one(result)
        warn(complaints([result]) + [message for trial in trials for message in trial.complaints])
        return self

    def _grids(self, ratios: Array, zeroing_l1: Callable[[], float]) -> Array:
        """A row of falling alphas for each ratio."""
        if not isinstance(self.alphas, Integral):
            given = arguments.listed("alphas", self.alphas)
            alphas = sorted((checks.number("alphas", alpha) for alpha in given), reverse=True)
            return np.tile(alphas, (len(ratios), 1))
        eps = checks.number("eps", self.eps, positive=True)
        steps = np.geomspace(1, eps, checks.count("alphas", self.alphas))
        return np.outer(zeroing_l1() / np.where(ratios > 0, ratios, _RIDGE_L1_RATIO), steps)


@dataclass(eq=False, repr=False, kw_only=True)
class ElasticNetCV(SparseLeastSquaresCV):
    """`ElasticNet`, with `alpha` and `l1_ratio` chosen by cross-validated squared error.

    Parameters
    ----------
    l1_ratio : float or array
    alphas : int or array
        A count means that many values, spaced geometrically from the smallest that zeroes every
        coefficient down to `eps` times that.
    eps : float
    cv : int, splitter or list of (train, test), optional
        By default five folds.
    n_jobs : int, optional
        How many paths to fit at once, through joblib. With `n_workers` they take turns.
    log_dir : path, optional
        Where the refit is logged.

    The other arguments are those of `ElasticNet`, except `warm_start`.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    alphas_ : ndarray of shape (n_alphas,), or (n_l1_ratios, n_alphas) if each has its own
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds), without axes of length one
    """

    l1_ratio: ArrayLike = 0.5

    def _ratios(self) -> Array:
        given = arguments.listed("l1_ratio", self.l1_ratio)
        return np.array([arguments.checked_ratio("l1_ratio", ratio) for ratio in given])

    def _keep_ratio(self, ratio: float) -> None:
        self.l1_ratio_ = np.float64(ratio)


@dataclass(eq=False, repr=False, kw_only=True)
class LassoCV(SparseLeastSquaresCV):
    """`Lasso`, with `alpha` chosen by cross-validated squared error.

    The arguments are those of `ElasticNetCV`, except `l1_ratio`.

    Attributes
    ----------
    alpha_ : float
    alphas_ : ndarray of shape (n_alphas,)
    mse_path_ : ndarray of shape (n_alphas, n_folds)
    """

    def _ratios(self) -> Array:
        return np.ones(1)


def _least_squares_trial(
    runner: Runner,
    X: Any,
    y: Array,
    weights: Array,
    problem: dict[str, Any],
    grids: dict[float, Array],
    rows: Any,
    fold: Fold,
    l1_ratio: float,
) -> FoldPath:
    train, test = fold
    rows, targets, shares = training_rows(rows, y, weights, train)
    results = runner.path(rows, targets, grids[l1_ratio], l1_ratio, sample_weight=shares, **problem)
    X_test, y_test, shares = X[test], y[test], weights[test] / weights[test].sum()
    coefs = np.column_stack([result.coef for result in results])
    margins = margins_of(X_test, coefs, np.array([result.intercept for result in results]))
    return FoldPath(shares @ (margins - y_test[:, None]) ** 2, complaints(results))

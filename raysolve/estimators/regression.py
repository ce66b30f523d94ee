"""Penalised least squares, and Poisson regression."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators.arguments import checked_ratio, elastic_net, listed, sign_bounds
from raysolve.estimators.base import FixedPenaltyModel, LinearModel
from raysolve.estimators.runner import Runner, complaints
from raysolve.jit import Array
from raysolve.model.result import Result


class LinearRegressor(RegressorMixin, LinearModel):
    def predict(self, X: Any) -> Array:
        """The expected target, with a column for each if there are several."""
        return self._margins(X)


@dataclass(eq=False, repr=False, kw_only=True)
class LeastSquares(MultiOutputMixin, LinearRegressor, FixedPenaltyModel):
    """One independent fit for each column of `y`."""

    positive: bool = False
    copy_X: bool = True

    def _penalties(self, n_targets: int, total_weight: float) -> list[dict[str, Any]]:
        """The penalty's arguments to `solve`, for each target."""
        raise NotImplementedError

    def _fit(self, runner: Runner, X: Any, y: Array, weights: Array) -> list[str]:
        targets = y.reshape(len(y), -1).T
        penalties, starts = self._penalties(len(targets), weights.sum()), self._starts(len(targets))
        common = {"loss": "squared", "bounds": sign_bounds(self.positive), "sample_weight": weights}
        problems = {
            f"target-{index}": {"y": target, "init": starts[index], **common, **penalties[index]}
            for index, target in enumerate(targets)
        }
        results = runner.solve_each(X, problems)
        self._keep(results)
        self.n_iter_ = self._epochs(results)
        if len(targets) == 1:
            self.coef_ = self.coef_[0]
        if y.ndim == 1 or not self.fit_intercept:
            self.intercept_ = self._lone_intercept()
        return complaints(results)

    def _epochs(self, results: Sequence[Result]) -> Any:
        epochs = [result.n_epochs for result in results]
        return epochs if len(epochs) > 1 else epochs[0]


@dataclass(eq=False, repr=False)
class Ridge(LeastSquares):
    """Least squares with an L2 penalty: ``sum_i s_i * (y_i - z_i)^2 + alpha * |w|^2``.

    Parameters
    ----------
    alpha : float, or array with one for each target
    positive : bool
        Keep the coefficients non-negative.
    copy_X
        Accepted for scikit-learn's sake, with no effect: `X` is never changed.

    The other arguments are those of `LogisticRegression`.
    """

    alpha: ArrayLike = 1.0

    def _penalties(self, n_targets: int, total_weight: float) -> list[dict[str, Any]]:
        alphas = [checks.number("alpha", alpha) for alpha in listed("alpha", self.alpha)]
        if len(alphas) not in (1, n_targets):
            raise InputError(f"alpha has {len(alphas)} values, but y has {n_targets} targets")
        return [{"l2": alpha / total_weight} for alpha in np.broadcast_to(alphas, n_targets)]

    def _epochs(self, results: Sequence[Result]) -> Array:
        return np.array([result.n_epochs for result in results])


class SparseLeastSquares(LeastSquares):
    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR array, with a row for each target."""
        return sp.csr_array(np.atleast_2d(self.coef_))


@dataclass(eq=False, repr=False)
class Lasso(SparseLeastSquares):
    """Least squares with an L1 penalty: ``mean (y_i - z_i)^2 / 2 + alpha * |w|_1``.

    Parameters
    ----------
    alpha : float
    positive : bool
        Keep the coefficients non-negative.
    copy_X, precompute, selection
        Accepted for scikit-learn's sake, with no effect.

    The other arguments are those of `LogisticRegression`.
    """

    alpha: float = 1.0
    _: KW_ONLY
    precompute: Any = False
    selection: str = "cyclic"

    def _penalties(self, n_targets: int, total_weight: float) -> list[dict[str, Any]]:
        return [elastic_net(checks.number("alpha", self.alpha), 1.0)] * n_targets


@dataclass(eq=False, repr=False)
class ElasticNet(SparseLeastSquares):
    """Least squares with L1 and L2 penalties.

    It minimises ``mean (y_i - z_i)^2 / 2``, plus
    ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2)``.

    Parameters
    ----------
    alpha, l1_ratio : float

    The other arguments are those of `Lasso`.
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    precompute: Any = False
    selection: str = "cyclic"

    def _penalties(self, n_targets: int, total_weight: float) -> list[dict[str, Any]]:
        alpha = checks.number("alpha", self.alpha)
        return [elastic_net(alpha, checked_ratio("l1_ratio", self.l1_ratio))] * n_targets


@dataclass(eq=False, repr=False)
class GroupLasso(SparseLeastSquares):
    """Least squares that keeps or drops features by the group.

    It minimises ``mean (y_i - z_i)^2 / 2``, plus
    ``alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * sum_g |w_g|_2)``.

    Parameters
    ----------
    alpha : float
    groups : array, optional
        One integer label for each feature. By default each is a group of its own.
    l1_ratio : float
        Above 0, it also drops features within the groups that it keeps.

    The other arguments are those of `Ridge`.
    """

    alpha: float = 1.0
    _: KW_ONLY
    groups: ArrayLike | None = None
    l1_ratio: float = 0.0

    def _penalties(self, n_targets: int, total_weight: float) -> list[dict[str, Any]]:
        alpha, ratio = checks.number("alpha", self.alpha), checked_ratio("l1_ratio", self.l1_ratio)
        if self.groups is None:
            return [elastic_net(alpha, 1.0)] * n_targets
        grouped = {"groups": self.groups, "group_penalty": alpha * (1 - ratio)}
        return [{"l1": alpha * ratio, "l2": 0.0, **grouped}] * n_targets


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressor(LinearRegressor, FixedPenaltyModel):
    """Regression on counts: ``mean (exp(z_i) - y_i * z_i) + alpha / 2 * |w|^2``.

    Parameters
    ----------
    alpha : float

    The other arguments are those of `LogisticRegression`.
    """

    alpha: float = 1.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def predict(self, X: Any) -> Array:
        """The expected count."""
        return np.exp(self._margins(X))

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """D^2, the share of the Poisson deviance that the model explains."""
        return float(d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1))

    def _fit(self, runner: Runner, X: Any, y: Array, weights: Array) -> list[str]:
        l2, [init] = checks.number("alpha", self.alpha), self._starts(1)
        result = runner.solve(X, y, loss="poisson", l2=l2, sample_weight=weights, init=init)
        self._keep_one(result)
        return complaints([result])

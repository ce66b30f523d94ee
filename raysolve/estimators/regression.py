"""Penalised least squares."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators.arguments import checked_ratio, elastic_net, listed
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
        penalties = self._penalties(y[0].size, weights.sum())
        starts = self._starts(len(penalties))
        results = self._fit_targets(runner, X, y, weights, penalties, starts, self.positive)
        self.n_iter_ = self._epochs(results)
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
        return ridge_penalties(self.alpha, n_targets, total_weight)

    def _epochs(self, results: Sequence[Result]) -> Array:
        return np.array([result.n_epochs for result in results])


def ridge_penalties(alpha: Any, n_targets: int, total_weight: float) -> list[dict[str, Any]]:
    alphas = [checks.number("alpha", each) for each in listed("alpha", alpha)]
    if len(alphas) not in (1, n_targets):
        raise InputError(f"alpha has {len(alphas)} values, but y has {n_targets} targets")
    return [{"l2": each / total_weight} for each in np.broadcast_to(alphas, n_targets)]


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

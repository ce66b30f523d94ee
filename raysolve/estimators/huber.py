"""`raysolve.HuberRegressor`: a search over the scale, with one `solve` at each.

Minimised over the coefficients, the objective is a convex function of the scale alone, and the
residuals give its slope. So each solve narrows a bracket, and bounds what is left to gain.
"""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators.base import FixedPenaltyModel
from raysolve.estimators.regression import LinearRegressor
from raysolve.estimators.runner import Runner, complaints
from raysolve.jit import Array
from raysolve.model.prediction import margins_of

_MAX_SOLVES = 60
# The best scale can be zero, where nothing is smooth, so the search closes in on it by steps.
_LARGEST_CUT = 30
_SMALLEST_SCALE = 10 * sys.float_info.epsilon  # scikit-learn's bound
_FAR_OUT = 100  # times the usual residual
_ROUNDING = 100 * sys.float_info.epsilon


@dataclass(frozen=True)
class _Residuals:
    """The loss of fixed coefficients, per unit of weight, as a function of the scale."""

    sizes: Array
    shares: Array  # the weights, summing to one
    epsilon: float

    def loss(self, scale: float) -> float:
        if not scale:
            return float(2 * self.epsilon * (self.shares @ self.sizes))
        clipped = np.minimum(self.sizes / scale, self.epsilon)
        return float(scale + self.shares @ (clipped * (2 * self.sizes - scale * clipped)))

    def usual_loss(self, scale: float) -> float:
        """What it would be if no residual were far out. The scale can be 0 on noisy data too."""
        median = np.quantile(self.sizes, 0.5, weights=self.shares, method="inverted_cdf")
        far_out = _FAR_OUT * max(scale, median)
        return replace(self, sizes=np.minimum(self.sizes, far_out)).loss(scale)

    def slope(self, scale: float) -> float:
        return float(1 - self.shares @ np.minimum(self.sizes / scale, self.epsilon) ** 2)

    def best_scale(self) -> float:
        """Each count of inliers has a scale that zeroes the slope; the least is the true one."""
        order = np.argsort(self.sizes)
        shares, squares = self.shares[order], self.sizes[order] ** 2
        outliers = np.append(np.cumsum(shares[:0:-1])[::-1], 0.0)
        room = 1 - self.epsilon**2 * outliers
        enough = room > _ROUNDING
        return math.sqrt((np.cumsum(shares * squares)[enough] / room[enough]).min())


class _ScaleSearch:
    """Secant steps to a scale that is the best one for its own residuals, inside a bracket."""

    def __init__(self, scale: float) -> None:
        self.scale = scale
        self._low, self._high = 0.0, math.inf
        self._last: tuple[float, float] | None = None

    def lower_bound(self, value: float, slope: float) -> float:
        """The tangent here, at the bracket's far end. No scale exceeds its own objective."""
        far_end = self._low if slope > 0 else min(self._high, value)
        return value + slope * (far_end - self.scale)

    def advance(self, best: float, *, trusted: bool) -> None:
        scale, pull = self.scale, best - self.scale
        if trusted:
            self._low, self._high = (scale, self._high) if pull > 0 else (self._low, scale)
        proposal = best
        if self._last and self._last[0] != scale:
            rate = (pull - self._last[1]) / (scale - self._last[0])
            # A pull that is not fading points to a root far away.
            proposal = scale - pull / rate if rate < 0 else scale * 4.0 ** np.sign(pull)
        proposal = min(max(proposal, scale / _LARGEST_CUT), max(best, scale * _LARGEST_CUT))
        if self._low and math.isfinite(self._high) and not self._low < proposal < self._high:
            proposal = math.sqrt(self._low * self._high)
        self._last, self.scale = (scale, pull), proposal


@dataclass(eq=False, repr=False, kw_only=True)
class HuberRegressor(LinearRegressor, FixedPenaltyModel):
    """Regression that resists outliers in `y`, with the scale of the noise fitted too.

    It minimises ``sum_i s_i * scale * (1 + H((y_i - z_i) / scale)) + alpha * |w|^2``, where
    ``H(r)`` is ``r^2`` up to `epsilon` and goes on in a straight line.

    Parameters
    ----------
    epsilon : float
        At least 1. The smaller it is, the more rows count as outliers.
    alpha : float

    The other arguments are those of `LogisticRegression`.

    Attributes
    ----------
    scale_ : float
    outliers_ : ndarray of bool
        The training rows whose residual is above ``epsilon * scale_``.
    """

    epsilon: float = 1.35
    alpha: float = 0.0001

    _least_max_iter: ClassVar[int] = 0

    def _fit(self, runner: Runner, X: Any, y: Array, weights: Array) -> list[str]:
        epsilon = checks.number("epsilon", self.epsilon)
        if epsilon < 1:
            raise InputError(f"epsilon must be at least 1, but it is {epsilon}")
        strength = checks.number("alpha", self.alpha) / weights.sum()
        shares, tol = weights / weights.sum(), self.tol / 2  # half each for the solves and search

        def residuals_of(margins: Any) -> _Residuals:
            return _Residuals(np.abs(y - margins), shares, epsilon)

        [init] = self._starts(1)
        centre = np.median(y[weights > 0]) if self.fit_intercept else 0.0
        scale = residuals_of(centre).best_scale() or 1.0
        if init is not None:
            scale = np.clip(residuals_of(margins_of(X, *init)).best_scale(), 1e-6 * scale, scale)
        search, epochs, noise = _ScaleSearch(scale), 0, _ROUNDING * (shares @ np.abs(y))
        factors = runner.l2_factors(X, weights)
        trusted_bound = 0.0  # the best from any solve that converged
        for number in range(1, _MAX_SOLVES + 1):
            scale = search.scale
            result = init = runner.solve(
                X,
                y,
                loss="huber",
                loss_width=epsilon * scale,
                l2=strength * scale,
                sample_weight=weights,
                init=init,
                tol=tol,
                subfolder=f"scale-{number}",
            )
            epochs = max(epochs, result.n_epochs)
            residuals = residuals_of(result.decision_function(X))
            best, penalty = residuals.best_scale(), strength * (factors @ result.coef**2)
            value = residuals.loss(best) + penalty
            bound = search.lower_bound(residuals.loss(scale) + penalty, residuals.slope(scale))
            if result.converged:
                trusted_bound = max(trusted_bound, bound)
            # An outlier adds much to the objective, and must add nothing to the tolerance.
            enough = value - tol * (residuals.usual_loss(best) + penalty) - noise
            if max(bound, trusted_bound) >= enough or not result.n_epochs:
                messages = [] if trusted_bound >= enough else complaints([result])
                break
            search.advance(best, trusted=result.converged)
        else:
            messages = complaints([result]) or [
                f"The scale did not converge in {_MAX_SOLVES} solves. The objective may be "
                f"{1 - bound / value:.2g} of itself above its optimum, against tol={self.tol:g}."
            ]
        self._keep_one(result)
        del self.dual_gap_  # it holds for one scale only
        self.n_iter_, self.scale_ = epochs, np.maximum(best, _SMALLEST_SCALE)
        self.outliers_ = residuals.sizes > epsilon * self.scale_
        return messages

"""Regression by the deviance of a Tweedie distribution, with an optional offset."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators.arguments import as_input_errors
from raysolve.estimators.base import FixedPenaltyModel
from raysolve.estimators.regression import LinearRegressor
from raysolve.estimators.runner import complaints, warn
from raysolve.jit import Array


@dataclass(eq=False, repr=False, kw_only=True)
class DevianceModel(LinearRegressor, FixedPenaltyModel):
    alpha: float = 1.0

    _needs_offset = False  # until a fit has had one

    def _power(self) -> float:
        """Of the mean, to which the variance is proportional. Above 0 the link is the log."""
        raise NotImplementedError

    def _loss(self) -> dict[str, Any]:
        """Its arguments to `solve`."""
        power = self._power()
        named = {0.0: "squared", 1.0: "poisson", 2.0: "gamma"}.get(power)
        return {"loss": named} if named else {"loss": "tweedie", "loss_power": power}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit. `offset` is added to each row's margin, as the log of its exposure would be."""
        checks.flag("warm_start", self.warm_start)
        runner, loss, l2 = self._runner(), self._loss(), checks.number("alpha", self.alpha)
        X, y, weights = self._training_data(X, y, sample_weight)
        offsets, [init] = checks.offsets(offset, len(y)), self._starts(1)
        result = runner.solve(X, y, l2=l2, sample_weight=weights, offset=offsets, init=init, **loss)
        self._keep_one(result)
        self._needs_offset = offsets is not None
        warn(complaints([result]))
        return self

    def predict(self, X: Any, *, offset: ArrayLike | None = None) -> Array:
        """The expected target. A model that was fitted with an `offset` needs one, if only 0."""
        margins = self._margins(X)
        if offset is None and self._needs_offset:
            raise InputError(
                "the model was fitted with an offset, so pass offset= for these rows too, or "
                "offset=0 to leave it out. In a search or a pipeline, use metadata routing."
            )
        if (offsets := checks.offsets(offset, len(margins))) is not None:
            margins += offsets
        return np.exp(margins) if self._power() else margins

    def score(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """D^2, the share of the deviance about the mean of `y` that the model explains."""
        means, power = self.predict(X, offset=offset), self._power()
        with as_input_errors():
            return float(d2_tweedie_score(y, means, sample_weight=sample_weight, power=power))


@dataclass(eq=False, repr=False, kw_only=True)
class PoissonRegressor(DevianceModel):
    """Regression on counts: ``mean (exp(z_i) - y_i * z_i) + alpha / 2 * |w|^2``.

    Parameters
    ----------
    alpha : float

    The other arguments are those of `LogisticRegression`.
    """

    def _power(self) -> float:
        return 1.0


@dataclass(eq=False, repr=False, kw_only=True)
class GammaRegressor(DevianceModel):
    """Regression on positive amounts: ``mean (z_i + y_i * exp(-z_i)) + alpha / 2 * |w|^2``.

    The arguments are those of `PoissonRegressor`.
    """

    def _power(self) -> float:
        return 2.0


@dataclass(eq=False, repr=False, kw_only=True)
class TweedieRegressor(DevianceModel):
    """It minimises half the mean Tweedie deviance, plus ``alpha / 2 * |w|^2``.

    Parameters
    ----------
    power : float
        0 is least squares, 1 is Poisson and 2 is gamma. Those between 1 and 2 suit amounts that
        are often zero. No other is supported.
    link : "auto", "identity" or "log"
        It has to be the identity for a power of 0, and otherwise the log.

    The other arguments are those of `PoissonRegressor`.
    """

    power: float = 0.0
    link: str = "auto"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.power != 0
        return tags

    def _power(self) -> float:
        link = checks.choice("link", self.link, ["auto", "identity", "log"])
        supported = "Use power=0 with the identity link, or a power from 1 to 2 with the log link."
        power = self.power
        if not (isinstance(power, Real) and (power == 0 or 1 <= power <= 2)):
            raise InputError(f"power={power!r} is not supported. {supported}")
        if link not in ("auto", "log" if power else "identity"):
            raise InputError(f"link={link!r} is not supported with power={power}. {supported}")
        return float(power)

"""The losses that have one slope below the target and another above it.

A `width` above zero rounds the kink off, as Huber's loss does: the slope then passes between its
two values as `(z - y) / width`. Only solvers see that; see `engine/smoothing.py`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array, inline
from raysolve.losses.base import Loss, LossTerms, Terms


@inline
def _terms(residual: float, low: float, high: float, width: float) -> Terms:
    inverse = 1 / width if width > 0 else 0.0
    inside = low * width < residual < high * width
    slope = residual * inverse if inside else high if residual > 0 else low
    nearness = width / (width + abs(residual - width * slope) + 1e-300)
    value = slope * (residual - width * slope / 2)
    return value, slope, inverse * inside, 0.0 if inside else inverse * nearness


@inline
def _conjugate(y: float, slope: float, own: LossTerms) -> float:
    return slope * (y + own.width * slope / 2)


@dataclass(frozen=True)
class _PiecewiseLinear(Loss):
    piecewise_linear = robust = True
    conjugate = staticmethod(_conjugate)
    width: float | None = 0.0

    def usual_curvature(self, mean: float, spread: float) -> float:
        """A kink counts as a bend across the targets' whole spread."""
        return 1 / (self.width or spread or 1.0)


@inline
def _hinge_slopes(y: float, own: LossTerms) -> tuple[float, float]:
    return min(-y, 0.0), max(-y, 0.0)


class Hinge(_PiecewiseLinear):
    name, targets, metric = "hinge", "binary", "error_rate"
    slopes = staticmethod(_hinge_slopes)

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        low, high = _hinge_slopes(y, own)
        return _terms(z - y, low, high, own.width)

    def slope_range(self, y: Array) -> tuple[Array, Array]:
        return np.minimum(-y, 0), np.maximum(-y, 0)


@inline
def _quantile_slopes(y: float, own: LossTerms) -> tuple[float, float]:
    return -own.shape, 1 - own.shape


@dataclass(frozen=True)
class Quantile(_PiecewiseLinear):
    """The pinball loss. `shape` is the quantile."""

    name, targets, metric, shape_option = "quantile", "real", "pinball_loss", "quantile"
    slopes = staticmethod(_quantile_slopes)
    shape: float = 0.5

    def checked_shape(self, value: Any) -> float:
        quantile = checks.number("quantile", value)
        if not 0 < quantile < 1:
            raise InputError(f"quantile must be above 0 and below 1, but it is {value}")
        return quantile

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        low, high = _quantile_slopes(y, own)
        return _terms(z - y, low, high, own.width)

    def slope_range(self, y: Array) -> tuple[float, float]:
        return -self.shape, 1 - self.shape

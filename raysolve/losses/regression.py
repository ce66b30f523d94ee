"""The losses for numbers."""

from dataclasses import dataclass
from math import copysign

import numpy as np

from raysolve.jit import Array, inline
from raysolve.jit.elementary import exp, log, log_near_one, x_log_x
from raysolve.losses.base import Loss, Terms


@inline
def _squared_conjugate(y: float, slope: float) -> float:
    return slope * (y + slope / 2)


class Squared(Loss):
    name, targets, metric = "squared", "real", "rmse"
    curvature = 1.0
    quadratic = True

    @staticmethod
    @inline
    def terms(y: float, z: float, width: float) -> Terms:
        return (z - y) * (z - y) / 2, z - y, 1.0, 0.0

    conjugate = staticmethod(_squared_conjugate)


class Huber(Loss):
    """Squared up to a residual of `width`, and linear beyond."""

    name, targets, metric = "huber", "real", "mae"
    curvature = 1.0
    robust = has_width = True

    @staticmethod
    @inline
    def terms(y: float, z: float, width: float) -> Terms:
        residual = z - y
        if abs(residual) > width:
            value = width * (abs(residual) - width / 2)
            return value, copysign(width, residual), 0.0, width / abs(residual)
        return residual * residual / 2, residual, 1.0, 0.0

    conjugate = staticmethod(_squared_conjugate)

    def slope_range(self, y: Array) -> tuple[float, float]:
        assert self.width is not None
        return -self.width, self.width


class Poisson(Loss):
    """Half the deviance, with the log link."""

    name, targets, metric = "poisson", "counts", "deviance"
    curvature = 1.0
    bounded_curvature = False
    never_flat = guesses_margins = True

    @staticmethod
    @inline
    def terms(y: float, z: float, width: float) -> Terms:
        rate = exp(z)
        value = rate - y - y * z + x_log_x(y)
        if abs(rate - y) < y / 4:  # for a large count, the terms above cancel
            value = rate - y - y * log_near_one(rate - y, y)
        return value, rate - y, rate, max(rate, y)

    @staticmethod
    @inline
    def conjugate(y: float, slope: float) -> float:
        if abs(slope) < y / 4:
            return y * log_near_one(slope, y) + slope * (log(y + slope) - 1)
        return x_log_x(y + slope) - x_log_x(y) - slope

    def slope_range(self, y: Array) -> tuple[Array, float]:
        return -y, np.inf

    def guess_margins(self, y: Array, usual: float) -> Array:
        rate = np.exp(usual)
        return np.log(y + (rate - y) / (2 + rate))

    def mean(self, margins: Array) -> Array:
        return np.exp(margins)


@dataclass(frozen=True)
class Correntropy(Loss):
    """Squared near zero, and flat for residuals well beyond `width`."""

    name, targets, metric = "correntropy", "real", "mae"
    curvature = 1.0
    convex = False
    robust = has_width = True
    width: float | None = None

    @staticmethod
    @inline
    def terms(y: float, z: float, width: float) -> Terms:
        scaled = (z - y) / width
        distance = scaled * scaled
        weight = exp(-distance)
        rise = distance * (1 - distance / 2) if distance < 1e-6 else 1 - weight
        return width * width / 2 * rise, (z - y) * weight, weight * (1 - 2 * distance), weight

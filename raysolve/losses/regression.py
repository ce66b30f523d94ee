"""The losses of the residual, for any numbers."""

from dataclasses import dataclass
from math import copysign

from raysolve.jit import Array, inline
from raysolve.jit.elementary import exp
from raysolve.losses.base import Loss, LossTerms, Terms


@inline
def _squared_conjugate(y: float, slope: float, own: LossTerms) -> float:
    return slope * (y + slope / 2)


class Squared(Loss):
    name, targets, metric = "squared", "real", "rmse"
    curvature = 1.0
    quadratic = True

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        return (z - y) * (z - y) / 2, z - y, 1.0, 0.0

    conjugate = staticmethod(_squared_conjugate)


class Huber(Loss):
    """Squared up to a residual of `width`, and linear beyond."""

    name, targets, metric = "huber", "real", "mae"
    curvature = 1.0
    robust = has_width = True

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        residual, width = z - y, own.width
        if abs(residual) > width:
            value = width * (abs(residual) - width / 2)
            return value, copysign(width, residual), 0.0, width / abs(residual)
        return residual * residual / 2, residual, 1.0, 0.0

    conjugate = staticmethod(_squared_conjugate)

    def slope_range(self, y: Array) -> tuple[float, float]:
        assert self.width is not None
        return -self.width, self.width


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
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        width = own.width
        scaled = (z - y) / width
        distance = scaled * scaled
        weight = exp(-distance)
        rise = distance * (1 - distance / 2) if distance < 1e-6 else 1 - weight
        return width * width / 2 * rise, (z - y) * weight, weight * (1 - 2 * distance), weight

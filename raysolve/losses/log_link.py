"""Half the deviances of the Tweedie family, whose variance is the mean to a power from 1 to 2."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array, inline
from raysolve.jit.elementary import exp, exp_beyond_tangent, log, log_near_one, x_log_x
from raysolve.losses.base import Loss, LossTerms, Terms

_NEAR = 0.35  # an exponent below which the terms of a deviance would cancel
_MAX_NEWTON_STEPS = 60


@dataclass(frozen=True)
class _LogLink(Loss):
    """`shape` is the power."""

    targets, metric = "amounts", "deviance"
    bounded_curvature = False
    never_flat = guesses_margins = True

    def check_targets(self, least: float, greatest: float) -> None:
        if least < 0 or (least == 0 and self.shape == 2):
            advice = ". With a loss_power below 2, the tweedie loss takes zeros." * bool(least == 0)
            self.refuse_target("y > 0" if self.shape == 2 else "y >= 0", least, advice)

    def usual_curvature(self, mean: float, spread: float) -> float:
        return float(mean ** (2 - self.shape))

    def row_curvatures(self, y: Array, mean: float) -> Array:
        """That at its own target, plus that at the mean."""
        rise, fall = 2 - self.shape, self.shape - 1
        return y**rise + rise * mean**rise + fall * y / mean**fall

    def slope_range(self, y: Array) -> tuple[Array, float]:
        low = -y if self.shape == 1 else np.where(y > 0, -np.inf, 0)
        return low, 1.0 if self.shape == 2 else np.inf

    def guess_margins(self, y: Array, usual: Array) -> Array:
        mean = np.exp(usual)
        return np.log(np.where(y > 0, y, mean))

    def mean(self, margins: Array) -> Array:
        return np.exp(margins)


@dataclass(frozen=True)
class Poisson(_LogLink):
    name = "poisson"
    shape: float = 1.0

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        rate = exp(z)
        value = rate - y - y * z + x_log_x(y)
        if abs(rate - y) < y / 4:  # for a large count, the terms above cancel
            value = rate - y - y * log_near_one(rate - y, y)
        return value, rate - y, rate, max(rate, y)

    @staticmethod
    @inline
    def conjugate(y: float, slope: float, own: LossTerms) -> float:
        if abs(slope) < y / 4:
            return y * log_near_one(slope, y) + slope * (log(y + slope) - 1)
        return x_log_x(y + slope) - x_log_x(y) - slope

    def guess_margins(self, y: Array, usual: Array) -> Array:
        rate = np.exp(usual)
        return np.log(y + (rate - y) / (2 + rate))


@dataclass(frozen=True)
class Gamma(_LogLink):
    name = "gamma"
    shape: float = 2.0

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        ratio = y * exp(-z)
        return _beyond_tangent(ratio, 1.0, log(y) - z), 1 - ratio, ratio, max(ratio, 1.0)

    @staticmethod
    @inline
    def conjugate(y: float, slope: float, own: LossTerms) -> float:
        near = abs(slope) < 1 / 4
        entropy = (1 - slope) * log_near_one(-slope, 1.0) if near else x_log_x(1 - slope)
        return entropy + slope * (log(y) + 1)


@dataclass(frozen=True)
class Tweedie(_LogLink):
    """Its slope is `exp(rise * z) - y * exp(-fall * z)`, where `rise + fall = 1`."""

    name, shape_option = "tweedie", "loss_power"
    shape: float = 1.5

    @property
    def compiled_as(self) -> str:
        return {1.0: Poisson.name, 2.0: Gamma.name}.get(self.shape, self.name)

    def checked_shape(self, value: Any) -> float:
        power = checks.number("loss_power", value)
        if not 1 <= power <= 2:
            raise InputError(f"loss_power must be from 1 (poisson) to 2 (gamma), but it is {value}")
        return power

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        rise, fall = 2 - own.shape, own.shape - 1
        rising, falling = exp(rise * z), y * exp(-fall * z) if y > 0 else 0.0
        log_y = log(max(y, 1e-300))
        fitted = exp(rise * log_y) if y > 0 else 0.0  # what both are where the mean is `y`
        value = _beyond_tangent(rising, fitted, rise * (z - log_y)) / rise
        value += _beyond_tangent(falling, fitted, fall * (log_y - z)) / fall
        curvature = rise * rising + fall * falling
        return value if y > 0 else rising / rise, rising - falling, curvature, max(rising, falling)

    @staticmethod
    @inline
    def conjugate(y: float, slope: float, own: LossTerms) -> float:
        """It has no closed form, so find the margin that has this slope."""
        rise, fall = 2 - own.shape, own.shape - 1
        if y < 1e-300:
            return (x_log_x(slope) - slope) / rise
        log_y = log(y)
        fitted = exp(rise * log_y)
        if slope < 0:  # the mirror image
            rise, fall = fall, rise
        size = abs(slope) / fitted
        # Solve `rise * t = log(size + exp(-fall * t))`. It is concave, so Newton's method is safe.
        t = 0.0
        for _ in range(_MAX_NEWTON_STEPS):
            tail = exp(-fall * t)
            step = (log(size + tail) - rise * t) / (rise + fall * tail / (size + tail))
            t += step
            if step < 1e-8 * (1 + t):
                break
        value = _beyond_tangent(exp(rise * t), 1.0, rise * t) / rise
        value += _beyond_tangent(exp(-fall * t), 1.0, -fall * t) / fall
        return slope * log_y + fitted * (size * t - value)


@inline
def _beyond_tangent(whole: float, factor: float, x: float) -> float:
    """`factor * (exp(x) - 1 - x)`, given `whole = factor * exp(x)`."""
    return factor * exp_beyond_tangent(x) if abs(x) < _NEAR else whole - factor * (1 + x)

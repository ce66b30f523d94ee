"""exp and log as plain arithmetic, so that loops over rows can use vector instructions.

Calls to the C library stand in the way of that, and the loss then costs more than the matrix.
"""

import numpy as np

from raysolve.jit import inline

_LN2 = 0.6931471805599453
_BIAS, _MANTISSA_BITS = 1023, 52
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD


@inline
def exp(x: float) -> float:
    """Its relative error is about `(1 + |x|) * 1e-16`. Results below 1e-307 are not reached."""
    clamped = min(max(x, -707.0), 709.0)
    power = np.floor(clamped * (1 / _LN2) + 0.5)
    r = clamped - power * _LN2
    scale = np.int64((np.int64(power) + _BIAS) << _MANTISSA_BITS).view(np.float64)
    return (1 + r + exp_beyond_tangent(r)) * scale if x <= 709 else x * np.inf


@inline
def exp_beyond_tangent(x: float) -> float:
    """`exp(x) - 1 - x`, for |x| up to 0.35."""
    x2 = x * x
    x4 = x2 * x2
    low = 1 / 2 + x * (1 / 6) + x2 * (1 / 24 + x * (1 / 120))
    middle = 1 / 720 + x * (1 / 5040) + x2 * (1 / 40320 + x * (1 / 362880))
    high = 1 / 3628800 + x * (1 / 39916800) + x2 * (1 / 479001600 + x * (1 / 6227020800))
    return x2 * (low + x4 * (middle + x4 * high))


@inline
def log(x: float) -> float:
    """For positive, normal numbers."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    near_one = np.int64(bits - (power << _MANTISSA_BITS)).view(np.float64)
    return float(power * _LN2 + _twice_atanh((near_one - 1) / (near_one + 1)))


@inline
def log_one_plus(x: float) -> float:
    """For x from 0 to 1, with no loss of precision near 0."""
    halved = x > 0.4142
    ratio = (x - 1 if halved else x) / (x + (3.0 if halved else 2.0))
    return _twice_atanh(ratio) + (_LN2 if halved else 0.0)


@inline
def log_near_one(change: float, base: float) -> float:
    """`log(1 + change / base)`, for a change of at most a quarter of the base."""
    return _twice_atanh(change / (2 * base + change))


@inline
def x_log_x(x: float) -> float:
    return x * log(x) if x > 1e-300 else 0.0


@inline
def _twice_atanh(s: float) -> float:
    """`log((1 + s) / (1 - s))`, for |s| up to 0.172."""
    t = s * s
    t2 = t * t
    low = 1 / 3 + t * (1 / 5) + t2 * (1 / 7 + t * (1 / 9))
    high = 1 / 11 + t * (1 / 13) + t2 * (1 / 15 + t * (1 / 17) + t2 * (1 / 19))
    return 2 * s * (1 + t * (low + t2 * t2 * high))

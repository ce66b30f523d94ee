"""Each loss as a function of one row's target `y` and margin `z`.

To add a loss, give it a code and a branch in `terms` (and in `conjugate`, if it is convex), and
a row in the table in `raysolve/problem/losses.py`.
"""

from math import copysign
from typing import NamedTuple

from raysolve.kernels.elementary import exp, log, log_one_plus
from raysolve.kernels.intrinsics import load, store
from raysolve.kernels.jit import Array, inline

LOGISTIC, SQUARED, SQUARED_HINGE, HUBER, POISSON, MULTINOMIAL, CORRENTROPY, SIGMOID = range(8)


class LossTerms(NamedTuple):
    code: int
    width: float  # where huber turns linear, or correntropy flat


@inline
def terms(loss: LossTerms, y: float, z: float) -> tuple[float, float, float, float]:
    """The value, the slope, the curvature, and the curvature of a cautious quadratic model.

    The compiler drops the work for whichever of them a caller ignores.
    """
    residual = z - y
    if loss.code == LOGISTIC or loss.code == SIGMOID:
        tail = exp(-abs(z))
        larger = 1 / (1 + tail)
        wrong = tail * larger if y * z > 0 else larger
        spread = tail * larger * larger
        if loss.code == LOGISTIC:
            return max(-y * z, 0.0) + log_one_plus(tail), -y * wrong, spread, 0.25 * wrong
        return wrong, -y * spread, spread * (1 - 2 * wrong), spread
    if loss.code == SQUARED_HINGE:
        shortfall = max(1 - y * z, 0.0)
        return shortfall * shortfall, -2 * y * shortfall, 2.0 if shortfall > 0 else 0.0, 2.0
    if loss.code == HUBER and abs(residual) > loss.width:
        value = loss.width * (abs(residual) - loss.width / 2)
        return value, copysign(loss.width, residual), 0.0, loss.width / abs(residual)
    if loss.code == POISSON:
        rate = exp(z)
        return rate - y * z + _x_log_x(y) - y, rate - y, rate, max(rate, y)
    if loss.code == CORRENTROPY:
        distance = (residual / loss.width) ** 2
        trust = exp(-distance)
        doubt = distance * (1 - distance / 2) if distance < 1e-6 else 1 - trust
        return loss.width**2 / 2 * doubt, residual * trust, trust * (1 - 2 * distance), trust
    return residual * residual / 2, residual, 1.0, 0.0


@inline
def conjugate(loss: LossTerms, y: float, slope: float) -> float:
    """The convex conjugate, at a slope that the loss can have."""
    if loss.code == LOGISTIC:
        return _x_log_x(-y * slope) + _x_log_x(1 + y * slope)
    if loss.code == SQUARED_HINGE:
        return slope * (y + slope / 4)
    if loss.code == POISSON:
        return _x_log_x(y + slope) - _x_log_x(y) - slope
    return slope * (y + slope / 2)


@inline
def row_terms(loss: LossTerms, y: float, scratch: Array, outputs: int, caution: float) -> float:
    """One row's loss. `scratch` starts with its margins, and ends up with slopes then curvatures.

    Curvatures are never negative, and include `caution` times the cautious one. For multinomial
    they are the probabilities `p`, and the Hessian is `diag(p) - outer(p, p)`.
    """
    if loss.code != MULTINOMIAL:
        value, slope, curvature, cautious = terms(loss, y, load(scratch, 0))
        store(scratch, 0, slope)
        store(scratch, 1, max(curvature, 0.0) + caution * cautious)
        return value
    top = 0
    for output in range(outputs):
        if load(scratch, output) > load(scratch, top):
            top = output
    largest = load(scratch, top)
    lead = largest - load(scratch, int(y))
    others = 0.0
    for output in range(outputs):
        store(scratch, output, exp(load(scratch, output) - largest))
        others += 0.0 if output == top else load(scratch, output)
    for output in range(outputs):
        probability = load(scratch, output) / (1 + others)
        store(scratch, output, probability - (output == int(y)))
        store(scratch, outputs + output, probability)
    return lead + (log_one_plus(others) if others <= 1 else log(1 + others))


@inline
def row_conjugate(
    loss: LossTerms, y: float, slopes: Array, at: int, outputs: int, scale: float
) -> float:
    """The conjugate at `scale` times one row's slopes, which start at `slopes.flat[at]`."""
    if loss.code != MULTINOMIAL:
        return conjugate(loss, y, scale * load(slopes, at))
    total = 0.0
    for output in range(outputs):
        total += _x_log_x(scale * load(slopes, at + output) + (output == int(y)))
    return total


@inline
def _x_log_x(x: float) -> float:
    return x * log(x) if x > 1e-300 else 0.0

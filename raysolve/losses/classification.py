"""The losses for classes. With two, `y` is -1 or +1; with more, it is the class's position."""

from raysolve.jit import Array, inline
from raysolve.jit.elementary import exp, log, log_one_plus, x_log_x
from raysolve.jit.intrinsics import load, store
from raysolve.losses.base import Loss, Terms


@inline
def _sigmoids(y: float, z: float) -> tuple[float, float, float]:
    """`exp(-|z|)`, the probability of the wrong class, and the product of both classes'."""
    tail = exp(-abs(z))
    larger = 1 / (1 + tail)
    return tail, tail * larger if y * z > 0 else larger, tail * larger * larger


class Logistic(Loss):
    name, targets, metric = "logistic", "binary", "log_loss"
    curvature = 0.25
    never_flat = gives_probabilities = True

    @staticmethod
    @inline
    def terms(y: float, z: float, width: float) -> Terms:
        tail, wrong, variance = _sigmoids(y, z)
        return max(-y * z, 0.0) + log_one_plus(tail), -y * wrong, variance, 0.25 * wrong

    @staticmethod
    @inline
    def conjugate(y: float, slope: float) -> float:
        return x_log_x(-y * slope) + x_log_x(1 + y * slope)


class SquaredHinge(Loss):
    name, targets, metric = "squared_hinge", "binary", "error_rate"
    curvature = 2.0

    @staticmethod
    @inline
    def terms(y: float, z: float, width: float) -> Terms:
        shortfall = max(1 - y * z, 0.0)
        return shortfall * shortfall, -2 * y * shortfall, 2.0 if shortfall > 0 else 0.0, 2.0

    @staticmethod
    @inline
    def conjugate(y: float, slope: float) -> float:
        return slope * (y + slope / 4)


class Sigmoid(Loss):
    name, targets, metric = "sigmoid", "binary", "error_rate"
    curvature = 3**0.5 / 18
    convex = False
    never_flat = robust = True

    @staticmethod
    @inline
    def terms(y: float, z: float, width: float) -> Terms:
        _, wrong, variance = _sigmoids(y, z)
        return wrong, -y * variance, variance * (1 - 2 * wrong), variance


class Multinomial(Loss):
    """It has a margin for each class, so its functions are the two below."""

    name, targets, metric = "multinomial", "classes", "log_loss"
    curvature = 0.5
    never_flat = gives_probabilities = True


@inline
def multinomial_terms(y: float, scratch: Array, outputs: int) -> float:
    """The loss. `scratch` starts with the margins, and ends with slopes, then probabilities."""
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
def multinomial_conjugate(y: float, slopes: Array, at: int, outputs: int, scale: float) -> float:
    total = 0.0
    for output in range(outputs):
        total += x_log_x(scale * load(slopes, at + output) + (output == int(y)))
    return total

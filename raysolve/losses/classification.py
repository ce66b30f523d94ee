"""The smooth losses for classes, and for their rates.

With two classes, `y` is -1 or +1; with more, it is the class's position.
"""

import numpy as np

from raysolve.jit import Array, inline
from raysolve.jit.elementary import exp, log, log_one_plus, x_log_x
from raysolve.jit.intrinsics import load, store
from raysolve.losses.base import Loss, LossTerms, Terms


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
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        tail, wrong, variance = _sigmoids(y, z)
        return max(-y * z, 0.0) + log_one_plus(tail), -y * wrong, variance, 0.25 * wrong

    @staticmethod
    @inline
    def conjugate(y: float, slope: float, own: LossTerms) -> float:
        return x_log_x(-y * slope) + x_log_x(1 + y * slope)

    def slope_range(self, y: Array) -> tuple[Array, Array]:
        return np.minimum(-y, 0), np.maximum(-y, 0)


class Binomial(Loss):
    """The mean logistic loss of some trials, of which the share `y` succeeded."""

    name, targets, metric = "binomial", "rates", "log_loss"
    curvature = 0.25
    never_flat = gives_probabilities = True

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        tail = exp(-abs(z))
        larger = 1 / (1 + tail)
        against = 1 - y if z > 0 else y  # the share of the outcome that the margin speaks against
        excess = against - tail * larger
        value = against * abs(z) + log_one_plus(tail)
        return value, excess if z > 0 else -excess, tail * larger * larger, 0.25 * abs(excess)

    @staticmethod
    @inline
    def conjugate(y: float, slope: float, own: LossTerms) -> float:
        return x_log_x(y + slope) + x_log_x(1 - y - slope)

    def check_targets(self, least: float, greatest: float) -> None:
        if least < 0 or greatest > 1:
            advice = ". Give each row's rate as y, and its number of trials as sample_weight."
            self.refuse_target("y from 0 to 1", least if least < 0 else greatest, advice)

    def count_observations(self, n_rows: int, weights: Array | None) -> float:
        """The trials, so that an aggregated log gets the penalty of its rows."""
        return n_rows if weights is None else float(np.maximum(weights, weights > 0).sum())

    def slope_range(self, y: Array) -> tuple[Array, Array]:
        return -y, 1 - y

    def mean(self, margins: Array) -> Array:
        return np.exp(-np.logaddexp(0, -margins))


class SquaredHinge(Loss):
    name, targets, metric = "squared_hinge", "binary", "error_rate"
    curvature = 2.0
    has_hinge = True

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        shortfall = max(1 - y * z, 0.0)
        return shortfall * shortfall, -2 * y * shortfall, 2.0 if shortfall > 0 else 0.0, 2.0

    @staticmethod
    @inline
    def conjugate(y: float, slope: float, own: LossTerms) -> float:
        return slope * (y + slope / 4)

    def slope_range(self, y: Array) -> tuple[Array, Array]:
        return np.where(y > 0, -np.inf, 0), np.where(y > 0, 0, np.inf)


class Sigmoid(Loss):
    name, targets, metric = "sigmoid", "binary", "error_rate"
    curvature = 3**0.5 / 18
    convex = False
    never_flat = robust = True

    @staticmethod
    @inline
    def terms(y: float, z: float, own: LossTerms) -> Terms:
        _, wrong, variance = _sigmoids(y, z)
        return wrong, -y * variance, variance * (1 - 2 * wrong), variance

    def slope_range(self, y: Array) -> tuple[Array, Array]:
        return np.minimum(-y, 0) / 4, np.maximum(-y, 0) / 4


class Multinomial(Loss):
    """It has a margin for each class, so its functions are the two below."""

    name, targets, metric = "multinomial", "classes", "log_loss"
    curvature = 0.5
    never_flat = gives_probabilities = True


@inline
def multinomial_terms(y: float, scratch: Array, outputs: int) -> float:
    """The loss. `scratch` starts with the margins, and ends with slopes, then probabilities."""
    own, largest = int(y), load(scratch, 0)
    for output in range(outputs):
        largest = max(largest, load(scratch, output))
    lead, wrong = largest - load(scratch, own), 0.0
    for output in range(outputs):
        odds = exp(load(scratch, output) - largest)
        store(scratch, output, odds)
        wrong += 0.0 if output == own else odds
    total = wrong + load(scratch, own)
    for output in range(outputs):
        probability = load(scratch, output) * (1 / total)
        store(scratch, output, probability)
        store(scratch, outputs + output, probability)
    store(scratch, own, -wrong / total)  # taking 1 from a probability near 1 would lose it
    return log_one_plus(wrong) if lead == 0 and wrong <= 1 else lead + log(total)


@inline
def multinomial_conjugate(y: float, slopes: Array, at: int, outputs: int, scale: float) -> float:
    total = 0.0
    for output in range(outputs):
        total += x_log_x(scale * load(slopes, at + output) + (output == int(y)))
    return total

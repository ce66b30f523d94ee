"""The losses, each defined by one class, and the table of them."""

from raysolve.losses.base import Loss
from raysolve.losses.classification import Logistic, Multinomial, Sigmoid, SquaredHinge
from raysolve.losses.regression import Correntropy, Huber, Poisson, Squared

__all__ = ["LOSSES", "Loss"]

LOSSES: dict[str, Loss] = {
    loss.name: loss()
    for loss in (Logistic, Squared, SquaredHinge, Huber, Poisson, Multinomial, Correntropy, Sigmoid)
}

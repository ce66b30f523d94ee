"""The losses, each defined by one class, and the table of them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from raysolve.losses.base import Loss
from raysolve.losses.classification import Binomial, Logistic, Multinomial, Sigmoid, SquaredHinge
from raysolve.losses.log_link import Gamma, Poisson, Tweedie
from raysolve.losses.piecewise_linear import Hinge, Quantile
from raysolve.losses.regression import Correntropy, Huber, Squared

__all__ = ["LOSSES", "Loss", "loss_from"]

_OF_CLASSES = Logistic, Multinomial, Hinge, SquaredHinge, Sigmoid
_OF_NUMBERS = Squared, Huber, Quantile, Correntropy, Binomial, Poisson, Tweedie, Gamma
LOSSES: dict[str, Loss] = {loss.name: loss() for loss in (*_OF_CLASSES, *_OF_NUMBERS)}


def loss_from(settings: Mapping[str, Any]) -> Loss:
    """The loss that a fit's arguments or a model's settings name, in the shape that they give."""
    loss = LOSSES[settings["loss"]]
    if loss.shape_option is None or settings.get(loss.shape_option) is None:
        return loss
    return replace(loss, shape=loss.checked_shape(settings[loss.shape_option]))

"""The losses as kernels call them: picked by a code at run time, so that none needs compiling."""

from collections.abc import Callable
from typing import Any

from raysolve.jit import Array, inline
from raysolve.jit.intrinsics import load, store, switch
from raysolve.losses import LOSSES
from raysolve.losses.base import Loss, LossTerms, Terms
from raysolve.losses.classification import multinomial_conjugate, multinomial_terms

CODES = {name: code for code, name in enumerate(LOSSES)}
LOGISTIC, POISSON, TWEEDIE = CODES["logistic"], CODES["poisson"], CODES["tweedie"]
MULTINOMIAL = CODES["multinomial"]


def loss_terms(loss: Loss) -> LossTerms:
    assert loss.width is not None
    return LossTerms(CODES[loss.compiled_as], loss.width, loss.shape)


def _by_code(function: str) -> Callable[..., Any]:
    defining = (loss for loss in LOSSES.values() if hasattr(loss, function))
    return switch({CODES[loss.name]: getattr(loss, function) for loss in defining})


_terms, _conjugate, _slopes = _by_code("terms"), _by_code("conjugate"), _by_code("slopes")


@inline
def known(code: int, loss: LossTerms) -> LossTerms:
    """The loss with its code as a constant, so that a loop over rows has no branch left."""
    return LossTerms(code, loss.width, loss.shape)


@inline
def terms(loss: LossTerms, y: float, z: float) -> Terms:
    return _terms(loss.code, (y, z, loss))


@inline
def conjugate(loss: LossTerms, y: float, slope: float) -> float:
    return _conjugate(loss.code, (y, slope, loss))


@inline
def slopes_at_kink(loss: LossTerms, y: float) -> tuple[float, float]:
    """Of a piecewise linear loss."""
    return _slopes(loss.code, (y, loss))


@inline
def row_terms(loss: LossTerms, y: float, scratch: Array, outputs: int) -> float:
    """One row's loss. `scratch` starts with its margins, and has room for as many again.

    It is left starting with the slopes.
    """
    if loss.code == MULTINOMIAL:
        return multinomial_terms(y, scratch, outputs)
    value, slope, _, _ = terms(loss, y, load(scratch, 0))
    store(scratch, 0, slope)
    return value


@inline
def row_conjugate(
    loss: LossTerms, y: float, slopes: Array, at: int, outputs: int, scale: float
) -> float:
    """The conjugate at `scale` times one row's slopes, which start at `slopes.flat[at]`."""
    if loss.code == MULTINOMIAL:
        return multinomial_conjugate(y, slopes, at, outputs, scale)
    return conjugate(loss, y, scale * load(slopes, at))

"""Sums of the loss over a range of rows whose margins are known."""

import numpy as np

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import load, store
from raysolve.kernels.rows import each_or_all
from raysolve.losses.classification import multinomial_terms
from raysolve.losses.dispatch import (
    LOGISTIC,
    POISSON,
    TWEEDIE,
    LossTerms,
    conjugate,
    known,
    row_conjugate,
    terms,
)

# Summing in two levels keeps the rounding error near one unit in the last place.
_CHUNK = 2048


@kernel
def sum_losses(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    slopes: Array,
    first: int,
    last: int,
) -> float:
    """For one output: the weighted loss. Also fills in each row's slope."""
    total = 0.0
    for start in range(first, last, _CHUNK):
        arguments = targets, weights, margins, slopes, start, min(start + _CHUNK, last)
        if loss.code == LOGISTIC:
            total += _sum_chunk(known(LOGISTIC, loss), *arguments)
        elif loss.code == POISSON:
            total += _sum_chunk(known(POISSON, loss), *arguments)
        elif loss.code == TWEEDIE:
            total += _sum_chunk(known(TWEEDIE, loss), *arguments)
        else:
            total += _sum_chunk(loss, *arguments)
    return total


@inline
def _sum_chunk(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    slopes: Array,
    first: int,
    last: int,
) -> float:
    total, weighted, common_weight = 0.0, weights.size > 1, load(weights, 0)
    for row in range(first, last):
        weight = load(weights, row) if weighted else common_weight
        margin = load(margins, row) if weight > 0 else 0.0
        value, slope, _, _ = terms(loss, load(targets, row), margin)
        store(slopes, row, slope)
        total += weight * value
    return total


@kernel
def sum_multinomial_losses(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    slopes: Array,
    first: int,
    last: int,
) -> float:
    """The weighted loss. Also fills in each row's slopes."""
    outputs = margins.shape[1]
    scratch = np.empty(2 * outputs)
    total = 0.0
    for start in range(first, last, _CHUNK):
        part = 0.0
        for row in range(start, min(start + _CHUNK, last)):
            weight = each_or_all(weights, row)
            for output in range(outputs):
                store(scratch, output, load(margins, row * outputs + output) if weight else 0.0)
            part += weight * multinomial_terms(targets[row], scratch, outputs)
            for output in range(outputs):
                store(slopes, row * outputs + output, load(scratch, output))
        total += part
    return total


@kernel
def sum_conjugates(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    slopes: Array,
    scale: float,
    first: int,
    last: int,
) -> float:
    """The weighted conjugate loss at `scale * slopes`."""
    outputs, logistic = slopes.shape[1], known(LOGISTIC, loss)
    weighted, common_weight = weights.size > 1, load(weights, 0)
    total = 0.0
    for start in range(first, last, _CHUNK):
        part, stop = 0.0, min(start + _CHUNK, last)
        if loss.code == LOGISTIC:
            for row in range(start, stop):
                value = conjugate(logistic, load(targets, row), scale * load(slopes, row))
                part += value * (load(weights, row) if weighted else common_weight)
        else:
            for row in range(start, stop):
                value = row_conjugate(loss, targets[row], slopes, row * outputs, outputs, scale)
                part += value * each_or_all(weights, row)
        total += part
    return total


@kernel
def fill_curvatures(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    caution: float,
    curvatures: Array,
    first: int,
    last: int,
) -> None:
    """For one output. They are never negative, and include `caution` times the cautious one."""
    for row in range(first, last):
        margin = load(margins, row) if each_or_all(weights, row) > 0 else 0.0
        _, _, curvature, cautious = terms(loss, load(targets, row), margin)
        store(curvatures, row, max(curvature, 0.0) + caution * cautious)

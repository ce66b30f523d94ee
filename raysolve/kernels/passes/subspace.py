"""The loss near a point, over the intercepts and a few directions whose margins are known."""

import numpy as np

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import load, store
from raysolve.kernels.rows import each_or_all
from raysolve.losses.classification import multinomial_terms
from raysolve.losses.dispatch import LOGISTIC, POISSON, TWEEDIE, LossTerms, known, terms

_CHUNK = 256  # rows whose arrays all fit the first-level cache


@kernel
def probe(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    directions: Array,
    point: Array,
    caution: float,
    gradient: Array,
    hessian: Array,
    first: int,
    last: int,
) -> float:
    """For one output: the loss, with its gradient and lower Hessian, at a point in a subspace.

    The point holds a shift of the intercept, then a step along each direction. `directions` holds
    their margins. The inner loops run over a chunk of rows, and so use vector instructions.
    """
    moves = np.empty((point.size, _CHUNK))  # how each coordinate moves each margin
    slopes, curvatures = np.empty(_CHUNK), np.empty(_CHUNK)
    total = 0.0
    for start in range(first, last, _CHUNK):
        size = min(_CHUNK, last - start)
        for row in range(size):
            moves[0, row] = 1.0
            slopes[row] = load(margins, start + row) + point[0]
        for a in range(1, point.size):
            along, step = (a - 1) * margins.size + start, point[a]
            for row in range(size):
                moves[a, row] = load(directions, along + row)
                slopes[row] += step * moves[a, row]
        arguments = targets, weights, caution, slopes, curvatures, start, size
        if loss.code == LOGISTIC:
            total += _weigh_chunk(known(LOGISTIC, loss), *arguments)
        elif loss.code == POISSON:
            total += _weigh_chunk(known(POISSON, loss), *arguments)
        elif loss.code == TWEEDIE:
            total += _weigh_chunk(known(TWEEDIE, loss), *arguments)
        else:
            total += _weigh_chunk(loss, *arguments)
        for a in range(point.size):
            slope = 0.0
            for row in range(size):
                slope += slopes[row] * moves[a, row]
            gradient[a] += slope
            for b in range(a + 1):
                bend = 0.0
                for row in range(size):
                    bend += curvatures[row] * moves[a, row] * moves[b, row]
                hessian[a, b] += bend
    return total


@inline
def _weigh_chunk(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    caution: float,
    slopes: Array,
    curvatures: Array,
    start: int,
    size: int,
) -> float:
    """`slopes` comes holding margins. It and `curvatures` are left weighted."""
    total, weighted, common_weight = 0.0, weights.size > 1, load(weights, 0)
    for row in range(size):
        weight = load(weights, start + row) if weighted else common_weight
        margin = load(slopes, row) if weight > 0 else 0.0
        value, slope, curvature, cautious = terms(loss, load(targets, start + row), margin)
        total += weight * value
        store(slopes, row, weight * slope)
        store(curvatures, row, weight * (max(curvature, 0.0) + caution * cautious))
    return total


@kernel
def probe_multinomial(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    directions: Array,
    point: Array,
    caution: float,
    gradient: Array,
    hessian: Array,
    first: int,
    last: int,
) -> float:
    """As `probe`, with a shift for each intercept. `directions` is (directions, rows, outputs)."""
    outputs, count = margins.shape[1], point.size - margins.shape[1]
    scratch = np.empty(outputs + point.size)
    total = 0.0
    for row in range(first, last):
        weight = each_or_all(weights, row)
        if weight == 0:
            continue
        for output in range(outputs):
            margin = load(margins, row * outputs + output) + load(point, output)
            for a in range(count):
                margin += load(point, outputs + a) * directions[a, row, output]
            store(scratch, output, margin)
        total += weight * multinomial_terms(load(targets, row), scratch, outputs)
        for output in range(outputs):
            slope, curvature = weight * scratch[output], weight * scratch[outputs + output]
            gradient[output] += slope
            hessian[output, output] += curvature
            for a in range(count):
                along = directions[a, row, output]
                gradient[outputs + a] += slope * along
                hessian[outputs + a, output] += curvature * along
                for b in range(a + 1):
                    bend = curvature * along * directions[b, row, output]
                    hessian[outputs + a, outputs + b] += bend
        # Extend the probabilities by each direction's mean, and take off their outer product.
        for a in range(count):
            mean = 0.0
            for output in range(outputs):
                mean += scratch[outputs + output] * directions[a, row, output]
            scratch[2 * outputs + a] = mean
        for a in range(point.size):
            line, pull = a * point.size, weight * load(scratch, outputs + a)
            for b in range(a + 1):
                store(
                    hessian, line + b, load(hessian, line + b) - pull * load(scratch, outputs + b)
                )
    return total

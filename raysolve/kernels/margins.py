"""Sums of the loss over a range of rows whose margins are known."""

from raysolve.kernels.intrinsics import load, store
from raysolve.kernels.jit import Array, inline, kernel
from raysolve.kernels.losses import (
    LOGISTIC,
    MULTINOMIAL,
    LossTerms,
    conjugate,
    row_conjugate,
    row_terms,
    terms,
)
from raysolve.kernels.rows import each_or_all

# Summing in two levels keeps the rounding error near one unit in the last place.
_CHUNK = 2048


@kernel
def sum_losses(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    shift: float,
    caution: float,
    slopes: Array,
    first: int,
    last: int,
) -> tuple[float, float, float]:
    """For one output: the weighted loss, slope and curvature at `margins + shift`.

    Also fills in each row's slope.
    """
    value, slope, curvature = 0.0, 0.0, 0.0
    for start in range(first, last, _CHUNK):
        arguments = (
            targets,
            weights,
            margins,
            shift,
            caution,
            slopes,
            start,
            min(start + _CHUNK, last),
        )
        if loss.code == LOGISTIC:  # with the code a constant, the loop has no branch left
            sums = _sum_chunk(LossTerms(LOGISTIC, 0.0), *arguments)
        else:
            sums = _sum_chunk(loss, *arguments)
        value, slope, curvature = value + sums[0], slope + sums[1], curvature + sums[2]
    return value, slope, curvature


@inline
def _sum_chunk(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    shift: float,
    caution: float,
    slopes: Array,
    first: int,
    last: int,
) -> tuple[float, float, float]:
    values, total_slope, curvatures = 0.0, 0.0, 0.0
    weighted, common_weight = weights.size > 1, load(weights, 0)
    for row in range(first, last):
        weight = load(weights, row) if weighted else common_weight
        margin = load(margins, row) + shift if weight > 0 else 0.0
        value, slope, curvature, cautious = terms(loss, load(targets, row), margin)
        store(slopes, row, slope)
        values += weight * value
        total_slope += weight * slope
        curvatures += weight * (max(curvature, 0.0) + caution * cautious)
    return values, total_slope, curvatures


@kernel
def sum_multinomial_losses(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    slopes: Array,
    scratch: Array,
    first: int,
    last: int,
) -> float:
    """The weighted loss. Also fills in each row's slopes."""
    outputs = margins.shape[1]
    total = 0.0
    for start in range(first, last, _CHUNK):
        part = 0.0
        for row in range(start, min(start + _CHUNK, last)):
            for output in range(outputs):
                scratch[output] = margins[row, output]
            part += each_or_all(weights, row) * row_terms(loss, targets[row], scratch, outputs, 0.0)
            for output in range(outputs):
                slopes[row, output] = scratch[output]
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
    outputs, logistic = slopes.shape[1], LossTerms(LOGISTIC, 0.0)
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
    scratch: Array,
    first: int,
    last: int,
) -> None:
    outputs = margins.shape[1]
    for row in range(first, last):
        for output in range(outputs):
            scratch[output] = margins[row, output] if each_or_all(weights, row) else 0.0
        row_terms(loss, targets[row], scratch, outputs, caution)
        for output in range(outputs):
            curvatures[row, output] = scratch[outputs + output]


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
    scratch: Array,
    first: int,
    last: int,
) -> float:
    """The loss, with its gradient and lower Hessian, at a point in a small subspace.

    The point holds a shift of each intercept, then a step along each direction. `directions`
    holds their margins, as (directions, rows, outputs).
    """
    outputs, count = margins.shape[1], point.size - margins.shape[1]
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
        total += weight * row_terms(loss, load(targets, row), scratch, outputs, caution)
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
        if loss.code == MULTINOMIAL:
            # Extend the probabilities by each direction's mean; take off their outer product.
            for a in range(count):
                mean = 0.0
                for output in range(outputs):
                    mean += scratch[outputs + output] * directions[a, row, output]
                scratch[2 * outputs + a] = mean
            for a in range(point.size):
                for b in range(a + 1):
                    hessian[a, b] -= weight * scratch[outputs + a] * scratch[outputs + b]
    return total

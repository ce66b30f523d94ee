"""Sums of the loss over a range of rows whose margins are known."""

from raysolve.kernels.intrinsics import load, store
from raysolve.kernels.jit import Array, kernel
from raysolve.kernels.losses import MULTINOMIAL, LossTerms, row_conjugate, row_terms, terms
from raysolve.kernels.rows import each_or_all


@kernel
def sum_losses(
    loss: LossTerms,
    targets: Array,
    weights: Array,
    margins: Array,
    slopes: Array,
    scratch: Array,
    first: int,
    last: int,
) -> float:
    """The weighted loss. Also fills in the slopes."""
    outputs = margins.shape[1]
    total = 0.0
    for chunk in range(first, last, 1024):  # two levels keep the rounding error near one ulp
        part = 0.0
        for row in range(chunk, min(chunk + 1024, last)):
            weight, target = each_or_all(weights, row), load(targets, row)
            if loss.code != MULTINOMIAL:
                value, slope, _, _ = terms(loss, target, load(margins, row) if weight else 0.0)
                store(slopes, row, slope)
            else:
                for output in range(outputs):
                    scratch[output] = margins[row, output]
                value = row_terms(loss, target, scratch, outputs, 0.0)
                for output in range(outputs):
                    slopes[row, output] = scratch[output]
            part += weight * value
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
    outputs = slopes.shape[1]
    total = 0.0
    for chunk in range(first, last, 1024):
        part = 0.0
        for row in range(chunk, min(chunk + 1024, last)):
            value = row_conjugate(loss, load(targets, row), slopes, row * outputs, outputs, scale)
            part += each_or_all(weights, row) * value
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

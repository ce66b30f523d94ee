"""Minimising a quadratic model with a dense Hessian and a separable penalty.

Coordinate descent finds which cells are at zero or at a bound. A Cholesky factor then solves for
the others, however badly they are conditioned. `slope` is the gradient of the model's smooth part
at `params`, and both move together.
"""

from math import inf, sqrt
from typing import NamedTuple

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import atomic_load, load, store
from raysolve.jit.lapack import upper_cholesky
from raysolve.kernels.penalties import PenaltyTerms, bound_at, l1_at, l2_at, prox

# A pull must beat its threshold by more than rounding, or a repeated column would collect dust.
_TIE = 1e-13
# Relative to the diagonal. It keeps steps finite along columns that repeat one another, and grows
# for as long as rounding leaves a matrix indefinite.
RIDGE, RIDGE_GROWTH = 1e-13, 400.0
_MAX_ROUNDS = 60


class Model(NamedTuple):
    hessian: Array  # (cells, cells)
    diagonal: Array  # the Hessian's, but positive
    penalty: PenaltyTerms
    first_cell: int  # past the intercepts, if they are fixed
    params: Array  # (slots, outputs)
    slope: Array


class FaceSystem(NamedTuple):
    """Newton's equations for the cells that are at no kink, scaled to a unit diagonal."""

    cells: Array
    scales: Array
    right_side: Array
    low: Array  # how far each cell can go before its next kink
    high: Array
    step: Array
    values: Array
    matrix: Array  # flat, with room for every cell


@kernel
def minimise(
    model: Model, face: FaceSystem, cholesky: int, smooth: bool, accuracy: float, noise: float
) -> None:
    """Shrink the residual by the factor `accuracy`, or to the `noise` of its rounding."""
    target, size, solved = 0.0, 0, False
    for turn in range(_MAX_ROUNDS):
        # The sweeps cost at most what a factor does. The first shows what is left to gain.
        for sweep in range(0 if smooth else 3 + size // 40):
            gain = _sweep(model)
            if turn == sweep == 0:
                target = max(accuracy**2 * gain, noise**2)
            if gain <= target:
                if solved and sweep == 0:
                    return
                break
        size, ridge = _find_face(model, face), RIDGE
        while size and ridge < 1e3:
            _gather_face(model, face, size, ridge)
            if upper_cholesky(cholesky, face.matrix, size):
                break
            ridge *= RIDGE_GROWTH
        solved = size == 0 or ridge >= 1e3 or _descend_face(model, face, size, 20 + size // 8)
        if smooth:
            return


@inline
def _sweep(model: Model) -> float:
    """Coordinate descent, once over the cells. Returns about what it has gained."""
    penalty, outputs, gain = model.penalty, model.params.shape[1], 0.0
    for cell in range(model.first_cell, model.params.size):
        slot = cell if outputs == 1 else cell // outputs
        old, slope = load(model.params, cell), load(model.slope, cell)
        l1, l2 = (l1_at(penalty, slot), l2_at(penalty, slot)) if slot else (0.0, 0.0)
        if old == 0 and abs(slope) <= l1 * (1 + _TIE):
            continue
        step = 1 / load(model.diagonal, cell)
        new, shrink = old - step * slope, 1 / (1 + step * l2)
        if slot:
            new = prox(penalty, slot, cell - slot * outputs, new, step, shrink)
        gain += (new - old) ** 2 / (2 * step * shrink)
        _move(model, cell, new)
    return gain


@inline
def _find_face(model: Model, face: FaceSystem) -> int:
    """Fill in the start of `face`, and count its cells."""
    penalty, outputs, count = model.penalty, model.params.shape[1], 0
    for cell in range(model.first_cell, model.params.size):
        slot, value = cell // outputs, load(model.params, cell)
        l1, l2, low, high = 0.0, 0.0, -inf, inf
        if slot:
            l1, l2, output = l1_at(penalty, slot), l2_at(penalty, slot), cell - slot * outputs
            low, high = bound_at(penalty.low, slot, output), bound_at(penalty.high, slot, output)
        if l1 > 0:
            low, high = max(low, 0.0) if value >= 0 else low, min(high, 0.0) if value <= 0 else high
        if low < value < high:
            scale = 1 / sqrt(load(model.diagonal, cell) + l2)
            pull = load(model.slope, cell) + l2 * value + (l1 if value > 0 else -l1)
            face.cells[count], face.scales[count] = cell, scale
            face.right_side[count], face.low[count], face.high[count] = -scale * pull, low, high
            count += 1
    return count


@inline
def _gather_face(model: Model, face: FaceSystem, size: int, ridge: float) -> None:
    """Fill the upper triangle of the face's matrix, with `ridge` added to its diagonal."""
    matrix, cells, outputs = face.matrix, model.params.size, model.params.shape[1]
    for a in range(size):
        cell, scale = load(face.cells, a), load(face.scales, a)
        for b in range(a, size):
            entry = load(model.hessian, cell * cells + atomic_load(face.cells, b))
            store(matrix, a * size + b, scale * entry * load(face.scales, b))
        l2 = l2_at(model.penalty, cell // outputs) if cell >= outputs else 0.0
        matrix[a * size + a] += l2 * scale * scale + ridge


@inline
def _descend_face(model: Model, face: FaceSystem, size: int, drops: int) -> bool:
    """Newton steps with an upper Cholesky factor; a cell that meets a kink is fixed there.

    Returns whether the minimum was reached within so many `drops`.
    """
    factor, step, values, blocked = face.matrix, face.step, face.values, -1
    for a in range(size):
        values[a] = load(model.params, face.cells[a])
    for _ in range(drops + 1):
        _solve(factor, size, face.right_side, step)
        length, blocked = 1.0, -1
        for a in range(size):
            step[a] *= face.scales[a]
            room = (face.high[a] if step[a] > 0 else face.low[a]) - values[a]
            if abs(room) < length * abs(step[a]):
                length, blocked = room / step[a], a
        for a in range(size):
            values[a] = min(max(values[a] + length * step[a], face.low[a]), face.high[a])
            face.right_side[a] *= 1 - length
        if blocked < 0:
            break
        values[blocked] = face.high[blocked] if step[blocked] > 0 else face.low[blocked]
        face.right_side[blocked] = 0.0
        _drop(factor, size, blocked, step)
    for a in range(size):
        _move(model, face.cells[a], values[a])
    return blocked < 0


@inline
def _move(model: Model, cell: int, new: float) -> None:
    change, cells = new - load(model.params, cell), model.params.size
    if change != 0:
        store(model.params, cell, new)
        for other in range(cells):
            entry = load(model.hessian, cell * cells + other)
            store(model.slope, other, load(model.slope, other) + change * entry)


@inline
def _solve(factor: Array, size: int, right_side: Array, x: Array) -> None:
    """`factor.T @ factor @ x = right_side`"""
    for a in range(size):
        store(x, a, load(right_side, a))
    for a in range(size):
        solved = load(x, a) / load(factor, a * size + a)
        store(x, a, solved)
        for b in range(a + 1, size):
            store(x, b, load(x, b) - solved * load(factor, a * size + b))
    for a in range(size - 1, -1, -1):
        rest = load(x, a)
        for b in range(a + 1, size):
            rest -= load(factor, a * size + b) * load(x, b)
        store(x, a, rest / load(factor, a * size + a))


@inline
def _drop(factor: Array, size: int, gone: int, spill: Array) -> None:
    """Make a row and column those of the identity. Rotations fold the row into the later ones."""
    for b in range(size):
        store(spill, b, load(factor, gone * size + b))
        store(factor, min(b, gone) * size + max(b, gone), 1.0 if b == gone else 0.0)
    for a in range(gone + 1, size):
        pivot, extra = load(factor, a * size + a), load(spill, a)
        radius = sqrt(pivot * pivot + extra * extra)
        cosine, sine = pivot / radius, extra / radius
        for b in range(a, size):
            entry, extra = load(factor, a * size + b), load(spill, b)
            store(factor, a * size + b, cosine * entry + sine * extra)
            store(spill, b, cosine * extra - sine * entry)


@kernel
def recentre(hessian: Array, shifts: Array) -> None:
    """Change a Hessian to that of columns with `shifts`, of shape (slots, outputs), taken off."""
    (slots, outputs), cells = shifts.shape, shifts.size
    for cell in range(outputs, cells):
        shift, top = load(shifts, cell), cell % outputs * cells
        for other in range(cells):
            at = cell * cells + other
            store(hessian, at, load(hessian, at) - shift * load(hessian, top + other))
    for cell in range(cells):
        for output in range(outputs):
            left = load(hessian, cell * cells + output)
            for slot in range(1, slots):
                other = slot * outputs + output
                at = cell * cells + other
                store(hessian, at, load(hessian, at) - left * load(shifts, other))

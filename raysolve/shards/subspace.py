"""Newton's method over the intercepts and a few directions.

Workers know the margins of the directions, so a step costs no pass over the matrix, and its
messages are a few numbers.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.losses import Loss

# Keeps steps finite where a loss has no curvature, at the price of a factor this small per step.
CAUTION = 1e-7
_MAX_CUTS = 40
# Where `exp` is involved, curvature says nothing about margins further away than this.
_LONGEST_STEP = 20.0


class Quadratic(NamedTuple):
    """A change in the penalty, `slope @ t + t @ hessian @ t / 2`."""

    slope: Array
    hessian: Array


class Minimum(NamedTuple):
    point: Array  # a shift for each intercept, then a step along each direction
    first_loss: float  # at the origin
    settled: bool  # whether the gradient is down to rounding


Probe = Callable[[Array], tuple[float, Array, Array]]  # a value, its gradient and its Hessian


def minimise(probe: Probe, loss: Loss, free: Array, max_steps: int, floor: float) -> Minimum:
    """Over the `free` coordinates, by damped Newton steps. Values below `floor` count as zero."""
    point = np.zeros(free.size)
    value, gradient, hessian = probe(point)
    first_loss = value
    for _ in range(max_steps):
        if not (np.isfinite(value) and np.isfinite(hessian).all()):
            break
        step = newton_step(gradient, hessian, free)
        decrease = -gradient @ step
        if loss.quadratic or decrease <= 1e-16 * max(abs(value), floor):
            # The step may be too small to show in the value, but it still squares the gradient.
            flat = not step.any() and np.abs(gradient[free]).max(initial=0) > 1e-12
            return Minimum(point + step, first_loss, not flat)
        step = trusted(step, loss)
        for _ in range(_MAX_CUTS):
            trial = probe(point + step)
            if trial[0] <= value + 1e-12 * abs(value) - 1e-4 * (-gradient @ step):
                break
            step /= 4
        else:
            break
        point += step
        value, gradient, hessian = trial
    return Minimum(point, first_loss, False)


def minimise_at_kinks(probe: Probe, scale: float) -> float:
    """A piecewise linear function of one number: bracket its minimum, then cut it by tangents."""

    def tangent(at: float) -> tuple[float, float, float]:
        value, slope, _ = probe(np.array([at]))
        return at, value, float(slope[0])

    near = far = tangent(0.0)
    step = -np.sign(near[2]) * scale
    while far[2] * step < 0 and np.isfinite(far[1]):
        near, far, step = far, tangent(far[0] + step), 4 * step
    for _ in range(_MAX_CUTS):
        if near[2] * far[2] >= 0:
            break
        # Where the two tangents meet. No value can be below theirs there.
        move = (far[1] - near[1] - far[2] * (far[0] - near[0])) / (near[2] - far[2])
        middle = tangent(near[0] + move)
        if middle[1] <= (near[1] + near[2] * move) * (1 + 1e-14):
            return middle[0]
        near, far = (middle, far) if middle[2] * near[2] > 0 else (near, middle)
    return min(near, far, key=lambda each: each[1])[0]


def trusted(step: Array, loss: Loss) -> Array:
    return step / max(1.0, np.abs(step).max() / _LONGEST_STEP) if loss.never_flat else step


def newton_step(gradient: Array, hessian: Array, free: Array) -> Array:
    """The shortest solution, since directions may be dependent and softmax ignores a shift."""
    if gradient.size == 1:
        return -gradient / hessian[0] if free[0] and hessian[0, 0] > 1e-290 else np.zeros(1)
    diagonal = hessian.diagonal()
    scale = 1 / np.sqrt(np.where(free & (diagonal > 1e-290), diagonal, np.inf))
    scaled = hessian * scale * scale[:, None]
    return -scale * np.linalg.lstsq(scaled, scale * gradient, rcond=1e-11)[0]

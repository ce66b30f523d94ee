"""The dual objective at the solver's own dual variables."""

from collections.abc import Callable

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.shards.products import blocks, rows_between
from raysolve.shards.worker import Worker

_BLOCK_CELLS = 1 << 19

# The change to a block of the duals that makes them sum to zero, as a free intercept needs.
Correction = Callable[[slice], Array]


def dual_value(
    worker: Worker, duals: Array, gradient: Array, intercept: bool, local: bool
) -> float:
    """`gradient` is the one that the duals give; it is overwritten.

    A `local` correction changes only the first rows, which is cheaper but coarser.
    """
    penalty, changed = worker.penalty, 0
    correction: Correction | None = None
    if intercept:
        balance = _shrinking if worker.outputs == 1 else _tilting
        changed, correction = balance(worker, duals, gradient[0].copy(), local)
        if correction is None:
            return 0.0
    height = max(1, _BLOCK_CELLS // worker.outputs)
    parts = [slice(first, min(first + height, changed)) for first in range(0, changed, height)]
    rest = slice(changed, len(duals))

    conjugate = worker.conjugate_on
    total = 0.0
    for rows in parts:
        assert correction
        change, some = correction(rows), rows_between(worker.rows, rows)
        gradient += worker.accumulate(some, len(gradient), change, _weights(worker, rows))
        if penalty.strongly_convex:
            total += conjugate(rows, np.add(change, duals[rows], out=change), 1.0)
    scale = penalty.dual_scale(gradient)
    if correction and not penalty.strongly_convex:
        total = sum(conjugate(rows, duals[rows] + correction(rows), scale) for rows in parts)
    if changed < len(duals):
        total += conjugate(rest, duals[rest], scale)
    return -total - penalty.conjugate(gradient, scale, worker.threads)


def _weights(worker: Worker, rows: slice) -> Array:
    weights = worker.examples.weights
    return weights[rows] if weights.size > 1 else frozen(weights)


def _shrinking(
    worker: Worker, duals: Array, _: Array, local: bool
) -> tuple[int, Correction | None]:
    """Shrink the duals of the heavier sign, which keeps them in the conjugate's domain."""
    weights, column = worker.examples.weights, duals[:, 0]
    excess = (column * weights).sum() if weights.size > 1 else column.sum() * weights[0]
    count = max(1024, column.size // 256) if local else column.size
    while True:
        heavy = (np.maximum if excess > 0 else np.minimum)(column[:count], 0.0)
        available = (heavy * weights[:count]).sum()
        if abs(excess) <= 0.05 * abs(available) or count >= column.size:
            break
        count *= 4
    share = min(1.0, excess / available) if available else 0.0
    return heavy.size, lambda rows: heavy[rows, None] * -share


def _tilting(worker: Worker, duals: Array, excess: Array, _: bool) -> tuple[int, Correction | None]:
    """Change the probabilities as a Newton step on the intercepts would."""
    own = worker.examples.targets.astype(np.intp)

    def probabilities(rows: slice) -> Array:
        found = duals[rows].copy()
        found[np.arange(len(found)), own[rows]] += 1
        return found

    def products(first: int, last: int) -> Array:
        total = np.zeros((worker.outputs, worker.outputs))
        for rows in blocks(first, last, worker.outputs):
            scaled = probabilities(rows)
            scaled *= np.sqrt(_weights(worker, rows))[:, None]
            total += scaled.T @ scaled
        return total

    hessian = -sum(worker.threads.split(len(duals), products), np.zeros(()))
    np.fill_diagonal(hessian, 0.0)
    np.fill_diagonal(hessian, -hessian.sum(axis=1))
    scale = 1 / np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    tilt = -scale * np.linalg.lstsq(hessian * scale * scale[:, None], scale * excess, 1e-12)[0]
    if not (np.ptp(tilt) < 1 and np.abs(hessian @ tilt + excess).max() < 1e-14):
        return 0, None

    def correction(rows: slice) -> Array:
        change = np.empty((rows.stop - rows.start, worker.outputs))

        def fill(first: int, last: int) -> None:
            for part in blocks(first, last, worker.outputs):
                p = probabilities(slice(rows.start + part.start, rows.start + part.stop))
                np.multiply(p, tilt - (p @ tilt)[:, None], out=change[part])

        worker.threads.split(len(change), fill)
        return change

    return len(duals), correction

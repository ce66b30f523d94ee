"""The Hessian of the loss on a set of slots, as products or as a matrix.

It is in coordinates where the intercept absorbs the columns' means, since uncentred columns
would otherwise all look alike.
"""

from functools import reduce
from itertools import combinations_with_replacement

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import layout, margins, products
from raysolve.kernels.rows import Rows
from raysolve.shards.objective import Objective
from raysolve.shards.shard import frozen_rows
from raysolve.shards.worker import SolverState, Worker, add_tuples
from raysolve.threads import private_bytes

_BLOCK_BYTES = 1 << 19  # of rows handed to BLAS at once; it should stay in cache


class Hessian:
    """At the workers' current point. `slots` are rising and start with 0; None means all."""

    def __init__(
        self, objective: Objective, slots: Array | None, caution: float, explicit: bool
    ) -> None:
        self._team, self.products = objective.team, 0
        size = objective.stats.n_slots if slots is None else slots.size
        self._team.each(_restrict, slots, size, caution)
        if explicit:
            (sums,) = add_tuples(self._team.each(_moments, (1,)))
        else:
            sums, squares = add_tuples(self._team.each(_moments, (1, 2)))
        self.means = sums / np.maximum(sums[0], 1e-300) * objective.fit_intercept
        self.means[0] = 0
        offsets = self.means**2 * sums[0]
        self.matrix: Array | None = None
        if explicit:
            self.matrix = reduce(np.add, self._team.each(_gram, self.means))
            centred = self.matrix.diagonal().reshape(sums.shape)
        else:
            centred = squares - offsets
        # A constant column's curvature is all rounding.
        diagonal = np.maximum(centred, 1e-13 * offsets)
        self.diagonal = np.where(diagonal > 1e-290, diagonal, 1.0)

    def centred(self, gradient: Array) -> Array:
        return gradient - self.means * gradient[0]

    def uncentred(self, step: Array) -> Array:
        step = step.copy()
        step[0] -= np.einsum("jk,jk->k", self.means, step)
        return step

    def times(self, step: Array) -> Array:
        self.products += 1
        if self.matrix is not None:
            return (self.matrix @ step.ravel()).reshape(step.shape)
        return self.centred(reduce(np.add, self._team.each(_product, self.uncentred(step))))


class _WorkingSet(SolverState):
    """A worker's rows on the chosen slots, and the curvature of each."""

    def __init__(self, worker: Worker, slots: Array | None, size: int, caution: float) -> None:
        self.size, self.weights = size, worker.examples.weights
        self.rows = _restricted(worker, slots, size)
        self.curvatures = np.empty_like(worker.margins)
        self.buffer = np.empty_like(worker.margins)
        worker.over_margins(margins.fill_curvatures, worker.margins, caution, self.curvatures)

    def entry(self, a: int, b: int) -> Array:
        """Each row's weighted second derivative in outputs a and b."""
        own = self.curvatures[:, a]
        if self.curvatures.shape[1] == 1:
            return self.weights * own
        return self.weights * own * ((a == b) - self.curvatures[:, b])


def _restrict(worker: Worker, slots: Array | None, size: int, caution: float) -> None:
    worker.state = None  # frees the last copy first
    worker.state = _WorkingSet(worker, slots, size, caution)


def _restricted(worker: Worker, slots: Array | None, size: int) -> Rows:
    rows, shard, threads = worker.rows, worker.shard, worker.threads
    if slots is None and shard.slots is None:
        return rows
    chosen = np.arange(size) if slots is None else slots
    if rows.columns is None:
        values = np.reshape(rows.values, (shard.n_rows, -1)).take(chosen[1:] - 1, axis=1)
        return frozen_rows(Rows(np.arange(shard.n_rows + 1) * (size - 1), None, values.ravel()))
    last = shard.n_slots - 1 if shard.slots is None else int(shard.slots[-1])
    place = np.zeros(max(last, chosen[-1]) + 1, np.uint32)
    place[chosen] = np.arange(size)
    place = frozen(worker.local(place))
    starts = np.zeros(shard.n_rows + 1, np.int64)
    threads.over_rows(rows.starts, lambda _, *r: layout.count_kept(rows, place, starts[1:], *r))
    np.cumsum(starts, out=starts)
    columns = np.empty(starts[-1], np.uint32)
    varied = isinstance(rows.values, np.ndarray)
    values = np.empty(starts[-1] if varied else 0, np.asarray(rows.values).dtype)
    arrays = rows, place, starts, columns, values
    threads.over_rows(rows.starts, lambda _, *r: layout.copy_kept(*arrays, *r))
    return frozen_rows(Rows(starts, columns, values if varied else rows.values))


def _moments(worker: Worker, powers: tuple[int, ...]) -> tuple[Array, ...]:
    subset = _WorkingSet.of(worker)
    own = subset.curvatures
    if own.shape[1] > 1:
        own = own * (1 - own)
    return tuple(
        worker.accumulate(subset.rows, subset.size, own, subset.weights, p) for p in powers
    )


def _product(worker: Worker, step: Array) -> Array:
    subset = _WorkingSet.of(worker)
    moved = worker.multiply(subset.rows, step, subset.buffer)
    if moved.shape[1] > 1:
        moved -= np.einsum("ik,ik->i", subset.curvatures, moved)[:, None]
    moved *= subset.curvatures
    return worker.accumulate(subset.rows, subset.size, moved, subset.weights)


def _gram(worker: Worker, means: Array) -> Array:
    subset = _WorkingSet.of(worker)
    size, outputs = means.shape
    gram = _sparse_gram if subset.rows.columns is not None else _dense_gram
    matrix = np.empty((size, outputs, size, outputs))
    for a, b in combinations_with_replacement(range(outputs), 2):
        sign = 1 if a == b else -1
        # Dense rows are centred on the way in, which avoids cancellation.
        centre = means[:, a] if subset.rows.columns is None else np.zeros(size)
        block = sign * gram(worker, subset.rows, sign * subset.entry(a, b), centre)
        block -= np.outer(means[:, a] - centre, block[0])
        block -= np.outer(block[:, 0], means[:, b] - centre)
        matrix[:, a, :, b], matrix[:, b, :, a] = block, block.T
        worker.activity.entries += int(subset.rows.starts[-1])
    return matrix.reshape(size * outputs, -1)


def _sparse_gram(worker: Worker, rows: Rows, factors: Array, centre: Array) -> Array:
    def add(_: int, first: int, last: int) -> Array:
        half = np.zeros((centre.size, centre.size))
        products.add_half_gram(rows, factors, half, first, last)
        return half

    half = sum(worker.threads.over_rows(rows.starts, add, _affordable_threads(worker, centre.size)))
    return half + np.transpose(half)


def _dense_gram(worker: Worker, rows: Rows, factors: Array, centre: Array) -> Array:
    size, centre = centre.size, np.array(centre)
    height = max(256, _BLOCK_BYTES // (8 * size))

    def add(_: int, first: int, last: int) -> Array:
        total, space = np.zeros((size, size)), np.empty((min(height, last - first), size))
        for start in range(first, last, height):
            if worker.threads.cancelled[0]:
                break
            block = space[: min(height, last - start)]
            products.scale_centred(rows, centre, factors, block, start, start + len(block))
            total += block.T @ block
        return total

    return np.sum(worker.threads.over_rows(rows.starts, add, _affordable_threads(worker, size)), 0)


def _affordable_threads(worker: Worker, size: int) -> int:
    return int(
        np.clip(private_bytes(worker.shard.nbytes) // (8 * size**2), 1, worker.threads.count)
    )

"""The workers' side of a Hessian: their rows on some slots, and each row's curvature."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import layout, products
from raysolve.kernels.rows import Rows
from raysolve.shards.products import as_array
from raysolve.shards.shard import frozen_rows
from raysolve.shards.worker import SolverState, Worker
from raysolve.threads import private_bytes, scratch

# Gives curvatures in the form of `Worker.curvatures`.
Curvature = Callable[[Worker], Array]

_CENTRE_ROWS = 32
_INTERRUPTIBLE = 3e10  # operations in one call to BLAS, which does not hear Ctrl-C
_OFFSET = 0.99  # a column's squared mean over its mean square, up to which it needs no centring
# Rows go to BLAS in blocks that stay in cache, if that leaves them tall enough to be worth a call.
_BLOCK_CELLS, _BLOCK_ROWS = 1 << 15, 768


class CurvedRows(SolverState):
    def __init__(self, worker: Worker, slots: Array | None, size: int, curvatures: Array) -> None:
        self._worker, self._slots, self.size = worker, slots, size
        self.curvatures, self.weights = curvatures, worker.examples.weights

    @classmethod
    def prepare(cls, worker: Worker, slots: Array | None, size: int, curvature: Curvature) -> None:
        last = worker.states.pop(cls, None)
        new = cls(worker, slots, size, curvature(worker)).keep_on(worker)
        if isinstance(last, cls) and "rows" in vars(last) and _same(last._slots, slots):
            new.rows = last.rows

    @cached_property
    def rows(self) -> Rows:
        return restricted_rows(self._worker, self._slots, self.size)

    @cached_property
    def _likeliest(self) -> tuple[Array, Array]:
        return np.arange(len(self.curvatures)), self.curvatures.argmax(axis=1)

    @cached_property
    def diagonals(self) -> Array:
        """Of each row's Hessian."""
        p = self.curvatures
        if p.shape[1] == 1:
            return p
        # Taking a probability near 1 from 1 would lose the others, so add those up instead.
        others, complements = p.copy(), 1 - p
        others[self._likeliest] = 0
        complements[self._likeliest] = others.sum(axis=1)
        return p * complements

    def slope_changes(self, step: Array) -> Array:
        """Each row's Hessian, times what the step does to its margins."""
        moved = self._worker.multiply(self.rows, step, np.empty_like(self.curvatures))
        if moved.shape[1] > 1:
            moved -= moved[self._likeliest][:, None]
            moved -= np.einsum("ik,ik->i", self.curvatures, moved)[:, None]
        moved *= self.curvatures
        return moved

    def times(self, step: Array) -> Array:
        """The Hessian's product with a step."""
        rows, step = self.rows, frozen(np.ascontiguousarray(step))
        if step.shape[1] > 1:
            return self.sum_of(self.slope_changes(step))

        def add(_: int, first: int, last: int) -> Array:
            total = np.zeros_like(step)
            products.add_hessian_product(rows, self._factors, step, total, first, last)
            return total

        self._worker.activity.entries += int(rows.starts[-1])
        return self._summed(rows.starts, add, step.nbytes)

    @cached_property
    def _factors(self) -> Array:
        return frozen(self.weights * self.curvatures[:, 0])

    def sum_of(self, factors: Array, taken: int = products.VALUE) -> Array:
        return self._worker.accumulate(self.rows, self.size, factors, self.weights, taken)

    def border(self, width: int) -> Array:
        """The Hessian's first columns, for one output. Its first row is left at zero."""
        rows = self.rows

        def add(_: int, first: int, last: int) -> Array:
            total = np.zeros((self.size, width))
            space = scratch(width + 1), scratch(width + 1).view(np.int64)
            products.add_border(rows, self._factors, *space, total, first, last)
            return total

        self._worker.activity.entries += int(rows.starts[-1])
        return self._summed(rows.starts, add, 8 * self.size * width)

    def gram(self, centred: bool, sample_size: float | None) -> tuple[Array, Array]:
        """The Hessian, of columns less a centre that is also returned.

        Only dense rows are centred, which avoids cancellation, and only they can be sampled.
        """
        shard, constant = self._worker.shard, self._worker.loss.quadratic and not sample_size
        if shard.shared is None or self._slots is not None or not constant:
            return self._new_gram(centred, sample_size)
        matrix, centre = shard.once(self.weights.tobytes(), lambda: self._new_gram(centred, None))
        return matrix.copy(), centre

    def _new_gram(self, centred: bool, sample_size: float | None) -> tuple[Array, Array]:
        worker, size, outputs = self._worker, self.size, self.curvatures.shape[1]
        centre, chosen, weights = np.zeros(size), None, self.weights
        dense = worker.rows.columns is None
        if dense:
            mass = weights * (self.diagonals[:, 0] if outputs == 1 else self.diagonals.sum(axis=1))
            if sample_size:
                chosen, weights = self._sample(mass, sample_size)
            elif self._needs_no_copy():
                matrix = self._plain_gram()
                if (
                    not centred
                    or (matrix[0, 1:] ** 2 <= _OFFSET * matrix[0, 0] * matrix.diagonal()[1:]).all()
                ):
                    return matrix, centre
            if centred:
                centre[1:] = self._rough_mean(mass)

        def block(factors: Array) -> Array:
            if dense:
                return self._dense_gram(chosen, weights * factors, centre[1:])
            return self._sparse_gram(weights * factors)

        if outputs == 1:
            matrix = block(self.curvatures[:, 0])
        else:
            p, cells = self.curvatures, np.empty((size, outputs, size, outputs))
            for a, b in combinations_with_replacement(range(outputs), 2):
                part = block(self.diagonals[:, a]) if a == b else -block(p[:, a] * p[:, b])
                cells[:, a, :, b] = cells[:, b, :, a] = part
            matrix = cells.reshape(size * outputs, -1)
        if chosen is not None:
            self._add_missed_columns(matrix, weights)
        return matrix, centre

    def _needs_no_copy(self) -> bool:
        """Whether all rows count alike, and a few of them show no column that is far from zero."""
        X = as_array(self._worker.rows)
        alike = self._worker.loss.quadratic and self.weights.size == 1
        brief = X.size * X.shape[1] < _INTERRUPTIBLE
        if not (alike and brief and self._slots is None and X.dtype == np.float64):
            return False
        few = X[:: 1 + len(X) // _CENTRE_ROWS]
        spread = np.ptp(few, axis=0)
        return bool((np.abs(few[0]) <= 10 * np.where(spread > 0, spread, spread.mean())).all())

    def _plain_gram(self) -> Array:
        X = as_array(self._worker.rows)

        def add(_: int, first: int, last: int) -> Array:
            part, total = X[first:last], np.empty((self.size, self.size))
            total[0, 0], total[1:, 1:] = len(part), part.T @ part
            total[0, 1:] = total[1:, 0] = np.ones(len(part)) @ part
            return total

        self._worker.activity.entries += X.size
        return self._summed(self._worker.rows.starts, add, 8 * self.size**2) * self.weights[0]

    def _rough_mean(self, mass: Array) -> Array:
        cumulative = mass.cumsum()
        marks = np.arange(0.5, _CENTRE_ROWS) * (cumulative[-1] / _CENTRE_ROWS)
        rows = np.minimum(cumulative.searchsorted(marks), mass.size - 1)
        X = as_array(self._worker.rows)
        some = (
            X[rows]
            if self._slots is None
            else X.take((rows * X.shape[1])[:, None] + (self._slots[1:] - 1))
        )
        return some.sum(axis=0, dtype=np.float64) / _CENTRE_ROWS

    def _sample(self, mass: Array, count: float) -> tuple[Array, Array]:
        """Rows drawn by their share of the Hessian's trace, and weights that make up for that."""
        norms = self._worker.shard.square_norms
        importance = mass * (norms + norms.mean())
        chances = np.clip(importance * (count / max(importance.sum(), 1e-300)), 1e-300, 1)
        drawn = np.random.default_rng(0).random(mass.size) < chances
        return np.flatnonzero(drawn), np.where(drawn, self.weights / chances, 0.0)

    def _add_missed_columns(self, matrix: Array, weights: Array) -> None:
        """A sample can miss a column that is mostly zero. Give those their true diagonal."""
        worker, slots = self._worker, self._worker.shard.n_slots
        true, sampled = (
            worker.accumulate(worker.rows, slots, self.diagonals, each, products.SQUARE)
            for each in (self.weights, weights)
        )
        missed = np.where(true > 2 * sampled, true - sampled, 0.0)
        matrix[np.diag_indices_from(matrix)] += np.ravel(
            missed if self._slots is None else missed[self._slots]
        )

    def _dense_gram(self, chosen: Array | None, factors: Array, centre: Array) -> Array:
        worker, size = self._worker, self.size
        rows = np.arange(factors.size) if chosen is None else chosen
        roots, X = np.sqrt(factors if chosen is None else factors[chosen]), as_array(worker.rows)
        columns = np.zeros(0, np.int64) if self._slots is None else self._slots[1:] - 1
        height = max(_BLOCK_ROWS, _BLOCK_CELLS // size)

        def add(_: int, first: int, last: int) -> Array:
            total, space = None, np.empty((min(height, last - first), size))
            for start in range(first, last, height):
                part = slice(start, min(start + height, last))
                block = space[: part.stop - start]
                products.scale_centred(X, rows[part], columns, centre, roots[part], block)
                square = block.T @ block
                total = square if total is None else np.add(total, square, out=total)
                if worker.threads.cancelled[0]:
                    break
            return np.zeros((size, size)) if total is None else total

        worker.activity.entries += roots.size * (size - 1)
        return self._summed(np.arange(roots.size + 1) * size, add, 8 * size**2)

    def _sparse_gram(self, factors: Array) -> Array:
        rows = self.rows

        def add(_: int, first: int, last: int) -> Array:
            half = np.zeros((self.size, self.size))
            products.add_half_gram(rows, factors, half, first, last)
            return half

        self._worker.activity.entries += int(rows.starts[-1])
        half = self._summed(rows.starts, add, 8 * self.size**2)
        products.add_transpose(half)
        return half

    def _summed(self, starts: Array, add: Callable[[int, int, int], Array], nbytes: int) -> Array:
        """Each thread makes a sum of its own, so only as many work as memory allows."""
        threads = self._worker.threads
        affordable = private_bytes(self._worker.shard.nbytes) // nbytes
        total, *others = threads.over_rows(starts, add, max(1, min(affordable, threads.count)))
        for other in others:
            total += other
        return total


def _same(a: Array | None, b: Array | None) -> bool:
    return a is b if a is None or b is None else np.array_equal(a, b)


def restricted_rows(worker: Worker, slots: Array | None, size: int) -> Rows:
    """The worker's rows on these slots of the fit, numbered as they are listed."""
    rows, shard, threads = worker.rows, worker.shard, worker.threads
    if slots is None and shard.slots is None:
        return rows
    chosen = np.arange(size) if slots is None else slots
    if rows.columns is None:
        values = as_array(rows).take(chosen[1:] - 1, axis=1)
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

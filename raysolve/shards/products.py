"""Products with a shard's rows, by whichever of the kernels or BLAS suits their form."""

import numpy as np

from raysolve.jit import Array, frozen
from raysolve.kernels.passes import products
from raysolve.kernels.rows import Rows
from raysolve.threads import Threads

_BLOCK_BYTES = 1 << 19  # of dense rows handed to BLAS at once; they should stay in cache
# Picking columns out of dense rows costs this many times as much as streaming through them.
_PICKING = 12


def as_array(rows: Rows) -> Array:
    """Dense rows as a matrix."""
    count = rows.starts.size - 1
    return np.asarray(rows.values).reshape(count, rows.starts[1])


def rows_between(rows: Rows, part: slice) -> Rows:
    starts, columns, values = rows
    if (part.start, part.stop) == (0, starts.size - 1):
        return rows
    entries = slice(starts[part.start], starts[part.stop])
    return Rows(
        frozen(starts[part.start : part.stop + 1] - entries.start),
        None if columns is None else columns[entries],
        values[entries] if isinstance(values, np.ndarray) else values,
    )


def blocks(first: int, last: int, width: int) -> list[slice]:
    height = max(128, _BLOCK_BYTES // (8 * width))
    return [slice(start, min(start + height, last)) for start in range(first, last, height)]


class Product:
    """`[1, X] @ params`, one range of rows at a time."""

    def __init__(self, rows: Rows, params: Array) -> None:
        self._rows, self._params = rows, frozen(np.ascontiguousarray(params))
        self._used: Array | None = None
        self.entries = int(rows.starts[-1])  # that it reads
        if rows.columns is None and params.shape[1] == 1 and len(params) > 100 * _PICKING:
            used = np.flatnonzero(params[1:, 0])
            if used.size * _PICKING < len(params):
                self._used, self.entries = used, self.entries * used.size // len(params)

    def fill(self, out: Array, first: int, last: int) -> None:
        rows, params = self._rows, self._params
        if self._used is not None:
            picked = as_array(rows)[first:last].take(self._used, axis=1)
            np.add(picked @ params[1:][self._used], params[0], out=out)
        elif params.shape[1] == 1:
            products.multiply(rows, params, out, first, last)
        elif rows.columns is not None:
            products.multiply_outputs(rows, params, out, first, last)
        else:
            X = as_array(rows)[first:last]
            for block in blocks(0, len(X), len(params)):
                np.add(X[block] @ params[1:], params[0], out=out[block])


def transposed_product(
    rows: Rows,
    slots: int,
    factors: Array,
    weights: Array,
    taken: int,
    threads: Threads,
    private_bytes: int,
) -> Array:
    """`[1, X].T @ (weights * factors)`. The threads' own sums take at most `private_bytes`."""
    factors, weights, outputs = frozen(factors), frozen(weights), factors.shape[1]
    total = np.zeros((slots, outputs))
    budget = private_bytes // (threads.count * total[0].nbytes)
    by_blas = rows.columns is None and outputs > 1 and taken == products.VALUE and budget >= slots
    accumulate = products.accumulate if outputs == 1 else products.accumulate_outputs

    def add(thread: int, first: int, last: int) -> Array:
        # Thread 0 may write to the total itself, as long as nobody adds to it atomically.
        direct = threads.count == 1 or (thread == 0 and budget >= slots)
        private = total if direct else np.zeros_like(total[:budget])
        if not by_blas:
            accumulate(rows, factors, weights, taken, private, total, first, last)
            return private
        X = as_array(rows)
        for block in blocks(first, last, slots):
            weighted = factors[block] * (weights[block, None] if weights.size > 1 else weights)
            private[0] += weighted.sum(axis=0)
            private[1:] += (weighted.T @ X[block]).T
        return private

    others = [part for part in threads.over_rows(rows.starts, add) if part is not total]

    def fold(first: int, last: int) -> None:
        for part in others:
            total[first:last] += part[first:last]

    if others:
        threads.split(len(others[0]), fold)
    return total

"""Matrix products over a range of rows. Slot 0 stands for a column of ones."""

from math import sqrt

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import atomic_add, load, store
from raysolve.kernels.rows import Rows, dot, each_or_all, entry_at, prefetch_later_slots, span


@kernel
def multiply(rows: Rows, params: Array, margins: Array, first: int, last: int) -> None:
    """`margins = [1, X] @ params`"""
    outputs = params.shape[1]
    if outputs == 1:  # a constant stride lets dense rows use vector instructions
        for row in range(first, last):
            prefetch_later_slots(rows, row, params, 1)
            store(margins, row, load(params, 0) + dot(rows, row, params, 1, 0))
        return
    for row in range(first, last):
        prefetch_later_slots(rows, row, params, outputs)
        for output in range(outputs):
            margin = load(params, output) + dot(rows, row, params, outputs, output)
            store(margins, row * outputs + output, margin)


@kernel
def accumulate(
    rows: Rows,
    factors: Array,
    weights: Array,
    power: int,
    private: Array,
    shared: Array,
    first: int,
    last: int,
) -> None:
    """Add `([1, X] ** power).T @ (weights * factors)` to the sums, for a power of 0, 1 or 2.

    The first slots go to this thread's private sums, and the others atomically to the shared ones.
    """
    outputs = factors.shape[1]
    plain = outputs == 1 and power == 1 and private.size == shared.size
    for output in range(outputs):
        total = 0.0
        for row in range(first, last):
            factor = each_or_all(weights, row) * load(factors, row * outputs + output)
            if factor == 0:
                continue
            total += factor
            prefetch_later_slots(rows, row, private, outputs)
            start, stop = span(rows, row)
            if plain:
                for entry in range(start, stop):
                    slot, value = entry_at(rows, start, entry)
                    store(private, slot, load(private, slot) + factor * value)
                continue
            for entry in range(start, stop):
                slot, value = entry_at(rows, start, entry)
                value = value if power == 1 else value * value if power == 2 else 1.0
                _add(private, shared, slot * outputs + output, factor * value)
        _add(private, shared, output, total)


@inline
def _add(private: Array, shared: Array, index: int, amount: float) -> None:
    if index < private.size:
        store(private, index, load(private, index) + amount)
    else:
        atomic_add(shared, index, amount)


@kernel
def add_half_gram(rows: Rows, factors: Array, half: Array, first: int, last: int) -> None:
    """Add to `half`, so that `half + half.T` gains `[1, X].T @ diag(factors) @ [1, X]`."""
    size = half.shape[1]
    for row in range(first, last):
        factor = factors[row]
        half[0, 0] += factor / 2
        start, stop = span(rows, row)
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            scaled, line = factor * value, slot * size
            store(half, line, load(half, line) + scaled)
            store(half, line + slot, load(half, line + slot) + scaled * value / 2)
            for earlier in range(start, entry):
                other, other_value = entry_at(rows, start, earlier)
                store(half, line + other, load(half, line + other) + scaled * other_value)


@kernel
def scale_centred(
    rows: Rows, centre: Array, factors: Array, block: Array, first: int, last: int
) -> None:
    """Fill `block` with dense rows `sqrt(factors) * [1, X - centre]`, ready for BLAS."""
    for row in range(first, last):
        scale, line = sqrt(factors[row]), (row - first) * block.shape[1]
        store(block, line, scale)
        start, stop = span(rows, row)
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            store(block, line + slot, scale * (value - load(centre, slot)))

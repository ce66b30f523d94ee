"""Matrix products over a range of rows. Slot 0 stands for a column of ones."""

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import atomic_add, atomic_load, load, store
from raysolve.kernels.rows import Rows, dot, each_or_all, entry_at, prefetch_later_slots, span

# What `accumulate` takes of each entry.
VALUE, SQUARE, MAGNITUDE, PRESENCE = range(4)
_TILE = 32


@kernel
def multiply(rows: Rows, params: Array, margins: Array, first: int, last: int) -> None:
    """`margins = [1, X[first:last]] @ params`, for one output."""
    for row in range(first, last):
        prefetch_later_slots(rows, row, params, 1)
        store(margins, row - first, load(params, 0) + dot(rows, row, params, 1, 0))


@kernel
def multiply_outputs(rows: Rows, params: Array, margins: Array, first: int, last: int) -> None:
    """As `multiply`, for several outputs, which lie side by side."""
    outputs = params.shape[1]
    for row in range(first, last):
        prefetch_later_slots(rows, row, params, outputs)
        line = (row - first) * outputs
        for output in range(outputs):
            store(margins, line + output, load(params, output))
        start, stop = span(rows, row)
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            _add_multiple(margins, line, value, params, slot * outputs, outputs)


@kernel
def accumulate(
    rows: Rows,
    factors: Array,
    weights: Array,
    taken: int,
    private: Array,
    shared: Array,
    first: int,
    last: int,
) -> None:
    """Add `[1, X].T @ (weights * factors)` to the sums, with each entry `taken` as told.

    The first slots go to this thread's private sums, and the others atomically to the shared ones.
    """
    total, all_private = 0.0, private.size == shared.size
    for row in range(first, last):
        factor = each_or_all(weights, row) * load(factors, row)
        if factor == 0:
            continue
        total += factor
        prefetch_later_slots(rows, row, private, 1)
        start, stop = span(rows, row)
        if all_private and taken <= SQUARE:
            for entry in range(start, stop):
                slot, value = entry_at(rows, start, entry)
                value = value * value if taken == SQUARE else value
                store(private, slot, load(private, slot) + factor * value)
        else:
            for entry in range(start, stop):
                slot, value = entry_at(rows, start, entry)
                _add(private, shared, slot, factor * _take(value, taken))
    _add(private, shared, 0, total)


@kernel
def accumulate_outputs(
    rows: Rows,
    factors: Array,
    weights: Array,
    taken: int,
    private: Array,
    shared: Array,
    first: int,
    last: int,
) -> None:
    """As `accumulate`, for several outputs."""
    outputs = factors.shape[1]
    for row in range(first, last):
        weight, line = each_or_all(weights, row), row * outputs
        if weight == 0:
            continue
        prefetch_later_slots(rows, row, private, outputs)
        start, stop = span(rows, row)
        for entry in range(start - 1, stop):
            slot, value = entry_at(rows, start, entry) if entry >= start else (0, 1.0)
            cell, amount = slot * outputs, weight * _take(value, taken)
            if cell < private.size:
                _add_multiple(private, cell, amount, factors, line, outputs)
            else:
                for output in range(outputs):
                    atomic_add(shared, cell + output, amount * load(factors, line + output))


@kernel
def add_hessian_product(
    rows: Rows, factors: Array, step: Array, total: Array, first: int, last: int
) -> None:
    """Add `[1, X].T @ (factors * ([1, X] @ step))`, reading each row from memory once."""
    intercept = 0.0
    for row in range(first, last):
        if load(factors, row) != 0:
            amount = load(factors, row) * (load(step, 0) + dot(rows, row, step, 1, 0))
            intercept += amount
            start, stop = span(rows, row)
            for entry in range(start, stop):
                slot, value = entry_at(rows, start, entry)
                store(total, slot, load(total, slot) + amount * value)
    total[0, 0] += intercept


@inline
def _take(value: float, taken: int) -> float:
    if taken <= SQUARE:
        return value * value if taken == SQUARE else value
    return abs(value) if taken == MAGNITUDE else 1.0


@inline
def _add(private: Array, shared: Array, index: int, amount: float) -> None:
    if index < private.size:
        store(private, index, load(private, index) + amount)
    else:
        atomic_add(shared, index, amount)


@inline
def _add_multiple(to: Array, at: int, factor: float, source: Array, start: int, count: int) -> None:
    for offset in range(count):
        store(to, at + offset, load(to, at + offset) + factor * load(source, start + offset))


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
def add_border(
    rows: Rows, factors: Array, line: Array, places: Array, border: Array, first: int, last: int
) -> None:
    """Add the first columns of `[1, X].T @ diag(factors) @ [1, X]`, but for its first row.

    `line` and `places` are scratch, one longer than the border is wide.
    """
    width = border.shape[1]
    for row in range(first, last):
        factor, (start, stop) = load(factors, row), span(rows, row)
        line[0], places[0], count = factor, 0, 1
        for entry in range(start, stop if factor else start):
            slot, value = entry_at(rows, start, entry)
            store(line, min(slot, width), factor * value)
            store(places, count, slot)
            count += slot < width
        for entry in range(start, stop if factor else start):
            slot, value = entry_at(rows, start, entry)
            if 6 * count > width:
                _add_multiple(border, slot * width, value, line, 0, width)
                continue
            for index in range(count):
                place = atomic_load(places, index)
                at = slot * width + place
                store(border, at, load(border, at) + value * load(line, place))
        for index in range(count):
            store(line, atomic_load(places, index), 0.0)


@kernel
def add_transpose(square: Array) -> None:
    """`square += square.T`, in tiles that stay in cache."""
    size = len(square)
    for top in range(0, size, _TILE):
        for left in range(top, size, _TILE):
            for a in range(top, min(top + _TILE, size)):
                for b in range(max(left, a), min(left + _TILE, size)):
                    total = load(square, a * size + b) + load(square, b * size + a)
                    store(square, a * size + b, total)
                    store(square, b * size + a, total)


@kernel
def scale_centred(
    X: Array, rows: Array, columns: Array, centre: Array, scales: Array, block: Array
) -> None:
    """`block = scales * [1, X[rows, columns] - centre]`, ready for BLAS. No columns means all."""
    width = block.shape[1]
    for line in range(rows.size):
        scale, source, at = load(scales, line), load(rows, line) * X.shape[1], line * width + 1
        store(block, at - 1, scale)
        if columns.size:
            for place in range(width - 1):
                value = load(X, source + atomic_load(columns, place))  # gathers would be slower
                store(block, at + place, scale * (value - load(centre, place)))
        else:
            for place in range(width - 1):
                store(block, at + place, scale * (load(X, source + place) - load(centre, place)))

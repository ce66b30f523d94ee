"""Passes that check a matrix and lay it out for the other kernels."""

from math import log2

from raysolve.jit import Array, inline, kernel
from raysolve.jit.intrinsics import atomic_load, load, prefetch, store
from raysolve.kernels.rows import ENTRIES_AHEAD, Rows, entry_at, is_large, span

CANONICAL, UNSORTED, OUT_OF_RANGE = range(3)
BUCKETS = 256


@inline
def _prefetch_later(indices: Array, entry: int, table: Array) -> None:
    if is_large(table):
        prefetch(table, load(indices, min(entry + ENTRIES_AHEAD, indices.size - 1)))


@kernel
def count_columns(starts: Array, indices: Array, counts: Array, first: int, last: int) -> int:
    """Count each column's entries in a range of rows, and say what state the indices are in."""
    state = CANONICAL
    for row in range(first, last):
        previous = -1
        for entry in range(load(starts, row), load(starts, row + 1)):
            _prefetch_later(indices, entry, counts)
            column = load(indices, entry)
            if column <= previous or column >= counts.size:
                if column < 0 or column >= counts.size:
                    return OUT_OF_RANGE
                state = UNSORTED
            store(counts, column, load(counts, column) + 1)
            previous = column
    return state


@kernel
def all_equal(values: Array, first: int, last: int) -> bool:
    """Whether a range of values all equal the very first."""
    reference = values[0]
    for chunk in range(first, last, 4096):
        differences = 0
        for entry in range(chunk, min(chunk + 4096, last)):
            differences += load(values, entry) != reference
        if differences:
            return False
    return True


@kernel
def square_norms(starts: Array, values: Array, norms: Array, first: int, last: int) -> None:
    for row in range(first, last):
        total = 0.0
        for entry in range(load(starts, row), load(starts, row + 1)):
            value = 1.0 * load(values, entry)
            total += value * value
        norms[row] = total


@inline
def _bucket(count: int) -> int:
    """Four buckets to an octave, the commonest first; the last is for a count of zero."""
    if count <= 2:
        return BUCKETS - 1 - count
    return BUCKETS - 1 - int(4 * log2(count))


@kernel
def count_buckets(counts: Array, sizes: Array, first: int, last: int) -> None:
    for column in range(first, last):
        sizes[_bucket(counts[column])] += 1


@kernel
def rank_columns(
    counts: Array, places: Array, rank: Array, order: Array, ranked: Array, first: int, last: int
) -> None:
    """One range's part of a counting sort. `places` says where it writes in each bucket."""
    for column in range(first, last):
        bucket = _bucket(counts[column])
        place = places[bucket]
        places[bucket] += 1
        rank[column], order[place], ranked[place] = place, column, counts[column]


@kernel
def renumber(indices: Array, rank: Array, columns: Array, first: int, last: int) -> None:
    for entry in range(first, last):
        _prefetch_later(indices, entry, rank)
        store(columns, entry, load(rank, atomic_load(indices, entry)))


@kernel
def count_kept(rows: Rows, place: Array, lengths: Array, first: int, last: int) -> None:
    """How many entries of each row lie in slots whose new `place` is not 0."""
    for row in range(first, last):
        start, stop = span(rows, row)
        kept = 0
        for entry in range(start, stop):
            kept += load(place, entry_at(rows, start, entry)[0]) != 0
        lengths[row] = kept


@kernel
def copy_kept(
    rows: Rows, place: Array, starts: Array, columns: Array, values: Array, first: int, last: int
) -> None:
    """Copy those entries. An empty `values` is left alone."""
    for row in range(first, last):
        entry = start = load(rows.starts, row)
        kept, end = starts[row], starts[row + 1]
        while kept < end:  # always writes, then moves on or not: there is no branch to mispredict
            slot, value = entry_at(rows, start, entry)
            new_slot = load(place, slot)
            store(columns, kept, new_slot - 1)
            if values.size:
                store(values, kept, value)
            kept += new_slot != 0
            entry += 1


@kernel
def scatter(source: Array, places: Array, destination: Array) -> None:
    """`destination[places] = source`, several times faster than numpy does it for short rows."""
    for row in range(places.size):
        for output in range(source.shape[1]):
            destination[places[row], output] = source[row, output]

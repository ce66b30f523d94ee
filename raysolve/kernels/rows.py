"""One way to read a row, whether the matrix is sparse, dense or one-hot.

numba compiles a kernel once for each form, so the choice costs nothing inside it.
"""

from typing import Any, NamedTuple

from numba import types
from numba.core.cgutils import unpack_tuple
from numba.extending import intrinsic, overload

from raysolve.jit import Array, inline
from raysolve.jit.intrinsics import data_of, load, prefetch

_CACHE_LINE = 64
# A table this large misses the cache often enough to repay prefetching, so many entries ahead.
LARGE_TABLE_BYTES, ENTRIES_AHEAD = 4 << 20, 256
_LINES_AHEAD = 48  # the processor's own prefetcher takes over on longer rows


class Rows(NamedTuple):
    """A matrix in compressed rows."""

    starts: Array  # int64; row i holds the entries starts[i]:starts[i + 1]
    columns: Array | None  # uint32; None if every row holds every column
    values: Array | float  # float32 or float64; one number if all entries are equal


class Examples(NamedTuple):
    """Rows with their targets."""

    rows: Rows
    targets: Array
    weights: Array  # one for each row, or one for all; over all shards they sum to 1
    offsets: Array  # a fixed term of the margin, for each row or for all


def _prefetch_entries(entries: Any, start: int, stop: int) -> None:
    raise NotImplementedError("only kernels call this")


@overload(_prefetch_entries, jit_options={"forceinline": True, "_nrt": False}, strict=False)
def _compile_prefetch_entries(entries: Any, start: Any, stop: Any) -> Any:
    if not isinstance(entries, types.Array):
        return lambda entries, start, stop: None
    per_line = _CACHE_LINE * 8 // entries.dtype.bitwidth

    def fetch(entries: Array, start: int, stop: int) -> None:
        for entry in range(start, min(stop, start + _LINES_AHEAD * per_line), per_line):
            prefetch(entries, entry)
        prefetch(entries, stop - 1)

    return fetch


# The next two are in every loop. As intrinsics they need no compiling of their own.


@intrinsic
def span(typing_context: Any, rows: Any, row: Any) -> Any:
    """Where a row's entries start and stop."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts, row = builder.extract_value(arguments[0], 0), arguments[1]
        first = builder.gep(data_of(context, builder, rows[0], starts), [row])
        ends = builder.load(first), builder.load(builder.gep(first, [row.type(1)]))
        return context.make_tuple(builder, signature.return_type, ends)

    return types.UniTuple(rows[0].dtype, 2)(rows, types.intp), generate


@intrinsic
def entry_at(typing_context: Any, rows: Any, start: Any, entry: Any) -> Any:
    """The slot and value of an entry. Slot 0 is the intercept's, so column j has slot j + 1."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields, start, entry = arguments
        _, columns, values = unpack_tuple(builder, fields)
        if isinstance(rows[1], types.Array):
            address = builder.gep(data_of(context, builder, rows[1], columns), [entry])
            # Compiles to a plain load, but keeps LLVM from vector gathers, which are slower.
            column = builder.load_atomic(address, "monotonic", rows[1].dtype.bitwidth // 8)
            column = context.cast(builder, column, rows[1].dtype, types.int64)
        else:
            column = builder.sub(entry, start, flags=["nsw"])
        value = values
        if isinstance(rows[2], types.Array):
            value = builder.load(builder.gep(data_of(context, builder, rows[2], values), [entry]))
            value = context.cast(builder, value, rows[2].dtype, types.float64)
        slot = builder.add(column, column.type(1), flags=["nsw"])
        return context.make_tuple(builder, signature.return_type, (slot, value))

    return types.Tuple((types.int64, types.float64))(rows, types.intp, types.intp), generate


@inline
def prefetch_row(rows: Rows, row: int) -> None:
    start, stop = span(rows, row)
    _prefetch_entries(rows.columns, start, stop)
    _prefetch_entries(rows.values, start, stop)


@inline
def prefetch_later_slots(rows: Rows, row: int, table: Array, stride: int) -> None:
    """For a kernel that takes rows in order: start to load the cells of a later one."""
    start, stop = span(rows, row)
    if is_large(table) and stop + ENTRIES_AHEAD <= load(rows.starts, rows.starts.size - 1):
        for entry in range(start + ENTRIES_AHEAD, stop + ENTRIES_AHEAD):
            prefetch(table, entry_at(rows, start, entry)[0] * stride)


@inline
def is_large(table: Array) -> bool:
    return table.size * table.itemsize > LARGE_TABLE_BYTES


@inline
def each_or_all(array: Array, index: int) -> float:
    """An element of an array that may hold just one value for every index."""
    return load(array, index if array.size > 1 else 0)


@inline
def dot(rows: Rows, row: int, table: Array, stride: int, offset: int) -> float:
    """A row times the vector whose slot j is at `table.flat[j * stride + offset]`."""
    start, stop = span(rows, row)
    if rows.columns is None:  # a plain sum lets the compiler use vector instructions
        total = 0.0
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            total += value * load(table, slot * stride + offset)
        return total
    # Four sums take turns, so that no addition waits for the one before it.
    a, b, c, d = 0.0, 0.0, 0.0, 0.0
    for entry in range(start, stop):
        slot, value = entry_at(rows, start, entry)
        a, b, c, d = b, c, d, a + value * load(table, slot * stride + offset)
    return (a + b) + (c + d)

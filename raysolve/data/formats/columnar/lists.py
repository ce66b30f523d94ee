"""Columns with several values in a cell: lists, and the vectors of Spark ML."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.messages import among
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

SPARK_VECTOR = pa.struct(
    {
        "type": pa.int8(),  # 0 if it is sparse; a dense one has only values
        "size": pa.int32(),
        "indices": pa.large_list(pa.int32()),
        "values": pa.large_list(pa.float64()),
    }
)
_LISTS = pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType


class Vectors(NamedTuple):
    """Rows of numbers, as in a CSR matrix."""

    sizes: Array  # -1 where the whole cell is missing
    starts: Array
    indices: Array
    values: Array  # NaN where one is missing

    def incomplete_rows(self) -> Array:
        holed = np.searchsorted(self.starts, np.flatnonzero(np.isnan(self.values)), "right") - 1
        return np.union1d(holed, np.flatnonzero(self.sizes < 0))


class ListColumn(RawColumn):
    @property
    def item_type(self) -> pa.DataType:
        return pa.float64() if _is_spark_vector(self.raw.type) else self.raw.type.value_type

    @property
    def has_numbers(self) -> bool:
        kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean
        return any(is_kind(self.item_type) for is_kind in kinds)

    @cached_property
    def bags(self) -> tuple[RawColumn, Array]:
        """All the items, and the row of each. A missing list has one, which is missing."""
        if _is_spark_vector(self.raw.type):
            raise InputError(f"{self.locate(0)()}: {self.name} holds vectors, not categories")
        absent = np.flatnonzero(self._cells.is_null())
        items = pa.chunked_array([self._cells.flatten(), pa.nulls(len(absent), self.item_type)])
        rows = np.concatenate([_parents(_lengths(self._cells)), absent])
        return self._items(items, rows), rows

    @cached_property
    def vectors(self) -> Vectors:
        is_sparks = _is_spark_vector(self.raw.type)
        fields = (
            dict(zip(self.raw.type.names, self._cells.flatten(), strict=True)) if is_sparks else {}
        )
        lists = fields.get("values", self._cells)
        lengths = _lengths(lists)
        starts, rows = np.concatenate([[0], np.cumsum(lengths)]), _parents(lengths)
        sizes = np.where(lists.is_null(), -1, lengths)
        indices = np.arange(len(rows)) - starts[rows]
        if is_sparks:
            sparse = fields["type"].fill_null(1).to_numpy() == 0
            sizes = np.where(sparse, fields["size"].fill_null(0).to_numpy(), sizes)
            listed = fields["indices"].filter(sparse)
            self._refuse_damaged(np.flatnonzero(sparse)[_lengths(listed) != lengths[sparse]])
            indices[sparse[rows]] = listed.flatten().fill_null(-1).to_numpy()
            falling = (np.diff(indices, prepend=-1) <= 0) & (np.diff(rows, prepend=-1) == 0)
            self._refuse_damaged(rows[falling | (indices < 0) | (indices >= sizes[rows])])
        return Vectors(sizes, starts, indices, self._items(lists.flatten(), rows).numbers())

    def require_size(self, size: int, elsewhere: str) -> None:
        sizes = self.vectors.sizes
        if len(faulty := np.flatnonzero((sizes != size) & (sizes >= 0))):
            place = self.locate(int(faulty[0]))()
            raise InputError(unequal_sizes(place, self.name, sizes[faulty[0]], size, elsewhere))

    @cached_property
    def _cells(self) -> pa.Array:
        return self.raw.combine_chunks() if isinstance(self.raw, pa.ChunkedArray) else self.raw

    def _items(self, items: pa.Array, rows: Array) -> RawColumn:
        return RawColumn(self.name, items, partial(among, self.locate, rows), self.notation)

    def _refuse_damaged(self, rows: Array) -> None:
        if len(rows):
            raise InputError(
                f"{self.locate(int(rows[0]))()}: the sparse vector in {self.name} needs a value "
                "for each index, and indices that rise from 0 to below its size"
            )


def holds_lists(dtype: pa.DataType) -> bool:
    if isinstance(dtype, _LISTS):
        return not pa.types.is_nested(dtype.value_type)
    return _is_spark_vector(dtype)


def as_lists(cells: RawColumn) -> ListColumn:
    """A column that is one of lists elsewhere. With no values at all, it may lack that type."""
    if isinstance(cells, ListColumn):
        return cells
    cells.refuse(np.asarray(cells.raw.is_valid()), "is not a list, as its cells in training are")
    return ListColumn(cells.name, pa.nulls(len(cells.raw), pa.list_(pa.null())), cells.locate)


def unequal_sizes(place: str, column: str, found: int, size: int, elsewhere: str) -> str:
    return (
        f"{place}: {column} has a list of {found} numbers, but {elsewhere} has {size}. Each "
        "position is a feature. If the numbers are codes, name the column in categorical or hashed."
    )


def _is_spark_vector(dtype: pa.DataType) -> bool:
    if not isinstance(dtype, pa.StructType) or sorted(dtype.names) != sorted(SPARK_VECTOR.names):
        return False
    return isinstance(dtype["values"].type, _LISTS)


def _lengths(lists: pa.Array) -> Array:
    return pc.list_value_length(lists).fill_null(0).to_numpy()


def _parents(lengths: Array) -> Array:
    return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)

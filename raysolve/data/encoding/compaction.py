"""Surveyed columns, cut down to what encoding them needs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from raysolve.data.encoding.column_kinds import is_numeric
from raysolve.data.encoding.fit_table_encoder import LABELLING, ColumnUsage, is_vector
from raysolve.data.formats.columnar.lists import ListColumn
from raysolve.data.formats.number_syntax import MISSING
from raysolve.data.formats.raw_column import RawColumn
from raysolve.jit.compiler import Array

_VALUE_BYTES, _INDEX_BYTES = 8, 4


class Compact(NamedTuple):
    cells: RawColumn
    saved: int  # the bytes that it takes less than its features will, at the least
    lacks_texts: bool = False


def compact_columns(columns: Mapping[str, RawColumn], usage: ColumnUsage) -> dict[str, Compact]:
    crossed = {name for group in [*usage.crosses, *usage.hashed] for name in group}
    found, numeric = {}, []
    for name in usage.needed:
        cells, role = columns[name], usage.roles[name]
        n_rows = len(cells.raw)
        if role in LABELLING:
            found[name] = Compact(cells.unexamined(), _VALUE_BYTES * n_rows - cells.raw.nbytes)
        elif cells.raw.null_count == n_rows:  # elsewhere it may hold anything, even lists
            found[name] = Compact(RawColumn(cells.name, pa.nulls(n_rows), cells.locate), 0)
        elif isinstance(cells, ListColumn):
            found[name] = _lists(cells, is_vector(cells, role))
        elif role != "numeric" and (role != "auto" or not is_numeric(cells.profile)):
            found[name] = _categories(cells, 0 if role == "drop" else n_rows)
        elif name in crossed or not _needs_only_numbers(cells):
            found[name] = _categories(cells, 0)
        else:
            numeric.append(name)
    is_dense = not crossed and all(usage.roles[name] in LABELLING for name in found)
    return found | {name: _numbers(columns[name], is_dense) for name in numeric}


def _lists(cells: ListColumn, has_vectors: bool) -> Compact:
    n_entries = np.count_nonzero(cells.vectors.values) if has_vectors else len(cells.bags[1])
    return Compact(cells.unexamined(), _VALUE_BYTES * int(n_entries) - cells.raw.nbytes)


def _categories(cells: RawColumn, n_entries: int) -> Compact:
    texts, keys = cells.texts, cells.keys
    codes = cells.codes.astype(np.min_scalar_type(-len(texts)))
    coded = pa.DictionaryArray.from_arrays(codes, texts, safe=False)
    known = {"codes": codes, "texts": texts, "keys": keys, "simple_digits": cells.simple_digits}
    small = RawColumn(cells.name, coded, cells.locate, cells.notation).take_as_known(known)
    size = codes.nbytes + texts.nbytes + (0 if keys is texts else keys.nbytes)
    return Compact(small, (_VALUE_BYTES + _INDEX_BYTES) * n_entries - size)


def _numbers(cells: RawColumn, is_dense: bool) -> Compact:
    numbers, saved = cells.lenient_numbers, 0
    if not is_dense:
        n_entries = int(np.count_nonzero(numbers))
        numbers = _narrowed(numbers) if n_entries < len(numbers) else numbers
        saved = (_VALUE_BYTES + _INDEX_BYTES) * n_entries - numbers.nbytes
    if numbers.base is not None:  # a view would keep all that it is a part of
        numbers = numbers.copy()
    small = RawColumn(cells.name, pa.array(numbers), cells.locate)
    if numbers.dtype == np.float64:
        small.take_as_known({"direct_numbers": numbers, "lenient_numbers": numbers})
    return Compact(small, saved, lacks_texts=True)


def _needs_only_numbers(cells: RawColumn) -> bool:
    """A column of text with no value here may have words elsewhere."""
    if cells.direct_numbers is not None:
        return True
    return not cells.non_number and not cells.profile.only(*MISSING)


def _narrowed(numbers: Array) -> Array:
    with np.errstate(all="ignore"):
        for dtype in np.int8, np.int16, np.float32:
            if _is_exact(numbers[:16], dtype) and _is_exact(numbers, dtype):
                return numbers.astype(dtype)
    return numbers


def _is_exact(numbers: Array, dtype: type) -> bool:
    back = numbers.astype(dtype).astype(np.float64)
    return bool((back.view(np.int64) == numbers.view(np.int64)).all())

"""Finding keys that are spelt just as their levels are, at a cost that grows only with the keys."""

import re
import weakref
from itertools import repeat

import numpy as np

from raysolve.data.encoder import TableEncoder
from raysolve.data.formats.raw_column import RawColumn
from raysolve.jit.compiler import Array

_MAYBE_NUMBER = re.compile(r"\d|(?i:inf)")
_FEW_LEVELS = 256
# By encoder and column, for all the batches that it encodes. An encoder itself gets pickled.
_indexes: dict[int, dict[str, dict[str, int]]] = {}


def exact_levels(encoder: TableEncoder, column: str, cells: RawColumn) -> Array | None:
    """For each key its place among the levels, or -1. None if another spelling could find one."""
    if column in encoder.date_columns:
        return None
    keys, places = cells.keys.to_numpy(zero_copy_only=False), _index(encoder, column)
    found = np.fromiter(map(places.get, keys, repeat(-1)), np.int64, len(keys))
    return None if any(map(_MAYBE_NUMBER.search, keys[found < 0])) else found


def _index(encoder: TableEncoder, column: str) -> dict[str, int]:
    levels = encoder.levels[column]
    if (index := _indexes.get(id(encoder), {}).get(column)) is None:
        index = dict(zip(levels, range(len(levels)), strict=True))
        if len(levels) > _FEW_LEVELS:
            _indexes.setdefault(id(encoder), {})[column] = index
            weakref.finalize(encoder, _indexes.pop, id(encoder), None)
    return index

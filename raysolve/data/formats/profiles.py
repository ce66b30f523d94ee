"""What a column holds, by kind of cell. It is found for one column, or for many at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.formats.exact_sums import exact_sums, mean
from raysolve.data.formats.number_syntax import MISSING, NUMBERS, CellType
from raysolve.data.messages import BadCell, Place
from raysolve.jit.compiler import Array


@dataclass(slots=True)
class Profile:
    """Those of several parts merge into that of the whole."""

    counts: Sequence[int]  # of cells, by CellType
    total: int  # of the numbers, as `exact_sums` gives it
    non_number: BadCell | None = None  # the first cell that is neither a number nor missing
    absent: BadCell | None = None  # the first NA or the like
    widths: frozenset[int] = frozenset()  # of the whole numbers, where they are text
    typed_text: bool = False  # text by its type, not just because CSV has no types
    categorical: bool = False  # by its type
    _kinds: frozenset[int] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._kinds = frozenset(compress(range(len(self.counts)), self.counts))

    def count(self, *kinds: CellType) -> int:
        return sum([self.counts[kind] for kind in kinds])

    def only(self, *kinds: CellType) -> bool:
        return self._kinds.issubset(kinds)

    @property
    def mean(self) -> float:
        return mean(self.total, self.count(*NUMBERS, CellType.BOOLEAN))

    @property
    def is_padded_code(self) -> bool:
        """Digits of one width, some with leading zeros: postal codes, for example."""
        is_padded = len(self.widths) == 1 and CellType.PADDED in self._kinds
        return is_padded and self.only(CellType.INTEGER, CellType.PADDED, *MISSING)

    @staticmethod
    def merged(profiles: Sequence["Profile"]) -> "Profile":
        if len(profiles) == 1:
            return profiles[0]
        return Profile(
            list(map(sum, zip(*(profile.counts for profile in profiles), strict=True))),
            sum(profile.total for profile in profiles),
            next((profile.non_number for profile in profiles if profile.non_number), None),
            next((profile.absent for profile in profiles if profile.absent), None),
            frozenset().union(*(profile.widths for profile in profiles)),
            any(profile.typed_text for profile in profiles),
            any(profile.categorical for profile in profiles),
        )


class Distinct(NamedTuple):
    """The distinct texts of each of some columns, in the order in which they first occur."""

    texts: pa.Array
    kinds: Array
    owners: Array  # the column of each
    codes: Array  # for each column and row, its place among the `texts`


def number_profiles(numbers: Array, dtype: pa.DataType) -> list[Profile]:
    """Of columns, one in each row of `numbers`, that needed no look at their texts."""
    kind = CellType.INTEGER if pa.types.is_integer(dtype) else CellType.FLOAT
    counts = np.zeros((len(numbers), len(CellType)), np.int64)
    blank = np.array([np.count_nonzero(row) for row in np.isnan(numbers)])
    counts[:, CellType.BLANK] = blank
    counts[:, CellType.BOOLEAN if pa.types.is_boolean(dtype) else kind] = numbers.shape[1] - blank
    return list(map(Profile, counts.tolist(), _totals(numbers)))


def text_profiles(
    distinct: Distinct, numbers: Array, locate: Callable[[int], Place]
) -> list[Profile]:
    texts, kinds, owners, codes = distinct
    counts = np.zeros((len(codes), len(CellType)), np.int64)
    np.add.at(counts, (owners, kinds), np.bincount(codes.ravel(), minlength=len(texts)))
    whole = np.isin(kinds, [CellType.INTEGER, CellType.PADDED])
    lengths = pc.binary_length(texts).to_numpy()[whole]
    widths: list[list[int]] = [[] for _ in codes]
    for pair in pc.unique(owners[whole].astype(np.int64) << 32 | lengths).to_pylist():
        widths[pair >> 32].append(pair & (2**32 - 1))
    absent = _firsts(distinct, np.isin(kinds, [CellType.ABSENT, CellType.PLACEHOLDER]), locate)
    bad_cells = first_non_numbers(distinct, locate)
    return list(
        map(Profile, counts.tolist(), _totals(numbers), bad_cells, absent, map(frozenset, widths))
    )


def first_non_numbers(distinct: Distinct, locate: Callable[[int], Place]) -> list[BadCell | None]:
    _, kinds, owners, codes = distinct
    is_number = np.isin(kinds, NUMBERS)
    has_numbers = np.bincount(owners[is_number], minlength=len(codes)) > 0
    # True and false count as 1 and 0, but not in the midst of other numbers.
    fitting = np.where(has_numbers[owners], is_number, kinds == CellType.BOOLEAN)
    return _firsts(distinct, ~fitting & ~np.isin(kinds, MISSING), locate)


def _firsts(
    distinct: Distinct, chosen: Array, locate: Callable[[int], Place]
) -> list[BadCell | None]:
    texts, _, owners, codes = distinct
    firsts: list[BadCell | None] = [None] * len(codes)
    if len(places := np.flatnonzero(chosen)):
        places = places[np.diff(owners[places], prepend=-1) > 0]
        rows = (codes[owners[places]] == places[:, None]).argmax(axis=1).tolist()
        found = zip(owners[places].tolist(), texts.take(places).to_pylist(), rows, strict=True)
        for column, text, row in found:
            firsts[column] = BadCell(text, locate(row))
    return firsts


def _totals(numbers: Array) -> Array:
    n_columns, n_rows = numbers.shape
    owners = np.repeat(np.arange(n_columns), n_rows) if n_columns > 1 else None
    return exact_sums(numbers.ravel(), owners, n_columns)

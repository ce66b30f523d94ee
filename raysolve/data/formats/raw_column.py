"""One column of raw values, read as numbers or as categories."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.formats.categories import TEXT, as_text, category_keys
from raysolve.data.formats.exact_sums import exact_sums, mean
from raysolve.data.formats.number_syntax import (
    MISSING,
    NUMBERS,
    CellType,
    Notation,
    classify,
    is_ambiguous,
)
from raysolve.data.messages import BadCell, Place, among, quoted, row_place
from raysolve.data.storage.code_page import is_utf8
from raysolve.data.storage.text import NOT_UTF8
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

# A survey keeps no more distinct values than this of a column that seems numeric.
MAX_DISTINCT = 10_000


@dataclass(frozen=True)
class Profile:
    """What a column holds. Those of several parts merge into that of the whole."""

    counts: Array  # of cells, by CellType
    total: int  # of the numbers, as `exact_sums` gives it
    non_number: BadCell | None = None  # the first cell that is neither a number nor missing
    absent: BadCell | None = None  # the first NA or the like
    widths: frozenset[int] = frozenset()  # of the whole numbers, where they are text
    typed_text: bool = False  # text by its type, not just because CSV has no types
    categorical: bool = False  # by its type

    def count(self, *kinds: CellType) -> int:
        return int(self.counts[list(kinds)].sum())

    def only(self, *kinds: CellType) -> bool:
        return self.count(*kinds) == self.counts.sum()

    @property
    def mean(self) -> float:
        return mean(self.total, self.count(*NUMBERS, CellType.BOOLEAN))

    @property
    def is_padded_code(self) -> bool:
        """Digits of one width, some with leading zeros: postal codes, for example."""
        digits = self.only(CellType.INTEGER, CellType.PADDED, *MISSING)
        return digits and self.count(CellType.PADDED) > 0 and len(self.widths) == 1

    @staticmethod
    def merged(profiles: Sequence["Profile"]) -> "Profile":
        return Profile(
            np.sum([profile.counts for profile in profiles], axis=0),
            sum(profile.total for profile in profiles),
            next((profile.non_number for profile in profiles if profile.non_number), None),
            next((profile.absent for profile in profiles if profile.absent), None),
            frozenset().union(*(profile.widths for profile in profiles)),
            any(profile.typed_text for profile in profiles),
            any(profile.categorical for profile in profiles),
        )


@dataclass(eq=False)
class RawColumn:
    """Text is examined once for each distinct value, and only when it is asked for."""

    name: str
    raw: pa.Array | pa.ChunkedArray
    locate: Callable[[int], Place]  # from a row
    notation: Notation = field(default_factory=Notation)
    typed: bool = True  # False for the cells of a text file
    in_quotes: Array | None = None  # of a CSV file's labels: the rows that are known to be

    @cached_property
    def values(self) -> pa.Array:
        """The column in one piece, as numbers, booleans, times or text."""
        chunks = self.raw.chunks if isinstance(self.raw, pa.ChunkedArray) else [self.raw]
        try:
            plain = [_plain(chunk) for chunk in chunks or [pa.nulls(0)]]
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise self._unreadable() from None
        return plain[0] if len(plain) == 1 else pa.concat_arrays(plain)

    @property
    def has_numeric_type(self) -> bool:
        return _is_numeric(self.values.type)

    @cached_property
    def _dictionary(self) -> pa.DictionaryArray:
        return pc.dictionary_encode(self.values, null_encoding="encode")

    @cached_property
    def codes(self) -> Array:
        """Each row's place in `texts` and `keys`."""
        return self._dictionary.indices.to_numpy()

    @cached_property
    def texts(self) -> pa.Array:
        return as_text(self._dictionary.dictionary)

    @cached_property
    def keys(self) -> pa.Array:
        """`texts` as categories. Several may be the same."""
        return category_keys(self.texts)

    @property
    def has_few_texts(self) -> bool:
        return self._direct_numbers is None and len(self.texts) <= MAX_DISTINCT

    @cached_property
    def _classified(self) -> tuple[Array, Array]:
        return classify(self.texts, self.notation)

    @cached_property
    def _direct_numbers(self) -> Array | None:
        """The values, where they need no look at each distinct text."""
        values = self.values
        if not self.has_numeric_type:
            if values.type != TEXT or self.notation.decimal != "." or "." in self.notation.doubtful:
                return None
            try:
                head = pc.unique(values[: 4 * MAX_DISTINCT].drop_null())
                head[:10].cast(pa.float64())  # fails fast, where a long cast would not
                if len(head) <= MAX_DISTINCT or not pc.any(pc.match_substring(head, ".")).as_py():
                    return None
                values = values.cast(pa.float64())
            except pa.ArrowInvalid:
                return None
            if not pc.all(pc.is_finite(values)).as_py():
                return None
        return values.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)

    @cached_property
    def lenient_numbers(self) -> Array:
        """Each row's value, with NaN for whatever is not a number."""
        if self._direct_numbers is not None:
            return self._direct_numbers
        return self._classified[1][self.codes]

    @property
    def is_missing(self) -> Array:
        """The rows that hold no value, if the column is one of numbers."""
        if self._direct_numbers is not None:
            return np.isnan(self._direct_numbers)
        return np.isin(self._classified[0], MISSING)[self.codes]

    def numbers(self) -> Array:
        """Each row's finite value, or NaN where it is missing. Anything else is refused."""
        if self._direct_numbers is None and (bad_cell := self._first_non_number()):
            raise InputError(not_a_number(bad_cell, self.name))
        numbers = self.lenient_numbers
        self.refuse(np.isinf(numbers), "is not a finite number")
        return numbers

    def take(self, rows: Array) -> "RawColumn":
        in_quotes = None if self.in_quotes is None else self.in_quotes[rows]
        locate = partial(among, self.locate, rows)
        return replace(self, raw=self.raw.take(rows), locate=locate, in_quotes=in_quotes)

    def refuse(self, faulty: Array, problem: str) -> None:
        """Raise for the first row that is `faulty`, if any."""
        if faulty.any():
            row = int(faulty.argmax())
            value = quoted(as_text(self.values[row : row + 1])[0].as_py())
            raise InputError(f"{self.locate(row)()}: {value} in {self.name} {problem}")

    @cached_property
    def profile(self) -> Profile:
        numbers, dtype = self.lenient_numbers, self.values.type
        categorical = pa.types.is_dictionary(self.raw.type) or pa.types.is_temporal(dtype)
        if self._direct_numbers is not None:
            kind = CellType.INTEGER if pa.types.is_integer(dtype) else CellType.FLOAT
            counts = np.zeros(len(CellType), np.int64)
            counts[CellType.BLANK] = blank = np.count_nonzero(np.isnan(numbers))
            counts[CellType.BOOLEAN if pa.types.is_boolean(dtype) else kind] = len(numbers) - blank
            typed_text = self.typed and dtype == TEXT
            return Profile(
                counts, exact_sums(numbers)[0], typed_text=typed_text, categorical=categorical
            )
        kinds = self._classified[0]
        whole = self.texts.filter(np.isin(kinds, [CellType.INTEGER, CellType.PADDED]))
        return Profile(
            np.bincount(kinds[self.codes], minlength=len(CellType)),
            exact_sums(numbers)[0],
            self._first_non_number(),
            self._first(np.isin(kinds, [CellType.ABSENT, CellType.PLACEHOLDER])),
            frozenset(pc.unique(pc.binary_length(whole)).to_pylist()),
            self.typed and self.raw.type != pa.null(),
            categorical,
        )

    def _first_non_number(self) -> BadCell | None:
        kinds = self._classified[0]
        # True and false count as 1 and 0, but not in the midst of other numbers.
        fitting = NUMBERS if np.isin(kinds, NUMBERS).any() else [CellType.BOOLEAN]
        return self._first(~np.isin(kinds, [*MISSING, *fitting]))

    def _first(self, chosen_texts: Array) -> BadCell | None:
        if not chosen_texts.any():
            return None
        row = int(chosen_texts[self.codes].argmax())
        return BadCell(self.texts[self.codes[row]].as_py(), self.locate(row))

    def _unreadable(self) -> InputError:
        if not self.typed:
            return self._not_utf8()
        return InputError(
            f"{self.locate(0)()}: {self.name} holds {self.raw.type}, which is neither numbers "
            "nor categories. Convert it, or name it in drop."
        )

    def _not_utf8(self) -> InputError:
        cells = enumerate(self.raw.to_pylist())
        accented = {row: cell for row, cell in cells if cell and not cell.isascii()}
        faulty = [row for row, cell in accented.items() if not is_utf8(cell)]
        cell = BadCell(accented[faulty[0]].decode(errors="replace"), self.locate(faulty[0]))
        if 2 * len(faulty) <= len(accented):
            return InputError(
                f"{cell} in {self.name} is not UTF-8, though other cells are. It is damaged, or "
                "comes from a file in another encoding. Correct the cell."
            )
        return InputError(f"{cell} in {self.name} {NOT_UTF8}")


def taken(cells: RawColumn | None, rows: Array) -> RawColumn | None:
    return cells.take(rows) if cells else None


def label_cells(labels: Array, name: str, what: str = "the target") -> RawColumn:
    if labels.ndim != 1 or labels.dtype.kind not in "biufUS":
        raise InputError(f"{name}: {what} must be a vector of numbers or strings")
    if labels.dtype.kind == "f" and labels.dtype.itemsize > 8:
        labels = labels.astype(np.float64)
    native = labels.astype(labels.dtype.newbyteorder("="), copy=False)
    return RawColumn(what, pa.array(native), partial(row_place, name, 0))


def not_a_number(cell: BadCell, column: str) -> str:
    if is_ambiguous(pa.array([cell.value]))[0]:
        return (
            f"{cell} in {column} is ambiguous: its mark could start decimals or part thousands. "
            "Give decimal='.' or decimal=','."
        )
    message = f"{cell} in {column} is not a finite number."
    if classify(pa.array([cell.value], TEXT), Notation(",", ""))[0][0] in NUMBERS:
        message += " For decimal commas, give decimal=','."
    return message


def _is_numeric(dtype: pa.DataType) -> bool:
    return pa.types.is_integer(dtype) or pa.types.is_floating(dtype) or pa.types.is_boolean(dtype)


def _plain(values: pa.Array) -> pa.Array:
    dtype = values.type
    if pa.types.is_dictionary(dtype):
        return _plain(values.dictionary).take(values.indices)
    if pa.types.is_float16(dtype):
        return values.cast(pa.float32())
    if pa.types.is_duration(dtype):
        ticks = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[dtype.unit]
        return pc.divide(values.cast(pa.int64()).cast(pa.float64(), safe=False), ticks)
    if pa.types.is_decimal(dtype):  # through text, which rounds correctly
        return values.cast(TEXT).cast(pa.float64())
    if isinstance(dtype, pa.BaseExtensionType):
        raise pa.ArrowNotImplementedError
    return values if _is_numeric(dtype) or pa.types.is_temporal(dtype) else values.cast(TEXT)

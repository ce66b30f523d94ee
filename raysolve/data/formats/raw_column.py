"""One column of raw values, read as numbers or as categories."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.formats.categories import TEXT, as_text, category_keys
from raysolve.data.formats.number_syntax import (
    MISSING,
    NUMBERS,
    Notation,
    classify,
    is_ambiguous,
)
from raysolve.data.formats.profiles import (
    Distinct,
    Profile,
    first_non_numbers,
    number_profiles,
    text_profiles,
)
from raysolve.data.messages import BadCell, Place, among, quoted, row_place
from raysolve.data.parallel import cached_property
from raysolve.data.storage.code_page import is_utf8
from raysolve.data.storage.text import NOT_UTF8
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

# A survey keeps no more distinct values than this of a column that seems numeric.
MAX_DISTINCT = 10_000
_MANY_DECIMALS = 1000  # distinct ones, which no column of codes or classes has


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
        return self.direct_numbers is None and len(self.texts) <= MAX_DISTINCT

    @cached_property
    def classified(self) -> tuple[Array, Array]:
        return classify(self.texts, self.notation)

    @cached_property
    def direct_numbers(self) -> Array | None:
        """The values, where they need no look at each distinct text."""
        values = self.values
        if not self.has_numeric_type:
            if values.type != TEXT or self.notation.decimal != "." or "." in self.notation.doubtful:
                return None
            try:
                head = pc.unique(values[: 4 * _MANY_DECIMALS].drop_null())
                head[:10].cast(pa.float64())  # fails fast, where a long cast would not
                if len(head) <= _MANY_DECIMALS or not pc.any(pc.match_substring(head, ".")).as_py():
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
        if self.direct_numbers is not None:
            return self.direct_numbers
        return self.classified[1][self.codes]

    @property
    def is_missing(self) -> Array:
        """The rows that hold no value, if the column is one of numbers."""
        if self.direct_numbers is not None:
            return np.isnan(self.direct_numbers)
        return np.isin(self.classified[0], MISSING)[self.codes]

    def numbers(self) -> Array:
        """Each row's finite value, or NaN where it is missing. Anything else is refused."""
        if self.direct_numbers is None and (bad_cell := self.non_number):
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
        numbers, dtype = self.lenient_numbers[None], self.values.type
        if self.direct_numbers is not None:
            [profile] = number_profiles(numbers, dtype)
            typed_text = self.typed and dtype == TEXT
        else:
            [profile] = text_profiles(self._distinct(), numbers, self.locate)
            typed_text = self.typed and self.raw.type != pa.null()
        categorical = pa.types.is_dictionary(self.raw.type) or pa.types.is_temporal(dtype)
        return replace(profile, typed_text=typed_text, categorical=categorical)

    @cached_property
    def non_number(self) -> BadCell | None:
        """The first cell that is neither a number nor missing."""
        return first_non_numbers(self._distinct(), self.locate)[0]

    @cached_property
    def simple_digits(self) -> int | None:
        """How many rows' keys have digits. It is None unless none is known to have TWO_NUMBERS."""
        return None

    @property
    def is_examined(self) -> bool:
        return "direct_numbers" in vars(self) or "codes" in vars(self)

    def take_as_known(self, findings: Mapping[str, Any]) -> "RawColumn":
        """The values of cached properties, from one who could find them more cheaply."""
        vars(self).update(findings)
        return self

    def unexamined(self) -> "RawColumn":
        """The same cells, without the memory that examining them took."""
        return replace(self)

    def _distinct(self) -> Distinct:
        owners = np.zeros(len(self.texts), np.int8)
        return Distinct(self.texts, self.classified[0], owners, self.codes[None])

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

"""What a model remembers of its input, so that new data gives the same columns.

The fields of these classes are a stored format: a new one needs a default, and a change of
meaning needs a new version.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, ClassVar, Literal, NamedTuple

from raysolve.errors import InputError

LabelType = Literal["integer", "float", "boolean", "text"]
LABEL_DTYPES = {"integer": "int64", "float": "float64", "boolean": "bool", "text": "str"}
DateOrder = Literal["dmy", "mdy", "ymd"]
FIRST_YEAR = 1950  # of those that two digits stand for, as in Excel

_VERSION = 1


class ColumnWidth(NamedTuple):
    """What a column, a cross or the group of hashed ones has become."""

    name: str
    kind: Literal["number", "vector", "categories", "bag", "dates", "cross", "hashed"]
    width: int  # in features


class Encoder(ABC):
    kind: ClassVar[str]
    label_type: LabelType | None
    na_classes: tuple[str, ...] | None  # the labels that only look missing; None if unknown

    @property
    @abstractmethod
    def n_features(self) -> int: ...

    @abstractmethod
    def _feature_name(self, index: int) -> str: ...

    @abstractmethod
    def _check(self) -> None:
        """Raise ValueError if the fields contradict one another."""

    @property
    def model_version(self) -> int:
        """The first version of the model file whose readers make the same rows with this."""
        return 1

    def column_widths(self) -> list[ColumnWidth]:
        """In the order of the features. Only a table has columns."""
        return []

    def feature_names(self, indices: Iterable[int]) -> list[str]:
        wanted = [int(index) for index in indices]
        if wanted and not 0 <= min(wanted) <= max(wanted) < self.n_features:
            raise IndexError(f"feature indices must be from 0 to {self.n_features - 1}")
        return [self._feature_name(index) for index in wanted]

    def to_dict(self) -> dict[str, Any]:
        """The encoder as plain JSON values."""
        from pydantic import TypeAdapter

        fields = TypeAdapter(type(self)).dump_python(self, mode="json")
        return {"version": _VERSION, "kind": self.kind, **fields}

    @staticmethod
    def from_dict(stored: Any) -> "Encoder":
        """The inverse of `to_dict`. It trusts nothing, since models come from files."""
        from pydantic import TypeAdapter, ValidationError

        try:
            _require(isinstance(stored, dict), "it is not a mapping")
            version = stored.get("version")
            _require(version == _VERSION, f"version {version!r} may need a newer raysolve")
            kinds = [cls for cls in (IndexEncoder, TableEncoder) if cls.kind == stored.get("kind")]
            _require(bool(kinds), "its kind is unknown")
            encoder: Encoder = TypeAdapter(kinds[0]).validate_python(stored)
            encoder._check()
        except ValueError as error:
            reason = str(error)
            if isinstance(error, ValidationError):
                first = error.errors()[0]
                reason = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
            raise InputError(f"the model's encoder cannot be read: {reason}") from None
        return encoder


@dataclass(frozen=True)
class IndexEncoder(Encoder):
    """Features known by position: svmlight files and matrices."""

    kind: ClassVar[str] = "index"
    width: int
    index_base: int | None = None  # None if the model has not seen svmlight
    hashed: bool = False
    label_type: LabelType | None = None
    na_classes: tuple[str, ...] | None = None

    @property
    def n_features(self) -> int:
        return self.width

    def _feature_name(self, index: int) -> str:
        return f"hash {index}" if self.hashed else str(index + (self.index_base or 0))

    def _check(self) -> None:
        _require(0 < self.width < 2**62, "its width is out of range")
        _require(self.index_base in (None, 0, 1), "its index base is neither 0 nor 1")


@dataclass(frozen=True)
class Numeric:
    """A column that is one feature."""

    column: str
    fill: float  # stands in for a missing value


@dataclass(frozen=True)
class Vector:
    """A column of lists of numbers, with a feature for each position."""

    column: str
    size: int
    fills: tuple[float, ...] = ()  # stand in for missing values; zeros if there are none
    sparse: bool = False  # whether most of its numbers were zeros in training


@dataclass(frozen=True)
class OneHot:
    """A column or a cross, with a feature for each category or combination seen in training."""

    columns: tuple[str, ...]
    # Of a cross only. Its feature k combines the levels codes[0][k], codes[1][k], ...
    codes: tuple[tuple[int, ...], ...] = ()


Term = Numeric | Vector | OneHot


@dataclass(frozen=True)
class DateColumn:
    """A column whose categories are dates, in ISO form however they are written."""

    column: str
    separator: str = ""  # in training, of dates such as 05/01/2024
    order: DateOrder | None = None  # of those; it serves for a file that shows none
    first_year: int = FIRST_YEAR
    has_others: bool = False  # a few cells with digits that are no dates
    as_text: bool = False  # they stay as they are written, since training settled no order


@dataclass(frozen=True, repr=False)
class TableEncoder(Encoder):
    """Features made from named columns: those of `terms` in order, then the hashed ones."""

    kind: ClassVar[str] = "table"
    terms: tuple[Term, ...]
    levels: dict[str, tuple[str, ...]]  # each column's categories; "" is the missing value
    hashed: tuple[tuple[str, ...], ...] = ()  # columns and crosses
    hash_width: int = 0
    target: str | None = None
    weight: str | None = None
    label_type: LabelType | None = None
    offset_column: str | None = None
    na_classes: tuple[str, ...] | None = None
    spelling: Literal[1, 2] = 1  # the rules of `formats.categories`, or also of `encoding.spelling`
    dates: tuple[DateColumn, ...] = ()
    respelled: bool = False  # whether the first rules would give the training cells other keys
    bags: tuple[str, ...] = ()  # columns of lists of categories, whose features count them

    def __repr__(self) -> str:
        return f"<TableEncoder of {len(self.columns)} columns into {self.n_features} features>"

    @cached_property
    def offsets(self) -> list[int]:
        """The first feature of each term, and then the first hashed one."""
        return list(accumulate(map(self._width, self.terms), initial=0))

    @property
    def n_features(self) -> int:
        return self.offsets[-1] + self.hash_width

    @property
    def model_version(self) -> int:
        return 2 if self.offset_column or self.respelled or self.bags or self.vectors else 1

    @cached_property
    def vectors(self) -> dict[int, Vector]:
        """Those terms, by their first features."""
        starts = zip(self.offsets, self.terms, strict=False)
        return {first: term for first, term in starts if isinstance(term, Vector)}

    @cached_property
    def date_columns(self) -> dict[str, DateColumn]:
        return {dates.column: dates for dates in self.dates}

    @property
    def is_dense(self) -> bool:
        return not (self.levels or self.hashed or any(v.sparse for v in self.vectors.values()))

    @property
    def columns(self) -> list[str]:
        """The columns that a table needs for prediction."""
        groups = [t.columns if isinstance(t, OneHot) else (t.column,) for t in self.terms]
        return list(dict.fromkeys(name for group in [*groups, *self.hashed] for name in group))

    def column_widths(self) -> list[ColumnWidth]:
        widths = []
        for term in self.terms:
            if isinstance(term, Numeric):
                widths.append(ColumnWidth(term.column, "number", 1))
            elif isinstance(term, Vector):
                widths.append(ColumnWidth(term.column, "vector", term.size))
            elif term.columns[0] in self.bags:
                widths.append(ColumnWidth(term.columns[0], "bag", self._width(term)))
            elif term.codes:
                widths.append(ColumnWidth("*".join(term.columns), "cross", self._width(term)))
            else:
                name, dates = term.columns[0], self.date_columns.get(term.columns[0])
                is_dates = dates and not dates.as_text
                widths.append(
                    ColumnWidth(name, "dates" if is_dates else "categories", self._width(term))
                )
        if self.hashed:
            names = ", ".join(map("*".join, self.hashed))
            widths.append(ColumnWidth(names, "hashed", self.hash_width))
        return widths

    def _width(self, term: Term) -> int:
        if isinstance(term, Numeric):
            return 1
        if isinstance(term, Vector):
            return term.size
        return len(term.codes[0] if term.codes else self.levels[term.columns[0]])

    def _feature_name(self, index: int) -> str:
        position = bisect_right(self.offsets, index) - 1
        index -= self.offsets[position]
        if position == len(self.terms):
            return f"hash {index}"
        term = self.terms[position]
        if isinstance(term, Numeric):
            return term.column
        if isinstance(term, Vector):
            return f"{term.column}[{index}]"
        codes = [codes[index] for codes in term.codes] or [index]
        return " & ".join(
            f"{column}={self.levels[column][code] or '(missing)'}"
            for column, code in zip(term.columns, codes, strict=True)
        )

    def _check(self) -> None:
        _require(bool(self.terms or self.hashed) and all(self.hashed), "it has no columns")
        _require(0 < self.hash_width < 2**62 if self.hashed else not self.hash_width, "bad width")
        groups = [*self.hashed, *(t.columns for t in self.terms if isinstance(t, OneHot))]
        alone, crossed = ({c for g in groups if bool(g[1:]) == k for c in g} for k in (False, True))
        _require(set(self.bags) <= alone - crossed, "its bags are faulty")
        for column, levels in self.levels.items():
            _require(0 < len(levels) == len(set(levels)), f"{column!r} has faulty categories")
        for term in self.terms:
            if isinstance(term, Numeric):
                _require(math.isfinite(term.fill), f"{term.column!r} has no finite fill value")
                continue
            if isinstance(term, Vector):
                sized = 0 < term.size < 2**62 and len(term.fills) in (0, term.size)
                _require(
                    sized and all(map(math.isfinite, term.fills)), f"{term.column!r} is faulty"
                )
                continue
            problem = f"the categories of {term.columns!r} are faulty"
            _require(bool(term.columns) and set(term.columns) <= self.levels.keys(), problem)
            _require(len(term.codes) == (len(term.columns) if term.columns[1:] else 0), problem)
            for column, codes in zip(term.columns, term.codes, strict=False):
                _require(0 < len(codes) == len(term.codes[0]), problem)
                _require(0 <= min(codes) <= max(codes) < len(self.levels[column]), problem)
            _require(all(a < b for a, b in pairwise(zip(*term.codes, strict=True))), problem)


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise ValueError(problem)

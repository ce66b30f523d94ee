"""How numbers are written in text: decimal marks, thousands, and near misses."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.jit.compiler import Array


class CellType(IntEnum):
    """What a cell holds."""

    BLANK = 0
    ABSENT = 1  # NA, null, ...
    INTEGER = 2
    PADDED = 3  # 007
    FLOAT = 4
    BOOLEAN = 5
    QUANTITY = 6  # 36 months
    MISSPELT = 7  # $5, 12%, (3.5), inf, and 1,234 where that is ambiguous
    WORD = 8
    PLACEHOLDER = 9  # a dot or a dash, which is missing only among numbers


MISSING = [CellType.BLANK, CellType.ABSENT, CellType.PLACEHOLDER]
NUMBERS = [CellType.INTEGER, CellType.PADDED, CellType.FLOAT]

_MANY_TEXTS = 2000
_SPACERS = " \u00a0\u202f\u2009'\u2019"
_ABSENT = r"(?i)na|n/a|#n/a|<na>|[+-]?nan|null|none|\\n|\?"
# As SAS and Stata (., .a), statistical offices (.., :), spreadsheets and people write them.
_PLACEHOLDER = (
    "(?i)[-.\u2010-\u2015\u2026]+|[:_*/]|\\.[a-z_]|n\\.? ?[ad]\\.|n\\.a|n/d|k\\. ?a\\.|missing"
    r"|#null!|#n[/.]?[bdv]|#n/a n/a|\((null|blank|na)\)|<null>"
)
# Plain ranges, as Unicode classes take milliseconds to compile, and that for every column.
_UNIT = r"[A-Za-z/°µ²³]{1,12}\.?"
_CURRENCY = "$£¥\u20a0-\u20bf"
_DIGIT, _MARK = "[0-9\uff10-\uff19]", ".,\uff0e"
_AMOUNT = f"{_DIGIT}+([{_MARK}{_SPACERS}]{_DIGIT}{{3}})*([{_MARK}]{_DIGIT}+)?"
_MISSPELT = (
    f"[-+(<>~≈\u2013\uff0d{_CURRENCY}{_SPACERS}]*{_AMOUNT}"
    f"([-)%{_CURRENCY}{_SPACERS}]*|[{_SPACERS}]{_UNIT})"
    rf"|[+-]?\d+[.,]\d+({_UNIT}|[eE][+-]?\d+)|(?i:[+-]?inf(inity)?)"
)
_BOUND = rf"-?[{_CURRENCY}]?{_AMOUNT}([{_SPACERS}]?({_UNIT}|[%{_CURRENCY}]))?"
_BAND = rf"([<>]=?|=[<>]|[≤≥]) ?{_BOUND}|{_BOUND} ?(\+( ?{_UNIT})?|(-|\x{{2013}}|to) ?{_BOUND})"


class Notation(NamedTuple):
    decimal: str = "."
    doubtful: str = ","  # the marks that could mean either thing before exactly three digits

    @classmethod
    def declared(cls, decimal: str | None) -> "Notation":
        return cls(decimal, "") if decimal else cls()


def matches(texts: pa.Array, pattern: str) -> Array:
    return pc.match_substring_regex(texts, f"^(?:{pattern})$").to_numpy(zero_copy_only=False)


def is_ambiguous(texts: pa.Array, marks: str = ".,") -> Array:
    return matches(texts, rf"[+-]?[1-9]\d{{0,2}}[{marks}]\d{{3}}")


def is_band(texts: pa.Array) -> Array:
    """Such as >60, <=50K, 18-25 and 3+."""
    return matches(texts, _BAND)


def classify(texts: pa.Array, notation: Notation) -> tuple[Array, Array]:
    """The CellType of each trimmed text, and its value or NaN."""
    texts = pc.replace_substring(texts, "\u2212", "-")
    is_number = matches(texts, _number(notation.decimal))
    if notation.doubtful:
        is_number = is_number & ~is_ambiguous(texts, notation.doubtful)
    kinds, values = np.empty(len(texts), np.int8), np.full(len(texts), np.nan)

    if is_number.any():
        numbers = texts.filter(is_number)
        plain = pc.replace_substring_regex(numbers, f"[{_grouping(notation.decimal)}]", "")
        values[is_number] = pc.replace_substring(plain, ",", ".").cast(pa.float64())
        patterns = {CellType.PADDED: r"0\d+", CellType.INTEGER: r"[+-]?\d+"}
        kinds[is_number] = _first_match(plain, patterns, CellType.FLOAT)
    if not is_number.all():
        others = texts.filter(~is_number)
        patterns = {
            CellType.BLANK: "",
            CellType.ABSENT: _ABSENT,
            CellType.PLACEHOLDER: _PLACEHOLDER,
            CellType.BOOLEAN: "(?i)true|false",
            CellType.QUANTITY: rf"\d+ {_UNIT}",
            CellType.MISSPELT: _MISSPELT,
        }
        kinds[~is_number] = _first_match(others, patterns, CellType.WORD)
    if (is_boolean := kinds == CellType.BOOLEAN).any():
        values[is_boolean] = matches(texts.filter(is_boolean), "(?i)true")
    return kinds, values


def infer_notation(samples: pa.Array, n_columns: int, delimiter: str) -> Notation:
    """What equally long samples of a file's columns, end to end, prove about its numbers."""
    coded = samples.dictionary_encode()
    texts, codes = coded.dictionary, coded.indices.to_numpy().reshape(n_columns, -1)
    point, comma = (matches(texts, _number(mark))[codes] for mark in ".,")
    filled = ~matches(texts, f"|{_ABSENT}|{_PLACEHOLDER}")[codes]
    numeric = 2 * (point | comma).sum(axis=1, keepdims=True) > filled.sum(axis=1, keepdims=True)
    proves_point, proves_comma = point & ~comma & numeric, comma & ~point & numeric

    # Between commas, a quoted "1,5" is as likely to be a list.
    if proves_comma.any() and not proves_point.any() and delimiter != ",":
        decimal, other, proof = ",", ".", proves_comma
    elif proves_point.any() or delimiter == ",":
        decimal, other, proof = ".", ",", proves_point
    else:
        return Notation(".", ".,")
    groups_thousands = (proof & np.asarray(pc.match_substring(texts, other))[codes]).any()
    return Notation(decimal, "" if groups_thousands else other)


def _grouping(decimal: str) -> str:
    return ("," if decimal == "." else ".") + _SPACERS


def _number(decimal: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}([{_grouping(decimal)}]\d{{3}})+"
    return rf"[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?"


def _first_match(texts: pa.Array, patterns: dict[CellType, str], default: CellType) -> Array:
    kinds, left = np.full(len(texts), default), np.arange(len(texts))
    if len(texts) > _MANY_TEXTS:  # most of which may match none
        found = matches(texts, "|".join(f"(?:{pattern})" for pattern in patterns.values()))
        texts, left = texts.filter(found), left[found]
    for kind, pattern in patterns.items():
        if len(left):
            found = matches(texts, pattern)
            kinds[left[found]] = kind
            texts, left = texts.filter(~found), left[~found]
    return kinds

"""Numbers as R, Java and spreadsheets write them, in the spelling that a numeric type gives."""

from decimal import Context, Decimal

import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.formats.categories import Rules, by_value, each, respell
from raysolve.data.formats.number_syntax import matches

# 1e+05, 1,5e-07 and 1.0E7, but no code such as 1E5 or 12E3.
_SCIENTIFIC = r"-?[1-9]([.,]\d{1,20}[eE][+-]?|[eE][+-])[0-3]?\d?\d"
# With a zero at its end it could be 1,200, which must not find 1.2.
_DECIMAL_COMMA = r"-?(0|[1-9]\d*),\d*[1-9]"
_LONG_FRACTION = "|".join(rf"-?\d{{{whole}}}\.\d{{{16 - whole},}}" for whole in range(1, 16))
_INFINITY = r"-?Inf(inity)?"
_AS_R_ROUNDS = Context(prec=15)


def plain_numbers(keys: pa.Array, decimal: str) -> pa.Array:
    """Keys without exponents, and with points if `decimal` marks the file's decimals."""
    commas = {_DECIMAL_COMMA: _with_point} if decimal == "," else {}
    return respell(keys, {_SCIENTIFIC: each(_expanded), **commas})


def by_rounded_value(keys: pa.Array) -> pa.Array:
    """`by_value`, and without what else depends on the writer: digits past 15, the mark, Inf."""
    rules: Rules = {
        _DECIMAL_COMMA: _with_point,
        _LONG_FRACTION: each(_rounded),
        _INFINITY: lambda found: pc.replace_substring_regex(found, "I.*", "inf"),
    }
    return respell(by_value(keys), rules)


def hash_otherwise(keys: pa.Array) -> bool:
    """Whether these rules give some key another value than `by_value` alone does."""
    keys = keys.filter(matches(keys, rf"{_SCIENTIFIC}|{_INFINITY}|[+-]?\d+[.,]\d+"))
    return not by_rounded_value(plain_numbers(keys, ".")).equals(by_value(keys))


def _with_point(keys: pa.Array) -> pa.Array:
    return pc.replace_substring(keys, ",", ".")


def _expanded(key: str) -> str:
    return _positional(Decimal(key.replace(",", ".")))


def _rounded(key: str) -> str:
    return _positional(_AS_R_ROUNDS.create_decimal_from_float(float(key)))


def _positional(number: Decimal) -> str:
    text = format(number, "f")
    return text.rstrip("0").rstrip(".") if "." in text else text

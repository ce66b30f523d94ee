"""Checks of single arguments, with messages that name the argument."""

import difflib
import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array

# Takes an argument's name and value, and gives the value to use.
Check = Callable[[str, Any], Any]


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if value < 0 or (positive and value == 0):
        need = "be positive" if positive else "not be negative"
        raise InputError(f"{name} must {need}, but it is {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    return number(name, value, positive=True)


def count(name: str, value: Any, *, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def count_from_zero(name: str, value: Any) -> int:
    return count(name, value, least=0)


def function(name: str, value: Any) -> Callable[..., Any]:
    if not callable(value):
        raise InputError(f"{name} must be a function, not {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value).lower(), options, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"unknown {name} {value!r}: choose from {', '.join(options)}.{hint}")


def one_of(*words: str) -> Check:
    return lambda name, value: choice(name, value, words)


def or_words(check: Check, *words: str) -> Check:
    """A check that also takes these words, and no other text."""
    return lambda name, value: (
        choice(name, value, words) if isinstance(value, str) else check(name, value)
    )


def floats(name: str, values: Any) -> Array:
    if np.iscomplexobj(values):
        raise InputError(f"{name} holds complex numbers, which are not supported")
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None


def one_for_each(name: str, values: Any, size: int, what: str) -> Array:
    """A vector with one entry for each row or feature. A single column counts as one."""
    # As an array of strings, every entry would take the room of the longest.
    is_text = isinstance(values, list | tuple) and all(type(each) is str for each in values)
    array = np.asarray(values, object if is_text else None)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.shape != (size,):
        raise InputError(f"{name} has shape {array.shape}, but X has {size} {what}")
    return array


def label_lengths(name: str, labels: Any, limit: int) -> None:
    """Before they become an array, in which every label takes the room of the longest."""
    kind = getattr(getattr(labels, "dtype", None), "kind", "O")
    if kind not in "OUT" or (kind == "U" and labels.dtype.itemsize <= 4 * limit):
        return
    if isinstance(labels, np.ndarray) and kind != "O":
        lengths = np.strings.str_len(labels).ravel()
    else:
        cells = np.asarray(labels, object).ravel().tolist()
        lengths = np.array([len(cell) if isinstance(cell, str) else 0 for cell in cells], int)
    if (too_long := lengths > limit).any():
        first = int(too_long.argmax())
        problem = too_long_for_a_label(int(lengths[first]), limit)
        raise InputError(f"{name} at position {first} {problem}")


def too_long_for_a_label(length: int, limit: int) -> str:
    return (
        f"has {length:,} characters, over the limit of {limit:,} for a label. Every row would take "
        "that much memory. Correct it, or raise max_label_length."
    )


def finite(name: str, values: Array) -> Array:
    if not np.isfinite(values).all():
        first = int(np.flatnonzero(~np.isfinite(values))[0])
        kind = "NaN" if np.isnan(values.flat[first]) else "infinity"
        raise InputError(f"{name} contains {kind}, first at position {first}")
    return values


def weights(name: str, values: Any, size: int, what: str) -> Array:
    array = finite(name, floats(name, one_for_each(name, values, size, what)))
    if size and array.min() < 0:
        raise InputError(f"{name} is negative at position {int(array.argmin())}")
    return array


def is_no_offset(value: Any) -> bool:
    return value is None or (isinstance(value, Real) and value == 0)


def offsets(values: Any, n_rows: int) -> Array | None:
    """One for each row, from as many or from one number. None if none is meant."""
    if is_no_offset(values):
        return None
    if isinstance(values, str | bool):
        advice = f" To name a column, use read(..., offset={values!r})." * isinstance(values, str)
        raise InputError(f"offset must be a number for each row, not {values!r}.{advice}")
    array = finite("offset", floats("offset", values))
    if np.abs(array).max(initial=0) > 1e150:
        raise InputError("offset has values too large to square in float64")
    if array.ndim == 0:
        return np.full(n_rows, array)
    return np.ascontiguousarray(one_for_each("offset", array, n_rows, "rows"))

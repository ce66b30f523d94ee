"""One spelling for each category, so that CSV, Parquet and frames agree on it.

Stored models hold these spellings and their hashes: the rules here can never change.
"""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.formats.number_syntax import matches
from raysolve.jit.compiler import Array

TEXT = pa.large_string()
# Patterns, and how to change the texts that match them, one rule after another.
Rules = Mapping[str, Callable[[pa.Array], pa.Array]]

_PADDING = " \t\r\n\v\f\0\u00a0\u200b\u202f\u3000\ufeff"
NOT_AVAILABLE = r"NA|N/A|n/a|#N/A|<NA>|NaN|nan|NaT|NULL|null|\\N"
# Whatever else is a date, or a number with several spellings, has two runs of digits.
TWO_NUMBERS = r"(?s:.*\d\D+\d.*)"
_DECIMAL = r"[+-]?\d+(\.\d*)?"
_DATE = r"\d{4}-\d\d-\d\d( .*)?"
_MOMENT = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?"


def trimmed(texts: pa.Array) -> pa.Array:
    return pc.utf8_trim(texts.fill_null(""), _PADDING)


def as_text(values: pa.Array) -> pa.Array:
    """Values of any type as trimmed text with composed accents. A null becomes empty."""
    if pa.types.is_floating(values.type):
        numbers = values.to_numpy(zero_copy_only=False)
        return pa.array([_float_text(number) for number in numbers], TEXT)
    if pa.types.is_timestamp(values.type):
        values = values.cast(pa.timestamp(values.type.unit))  # the same moment in UTC
    texts = trimmed(values.cast(TEXT))
    is_ascii = pc.string_is_ascii(texts).to_numpy(zero_copy_only=False)
    return _rewrite(texts, ~is_ascii, each(partial(unicodedata.normalize, "NFC")))


def category_keys(texts: pa.Array) -> pa.Array:
    """Missing values become empty, 1.0 becomes 1, TRUE true, and times take one form."""
    rules: Rules = {
        NOT_AVAILABLE: lambda found: pa.repeat(pa.scalar("", TEXT), len(found)),
        "(?i)true|false": pc.ascii_lower,
        r"-?\d+\.0+": lambda found: pc.replace_substring_regex(found, r"\.0+$", ""),
        r"\d{4}/\d\d/\d\d( .*)?": lambda found: pc.replace_substring(
            found, "/", "-", max_replacements=2
        ),
        _MOMENT: each(_moment_text),
        r"\d\d:\d\d:\d\d\.\d+": lambda found: pc.replace_substring_regex(found, r"\.?0*$", ""),
    }
    return respell(texts, rules)


def respell(texts: pa.Array, rules: Rules) -> pa.Array:
    if matches(texts, "|".join(f"(?:{pattern})" for pattern in rules)).any():
        for pattern, change in rules.items():
            texts = _rewrite(texts, matches(texts, pattern), change)
    return texts


def by_value(keys: pa.Array) -> pa.Array:
    """Keys without the zeros and plus sign that a numeric type would lose: 01234, 1.50, +1."""

    def strip(numbers: pa.Array) -> pa.Array:
        numbers = pc.replace_substring_regex(numbers, r"^\+?(-?)0*(\d)", r"\1\2")
        return pc.replace_substring_regex(numbers, r"\.0*$|(\.\d*[1-9])0+$", r"\1")

    return _rewrite(keys, matches(keys, _DECIMAL), strip)


def sorted_levels(keys: Sequence[pa.Array]) -> pa.Array:
    """The distinct keys: numbers by value, then text by code point."""
    levels = pc.unique(pa.concat_arrays(keys))
    values = pc.if_else(matches(levels, _DECIMAL), levels, None).cast(pa.float64())
    order = [("value", "ascending"), ("level", "ascending")]
    return levels.take(pc.sort_indices(pa.table({"value": values, "level": levels}), order))


def simple_levels(columns: Mapping[str, Sequence[pa.Array]]) -> dict[str, pa.Array]:
    """The `sorted_levels` of many columns at once: of those with few keys, none of TWO_NUMBERS."""
    sizes = {name: size for name, own in columns.items() if (size := sum(map(len, own))) <= 2**14}
    if len(sizes) < 16:
        return {}
    keys = pa.concat_arrays([each for name in sizes for each in columns[name]])
    levels, owners = sorted_levels([keys]), np.repeat(np.arange(len(sizes)), list(sizes.values()))
    owners, places = np.divmod(
        np.unique(owners * len(levels) + positions(keys, levels)), len(levels)
    )
    intricate = set(owners[matches(levels, TWO_NUMBERS)[places]].tolist())
    found, edges = levels.take(places), np.searchsorted(owners, np.arange(len(sizes) + 1)).tolist()
    return {
        name: found.slice(edges[k], edges[k + 1] - edges[k])
        for k, name in enumerate(sizes)
        if k not in intricate
    }


def positions(values: pa.Array | Array, known: pa.Array | Array) -> Array:
    """Where each value first stands in `known`, or -1."""
    found = pc.index_in(values, known if isinstance(known, pa.Array) else pa.array(known))
    return found.fill_null(-1).to_numpy().astype(np.int64)


def level_codes(
    keys: pa.Array, levels: pa.Array, values: Callable[[pa.Array], pa.Array] = by_value
) -> Array:
    """Each key's level, or -1. A number with no level of its spelling takes one of its value."""
    codes = positions(keys, levels)
    if (unknown := codes < 0).any():
        wanted, known = values(keys.filter(unknown)), values(levels)
        first, last = positions(wanted, known), len(known) - 1 - positions(wanted, known[::-1])
        codes[unknown] = np.where(first == last, first, -1)
    return codes


def differ_in_dates(keys: pa.Array, levels: pa.Array) -> bool:
    """Whether one side has ISO dates and the other has some other form, as spreadsheets do."""
    sides = [matches(side.filter(matches(side, r".*\d.*")), _DATE) for side in (keys, levels)]
    return all(map(len, sides)) and any(a.all() and not b.any() for a, b in (sides, sides[::-1]))


def _rewrite(texts: pa.Array, chosen: Array, change: Callable[[pa.Array], pa.Array]) -> pa.Array:
    if not chosen.any():
        return texts
    return pc.replace_with_mask(texts, pa.array(chosen), change(texts.filter(chosen)))


def each(change: Callable[[str], str]) -> Callable[[pa.Array], pa.Array]:
    return lambda texts: pa.array(map(change, texts.to_pylist()), TEXT)


def _float_text(number: np.floating) -> str:
    if np.isnan(number):
        return ""
    return np.format_float_positional(number + 0, trim="-")  # adding 0 turns -0 into 0


def _moment_text(text: str) -> str:
    with suppress(ValueError, OverflowError):  # it only looks like a time
        moment = datetime.fromisoformat(text)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
        return moment.isoformat(" ").removesuffix(" 00:00:00")
    return text

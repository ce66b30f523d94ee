"""Columns that gave features as the rules say, but hardly as the user meant."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from raysolve.data.encoder import OneHot, TableEncoder
from raysolve.data.encoding.column_kinds import FEW_LEVELS
from raysolve.data.formats.categories import TEXT
from raysolve.data.formats.column_names import match_names
from raysolve.data.formats.number_syntax import MISSING, NUMBERS, Notation, classify
from raysolve.data.messages import quoted
from raysolve.data.source import Source

_FEWEST_IDS = 10
_FEW_WORDS = 3


def cautions(source: Source, encoder: TableEncoder, n_rows: int) -> Iterator[str]:
    """Whoever named a column in `categorical` has meant it."""
    meant = set(match_names(source.categorical, encoder.levels).values()) | set(encoder.bags)
    for term in encoder.terms:
        if isinstance(term, OneHot) and not term.codes and term.columns[0] not in meant:
            column = term.columns[0]
            levels = encoder.levels[column]
            if problem := _spoilt_numbers(levels) or _identifiers(levels, n_rows):
                yield f"column {quoted(column)} {problem}"
    for dates in encoder.dates:
        if dates.as_text:
            yield (
                f"column {quoted(dates.column)} has dates that do not settle whether day or month "
                "comes first. They are kept as text, which matches no other spelling. Give "
                "date_order='dmy' or date_order='mdy'."
            )


def _identifiers(levels: Sequence[str], n_rows: int) -> str | None:
    least = max(FEW_LEVELS, n_rows / 2) if len(levels) < n_rows else _FEWEST_IDS
    if len(levels) < least:
        return None
    return (
        f"has {len(levels):,} distinct values in {n_rows:,} rows, as an id or a timestamp does, "
        "and each becomes a feature. Name it in drop, or in categorical to keep it."
    )


def _spoilt_numbers(levels: Sequence[str]) -> str | None:
    """Too many cells hold a word such as "refused" for the column to count as numbers."""
    if len(levels) <= FEW_LEVELS:
        return None
    if len(_words(levels[:FEW_LEVELS])) > _FEW_WORDS:  # spares a look at a million ids
        return None
    words = _words(levels)
    if not 0 < len(words) <= _FEW_WORDS:
        return None
    return (
        f"holds numbers and {', '.join(map(quoted, words))}, so it becomes "
        f"{len(levels):,} categories. Empty the cells that are missing numbers, or name the "
        "column in categorical or drop."
    )


def _words(levels: Sequence[str]) -> list[str]:
    texts = pa.array(levels, TEXT)
    return texts.filter(~np.isin(classify(texts, Notation())[0], [*NUMBERS, *MISSING])).to_pylist()

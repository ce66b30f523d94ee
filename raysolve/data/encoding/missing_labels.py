"""Which labels are missing. An empty cell is. NA is too, unless it is a class, as Namibia's is."""

import re
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from raysolve.data.encoder import Encoder
from raysolve.data.formats.categories import NOT_AVAILABLE
from raysolve.data.formats.number_syntax import MISSING, NUMBERS, CellType, matches
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.messages import BadCell
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

# Not None, Na or a dash: those are classes as often as not.
_NA = rf"{NOT_AVAILABLE}|na|NAN|\?|\.|(?i:n/a|n\.a\.|null|#null!|<null>|\(null\))"
_PLACE_CODE = re.compile("[A-Z]{2}|AMER|APAC|EMEA|LATAM")

NEEDS_LABEL = (
    "is missing. Every row needs a label: to leave out those without, give missing_labels='drop'."
)
NA_IS_MISSING = f"{NEEDS_LABEL} If this is a class, give missing_labels='keep'."


class NaSurvey(NamedTuple):
    bare: dict[str, BadCell]  # the first of each spelling of NA that has no quotes
    quotes: bool  # whether other labels have them

    @classmethod
    def of(cls, cells: RawColumn) -> "NaSurvey":
        rows = np.flatnonzero(_bare_na(cells))
        if not len(rows):
            return cls({}, _has_quotes(cells))
        codes, firsts = np.unique(cells.codes[rows], return_index=True)
        found = sorted(zip(rows[firsts].tolist(), cells.texts.take(codes).to_pylist(), strict=True))
        bare = {text: BadCell(text, cells.locate(row)) for row, text in found}
        return cls(bare, _has_quotes(cells))

    @classmethod
    def joined(cls, surveys: Sequence["NaSurvey"]) -> "NaSurvey":
        bare: dict[str, BadCell] = {}
        for survey in surveys:
            bare |= {text: cell for text, cell in survey.bare.items() if text not in bare}
        return cls(bare, any(survey.quotes for survey in surveys))


def note_quotes(cells: RawColumn, in_quotes: Callable[[list[str]], Array]) -> None:
    """If a target has NA, find which of those stand in quotes, and whether another label does."""
    is_na = pc.match_substring_regex(cells.raw, f"^ *({_NA}) *$")
    if pc.any(is_na).as_py():
        is_word = pc.and_not(pc.match_substring_regex(cells.raw, r"^[A-Za-z]\w*$"), is_na)
        texts = pc.unique(cells.raw.filter(is_na)).to_pylist()
        texts += cells.raw.filter(is_word)[:1].to_pylist()
        cells.in_quotes = in_quotes([text.decode() for text in texts])


def na_classes(survey: NaSurvey, labels: Collection[str], keep: bool) -> tuple[str, ...]:
    """Those of the training labels that only look like NA. One that is meant so is refused."""
    among_places = not survey.quotes and all(map(_PLACE_CODE.fullmatch, labels))
    for text, cell in survey.bare.items():
        if not keep and not (text == "NA" and text in labels and among_places):
            raise InputError(f"{cell} in the target {NA_IS_MISSING}")
    return tuple(label for label in labels if re.fullmatch(_NA, label))


def missing_na(cells: RawColumn, classes: Collection[str]) -> Array:
    """The rows whose NA is no label. A bare one is, if the model has it and none has quotes."""
    rows = _bare_na(cells)
    if classes and rows.any() and not _has_quotes(cells):
        rows &= ~matches(cells.texts, "|".join(map(re.escape, classes)))[cells.codes]
    return rows


def unlabelled_rows(cells: RawColumn, encoder: Encoder | None) -> Array:
    if encoder and encoder.label_type:
        numeric = encoder.label_type != "text"
    else:
        profile, values = cells.profile, (*NUMBERS, CellType.BOOLEAN)
        numeric = profile.count(*values) > 0 and profile.only(*values, *MISSING)
    if numeric or cells.has_numeric_type:
        return cells.is_missing
    blank = matches(cells.texts, "")[cells.codes]
    return blank | missing_na(cells, (encoder and encoder.na_classes) or ())


def has_bare_na(cells: RawColumn) -> bool:
    return bool(_bare_na(cells).any())


def _bare_na(cells: RawColumn) -> Array:
    """Text that has a type can be null, so its NA counts as quoted."""
    if cells.typed or not cells.profile.count(CellType.ABSENT, CellType.PLACEHOLDER, CellType.WORD):
        return np.zeros(len(cells.raw), bool)
    rows = matches(cells.texts, _NA)[cells.codes]
    return rows if cells.in_quotes is None else rows & ~cells.in_quotes


def _has_quotes(cells: RawColumn) -> bool:
    return cells.in_quotes is not None and bool(cells.in_quotes.any())

"""Whether a column holds numbers or categories, and the refusal of one that is spoilt numbers."""

from collections.abc import Sequence

import pyarrow as pa

from raysolve.data.formats.categories import sorted_levels
from raysolve.data.formats.number_syntax import (
    MISSING,
    NUMBERS,
    CellType,
    Notation,
    classify,
    is_band,
)
from raysolve.data.formats.profiles import Profile
from raysolve.data.formats.raw_column import not_a_number
from raysolve.data.messages import quoted
from raysolve.errors import InputError

NUMBER_LIKE = (*NUMBERS, CellType.QUANTITY, CellType.MISSPELT)
# "36 months" and "60 months" are categories, but a column of many such values is a measure.
FEW_LEVELS = 20


def is_numeric(profile: Profile) -> bool:
    if profile.only(CellType.BLANK):
        return not (profile.categorical or profile.typed_text)
    if profile.categorical or profile.is_padded_code:
        return False
    if profile.typed_text and profile.only(CellType.INTEGER, CellType.PADDED, CellType.BLANK):
        return False  # digits that someone chose to store as text
    if profile.only(*MISSING):
        return not profile.count(CellType.PLACEHOLDER)
    return profile.only(*NUMBERS, *MISSING) or profile.only(CellType.BOOLEAN, *MISSING)


def is_mostly_numeric(profile: Profile) -> bool:
    if profile.categorical or not profile.non_number:
        return False
    return profile.count(*NUMBER_LIKE) >= profile.count(CellType.WORD, CellType.BOOLEAN)


def refuse_mostly_numeric(column: str, profile: Profile, keys: Sequence[pa.Array | None]) -> None:
    """Refuse to make categories of a column that is, for the most part, meant as numbers."""
    if not is_mostly_numeric(profile):
        return
    if all(each is not None for each in keys) and _are_categories(profile, sorted_levels(keys)):
        return
    assert profile.non_number
    raise InputError(
        f"{not_a_number(profile.non_number, f'column {quoted(column)}')} The column seems meant as "
        "numbers: correct the cell, or name the column in categorical, hashed or drop."
    )


def _are_categories(profile: Profile, levels: pa.Array) -> bool:
    n_numeric = profile.count(*NUMBER_LIKE)
    recurring = len(levels) <= min(FEW_LEVELS, n_numeric / 2)
    if not profile.count(*NUMBERS, CellType.MISSPELT) and recurring:
        return True  # 36 months, 60 months
    words = profile.count(CellType.WORD, CellType.BOOLEAN, CellType.PLACEHOLDER)
    if len(levels) <= FEW_LEVELS and n_numeric < words:
        return True  # -, 1, 2, A
    bands = is_band(levels)
    others = set(classify(levels.filter(~bands), Notation())[0].tolist())
    if not bands.any() or CellType.MISSPELT in others:
        return False
    if others.isdisjoint([*NUMBERS, CellType.QUANTITY]):
        return True  # >60, <=60
    return recurring and others <= {CellType.INTEGER, CellType.QUANTITY, *MISSING}  # 0, 1, 2, 3+

"""What training learns of the spellings in its columns of categories."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pyarrow as pa

from raysolve.data.encoder import DateColumn
from raysolve.data.encoding.column_kinds import NUMBER_LIKE
from raysolve.data.encoding.spelling.date_columns import (
    DateSurvey,
    OrderInFile,
    fit_date_column,
    iso_keys,
    survey_dates,
)
from raysolve.data.encoding.spelling.numbers import hash_otherwise, plain_numbers
from raysolve.data.formats.number_syntax import CellType
from raysolve.data.formats.raw_column import Profile, RawColumn


class SpellingSurvey(NamedTuple):
    """Of one column in one file, or in a part of one."""

    decimal: str
    dates: DateSurvey
    changes_hashes: bool  # against the first rules, of some number

    @classmethod
    def of(
        cls, cells: RawColumn, profile: Profile | None, order: OrderInFile, hashed: bool
    ) -> "SpellingSurvey":
        if profile and not profile.count(CellType.WORD):
            dates = DateSurvey(n_others=profile.count(*NUMBER_LIKE))
        else:
            dates = survey_dates(cells.keys, cells.codes, order)
        return cls(cells.notation.decimal, dates, hashed and hash_otherwise(cells.keys))

    @classmethod
    def joined(cls, batches: Sequence["SpellingSurvey"]) -> "SpellingSurvey":
        dates = DateSurvey.joined([each.dates for each in batches])
        return cls(batches[0].decimal, dates, any(each.changes_hashes for each in batches))


class Spellings:
    """The decision for each column, from the surveys of all parts."""

    def __init__(self, surveys: Sequence[Mapping[str, SpellingSurvey]]) -> None:
        self._surveys = surveys
        self.dates: dict[str, DateColumn] = {}
        self.changed = False  # whether any key is not what the first rules make it

    def respelled(self, column: str, keys: Sequence[pa.Array]) -> list[pa.Array]:
        """Each part's keys of a one-hot column."""
        dates, found = self._iso_dates(column), []
        for survey, own in zip(self._surveys, keys, strict=True):
            found.append(_respelled(own, survey[column], dates))
            self.changed |= not found[-1].equals(own)
        return found

    def add_hashed(self, column: str) -> None:
        dates = self._iso_dates(column)
        for survey in (each[column] for each in self._surveys):
            self.changed |= survey.changes_hashes or bool(dates and not survey.dates.all_iso)

    def _iso_dates(self, column: str) -> DateColumn | None:
        if dates := fit_date_column(column, [each[column].dates for each in self._surveys]):
            self.dates[column] = dates
        return None if dates and dates.as_text else dates


def _respelled(keys: pa.Array, survey: SpellingSurvey, dates: DateColumn | None) -> pa.Array:
    keys = plain_numbers(keys, survey.decimal)
    return iso_keys(keys, dates, lambda separator: survey.dates.order).keys if dates else keys

"""Which columns hold dates, whether their days or their months come first, and their ISO keys."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, get_args

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.encoder import FIRST_YEAR, DateColumn, DateOrder
from raysolve.data.encoding.spelling.dates import ISO, WrittenDate, iso_date, proof_of, written_date
from raysolve.data.formats.categories import TEXT
from raysolve.data.formats.number_syntax import matches
from raysolve.jit.compiler import Array

# From a separator, the order that a column's dates have in their file, if anything shows it.
OrderInFile = Callable[[str], DateOrder | None]

_DIGITS = r"(?s:.*\d.*)"
_GLANCE = 20  # distinct cells with digits, of which one must be a date
_DATES_FOR_EACH_OTHER = 9


@dataclass(eq=False)
class DateOrders:
    """What a whole file shows of the order in its dates. It is read only if a date needs that."""

    declared: DateOrder | None
    batches: Callable[[], Iterable[Mapping[str, pa.ChunkedArray]]]
    _found: dict[tuple[str, str], DateOrder | None] = field(default_factory=dict)

    def of(self, column: str) -> OrderInFile:
        return partial(self._order, column)

    def _order(self, column: str, separator: str) -> DateOrder | None:
        if not self.declared and (column, separator) not in self._found:
            self._found[column, separator] = self._search(column, separator)
        return self.declared or self._found[column, separator]

    def _search(self, column: str, separator: str) -> DateOrder | None:
        """The column's first cell that proves an order; or else the one that others agree on."""
        others = set()
        for batch in self.batches():
            if column in batch and (own := _proven(batch[column], separator, elsewhere=False)):
                return own[0]
            for cells in batch.values():
                others.update(_proven(cells, separator, elsewhere=True))
        return others.pop() if len(others) == 1 else None


class DateSurvey(NamedTuple):
    """A column's cells that have digits, in one part."""

    n_dates: int = 0  # rows
    n_others: int = 0
    years: frozenset[int] = frozenset()  # the first and last of each batch
    all_iso: bool = True
    separator: str = ""  # of the dates that need an order
    order: DateOrder | None = None  # that their file shows
    ambiguous: bool = False  # some have two meanings without it
    mixed: bool = False  # some contradict it

    @classmethod
    def joined(cls, batches: Sequence["DateSurvey"]) -> "DateSurvey":
        return cls(
            sum(each.n_dates for each in batches),
            sum(each.n_others for each in batches),
            frozenset().union(*(each.years for each in batches)),
            all(each.all_iso for each in batches),
            next((each.separator for each in batches if each.separator), ""),
            next((each.order for each in batches if each.order), None),
            any(each.ambiguous for each in batches),
            any(each.mixed for each in batches),
        )


class IsoKeys(NamedTuple):
    """Keys with their dates in ISO form, and masks of those that are, or could not be."""

    keys: pa.Array
    dates: Array
    ambiguous: Array
    contrary: Array  # dates in another order than the file's
    others: Array  # with digits


def survey_dates(keys: pa.Array, codes: Array, order_in_file: OrderInFile) -> DateSurvey:
    if not (digits := matches(keys, _DIGITS)).any():
        return DateSurvey()
    glance = keys.take(np.flatnonzero(digits)[:_GLANCE]).to_pylist()
    if not any(written_date(key, expected=False) for key in glance):
        return DateSurvey(n_others=int(np.count_nonzero(digits[codes])))
    written = _written(keys, expected=False)
    separator = _separator(written)
    order = order_in_file(separator) if separator else None
    found = _iso_keys(keys, written, order, DateColumn(""))
    ends = pc.min_max(found.keys.filter(found.dates)).as_py().values()
    return DateSurvey(
        int(np.count_nonzero((found.dates | found.ambiguous | found.contrary)[codes])),
        int(np.count_nonzero(found.others[codes])),
        frozenset(int(key[:4]) for key in ends if key),
        not written,
        separator,
        order,
        bool(found.ambiguous.any()),
        bool(found.contrary.any()),
    )


def fit_date_column(column: str, surveys: Sequence[DateSurvey]) -> DateColumn | None:
    """None unless nearly all the cells with digits are dates."""
    whole = DateSurvey.joined(surveys)
    if not whole.n_dates or whole.n_dates < _DATES_FOR_EACH_OTHER * whole.n_others:
        return None
    # A file that shows no order has the one that the others agree on.
    alike = [each for each in surveys if each.separator == whole.separator]
    orders = {each.order for each in alike if each.order}
    order = orders.pop() if len(orders) == 1 else None
    found = DateColumn(column, whole.separator, has_others=whole.n_others > 0)
    if whole.mixed or any(each.ambiguous and not (order and each in alike) for each in surveys):
        return replace(found, as_text=True)
    first, last = min(whole.years), max(whole.years)
    first_year = min(max(FIRST_YEAR, last - 99), first) if last - first < 100 else FIRST_YEAR
    return replace(found, order=order, first_year=first_year)


def iso_keys(keys: pa.Array, dates: DateColumn, order_in_file: OrderInFile) -> IsoKeys:
    written = _written(keys, expected=True)
    separator = _separator(written)
    return _iso_keys(keys, written, order_in_file(separator) if separator else None, dates)


def _written(keys: pa.Array, expected: bool) -> dict[int, WrittenDate]:
    """By position, the dates that are not in ISO form."""
    places = np.flatnonzero(matches(keys, _DIGITS) & ~matches(keys, ISO))
    found = (written_date(key, expected=expected) for key in keys.take(places).to_pylist())
    return {place: date for place, date in zip(places.tolist(), found, strict=True) if date}


def _separator(written: Mapping[int, WrittenDate]) -> str:
    return next((date.separator for date in written.values() if date.separator), "")


def _iso_keys(
    keys: pa.Array, written: Mapping[int, WrittenDate], order: DateOrder | None, column: DateColumn
) -> IsoKeys:
    respelled, ambiguous, contrary = np.zeros((3, len(keys)), bool)
    spellings = []
    for place, date in written.items():
        trained = column.order if date.separator == column.separator else None
        # Nearly all who write dates with points put the day first.
        own = date.order or order or trained or ("dmy" if date.separator == "." else None)
        spelling = iso_date(date, own, column.first_year) if own else None
        if not spelling:
            meanings = {iso_date(date, each, column.first_year) for each in ("dmy", "mdy")} - {None}
            contrary[place] = bool(own and meanings)
            ambiguous[place] = not own and len(meanings) > 1
            spelling = meanings.pop() if not own and len(meanings) == 1 else None
        if spelling:
            respelled[place] = True
            spellings.append(spelling)
    dates = respelled | matches(keys, ISO)
    others = matches(keys, _DIGITS) & ~(dates | ambiguous | contrary)
    if spellings:
        keys = pc.replace_with_mask(keys, pa.array(respelled), pa.array(spellings, TEXT))
    return IsoKeys(keys, dates, ambiguous, contrary, others)


def _proven(cells: pa.ChunkedArray, separator: str, elsewhere: bool) -> list[DateOrder]:
    """The orders that some cell proves, as they first occur."""
    try:
        texts = cells.cast(pa.large_binary())
    except pa.ArrowException:  # numbers, times or lists
        return []
    firsts = {}
    for order in get_args(DateOrder):
        proofs = pc.match_substring_regex(texts, proof_of(order, separator, elsewhere=elsewhere))
        if (first := pc.index(proofs, True).as_py()) >= 0:
            firsts[first] = order
    return [firsts[first] for first in sorted(firsts)]

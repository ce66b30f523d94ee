"""How dates are written, and the ISO form that each spelling stands for."""

import re
import unicodedata
from contextlib import suppress
from datetime import datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from raysolve.data.encoder import DateOrder

ISO = r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d+)?)?"

_REMEMBERED = 2**13  # dates, since every batch has much the same

# Without accents. Three letters or more of a name will do, if they start only that month's.
_MONTHS = [
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
]
_WEEKDAY = (
    r"(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?"
    r"|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch"
    r"|(?:lun|mar|mercre|jeu|vendre|same)di|dimanche"
    r"|lunes|martes|miercoles|jueves|viernes|sabado|domingo"
    r"|(?:lun|mart|mercol|giov|ven)e(?:r)?di|sabato|domenica"
    r"|(?:segunda|terca|quarta|quinta|sexta)-feira"
    r"|(?:maan|dins|woens|donder|vrij|zater|zon)dag"
)
_TIME = (
    r"(?:(?:t|:|,? +(?:at )?)(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?(?: ?(?P<half>[ap])\.? ?m\.?)?"
    r" ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?)?"
)
_DAY, _YEAR, _NAME = r"(\d\d?)(?:st|nd|rd|th|er)?", r"(\d{4}|\d\d)", r"([a-z]{3,10})"
_GAP = r"[-/., ]{0,2}(?:of |de )?"
_FORMS: list[tuple[re.Pattern[str], DateOrder | None]] = [
    (re.compile(rf"(?:(?:{_WEEKDAY})\.?,? +)?{date}{_TIME}", re.ASCII), order)
    for date, order in dict[str, DateOrder | None](
        {
            rf"(\d\d?)(?:[-/]|\. ?)(\d\d?)(?:[-/]|\. ?){_YEAR}\.?": None,
            r"(\d{4})(?:[-/年]|\. ?)(\d\d?)(?:[-/月]|\. ?)(\d\d?)[.日]?": "ymd",
            rf"{_DAY}{_GAP}{_NAME}{_GAP}{_YEAR}": "dmy",
            rf"{_NAME}{_GAP}{_DAY}[-/., ]{{1,2}}{_YEAR}": "mdy",
            rf"(\d{{4}}){_GAP}{_NAME}{_GAP}{_DAY}": "ymd",
            r"(\d{4})(\d\d)(\d\d)": "ymd",
        }
    ).items()
]
# As likely a number, a version or a code, unless the column is known to hold dates.
_DOUBTFUL = re.compile(r"\d{8}|(\d[-.]\d\d?|\d\d[-.]\d)[-.]\d\d")
# Days from one to another, as in April 17-23 and 1-2/10.
_RANGE = re.compile(r"[a-z]+\.? \d\d?[-/]\d\d|\d\d?-\d\d?[./]\d+\.?")


class WrittenDate(NamedTuple):
    fields: tuple[str, str, str]  # day, month and year, in the order of the text
    order: DateOrder | None  # where the form itself shows it
    separator: str  # where it does not
    time: timedelta  # from midnight in UTC


@lru_cache(_REMEMBERED)
def iso_date(date: WrittenDate, order: DateOrder, first_year: int) -> str | None:
    """None if there is no such day. A year of two digits is `first_year` or later."""
    day, month, year = (date.fields[order.index(part)] for part in "dmy")
    if len(year) == 1:
        return None
    number = int(year) if len(year) > 2 else first_year + (int(year) - first_year) % 100
    with suppress(ValueError, OverflowError):
        moment = datetime(number, _month(month), int(day)) + date.time
        return moment.isoformat(" ").removesuffix(" 00:00:00")
    return None


@lru_cache(_REMEMBERED)
def written_date(text: str, *, expected: bool = True) -> WrittenDate | None:
    """The parts of what looks like a date. Some forms count only where one is `expected`."""
    if len(text) > 80 or (not expected and _DOUBTFUL.fullmatch(text)):
        return None
    if not text.isascii():
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    if _RANGE.fullmatch(text := text.lower()):
        return None
    for form, order in _FORMS:
        if (found := form.fullmatch(text)) and (time := _time(found)) is not None:
            separator = "" if order else text[found.end(1)]
            return WrittenDate((found[1], found[2], found[3]), order, separator, time)
    return None


def proof_of(order: DateOrder, separator: str, *, elsewhere: bool) -> str:
    """A pattern for the cells that can be read in only this order, such as 13/01/2024.

    A year is taken to come last if it can. `elsewhere`, in other columns, codes do not count.
    """
    day, month = r"(1[3-9]|2\d|3[01])", "(0?[1-9]|1[0-2])"
    year = r"\d{4}" if elsewhere and separator != "/" else r"(\d{4}|\d\d)"
    fields = {
        "dmy": [day, month, year],
        "mdy": [month, day, year],
        "ymd": [r"(3[2-9]|[4-9]\d)", month, r"([0-2]?\d|3[01])"],
    }[order]
    mark = f"[{separator}] ?" if elsewhere else "[-/.] ?"
    return rf"^\s*([A-Za-z]+\.?,? +)?{mark.join(fields)}\.?(\s*$|[T:, ]+(at )?\d\d?:)"


@lru_cache(maxsize=256)
def _month(text: str) -> int:
    """From 1, or 0 if it names none."""
    if text.isdigit():
        return int(text)
    months = [k for k, names in enumerate(_MONTHS, 1) if f" {text}" in f" {names}"]
    return months[0] if len(months) == 1 else 0


def _time(found: re.Match[str]) -> timedelta | None:
    if not found["hour"]:
        return timedelta()
    parts = "hour", "minute", "second", "hours", "minutes"
    hour, minute, second, hours, minutes = (int(found[part] or 0) for part in parts)
    if hour > (12 if found["half"] else 23) or max(minute, second) > 59:
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    microseconds = int((found["fraction"] or "")[:6].ljust(6, "0"))
    local = timedelta(hours=hour, minutes=minute, seconds=second, microseconds=microseconds)
    return local - timedelta(hours=hours, minutes=minutes) * (-1 if found["sign"] == "-" else 1)

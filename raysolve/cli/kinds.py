"""The kinds of value that options take. Flags and configs both give text, which these convert."""

import csv
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

# Words that leave an option at its default. With one, a flag undoes what the config says.
UNSET = {"null", "Null", "NULL", "none", "None", "~"}


@dataclass(frozen=True)
class Kind:
    metavar: str
    expected: str  # completes "it must be ..."
    repeats: bool = False  # whether its flag may be given several times
    paths: bool = False  # whether its text names files


def comma_separated(value: Any) -> Any:
    """`a, b` as a list. As in CSV, double quotes protect a comma."""
    if not isinstance(value, str):
        return value
    try:
        return [item.strip() for item in next(csv.reader([value], skipinitialspace=True), [])]
    except csv.Error as error:
        raise ValueError(error) from None


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _whole(value: Any) -> Any:
    """`1e6` is a whole number too."""
    return float(value) if isinstance(value, str) and "e" in value.lower() else value


def _pair(value: Any) -> Any:
    if isinstance(value, str):
        return [None if not side or side in UNSET else side for side in comma_separated(value)]
    return value


_Text = Annotated[str, Field(min_length=1)]
_Whole = Annotated[int, BeforeValidator(_whole)]
_Side = Annotated[float | list[float] | _Text | None, Field(union_mode="left_to_right")]
_Listed = BeforeValidator(comma_separated)

Text = Annotated[_Text | None, Kind("TEXT", "one word or name")]
Switch = Annotated[bool | None, Kind("", "true or false")]
Number = Annotated[float | None, Kind("NUMBER", "a number")]
Count = Annotated[_Whole | None, Kind("N", "a whole number")]
NumberOrAuto = Annotated[float | Literal["auto"] | None, Kind("NUMBER", "a number or auto")]
CountOrAuto = Annotated[_Whole | Literal["auto"] | None, Kind("N", "a whole number or auto")]
Step = Annotated[
    float | Literal["auto", "theory"] | None, Kind("NUMBER", "a number, auto or theory")
]
Share = Annotated[
    Annotated[float, Field(gt=0, lt=1)] | None, Kind("NUMBER", "a number between 0 and 1")
]
Path = Annotated[_Text | None, Kind("PATH", "a path", paths=True)]
Paths = Annotated[
    list[_Text] | None,
    BeforeValidator(_as_list),
    Kind("PATH", "a path or a list of paths", repeats=True, paths=True),
]
Names = Annotated[list[_Text] | None, _Listed, Kind("A,B", "a list of columns", repeats=True)]
Crosses = Annotated[
    list[_Text | list[_Text]] | None,
    _Listed,
    Kind("A*B,C*D", "a list of crosses such as origin*dest", repeats=True),
]
Weights = Annotated[
    list[float] | dict[str, float] | _Text | None,
    Kind("PATH", "a file, a list of numbers, or numbers by column", paths=True),
]
Groups = Annotated[
    list[int] | _Text | None,
    Kind("PATH", "the word columns, a file, or a list of whole numbers", paths=True),
]
Bounds = Annotated[
    tuple[_Side, _Side] | dict[str, tuple[float | None, float | None]] | None,
    BeforeValidator(_pair),
    Kind("LOW,HIGH", "a low and a high end, such as 0,none, or such pairs by column", paths=True),
]

"""How values are written. Flags and configs both give text, which these convert."""

import csv
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

# Words that leave an option at its default. With one, a flag undoes what the config says.
UNSET = {"null", "Null", "NULL", "none", "None", "~"}


@dataclass(frozen=True)
class Syntax:
    annotation: Any  # by which pydantic converts the text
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

SYNTAXES = {
    "text": Syntax(_Text | None, "TEXT", "one word or name"),
    "switch": Syntax(bool | None, "", "true or false"),
    "number": Syntax(float | None, "NUMBER", "a number"),
    "numbers": Syntax(Annotated[list[float] | None, _Listed], "A,B", "a list of numbers"),
    "count": Syntax(_Whole | None, "N", "a whole number"),
    "number or auto": Syntax(float | Literal["auto"] | None, "NUMBER", "a number or auto"),
    "count or auto": Syntax(_Whole | Literal["auto"] | None, "N", "a whole number or auto"),
    "step": Syntax(float | Literal["auto", "theory"] | None, "NUMBER", "a number, auto or theory"),
    "share": Syntax(
        Annotated[float, Field(gt=0, lt=1)] | None, "NUMBER", "a number between 0 and 1"
    ),
    "path": Syntax(_Text | None, "PATH", "a path", paths=True),
    "paths": Syntax(
        Annotated[list[_Text] | None, BeforeValidator(_as_list)],
        "PATH",
        "a path or a list of paths",
        repeats=True,
        paths=True,
    ),
    "names": Syntax(
        Annotated[list[_Text] | None, _Listed], "A,B", "a list of columns", repeats=True
    ),
    "crosses": Syntax(
        Annotated[list[_Text | list[_Text]] | None, _Listed],
        "A*B,C*D",
        "a list of crosses such as origin*dest",
        repeats=True,
    ),
    "weights": Syntax(
        list[float] | dict[str, float] | _Text | None,
        "PATH",
        "a file, a list of numbers, or numbers by column",
        paths=True,
    ),
    "groups": Syntax(
        list[int] | _Text | None,
        "PATH",
        "the word columns, a file, or a list of whole numbers",
        paths=True,
    ),
    "bounds": Syntax(
        Annotated[
            tuple[_Side, _Side] | dict[str, tuple[float | None, float | None]] | None,
            BeforeValidator(_pair),
        ],
        "LOW,HIGH",
        "a low and a high end, such as 0,none, or such pairs by column",
        paths=True,
    ),
}

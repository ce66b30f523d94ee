"""How an error message shows a user's value, and says where it is."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

# Gives "file, line 7". Finding a line can mean reading the file again, so it waits for an error.
Place = Callable[[], str]


@dataclass(frozen=True)
class BadCell:
    """A value that is not what its column calls for."""

    value: str
    place: Place

    def __str__(self) -> str:
        return f"{self.place()}: {quoted(self.value)}"


def row_place(name: str, first_row: int, row: int) -> Place:
    return partial(str, f"{name}, row {first_row + row + 1}")


def among(locate: Callable[[int], Place], rows: Any, row: int) -> Place:
    """The place of one of some chosen `rows`."""
    return locate(int(rows[row]))


def quoted(value: str) -> str:
    """A user's text for a message: short, and with control characters spelled out."""
    return repr(value if len(value) <= 50 else value[:47] + "...")

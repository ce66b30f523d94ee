"""Users' text on its way out."""

import re

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Spreadsheets in East Asian locales also start a formula at the full-width signs.
_FORMULA_STARTS = tuple("=+-@\uff1d\uff0b\uff0d\uff20")


def spreadsheet_safe(text: str) -> str:
    """A CSV cell that no spreadsheet will run: an apostrophe goes before a would-be formula.

    Numbers such as -1 stay as they are. Quoting is still the CSV writer's job.
    """
    risky = text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if risky and not _NUMBER.fullmatch(text) else text

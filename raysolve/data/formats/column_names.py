"""Finding columns by name, whatever their letter case and spacing."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable

from raysolve.data.messages import quoted
from raysolve.errors import InputError


def folded(name: str) -> str:
    """Hashed features are seeded with this, so it can never change."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFC", name).casefold())


def match_names(wanted: Iterable[str], available: Collection[str]) -> dict[str, str]:
    """The available column for each wanted name that has one. Exact names go first."""
    wanted, present = dict.fromkeys(wanted), set(available)
    found = {name: name for name in wanted if name in present}
    if len(found) < len(wanted):
        alike = defaultdict(list)
        for name in present - found.keys():
            alike[folded(name)].append(name)
        for name in wanted:
            if name not in found and len(candidates := alike[folded(name)]) == 1:
                found[name] = candidates.pop()
    return found


def require_names(wanted: Iterable[str], available: Collection[str], table: str) -> dict[str, str]:
    wanted = list(wanted)
    found = match_names(wanted, available)
    for name in wanted:
        if name not in found:
            close = difflib.get_close_matches(name, list(available), n=1)
            hint = f"Did you mean {quoted(close[0])}?" if close else f"It has {listed(available)}."
            raise InputError(f"{table} has no column {quoted(name)}. {hint}")
    return found


def listed(names: Collection[str]) -> str:
    shown = ", ".join(quoted(name) for name in list(names)[:12])
    return f"{shown} and {len(names) - 12} more" if len(names) > 12 else shown or "none"

"""How an option is declared: as a dataclass field, from which its check, flag and key follow."""

from collections.abc import Mapping
from dataclasses import field, fields
from functools import cache
from typing import Any, NamedTuple

from raysolve.checks import Check


class Option(NamedTuple):
    syntax: str | None  # of its text, in `cli.options.syntax`; None if only Python can give it
    help: str = ""  # one line, for `--help`
    check: Check | None = None  # None if it is checked later, against the data
    default: Any = None


def option(default: Any, syntax: str | None, check: Check | None, help: str = "") -> Any:
    """A field that is an option. It takes None only if that is its default."""
    return field(default=default, metadata={"option": Option(syntax, help, check, default)})


@cache
def declared(group: type) -> Mapping[str, Option]:
    """The options of a dataclass, by name."""
    return {each.name: each.metadata["option"] for each in fields(group)}


def checked_values(group: type, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the arguments that belong to this dataclass, each checked on its own."""
    values = {}
    for name, (_, _, check, default) in declared(group).items():
        value = arguments.get(name, default)
        values[name] = value if check is None or value is default else check(name, value)
    return values

"""Writing: results go to standard output, and all else to standard error."""

import json
import math
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, TextIO

import typer

_CLOSED_PIPE = 141  # what a shell reports for SIGPIPE
# Controls, line separators, overrides of direction, and the bytes of undecodable file names.
_UNPRINTABLE = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Users' text on one line, with whatever could steer a terminal spelled out."""
    return _UNPRINTABLE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def emit(lines: Iterable[str]) -> None:
    """Write lines that are already `printable` to standard output."""
    text = "".join(f"{line}\n" for line in lines)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
        sys.stdout.flush()
    except OSError as error:
        _discard(sys.stdout)
        if isinstance(error, BrokenPipeError):
            raise typer.Exit(_CLOSED_PIPE) from None
        raise


def emit_json(fields: Mapping[str, Any]) -> None:
    emit([json.dumps(_finite(fields), allow_nan=False)])


def emit_table(rows: Iterable[Sequence[str]]) -> None:
    """Left-aligned columns. A long last cell is never wrapped, so it can be copied."""
    cells = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    emit("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def say(message: str) -> None:
    """Write to standard error. A fit goes on even if nobody is listening."""
    try:
        print(printable(message), file=sys.stderr, flush=True)
    except OSError:
        _discard(sys.stderr)


def shown(value: Any) -> str:
    """A value as people like to read it."""
    match value:
        case None:
            return "none"
        case bool():
            return "yes" if value else "no"
        case int():
            return f"{value:,}"
        case float():
            return f"{value:.6g}"
    return str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


@contextmanager
def stdout_reserved() -> Iterator[None]:
    """Send to standard error what libraries print, and what processes started meanwhile print."""
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _discard(stream: TextIO) -> None:
    """Otherwise Python would try the stream again on exit, and complain."""
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value

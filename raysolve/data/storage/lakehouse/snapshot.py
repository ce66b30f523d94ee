"""What the log of a table says about its data files."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from raysolve.data.storage.location import Location
from raysolve.errors import InputError


class Column(NamedTuple):
    """A column as the table has it now. An older file may lack it, or call it otherwise."""

    name: str
    stored_names: tuple[str, ...]
    field_id: int | None = None  # goes before the names, in a file that has ids
    default: Any = None  # for a file that lacks the column


class LiveFile(NamedTuple):
    path: str  # from the table's folder
    size: int
    columns: tuple[Column, ...]
    partition: tuple[tuple[str, str], ...] = ()


def unread(table: Location, kind: str, reason: str) -> InputError:
    library = {"Delta": "deltalake", "Iceberg": "pyiceberg"}[kind]
    return InputError(
        f"the {kind} table {table} {reason}. Read it with {library} or Spark and pass the frame, "
        "or export it as plain Parquet."
    )


@contextmanager
def reading_log(table: Location, kind: str) -> Iterator[None]:
    """A missing or ill-typed field in this block means damage."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, EOFError, LookupError, TypeError, ValueError, zlib.error) as error:
        problem = f"{type(error).__name__}: {error}"
        raise InputError(f"the log of the {kind} table {table} is damaged ({problem})") from error
    except FileNotFoundError as error:
        raise InputError(f"the log of the {kind} table {table} lacks a file ({error})") from error

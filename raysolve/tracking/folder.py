"""The files that raysolve keeps in a log folder. It never touches any others."""

import itertools
import os
import time
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

from raysolve.data.storage import Location, locate
from raysolve.errors import InputError

JOURNAL = "raysolve-run.jsonl"
STUDY = "raysolve-scale.json"
STUDY_FITS = "fits"
_EVENTS = "events.out.tfevents.{}.raysolve"


def checked_folder(log_dir: Any) -> Location:
    if isinstance(log_dir, Location):
        return log_dir
    text = os.fspath(log_dir) if isinstance(log_dir, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"log_dir must be the path or the URI of a folder, not {log_dir!r}")
    return locate(text)


def event_file_name() -> str:
    """TensorBoard reads a folder's files in the order of their names."""
    seconds, nanoseconds = divmod(time.time_ns(), 10**9)
    return _EVENTS.format(f"{seconds}.{nanoseconds:09}.{os.getpid()}")


def event_files(folder: Location) -> list[str]:
    with suppress(PermissionError):  # a log can be written without the right to list
        return [name for name in folder.files() if fnmatchcase(name, _EVENTS.format("*"))]
    return []


def set_aside(folder: Location) -> None:
    """Move the log that is here into a new subfolder, where TensorBoard shows it as its own run.

    On a disk, a fit that is still writing to it follows its open files there.
    """
    if not (names := _log_files(folder)):
        return
    shelves = (folder / f"earlier-{number}" for number in itertools.count(1))
    shelf = next(shelf for shelf in shelves if not _log_files(shelf) and shelf.make_folder())
    for name in names:
        with suppress(FileNotFoundError):  # another fit, starting just now, has moved it
            (folder / name).move(shelf / name)


def _log_files(folder: Location) -> list[str]:
    names = event_files(folder)
    for name in JOURNAL, STUDY:
        with suppress(PermissionError):  # what S3 may say of a missing file
            if (folder / name).is_file():
                names.append(name)
    return names

"""The files that raysolve keeps in a log folder. It never touches any others."""

import itertools
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from raysolve.errors import InputError

JOURNAL = "raysolve-run.jsonl"
STUDY = "raysolve-scale.json"
STUDY_FITS = "fits"
_EVENTS = "events.out.tfevents.{}.raysolve"


def checked_folder(log_dir: Any) -> Path:
    text = os.fspath(log_dir) if isinstance(log_dir, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"log_dir must be the path of a folder, not {log_dir!r}")
    if "://" in text:
        raise InputError(f"log_dir must be a local or mounted folder, not the URI {text}")
    return Path(os.path.abspath(os.path.expanduser(text)))


def event_file_name() -> str:
    """TensorBoard reads a folder's files in the order of their names."""
    seconds, nanoseconds = divmod(time.time_ns(), 10**9)
    return _EVENTS.format(f"{seconds}.{nanoseconds:09}.{os.getpid()}")


def event_files(folder: Path) -> list[Path]:
    return sorted(folder.glob(_EVENTS.format("*")))


def set_aside(folder: Path) -> None:
    """Move the log that is here into a new subfolder, where TensorBoard shows it as its own run.

    A fit that is still writing to it follows its open files there.
    """
    paths = [*event_files(folder), folder / JOURNAL, folder / STUDY]
    if not (paths := [path for path in paths if path.exists()]):
        return
    for number in itertools.count(1):
        shelf = folder / f"earlier-{number}"
        with suppress(FileExistsError):
            shelf.mkdir()
            break
    for path in paths:
        with suppress(FileNotFoundError):  # another fit, starting just now, has moved it
            path.rename(shelf / path.name)
